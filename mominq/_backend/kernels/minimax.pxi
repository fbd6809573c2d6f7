# A quantile of the calibration programs, as in `solvers/minimax.py` and `solvers/descent.py`. Taking the
# draws one at a time lets each stop as soon as it is known to lie on one side of the quantile.

# These decide the speed alone, and mean what their namesakes in those modules do.
cdef double NEAR = 0.05, AIM = 0.3, STALL = 0.1, LAST_AIM = 0.05, MOMENTUM = 0.5, LONGEST_STEP = 10.0
cdef int STEPS_PER_PASS = 2, MOST_PASSES = 8, LAST_STEPS = 12
# The simplex first takes the rows that are within about this much of binding at the best point so far.
cdef double GUIDANCE = 0.1


cdef class Minimax(Simplex):
    """Each draw keeps a feasible point, and in `upper` its value there."""

    cdef Py_ssize_t k, n_fixed, n_walls, m, length, n_draws, wall_length, pair
    cdef const double[:, ::1] draws, changes
    cdef const Py_ssize_t[::1] sources
    cdef bint is_spoilt
    cdef double[:, ::1] points
    cdef double *upper
    cdef double *gradient
    cdef double *pulls
    cdef double *draw
    cdef double *values
    cdef double *lower_side
    cdef double *upper_side
    cdef double *walls
    cdef double *wall_offsets
    cdef double *wall_values
    cdef double *centre
    cdef double *y
    cdef double *step
    cdef double *pull
    cdef double *amounts
    cdef double *highest
    cdef Py_ssize_t *chosen
    cdef Py_ssize_t *order

    def __init__(
        self,
        const double[:, :] matrix,
        const double[:] sides,
        const double[:, :] lower,
        const double[:, :] upper,
        const double[:, :] walls,
        const double[:, :] room,
        const double[:, :] centre,
    ):
        """A point is feasible within `lower` and `upper`, with ``walls @ (y - centre) <= room``."""
        cdef Py_ssize_t i, j, k = lower.shape[0], n_walls = walls.shape[0]
        cdef Py_ssize_t m = matrix.shape[0] - sides.shape[0]
        self.load(matrix)
        self.k, self.m, self.n_fixed, self.n_walls = k, m, sides.shape[0], n_walls
        self.length, self.wall_length, self.pair = padded(m), padded(n_walls), padded(2 * k)
        self.gradient, self.pulls = self.numbers(k * self.length), self.numbers(m * self.pair)
        self.draw, self.values = self.numbers(self.length), self.numbers(self.length)
        self.amounts, self.chosen = self.numbers(self.length), self.positions(self.length)
        self.lower_side, self.upper_side, self.centre = self.numbers(k), self.numbers(k), self.numbers(k)
        self.walls, self.wall_offsets = self.numbers(k * self.wall_length), self.numbers(self.wall_length)
        self.wall_values = self.numbers(self.wall_length)
        self.y, self.step, self.pull = self.numbers(2 * k), self.numbers(k), self.numbers(self.pair)
        for j in range(self.n_fixed):
            self.offsets[j] = -sides[j]
        for j in range(m, self.length):
            self.draw[j] = -INFINITY
        for i in range(k):
            self.lower_side[i], self.upper_side[i], self.centre[i] = lower[i, 0], upper[i, 0], centre[i, 0]
            for j in range(m):
                self.gradient[i * self.length + j] = matrix[self.n_fixed + j, i]
            for j in range(n_walls):
                self.walls[i * self.wall_length + j] = walls[j, i] / room[j, 0]
        self._fit(self.numbers(k * k))

    cdef void _fit(self, double* gram) noexcept nogil:
        """Give each row of `pulls` the step that best undoes a change in that row, and then its gradient."""
        cdef Py_ssize_t i, j, k = self.k
        cdef double trace = dot(self.gradient, self.gradient, k * self.length)
        cdef double* row
        for i in range(k):
            row = self.gradient + i * self.length
            for j in range(i + 1):
                gram[i * k + j] = dot(row, self.gradient + j * self.length, self.m)
            gram[i * k + i] += 1 + 1e-12 * trace
        cholesky(gram, k, k, 0.0)
        for j in range(self.m):
            row = self.pulls + j * self.pair
            for i in range(k):
                row[i] = row[k + i] = self.gradient[i * self.length + j]
            forward(gram, row, k, k)
            backward(gram, row, k, k)

    def use(self, const double[:, ::1] draws, const Py_ssize_t[::1] columns, const double[:, ::1] changes):
        """Take as the draws ``draws[:, columns] * changes[0] + changes[1]``."""
        self.draws, self.sources, self.changes, self.n_draws = draws, columns, changes, draws.shape[0]

    def guesses(self):
        """Return, in rows, the points that come nearest to making every row 0."""
        cdef Py_ssize_t b, i, j
        guesses = np.empty((self.n_draws, self.k))
        cdef double[:, ::1] out = guesses
        cdef double* fit = self.numbers(self.m * self.width)
        with nogil:
            for j in range(self.m):
                for i in range(self.k):
                    fit[j * self.width + i] = -self.pulls[j * self.pair + i]
            for b in range(self.n_draws):
                combine(self.z, self.zeros, self._load(b), fit, self.m, self.width)
                copy(&out[b, 0], self.z, self.k)
        return guesses

    def quantile(self, double[:, ::1] points, Py_ssize_t rank, double floor, double gap):
        """Return ``max(floor, sorted(values)[rank])``, or NaN if some draw's bounds do not meet within `gap`.

        `points` has a row for each draw, from which it starts, and is left with the best that were found.
        """
        cdef double value
        cdef Py_ssize_t count = self.n_draws - rank
        self.points, self.highest = points, self.numbers(count)
        self.upper, self.order = self.numbers(self.n_draws), self.positions(self.n_draws)
        with nogil:
            value = self._screen(count, floor)
            value = floor if value <= floor else self._settle(count, floor, value, gap)
        return NAN if self.is_spoilt else value

    cdef double _screen(self, Py_ssize_t count, double floor) noexcept nogil:
        """Lower the draws near the top until the count-th highest stops falling, and return it."""
        cdef Py_ssize_t b
        cdef double high, before, near, fall = 0
        cdef int passes
        for b in range(self.n_draws):
            self._pull_inside(&self.points[b, 0])
            self.upper[b] = self._value(b)
        high = self._among_highest(count)
        for passes in range(MOST_PASSES if self.k > 1 else 0):
            if high <= floor:
                break
            near = max(high - NEAR - fall, floor)
            for b in range(self.n_draws):
                if self.upper[b] > near:
                    self._descend(b, near - AIM + NEAR, near, STEPS_PER_PASS)
            before, high = high, self._among_highest(count)
            fall = before - high
            if fall < STALL:
                break
        return high

    cdef double _settle(self, Py_ssize_t count, double floor, double high, double gap) noexcept nogil:
        """Solve from the top down. `highest` holds the largest values so far, and the least of them first."""
        cdef Py_ssize_t b, n_open = 0, n_above = 0
        cdef double value
        for b in range(count):
            self.highest[b] = floor
        for b in range(self.n_draws):
            self.order[n_open] = b
            n_open += self.upper[b] > floor
        for b in range(n_open // 2, -1, -1):
            _sink(self.order, self.upper, b, n_open)
        while n_open and n_open + n_above >= count and self.upper[self.order[0]] > self.highest[0]:
            b, n_open = self.order[0], n_open - 1
            self.order[0] = self.order[n_open]
            _sink(self.order, self.upper, 0, n_open)
            if self.k > 1 and self.upper[b] < high and self.highest[0] > high - 1:
                self._descend(b, self.highest[0] - LAST_AIM, self.highest[0], LAST_STEPS)
            if self.upper[b] > self.highest[0]:
                value = self._solve(b, high, gap)
                if value != value:
                    return NAN
                n_above += value > floor
                _offer(self.highest, count, value)
        return self.highest[0]

    cdef double _solve(self, Py_ssize_t b, double cutoff, double gap) noexcept nogil:
        """Return the draw's value, or a lower bound above `cutoff`, or NaN if neither can be proved."""
        cdef Py_ssize_t i, j, first = 0, k = self.k
        cdef double lower = 0, total, upper
        copy(self.offsets + self.n_fixed, self._load(b), self.m)
        copy(self.z, &self.points[b, 0], k)
        self.z[k] = self.upper[b]
        combine(self.excess, self.offsets, self.z, self.columns, self.n, self.height)
        for j in range(self.n_rows):
            self.priority[j] = 1 / (GUIDANCE + fabs(self.excess[j]))
        for j in range(self.m):
            first = j if self.excess[self.n_fixed + j] > self.excess[self.n_fixed + first] else first
        self.run(self.n_fixed + first, cutoff + gap)
        # Weak duality: the least, over the box, of a weighted mean of the rows plus priced constraints.
        for i in range(self.n):
            if self.basis[i] < 2 * k:
                self.multipliers[i] = 0
            lower += self.multipliers[i] * self.offsets[self.basis[i]]
        self.balance()
        for i in range(k):
            lower += min(self.weights[i] * self.lower_side[i], self.weights[i] * self.upper_side[i])
        total = -self.weights[k]
        lower = lower / total if total > 0 else NAN
        if cutoff < lower < INFINITY:
            return lower
        copy(self.y, self.z, k)
        self._pull_inside(self.y)
        self._keep(b, combine(self.values, self.draw, self.y, self.gradient, k, self.length))
        return self.upper[b] if self.upper[b] <= lower + gap else NAN

    cdef void _descend(self, Py_ssize_t b, double level, double enough, int n_steps) noexcept nogil:
        cdef Py_ssize_t i, j, count, k = self.k
        cdef double squares, factor, excess
        cdef double* before = self.y + k
        cdef double* values = self.values
        cdef double* amounts = self.amounts
        cdef Py_ssize_t* chosen = self.chosen
        cdef int steps
        self._value(b)
        copy(self.y, &self.points[b, 0], k)
        clear(self.step, k)
        for steps in range(n_steps):
            count, squares = 0, 0
            for j in range(self.m):
                chosen[count] = j
                count += values[j] > level
            for j in range(count):
                amounts[j] = excess = values[chosen[j]] - level
                squares += excess * excess
            combine_some(self.pull, amounts, self.pulls, chosen, count, self.pair)
            factor = min(squares / (dot(self.pull, self.pull + k, k) + 1e-12), LONGEST_STEP)
            for i in range(k):
                before[i] = self.y[i]
                self.y[i] += MOMENTUM * self.step[i] - factor * self.pull[i]
            self._pull_inside(self.y)
            for i in range(k):
                self.step[i] = self.y[i] - before[i]
            self._keep(b, combine(values, self.draw, self.y, self.gradient, k, self.length))
            if self.upper[b] <= enough:
                return

    cdef inline void _keep(self, Py_ssize_t b, double value) noexcept nogil:
        if value < self.upper[b]:
            self.upper[b] = value
            copy(&self.points[b, 0], self.y, self.k)

    cdef inline double* _load(self, Py_ssize_t b) noexcept nogil:
        self.is_spoilt |= gather(self.draw, &self.draws[b, 0], &self.sources[0], &self.changes[0, 0], self.m)
        return self.draw

    cdef inline double _value(self, Py_ssize_t b) noexcept nogil:
        return combine(self.values, self._load(b), &self.points[b, 0], self.gradient, self.k, self.length)

    cdef inline void _pull_inside(self, double* y) noexcept nogil:
        """Clip to the box, where NaN goes to a corner, and then shrink towards the centre."""
        cdef Py_ssize_t i, k = self.k
        cdef double reach
        cdef double* away = self.pull
        for i in range(k):
            y[i] = y[i] if y[i] > self.lower_side[i] else self.lower_side[i]
            y[i] = y[i] if y[i] < self.upper_side[i] else self.upper_side[i]
        if self.n_walls:
            for i in range(k):
                away[i] = y[i] - self.centre[i]
            reach = combine(self.wall_values, self.wall_offsets, away, self.walls, k, self.wall_length)
            if reach > 1:
                for i in range(k):
                    y[i] = self.centre[i] + away[i] / reach

    cdef double _among_highest(self, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t b
        for b in range(count):
            self.highest[b] = -INFINITY
        for b in range(self.n_draws):
            _offer(self.highest, count, self.upper[b])
        return self.highest[0]


cdef inline void _offer(double* heap, Py_ssize_t count, double value) noexcept nogil:
    """Let a value replace the least in a heap, which comes first, if it is larger."""
    cdef Py_ssize_t place = 0, child = 1
    if value <= heap[0]:
        return
    while child < count:
        if child + 1 < count:
            child += heap[child + 1] < heap[child]
        if heap[child] >= value:
            break
        heap[place], place, child = heap[child], child, 2 * child + 1
    heap[place] = value


cdef inline void _sink(Py_ssize_t* heap, double* keys, Py_ssize_t place, Py_ssize_t count) noexcept nogil:
    """Move an entry down to its place in a heap whose largest key comes first."""
    cdef Py_ssize_t entry = heap[place], child = 2 * place + 1
    while child < count:
        if child + 1 < count:
            child += keys[heap[child + 1]] > keys[heap[child]]
        if keys[heap[child]] <= keys[entry]:
            break
        heap[place], place, child = heap[child], child, 2 * child + 1
    heap[place] = entry
