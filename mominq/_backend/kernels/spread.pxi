# Means and variances of independent rows, as in `problems/sampling.py`, with no copy of the rows.


def mean_and_variance(const double[:, ::1] values, const double[::1] weights):
    """`weights` have the mean 1, or are None. The second pass measures from the first one's means."""
    cdef Py_ssize_t j, n = values.shape[0], width = values.shape[1]
    cdef const double* shares = NULL
    cdef int turn
    if weights is not None:
        shares = &weights[0]
    found = np.zeros((3, width))
    cdef double[:, ::1] out = found
    with nogil:
        # Measured from the first row, a constant column is exactly 0.
        for turn in range(2):
            clear(&out[1, 0], 2 * width)
            add_powers(&out[2, 0], &out[1, 0], &values[0, 0], &out[0, 0], shares, n, width)
            for j in range(width):
                out[0, j] += out[2, j] / n
        for j in range(width):
            out[0, j] += values[0, j]
            out[1, j] /= n
    return found[0], found[1]
