/* ---- The objective of the tile's downlink, once it is scaled into its limits. ----
 *
 * Scaling all beams down is to the users the same as so much more noise. A design that misses minimum rates scores the
 * share of them that it gives, less 1. */

/* For each band, the highest ratio of use to bound among its limits. */
INLINE void band_ratios(vf ratios[BANDS], Tile *tile, const vf used[LIMITS]) {
    vf *each = tile->scratch.used[1];
    ratios_downwards(each, &tile->instance, used);
    FOR(band, BANDS) {
        ratios[band] = all(TINY);
        FOR(leaf, BAND_LEAVES) ratios[band] = vmax(ratios[band], each[FIRST_LEAF_LIMIT + band * BAND_LEAVES + leaf]);
    }
}

/* The score for the powers `used`. The scratch's `noise` gets the divisor of each band's powers, and its `rates` those
 * of the users. */
static vf score_of(Tile *tile, const vf used[LIMITS]) {
    const Instance *instance = &tile->instance;
    vf *noise = tile->scratch.noise, *rates = tile->scratch.rates, bearable = {0};
    vi met = {0};
    band_ratios(noise, tile, used);
    if (UNROLLED_MIN_POWER) {
        /* Scaling exact powers would only magnify rounding, by the strongest interference. */
        bearable = choose(A == 1 ? tile->exact : (vi){0}, all(1), bearable_noise(instance, &tile->downlink));
        met = bearable >= worst_ratio(instance, used);
        FOR(band, BANDS) noise[band] = choose(met, bearable, noise[band]);
        if (!any(~met) && !SPLITS) {
            FOR(user, USERS) rates[user] = instance->minimum[user];
            return bearable / (used[0] + TINY);
        }
    }
    if (!FAIR) noise[0] = choose(instance->frugal, at_least(noise[0], 1), noise[0]);
    vf sum = {0}, weights = all(TINY), least = all(HUGE_NUMBER), share = all(HUGE_NUMBER);
    FOR(user, USERS) {
        const vf weight = instance->weights[user], minimum = instance->minimum[user];
        const vf rate = rates[user] = UNROLLED_MIN_POWER && !SPLITS
                                          ? choose(met, minimum, user_rate(&tile->downlink, user, noise))
                                          : user_rate(&tile->downlink, user, noise);
        sum += weight * (UNROLLED_PROPORTIONAL_FAIR ? vlog(rate + TINY) : rate), weights += weight;
        if (UNROLLED_MAX_MIN) least = choose(weight > 0, vmin(rate / weight, least), least);
        if (UNROLLED_MIN_RATES) share = choose(minimum > 0, vmin(rate / minimum, share), share);
    }
    if (UNROLLED_MIN_POWER) return choose(met, bearable / (used[0] + TINY), at_most(share, 1) - 1);
    if (UNROLLED_MAX_MIN) return choose(share >= 1 - RATE_MARGIN, where(least < HUGE_NUMBER, least), share - 1);
    if (UNROLLED_PROPORTIONAL_FAIR) return vexp(sum / weights);
    return choose(instance->frugal, sum / (instance->circuit + used[0] / noise[0]), sum);
}
