/* ---- Behind a fixed analog stage, an RRH needs no more RF chains than there are user antennas. ---- */

/* Column n of the analog stage for CHAINS = ANTENNAS, or with `whole` of the Fourier matrix itself. */
INLINE void fourier(int n, int whole, vc *restrict column) {
    dc entry = {1, 0}, step = {cos(2 * PI / ANTENNAS * n), sin(2 * PI / ANTENNAS * n)};
    FOR(m, ANTENNAS) {
        column[m] = whole || WIRED(m, n) ? (vc){all((float)entry.re), all((float)entry.im)} : CZERO;
        entry = dmac((dc){0, 0}, entry, step);
    }
}

/* One sample's arrays in the problem's own sizes, and what leads back to those. */
typedef struct {
    vc rows[R][REDUCED ? ANTENNAS * ROWS : 1];
    vc rf[R][REDUCED && UNROLLED_GIVEN_RF ? ANTENNAS * CHAINS : 1];
    vc lift[R][REDUCED ? N * CHAINS : 1]; /* the true T^H is the smaller problem's times this */
} Span;

#if REDUCED
/* Give the setting the channels of RRH r in an orthonormal basis of what the users can hear. */
static void reduce(Span *restrict span, int r, Setting *restrict setting, Scratch scratch) {
    LOCAL(vc, seen, CHAINS * N);
    LOCAL(vc, gram, UNROLLED_GIVEN_RF ? CHAINS * CHAINS : 1);
    LOCAL(vf, scales, CHAINS);
    LOCAL(vc, column, ANTENNAS);
    vc *directions = span->lift[r];
    if (UNROLLED_GIVEN_RF) {
        product(LEFT_H, CHAINS, ANTENNAS, N, span->rf[r], span->rows[r], seen);
        product(LEFT_H | LOWER, CHAINS, ANTENNAS, CHAINS, span->rf[r], span->rf[r], gram);
        FOR(n, CHAINS) gram[n * CHAINS + n].re += GRAM_DAMPING * ANTENNAS;
        factor(CHAINS, gram, scales);
        forward(CHAINS, N, gram, seen);
    } else FOR(n, CHAINS) { /* the full stage's columns are orthogonal already */
        fourier(n, 0, column);
        product(LEFT_H, 1, ANTENNAS, N, column, span->rows[r], seen + n * N);
        scales[n] = all(UNROLLED_SUBARRAY ? 1 : 1.0f / ANTENNAS);
    }
    FOR(n, CHAINS) {
        scales[n] = vsqrt(scales[n]);
        FOR(k, N) directions[k * CHAINS + n] = cconj(seen[n * N + k] = cscale(seen[n * N + k], scales[n]));
    }
    /* One pass leaves directions short in which the users' channels nearly agree. */
    FOR(pass, 2) orthonormal(N, CHAINS, directions, scratch);
    product(PLAIN, N, CHAINS, N, directions, seen, ROWS_OF(setting, r));
    FOR(k, N) for (int n = CHAINS - 1; n >= 0; n--) {
        vc *row = directions + k * CHAINS, sum = cscale(row[n], scales[n] * sqrtf(N));
        for (int j = n + 1; UNROLLED_GIVEN_RF && j < CHAINS; j++) sum = cmac(sum, cneg(row[j]), gram[j * CHAINS + n]);
        row[n] = sum;
    }
}
#endif
