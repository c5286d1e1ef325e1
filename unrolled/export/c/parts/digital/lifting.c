/* ---- W = H^H X for one instance at a time, straight from the caller's H to the caller's W, in single precision. ----
 *
 * This is half of a large array's time. A vector holds part of a row of W, so only the small X changes its layout.
 * For h = a + ib and x = c + id, conj(h) x has the parts (a + b) d + a (c - d) and (a + b) d - b (c + d). Two antennas
 * share a vector for the common term, so they take three multiplications and not four. */
#if LIFTS && !WIDE
typedef uint64_t Pairs __attribute__((vector_size(sizeof(vf))));

/* A block of W that stays in registers has so many vectors in a row, and so many rows. */
enum { BLOCK_WIDTH = ROW_VECTORS % 2 == 0 ? 2 : ROW_VECTORS % 3 == 0 ? 3 : 1 };
enum { BLOCK_HEIGHT = BLOCK_WIDTH == 3 || T <= 2 ? 2 : BLOCK_WIDTH == 2 || T <= 4 ? 4 : T % 8 ? 6 : 8 };

/* Two floats, in every pair of lanes. */
INLINE vf in_each_pair(const float *pair) {
    uint64_t bits;
    memcpy(&bits, pair, sizeof bits);
    return in_register((vf)(bits + (Pairs){0}));
}

/* Give each lane the rows of X = diag(factors) B diag(amplitudes), as pairs (c - d, -c - d) and as pairs (d, d). */
INLINE void spread_rows(vf rows[restrict LANES][K][ROW_VECTORS][2], vc inverse[K][K], const vf factors[K],
                        const vf amplitudes[K]) {
    FOR(j, K) FOR(part, ROW_VECTORS) {
        vf x[LANES];
        UNROLL FOR(i, LANES / 2) {
            const int k = part * (LANES / 2) + i;
            const int column = SMALLER(k, K - 1);
            const vc entry = K % (LANES / 2) == 0 || k < K
                                 ? scaled(hermitian_entry(inverse, j, column), factors[j] * amplitudes[column])
                                 : (vc){{0}, {0}};
            x[2 * i] = entry.re, x[2 * i + 1] = entry.im;
        }
        transpose(x);
        UNROLL FOR(lane, LANES) {
            const vf c = SHUFFLE(x[lane], x[lane], OF_PAIR, 0, 0), d = SHUFFLE(x[lane], x[lane], OF_PAIR, 1, 1);
            rows[lane][j][part][0] = c * (vf){EACH_LANE(SIGN_IN_PAIR, 1)} - d, rows[lane][j][part][1] = d;
        }
    }
}

/* One block of W, from row `first` and vector `from` on. Adds its squares to `power`. */
INLINE void lift_block(float *restrict w, const float *h, const float *sums, vf rows[K][ROW_VECTORS][2], int first,
                       int from, vf *power) {
    vf own[BLOCK_HEIGHT][BLOCK_WIDTH] = {{{0}}}, common[BLOCK_HEIGHT / 2][BLOCK_WIDTH] = {{{0}}};
    _Pragma("GCC unroll 1") FOR(j, K) {
        vf x[BLOCK_WIDTH];
        UNROLL FOR(v, BLOCK_WIDTH) x[v] = in_register(rows[j][from + v][0]);
        UNROLL FOR(t, BLOCK_HEIGHT) {
            const vf pair = in_each_pair(h + 2 * (j * T + (T % BLOCK_HEIGHT ? SMALLER(first + t, T - 1) : first + t)));
            UNROLL FOR(v, BLOCK_WIDTH) own[t][v] += pair * x[v];
        }
        UNROLL FOR(v, BLOCK_WIDTH) x[v] = in_register(rows[j][from + v][1]);
        UNROLL FOR(t, BLOCK_HEIGHT / 2) {
            const vf pair = in_each_pair(sums + 2 * (j * T + first + 2 * t) + 1);
            UNROLL FOR(v, BLOCK_WIDTH) common[t][v] += pair * x[v];
        }
    }
    vf squares[2] = {{0}};
    UNROLL FOR(t, BLOCK_HEIGHT) if (T % BLOCK_HEIGHT == 0 || first + t < T) UNROLL FOR(v, BLOCK_WIDTH) {
        const vf both = common[t / 2][v];
        const vf entry = own[t][v] + (t % 2 ? SHUFFLE(both, both, OF_PAIR, 1, 1) : SHUFFLE(both, both, OF_PAIR, 0, 0));
        float *to = w + 2 * (first + t) * K + (from + v) * LANES;
        if (2 * K % LANES == 0 || from + v < ROW_VECTORS - 1) memcpy(to, &entry, sizeof entry);
        else memcpy(to, &entry, sizeof(float) * (2 * K % LANES));
        squares[t % 2] += entry * entry;
    }
    *power += squares[0] + squares[1];
}

/* One instance's W, and vectors whose lanes add up to its power.
 * Meanwhile this fetches the two arrays that are needed `soon`. */
static APART vf lift(float *restrict w, const float *h, vf rows[K][ROW_VECTORS][2], float *restrict sums,
                     const uintptr_t soon[2]) {
    enum { SIZE = 2 * K * T, BLOCKS = (T + BLOCK_HEIGHT - 1) / BLOCK_HEIGHT * (ROW_VECTORS / BLOCK_WIDTH), LINE = 64 };
    enum { LINES = (SIZE * sizeof(float) / LINE + BLOCKS - 1) / BLOCKS };
    vf power = {0}, x;
    uintptr_t ahead = 0;
    for (int i = 0; i + LANES <= SIZE; i += LANES) {
        memcpy(&x, h + i, sizeof x);
        x += SHUFFLE(x, x, OF_PAIR, 1, 0);
        memcpy(sums + i, &x, sizeof x);
    }
    for (int i = SIZE / LANES * LANES; i < SIZE; i++) sums[i] = h[i] + h[i ^ 1];
    for (int first = 0; first < T; first += BLOCK_HEIGHT) for (int from = 0; from < ROW_VECTORS; from += BLOCK_WIDTH) {
        UNROLL FOR(line, SMALLER(LINES, 8)) UNROLL FOR(i, 2)
            __builtin_prefetch((const void *)(soon[i] + ahead + (uintptr_t)line * LINE));
        lift_block(w, h, sums, rows, first, from, &power);
        ahead += LINES * LINE;
    }
    return power;
}

/* Write the `wanted` lanes' W for the `amplitudes` of the beams, and hold it to the power limit.
 * `arrays` has their addresses. Returns the lanes that are not finite. */
static vi lift_tile(Tile *tile, const Call *call, const size_t indices[LANES], void *const arrays[LANES],
                    const vf amplitudes[K]) {
    const size_t bytes = 2 * K * T * sizeof(float);
    vf powers[LANES], power = {0};
    spread_rows(tile->scratch.spread, tile->reception.inverse[0], tile->instance.factors, amplitudes);
    FOR(lane, LANES) {
        const char *h = (const char *)call->h + indices[lane] * bytes;
        const uintptr_t soon[] = {(uintptr_t)h + LANES * bytes, (uintptr_t)arrays[lane] + bytes};
        powers[lane] = arrays[lane]
                           ? lift(arrays[lane], (const float *)h, tile->scratch.spread[lane], tile->scratch.sums, soon)
                           : all(0);
    }
    transpose(powers);
    FOR(i, LANES) power += powers[i];
    const vf limit = tile->given.bounds[0] * tile->given.roots * tile->given.roots;
    const vf factor = vsqrt(limit / (power * (1 + 6e-7f)));
    if (any(factor < 1)) FOR(lane, LANES) if (factor[lane] < 1) FOR(i, 2 * K * T)
        ((float *)arrays[lane])[i] *= factor[lane];
    return ~(power < HUGE_NUMBER);
}
#endif
