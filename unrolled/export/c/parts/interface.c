/* ---- The functions of unrolled.h. ---- */

/* No function is entered twice at once, so the sum of all LOCAL arrays is enough. */
/* @SCRATCH_BYTES@ */

/* Solve the tile's instances, from `first` on, by the `count` passes in `found`. Returns the first status that is not
 * UNROLLED_OK. */
static int solve_tile(Tile *tile, const unrolled_problem *problem, const unrolled_design *design, size_t first,
                      const unrolled_design *start, const Pass *found, int count, Pool *pools, Progress *progress,
                      Scratch scratch) {
    int result = UNROLLED_OK;
    /* A refused instance's seat stays zero; seats never mix, and its result is dropped. */
    memset(tile->settings, 0, S * sizeof(Setting));
    if (REDUCED) memset(tile->spans, 0, S * sizeof(Span));
    if (start) memset(&tile->warm, 0, CANDIDATE_BYTES);
    FOR(i, tile->instances) {
        Frame *frame = tile->frames + i;
        frame->status = check(problem, first + i);
        if (frame->status == UNROLLED_OK)
            frame->status = normalize(problem, first + i, tile->settings, tile->spans, i, frame, scratch);
    }
    FOR(s, S) complete(tile->settings + s, tile->spans + s, scratch);
    set_damping(tile->settings, scratch);
    plan_sharing(tile->settings, scratch);
    FOR(seat, SEATS) tile->held[seat] = seat < tile->instances ? seat : -1;
    if (start) load_start(problem, start, first, tile->instances, tile->frames, tile->spans, &tile->warm, scratch);

    pools[2] = emptied(pools[2], 1);
    FOR(i, count) spend(tile, found + i, start != NULL, pools, progress, scratch);
    if (progress->stopped || has_stopped(progress->team)) return UNROLLED_STOPPED;
    FOR_GROUPS(s)
        finish(problem, design, first, tile->instances, tile->frames, s, pools[2].rows, tile->spans + s, scratch);

    /* Each thread of a team has seen only the faults of its own pieces. */
    vf worst = all(0);
    FOR(i, tile->instances) worst[i] = (float)tile->frames[i].status;
    if (progress->team) combine_threads(MAXIMUM, &worst, 1, progress->team);
    if (has_stopped(progress->team)) return UNROLLED_STOPPED;
    FOR(i, tile->instances) {
        int status = (int)worst[i];
        if (result == UNROLLED_OK) result = status;
        if (progress->team && progress->team->rank) continue;
        if (status != UNROLLED_OK) send_nothing(problem, design, first + i);
        if (design->status) design->status[first + i] = status;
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
static int solve_all(const unrolled_team *team, const unrolled_workspace *workspace, const unrolled_problem *problem,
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
    Tile *tile = aligned(workspace->memory);
    Split split;
    Scratch scratch = {(char *)tile + ALIGNED(sizeof(Tile)), &split};
    Candidate *kept = (Candidate *)(scratch.free + SCRATCH_BYTES);
    float *scores = (float *)(kept + rows);
    Pool pools[] = {{kept + 2, scores + 2 * LANES, 0}, {kept + 1, scores + LANES, 0}, {kept, scores, 0}};
    FloatMode mode = flush_subnormals();
    int result = UNROLLED_OK;
    for (size_t done = 0; done < count && result != UNROLLED_STOPPED; done += tile->instances) {
        int waiting = (int)SMALLER(count - done, (size_t)MOST_SEATS);
        split = quickest(found, searches, waiting, team ? team->threads : 1).split, split.team = team;
        number_pieces(&split, tile->numbers);
        tile->instances = SMALLER(waiting, split.seats);
        double begun = (double)done / (double)count, share = (double)tile->instances / (double)count;
        double each = share / ticks(found, searches, tile->instances, &split);
        Progress progress = {workspace, team, begun, begun + share, each, 0};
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
        int status = own.memory ? solve_all(NULL, &own, problem, design, first, count, settings) : UNROLLED_NO_MEMORY;
        free(own.memory);
        return status;
    }
#endif
    return solve_all(NULL, workspace, problem, design, first, count, settings);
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

int unrolled_lanes(void) { return MOST_SEATS; }

size_t unrolled_team_bytes(int threads) { return TEAM_BYTES(threads); }

int unrolled_solve_together(const unrolled_team *team, const unrolled_workspace *workspace,
                            const unrolled_problem *problem, const unrolled_design *design, size_t first, size_t count,
                            const unrolled_settings *settings) {
    if (!team || !team->memory || team->rank < 0 || team->rank >= team->threads ||
        (team->semaphores && !(team->wait && team->post)))
        return UNROLLED_BAD_ARGUMENT;
    /* Where there is no axis to split, the first thread works alone. */
    int status = solve_all(AXIS ? team : NULL, workspace, problem, design, first, AXIS || !team->rank ? count : 0,
                           settings);
    if (status == UNROLLED_BAD_ARGUMENT) stop_team(team);
    return status;
}

double unrolled_work(size_t count, int threads, const unrolled_settings *settings) {
    Pass found[MOST_PASSES];
    int searches = settings && threads > 0 ? passes(settings, found) : 0, rest = (int)(count % MOST_SEATS);
    if (!searches) return 0;
    Split one_lane = split_into(1, 1);
    one_lane.seats = 1;
    double full = (double)(count / MOST_SEATS) * quickest(found, searches, MOST_SEATS, threads).work;
    return (full + (rest ? quickest(found, searches, rest, threads).work : 0)) / work_of(found, searches, 1, &one_lane);
}
