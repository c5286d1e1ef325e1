/* ---- The rule that gives each effort its budget, and the stages in which a budget is spent. ---- */

/* A subcarrier's own starts would chase the multipliers that all subcarriers share. */
#define TIED (FAIR || HAS_FURTHER_POWER_LIMITS || UNROLLED_POOLED)
#define DEPTH ((int)(sizeof LAYERS / sizeof *LAYERS))

static unrolled_budget rule(int effort, int cancels) {
    double links = K * RRHS * N, cost = links * (K + N + M);
    double size = fmin(1, log2(fmax(1, links / 16))), spread = fmin(2.5, log2(fmax(1, RRHS / 2.0)));
    int slowness = 6 * (A > 1) + 8 * FAIR + 20 * HAS_SMOOTH_MAXIMUM + 12 * cancels +
                   (28 - 16 * HAS_SMOOTH_MAXIMUM) * UNROLLED_POOLED;
    double contest = size * fmin(3.5, log2(RRHS)) / (1 + pow(0.3 / CROWDING(1.0), 4));
    int work = (int)(4 + 4 * size + 5 * spread + slowness);
    int layers = SMALLER(DEPTH, cancels ? 3 : UNROLLED_PHASE_BITS > 0 ? DEPTH : work);
    int screening = 2 * LARGER(0, work - layers);
    double starts = (1.1 + 6 / (1 + pow(cost / 3e3, 2)) + 4 * contest) * (1 + fmin(7, 1 + RRHS * RRHS / 5.0) * cancels);
    starts *= (1 + (S > 1 && !FAIR)) * (1 - UNROLLED_MAX_MIN / 4.0) /
              (1 + (UNROLLED_MIN_RATES || HAS_FURTHER_POWER_LIMITS));
    starts = fmin(starts, links * links);
    double steps = 20 + 8 * size + (10 + 22 * fmin(1, contest)) * fmin(1, spread) / (1 + cost / 6e4) + 3 * slowness;
    steps += 2 * spread + (104 - 44 * FAIR) * (S > 1) - 24 * UNROLLED_MIN_POWER;
    if (effort == UNROLLED_INSTANT) return (unrolled_budget){1, 1, layers, screening};
    unrolled_budget b = {LARGER(1, (int)starts), 0, layers, screening + (int)steps};
    if (effort == UNROLLED_BEST) b.starts = 16 + 8 * b.starts, b.steps = 200 + 3 * b.steps;
    b.survivors = LARGER(1, b.starts / 4);
    return b;
}

/* An effort's budget, but for the fields that `given` sets. */
static unrolled_budget spent(int effort, const unrolled_budget *given, int cancels) {
    return given ? overlaid(*given, rule(UNROLLED_FAST, cancels)) : rule(effort, cancels);
}

/* What each of `width` candidates goes through: the layers from `first` up to `last`, starts of each subcarrier's
 * own, and L-BFGS. The best of them are the next stage's. */
typedef struct {
    int width, first, last, restarts, steps;
} Stage;

/* One search from fresh starts. */
typedef struct {
    int cancels, count;
    Stage stages[3];
} Pass;

/* The first stage does to each start what instant does to its own, so no effort ends below that. */
static Pass stages(unrolled_budget b, int cancels) {
    unrolled_budget instant = rule(UNROLLED_INSTANT, cancels);
    int screening =
        instant.steps && b.starts == 1 && !HAS_SMOOTH_MAXIMUM ? b.steps : SMALLER(b.steps, instant.steps);
    int racing = (b.steps - screening) / 24 * 8 * (b.survivors > 1);
    int cut = instant.steps || UNROLLED_PHASE_BITS > 0 || cancels ? b.layers : SMALLER(b.layers, instant.layers);
    int restarts = b.starts > 1 && S > 1 && !TIED && !cancels ? SMALLER(b.starts, RESTARTS) : 0;
    Pass pass = {cancels, 1, {{b.starts, 0, cut, 0, screening}}};
    Stage later[] = {{b.survivors, cut, b.layers, racing ? restarts : 0, racing},
                     {1, 0, 0, restarts, b.steps - screening - racing}};
    FOR(i, 2) if (later[i].first < later[i].last || later[i].restarts || later[i].steps)
        pass.stages[pass.count++] = later[i];
    return pass;
}

/* Fill `found` with the passes of valid settings, and return how many there are, or 0. */
static int passes(const unrolled_settings *settings, Pass found[4]) {
    const unrolled_budget *b = settings->budget;
    int count = 0, effort = b ? UNROLLED_FAST : settings->effort;
    if (!is_valid(effort, b)) return 0;
    FOR(part, effort == UNROLLED_BEST ? 2 : 1) FOR(cancels, 1 + UNROLLED_MULTIVARIATE)
        found[count++] = stages(spent(effort == UNROLLED_BEST && !part ? UNROLLED_FAST : effort, b, cancels), cancels);
    return count;
}
