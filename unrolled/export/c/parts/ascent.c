/* ---- The ascent: a fixed number of L-BFGS steps on the free form, which keep the best point met. ---- */

/* A step that was tried. All is zero if it showed no curvature. */
typedef struct {
    Vector step, fall;
    vf weight; /* one over their inner product */
} Pair;

typedef struct {
    Point point, trial; /* the highest so far, and the one being tried */
    Vector gradient, trial_gradient, step, metric;
    Pair pairs[MEMORY];
    vf height, scale, length;
    /* For max-min, the method of multipliers: ln lambda, the next round's lambda, and the point of the best true value. */
    vf priorities[FAIR ? USERS : 1], shares[FAIR ? USERS : 1];
    Point kept;
} Climb;

#define FOR_VARIABLES(i, move_rf) for (size_t i = 0; i < variables(move_rf); i++)
#define AT(vector, i) (((vf *)&(vector))[i])

/* Summed in blocks, since one long sum in float would lose its small terms. Four sums hide the latency of each. */
INLINE vf dot(const Vector *a, const Vector *b, int move_rf) {
    const vf *x = (const vf *)a, *y = (const vf *)b;
    vf total = all(0);
    for (size_t i = 0; i < variables(move_rf);) {
        size_t end = i + 256 < variables(move_rf) ? i + 256 : variables(move_rf);
        vf sums[4] = {all(0), all(0), all(0), all(0)};
        for (; i + 4 <= end; i += 4) UNROLL FOR(j, 4) sums[j] += x[i + j] * y[i + j];
        for (; i < end; i++) sums[0] += x[i] * y[i];
        total += (sums[0] + sums[1]) + (sums[2] + sums[3]);
    }
    return total;
}

/* Learn the curvature along the step that led to the trial, whether or not it gained. */
INLINE void remember(Climb *climb, Pair *pair, int move_rf) {
    FOR_VARIABLES(i, move_rf) {
        AT(pair->fall, i) = AT(climb->gradient, i) - AT(climb->trial_gradient, i);
        AT(pair->step, i) = AT(pair->fall, i) * AT(climb->metric, i); /* its room is free until the step is stored */
    }
    vf bend = dot(&climb->step, &pair->fall, move_rf), size = dot(&pair->step, &pair->fall, move_rf);
    vi useful = bend > LEAST_BEND * vabs(dot(&climb->step, &climb->gradient, move_rf)) + TINY;
    FOR_VARIABLES(i, move_rf) {
        AT(pair->step, i) = choose(useful, AT(climb->step, i), all(0));
        AT(pair->fall, i) = choose(useful, AT(pair->fall, i), all(0));
    }
    pair->weight = choose(useful, 1.0f / bend, all(0));
    climb->scale *= choose(useful, clamp(bend / (size * climb->scale), SCALE_RANGE), all(1));
}

/* The next step, by the two-loop recursion. Pair i of `tried` so far is at i % MEMORY; the first holds no step. */
INLINE void direction(Climb *climb, int tried, int move_rf) {
    vf shares[MEMORY];
    int oldest = tried > MEMORY ? tried - MEMORY : 1;
    FOR_VARIABLES(i, move_rf) AT(climb->step, i) = AT(climb->gradient, i);
    for (int age = tried - 1; age >= oldest; age--) {
        Pair *pair = climb->pairs + age % MEMORY;
        vf share = shares[age % MEMORY] = pair->weight * dot(&pair->step, &climb->step, move_rf);
        FOR_VARIABLES(i, move_rf) AT(climb->step, i) -= share * AT(pair->fall, i);
    }
    vf scale = climb->scale, length = climb->length;
    FOR_VARIABLES(i, move_rf) AT(climb->step, i) = AT(climb->step, i) * AT(climb->metric, i) * scale;
    for (int age = oldest; age < tried; age++) {
        Pair *pair = climb->pairs + age % MEMORY;
        vf share = shares[age % MEMORY] - pair->weight * dot(&pair->fall, &climb->step, move_rf);
        FOR_VARIABLES(i, move_rf) AT(climb->step, i) += share * AT(pair->step, i);
    }
    FOR_VARIABLES(i, move_rf) AT(climb->step, i) *= length;
    PROBE("direction", &climb->step, variables(move_rf) * sizeof(vf));
}

/* Where a round ends, the objective changes, so the next step only measures the highest point again. */
INLINE void next_round(Climb *climb, Aim *aim, int move_rf) {
    aim->sharpness = fminf(2 * aim->sharpness, MOST_SHARPNESS);
    FOR(k, FAIR ? USERS : 1) climb->priorities[k] = vlog(climb->shares[k] + LEAST_PRIORITY);
    aim->priorities = climb->priorities;
    FOR_VARIABLES(i, move_rf) AT(climb->step, i) = all(0);
    climb->height = all(-1);
}

/* The states after `steps` evaluations, of which the first is at their own point. No lane's `score` gets worse. */
static vf ascend(Setting *settings, State *restrict states, vf score, int steps, int move_rf, Progress *progress,
                 Scratch scratch) {
    LOCAL(Climb, climb, 1);
    LOCAL(State, risen, S);
    LOCAL(vf, scales, S * R);
    LOCAL(Reception, now, S);
    LOCAL(Fairness, found, 1);
    Aim aim = {FIRST_SHARPNESS, NULL};
    vf reached = all(-1);
    move_rf = MOVES_RF && move_rf;
    size_t point_bytes = move_rf ? sizeof(Point) : offsetof(Point, rf);
    memcpy(risen, states, S * sizeof(State));
    point_of(states, &climb->point);
    observe(settings, risen, S, aim, now, found, scratch);
    if (UNROLLED_MAX_MIN) memcpy(climb->shares, found->shares, sizeof found->shares), climb->kept = climb->point;
    metric_at(settings, risen, now, &climb->point, move_rf, &climb->metric, scratch);
    FOR_VARIABLES(i, move_rf) AT(climb->gradient, i) = AT(climb->step, i) = all(0);
    climb->height = all(-1), climb->scale = all(FIRST_SCALE), climb->length = all(1);
    for (int tried = 0; tried < steps && tick(progress); tried++) {
        if (tried) direction(climb, tried, move_rf);
        if (UNROLLED_MAX_MIN && tried && tried % ROUND_STEPS == 0) next_round(climb, &aim, move_rf);
        moved(&climb->point, &climb->step, move_rf, &climb->trial);
        try_point(settings, &climb->trial, aim, move_rf, risen, found, &climb->trial_gradient, scratch);
        remember(climb, climb->pairs + tried % MEMORY, move_rf);
        /* A loss costs no second evaluation: the next step is shorter instead. */
        vi gained = found->smoothed >= climb->height, record = found->value >= reached;
        copy_where(gained, &climb->point, &climb->trial, point_bytes);
        copy_where(gained, &climb->gradient, &climb->trial_gradient, variables(move_rf) * sizeof(vf));
        climb->height = choose(gained, found->smoothed, climb->height);
        reached = choose(record, found->value, reached);
        climb->length = choose(gained, at_most(climb->length * LENGTHEN, 1), climb->length * SHORTEN);
        if (UNROLLED_MAX_MIN) copy_where(gained, climb->shares, found->shares, sizeof found->shares);
        if (UNROLLED_MAX_MIN) copy_where(record, &climb->kept, &climb->trial, point_bytes);
    }
    realise(settings, UNROLLED_MAX_MIN ? &climb->kept : &climb->point, move_rf, risen, scales, scratch);
    FOR(s, S) FOR(r, R) memcpy(risen[s].rrh[r].streams.previous, risen[s].rrh[r].streams.beams, sizeof(vc) * N * K);
    vi better = reached > score;
    copy_where(better, states, risen, S * sizeof(State));
    return choose(better, reached, score);
}
