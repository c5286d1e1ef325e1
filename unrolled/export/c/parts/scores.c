/* ---- The learned part of who serves whom: scores for what a greedy choice overlooks, and each link's share of power. ---- */

/* RRH r is member r / CLUSTERS of cluster r % CLUSTERS, and each cluster is scheduled alone. */
#define CLUSTER_RRHS (FEW_RRHS + (int)CROWDING(1LL * CROWDED_RRHS))
#define CLUSTERS ((R + CLUSTER_RRHS - 1) / CLUSTER_RRHS)
#define MEMBERS ((R + CLUSTERS - 1) / CLUSTERS)
#define FOR_MEMBERS(member, r, cluster) \
    for (int member = 0, r = CLUSTERS == 1 ? 0 : (cluster); member < MEMBERS && r < R; member++, r += CLUSTERS)

/* What an RRH's next stream would be worth if it went to one user. */
typedef struct {
    vf snr, noisy, rate; /* once the scheduled users are nulled; noise's share of the interference; weighted */
    vf claim, harm, crowding, scores[SCORES_OUTPUTS];
} Prospect;

/* One RRH's part of a schedule. */
typedef struct {
    /* K rows of overlaps with the scheduled users nulled, then K rows X such that H X are beams that spare them. */
    vc rows[2 * K * K];
    vf picks[N][K], active[N], served[K]; /* the last in the whole cluster */
    vf gains[K], ridge[K], stakes[K], snrs[N], weights[N], count, utility, waiting;
    vf distortion, kept; /* with one more stream, and the rate that the others would then keep */
    Prospect prospects[K];
} Schedule;

/* How much this RRH needs each user, and what nulling that user costs its present and its future streams. */
INLINE void weigh(Schedule *restrict plan, const vf *fresh, Scratch scratch) {
    LOCAL(vf, inverse, K);
    LOCAL(vf, exposed, K);
    LOCAL(vf, harm, K);
    LOCAL(vf, crowding, K);
    Prospect *p = plan->prospects;
    vf total = all(TINY);
    FOR(k, K) total += p[k].claim = p[k].snr * (p[k].rate * fresh[k]);
    total = 1.0f / total;
    FOR(k, K) exposed[k] = (p[k].claim *= total) * (inverse[k] = 1.0f / (p[k].snr + plan->ridge[k]));
    FOR(k, K) harm[k] = crowding[k] = all(0);
    FOR(l, K) {
        /* Only a user who has one of this RRH's streams can be harmed. */
        if (K <= LANES || any(plan->stakes[l] != 0))
            FOR(k, K) if (l != k) harm[k] += csquared(plan->rows[(K + l) * K + k]) * plan->stakes[l];
        FOR(k, K) if (l != k) crowding[k] += csquared(plan->rows[l * K + k]) * exposed[l];
    }
    FOR(k, K) p[k].harm = harm[k] * inverse[k], p[k].crowding = crowding[k] * inverse[k];
}

/* Add the scores to the prospects of a cluster. `streams` are the biases towards one more stream. */
static void score_choices(const Setting *setting, int cluster, int slot, int given, const vf *streams, const vf *served,
                          Schedule *restrict plans, Scratch scratch) {
    LOCAL(vf, fresh, K);
    LOCAL(Prospect, sums, K);
    LOCAL(vf, gains, K);
    const Perceptron scorer = PERCEPTRON(SCORES, SCORES);
    const float per_other = 1.0f / LARGER(1, MEMBERS * SIDES - 1);
    vf waiting = all(-1), prepared[SCORES_HIDDEN];
    FOR(k, K) {
        fresh[k] = 1.0f / (1 + served[k]);
        gains[k] = sums[k].snr = sums[k].claim = sums[k].harm = sums[k].crowding = all(0);
    }
    FOR_MEMBERS(member, r, cluster) {
        weigh(plans + member, fresh, scratch);
        FOR(side, SIDES) waiting += on(side, plans[member].waiting);
        FOR(k, K) FOR(side, SIDES) {
            const Prospect *p = plans[member].prospects + k;
            sums[k].snr += on(side, p->snr), sums[k].claim += on(side, p->claim);
            gains[k] += on(side, plans[member].gains[k]);
            sums[k].harm += on(side, p->harm), sums[k].crowding += on(side, p->crowding);
        }
    }
    FOR_MEMBERS(member, r, cluster) {
        Schedule *plan = plans + member;
        if (!any(plan->waiting > 0)) continue;
        vf noisy = all(0), bias = of_rrh(streams, BIAS_RRHS, r);
        FOR(k, K) noisy += plan->prospects[k].claim * plan->prospects[k].noisy;
        vf context[] = {
            1.0f / (1 + plan->count),
            waiting * per_other,
            noisy,
            squash(setting->capacity[r], all(4)),
            squash(setting->cost[r], all(1)),
            all((float)(N - 1 - slot) / N),
            all((float)K / (K + RRHS * N)),
            all((float)given),
            bias / (1 + vabs(bias)),
            all((float)CROWDING(1.0)),
            all(FAIR),
        };
        enum { OWN_INPUTS = SCORES_INPUTS - sizeof context / sizeof(vf) };
        prepare(scorer, OWN_INPUTS, context, prepared);
        FOR(k, K) {
            Prospect *p = plan->prospects + k;
            vf x[OWN_INPUTS] = {
                p->noisy,
                squash(p->snr, plan->gains[k]),
                fresh[k],
                p->claim,
                p->snr / sums[k].snr,
                (sums[k].claim - p->claim) * per_other,
                squash(p->harm, 0.1f * p->rate + TINY),
                squash(at_least(sums[k].harm - p->harm, 0), 0.1f * p->rate + TINY),
                p->crowding,
                (sums[k].crowding - p->crowding) * per_other,
                trend(p->rate + plan->kept, plan->utility),
                squash(p->rate, all(2)),
                squash(sums[k].snr, 0.2f * gains[k]),
            };
            perceptron(scorer, OWN_INPUTS, x, prepared, p->scores);
        }
    }
}

/* The amplitude that each link of RRH r gets beside the schedule, for the user's `own` streams there. */
INLINE void link_shares(const Setting *setting, int r, const vf *own, const vf *served, vf *restrict shares) {
    const Perceptron sharer = PERCEPTRON(SHARES, SHARES);
    const float spare = 1 - (float)CROWDING(1.0), usual = expf(START[START_LEAK]) + (FAIR ? FAIR_LEAK : LEAK * spare * spare);
    const vf *gains = setting->gains[r];
    vf mean = all(0), prepared[SHARES_HIDDEN];
    vf context[] = {squash(setting->capacity[r], all(4)), all((float)CROWDING(1.0)), all((float)K / (K + RRHS * N)), all(FAIR)};
    enum { OWN_INPUTS = SHARES_INPUTS - sizeof context / sizeof(vf) };
    prepare(sharer, OWN_INPUTS, context, prepared);
    FOR(k, K) mean += gains[k] * (1.0f / K);
    FOR(k, K) {
        vf x[OWN_INPUTS] = {
            squash(own[k], all(1)),
            1.0f / (1 + served[k]),
            squash(gains[k], setting->floor[k] * (1 / LINK_FLOOR)),
            squash(gains[k], mean + setting->floor[k]),
            vlog(1 + gains[k]) * 0.1f,
            squash(setting->weights[k], all(1)),
        };
        perceptron(sharer, OWN_INPUTS, x, prepared, shares + k);
        shares[k] = usual * vexp(shares[k]);
    }
}
