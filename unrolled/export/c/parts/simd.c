/* ---- The width of the vectors. ----
 *
 * All arithmetic is on vectors of floats, and each lane works on its own start of its own instance. A lane holds all
 * RRHs, so no value ever crosses lanes.
 *
 * A single instance has too few starts to fill the lanes like that. So a build with UNROLLED_SINGLE splits each vector
 * into two sides, which hold every other RRH. A start then has one lane on either side, and what belongs to no RRH is
 * the same in both. Elsewhere a vector has one side. */

#if defined(UNROLLED_SINGLE) && RRHS % 2 == 0 && RRHS <= FEW_RRHS && A == 1 && !UNROLLED_MULTIVARIATE && \
    !UNROLLED_LIMITED && !UNROLLED_POOLED
#define SIDES 2
#else
#define SIDES 1
#endif
#define SIDE_LANES (LANES / SIDES) /* the lanes of one side, and so the starts that run together */
#define R (RRHS / SIDES)           /* the RRHs in one lane; its RRH r is number r * SIDES + side of all */

/* A single instance gains nothing from vectors that are wider than its starts need. */
#if defined(UNROLLED_SINGLE) && defined(FAST_STARTS)
#define USEFUL_LANES (FAST_STARTS * SIDES)
#else
#define USEFUL_LANES 16
#endif

#if defined(UNROLLED_LANES)
#define LANES UNROLLED_LANES
#elif defined(__AVX512F__) && USEFUL_LANES > 8
#define LANES 16
#elif defined(__AVX__) && USEFUL_LANES > 4
#define LANES 8
#else
#define LANES 4
#endif
#define WIDE 0
#define VECTOR_BYTES (4 * LANES)
