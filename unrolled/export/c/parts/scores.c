/* ---- The learned part of who serves whom (starts/scores.py). ----
 *
 * A greedy choice sees the rate that a user would get now. It misses what nulling that user costs the streams that are
 * scheduled already and those still to come, and whether another RRH needs the user more. One perceptron scores that,
 * and another gives each link its share of a start's power. */

/* Return the share of the power limits that a start counts: where power costs, the circuit power at most. */
INLINE vf counted_share(const Setting *setting) { return 1.0f / at_least(setting->all_cost, 1); }

/* What an RRH's next stream would be worth if it went to one user. */
typedef struct {
    vf snr;      /* the user's SNR once the scheduled users are nulled */
    vf noisy;    /* the share of the stream's disturbance that is noise, and not quantization */
    vf rate;     /* its weighted rate */
    vf claim;    /* how much this RRH needs the user, as a share of all users' claims */
    vf harm;     /* what nulling the user costs the RRH's present streams */
    vf crowding; /* what it costs the streams that are still to come */
    vf scores[SCORES_OUTPUTS];
} Prospect;

/* One RRH's part of a schedule. Each of its N stream slots gets a user, and is then active or idle. */
typedef struct {
    /* The first K rows are the overlaps H^H H with the scheduled users nulled. The other K rows are a matrix X such
     * that the columns of H X are beams that spare those users. */
    vc rows[2 * K * K];
    vf picks[N][K], active[N]; /* 1 at each slot's user, and at the slots that carry a stream */
    vf served[K];              /* each user's streams in the whole cluster */
    vf gains[K], ridge[K];     /* each user's SNR before any nulling, and the regularisation of the nulling */
    vf sensitivity[K];         /* the rate that the RRH's streams to a user lose for each unit of 1 / SNR */
    vf snrs[N], weights[N];    /* those of each slot's user; an idle slot has no weight */
    vf count, utility;         /* the number of streams, and their weighted sum rate */
    vf waiting;                /* 1 until the RRH has filled the present slot */
    vf streams;                /* one more than it had when that slot began, also once it has filled it */
    vf distortion, kept;       /* with one more stream: e^-(each one's fronthaul), and the rate that the others keep */
    vf capacity;               /* the fronthaul that the streams share */
    vf retreat[K];             /* the factor on each user's amplitude, which is below 1 where it gives way to others */
    vf biases[BIAS_USERS + 1];  /* the start's on this RRH: for each user, and last that towards one more stream */
    Prospect prospects[K];
} Schedule;

/* Give each of one RRH's prospects its claim, harm and crowding. `fresh` [K] is 1 / (1 + the user's streams so far). */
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
        if (K <= LANES || any(plan->sensitivity[l] != 0))
            FOR(k, K) if (l != k) harm[k] += csquared(plan->rows[(K + l) * K + k]) * plan->sensitivity[l];
        FOR(k, K) if (l != k) crowding[k] += csquared(plan->rows[l * K + k]) * exposed[l];
    }
    FOR(k, K) p[k].harm = harm[k] * inverse[k], p[k].crowding = crowding[k] * inverse[k];
}

/* The sums over a cluster of one user's prospects, and of its gains. */
typedef struct {
    vf snr, claim, harm, crowding, gain;
} Totals;

/* Give the prospects of a cluster their scores, for this `slot`. `given` says whether the analog stage is in place,
 * and `served` [K] counts each user's streams so far. */
static void score_choices(const Setting *setting, int cluster, int slot, int given, const vf *served,
                          Schedule *restrict plans, Scratch scratch) {
    LOCAL(vf, fresh, K);
    LOCAL(Totals, sums, K);
    const Perceptron scorer = PERCEPTRON(SCORES, SCORES);
    const float per_other = 1.0f / LARGER(1, MEMBERS - 1);
    vf waiting = all(0), prepared[SCORES_HIDDEN];
    FOR(k, K) fresh[k] = 1.0f / (1 + served[k]), sums[k] = (Totals){0};
    FOR_MEMBERS(member, r, cluster) {
        vi real = IS_REAL(RRH_AXIS, r);
        weigh(plans + member, fresh, scratch);
        waiting += plans[member].waiting;
        FOR(k, K) {
            const Prospect *p = plans[member].prospects + k;
            sums[k].snr += where(real, p->snr), sums[k].claim += where(real, p->claim);
            sums[k].harm += where(real, p->harm), sums[k].crowding += where(real, p->crowding);
            sums[k].gain += plans[member].gains[k];
        }
    }
    waiting = TOTAL(MEMBER_AXIS, waiting) - 1, SUM_SIDES(MEMBER_AXIS, sums, K * VECTORS(Totals));
    FOR_MEMBERS(member, r, cluster) {
        Schedule *plan = plans + member;
        if (!any(plan->waiting > 0)) continue;
        vf noisy = all(0), bias = plan->biases[BIAS_USERS];
        FOR(k, K) noisy += plan->prospects[k].claim * plan->prospects[k].noisy;
        vf context[] = {
            1.0f / (1 + plan->count),
            waiting * per_other,
            noisy,
            squash(plan->capacity, all(4)),
            squash(setting->cost[r] * counted_share(setting), all(1)),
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
                squash(sums[k].snr, 0.2f * sums[k].gain),
            };
            perceptron(scorer, OWN_INPUTS, x, prepared, p->scores);
        }
    }
}

/* Give the amplitude `shares` [K] that each link of RRH r gets beside the schedule, relative to a scheduled stream's.
 * WMMSE revives no silent user, so no link may start at zero. `own` and `served` [K] count each user's streams at this
 * RRH and in its cluster. */
INLINE void link_shares(const Setting *setting, int r, const vf *own, const vf *served, vf *restrict shares) {
    const Perceptron sharer = PERCEPTRON(SHARES, SHARES);
    const float spare = 1 - (float)CROWDING(1.0);
    const float usual = expf(START[START_LEAK]) + (FAIR ? FAIR_LEAK : LEAK * spare * spare);
    const vf *gains = setting->gains[r];
    vf mean = all(0), prepared[SHARES_HIDDEN];
    vf context[] = {
        squash(setting->capacity[r], all(4)),
        all((float)CROWDING(1.0)),
        all((float)K / (K + RRHS * N)),
        all(FAIR),
    };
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
