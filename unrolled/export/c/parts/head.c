/* The unrolled WMMSE network; see unrolled.h. */
#include "unrolled.h"

#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__) || __FINITE_MATH_ONLY__ > 0
#error "unrolled.c needs exact rounding, infinities and NaN: build it without -ffast-math, -Ofast and their parts"
#endif

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define USERS UNROLLED_USERS
#define A UNROLLED_USER_ANTENNAS
#define D UNROLLED_STREAMS
#define ROWS (USERS * A)
#define K (USERS * D) /* each data stream counts as a user with one antenna */
#define RRHS UNROLLED_RRHS
#define ANTENNAS UNROLLED_ANTENNAS
#define CHAINS UNROLLED_RF_CHAINS
#define S UNROLLED_SUBCARRIERS
#define FAIR (UNROLLED_PROPORTIONAL_FAIR || UNROLLED_MAX_MIN)
#define WIRED(m, n) (!UNROLLED_SUBARRAY || (m) * CHAINS / ANTENNAS == (n))
#if UNROLLED_SERVING
#define MAY_SERVE(problem, b, user, rrh) ((problem)->serving.values[(b) * (problem)->serving.stride + (user) * RRHS + (rrh)] != 0)
#define HAS_MASKS(problem) ((problem)->serving.values != NULL)
#else
#define MAY_SERVE(problem, b, user, rrh) 1
#define HAS_MASKS(problem) 1
#endif
#define PI 3.14159265358979323846

/* precode.c sets PLAIN, which compiles out the analog stage and the fronthaul: F = T = I and Omega = 0. */
#ifndef PLAIN
#define PLAIN 0
#endif
#define UNLESS_PLAIN(count) (PLAIN ? 1 : (count))
#define MOVES_RF (!UNROLLED_GIVEN_RF && (CHAINS < ANTENNAS || UNROLLED_PHASE_BITS))

/* The antennas and RF chains that the network sees; span.c says why they can be fewer. */
#define REDUCED (!MOVES_RF && !UNROLLED_GIVEN_ERROR && CHAINS > ROWS)
#define M (REDUCED ? ROWS : ANTENNAS)
#define N (REDUCED ? ROWS : CHAINS)

/* `whole` times a share that goes from 0 where RRHs far outnumber the users' streams, to 1 where those outnumber them. */
#define CROWDING(whole) ((whole) * K * K * K * K / (1LL * K * K * K * K + 1LL * RRHS * RRHS * RRHS * RRHS))
