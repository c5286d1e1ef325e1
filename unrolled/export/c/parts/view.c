/* ---- What a state achieves: the users' rates, and the objective with its slopes (layer/view.py). ----
 *
 * Near a state, every objective looks like a weighted sum rate of single-antenna users, less a price on power.
 * `observe` finds that form, so the layers and L-BFGS need not know the objective. */

/* What the users receive on one subcarrier, and what that is worth. */
typedef struct {
    vc channel[R_MAX][N * K]; /* g = T^H F^H h, from each quantized stream to each user */
    vc amplitudes[K * K]; /* y_kl, with which user k receives stream l */
    vf distortion[R_MAX][K];  /* the power of each RRH's quantization noise and estimation error at each user */
    vf interference[K];   /* zeta_k, the power of all that disturbs user k, with the noise */
    vf rates[K];
    vf consumption; /* all power in units of the circuit power; it is 1 where power costs nothing */
    vc errors[ONLY_IF(UNROLLED_MULTIVARIATE, K * RRHS * N)]; /* the amplitudes of the errors, if those are cancelled */
    vf sum_rate;                                          /* with the setting's present weights */
    vf price;                                             /* the sum rate that a unit of consumption costs */
    vf share;        /* the derivative of the smoothed objective in this subcarrier's sum rate */
    vf all_distortion[K]; /* the sum over the RRHs */
    vf crosstalk[K]; /* zeta_k without the noise */
    vf excess;       /* the factor by which the state's power is above that at which it is scored */
    PowerRatio power_ratio;
} Reception;

/* The steps assume this noise at the users. power_limits.c says why it can differ from 1. */
#define NOISE(now) (HAS_FURTHER_POWER_LIMITS ? (now)->power_ratio.smoothed : all(1))

/* Return the weighted sum rate that a unit of RRH r's power costs, in consumption and through the total limit. */
INLINE vf energy_cost(const Setting *setting, const Reception *now, int r) {
    vf cost = now->price * setting->cost[r];
    return HAS_FURTHER_POWER_LIMITS ? cost / NOISE(now) + total_power_cost(setting, &now->power_ratio, r) : cost;
}

/* With many users and RRHs, this many RRHs add to the amplitudes in one pass over them. */
#define BUNDLE (K >= 8 && RRHS > FEW_RRHS && RRHS * N >= 32 && N <= 8 ? 16 / N : 1)

/* Fill `now` up to the rates, which are ln(1 + |y_kk|^2 / zeta_k). With sums over the RRHs,
 *
 *     y_kl = sum g_k^H z_l        zeta_k = noise + sum over l != k of |y_kl|^2 + sum g_k^H diag(q) g_k
 *
 * An estimation error of covariance E_k adds tr(F^H E_k F Sigma) to zeta_k for each RRH. */
static void receive(const Setting *setting, const State *state, Reception *restrict now, Scratch scratch) {
    LOCAL(vc, sent, UNROLLED_GIVEN_ERROR ? N * N : 1);
    LOCAL(vc, precoder, BUNDLE * N * K);
    now->consumption = consumption_of(setting, state, NOISE(now), scratch);
    if (A == 1) FOR(i, K * K) now->amplitudes[i] = CZERO; /* with several antennas, `combine` has given them */
    FOR(r, R) {
        const Streams *s = &state->rrh[r].streams;
        product(AS_IS, N, N, K, s->basis, state->rrh[r].channel, now->channel[r]);
        if (A == 1 && BUNDLE > 1 && r < R / BUNDLE * BUNDLE) {
            memcpy(precoder + r % BUNDLE * N * K, s->precoder, N * K * sizeof(vc));
            if (r % BUNDLE == BUNDLE - 1)
                product(LEFT_H | ADD, K, BUNDLE * N, K, (const vc *)now->channel + (r + 1 - BUNDLE) * N * K, precoder,
                        now->amplitudes);
        } else if (A == 1) product(LEFT_H | ADD, K, N, K, now->channel[r], s->precoder, now->amplitudes);
        FOR(k, K) {
            vf sum = all(0);
            if (!CANCELS(s)) FOR(n, N) sum += csquared(now->channel[r][n * K + k]) * s->noise[n];
            now->distortion[r][k] = sum;
        }
        if (UNROLLED_GIVEN_ERROR) {
            covariance(s, s->precoder, sent, scratch);
            FOR(k, K) now->distortion[r][k] += at_least(inner(N * N, ERROR_OF(setting, r, k), sent), 0);
        }
    }
    if (A == 1) SUM_SIDES(RRH_AXIS, now->amplitudes, 2 * K * K);
    FOR(k, K) now->all_distortion[k] = now->distortion[0][k];
    for (int r = 1; r < R; r++) FOR(k, K) now->all_distortion[k] += now->distortion[r][k];
    SUM_SIDES(RRH_AXIS, now->all_distortion, K);
    int cancels = CANCELS(&state->rrh->streams);
    if (cancels) hear_errors(state, K, (const vc *)now->channel, now->errors, scratch);
    FOR(k, K) {
        vf interference = all(0);
        FOR(l, K) if (l != k) interference += csquared(now->amplitudes[k * K + l]);
        if (cancels) interference += norm_squared(RRHS * N, now->errors + k * RRHS * N);
        interference += now->all_distortion[k];
        if (IS_RESCALED) now->crosstalk[k] = interference;
        now->interference[k] = interference += NOISE(now);
        now->rates[k] = vlog1p(csquared(now->amplitudes[k * K + k]) / interference);
    }
    PROBE("receive", now, offsetof(Reception, errors));
}

/* Return the objective of the states once they are rescaled, and give each reception its `excess`. */
INLINE vf true_objective(const Setting *setting, const State *states, const PowerRatio *ratios, Smoothing smoothing,
                         Reception *restrict now, Scratch scratch) {
    LOCAL(vf, signal, S_MAX * K);
    LOCAL(vf, rates, S_MAX * K);
    LOCAL(vf, excess, S_MAX);
    LOCAL(vf, consumption, S_MAX);
    LOCAL(vf, slopes, S_MAX * USERS + S_MAX);
    LOCAL(ObjectiveValue, found, 1);
    vf *crosstalk = rates; /* the rates take its place once it is used */
    FOR(s, S) FOR(k, K) {
        signal[s * K + k] = csquared(now[s].amplitudes[k * K + k]);
        crosstalk[s * K + k] = now[s].crosstalk[k];
    }
    excess_power(setting, states, ratios, signal, crosstalk, excess, scratch);
    FOR(s, S) {
        now[s].excess = excess[s];
        FOR(k, K) rates[s * K + k] = vlog1p(signal[s * K + k] / (now[s].crosstalk[k] + now[s].excess));
        consumption[s] = consumption_of(setting, states + s, now[s].excess, scratch);
    }
    objective_value(setting, rates, consumption, smoothing, found, slopes, slopes + S * USERS, scratch);
    return found->value;
}

/* Express the objective's `slopes` [USERS] and `price` on one subcarrier as share (weighted sum rate - price
 * consumption). A fair objective's weights become its slopes, scaled to a mean of 1. Other weights stay as given. */
INLINE void as_weighted_sum_rate(Setting *restrict setting, const vf *slopes, vf price, Reception *restrict now) {
    vf share = FAIR ? all(TINY) : 1.0f / now->consumption;
    if (FAIR) {
        FOR(k, USERS) share += slopes[k] * (1.0f / USERS);
        FOR(k, K) setting->weights[k] = slopes[k / D] / share;
    }
    now->sum_rate = all(0);
    FOR(k, K) now->sum_rate += setting->weights[k] * now->rates[k];
    now->price = FAIR ? price / share : price * now->consumption, now->share = share * (1.0f / SUBCARRIERS);
}

/* Give each reception of one group its power ratio with the price. Raising ln(ratio) raises the noise, which costs
 * sum_k w_k |y_kk|^2 / (|y_kk|^2 + zeta_k) noise / zeta_k, and it lowers the consumption. */
INLINE void price_power_ratio(const Setting *settings, const PowerRatio *ratios, Reception *restrict now,
                              Scratch scratch) {
    vf mean = all(0);
    FOR(s, GROUP) {
        vf cost = -now[s].price * (now[s].consumption - CIRCUIT_POWER);
        FOR(k, K) {
            vf signal = csquared(now[s].amplitudes[k * K + k]), rest = now[s].interference[k];
            cost += settings[s].weights[k] * (signal / (signal + rest)) * (ratios[s].smoothed / rest);
        }
        mean += COUNTED(POOL_AXIS, s, cost * now[s].share) * (1.0f / GROUP_SIZE);
    }
    mean = TOTAL(POOL_AXIS, mean);
    FOR(s, GROUP) now[s].power_ratio = ratios[s], now[s].power_ratio.price = mean / now[s].share;
}

/* Evaluate the `states`: fill `now` for each subcarrier, and `found` with the objective. The settings get the present
 * weights, and for users with several antennas the channels behind the MMSE combiners. */
INLINE void observe(Setting *restrict settings, const Analog *analog, State *restrict states, Smoothing smoothing,
                    Reception *restrict now, ObjectiveValue *restrict found, Scratch scratch) {
    LOCAL(vf, rates, S_MAX * K);
    LOCAL(vf, consumption, S_MAX);
    LOCAL(vf, slopes, S_MAX * USERS);
    LOCAL(vf, prices, S_MAX);
    LOCAL(PowerRatio, ratios, S_MAX);
    LOCAL(SmoothingMultipliers, first, 1);
    if (HAS_SMOOTH_MAXIMUM && !smoothing.multipliers)
        smoothing.multipliers = first_multipliers(settings, smoothing.sharpness, first);

    /* The further power limits decide how much noise the users see. */
    if (HAS_FURTHER_POWER_LIMITS) FOR_GROUPS(s) {
        int at = s / GROUP * POWER_RATIOS;
        worst_power_ratio(settings, analog, states + s, smoothing.multipliers->power_limits + at, smoothing.sharpness,
                          ratios + s, found->shares.power_limits + at, scratch);
        FOR(i, GROUP) now[s + i].power_ratio.smoothed = ratios[s].smoothed;
    }

    /* The rates at that noise give the objective. */
    FOR(s, S) {
        if (A > 1) combine(settings + s, analog, states + s, NOISE(now + s), now[s].amplitudes, scratch);
        receive(settings + s, states + s, now + s, scratch);
        memcpy(rates + s * K, now[s].rates, sizeof now[s].rates);
        consumption[s] = now[s].consumption;
    }
    objective_value(settings, rates, consumption, smoothing, found, slopes, prices, scratch);
    if (IS_RESCALED) found->value = true_objective(settings, states, ratios, smoothing, now, scratch);

    /* Its slopes give the weights and prices for the next step. */
    FOR(s, S) as_weighted_sum_rate(settings + s, slopes + s * USERS, prices[s], now + s);
    if (HAS_FURTHER_POWER_LIMITS) FOR_GROUPS(s) price_power_ratio(settings + s, ratios + s, now + s, scratch);
}

/* Return the true objective of a job, behind the combiners that its finished design will have. With `rescales`, the
 * job is also brought to the power at which that holds. */
static vf true_score(Setting *restrict settings, const Analog *analog, State *restrict states, int rescales,
                     Scratch scratch) {
    LOCAL(Reception, now, S_MAX);
    LOCAL(ObjectiveValue, found, 1);
    observe(settings, analog, states, (Smoothing){SETTLING_SHARPNESS, NULL}, now, found, scratch);
    if (rescales) FOR(s, S) FOR(r, R) scale_streams(&states[s].rrh[r].streams, 1.0f / now[s].excess);
    return found->value;
}

/* Bring a job to the power at which it is scored, if that is not its own. */
INLINE void rescale(Setting *settings, const Analog *analog, State *states, Scratch scratch) {
    if (IS_RESCALED) true_score(settings, analog, states, 1, scratch);
}

/* For the least power, lower a job until it just gives the minimum rates, so that the steps begin there. */
INLINE void back_off(Setting *settings, const Analog *analog, State *states, Scratch scratch) {
    if (UNROLLED_MIN_POWER) rescale(settings, analog, states, scratch);
}
