/* ---- The diagonal metric with which L-BFGS begins (refine/preconditioner.py). ---- */

/* Add a share of their sum to each of the `powers` [N], so that idle streams and chains do not get huge steps. */
INLINE void raise_floor(vf *powers) {
    vf sum = all(0);
    FOR(n, N) sum += powers[n];
    FOR(n, N) powers[n] += METRIC_FLOOR * sum;
}

/* Return the metric's entry for both parts of a complex variable. */
INLINE vc inverse_curvature(vf curvature, vf share) {
    vf inverse = 1.0f / (curvature * share + TINY);
    return (vc){inverse, inverse};
}

/* Give the costs [N] of a unit of power in each of an RRH's streams: what is `spent` at the price `mu`, and how `loud`
 * it is to users of this `curvature` [K]. */
INLINE void stream_costs(const Rrh *rrh, const vc *channel, const vf *curvature, vf mu, vf *restrict spent,
                         vf *restrict loud, Scratch scratch) {
    LOCAL(vc, square, N * N);
    in_basis(&rrh->streams, rrh->gram, square, scratch);
    FOR(n, N) spent[n] = mu * square[n * N + n].re, loud[n] = heard_cost(channel + n * K, curvature);
}

/* Return the prices that RRH r's pooled subcarriers have in common, from their own multipliers `p` [GROUP]. `gain` is
 * the mean of what the RRH's power is worth. By its own prices, a dead subcarrier would take huge steps. */
INLINE Pooling pooled_prices(const State *states, const Reception *now, const PowerMultipliers *p, int r,
                             Scratch scratch) {
    LOCAL(vf, spent, N);
    LOCAL(vf, loud, N);
    Pooling pool = {0};
    FOR(s, GROUP) pool.gain += COUNTED(POOL_AXIS, s, vmax(p[s].power[r], p[s].energy[r]) * now[s].share);
    pool.gain = TOTAL(POOL_AXIS, pool.gain) * (1.0f / GROUP_SIZE), pool.power = mean_power(states, r, scratch);
    vf mu = pool.gain / pool.power;
    FOR(s, GROUP) {
        const Rrh *rrh = states[s].rrh + r;
        stream_costs(rrh, now[s].channel[r], p[s].terms.curvature, mu / now[s].share, spent, loud, scratch);
        FOR(n, N) add_to_pool(&pool, IS_REAL(POOL_AXIS, s), &rrh->streams, n, now[s].share, spent[n] + loud[n]);
    }
    close_pool(&pool, scratch);
    return pool;
}

/* Give L-BFGS its preconditioner at the `point` of the states: one over the objective's rough curvature along each
 * variable. That is the diagonal of the WMMSE surrogate's Hessian, in which only HEARD_SHARE of what users hear counts,
 * since other streams cancel most of it. The metric is zero for ghosts and for what the serving sets or the order
 * forbid, so those never move. */
static void metric_at(const Setting *settings, const State *states, const Reception *views, const Point *point,
                      int move_rf, Vector *restrict metric, Scratch scratch) {
    LOCAL(PowerMultipliers, multipliers, GROUP_MAX);
    LOCAL(Pooling, pools, ONLY_IF(POOLS, R_MAX));
    LOCAL(vc, square, N * N);
    LOCAL(vf, spent, N);
    LOCAL(vf, loud, N);
    LOCAL(vf, powers, N);
    move_rf = MOVES_RF && move_rf;
    if (move_rf) FOR(r, R) FOR(i, M * N) PHASES_OF(metric, r)[i] = all(0);
    if (POOLS) FOR(s, GROUP) multipliers_at(settings + s, states + s, views + s, multipliers + s, scratch);
    if (POOLS) FOR(r, R) pools[r] = pooled_prices(states, views, multipliers, r, scratch);
    FOR(s, S) {
        const Reception *now = views + s;
        PowerMultipliers *p = multipliers + s % GROUP;
        if (!POOLS) multipliers_at(settings + s, states + s, now, p, scratch);
        vf share = now->share;
        FOR(r, R) {
            const Rrh *rrh = states[s].rrh + r;
            const Streams *streams = &rrh->streams;
            const Digital *at = DIGITAL_OF(&point->rest, s, r);
            Digital *out = DIGITAL_OF(metric, s, r);
            vf marginal = POOLS ? pools[r].gain / share : vmax(p->power[r], p->energy[r]);
            vf mu = marginal / (POOLS ? pools[r].power : streams->power);
            out->slack = inverse_curvature(marginal + HEARD_SHARE * p->coupling[r] * at->slack * at->slack, share).re;

            stream_costs(rrh, now->channel[r], p->terms.curvature, mu, spent, loud, scratch);
            FOR(n, N) powers[n] = POOLS ? pooled_lambda(pools + r, streams, n, share) : spent[n] + loud[n];
            if (!POOLS) fronthaul_multiplier(streams, 0, powers, scratch);
            FOR(n, N) {
                vf curvature = (spent[n] + HEARD_SHARE * loud[n] + powers[n]) * streams->noise[n];
                vc inverse = inverse_curvature(curvature, share);
                FOR(k, K) out->precoder[n * K + k] = cscale(inverse, SERVES(settings, r, k));
                FOR(q, UNROLLED_MULTIVARIATE * R) {
                    vf allowed = choose(states[s].rrh[q].streams.order < streams->order, inverse.re, all(0));
                    FOR(j, N) ERRORS_OF(out)[(n * RRHS + q) * N + j] = (vc){allowed, allowed};
                }
                powers[n] = row_power(streams, n) / streams->noise[n] + 1;
            }
            raise_floor(powers);
            FOR(j, N) {
                vf heard = heard_cost(rrh->channel + j * K, p->terms.curvature);
                vf chain = mu * rrh->gram[j * N + j].re + HEARD_SHARE * heard;
                FOR(n, N) out->basis[n * N + j] = inverse_curvature(powers[n] * chain, share);
            }
            FOR(i, VECTORS(Digital)) clear(~(IS_REAL(SUBCARRIER_AXIS, s) & IS_REAL(RRH_AXIS, r)), &AT(*out, i));

            if (!move_rf) continue;
            covariance(streams, streams->precoder, square, scratch);
            FOR(n, N) powers[n] = square[n * N + n].re;
            raise_floor(powers);
            FOR(m, M) {
                vf antenna = (mu + HEARD_SHARE * heard_cost(settings[s].h[r] + m * K, p->terms.curvature)) * share;
                FOR(n, N) PHASES_OF(metric, r)[m * N + n] += COUNTED(SUBCARRIER_AXIS, s, antenna) * powers[n];
            }
        }
    }
    if (move_rf) SUM_SIDES(SUBCARRIER_AXIS, PHASES_OF(metric, 0), R * M * N);
    if (move_rf) FOR(r, R) FOR(i, M * N)
        PHASES_OF(metric, r)[i] = COUNTED(RRH_AXIS, r, 1.0f / (PHASES_OF(metric, r)[i] + TINY));
    PROBE("metric", metric, variables(move_rf, scratch) * sizeof(vf));
}
