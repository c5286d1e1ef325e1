/* ---- The WMMSE receivers and weights, and the power multipliers, at the present point (layer/receivers.py). ---- */

/* Behind a fixed analog stage, one product with a K x K matrix gives the derivatives in both Z and T. That pays with
 * many users. */
#define SHARES_PRODUCT (!MOVES_RF && !UNROLLED_MULTIVARIATE && K > 3 * N)

/* The WMMSE receivers and weights, and the first derivatives of the weighted sum rate that they give. A field by_x is
 * the derivative in the conjugate of x. */
typedef struct {
    vc receiver[K];               /* u */
    vf strength[K], curvature[K]; /* sqrt(a) and a |u|^2; the latter is what a unit of interference costs */
    vc by_amplitude[K * K], by_precoder[R_MAX][N * K];
    vf slope[R_MAX]; /* the derivative in the logarithm of each RRH's power */
    /* With cancellation, these are for the errors' amplitudes and for the columns of Z that act on the errors. */
    vc by_error_amplitude[ONLY_IF(UNROLLED_MULTIVARIATE, K * RRHS * N)];
    vc by_error[R_MAX][ONLY_IF(UNROLLED_MULTIVARIATE, N * RRHS * N)];
    vc by_basis[R_MAX][ONLY_IF(SHARES_PRODUCT, N * N)]; /* only the part that goes through the amplitudes */
} Terms;

/* Fill the terms of one subcarrier. The receivers and weights are those of WMMSE (Shi, Razaviyayn, Luo and He, 2011):
 *
 *     u_k = y_kk / (|y_kk|^2 + zeta_k)        a_k = w_k (1 + |y_kk|^2 / zeta_k)
 *
 * The derivative of the weighted sum rate in conj(y_kl) is then w_k u_k for l = k, and -a_k |u_k|^2 y_kl otherwise. */
static void wmmse_terms(const Setting *setting, const State *state, const Reception *now, Terms *restrict t,
                        Scratch scratch) {
    LOCAL(vc, by_beams, N * K);
    FOR(k, K) {
        vc signal = now->amplitudes[k * K + k];
        vf total = csquared(signal) + now->interference[k];
        vf weight = setting->weights[k] * (total / now->interference[k]);
        t->receiver[k] = cscale(signal, 1.0f / total);
        t->strength[k] = vsqrt(at_least(weight, TINY));
        t->curvature[k] = weight * csquared(t->receiver[k]);
        FOR(l, K) t->by_amplitude[k * K + l] = cscale(now->amplitudes[k * K + l], -t->curvature[k]);
        t->by_amplitude[k * K + k] = cscale(t->receiver[k], setting->weights[k]);
        if (CANCELS(&state->rrh->streams))
            for (int i = k * RRHS * N; i < (k + 1) * RRHS * N; i++)
                t->by_error_amplitude[i] = cscale(now->errors[i], -t->curvature[k]);
    }
    FOR(r, R) {
        const Streams *s = &state->rrh[r].streams;
        if (SHARES_PRODUCT) {
            product(AS_IS, N, K, K, state->rrh[r].channel, t->by_amplitude, by_beams);
            product(AS_IS, N, N, K, s->basis, by_beams, t->by_precoder[r]);
            product(RIGHT_H, N, K, N, s->precoder, by_beams, t->by_basis[r]);
        } else product(AS_IS, N, K, K, now->channel[r], t->by_amplitude, t->by_precoder[r]);
        vf slope = inner(N * K, t->by_precoder[r], s->precoder);
        if (CANCELS(s)) {
            product(AS_IS, N, K, RRHS * N, now->channel[r], t->by_error_amplitude, t->by_error[r]);
            slope += inner(N * RRHS * N, t->by_error[r], ERRORS_OF(s));
            FOR(n, N) slope += t->by_error[r][(n * RRHS + r) * N + n].re * vsqrt(s->noise[n]);
        }
        FOR(k, K) slope -= t->curvature[k] * now->distortion[r][k];
        t->slope[r] = slope;
    }
    PROBE("wmmse_terms", t, offsetof(Terms, by_error_amplitude));
}

/* Return the sum over k of curvature_k |channel_k|^2, which is what a unit of power costs if all users hear it as
 * interference through this `channel` [K]. */
INLINE vf heard_cost(const vc *channel, const vf *curvature) {
    vf sum = all(0);
    FOR(k, K) sum += curvature[k] * csquared(channel[k]);
    return sum;
}

/* Give `leak` [N x N], the sum over k of curvature_k F^H E_k F. Through the estimation error, RRH r loses tr(leak
 * Sigma) of the weighted sum rate. */
INLINE void error_cost(const Setting *setting, int r, const vf *curvature, vc *restrict leak) {
    FOR(i, N * N) {
        leak[i] = CZERO;
        FOR(k, K) leak[i] = cadd(leak[i], cscale(ERROR_OF(setting, r, k)[i], curvature[k]));
    }
}

/* What each RRH's power is worth and what it costs, in weighted sum rate for each unit of its logarithm. */
typedef struct {
    Terms terms;
    vf power[R_MAX];    /* the RRH's share of the sum of all slopes, which unlike its own slope is positive */
    vf energy[R_MAX];   /* what the power costs in consumption and through a total limit */
    vf coupling[R_MAX]; /* what the interference of its streams would cost if nothing cancelled it */
    vf all_power, all_energy; /* the sums over the RRHs */
} PowerMultipliers;

/* Fill the multipliers of one subcarrier. Raising all powers is the same as lowering the noise, so the sum of all
 * slopes is the sum over k of curvature_k noise. Each user's term is shared among the RRHs in proportion to the signal
 * power |g_k^H z_k|^2 that they deliver. */
static void multipliers_at(const Setting *setting, const State *state, const Reception *now,
                           PowerMultipliers *restrict p, Scratch scratch) {
    LOCAL(vf, shares, R_MAX * K);
    LOCAL(vf, per_share, K);
    wmmse_terms(setting, state, now, &p->terms, scratch);
    FOR(k, K) per_share[k] = all(0);
    FOR(r, R) FOR(k, K) {
        vc own = CZERO;
        FOR(n, N) own = cmac(own, cconj(now->channel[r][n * K + k]), state->rrh[r].streams.precoder[n * K + k]);
        shares[r * K + k] = csquared(own) + FAINT;
        per_share[k] += COUNTED(RRH_AXIS, r, shares[r * K + k]);
    }
    SUM_SIDES(RRH_AXIS, per_share, K);
    FOR(k, K) per_share[k] = p->terms.curvature[k] * NOISE(now) / per_share[k];
    p->all_power = p->all_energy = all(0);
    FOR(r, R) {
        const Streams *s = &state->rrh[r].streams;
        vf marginal = all(FAINT), coupling = all(0);
        FOR(k, K) marginal += per_share[k] * shares[r * K + k];
        FOR(n, N) {
            vf signal = norm_squared(K, s->precoder + n * K);
            FOR(k, K)
                coupling += p->terms.curvature[k] * csquared(now->channel[r][n * K + k]) *
                             at_least(signal - csquared(s->precoder[n * K + k]), 0);
        }
        p->coupling[r] = coupling;
        p->power[r] = marginal;
        p->energy[r] = at_least(energy_cost(setting, now, r), 0) * s->power;
        p->all_power += COUNTED(RRH_AXIS, r, marginal), p->all_energy += COUNTED(RRH_AXIS, r, p->energy[r]);
    }
    p->all_power = TOTAL(RRH_AXIS, p->all_power), p->all_energy = TOTAL(RRH_AXIS, p->all_energy);
    PROBE("multipliers_at", p->power, 3 * sizeof p->power);
}
