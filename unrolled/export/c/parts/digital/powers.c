/* ---- The downlink's powers for given beams, by water-filling with a price on each beam's interference. ----
 *
 * With the uplink's disturbance J, the downlink's interference I and the gain c, the Lagrangian is highest at
 * p = (level / J - I / c)+. This is the polite water-filling of Liu, Liu, Xiang and Luo (2011). */

/* poured = (level - floors)+ with the level at which the sum of slopes times that is `total`, or at most `highest`.
 * Returns where `highest` holds. Newton's method from above is exact once no more floors run dry. */
INLINE vi fill(vf *restrict poured, const vf *slopes, const vf *floors, int count, vf total, vf highest) {
    vf lowest = all(HUGE_NUMBER), level = all(HUGE_NUMBER), last;
    FOR(i, count) lowest = vmin(floors[i], lowest);
    /* Counting from the lowest floor keeps the digits of a small total. */
    FOR(i, count) level = vmin((poured[i] = floors[i] - lowest) + total / (slopes[i] + TINY), level);
    do {
        vf sum = total, slope = all(TINY);
        FOR(i, count) {
            sum += where(poured[i] <= level, slopes[i] * poured[i]);
            slope += where(poured[i] <= level, slopes[i]);
        }
        last = level, level = vmin(sum / slope, level);
    } while (any(level < last));
    const vi capped = highest - lowest < level;
    level = choose(capped, at_least(highest - lowest, 0), level);
    FOR(i, count) poured[i] = at_least(level - poured[i], 0);
    return capped;
}

/* The power of a stream that is off. It is too small to matter, and lets its beam and combiner go on adapting. */
INLINE vf least_power(vf total, vf gain, vf disturbance) { return IDLE_POWER * vmin(total, disturbance / gain); }

/* The sum of the streams' rates, each times its user's weight, where the noise has the power `noise`. */
INLINE vf weighted_rate(const Instance *instance, const Downlink *downlink, int s, vf noise) {
    vf sum = {0};
    FOR(k, K)
        sum += instance->weights[k / D] * vlog1p(downlink->signal[s][k] / (downlink->interference[s][k] - 1 + noise));
    return sum;
}

/* Water-fill all streams to the weights.
 * Returns where energy efficiency leaves power unused, by Dinkelbach's method. */
INLINE vi fill_to_weights(Tile *tile, vf budget) {
    const Instance *instance = &tile->instance;
    const Reception *reception = &tile->reception;
    Scratch *scratch = &tile->scratch;
    vf(*powers)[K] = tile->point.downlink, highest = all(HUGE_NUMBER), total = {0};
    FOR(s, S) FOR(k, K) {
        const vf share = scratch->shares[s][k] = instance->weights[k / D] / reception->disturbance[s][k];
        scratch->slopes[s * K + k] = share * reception->price[s][k], total += powers[s][k];
        scratch->floors[s * K + k] =
            at_most(tile->downlink.interference[s][k] / (reception->own[s][k] * share), HUGE_NUMBER);
    }
    if (any(instance->frugal)) {
        const vf efficiency = weighted_rate(instance, &tile->downlink, 0, all(1)) / (instance->circuit + total);
        highest = choose(instance->frugal, at_most(tile->point.multipliers[0] / efficiency, HUGE_NUMBER), highest);
    }
    const vi capped = fill(scratch->poured, scratch->slopes, scratch->floors, S * K, budget, highest);
    FOR(s, S) FOR(k, K) scratch->next[s][k] = scratch->poured[s * K + k] * scratch->shares[s][k];
    return capped;
}

/* Water-fill each user's own streams. Together they cost what they are worth at the uplink's prices, the sum of q I. */
INLINE void fill_each_user(Tile *tile) {
    const Reception *reception = &tile->reception;
    Scratch *scratch = &tile->scratch;
    FOR(user, USERS) {
        vf worth = {0};
        FOR(s, S) FOR(d, D) {
            const int k = user * D + d;
            const vf interference = tile->downlink.interference[s][k];
            worth += tile->point.uplink[s][k] * interference, scratch->slopes[s * D + d] = all(1);
            scratch->floors[s * D + d] =
                at_most(interference * reception->disturbance[s][k] / reception->own[s][k], HUGE_NUMBER);
        }
        fill(scratch->poured, scratch->slopes, scratch->floors, S * D, worth, all(HUGE_NUMBER));
        FOR(s, S) FOR(d, D)
            scratch->next[s][user * D + d] = scratch->poured[s * D + d] / reception->disturbance[s][user * D + d];
    }
}

/* Move the point's downlink powers to the water-filling ones, the more slowly the more interference a beam hears.
 * Returns where they stay below the `budget`, which is the priced power that the limits allow. */
static APART vi water_fill(Tile *tile, vf budget) {
    const Reception *reception = &tile->reception;
    vf(*powers)[K] = tile->point.downlink, priced = {0}, total = {0};
    vi capped = {0};
    transmit(&tile->downlink, reception, powers);
    if (FAIR) fill_each_user(tile);
    else capped = fill_to_weights(tile, budget);
    FOR(s, S) FOR(k, K) total += powers[s][k];
    FOR(s, S) FOR(k, K) {
        const vf kept =
            BY_GRAM && !FAIR ? all(0) : DAMPING * (1 - reception->price[s][k] / reception->disturbance[s][k]);
        const vf moved = tile->scratch.next[s][k] +
                         choose(tile->memory.held[s][k], all(1), kept) * (powers[s][k] - tile->scratch.next[s][k]);
        const vi counts =
            (tile->instance.weights[k / D] + tile->instance.minimum[k / D] > 0) & (reception->scale[s][k] > 0);
        powers[s][k] = where(counts, vmax(moved, least_power(total, reception->own[s][k], all(1))));
        priced += powers[s][k] * reception->price[s][k];
    }
    const vf factor = choose(capped, all(1), budget / (priced + TINY));
    if (!TARGETS) FOR(s, S) FOR(k, K) powers[s][k] *= factor;
    return capped;
}

/* Turn each beam down by the mean excess of the limits that it draws on.
 * That keeps its nulls, unlike scaling antennas. */
static APART void turn_down(Tile *tile, const vf used[LIMITS]) {
    vf *ratios = tile->scratch.used[1], *noise = tile->scratch.used[2];
    ratios_downwards(ratios, &tile->instance, used), sum_downwards(noise, tile->point.multipliers);
    FOR(i, LIMITS) ratios[i] = at_least(ratios[i], 1) * noise[i];
    FOR(s, S) FOR(k, K)
        tile->point.downlink[s][k] /=
            at_least(mean_over_beam(&tile->reception, ratios, s, k) / tile->reception.price[s][k], 1);
}
