/* ---- Max-min in the layers: power control, and the weights that go with it (layer/equalizing.py). ----
 *
 * Multiply the power of column l of Z by x_l, and keep the fronthaul full. Then, about,
 *
 *     SINR_k = x_k |y_kk|^2 / (sum of A_kl x_l + noise)        power of RRH r = sum of P_rl x_l */

/* The best design has equal weighted rates under max-min, unless minimum rates interfere. */
#define IS_EQUALIZED (UNROLLED_MAX_MIN && !UNROLLED_MIN_RATES)

/* That linear model on one subcarrier. */
typedef struct {
    vf heard[K * K]; /* A, what each column adds to each user's interference */
    vf sent[R_MAX][K];   /* P, what each column adds to each RRH's power */
} Coupling;

/* Split the interference and the power by the column of Z that causes them. A column causes an RRH's quantization noise
 * by its share of that RRH's fronthaul. */
static void coupling_of(const State *state, const Reception *now, Coupling *restrict found, Scratch scratch) {
    LOCAL(vc, gram, N * N);
    LOCAL(vc, weighed, N * K);
    LOCAL(vf, fronthaul, K);
    FOR(i, K * K) found->heard[i] = all(0);
    FOR(r, R) {
        const Streams *s = &state->rrh[r].streams;
        vf total = all(0), noise_power = all(0);
        in_basis(s, state->rrh[r].gram, gram, scratch);
        product(AS_IS, N, N, K, gram, s->precoder, weighed);
        FOR(l, K) fronthaul[l] = all(TINY), found->sent[r][l] = all(0);
        FOR(n, N) {
            vf inverse = 1.0f / (norm_squared(K, s->precoder + n * K) + s->noise[n] + TINY);
            FOR(l, K) fronthaul[l] += csquared(s->precoder[n * K + l]) * inverse;
            FOR(l, K) found->sent[r][l] += cdot(s->precoder[n * K + l], weighed[n * K + l]);
            noise_power += gram[n * N + n].re * s->noise[n];
        }
        FOR(l, K) total += fronthaul[l];
        FOR(l, K) {
            vf share = fronthaul[l] / total;
            found->sent[r][l] = at_least(found->sent[r][l], TINY) + share * noise_power;
            FOR(k, K) found->heard[k * K + l] += COUNTED(RRH_AXIS, r, now->distortion[r][k] * share);
        }
    }
    SUM_SIDES(RRH_AXIS, found->heard, K * K);
    FOR(k, K) FOR(l, K) if (k != l) found->heard[k * K + l] += csquared(now->amplitudes[k * K + l]);
}

/* Add subcarrier s's part to each user's `slopes` [USERS], the sigma_k = SINR_k / (1 + SINR_k), and to `shares`
 * [USERS x USERS], which are sigma_k times each user's share in user k's interference plus noise. The noise is charged
 * to the columns by their power at the RRHs that serve k. */
INLINE void add_shares(int s, const State *state, const Reception *now, vf *restrict slopes, vf *restrict shares,
                       Scratch scratch) {
    LOCAL(Coupling, coupling, 1);
    LOCAL(vf, serving, R_MAX);
    LOCAL(vf, charged, K);
    coupling_of(state, now, coupling, scratch);
    FOR(r, R) {
        vf power = all(0);
        FOR(l, K) power += coupling->sent[r][l];
        FOR(l, K) coupling->sent[r][l] /= power;
    }
    FOR(k, K) {
        vf *heard = coupling->heard + k * K, total = all(0), signal = csquared(now->amplitudes[k * K + k]);
        FOR(r, R) {
            vc own = CZERO;
            FOR(n, N) own = cmac(own, cconj(now->channel[r][n * K + k]), state->rrh[r].streams.precoder[n * K + k]);
            serving[r] = csquared(own) + FAINT;
            total += COUNTED(RRH_AXIS, r, serving[r]);
        }
        total = TOTAL(RRH_AXIS, total);
        FOR(l, K) charged[l] = all(0);
        FOR(r, R) {
            vf charge = NOISE(now) * (serving[r] / total);
            FOR(l, K) charged[l] += COUNTED(RRH_AXIS, r, charge * coupling->sent[r][l]);
        }
        SUM_SIDES(RRH_AXIS, charged, K);
        vf slope = (signal / (signal + now->interference[k]) + LEAST_EQUALIZED_RATE) * (1.0f / SUBCARRIERS);
        slope = COUNTED(SUBCARRIER_AXIS, s, slope), slopes[k / D] += slope;
        FOR(l, K) shares[k / D * USERS + l / D] += (heard[l] + charged[l]) * (slope / now->interference[k]);
    }
}

/* Give the `settings` the user weights w at which no shift of power between users raises the weighted sum rate. With
 * the shares Pi, that is pi = pi Pi for pi_k = w_k sigma_k, which the power method solves. */
INLINE void with_dual_weights(Setting *restrict settings, const State *states, Reception *restrict now,
                              Scratch scratch) {
    LOCAL(vf, shares, USERS * USERS);
    LOCAL(vf, slopes, USERS);
    LOCAL(vf, counts, USERS);
    LOCAL(vf, stationary, USERS);
    LOCAL(vf, next, USERS);
    LOCAL(PowerRatio, ratios, S_MAX);
    vf mean = all(TINY);
    FOR(k, USERS) slopes[k] = all(0), stationary[k] = counts[k] = where(settings->given_weights[k] > 0, all(1));
    FOR(i, USERS * USERS) shares[i] = all(0);
    FOR(s, S) add_shares(s, states + s, now + s, slopes, shares, scratch);
    SUM_SIDES(SUBCARRIER_AXIS, slopes, USERS), SUM_SIDES(SUBCARRIER_AXIS, shares, USERS * USERS);
    FOR(k, USERS) FOR(l, USERS) shares[k * USERS + l] /= slopes[k];
    FOR(round, EQUALIZING_ROUNDS) {
        FOR(l, USERS) next[l] = -stationary[l];
        FOR(k, USERS) FOR(l, USERS) next[l] += stationary[k] * shares[k * USERS + l];
        FOR(l, USERS) stationary[l] = counts[l] * (stationary[l] + EQUALIZING_SHARE * next[l]);
    }
    FOR(k, USERS) mean += (next[k] = (stationary[k] + FAINT * counts[k]) / slopes[k]) * (1.0f / USERS);
    FOR(s, S) {
        now[s].sum_rate = all(0), ratios[s] = now[s].power_ratio;
        FOR(k, K) now[s].sum_rate += (settings[s].weights[k] = next[k / D] / mean) * now[s].rates[k];
        PROBE("with_dual_weights", settings[s].weights, sizeof settings[s].weights);
    }
    if (HAS_FURTHER_POWER_LIMITS) FOR_GROUPS(s) price_power_ratio(settings + s, ratios + s, now + s, scratch);
}

/* Return the highest of the RRHs' `powers` [R], each relative to the subcarrier's portion of its limit. */
INLINE vf loudest_of(const Setting *setting, const vf *powers, Scratch scratch) {
    vf loudest = all(0);
    FOR(r, R) loudest = vmax(loudest, COUNTED(RRH_AXIS, r, powers[r] / PORTION(setting, r)));
    return HIGHEST(RRH_AXIS, loudest);
}

/* Multiply each user's entry of `factors` [USERS] by Newton's step towards a common level of rate over weight, as if
 * the other users stood still. `loudest` [S] is the power that each subcarrier's loudest RRH keeps. */
INLINE void equalizing_round(const Setting *settings, const Coupling *couplings, const Reception *now,
                             const vf *loudest, vf *restrict factors, Scratch scratch) {
    LOCAL(vf, levels, USERS);
    LOCAL(vf, lengths, USERS);
    LOCAL(vf, powers, R_MAX);
    const vf *weights = settings->given_weights;
    vf weighted = all(0), total = all(TINY);
    FOR(k, USERS) levels[k] = lengths[k] = all(0); /* at first the rates, and their slopes */
    FOR(s, S) {
        FOR(r, R) {
            powers[r] = all(0);
            FOR(l, K) powers[r] += couplings[s].sent[r][l] * factors[l / D];
        }
        vf noise = NOISE(now + s) * loudest_of(settings + s, powers, scratch) / loudest[s];
        FOR(k, K) {
            vf interference = noise;
            FOR(l, K) interference += couplings[s].heard[k * K + l] * factors[l / D];
            vf sinr = csquared(now[s].amplitudes[k * K + k]) * factors[k / D] / interference;
            levels[k / D] += COUNTED(SUBCARRIER_AXIS, s, vlog1p(sinr)) * (1.0f / SUBCARRIERS);
            lengths[k / D] += COUNTED(SUBCARRIER_AXIS, s, sinr / (1 + sinr)) * (1.0f / SUBCARRIERS);
        }
    }
    SUM_SIDES(SUBCARRIER_AXIS, levels, USERS), SUM_SIDES(SUBCARRIER_AXIS, lengths, USERS);
    FOR(k, USERS) {
        levels[k] += LEAST_EQUALIZED_RATE, lengths[k] += LEAST_EQUALIZED_RATE;
        lengths[k] = where(weights[k] > 0, levels[k] / lengths[k]);
        levels[k] = vlog(levels[k]) - vlog(weights[k] + TINY);
        weighted += lengths[k] * levels[k], total += lengths[k];
    }
    FOR(k, USERS) {
        vf step = choose(weights[k] > 0, lengths[k] * (weighted / total - levels[k]), all(-INFINITY));
        factors[k] *= vexp(EQUALIZING_SHARE * clamp(step, EQUALIZING_RANGE));
    }
}

/* Shift power between the users until their rates are about proportional to their weights. */
static void equalize(Setting *restrict settings, const Analog *analog, State *restrict states, Scratch scratch) {
    LOCAL(Reception, now, ONLY_IF(IS_EQUALIZED, S_MAX));
    LOCAL(ObjectiveValue, found, 1);
    LOCAL(Coupling, couplings, ONLY_IF(IS_EQUALIZED, S_MAX));
    LOCAL(vf, loudest, S_MAX);
    LOCAL(vf, factors, USERS);
    LOCAL(vf, powers, R_MAX);
    LOCAL(vf, signal, N);
    if (!IS_EQUALIZED) return;
    observe(settings, analog, states, (Smoothing){LAYER_SHARPNESS, NULL}, now, found, scratch);
    FOR(s, S) {
        coupling_of(states + s, now + s, couplings + s, scratch);
        FOR(r, R) powers[r] = states[s].rrh[r].streams.power;
        loudest[s] = loudest_of(settings + s, powers, scratch);
    }
    FOR(k, USERS) factors[k] = all(1);
    FOR(round, EQUALIZING_ROUNDS) equalizing_round(settings, couplings, now, loudest, factors, scratch);
    FOR(k, USERS) factors[k] = vsqrt(factors[k]);
    FOR(s, S) {
        FOR(r, R) {
            Streams *own = &states[s].rrh[r].streams;
            FOR(n, N) FOR(k, K) {
                own->precoder[n * K + k] = cscale(own->precoder[n * K + k], factors[k / D]);
                own->previous[n * K + k] = cscale(own->previous[n * K + k], factors[k / D]);
            }
            stream_signals(own, signal);
            allocate(signal, OWN_CAPACITY(settings + s, r), own->noise, scratch);
            powers[r] = own->power = used_power(states[s].rrh + r, scratch);
        }
        vf scale = loudest[s] / loudest_of(settings + s, powers, scratch);
        FOR(r, R) {
            set_power(&states[s].rrh[r].streams, powers[r] * scale);
            PROBE("equalize", &states[s].rrh[r].streams, OWN_BYTES);
        }
    }
}
