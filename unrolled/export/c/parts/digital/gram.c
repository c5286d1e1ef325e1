/* ---- G = H H^H straight from the caller's H in single precision. ----
 *
 * It takes a few antennas at a time, so that they stay in the cache.
 * For H = a + ib and Z = b a^T, the imaginary part is Z - Z^T and the real one is (a + b) (a + b)^T - Z - Z^T.
 * That takes three multiplications for each entry of a triangle, and not four. */
#if LIFTS && !WIDE

/* Add to `out` the products of two rows of x with four rows of y, over `count` antennas. */
INLINE void add_products(vf (*restrict out)[GRAM_ROWS], int from, vf (*x)[CHUNK + 1], vf (*y)[CHUNK + 1], int count,
                         int fresh) {
    vf sums[2][4];
    UNROLL FOR(i, 2) UNROLL FOR(j, 4) sums[i][j] = fresh ? all(0) : out[i][from + j];
    _Pragma("GCC unroll 8") FOR(t, count) {
        const vf first = in_register(x[0][t]), second = in_register(x[1][t]);
        UNROLL FOR(j, 4) {
            const vf other = in_register(y[from + j][t]);
            sums[0][j] += first * other, sums[1][j] += second * other;
        }
    }
    UNROLL FOR(i, 2) UNROLL FOR(j, 4) out[i][from + j] = sums[i][j];
}

/* Take in `count` antennas from `first` on. */
INLINE void add_chunk(Tile *tile, const void *const arrays[LANES], int first, int count) {
    enum { HALF = LANES / 2 };
    vf(*planes)[GRAM_ROWS][CHUNK + 1] = tile->scratch.planes;
    vf(*products)[GRAM_ROWS][GRAM_ROWS] = tile->scratch.products, x[LANES];
    FOR(k, K) for (int t = 0; t < count; t += HALF) {
        const vf factor = tile->instance.factors[k];
        if (count % HALF == 0 || t + HALF <= count)
            read_block(x, arrays, 1, 2 * (size_t)(k * T + first + t), LANES, NULL);
        else read_block(x, arrays, 1, 2 * (size_t)(k * T + first + t), 2 * (count % HALF), NULL);
        UNROLL FOR(i, HALF)
            planes[2][k][t + i] =
                (planes[0][k][t + i] = x[2 * i] * factor) + (planes[1][k][t + i] = x[2 * i + 1] * factor);
    }
    for (int i = 0; i < K; i += 2) for (int j = 0; j < K; j += 4)
        add_products(products[0] + i, j, planes[1] + i, planes[0], count, !first);
    for (int i = 0; i < K; i += 2) for (int j = 0; j <= i; j += 4)
        add_products(products[1] + i, j, planes[2] + i, planes[2], count, !first);
}

static APART void read_gram(Tile *tile, const void *const arrays[LANES]) {
    vf(*products)[GRAM_ROWS][GRAM_ROWS] = tile->scratch.products;
    FOR(plane, 3) for (int k = K; k < GRAM_ROWS; k++) FOR(t, CHUNK) tile->scratch.planes[plane][k][t] = all(0);
    for (int first = 0; first + CHUNK <= T; first += CHUNK) add_chunk(tile, arrays, first, CHUNK);
    if (T % CHUNK) add_chunk(tile, arrays, T / CHUNK * CHUNK, T % CHUNK);
    FOR(i, K) FOR(j, i + 1)
        tile->instance.gram[0][i * K + j] =
            (vc){products[1][i][j] - products[0][i][j] - products[0][j][i], products[0][i][j] - products[0][j][i]};
}
#endif
