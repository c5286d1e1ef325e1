/* ---- The limits on each antenna's power and on the total, with their slopes (constraints.py). ----
 *
 * No parametrisation keeps these, so a state may exceed them. It then counts as scaled down by its worst ratio of power
 * to limit. To the users, that is the same as so many times more noise. */

/* The worst power ratio of one subcarrier's group, and its derivatives in what that subcarrier sends. */
typedef struct {
    vf value, smoothed; /* the first is at least 1 */
    vf highest;         /* the worst ratio of the further limits alone, which can be below 1 */
    /* These are the derivatives of ln(smoothed) in the total power's ratio and in each antenna's power. */
    vf by_total, by_antenna[ONLY_IF(UNROLLED_ANTENNA_POWER, R_MAX * M)];
    vf radiated[ONLY_IF(UNROLLED_ANTENNA_POWER, R_MAX * M)]; /* each antenna's power */
    vf price; /* the weighted sum rate that is lost for each unit of ln(smoothed); see price_power_ratio */
} PowerRatio;

/* Give the power `radiated` [M] by each antenna of one RRH, which is the diagonal of F Sigma F^H. */
INLINE void radiate(const vc *rf, const Streams *s, vf *restrict radiated, Scratch scratch) {
    LOCAL(vc, beams, ONLY_IF(UNROLLED_ANTENNA_POWER, M * N));
    LOCAL(vc, sent, ONLY_IF(UNROLLED_ANTENNA_POWER, M * LARGER(K, ERROR_COLUMNS)));
    product(RIGHT_H, M, N, N, rf, s->basis, beams);
    product(AS_IS, M, N, K, beams, s->precoder, sent);
    FOR(m, M) {
        radiated[m] = norm_squared(K, sent + m * K);
        FOR(n, N) radiated[m] += csquared(beams[m * N + n]) * s->noise[n];
    }
    if (!CANCELS(s)) return;
    product(AS_IS, M, N, RRHS * N, beams, ERRORS_OF(s), sent);
    FOR(m, M) radiated[m] += norm_squared(RRHS * N, sent + m * RRHS * N);
}

/* Fill `found` [GROUP], but for its price, for the `states` of one group. The maximum is smoothed over the logarithms
 * of the ratios, with the `multipliers` [POWER_RATIOS]. `shares` gets each ratio's share of the derivative. */
INLINE void worst_power_ratio(const Setting *setting, const Analog *analog, const State *states, const vf *multipliers,
                              float sharpness, PowerRatio *restrict found, vf *restrict shares, Scratch scratch) {
    LOCAL(vf, ratios, POWER_RATIOS);
    vf highest = all(0);
    FOR(i, POWER_RATIOS) ratios[i] = all(0);
    FOR(s, GROUP) FOR(r, R) {
        const Streams *streams = &states[s].rrh[r].streams;
        vf share = where(IS_REAL(POOL_AXIS, s) & IS_REAL(RRH_AXIS, r), all(1.0f / GROUP_SIZE));
        if (UNROLLED_TOTAL_POWER) ratios[1] += setting->total[r] * streams->power * share;
        if (!UNROLLED_ANTENNA_POWER) continue;
        radiate(analog[r].rf, streams, found[s].radiated + r * M, scratch);
        FOR(m, M) ratios[FIRST_ANTENNA + r * M + m] += setting->antenna[r] * found[s].radiated[r * M + m] * share;
    }
    SUM_SIDES(RRH_AXIS | POOL_AXIS, ratios, POWER_RATIOS);
    FOR(i, POWER_RATIOS) ratios[i] += i ? TINY : 1;
    FOR(i, POWER_RATIOS) shares[i] = vlog(ratios[i]), highest = vmax(highest, i ? ratios[i] : highest);
    vf smoothed = vexp(smooth_maximum(POWER_RATIOS, shares, multipliers, fmaxf(sharpness, FIRST_SHARPNESS)).smoothed);
    FOR(s, GROUP) {
        PowerRatio *own = found + s;
        own->value = at_least(highest, 1), own->smoothed = smoothed, own->highest = highest;
        own->by_total = UNROLLED_TOTAL_POWER ? shares[FIRST_ANTENNA - 1] / ratios[FIRST_ANTENNA - 1] : all(0);
        FOR(i, POWER_RATIOS - FIRST_ANTENNA)
            own->by_antenna[i] = shares[FIRST_ANTENNA + i] / ratios[FIRST_ANTENNA + i] * setting->antenna[i / M];
    }
}

/* Return the weighted sum rate that a unit of RRH r's power costs through the limit on the total. */
INLINE vf total_power_cost(const Setting *setting, const PowerRatio *ratio, int r) {
    return ratio->price * ratio->by_total * setting->total[r];
}

/* Return the weighted sum rate that a unit of power at antenna m of RRH r costs through that antenna's limit. */
INLINE vf antenna_power_cost(const PowerRatio *ratio, int r, int m) {
    return ratio->price * ratio->by_antenna[r * M + m];
}

/* Return the mean power of RRH r over the `states` of one group. */
INLINE vf mean_power(const State *states, int r, Scratch scratch) {
    vf sum = all(0);
    FOR(s, GROUP) sum += COUNTED(POOL_AXIS, s, states[s].rrh[r].streams.power);
    return TOTAL(POOL_AXIS, sum) * (1.0f / GROUP_SIZE);
}

/* Return the noise that the users would see if the `states` of one group were scaled up to their first power limit. */
INLINE vf least_noise(const State *states, const PowerRatio *ratio, Scratch scratch) {
    vf loudest = HAS_FURTHER_POWER_LIMITS ? ratio->highest : all(0);
    FOR(r, R) loudest = vmax(loudest, COUNTED(RRH_AXIS, r, mean_power(states, r, scratch)));
    return HIGHEST(RRH_AXIS, loudest);
}
