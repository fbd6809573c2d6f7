# Sums of products of normal chances over a common factor, as in `families/games/factor.py`. The lanes of a
# pack are markets. For each player and number of rivals, a table holds four rows with a pack for each node:
# the chance, its complement, and the slopes of those two.

cdef extern from *:
    """
    #define MOST_PLAYERS 6

    /* The normal distribution function is a cubic on each of so many steps in a unit, up to the edge. */
    #define CUBIC_STEPS 64
    #define CUBIC_EDGE 8

    /* Look up each lane's four coefficients, and how far it is along their step. */
    INSIDE void cubics_at(pack *c, pack *t, const pack *place, const double *cubics) {
    #if PACK == 4
        typedef int wholes __attribute__((vector_size(16)));
        const wholes step = __builtin_convertvector(*place, wholes);
        const pack p = AT(cubics + 4 * step[0]), q = AT(cubics + 4 * step[1]);
        const pack r = AT(cubics + 4 * step[2]), s = AT(cubics + 4 * step[3]);
        const pack even = __builtin_shufflevector(p, q, 0, 4, 2, 6), odd = __builtin_shufflevector(p, q, 1, 5, 3, 7);
        const pack even2 = __builtin_shufflevector(r, s, 0, 4, 2, 6), odd2 = __builtin_shufflevector(r, s, 1, 5, 3, 7);
        c[0] = __builtin_shufflevector(even, even2, 0, 1, 4, 5), c[2] = __builtin_shufflevector(even, even2, 2, 3, 6, 7);
        c[1] = __builtin_shufflevector(odd, odd2, 0, 1, 4, 5), c[3] = __builtin_shufflevector(odd, odd2, 2, 3, 6, 7);
        *t = *place - __builtin_convertvector(step, pack);
    #else
        for (int l = 0; l < PACK; l++) {
            const int step = (int) LANE(*place, l);
            EACH_PACK(4) LANE(c[p], l) = cubics[4 * step + p];
            LANE(*t, l) = LANE(*place, l) - step;
        }
    #endif
    }

    /* Fill the table of one index, a pack, from the shifts that the nodes give it. */
    WIDE void fill_table(double *__restrict table, const double *index, const double *shifts, double steep,
                         const double *cubics, count_t n_nodes, int has_slopes) {
        const count_t n = n_nodes * PACK;
        const pack middle = (AT(index) * steep + CUBIC_EDGE) * CUBIC_STEPS, top = ALL(2.0 * CUBIC_EDGE * CUBIC_STEPS);
        for (count_t i = 0; i < n_nodes; i++) {
            /* Written so, a NaN stays within the table, and still spoils the chance. */
            const pack wanted = middle + shifts[i] * CUBIC_STEPS, low = LARGER(wanted, ALL(0.0));
            const pack place = WHERE(low < top, low, top);
            pack c[4], t;
            cubics_at(c, &t, &place, cubics);
            const pack chance = c[0] + t * (c[1] + t * (c[2] + t * c[3])) + 0 * wanted;
            AT(table + i * PACK) = chance, AT(table + n + i * PACK) = 1 - chance;
            if (!has_slopes) continue;
            const pack slope = (c[1] + t * (2 * c[2] + 3 * t * c[3])) * (steep * CUBIC_STEPS);
            AT(table + 2 * n + i * PACK) = slope, AT(table + 3 * n + i * PACK) = -slope;
        }
    }

    /* out holds the mean of a product, its slope in each factor's index, and the nodes' moment of those. */
    INSIDE void product_of(pack *out, const double *const *rows, const double *nodes, const double *weights,
                           count_t n_nodes, int count, int has_slopes) {
        pack sums[MOST_PLAYERS + 2], before[MOST_PLAYERS + 1];
        EACH_PACK(count + 2) sums[p] = ALL(0.0);
        for (count_t i = 0; i < n_nodes; i++) {
            pack after = ALL(1.0), all = ALL(0.0);
            before[0] = ALL(weights[i]);
            EACH_PACK(count) before[p + 1] = before[p] * AT(rows[p] + i * PACK);
            sums[0] += before[count];
            if (!has_slopes) continue;
            EACH_PACK(count) {
                const int k = count - 1 - p;
                const pack part = before[k] * after * AT(rows[k] + (2 * n_nodes + i) * PACK);
                sums[1 + k] += part, all += part, after *= AT(rows[k] + i * PACK);
            }
            sums[count + 1] += all * nodes[i];
        }
        EACH_PACK(count + 2) out[p] = sums[p];
    }

    typedef struct {
        count_t n_players, n_terms, n_columns, n_nodes, width;
        /* For each term: how many factors it has, and then each one's player, rivals and whether it is out. */
        const count_t *terms, *owner;
        const double *nodes, *weights, *tables, *indices;
        double turn, corr_slope, root;
    } Products;

    #define CASE(count) case count: \\
        if (has_slopes) product_of(out, rows, job->nodes, job->weights, job->n_nodes, count, 1); \\
        else product_of(out, rows, job->nodes, job->weights, job->n_nodes, count, 0); \\
        break;

    /* Add each term's value and gradient in a pack of markets, whose weights follow their columns. */
    WIDE void add_products(double *__restrict sums, const Products *job, const double *columns, int has_slopes) {
        const count_t size = job->n_nodes * PACK, N = job->n_players, K = job->n_columns;
        const pack weight = AT(columns + K * PACK);
        for (count_t t = 0; t < job->n_terms; t++, sums += job->width * PACK) {
            const count_t *term = job->terms + t * (1 + 3 * N) + 1, count = term[-1];
            const double *rows[MOST_PLAYERS];
            pack out[MOST_PLAYERS + 2], slopes[2 * MOST_PLAYERS], moved;
            for (count_t f = 0; f < count; f++) {
                const count_t k = term[3 * f], is_out = term[3 * f + 2] ^ (k == 1 && job->turn < 0);
                rows[f] = job->tables + (4 * (k * N + term[3 * f + 1]) + is_out) * size;
            }
            switch (count) { CASE(1) CASE(2) CASE(3) CASE(4) CASE(5) CASE(6) default: out[0] = ALL(1.0); }
            AT(sums) += weight * out[0];
            if (!has_slopes || !count) continue;
            for (count_t k = 0; k < 2 * N; k++) slopes[k] = ALL(0.0);
            moved = out[count + 1] / job->root;
            for (count_t f = 0; f < count; f++) {
                const count_t k = term[3 * f], rivals = term[3 * f + 1];
                moved += out[1 + f] * AT(job->indices + (k * N + rivals) * PACK);
                slopes[2 * k] = weight * out[1 + f] * (k == 1 ? job->turn : 1.0);
                slopes[2 * k + 1] = slopes[2 * k] * (double) rivals;
            }
            for (count_t j = 0; j < K; j++) AT(sums + (1 + j) * PACK) += slopes[job->owner[j]] * AT(columns + j * PACK);
            if (job->width > 1 + K) AT(sums + (1 + K) * PACK) += weight * moved * job->corr_slope;
        }
    }
    """
    Py_ssize_t PACK, MOST_PLAYERS, CUBIC_STEPS, CUBIC_EDGE
    ctypedef struct Products:
        Py_ssize_t n_players, n_terms, n_columns, n_nodes, width
        const Py_ssize_t* terms
        const Py_ssize_t* owner
        const double* nodes
        const double* weights
        const double* tables
        const double* indices
        double turn, corr_slope, root
    void fill_table(double*, const double*, const double*, double, const double*, Py_ssize_t, int) noexcept nogil
    void add_products(double*, const Products*, const double*, int) noexcept nogil

from libc.math cimport M_PI, exp
from libc.string cimport memcmp


def _hermite_cubics():
    """Match the function and its slope at both ends of each step. The error is below 1e-10."""
    z = np.arange(-CUBIC_EDGE * CUBIC_STEPS, CUBIC_EDGE * CUBIC_STEPS + 1) / float(CUBIC_STEPS)
    value, slope = normal_chances(z), np.exp(-z * z / 2) / (ROOT_TWO_PI * CUBIC_STEPS)
    slope[[0, len(z) - 1]] = 0.0
    rise, following = np.append(np.diff(value), 0.0), np.append(slope[1:], 0.0)
    return np.column_stack([value, slope, 3 * rise - 2 * slope - following, slope + following - 2 * rise])


cdef double[:, ::1] _cubics = _hermite_cubics()
cdef double* CUBICS = &_cubics[0, 0]


cdef class FactorSums:
    """The markets are sorted by cell, and the loadings are compressed by rows."""

    cdef const double[:, :, ::1] packs
    cdef const Py_ssize_t[:, ::1] cells, terms
    cdef const Py_ssize_t[::1] owner, needed, columns, starts
    cdef const double[::1] loadings
    cdef double base_corr, corr_slope, reach, least_corr, most_corr
    cdef Py_ssize_t n_players, n_cells

    def __init__(
        self, regressors, weights, cell, owner, terms, base_corr, corr_slope, loadings, columns, starts, reach,
        least_corr, most_corr,
    ):
        spare, self.n_players, self.n_cells = (PACK - len(cell) % PACK) % PACK, terms.shape[1], cell[len(cell) - 1] + 1
        assert self.n_players <= MOST_PLAYERS
        rows = np.pad(np.column_stack([regressors, weights]), ((0, spare), (0, 0)))
        self.packs = np.ascontiguousarray(rows.reshape(-1, PACK, rows.shape[1]).swapaxes(1, 2))
        self.cells = np.pad(cell, (0, spare), "edge").astype(np.intp).reshape(-1, PACK)
        listed, needed = np.zeros((len(terms), 1 + 3 * self.n_players), np.intp), set()
        for row, term in zip(listed, terms.tolist()):
            factors = [(k, abs(state) - 1, state < 0) for k, state in enumerate(term) if state]
            row[: 1 + 3 * len(factors)] = [len(factors), *np.ravel(factors)]
            needed.update([k * self.n_players + rivals for k, rivals, _ in factors])
        self.terms, self.needed, self.owner = listed, np.array(sorted(needed), np.intp), owner
        self.loadings, self.columns, self.starts = loadings, columns, starts
        self.base_corr, self.corr_slope = base_corr, corr_slope
        self.reach, self.least_corr, self.most_corr = reach, least_corr, most_corr

    def at(self, const double[:, :] thetas, bint has_slopes):
        """Return points by sums by 1, or by 1 + d: the value, and then its gradient."""
        cdef Py_ssize_t b, i, j, k, N = self.n_players, T = self.terms.shape[0], most = 1
        cdef Py_ssize_t width = 1 + thetas.shape[1] * has_slopes
        assert thetas.shape[1] == self.owner.shape[0] + (self.corr_slope != 0)
        for b in range(thetas.shape[0]):
            most = max(most, 2 * self._half(self._step(self._size(thetas, b))) + 1)
        cdef Workspace space = Workspace()
        cdef double* rule = space.numbers(3 * most)
        cdef double* tables = space.numbers(4 * N * N * most * PACK)
        cdef double* indices = space.numbers((N * N + 2 * N) * PACK)
        cdef double* lanes = space.numbers(T * width * PACK)
        cdef double* sums = space.numbers(self.n_cells * T * width)
        found = np.zeros((thetas.shape[0], self.starts.shape[0] - 1, width))
        cdef double[:, :, ::1] out = found
        cdef Products job
        job.n_players, job.n_terms, job.n_columns, job.width = N, T, self.owner.shape[0], width
        job.terms, job.owner, job.tables, job.indices = &self.terms[0, 0], &self.owner[0], tables, indices
        with nogil:
            for b in range(thetas.shape[0]):
                if b:
                    clear(sums, self.n_cells * T * width)
                self._add_markets(sums, &job, thetas, b, rule, tables, indices, lanes, has_slopes)
                for i in range(out.shape[1]):
                    for j in range(self.starts[i], self.starts[i + 1]):
                        for k in range(width):
                            out[b, i, k] += self.loadings[j] * sums[self.columns[j] * width + k]
        return found

    cdef void _add_markets(
        self, double* sums, Products* job, const double[:, :] thetas, Py_ssize_t b, double* rule,
        double* tables, double* indices, double* lanes, bint has_slopes,
    ) noexcept nogil:
        cdef Py_ssize_t i, j, k, lane, slot, N = self.n_players, length = job.n_terms * job.width
        cdef double size = self._size(thetas, b), step = self._step(size), steep = 1 / sqrt(1 - size), total = 0
        cdef Py_ssize_t n = 2 * self._half(step) + 1, last = self.cells.shape[0] - 1
        cdef double* parts = indices + N * N * PACK
        job.turn = -1 if self._corr(thetas, b) < 0 else 1
        job.n_nodes, job.nodes, job.weights, job.root = n, rule, rule + n, sqrt(size)
        job.corr_slope = self.corr_slope * job.turn / (2 * (1 - size))
        for i in range(n):
            rule[i] = step * (i - n // 2)
            rule[n + i] = exp(-rule[i] * rule[i] / 2) - exp(-self.reach * self.reach / 2)
            rule[2 * n + i] = rule[i] * job.root * steep
            total += rule[n + i]
        for i in range(n):
            rule[n + i] /= total
        for i in range(last + 1):
            clear(parts, 2 * N * PACK)
            for j in range(job.n_columns):
                for lane in range(PACK):
                    parts[self.owner[j] * PACK + lane] += thetas[b, j] * self.packs[i, j, lane]
            for j in range(self.needed.shape[0]):
                slot = self.needed[j]
                k = slot // N
                for lane in range(PACK):
                    total = parts[2 * k * PACK + lane] + (slot - k * N) * parts[(2 * k + 1) * PACK + lane]
                    indices[slot * PACK + lane] = total * job.turn if k == 1 else total
                fill_table(
                    tables + 4 * slot * n * PACK, indices + slot * PACK, rule + 2 * n, steep, CUBICS, n,
                    has_slopes,
                )
            add_products(lanes, job, &self.packs[i, 0, 0], has_slopes)
            if i == last or memcmp(&self.cells[i, 0], &self.cells[i + 1, 0], PACK * sizeof(Py_ssize_t)):
                for lane in range(PACK):
                    k = self.cells[i, lane] * length
                    for j in range(length):
                        sums[k + j] += lanes[j * PACK + lane]
                clear(lanes, length * PACK)

    cdef inline double _corr(self, const double[:, :] thetas, Py_ssize_t b) noexcept nogil:
        return self.base_corr + self.corr_slope * thetas[b, thetas.shape[1] - 1]

    cdef inline double _size(self, const double[:, :] thetas, Py_ssize_t b) noexcept nogil:
        """A NaN must not decide how much memory is used."""
        cdef double size = fabs(self._corr(thetas, b))
        return min(size, self.most_corr) if size > self.least_corr else self.least_corr

    cdef inline double _step(self, double size) noexcept nogil:
        return 2 * M_PI / self.reach / sqrt(1 + self.n_players * size / (1 - size))

    cdef inline Py_ssize_t _half(self, double step) noexcept nogil:
        """The number of nodes on each side of 0. Independent shocks need none."""
        return <Py_ssize_t> (self.reach / step) if self.base_corr != 0 or self.corr_slope != 0 else 0
