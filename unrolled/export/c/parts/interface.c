/* ---- The functions of unrolled.h. ---- */

/* No function is entered twice at once, so the sum of all LOCAL arrays is enough. */
/* @SCRATCH_BYTES@ */

/* Solve the tile's instances, from `first` on, by the `count` passes in `found`. Returns the first status that is not
 * UNROLLED_OK. */
static int solve_tile(Tile *tile, const unrolled_problem *problem, const unrolled_design *design, size_t first,
                      const unrolled_design *start, const Pass *found, int count, Pool *pools, Progress *progress,
                      Scratch scratch) {
    int result = UNROLLED_OK;
    /* A refused instance's lane stays zero; lanes never mix, and its result is dropped. */
    memset(tile->settings, 0, sizeof tile->settings);
    if (REDUCED) memset(tile->spans, 0, sizeof tile->spans);
    if (start) memset(&tile->warm, 0, sizeof tile->warm);
    FOR(i, tile->instances) {
        Frame *frame = tile->frames + i;
        frame->status = check(problem, first + i);
        if (frame->status == UNROLLED_OK)
            frame->status = normalize(problem, first + i, tile->settings, tile->spans, i, frame, scratch);
    }
    FOR(s, S) complete(tile->settings + s, tile->spans + s, scratch);
    set_damping(tile->settings);
    plan_sharing(tile->settings, scratch);
    FOR(lane, SIDE_LANES) tile->held[lane] = lane < tile->instances ? lane : -1;
    if (start) load_start(problem, start, first, tile->instances, tile->frames, tile->spans, &tile->warm, scratch);

    pools[2] = emptied(pools[2], 1);
    FOR(i, count) spend(tile, found + i, start != NULL, pools, progress, scratch);
    if (progress->stopped) return UNROLLED_STOPPED;
    FOR_GROUPS(s)
        finish(problem, design, first, tile->instances, tile->frames, s, pools[2].rows, tile->spans + s, scratch);
    FOR(i, tile->instances) {
        int status = tile->frames[i].status;
        if (status != UNROLLED_OK) send_nothing(problem, design, first + i);
        if (design->status) design->status[first + i] = status;
        if (result == UNROLLED_OK) result = status;
    }
    return result;
}

/* Return how many Candidates the pools need: the survivors of a first stage, the winner of a second, and the winner of
 * all passes. */
static size_t pool_rows(const Pass *found, int count) {
    int rows = 1;
    FOR(i, count) if (found[i].count > 1) rows = LARGER(rows, found[i].stages[1].width);
    return (size_t)rows + 2;
}

#define BYTES_WITH(rows) \
    (ALIGNMENT - 1 + ALIGNED(sizeof(Tile)) + SCRATCH_BYTES + (rows) * (sizeof(Candidate) + sizeof(vf)))

/* Check the arguments, lay out the workspace, and solve the instances tile by tile. The workspace holds the tile, the
 * scratch, the pools' candidates and their scores, in this order. */
static int solve_all(const unrolled_workspace *workspace, const unrolled_problem *problem,
                     const unrolled_design *design, size_t first, size_t count, const unrolled_settings *settings) {
    Pass found[MOST_PASSES];
    int searches = settings ? passes(settings, found) : 0;
    size_t rows = pool_rows(found, searches);
    const unrolled_design *start = searches ? settings->start : NULL;
    if (!searches || !problem || !problem->h || !problem->power.values || !problem->capacity.values ||
        !problem->noise.values || !problem->weights.values || (UNROLLED_GIVEN_RF && !problem->rf) ||
        (UNROLLED_GIVEN_ERROR && !problem->error) || IS_MISSING(UNROLLED_SERVING, problem, serving) ||
        IS_MISSING(UNROLLED_ANTENNA_POWER, problem, antenna_power) ||
        IS_MISSING(UNROLLED_TOTAL_POWER, problem, total_power) ||
        IS_MISSING(UNROLLED_MIN_RATES, problem, min_rates) || IS_MISSING(UNROLLED_MASKED, problem, connection) ||
        !design || !design->rf || !design->digital || !design->quantization ||
        !CANCELLATION_OF(design) || (start && !(start->rf && start->digital && start->quantization)))
        return UNROLLED_BAD_ARGUMENT;
    if (!workspace || !workspace->memory || workspace->bytes < BYTES_WITH(rows)) return UNROLLED_BAD_ARGUMENT;
    char *memory = (char *)workspace->memory + -(uintptr_t)workspace->memory % ALIGNMENT;
    Tile *tile = (Tile *)memory;
    Scratch scratch = memory + ALIGNED(sizeof(Tile));
    Candidate *kept = (Candidate *)(scratch + SCRATCH_BYTES);
    float *scores = (float *)(kept + rows);
    Pool pools[] = {{kept + 2, scores + 2 * SIDE_LANES, 0}, {kept + 1, scores + SIDE_LANES, 0}, {kept, scores, 0}};
    FloatMode mode = flush_subnormals();
    int result = UNROLLED_OK;
    for (size_t done = 0; done < count && result != UNROLLED_STOPPED; done += SIDE_LANES) {
        tile->instances = count - done < SIDE_LANES ? (int)(count - done) : SIDE_LANES;
        double begun = (double)done / (double)count, share = (double)tile->instances / (double)count;
        Progress progress = {workspace, begun, begun + share, share / ticks(found, searches, tile->instances), 0};
        int status = solve_tile(tile, problem, design, first + done, start, found, searches, pools, &progress, scratch);
        if (result == UNROLLED_OK || status == UNROLLED_STOPPED) result = status;
    }
    set_float_mode(mode);
    return result;
}

size_t unrolled_workspace_bytes_for(const unrolled_settings *settings) {
    Pass found[MOST_PASSES];
    return BYTES_WITH(pool_rows(found, passes(settings, found)));
}

size_t unrolled_workspace_bytes(void) {
    return unrolled_workspace_bytes_for(&(unrolled_settings){UNROLLED_BEST, NULL, NULL});
}

unrolled_budget unrolled_budget_of(int effort) { return rule(effort, UNROLLED_MULTIVARIATE); }

int unrolled_solve_with(const unrolled_workspace *workspace, const unrolled_problem *problem,
                        const unrolled_design *design, size_t first, size_t count, const unrolled_settings *settings) {
#ifndef UNROLLED_NO_MALLOC
    if (!workspace && settings) {
        size_t bytes = unrolled_workspace_bytes_for(settings);
        unrolled_workspace own = {malloc(bytes), bytes, NULL, NULL};
        int status = own.memory ? solve_all(&own, problem, design, first, count, settings) : UNROLLED_NO_MEMORY;
        free(own.memory);
        return status;
    }
#endif
    return solve_all(workspace, problem, design, first, count, settings);
}

int unrolled_solve_in(const unrolled_workspace *workspace, const unrolled_problem *problem,
                      const unrolled_design *design, size_t first, size_t count, int effort) {
    if (!workspace || workspace->bytes < unrolled_workspace_bytes()) return UNROLLED_BAD_ARGUMENT;
    return unrolled_solve_with(workspace, problem, design, first, count, &(unrolled_settings){effort, NULL, NULL});
}

#ifndef UNROLLED_NO_MALLOC
int unrolled_solve(const unrolled_problem *problem, const unrolled_design *design, size_t first, size_t count,
                   int effort) {
    return unrolled_solve_with(NULL, problem, design, first, count, &(unrolled_settings){effort, NULL, NULL});
}
#endif

int unrolled_lanes(void) { return SIDE_LANES; }
