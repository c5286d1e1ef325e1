/* ---- The greedy scheduler gives each stream slot to a user, with each lane's own biases. ---- */

enum { BIAS_STREAMS = BIAS_USERS * BIAS_RRHS };
enum { BIAS_GREED = BIAS_STREAMS + BIAS_RRHS, BIAS_REUSE, BIAS_RIDGE, BIAS_LEAK };

/* The share of its limit with which each RRH starts: all of it, unless power costs or is shared. */
INLINE vf start_power(const Setting *setting) {
    vf total = all(0), share = 1.0f / (1 + expf(START[START_BACKOFF]) * setting->all_cost);
    if (UNROLLED_TOTAL_POWER) FOR(r, R) total += setting->total[r];
    return UNROLLED_TOTAL_POWER ? share / at_least(total, 1) : share;
}

/* The rate of a stream with an equal share of power and fronthaul, and noise's share of what disturbs it. */
INLINE vf lone_stream(vf snr, const Schedule *plan, vf *noisy) {
    vf streams = plan->count + 1, quiet = 1.0f / (streams + snr * plan->distortion);
    vf sinr = snr * (1 - plan->distortion) * quiet;
    *noisy = streams * quiet;
    return choose(sinr < 1e-3f, sinr, vlog(1 + sinr));
}

/* A Schur complement takes the user marked in each lane, if any, out of one RRH's channels. */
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

/* Give this slot of one RRH that still waits to the user who would gain most. Marks that user unless the slot idles. */
INLINE void take_turn(const Setting *setting, int cluster, int slot, int favoured, const vf *biases, const vf *penalties,
                      Schedule *restrict plans, vf *restrict user) {
    vf best = all(-INFINITY), best_user = all(0), best_rrh = choose(lane_numbers() < SEATS, all(0), all(-1));
    vf taken_anywhere = all(0), snr = all(0), noisy = all(0), rate = all(0), weight = all(0), scores = all(0);
    vf allowed = all(1);
    FOR(k, K) FOR_MEMBERS(member, r, cluster) {
        const Prospect *p = plans[member].prospects + k;
        if (!any(plans[member].waiting > 0)) continue;
        vf merit = vlog(p->rate + 1e-30f) + biases[BIAS_GREED] * vlog(p->snr) +
                   of_rrh(biases + k % BIAS_USERS * BIAS_RRHS, BIAS_RRHS, r) - penalties[k] +
                   SCORE_SCALE * p->scores[SCORES_MERIT];
        if (UNROLLED_SERVING) merit -= BARRED * (1 - SERVES(setting, r, k));
        if (k == favoured) merit += SAMPLE_BIAS;
        FOR(side, SIDES) {
            /* Only the winner's own side uses its prospect. */
            vi better = (on(side, plans[member].waiting) > 0) & (on(side, merit) > best);
            best = choose(better, on(side, merit), best);
            best_user = choose(better, all((float)k), best_user);
            best_rrh = choose(better, choose(lane_numbers() / SEATS == side, all((float)r), all(-1)), best_rrh);
            snr = choose(better, p->snr, snr), noisy = choose(better, p->noisy, noisy);
            rate = choose(better, p->rate, rate), scores = choose(better, p->scores[SCORES_STREAM], scores);
            weight = choose(better, setting->weights[k], weight);
            if (UNROLLED_SERVING) allowed = choose(better, SERVES(setting, r, k), allowed);
        }
    }
    FOR(k, K) user[k] = choose(best_user == (float)k, all(1), all(0));
    vf stake = snr * noisy * squash(rate, all(1));
    FOR_MEMBERS(member, r, cluster) {
        /* The slot stays idle if one more stream would lower this RRH's rate. */
        Schedule *plan = plans + member;
        vf here = choose(best_rrh == (float)r, all(1), all(0)), total = rate + plan->kept, taken = here * allowed;
        vf wired = all(0);
        if (UNROLLED_MASKED && MOVES_RF) FOR(m, M) wired = vmax(wired, wiring(setting, r, m * N + slot));
        if (UNROLLED_MASKED && MOVES_RF) taken *= wired;
        vf boost = of_rrh(biases + BIAS_STREAMS, BIAS_RRHS, r) + SCORE_SCALE * scores + FAIR_BIAS * FAIR;
        if (slot) taken = choose((total + 1e-30f) * vexp(boost) > plan->utility + 1e-30f, taken, all(0));
        plan->utility += taken * (total - plan->utility);
        plan->count += taken;
        plan->waiting -= here;
        plan->snrs[slot] += here * snr;
        plan->weights[slot] += taken * weight;
        plan->active[slot] += taken;
        FOR(k, K) plan->picks[slot][k] += here * user[k], plan->stakes[k] += taken * stake * user[k];
        FOR(side, SIDES) taken_anywhere += on(side, taken);
    }
    FOR(k, K) user[k] *= taken_anywhere;
}

INLINE void open_slot(Schedule *restrict plan, int slot, vf capacity) {
    vf noisy;
    plan->waiting = all(1);
    plan->distortion = vexp(-at_most(capacity / (plan->count + 1), MAX_SCHEDULED_NATS));
    plan->active[slot] = plan->snrs[slot] = plan->weights[slot] = plan->kept = all(0);
    FOR(k, K) plan->picks[slot][k] = all(0);
    FOR(n, slot) plan->kept += plan->weights[n] * lone_stream(plan->snrs[n], plan, &noisy);
}

/* What each user's merit loses for each stream that user l gets, in row l: for a second stream, and for being a twin
 * whom not even all RRHs together can tell from l. To serve both is a saddle. */
INLINE void penalties_for(const Schedule *plans, int cluster, vf reuse, vf *restrict rows, Scratch scratch) {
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
        excess *= excess * (TWIN_PENALTY * !FAIR);
        rows[l * K + k] = excess / (1 + (1 - likeness) * gains[k]);
        rows[k * K + l] = l == k ? reuse + FAIR_BIAS * FAIR : excess / (1 + (1 - likeness) * gains[l]);
    }
}

/* The first K rows of each member's plan hold its overlaps on entry: those of a `sample` behind its analog stage,
 * or with -1 those before there is one. */
static void schedule(const Setting *setting, int cluster, int sample, const vf *biases, Schedule *restrict plans,
                     Scratch scratch) {
    LOCAL(vf, served, K);
    LOCAL(vf, user, K);
    LOCAL(vf, penalties, K + K * K);
    vf relative = vexp(at_most(START[START_GAIN_RIDGE] + biases[BIAS_RIDGE], MAX_GAIN_RIDGE)) + LEAST_RELATIVE_RIDGE;
    vf power = start_power(setting);
    FOR(k, K) served[k] = penalties[k] = all(0);
    FOR_MEMBERS(member, r, cluster) {
        Schedule *plan = plans + member;
        plan->count = plan->utility = all(0);
        FOR(i, K * K) plan->rows[i] = cscale(plan->rows[i], power);
        FOR(k, K) {
            plan->stakes[k] = all(0);
            plan->gains[k] = plan->rows[k * K + k].re;
            plan->ridge[k] = expf(START[START_NOISE_RIDGE]) + relative * plan->gains[k];
            FOR(l, K) plan->rows[(K + k) * K + l] = (vc){all(k == l), all(0)};
        }
    }
    penalties_for(plans, cluster, biases[BIAS_REUSE], penalties + K, scratch);
    FOR(slot, N) {
        FOR_MEMBERS(member, r, cluster) open_slot(plans + member, slot, setting->capacity[r]);
        FOR_MEMBERS(turn, waiting, cluster) FOR(side, SIDES) {
            FOR_MEMBERS(member, r, cluster) FOR(k, K) {
                Schedule *plan = plans + member;
                Prospect *p = plan->prospects + k;
                p->snr = at_least(plan->rows[k * K + k].re, 0) + 1e-6f * plan->gains[k] + TINY;
                if (UNROLLED_SERVING) p->snr = p->snr * SERVES(setting, r, k) + TINY;
                p->rate = setting->weights[k] * lone_stream(p->snr, plan, &p->noisy);
            }
            score_choices(setting, cluster, slot, sample >= 0, biases + BIAS_STREAMS, served, plans, scratch);
            take_turn(setting, cluster, slot, FAIR && S > 1 ? sample % K - (sample < 0) : -1, biases, penalties, plans, user);
            FOR(k, K) served[k] += user[k];
            FOR(l, K) if (K <= LANES || any(user[l] > 0)) FOR(k, K) penalties[k] += user[l] * penalties[K + l * K + k];
            FOR_MEMBERS(member, r, cluster) null_user(plans[member].rows, user, plans[member].ridge, scratch);
        }
    }
    FOR_MEMBERS(member, r, cluster) memcpy(plans[member].served, served, K * sizeof(vf));
}
