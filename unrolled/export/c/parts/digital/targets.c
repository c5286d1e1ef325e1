/* ---- Max-min and the least power: Newton's method on the logarithms of the users' powers, for given beams. ----
 *
 * The Jacobian is I less the share that each user has in each other's interference, so it is never singular. Its
 * transpose gives the prices of the rates. With new beams in each round, this converges quadratically. */

/* A user's rate target. Up to the level 1 it is that share of its minimum, and beyond that it follows its weight. */
INLINE vf target_of(const Instance *instance, int user, vf level) {
    return !UNROLLED_MIN_RATES ? instance->weights[user] * level
                               : vmax(instance->minimum[user] * at_most(level, 1), instance->weights[user] * level);
}

/* Whether a user's target rises with the level. The others stay at their minimum rates. */
INLINE vi follows_level(const Instance *instance, int user, vf level) {
    if (!UNROLLED_MIN_RATES) return ~(vi){0};
    return (level <= 1) | (instance->weights[user] * level >= instance->minimum[user]);
}

/* Each user's rate, where the noise on subcarrier s has the power noise[BAND_OF(s)]. */
INLINE vf user_rate(const Downlink *downlink, int user, const vf noise[BANDS]) {
    vf sum = {0};
    FOR(s, S) FOR(d, D) {
        const int k = user * D + d;
        sum += vlog1p(downlink->signal[s][k] / (downlink->interference[s][k] - 1 + noise[BAND_OF(s)]));
    }
    return sum;
}

/* Fill the Jacobian, and its two right sides: what each user's logarithmic SINR lacks, and that target's slope in
 * the logarithm of the level. */
INLINE void linearize(Tile *tile, vf level) {
    const Downlink *downlink = &tile->downlink;
    Scratch *scratch = &tile->scratch;
    vf each = all(-1), wanted = {0}, slope = {0};
    FOR(user, USERS) {
        vf *row = scratch->jacobian[TARGETS ? user : 0], sum = all(TINY), squares = all(TINY), rate = {0};
        if (SPLITS) FOR(other, USERS) row[other] = all(0);
        FOR(s, S) FOR(d, D) {
            const int j = user * D + d;
            const vf signal = downlink->signal[s][j], interference = downlink->interference[s][j];
            const vf share = SPLITS ? signal / (signal + interference) : all(1), weight = -share / interference;
            FOR(k, K)
                row[k / D] = (SPLITS ? row[k / D] : all(-0.0f)) +
                             weight * tile->reception.cross[s][j][k] * tile->point.downlink[s][k];
            sum += share, squares += share * share;
            if (SPLITS) rate += vlog1p(signal / interference);
        }
        if (SPLITS) FOR(other, USERS) row[other] /= sum;
        row[user] += 1;
        /* Several streams count as so many equal ones. */
        const vf streams = SPLITS ? at_least(sum * sum / squares, 1) : all(1);
        const vf target = target_of(&tile->instance, user, level);
        const vf lack =
            SPLITS ? 1 / vexpm1(rate / streams) : downlink->interference[0][user] / downlink->signal[0][user];
        /* Mostly all users have the same target, whose SINR is then found once. */
        if (any(target / streams != each)) each = target / streams, wanted = vexpm1(each), slope = each + each / wanted;
        const vi counts = tile->instance.minimum[user] > 0;
        scratch->sides[0][user] = where(counts, vlog(clamp(wanted * lack, TINY, HUGE_NUMBER)));
        scratch->sides[1][user] = where(counts & follows_level(&tile->instance, user, level), slope);
    }
}

/* Solve for both right sides by elimination, and leave the factors in the Jacobian, with the diagonal inverted. */
INLINE void eliminate(vf (*restrict matrix)[USERS], vf (*restrict sides)[USERS]) {
    FOR(j, USERS) {
        const vf pivot = matrix[j][j] = 1 / at_least(matrix[j][j], (real)(WIDE ? 1e-15 : 1e-7));
        for (int i = j + 1; i < USERS; i++) {
            const vf factor = matrix[i][j] *= pivot;
            for (int t = j + 1; t < USERS; t++) matrix[i][t] -= factor * matrix[j][t];
            sides[0][i] -= factor * sides[0][j], sides[1][i] -= factor * sides[1][j];
        }
    }
    for (int j = USERS - 1; j >= 0; j--) {
        vf first = sides[0][j], second = sides[1][j];
        for (int t = j + 1; t < USERS; t++) first -= matrix[j][t] * sides[0][t], second -= matrix[j][t] * sides[1][t];
        sides[0][j] = first * matrix[j][j], sides[1][j] = second * matrix[j][j];
    }
}

/* Solve with the transpose of the matrix that `eliminate` has factored. */
INLINE void solve_transposed(vf (*restrict matrix)[USERS], vf *restrict side) {
    FOR(j, USERS) {
        side[j] *= matrix[j][j];
        for (int t = j + 1; t < USERS; t++) side[t] -= matrix[j][t] * side[j];
    }
    for (int j = USERS - 1; j > 0; j--) FOR(t, j) side[t] -= matrix[j][t] * side[j];
}

/* e^x for |x| up to LONGEST_STEP, by Pade's approximant. A step of Newton's needs it exactly only near zero. */
INLINE vf step_factor(vf x) {
    const vf even = 12 + x * x;
    return (even + 6 * x) / (even - 6 * x);
}

/* The power that counts towards each limit, or with a `budget` only towards their sum at their prices, in used[0]. */
INLINE void use_of(vf used[LIMITS], const Reception *reception, vf powers[][K], const vf *budget) {
    if (!budget) use_limits(used, reception, powers);
    else {
        used[0] = all(0);
        FOR(s, S) FOR(k, K) used[0] += powers[s][k] * reception->price[s][k];
    }
}

/* One of Newton's steps towards the highest level that the limits allow. The scratch's `next` gets the new powers, and
 * `*level` is replaced. Returns the largest change of a logarithm of power in the full step. */
static vf newton_step(Tile *tile, vf *level, const vf *given_budget) {
    const vf *budget = BY_DUAL ? given_budget : NULL, *bounds = budget ? budget : tile->instance.bounds;
    Scratch *scratch = &tile->scratch;
    vf(*powers)[K] = tile->point.downlink, (*used)[LIMITS] = scratch->used;
    transmit(&tile->downlink, &tile->reception, powers);
    linearize(tile, *level), eliminate(scratch->jacobian, scratch->sides);
    use_of(used[0], &tile->reception, powers, budget);
    FOR(side, 2) {
        FOR(s, S) FOR(k, K) scratch->next[s][k] = powers[s][k] * scratch->sides[side][k / D];
        use_of(used[1 + side], &tile->reception, scratch->next, budget);
    }
    vf rise = all(HUGE_NUMBER), size = {0};
    FOR(i, budget ? 1 : LIMITS) {
        /* Max-min always uses a single limit up. */
        const vf spare = UNROLLED_MAX_MIN && LIMITS == 1 && !SPLITS
                             ? all(0)
                             : vlog(at_most(bounds[i] / (used[0][i] + TINY), HUGE_NUMBER));
        const vf room = spare * used[0][i] - used[1][i];
        rise = choose(used[2][i] > 0, vmin(room / used[2][i], rise), rise);
    }
    /* The least power stops at the level 1, and any step down pauses there, since the targets bend. */
    const vf to_one = UNROLLED_MIN_RATES ? -vlog(*level) : all(0);
    const vi stops = UNROLLED_MIN_POWER   ? rise >= to_one
                     : UNROLLED_MIN_RATES ? (*level > 1) & (rise < to_one)
                                          : (vi){0};
    rise = choose(stops, to_one, rise);
    FOR(user, USERS) size = vmax(vabs(scratch->sides[0][user] += rise * scratch->sides[1][user]), size);
    const vf length = at_most(LONGEST_STEP / size, 1);
    FOR(user, USERS) {
        const vf factor = step_factor(length * scratch->sides[0][user]);
        FOR(s, S) FOR(d, D) scratch->next[s][user * D + d] = powers[s][user * D + d] * factor;
    }
    rise *= length;
    *level = choose(stops & (length == 1), all(1), choose(rise > 0, *level * (1 + rise), *level / (1 - rise)));
    use_of(used[0], &tile->reception, scratch->next, budget);
    const vf ratio = budget ? at_least(used[0][0] / *budget, TINY) : worst_ratio(&tile->instance, used[0]);
    const vf factor = 1 / (UNROLLED_MIN_POWER ? at_least(ratio, 1) : ratio);
    FOR(s, S) FOR(k, K) scratch->next[s][k] *= factor;
    return size;
}

/* Move the point's downlink powers and the `level` in the `stepping` lanes, until a step is short. Returns its size.
 * A lane takes its last step only at the end. Until then it repeats it, so its neighbours' steps change nothing. */
INLINE vf newton_steps(Tile *tile, vf *level, vi stepping, const vf *budget) {
    for (int step = 1;; step++) {
        vf next_level = *level;
        const vf size = newton_step(tile, &next_level, budget);
        const vi going = stepping & (size > SHORT_STEP);
        const int last = step == (BY_DUAL ? CONVEX_NEWTON_STEPS : NEWTON_STEPS) || !any(going);
        const vi moving = last ? stepping : going;
        copy_where(moving, tile->point.downlink, tile->scratch.next, sizeof tile->scratch.next);
        *level = choose(moving, next_level, *level);
        if (last) return where(stepping, size);
    }
}

/* The share of an SINR that covers the rounding of single precision. */
INLINE vf rounding_margin(const Tile *tile) {
    return WIDE || !UNROLLED_MIN_POWER ? all(0) : SINGLE_MARGIN * vsqrt(tile->reception.strain);
}

/* With one stream for each user, the powers that just meet the minimum rates solve a linear system. Take them where
 * they exist and are within the limits, and return those lanes. The system's matrix is the Jacobian there, with the
 * powers in the scratch's `units`. */
static APART vi solve_exactly(Tile *tile) {
    Scratch *scratch = &tile->scratch;
    vf *powers = tile->point.downlink[0], *exact = scratch->sides[0], *used = scratch->used[0];
    vi found = ~(vi){0};
    FOR(j, USERS) {
        vf *row = scratch->jacobian[TARGETS ? j : 0];
        const vi counts = tile->instance.minimum[j] > 0;
        const vf noise = exact[j] =
            where(counts, tile->instance.least_sinr[j] * (1 + rounding_margin(tile)) / tile->reception.own[0][j]);
        FOR(k, USERS) row[k] = -noise * tile->reception.cross[0][j][k];
        row[j] = all(1), scratch->sides[1][j] = all(0);
    }
    eliminate(scratch->jacobian, scratch->sides);
    FOR(j, USERS) found &= scratch->jacobian[TARGETS ? j : 0][j] < MOST_AMPLIFICATION;
    use_limits(used, &tile->reception, (vf(*)[K])exact);
    found &= worst_ratio(&tile->instance, used) <= 1;
    FOR(j, USERS) {
        powers[j] = choose(found, exact[j], powers[j]);
        scratch->units[j] = choose(found & (exact[j] > 0), exact[j], all(1));
    }
    tile->memory.level = choose(found, all(1), tile->memory.level);
    return found;
}

/* The first guess of the level. With one stream for each user, the powers first answer the interference once. */
INLINE void guess_level(Tile *tile) {
    vf rates = {0}, minimum = all(TINY), ones[BANDS], *powers = tile->point.downlink[0], before = {0};
    vf after = all(TINY);
    FOR(band, BANDS) ones[band] = all(1);
    transmit(&tile->downlink, &tile->reception, tile->point.downlink);
    if (!SPLITS) {
        FOR(k, K) {
            before += powers[k];
            after += powers[k] =
                tile->instance.minimum[k] * tile->downlink.interference[0][k] / tile->reception.own[0][k];
        }
        FOR(k, K) powers[k] *= before / after;
        transmit(&tile->downlink, &tile->reception, tile->point.downlink);
    }
    FOR(user, USERS) rates += user_rate(&tile->downlink, user, ones), minimum += tile->instance.minimum[user];
    tile->memory.level = at_least(rates / minimum, TINY);
}

/* Balance the point's downlink powers in the `active` lanes, and leave the last Jacobian's factors.
 * Returns the size of the last step, which is zero where the powers are exact. */
static vf balance(Tile *tile, vi active) {
    Scratch *scratch = &tile->scratch;
    if (!UNROLLED_MIN_POWER && any(active & (tile->memory.level == 0))) guess_level(tile);
    FOR(user, USERS) scratch->units[user] = all(1);
    const vi exact = tile->exact = UNROLLED_MIN_POWER && !SPLITS ? solve_exactly(tile) : (vi){0};
    const vi stepping = active & ~exact;
    if (!any(stepping)) return all(0);
    if (any(exact)) memcpy(scratch->kept, scratch->jacobian, sizeof scratch->kept);
    const vf size = newton_steps(tile, &tile->memory.level, stepping, NULL);
    if (any(exact)) copy_where(exact, scratch->jacobian, scratch->kept, sizeof scratch->kept);
    return size;
}

/* Move the point's downlink powers on from the design, whose whole power is `total`, to the highest level that the sum
 * of the limits at their prices allows. Returns that level. What those powers use of each limit is the slope of the
 * Lagrangian dual, which is smooth. The design's own use has a kink wherever another limit becomes the tightest, and
 * multipliers that follow it can cycle. */
static APART vf balance_at_prices(Tile *tile, vf total, vi active) {
    const vi stepping = active & ~tile->exact;
    vf level = tile->memory.level, budget = {0};
    FOR(i, LIMITS) budget += tile->point.multipliers[i] * vmin(tile->instance.bounds[i], MOST_ROOM * total);
    if (any(stepping)) newton_steps(tile, &level, stepping, &budget);
    FOR(user, USERS) tile->scratch.units[user] = all(1);
    return level;
}

/* The least power: the most noise, as a factor, with which each user still has its minimum rate.
 * A rate is convex in the noise, so each of Newton's steps ends on the safe side. With one stream none is needed. */
INLINE vf bearable_noise(const Instance *instance, const Downlink *downlink) {
    vf least = all(HUGE_NUMBER);
    FOR(user, USERS) {
        const vf minimum = instance->minimum[user];
        vf noise = SPLITS
                       ? all(1)
                       : downlink->signal[0][user] / instance->least_sinr[user] - (downlink->interference[0][user] - 1);
        FOR(step, SPLITS ? NEWTON_STEPS : 0) {
            vf rate = {0}, slope = all(TINY);
            FOR(s, S) FOR(d, D) {
                const vf signal = downlink->signal[s][user * D + d];
                const vf rest = downlink->interference[s][user * D + d] - 1 + at_least(noise, TINY);
                rate += vlog1p(signal / rest), slope += signal / (signal + rest) / rest;
            }
            noise = choose(noise > 0, noise + (rate - minimum) / slope, noise);
        }
        least = choose(minimum > 0, vmin(noise, least), least);
    }
    return least;
}
