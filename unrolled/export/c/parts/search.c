/* ---- The search, on a tile of up to SEATS instances. ----
 *
 * A stage's jobs are pairs of an instance and one of its candidates, dealt into seats with the instance changing fastest.
 * So a full tile has an instance in each seat, and a single instance has its candidates side by side. */

/* Leave in each lane the best state that it meets in the layers from `first` up to `last`, and return its score. */
static vf through_layers(int first, int last, Setting *settings, Analog *restrict analog, State *restrict states,
                         int samples, int move_rf, Progress *progress, Scratch scratch) {
    LOCAL(Reception, now, S);
    LOCAL(Candidate, best, 1);
    LOCAL(Objective, found, 1);
    size_t bytes = (S == 1 ? 1 : samples) * sizeof(State), analog_bytes = MOVES_RF && move_rf ? sizeof best->analog : 0;
    vf highest = all(-1);
    for (int i = first;; i++) {
        observe(settings, analog, states, samples, (Smoothing){LAYER_SHARPNESS, NULL}, now, found, scratch);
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
        layer(LAYERS[SMALLER(i, DEPTH - 1)], settings, analog, states, now, samples, move_rf, scratch);
    }
}

/* The same from a start. Phases of few bits then go to their grid, and the last layers adapt the rest. */
static vf feasible(int first, int last, Setting *settings, Candidate *job, Progress *progress, Scratch scratch) {
    vf score = through_layers(first, last, settings, job->analog, job->states, S, 1, progress, scratch);
    if (!UNROLLED_PHASE_BITS) return score;
    round_phases(settings, job, scratch);
    return through_layers(LARGER(first, last - LAST_LAYERS), last, settings, job->analog, job->states, S, 0, progress, scratch);
}

/* Each lane's biases for the start of its number. Once all are used, they come again, ever stronger. */
INLINE void biases_of(int fixed, vi numbers, vf *restrict biases) {
    FOR(lane, LANES) if (!lane || numbers[lane] != numbers[0]) FOR(i, BIASES) {
        float bias = BIAS_ROWS[fixed * BIASED_STARTS + numbers[lane] % BIASED_STARTS][i] * (1 + numbers[lane] / BIASED_STARTS);
        if (lane) biases[i][lane] = bias;
        else biases[i] = all(bias);
    }
}

/* Replace one sample's digital stage where its own starts find a better one behind the same analog stage. */
static void restart(int starts, Setting *setting, Analog *analog, State *restrict state, Progress *progress, Scratch scratch) {
    LOCAL(State, trial, 1);
    LOCAL(State, best, 1);
    vf biases[BIASES], highest = all(-2);
    *trial = *best = *state;
    FOR(start, starts) {
        if (A > 1) reset(setting, scratch);
        if (A > 1) FOR(r, R) share_analog(setting, analog, trial, 1, r);
        biases_of(1, (vi){0} + start, biases);
        propose(setting, 1, biases, 0, analog, trial, scratch);
        vf score = through_layers(0, RESTART_LAYERS, setting, analog, trial, 1, 0, progress, scratch);
        copy_where(score > highest, best, trial, sizeof(State));
        highest = vmax(score, highest);
    }
    highest = through_layers(RESTART_LAYERS, DEPTH, setting, analog, best, 1, 0, progress, scratch);
    copy_where(highest > through_layers(0, 0, setting, analog, state, 1, 0, progress, scratch), state, best, sizeof(State));
}

/* The best `keep` jobs of a stage. Instance i's slot q is number q * instances + i among the seats of `rows`. */
typedef struct {
    Candidate *rows;
    float *scores;
    int keep;
} Pool;

typedef struct {
    int instances, held[SEATS]; /* which instance each seat of `settings` holds */
    Frame frames[SEATS];
    Setting settings[S];
    Span spans[S];
    Candidate job, warm; /* the latter has instance i in seat i */
} Tile;

static Pool emptied(Pool pool, int keep) {
    FOR(i, keep * SEATS) pool.scores[i] = -2;
    return (Pool){pool.rows, pool.scores, keep};
}

/* Put each seat's job among its instance's best, if it is one of them so far. A score of NaN loses to any other. */
static void offer(const Tile *tile, Pool pool, int first, int jobs, vf found) {
    int to[SEATS], instances = tile->instances, seats = SMALLER(SEATS, jobs - first);
    found = choose(found > -1, found, all(-1));
    FOR(seat, seats) {
        to[seat] = tile->held[seat];
        for (int at = to[seat]; at < pool.keep * instances; at += instances)
            if (pool.scores[at] < pool.scores[to[seat]]) to[seat] = at;
        if (found[seat] > pool.scores[to[seat]]) pool.scores[to[seat]] = found[seat];
        else to[seat] = -SEATS;
    }
    FOR(row, pool.keep) {
        vi from = (vi){0} - 1;
        FOR(seat, seats) if (to[seat] / SEATS == row) from[to[seat] % SEATS] = seat;
        if (any(from >= 0)) take_seats(pool.rows + row, &tile->job, from, sizeof tile->job);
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

/* Make `job` the caller's start, within the problem's limits, and return its score. */
static vf resume(Tile *tile, Candidate *restrict job, Scratch scratch) {
    LOCAL(Reception, now, S);
    LOCAL(Objective, found, 1);
    *job = tile->warm;
    if (!MOVES_RF) fix_analog(tile->settings, job, scratch);
    else FOR(r, R) {
        FOR(i, M * N) job->analog[r].rf[i] = cscale(nearest_on_grid(job->analog[r].rf[i]), wiring(tile->settings, r, i));
        share_analog(tile->settings, job->analog, job->states, S, r);
    }
    FOR_GROUPS(s) FOR(r, R) fit_start(tile->settings + s, tile->spans + s, r, job->states + s, scratch);
    observe(tile->settings, job->analog, job->states, S, (Smoothing){LAYER_SHARPNESS, NULL}, now, found, scratch);
    FOR(s, S) memcpy(job->states[s].rates, now[s].rates, sizeof now[s].rates);
    return found->value;
}

/* The starts from `first` on, after the first stage's layers. Each instance's first start gives way to the caller's
 * where that is ahead before the last layers. */
static vf begin(Tile *tile, const Pass *pass, int first, int warm, Progress *progress, Scratch scratch) {
    LOCAL(Candidate, own, 1);
    Candidate *job = &tile->job;
    vf biases[BIASES], score;
    vi seats = lane_numbers() % SEATS, numbers = (first + seats) / tile->instances % pass->stages->width;
    vi leading = first + seats < tile->instances;
    int last = pass->stages->last, joint = warm && !UNROLLED_MULTIVARIATE ? LARGER(0, last - JOINT_LAYERS) : 0;
    if (A > 1 || FAIR) FOR(s, S) reset(tile->settings + s, scratch);
    if (!MOVES_RF) fix_analog(tile->settings, job, scratch);
    /* While a channel is tracked the first starts take turns, so that over the slots even one tries them all. */
    vi rows = numbers;
    vf turn = warm ? TURNS_PER_NAT * vabs(vlog(on(0, tile->settings->gains[0][0]) + TINY)) : all(0);
    if (warm) FOR(lane, LANES) if (rows[lane] < TURNING_STARTS) rows[lane] = (rows[lane] + (int)turn[lane]) % TURNING_STARTS;
    biases_of(!MOVES_RF, rows, biases);
    propose(tile->settings, S, biases, MOVES_RF, job->analog, job->states, scratch);
    if (warm && !UNROLLED_MULTIVARIATE) {
        score = through_layers(0, joint, tile->settings, job->analog, job->states, S, 1, progress, scratch);
        if (!first) {
            int from = LARGER(0, joint - WARM_LAYERS);
            resume(tile, own, scratch);
            vf found = through_layers(from, joint, tile->settings, own->analog, own->states, S, 1, progress, scratch);
            copy_where(leading & (found > score), job, own, sizeof *job);
        }
    }
    score = feasible(joint, last, tile->settings, job, progress, scratch);
    if (UNROLLED_MULTIVARIATE && pass->cancels) FOR(lane, LANES) set_order(job->states, lane, numbers[lane], scratch);
    /* Layers keep neither the phases' grid nor cancellation, so there the caller's start competes again as it is. */
    if (warm && !first && (UNROLLED_MULTIVARIATE ? pass->cancels : UNROLLED_PHASE_BITS > 0)) {
        vf found = resume(tile, own, scratch);
        copy_where(leading & (found > score), job, own, sizeof *job);
        score = choose(leading & (found > score), found, score);
    }
    return score;
}

/* Take a pass through its stages, by way of the first two `pools`, and offer its winners to the third. */
static void spend(Tile *tile, const Pass *pass, int warm, const Pool *pools, Progress *progress, Scratch scratch) {
    Candidate *job = &tile->job;
    FOR(number, pass->count) {
        const Stage *stage = pass->stages + number;
        Pool out = number == pass->count - 1 ? pools[2] : emptied(pools[number], stage[1].width);
        for (int first = 0, jobs = stage->width * tile->instances; first < jobs && !progress->stopped; first += SEATS) {
            take_instances(tile, first);
            vf score = number ? all(0) : begin(tile, pass, first, warm, progress, scratch);
            /* Spare seats repeat earlier jobs, whose results are not offered. */
            vi seats = lane_numbers() % SEATS;
            if (number) take_seats(job, pools[number - 1].rows + first / SEATS, seats % (jobs - first), sizeof *job);
            if (number && stage->first < stage->last)
                score = through_layers(stage->first, stage->last, tile->settings, job->analog, job->states, S, 1,
                    progress, scratch);
            if (S > 1 && !TIED && stage->restarts) {
                FOR(s, S) restart(stage->restarts, tile->settings + s, job->analog, job->states + s, progress, scratch);
                score = through_layers(0, 0, tile->settings, job->analog, job->states, S, 0, progress, scratch);
            }
            if (stage->steps) score = lbfgs(tile->settings, job, stage->steps, !UNROLLED_PHASE_BITS, progress, scratch);
            if (number == pass->count - 1) settle(tile->settings, job->analog, job->states, 1, scratch);
            offer(tile, out, first, jobs, score);
        }
    }
}

/* How often the passes tick, but for a caller's start. */
static double ticks(const Pass *found, int count, int instances) {
    double sum = TINY;
    FOR(i, count) FOR(j, found[i].count) {
        Stage stage = found[i].stages[j];
        int more = stage.restarts ? S * (stage.restarts * RESTART_LAYERS + LARGER(0, DEPTH - RESTART_LAYERS)) : 0;
        int steps = stage.steps - stage.steps % ROUNDS(stage.steps);
        if (UNROLLED_PHASE_BITS > 0 && !j) more += SMALLER(stage.last, LAST_LAYERS);
        sum += (stage.width * instances + SEATS - 1) / SEATS * (double)(stage.last - stage.first + steps + more);
    }
    return sum;
}
