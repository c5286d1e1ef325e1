/* ---- Smoothed maxima and their multipliers (constraints.py). ----
 *
 * Max-min fairness, minimum rates and further power limits each put a maximum into the objective. The steps need
 * derivatives, so they see it as in the exponential method of multipliers (Bertsekas, Constrained Optimization and
 * Lagrange Multiplier Methods):
 *
 *     max x_i   becomes   ln(sum of lambda_i exp(p x_i)) / p
 *
 * With the right multipliers lambda, any sharpness p has the true optimum. Scores always use the true maximum. */

/* A group of subcarriers has these ratios of power to limit. The first is the constant 1, which stands for the RRHs'
 * own limits. That of the total power follows, and then those of each RRH's antennas. */
enum { FIRST_ANTENNA = 1 + UNROLLED_TOTAL_POWER, POWER_RATIOS = FIRST_ANTENNA + UNROLLED_ANTENNA_POWER * RRHS * M };

/* One number for each term of each smoothed maximum: its multiplier lambda, or its share of the derivative. */
typedef struct {
    vf users[ONLY_IF(UNROLLED_MAX_MIN, USERS)];
    vf min_rates[ONLY_IF(UNROLLED_MIN_RATES, 1 + USERS)]; /* the first is for the term "no shortfall" */
    vf power_limits[ONLY_IF(HAS_FURTHER_POWER_LIMITS, S_MAX / GROUP_MAX * POWER_RATIOS)];
} SmoothingMultipliers;

typedef struct {
    float sharpness;                         /* p */
    const SmoothingMultipliers *multipliers; /* NULL stands for those of first_multipliers */
} Smoothing;

/* Fill `first` with the multipliers that are used before anything is known about the optimum, and return it. */
INLINE const SmoothingMultipliers *first_multipliers(const Setting *setting, float sharpness,
                                                     SmoothingMultipliers *restrict first) {
    first->users[0] = first->min_rates[0] = first->power_limits[0] = all(1);
    if (UNROLLED_MAX_MIN) FOR(k, USERS) first->users[k] = all(1);
    /* Power is exponential in the rates, so their multipliers grow with them. L-BFGS begins on the safe side. */
    if (UNROLLED_MIN_RATES) FOR(k, USERS)
        first->min_rates[1 + k] = (UNROLLED_MIN_POWER ? 1 + setting->min_rates[k] : all(FLOOR_PRIORITY)) *
                                  (sqrtf(sharpness) / (USERS * FLOOR_WEIGHT));
    if (HAS_FURTHER_POWER_LIMITS) FOR(i, S_MAX / GROUP_MAX * POWER_RATIOS)
        first->power_limits[i] = all(i % POWER_RATIOS ? 0.5f / LARGER(1, POWER_RATIOS - 1) : 0.5f);
    return first;
}

/* Move the multipliers most of the way to the `shares` of the derivative at the end of a round. A little of the `first`
 * ones is added, so that a limit which was idle can come back. Minimum rates weigh more in lanes where they are
 * `unmet`. */
INLINE void renew(SmoothingMultipliers *restrict multipliers, const SmoothingMultipliers *shares,
                  const SmoothingMultipliers *first, vi unmet) {
    FOR(i, VECTORS(SmoothingMultipliers))
        AT(*multipliers, i) =
            INERTIA * AT(*multipliers, i) + (1 - INERTIA) * AT(*shares, i) + LEAST_PRIORITY * AT(*first, i);
    multipliers->min_rates[0] *= choose(unmet, all(1 / URGENCY), all(1));
}

typedef struct {
    vf value, smoothed;
} SmoothMaximum;

/* Return the true and the smoothed maximum of the `values` [count], and overwrite those by the derivatives of the
 * smoothed one, which add up to 1. */
INLINE SmoothMaximum smooth_maximum(int count, vf *restrict values, const vf *multipliers, float sharpness) {
    vf top = values[0], total = all(0);
    FOR(i, count) top = vmax(top, values[i]);
    FOR(i, count) total += values[i] = multipliers[i] * vexp(sharpness * (values[i] - top));
    FOR(i, count) values[i] /= total;
    return (SmoothMaximum){top, top + vlog(total) / sharpness};
}
