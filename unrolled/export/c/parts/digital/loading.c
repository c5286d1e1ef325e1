/* ---- From the caller's arrays to the lanes. ---- */

INLINE double entry_of(unrolled_limit limit, size_t instance, int index, double otherwise) {
    return limit.values ? limit.values[instance * limit.stride + (size_t)index] : otherwise;
}

/* Check the limits of instance b and put them into a lane. Returns its status. */
static int load_limits(Given *given, const Call *call, size_t b, int lane) {
    double whole = 0, weights = 0, minimum = 0;
    const double total = entry_of(call->total_power, b, 0, INFINITY), first_noise = entry_of(call->noise, b, 0, 1);
    int valid = total > 0 && call->circuit_power > 0;
    FOR(r, R) {
        const double power = entry_of(call->power, b, r, 0), antenna = entry_of(call->antenna_power, b, r, INFINITY);
        valid &= power > 0 && antenna > 0 && (UNROLLED_MIN_POWER || isfinite(power));
        whole += fmin(power, antenna * M);
    }
    FOR(user, USERS) {
        const double noise = entry_of(call->noise, b, user, 1), weight = entry_of(call->weights, b, user, 1);
        const double rate = entry_of(call->min_rates, b, user, 0);
        valid &= noise > 0 && isfinite(noise) && weight >= 0 && rate >= 0;
        weights += weight, minimum += rate;
    }
    if (!(valid && weights > 0 && isfinite(weights + minimum) && (minimum > 0 || !UNROLLED_MIN_POWER)))
        return UNROLLED_BAD_LIMIT;

    whole = fmin(whole, total);
    const double unit = UNROLLED_MIN_POWER ? first_noise : whole, each = (double)S / BANDS / unit;
    const double most = WIDE ? 1e100 : 1e25;
    given->root[lane] = sqrt(unit), given->amplitude[lane] = sqrt(unit / first_noise);
    given->circuit[lane] = (real)fmin(call->circuit_power / unit, most);
    /* Each level overwrites the one above it, where they are the same limit. */
    given->bounds[0][lane] = (real)fmin(whole * S / unit, most);
    FOR(band, BANDS) {
        given->bounds[FIRST_BAND_LIMIT + band][lane] = (real)fmin(whole * each, most);
        FOR(r, R) {
            const double antenna = entry_of(call->antenna_power, b, r, INFINITY);
            const double power = fmin(whole, fmin(entry_of(call->power, b, r, 0), antenna * M));
            given->bounds[FIRST_RRH_LIMIT + band * R + r][lane] = (real)fmin(power * each, most);
            FOR(m, RRH_LEAVES > 1 ? M : 0)
                given->bounds[FIRST_LEAF_LIMIT + (band * R + r) * M + m][lane] =
                    (real)fmin(fmin(power, antenna) * each, most);
        }
    }
    FOR(user, USERS) {
        given->relative[user][lane] = (real)sqrt(first_noise / entry_of(call->noise, b, user, 1));
        given->weights[user][lane] = (real)(entry_of(call->weights, b, user, 1) * USERS / weights);
        given->minimum[user][lane] = (real)(fmin(entry_of(call->min_rates, b, user, 0) * LN2, MOST_RATE * D) * S);
        if (UNROLLED_SERVING) FOR(r, R)
            given->serving[user][r][lane] =
                -(call->serving.values[b * call->serving.stride + (size_t)(user * R + r)] != 0);
    }
    return UNROLLED_OK;
}

/* The limits of the instances `indices`. A lane that is refused gets harmless ones, and its result is dropped. */
static void load_given(Given *given, const Call *call, const size_t indices[LANES]) {
    const int shared = !(call->power.stride | call->noise.stride | call->weights.stride | call->antenna_power.stride |
                         call->total_power.stride | call->min_rates.stride | call->serving.stride);
    if (shared && given->loaded) return;
    FOR(lane, LANES) if ((given->status[lane] = load_limits(given, call, indices[lane], lane)) != UNROLLED_OK) {
        given->root[lane] = given->amplitude[lane] = 1, given->circuit[lane] = 1;
        FOR(i, LIMITS) given->bounds[i][lane] = 1;
        FOR(user, USERS) given->relative[user][lane] = given->weights[user][lane] = given->minimum[user][lane] = 1;
        if (UNROLLED_SERVING) FOR(user, USERS) FOR(r, R) given->serving[user][r][lane] = 0;
    }
    FOR(lane, LANES) {
        given->roots[lane] = (real)given->root[lane];
        given->amplitudes[lane] = (real)given->amplitude[lane];
    }
    given->loaded = 1;
}

/* The channel over the root of the noise, or only its Gram matrix.
 * unrolled_problem has the conjugate of what unrolled_downlink has. */
static APART void load_channel(Tile *tile, const Call *call, const size_t indices[LANES]) {
    const Given *given = &tile->given;
    const void *arrays[LANES];
    const vf amplitude = call->narrow ? given->amplitudes : all(1);
    point_at(arrays, call->h, call->narrow, (size_t)S * ROWS * T, indices);
    FOR(user, USERS) tile->instance.factors[user] = amplitude * given->relative[user];
#if LIFTS && !WIDE
    if (lifts(call)) {
        read_gram(tile, arrays);
        return;
    }
#endif
    FOR(s, S) FOR(row, ROWS) {
        const vf factor = tile->instance.factors[row / A];
        const size_t offset = 2 * (size_t)(s * ROWS + row) * T;
        if (R == 1 && call->narrow)
            read_row(tile->instance.h[s][row], 1, arrays, 1, offset, T, given->amplitude, (vc){factor, factor});
        else read_row(tile->instance.h[s][row], 1, arrays, 0, offset, T, given->amplitude, (vc){factor, -factor});
    }
    if (BY_GRAM) FOR(s, S)
        product(by_rows(tile->instance.gram[s], K), by_rows(tile->instance.h[s][0], PADDED),
                by_rows(tile->instance.h[s][0], PADDED), K, K, T, 1);
}

/* Number the distinct serving sets. */
INLINE void list_sets(Instance *instance, const Given *given) {
    instance->set_count = !UNROLLED_SERVING;
    if (UNROLLED_SERVING) FOR(lane, LANES) FOR(user, USERS) {
        unsigned char *own = instance->sets[instance->set_count];
        int set = 0;
        FOR(r, R) own[r] = given->serving[user][r][lane] != 0;
        while (memcmp(instance->sets[set], own, R)) set++;
        instance->set_of[user][lane] = set, instance->set_count += set == instance->set_count;
    }
}

/* The users' gains from their serving RRHs, and in `heard` those from all RRHs. */
INLINE void measure_channel(Instance *instance, const Given *given, vf heard[USERS]) {
    FOR(user, USERS) instance->gains[user] = heard[user] = all(0);
    FOR(s, S) FOR(row, ROWS) FOR(r, R) {
        const vf gain =
            (BY_GRAM ? instance->gram[s][row * K + row].re : squared_norm(instance->h[s][row] + r * M, M)) / S;
        heard[row / A] += gain;
        instance->gains[row / A] += UNROLLED_SERVING ? where(given->serving[row / A][r], gain) : gain;
    }
}

/* The weights and minimum rates. Under a fair objective, users whom no RRH reaches do not count. See `target_of`. */
INLINE void set_targets(Instance *instance, const Given *given) {
    vf strongest = {0}, lowest = all(HUGE_NUMBER), reach = at_most(given->bounds[0] / S, HUGE_NUMBER);
    FOR(user, USERS) strongest = vmax(strongest, instance->gains[user]);
    const vf least_gain = (real)UNREACHABLE_SNR * vmin(strongest, 1 / reach);
    instance->abandons = (vi){0};
    FOR(user, USERS) {
        const vi counts = FAIR ? instance->gains[user] > least_gain : ~(vi){0};
        instance->abandons |= ~counts & (given->minimum[user] > 0);
        const vf weight = instance->weights[user] = where(counts, UNROLLED_MIN_POWER ? all(0) : given->weights[user]);
        const vf minimum = instance->minimum[user] =
            where(counts, given->minimum[user] * (UNROLLED_MAX_MIN ? 1 + 2 * RATE_MARGIN : 1));
        if (UNROLLED_MIN_POWER) instance->least_sinr[user] = vexpm1(minimum / (S * D));
        if (UNROLLED_MAX_MIN && UNROLLED_MIN_RATES)
            lowest = choose(weight > 0, vmin(at_least(minimum, LEAST_RATE) / weight, lowest), lowest);
    }
    if (UNROLLED_MAX_MIN) FOR(user, USERS) {
        if (UNROLLED_MIN_RATES) instance->weights[user] *= lowest;
        instance->minimum[user] = vmax(instance->minimum[user], instance->weights[user]);
    }
}

/* The power that a user would need for its rate target, up to a common factor, if there were no interference. */
INLINE vf first_share(const Instance *instance, int user) {
    const vf rate = instance->minimum[user] / (S * D);
    if (!TARGETS) return where(instance->gains[user] > 0, instance->weights[user]);
    return where(rate > 0, (UNROLLED_MIN_POWER ? instance->least_sinr[user] : rate) / instance->gains[user]);
}

/* Choose the unit of power: the limit, or what the objective will roughly use if that is less. A user whose SNR
 * would exceed MAX_SNR is treated as having more noise. */
INLINE void set_unit(Instance *instance, const Given *given, const vf heard[USERS], int keeps_h) {
    vf unit = given->bounds[0] / S, needed = {0}, strongest = all(TINY), loudest = {0};
    FOR(user, USERS) strongest = vmax(strongest, instance->gains[user]), loudest = vmax(loudest, heard[user]);
    if (UNROLLED_MIN_POWER) FOR(user, USERS) needed += D * first_share(instance, user);
    if (UNROLLED_MIN_POWER) unit = choose(needed > 0, vmin(needed, unit), all(1));
    if (any(instance->frugal))
        unit = choose(instance->frugal, vmin(given->circuit + vsqrt(2 * given->circuit / strongest), unit), unit);
    instance->unit = unit, instance->circuit = given->circuit / unit;
    FOR(i, LIMITS) instance->bounds[i] = at_most(given->bounds[i] / unit, (real)MAX_SNR * S);
    if (!any((unit != 1) | (loudest > (real)MAX_SNR))) return;
    FOR(s, S) FOR(row, ROWS) {
        const vf gain = vmin((real)MAX_SNR / heard[row / A], unit), factor = vsqrt(gain);
        if (keeps_h) FOR(t, T) instance->h[s][row][t] = scaled(instance->h[s][row][t], factor);
        if (BY_GRAM) FOR(j, row + 1) instance->gram[s][row * K + j] = scaled(instance->gram[s][row * K + j], factor);
        if (BY_GRAM) for (int j = row; j < K; j++)
            instance->gram[s][j * K + row] = scaled(instance->gram[s][j * K + row], factor);
        if (!s && row % A == 0) instance->gains[row / A] *= gain, instance->factors[row / A] *= factor;
    }
}

/* Fill the tile's instance. Returns the lanes whose numbers are out of this precision's range. */
static vi load(Tile *tile, const Call *call, const size_t indices[LANES]) {
    Instance *instance = &tile->instance;
    vf *heard = tile->scratch.rates, strongest = {0};
    vi usable = ~(vi){0};
    load_given(&tile->given, call, indices), load_channel(tile, call, indices), list_sets(instance, &tile->given);
    measure_channel(instance, &tile->given, heard);
    instance->frugal = (vi){0} - (!FAIR && S == 1 && isfinite(call->circuit_power));
    FOR(user, USERS) usable &= heard[user] < (real)(WIDE ? 1e250 : 1e20), strongest = vmax(strongest, heard[user]);
    if (!WIDE) usable &= strongest > 1e-20f;
    set_targets(instance, &tile->given), set_unit(instance, &tile->given, heard, WIDE || !lifts(call));
    if (!WIDE) {
        strongest = all(0);
        FOR(user, USERS) {
            strongest =
                vmax(strongest, where(instance->weights[user] + instance->minimum[user] > 0, instance->gains[user]));
            if (FAIR)
                usable &= (instance->gains[user] > LEAST_SINGLE_SNR) |
                          (instance->weights[user] + instance->minimum[user] == 0);
        }
        usable &= (strongest > LEAST_SINGLE_SNR) & (strongest < (real)MAX_SNR / 2);
    }
    if (UNROLLED_SERVING) memset(tile->reception.beams, 0, sizeof tile->reception.beams);
    return ~usable;
}
