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
    #define PACK 4
    #else
    #define WIDE static
    #define PACK 2
    #endif

    /* A pack is a register of numbers. An array of lanes would be kept in memory, which is far slower. */
    #if defined(__GNUC__)
    typedef double pack __attribute__((vector_size(8 * PACK), aligned(8), may_alias));
    typedef long long mask __attribute__((vector_size(8 * PACK)));
    #define WHERE(test, a, b) ((pack) (((mask) (test) & (mask) (a)) | (~(mask) (test) & (mask) (b))))
    #define LANE(a, l) (a)[l]
    #define IN_FULL _Pragma("GCC unroll 32")
    #define INSIDE static inline __attribute__((always_inline))
    #else
    #undef PACK
    #define PACK 1
    typedef double pack;
    #define WHERE(test, a, b) ((test) ? (a) : (b))
    #define LANE(a, l) (a)
    #define IN_FULL
    #define INSIDE static __inline
    #endif
    #define AT(address) (*(pack *) (address))
    #define ALL(number) ((pack) {0} + (number))
    #define LARGER(a, b) WHERE((a) > (b), a, b)
    #define EACH_PACK(count) IN_FULL for (int p = 0; p < (count); p++)
    typedef Py_ssize_t count_t;

    /* Each sum must wait for its last term, so several grow side by side. */
    INSIDE void combine_packs(double *out, const double *base, const double *x, const double *rows,
                              count_t count, count_t n, int n_packs, pack *top) {
        pack sums[6];
        EACH_PACK(n_packs) sums[p] = AT(base + p * PACK);
        for (count_t i = 0; i < count; i++) EACH_PACK(n_packs) sums[p] += x[i] * AT(rows + i * n + p * PACK);
        EACH_PACK(n_packs) AT(out + p * PACK) = sums[p], top[p % 2] = LARGER(sums[p], top[p % 2]);
    }

    /* out = base + x @ rows. Returns its largest entry, passing over any NaN. */
    WIDE double combine(double *out, const double *base, const double *x, const double *rows,
                        count_t count, count_t n) {
        pack top[2] = {ALL(-INFINITY), ALL(-INFINITY)};
        double most = -INFINITY;
        count_t j = 0;
        for (; n - j >= 6 * PACK && n - j != 8 * PACK; j += 6 * PACK)
            combine_packs(out + j, base + j, x, rows + j, count, n, 6, top);
        for (; n - j >= 4 * PACK; j += 4 * PACK)
            combine_packs(out + j, base + j, x, rows + j, count, n, 4, top);
        if (j < n) combine_packs(out + j, base + j, x, rows + j, count, n, 2, top);
        top[0] = LARGER(top[0], top[1]);
        IN_FULL for (int l = 0; l < PACK; l++) most = LANE(top[0], l) > most ? LANE(top[0], l) : most;
        return most;
    }

    /* out = x @ rows[chosen] */
    WIDE void combine_some(double *out, const double *x, const double *rows, const count_t *chosen,
                           count_t count, count_t n) {
        for (count_t j = 0; j < n; j += LANES) {
            pack sums[LANES / PACK];
            EACH_PACK(LANES / PACK) sums[p] = ALL(0.0);
            for (count_t i = 0; i < count; i++)
                EACH_PACK(LANES / PACK) sums[p] += x[i] * AT(rows + chosen[i] * n + j + p * PACK);
            EACH_PACK(LANES / PACK) AT(out + j + p * PACK) = sums[p];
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
            for (count_t j = 0; j < n; j += LANES)
                EACH_PACK(LANES / PACK) AT(rows + i * n + j + p * PACK) += factor * AT(y + j + p * PACK);
        }
    }

    /* The position of the largest (values - least) * weights, or -1 if none is positive. */
    WIDE count_t leading(const double *values, double least, const double *weights, count_t n) {
        pack top[2] = {ALL(0.0), ALL(0.0)}, place[2] = {ALL(0.0), ALL(0.0)}, here = ALL(0.0);
        double most = 0, best = -1;
        for (count_t j = 0; j < n; j += 2 * PACK, here += 2 * PACK) EACH_PACK(2) {
            const pack score = (AT(values + j + p * PACK) - least) * AT(weights + j + p * PACK);
            place[p] = WHERE(score > top[p], here, place[p]);
            top[p] = LARGER(score, top[p]);
        }
        place[0] = WHERE(top[1] > top[0], place[1] + PACK, place[0]);
        top[0] = LARGER(top[1], top[0]);
        IN_FULL for (int l = 0; l < PACK; l++) {
            best = LANE(top[0], l) > most ? LANE(place[0], l) + l : best;
            most = LANE(top[0], l) > most ? LANE(top[0], l) : most;
        }
        return (count_t) best;
    }

    /* The sum of the squares of max(values, least), for any n. A NaN among the values gives NaN. */
    WIDE double sum_of_squares(const double *values, const double *least, count_t n) {
        pack sums = ALL(0.0);
        double total = 0;
        count_t j = 0;
        for (; j + PACK <= n; j += PACK) {
            const pack raised = LARGER(AT(least + j), AT(values + j));
            sums += raised * raised;
        }
        for (; j < n; j++) total += least[j] > values[j] ? least[j] * least[j] : values[j] * values[j];
        IN_FULL for (int l = 0; l < PACK; l++) total += LANE(sums, l);
        return total;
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
    double sum_of_squares(const double*, const double*, Py_ssize_t) noexcept nogil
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


cdef inline double within(double value, double lower, double upper) noexcept nogil:
    """Clip a value. NaN stays as it is."""
    return lower if value < lower else upper if value > upper else value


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
