/* ---- Users with several antennas (layer/combiners.py). ----
 *
 * Each stream counts as a single-antenna user. Its channel is H_k u, where the combiner u follows the design. */

/* Give the setting the gains and overlaps of its present channels. */
INLINE void update_gains(Setting *restrict setting, Scratch scratch) {
    FOR(r, R) {
        FOR(k, K) setting->gains[r][k] = all(0);
        FOR(m, M) FOR(k, K) setting->gains[r][k] += csquared(setting->h[r][m * K + k]);
        if (MOVES_RF && !WIDEBAND)
            product(LEFT_H | HERMITIAN, K, M, K, setting->h[r], setting->h[r], setting->overlaps[r]);
    }
}

/* Scale each column of a `combiner` [A x D] to unit norm. It is scaled twice, so that no square overflows. */
INLINE void unit_columns(vc *restrict combiner) {
    FOR(d, D) {
        vf size = all(0), power = all(TINY);
        FOR(a, A) size += vabs(combiner[a * D + d].re) + vabs(combiner[a * D + d].im);
        size = 1.0f / at_least(size, 1e-30f);
        FOR(a, A) power += csquared(combiner[a * D + d] = cscale(combiner[a * D + d], size));
        FOR(a, A) combiner[a * D + d] = cscale(combiner[a * D + d], vrsqrt(power));
    }
}

/* Give one user's columns of `out` [count x K], as its columns of `rows` [count x ROWS] times its `combiner` [A x
 * D]. */
INLINE void through(int count, int user, const vc *rows, const vc *combiner, vc *restrict out) {
    FOR(i, count) product(AS_IS, 1, A, D, rows + i * ROWS + user * A, combiner, out + i * K + user * D);
}

/* Give the setting the channels behind the D leading eigenvectors of each user's H_k^H H_k. Orthogonal iteration finds
 * them, from columns of the Fourier matrix. */
static inline void strongest_modes(Setting *restrict setting, Scratch scratch) {
    LOCAL(vc, gram, A * A);
    LOCAL(vc, modes, A * D);
    LOCAL(vc, pushed, D * A);
    LOCAL(vc, overlaps, D * D);
    LOCAL(vf, inverse, D);
    FOR(user, USERS) {
        vf size = all(1e-30f);
        FOR(i, A * A) gram[i] = CZERO;
        FOR(r, R) FOR(m, M) {
            const vc *row = setting->rows[r] + m * ROWS + user * A;
            product(LEFT_H | ADD, A, 1, A, row, row, gram);
        }
        SUM_SIDES(RRH_AXIS, gram, 2 * A * A);
        FOR(i, A * A) size += vabs(gram[i].re);
        FOR(i, A * A) gram[i] = cscale(gram[i], 1.0f / size);
        FOR(a, A) gram[a * A + a].re += MODE_DAMPING / A;
        FOR(a, A) FOR(d, D) modes[a * D + d] = (vc){all(cosf(2 * PI / A * a * d)), all(sinf(2 * PI / A * a * d))};
        FOR(iteration, POWER_ITERATIONS) {
            product(LEFT_H, D, A, A, modes, gram, pushed);
            product(RIGHT_H | LOWER, D, A, D, pushed, pushed, overlaps);
            factor_overlaps(D, overlaps, inverse);
            whiten(D, A, overlaps, inverse, pushed);
            FOR(a, A) FOR(d, D) modes[a * D + d] = cconj(pushed[d * A + a]);
        }
        unit_columns(modes);
        FOR(r, R) through(M, user, setting->rows[r], modes, setting->h[r]);
    }
}

/* Give the setting and the state the channels behind the MMSE combiners, and `amplitudes` [K x K] what those put out. A
 * stream's combiner is C^-1 y, scaled to unit norm. There y [A] is the stream at the user's antennas, and C [A x A] is
 * the covariance of all that arrives, with the `thermal` noise. The setting's gains are left as they were, since only
 * the layers need them. */
static inline void combine(Setting *restrict setting, const Analog *analog, State *restrict state, vf thermal,
                           vc *restrict amplitudes, Scratch scratch) {
    LOCAL(vc, seen, ONLY_IF(A > 1, R_MAX * N * ROWS));
    LOCAL(vc, channel, ONLY_IF(A > 1, R_MAX * N * ROWS));
    LOCAL(vc, heard, ONLY_IF(A > 1, ROWS * K));
    LOCAL(vc, noises, ONLY_IF(A > 1, ROWS * R_MAX * N));
    LOCAL(vc, total, A * A);
    LOCAL(vc, combiner, A * D);
    FOR(i, ROWS * K) heard[i] = CZERO;
    FOR(r, R) {
        const Streams *s = &state->rrh[r].streams;
        product(LEFT_H, N, M, ROWS, analog[r].rf, setting->rows[r], seen + r * N * ROWS);
        product(AS_IS, N, N, ROWS, s->basis, seen + r * N * ROWS, channel + r * N * ROWS);
        product(LEFT_H | ADD, ROWS, N, K, channel + r * N * ROWS, s->precoder, heard);
    }
    SUM_SIDES(RRH_AXIS, heard, 2 * ROWS * K);
    hear_errors(state, ROWS, channel, noises, scratch);
    FOR(user, USERS) {
        const vc *own = heard + user * A * K, *noise = noises + user * A * R * N;
        product(RIGHT_H | HERMITIAN, A, R * N, A, noise, noise, total);
        SUM_SIDES(RRH_AXIS, total, 2 * A * A);
        product(RIGHT_H | LOWER | ADD, A, K, A, own, own, total);
        FOR(a, A) total[a * A + a].re += thermal;
        FOR(a, A) FOR(d, D) combiner[a * D + d] = own[a * K + user * D + d];
        solve(A, D, total, combiner, scratch);
        unit_columns(combiner);
        product(LEFT_H, D, A, K, combiner, own, amplitudes + user * D * K);
        FOR(r, R) {
            through(N, user, seen + r * N * ROWS, combiner, state->rrh[r].channel);
            if (MOVES_RF) through(M, user, setting->rows[r], combiner, setting->h[r]);
        }
    }
}

/* Give the setting the channels and weights that a start assumes. */
INLINE void reset(Setting *restrict setting, Scratch scratch) {
    if (A > 1) strongest_modes(setting, scratch);
    update_gains(setting, scratch);
    vf mean = all(0);
    FOR(k, K) {
        setting->weights[k] = setting->given_weights[k / D];
        vf sum = all(0);
        FOR(r, R) sum += setting->gains[r][k];
        setting->floor[k] = TOTAL(RRH_AXIS, sum) * (1.0f / RRHS);
        mean += setting->floor[k] * (1.0f / K);
    }
    FOR(k, K) setting->floor[k] = LINK_FLOOR * (setting->floor[k] + LINK_FLOOR * mean) + TINY;
}
