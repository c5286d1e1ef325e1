/* ---- The rule that gives each effort its budget, and the stages in which a budget is spent. ---- */

#define DEPTH ((int)(sizeof LAYERS / sizeof *LAYERS))

static unrolled_budget rule(int effort, int cancels) {
    double size = log2(fmax(1, K * RRHS * N / 16.0)), spread = log2(fmax(1, RRHS / 2.0));
    /* Weights or combiners that change from layer to layer slow the layers down. */
    int work = (int)(4 + 1.5 * size + 2 * spread + 12 * FAIR + 6 * (A > 1) + 12 * cancels);
    work = LARGER(work, UNROLLED_PHASE_BITS ? DEPTH : 0);
    int layers = cancels ? SMALLER(DEPTH, 3) : DEPTH, screening = 2 * LARGER(0, work - layers);
    int starts = 7 * (1 + 3 * cancels), steps = (int)(12 + 4 * size + 8 * spread + 48 * FAIR + 24 * (S > 1));
    if (PLAIN && !FAIR) work = layers = SMALLER(DEPTH, 2), screening = A > 1 ? 18 : 0, steps = A > 1 ? 60 : 16;
    if (effort == UNROLLED_INSTANT) return (unrolled_budget){1, 1, SMALLER(work, layers), screening};
    steps += screening;
    if (effort == UNROLLED_BEST) starts = 16 + 8 * starts, steps = 200 + 3 * steps;
    return (unrolled_budget){starts, LARGER(1, starts / 4), layers, steps};
}

/* An effort's budget, but for the fields that `given` sets. */
static unrolled_budget spent(int effort, const unrolled_budget *given, int cancels) {
    unrolled_budget b = rule(given ? UNROLLED_FAST : effort, cancels);
    if (!given) return b;
    b.starts = LARGER(given->starts < 0 ? b.starts : given->starts, given->survivors);
    b.survivors = SMALLER(b.starts, given->survivors < 0 ? b.survivors : given->survivors);
    b.layers = given->layers < 0 ? b.layers : given->layers;
    b.steps = given->steps < 0 ? b.steps : given->steps;
    return b;
}

/* What each of `width` candidates goes through: the layers from `first` up to `last`, starts of each sample's own,
 * and L-BFGS. The best of them are the next stage's. */
typedef struct {
    int width, first, last, restarts, steps;
} Stage;

/* One search from fresh starts. */
typedef struct {
    int cancels, count;
    Stage stages[3];
} Pass;

/* The first stage does to each start what instant does to its only one, so no effort ends below that. */
static Pass stages(unrolled_budget b, int cancels) {
    unrolled_budget instant = rule(UNROLLED_INSTANT, cancels);
    int screening = SMALLER(b.steps, instant.steps), racing = (b.steps - screening) / 24 * 8;
    int cut = screening || UNROLLED_PHASE_BITS > 0 || cancels ? b.layers : SMALLER(b.layers, instant.layers);
    int restarts = b.starts > 1 && S > 1 && !FAIR && !cancels ? SMALLER(b.starts, RESTARTS) : 0;
    Pass pass = {cancels, 1, {{b.starts, 0, cut, 0, screening}}};
    Stage later[] = {{b.survivors, cut, b.layers, racing ? restarts : 0, racing}, {1, 0, 0, restarts, b.steps - screening - racing}};
    FOR(i, 2) if (later[i].first < later[i].last || later[i].restarts || later[i].steps) pass.stages[pass.count++] = later[i];
    return pass;
}

/* Fill `found` with the passes of valid settings, and return how many there are, or 0. */
static int passes(const unrolled_settings *settings, Pass found[4]) {
    const unrolled_budget *b = settings->budget;
    int count = 0, effort = b ? UNROLLED_FAST : settings->effort;
    if (effort < 0 || effort > UNROLLED_INSTANT) return 0;
    if (b && (!b->starts || !b->survivors || LARGER(b->starts, b->survivors) > MOST_STARTS || b->layers > MOST_LAYERS ||
              b->steps > MOST_STEPS || (b->starts > 0 && b->survivors > b->starts)))
        return 0;
    FOR(part, effort == UNROLLED_BEST ? 2 : 1) FOR(cancels, 1 + UNROLLED_MULTIVARIATE)
        found[count++] = stages(spent(effort == UNROLLED_BEST && !part ? UNROLLED_FAST : effort, b, cancels), cancels);
    return count;
}
