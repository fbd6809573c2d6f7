# The innermost loops, in C so that they can be built for wide registers too. The processor picks a version
# when the module loads. Unless a comment says "any", a length `n` is a multiple of LANES, and rows are
# padded to it. The rounding in `decay` needs IEEE arithmetic, so these must never be built with fast-math.

cdef extern from *:
    """
    #include <math.h>
    #include <string.h>
    #define LANES 8
    #if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
    #define WIDE static __attribute__((optimize("no-loop-unroll-and-jam"), \\
                                       target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
    #else
    #define WIDE static
    #endif
    #if defined(__GNUC__)
    #define EACH_LANE _Pragma("GCC unroll 1") for (int l = 0; l < LANES; l++)
    #define IN_FULL _Pragma("GCC unroll 32")
    #define INSIDE static inline __attribute__((always_inline))
    #else
    #define EACH_LANE for (int l = 0; l < LANES; l++)
    #define IN_FULL
    #define INSIDE static __inline
    #endif
    #define EACH_TERM for (count_t i = 0; i < count; i++)
    typedef Py_ssize_t count_t;

    #define LARGER(a, b) ((a) > (b) ? (a) : (b))

    /* out = base + x @ rows. Returns its largest entry, passing over any NaN. Each sum must wait for its
       last term, so several grow side by side. */
    WIDE double combine(double *out, const double *base, const double *x, const double *rows,
                        count_t count, count_t n) {
        double top[LANES], a[LANES], b[LANES], c[LANES];
        count_t j = 0;
        EACH_LANE top[l] = -INFINITY;
        for (; j + 3 * LANES <= n; j += 3 * LANES) {
            EACH_LANE a[l] = base[j + l], b[l] = base[j + LANES + l], c[l] = base[j + 2 * LANES + l];
            EACH_TERM {
                const double *row = rows + i * n + j, factor = x[i];
                EACH_LANE {
                    a[l] += factor * row[l];
                    b[l] += factor * row[LANES + l];
                    c[l] += factor * row[2 * LANES + l];
                }
            }
            EACH_LANE out[j + l] = a[l], out[j + LANES + l] = b[l], out[j + 2 * LANES + l] = c[l];
            EACH_LANE top[l] = LARGER(a[l], LARGER(b[l], LARGER(c[l], top[l])));
        }
        for (; j < n; j += LANES) {
            EACH_LANE a[l] = base[j + l];
            EACH_TERM {
                const double *row = rows + i * n + j, factor = x[i];
                EACH_LANE a[l] += factor * row[l];
            }
            EACH_LANE top[l] = LARGER(a[l], top[l]), out[j + l] = a[l];
        }
        for (int l = 0; l < 4; l++) top[l] = LARGER(top[l], top[l + 4]);
        return LARGER(LARGER(top[0], top[1]), LARGER(top[2], top[3]));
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

    /* out = row[chosen] * changes[:n] + changes[n:], for any n. Tells whether any of it is not finite. */
    WIDE int gather(double *__restrict out, const double *row, const count_t *chosen, const double *changes,
                    count_t n) {
        long long spoilt = 0;
        for (count_t j = 0; j < n; j++) {
            out[j] = row[chosen[j]] * changes[j] + changes[n + j];
            spoilt |= !(fabs(out[j]) < INFINITY);
        }
        return spoilt != 0;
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

    /* For powers up to 0, with a relative error under 1e-14. Unlike the library's, it runs in lanes. */
    INSIDE double decay(double power) {
        /* Adding this leaves the nearest whole number in the last bits. */
        const double rounder = 6755399441055744.0, kept = power < -700 ? 0 : 1;
        double shifted, whole, r, p, scale;
        unsigned long long bits;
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
        return kept * p * scale;
    }

    /* sums += weight * exp(a * x + b * y), for any n. */
    WIDE void add_exponentials(double *__restrict sums, double weight, double a, const double *x, double b,
                               const double *y, count_t n) {
        for (count_t j = 0; j < n; j++) sums[j] += weight * decay(a * x[j] + b * y[j]);
    }

    /* Replace any n values by their normal distribution function. Past its factor exp(-x^2 / 2) and another
       of 1 / (|x| + MIDDLE), the tail is a polynomial in (|x| - MIDDLE) / (|x| + MIDDLE). */
    #define MIDDLE 5.0
    #define TERMS 22
    WIDE void to_chances(double *__restrict x, const double *__restrict powers, count_t n) {
        for (count_t j = 0; j < n; j++) {
            const double size = fabs(x[j]), share = 1 / (size + MIDDLE), t = 1 - 2 * MIDDLE * share;
            double tail = 0;
            IN_FULL for (int i = TERMS - 1; i >= 0; i--) tail = tail * t + powers[i];
            tail *= share * decay(-0.5 * size * size);
            x[j] = x[j] > 0 ? 1 - tail : tail;
        }
    }

    /* With d a column less its first entry, add up w d, w w d and w w d d in three rows. For any width. */
    WIDE void add_powers(double *__restrict sums, const double *__restrict values, const double *weights,
                         count_t count, count_t width) {
        for (count_t i = 0; i < count; i++) {
            const double *row = values + i * width, weight = weights ? weights[i] : 1.0;
            for (count_t j = 0; j < width; j++) {
                const double term = weight * (row[j] - values[j]);
                sums[j] += term;
                sums[width + j] += weight * term;
                sums[2 * width + j] += term * term;
            }
        }
    }
    """
    Py_ssize_t LANES, TERMS
    double MIDDLE
    void to_chances(double*, const double*, Py_ssize_t) noexcept nogil
    double combine(
        double*, const double*, const double*, const double*, Py_ssize_t, Py_ssize_t
    ) noexcept nogil
    void combine_some(
        double*, const double*, const double*, const Py_ssize_t*, Py_ssize_t, Py_ssize_t
    ) noexcept nogil
    bint gather(double*, const double*, const Py_ssize_t*, const double*, Py_ssize_t) noexcept nogil
    void add_outer(double*, double, const double*, const double*, Py_ssize_t, Py_ssize_t) noexcept nogil
    Py_ssize_t leading(const double*, double, const double*, Py_ssize_t) noexcept nogil
    void add_exponentials(
        double*, double, double, const double*, double, const double*, Py_ssize_t
    ) noexcept nogil
    void add_powers(double*, const double*, const double*, Py_ssize_t, Py_ssize_t) noexcept nogil

from libc.stdlib cimport calloc, free

# Arrays start on a cache line of this many bytes, as a load that straddles two costs double.
cdef size_t LINE = 64


cdef class Workspace:
    """Hands out arrays of zeros, and frees them when it goes."""

    cdef void* _blocks[40]
    cdef int _count

    cdef void* _take(self, Py_ssize_t count, size_t size) except NULL:
        cdef void* block = calloc((count + 1) * size + LINE, 1) if self._count < 40 else NULL
        if block == NULL:
            raise MemoryError
        self._blocks[self._count] = block
        self._count += 1
        return <char*> block + LINE - <size_t> block % LINE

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
