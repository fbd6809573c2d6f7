# The normal distribution, and quadrants of the bivariate one as in `families/games/normal.py`.

cdef double ROOT_TWO_PI = 2.5066282746310002


def _smooth_part(t):
    size = MIDDLE * (1 + t) / (1 - t)
    return (size + MIDDLE) * erfcx(size / np.sqrt(2)) / 2


cdef double[::1] _powers = np.polynomial.chebyshev.cheb2poly(
    np.polynomial.chebyshev.chebinterpolate(_smooth_part, TERMS - 1)
)
cdef double* TAIL_POWERS = &_powers[0]


def normal_chances(const double[::1] x):
    """Return the normal distribution function, to twelve digits in the lower tail too."""
    chances = np.array(x)
    cdef double[::1] out = chances
    with nogil:
        to_chances(&out[0], TAIL_POWERS, out.shape[0])
    return chances


def quadrant_probabilities(
    const double[:, ::1] signs,
    const double[:, :, :] corners,
    const double[:] fisher,
    const double[::1] nodes,
    const double[::1] weights,
):
    """Return p by m probabilities, for p by 2 by m corners and the p values of ``atanh(corr)``."""
    cdef Py_ssize_t b, i, j, m = signs.shape[1]
    cdef Workspace space = Workspace()
    cdef double* apart = space.numbers(5 * m)
    cdef double* together = apart + m
    cdef double* integral = apart + 2 * m
    cdef double* margins = apart + 3 * m
    cdef Py_ssize_t n_nodes = nodes.shape[0]
    cdef double* shrunk = space.numbers(n_nodes)
    cdef double* steep
    cdef double* flat
    cdef double square, weight, h, k
    probabilities = np.empty((corners.shape[0], m))
    cdef double[:, ::1] out = probabilities
    with nogil:
        for b in range(corners.shape[0]):
            for j in range(m):
                h, k = corners[b, 0, j], corners[b, 1, j]
                apart[j], together[j] = (h - k) * (h - k) / 8, (h + k) * (h + k) / 8
                margins[j], margins[m + j], integral[j] = signs[0, j] * h, signs[1, j] * k, 0
            to_chances(margins, TAIL_POWERS, 2 * m)
            clear(shrunk, n_nodes)
            add_exponentials(shrunk, 1.0, -fabs(fisher[b]), &nodes[0], 0.0, &nodes[0], n_nodes)
            steep = apart if fisher[b] > 0 else together
            flat = together if fisher[b] > 0 else apart
            for i in range(n_nodes if fisher[b] != 0 else 0):
                square = shrunk[i] * shrunk[i]
                weight = 2 * fisher[b] * weights[i] * shrunk[i] / (1 + square)
                add_exponentials(integral, weight, -1 - 1 / square, steep, -1 - square, flat, m)
            for j in range(m):
                out[b, j] = margins[j] * margins[m + j] + signs[0, j] * signs[1, j] * integral[j]
    return probabilities


def quadrant_derivatives(const double[:, ::1] signs, const double[:, :, :] corners, const double[:] corr):
    """Return p by 3 by m derivatives: in each coordinate of the corners, and in the correlation."""
    cdef Py_ssize_t b, i, j, m = signs.shape[1]
    cdef Workspace space = Workspace()
    cdef double* squares = space.numbers(8 * m)
    cdef double* densities = squares + 3 * m
    cdef double* chances = squares + 6 * m
    cdef double steepness, given
    derivatives = np.empty((corners.shape[0], 3, m))
    cdef double[:, :, ::1] out = derivatives
    with nogil:
        for b in range(corners.shape[0]):
            steepness = 1 / sqrt((1 - corr[b]) * (1 + corr[b]))
            for j in range(m):
                for i in range(2):
                    given = (corners[b, 1 - i, j] - corr[b] * corners[b, i, j]) * steepness
                    squares[i * m + j] = corners[b, i, j] * corners[b, i, j]
                    chances[i * m + j] = signs[1 - i, j] * given
                squares[2 * m + j] = squares[m + j] + given * given
            to_chances(chances, TAIL_POWERS, 2 * m)
            clear(densities, 3 * m)
            add_exponentials(densities, 1 / ROOT_TWO_PI, -0.5, squares, 0.0, squares, 3 * m)
            for j in range(m):
                for i in range(2):
                    out[b, i, j] = signs[i, j] * densities[i * m + j] * chances[i * m + j]
                out[b, 2, j] = signs[0, j] * signs[1, j] * densities[2 * m + j] * steepness / ROOT_TWO_PI
    return derivatives
