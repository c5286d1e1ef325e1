/* ---- One layer: one WMMSE iteration over F, V and Omega, with no inner loop (layer/update.py). ---- */

/* What a layer works out for one subcarrier. */
typedef struct {
    PowerMultipliers multipliers;
    Steps steps;
    Surrogate surrogate;
    Update update;
} Work;

/* Turn the phases to suit the updated precoders of all subcarriers. The gradient in F needs the matrix `mixing` [K x N]
 * = diag(scale) (residual Z^H - G^H diag(q)) T^H. */
INLINE void move_analog(const Setting *settings, Analog *restrict analog, State *restrict states, const Work *work,
                        Scratch scratch) {
    LOCAL(Wish, wishes, S_MAX);
    LOCAL(vc, pull, K * N);
    FOR(r, R) {
        FOR(s, S) {
            const Streams *streams = &states[s].rrh[r].streams;
            const Surrogate *surrogate = &work[s].surrogate;
            product(RIGHT_H, K, K, N, work[s].update.residual, work[s].update.precoder[r], pull);
            FOR(k, K) FOR(n, N) {
                vc noise = cscale(cconj(surrogate->parts[r].channel[n * K + k]), streams->noise[n]);
                pull[k * N + n] = cmul(csub(pull[k * N + n], noise), surrogate->scale[k]);
            }
            product(AS_IS, K, N, N, pull, streams->basis, wishes[s].mixing);
            covariance(streams, work[s].update.precoder[r], wishes[s].sent, scratch);
            FOR(k, K) wishes[s].curvature[k] = surrogate->curvature[k];
            FOR(i, RRH_OUTPUTS) wishes[s].own_steps[i] = work[s].steps.rrh[r][i];
            wishes[s].mu = surrogate->parts[r].mu, wishes[s].antenna_costs = surrogate->antenna_costs[r];
        }
        turn_phases(settings, r, wishes, analog + r, scratch);
        share_analog(settings, analog, states, r, scratch);
    }
    FOR(s, S) FOR(r, R) PROBE_RRH("move_analog", analog + r, states[s].rrh + r, 0);
}

/* Shorten the change that the update makes to each user's signal power, since weights that follow the rates would
 * otherwise swing ever wider. Of the change in its logarithm, the share 1 / (1 + stiffness exp(-rate)) is kept, and
 * that is softly bounded by MOST_PACE. */
INLINE void pace(const Reception *now, const Surrogate *surrogate, Update *restrict update, Scratch scratch) {
    const float stiffness = 1 + 2 * LAYER_SHARPNESS * UNROLLED_MIN_RATES;
    FOR(k, K) {
        vc signal = CZERO;
        FOR(r, R) {
            vc own = CZERO;
            FOR(n, N) own = cmac(own, cconj(surrogate->parts[r].channel[n * K + k]), update->precoder[r][n * K + k]);
            signal = cadd(signal, own);
        }
        SUM_SIDES(RRH_AXIS, &signal, 2);
        vf before = vlog(surrogate->curvature[k] + TINY) + vlog(csquared(now->amplitudes[k * K + k]) + TINY);
        vf asked = vlog(csquared(signal) + 1e-37f) - before, change = asked / (1 + stiffness * vexp(-now->rates[k]));
        change *= vrsqrt(1 + change * change * (1 / (MOST_PACE * MOST_PACE)));
        vf factor = vexp(clamp((change - asked) / 2, PACE_RANGE));
        FOR(r, R) FOR(n, N) update->precoder[r][n * K + k] = cscale(update->precoder[r][n * K + k], factor);
    }
    PROBE("pace", update, sizeof *update);
}

/* Return the factor in (0, 1) on RRH r's own learned moves. Where streams cancel each other's interference, anything
 * that one RRH does alone must be small. */
INLINE vf trust_in(const Work *work, int r) {
    return 1.0f / (1 + vexp(work->steps.rrh[r][RRH_CAUTION]) * work->multipliers.coupling[r]);
}

/* Step to the updated precoder Z* and beyond it, and quantize the result anew:
 *
 *     Z = gain (Z* + step (Z* - Z) + momentum (Z - Z_previous))
 *
 * Noise in the streams costs G G^H at the users, and more in power. The power may then exceed its limit. */
INLINE void move_digital(const Setting *setting, State *restrict state, const Work *work, Scratch scratch) {
    LOCAL(vc, cost, N * N);
    FOR(r, R) {
        Streams *s = &state->rrh[r].streams;
        const Part *part = work->surrogate.parts + r;
        const vc *best = work->update.precoder[r];
        const vf *own_steps = work->steps.rrh[r];
        vf trust = trust_in(work, r), step = trust * own_steps[RRH_PRECODER_STEP];
        vf momentum = trust * own_steps[RRH_PRECODER_MOMENTUM];
        FOR(n, N) {
            vf gain = vexp(trust * work->steps.stream[r][n][STREAM_GAIN]);
            for (int i = n * K; i < (n + 1) * K; i++) {
                vc beam = cadd(best[i], cscale(csub(best[i], s->precoder[i]), step));
                beam = cadd(beam, cscale(csub(s->precoder[i], s->previous[i]), momentum));
                s->previous[i] = s->precoder[i];
                s->precoder[i] = cscale(beam, gain);
            }
        }
        vf noise_mu = part->mu * vexp(own_steps[RRH_NOISE_FACTOR]);
        product(RIGHT_H | HERMITIAN, N, K, N, part->channel, part->channel, cost);
        FOR(i, N * N) cost[i] = cadd(cost[i], local_cost(part, i, noise_mu));
        requantize(state->rrh + r, cost, OWN_CAPACITY(setting, r), 1, scratch);
        PROBE("move_digital", s, OWN_BYTES);
    }
}

/* Set each RRH's power p, from the p' that its streams now happen to have and the one `before` [R]:
 *
 *     ln p = min(0, ln p' + step (ln p' - ln before) + push + common)
 *
 * A learned share of any excess over the limit is removed before the common term is added. That term lifts the loudest
 * RRH to its limit, or less far where power has a price. Under pooled limits, p is relative to the portion. */
INLINE void move_power(const Setting *setting, State *restrict state, const vf *before, const Work *work,
                       Scratch scratch) {
    LOCAL(vf, levels, R_MAX);
    const PowerMultipliers *p = &work->multipliers;
    vf highest = all(-INFINITY), common = all(0);
    FOR(r, R) {
        const vf *own_steps = work->steps.rrh[r];
        vf level = vlog(state->rrh[r].streams.power / PORTION(setting, r)), trust = trust_in(work, r);
        vf change = clamp(level - vlog(before[r] / PORTION(setting, r)), POWER_TREND_RANGE);
        level += trust * (own_steps[RRH_POWER_STEP] * change + own_steps[RRH_POWER_PUSH]);
        levels[r] = level - trust * own_steps[RRH_POWER_CLIP] * at_least(level, 0);
        highest = vmax(highest, choose(IS_REAL(RRH_AXIS, r), levels[r], highest));
        common += COUNTED(RRH_AXIS, r, own_steps[RRH_COMMON_STEP]);
    }
    highest = HIGHEST(RRH_AXIS, highest), common = TOTAL(RRH_AXIS, common) * (1.0f / RRHS);
    /* Raising all powers together always raises the rates, so only energy efficiency stops short of a limit. */
    common *= clamp(vlog(p->all_power) - vlog(p->all_energy + TINY), COMMON_RANGE);
    common = choose(p->all_energy > 0, vmin(common, -highest), -highest);
    FOR(r, R) {
        set_power(&state->rrh[r].streams, vexp(clamp(levels[r] + common, POWER_RANGE)) * PORTION(setting, r));
        PROBE("move_power", &state->rrh[r].streams, OWN_BYTES);
    }
}

/* Apply the layer with these `parameters` to the states, whose reception is `now`. This is `Layer.forward`. The analog
 * stage can move only if the layout has all subcarriers. */
static void layer(const float *parameters, Setting *settings, Analog *restrict analog, State *restrict states,
                  Reception *restrict now, int move_rf, Scratch scratch) {
    LOCAL(Work, work, S_MAX);
    LOCAL(vf, before, R_MAX);
    move_rf = MOVES_RF && move_rf;
    if (IS_EQUALIZED) with_dual_weights(settings, states, now, scratch);
    FOR(s, S) {
        Work *w = work + s;
        multipliers_at(settings + s, states + s, now + s, &w->multipliers, scratch);
        step_sizes(parameters, settings + s, states + s, now + s, &w->multipliers, move_rf, &w->steps, scratch);
        wmmse_surrogate(settings + s, analog, states + s, now + s, &w->multipliers, &w->steps, &w->surrogate, scratch);
        update_precoder(settings + s, &w->surrogate, &w->update, scratch);
    }
    if (move_rf && A > 1) FOR(s, S) update_gains(settings + s, scratch);
    if (move_rf) move_analog(settings, analog, states, work, scratch);
    FOR(s, S) {
        Work *w = work + s;
        /* A lone RRH has no other to balance against, unless its power has a price. */
        int balances = RRHS > 1 || any(w->multipliers.all_energy > 0);
        if (balances) balance(settings + s, &w->surrogate, &w->update, states + s, &w->multipliers, &w->steps, scratch);
        if (move_rf) follow_analog(&w->surrogate, analog, states + s, scratch);
        if (balances || move_rf) update_precoder(settings + s, &w->surrogate, &w->update, scratch);
        if (FAIR && !IS_EQUALIZED) pace(now + s, &w->surrogate, &w->update, scratch);
        FOR(r, R) before[r] = states[s].rrh[r].streams.power;
        move_digital(settings + s, states + s, w, scratch);
        move_power(settings + s, states + s, before, w, scratch);
        FOR(k, K) states[s].rates[k] = now[s].rates[k];
    }
    if (IS_EQUALIZED) equalize(settings, analog, states, scratch);
}
