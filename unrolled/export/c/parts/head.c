/* The unrolled WMMSE network for the downlink of a cloud radio access network; see unrolled.h.
 *
 * The problem is that of Kim, Park, Simeone, Lee and Shamai (arXiv 1902.10873). A baseband unit precodes K streams with
 * V and quantizes each RRH's part with the noise covariance Omega. The RRH applies its phase shifters F. With
 * Sigma = V V^H + Omega, each RRH must keep
 *
 *     ln det Sigma - ln det Omega <= capacity        tr(F Sigma F^H) <= power        |F| = 1, entry by entry
 *
 * A greedy scheduler makes several starts. Each goes through some layers, which are WMMSE iterations with learned step
 * sizes, and then through L-BFGS. The sections of this file mirror the Python package unrolled.network, and each names
 * its twin there. Most functions have the same name in both, and constants in upper case come from there too.
 *
 * Matrices are row-major, and a comment gives their shape as [rows x columns]. The sizes are known at compile time, so
 * the compiler drops each branch that this kind of problem does not need. */
#include "unrolled.h"

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define USERS UNROLLED_USERS
#define A UNROLLED_USER_ANTENNAS
#define D UNROLLED_STREAMS
#define ROWS (USERS * A) /* the antennas of all users */
#define K (USERS * D)    /* each data stream counts as a user with one antenna */
#define RRHS UNROLLED_RRHS
#define ANTENNAS UNROLLED_ANTENNAS
#define CHAINS UNROLLED_RF_CHAINS
#define SUBCARRIERS UNROLLED_SUBCARRIERS
#define WIDEBAND (SUBCARRIERS > 1)
#define PI 3.14159265358979323846

/* The following macros are the properties of `Signature` in signature.py. */

/* All users must be served, so their weights in a WMMSE step follow their rates. */
#define FAIR (UNROLLED_PROPORTIONAL_FAIR || UNROLLED_MAX_MIN || UNROLLED_MIN_RATES)
/* There are power limits beside each RRH's own. */
#define HAS_FURTHER_POWER_LIMITS (UNROLLED_ANTENNA_POWER || UNROLLED_TOTAL_POWER)
/* A state is scored as if it were scaled to meet those limits, or to just reach the minimum rates. */
#define IS_RESCALED (HAS_FURTHER_POWER_LIMITS || UNROLLED_MIN_POWER)
/* The objective contains a maximum, which the steps see smoothed. */
#define HAS_SMOOTH_MAXIMUM (UNROLLED_MAX_MIN || UNROLLED_MIN_RATES || HAS_FURTHER_POWER_LIMITS)
/* There is an analog stage to design. With a chain for each antenna and free phases, one fixed stage is the best. */
#define MOVES_RF (!UNROLLED_GIVEN_RF && (CHAINS < ANTENNAS || UNROLLED_PHASE_BITS || UNROLLED_MASKED))

/* M and N are the antennas and RF chains that the network sees. span.c says why they can be fewer than the RRH's. */
#define REDUCED (!MOVES_RF && !UNROLLED_GIVEN_ERROR && !UNROLLED_ANTENNA_POWER && CHAINS > ROWS)
#define M (REDUCED ? ROWS : ANTENNAS)
#define N (REDUCED ? ROWS : CHAINS)

/* This is `whole` times K^4 / (K^4 + RRHS^4). The share goes from 0, where the RRHs far outnumber the users' streams,
 * to 1, where the streams outnumber the RRHs. */
#define CROWDING(whole) ((whole) * K * K * K * K / (1LL * K * K * K * K + 1LL * RRHS * RRHS * RRHS * RRHS))

/* A group is the subcarriers that share their power and fronthaul limits: all of them if those are pooled, else one. */
#define POOLS (UNROLLED_POOLED && WIDEBAND)
#define GROUP_SIZE (POOLS ? SUBCARRIERS : 1)

/* Under a fair objective, the starts let the users take turns on the subcarriers. */
#define TAKES_TURNS (FAIR && WIDEBAND)

/* With multivariate compression, an RRH can cancel the quantization errors of this many streams. */
#define ERROR_COLUMNS (UNROLLED_MULTIVARIATE * RRHS * N)

/* This says whether antenna m and chain n have a phase shifter between them, before any mask. */
#define WIRED(m, n) (!UNROLLED_SUBARRAY || (m) * CHAINS / ANTENNAS == (n))

#define LARGER(a, b) ((a) > (b) ? (a) : (b))
#define SMALLER(a, b) ((a) < (b) ? (a) : (b))

/* C has no empty arrays, so one that this kind of problem does not use keeps a single entry. */
#define ONLY_IF(used, count) ((used) ? (count) : 1)
