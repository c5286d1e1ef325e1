/* ---- Fair objectives, as weighted sum rates whose weights follow the rates. ---- */

/* Max-min is smoothed to the power mean (sum of lambda (r / w)^-p)^(-1/p). With the right lambda, any p has its optimum. */
typedef struct {
    float sharpness;      /* p */
    const vf *priorities; /* ln lambda, or NULL for equal ones */
} Smoothing;

/* A fair objective, times the number of users so that its derivatives are near 1. */
typedef struct {
    vf value, smoothed;
    vf shares[FAIR ? USERS : 1]; /* each user's part in the derivative of the logarithm of `smoothed` */
} Fairness;

#if FAIR
/* Turn the users' mean `rates` into the derivatives of `smoothed` in them. A user without weight does not count. */
INLINE void fairness(const vf *weights, vf *restrict rates, Smoothing smoothing, Fairness *restrict fair) {
    vf total = all(0), level = all(UNROLLED_MAX_MIN ? INFINITY : 0);
    FOR(k, USERS) rates[k] += LEAST_RATE;
    if (UNROLLED_MAX_MIN) {
        FOR(k, USERS) {
            fair->shares[k] = choose(weights[k] > 0, vlog(rates[k]) - vlog(weights[k] + TINY), all(IGNORED));
            level = vmin(level, fair->shares[k]);
        }
        FOR(k, USERS) {
            vf priority = smoothing.priorities ? smoothing.priorities[k] : all(0);
            total += fair->shares[k] = vexp(priority - smoothing.sharpness * (fair->shares[k] - level));
        }
        FOR(k, USERS) fair->shares[k] /= total;
    } else {
        FOR(k, USERS) total += weights[k];
        FOR(k, USERS) level += (fair->shares[k] = weights[k] / (total + TINY)) * vlog(rates[k]);
    }
    fair->value = (float)USERS * vexp(level);
    fair->smoothed = UNROLLED_MAX_MIN ? (float)USERS * vexp(level - vlog(total) / smoothing.sharpness) : fair->value;
    FOR(k, USERS) rates[k] = fair->smoothed * fair->shares[k] / rates[k];
}
#endif
