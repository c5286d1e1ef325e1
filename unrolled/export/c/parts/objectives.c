/* ---- Each objective, and the minimum rates, with value and slopes (objectives.py). ----
 *
 * An objective is a function of the streams' rates [S x K] and of each subcarrier's power consumption [S]. Its
 * `slopes` [S x USERS] are S times the derivatives in the users' rates, and its `prices` [S] are -S times those in the
 * consumption. With them, the steps can treat any objective as a weighted sum rate with a price on power. */

typedef struct {
    vf value;
    vf smoothed;                 /* what the steps maximise, and what the slopes belong to */
    SmoothingMultipliers shares; /* each term's share in the derivative of its smoothed maximum */
} ObjectiveValue;

/* Consumption is in units of the circuit power. The least power counts none, and has the sum of the limits as unit. */
#define CIRCUIT_POWER ((float)!UNROLLED_MIN_POWER)

/* Return the consumption of a state whose power is divided by `excess`. */
INLINE vf consumption_of(const Setting *setting, const State *state, vf excess, Scratch scratch) {
    vf sum = all(0);
    FOR(r, R) sum += COUNTED(RRH_AXIS, r, setting->cost[r] * state->rrh[r].streams.power);
    return TOTAL(RRH_AXIS, sum) / excess + CIRCUIT_POWER;
}

/* Energy efficiency is the mean over the subcarriers of sum_k w_k r_k / consumption. The weighted sum rate is the case
 * in which power costs nothing, so that the consumption is 1. The slopes are needed only with minimum rates. */
INLINE void sum_rate(const vf *weights, const vf *rates, const vf *consumption, ObjectiveValue *restrict found,
                     vf *restrict slopes, vf *restrict prices, Scratch scratch) {
    vf sum = all(0);
    FOR(s, S) {
        vf rate = all(0), share = 1.0f / consumption[s];
        FOR(k, K) rate += weights[k / D] * rates[s * K + k];
        if (FAIR) FOR(k, USERS) slopes[s * USERS + k] = weights[k] * share;
        sum += COUNTED(SUBCARRIER_AXIS, s, rate * share), prices[s] = rate * share * share;
    }
    found->value = found->smoothed = TOTAL(SUBCARRIER_AXIS, sum) / (float)SUBCARRIERS;
}

/* The least power is sought by maximising one over the mean consumption. Rates matter only through their minimum. */
INLINE void least_power(const vf *consumption, ObjectiveValue *restrict found, vf *restrict slopes, vf *restrict prices,
                        Scratch scratch) {
    vf sum = all(0);
    FOR(s, S) sum += COUNTED(SUBCARRIER_AXIS, s, consumption[s]) * (1.0f / SUBCARRIERS);
    found->value = found->smoothed = 1.0f / (TOTAL(SUBCARRIER_AXIS, sum) + TINY);
    FOR(s, S) FOR(k, USERS) slopes[s * USERS + k] = all(0), prices[s] = found->value * found->value;
}

/* Complete a fair objective from its `logarithm`, true and smoothed. On entry, the first USERS `slopes` are the
 * derivatives of the latter in the logarithms of the users' `means`. The factor USERS brings the slopes near 1. */
INLINE void from_logarithm(SmoothMaximum logarithm, const vf *means, ObjectiveValue *restrict found,
                           vf *restrict slopes, vf *restrict prices, Scratch scratch) {
    found->value = (float)USERS * vexp(logarithm.value), found->smoothed = (float)USERS * vexp(logarithm.smoothed);
    FOR(k, USERS) slopes[k] *= found->smoothed / means[k];
    FOR(s, S) FOR(k, USERS) slopes[s * USERS + k] = slopes[k], prices[s] = all(0);
}

/* Proportional fairness is the weighted geometric mean of the users' mean rates, exp(sum w_k ln r_k / sum w_k). */
INLINE void proportional_fair(const vf *weights, const vf *means, ObjectiveValue *restrict found, vf *restrict slopes,
                              vf *restrict prices, Scratch scratch) {
    vf total = all(TINY), level = all(0);
    FOR(k, USERS) total += weights[k];
    FOR(k, USERS) level += (slopes[k] = weights[k] / total) * vlog(means[k]);
    from_logarithm((SmoothMaximum){level, level}, means, found, slopes, prices, scratch);
}

/* Return ln(wanted / rate). A user who wants nothing gets a value so low that it never counts. */
INLINE vf shortfall(vf rate, vf wanted) { return choose(wanted > 0, vlog(wanted + TINY) - vlog(rate), all(-IGNORED)); }

/* Max-min fairness is the least r_k / w_k, which is exp(-max_k ln(w_k / r_k)). */
INLINE void max_min(const vf *weights, const vf *means, Smoothing smoothing, ObjectiveValue *restrict found,
                    vf *restrict slopes, vf *restrict prices, Scratch scratch) {
    FOR(k, USERS) slopes[k] = shortfall(means[k], weights[k]);
    SmoothMaximum worst = smooth_maximum(USERS, slopes, smoothing.multipliers->users, smoothing.sharpness);
    FOR(k, USERS) found->shares.users[k] = slopes[k];
    from_logarithm((SmoothMaximum){-worst.value, -worst.smoothed}, means, found, slopes, prices, scratch);
}

/* Add the minimum rates to an objective f, as an exact penalty. The steps then maximise
 *
 *     ln f - FLOOR_WEIGHT max(0, max_k ln(min_rate_k / r_k) + FLOOR_AIM)
 *
 * with the maximum smoothed. The true value stays f where the rates are met. Elsewhere it is below zero, and rises with
 * the share of its minimum rate that the worst user reaches. */
INLINE void with_min_rates(const vf *min_rates, const vf *means, Smoothing smoothing, ObjectiveValue *restrict found,
                           vf *restrict slopes, vf *restrict prices, Scratch scratch) {
    vf *shares = found->shares.min_rates, missed = all(-INFINITY), level = found->smoothed + LEAST_RATE;
    shares[0] = all(0);
    FOR(k, USERS) missed = vmax(missed, shares[1 + k] = shortfall(means[k], min_rates[k])), shares[1 + k] += FLOOR_AIM;
    SmoothMaximum worst = smooth_maximum(1 + USERS, shares, smoothing.multipliers->min_rates, smoothing.sharpness);
    found->smoothed = vlog(level) - FLOOR_WEIGHT * worst.smoothed;
    found->value = choose(missed < -RATE_MARGIN / 2, found->value, (vexp(at_most(-missed, 1)) - 1.001f) / 2);
    FOR(s, S) {
        prices[s] /= level;
        FOR(k, USERS) slopes[s * USERS + k] = slopes[s * USERS + k] / level + FLOOR_WEIGHT * shares[1 + k] / means[k];
    }
}

/* Return the greatest factor on the `noise` [S] at which all users still get their minimum rates, but at least 1.
 * `signal` and `interference` [S x K] are the streams' powers. With one stream and one subcarrier, the factor has a
 * closed form. Otherwise Newton's method goes on from there, and ends on the safe side, as rates are convex in it. */
INLINE vf backoff(const vf *min_rates, const vf *signal, const vf *interference, const vf *noise, Scratch scratch) {
    vf least = all(1e15f);
    FOR(user, USERS) {
        vf wanted = min_rates[user] * (1 + RATE_MARGIN), spare = all(0), mean = all(0);
        vf sinr = vexpm1(wanted / D) + TINY;
        FOR(s, S) FOR(d, D) {
            int i = s * K + user * D + d;
            spare += COUNTED(SUBCARRIER_AXIS, s, signal[i] / sinr - interference[i]);
            mean += COUNTED(SUBCARRIER_AXIS, s, noise[s]);
        }
        vf factor = clamp(TOTAL(SUBCARRIER_AXIS, spare) / TOTAL(SUBCARRIER_AXIS, mean), 1, 1e15f);
        FOR(step, SUBCARRIERS * D > 1 ? BACKOFF_STEPS : 0) {
            vf rate = all(0), slope = all(0);
            FOR(s, S) FOR(d, D) {
                vf own = signal[s * K + user * D + d], rest = interference[s * K + user * D + d] + noise[s] * factor;
                rate += COUNTED(SUBCARRIER_AXIS, s, vlog1p(own / rest)) * (1.0f / SUBCARRIERS);
                slope += COUNTED(SUBCARRIER_AXIS, s, noise[s] / rest * (own / (own + rest))) * (1.0f / SUBCARRIERS);
            }
            rate = TOTAL(SUBCARRIER_AXIS, rate), slope = TOTAL(SUBCARRIER_AXIS, slope) + 1e-30f;
            factor = clamp(factor + (rate - wanted) / slope, 1, 1e15f);
        }
        least = choose(wanted > 0, vmin(least, factor), least);
    }
    return least;
}

/* Give the factors `excess` [S] by which the states' power is above that at which they are scored. That is the true
 * worst power ratio. For the least power, it is as much as the states can fall and still give the minimum rates. */
INLINE void excess_power(const Setting *setting, const State *states, const PowerRatio *ratios, const vf *signal,
                         const vf *crosstalk, vf *restrict excess, Scratch scratch) {
    if (UNROLLED_MIN_POWER) {
        FOR(s, S) excess[s] = s % GROUP ? excess[s - 1] : least_noise(states + s, ratios + s, scratch);
        vf factor = backoff(setting->min_rates, signal, crosstalk, excess, scratch);
        FOR(s, S) excess[s] *= factor;
    } else FOR(s, S) excess[s] = ratios[s].value;
}

/* Give the problem's objective, with its slopes and prices. `means` are the users' rates over all subcarriers. */
INLINE void objective_value(const Setting *setting, const vf *rates, const vf *consumption, Smoothing smoothing,
                            ObjectiveValue *restrict found, vf *restrict slopes, vf *restrict prices, Scratch scratch) {
    LOCAL(vf, means, USERS);
    if (FAIR) {
        FOR(k, USERS) means[k] = all(0);
        FOR(s, S) FOR(k, K) means[k / D] += COUNTED(SUBCARRIER_AXIS, s, rates[s * K + k]) * (1.0f / SUBCARRIERS);
        SUM_SIDES(SUBCARRIER_AXIS, means, USERS);
        FOR(k, USERS) means[k] += LEAST_RATE;
    }
    if (UNROLLED_MAX_MIN) max_min(setting->given_weights, means, smoothing, found, slopes, prices, scratch);
    else if (UNROLLED_PROPORTIONAL_FAIR)
        proportional_fair(setting->given_weights, means, found, slopes, prices, scratch);
    else if (UNROLLED_MIN_POWER) least_power(consumption, found, slopes, prices, scratch);
    else sum_rate(setting->given_weights, rates, consumption, found, slopes, prices, scratch);
    if (UNROLLED_MIN_RATES) with_min_rates(setting->min_rates, means, smoothing, found, slopes, prices, scratch);
    /* vlog and vmax turn NaN into a number, with which a candidate that is no design would win. This restores it. */
    if (FAIR) FOR(k, USERS) found->value += 0 * means[k], found->smoothed += 0 * means[k];
}
