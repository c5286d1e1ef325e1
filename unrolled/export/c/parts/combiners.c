/* ---- Users with several antennas. Each stream is a single-antenna user, whose channel H_k u follows the design. ---- */

/* Work out what follows from the setting's channel. */
INLINE void hearing(Setting *restrict setting) {
    FOR(r, R) {
        FOR(k, K) setting->gains[r][k] = all(0);
        FOR(m, M) FOR(k, K) setting->gains[r][k] += csquared(setting->h[r][m * K + k]);
        if (MOVES_RF && S == 1) product(LEFT_H | HERMITIAN, K, M, K, setting->h[r], setting->h[r], setting->overlaps[r]);
    }
}

INLINE void unit_columns(vc *restrict combiner) {
    FOR(d, D) {
        vf size = all(0), power = all(TINY);
        FOR(a, A) size += vabs(combiner[a * D + d].re) + vabs(combiner[a * D + d].im);
        size = 1.0f / at_least(size, 1e-30f);
        FOR(a, A) power += csquared(combiner[a * D + d] = cscale(combiner[a * D + d], size));
        FOR(a, A) combiner[a * D + d] = cscale(combiner[a * D + d], vrsqrt(power));
    }
}

/* One user's columns of out [count x K], from those of rows [count x ROWS] and its combiner [A x D]. */
INLINE void through(int count, int user, const vc *rows, const vc *combiner, vc *restrict out) {
    FOR(i, count) product(AS_IS, 1, A, D, rows + i * ROWS + user * A, combiner, out + i * K + user * D);
}

/* Set the channels behind the leading eigenvectors of each user's H_k^H H_k. */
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

/* Put the channels of the setting and the state behind the MMSE combiners, and give what those put out.
 * Only layers need `hearing` then. */
static inline void combine(Setting *restrict setting, const Analog *analog, State *restrict state, vf thermal,
                           vc *restrict amplitudes, Scratch scratch) {
    LOCAL(vc, seen, ONLY_IF(A > 1, R * N * ROWS));
    LOCAL(vc, channel, ONLY_IF(A > 1, R * N * ROWS));
    LOCAL(vc, heard, ONLY_IF(A > 1, ROWS * K));
    LOCAL(vc, noises, ONLY_IF(A > 1, ROWS * R * N));
    LOCAL(vc, total, A * A);
    LOCAL(vc, combiner, A * D);
    FOR(i, ROWS * K) heard[i] = CZERO;
    FOR(r, R) {
        const Streams *s = &state->rrh[r].streams;
        product(LEFT_H, N, M, ROWS, analog[r].rf, setting->rows[r], seen + r * N * ROWS);
        product(AS_IS, N, N, ROWS, s->basis, seen + r * N * ROWS, channel + r * N * ROWS);
        product(LEFT_H | ADD, ROWS, N, K, channel + r * N * ROWS, s->precoder, heard);
    }
    hear_errors(state, ROWS, channel, noises);
    FOR(user, USERS) {
        const vc *own = heard + user * A * K, *noise = noises + user * A * R * N;
        product(RIGHT_H | LOWER, A, K, A, own, own, total);
        product(RIGHT_H | LOWER | ADD, A, R * N, A, noise, noise, total);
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
    hearing(setting);
    vf mean = all(0);
    FOR(k, K) {
        setting->weights[k] = setting->given_weights[k / D];
        setting->floor[k] = all(0);
        FOR(r, R) FOR(side, SIDES) setting->floor[k] += on(side, setting->gains[r][k]) * (1.0f / RRHS);
        mean += setting->floor[k] * (1.0f / K);
    }
    FOR(k, K) setting->floor[k] = LINK_FLOOR * (setting->floor[k] + LINK_FLOOR * mean) + TINY;
}
