/* ---- The functions of unrolled.h. ---- */

/* No function is entered twice at once, so the sum of all LOCAL arrays is enough. */
/* @SCRATCH_BYTES@ */

/* Write the designs in `best` that beat the `highest` scores so far. */
static void deliver(Tile *tile, const unrolled_problem *problem, const unrolled_design *design, size_t first,
                    const Pool *best, float *highest, Scratch scratch) {
    FOR(half, 2) {
        int seat = half * HALF % SEATS;
        Outlet to = {problem, design, first + seat, tile->frames + seat, half, 0, {0}};
        for (int i = seat; i < seat + HALF && i < tile->instances; i++) {
            if (tile->frames[i].status != UNROLLED_OK || !(best->scores[i][0] >= highest[i])) continue;
            highest[i] = best->scores[i][0];
            to.lanes[to.count++] = i % HALF;
        }
        if (to.count) FOR(s, S) finish(&to, s, best->rows, tile->spans + s, scratch);
    }
}

static int solve_tile(Tile *tile, const unrolled_problem *problem, const unrolled_design *design, size_t first,
                      const Plan *plan, Progress *progress, Scratch scratch) {
    int result = UNROLLED_OK;
    /* A refused instance's seat stays zero; seats never mix, and its result is dropped. */
    memset(tile->settings, 0, sizeof tile->settings);
    if (REDUCED) memset(tile->spans, 0, sizeof tile->spans);
    FOR(i, tile->instances) {
        Frame *frame = tile->frames + i;
        frame->status = check(problem, first + i);
        if (frame->status == UNROLLED_OK)
            frame->status = normalize(problem, first + i, tile->settings, tile->spans, i, frame, scratch);
    }
    FOR(s, S) complete(tile->settings + s, tile->spans + s, scratch);
    FOR(seat, SEATS) tile->held[seat] = seat < tile->instances ? seat : -1;

    float highest[SEATS];
    FOR(i, SEATS) highest[i] = -INFINITY;
    for (; plan; plan = plan->rival) {
        const Pool *best = search(tile, plan, progress, scratch);
        if (progress->stopped) return UNROLLED_STOPPED;
        deliver(tile, problem, design, first, best, highest, scratch);
    }

    FOR(i, tile->instances) {
        int status = tile->frames[i].status;
        if (status != UNROLLED_OK) send_nothing(design, first + i);
        if (design->status) design->status[first + i] = status;
        if (result == UNROLLED_OK) result = status;
    }
    return result;
}

size_t unrolled_workspace_bytes(void) { return ALIGNMENT - 1 + ALIGNED(sizeof(Tile)) + SCRATCH_BYTES; }

int unrolled_solve_in(const unrolled_workspace *workspace, const unrolled_problem *problem,
                      const unrolled_design *design, size_t first, size_t count, int effort) {
    if (!workspace || !workspace->memory || workspace->bytes < unrolled_workspace_bytes() || !problem || !problem->h ||
        !problem->power.values || !problem->capacity.values || !problem->noise.values || !problem->weights.values ||
        (UNROLLED_GIVEN_RF && !problem->rf) || (UNROLLED_GIVEN_ERROR && !problem->error) || !design || !design->rf ||
        !design->digital || !design->quantization || !CANCELLATION_OF(design) ||
        effort < 0 || effort >= (int)(sizeof PLANS / sizeof *PLANS))
        return UNROLLED_BAD_ARGUMENT;
    char *memory = (char *)workspace->memory + -(uintptr_t)workspace->memory % ALIGNMENT;
    Tile *tile = (Tile *)memory;
    Scratch scratch = memory + ALIGNED(sizeof(Tile));
#ifdef __SSE__
    /* Streams that die out pass through the subnormal range, which many processors handle slowly. */
    unsigned int mode = _mm_getcsr();
    _mm_setcsr(mode | 0x8040);
#endif
    int result = UNROLLED_OK;
    for (size_t done = 0; done < count && result != UNROLLED_STOPPED; done += SEATS) {
        tile->instances = count - done < SEATS ? (int)(count - done) : SEATS;
        double share = (double)tile->instances / (double)count / ticks(PLANS[effort], tile->instances);
        Progress progress = {workspace, (double)done / (double)count, share, 0};
        int status = solve_tile(tile, problem, design, first + done, PLANS[effort], &progress, scratch);
        if (result == UNROLLED_OK || status == UNROLLED_STOPPED) result = status;
    }
#ifdef __SSE__
    _mm_setcsr(mode);
#endif
    return result;
}

#ifndef UNROLLED_NO_MALLOC
int unrolled_solve(const unrolled_problem *problem, const unrolled_design *design, size_t first, size_t count, int effort) {
    unrolled_workspace workspace = {malloc(unrolled_workspace_bytes()), unrolled_workspace_bytes(), NULL, NULL};
    if (!workspace.memory) return UNROLLED_NO_MEMORY;
    int status = unrolled_solve_in(&workspace, problem, design, first, count, effort);
    free(workspace.memory);
    return status;
}
#endif

int unrolled_lanes(void) { return SEATS; }
