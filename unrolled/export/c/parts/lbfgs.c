/* ---- A fixed number of L-BFGS steps on the feasible parametrisation, which keep the best point met. ----
 *
 * With many RRHs the vectors outgrow the caches, so each pass over them does all that it can. */

/* A step that was tried. Its weight is zero if it showed no curvature. */
typedef struct {
    Vector step, difference;
    vf weight; /* one over their inner product */
} Pair;

typedef struct {
    Point point, trial; /* the highest so far, and the one being tried */
    Vector gradient, metric;
    Pair pairs[MEMORY + 1]; /* step i is at i % (MEMORY + 1), which leaves room for the one being tried */
    vf height, scale, length;
    /* For smoothed maxima, the method of multipliers: lambda at first, now and next, and the point of the best true value. */
    Priorities first, priorities, shares;
    Point kept;
} Iterate;

#define ROUNDS(steps) (SMOOTHS ? LARGER(1, (steps) / ROUND_STEPS) : 1)
#define PAIR(iterate, i) ((iterate)->pairs + (i) % (MEMORY + 1))
#define AT(vector, i) (((vf *)&(vector))[i])

/* A pass over the variables in blocks, since one long sum in float would lose its small terms. Each block is one
 * RRH's digital stage or its phases. */
#define BLOCK(first) (first < variables(0) ? sizeof(Digital) / sizeof(vf) : M * N)
#define FOR_BLOCKS(first, move_rf) for (size_t first = 0; first < variables(move_rf); first += BLOCK(first))
#define FOR_BLOCK(i, first) for (size_t i = first, end = first + BLOCK(first); i < end; i++)

/* Learn the curvature along the pair's step, whether or not it `gained`. On entry `difference` is the gradient after it. */
INLINE void remember(Iterate *iterate, Pair *restrict pair, vi gained, int move_rf) {
    vf curvature = all(0), size = all(0), slope = all(0);
    FOR_BLOCKS(first, move_rf) {
        vf sums[3] = {all(0), all(0), all(0)};
        FOR_BLOCK(i, first) {
            vf before = AT(iterate->gradient, i), after = AT(pair->difference, i), difference = before - after;
            sums[0] += AT(pair->step, i) * difference;
            sums[1] += difference * AT(iterate->metric, i) * difference;
            sums[2] += AT(pair->step, i) * before;
            AT(pair->difference, i) = difference;
            AT(iterate->gradient, i) = choose(gained, after, before);
        }
        FOR(side, SIDES) curvature += on(side, sums[0]), size += on(side, sums[1]), slope += on(side, sums[2]);
    }
    vi useful = curvature > LEAST_CURVATURE * vabs(slope) + TINY, finite = vabs(curvature) < INFINITY;
    if (any(~finite)) FOR_BLOCKS(first, move_rf) FOR_BLOCK(i, first) {
        AT(pair->step, i) = choose(useful, AT(pair->step, i), all(0));
        AT(pair->difference, i) = choose(useful, AT(pair->difference, i), all(0));
    }
    pair->weight = choose(useful, 1.0f / curvature, all(0));
    iterate->scale *= choose(useful, clamp(curvature / (size * iterate->scale), SCALE_RANGE), all(1));
}

/* out = (in + share along) scale, times `metric` if there is one. Returns its inner product with `next`. */
INLINE vf advance(const Vector *in, vf share, const Vector *along, vf scale, const Vector *metric, const Vector *next,
                  int move_rf, Vector *out) {
    vf total = all(0);
    FOR_BLOCKS(first, move_rf) {
        vf sum = all(0);
        FOR_BLOCK(i, first) {
            vf value = (along ? AT(*in, i) + share * AT(*along, i) : AT(*in, i)) * scale;
            if (metric) value *= AT(*metric, i);
            if (out) AT(*out, i) = value;
            if (next) sum += value * AT(*next, i);
        }
        FOR(side, SIDES) total += on(side, sum);
    }
    return total;
}

/* Step number `tried`, by the two-loop recursion. The first evaluation had no step, so pair 0 holds none. */
INLINE void direction(Iterate *iterate, int tried, int move_rf) {
    int newest = tried - 1, oldest = LARGER(1, tried - MEMORY);
    Vector *step = &PAIR(iterate, tried)->step;
    const Vector *in = &iterate->gradient;
    vf shares[MEMORY], one = all(1);
    if (newest < oldest) advance(in, one, NULL, iterate->scale * iterate->length, &iterate->metric, NULL, move_rf, step);
    else {
        vf inner = advance(in, one, NULL, one, NULL, &PAIR(iterate, newest)->step, move_rf, NULL);
        for (int age = newest; age >= oldest; age--, in = step) {
            const Pair *pair = PAIR(iterate, age);
            vf share = shares[age % MEMORY] = pair->weight * inner;
            if (age > oldest)
                inner = advance(in, -share, &pair->difference, one, NULL, &PAIR(iterate, age - 1)->step, move_rf, step);
            else inner = advance(in, -share, &pair->difference, iterate->scale, &iterate->metric, &pair->difference,
                move_rf, step);
        }
        for (int age = oldest; age <= newest; age++) {
            const Pair *pair = PAIR(iterate, age);
            vf share = shares[age % MEMORY] - pair->weight * inner;
            if (age < newest)
                inner = advance(step, share, &pair->step, one, NULL, &PAIR(iterate, age + 1)->difference, move_rf, step);
            else advance(step, share, &pair->step, iterate->length, NULL, NULL, move_rf, step);
        }
    }
    PROBE("direction", step, variables(move_rf) * sizeof(vf));
}

/* Make `job` the design of a point, with no momentum for any later layer. Returns 0, or NaN if that is no design. */
INLINE vf arrive(Setting *settings, Point *restrict point, int move_rf, Candidate *restrict job, Scratch scratch) {
    LOCAL(vf, scales, S * R);
    vf zero = all(0);
    realise(settings, point, move_rf, job, scales, scratch);
    FOR(s, S) FOR(r, R) {
        Streams *streams = &job->states[s].rrh[r].streams;
        memcpy(streams->previous, streams->precoder, sizeof streams->precoder);
        FOR(n, N) FOR(side, SIDES) zero *= on(side, streams->power + streams->noise[n]);
    }
    return zero;
}

typedef struct {
    vf before, after;
} Scores;

/* Take `steps` evaluations from `risen`, of which the first is at its own point, and leave it the best one's design. */
INLINE Scores climb(Setting *settings, Iterate *restrict iterate, Smoothing smoothing, Candidate *restrict risen, int steps,
                  int move_rf, Progress *progress, Scratch scratch) {
    LOCAL(Reception, now, S);
    LOCAL(Objective, found, 1);
    size_t point_bytes = move_rf ? offsetof(Point, fixed_basis) : offsetof(Point, rf);
    if (SMOOTHS) found->shares = iterate->first;
    observe(settings, risen->analog, risen->states, S, smoothing, now, found, scratch);
    point_of(settings, risen, now, &iterate->point, scratch);
    if (PLAIN) iterate->trial = iterate->point;
    if (SMOOTHS) iterate->shares = found->shares, iterate->kept = iterate->point;
    vf score = found->value, reached = all(-1);
    metric_at(settings, risen->states, now, &iterate->point, move_rf, &iterate->metric, scratch);
    memset(&iterate->gradient, 0, sizeof(Vector));
    memset(&iterate->pairs->step, 0, sizeof(Vector));
    iterate->height = all(-1e30f), iterate->scale = all(FIRST_SCALE), iterate->length = all(1);
    for (int tried = 0; tried < steps && tick(progress); tried++) {
        Pair *pair = PAIR(iterate, tried);
        int last = tried == steps - 1;
        if (tried) direction(iterate, tried, move_rf);
        if (PLAIN && !UNROLLED_MAX_MIN && tried) {
            /* A lane that has settled keeps its point, whatever the others still do. */
            vf expected = advance(&pair->step, all(1), NULL, all(1), NULL, &iterate->gradient, 0, NULL);
            vf least = choose(is_easy(settings), all(EASY_GAIN), all(SETTLED_GAIN)) / (float)steps;
            vi going = expected > least * iterate->height * iterate->length;
            if (!any(going)) break;
            iterate->length = choose(going, iterate->length, all(0));
            if (any(~going)) FOR_BLOCKS(first, 0) FOR_BLOCK(i, first)
                AT(pair->step, i) = choose(going, AT(pair->step, i), all(0));
        }
        moved(&iterate->point, &pair->step, move_rf, &iterate->trial);
        try_point(settings, &iterate->trial, smoothing, move_rf, risen, found, last ? NULL : &pair->difference, scratch);
        /* A loss costs no second evaluation: the next step is shorter instead. A tie is no gain. */
        vi gained = found->smoothed > iterate->height, record = found->value > reached;
        copy_where(gained, &iterate->point, &iterate->trial, point_bytes);
        if (!last) remember(iterate, pair, gained, move_rf);
        iterate->height = choose(gained, found->smoothed, iterate->height);
        reached = choose(record, found->value, reached);
        iterate->length = choose(gained, at_most(iterate->length * LENGTHEN, 1), iterate->length * SHORTEN);
        if (SMOOTHS) copy_where(gained, &iterate->shares, &found->shares, sizeof found->shares);
        if (SMOOTHS) copy_where(record, &iterate->kept, &iterate->trial, point_bytes);
    }
    return (Scores){score, reached + arrive(settings, SMOOTHS ? &iterate->kept : &iterate->point, move_rf, risen, scratch)};
}

/* Returns the scores; none gets worse. The method of multipliers starts anew from each round's highest point. */
static vf lbfgs(Setting *settings, Candidate *restrict job, int steps, int move_rf, Progress *progress, Scratch scratch) {
    LOCAL(Iterate, iterate, 1);
    LOCAL(Candidate, risen, 1);
    Smoothing smoothing = {FIRST_SHARPNESS, SMOOTHS ? first_priorities(settings, FIRST_SHARPNESS, &iterate->first) : NULL};
    vf score = all(-1);
    move_rf = MOVES_RF && move_rf;
    if (UNROLLED_MIN_POWER) settle(settings, job->analog, job->states, scratch);
    memcpy(risen, job, sizeof *job);
    FOR(round, ROUNDS(steps)) {
        if (round) {
            arrive(settings, &iterate->point, move_rf, risen, scratch);
            FOR(i, (int)(sizeof(Priorities) / sizeof(vf)))
                AT(iterate->priorities, i) = AT(iterate->shares, i) + LEAST_PRIORITY * AT(iterate->first, i);
            smoothing = (Smoothing){fminf(2 * smoothing.sharpness, MOST_SHARPNESS), &iterate->priorities};
        }
        Scores found = climb(settings, iterate, smoothing, risen, steps / ROUNDS(steps), move_rf, progress, scratch);
        if (!round) score = found.before;
        copy_where(found.after > score, job, risen, sizeof *job);
        score = choose(found.after > score, found.after, score);
    }
    return score;
}
