/* What a design achieves on a problem, in double: the formulas of Python's `unrolled.evaluate`.
 *
 * Add unrolled_report.c to your build. It does not need unrolled.c, and the design may be your own.
 */
#ifndef UNROLLED_REPORT_H
#define UNROLLED_REPORT_H

#include "unrolled.h"

#ifdef __cplusplus
extern "C" {
#endif

/* Row-major, like the design. Leave NULL what you do not need. */
typedef struct {
    /* [B][S][K][D], linear. A user decodes its last stream first, by MMSE with successive cancellation. */
    double *sinr;
    double *rates;     /* [B][S][K] in bit/s/Hz: log2(1 + sinr) over a user's streams; with `error`, a lower bound */
    double *power;     /* [B][S][R] */
    double *fronthaul; /* [B][S][R] in bit/s/Hz; INFINITY where the quantization covariance is singular */
    double *excess;    /* [B][S]: the worst relative excess over any constraint, or NaN; feasible up to 1e-5 */
    double *precoder;  /* complex [B][S][R][M][K][D]: rf times digital */
    double *combiner;  /* complex [B][S][K][A][D]: each user's MMSE combiner U; U^H y estimates its symbols */
} unrolled_report;

/* Fill `report` for `count` instances from `first` on. Each call allocates its working memory and frees it.
 * Returns UNROLLED_OK, UNROLLED_BAD_ARGUMENT for a null pointer, or UNROLLED_NO_MEMORY. It checks no values. */
int unrolled_evaluate(const unrolled_problem *problem, const unrolled_design *design, const unrolled_report *report,
                      size_t first, size_t count);

#ifdef __cplusplus
}
#endif
#endif
