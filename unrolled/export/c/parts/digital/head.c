/* The solver for fully digital problems without a fronthaul limit; see unrolled.h.
 *
 * It iterates on the powers of the dual uplink, and mirrors the Python package unrolled.network.digital step by step.
 * Each SIMD lane holds one instance, and no lane's numbers depend on another's. The solver proper stands here twice, in
 * single and in double precision. An instance that single precision cannot resolve is solved again in double. */
#include "unrolled.h"

#include <math.h>
#include <stdint.h>
#include <string.h>

#define USERS UNROLLED_USERS
#define A UNROLLED_USER_ANTENNAS
#define D UNROLLED_STREAMS
#define ROWS (USERS * A)
#define K (USERS * D) /* the streams */
#define R UNROLLED_RRHS
#define M UNROLLED_ANTENNAS
#define T (R * M) /* all transmit antennas */
#define S UNROLLED_SUBCARRIERS
#define PADDED (T + 1) /* rows that lie a power of two apart would evict each other from the cache */

#define TARGETS (UNROLLED_MAX_MIN || UNROLLED_MIN_POWER) /* the objective fixes the ratios of the users' rates */
#define FAIR (TARGETS || UNROLLED_PROPORTIONAL_FAIR)     /* every user must be served */
#define CONVEX (TARGETS && A == 1 && S == 1)
#define SPLITS (S * D > 1)                               /* a user's rate is a sum over several streams */

/* The power limits form a tree. Its leaves are the antennas, or the RRHs if antennas have no limits of their own. */
#define BANDS (UNROLLED_POOLED ? 1 : S) /* the groups of subcarriers that have limits of their own */
#define BAND_OF(s) (UNROLLED_POOLED ? 0 : (s))
#define RRH_LEAVES (UNROLLED_ANTENNA_POWER ? M : 1)
#define BAND_LEAVES (R * RRH_LEAVES)
#define LEAVES (BANDS * BAND_LEAVES)
#define LEAF_OF(t) (UNROLLED_ANTENNA_POWER ? (t) : (t) / M)
/* The limits are listed level by level: the whole, the bands, the RRHs and the antennas. An only child is left out. */
#define FIRST_BAND_LIMIT (BANDS > 1)
#define FIRST_RRH_LIMIT (FIRST_BAND_LIMIT + BANDS * (R > 1))
#define FIRST_LEAF_LIMIT (FIRST_RRH_LIMIT + BANDS * R * (RRH_LEAVES > 1))
#define LIMITS (FIRST_LEAF_LIMIT + LEAVES)

/* With one limit and single-antenna users, the Gram matrix says everything, and beams are formed only at the end. */
#define BY_GRAM (A == 1 && LIMITS == 1 && !UNROLLED_SERVING)
/* Multipliers that must meet rate targets need more digits than single precision has. */
#define TRIES_SINGLE (!TARGETS || (BY_GRAM && !SPLITS && (UNROLLED_MIN_POWER || !UNROLLED_MIN_RATES)))

/* The multipliers of a convex problem follow the powers that their prices ask for; see `balance_at_prices`. */
#define BY_DUAL (CONVEX && LIMITS > 1)

#define LIFTS (BY_GRAM && S == 1) /* see lifting.c */

#define ONLY_IF(used, count) ((used) ? (count) : 1)
#define LARGER(a, b) ((a) > (b) ? (a) : (b))
#define SMALLER(a, b) ((a) < (b) ? (a) : (b))
#define LN2 0.69314718055994531

#if defined(UNROLLED_LANES)
#define VECTOR_BYTES (4 * UNROLLED_LANES)
#elif defined(__AVX512F__)
#define VECTOR_BYTES 64
#elif defined(__AVX__)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif

/* One call of either public function. The channel and the precoders are in single precision if `narrow`. */
typedef struct {
    int narrow;
    const void *h, *start;
    void *w;
    int *status;
    unrolled_limit power, noise, weights, antenna_power, total_power, min_rates;
    unrolled_mask serving;
    double circuit_power;
} Call;

/* Whether single precision forms W straight from the caller's H. */
static inline int lifts(const Call *call) { return LIFTS && call->narrow && !call->start; }

/* What is spent on each instance; see budget.c. */
typedef struct {
    int starts, rounds, last_rounds;
    int early_starts, early_rounds; /* the winner also gets these rounds after so many starts */
    double tolerance, least_hope;
} Plan;

/* What becomes of an instance in one attempt, unless it gets an unrolled_status. */
enum { NEEDS_STARTS = -1, NEEDS_DOUBLE = -2 };

typedef struct {
    const unrolled_workspace *workspace;
    double done, each, shown; /* as shares of the call: the finished instances, one instance, and the last report */
    int stopped;
} Progress;

/* Report that the work on `count` more instances has come as far as `share`. */
static void report(Progress *progress, int count, double share) {
    if (!progress->workspace->progress || progress->stopped) return;
    progress->shown = fmin(1, fmax(progress->shown, progress->done + count * progress->each * share));
    progress->stopped = progress->workspace->progress(progress->workspace->context, progress->shown) != 0;
}
