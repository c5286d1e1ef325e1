/* ---- The WMMSE quantities and the prices at the current point. ---- */

typedef struct {
    vc channel[R][N * K]; /* of each stream */
    vc by_rrh[R][K * K];  /* amplitudes, the receiving user first */
    vc amplitudes[K * K];
    vf distortion[R][K], disturbance[K], rates[K], sum_rate, objective;
} Reception;

static void receive(const Setting *setting, const State *state, Reception *restrict now) {
    vf consumption = all(1);
    FOR(r, R) {
        const Streams *s = &state->rrh[r].streams;
        product(PLAIN, N, N, K, s->basis, state->rrh[r].channel, now->channel[r]);
        product(LEFT_H, K, N, K, now->channel[r], s->beams, now->by_rrh[r]);
        FOR(k, K) {
            vf sum = all(0);
            FOR(n, N) sum += csquared(now->channel[r][n * K + k]) * s->noise[n];
            now->distortion[r][k] = sum;
        }
#if UNROLLED_GIVEN_ERROR
        LOCAL vc sent[N * N];
        covariance(s, s->beams, sent);
        FOR(k, K) now->distortion[r][k] += at_least(inner(N * N, setting->error[r][k], sent), 0);
#endif
        consumption += setting->cost[r] * s->power;
    }
    now->sum_rate = all(0);
    FOR(k, K) {
        vf disturbance = all(1);
        FOR(l, K) {
            vc sum = now->by_rrh[0][k * K + l];
            for (int r = 1; r < R; r++) sum = cadd(sum, now->by_rrh[r][k * K + l]);
            now->amplitudes[k * K + l] = sum;
            if (l != k) disturbance += csquared(sum);
        }
        FOR(r, R) disturbance += now->distortion[r][k];
        now->disturbance[k] = disturbance;
        now->rates[k] = vlog1p(csquared(now->amplitudes[k * K + k]) / disturbance);
        now->sum_rate += setting->weights[k] * now->rates[k];
    }
    now->objective = now->sum_rate / consumption;
}

/* Per RRH, the values are per unit of the logarithm of its power. */
typedef struct {
    vc receiver[K];               /* u */
    vf strength[K], curvature[K]; /* sqrt(a) and a |u|^2 */
    vf slope[R];                  /* the derivative of the weighted sum rate */
    vf worth[R], all_worth;       /* a positive stand-in with the same sum */
    vf charge[R], all_charge;     /* what energy efficiency charges */
    vf stiffness[R];              /* the cost of the streams' interference if nothing cancelled it */
} Prices;

static void price(const Setting *setting, const State *state, const Reception *now, Prices *restrict p) {
    vf per_share[K];
    FOR(k, K) {
        vc signal = now->amplitudes[k * K + k];
        vf total = csquared(signal) + now->disturbance[k], shares = all(0);
        vf weight = setting->weights[k] * (total / now->disturbance[k]);
        p->receiver[k] = cscale(signal, 1.0f / total);
        p->strength[k] = vsqrt(weight);
        p->curvature[k] = weight * csquared(p->receiver[k]);
        FOR(r, R) shares += csquared(now->by_rrh[r][k * K + k]) + 1e-12f;
        per_share[k] = p->curvature[k] / shares;
    }
    p->all_worth = p->all_charge = all(0);
    FOR(r, R) {
        const Streams *s = &state->rrh[r].streams;
        vf slope = all(0), worth = all(1e-12f), stiffness = all(0), signal[N];
        FOR(n, N) signal[n] = norm_squared(K, s->beams + n * K);
        FOR(k, K) {
            vc own = now->by_rrh[r][k * K + k];
            vf harm = now->distortion[r][k], exposure = all(0);
            FOR(l, K) if (l != k) harm += cdot(now->amplitudes[k * K + l], now->by_rrh[r][k * K + l]);
            FOR(n, N)
                exposure += csquared(now->channel[r][n * K + k]) * at_least(signal[n] - csquared(s->beams[n * K + k]), 0);
            slope += setting->weights[k] * cdot(p->receiver[k], own) - p->curvature[k] * harm;
            worth += per_share[k] * (csquared(own) + 1e-12f);
            stiffness += p->curvature[k] * exposure;
        }
        p->slope[r] = slope;
        p->stiffness[r] = stiffness;
        p->all_worth += p->worth[r] = worth;
        p->all_charge += p->charge[r] = now->objective * setting->cost[r] * s->power;
    }
}
