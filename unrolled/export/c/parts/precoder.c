/* ---- The quadratic WMMSE surrogate of the rates, and the precoder that maximises it (layer/precoder.py). ----
 *
 * With the receivers and weights held fixed, and multipliers for power and fronthaul, a step minimises
 *
 *     |diag(target) - sum of G^H Z|^2 + sum of tr(Z^H B Z)        B = mu T^H F^H F T + diag(lambda) + leak
 *
 * The sums are over the RRHs. Column k of G is sqrt(a_k) u_k g_k, and target_k is sqrt(a_k). */

/* One RRH's part of the surrogate, in its streams' basis. */
typedef struct {
    vc channel[N * K];                             /* G */
    vc gram[N * N];                                /* T^H F^H F T */
    vf mu, lambdas[N];                             /* the multipliers of its power and of its fronthaul */
    vc leak[ONLY_IF(UNROLLED_GIVEN_ERROR, N * N)]; /* the cost of the estimation error */
} Part;

typedef struct {
    vc scale[K]; /* sqrt(a) u, with a learned factor */
    vf target[K];
    Part parts[R];
    vf curvature[K]; /* |scale|^2 */
} Surrogate;

/* The optimum of a surrogate. */
typedef struct {
    vc precoder[R][N * K]; /* Z */
    vc residual[K * K];    /* diag(target) - sum of G^H Z */
} Update;

/* Return one entry of mu gram + leak, which is what the streams cost in power and through the estimation error. */
INLINE vc local_cost(const Part *part, int entry, vf mu) {
    vc cost = cscale(part->gram[entry], mu);
    return UNROLLED_GIVEN_ERROR ? cadd(cost, part->leak[entry]) : cost;
}

/* Build the surrogate at the present point. Its multipliers are those at which that point would be stationary: mu mixes
 * the RRH's own slope with its share of all slopes, and lambda follows from the cost of each stream's noise. Every term
 * gets a learned factor. */
INLINE void wmmse_surrogate(const Setting *setting, const State *state, const Reception *now, const PowerMultipliers *p,
                            const Steps *steps, Surrogate *restrict surrogate, Scratch scratch) {
    LOCAL(vc, leak, UNROLLED_GIVEN_ERROR ? N * N : 1);
    FOR(k, K) {
        surrogate->scale[k] = cscale(p->terms.receiver[k], p->terms.strength[k] * vexp(steps->user[k][USER_CURVATURE]));
        surrogate->target[k] = p->terms.strength[k] * vexp(steps->user[k][USER_TARGET]);
        surrogate->curvature[k] = csquared(surrogate->scale[k]);
    }
    FOR(r, R) {
        const Streams *s = &state->rrh[r].streams;
        const vf *own_steps = steps->rrh[r];
        Part *part = surrogate->parts + r;
        FOR(n, N) FOR(k, K) part->channel[n * K + k] = cmul(now->channel[r][n * K + k], surrogate->scale[k]);
        in_basis(s, state->rrh[r].gram, part->gram, scratch);
        if (UNROLLED_GIVEN_ERROR) {
            error_cost(setting, r, surrogate->curvature, leak);
            in_basis(s, leak, part->leak, scratch);
        } else part->leak[0] = CZERO;
        vf slope = vmax(vmin(p->terms.slope[r], p->all_power), p->energy[r]);
        vf marginal = vmax(p->power[r], p->energy[r]);
        vf worth = vexp(own_steps[RRH_SLOPE_FACTOR]) * slope + vexp(own_steps[RRH_SHARE_FACTOR]) * marginal;
        part->mu = worth / s->power;
        FOR(n, N) part->lambdas[n] = norm_squared(K, part->channel + n * K);
        FOR(n, N) part->lambdas[n] += local_cost(part, n * N + n, part->mu).re;
        fronthaul_multiplier(s, LEAST_STREAM_SHARE, part->lambdas, scratch);
        FOR(n, N) part->lambdas[n] *= vexp(steps->stream[r][n][STREAM_FRONTHAUL_FACTOR]);
    }
    PROBE("wmmse_surrogate", surrogate, offsetof(Surrogate, curvature));
}

/* Give the optimum of the surrogate. By the matrix inversion lemma, it is
 *
 *     Z = B^-1 G (I + sum of G^H B^-1 G)^-1 diag(target)
 *
 * This K x K form stays accurate when gains differ by 70 dB. One system serves all users. With serving sets, each user
 * has its own, whose sum is over the RRHs that serve it. */
static void update_precoder(const Setting *setting, const Surrogate *surrogate, Update *restrict update,
                            Scratch scratch) {
    enum { SYSTEMS = UNROLLED_SERVING ? USERS : 1, WIDTH = K / SYSTEMS };
    LOCAL(vc, systems, (UNROLLED_SERVING ? USERS : 1) * K * K);
    LOCAL(vc, part_of, UNROLLED_SERVING ? K * K : 1);
    LOCAL(vc, penalty, N * N);
    LOCAL(vc, spread, R * N * K);
    FOR(u, SYSTEMS) FOR(k, K) FOR(l, k + 1) systems[(u * K + k) * K + l] = (vc){all(k == l), all(0)};
    FOR(r, R) {
        const Part *part = surrogate->parts + r;
        vc *own = spread + r * N * K;
        FOR(i, N * K) own[i] = part->channel[i];
        FOR(i, N * N) penalty[i] = local_cost(part, i, part->mu);
        FOR(n, N) penalty[n * N + n].re += part->lambdas[n];
        solve(N, K, penalty, own, scratch);
        product(LEFT_H | LOWER | (UNROLLED_SERVING ? 0 : GATHER), K, N, K, part->channel, own,
                UNROLLED_SERVING ? part_of : systems);
        if (UNROLLED_SERVING) FOR(u, USERS) FOR(k, K) FOR(l, k + 1) {
            vc *sum = systems + (u * K + k) * K + l;
            *sum = cadd(*sum, cscale(part_of[k * K + l], SERVES(setting, r, u * D)));
        }
    }
    FOR(u, SYSTEMS) {
        vc *columns = UNROLLED_SERVING ? part_of : update->residual;
        FOR(k, K) FOR(l, WIDTH)
            columns[k * WIDTH + l] = (vc){k == u * WIDTH + l ? surrogate->target[k] : all(0), all(0)};
        solve(K, WIDTH, systems + u * K * K, columns, scratch);
        if (UNROLLED_SERVING) FOR(k, K) FOR(l, WIDTH) update->residual[k * K + u * WIDTH + l] = columns[k * WIDTH + l];
    }
    product(AS_IS, R * N, K, K, spread, update->residual, (vc *)update->precoder);
    FOR(r, R) keep_served(setting, r, update->precoder[r]);
    PROBE("update_precoder", update, sizeof *update);
}

/* Take a step of dual ascent on mu. Each RRH's is multiplied by (asked / usual)^theta, for the power that the update
 * asks of it and the weighted mean of that over the RRHs. Where power has a price, the limit takes the place of the
 * mean, and mu is not lowered below that price. */
INLINE void balance(Surrogate *restrict surrogate, const Update *update, const State *state, const PowerMultipliers *p,
                    const Steps *steps, Scratch scratch) {
    LOCAL(vc, sent, N * N);
    LOCAL(vf, found, R);
    vf usual = all(0);
    FOR(r, R) {
        stream_covariance(&state->rrh[r].streams, update->precoder[r], sent);
        found[r] = at_least(inner(N * N, surrogate->parts[r].gram, sent), FAINT);
        FOR(side, SIDES) usual += on(side, p->power[r]) * on(side, found[r]);
    }
    usual = choose(p->all_energy > 0, all(0), vlog(usual / p->all_power));
    FOR(r, R) {
        vf mu = surrogate->parts[r].mu, least = vmin(mu, p->energy[r] / state->rrh[r].streams.power);
        vf change = vexp(steps->rrh[r][RRH_BALANCE] * clamp(vlog(found[r]) - usual, EXCESS_RANGE));
        surrogate->parts[r].mu = vmax(mu * change, least);
    }
    PROBE("balance", surrogate, offsetof(Surrogate, curvature));
}

/* Renew G and the Gram matrix for the state's new analog stage. The receivers, weights and multipliers stay. */
INLINE void follow_analog(Surrogate *restrict surrogate, const State *state, Scratch scratch) {
    FOR(r, R) {
        const Rrh *rrh = state->rrh + r;
        Part *part = surrogate->parts + r;
        product(AS_IS, N, N, K, rrh->streams.basis, rrh->channel, part->channel);
        FOR(n, N) FOR(k, K) part->channel[n * K + k] = cmul(part->channel[n * K + k], surrogate->scale[k]);
        in_basis(&rrh->streams, rrh->gram, part->gram, scratch);
    }
    PROBE("follow_analog", surrogate, offsetof(Surrogate, curvature));
}
