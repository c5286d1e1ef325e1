/* ---- Vectors of floats. Each seat works on its own start of its own instance. ----
 *
 * A seat is one lane, which holds all RRHs. A single instance cannot fill the lanes like that, so UNROLLED_SINGLE gives
 * each seat a lane on either side of the vector, with every other RRH. What belongs to no RRH is the same on both. */

#if defined(UNROLLED_SINGLE) && RRHS % 2 == 0 && RRHS <= FEW_RRHS && A == 1 && !UNROLLED_MULTIVARIATE && \
    !UNROLLED_LIMITED && !UNROLLED_POOLED
#define SIDES 2
#else
#define SIDES 1
#endif
#define SEATS (LANES / SIDES)
#define R (RRHS / SIDES) /* a lane's RRH r is number r * SIDES + side */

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
