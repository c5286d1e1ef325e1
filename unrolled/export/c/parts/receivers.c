/* ---- The WMMSE receivers and weights, and the multipliers, at the current point. ---- */

/* What a unit of an RRH's power costs in consumption and in the total limit. */
INLINE vf energy_cost(const Setting *setting, const Reception *now, int r) {
    vf cost = now->price * setting->cost[r];
    return LOADED ? cost / NOISE(now) + now->by_load * now->load.by_total * setting->total[r] : cost;
}

/* Behind a fixed analog stage one product with K x K gives the derivatives in both Z and T, which pays with many users. */
#define SHARES_PRODUCT (!MOVES_RF && !UNROLLED_MULTIVARIATE && K > 3 * N)

/* The WMMSE receivers and weights, and the first derivatives of the weighted sum rate that they give. */
typedef struct {
    vc receiver[K];               /* u */
    vf strength[K], curvature[K]; /* sqrt(a) and a |u|^2 */
    vc by_amplitude[K * K], by_precoder[R][N * K];
    vf slope[R]; /* in the logarithm of the RRH's power */
    vc by_error_amplitude[UNROLLED_MULTIVARIATE ? K * R * N : 1], by_error[R][UNROLLED_MULTIVARIATE ? N * R * N : 1];
    vc by_basis[R][ONLY_IF(SHARES_PRODUCT, N * N)]; /* through the amplitudes */
} Terms;

static void wmmse_terms(const Setting *setting, const State *state, const Reception *now, Terms *restrict t, Scratch scratch) {
    LOCAL(vc, by_beams, N * K);
    FOR(k, K) {
        vc signal = now->amplitudes[k * K + k];
        vf total = csquared(signal) + now->interference[k], weight = setting->weights[k] * (total / now->interference[k]);
        t->receiver[k] = cscale(signal, 1.0f / total);
        t->strength[k] = vsqrt(at_least(weight, TINY));
        t->curvature[k] = weight * csquared(t->receiver[k]);
        FOR(l, K) t->by_amplitude[k * K + l] = cscale(now->amplitudes[k * K + l], -t->curvature[k]);
        t->by_amplitude[k * K + k] = cscale(t->receiver[k], setting->weights[k]);
        if (CANCELS(&state->rrh->streams))
            for (int i = k * R * N; i < (k + 1) * R * N; i++)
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
            product(AS_IS, N, K, R * N, now->channel[r], t->by_error_amplitude, t->by_error[r]);
            slope += inner(N * R * N, t->by_error[r], ERRORS_OF(s));
            FOR(n, N) slope += t->by_error[r][(n * R + r) * N + n].re * vsqrt(s->noise[n]);
        }
        FOR(k, K) slope -= t->curvature[k] * now->distortion[r][k];
        t->slope[r] = slope;
    }
    PROBE("wmmse_terms", t, offsetof(Terms, by_error_amplitude));
}

/* The cost of a unit of power on a channel that all users hear. */
INLINE vf heard_cost(const vc *channel, const vf *curvature) {
    vf sum = all(0);
    FOR(k, K) sum += curvature[k] * csquared(channel[k]);
    return sum;
}

/* The cost of what leaks through the estimation error. */
INLINE void error_cost(const Setting *setting, int r, const vf *curvature, vc *restrict leak) {
    FOR(i, N * N) {
        leak[i] = CZERO;
        FOR(k, K) leak[i] = cadd(leak[i], cscale(ERROR_OF(setting, r, k)[i], curvature[k]));
    }
}

/* Per RRH, the values are per unit of the logarithm of its power. */
typedef struct {
    Terms terms;
    vf power[R];     /* its share of the sum of all slopes, which unlike its own is positive */
    vf energy[R];    /* what the power costs: eta times it for energy efficiency, or through a total limit */
    vf coupling[R]; /* the cost of the streams' interference if nothing cancelled it */
    vf all_power, all_energy;
} Multipliers;

static void multipliers_at(const Setting *setting, const State *state, const Reception *now, Multipliers *restrict p,
                           Scratch scratch) {
    LOCAL(vf, shares, R * K);
    LOCAL(vf, per_share, K);
    wmmse_terms(setting, state, now, &p->terms, scratch);
    FOR(k, K) per_share[k] = all(0);
    FOR(r, R) FOR(k, K) {
        vc own = CZERO;
        FOR(n, N) own = cmac(own, cconj(now->channel[r][n * K + k]), state->rrh[r].streams.precoder[n * K + k]);
        shares[r * K + k] = csquared(own) + FAINT;
        FOR(side, SIDES) per_share[k] += on(side, shares[r * K + k]);
    }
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
        FOR(side, SIDES) p->all_power += on(side, marginal), p->all_energy += on(side, p->energy[r]);
    }
    PROBE("multipliers_at", p->power, 3 * sizeof p->power);
}
