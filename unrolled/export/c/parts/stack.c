/* ---- The whole network, on a tile of up to LANES instances. ----
 *
 * A stage's jobs are pairs of an instance and one of its starts, dealt into lanes with the instance changing fastest.
 * So a full tile has an instance in each lane, and a single instance has its starts side by side. */

/* The best jobs of a stage. Instance i's slot q is job q * instances + i. */
typedef struct {
    State states[MAX_SURVIVORS];
    float scores[LANES][MAX_SURVIVORS];
} Pool;

typedef struct {
    int instances, held[LANES]; /* which instance each lane of `setting` holds */
    Setting source, setting;
    State state;
    Pool pools[2];
    Frame frames[LANES];
} Tile;

/* Put the job in `lane` among the instance's best `keep`, if it is one of them so far. */
static void offer(const Tile *tile, Pool *pool, int keep, int job, int lane, float score) {
    int instance = job % tile->instances, slot = job / tile->instances;
    float *scores = pool->scores[instance];
    score = score >= 0 ? score : -1;
    if (slot >= keep) {
        slot = 0;
        FOR(q, keep) if (scores[q] < scores[slot]) slot = q;
        if (score <= scores[slot]) return;
    }
    scores[slot] = score;
    int to = slot * tile->instances + instance;
    copy_lane(pool->states + to / LANES, to % LANES, &tile->state, lane, sizeof(State));
}

enum Stage { SCREEN, REFINE, ROUND };

/* Run `width` jobs of each instance through `depth` layers and keep the best `keep` in `out`. */
static void run_stage(Tile *tile, enum Stage stage, int width, const int *layers, int depth, const Pool *in, int keep, Pool *out) {
    LOCAL Reception now;
    int instances = tile->instances, jobs = width * instances;
    for (int first = 0; first < jobs; first += LANES) {
        vf recipe[RECIPE_LENGTH] = {{0}};
        int variant[LANES];
        FOR(lane, LANES) {
            /* Spare lanes repeat earlier jobs. */
            int job = (first + lane) % jobs, instance = job % instances, start = job / instances;
            if (tile->held[lane] != instance) copy_lane(&tile->setting, lane, &tile->source, instance, sizeof(Setting));
            tile->held[lane] = instance;
            variant[lane] = start % ROUNDINGS;
            int from = stage == ROUND ? start / ROUNDINGS * instances + instance : job;
            if (stage == SCREEN) FOR(i, RECIPE_LENGTH) recipe[i][lane] = RECIPES[start][i];
            else copy_lane(&tile->state, lane, in->states + from / LANES, from % LANES, sizeof(State));
        }
        if (stage == SCREEN) propose(&tile->setting, recipe, &tile->state);
#if UNROLLED_PHASE_BITS
        if (stage == ROUND) FOR(r, R) round_phases(tile->setting.h[r], tile->state.rrh + r, variant);
#else
        (void)variant;
#endif
        FOR(i, depth) layer(LAYERS[layers[i]], &tile->setting, &tile->state, MOVES_RF && stage != ROUND);
        receive(&tile->setting, &tile->state, &now);
        FOR(lane, LANES) if (first + lane < jobs) offer(tile, out, keep, first + lane, lane, now.objective[lane]);
    }
}

static int solve_tile(const unrolled_problem *problem, const unrolled_design *design, size_t first, int instances, const Plan *plan) {
    static _Thread_local Tile storage;
    Tile *tile = &storage;
    Pool *a = tile->pools, *b = a + 1;
    int result = UNROLLED_OK;
    tile->instances = instances;
    FOR(i, instances) {
        /* A refused instance's lane keeps what it held; lanes never mix, and its result is dropped. */
        tile->frames[i].status = check(problem, first + i);
        if (tile->frames[i].status == UNROLLED_OK) normalize(problem, first + i, &tile->source, i, tile->frames + i);
    }
    FOR(r, R) product(LEFT_H | HERMITIAN, K, M, K, tile->source.h[r], tile->source.h[r], tile->source.overlaps[r]);
    tile->setting = tile->source;
    FOR(lane, LANES) tile->held[lane] = lane;

    const int *refining = plan->layers + plan->screening;
    run_stage(tile, SCREEN, plan->starts, plan->layers, plan->screening, NULL, plan->survivors, a);
    run_stage(tile, REFINE, plan->survivors, refining, plan->refining, a, UNROLLED_PHASE_BITS ? plan->survivors : 1, b);
    if (UNROLLED_PHASE_BITS) run_stage(tile, ROUND, plan->survivors * ROUNDINGS, refining, plan->refining, b, 1, a);

    FOR(i, instances) {
        int status = tile->frames[i].status;
        if (status == UNROLLED_OK && !finish(problem, design, first + i, (UNROLLED_PHASE_BITS ? a : b)->states, i, tile->frames + i))
            status = UNROLLED_OUT_OF_RANGE;
        if (status != UNROLLED_OK) send_nothing(design, first + i);
        if (design->status) design->status[first + i] = status;
        if (result == UNROLLED_OK) result = status;
    }
    return result;
}

int unrolled_solve(const unrolled_problem *problem, const unrolled_design *design, size_t first, size_t count, int effort) {
    if (!problem || !problem->h || !problem->power.values || !problem->capacity.values || !problem->noise.values ||
        !problem->weights.values || (UNROLLED_GIVEN_RF && !problem->rf) || (UNROLLED_GIVEN_ERROR && !problem->error) ||
        !design || !design->rf || !design->digital || !design->quantization || effort < UNROLLED_FAST || effort > UNROLLED_BEST)
        return UNROLLED_BAD_ARGUMENT;
#ifdef __SSE__
    /* Streams that die out pass through the subnormal range, which many processors handle slowly. */
    unsigned int mode = _mm_getcsr();
    _mm_setcsr(mode | 0x8040);
#endif
    int result = UNROLLED_OK;
    for (size_t done = 0; done < count; done += LANES) {
        int status = solve_tile(problem, design, first + done, count - done < LANES ? (int)(count - done) : LANES, PLANS + effort);
        if (result == UNROLLED_OK) result = status;
    }
#ifdef __SSE__
    _mm_setcsr(mode);
#endif
    return result;
}

int unrolled_lanes(void) { return LANES; }
