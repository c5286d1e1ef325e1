/* ---- The learned part of a layer: three small perceptrons that set its step sizes. ---- */

typedef struct {
    vf user[K][USER_OUTPUTS], rrh[R][RRH_OUTPUTS], stream[R][N][STREAM_OUTPUTS];
} Controls;

static void decide(const float *weights, const Setting *setting, const State *state, const Reception *now,
                   const Prices *p, int move_rf, int samples, Controls *restrict controls, Scratch scratch) {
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
        vf distortion = all(0), quiet = 1.0f / now->disturbance[k];
        FOR(r, R) FOR(side, SIDES) distortion += on(side, now->distortion[r][k]);
        vf x[USER_INPUTS] = {
            squash(now->rates[k], all(2)),
            quiet,
            distortion * quiet,
            squash(setting->weights[k], all(1)),
            squash(now->rates[k], mean_rate + 1e-6f),
            trend(now->rates[k], state->rates[k]),
            squash(p->terms.curvature[k], curvature * (1.0f / K) + FAINT),
            squash(setting->weights[k], mean_weight),
        };
        perceptron(PERCEPTRON(USER, weights + USER_OFFSET), USER_INPUTS, x, NULL, controls->user[k]);
    }
    FOR(r, R) {
        const Streams *s = &state->rrh[r].streams;
        vf load = all(1e-6f), spread = all(0), pressure = all(0), worth = p->worth[r];
        FOR(n, N) {
            signal[n] = norm_squared(K, s->beams + n * K) + TINY;
            load += carried[n] = vlog(signal[n] / s->noise[n] + 1);
            spread += carried[n] * carried[n];
        }
        FOR(k, K) pressure += p->terms.curvature[k] * now->distortion[r][k];
        pressure = squash(pressure, worth);
        vf capacity = squash(setting->capacity[r], all(4)), noise_limited = squash(worth, all(0.3f));
        vf stiff = squash(p->stiffness[r], all(1));
        vf x[RRH_INPUTS] = {
            capacity,
            squash(mean_rate, all(2)),
            pressure,
            noise_limited,
            vlog(worth) * 0.1f,
            (p->terms.slope[r] - p->charge[r]) / (vabs(p->terms.slope[r]) + worth + p->charge[r]),
            squash(p->charge[r], worth),
            s->power,
            vlog(s->power) * 0.1f,
            stiff,
            vlog(p->stiffness[r] + 1) * 0.1f,
            spread / (load * load),
            all(1.0f / N),
            all((float)K / (K + RRHS * N)),
            all((float)move_rf),
            all((float)(move_rf && samples > 1)),
        };
        perceptron(PERCEPTRON(RRH, weights + RRH_OFFSET), RRH_INPUTS, x, NULL, controls->rrh[r]);
        vf context[] = {pressure, noise_limited, stiff, capacity}, prepared[STREAM_HIDDEN];
        enum { OWN_INPUTS = STREAM_INPUTS - sizeof context / sizeof(vf) };
        prepare(PERCEPTRON(STREAM, weights + STREAM_OFFSET), OWN_INPUTS, context, prepared);
        FOR(n, N) {
            vf y[OWN_INPUTS] = {
                squash(signal[n], s->noise[n]),
                carried[n] / load,
                squash(carried[n], all(2)),
                trend(signal[n], norm_squared(K, s->previous + n * K)),
            };
            perceptron(PERCEPTRON(STREAM, weights + STREAM_OFFSET), OWN_INPUTS, y, prepared, controls->stream[r][n]);
        }
    }
    PROBE("decide", controls, sizeof *controls);
}
