/* What a design achieves, in double: the formulas of Python's `unrolled.evaluate`. */
#ifndef REPORT_H
#define REPORT_H

#include "unrolled.h"

#define K ((size_t)UNROLLED_USERS)
#define A ((size_t)UNROLLED_USER_ANTENNAS)
#define D ((size_t)UNROLLED_STREAMS)
#define R ((size_t)UNROLLED_RRHS)
#define M ((size_t)UNROLLED_ANTENNAS)
#define N ((size_t)UNROLLED_RF_CHAINS)
#define S ((size_t)UNROLLED_SUBCARRIERS)
#define FORWARDED (UNROLLED_MULTIVARIATE ? R * N : 0) /* the errors that an RRH can cancel */

/* Row-major, like the design. */
typedef struct {
    double *precoder;  /* complex [B][S][R][M][K][D] */
    double *combiner;  /* complex [B][S][K][A][D] */
    double *rates;     /* [B][S][K] */
    double *power;     /* [B][S][R] */
    double *fronthaul; /* [B][S][R] */
    double *excess;    /* [B][S]: the worst relative excess over any constraint, or NaN */
} Report;

/* Fill `report` for the first `count` instances. Returns UNROLLED_OK or UNROLLED_NO_MEMORY. */
int unrolled_report(const unrolled_problem *problem, const unrolled_design *design, const Report *report, size_t count);

#endif
