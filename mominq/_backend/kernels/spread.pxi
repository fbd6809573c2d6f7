# Means and variances of independent rows, as in `problems/sampling.py`, in one pass and with no copy.


def mean_and_variance(const double[:, ::1] values, const double[::1] weights):
    """`weights` have the mean 1, or are None. Measured from the first row, a constant column is exactly 0."""
    cdef Py_ssize_t j, n = values.shape[0], width = values.shape[1]
    cdef const double* shares = NULL
    cdef double rise, squared_weights = n
    cdef Workspace space = Workspace()
    cdef double* sums = space.numbers(3 * width)
    found = np.empty((2, width))
    cdef double[:, ::1] out = found
    if weights is not None:
        shares = &weights[0]
        squared_weights = dot(shares, shares, n)
    with nogil:
        add_powers(sums, &values[0, 0], shares, n, width)
        for j in range(width):
            rise = sums[j] / n
            out[0, j] = values[0, j] + rise
            out[1, j] = sums[2 * width + j] - rise * (2 * sums[width + j] - rise * squared_weights)
            out[1, j] = max(out[1, j], 0.0) / n
    return found[0], found[1]
