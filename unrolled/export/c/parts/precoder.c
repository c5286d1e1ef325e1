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
    Part parts[R_MAX];
    vf curvature[K];                                         /* |scale|^2 */
    vf antenna_costs[R_MAX][ONLY_IF(UNROLLED_ANTENNA_POWER, M)]; /* d, with which the gram is T^H F^H diag(d) F T */
} Surrogate;

/* The optimum of a surrogate. */
typedef struct {
    vc precoder[R_MAX][N * K]; /* Z */
    vc residual[K * K];    /* diag(target) - sum of G^H Z */
} Update;

/* Return one entry of mu gram + leak, which is what the streams cost in power and through the estimation error. */
INLINE vc local_cost(const Part *part, int entry, vf mu) {
    vc cost = cscale(part->gram[entry], mu);
    return UNROLLED_GIVEN_ERROR ? cadd(cost, part->leak[entry]) : cost;
}

/* Give what a unit of power `costs` [M] at each antenna of RRH r. That goes with 1 plus the antenna's ratio of use to
 * limit, and is scaled so that the present state costs as much as its power. */
INLINE void antenna_costs(const Setting *setting, const Reception *now, int r, vf *restrict costs) {
    vf power = all(0), priced = all(0);
    FOR(m, M) {
        vf radiated = now->power_ratio.radiated[r * M + m] + TINY;
        costs[m] = 1 + setting->antenna[r] * radiated;
        power += radiated, priced += costs[m] * radiated;
    }
    FOR(m, M) costs[m] *= power / priced;
}

/* Give the `gram` [N x N] that prices an RRH's power in its streams' basis, with the `costs` of any antenna limits. */
INLINE void power_cost(const Rrh *rrh, const Analog *analog, const vf *costs, vc *restrict gram, Scratch scratch) {
    LOCAL(vc, priced, ONLY_IF(UNROLLED_ANTENNA_POWER, M * N));
    LOCAL(vc, own, ONLY_IF(UNROLLED_ANTENNA_POWER, N * N));
    if (UNROLLED_ANTENNA_POWER) {
        FOR(i, M * N) priced[i] = cscale(analog->rf[i], costs[i / N] - 1);
        product(LEFT_H | HERMITIAN, N, M, N, analog->rf, priced, own);
        FOR(i, N * N) own[i] = cadd(own[i], rrh->gram[i]);
    }
    in_basis(&rrh->streams, UNROLLED_ANTENNA_POWER ? own : rrh->gram, gram, scratch);
}

/* Build the surrogate at the present point. Its multipliers are those at which that point would be stationary: mu mixes
 * the RRH's own slope with its share of all slopes, and lambda follows from the cost of each stream's noise. Every term
 * gets a learned factor. */
INLINE void wmmse_surrogate(const Setting *setting, const Analog *analog, const State *state, const Reception *now,
                            const PowerMultipliers *p, const Steps *steps, Surrogate *restrict surrogate,
                            Scratch scratch) {
    LOCAL(vc, leak, UNROLLED_GIVEN_ERROR ? N * N : 1);
    /* mu also pays for the noise that users lack to LEAST_NOISE_SHARE, which bounds the condition of the update. */
    vf lacking = all(0);
    FOR(k, K) {
        vf noise = NOISE(now) + now->all_distortion[k];
        lacking += p->terms.curvature[k] * at_least(LEAST_NOISE_SHARE * now->interference[k] - noise, 0);
        surrogate->scale[k] = cscale(p->terms.receiver[k], p->terms.strength[k] * vexp(steps->user[k][USER_CURVATURE]));
        surrogate->target[k] = p->terms.strength[k] * vexp(steps->user[k][USER_TARGET]);
        surrogate->curvature[k] = csquared(surrogate->scale[k]);
    }
    FOR(r, R) {
        const Streams *s = &state->rrh[r].streams;
        const vf *own_steps = steps->rrh[r];
        Part *part = surrogate->parts + r;
        FOR(n, N) FOR(k, K) part->channel[n * K + k] = cmul(now->channel[r][n * K + k], surrogate->scale[k]);
        if (UNROLLED_ANTENNA_POWER) antenna_costs(setting, now, r, surrogate->antenna_costs[r]);
        power_cost(state->rrh + r, analog + r, surrogate->antenna_costs[r], part->gram, scratch);
        if (UNROLLED_GIVEN_ERROR) {
            error_cost(setting, r, surrogate->curvature, leak);
            in_basis(s, leak, part->leak, scratch);
        } else part->leak[0] = CZERO;
        vf slope = vmax(vmin(p->terms.slope[r], p->all_power), p->energy[r]);
        vf marginal = vmax(p->power[r], p->energy[r]);
        vf worth = vexp(own_steps[RRH_SLOPE_FACTOR]) * slope + vexp(own_steps[RRH_SHARE_FACTOR]) * marginal;
        part->mu = (worth + lacking * (1.0f / RRHS)) / s->power;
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
    LOCAL(vc, spread, R_MAX * N * K);
    FOR(i, SYSTEMS * K * K) systems[i] = CZERO;
    FOR(r, R) {
        const Part *part = surrogate->parts + r;
        vc *own = spread + r * N * K;
        FOR(i, N * K) own[i] = part->channel[i];
        FOR(i, N * N) penalty[i] = local_cost(part, i, part->mu);
        FOR(n, N) penalty[n * N + n].re += part->lambdas[n];
        solve(N, K, penalty, own, scratch);
        product(LEFT_H | LOWER | (UNROLLED_SERVING ? 0 : ADD), K, N, K, part->channel, own,
                UNROLLED_SERVING ? part_of : systems);
        if (UNROLLED_SERVING) FOR(u, USERS) FOR(k, K) FOR(l, k + 1) {
            vc *sum = systems + (u * K + k) * K + l;
            *sum = cadd(*sum, cscale(part_of[k * K + l], SERVES(setting, r, u * D)));
        }
    }
    SUM_SIDES(RRH_AXIS, systems, 2 * SYSTEMS * K * K);
    FOR(u, SYSTEMS) {
        FOR(k, K) systems[(u * K + k) * K + k].re += 1;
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
INLINE void balance(const Setting *setting, Surrogate *restrict surrogate, const Update *update, const State *state,
                    const PowerMultipliers *p, const Steps *steps, Scratch scratch) {
    LOCAL(vc, sent, N * N);
    LOCAL(vf, found, R_MAX);
    vf usual = all(0);
    FOR(r, R) {
        stream_covariance(&state->rrh[r].streams, update->precoder[r], sent);
        found[r] = at_least(inner(N * N, surrogate->parts[r].gram, sent), FAINT) / PORTION(setting, r);
        usual += COUNTED(RRH_AXIS, r, p->power[r] * found[r]);
    }
    usual = TOTAL(RRH_AXIS, usual);
    usual = choose(p->all_energy > 0, all(0), vlog(usual / p->all_power));
    FOR(r, R) {
        vf mu = surrogate->parts[r].mu, least = vmin(mu, p->energy[r] / state->rrh[r].streams.power);
        vf change = vexp(steps->rrh[r][RRH_BALANCE] * clamp(vlog(found[r]) - usual, EXCESS_RANGE));
        surrogate->parts[r].mu = vmax(mu * change, least);
    }
    PROBE("balance", surrogate, offsetof(Surrogate, curvature));
}

/* Renew G and the Gram matrix for the state's new analog stage. The receivers, weights and multipliers stay. */
INLINE void follow_analog(Surrogate *restrict surrogate, const Analog *analog, const State *state, Scratch scratch) {
    FOR(r, R) {
        const Rrh *rrh = state->rrh + r;
        Part *part = surrogate->parts + r;
        product(AS_IS, N, N, K, rrh->streams.basis, rrh->channel, part->channel);
        FOR(n, N) FOR(k, K) part->channel[n * K + k] = cmul(part->channel[n * K + k], surrogate->scale[k]);
        power_cost(rrh, analog + r, surrogate->antenna_costs[r], part->gram, scratch);
    }
    PROBE("follow_analog", surrogate, offsetof(Surrogate, curvature));
}
