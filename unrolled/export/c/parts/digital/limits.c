/* ---- The power limits and their multipliers, which are the noise of the dual uplink (Yu and Lan, 2007). ---- */

/* The limit that holds limit i > 0 and its siblings. */
INLINE int parent_of(int i) {
    if (RRH_LEAVES > 1 && i >= FIRST_LEAF_LIMIT) return FIRST_RRH_LIMIT + (i - FIRST_LEAF_LIMIT) / RRH_LEAVES;
    return R > 1 && i >= FIRST_RRH_LIMIT ? FIRST_BAND_LIMIT + (i - FIRST_RRH_LIMIT) / R : 0;
}

/* Fill in each limit's sum over its leaves, which stand at the end of `values`. */
INLINE void sum_upwards(vf values[LIMITS]) {
    FOR(i, FIRST_LEAF_LIMIT) values[i] = all(0);
    for (int i = LIMITS - 1; i > 0; i--) values[parent_of(i)] += values[i];
}

/* Give each limit the sum of `values` over itself and the limits that hold it. */
INLINE void sum_downwards(vf sums[LIMITS], const vf values[LIMITS]) {
    FOR(i, LIMITS) sums[i] = i ? sums[parent_of(i)] + values[i] : values[0];
}

/* The power that counts towards each limit, where the beams have the `powers` [S][K]. */
static void use_limits(vf used[restrict LIMITS], const Reception *reception, vf powers[][K]) {
    vf *leaves = used + FIRST_LEAF_LIMIT;
    FOR(leaf, LEAVES) leaves[leaf] = all(0);
    FOR(s, S) FOR(k, K) {
        if (LIMITS == 1) leaves[0] += powers[s][k];
        else FOR(leaf, BAND_LEAVES)
            leaves[BAND_OF(s) * BAND_LEAVES + leaf] += powers[s][k] * reception->radiated[s][k][leaf];
    }
    sum_upwards(used);
}

/* Give each limit the highest ratio of use to bound among itself and the limits that hold it. */
INLINE void ratios_downwards(vf ratios[LIMITS], const Instance *instance, const vf used[LIMITS]) {
    FOR(i, LIMITS) ratios[i] = vmax(used[i] / instance->bounds[i], i ? ratios[parent_of(i)] : all(TINY));
}

/* The highest ratio of use to bound of any limit. */
INLINE vf worst_ratio(const Instance *instance, const vf used[LIMITS]) {
    vf worst = all(TINY);
    FOR(i, LIMITS) worst = vmax(used[i] / instance->bounds[i], worst);
    return worst;
}

/* The mean of the leaves' `values` over a beam, weighted by its power. */
INLINE vf mean_over_beam(const Reception *reception, const vf values[LIMITS], int s, int k) {
    vf sum = {0};
    if (LIMITS == 1) return values[0];
    FOR(leaf, BAND_LEAVES)
        sum += reception->radiated[s][k][leaf] * values[FIRST_LEAF_LIMIT + BAND_OF(s) * BAND_LEAVES + leaf];
    return sum;
}

/* Raise the multipliers of limits that are exceeded and lower the others, and scale them to a mean price of 1.
 * The whole power's ln(use / bound) counts as at least `least_excess`. Where power is a cost, that keeps its multiplier
 * from falling to zero under a loose limit. */
static void move_multipliers(Tile *tile, const vf used[LIMITS], vf least_excess) {
    vf *multipliers = tile->point.multipliers, *prices = tile->scratch.used[1], *slopes = tile->scratch.used[2];
    Memory *memory = &tile->memory;
    const vf growth = all(CONVEX ? CONVEX_STEP_GROWTH : STEP_GROWTH);
    const vf decay = all(CONVEX ? CONVEX_STEP_DECAY : STEP_DECAY);
    vf priced = {0}, mean = {0}, ascent = {0}, total = {0};
    /* A limit's price is the harmonic mean over its leaves, since the cheapest ones answer most strongly. */
    sum_downwards(prices, multipliers);
    for (int i = FIRST_LEAF_LIMIT; i < LIMITS; i++) {
        priced += prices[i] * (used[i] + TINY);
        prices[i] = (used[i] + TINY) / prices[i];
    }
    sum_upwards(prices);
    FOR(i, LIMITS) {
        prices[i] = (used[i] + TINY) / prices[i];
        slopes[i] = vlog(at_least(used[i] / tile->instance.bounds[i], 1e-9f));
        if (!i) slopes[0] = vmax(slopes[0], least_excess);
        mean += multipliers[i] * used[i] * slopes[i] / priced;
    }
    FOR(i, LIMITS) {
        slopes[i] -= mean;
        ascent += slopes[i] * memory->velocity[i] * used[i] * prices[i];
    }
    /* Momentum is dropped where it would lead downhill. */
    const vf momentum = where(ascent > 0, all(CONVEX ? CONVEX_PRICE_MOMENTUM : PRICE_MOMENTUM));
    FOR(i, LIMITS) {
        /* A step grows while its direction stays, and shrinks when it turns, as in Riedmiller's Rprop. */
        const vf slope = slopes[i], turn = slope * memory->excess[i];
        const vf factor = choose(turn > 0, growth, choose(turn < 0, decay, all(1)));
        memory->step_sizes[i] = clamp(memory->step_sizes[i] * factor, STEP_RANGE);
        const vi counts = (slope > 0) | (multipliers[i] * used[i] > 2 * LEAST_PRICE * priced);
        const vf step = clamp(memory->step_sizes[i] * slope + momentum * memory->velocity[i], PRICE_STEP_RANGE);
        memory->excess[i] = where(counts, slope), memory->velocity[i] = where(counts, step);
        const vf moved = multipliers[i] + prices[i] * vexpm1(step);
        multipliers[i] = vmax(moved, at_least(multipliers[i] * FASTEST_FALL, 1e-15f));
        if (!i) multipliers[0] = vmax(multipliers[0], LEAST_PRICE * priced / (used[0] + TINY));
        total += multipliers[i] * used[i];
    }
    FOR(i, LIMITS) multipliers[i] *= (used[0] + TINY) / (total + TINY);
}
