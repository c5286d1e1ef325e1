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

/* The first `count` entries of a Vector are in use, and they make up two parts. One long sum in float would lose its
 * small terms, so sums go block by block. */
typedef struct {
    size_t count;
    struct {
        size_t end, block;
        int axes; /* those along which a part's entries differ, and over whose sides its sums must therefore go */
    } parts[2];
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
INLINE void reset_iterate(Iterate *iterate, float scale, Layout layout) {
    memset(&iterate->gradient, 0, layout.count * sizeof(vf));
    memset(&iterate->pairs->step, 0, layout.count * sizeof(vf));
    iterate->value = all(-1e30f), iterate->length = all(1), iterate->scale = all(scale);
}

/* Take in the entries from `first` up to `end` of the gradient after step `tried`, and add their inner products to
 * `total`. The sums take two passes, since all of them at once would not stay in the registers. */
INLINE void take_in(Iterate *iterate, int tried, vi gained, size_t first, size_t end, Products *restrict total) {
    Pair *pair = PAIR(iterate, tried);
    Products sums = {0};
    for (size_t i = first; i < end; i++) {
        vf before = AT(iterate->gradient, i), after = AT(pair->difference, i);
        vf y = AT(pair->difference, i) = before - after;
        vf g = AT(iterate->gradient, i) = choose(gained, after, before);
        sums.slope += AT(pair->step, i) * before;
        UNROLL FOR(age, MEMORY) {
            vf step = AT(PAIR(iterate, tried - age)->step, i);
            sums.crossed[age] += step * y, sums.along[age] += step * g;
        }
    }
    total->slope += sums.slope;
    UNROLL FOR(age, MEMORY) total->crossed[age] += sums.crossed[age], total->along[age] += sums.along[age];
    for (size_t i = first; i < end; i++) {
        vf w = AT(iterate->preconditioner, i), y = w * AT(pair->difference, i), g = w * AT(iterate->gradient, i);
        UNROLL FOR(age, MEMORY) {
            vf difference = AT(PAIR(iterate, tried - age)->difference, i);
            sums.overlaps[age] += difference * y, sums.against[age] += difference * g;
        }
    }
    UNROLL FOR(age, MEMORY) total->overlaps[age] += sums.overlaps[age], total->against[age] += sums.against[age];
}

/* Learn the curvature along step `tried`, whether or not it `gained`. On entry, that pair's difference holds the
 * gradient after the step. The scale follows s y / (y W y), as in equation 7.20 of Nocedal and Wright. */
INLINE void remember(Iterate *iterate, int tried, vi gained, Layout layout, Scratch scratch) {
    Pair *pair = PAIR(iterate, tried);
    Products *found = memset(&pair->products, 0, sizeof *found);
    size_t at = 0;
    FOR(part, 2) if (at < layout.parts[part].end) {
        Products total = {0};
        for (; at < layout.parts[part].end; at += layout.parts[part].block)
            take_in(iterate, tried, gained, at, at + layout.parts[part].block, &total);
        SUM_SIDES(layout.parts[part].axes, &total, VECTORS(Products));
        UNROLL FOR(j, VECTORS(Products)) AT(*found, j) += AT(total, j);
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
INLINE void ascend(Iterate *iterate, int tried, vf value, Layout layout, Scratch scratch) {
    vi gained = gains(iterate, value);
    remember(iterate, tried, gained, layout, scratch);
    iterate->value = choose(gained, value, iterate->value);
    iterate->length = choose(gained, at_most(iterate->length * LENGTHEN, 1), iterate->length * SHORTEN);
}
