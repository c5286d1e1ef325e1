/* ---- The ascent: a fixed number of L-BFGS steps on the free form, which keep the best point met. ----
 *
 * With many RRHs the vectors outgrow the caches, so each pass over them does all that it can. */

/* A step that was tried. Its weight is zero if it showed no curvature. */
typedef struct {
    Vector step, fall;
    vf weight; /* one over their inner product */
} Pair;

typedef struct {
    Point point, trial; /* the highest so far, and the one being tried */
    Vector gradient, metric;
    Pair pairs[MEMORY + 1]; /* step i is at i % (MEMORY + 1), which leaves room for the one being tried */
    vf height, scale, length;
    /* For max-min, the method of multipliers: ln lambda, the next round's lambda, and the point of the best true value. */
    vf priorities[FAIR ? USERS : 1], shares[FAIR ? USERS : 1];
    Point kept;
} Climb;

#define PAIR(climb, i) ((climb)->pairs + (i) % (MEMORY + 1))
#define AT(vector, i) (((vf *)&(vector))[i])

/* A pass over the variables in blocks, since one long sum in float would lose its small terms. Each block is one
 * RRH's digital stage or its phases. */
#define BLOCK(first) (first < variables(0) ? sizeof(Digital) / sizeof(vf) : M * N)
#define FOR_BLOCKS(first, move_rf) for (size_t first = 0; first < variables(move_rf); first += BLOCK(first))
#define FOR_BLOCK(i, first) for (size_t i = first, end = first + BLOCK(first); i < end; i++)

/* Learn the curvature along the pair's step, whether or not it `gained`. On entry `fall` is the gradient after it. */
INLINE void remember(Climb *climb, Pair *restrict pair, vi gained, int move_rf) {
    vf bend = all(0), size = all(0), slope = all(0);
    FOR_BLOCKS(first, move_rf) {
        vf sums[3] = {all(0), all(0), all(0)};
        FOR_BLOCK(i, first) {
            vf before = AT(climb->gradient, i), after = AT(pair->fall, i), fall = before - after;
            sums[0] += AT(pair->step, i) * fall;
            sums[1] += fall * AT(climb->metric, i) * fall;
            sums[2] += AT(pair->step, i) * before;
            AT(pair->fall, i) = fall;
            AT(climb->gradient, i) = choose(gained, after, before);
        }
        FOR(side, SIDES) bend += on(side, sums[0]), size += on(side, sums[1]), slope += on(side, sums[2]);
    }
    vi useful = bend > LEAST_BEND * vabs(slope) + TINY, finite = vabs(bend) < INFINITY;
    if (any(~finite)) FOR_BLOCKS(first, move_rf) FOR_BLOCK(i, first) {
        AT(pair->step, i) = choose(useful, AT(pair->step, i), all(0));
        AT(pair->fall, i) = choose(useful, AT(pair->fall, i), all(0));
    }
    pair->weight = choose(useful, 1.0f / bend, all(0));
    climb->scale *= choose(useful, clamp(bend / (size * climb->scale), SCALE_RANGE), all(1));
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
INLINE void direction(Climb *climb, int tried, int move_rf) {
    int newest = tried - 1, oldest = LARGER(1, tried - MEMORY);
    Vector *step = &PAIR(climb, tried)->step;
    const Vector *in = &climb->gradient;
    vf shares[MEMORY], one = all(1);
    if (newest < oldest) advance(in, one, NULL, climb->scale * climb->length, &climb->metric, NULL, move_rf, step);
    else {
        vf inner = advance(in, one, NULL, one, NULL, &PAIR(climb, newest)->step, move_rf, NULL);
        for (int age = newest; age >= oldest; age--, in = step) {
            const Pair *pair = PAIR(climb, age);
            vf share = shares[age % MEMORY] = pair->weight * inner;
            if (age > oldest) inner = advance(in, -share, &pair->fall, one, NULL, &PAIR(climb, age - 1)->step, move_rf, step);
            else inner = advance(in, -share, &pair->fall, climb->scale, &climb->metric, &pair->fall, move_rf, step);
        }
        for (int age = oldest; age <= newest; age++) {
            const Pair *pair = PAIR(climb, age);
            vf share = shares[age % MEMORY] - pair->weight * inner;
            if (age < newest) inner = advance(step, share, &pair->step, one, NULL, &PAIR(climb, age + 1)->fall, move_rf, step);
            else advance(step, share, &pair->step, climb->length, NULL, NULL, move_rf, step);
        }
    }
    PROBE("direction", step, variables(move_rf) * sizeof(vf));
}

/* Where a round ends, the objective changes, so the next step only measures the highest point again. */
INLINE void next_round(Climb *climb, Aim *aim, Vector *step) {
    aim->sharpness = fminf(2 * aim->sharpness, MOST_SHARPNESS);
    FOR(k, FAIR ? USERS : 1) climb->priorities[k] = vlog(climb->shares[k] + LEAST_PRIORITY);
    aim->priorities = climb->priorities;
    memset(step, 0, sizeof *step);
    climb->height = all(-1);
}

/* Climb for `steps` evaluations, of which the first is at the job's own point. Returns the scores; none gets worse. */
static vf ascend(Setting *settings, Candidate *restrict job, int steps, int move_rf, Progress *progress,
                 Scratch scratch) {
    LOCAL(Climb, climb, 1);
    LOCAL(Candidate, risen, 1);
    LOCAL(vf, scales, S * R);
    LOCAL(Reception, now, S);
    LOCAL(Fairness, found, 1);
    Aim aim = {FIRST_SHARPNESS, NULL};
    vf reached = all(-1);
    move_rf = MOVES_RF && move_rf;
    size_t point_bytes = move_rf ? sizeof(Point) : offsetof(Point, rf);
    memcpy(risen, job, sizeof *job);
    point_of(job, &climb->point);
    observe(settings, risen->analog, risen->states, S, aim, now, found, scratch);
    vf score = found->value;
    if (UNROLLED_MAX_MIN) memcpy(climb->shares, found->shares, sizeof found->shares), climb->kept = climb->point;
    metric_at(settings, risen->states, now, &climb->point, move_rf, &climb->metric, scratch);
    memset(&climb->gradient, 0, sizeof(Vector));
    memset(&climb->pairs->step, 0, sizeof(Vector));
    climb->height = all(-1), climb->scale = all(FIRST_SCALE), climb->length = all(1);
    for (int tried = 0; tried < steps && tick(progress); tried++) {
        Pair *pair = PAIR(climb, tried);
        int last = tried == steps - 1;
        if (tried) direction(climb, tried, move_rf);
        if (UNROLLED_MAX_MIN && tried && tried % ROUND_STEPS == 0) next_round(climb, &aim, &pair->step);
        moved(&climb->point, &pair->step, move_rf, &climb->trial);
        try_point(settings, &climb->trial, aim, move_rf, risen, found, last ? NULL : &pair->fall, scratch);
        /* A loss costs no second evaluation: the next step is shorter instead. */
        vi gained = found->smoothed >= climb->height, record = found->value >= reached;
        copy_where(gained, &climb->point, &climb->trial, point_bytes);
        if (!last) remember(climb, pair, gained, move_rf);
        climb->height = choose(gained, found->smoothed, climb->height);
        reached = choose(record, found->value, reached);
        climb->length = choose(gained, at_most(climb->length * LENGTHEN, 1), climb->length * SHORTEN);
        if (UNROLLED_MAX_MIN) copy_where(gained, climb->shares, found->shares, sizeof found->shares);
        if (UNROLLED_MAX_MIN) copy_where(record, &climb->kept, &climb->trial, point_bytes);
    }
    realise(settings, UNROLLED_MAX_MIN ? &climb->kept : &climb->point, move_rf, risen, scales, scratch);
    FOR(s, S) FOR(r, R) {
        Streams *streams = &risen->states[s].rrh[r].streams;
        memcpy(streams->previous, streams->beams, sizeof streams->beams);
    }
    vi better = reached > score;
    copy_where(better, job, risen, sizeof *job);
    return choose(better, reached, score);
}
