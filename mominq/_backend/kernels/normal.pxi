# Quadrants of the bivariate normal distribution, as in `families/games/normal.py`.

cdef double ROOT_HALF = 0.7071067811865476, ROOT_TWO_PI = 2.5066282746310002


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
    cdef double* tails = apart + 3 * m
    cdef double* tail
    cdef double grown, product, corner
    probabilities = np.empty((corners.shape[0], m))
    cdef double[:, ::1] out = probabilities
    with nogil:
        for b in range(corners.shape[0]):
            for j in range(m):
                apart[j] = (corners[b, 0, j] - corners[b, 1, j]) ** 2
                together[j] = (corners[b, 0, j] + corners[b, 1, j]) ** 2
            clear(integral, m)
            for i in range(nodes.shape[0] if fisher[b] != 0 else 0):
                grown = exp(fisher[b] * nodes[i])
                add_exponentials(
                    integral,
                    2 * fisher[b] * weights[i] / (grown + 1 / grown),
                    -0.125 * (1 + grown * grown),
                    apart,
                    -0.125 * (1 + 1 / (grown * grown)),
                    together,
                    m,
                )
            for j in range(m):
                product = 1
                for i in range(2):
                    corner, tail = corners[b, i, j], tails + i * m
                    # Neighbouring quadrants share their sides, and a tail is dear.
                    if j > 0 and corner == corners[b, i, j - 1]:
                        tail[j] = tail[j - 1]
                    elif j > 1 and corner == corners[b, i, j - 2]:
                        tail[j] = tail[j - 2]
                    else:
                        tail[j] = 0.5 * erfc(ROOT_HALF * fabs(corner))
                    product *= 1 - tail[j] if signs[i, j] * corner > 0 else tail[j]
                out[b, j] = product + signs[0, j] * signs[1, j] * integral[j]
    return probabilities


def quadrant_derivatives(const double[:, ::1] signs, const double[:, :] corners, double corr):
    """Return 3 by m derivatives: in each coordinate of the corner, and in the correlation."""
    cdef Py_ssize_t i, j
    cdef double spread = sqrt((1 - corr) * (1 + corr)), given, density
    derivatives = np.empty((3, signs.shape[1]))
    cdef double[:, ::1] out = derivatives
    with nogil:
        for j in range(signs.shape[1]):
            for i in range(2):
                given = (corners[1 - i, j] - corr * corners[i, j]) / spread
                density = signs[i, j] * exp(-0.5 * corners[i, j] * corners[i, j]) / ROOT_TWO_PI
                out[i, j] = 0.5 * density * erfc(-ROOT_HALF * signs[1 - i, j] * given)
            out[2, j] = signs[0, j] * density * exp(-0.5 * given * given) / (ROOT_TWO_PI * spread)
    return derivatives
