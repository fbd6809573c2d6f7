# The point of a polyhedron nearest to the origin, by the dual method of Goldfarb and Idnani (1983).

# Rows have unit length, and the tolerances are shares of the solution's length.
cdef double VIOLATED = 1e-12, VERIFIED = 1e-10, STATIONARY = 1e-9
# A row this near to the span of the active ones is in it. If it then misses by the second, nothing fits.
cdef double DEPENDENT = 1e-11, CLEAR_MISS = 1e-6

cdef enum:
    UNSURE = -1
    EMPTY = 0
    SOLVED = 1


cdef class Nearest(Workspace):
    """``min |x|`` with ``rows @ x <= sides``, where the first `n_equal` hold with equality.

    The active rows are ``triangle @ frame[:n_active]``, and `frame` is orthogonal.
    """

    cdef Py_ssize_t n, width, m, height, n_equal, n_active
    cdef double *rows
    cdef double *columns
    cdef double *lengths
    cdef double *offsets
    cdef double *excess
    cdef double *candidates
    cdef double *frame
    cdef double *triangle
    cdef double *x
    cdef double *prices
    cdef double *along
    cdef double *shares
    cdef double *move
    cdef double *zeros
    cdef Py_ssize_t* active

    cdef int load(self, const double[:, :] rows, Py_ssize_t n_equal, const double* factor) except -1:
        """With a Cholesky `factor` L, the rows are restated for ``L.T @ x``."""
        cdef Py_ssize_t i, j, m = rows.shape[0], n = rows.shape[1], width = padded(n), height = padded(m)
        cdef double scale
        cdef double* row
        self.n, self.width, self.m, self.height, self.n_equal = n, width, m, height, n_equal
        self.rows, self.columns = self.numbers(m * width), self.numbers(n * height)
        self.lengths = self.numbers(4 * height)
        self.offsets, self.excess = self.lengths + height, self.lengths + 2 * height
        self.candidates = self.lengths + 3 * height
        self.frame, self.triangle = self.numbers(n * width), self.numbers(n * width)
        self.x, self.active = self.numbers(6 * width), self.positions(n)
        self.prices, self.along, self.shares = self.x + width, self.x + 2 * width, self.x + 3 * width
        self.move, self.zeros = self.x + 4 * width, self.x + 5 * width
        for j in range(m):
            for i in range(n):
                self.columns[i * height + j] = rows[j, i]
        for i in range(n if factor != NULL else 0):
            for j in range(i):
                self.move[j] = -factor[i * n + j]
            row = self.columns + i * height
            combine(row, row, self.move, self.columns, i, height)
            scale = 1 / factor[i * n + i]
            for j in range(m):
                row[j] *= scale
        for j in range(m):
            row = self.rows + j * width
            for i in range(n):
                row[i] = self.columns[i * height + j]
            self.lengths[j] = sqrt(dot(row, row, n)) or 1.0
            scale = 1 / self.lengths[j]
            for i in range(n):
                self.columns[i * height + j] = row[i] = row[i] * scale
        return 0

    cdef int solve(self) noexcept nogil:
        """Solve for the `offsets`, which are minus the sides of the unit rows."""
        cdef Py_ssize_t i, j, rounds, n = self.n
        cdef double size = 0
        cdef int outcome
        for j in range(self.m):
            if not (self.offsets[j] < INFINITY and isfinite(self.lengths[j])):
                return UNSURE
            size = max(size, fabs(self.offsets[j]) if j < self.n_equal else self.offsets[j])
            self.candidates[j] = j >= self.n_equal
        self.n_active = 0
        clear(self.x, self.width)
        if size == 0:
            return SOLVED
        clear(self.frame, n * self.width)
        for i in range(n):
            self.frame[i * self.width + i] = 1
        for j in range(self.n_equal):
            if (outcome := self._enter(j, size)) != SOLVED:
                return outcome
        for rounds in range(10 * n + 50):
            size = max(size, sqrt(dot(self.x, self.x, n)))
            combine(self.excess, self.offsets, self.x, self.columns, n, self.height)
            j = leading(self.excess, VIOLATED * size, self.candidates, self.height)
            if j < 0:
                return SOLVED if self._is_optimal(size) else UNSURE
            if (outcome := self._enter(j, size)) != SOLVED:
                return outcome
        return UNSURE

    cdef int _enter(self, Py_ssize_t entering, double size) noexcept nogil:
        """Move until a row holds, and on the way let go of each active row whose multiplier reaches 0."""
        cdef Py_ssize_t i, q, leaving, n = self.n, width = self.width
        cdef double* row = self.rows + entering * width
        cdef double free, miss, length, price = 0
        while True:
            q, miss = self.n_active, dot(row, self.x, n) + self.offsets[entering]
            for i in range(n):
                self.along[i] = dot(self.frame + i * width, row, n)
            free = dot(self.along + q, self.along + q, n - q)
            copy(self.shares, self.along, q)
            backward(self.triangle, self.shares, q, width)
            leaving, length = -1, miss / free if free > DEPENDENT * DEPENDENT else INFINITY
            for i in range(q):
                if self.active[i] >= self.n_equal and self.shares[i] > DEPENDENT:
                    if self.prices[i] < length * self.shares[i]:
                        leaving, length = i, max(self.prices[i], 0.0) / self.shares[i]
            if not isfinite(length):
                if entering < self.n_equal and fabs(miss) <= VIOLATED * size:
                    return SOLVED
                return EMPTY if self._is_proof(entering, size) else UNSURE
            combine(self.move, self.zeros, self.along + q, self.frame + q * width, n - q, width)
            for i in range(n):
                self.x[i] -= length * self.move[i]
            for i in range(q):
                self.prices[i] -= length * self.shares[i]
            price += length
            if leaving < 0:
                self._add(entering, price, sqrt(free))
                return SOLVED
            self._drop(leaving)

    cdef void _add(self, Py_ssize_t entering, double price, double norm) noexcept nogil:
        """Reflect the free part of the frame, so that one of its rows carries the new constraint."""
        cdef Py_ssize_t q = self.n_active, n = self.n, width = self.width
        cdef double* free = self.frame + q * width
        norm = norm if self.along[q] > 0 else -norm
        copy(self.triangle + q * width, self.along, q)
        self.triangle[q * width + q] = -norm
        self.along[q] += norm
        combine(self.move, self.zeros, self.along + q, free, n - q, width)
        add_outer(free, -1 / (norm * self.along[q]), self.along + q, self.move, n - q, width)
        self.active[q], self.prices[q], self.candidates[entering], self.n_active = entering, price, 0, q + 1

    cdef void _drop(self, Py_ssize_t leaving) noexcept nogil:
        """Take out a row of the triangle, and rotate the frame until it is a triangle again."""
        cdef Py_ssize_t i, j, width = self.width
        cdef double cosine, sine, norm
        cdef double* row
        self.candidates[self.active[leaving]], self.n_active = 1, self.n_active - 1
        for i in range(leaving, self.n_active):
            self.active[i], self.prices[i] = self.active[i + 1], self.prices[i + 1]
            copy(self.triangle + i * width, self.triangle + (i + 1) * width, i + 2)
        for i in range(leaving, self.n_active):
            row = self.triangle + i * width + i
            norm = sqrt(row[0] * row[0] + row[1] * row[1])
            cosine, sine = row[0] / norm, row[1] / norm
            for j in range(i, self.n_active):
                row = self.triangle + j * width + i
                row[0], row[1] = cosine * row[0] + sine * row[1], cosine * row[1] - sine * row[0]
            for j in range(self.n):
                row = self.frame + i * width + j
                row[0], row[width] = cosine * row[0] + sine * row[width], cosine * row[width] - sine * row[0]

    cdef bint _is_proof(self, Py_ssize_t entering, double size) noexcept nogil:
        """Tell whether the row, less its `shares` of the active ones, reads ``0 <= something negative``."""
        cdef Py_ssize_t i
        cdef double miss = self.offsets[entering], weight = 1, left = 0
        combine_some(self.move, self.shares, self.rows, self.active, self.n_active, self.width)
        for i in range(self.n):
            left += fabs(self.move[i] - self.rows[entering * self.width + i])
        for i in range(self.n_active):
            miss -= self.shares[i] * self.offsets[self.active[i]]
            weight += fabs(self.shares[i])
        miss = fabs(miss) if entering < self.n_equal else miss
        return miss > CLEAR_MISS * weight * size and left * size < STATIONARY * miss

    cdef bint _is_optimal(self, double size) noexcept nogil:
        """Check the optimality conditions. Every row that is not active has just been seen to hold."""
        cdef Py_ssize_t i
        for i in range(self.n_equal):
            if not fabs(self.excess[i]) <= VERIFIED * size:
                return False
        for i in range(self.n_active):
            if not fabs(self.excess[self.active[i]]) <= VERIFIED * size:
                return False
            if self.active[i] >= self.n_equal:
                self.prices[i] = max(self.prices[i], 0.0)
        combine_some(self.move, self.prices, self.rows, self.active, self.n_active, self.width)
        for i in range(self.n):
            if not fabs(self.x[i] + self.move[i]) <= STATIONARY * size:
                return False
        return True

    cdef void put_multipliers(self, double[::1] out) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.n_active):
            out[self.active[i]] = self.prices[i] / self.lengths[self.active[i]]


def least_distance(const double[:, :] rows, const double[:] sides, Py_ssize_t n_equal):
    """Return the outcome, the point and the multipliers."""
    cdef Nearest program = Nearest()
    cdef Py_ssize_t j
    cdef int outcome
    x, multipliers = np.empty(rows.shape[1]), np.zeros(rows.shape[0])
    cdef double[::1] point = x, prices = multipliers
    program.load(rows, n_equal, NULL)
    with nogil:
        for j in range(program.m):
            program.offsets[j] = -sides[j] / program.lengths[j]
        outcome = program.solve()
        copy(&point[0], program.x, program.n)
        program.put_multipliers(prices)
    return outcome, x, multipliers


def least_distances(const double[:, :] rows, const double[:, :] sides):
    """Return the point for each row of `sides`; NaN where none was verified."""
    cdef Nearest program = Nearest()
    cdef Py_ssize_t b, j
    x = np.full((sides.shape[0], rows.shape[1]), np.nan)
    cdef double[:, ::1] points = x
    program.load(rows, 0, NULL)
    with nogil:
        for b in range(sides.shape[0]):
            for j in range(program.m):
                program.offsets[j] = -sides[b, j] / program.lengths[j]
            if program.solve() == SOLVED:
                copy(&points[b, 0], program.x, program.n)
    return x


def quadratic_step(
    const double[:, :] hessian,
    const double[:] gradient,
    const double[:, :] rows,
    const double[:] sides,
    Py_ssize_t n_equal,
    double least_pivot,
):
    """Minimize ``x @ hessian @ x / 2 + gradient @ x``. Return the outcome, x and the multipliers."""
    x, multipliers = np.empty(gradient.shape[0]), np.empty(rows.shape[0])
    outcome = solve_quadratic(hessian, gradient, rows, sides, n_equal, least_pivot, x, multipliers)
    return outcome, x, multipliers


cdef int solve_quadratic(
    const double[:, :] hessian,
    const double[:] gradient,
    const double[:, :] rows,
    const double[:] sides,
    Py_ssize_t n_equal,
    double least_pivot,
    double[::1] point,
    double[::1] prices,
) except -2:
    cdef Nearest program = Nearest()
    cdef Py_ssize_t i, j, n = gradient.shape[0]
    cdef double* factor = program.numbers(n * n + n)
    cdef double* pull = factor + n * n
    cdef int outcome
    for i in range(n):
        pull[i] = gradient[i]
        for j in range(i + 1):
            factor[i * n + j] = hessian[i, j]
    if not cholesky(factor, n, n, least_pivot):
        return UNSURE
    program.load(rows, n_equal, factor)
    with nogil:
        forward(factor, pull, n, n)
        for j in range(program.m):
            program.offsets[j] = -sides[j] / program.lengths[j]
            program.offsets[j] -= dot(program.rows + j * program.width, pull, n)
            prices[j] = 0
        outcome = program.solve()
        for i in range(n):
            point[i] = program.x[i] - pull[i]
        backward(factor, &point[0], n, n)
        program.put_multipliers(prices)
    return outcome
