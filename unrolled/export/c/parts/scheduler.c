/* ---- The greedy scheduler: which users each RRH serves, and with how many streams (starts/scheduler.py). ----
 *
 * It fills the stream slots one by one. Each goes to the user who would gain most once those before are nulled, and
 * stays idle if one more stream would lower the RRH's rate. Each lane has its own biases, and so finds its own
 * schedule. */

/* A start's biases are those on each pair of a user and an RRH, then each RRH's towards one more stream, and then four
 * more. Those say how much a high gain counts beyond its rate, how much a user's second stream is avoided, how strongly
 * nulling is regularised, and how much the links get beside the schedule. */
enum { BIAS_STREAMS = BIAS_USERS * BIAS_RRHS };
enum { BIAS_GREED = BIAS_STREAMS + BIAS_RRHS, BIAS_REUSE, BIAS_RIDGE, BIAS_LEAK };

/* Return the share of its limit with which each RRH starts. That is all of it, unless power has a price or a total
 * limit. */
INLINE vf start_power(const Setting *setting) {
    vf total = all(0), share = 1.0f / (1 + expf(START[START_BACKOFF]) * setting->all_cost);
    if (UNROLLED_TOTAL_POWER) FOR(r, R) total += setting->total[r];
    return UNROLLED_TOTAL_POWER ? share / at_least(total, 1) : share;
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

/* Take one user out of an RRH's `rows` [2K x K], by a Schur complement with the `ridge` [K] added to its pivot. In each
 * lane, `user` [K] is 1 for that user, or all zero. */
INLINE void null_user(vc *restrict rows, const vf *user, const vf *ridge, Scratch scratch) {
    LOCAL(vc, column, 2 * K);
    LOCAL(vc, ratios, K);
    vf pivot = all(0), marked = all(0);
    FOR(i, 2 * K) column[i] = CZERO;
    FOR(k, K) if (K <= LANES || any(user[k] > 0)) /* with more users than lanes, most are marked in none */
        FOR(i, 2 * K) column[i] = cadd(column[i], cscale(rows[i * K + k], user[k]));
    FOR(k, K) {
        pivot += (at_least(column[k].re, 0) + ridge[k]) * user[k];
        marked += user[k];
    }
    pivot = -1.0f / (pivot + (1 - marked));
    FOR(k, K) ratios[k] = cscale(cconj(column[k]), pivot);
    FOR(i, 2 * K) FOR(k, K) rows[i * K + k] = cmac(rows[i * K + k], column[i], ratios[k]);
}

/* The pair of a user and an RRH that wins a turn, with its prospect. `rrh` is -1 on the side that does not hold it. */
typedef struct {
    vf user, rrh;
    vf snr, noisy, rate, score, weight, allowed;
} Choice;

/* Return user k's claim to the present slot of RRH r: the logarithm of its rate gain, corrected by the biases, by its
 * `penalty` for the streams that are scheduled already, and by the learned score. */
INLINE vf claim_of(const Setting *setting, const Prospect *p, int r, int k, const vf *biases, vf penalty) {
    vf claim = vlog(p->rate + 1e-30f) + biases[BIAS_GREED] * vlog(p->snr) +
               of_rrh(biases + k % BIAS_USERS * BIAS_RRHS, BIAS_RRHS, r) - penalty +
               SCORE_SCALE * p->scores[SCORES_MERIT];
    return UNROLLED_SERVING ? claim - BARRED * (1 - SERVES(setting, r, k)) : claim;
}

/* Return the pair with the highest claim, among the RRHs that still wait. */
INLINE Choice pick(const Setting *setting, int cluster, const vf *biases, const vf *penalties, const Schedule *plans) {
    Choice best = {.rrh = choose(lane_numbers() < SIDE_LANES, all(0), all(-1)), .allowed = all(1)};
    vf highest = all(-INFINITY);
    FOR(k, K) FOR_MEMBERS(member, r, cluster) {
        const Prospect *p = plans[member].prospects + k;
        if (!any(plans[member].waiting > 0)) continue;
        vf claim = claim_of(setting, p, r, k, biases, penalties[k]);
        FOR(side, SIDES) {
            /* Only the winner's own side uses its prospect. */
            vi better = (on(side, plans[member].waiting) > 0) & (on(side, claim) > highest);
            highest = choose(better, on(side, claim), highest);
            best.user = choose(better, all((float)k), best.user);
            best.rrh = choose(better, choose(lane_numbers() / SIDE_LANES == side, all((float)r), all(-1)), best.rrh);
            best.snr = choose(better, p->snr, best.snr), best.noisy = choose(better, p->noisy, best.noisy);
            best.rate = choose(better, p->rate, best.rate);
            best.score = choose(better, p->scores[SCORES_STREAM], best.score);
            best.weight = choose(better, setting->weights[k], best.weight);
            if (UNROLLED_SERVING) best.allowed = choose(better, SERVES(setting, r, k), best.allowed);
        }
    }
    return best;
}

/* Return the lanes in which the chosen stream would raise RRH r's rate, after the biases and the learned score. */
INLINE vi case_for_stream(const Schedule *plan, int r, const Choice *chosen, const vf *biases) {
    vf boost = of_rrh(biases + BIAS_STREAMS, BIAS_RRHS, r) + SCORE_SCALE * chosen->score + FAIR_BIAS * FAIR;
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
INLINE void record_choice(const Setting *setting, int cluster, int slot, const Choice *chosen, const vf *biases,
                          Schedule *restrict plans, vf *restrict user) {
    vf opened_anywhere = all(0), sensitivity = chosen->snr * chosen->noisy * squash(chosen->rate, all(1));
    FOR(k, K) user[k] = choose(chosen->user == (float)k, all(1), all(0));
    FOR_MEMBERS(member, r, cluster) {
        Schedule *plan = plans + member;
        vf here = choose(chosen->rrh == (float)r, all(1), all(0));
        vf opened = here * chosen->allowed * has_wires(setting, r, slot);
        if (slot) opened = choose(case_for_stream(plan, r, chosen, biases), opened, all(0));
        plan->utility += opened * (chosen->rate + plan->kept - plan->utility);
        plan->count += opened;
        plan->waiting -= here;
        plan->snrs[slot] += here * chosen->snr;
        plan->weights[slot] += opened * chosen->weight;
        plan->active[slot] += opened;
        FOR(k, K) plan->picks[slot][k] += here * user[k], plan->sensitivity[k] += opened * sensitivity * user[k];
        FOR(side, SIDES) opened_anywhere += on(side, opened);
    }
    FOR(k, K) user[k] *= opened_anywhere;
}

/* Make an RRH wait for this slot, and work out the rate that its present streams would keep beside one more. */
INLINE void open_slot(Schedule *restrict plan, int slot) {
    vf noisy;
    plan->waiting = all(1);
    plan->distortion = vexp(-at_most(plan->capacity / (plan->count + 1), MAX_SCHEDULED_NATS));
    plan->active[slot] = plan->snrs[slot] = plan->weights[slot] = plan->kept = all(0);
    FOR(k, K) plan->picks[slot][k] = all(0);
    FOR(n, slot) plan->kept += plan->weights[n] * lone_stream(plan->snrs[n], plan->count + 1, plan->distortion, &noisy);
}

/* Give `rows` [K x K] a number near 1 where not even all RRHs together can tell two users apart, and else near 0. A
 * start that serves both of such twins lies at a saddle point. */
INLINE void find_twins(const Schedule *plans, int cluster, vf *restrict rows, Scratch scratch) {
    LOCAL(vf, gains, K);
    FOR(k, K) for (int l = k; l >= 0; l--) {
        vc joint = CZERO;
        FOR_MEMBERS(member, r, cluster) FOR(side, SIDES) {
            vc own = plans[member].rows[k * K + l];
            joint = cadd(joint, (vc){on(side, own.re), on(side, own.im)});
        }
        if (l == k) gains[k] = joint.re;
        vf likeness = at_most(csquared(joint) / (gains[k] * gains[l] + TINY), 1);
        vf excess = at_least(likeness - TWIN_LIKENESS, 0) * (1 / (1 - TWIN_LIKENESS));
        vf apart = at_least(1 - LIKENESS_ROUNDING - likeness, 0);
        rows[l * K + k] = excess * excess / (1 + apart * gains[k]);
        rows[k * K + l] = l == k ? all(0) : excess * excess / (1 + apart * gains[l]);
    }
}

/* Lower the `penalties` [K] of the users whose turn it is, and give the `retreat` [K] on the amplitude of their `twins`
 * [K x K]. A start heeds the turns less as its bias `reuse` grows. */
INLINE void heed_turns(const Setting *setting, const vf *twins, vf reuse, vf *restrict penalties,
                       vf *restrict retreat) {
    vf heed = vexp(-TURN_FADING * vabs(reuse));
    FOR(k, K) {
        vi gives_way = {0};
        FOR(l, K) gives_way |= (twins[l * K + k] > LEAST_TWIN) & (TURN(setting, l) > TURN(setting, k));
        penalties[k] -= TURN_BIAS * heed * TURN(setting, k);
        retreat[k] = choose(gives_way, vexp(-TWIN_RETREAT * heed), all(1));
    }
}

/* Return the multiple of RRH r's limits that the schedule of a `subcarrier` has, whose setting is given. With -1, all
 * `settings` are given, and one channel stands for all subcarriers. Each counts in it by its portion. */
INLINE vf scheduled_portion(const Setting *settings, int r, int subcarrier) {
    vf sum = all(0);
    if (subcarrier >= 0) return PORTION(settings, r);
    FOR(s, GROUP) sum += PORTION(settings + s, r) * PORTION(settings + s, r);
    return sum * (1.0f / GROUP);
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
        p->rate = setting->weights[k] * lone_stream(p->snr, plan->count + 1, plan->distortion, &p->noisy);
    }
}

/* Fill all slots of a cluster's `plans` [MEMBERS]. On entry, the first K rows of each hold its overlaps. They are those
 * of a `subcarrier` behind its analog stage, or with -1 those from before there is such a stage. */
static void fill_slots(const Setting *setting, int cluster, int subcarrier, const vf *biases, Schedule *restrict plans,
                       Scratch scratch) {
    LOCAL(vf, served, K);
    LOCAL(vf, user, K);
    /* Each user's penalty so far comes first. Row l of the rest is what each stream of user l adds to those. */
    LOCAL(vf, penalties, K + K * K);
    vf relative = vexp(at_most(START[START_GAIN_RIDGE] + biases[BIAS_RIDGE], MAX_GAIN_RIDGE)) + LEAST_RELATIVE_RIDGE;
    vf power = start_power(setting), reuse = biases[BIAS_REUSE], *added = penalties + K;
    FOR(k, K) served[k] = penalties[k] = all(0);
    FOR_MEMBERS(member, r, cluster) {
        vf portion = scheduled_portion(setting, r, subcarrier);
        empty_schedule(plans + member, power * portion, setting->capacity[r] * portion, relative);
    }
    find_twins(plans, cluster, added, scratch);
    if (TAKES_TURNS && subcarrier >= 0) heed_turns(setting, added, reuse, penalties, plans->retreat);
    /* A fair objective must serve twins too. */
    FOR(i, K * K) added[i] *= TWIN_PENALTY * !FAIR;
    FOR(k, K) added[k * K + k] = reuse + FAIR_BIAS * FAIR;
    FOR(slot, N) {
        FOR_MEMBERS(member, r, cluster) open_slot(plans + member, slot);
        /* Each turn fills the slot of one RRH, so there are as many turns as the cluster has RRHs. */
        FOR_MEMBERS(turn, waiting, cluster) FOR(side, SIDES) {
            /* 1. Estimate what each user would gain at each RRH, and let the perceptron correct that. */
            FOR_MEMBERS(member, r, cluster) find_prospects(setting, r, plans + member);
            score_choices(setting, cluster, slot, subcarrier >= 0, biases + BIAS_STREAMS, served, plans, scratch);

            /* 2. Pick the best pair of a user and a waiting RRH, and open its stream if that pays. */
            Choice chosen = pick(setting, cluster, biases, penalties, plans);
            record_choice(setting, cluster, slot, &chosen, biases, plans, user);

            /* 3. Count that user's stream, and null the user at all RRHs. */
            FOR(k, K) served[k] += user[k];
            FOR(l, K) if (K <= LANES || any(user[l] > 0)) FOR(k, K) penalties[k] += user[l] * added[l * K + k];
            FOR_MEMBERS(member, r, cluster) null_user(plans[member].rows, user, plans[member].ridge, scratch);
        }
    }
    FOR_MEMBERS(member, r, cluster) memcpy(plans[member].served, served, K * sizeof(vf));
    FOR_MEMBERS(member, r, cluster) if (TAKES_TURNS && member)
        memcpy(plans[member].retreat, plans->retreat, sizeof plans->retreat);
}
