/* ---- How long a search takes in each layout, and which is the quickest. ----
 *
 * More sides leave each lane fewer pieces. But there are then fewer seats for the jobs, and every side repeats the work
 * that belongs to no piece. */

/* That repeated work and the sums across the sides take about as long as so many pieces. */
#define REPEATED_PIECES 0.75

/* Return the time of the passes for one tile of `instances`, in steps of L-BFGS on a single piece. */
static double work_of(const Pass *found, int count, int instances, const Split *split) {
    enum { START_STEPS = 4, LAYER_STEPS = 2 };
    double sum = 0;
    FOR(i, count) FOR(j, found[i].count) {
        Stage stage = found[i].stages[j];
        int layers = stage.last - stage.first + (stage.restarts ? stage.restarts * RESTART_LAYERS + DEPTH : 0);
        int steps = (!j + stage.restarts) * START_STEPS + layers * LAYER_STEPS + stage.steps;
        sum += SHARE(stage.width * instances, split->seats) * (double)steps;
    }
    return sum * (pieces_of(split) + REPEATED_PIECES);
}

typedef struct {
    Split split;
    double work;
} Forecast;

/* Return the layout in which so many `threads` solve the `instances` soonest, in one tile or in several. */
static Forecast quickest(const Pass *found, int count, int instances, int threads) {
    Forecast best = {.work = INFINITY};
    for (int sides = FEWEST_SIDES; sides <= (AXIS ? LANES : 1); sides *= 2) {
        Split split = split_into(sides, threads);
        double work = instances / split.seats * work_of(found, count, split.seats, &split) +
                      work_of(found, count, instances % split.seats, &split);
        if (work < best.work) best = (Forecast){split, work};
    }
    return best;
}
