/* ---- Each objective with its derivatives. A fair one is times the number of users, so that those are near 1. ---- */

typedef struct {
    vf value, smoothed; /* the steps maximise the latter */
    Priorities shares;
} Objective;

/* ln(wanted / rate). A user who wants nothing does not count. */
INLINE vf shortfall(vf rate, vf wanted) { return choose(wanted > 0, vlog(wanted + TINY) - vlog(rate), all(-IGNORED)); }

/* For the users' mean `rates`. Gives each user's slope. */
INLINE void fairness(const vf *weights, const vf *rates, Smoothing smoothing, Objective *restrict found,
                     vf *restrict slopes) {
    vf total = all(TINY), level = all(0), smoothed;
    if (UNROLLED_MAX_MIN) {
        FOR(k, USERS) slopes[k] = shortfall(rates[k], weights[k]);
        Peak worst = peak_of(USERS, slopes, smoothing.priorities->users, smoothing.sharpness);
        FOR(k, USERS) found->shares.users[k] = slopes[k];
        level = -worst.value, smoothed = -worst.smoothed;
    } else {
        FOR(k, USERS) total += weights[k];
        FOR(k, USERS) level += (slopes[k] = weights[k] / total) * vlog(rates[k]);
        smoothed = level;
    }
    found->value = (float)USERS * vexp(level), found->smoothed = (float)USERS * vexp(smoothed);
    FOR(k, USERS) slopes[k] *= found->smoothed / rates[k];
}

/* Where minimum rates are missed, the value is below zero, and rises with the share of them that all users reach.
 * The steps maximise the objective's logarithm, less a multiple of the worst shortfall. */
INLINE void with_floors(const vf *floors, const vf *rates, Smoothing smoothing, Objective *restrict found,
                        vf *restrict slopes, vf *restrict prices) {
    vf *shares = found->shares.floors, missed = all(-INFINITY), level = found->smoothed + LEAST_RATE;
    shares[0] = all(0);
    FOR(k, USERS) missed = vmax(missed, shares[1 + k] = shortfall(rates[k], floors[k])), shares[1 + k] += FLOOR_AIM;
    Peak worst = peak_of(1 + USERS, shares, smoothing.priorities->floors, smoothing.sharpness);
    found->smoothed = vlog(level) - FLOOR_WEIGHT * worst.smoothed;
    found->value = choose(missed < -RATE_MARGIN / 2, found->value, (vexp(at_most(-missed, 1)) - 1.001f) / 2);
    FOR(s, S) {
        prices[s] /= level;
        FOR(k, USERS) slopes[s * USERS + k] = slopes[s * USERS + k] / level + FLOOR_WEIGHT * shares[1 + k] / rates[k];
    }
}

/* The objective for the streams' `rates` [S x K] and the samples' `consumption`. `slopes` [S x USERS] and `prices` [S]
 * get the smoothed one's derivatives in those, times S, and the latter negated. */
INLINE void objective(const Setting *setting, int samples, const vf *rates, const vf *consumption, Smoothing smoothing,
                      Objective *restrict found, vf *restrict slopes, vf *restrict prices, Scratch scratch) {
    LOCAL(vf, means, USERS);
    vf sum = all(0);
    if (FAIR) FOR(k, USERS) means[k] = all(LEAST_RATE);
    if (FAIR) FOR(s, S) FOR(k, K) means[k / D] += rates[s * K + k] * (1.0f / S);
    if (UNROLLED_PROPORTIONAL_FAIR || UNROLLED_MAX_MIN) {
        fairness(setting->given_weights, means, smoothing, found, slopes);
        FOR(s, S) FOR(k, USERS) slopes[s * USERS + k] = slopes[k], prices[s] = all(0);
    } else if (UNROLLED_MIN_POWER) {
        FOR(s, S) sum += consumption[s] * (1.0f / S);
        found->value = found->smoothed = 1.0f / (sum + TINY);
        FOR(s, S) FOR(k, USERS) slopes[s * USERS + k] = all(0), prices[s] = found->value * found->value;
    } else {
        FOR_SAMPLES(s, samples) {
            vf sum_rate = all(0), share = 1.0f / consumption[s];
            FOR(k, K) sum_rate += setting->given_weights[k / D] * rates[s * K + k];
            if (FAIR) FOR(k, USERS) slopes[s * USERS + k] = setting->given_weights[k] * share;
            sum += sum_rate * share, prices[s] = sum_rate * share * share;
        }
        found->value = found->smoothed = S == 1 ? sum : sum / (float)samples;
    }
    if (UNROLLED_MIN_RATES) with_floors(setting->floors, means, smoothing, found, slopes, prices);
    /* vlog and vmax turn NaN into a number, with which a candidate that is no design would win. */
    if (FAIR) FOR(k, USERS) found->value += 0 * means[k], found->smoothed += 0 * means[k];
}
