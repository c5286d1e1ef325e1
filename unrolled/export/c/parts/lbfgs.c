/* ---- L-BFGS ascent with a diagonal preconditioner W (refine/lbfgs.py). ----
 *
 * It knows no kind of problem. It needs only the type Vector, which it treats as a plain array. The caller holds the
 * point, and for each step calls `direction`, evaluates the function there, and hands the result to `ascend`.
 *
 * The direction comes from the two-loop recursion (Nocedal and Wright, Numerical Optimization, algorithm 7.4). There is
 * no line search: a step that loses is not taken, and the next is shorter. So all lanes take the same operations.
 *
 * Long vectors outgrow the caches. So the recursion runs on their inner products, and a step takes two passes over the
 * vectors: one that gives those products, and one that adds the vectors up. */

/* The first `count` entries of a Vector are in use. One long sum in float would lose its small terms, so sums go block
 * by block. Blocks have `first_block` entries up to entry `split`, and `later_block` entries from there on. */
typedef struct {
    size_t count, split, first_block, later_block;
} Layout;

/* Inner products of each remembered pair (s, y), by its age, with the newest pair's y' and the present gradient g. */
typedef struct {
    vf crossed[MEMORY], overlaps[MEMORY]; /* s y' and y W y' */
    vf along[MEMORY], against[MEMORY];    /* s g and y W g */
    vf slope;                             /* the newest s times the gradient before it */
} Products;

/* A step s that was tried, and y, the gradient before it less the one after it. */
typedef struct {
    Vector step, difference;
    vf weight;         /* 1 / (s y), or zero if the step showed no curvature, as with the first, which is no step */
    Products products; /* from the time when this pair was the newest */
} Pair;

/* All that L-BFGS carries from one step to the next, but for the point. */
typedef struct {
    Vector gradient;       /* at the point with the highest value so far */
    Vector preconditioner; /* one over the rough curvature along each variable; where it is zero, nothing moves */
    Pair pairs[MEMORY];    /* a ring, in which step number i has the place i % MEMORY */
    vf value;              /* the highest so far */
    vf scale;              /* the factor on the preconditioner */
    vf length;             /* the share of the full step that is tried */
} Iterate;

#define PAIR(iterate, i) ((iterate)->pairs + LARGER(0, i) % MEMORY)

/* Forget all steps. Step 0 will evaluate the point itself, and step 1 goes `scale` W g from it. */
INLINE void reset_iterate(Iterate *iterate, float scale) {
    memset(&iterate->gradient, 0, sizeof(Vector));
    memset(&iterate->pairs->step, 0, sizeof(Vector));
    iterate->value = all(-1e30f), iterate->length = all(1), iterate->scale = all(scale);
}

/* Learn the curvature along step `tried`, whether or not it `gained`. On entry, that pair's difference holds the
 * gradient after the step. The scale follows s y / (y W y), as in equation 7.20 of Nocedal and Wright. */
INLINE void remember(Iterate *iterate, int tried, vi gained, Layout layout) {
    Pair *pair = PAIR(iterate, tried);
    Products *found = memset(&pair->products, 0, sizeof *found);
    for (size_t i = 0; i < layout.count;) {
        Products sums = {0};
        for (size_t end = i + (i < layout.split ? layout.first_block : layout.later_block); i < end; i++) {
            vf before = AT(iterate->gradient, i), after = AT(pair->difference, i), w = AT(iterate->preconditioner, i);
            vf y = AT(pair->difference, i) = before - after;
            vf g = AT(iterate->gradient, i) = choose(gained, after, before);
            sums.slope += AT(pair->step, i) * before;
            UNROLL FOR(age, MEMORY) {
                const Pair *older = PAIR(iterate, tried - age);
                vf step = AT(older->step, i), difference = AT(older->difference, i);
                sums.crossed[age] += step * y, sums.overlaps[age] += difference * (w * y);
                sums.along[age] += step * g, sums.against[age] += difference * (w * g);
            }
        }
        UNROLL FOR(j, VECTORS(Products)) FOR(side, SIDES) AT(*found, j) += on(side, AT(sums, j));
    }
    vf curvature = found->crossed[0], size = found->overlaps[0];
    vi finite = vabs(curvature) + size < INFINITY;
    vi useful = finite & (curvature > LEAST_CURVATURE * vabs(found->slope) + TINY);
    /* A weight of zero does not cancel NaN, so a pair that is not finite is wiped. */
    if (any(~finite)) {
        FOR(i, (int)layout.count) clear(~finite, &AT(pair->step, i)), clear(~finite, &AT(pair->difference, i));
        FOR(age, MEMORY) clear(~finite, found->crossed + age), clear(~finite, found->overlaps + age);
        clear(~finite, found->along), clear(~finite, found->against);
    }
    pair->weight = choose(useful, 1.0f / curvature, all(0));
    iterate->scale *= choose(useful, clamp(curvature / (size * iterate->scale), SCALE_RANGE), all(1));
}

/* Run the two-loop recursion on the inner products. It gives `alpha` and `beta` [MEMORY], by age, for the full step
 *
 *     scale W (g - sum of alpha y) + sum of beta s */
INLINE void recursion(const Iterate *iterate, int newest, vf *restrict alpha, vf *restrict beta) {
/* The product of the pairs of ages a and b is kept with the newer of them. */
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

/* Return step number `tried`, which takes the place of the oldest one. */
INLINE const Vector *direction(Iterate *iterate, int tried, Layout layout) {
    vf alpha[MEMORY], beta[MEMORY], scale = iterate->scale, length = iterate->length;
    Vector *step = &PAIR(iterate, tried)->step;
    if (!tried) return step;
    recursion(iterate, tried - 1, alpha, beta);
    FOR(i, (int)layout.count) {
        vf rest = AT(iterate->gradient, i), steps = all(0);
        UNROLL FOR(age, MEMORY) {
            const Pair *pair = PAIR(iterate, tried - 1 - age);
            rest -= alpha[age] * AT(pair->difference, i), steps += beta[age] * AT(pair->step, i);
        }
        AT(*step, i) = (rest * AT(iterate->preconditioner, i) * scale + steps) * length;
    }
    PROBE("direction", step, layout.count * sizeof(vf));
    return step;
}

/* Return where the caller must put the gradient after step `tried`. */
INLINE Vector *trial_gradient(Iterate *iterate, int tried) { return &PAIR(iterate, tried)->difference; }

/* Return the lanes in which a step to this `value` is taken. A tie is no gain, and neither is NaN. */
INLINE vi gains(const Iterate *iterate, vf value) { return value > iterate->value; }

/* Take in the `value` and the gradient after step `tried`, and set the length of the next step. */
INLINE void ascend(Iterate *iterate, int tried, vf value, Layout layout) {
    vi gained = gains(iterate, value);
    remember(iterate, tried, gained, layout);
    iterate->value = choose(gained, value, iterate->value);
    iterate->length = choose(gained, at_most(iterate->length * LENGTHEN, 1), iterate->length * SHORTEN);
}
