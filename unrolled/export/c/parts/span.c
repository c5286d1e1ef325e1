/* ---- A smaller problem behind a fixed analog stage (span.py). ----
 *
 * Whatever an RRH sends outside the span of its users' channels costs power and reaches nobody. So the network solves a
 * problem with one antenna and one chain for each direction of that span, and its design is lifted to the true
 * chains. */

/* Give column n [ANTENNAS] of the Fourier matrix. Unless it is wanted `whole`, entries without a phase shifter are
 * zero, which is the analog stage for CHAINS = ANTENNAS. */
INLINE void fourier(int n, int whole, vc *restrict column) {
    dc entry = {1, 0}, step = {cos(2 * PI / ANTENNAS * n), sin(2 * PI / ANTENNAS * n)};
    FOR(m, ANTENNAS) {
        column[m] = whole || WIRED(m, n) ? (vc){all((float)entry.re), all((float)entry.im)} : CZERO;
        entry = dmac((dc){0, 0}, entry, step);
    }
}

/* One subcarrier's channels and given analog stages in the problem's own sizes, and the way back to those sizes. */
typedef struct {
    vc rows[R_MAX][REDUCED ? ANTENNAS * ROWS : 1];
    vc rf[R_MAX][REDUCED && UNROLLED_GIVEN_RF ? ANTENNAS * CHAINS : 1];
    vc lift[R_MAX][REDUCED ? N * CHAINS : 1]; /* the true T^H is the smaller problem's times this */
} Span;

/* Find an orthonormal basis of the span of the channels `seen` [CHAINS x N], by Cholesky QR. `basis` [N x CHAINS] gets
 * its conjugate transpose, and `out` [N x N] the channels in it. Where the channels nearly agree, one pass is not
 * accurate, so a first pass overwrites `seen` by nearly orthonormal columns. */
INLINE void in_own_basis(vc *restrict seen, vc *restrict basis, vc *restrict out, Scratch scratch) {
    LOCAL(vc, lower, ONLY_IF(REDUCED, N * N));
    LOCAL(vf, inverse, N);
    LOCAL(vc, rows, ONLY_IF(REDUCED, N * CHAINS));
    LOCAL(vc, again, ONLY_IF(REDUCED, N * N));
    size_t bytes = ONLY_IF(REDUCED, N * N) * sizeof(vc);
    vi close = {0};
    product(LEFT_H | HERMITIAN, N, CHAINS, N, seen, seen, out);
    factor_overlaps(N, memcpy(lower, out, bytes), inverse);
    FOR(n, N) close |= inverse[n] * out[n * N + n].re > 100;
    if (any(close)) {
        FOR(n, N) FOR(c, CHAINS) rows[n * CHAINS + c] = cconj(seen[c * N + n]);
        whiten(N, CHAINS, lower, inverse, rows);
        product(AS_IS, N, CHAINS, N, rows, seen, again);
        copy_where(close, out, again, bytes);
        FOR(n, N) FOR(c, CHAINS)
            copy_where(close, seen + c * N + n, &(vc){rows[n * CHAINS + c].re, -rows[n * CHAINS + c].im}, sizeof(vc));
        product(LEFT_H | LOWER, N, CHAINS, N, seen, seen, lower);
        factor_overlaps(N, lower, inverse);
    }
    whiten(N, N, lower, inverse, out);
    FOR(k, N) FOR(n, CHAINS) basis[k * CHAINS + n] = cconj(seen[n * N + k]);
    whiten(N, CHAINS, lower, inverse, basis);
}

/* Give the setting the smaller problem's channels for RRH r, and the span its lift. The channels F^H H are first
 * whitened by F^H F, so that power is a plain squared norm. */
INLINE void reduce(Span *restrict span, int r, Setting *restrict setting, Scratch scratch) {
    LOCAL(vc, seen, ONLY_IF(REDUCED, CHAINS * N));
    LOCAL(vc, gram, UNROLLED_GIVEN_RF ? CHAINS * CHAINS : 1);
    LOCAL(vf, scales, CHAINS);
    LOCAL(vc, column, ANTENNAS);
    vc *directions = span->lift[r];
    if (UNROLLED_GIVEN_RF) {
        product(LEFT_H, CHAINS, ANTENNAS, N, span->rf[r], span->rows[r], seen);
        product(LEFT_H | LOWER, CHAINS, ANTENNAS, CHAINS, span->rf[r], span->rf[r], gram);
        FOR(n, CHAINS) gram[n * CHAINS + n].re += GRAM_DAMPING * ANTENNAS;
        factor(CHAINS, gram, scales);
    } else FOR(n, CHAINS) { /* the full stage's columns are orthogonal already */
        fourier(n, 0, column);
        product(LEFT_H, 1, ANTENNAS, N, column, span->rows[r], seen + n * N);
        scales[n] = all(UNROLLED_SUBARRAY ? 1 : 1.0f / ANTENNAS);
    }
    if (UNROLLED_GIVEN_RF) whiten(CHAINS, N, gram, scales, seen);
    else FOR(i, CHAINS * N) seen[i] = cscale(seen[i], vsqrt(scales[0]));
    in_own_basis(seen, directions, ROWS_OF(setting, r), scratch);
    /* The lift undoes the whitening, and makes up for the smaller problem's analog stage, which is sqrt(N) I. */
    FOR(k, N) for (int n = CHAINS - 1; n >= 0; n--) {
        vc *row = directions + k * CHAINS, sum = cscale(row[n], vsqrt(scales[n] * (float)N));
        for (int j = n + 1; UNROLLED_GIVEN_RF && j < CHAINS; j++) sum = cmac(sum, cneg(row[j]), gram[j * CHAINS + n]);
        row[n] = sum;
    }
}
