/* ---- One round: the beams, the powers, the multipliers, the combiners, and the prices for the next round. ---- */

#define SWITCHES (!FAIR || SPLITS) /* whether a stream may be off */

/* What a nat of each user's rate is worth, up to a common factor. */
INLINE void price_rates(vf worth[USERS], Tile *tile) {
    const Downlink *downlink = &tile->downlink;
    vf *noise = tile->scratch.used[1];
    if (TARGETS) sum_downwards(noise, tile->point.multipliers);
    FOR(user, USERS) {
        worth[user] = TARGETS ? all(0) : tile->instance.weights[user];
        if (UNROLLED_PROPORTIONAL_FAIR) worth[user] /= tile->scratch.rates[user] + TINY;
        if (TARGETS) FOR(s, S) FOR(d, D)
            worth[user] +=
                tile->point.downlink[s][user * D + d] * mean_over_beam(&tile->reception, noise, s, user * D + d);
    }
    /* The prices of rate targets must be exact, and the design's Jacobian is for other powers or combiners. */
    if (BY_DUAL || (TARGETS && A > 1)) {
        linearize(tile, tile->memory.level);
        eliminate(tile->scratch.jacobian, tile->scratch.sides);
    }
    if (UNROLLED_MIN_POWER && A == 1) FOR(user, USERS) worth[user] /= tile->scratch.units[user];
    if (TARGETS) solve_transposed(tile->scratch.jacobian, worth);
    if (UNROLLED_MIN_POWER && A == 1) FOR(user, USERS) worth[user] *= tile->scratch.units[user];
    if (TARGETS) FOR(user, USERS) {
        vf sum = all(TINY);
        FOR(s, S) FOR(d, D)
            sum += downlink->signal[s][user * D + d] /
                   (downlink->signal[s][user * D + d] + downlink->interference[s][user * D + d]);
        worth[user] /= sum;
    }
}

/* The next uplink powers are the prices of interference: worth times SINR / (1 + SINR) / I, scaled to the sum `total`.
 * Scales `worth` alike, and returns what the new beams are expected to gain, in power. */
INLINE vf price_interference(vf next[S][K], vf worth[USERS], const Tile *tile, vf total) {
    const Downlink *downlink = &tile->downlink;
    vf sum = all(TINY), gain = {0};
    FOR(s, S) FOR(k, K) {
        const vf signal = downlink->signal[s][k], interference = downlink->interference[s][k];
        sum += next[s][k] = worth[k / D] * signal / ((signal + interference) * interference);
    }
    const vf factor = total / sum;
    FOR(user, USERS) worth[user] *= factor;
    FOR(s, S) FOR(k, K) {
        const vf floor = tile->reception.disturbance[s][k] / tile->reception.own[s][k];
        /* A convex problem wakes no stream, and other RRHs than its own could hear even an idle one. */
        const vf least = CONVEX && UNROLLED_SERVING ? all(0) : IDLE_POWER * vmin(total, floor);
        next[s][k] = at_least(vmax(next[s][k] * factor, least), TINY);
        const vf change = next[s][k] - tile->point.uplink[s][k];
        /* Other RRHs may hear a user far better than its own do, and rate targets need the whole saving. */
        if (TARGETS && UNROLLED_SERVING) FOR(j, K) {
            const vf error = clamp(ERROR_AT(&tile->reception, s, k, j), 1e-14f, 1);
            gain += tile->reception.cross[s][k][j] * tile->point.downlink[s][j] * change * change * (1 - error) /
                    (tile->point.uplink[s][k] * error + next[s][k] * (1 - error));
        } else gain += (downlink->interference[s][k] - 1) * change * (change / (floor + next[s][k]));
        if (FAIR && (SPLITS || !TARGETS)) gain += change * (change / (tile->point.uplink[s][k] + next[s][k]));
    }
    return gain;
}

/* The share below the limits at which the least power aims. It shrinks as the limits' prices rise. */
INLINE vf limit_margin(const Tile *tile) { return LIMIT_MARGIN * tile->point.multipliers[0]; }

/* The lowest ln(use / bound) that the whole power counts as having. The least power treats it as limited to what the
 * minimum rates would take, or to its own limit if that is less. So rates out of reach get the multipliers of max-min.
 * Energy efficiency has no limit on it where it is `free`. */
INLINE vf least_excess_of(const Tile *tile, vf level, vi free) {
    if (UNROLLED_MIN_POWER) return vlog(level) * tile->memory.elasticity - limit_margin(tile);
    return where(~free, all(-HUGE_NUMBER));
}

/* The power by which the limits with a price are missed, at those prices.
 * Where `free`, the whole power has no limit. */
INLINE vf slackness(const Tile *tile, const vf used[LIMITS], vi free) {
    const vf aim = UNROLLED_MIN_POWER ? 1 - limit_margin(tile) : all(1);
    vf sum = at_least(worst_ratio(&tile->instance, used) - 1, 0) * used[0];
    FOR(i, LIMITS)
        sum += where(i ? ~(vi){0} : ~free,
                     tile->point.multipliers[i] * vmin(vabs(aim * tile->instance.bounds[i] - used[i]), 1e3f * used[0]));
    return sum;
}

/* The share by which the round's design falls short of the level, after a last step of Newton's of that `size`. */
INLINE vf imbalance(const Tile *tile, vf size) {
    const vf score = tile->now.score, level = tile->memory.level;
    const vf reached = choose(score < 0, score + 1, UNROLLED_MIN_POWER ? tile->scratch.noise[0] : score);
    const vf lack =
        where(size > 0, (UNROLLED_MIN_POWER ? vabs(1 - reached / level) : at_least(1 - reached / level, 0)) +
                            size * size * size * size);
    /* The minimum rates are within reach at the level 1, so no miss is small enough. */
    return UNROLLED_MIN_RATES ? choose((score < 0) & (level >= 1), all(1), lack) : lack;
}

/* The lanes whose round single precision has resolved. For the least power that takes exact powers, whose margin costs
 * little of the `total`, at least in the `last` round. */
INLINE vi is_resolved(const Tile *tile, vf total, vi last) {
    const real most = TARGETS ? MOST_TARGET_STRAIN : MOST_STRAIN;
    const vi resolved = (tile->reception.strain < most * most) & (vabs(tile->now.score) < HUGE_NUMBER);
    vf worth = {0};
    if (!UNROLLED_MIN_POWER) return resolved;
    FOR(k, K) worth += tile->point.uplink[0][k] * tile->downlink.interference[0][k];
    return resolved & (~last | (tile->exact & (rounding_margin(tile) * worth < MOST_MARGIN * total)));
}

/* Run a round from the tile's `point`: `now` gets its design, and `point` moves on. Returns the share of the objective
 * that another round is expected to gain. `*strained` gets the lanes that need double precision. */
static vf run_round(Tile *tile, int round, real tolerance, vi active, vi *strained) {
    const Instance *instance = &tile->instance;
    Point *point = &tile->point;
    Scratch *scratch = &tile->scratch;
    vf *used = scratch->used[0], *worth = scratch->worth, budget = {0}, newton = {0}, slack = {0}, combining = {0};
    receive(tile, point);
    FOR(i, LIMITS) budget += point->multipliers[i] * instance->bounds[i];
    vi free = !TARGETS || SPLITS ? water_fill(tile, budget) : (vi){0};
    if (TARGETS && SPLITS && LIMITS > 1) use_limits(used, &tile->reception, point->downlink), turn_down(tile, used);
    if (TARGETS) newton = balance(tile, active), free = UNROLLED_MIN_POWER ? tile->memory.level == 1 : (vi){0};
    use_limits(used, &tile->reception, point->downlink);
    const vf total = used[0], base_price = point->multipliers[0];
    vf asked = total; /* the whole of the powers that the prices ask for */

    tile->now.point = *point;
    if (LIMITS > 1) slack = slackness(tile, used, free);
    if (LIMITS > 1 && !BY_DUAL) {
        if (!TARGETS) turn_down(tile, used);
        move_multipliers(tile, used, least_excess_of(tile, tile->memory.level, free));
        use_limits(used, &tile->reception, point->downlink);
    }
    if (A > 1) {
        transmit(&tile->downlink, &tile->reception, point->downlink);
        FOR(s, S) FOR(k, K)
            scratch->shares[s][k] = vlog1p(tile->downlink.signal[s][k] / tile->downlink.interference[s][k]);
    }
    hear(tile, point);
    tile->now.score = score_of(tile, used);
    FOR(s, S) FOR(k, K) tile->now.point.downlink[s][k] = point->downlink[s][k] / scratch->noise[BAND_OF(s)];
    if (BY_DUAL) {
        memcpy(scratch->shares, point->downlink, sizeof point->downlink);
        const vf level = balance_at_prices(tile, total, active);
        use_limits(used, &tile->reception, point->downlink), asked = used[0];
        move_multipliers(tile, used, least_excess_of(tile, level, free));
        transmit(&tile->downlink, &tile->reception, point->downlink);
    }

    price_rates(worth, tile);
    vf gain = price_interference(scratch->next, worth, tile, asked), value = all(TINY);
    if (BY_DUAL) memcpy(point->downlink, scratch->shares, sizeof point->downlink);
    FOR(user, USERS) value += worth[user] * scratch->rates[user];
    if (UNROLLED_MIN_POWER && LIMITS > 1) tile->memory.elasticity = value / (asked + TINY);
    if (A > 1) FOR(s, S) FOR(k, K)
        combining += worth[k / D] *
                     (vlog1p(tile->downlink.signal[s][k] / tile->downlink.interference[s][k]) - scratch->shares[s][k]);
    if (SWITCHES || A > 1) weigh_switches(&tile->now.switches, tile, worth, value);
    memcpy(point->uplink, scratch->next, sizeof point->uplink);
    if (A > 1) push_combiners(point, &tile->memory, tile->now.score);
    /* A stream is not switched while the combiners still make room for it. */
    const vf switched = SWITCHES ? switch_best(tile, at_least(PATIENCE * combining / value, tolerance), round) : all(0);

    if (UNROLLED_MIN_POWER) value = choose(free, base_price * total, value);
    if (UNROLLED_MAX_MIN && UNROLLED_MIN_RATES) {
        /* Whatever is gained goes to the users above their minimum rates. */
        value = all(TINY);
        FOR(user, USERS)
            value += where(follows_level(instance, user, tile->memory.level), worth[user] * scratch->rates[user]);
    }
    /* Short of the minimum rates, a gain counts against what is missing. */
    const vi short_of = UNROLLED_MIN_RATES ? tile->now.score < 0 : (vi){0};
    value *= choose(short_of, clamp(-tile->now.score / (2 * tolerance), 1e-3f, 1), all(1));
    const vf expected = (gain + slack + COMBINER_FORESIGHT * vabs(combining)) / value + switched +
                        (TARGETS ? imbalance(tile, newton) : all(0));
    if (!WIDE) *strained |= active & ~is_resolved(tile, total, expected <= tolerance);
    return expected;
}

/* Forget the last start. */
INLINE void begin(Tile *tile) {
    memset(&tile->memory, 0, sizeof tile->memory);
    FOR(i, LIMITS) tile->memory.step_sizes[i] = all(1);
    tile->memory.level = all(UNROLLED_MIN_POWER);
}

/* Run up to `rounds` rounds from the tile's `point` in the `active` lanes, and keep the best design met in `best`. */
static void iterate(Tile *tile, int rounds, real tolerance, vi active, vi *strained, Progress *progress, int count,
                    double share) {
    vi leads = {0};
    for (int round = 0; round < rounds && any(active) && !progress->stopped; round++) {
        if (SWITCHES && round == 1) memset(tile->memory.held, 0, sizeof tile->memory.held);
        const vf expected = run_round(tile, round, tolerance, active, strained);
        const vi better =
            active & (tile->now.score > tile->best.score) & (!WIDE && UNROLLED_MIN_POWER ? tile->exact : active);
        copy_where(better, &tile->best, &tile->now, sizeof tile->best);
        leads |= better, active &= (expected > tolerance) & ~*strained;
        /* A lane that has finished keeps the beams of its best design, so that they need not be made again. */
        if (BY_GRAM) copy_where(~active, tile->point.uplink, tile->best.point.uplink, sizeof tile->point.uplink);
        if (progress->workspace->progress) report(progress, count, share);
    }
    tile->best.unfinished = (tile->best.unfinished & ~leads) | (leads & active);
}
