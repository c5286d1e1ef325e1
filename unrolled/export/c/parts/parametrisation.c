/* ---- Designs as unconstrained variables, and the objective's gradient in them (refine/parametrisation.py). ----
 *
 * The variables of an RRH are T, Z, a slack and the phases of F. Every point stands for a feasible design:
 *
 *     V = c T Z        Omega = c^2 tau T T^H        c^2 = 1 / (their power without c + slack^2)
 *
 * where tau fills the fronthaul. So power and precoder can move together, and no step needs a projection. Subcarriers
 * that pool their limits share tau and c. */

/* The variables of one RRH on one subcarrier. */
typedef struct {
    vc basis[N * N]; /* T^H */
    vc precoder[Z_ENTRIES];
    vf slack;
} Digital;

/* One value for each variable, such as a step or a gradient. It holds a lane's Digital [S x R], and right after those
 * its phases [R x M x N]. */
typedef struct {
    vf values[S_MAX * R_MAX * VECTORS(Digital) + MOVES_RF * R_MAX * M * N];
} Vector;

#define DIGITAL_OF(vector, s, r) ((Digital *)(vector)->values + (s) * R + (r))
#define PHASES_OF(vector, r) ((vf *)DIGITAL_OF(vector, S, 0) + (r) * M * N)

/* Return how many of a Vector's values are in use. The phases count only if they move. */
INLINE size_t variables(int move_rf, Scratch scratch) {
    return (size_t)R * ((size_t)S * VECTORS(Digital) + (MOVES_RF && move_rf) * M * N);
}

/* The variables, with F itself in place of its phases. */
typedef struct {
    vc rf[R_MAX][MOVES_RF ? M * N : 1];
    vf level[S_MAX * R_MAX]; /* a guess of 1 / tau */
    Vector rest;             /* without the phases */
} Point;

/* Copy what is in use of a point, in the lanes of the `mask`. */
INLINE void copy_point(vi mask, Point *restrict to, const Point *restrict from, int move_rf, Scratch scratch) {
    if (move_rf) copy_where(mask, to->rf, from->rf, R * sizeof *to->rf);
    copy_where(mask, to->level, from->level, sizeof to->level + variables(0, scratch) * sizeof(vf));
}

/* Give the point that stands for a candidate, with tau = 1. At least LEAST_SLACK of each RRH's power is left unused,
 * since a slack of zero has no gradient and would stay there. */
INLINE void point_of(const Candidate *job, Point *restrict point, Scratch scratch) {
    FOR(s, S) FOR(r, R) {
        const Streams *streams = &job->states[s].rrh[r].streams;
        Digital *d = DIGITAL_OF(&point->rest, s, r);
        FOR(n, N) {
            vf root = vsqrt(streams->noise[n]), inverse = 1.0f / root;
            FOR(j, N) d->basis[n * N + j] = cscale(streams->basis[n * N + j], root);
            FOR(k, K) d->precoder[n * K + k] = cscale(streams->precoder[n * K + k], inverse);
            FOR(j, ERROR_COLUMNS)
                ERRORS_OF(d)[n * RRHS * N + j] = cscale(ERRORS_OF(streams)[n * RRHS * N + j], inverse);
        }
        if (s % GROUP) d->slack = DIGITAL_OF(&point->rest, s - 1, r)->slack;
        else d->slack = vsqrt(at_least(1 - mean_power(job->states + s, r, scratch), LEAST_SLACK));
        point->level[s * R + r] = all(1);
    }
    FOR(r, R) memcpy(point->rf[r], job->analog[r].rf, sizeof point->rf[r]);
}

/* Give the point after a step. The step holds the tangent of each phase's turn. */
INLINE void moved(const Point *from, const Vector *step, int move_rf, Point *restrict to, Scratch scratch) {
    for (size_t i = 0; i < variables(0, scratch); i++) to->rest.values[i] = from->rest.values[i] + step->values[i];
    FOR(i, S * R) to->level[i] = from->level[i];
    if (MOVES_RF && move_rf) FOR(r, R) FOR(i, M * N)
        to->rf[r][i] = cmul(from->rf[r][i], rotation(PHASES_OF(step, r)[i]));
}

/* Make `job` the design that `point` stands for, and give each c in `scales` [S x R]. So many `steps` of Newton's
 * method on ln(level) solve
 *
 *     sum over the streams of ln(1 + signal level) = capacity
 *
 * The streams' rates are then scaled to the capacity, so the limit holds however far they got. */
static void realise(const Setting *settings, Point *restrict point, int steps, int move_rf, Candidate *restrict job,
                    vf *restrict scales, Scratch scratch) {
    LOCAL(vf, signal, GROUP_MAX * N);
    State *states = job->states;
    if (MOVES_RF && move_rf) FOR(r, R) {
        memcpy(job->analog[r].rf, point->rf[r], sizeof point->rf[r]);
        share_analog(settings, job->analog, states, r, scratch);
    }
    FOR_GROUPS(first) FOR(r, R) {
        vf level = point->level[first * R + r], capacity = at_most(settings->capacity[r], MAX_STREAM_NATS * N);
        vf slack = all(0);
        FOR(s, GROUP) {
            const Digital *d = DIGITAL_OF(&point->rest, first + s, r);
            Streams *streams = &states[first + s].rrh[r].streams;
            memcpy(streams->basis, d->basis, sizeof d->basis);
            memcpy(streams->precoder, d->precoder, sizeof d->precoder);
            stream_signals(streams, signal + s * N);
            slack += COUNTED(POOL_AXIS, s, d->slack * d->slack) * (1.0f / GROUP_SIZE);
        }
        slack = TOTAL(POOL_AXIS, slack);
        FOR(step, steps) {
            vf load = all(0), slope = all(0);
            FOR(s, GROUP) FOR(n, N) {
                vf ratio = COUNTED(POOL_AXIS, s, signal[s * N + n] * level);
                load += vlog1p(ratio);
                slope += ratio / (1 + ratio);
            }
            load = TOTAL(POOL_AXIS, load), slope = TOTAL(POOL_AXIS, slope);
            level *= vexp(clamp((capacity * (float)GROUP_SIZE - load) / slope, NEWTON_RANGE));
        }
        vf share = 1.0f / (fill_fronthaul(states + first, r, signal, level, capacity, scratch) + slack);
        for (int s = first; s < first + GROUP; s++) {
            scale_streams(&states[s].rrh[r].streams, share);
            point->level[s * R + r] = level, scales[s * R + r] = vsqrt(share);
        }
    }
}

/* Return what a unit of the quantization noise of RRH r's stream n costs at the users. */
INLINE vf noise_cost(const Streams *s, const Reception *now, const Terms *t, int r, int n) {
    if (CANCELS(s)) return -t->by_error[r][(n * RRHS + r) * N + n].re * vrsqrt(s->noise[n]);
    return heard_cost(now->channel[r] + n * K, t->curvature);
}

/* Give `by` [N x K], the derivative of the weighted sum rate in the conjugate of RRH r's channel g. It leaves out any
 * part that the terms already have in `by_basis`. */
INLINE void channel_gradient(const Streams *s, const Reception *now, const Terms *t, int r, vc *restrict by) {
    if (!SHARES_PRODUCT) product(RIGHT_H, N, K, K, s->precoder, t->by_amplitude, by);
    if (CANCELS(s)) product(RIGHT_H | ADD, N, RRHS * N, K, ERRORS_OF(s), t->by_error_amplitude, by);
    FOR(n, N) FOR(k, K) {
        vc own = CANCELS(s) ? cscale(cconj(t->by_error_amplitude[(k * RRHS + r) * N + n]), vsqrt(s->noise[n]))
                            : cscale(now->channel[r][n * K + k], -s->noise[n] * t->curvature[k]);
        by[n * K + k] = SHARES_PRODUCT ? own : cadd(by[n * K + k], own);
    }
}

/* Return the derivative of a subcarrier's sum rate in the logarithm of RRH r's power, less all that this power
 * costs. */
INLINE vf power_gain(const Setting *setting, int r, const Streams *s, const Reception *now, const Terms *t) {
    vf gain = t->slope[r] - energy_cost(setting, now, r) * s->power;
    if (UNROLLED_ANTENNA_POWER) FOR(m, M)
        gain -= antenna_power_cost(&now->power_ratio, r, m) * now->power_ratio.radiated[r * M + m];
    return gain;
}

/* Sums over the subcarriers that pool an RRH's limits: of power_gain, of the numerator and the denominator of the
 * fronthaul multiplier, and of the power. */
typedef struct {
    vf gain, cost, active, power;
} Pooling;

/* Add stream n to the sums of a `pool`, in the lanes where its subcarrier is `real`. A unit of its noise has this
 * `cost`, on a subcarrier of this `share`. */
INLINE void add_to_pool(Pooling *pool, vi real, const Streams *s, int n, vf share, vf cost) {
    vf signal = row_power(s, n);
    pool->cost += where(real, share * s->noise[n] * cost);
    pool->active += where(real, signal / (signal + s->noise[n] + TINY));
}

/* Complete those sums, once each lane has added its own subcarriers. */
INLINE void close_pool(Pooling *pool, Scratch scratch) {
    pool->cost = TOTAL(POOL_AXIS, pool->cost), pool->active = TOTAL(POOL_AXIS, pool->active) + 1e-6f * GROUP_SIZE;
}

/* Return lambda for stream n, from the sums over all streams of a `pool`. */
INLINE vf pooled_lambda(const Pooling *pool, const Streams *s, int n, vf share) {
    return pool->cost / (pool->active * share * (row_power(s, n) + s->noise[n] + TINY));
}

/* Give `by`, one RRH's part of the gradient on one subcarrier. As c and tau keep both limits, it is the gradient of a
 * Lagrangian with the multipliers mu and lambda at which power and noise are stationary. In the streams' basis,
 *
 *     by Z = share (terms.by_precoder - (mu T^H F^H F T + diag(lambda) + other costs) Z)
 *
 * If `by` is NULL, this only adds the subcarrier's part of the fronthaul multiplier to `pool`. With `move_rf`, it also
 * adds to `heard` [M x N] and `spent` [N x N], where the subcarrier is `real`.
 * The derivative in conj(F) is heard + F spent. */
INLINE void rrh_gradient(const Setting *setting, vi real, int r, const vc *rf, const Rrh *rrh, const Reception *now,
                         const Terms *t, vf slack, vf scale, int move_rf, Pooling *restrict pool, Digital *restrict by,
                         vc *restrict heard, vc *restrict spent, Scratch scratch) {
    LOCAL(vc, radiating, ONLY_IF(UNROLLED_ANTENNA_POWER, M * N));
    LOCAL(vc, cost, N * N);
    LOCAL(vc, weighed, N * N);
    LOCAL(vc, sent, N * N);
    LOCAL(vc, by_channel, N * K);
    LOCAL(vc, mixing, K * N);
    LOCAL(vf, lambdas, N);
    const Streams *s = &rrh->streams;
    vf share = now->share, gain = POOLS ? pool->gain / share : power_gain(setting, r, s, now, t);
    /* Power that T and Z take is paid for by a smaller c. */
    vf mu = gain + energy_cost(setting, now, r);
    if (!POOLS || by) by->slack = -slack * scale * scale * gain * share;

    /* `cost` and `weighed` are negated, so that their products can be added. */
    if (UNROLLED_GIVEN_ERROR) error_cost(setting, r, t->curvature, sent);
    FOR(i, N * N) cost[i] = csub(cscale(rrh->gram[i], -mu), UNROLLED_GIVEN_ERROR ? sent[i] : CZERO);
    if (UNROLLED_ANTENNA_POWER) {
        FOR(i, M * N) radiating[i] = cscale(rf[i], -antenna_power_cost(&now->power_ratio, r, i / N));
        product(LEFT_H | HERMITIAN | ADD, N, M, N, rf, radiating, cost);
    }
    product(AS_IS, N, N, N, s->basis, cost, weighed);
    product(RIGHT_H | HERMITIAN, N, N, N, weighed, s->basis, cost);
    FOR(n, N) lambdas[n] = noise_cost(s, now, t, r, n) - cost[n * N + n].re;
    if (!POOLS) fronthaul_multiplier(s, 0, lambdas, scratch);
    else if (by) FOR(n, N) lambdas[n] = pooled_lambda(pool, s, n, share);
    else FOR(n, N) add_to_pool(pool, real, s, n, share, lambdas[n]);
    if (POOLS && !by) return;
    FOR(n, N) cost[n * N + n].re -= lambdas[n];
    product(AS_IS, N, N, K, cost, s->precoder, by->precoder);
    FOR(i, N * K) by->precoder[i] = cscale(cadd(by->precoder[i], t->by_precoder[r][i]), share);
    if (UNROLLED_MULTIVARIATE) product(AS_IS, N, N, RRHS * N, cost, ERRORS_OF(s), ERRORS_OF(by));
    if (CANCELS(s)) FOR(i, N * RRHS * N) ERRORS_OF(by)[i] = cscale(cadd(ERRORS_OF(by)[i], t->by_error[r][i]), share);

    /* T acts through the channel g = T^H F^H h, and through the costs. */
    channel_gradient(s, now, t, r, by_channel);
    stream_covariance(s, s->precoder, sent);
    product(RIGHT_H, N, K, N, by_channel, rrh->channel, by->basis);
    product(ADD, N, N, N, sent, weighed, by->basis);
    if (SHARES_PRODUCT) FOR(i, N * N) by->basis[i] = cadd(by->basis[i], t->by_basis[r][i]);
    FOR(i, N * N) by->basis[i] = cscale(by->basis[i], scale * share);

    if (!move_rf) return;
    share = where(real, share);
    out_of_basis(s, sent, cost, scratch);
    FOR(i, N * N) spent[i] = csub(spent[i], cscale(cost[i], mu * share));
    if (UNROLLED_ANTENNA_POWER) {
        FOR(i, N * N) cost[i] = cscale(cost[i], share);
        product(ADD, M, N, N, radiating, cost, heard);
    }
    product(LEFT_H, K, N, N, by_channel, s->basis, mixing);
    FOR(i, K * N) mixing[i] = cscale(mixing[i], share);
    product(ADD, M, K, N, setting->h[r], mixing, heard);
}

/* Make `job` the design of `point`, and give its objective. Unless `gradient` is NULL, that gets half the gradient of
 * the smoothed objective, which for complex variables is the derivative in their conjugates. */
static void try_point(Setting *settings, Point *restrict point, Smoothing smoothing, int move_rf,
                      Candidate *restrict job, ObjectiveValue *restrict found, Vector *restrict gradient,
                      Scratch scratch) {
    LOCAL(vf, scales, S_MAX * R_MAX);
    LOCAL(Reception, now, S_MAX);
    LOCAL(Terms, terms, S_MAX);
    LOCAL(vc, heard, M * N);
    LOCAL(vc, spent, N * N);
    move_rf = MOVES_RF && move_rf;
    State *states = job->states;
    realise(settings, point, NEWTON_STEPS, move_rf, job, scales, scratch);
    observe(settings, job->analog, states, smoothing, now, found, scratch);
    if (!gradient) return;
    FOR(s, S) wmmse_terms(settings + s, states + s, now + s, terms + s, scratch);
    FOR(r, R) {
        if (move_rf) FOR(i, M * N) heard[i] = CZERO;
        FOR(i, N * N) spent[i] = CZERO;
        Pooling pool = {0};
        if (POOLS) FOR(s, S) {
            vf gain = power_gain(settings + s, r, &states[s].rrh[r].streams, now + s, terms + s);
            pool.gain += COUNTED(POOL_AXIS, s, gain * now[s].share) * (1.0f / SUBCARRIERS);
        }
        pool.gain = TOTAL(POOL_AXIS, pool.gain);
        /* Pooled subcarriers need a first pass, which sums up their common fronthaul multiplier. */
        for (int pooled = !POOLS; pooled < 2; pooled++) {
            FOR(s, S)
                rrh_gradient(settings + s, IS_REAL(SUBCARRIER_AXIS, s), r, job->analog[r].rf, states[s].rrh + r,
                             now + s, terms + s, DIGITAL_OF(&point->rest, s, r)->slack, scales[s * R + r], move_rf,
                             &pool, pooled ? DIGITAL_OF(gradient, s, r) : NULL, heard, spent, scratch);
            if (!pooled) close_pool(&pool, scratch);
        }
        if (!move_rf) continue;
        product(ADD, M, N, N, job->analog[r].rf, spent, heard);
        FOR(i, M * N) PHASES_OF(gradient, r)[i] = ccross(job->analog[r].rf[i], heard[i]);
    }
    if (move_rf) SUM_SIDES(SUBCARRIER_AXIS, PHASES_OF(gradient, 0), R * M * N);
    PROBE("gradient", gradient, variables(move_rf, scratch) * sizeof(vf));
}
