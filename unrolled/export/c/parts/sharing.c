/* ---- What the subcarriers of an instance share: pooled limits, and the users' turns (starts/sharing.py). ----
 *
 * The scheduler and the layers treat each subcarrier alone, so this is planned once before any start. */

/* Return the rate that stream k would have on one subcarrier if RRH r served it alone. */
INLINE vf rate_alone(const Setting *setting, int r, int k) {
    vf noisy, distortion = vexp(-at_most(setting->capacity[r], MAX_SCHEDULED_NATS));
    return lone_stream(setting->gains[r][k], all(1), distortion, &noisy) * SERVES(setting, r, k);
}

/* Split each RRH's limits among the subcarriers, in proportion to the weighted rates that users would have alone. Under
 * a fair objective, each rate counts relative to that user's mean. */
INLINE void find_portions(Setting *settings, Scratch scratch) {
    LOCAL(vf, weights, K);
    FOR(k, K) {
        vf sum = all(0);
        if (FAIR) FOR(r, R) FOR(s, S) sum += rate_alone(settings + s, r, k);
        weights[k] = settings->weights[k] / (FAIR ? TOTAL(BOTH_AXES, sum) * (1.0f / SUBCARRIERS) + FAINT : all(1));
    }
    FOR(r, R) {
        vf mean = all(0);
        FOR(s, S) {
            vf worth = all(FAINT);
            FOR(k, K) worth += weights[k] * rate_alone(settings + s, r, k);
            settings[s].portion[r] = worth, mean += COUNTED(SUBCARRIER_AXIS, s, worth) * (1.0f / SUBCARRIERS);
        }
        mean = TOTAL(SUBCARRIER_AXIS, mean);
        FOR(s, S) settings[s].portion[r] = (settings[s].portion[r] / mean + LEAST_PORTION) / (1 + LEAST_PORTION);
    }
}

/* Return a user's claim to a subcarrier on which it would have this `rate`. `mean` is its mean rate over all
 * subcarriers, and `credit` the sum of its rates in the turns that it has had. */
INLINE vf claim_to_turn(const Setting *setting, int user, vf rate, vf mean, vf credit) {
    vf behind = rate / mean / credit, wanted = UNROLLED_MIN_RATES ? setting->min_rates[user] : all(0);
    vf claim = UNROLLED_MAX_MIN ? behind : UNROLLED_PROPORTIONAL_FAIR ? rate / credit : rate;
    if (UNROLLED_MIN_POWER) return wanted * behind;
    vi is_short = credit < (float)SUBCARRIERS * wanted;
    return choose(is_short, SHORTFALL_CLAIM * wanted * behind, setting->given_weights[user] * claim);
}

/* Give one subcarrier after the other to the user with the highest claim, until all subcarriers and as many as there
 * are users have been given out. Where the chains can serve several users but not all, a second lap follows. */
INLINE void find_turns(Setting *settings, Scratch scratch) {
    enum { FIRSTS = LARGER(USERS, SUBCARRIERS), LAPS = 1 < RRHS * N && RRHS * N < K ? 2 : 1 };
    LOCAL(vf, rates, ONLY_IF(TAKES_TURNS, S_MAX * USERS));
    LOCAL(vf, mean, USERS);
    LOCAL(vf, credit, USERS);
    FOR(user, USERS) {
        vf sum = all(0);
        FOR(s, S) {
            vf best = settings[s].turns[user] = all(0);
            FOR(r, R) best = vmax(best, rate_alone(settings + s, r, user * D));
            sum += rates[s * USERS + user] = HIGHEST(RRH_AXIS, best);
        }
        mean[user] = TOTAL(SUBCARRIER_AXIS, sum) * (1.0f / SUBCARRIERS) + FAINT;
        credit[user] = FIRST_CREDIT * (1 + TIE_BREAK * user) * mean[user];
    }
    FOR(number, LARGER(FIRSTS, LAPS * SUBCARRIERS)) {
        /* Only the side that holds this subcarrier chooses, and all sides note the credit. */
        int s = place_of(number % SUBCARRIERS, scratch);
        vi holds = NUMBERS(SUBCARRIER_AXIS, s) == number % SUBCARRIERS;
        const vf *own = rates + s * USERS;
        vf *turns = settings[s].turns, highest = all(0), chosen = all(-1);
        FOR(user, USERS) {
            vf claim = claim_to_turn(settings, user, own[user], mean[user], credit[user]);
            vi better = holds & (turns[user] == 0) & (claim > highest);
            highest = choose(better, claim, highest), chosen = choose(better, all((float)user), chosen);
        }
        FOR(user, USERS) {
            credit[user] += TOTAL(SUBCARRIER_AXIS, where(chosen == (float)user, own[user]));
            turns[user] += where(chosen == (float)user, all(number < FIRSTS ? 1 : SECOND_TURN));
        }
    }
}

/* Give the `settings` [S] the portions that pooled limits need, and the turns that a fair objective needs. */
static void plan_sharing(Setting *settings, Scratch scratch) {
    if (POOLS) find_portions(settings, scratch);
    if (TAKES_TURNS) find_turns(settings, scratch);
}
