/* ---- Phase shifters of a few bits: rounding, and then a search on their grid (refine/rounding.py). ----
 *
 * Each move of a single phase is judged by the WMMSE surrogate, with the best precoder behind the new F. For one RRH,
 * that is
 *
 *     tr(Y^H F (F^H A F)^-1 F^H Y)        A = I + C C^H
 *
 * where A [M x M] is what a signal costs and Y [M x N] is what the users ask for. With the other columns of F fixed,
 * column f adds |W^H f|^2 / (f^H A f - |U^H f|^2). So a move costs one row of W, C and U. */

#define GRID_STEP (2 * PI / (1 << UNROLLED_PHASE_BITS))

/* Return the grid point that is nearest to `value`. Without phase bits, that is the nearest number of unit modulus. */
INLINE vc nearest_on_grid(vc value) {
    if (!UNROLLED_PHASE_BITS) return unit(value);
    FOR(lane, LANES) {
        float angle = nearbyintf(atan2f(value.im[lane], value.re[lane] + TINY) / (float)GRID_STEP) * (float)GRID_STEP;
        value.re[lane] = cosf(angle), value.im[lane] = sinf(angle);
    }
    return value;
}

enum { WIDTH = 2 * N + K };

/* One subcarrier's part in the search for one RRH. */
typedef struct {
    vc heard[M * K], asked[M * N]; /* C and Y */
    vc rows[M * WIDTH], sums[WIDTH]; /* [W C U], and its conjugate transpose times the column */
} Grid;

/* Give `weighed` [N x M] = (A F)^H, and in `gram` [N x N] the lower triangle of the damped F^H A F. `heard` is C. */
INLINE void cost_of(const vc *heard, const vc *rf, vc *restrict weighed, vc *restrict gram, Scratch scratch) {
    LOCAL(vc, seen, N * K);
    product(LEFT_H, N, M, K, rf, heard, seen);
    FOR(n, N) FOR(m, M) weighed[n * M + m] = cconj(rf[m * N + n]);
    product(RIGHT_H | ADD, N, K, M, seen, heard, weighed);
    product(LOWER, N, M, N, weighed, rf, gram);
    FOR(n, N) gram[n * N + n].re += GRID_DAMPING * M;
}

/* Fill the grid's rows and sums for the column `phases` [M]. In `others` [M x N], which is F, that column is zero. U is
 * A F whitened by F^H A F, and W is the part of Y that the other columns leave unmet. */
static inline void open_column(Grid *restrict g, const vc *others, const vc *phases, Scratch scratch) {
    LOCAL(vc, taken, N * M);
    LOCAL(vc, gram, N * N);
    LOCAL(vc, met, N * N);
    LOCAL(vf, inverse, N);
    cost_of(g->heard, others, taken, gram, scratch);
    product(LEFT_H, N, M, N, others, g->asked, met);
    factor(N, gram, inverse);
    whiten(N, M, gram, inverse, taken), whiten(N, N, gram, inverse, met);
    FOR(m, M) {
        vc *row = g->rows + m * WIDTH;
        memcpy(row, g->asked + m * N, N * sizeof(vc));
        memcpy(row + N, g->heard + m * K, K * sizeof(vc));
        FOR(n, N) row[N + K + n] = cconj(taken[n * M + m]);
        FOR(n, N) FOR(j, N) row[j] = cmac(row[j], cneg(row[N + K + n]), met[n * N + j]);
    }
    product(LEFT_H, WIDTH, M, 1, g->rows, phases, g->sums);
}

/* Return what the column adds to the surrogate of all subcarriers after this `change` at antenna m. `own` is its
 * squared norm. */
INLINE vf added(const Grid *grids, int m, vc change, vf own, Scratch scratch) {
    vf total = all(0);
    FOR(s, S) {
        vf powers[3] = {all(0), own, all(0)};
        FOR(i, WIDTH) {
            vc sum = cmac(grids[s].sums[i], cconj(grids[s].rows[m * WIDTH + i]), change);
            powers[(i >= N) + (i >= N + K)] += csquared(sum);
        }
        total += powers[0] / (at_least(powers[1] - powers[2], 0) + GRID_DAMPING * M);
    }
    return TOTAL(SUBCARRIER_AXIS, total);
}

/* Move each phase of column n to a neighbour on the grid, if that adds more. */
static inline void sweep_column(Grid *restrict grids, vc *restrict rf, int n, Scratch scratch) {
    LOCAL(vc, phases, M);
    FOR(m, M) phases[m] = rf[m * N + n], rf[m * N + n] = CZERO;
    FOR(s, S) open_column(grids + s, rf, phases, scratch);
    vf own = norm_squared(M, phases);
    FOR(m, M) {
        vc best = CZERO;
        vf most = added(grids, m, best, own, scratch);
        FOR(way, SMALLER(UNROLLED_PHASE_BITS, 2)) {
            double angle = way ? -GRID_STEP : GRID_STEP;
            vc change = cmul(phases[m], (vc){all((float)(cos(GRID_STEP) - 1)), all((float)sin(angle))});
            vf value = added(grids, m, change, own, scratch);
            copy_where(value > most * 1.0001f, &best, &change, sizeof best);
            most = vmax(value, most);
        }
        rf[m * N + n] = cadd(phases[m], best);
        FOR(s, S) FOR(i, WIDTH) grids[s].sums[i] = cmac(grids[s].sums[i], cconj(grids[s].rows[m * WIDTH + i]), best);
    }
}

/* Put the phases on their grid and improve them there. T then changes so that the new F sends most nearly what the old
 * one did, in the norm of A, and at the same power. */
static inline void round_phases(Setting *settings, Candidate *restrict job, Scratch scratch) {
    LOCAL(Reception, now, ONLY_IF(UNROLLED_PHASE_BITS > 0, S_MAX));
    LOCAL(ObjectiveValue, found, 1);
    LOCAL(PowerMultipliers, p, ONLY_IF(UNROLLED_PHASE_BITS > 0, S_MAX));
    LOCAL(Grid, grids, ONLY_IF(UNROLLED_PHASE_BITS > 0, S_MAX));
    LOCAL(vc, amplitudes, K * K);
    LOCAL(vc, wanted, K * N);
    LOCAL(vc, change, M * N);
    LOCAL(vc, weighed, N * M);
    LOCAL(vc, gram, N * N);
    LOCAL(vc, carry, N * N);
    observe(settings, job->analog, job->states, (Smoothing){LAYER_SHARPNESS, NULL}, now, found, scratch);
    if (A > 1) FOR(s, S) update_gains(settings + s, scratch);
    FOR(s, S) multipliers_at(settings + s, job->states + s, now + s, p + s, scratch);
    FOR(r, R) {
        vc *rf = job->analog[r].rf;
        FOR(s, S) {
            const Streams *streams = &job->states[s].rrh[r].streams;
            const vf *curvature = p[s].terms.curvature;
            vf mu = vmax(p[s].power[r], p[s].energy[r]) / streams->power;
            FOR(k, K) mu += GRID_USER_DAMPING * curvature[k] * settings[s].gains[r][k];
            FOR(k, K) FOR(m, M)
                grids[s].heard[m * K + k] = cscale(settings[s].h[r][m * K + k], vsqrt(curvature[k] / mu + TINY));
            product(LEFT_H, K, N, K, now[s].channel[r], streams->precoder, amplitudes);
            FOR(i, K * K) amplitudes[i] = cadd(cscale(amplitudes[i], curvature[i / K]), p[s].terms.by_amplitude[i]);
            product(RIGHT_H, K, K, N, amplitudes, streams->precoder, wanted);
            FOR(i, K * N)
                wanted[i] = cscale(wanted[i], vrsqrt(mu * (row_power(streams, i % N) + streams->noise[i % N]) + TINY));
            product(AS_IS, M, K, N, settings[s].h[r], wanted, grids[s].asked);
        }
        FOR(i, M * N) change[i] = rf[i], rf[i] = cscale(nearest_on_grid(rf[i]), wiring(settings, r, i));
        FOR(index, GRID_SWEEPS * N) sweep_column(grids, rf, index % N, scratch);
        FOR(i, M * N) change[i] = csub(change[i], rf[i]);
        share_analog(settings, job->analog, job->states, r, scratch);
        FOR(s, S) {
            Streams *streams = &job->states[s].rrh[r].streams;
            cost_of(grids[s].heard, rf, weighed, gram, scratch);
            product(AS_IS, N, M, N, weighed, change, carry);
            solve(N, N, gram, carry, scratch);
            FOR(n, N) carry[n * N + n].re += 1;
            product(RIGHT_H, N, N, N, streams->basis, carry, gram);
            memcpy(streams->basis, gram, sizeof streams->basis);
            drop_momentum(streams);
            vf power = streams->power;
            streams->power = used_power(job->states[s].rrh + r, scratch);
            set_power(streams, power);
        }
    }
    FOR(s, S) FOR(r, R) PROBE_RRH("round_phases", job->analog + r, job->states[s].rrh + r, OWN_BYTES);
}
