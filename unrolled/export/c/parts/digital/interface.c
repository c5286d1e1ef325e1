/* ---- The functions of unrolled.h. They gather the instances that need more work into full tiles. ---- */

enum { SINGLE_LANES = VECTOR_BYTES / 4, DOUBLE_LANES = VECTOR_BYTES / 8, ALIGNMENT = 64 };
enum { FIRST_LANES = TRIES_SINGLE ? SINGLE_LANES : DOUBLE_LANES };

typedef struct {
#if TRIES_SINGLE
    Tile_single narrow;
#endif
    Tile_double wide;
} Tiles;

/* Instances that wait for a tile: for further starts in the first precision, or for double precision. */
typedef struct {
    size_t indices[3 * SINGLE_LANES];
    int count;
} Queue;

typedef struct {
    Tiles *tiles;
    const Call *call;
    Plan plan;
    Queue for_starts, for_double;
    Progress progress;
    size_t first_refused;
    int status, missed;
} Job;

INLINE size_t number_bytes(const Call *call) { return call->narrow ? sizeof(float) : sizeof(double); }

/* Double precision calls any channel out of range that is not finite. */
static int cause_of_range(const Call *call, size_t b) {
    const size_t size = 2 * (size_t)S * ROWS * T;
    for (size_t i = b * size; i < (b + 1) * size; i++)
        if (!isfinite(call->narrow ? ((const float *)call->h)[i] : ((const double *)call->h)[i]))
            return UNROLLED_BAD_CHANNEL;
    return UNROLLED_OUT_OF_RANGE;
}

static void refuse(Job *job, size_t b, int status) {
    const size_t bytes = 2 * (size_t)S * T * K * number_bytes(job->call);
    status = status == UNROLLED_OUT_OF_RANGE ? cause_of_range(job->call, b) : status;
    memset((char *)job->call->w + b * bytes, 0, bytes);
    if (job->call->status) job->call->status[b] = status;
    if (b < job->first_refused) job->first_refused = b, job->status = status;
}

static void run_tile(Job *job, const size_t *indices, int count, int wide, int thorough) {
    int outcomes[SINGLE_LANES], well = 0;
#if TRIES_SINGLE
    if (!wide)
        well = solve_tile_single(&job->tiles->narrow, job->call, &job->plan, indices, count, thorough, outcomes,
                                 &job->progress);
#endif
    if (wide)
        well = solve_tile_double(&job->tiles->wide, job->call, &job->plan, indices, count, thorough, outcomes,
                                 &job->progress);
    if (well && job->call->status) FOR(lane, count) job->call->status[indices[lane]] = UNROLLED_OK;
    if (well) job->progress.done += count * job->progress.each;
    FOR(lane, well || job->progress.stopped ? 0 : count) {
        Queue *queue = outcomes[lane] == NEEDS_STARTS ? &job->for_starts : &job->for_double;
        job->missed |= outcomes[lane] == UNROLLED_RATES_MISSED;
        if (outcomes[lane] < 0) queue->indices[queue->count++] = indices[lane];
        else if (outcomes[lane] != UNROLLED_OK && outcomes[lane] != UNROLLED_RATES_MISSED)
            refuse(job, indices[lane], outcomes[lane]);
        else if (job->call->status) job->call->status[indices[lane]] = outcomes[lane];
        if (outcomes[lane] >= 0) job->progress.done += job->progress.each;
    }
}

/* Run full tiles from a queue, and at the `last` also the rest. */
static void drain(Job *job, Queue *queue, int wide, int last) {
    const int lanes = wide ? DOUBLE_LANES : SINGLE_LANES;
    while (queue->count >= (last ? 1 : lanes) && !job->progress.stopped) {
        const int count = SMALLER(queue->count, lanes);
        queue->count -= count;
        run_tile(job, queue->indices + queue->count, count, wide, 1);
        if (queue == &job->for_starts) drain(job, &job->for_double, 1, 0);
    }
}

size_t unrolled_precode_bytes(const unrolled_budget *budget) {
    (void)budget;
    return sizeof(Tiles) + ALIGNMENT - 1;
}

int unrolled_precode_lanes(void) { return FIRST_LANES; }

static int solve_all(const unrolled_workspace *workspace, const Call *call, const unrolled_budget *budget, size_t first,
                     size_t count, int effort) {
    Job job = {
        .call = call, .progress = {workspace, 0, count ? 1.0 / (double)count : 0, 0, 0}, .first_refused = SIZE_MAX};
    if (!workspace || !workspace->memory || workspace->bytes < unrolled_precode_bytes(budget) || !call->h || !call->w ||
        !call->power.values || !call->noise.values || !call->weights.values ||
        (UNROLLED_SERVING && !call->serving.values) || (UNROLLED_ANTENNA_POWER && !call->antenna_power.values) ||
        (UNROLLED_TOTAL_POWER && !call->total_power.values) || (UNROLLED_MIN_RATES && !call->min_rates.values) ||
        (!FAIR && S > 1 && isfinite(call->circuit_power)) || !plan_of(&job.plan, effort, budget))
        return UNROLLED_BAD_ARGUMENT;
    job.tiles = (Tiles *)((char *)workspace->memory + -(uintptr_t)workspace->memory % ALIGNMENT);
#if TRIES_SINGLE
    job.tiles->narrow.given.loaded = 0;
#endif
    job.tiles->wide.given.loaded = 0;
    const FloatMode mode = flush_subnormals();
    for (size_t done = 0; done < count && !job.progress.stopped; done += FIRST_LANES) {
        size_t indices[FIRST_LANES];
        const int size = (int)SMALLER(count - done, FIRST_LANES), last = done + FIRST_LANES >= count;
        FOR(lane, size) indices[lane] = first + done + (size_t)lane;
        run_tile(&job, indices, size, !TRIES_SINGLE, last && !job.for_starts.count);
        drain(&job, &job.for_double, 1, 0);
        drain(&job, &job.for_starts, !TRIES_SINGLE, last);
        drain(&job, &job.for_double, 1, last);
    }
    report(&job.progress, 0, 0);
    set_float_mode(mode);
    if (job.progress.stopped && job.progress.done < 1 - job.progress.each / 2) return UNROLLED_STOPPED;
    return job.status || !job.missed ? job.status : UNROLLED_RATES_MISSED;
}

#if UNROLLED_LIMITED
#define FURTHER(used, from, name) .name = (used) ? (from)->name : (__typeof__((from)->name)){NULL, 0}
#else
#define FURTHER(used, from, name) .name = {NULL, 0}
#endif

int unrolled_solve_digital(const unrolled_workspace *workspace, const unrolled_problem *problem,
                           const unrolled_precoders *precoders, size_t first, size_t count, int effort) {
    if (!problem || !precoders) return UNROLLED_BAD_ARGUMENT;
    const Call call = {
        .h = problem->h, .start = precoders->start, .w = precoders->w, .status = precoders->status,
        .power = problem->power, .noise = problem->noise, .weights = problem->weights,
        .circuit_power = problem->circuit_power,
        FURTHER(UNROLLED_ANTENNA_POWER, problem, antenna_power), FURTHER(UNROLLED_TOTAL_POWER, problem, total_power),
        FURTHER(UNROLLED_MIN_RATES, problem, min_rates), FURTHER(UNROLLED_SERVING, problem, serving),
    };
    return solve_all(workspace, &call, precoders->budget, first, count, effort);
}

#if R == 1
int unrolled_precode(const unrolled_workspace *workspace, const unrolled_downlink *downlink, float *w, size_t first,
                     size_t count, int effort) {
    if (!downlink) return UNROLLED_BAD_ARGUMENT;
    const Call call = {
        .narrow = 1, .h = downlink->h, .start = downlink->start, .w = w, .status = downlink->status,
        .power = downlink->power, .noise = downlink->noise, .weights = downlink->weights,
        .circuit_power = downlink->circuit_power,
        FURTHER(UNROLLED_ANTENNA_POWER, downlink, antenna_power), FURTHER(UNROLLED_MIN_RATES, downlink, min_rates),
    };
    return solve_all(workspace, &call, downlink->budget, first, count, effort);
}
#endif
