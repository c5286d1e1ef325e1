/* ---- A fixed number of L-BFGS steps on the feasible parametrisation, which keep the best point met. ----
 *
 * With many RRHs or samples the vectors outgrow the caches. So the two-loop recursion runs on their inner products, and
 * a step takes two passes over them: one that gives those, and one that adds the vectors up. */

/* By the age of each pair (s, y), for the newest y', the present gradient g and the metric W. */
typedef struct {
    vf crossed[MEMORY], overlaps[MEMORY]; /* s y' and y W y' */
    vf along[MEMORY], against[MEMORY];    /* s g and y W g */
    vf slope;                             /* the newest s times the gradient before it */
} Products;

/* A step that was tried. Its weight is zero if it showed no curvature, as with the first, which is no step. */
typedef struct {
    Vector step, difference;
    vf weight;         /* one over their inner product */
    Products products; /* when it was the newest */
} Pair;

typedef struct {
    Point point, trial; /* the highest so far, and the one being tried */
    Vector gradient, metric;
    Pair pairs[MEMORY];
    vf height, scale, length;
    /* For smoothed maxima, the method of multipliers: lambda at first, now and next, and the point of the best true value. */
    Priorities first, priorities, shares;
    Point kept;
} Iterate;

#define ROUNDS(steps) (SMOOTHS ? LARGER(1, (steps) / ROUND_STEPS) : 1)
#define PAIR(iterate, i) ((iterate)->pairs + LARGER(0, i) % MEMORY)

/* Learn the curvature along step `tried`, whether or not it `gained`. On entry its difference is the gradient after it. */
INLINE void remember(Iterate *iterate, int tried, vi gained, int move_rf) {
    Pair *pair = PAIR(iterate, tried);
    Products *found = memset(&pair->products, 0, sizeof *found);
    /* One long sum in float would lose its small terms, so each RRH's digital stage and phases have their own. */
    for (size_t i = 0; i < variables(move_rf);) {
        Products sums = {0};
        for (size_t end = i + (i < variables(0) ? sizeof(Digital) / sizeof(vf) : M * N); i < end; i++) {
            vf before = AT(iterate->gradient, i), after = AT(pair->difference, i), metric = AT(iterate->metric, i);
            vf y = AT(pair->difference, i) = before - after, g = AT(iterate->gradient, i) = choose(gained, after, before);
            sums.slope += AT(pair->step, i) * before;
            UNROLL FOR(age, MEMORY) {
                vf step = AT(PAIR(iterate, tried - age)->step, i), difference = AT(PAIR(iterate, tried - age)->difference, i);
                sums.crossed[age] += step * y, sums.overlaps[age] += difference * (metric * y);
                sums.along[age] += step * g, sums.against[age] += difference * (metric * g);
            }
        }
        UNROLL FOR(j, VECTORS(Products)) FOR(side, SIDES) AT(*found, j) += on(side, AT(sums, j));
    }
    vf curvature = found->crossed[0], size = found->overlaps[0];
    vi finite = vabs(curvature) + size < INFINITY, useful = finite & (curvature > LEAST_CURVATURE * vabs(found->slope) + TINY);
    if (any(~finite)) {
        FOR(i, (int)variables(move_rf)) clear(~finite, &AT(pair->step, i)), clear(~finite, &AT(pair->difference, i));
        FOR(age, MEMORY) clear(~finite, found->crossed + age), clear(~finite, found->overlaps + age);
        clear(~finite, found->along), clear(~finite, found->against);
    }
    pair->weight = choose(useful, 1.0f / curvature, all(0));
    iterate->scale *= choose(useful, clamp(curvature / (size * iterate->scale), SCALE_RANGE), all(1));
}

/* The two-loop recursion: the full step is scale W (g - sum of alpha y) + sum of beta s. */
INLINE void recursion(const Iterate *iterate, int newest, vf *restrict alpha, vf *restrict beta) {
#define PRODUCT(kind, a, b) PAIR(iterate, newest - SMALLER(a, b))->products.kind[abs((a) - (b))]
    const Products *now = &PAIR(iterate, newest)->products;
    FOR(age, MEMORY) {
        vf inner = now->along[age];
        FOR(newer, age) inner -= alpha[newer] * PRODUCT(crossed, age, newer);
        alpha[age] = PAIR(iterate, newest - age)->weight * inner;
    }
    for (int age = MEMORY - 1; age >= 0; age--) {
        vf inner = now->against[age];
        FOR(other, MEMORY) inner -= alpha[other] * PRODUCT(overlaps, age, other);
        inner *= iterate->scale;
        for (int older = age + 1; older < MEMORY; older++) inner += beta[older] * PRODUCT(crossed, older, age);
        beta[age] = alpha[age] - PAIR(iterate, newest - age)->weight * inner;
    }
}

/* Step number `tried`, in the oldest one's place. */
INLINE void direction(Iterate *iterate, int tried, int move_rf) {
    vf alpha[MEMORY], beta[MEMORY], scale = iterate->scale, length = iterate->length;
    recursion(iterate, tried - 1, alpha, beta);
    FOR(i, (int)variables(move_rf)) {
        vf rest = AT(iterate->gradient, i), steps = all(0);
        UNROLL FOR(age, MEMORY) {
            const Pair *pair = PAIR(iterate, tried - 1 - age);
            rest -= alpha[age] * AT(pair->difference, i), steps += beta[age] * AT(pair->step, i);
        }
        AT(PAIR(iterate, tried)->step, i) = (rest * AT(iterate->metric, i) * scale + steps) * length;
    }
    PROBE("direction", &PAIR(iterate, tried)->step, variables(move_rf) * sizeof(vf));
}

/* Make `job` the very design that a point was scored as, with no momentum. Returns 0, or NaN if that is no design. */
INLINE vf arrive(Setting *settings, Point *restrict point, int move_rf, Candidate *restrict job, Scratch scratch) {
    LOCAL(vf, scales, S * R);
    vf zero = all(0);
    realise(settings, point, 0, move_rf, job, scales, scratch);
    FOR(s, S) FOR(r, R) {
        Streams *streams = &job->states[s].rrh[r].streams;
        drop_momentum(streams);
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
    size_t point_bytes = move_rf ? sizeof(Point) : offsetof(Point, rf);
    if (SMOOTHS) found->shares = iterate->first;
    observe(settings, risen->analog, risen->states, S, smoothing, now, found, scratch);
    point_of(risen, &iterate->point);
    if (SMOOTHS) iterate->shares = found->shares, iterate->kept = iterate->point;
    vf score = found->value, reached = all(-1);
    metric_at(settings, risen->states, now, &iterate->point, move_rf, &iterate->metric, scratch);
    memset(&iterate->gradient, 0, sizeof(Vector));
    memset(&iterate->pairs->step, 0, sizeof(Vector));
    iterate->height = all(-1e30f), iterate->length = all(1);
    iterate->scale = all(SMOOTHS ? FIRST_SHARP_SCALE / smoothing.sharpness : FIRST_SCALE);
    for (int tried = 0; tried < steps && tick(progress); tried++) {
        Pair *pair = PAIR(iterate, tried);
        int last = tried == steps - 1;
        if (tried) direction(iterate, tried, move_rf);
        moved(&iterate->point, &pair->step, move_rf, &iterate->trial);
        try_point(settings, &iterate->trial, smoothing, move_rf, risen, found, last ? NULL : &pair->difference, scratch);
        /* A loss costs no second evaluation: the next step is shorter instead. A tie is no gain. */
        vi gained = found->smoothed > iterate->height, record = found->value > reached;
        copy_where(gained, &iterate->point, &iterate->trial, point_bytes);
        if (!last) remember(iterate, tried, gained, move_rf);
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
    Smoothing smoothing = {FIRST_SHARPNESS, &iterate->priorities};
    vf score = settle(settings, job->analog, job->states, 0, scratch);
    move_rf = MOVES_RF && move_rf;
    iterate->priorities = *first_priorities(settings, FIRST_SHARPNESS, &iterate->first);
    memcpy(risen, job, sizeof *job);
    FOR(round, ROUNDS(steps)) {
        if (round) arrive(settings, &iterate->point, move_rf, risen, scratch);
        if (UNROLLED_MIN_POWER) settle(settings, risen->analog, risen->states, 1, scratch);
        Scores found = climb(settings, iterate, smoothing, risen, steps / ROUNDS(steps), move_rf, progress, scratch);
        if (!round && !SETTLES) score = found.before;
        copy_where(found.after > score, job, risen, sizeof *job);
        score = choose(found.after > score, found.after, score);
        if (SMOOTHS) renew(&iterate->priorities, &iterate->shares, &iterate->first, score < 0);
        smoothing.sharpness = fminf(2 * smoothing.sharpness, MOST_SHARPNESS);
    }
    return score;
}
