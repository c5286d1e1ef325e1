/* ---- The greedy scheduler: which users each RRH serves, and with how many streams (starts/scheduler.py). ----
 *
 * It fills the stream slots one by one. Each goes to the user who would gain most once those before are nulled, and
 * stays idle if one more stream would lower the RRH's rate. Each lane has its own biases, and so finds its own
 * schedule. */

/* A start's biases are those on each pair of a user and an RRH, then each RRH's towards one more stream, and then four
 * more. Those say how much a high gain counts beyond its rate, how much a user's second stream is avoided, how strongly
 * nulling is regularised, and how much the links get beside the schedule. */
enum { BIAS_GREED = (BIAS_USERS + 1) * BIAS_RRHS, BIAS_REUSE, BIAS_RIDGE, BIAS_LEAK };

/* Give `own` [rows] the biases on each lane's RRH r, from the first `rows` of `biases` [rows x BIAS_RRHS]. Their
 * columns repeat over all RRHs. */
INLINE void biases_on(int r, int rows, const vf *biases, vf *restrict own, Scratch scratch) {
    vi columns = NUMBERS(RRH_AXIS, r) % BIAS_RRHS;
    FOR(i, rows) own[i] = biases[i * BIAS_RRHS + columns[0]];
    if (IS_SPLIT(RRH_AXIS)) FOR(j, BIAS_RRHS) FOR(i, rows)
        own[i] = choose(columns == j, biases[i * BIAS_RRHS + j], own[i]);
}

/* Return the share of its limit with which each RRH starts. That is all of it, unless power has a price or a total
 * limit. */
INLINE vf start_power(const Setting *setting, Scratch scratch) {
    vf total = all(0), counted = counted_share(setting);
    vf share = counted / (1 + expf(START[START_BACKOFF]) * setting->all_cost * counted);
    if (UNROLLED_TOTAL_POWER) FOR(r, R) total += COUNTED(RRH_AXIS, r, setting->total[r]);
    return UNROLLED_TOTAL_POWER ? share / at_least(TOTAL(RRH_AXIS, total), 1) : share;
}

/* Return the rate of one of an RRH's `streams` at this `snr`, if they share power and fronthaul equally and do not
 * interfere. `noisy` gets the share of its disturbance that is noise. With `distortion` d = e^-(capacity / streams),
 *
 *     SINR = snr (1 - d) / (streams + snr d) */
INLINE vf lone_stream(vf snr, vf streams, vf distortion, vf *noisy) {
    vf quiet = 1.0f / (streams + snr * distortion), sinr = snr * (1 - distortion) * quiet;
    *noisy = streams * quiet;
    return choose(sinr < 1e-3f, sinr, vlog(1 + sinr));
}

/* Take one user out of `rows` [count x K], by a Schur complement with the `ridge` [K] added to its pivot. In each lane,
 * `user` [K] is 1 for that user, or all zero. */
INLINE void null_user(int count, vc *restrict rows, const vf *user, const vf *ridge, Scratch scratch) {
    LOCAL(vc, column, 2 * K);
    LOCAL(vc, ratios, K);
    vf pivot = all(0), marked = all(0);
    FOR(i, count) column[i] = CZERO;
    FOR(k, K) if (K <= LANES || any(user[k] > 0)) /* with more users than lanes, most are marked in none */
        FOR(i, count) column[i] = cadd(column[i], cscale(rows[i * K + k], user[k]));
    FOR(k, K) {
        pivot += (at_least(column[k].re, 0) + ridge[k]) * user[k];
        marked += user[k];
    }
    pivot = -1.0f / (pivot + (1 - marked));
    FOR(k, K) ratios[k] = cscale(cconj(column[k]), pivot);
    FOR(i, count) FOR(k, K) rows[i * K + k] = cmac(rows[i * K + k], column[i], ratios[k]);
}

/* The pair of a user and an RRH that wins a turn, with its prospect. `rrh` is -1 on the sides that do not hold it. */
typedef struct {
    vf user, rrh;
    vf snr, noisy, rate, score, weight, allowed;
} Choice;

/* Return user k's claim to the present slot of RRH r: the logarithm of its rate gain, corrected by the biases, by its
 * `penalty` for the streams that are scheduled already, and by the learned score. */
INLINE vf claim_of(const Setting *setting, const Schedule *plan, int r, int k, const vf *biases, vf penalty) {
    const Prospect *p = plan->prospects + k;
    vf claim = vlog(p->rate + 1e-30f) + biases[BIAS_GREED] * vlog(p->snr) + plan->biases[k % BIAS_USERS] - penalty +
               SCORE_SCALE * p->scores[SCORES_MERIT];
    return UNROLLED_SERVING ? claim - BARRED * (1 - SERVES(setting, r, k)) : claim;
}

/* Return the pair with the highest claim, among the RRHs that still wait. Of equal ones, the first has the lowest
 * `place`, which counts by user and then by RRH. */
INLINE Choice pick(const Setting *setting, int cluster, const vf *biases, const vf *penalties, const Schedule *plans,
                   Scratch scratch) {
    Choice best = {.rrh = all(-1), .allowed = all(1)};
    vf highest = all(-INFINITY), place = all(0), number;
    FOR(k, K) FOR_MEMBERS(member, r, cluster) {
        const Prospect *p = plans[member].prospects + k;
        if (!any(plans[member].waiting > 0)) continue;
        vf claim = claim_of(setting, plans + member, r, k, biases, penalties[k]);
        vi better = (plans[member].waiting > 0) & (claim > highest);
        highest = choose(better, claim, highest);
        CONVERT(LANES, NUMBERS(RRH_AXIS, r), number);
        place = choose(better, number + (float)(k * RRHS), place);
        best.user = choose(better, all((float)k), best.user), best.rrh = choose(better, all((float)r), best.rrh);
        best.snr = choose(better, p->snr, best.snr), best.noisy = choose(better, p->noisy, best.noisy);
        best.rate = choose(better, p->rate, best.rate);
        best.score = choose(better, p->scores[SCORES_STREAM], best.score);
        best.weight = choose(better, setting->weights[k], best.weight);
        if (UNROLLED_SERVING) best.allowed = choose(better, SERVES(setting, r, k), best.allowed);
    }
    /* Each side has its own best. All need the winner's user, but only the winner's side uses its prospect. */
    vf rank = choose(highest == HIGHEST(MEMBER_AXIS, highest), -place, all(-INFINITY));
    vi wins = rank == HIGHEST(MEMBER_AXIS, rank);
    best.user = TOTAL(MEMBER_AXIS, where(wins, best.user)), best.rrh = choose(wins, best.rrh, all(-1));
    return best;
}

/* Return the lanes in which the chosen stream would raise an RRH's rate, after the biases and the learned score. */
INLINE vi case_for_stream(const Schedule *plan, const Choice *chosen) {
    vf boost = plan->biases[BIAS_USERS] + SCORE_SCALE * chosen->score + FAIR_BIAS * FAIR;
    return (chosen->rate + plan->kept + 1e-30f) * vexp(boost) > plan->utility + 1e-30f;
}

/* Return 1 where the chain of this slot of RRH r has a phase shifter to any antenna, and otherwise 0. */
INLINE vf has_wires(const Setting *setting, int r, int slot) {
    vf wired = all(!(UNROLLED_MASKED && MOVES_RF));
    if (UNROLLED_MASKED && MOVES_RF) FOR(m, M) wired = vmax(wired, wiring(setting, r, m * N + slot));
    return wired;
}

/* Note the choice in the chosen RRH's slot. It opens a stream if the hardware allows that and, after the RRH's first,
 * if there is a case for it. `user` [K] gets 1 for the chosen user if so, and is zero otherwise. */
INLINE void record_choice(const Setting *setting, int cluster, int slot, const Choice *chosen, Schedule *restrict plans,
                          vf *restrict user, Scratch scratch) {
    vf opened_anywhere = all(0), sensitivity = chosen->snr * chosen->noisy * squash(chosen->rate, all(1));
    FOR(k, K) user[k] = choose(chosen->user == (float)k, all(1), all(0));
    FOR_MEMBERS(member, r, cluster) {
        Schedule *plan = plans + member;
        vf here = choose(chosen->rrh == (float)r, all(1), all(0));
        vf opened = here * chosen->allowed * has_wires(setting, r, slot);
        if (slot) opened = choose(case_for_stream(plan, chosen), opened, all(0));
        plan->utility += opened * (chosen->rate + plan->kept - plan->utility);
        plan->count += opened;
        plan->waiting -= here;
        plan->snrs[slot] += here * chosen->snr;
        plan->weights[slot] += opened * chosen->weight;
        plan->active[slot] += opened;
        FOR(k, K) plan->picks[slot][k] += here * user[k], plan->sensitivity[k] += opened * sensitivity * user[k];
        opened_anywhere += opened;
    }
    opened_anywhere = TOTAL(MEMBER_AXIS, opened_anywhere);
    FOR(k, K) user[k] *= opened_anywhere;
}

/* Make a `real` RRH wait for this slot, and find the rate that its present streams would keep beside one more. */
INLINE void open_slot(Schedule *restrict plan, vi real, int slot) {
    vf noisy;
    plan->waiting = where(real, all(1));
    plan->streams = plan->count + 1;
    plan->distortion = vexp(-at_most(plan->capacity / plan->streams, MAX_SCHEDULED_NATS));
    plan->active[slot] = plan->snrs[slot] = plan->weights[slot] = plan->kept = all(0);
    FOR(k, K) plan->picks[slot][k] = all(0);
    FOR(n, slot) plan->kept += plan->weights[n] * lone_stream(plan->snrs[n], plan->streams, plan->distortion, &noisy);
}

/* Return a number near 1 where nulling others leaves a user next to nothing, and else near 0. `likeness` is the share
 * of the user's `gain` that lies in the span of their channels. */
INLINE vf closeness(vf likeness, vf gain) {
    vf excess = at_least(at_most(likeness, 1) - TWIN_LIKENESS, 0) * (1 / (1 - TWIN_LIKENESS));
    return excess * excess / (1 + at_least(1 - LIKENESS_ROUNDING - likeness, 0) * gain);
}

/* What all RRHs of a cluster can tell apart together, and who therefore gives way to others. */
typedef struct {
    vc overlaps[K * K];               /* the sum of the RRHs', with the scheduled users nulled */
    vf gains[K], ridge[K];            /* their diagonal before that, and the regularisation of the nulling */
    vf twins[K * K];                  /* in row l, each user's closeness to user l */
    vf gives_way[K], may_give_way[K]; /* up to 1 where a user does, and where the objective can do without it */
} Joint;

/* Begin `joint` for a cluster. A start that serves both of two twins lies at a saddle point. */
INLINE void find_twins(const Schedule *plans, int cluster, Joint *restrict joint, Scratch scratch) {
    FOR(k, K) for (int l = k; l >= 0; l--) {
        vc sum = CZERO;
        FOR_MEMBERS(member, r, cluster) sum = cadd(sum, plans[member].rows[k * K + l]);
        SUM_SIDES(MEMBER_AXIS, &sum, 2);
        joint->overlaps[l * K + k] = cconj(sum), joint->overlaps[k * K + l] = sum;
        if (l == k) joint->gains[k] = sum.re + TINY, joint->ridge[k] = 1e-6f * joint->gains[k];
        vf likeness = l == k ? all(0) : csquared(sum) / (joint->gains[k] * joint->gains[l] + TINY);
        joint->twins[l * K + k] = closeness(likeness, joint->gains[k]);
        joint->twins[k * K + l] = closeness(likeness, joint->gains[l]);
    }
    FOR(k, K) joint->gives_way[k] = all(0), joint->may_give_way[k] = all(!FAIR);
}

/* Lower the `penalties` [K] of the users whose turn it is, and let their twins give way. A start heeds the turns less
 * as its bias `reuse` grows. */
INLINE void heed_turns(const Setting *setting, vf reuse, vf *restrict penalties, Joint *restrict joint) {
    vf heed = vexp(-TURN_FADING * vabs(reuse));
    FOR(k, K) {
        vi is_twin = {0};
        FOR(l, K) is_twin |= (joint->twins[l * K + k] > INSEPARABLE) & (TURN(setting, l) > TURN(setting, k));
        penalties[k] -= TURN_BIAS * heed * TURN(setting, k);
        joint->gives_way[k] = where(is_twin, heed), joint->may_give_way[k] = where(TURN(setting, k) == 0, heed);
    }
}

/* If the marked `user` [K] has not been `served` [K] yet, null it in `joint`, or let it give way if it lies in the span
 * of those before it. At equal amplitudes, WMMSE would take many layers to drop the users beyond the channels' rank. */
INLINE void admit(const vf *user, const vf *served, Joint *restrict joint, Scratch scratch) {
    LOCAL(vf, nulled, K);
    vf left = all(0), gain = all(TINY);
    FOR(k, K) {
        nulled[k] = where(served[k] == 0, user[k]);
        left += nulled[k] * joint->overlaps[k * K + k].re, gain += nulled[k] * joint->gains[k];
    }
    vi is_beyond = closeness(1 - left / gain, gain) > INSEPARABLE;
    FOR(k, K) {
        joint->gives_way[k] = vmax(joint->gives_way[k], where(is_beyond, nulled[k] * joint->may_give_way[k]));
        clear(is_beyond, nulled + k);
    }
    if (any(~is_beyond)) null_user(K, joint->overlaps, nulled, joint->ridge, scratch);
}

/* Return the multiple of RRH r's limits that the schedule of a `subcarrier` has, whose setting is given. With -1, all
 * `settings` are given, and one channel stands for all subcarriers. Each counts in it by its portion. */
INLINE vf scheduled_portion(const Setting *settings, int r, int subcarrier, Scratch scratch) {
    vf sum = all(0);
    if (subcarrier >= 0) return PORTION(settings, r);
    FOR(s, GROUP) sum += COUNTED(POOL_AXIS, s, PORTION(settings + s, r) * PORTION(settings + s, r));
    return TOTAL(POOL_AXIS, sum) * (1.0f / GROUP_SIZE);
}

/* Begin one RRH's schedule, whose first K rows hold its overlaps, in these limits and with a `relative` ridge. */
INLINE void empty_schedule(Schedule *restrict plan, vf power, vf capacity, vf relative) {
    plan->capacity = capacity;
    plan->count = plan->utility = all(0);
    FOR(i, K * K) plan->rows[i] = cscale(plan->rows[i], power);
    FOR(k, K) {
        plan->sensitivity[k] = all(0);
        plan->gains[k] = plan->rows[k * K + k].re;
        plan->ridge[k] = expf(START[START_NOISE_RIDGE]) + relative * plan->gains[k];
        FOR(l, K) plan->rows[(K + k) * K + l] = (vc){all(k == l), all(0)};
    }
}

/* Give each user's prospect at RRH r its SNR after the nulling so far, and the weighted rate that follows. */
INLINE void find_prospects(const Setting *setting, int r, Schedule *restrict plan) {
    FOR(k, K) {
        Prospect *p = plan->prospects + k;
        p->snr = at_least(plan->rows[k * K + k].re, 0) + 1e-6f * plan->gains[k] + TINY;
        if (UNROLLED_SERVING) p->snr = p->snr * SERVES(setting, r, k) + TINY;
        p->rate = setting->weights[k] * lone_stream(p->snr, plan->streams, plan->distortion, &p->noisy);
    }
}

/* Fill all slots of a cluster's `plans` [MEMBERS]. On entry, the first K rows of each hold its overlaps. They are those
 * of a `subcarrier` behind its analog stage, or with -1 those from before there is such a stage. */
static void fill_slots(const Setting *setting, int cluster, int subcarrier, const vf *biases, Schedule *restrict plans,
                       Scratch scratch) {
    LOCAL(vf, served, K);
    LOCAL(vf, user, K);
    LOCAL(vf, penalties, K);
    LOCAL(Joint, joint, 1);
    vf relative = vexp(at_most(START[START_GAIN_RIDGE] + biases[BIAS_RIDGE], MAX_GAIN_RIDGE)) + LEAST_RELATIVE_RIDGE;
    vf power = start_power(setting, scratch), reuse = biases[BIAS_REUSE];
    FOR(k, K) served[k] = penalties[k] = all(0);
    FOR_MEMBERS(member, r, cluster) {
        vf portion = scheduled_portion(setting, r, subcarrier, scratch);
        biases_on(r, BIAS_USERS + 1, biases, plans[member].biases, scratch);
        empty_schedule(plans + member, power * portion, setting->capacity[r] * portion, relative);
    }
    find_twins(plans, cluster, joint, scratch);
    if (TAKES_TURNS && subcarrier >= 0) heed_turns(setting, reuse, penalties, joint);
    FOR(slot, N) {
        FOR_MEMBERS(member, r, cluster) open_slot(plans + member, IS_REAL(RRH_AXIS, r), slot);
        /* Each turn fills the slot of one RRH, so there are as many turns as the first lane's cluster has RRHs. */
        for (int turn = NUMBERS(RRH_AXIS, cluster)[0]; turn < RRHS; turn += CLUSTERS) {
            /* 1. Estimate what each user would gain at each RRH, and let the perceptron correct that. */
            FOR_MEMBERS(member, r, cluster) find_prospects(setting, r, plans + member);
            score_choices(setting, cluster, slot, subcarrier >= 0, served, plans, scratch);

            /* 2. Pick the best pair of a user and a waiting RRH, and open its stream if that pays. */
            Choice chosen = pick(setting, cluster, biases, penalties, plans, scratch);
            record_choice(setting, cluster, slot, &chosen, plans, user, scratch);

            /* 3. Count that user's stream, and null the user at all RRHs. */
            if (!FAIR || TAKES_TURNS) admit(user, served, joint, scratch);
            FOR(k, K) served[k] += user[k], penalties[k] += user[k] * (reuse + FAIR_BIAS * FAIR);
            /* A fair objective must serve twins too. */
            if (!FAIR) FOR(l, K) if (K <= LANES || any(user[l] > 0))
                FOR(k, K) penalties[k] += user[l] * TWIN_PENALTY * joint->twins[l * K + k];
            FOR_MEMBERS(member, r, cluster) null_user(2 * K, plans[member].rows, user, plans[member].ridge, scratch);
        }
    }
    FOR_MEMBERS(member, r, cluster) memcpy(plans[member].served, served, K * sizeof(vf));
    FOR(k, K) {
        vf retreat = vexp(-RETREAT * joint->gives_way[k]);
        FOR_MEMBERS(member, r, cluster) plans[member].retreat[k] = retreat;
    }
}
