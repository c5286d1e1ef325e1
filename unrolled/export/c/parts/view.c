/* ---- What a state achieves: the users' rates, and the objective with its slopes. ---- */

typedef struct {
    vc channel[R][N * K]; /* of each stream */
    vc amplitudes[K * K]; /* the receiving user first */
    vf distortion[R][K], interference[K], rates[K], consumption;
    vc errors[UNROLLED_MULTIVARIATE ? K * R * N : 1]; /* their amplitudes, if they are cancelled */
    vf sum_rate, price;                               /* weighted, and what a unit of consumption costs of it */
    vf share;                                         /* the derivative of the smoothed objective in the sum rate */
    vf crosstalk[K], excess, by_load;                 /* the first is the interference without the noise */
    Load load;
} Reception;

#define NOISE(now) (LOADED ? (now)->load.smoothed : all(1))

INLINE vf consumption_of(const Setting *setting, const State *state, vf load) {
    vf sum = all(0);
    FOR(r, R) FOR(side, SIDES) sum += on(side, setting->cost[r]) * on(side, state->rrh[r].streams.power);
    return sum / load + (float)!UNROLLED_MIN_POWER;
}

/* With many users and RRHs, this many RRHs add to the amplitudes in one pass over them. */
#define BUNDLE (K >= 8 && RRHS > FEW_RRHS && R * N >= 32 && N <= 8 ? 16 / N : 1)

static void receive(const Setting *setting, const State *state, Reception *restrict now, Scratch scratch) {
    LOCAL(vc, sent, UNROLLED_GIVEN_ERROR ? N * N : 1);
    LOCAL(vc, precoder, BUNDLE * N * K);
    now->consumption = consumption_of(setting, state, NOISE(now));
    if (A == 1) FOR(i, K * K) now->amplitudes[i] = CZERO; /* else `combine` gave them */
    FOR(r, R) {
        const Streams *s = &state->rrh[r].streams;
        product(AS_IS, N, N, K, s->basis, state->rrh[r].channel, now->channel[r]);
        if (A == 1 && BUNDLE > 1 && r < R / BUNDLE * BUNDLE) {
            memcpy(precoder + r % BUNDLE * N * K, s->precoder, N * K * sizeof(vc));
            if (r % BUNDLE == BUNDLE - 1)
                product(LEFT_H | ADD, K, BUNDLE * N, K, (const vc *)now->channel + (r + 1 - BUNDLE) * N * K, precoder,
                        now->amplitudes);
        } else if (A == 1) product(LEFT_H | GATHER, K, N, K, now->channel[r], s->precoder, now->amplitudes);
        FOR(k, K) {
            vf sum = all(0);
            if (!CANCELS(s)) FOR(n, N) sum += csquared(now->channel[r][n * K + k]) * s->noise[n];
            now->distortion[r][k] = sum;
        }
        if (UNROLLED_GIVEN_ERROR) covariance(s, s->precoder, sent, scratch);
        if (UNROLLED_GIVEN_ERROR) FOR(k, K) now->distortion[r][k] += at_least(inner(N * N, ERROR_OF(setting, r, k), sent), 0);
    }
    int cancels = CANCELS(&state->rrh->streams);
    if (cancels) hear_errors(state, K, (const vc *)now->channel, now->errors);
    FOR(k, K) {
        vf interference = all(0);
        FOR(l, K) if (l != k) interference += csquared(now->amplitudes[k * K + l]);
        if (cancels) interference += norm_squared(R * N, now->errors + k * R * N);
        FOR(r, R) FOR(side, SIDES) interference += on(side, now->distortion[r][k]);
        if (SETTLES) now->crosstalk[k] = interference;
        now->interference[k] = interference += NOISE(now);
        now->rates[k] = vlog1p(csquared(now->amplitudes[k * K + k]) / interference);
    }
    PROBE("receive", now, offsetof(Reception, errors));
}

/* The true objective. Each sample's `excess` is the noise at which it holds: the true load, or more if less power will do. */
INLINE vf scored(const Setting *setting, const State *states, const Load *loads, Smoothing smoothing, Reception *restrict now,
                 Scratch scratch) {
    LOCAL(vf, signal, S * K);
    LOCAL(vf, rates, S * K);
    LOCAL(vf, noise, S);
    LOCAL(vf, consumption, S);
    LOCAL(vf, slopes, S * USERS + S);
    LOCAL(Objective, found, 1);
    FOR(s, S) FOR(k, K) signal[s * K + k] = csquared(now[s].amplitudes[k * K + k]), rates[s * K + k] = now[s].crosstalk[k];
    FOR(s, S) noise[s] = !UNROLLED_MIN_POWER ? loads[s].value : s % GROUP ? noise[s - 1] : least_noise(states + s, loads + s);
    vf factor = UNROLLED_MIN_POWER ? backoff(setting->floors, signal, rates, noise) : all(1);
    FOR(s, S) {
        now[s].excess = noise[s] * factor;
        FOR(k, K) rates[s * K + k] = vlog1p(signal[s * K + k] / (now[s].crosstalk[k] + now[s].excess));
        consumption[s] = consumption_of(setting, states + s, now[s].excess);
    }
    objective(setting, S, rates, consumption, smoothing, found, slopes, slopes + S * USERS, scratch);
    return found->value;
}

/* What a unit of the load's logarithm costs a group of samples, in each one's own sum rate. */
INLINE void price_load(const Setting *settings, const Load *loads, Reception *restrict now) {
    vf mean = all(0);
    FOR(s, GROUP) {
        vf cost = -now[s].price * (now[s].consumption - (float)!UNROLLED_MIN_POWER);
        FOR(k, K) {
            vf signal = csquared(now[s].amplitudes[k * K + k]), rest = now[s].interference[k];
            cost += settings[s].weights[k] * (signal / (signal + rest)) * (loads[s].smoothed / rest);
        }
        mean += cost * now[s].share * (1.0f / GROUP);
    }
    FOR(s, GROUP) now[s].by_load = mean / now[s].share, now[s].load = loads[s];
}

/* Combine, receive and weigh every sample. */
INLINE void observe(Setting *restrict settings, const Analog *analog, State *restrict states, int samples, Smoothing smoothing,
                    Reception *restrict now, Objective *restrict found, Scratch scratch) {
    LOCAL(vf, rates, S * K);
    LOCAL(vf, consumption, S);
    LOCAL(vf, slopes, S * USERS);
    LOCAL(vf, prices, S);
    LOCAL(Load, loads, S);
    LOCAL(Priorities, first, 1);
    if (SMOOTHS && !smoothing.priorities) smoothing.priorities = first_priorities(settings, smoothing.sharpness, first);
    if (LOADED) FOR_GROUPS(s)
        load_of(settings, analog, states + s, smoothing.priorities->loads + s / GROUP * LOADS, smoothing.sharpness, loads + s,
                found->shares.loads + s / GROUP * LOADS, scratch);
    FOR_SAMPLES(s, samples) {
        if (LOADED) now[s].load.smoothed = loads[s].smoothed;
        if (A > 1) combine(settings + s, analog, states + s, NOISE(now + s), now[s].amplitudes, scratch);
        receive(settings + s, states + s, now + s, scratch);
        memcpy(rates + s * K, now[s].rates, sizeof now[s].rates);
        consumption[s] = now[s].consumption;
    }
    objective(settings, samples, rates, consumption, smoothing, found, slopes, prices, scratch);
    if (SETTLES) found->value = scored(settings, states, loads, smoothing, now, scratch);
    FOR_SAMPLES(s, samples) {
        vf share = FAIR ? all(TINY) : 1.0f / consumption[s];
        if (FAIR) FOR(k, USERS) share += slopes[s * USERS + k] * (1.0f / USERS);
        if (FAIR) FOR(k, K) settings[s].weights[k] = slopes[s * USERS + k / D] / share;
        now[s].sum_rate = all(0);
        FOR(k, K) now[s].sum_rate += settings[s].weights[k] * now[s].rates[k];
        now[s].price = FAIR ? prices[s] / share : prices[s] * consumption[s], now[s].share = share * (1.0f / S);
    }
    if (LOADED) FOR_GROUPS(s) price_load(settings + s, loads + s, now + s);
}

/* The score of a job, and with `scales` the job at the power for which that holds. */
static vf settle(Setting *restrict settings, const Analog *analog, State *restrict states, int scales, Scratch scratch) {
    LOCAL(Reception, now, ONLY_IF(SETTLES, S));
    LOCAL(Objective, found, 1);
    if (!SETTLES) return all(-1);
    observe(settings, analog, states, S, (Smoothing){SETTLING_SHARPNESS, NULL}, now, found, scratch);
    if (scales) FOR(s, S) FOR(r, R) scale_streams(&states[s].rrh[r].streams, 1.0f / now[s].excess);
    return found->value;
}
