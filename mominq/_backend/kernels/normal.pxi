# The normal distribution, and sums of quadrants of the bivariate one as in `families/games`.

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


cdef class QuadrantSums(Workspace):
    """`moves` is 3 by m by d, the loadings are compressed by rows, and `rule_for` gives nodes and weights."""

    cdef const double[:, ::1] signs
    cdef const double[::1] loadings, constant
    cdef const Py_ssize_t[::1] columns, starts
    cdef double base_corr, corr_slope, most_corr
    cdef Py_ssize_t m, d, width, length
    cdef object rule_for
    cdef double *index
    cdef double *moves
    cdef double *zeros

    def __init__(
        self, signs, const double[:, :, :] moves, base_corr, most_corr, loadings, columns, starts, constant,
        rule_for,
    ):
        cdef Py_ssize_t i, j, k, m = moves.shape[1], d = moves.shape[2]
        self.signs, self.loadings, self.columns, self.starts = signs, loadings, columns, starts
        self.constant, self.rule_for = np.array(constant, float), rule_for
        self.base_corr, self.corr_slope, self.most_corr = base_corr, moves[2, 0, d - 1], most_corr
        self.m, self.d, self.width, self.length = m, d, padded(d), padded(2 * m)
        self.index, self.moves = self.numbers(d * self.length), self.numbers(3 * m * self.width)
        self.zeros = self.numbers(self.length + self.width)
        for i in range(3):
            for j in range(m):
                for k in range(d):
                    self.moves[(3 * j + i) * self.width + k] = moves[i, j, k]
                    if i < 2:
                        self.index[k * self.length + i * m + j] = moves[i, j, k]

    def values(self, const double[:, :] thetas):
        """Return the sums at the point in each row."""
        cdef Py_ssize_t b, i, j, m = self.m
        cdef double largest = 0
        assert thetas.shape[1] == self.d
        for b in range(thetas.shape[0]):
            largest = max(largest, fabs(self._corr(thetas, b)))
        cdef const double[:, ::1] rule = self.rule_for(atanh(largest))
        cdef Py_ssize_t n_nodes = rule.shape[1]
        cdef Workspace space = Workspace()
        cdef double* corners = space.numbers(self.length + self.d + 3 * m + n_nodes)
        cdef double* apart = corners + self.length + self.d
        cdef double* together = apart + m
        cdef double* chances = apart + 2 * m
        cdef double* shrunk = apart + 3 * m
        cdef double* steep
        cdef double* flat
        cdef double square, weight, fisher, h, k
        sums = np.empty((thetas.shape[0], self.constant.shape[0]))
        cdef double[:, ::1] out = sums
        with nogil:
            for b in range(thetas.shape[0]):
                self._corners(corners, thetas, b)
                fisher = atanh(self._corr(thetas, b))
                for j in range(m):
                    h, k = corners[j], corners[m + j]
                    apart[j], together[j], chances[j] = (h - k) * (h - k) / 8, (h + k) * (h + k) / 8, 0
                    corners[j], corners[m + j] = self.signs[0, j] * h, self.signs[1, j] * k
                to_chances(corners, TAIL_POWERS, 2 * m)
                clear(shrunk, n_nodes)
                add_exponentials(shrunk, 1.0, -fabs(fisher), &rule[0, 0], 0.0, &rule[0, 0], n_nodes)
                steep = apart if fisher > 0 else together
                flat = together if fisher > 0 else apart
                for i in range(n_nodes if fisher != 0 else 0):
                    square = shrunk[i] * shrunk[i]
                    weight = 2 * fisher * rule[1, i] * shrunk[i] / (1 + square)
                    add_exponentials(chances, weight, -1 - 1 / square, steep, -1 - square, flat, m)
                for j in range(m):
                    chances[j] *= self.signs[0, j] * self.signs[1, j]
                    chances[j] += corners[j] * corners[m + j]
                for i in range(out.shape[1]):
                    weight = self.constant[i]
                    for j in range(self.starts[i], self.starts[i + 1]):
                        weight += self.loadings[j] * chances[self.columns[j]]
                    out[b, i] = weight
        return sums

    def jacobians(self, const double[:, :] thetas):
        """Return their Jacobian at the point in each row."""
        cdef Py_ssize_t b, i, j, first, m = self.m, width = self.width
        cdef Workspace space = Workspace()
        cdef double* slopes = space.numbers((m + 1) * width + self.length + self.d + 8 * m)
        cdef double* corners = slopes + (m + 1) * width
        cdef double* squares = corners + self.length + self.d
        cdef double* densities = squares + 3 * m
        cdef double* chances = squares + 6 * m
        cdef double corr, steepness, given
        cdef double own[3]
        assert thetas.shape[1] == self.d
        jacobians = np.empty((thetas.shape[0], self.constant.shape[0], self.d))
        cdef double[:, :, ::1] out = jacobians
        with nogil:
            for b in range(thetas.shape[0]):
                self._corners(corners, thetas, b)
                corr = self._corr(thetas, b)
                steepness = 1 / sqrt((1 - corr) * (1 + corr))
                for j in range(m):
                    for i in range(2):
                        given = (corners[(1 - i) * m + j] - corr * corners[i * m + j]) * steepness
                        squares[i * m + j] = corners[i * m + j] * corners[i * m + j]
                        chances[i * m + j] = self.signs[1 - i, j] * given
                    squares[2 * m + j] = squares[m + j] + given * given
                to_chances(chances, TAIL_POWERS, 2 * m)
                clear(densities, 3 * m)
                add_exponentials(densities, 1 / ROOT_TWO_PI, -0.5, squares, 0.0, squares, 3 * m)
                for j in range(m):
                    for i in range(2):
                        own[i] = self.signs[i, j] * densities[i * m + j] * chances[i * m + j]
                    own[2] = self.signs[0, j] * self.signs[1, j] * densities[2 * m + j]
                    own[2] *= steepness / ROOT_TWO_PI
                    combine(slopes + j * width, self.zeros, own, self.moves + 3 * j * width, 3, width)
                for i in range(out.shape[1]):
                    first = self.starts[i]
                    combine_some(
                        slopes + m * width, &self.loadings[first], slopes, &self.columns[first],
                        self.starts[i + 1] - first, width,
                    )
                    copy(&out[b, i, 0], slopes + m * width, self.d)
        return jacobians

    cdef inline double _corr(self, const double[:, :] thetas, Py_ssize_t b) noexcept nogil:
        cdef double corr = self.base_corr + self.corr_slope * thetas[b, self.d - 1]
        return within(corr, -self.most_corr, self.most_corr)

    cdef inline void _corners(self, double* out, const double[:, :] thetas, Py_ssize_t b) noexcept nogil:
        """`out` has room for theta after the corners."""
        cdef Py_ssize_t k
        for k in range(self.d):
            out[self.length + k] = thetas[b, k]
        combine(out, self.zeros, out + self.length, self.index, self.d, self.length)
