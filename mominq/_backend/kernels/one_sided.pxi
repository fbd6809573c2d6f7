# The least squares of `solvers/one_sided.py`, one problem at a time, and the sums of `search/squares.py`.


def squares_above(const double[:, ::1] values, const double[::1] least):
    """Return each row's sum of squares, once its entries are raised to `least`."""
    cdef Py_ssize_t b
    if values.shape[1] != least.shape[0]:
        raise ValueError("each column needs its least value")
    sums = np.empty(values.shape[0])
    cdef double[::1] out = sums
    with nogil:
        for b in range(values.shape[0]):
            out[b] = sum_of_squares(&values[b, 0], &least[0], least.shape[0])
    return sums


def one_sided_least_squares(
    const double[:, :, :] rows,
    const unsigned char[:] two_sided,
    const double[:, :] offsets,
    const double[:, :] ridge,
    Py_ssize_t most_iterations,
):
    """`rows` holds a matrix for each problem, or one for all."""
    cdef Py_ssize_t m = rows.shape[1], k = rows.shape[2], width = padded(k), height = padded(m)
    cdef Py_ssize_t b, i, j, iteration, n_active, n_crossing, n_always = 0
    cdef Workspace space = Workspace()
    cdef double* matrix = space.numbers(m * width)
    cdef double* columns = space.numbers(k * height)
    cdef double* common = space.numbers(k * width)
    cdef double* hessian = space.numbers(k * width)
    cdef double* residuals = space.numbers(height)
    cdef double* change = space.numbers(height)
    cdef double* zeros = space.numbers(height)
    cdef double* amounts = space.numbers(height)
    cdef double* gradient = space.numbers(width)
    cdef double* step = space.numbers(width)
    cdef Py_ssize_t* active = space.positions(m)
    cdef Py_ssize_t* crossing = space.positions(m)
    cdef Py_ssize_t* order = space.positions(m)
    cdef double decrease, length
    solution = np.zeros((offsets.shape[0], k))
    cdef double[:, ::1] u = solution
    with nogil:
        # The rows that always count go first, and their part of the Hessian is made once.
        for j in range(m):
            n_always += two_sided[j] != 0
        i, n_active = 0, n_always
        for j in range(m):
            if two_sided[j]:
                order[i], active[i], i = j, i, i + 1
            else:
                order[n_active], n_active = j, n_active + 1
        for b in range(offsets.shape[0]):
            if b < rows.shape[0]:
                clear(common, k * width)
                for j in range(m):
                    for i in range(k):
                        matrix[j * width + i] = columns[i * height + j] = rows[b, order[j], i]
                for j in range(n_always):
                    add_outer(common, 1.0, matrix + j * width, matrix + j * width, k, width)
            for j in range(m):
                residuals[j] = offsets[b, order[j]]
            for iteration in range(most_iterations):
                n_active = n_always
                for j in range(n_always, m):
                    active[n_active] = j
                    n_active += residuals[j] > 0
                copy(hessian, common, k * width)
                for j in range(n_always, n_active):
                    add_outer(hessian, 1.0, matrix + active[j] * width, matrix + active[j] * width, k, width)
                for j in range(n_active):
                    amounts[j] = residuals[active[j]]
                combine_some(gradient, amounts, matrix, active, n_active, width)
                for i in range(k):
                    hessian[i * width + i] += ridge[b, i] + 1e-14 * hessian[i * width + i]
                    gradient[i] += ridge[b, i] * u[b, i]
                    step[i] = -gradient[i]
                if not cholesky(hessian, k, width, 0.0):
                    break
                forward(hessian, step, k, width)
                decrease = dot(step, step, k)
                backward(hessian, step, k, width)
                combine(change, zeros, step, columns, k, height)
                n_crossing = 0
                for j in range(n_always, m):
                    crossing[n_crossing] = j
                    n_crossing += (residuals[j] + change[j] > 0) != (residuals[j] > 0)
                n_crossing *= decrease > 1e-12
                length = _best_share(residuals, change, crossing, n_crossing, decrease)
                for i in range(k):
                    u[b, i] += length * step[i]
                if not n_crossing:
                    break
                for j in range(m):
                    residuals[j] += length * change[j]
    return solution


cdef double _best_share(
    const double* residuals, const double* change, Py_ssize_t* crossing, Py_ssize_t count, double decrease
) noexcept nogil:
    """Follow the derivative along a Newton step, from kink to kink, to where it is 0."""
    cdef double slope = decrease, depth = decrease, kink, here, bend
    cdef Py_ssize_t j, first
    if not count:
        return 1.0
    while count:
        first, kink = 0, INFINITY
        for j in range(count):
            here = -residuals[crossing[j]] / change[crossing[j]]
            if here < kink:
                first, kink = j, here
        if not slope * kink < depth:
            break
        bend = change[crossing[first]] * fabs(change[crossing[first]])
        slope, depth, count = slope + bend, depth + bend * kink, count - 1
        crossing[first] = crossing[count]
    return min(max(depth / max(slope, 1e-300), 0.0), 1.0)
