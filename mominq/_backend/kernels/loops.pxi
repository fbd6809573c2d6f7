# The innermost loops, in C so that they can be built for wide registers too. The processor picks a version
# when the module loads. Every length `n` is a multiple of LANES, and rows are padded to it.

cdef extern from *:
    """
    #include <string.h>
    #define LANES 8
    #if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
    #define WIDE __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default"))) static
    #else
    #define WIDE static
    #endif
    #if defined(__GNUC__)
    #define EACH_LANE _Pragma("GCC unroll 1") for (int l = 0; l < LANES; l++)
    #else
    #define EACH_LANE for (int l = 0; l < LANES; l++)
    #endif
    typedef Py_ssize_t count_t;

    /* out = base + x @ rows. Returns its largest entry, passing over any NaN. */
    WIDE double combine(double *out, const double *base, const double *x, const double *rows,
                        count_t count, count_t n) {
        double top[LANES], most = -INFINITY;
        EACH_LANE top[l] = -INFINITY;
        for (count_t j = 0; j < n; j += LANES) {
            double sum[LANES];
            EACH_LANE sum[l] = base[j + l];
            for (count_t i = 0; i < count; i++) {
                const double *row = rows + i * n + j, factor = x[i];
                EACH_LANE sum[l] += factor * row[l];
            }
            EACH_LANE top[l] = sum[l] > top[l] ? sum[l] : top[l];
            EACH_LANE out[j + l] = sum[l];
        }
        for (int l = 0; l < LANES; l++) most = top[l] > most ? top[l] : most;
        return most;
    }

    /* out = x @ rows[chosen] */
    WIDE void combine_some(double *out, const double *x, const double *rows, const count_t *chosen,
                           count_t count, count_t n) {
        for (count_t j = 0; j < n; j += LANES) {
            double sum[LANES] = {0};
            for (count_t i = 0; i < count; i++) {
                const double *row = rows + chosen[i] * n + j, factor = x[i];
                EACH_LANE sum[l] += factor * row[l];
            }
            EACH_LANE out[j + l] = sum[l];
        }
    }

    /* rows += scale * outer(x, y) */
    WIDE void add_outer(double *__restrict rows, double scale, const double *x, const double *__restrict y,
                        count_t count, count_t n) {
        for (count_t i = 0; i < count; i++) {
            const double factor = scale * x[i];
            for (count_t j = 0; j < n; j += LANES) EACH_LANE rows[i * n + j + l] += factor * y[j + l];
        }
    }

    /* The position of the largest (values - least) * weights, or -1 if none is positive. */
    WIDE count_t leading(const double *values, double least, const double *weights, count_t n) {
        double top[LANES] = {0}, place[LANES] = {0}, most = 0, here = 0;
        count_t best = -1;
        for (count_t j = 0; j < n; j += LANES, here += LANES) EACH_LANE {
            const double score = (values[j + l] - least) * weights[j + l];
            place[l] = score > top[l] ? here : place[l];
            top[l] = score > top[l] ? score : top[l];
        }
        for (int l = 0; l < LANES; l++) if (top[l] > most) most = top[l], best = (count_t) place[l] + l;
        return best;
    }

    /* sums += weight * exp(a * x + b * y), for exponents up to 0, with a relative error under 1e-14. */
    WIDE void add_exponentials(double *__restrict sums, double weight, double a, const double *x, double b,
                               const double *y, count_t n) {
        /* Adding this leaves the nearest whole number in the last bits. */
        const double rounder = 6755399441055744.0;
        for (count_t j = 0; j < n; j++) {
            double power = a * x[j] + b * y[j], shifted, whole, r, p, scale;
            unsigned long long bits;
            const double kept = power < -700 ? 0 : weight;
            power = power < -700 ? -700 : power;
            shifted = power * 1.4426950408889634 + rounder;
            whole = shifted - rounder;
            r = power - whole * 6.93147180369123816490e-01 - whole * 1.90821492927058770002e-10;
            p = 1. / 362880 + r * (1. / 3628800 + r * (1. / 39916800));
            p = 1. / 120 + r * (1. / 720 + r * (1. / 5040 + r * (1. / 40320 + r * p)));
            p = 1 + r * (1 + r * (1. / 2 + r * (1. / 6 + r * (1. / 24 + r * p))));
            memcpy(&bits, &shifted, 8);
            bits = (bits + 1023) << 52;
            memcpy(&scale, &bits, 8);
            sums[j] += kept * p * scale;
        }
    }

    /* Add each column's weighted sum and sum of squares, measured from `origin`. `width` is any number. */
    WIDE void add_powers(double *__restrict sums, double *__restrict squares, const double *values,
                         const double *origin, const double *weights, count_t count, count_t width) {
        for (count_t i = 0; i < count; i++) {
            const double *row = values + i * width, weight = weights ? weights[i] : 1.0;
            for (count_t j = 0; j < width; j++) {
                const double term = weight * (row[j] - origin[j]);
                sums[j] += term;
                squares[j] += term * term;
            }
        }
    }
    """
    Py_ssize_t LANES
    double combine(double*, const double*, const double*, const double*, Py_ssize_t, Py_ssize_t) noexcept nogil
    void combine_some(
        double*, const double*, const double*, const Py_ssize_t*, Py_ssize_t, Py_ssize_t
    ) noexcept nogil
    void add_outer(double*, double, const double*, const double*, Py_ssize_t, Py_ssize_t) noexcept nogil
    Py_ssize_t leading(const double*, double, const double*, Py_ssize_t) noexcept nogil
    void add_exponentials(double*, double, double, const double*, double, const double*, Py_ssize_t) noexcept nogil
    void add_powers(
        double*, double*, const double*, const double*, const double*, Py_ssize_t, Py_ssize_t
    ) noexcept nogil

from libc.stdlib cimport calloc, free


cdef class Workspace:
    """Hands out arrays of zeros, and frees them when it goes."""

    cdef void* _blocks[40]
    cdef int _count

    cdef void* _take(self, Py_ssize_t count, size_t size) except NULL:
        cdef void* block = calloc(count + 1, size) if self._count < 40 else NULL
        if block == NULL:
            raise MemoryError
        self._blocks[self._count] = block
        self._count += 1
        return block

    cdef double* numbers(self, Py_ssize_t count) except NULL:
        return <double*> self._take(count, sizeof(double))

    cdef Py_ssize_t* positions(self, Py_ssize_t count) except NULL:
        return <Py_ssize_t*> self._take(count, sizeof(Py_ssize_t))

    def __dealloc__(self):
        cdef int i
        for i in range(self._count):
            free(self._blocks[i])


cdef inline Py_ssize_t padded(Py_ssize_t n) noexcept nogil:
    return (n + LANES - 1) // LANES * LANES


cdef inline double dot(const double* x, const double* y, Py_ssize_t n) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t i
    for i in range(n):
        total += x[i] * y[i]
    return total


cdef inline void copy(double* to, const double* source, Py_ssize_t n) noexcept nogil:
    memcpy(to, source, n * sizeof(double))


cdef inline void clear(double* x, Py_ssize_t n) noexcept nogil:
    memset(x, 0, n * sizeof(double))


cdef bint cholesky(double* matrix, Py_ssize_t n, Py_ssize_t stride, double least) noexcept nogil:
    """Overwrite the lower triangle with its factor. Fail at a pivot under `least` of its diagonal entry."""
    cdef Py_ssize_t i, j
    cdef double* row
    cdef double pivot
    for i in range(n):
        row = matrix + i * stride
        forward(matrix, row, i, stride)
        pivot = row[i] - dot(row, row, i)
        if not pivot > least * row[i]:
            return False
        row[i] = sqrt(pivot)
    return True


cdef inline void forward(const double* factor, double* x, Py_ssize_t n, Py_ssize_t stride) noexcept nogil:
    """Divide x by a lower triangle."""
    cdef Py_ssize_t i
    for i in range(n):
        x[i] = (x[i] - dot(factor + i * stride, x, i)) / factor[i * stride + i]


cdef inline void backward(const double* factor, double* x, Py_ssize_t n, Py_ssize_t stride) noexcept nogil:
    """Divide x by the transpose of a lower triangle."""
    cdef Py_ssize_t i, j
    for i in range(n - 1, -1, -1):
        x[i] /= factor[i * stride + i]
        for j in range(i):
            x[j] -= factor[i * stride + j] * x[i]
