/* ---- The WMMSE quantities and the multipliers at the current point. ---- */

typedef struct {
    vc channel[R][N * K]; /* of each stream */
    vc amplitudes[K * K]; /* the receiving user first */
    vf distortion[R][K], interference[K], rates[K], consumption;
    vc errors[UNROLLED_MULTIVARIATE ? K * R * N : 1]; /* their amplitudes, if they are cancelled */
    vf sum_rate, efficiency;                          /* weighted, and that over the consumption */
    vf share;                                         /* the derivative of the smoothed objective in the sum rate */
} Reception;

/* With many users and RRHs, this many RRHs add to the amplitudes in one pass over them. */
#define JOINED (K >= 8 && RRHS > FEW_RRHS && R * N >= 32 && N <= 8 ? 16 / N : 1)

static void receive(const Setting *setting, const State *state, Reception *restrict now, Scratch scratch) {
    LOCAL(vc, sent, UNROLLED_GIVEN_ERROR ? N * N : 1);
    LOCAL(vc, precoder, JOINED * N * K);
    now->consumption = all(1);
    if (A == 1) FOR(i, K * K) now->amplitudes[i] = CZERO; /* else `combine` gave them */
    FOR(r, R) {
        const Streams *s = &state->rrh[r].streams;
        if (PLAIN) memcpy(now->channel, state->rrh->channel, sizeof now->channel);
        else product(AS_IS, N, N, K, s->basis, state->rrh[r].channel, now->channel[r]);
        if (A == 1 && JOINED > 1 && r < R / JOINED * JOINED) {
            memcpy(precoder + r % JOINED * N * K, s->precoder, sizeof s->precoder);
            if (r % JOINED == JOINED - 1)
                product(LEFT_H | ADD, K, JOINED * N, K, (const vc *)now->channel + (r + 1 - JOINED) * N * K, precoder,
                        now->amplitudes);
        } else if (A == 1) product(LEFT_H | GATHER, K, N, K, now->channel[r], s->precoder, now->amplitudes);
        FOR(k, K) {
            vf sum = all(0);
            if (!PLAIN && !CANCELS(s)) FOR(n, N) sum += csquared(now->channel[r][n * K + k]) * s->noise[n];
            now->distortion[r][k] = sum;
        }
#if UNROLLED_GIVEN_ERROR
        covariance(s, s->precoder, sent, scratch);
        FOR(k, K) now->distortion[r][k] += at_least(inner(N * N, setting->error[r][k], sent), 0);
#endif
        FOR(side, SIDES) now->consumption += on(side, setting->cost[r]) * on(side, s->power);
    }
    int cancels = CANCELS(&state->rrh->streams);
    if (cancels) hear_errors(state, K, (const vc *)now->channel, now->errors);
    FOR(k, K) {
        vf interference = all(1);
        FOR(l, K) if (l != k) interference += csquared(now->amplitudes[k * K + l]);
        if (cancels) interference += norm_squared(R * N, now->errors + k * R * N);
        FOR(r, R) FOR(side, SIDES) interference += on(side, now->distortion[r][k]);
        now->interference[k] = interference;
        now->rates[k] = vlog1p(csquared(now->amplitudes[k * K + k]) / interference);
    }
    PROBE("receive", now, offsetof(Reception, errors));
}

/* Combine, receive and weigh every sample. The value and its smoothed form differ only for max-min. */
INLINE void observe(Setting *restrict settings, const Analog *analog, State *restrict states, int samples, Smoothing smoothing,
                    Reception *restrict now, Fairness *restrict found, Scratch scratch) {
    LOCAL(vf, rates, FAIR ? USERS : 1);
    vf sum = all(0), mean = all(TINY);
    FOR_SAMPLES(s, samples) {
#if A > 1
        combine(settings + s, analog, states + s, now[s].amplitudes, scratch);
#else
        (void)analog;
#endif
        receive(settings + s, states + s, now + s, scratch);
    }
#if FAIR
    FOR(k, USERS) rates[k] = all(0);
    FOR(s, S) FOR(k, K) rates[k / D] += now[s].rates[k] * (1.0f / S);
    fairness(settings->given_weights, rates, smoothing, found);
    FOR(k, USERS) mean += rates[k] * (1.0f / USERS);
    FOR(s, S) FOR(k, K) settings[s].weights[k] = rates[k / D] / mean;
#else
    (void)smoothing;
#endif
    FOR_SAMPLES(s, samples) {
        now[s].sum_rate = all(0);
        FOR(k, K) now[s].sum_rate += settings[s].weights[k] * now[s].rates[k];
        sum += now[s].efficiency = now[s].sum_rate / now[s].consumption;
        now[s].share = FAIR ? mean * (1.0f / S) : 1.0f / (now[s].consumption * (float)S);
    }
    if (!FAIR) found->value = found->smoothed = S == 1 ? sum : sum / (float)samples;
}

/* The WMMSE receivers and weights, and the first derivatives of the weighted sum rate that they give. */
typedef struct {
    vc receiver[K];               /* u */
    vf strength[K], curvature[K]; /* sqrt(a) and a |u|^2 */
    vc by_amplitude[K * K], by_precoder[R][N * K];
    vf slope[R]; /* in the logarithm of the RRH's power */
    vc by_error_amplitude[UNROLLED_MULTIVARIATE ? K * R * N : 1], by_error[R][UNROLLED_MULTIVARIATE ? N * R * N : 1];
} Terms;

static void wmmse_terms(const Setting *setting, const State *state, const Reception *now, Terms *restrict t) {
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
    /* More power is then the same as less noise. */
    if (PLAIN) FOR(k, K) t->slope[0] = (k ? t->slope[0] : all(0)) + t->curvature[k];
    else FOR(r, R) {
        const Streams *s = &state->rrh[r].streams;
        product(AS_IS, N, K, K, now->channel[r], t->by_amplitude, t->by_precoder[r]);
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

#if UNROLLED_GIVEN_ERROR
/* The cost of what leaks through the estimation error. */
INLINE void error_cost(const Setting *setting, int r, const vf *curvature, vc *restrict leak) {
    FOR(i, N * N) {
        leak[i] = CZERO;
        FOR(k, K) leak[i] = cadd(leak[i], cscale(setting->error[r][k][i], curvature[k]));
    }
}
#endif

/* Per RRH, the values are per unit of the logarithm of its power. */
typedef struct {
    Terms terms;
    vf power[R];     /* its share of the sum of all slopes, which unlike its own is positive */
    vf energy[R];    /* for energy efficiency, eta times the power */
    vf coupling[R]; /* the cost of the streams' interference if nothing cancelled it */
    vf all_power, all_energy;
} Multipliers;

static void multipliers_at(const Setting *setting, const State *state, const Reception *now, Multipliers *restrict p,
                        Scratch scratch) {
    LOCAL(vf, shares, R * K);
    LOCAL(vf, per_share, K);
    wmmse_terms(setting, state, now, &p->terms);
    FOR(k, K) per_share[k] = all(0);
    FOR(r, R) FOR(k, K) {
        vc own = CZERO;
        FOR(n, N) own = cmac(own, cconj(now->channel[r][n * K + k]), state->rrh[r].streams.precoder[n * K + k]);
        shares[r * K + k] = csquared(own) + FAINT;
        FOR(side, SIDES) per_share[k] += on(side, shares[r * K + k]);
    }
    FOR(k, K) per_share[k] = p->terms.curvature[k] / per_share[k];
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
        p->energy[r] = now->efficiency * setting->cost[r] * s->power;
        FOR(side, SIDES) p->all_power += on(side, marginal), p->all_energy += on(side, p->energy[r]);
    }
    PROBE("multipliers_at", p->power, 3 * sizeof p->power);
}
