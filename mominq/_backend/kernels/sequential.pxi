# The search of `solvers/sequential.py`, step for step. Only the functions themselves are called in Python.

cdef double LEAST_PIVOT = 1e-12
cdef object as_array = np.asarray


cdef class Sequential(Workspace):
    """`rows` holds the objective's slope, those of the constraints, and the walls; `sides` goes with it."""

    cdef list blocks
    cdef object x
    cdef const double[:] origin, lower, upper, room
    cdef const double[:, :] axes
    cdef double[:, ::1] rows, hessian
    cdef double[::1] u, step, sides, prices, new_prices
    cdef Py_ssize_t n, m, n_equal, n_guesses, n_seen
    cdef int most_steps, most_cuts, memory, most_guesses
    cdef double sufficient, damping, missed, tolerance, penalty, violation
    cdef bint is_dear
    cdef double *values
    cdef double *tried
    cdef double *weights
    cdef double *moved
    cdef double *anchor
    cdef double *anchor_slopes
    cdef double *change
    cdef double *expected
    cdef double *seen

    def __init__(
        self,
        program,
        first,
        int most_steps,
        int most_cuts,
        int memory,
        double sufficient,
        double damping,
        int most_guesses,
        double missed,
    ):
        cdef Py_ssize_t i, j, n = len(first), m = 1
        cdef const double[:, :] walls = program.walls
        self.most_steps, self.most_cuts, self.memory = most_steps, most_cuts, memory
        self.sufficient, self.damping = sufficient, damping
        self.most_guesses, self.missed = most_guesses, missed
        self.origin, self.axes, self.room = program.origin, program.axes, program.room
        self.lower, self.upper = program.lower, program.upper
        self.tolerance, self.is_dear = program.tolerance, program.is_dear
        self.n, self.u = n, np.array(first, float)
        self.hessian = np.array(program.curvature, float, order="C")
        self.blocks, self.x = [(program.rows[0], 0, 1)], self._point(&self.u[0])
        for row in program.rows[1:]:
            self.blocks.append((row, m, count := len(row.value(self.x))))
            m, self.n_equal = m + count, self.n_equal + count * row.is_equality
        self.m, self.rows, self.step = m, np.empty((m + walls.shape[0], n)), np.empty(n)
        self.sides, self.prices = np.empty(m - 1 + walls.shape[0]), np.zeros(m - 1 + walls.shape[0])
        self.new_prices = np.empty(m - 1 + walls.shape[0])
        self.values, self.tried, self.weights = self.numbers(m), self.numbers(m), self.numbers(m)
        self.moved, self.anchor, self.anchor_slopes = self.numbers(n), self.numbers(n), self.numbers(m * n)
        self.change, self.expected, self.seen = self.numbers(n), self.numbers(n), self.numbers(2 * memory)
        for row, start, count in self.blocks:
            weight, is_one = row.weight, isinstance(row.weight, float)
            for j in range(count):
                self.weights[<Py_ssize_t> start + j] = weight if is_one else weight[j]
        for j in range(walls.shape[0]):
            for i in range(n):
                self.rows[m + j, i] = walls[j, i]
        self._accept(&self.u[0], self._evaluate(&self.u[0]))
        self._differentiate()

    def settle(self, double settled):
        cdef double promise
        cdef bint is_planned, is_settled
        for _ in range(self.most_steps):
            is_planned = SOLVED == solve_quadratic(
                self.hessian, self.rows[0], self.rows[1:], self.sides, self.n_equal, LEAST_PIVOT,
                self.step, self.new_prices,
            )
            if is_planned:
                self.prices, self.new_prices = self.new_prices, self.prices
            promise = -dot(&self.rows[0, 0], &self.step[0], self.n)
            is_settled = is_planned and promise <= settled and self.violation <= self.tolerance
            if is_planned and not is_settled and self._advance(promise):
                continue
            if not self.n_guesses:
                return (np.asarray(self.u), self._point(&self.u[0])) if is_settled else None
            self.x = self._point(&self.u[0])
            self._differentiate()
        return None

    cdef bint _advance(self, double promise) except -1:
        cdef Py_ssize_t i, cuts
        cdef double needed = 0, worst = -INFINITY, fall, violation
        cdef bint is_guessed
        for i in range(self.prices.shape[0]):
            needed += 1.5 * fabs(self.prices[i])
        self.penalty = max(needed, (self.penalty + needed) / 2)
        for i in range(min(self.n_seen, self.memory)):
            worst = max(worst, self.seen[2 * i] + self.penalty * self.seen[2 * i + 1])
        fall = self.sufficient * (promise + self.penalty * self.violation)
        for cuts in range(1 if self.n_guesses else self.most_cuts):
            for i in range(self.n):
                self.moved[i] = self.u[i] + self.step[i]
            self.x = self._point(self.moved)
            violation = self._evaluate(self.moved)
            if self.tried[0] + self.penalty * violation <= worst - fall:
                break
            for i in range(self.n):
                self.step[i] /= 3
            fall /= 3
        else:
            return False
        is_guessed = self.is_dear and self._guess()
        self._accept(self.moved, violation)
        if not is_guessed:
            self._differentiate()
        return True

    cdef object _point(self, const double* u):
        cdef Py_ssize_t i, j
        cdef double total
        x = np.empty(self.axes.shape[0])
        cdef double[::1] out = x
        for j in range(out.shape[0]):
            total = self.origin[j]
            for i in range(self.n):
                total += self.axes[j, i] * u[i]
            out[j] = within(total, self.lower[j], self.upper[j])
        return x

    cdef double _evaluate(self, const double* u) except? -1:
        """Put the values at x, which u gives, into `tried`. Return the largest violation, or NaN."""
        cdef Py_ssize_t j, start, count
        cdef double offset, tilt, excess, most = 0
        cdef const double[:] found
        for row, start, count in self.blocks:
            offset, tilt = row.offset, row.tilt
            if not start:
                self.tried[0] = (<double> row.value(self.x) - offset) * self.weights[0] + tilt * u[self.n - 1]
                continue
            found = as_array(row.value(self.x), float)
            if found.shape[0] != count:
                raise ValueError("the number of constraints changed during a search")
            for j in range(count):
                self.tried[start + j] = (found[j] - offset) * self.weights[start + j] + tilt * u[self.n - 1]
        for j in range(1, self.rows.shape[0]):
            excess = self._excess(j, u)
            excess = fabs(excess) if j <= self.n_equal else excess
            most = excess if excess > most or excess != excess else most
        return most

    cdef inline double _excess(self, Py_ssize_t j, const double* u) noexcept:
        return self.tried[j] if j < self.m else dot(&self.rows[j, 0], u, self.n) - self.room[j - self.m]

    cdef void _accept(self, const double* u, double violation) noexcept:
        cdef Py_ssize_t j, place = 2 * (self.n_seen % self.memory)
        for j in range(1, self.rows.shape[0]):
            self.sides[j - 1] = -self._excess(j, u)
        for j in range(self.n):
            self.u[j] = u[j]
        copy(self.values, self.tried, self.m)
        self.seen[place], self.seen[place + 1] = self.values[0], violation
        self.violation, self.n_seen = violation, self.n_seen + 1

    cdef int _differentiate(self) except -1:
        cdef Py_ssize_t i, j, k, start, count, n = self.n, d = self.axes.shape[0]
        cdef const double[:, :] found
        cdef double* slope
        cdef double tilt, price
        for row, start, count in self.blocks:
            jacobian, tilt = as_array(row.jacobian(self.x), float), row.tilt
            found = jacobian if start else jacobian[None]
            if found.shape[0] != count or found.shape[1] != d:
                raise ValueError("a Jacobian does not match its constraints")
            for j in range(count):
                slope = &self.rows[start + j, 0]
                clear(slope, n)
                for k in range(d):
                    price = found[j, k] * self.weights[start + j]
                    for i in range(n):
                        slope[i] += price * self.axes[k, i]
                slope[n - 1] += tilt
        clear(self.change, n)
        for j in range(self.m):
            price = self.prices[j - 1] if j else 1.0
            for i in range(n):
                self.change[i] += price * (self.rows[j, i] - self.anchor_slopes[j * n + i])
        for i in range(n):
            self.moved[i], self.anchor[i] = self.u[i] - self.anchor[i], self.u[i]
        if self.n_seen > 1:
            self._update(self.moved)
        copy(self.anchor_slopes, &self.rows[0, 0], self.m * n)
        self.n_guesses = 0
        return 0

    cdef void _update(self, const double* step) noexcept:
        cdef Py_ssize_t i, j, n = self.n
        cdef double believed, share, measured = dot(self.change, step, n)
        for i in range(n):
            self.expected[i] = dot(&self.hessian[i, 0], step, n)
        believed = dot(self.expected, step, n)
        if not believed > 0:
            return
        if measured < self.damping * believed:
            share, measured = (1 - self.damping) * believed / (believed - measured), self.damping * believed
            for i in range(n):
                self.change[i] = share * self.change[i] + (1 - share) * self.expected[i]
        for i in range(n):
            for j in range(n):
                self.hessian[i, j] += self.change[i] * self.change[j] / measured
                self.hessian[i, j] -= self.expected[i] * self.expected[j] / believed

    cdef bint _guess(self) noexcept:
        """Make the slopes fit the step from `values` to `tried`. Tell whether they are worth following."""
        cdef Py_ssize_t i, j, n = self.n
        cdef double change, miss, changes = 0, misses = 0, length = dot(&self.step[0], &self.step[0], n)
        for j in range(self.m):
            change = self.tried[j] - self.values[j]
            miss = change - dot(&self.rows[j, 0], &self.step[0], n)
            changes, misses = changes + change * change, misses + miss * miss
        if self.n_guesses >= self.most_guesses or not sqrt(misses) < self.missed * sqrt(changes):
            return False
        for j in range(self.m):
            miss = self.tried[j] - self.values[j] - dot(&self.rows[j, 0], &self.step[0], n)
            for i in range(n):
                self.rows[j, i] += miss * self.step[i] / length
        self.n_guesses += 1
        return True
