/* ---- The stages in which a budget is spent (budget.py). ---- */

/* A subcarrier's own starts would chase the multipliers that all subcarriers share. */
#define TIED (FAIR || HAS_FURTHER_POWER_LIMITS || UNROLLED_POOLED)

/* An effort's budget, but for the fields that `given` sets. */
static unrolled_budget spent(int effort, const unrolled_budget *given, int cancels) {
    return given ? overlaid(*given, rule(UNROLLED_FAST, cancels)) : rule(effort, cancels);
}

/* What each of `width` candidates goes through: the layers from `first` up to `last`, starts of each subcarrier's
 * own, and L-BFGS. The best of them are the next stage's. */
typedef struct {
    int width, first, last, restarts, steps;
} Stage;

#define MOST_PASSES 4

/* One search from fresh starts. */
typedef struct {
    int cancels, count;
    Stage stages[3];
} Pass;

/* The first stage does to each start what instant does to its own, so no effort ends below that. */
static Pass stages(unrolled_budget b, int cancels) {
    unrolled_budget instant = rule(UNROLLED_INSTANT, cancels);
    int is_final = UNROLLED_PHASE_BITS > 0 || cancels || (instant.steps && !features_of(cancels).free_phases);
    int cut = is_final ? b.layers : SMALLER(b.layers, instant.layers);
    int goes_on = instant.steps && b.starts == 1 && cut == b.layers && !HAS_SMOOTH_MAXIMUM;
    int screening = goes_on ? b.steps : SMALLER(b.steps, instant.steps);
    int racing = (b.steps - screening) / 24 * 8 * (b.survivors > 1);
    int restarts = b.starts > 1 && WIDEBAND && !TIED && !cancels ? SMALLER(b.starts, RESTARTS) : 0;
    Pass pass = {cancels, 1, {{b.starts, 0, cut, 0, screening}}};
    Stage later[] = {{b.survivors, cut, b.layers, racing ? restarts : 0, racing},
                     {1, 0, 0, restarts, b.steps - screening - racing}};
    FOR(i, 2) if (later[i].first < later[i].last || later[i].restarts || later[i].steps)
        pass.stages[pass.count++] = later[i];
    return pass;
}

/* Fill `found` with the passes of valid settings, and return how many there are, or 0. */
static int passes(const unrolled_settings *settings, Pass found[MOST_PASSES]) {
    const unrolled_budget *b = settings->budget;
    int count = 0, effort = b ? UNROLLED_FAST : settings->effort;
    if (!is_valid(effort, b)) return 0;
    /* Tied subcarriers have no starts of their own, so `best` first searches without layers. */
    if (effort == UNROLLED_BEST && WIDEBAND && TIED && !UNROLLED_MULTIVARIATE) {
        unrolled_budget bare = rule(effort, 0);
        bare.layers = 0;
        found[count++] = stages(bare, 0);
    }
    FOR(part, effort == UNROLLED_BEST ? 2 : 1) FOR(cancels, 1 + UNROLLED_MULTIVARIATE)
        found[count++] = stages(spent(effort == UNROLLED_BEST && !part ? UNROLLED_FAST : effort, b, cancels), cancels);
    return count;
}
