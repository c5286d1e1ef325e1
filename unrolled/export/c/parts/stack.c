/* ---- The whole network, on a tile of up to SEATS instances. ----
 *
 * A stage's jobs are pairs of an instance and one of its candidates, dealt into seats with the instance changing fastest.
 * So a full tile has an instance in each seat, and a single instance has its candidates side by side. */

/* Leave in each lane the best state that it meets on its way through the stage's layers, and return that one's score.
 * If several go on, a start that is still rising gets credit for it. */
static vf through_layers(const Stage *stage, Setting *settings, Analog *restrict analog, State *restrict states,
                         int samples, int move_rf, Progress *progress, Scratch scratch) {
    LOCAL(Reception, now, S);
    LOCAL(Candidate, best, 1);
    LOCAL(Fairness, found, 1);
    size_t bytes = (S == 1 ? 1 : samples) * sizeof(State), analog_bytes = MOVES_RF && move_rf ? sizeof best->analog : 0;
    vf highest = all(-1);
    for (int i = 0;; i++) {
        observe(settings, analog, states, samples, (Aim){LAYER_SHARPNESS, NULL}, now, found, scratch);
        vi better = found->value > highest;
        vf gain = choose(better, found->value - highest, all(0));
        highest = choose(better, found->value, highest);
        if (i == stage->depth || !tick(progress)) {
            if (i) copy_where(~better, analog, best->analog, analog_bytes);
            if (i) copy_where(~better, states, best->states, bytes);
            return i && stage->keep > 1 ? highest + PROMISE * gain : highest;
        }
        if (!i) better = ~(vi){0};
        copy_where(better, best->analog, analog, analog_bytes);
        copy_where(better, best->states, states, bytes);
        layer(LAYERS[stage->layers[i]], settings, analog, states, now, samples, move_rf, scratch);
    }
}

/* Replace one sample's digital stage where its own starts find a better one behind the same analog stage. */
static void restart(Setting *setting, Analog *analog, State *restrict state, Progress *progress, Scratch scratch) {
    LOCAL(State, trial, 1);
    LOCAL(State, best, 1);
    vf recipe[RECIPE_LENGTH], highest = all(-2);
    *trial = *best = *state;
    FOR(start, RESTART.starts) {
        if (A > 1) reset(setting, scratch);
        if (A > 1) FOR(r, R) share_analog(setting, analog, trial, 1, r);
        FOR(i, RECIPE_LENGTH) recipe[i] = all(GIVEN_RECIPES[start][i]);
        propose(setting, 1, recipe, 0, analog, trial, scratch);
        vf score = through_layers(RESTART.stages, setting, analog, trial, 1, 0, progress, scratch);
        copy_where(score > highest, best, trial, sizeof(State));
        highest = vmax(score, highest);
    }
    highest = through_layers(RESTART.stages + 1, setting, analog, best, 1, 0, progress, scratch);
    vf own = through_layers(&(Stage){0}, setting, analog, state, 1, 0, progress, scratch);
    copy_where(highest > own, state, best, sizeof(State));
}

/* The best jobs of a stage. Instance i's slot q is job q * instances + i. */
typedef struct {
    float scores[SEATS][MOST_KEPT];
    int slots[SEATS][MOST_KEPT]; /* where each candidate of the next stage is */
    Candidate rows[MOST_KEPT];
} Pool;

typedef struct {
    int instances, held[SEATS]; /* which instance each seat of `settings` holds */
    Frame frames[SEATS];
    Setting settings[S];
    Span spans[S];
    Candidate job;
    Pool pools[2];
} Tile;

/* Put each seat's job among its instance's best `keep`, if it is one of them so far. */
static void offer(const Tile *tile, Pool *pool, int keep, int first, int jobs, vf found) {
    vi from[MOST_KEPT];
    FOR(row, keep) from[row] = (vi){0} - 1;
    for (int seat = 0, job = first; seat < SEATS && job < jobs; seat++, job++) {
        int instance = tile->held[seat], slot = job / tile->instances;
        float *scores = pool->scores[instance];
        if (slot >= keep) {
            slot = 0;
            FOR(q, keep) if (scores[q] < scores[slot]) slot = q;
            if (found[seat] <= scores[slot]) continue;
        }
        scores[slot] = found[seat];
        int to = slot * tile->instances + instance;
        from[to / SEATS][to % SEATS] = seat;
    }
    FOR(row, keep) if (any(from[row] >= 0)) take_seats(pool->rows + row, &tile->job, from[row], sizeof tile->job);
}

/* After a choice the candidates are numbered from the best down, since the number decides a candidate's order of RRHs. */
static void rank(Pool *pool, int instances, const Stage *stage) {
    FOR(i, instances) FOR(q, stage->keep) {
        int at = q, *slots = pool->slots[i];
        for (; stage->keep < stage->width && at > 0 && pool->scores[i][slots[at - 1]] < pool->scores[i][q]; at--)
            slots[at] = slots[at - 1];
        slots[at] = q;
    }
}

/* Give each seat the setting of its instance among the jobs from `first` on. Every instance is always in some seat. */
INLINE void take_instances(Tile *tile, int first) {
    vi from = {0}, moves = {0};
    int holder[SEATS];
    FOR(seat, SEATS) if (tile->held[seat] >= 0) holder[tile->held[seat]] = seat;
    FOR(seat, SEATS) {
        int instance = (first + seat) % tile->instances;
        from[seat] = holder[instance];
        moves[seat] = -(tile->held[seat] != instance);
        tile->held[seat] = instance;
    }
    if (any(moves)) take_seats(tile->settings, tile->settings, from, sizeof tile->settings);
}

/* Fill the seats with the jobs from `first` on: new starts, or with `in` those that the last stage kept. */
static void deal(Tile *tile, const Stage *stage, int first, const Pool *in, Scratch scratch) {
    vf recipe[RECIPE_LENGTH];
    vi starts = {0}, from = {0};
    Candidate *job = &tile->job;
    int instances = tile->instances, copies = stage->rounds ? ROUNDINGS : stage->orders ? stage->orders : 1;
    take_instances(tile, first);
    FOR(seat, SEATS) {
        /* Spare seats repeat earlier jobs. */
        starts[seat] = (first + seat) / instances % stage->width;
        if (in) from[seat] = in->slots[tile->held[seat]][starts[seat] / copies] * instances + tile->held[seat];
    }
    starts = (vi)on(0, (vf)starts);
    if (in) FOR(row, MOST_KEPT) {
        vi here = (vi)on(0, (vf)from) / SEATS == row;
        if (any(here)) take_seats(job, in->rows + row, from % SEATS | ~here, sizeof *job);
    }
    if (stage->orders) FOR(lane, LANES) set_order(job->states, lane, starts[lane], scratch);
    if (A > 1 || FAIR) FOR(s, S) reset(tile->settings + s, scratch);
    if (!in) {
        const float(*recipes)[RECIPE_LENGTH] = MOVES_RF ? FREE_RECIPES : GIVEN_RECIPES;
        FOR(i, RECIPE_LENGTH) recipe[i] = all(recipes[starts[0]][i]);
        FOR(lane, LANES) if (starts[lane] != starts[0]) FOR(i, RECIPE_LENGTH) recipe[i][lane] = recipes[starts[lane]][i];
        if (!MOVES_RF) fix_analog(tile->settings, job, scratch);
        propose(tile->settings, S, recipe, MOVES_RF, job->analog, job->states, scratch);
    }
#if UNROLLED_PHASE_BITS
    if (stage->rounds) FOR(r, R) round_phases(tile->settings, job, r, starts % ROUNDINGS, scratch);
#endif
}

/* Take the starts through the stages of `plan`, and return the pool that holds each instance's best. */
static const Pool *search(Tile *tile, const Plan *plan, Progress *progress, Scratch scratch) {
    const Pool *in = NULL;
    Candidate *job = &tile->job;
    int move_rf = MOVES_RF;
    for (const Stage *stage = plan->stages; stage < plan->stages + plan->count && !progress->stopped; stage++) {
        Pool *out = tile->pools + (in == tile->pools);
        if (stage->rounds) move_rf = 0;
        for (int first = 0, jobs = stage->width * tile->instances; first < jobs && !progress->stopped; first += SEATS) {
            deal(tile, stage, first, in, scratch);
            if (S > 1 && !FAIR && stage->restarts)
                FOR(s, S) restart(tile->settings + s, job->analog, job->states + s, progress, scratch);
            vf score = all(0);
            if (stage->depth || !stage->steps)
                score = through_layers(stage, tile->settings, job->analog, job->states, S, move_rf, progress, scratch);
            if (stage->steps) score = ascend(tile->settings, job, stage->steps, move_rf, progress, scratch);
            offer(tile, out, stage->keep, first, jobs, score);
        }
        if (!progress->stopped) rank(out, tile->instances, stage);
        in = out;
    }
    return in;
}

/* How often the searches of a plan and its rivals tick. */
static double ticks(const Plan *plan, int instances) {
    double count = 0, restart = S * (RESTART.starts * RESTART.stages[0].depth + RESTART.stages[1].depth);
    for (const Stage *stage = plan->stages; stage < plan->stages + plan->count; stage++)
        count += (stage->width * instances + SEATS - 1) / SEATS * (stage->depth + stage->steps + stage->restarts * restart);
    return count + (plan->rival ? ticks(plan->rival, instances) : 0);
}
