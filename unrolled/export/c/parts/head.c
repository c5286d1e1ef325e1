/* The unrolled WMMSE network; see unrolled.h. */
#include "unrolled.h"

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
#define FAIR (UNROLLED_PROPORTIONAL_FAIR || UNROLLED_MAX_MIN || UNROLLED_MIN_RATES) /* the weights follow the rates */
#define LOADED (UNROLLED_ANTENNA_POWER || UNROLLED_TOTAL_POWER)
#define SETTLES (LOADED || UNROLLED_MIN_POWER) /* a state counts at another power than its own */
#define SMOOTHS (UNROLLED_MAX_MIN || UNROLLED_MIN_RATES || LOADED)
#define GROUP (UNROLLED_POOLED ? S : 1) /* the samples that share their limits */
#define FOR_GROUPS(first) for (int first = 0; first < S; first += GROUP)
#define ONLY_IF(used, count) ((used) ? (count) : 1)
#define WIRED(m, n) (!UNROLLED_SUBARRAY || (m) * CHAINS / ANTENNAS == (n))
#define PI 3.14159265358979323846

#define MOVES_RF (!UNROLLED_GIVEN_RF && (CHAINS < ANTENNAS || UNROLLED_PHASE_BITS || UNROLLED_MASKED))

/* The antennas and RF chains that the network sees; span.c says why they can be fewer. */
#define REDUCED (!MOVES_RF && !UNROLLED_GIVEN_ERROR && !UNROLLED_ANTENNA_POWER && CHAINS > ROWS)
#define M (REDUCED ? ROWS : ANTENNAS)
#define N (REDUCED ? ROWS : CHAINS)

/* `whole` times a share that goes from 0 where RRHs far outnumber the users' streams, to 1 where those outnumber them. */
#define CROWDING(whole) ((whole) * K * K * K * K / (1LL * K * K * K * K + 1LL * RRHS * RRHS * RRHS * RRHS))
