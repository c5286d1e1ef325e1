/* ---- The search: many starts go through the layers and L-BFGS, and only the best go on (search.py). ----
 *
 * It works on a tile of up to SEATS instances. A job is an instance with one of its candidates. A stage's jobs are
 * dealt into the seats with the instance changing fastest. So a full tile has an instance in each seat, and a single
 * instance has its candidates next to each other. */

/* Apply the layers from `first` up to `last`. Leave in each lane the best state that it meets on the way, and return
 * that state's score. Numbers that end beyond the network's depth repeat its middle layer. */
static vf through_layers(int first, int last, Setting *settings, Analog *restrict analog, State *restrict states,
                         int move_rf, Progress *progress, Scratch scratch) {
    LOCAL(Reception, now, S_MAX);
    LOCAL(Candidate, best, 1);
    LOCAL(ObjectiveValue, found, 1);
    size_t bytes = STATES_BYTES, analog_bytes = MOVES_RF && move_rf ? R * sizeof(Analog) : 0;
    const int repeats = LARGER(0, last - DEPTH);
    vf highest = all(-1);
    for (int i = first;; i++) {
        observe(settings, analog, states, (Smoothing){LAYER_SHARPNESS, NULL}, now, found, scratch);
        vi better = found->value > highest;
        highest = choose(better, found->value, highest);
        if (i == first) better = ~(vi){0};
        if (i >= last || !tick(progress)) {
            copy_where(~better, analog, best->analog, analog_bytes);
            copy_where(~better, states, best->states, bytes);
            return highest;
        }
        copy_where(better, best->analog, analog, analog_bytes);
        copy_where(better, best->states, states, bytes);
        layer(LAYERS[LARGER(SMALLER(i, DEPTH / 2), i - repeats)], settings, analog, states, now, move_rf, scratch);
    }
}

/* Put the job's phases on their grid, and let the last of those layers adapt the digital stage. Returns the score. */
INLINE vf onto_grid(int first, int last, Setting *settings, Candidate *job, Progress *progress, Scratch scratch) {
    round_phases(settings, job, scratch);
    first = LARGER(first, last - LAST_LAYERS);
    return through_layers(first, last, settings, job->analog, job->states, 0, progress, scratch);
}

/* Give each lane the `biases` [BIASES] of the start with its number, for a `fixed` or a free analog stage. Once all
 * stored rows are used, they come again, ever stronger. */
INLINE void biases_of(int fixed, vi numbers, vf *restrict biases) {
    FOR(lane, LANES) if (!lane || numbers[lane] != numbers[0]) FOR(i, BIASES) {
        int number = numbers[lane];
        float bias = BIAS_ROWS[fixed * BIASED_STARTS + number % BIASED_STARTS][i] * (1 + number / BIASED_STARTS);
        if (lane) biases[i][lane] = bias;
        else biases[i] = all(bias);
    }
}

/* Give subcarrier s so many `starts` of its own behind the present analog stage, and replace its digital stage if the
 * best of them ends higher. Within a start of the search, all subcarriers share their biases, which suit few of
 * them. */
static void restart(int s, int starts, Setting *setting, Analog *analog, State *restrict state, Progress *progress,
                    Scratch scratch) {
    LOCAL(State, trial, 1);
    LOCAL(State, best, 1);
    vf biases[BIASES], highest = all(-2);
    const Split own = alone(*scratch.split, s);
    scratch.split = &own;
    memcpy(trial, state, STATES_BYTES), memcpy(best, state, STATES_BYTES);
    FOR(start, starts) {
        if (A > 1) reset(setting, scratch);
        if (A > 1) FOR(r, R) share_analog(setting, analog, trial, r, scratch);
        biases_of(1, (vi){0} + start, biases);
        propose(setting, biases, 0, analog, trial, scratch);
        vf score = through_layers(0, RESTART_LAYERS, setting, analog, trial, 0, progress, scratch);
        copy_where(score > highest, best, trial, STATES_BYTES);
        highest = vmax(score, highest);
    }
    highest = through_layers(RESTART_LAYERS, DEPTH, setting, analog, best, 0, progress, scratch);
    vf present = through_layers(0, 0, setting, analog, state, 0, progress, scratch);
    copy_where(highest > present, state, best, STATES_BYTES);
}

/* The best `keep` jobs of each instance in a stage. Counting the seats of all `rows` in turn, place q of instance i is
 * seat number q * instances + i. */
typedef struct {
    Candidate *rows;
    float *scores;
    int keep;
} Pool;

/* The instances that are solved together. */
typedef struct {
    int instances, held[LANES]; /* which instance each seat of `settings` holds */
    Frame frames[LANES];
    vi numbers[AXIS == RRH_AXIS ? R_MAX : S_MAX]; /* those of the layout */
    Setting settings[S_MAX];
    Span spans[S_MAX];
    Candidate job, warm; /* the present jobs, and the caller's start, which has instance i in seat i */
} Tile;

/* Return the pool with `keep` places for each instance, all of which any job can take. */
static Pool emptied(Pool pool, int keep) {
    FOR(i, keep * LANES) pool.scores[i] = -2;
    return (Pool){pool.rows, pool.scores, keep};
}

/* Offer the tile's jobs, which have the scores `found`, to the pool. Each takes the worst place of its instance if it
 * scores higher. The seats hold the jobs from `first` on, out of `jobs`. A score of NaN loses to any other. */
static void offer(const Tile *tile, Pool pool, int first, int jobs, vf found, Scratch scratch) {
    int to[LANES], instances = tile->instances, seats = SEATS, taken = SMALLER(seats, jobs - first);
    found = choose(found > -1, found, all(-1));
    FOR(seat, taken) {
        to[seat] = tile->held[seat];
        for (int at = to[seat]; at < pool.keep * instances; at += instances)
            if (pool.scores[at] < pool.scores[to[seat]]) to[seat] = at;
        if (found[seat] > pool.scores[to[seat]]) pool.scores[to[seat]] = found[seat];
        else to[seat] = -1;
    }
    FOR(row, pool.keep) {
        vi from = (vi){0} - 1;
        FOR(seat, taken) if (to[seat] >= row * seats && to[seat] < (row + 1) * seats)
            from[to[seat] - row * seats] = seat;
        if (any(from >= 0)) take_seats(pool.rows + row, &tile->job, from, CANDIDATE_BYTES, scratch);
    }
}

/* Give each seat the settings of its instance, for the jobs from `first` on. Every instance is always in some seat, so
 * moving seats is enough. */
INLINE void take_instances(Tile *tile, int first, Scratch scratch) {
    vi from = {0}, moves = {0};
    int holder[LANES];
    FOR(seat, SEATS) if (tile->held[seat] >= 0) holder[tile->held[seat]] = seat;
    FOR(seat, SEATS) {
        int instance = (first + seat) % tile->instances;
        from[seat] = holder[instance];
        moves[seat] = -(tile->held[seat] != instance);
        tile->held[seat] = instance;
    }
    if (any(moves)) take_seats(tile->settings, tile->settings, from, S * sizeof(Setting), scratch);
}

/* Make `job` the caller's start, within the problem's limits, and return its score. */
static vf resume(Tile *tile, Candidate *restrict job, Scratch scratch) {
    LOCAL(Reception, now, S_MAX);
    LOCAL(ObjectiveValue, found, 1);
    memcpy(job, &tile->warm, CANDIDATE_BYTES);
    if (!MOVES_RF) fix_analog(tile->settings, job, scratch);
    else FOR(r, R) {
        FOR(i, M * N)
            job->analog[r].rf[i] = cscale(nearest_on_grid(job->analog[r].rf[i]), wiring(tile->settings, r, i));
        share_analog(tile->settings, job->analog, job->states, r, scratch);
    }
    FOR_GROUPS(s) FOR(r, R) fit_start(tile->settings + s, r, job->analog[r].rf, job->states + s, scratch);
    observe(tile->settings, job->analog, job->states, (Smoothing){LAYER_SHARPNESS, NULL}, now, found, scratch);
    FOR(s, S) memcpy(job->states[s].rates, now[s].rates, sizeof now[s].rates);
    return found->value;
}

/* Return the rows of biases for the starts with these `numbers`, beside a caller's start. While a channel is tracked,
 * the first few take turns by the low digits of its gain, so that over the slots even a single start tries them all. */
INLINE vi in_turns(const Setting *setting, vi numbers, Scratch scratch) {
    vf gain = TOTAL(BOTH_AXES, where(NUMBERS(BOTH_AXES, 0) == 0, setting->gains[0][0]));
    vf turn = TURNS_PER_NAT * vabs(vlog(gain + TINY));
    FOR(lane, LANES)
        if (numbers[lane] < TURNING_STARTS) numbers[lane] = (numbers[lane] + (int)turn[lane]) % TURNING_STARTS;
    return numbers;
}

/* Put `own` in the place of the job in the `leading` lanes, where its score `found` is above the job's `score`.
 * Returns the scores that the job then has. */
INLINE vf take_lead(vi leading, const Candidate *own, vf found, Candidate *job, vf score, Scratch scratch) {
    copy_where(leading & (found > score), job, own, CANDIDATE_BYTES);
    return choose(leading & (found > score), found, score);
}

/* Take the jobs through the layers before `last`, and the caller's start through the last few of those, in `own`. That
 * start then takes the `leading` lanes in which it is ahead. */
INLINE void race(Tile *tile, int last, vi leading, Candidate *own, Progress *progress, Scratch scratch) {
    Candidate *job = &tile->job;
    vf score = through_layers(0, last, tile->settings, job->analog, job->states, 1, progress, scratch);
    if (!any(leading)) return;
    resume(tile, own, scratch);
    int first = LARGER(0, last - WARM_LAYERS);
    vf found = through_layers(first, last, tile->settings, own->analog, own->states, 1, progress, scratch);
    take_lead(leading, own, found, job, score, scratch);
}

/* Make the jobs from `first` on, take them through the first stage's layers, and return their scores. With `warm`, the
 * caller's start competes for the leading lanes, which are those of each instance's first start. */
static vf begin(Tile *tile, const Pass *pass, int first, int warm, Progress *progress, Scratch scratch) {
    LOCAL(Candidate, own, 1);
    Candidate *job = &tile->job;
    vi jobs = first + seat_numbers(scratch.split);
    vi numbers = jobs / tile->instances % pass->stages->width, leading = jobs < tile->instances;
    int from = 0, last = pass->stages->last;

    /* 1. The scheduler makes the starts, from the given weights and the users' strongest modes. */
    vf biases[BIASES];
    if (A > 1 || FAIR) FOR(s, S) reset(tile->settings + s, scratch);
    if (!MOVES_RF) fix_analog(tile->settings, job, scratch);
    biases_of(!MOVES_RF, warm ? in_turns(tile->settings, numbers, scratch) : numbers, biases);
    propose(tile->settings, biases, MOVES_RF, job->analog, job->states, scratch);

    /* 2. The caller's start races the first of them. Layers cannot take a design that cancels errors. */
    if (warm && !UNROLLED_MULTIVARIATE) {
        from = LARGER(0, last - JOINT_LAYERS);
        race(tile, from, leading, own, progress, scratch);
    }

    /* 3. All go through the remaining layers, and then get what layers do not keep: the grid and the orders. */
    vf score = through_layers(from, last, tile->settings, job->analog, job->states, 1, progress, scratch);
    if (UNROLLED_PHASE_BITS) score = onto_grid(from, last, tile->settings, job, progress, scratch);
    if (UNROLLED_MULTIVARIATE && pass->cancels) FOR(lane, LANES) set_order(job->states, lane, numbers[lane], scratch);

    /* 4. If the caller's start has a grid or an order to lose, it competes once more, as it was given. */
    if (warm && any(leading) && (UNROLLED_MULTIVARIATE ? pass->cancels : UNROLLED_PHASE_BITS > 0))
        score = take_lead(leading, own, resume(tile, own, scratch), job, score, scratch);
    return score;
}

/* Take a pass through its stages. The survivors of its first two stages wait in the first two `pools`, and the winners
 * of its last stage are offered to the third. */
static void spend(Tile *tile, const Pass *pass, int warm, const Pool *pools, Progress *progress, Scratch scratch) {
    Candidate *job = &tile->job;
    FOR(number, pass->count) {
        const Stage *stage = pass->stages + number;
        Pool out = number == pass->count - 1 ? pools[2] : emptied(pools[number], stage[1].width);
        int jobs = stage->width * tile->instances;
        for (int first = 0; first < jobs && !progress->stopped; first += SEATS) {
            take_instances(tile, first, scratch);
            vf score = number ? all(0) : begin(tile, pass, first, warm, progress, scratch);
            /* Spare seats repeat earlier jobs, whose results are not offered. */
            vi from = seat_numbers(scratch.split) % (jobs - first);
            if (number) take_seats(job, pools[number - 1].rows + first / SEATS, from, CANDIDATE_BYTES, scratch);
            if (number && stage->first < stage->last)
                score = through_layers(stage->first, stage->last, tile->settings, job->analog, job->states, 1,
                                       progress, scratch);
            if (WIDEBAND && !TIED && stage->restarts) {
                FOR(s, S)
                    restart(s, stage->restarts, tile->settings + s, job->analog, job->states + s, progress, scratch);
                score = through_layers(0, 0, tile->settings, job->analog, job->states, 0, progress, scratch);
            }
            if (stage->steps)
                score = refine(tile->settings, job, stage->steps, !UNROLLED_PHASE_BITS, progress, scratch);
            if (number == pass->count - 1) rescale(tile->settings, job->analog, job->states, scratch);
            offer(tile, out, first, jobs, score, scratch);
        }
    }
}

/* Return how often the passes call `tick` for a tile in this layout, without the layers of a caller's start. */
static double ticks(const Pass *found, int count, int instances, const Split *split) {
    double sum = TINY;
    FOR(i, count) FOR(j, found[i].count) {
        Stage stage = found[i].stages[j];
        int each = stage.restarts ? stage.restarts * RESTART_LAYERS + LARGER(0, DEPTH - RESTART_LAYERS) : 0;
        int more = each * split->subcarriers, steps = stage.steps - stage.steps % ROUNDS(stage.steps);
        if (UNROLLED_PHASE_BITS > 0 && !j) more += SMALLER(stage.last, LAST_LAYERS);
        sum += SHARE(stage.width * instances, split->seats) * (double)(stage.last - stage.first + steps + more);
    }
    return sum;
}
