# The dual simplex of `solvers/simplex.py`, for one program at a time, whose rows stand in the same order.

cdef double FEASIBILITY = 1e-10, MULTIPLIER_SLACK = 1e-9
cdef Py_ssize_t PIVOTS_PER_VARIABLE = 25


cdef class Simplex(Workspace):
    """``min t`` over ``z = (y, t)`` subject to ``matrix @ z + offsets <= 0``.

    Of the violated rows, the one enters whose violation times its `priority` is largest.
    """

    cdef Py_ssize_t n, width, n_rows, height
    cdef double *rows
    cdef double *columns
    cdef double *inverse
    cdef double *offsets
    cdef double *priority
    cdef double *excess
    cdef double *z
    cdef double *multipliers
    cdef double *weights
    cdef double *edge
    cdef double *zeros
    cdef Py_ssize_t* basis

    cdef int load(self, const double[:, :] matrix) except -1:
        cdef Py_ssize_t i, j, n = matrix.shape[1], width = padded(n), height = padded(matrix.shape[0])
        self.n, self.width, self.n_rows, self.height = n, width, matrix.shape[0], height
        self.rows, self.columns = self.numbers(height * width), self.numbers(n * height)
        self.inverse, self.basis = self.numbers(n * width), self.positions(n)
        self.offsets, self.priority = self.numbers(height), self.numbers(height)
        self.excess, self.z, self.zeros = self.numbers(height), self.numbers(width), self.numbers(width)
        self.multipliers, self.weights = self.numbers(width), self.numbers(width)
        self.edge = self.numbers(width)
        for j in range(self.n_rows):
            for i in range(n):
                self.rows[j * width + i] = self.columns[i * height + j] = matrix[j, i]
        return 0

    cdef void run(self, Py_ssize_t first, double cutoff) noexcept nogil:
        """Start at the corner where row `first` is least. Leave z, the basis and its multipliers."""
        cdef Py_ssize_t i, entering, leaving, pivots, n = self.n, k = n - 1, width = self.width
        cdef double step, ratio, best, scale
        cdef bint is_corrected = False
        cdef double* inverse = self.inverse
        cdef double* last = inverse + k * width
        clear(inverse, n * width)
        for i in range(k):
            self.basis[i] = i + k * (self.rows[first * width + i] > 0)
            inverse[i * width + i] = step = 1 / self.rows[self.basis[i] * width + i]
            last[i] = self.rows[first * width + i] * step
        self.basis[k], last[k] = first, -1.0
        clear(self.z, width)
        self._correct()
        for pivots in range(PIVOTS_PER_VARIABLE * n):
            if not self.z[k] <= cutoff:
                break
            combine(self.excess, self.offsets, self.z, self.columns, n, self.height)
            entering = leading(self.excess, FEASIBILITY, self.priority, self.height)
            if entering < 0 and is_corrected:
                break
            is_corrected = entering < 0
            if is_corrected:
                # From a distant corner, z has gathered rounding that may hide a violation.
                self._correct()
                continue
            combine(self.weights, self.zeros, self.rows + entering * width, inverse, n, width)
            leaving, best = -1, 0.0
            for i in range(n):
                ratio = self.weights[i] / (MULTIPLIER_SLACK - min(last[i], 0.0))
                if ratio > best:
                    leaving, best = i, ratio
            if leaving < 0:
                break
            scale = 1 / self.weights[leaving]
            for i in range(n):
                self.edge[i] = inverse[i * width + leaving] * scale
                self.z[i] -= self.edge[i] * self.excess[entering]
            self.weights[leaving] -= 1
            add_outer(inverse, -1.0, self.edge, self.weights, n, width)
            self.basis[leaving] = entering
        for i in range(n):
            self.multipliers[i] = -last[i]
        self.balance()
        self.weights[k] += 1
        combine(self.edge, self.zeros, self.weights, inverse, n, width)
        for i in range(n):
            self.multipliers[i] = max(self.multipliers[i] - self.edge[i], 0.0)

    cdef void balance(self) noexcept nogil:
        """Put the sum of the basis's rows, each times its multiplier, into `weights`."""
        combine_some(self.weights, self.multipliers, self.rows, self.basis, self.n, self.width)

    cdef void _correct(self) noexcept nogil:
        """Move z onto the rows of the basis."""
        cdef Py_ssize_t i, row
        for i in range(self.n):
            row = self.basis[i]
            self.edge[i] = dot(self.rows + row * self.width, self.z, self.n) + self.offsets[row]
        for i in range(self.n):
            self.z[i] -= dot(self.inverse + i * self.width, self.edge, self.n)


def lowest_vertex(const double[:, :] matrix, const double[:] sides):
    """Solve ``matrix @ z <= sides``, whose last row alone holds t. Return z and multipliers, unchecked."""
    cdef Simplex simplex = Simplex()
    cdef Py_ssize_t i, n_rows = matrix.shape[0], n = matrix.shape[1]
    z, multipliers = np.empty(n), np.zeros(n_rows)
    cdef double[::1] point = z, prices = multipliers
    simplex.load(matrix)
    with nogil:
        for i in range(n_rows):
            simplex.offsets[i], simplex.priority[i] = -sides[i], 1.0
        simplex.run(n_rows - 1, INFINITY)
        for i in range(n):
            point[i], prices[simplex.basis[i]] = simplex.z[i], simplex.multipliers[i]
    return z, multipliers
