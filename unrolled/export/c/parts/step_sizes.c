/* ---- The learned part of a layer: three small perceptrons that set its step sizes (layer/step_sizes.py). ----
 *
 * One is shared by all users, one by all RRHs and one by all quantized streams. Their inputs have no units, so the same
 * parameters serve any size. */

typedef struct {
    vf user[K][USER_OUTPUTS], rrh[R_MAX][RRH_OUTPUTS], stream[R_MAX][N][STREAM_OUTPUTS];
} Steps;

/* Give the `steps` of one subcarrier, from one layer's `parameters`. The last inputs for users and RRHs are zero unless
 * users have several antennas or the objective is fair, and are then skipped. */
static void step_sizes(const float *parameters, const Setting *setting, const State *state, const Reception *now,
                       const PowerMultipliers *p, int move_rf, Steps *restrict steps, Scratch scratch) {
    LOCAL(vf, signal, N);
    LOCAL(vf, carried, N);
    vf rates = all(1e-6f), squares = all(0), curvature = all(0);
    FOR(k, K) {
        rates += now->rates[k];
        squares += now->rates[k] * now->rates[k];
        curvature += p->terms.curvature[k];
    }
    vf mean_rate = squares / rates, mean_weight = now->sum_rate / rates + 1e-6f;
    FOR(k, K) {
        vf distortion = now->all_distortion[k], quiet = 1.0f / now->interference[k];
        vf x[USER_INPUTS] = {
            squash(now->rates[k], all(2)),
            NOISE(now) * quiet, /* the noise's share of what disturbs the user */
            distortion * quiet, /* the share of quantization and estimation error */
            squash(setting->weights[k], all(1)),
            squash(now->rates[k], mean_rate + 1e-6f),
            trend(now->rates[k], state->rates[k]), /* what the last layer did to the rate */
            squash(p->terms.curvature[k], curvature * (1.0f / K) + FAINT),
            squash(setting->weights[k], mean_weight),
            all(A > 1),
            all(FAIR),
            all(UNROLLED_MAX_MIN),
            UNROLLED_MAX_MIN ? squash(setting->weights[k] * now->rates[k], now->sum_rate * (1.0f / K) + 1e-6f) : all(0),
        };
        enum { USED = USER_INPUTS - (FAIR ? 0 : 4 - (A > 1)) };
        perceptron(PERCEPTRON(USER, parameters + USER_OFFSET), USED, x, NULL, steps->user[k]);
    }
    FOR(r, R) {
        const Streams *s = &state->rrh[r].streams;
        vf fronthaul = all(1e-6f), spread = all(0), pressure = all(0), marginal = p->power[r];
        FOR(n, N) {
            signal[n] = norm_squared(K, s->precoder + n * K) + TINY;
            fronthaul += carried[n] = vlog(signal[n] / s->noise[n] + 1);
            spread += carried[n] * carried[n];
        }
        FOR(k, K) pressure += p->terms.curvature[k] * now->distortion[r][k];
        pressure = squash(pressure, marginal);
        vf capacity = squash(OWN_CAPACITY(setting, r), all(4)), noise_limited = squash(marginal, all(0.3f));
        vf coupled = squash(p->coupling[r], all(1));
        vf x[RRH_INPUTS] = {
            capacity,
            squash(mean_rate, all(2)),
            pressure, /* what its quantization noise costs, against what its power is worth */
            noise_limited,
            vlog(marginal) * 0.1f,
            (p->terms.slope[r] - p->energy[r]) / (vabs(p->terms.slope[r]) + marginal + p->energy[r]),
            squash(p->energy[r], marginal),
            s->power / PORTION(setting, r),
            vlog(at_least(s->power / PORTION(setting, r), LEAST_POWER_FEATURE)) * 0.1f,
            coupled,
            vlog(p->coupling[r] + 1) * 0.1f,
            spread / (fronthaul * fronthaul), /* 1 if one stream takes the whole fronthaul, and 1 / N if all share it */
            all(1.0f / N),
            all((float)K / (K + RRHS * N)),
            all((float)move_rf),
            all((float)(move_rf && WIDEBAND)),
            all(A > 1),
            all(FAIR),
        };
        enum { USED = RRH_INPUTS - (FAIR ? 0 : 2 - (A > 1)) };
        perceptron(PERCEPTRON(RRH, parameters + RRH_OFFSET), USED, x, NULL, steps->rrh[r]);

        /* The RRH's streams share their last four inputs. */
        vf context[] = {pressure, noise_limited, coupled, capacity}, prepared[STREAM_HIDDEN];
        enum { OWN_INPUTS = STREAM_INPUTS - sizeof context / sizeof(vf) };
        prepare(PERCEPTRON(STREAM, parameters + STREAM_OFFSET), OWN_INPUTS, context, prepared);
        FOR(n, N) {
            vf y[OWN_INPUTS] = {
                squash(signal[n], s->noise[n]),
                carried[n] / fronthaul,
                squash(carried[n], all(2)),
                trend(signal[n] / s->power, norm_squared(K, s->previous + n * K) / s->power),
            };
            perceptron(PERCEPTRON(STREAM, parameters + STREAM_OFFSET), OWN_INPUTS, y, prepared, steps->stream[r][n]);
        }
    }
    PROBE("step_sizes", steps, sizeof *steps);
}
