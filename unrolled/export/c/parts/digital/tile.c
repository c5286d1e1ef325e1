/* ---- One tile from the caller's arrays to the caller's precoders. ---- */

/* Score the caller's start, and make `point` the one that goes on from it. `start` is scaled into the limits.
 * Returns its score, and marks in `bad` the lanes where it is not finite. */
static APART vf take_start(Tile *tile, const Call *call, const size_t indices[LANES], vi *bad) {
    Reception *reception = &tile->reception;
    Scratch *scratch = &tile->scratch;
    Point *point = &tile->point;
    const void *arrays[LANES];
    double factors[LANES];
    vf factor = vrsqrt(tile->instance.unit) / (call->narrow ? tile->given.roots : all(1)), check = {0};
    FOR(lane, LANES) factors[lane] = 1 / tile->given.root[lane];
    point_at(arrays, call->start, call->narrow, (size_t)S * T * K, indices);
    *point = tile->first, begin(tile), sum_downwards(scratch->used[0], point->multipliers);
    FOR(s, S) {
        FOR(t, T)
            read_row(&tile->start[s][0][t], PADDED, arrays, call->narrow, 2 * (size_t)(s * T + t) * K, K, factors,
                     (vc){factor, -factor});
        FOR(k, K) FOR(t, T) {
            vc *entry = &tile->start[s][k][t];
            check += 0 * squared(*entry);
            if (UNROLLED_SERVING) *entry = choose_complex(tile->given.serving[k / D][t / M], *entry, (vc){{0}, {0}});
            reception->beams[s][k][t] = *entry;
        }
        product(by_rows(scratch->heard[0], K), by_rows(tile->instance.h[s][0], PADDED),
                by_rows(tile->start[s][0], PADDED), ROWS, K, T, 0);
        FOR(k, K) take_gains(tile, point, s, k, k, ~(vi){0});
        measure_beams(reception, point, s, scratch->used[0]);
        FOR(k, K) point->downlink[s][k] = where(reception->scale[s][k] > 0, 1 / reception->scale[s][k]);
    }
    *bad = check != 0;
    hear(tile, point), use_limits(scratch->used[0], reception, point->downlink);
    const vi sends = scratch->used[0][0] > 0;
    tile->exact = (vi){0};
    const vf score = score_of(tile, scratch->used[0]);
    FOR(s, S) FOR(k, K) {
        const vf share = 1 / scratch->noise[BAND_OF(s)];
        FOR(t, T) tile->start[s][k][t] = scaled(tile->start[s][k][t], vsqrt(share));
        /* A user that must be served needs some power to grow from. */
        scratch->shares[s][k] =
            point->downlink[s][k] * share + (FAIR ? IDLE_POWER * tile->first.downlink[s][k] : all(0));
        if (A > 1) {
            const vi silent = squared_norm(COMBINER_OF(point, s, k), A) == 0;
            copy_where(silent, COMBINER_OF(point, s, k), COMBINER_OF(&tile->first, s, k), A * sizeof(vc));
        }
    }
    share_power(point, &tile->instance, scratch->shares);
    if (UNROLLED_SERVING) memset(reception->beams, 0, sizeof reception->beams);
    return choose(sends & ~*bad, score, all(-HUGE_NUMBER));
}

/* Make the reception that of the best design, and give the scratch's `next` the squared amplitudes of its beams. */
INLINE void receive_best(Tile *tile, vi wanted) {
    const Reception *reception = &tile->reception;
    const Point *best = &tile->best.point;
    vi stale = {0};
    FOR(s, S) FOR(k, K) stale |= best->uplink[s][k] != tile->reception.uplink[s][k];
    if (!BY_GRAM || any(stale & wanted)) receive(tile, best);
    FOR(s, S) FOR(k, K) {
        /* A stream that is off gets no power at all. */
        const vf power = best->downlink[s][k];
        const vi on = FAIR || A > 1 ? power > 0 : power * at_least(reception->own[s][k], 1) > OFF_POWER;
        tile->scratch.next[s][k] = where(on, power * reception->scale[s][k]);
    }
}

/* Form the best design's beams, or take the caller's start where that `wins`, and write them to the `arrays` that are
 * not NULL. The limits are enforced here, on the numbers that are written. Returns the lanes that are not finite. */
static APART vi write_tile(Tile *tile, const Call *call, void *const arrays[LANES], vi wins) {
    Reception *reception = &tile->reception;
    vf(*squares)[K] = tile->scratch.next, *used = tile->scratch.used[0], check = {0};
    FOR(leaf, LEAVES) used[FIRST_LEAF_LIMIT + leaf] = all(0);
    FOR(s, S) {
        if (BY_GRAM) FOR(k, K) FOR(j, K) tile->scratch.matrix[k * K + j] = hermitian_entry(reception->inverse[s], j, k);
        if (BY_GRAM)
            product(by_columns(reception->beams[s][0], PADDED), by_columns(tile->instance.h[s][0], PADDED),
                    by_rows(tile->scratch.matrix, K), T, K, K, 0);
        if (any(wins)) copy_where(wins, reception->beams[s], tile->start[s], sizeof tile->start[s]);
        FOR(k, K) squares[s][k] = choose(wins, all(1), squares[s][k]);
        FOR(k, K) FOR(leaf, BAND_LEAVES)
            used[FIRST_LEAF_LIMIT + BAND_OF(s) * BAND_LEAVES + leaf] +=
                squares[s][k] * squared_norm(reception->beams[s][k] + leaf * (T / BAND_LEAVES), T / BAND_LEAVES);
    }
    sum_upwards(used), band_ratios(tile->scratch.noise, tile, used);
    FOR(s, S) {
        const vf factor =
            tile->instance.unit / at_least(tile->scratch.noise[BAND_OF(s)] * (real)(WIDE ? 1 : 1 + 6e-7), 1);
        FOR(k, K)
            check += 0 * (squares[s][k] = vsqrt(squares[s][k] * factor) * (call->narrow ? tile->given.roots : all(1)));
        if (R == 1 && call->narrow) write_beams(arrays, reception, s, 1, squares[s], tile->given.root);
        else write_beams(arrays, reception, s, 0, squares[s], tile->given.root);
    }
    return check + 0 * used[0] != 0;
}

/* Write the precoders of the `wanted` lanes. Returns those that are not finite. */
INLINE vi store(Tile *tile, const Call *call, const size_t indices[LANES], vi wanted, vi wins) {
    void *arrays[LANES];
    receive_best(tile, wanted);
    point_at((const void **)arrays, call->w, call->narrow, (size_t)S * T * K, indices);
    if (any(~wanted)) FOR(lane, LANES) if (!wanted[lane]) arrays[lane] = NULL;
#if LIFTS && !WIDE
    if (lifts(call)) {
        vf *amplitudes = tile->scratch.next[0];
        /* A little less than the limit rarely needs a second pass. */
        FOR(k, K)
            amplitudes[k] =
                vsqrt(amplitudes[k] * tile->instance.unit * (UNROLLED_MIN_POWER ? 1 : 1 - 3e-6f)) * tile->given.roots;
        return wanted & lift_tile(tile, call, indices, arrays, amplitudes);
    }
#endif
    return wanted & write_tile(tile, call, arrays, wins);
}

/* Solve the first `count` of the instances `indices`, and return whether all are done and well. If not, each gets its
 * status in `outcomes`, or what it still needs. Unless the call is `thorough`, a few that need further starts are left
 * for a tile that they fill. */
static int solve_tile(Tile *tile, const Call *call, const Plan *plan, const size_t *given, int count, int thorough,
                       int *outcomes, Progress *progress) {
    size_t indices[LANES];
    vi strained = {0}, bad_start = {0}, deferred = {0};
    FOR(lane, LANES) indices[lane] = given[SMALLER(lane, count - 1)];
    const vi out_of_range = load(tile, call, indices), present = (vi){EACH_LANE(OF_PAIR, 0, 1)} < count;
    vi active = (tile->given.status == UNROLLED_OK) & ~out_of_range;
    make_first(tile);
    vf start_score = all(-HUGE_NUMBER);
    tile->best.score = start_score, tile->best.point = tile->first, tile->best.unfinished = (vi){0};
    tile->reception.uplink[0][0] = all(0);
    /* Only double precision can tell whether a start just meets its minimum rates. */
    if (call->start && !WIDE && UNROLLED_MIN_POWER) strained = active;
    else if (call->start) {
        start_score = take_start(tile, call, indices, &bad_start), active &= ~bad_start;
        begin(tile);
        iterate(tile, plan->rounds, (real)plan->tolerance, active & (start_score > -HUGE_NUMBER), &strained, progress,
                count, 0);
    }
    begin(tile), tile->point = tile->first;
    iterate(tile, plan->rounds, (real)plan->tolerance, active & ~strained, &strained, progress, count, 0);

    vi further = active & ~strained & ((plan->starts > 1 ? is_doubtful(tile, (real)plan->least_hope) : (vi){0}) |
                                       (plan->last_rounds ? tile->best.unfinished : (vi){0}));
    if (any(further)) {
        if (thorough || 4 * lanes_in(further) > 3 * LANES) search(tile, plan, further, &strained, progress, count);
        else deferred = further;
    }
    if (!WIDE) strained |= active & (tile->best.score == -HUGE_NUMBER);
    const vi wanted = active & ~strained & ~deferred & present;
    const vi failed = any(wanted) && !progress->stopped
                          ? store(tile, call, indices, wanted, start_score > tile->best.score)
                          : (vi){0};
    const vi missed = UNROLLED_MIN_RATES
                          ? (vmax(start_score, tile->best.score) < -RATE_TOLERANCE) | tile->instance.abandons
                          : (vi){0};
    if (!any(present & (~wanted | failed | missed))) return !progress->stopped;
    FOR(lane, count) {
        const int trouble = out_of_range[lane] || failed[lane] ? UNROLLED_OUT_OF_RANGE
                            : bad_start[lane]                  ? UNROLLED_BAD_START
                                                               : UNROLLED_OK;
        outcomes[lane] = tile->given.status[lane]               ? (int)tile->given.status[lane]
                         : !WIDE && (trouble || strained[lane]) ? NEEDS_DOUBLE
                         : deferred[lane]                       ? NEEDS_STARTS
                         : trouble                              ? trouble
                         : missed[lane]                         ? UNROLLED_RATES_MISSED
                                                                : UNROLLED_OK;
    }
    return 0;
}
