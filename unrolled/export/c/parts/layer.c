/* ---- One layer: one WMMSE iteration over F, V and Omega with no inner loop. ---- */

/* One RRH's part of the rate bound, in its streams' basis. */
typedef struct {
    vc channel[N * K]; /* G, with A = G G^H + leak */
    vc gram[N * N];
#if UNROLLED_GIVEN_ERROR
    vc leak[N * N];
#endif
    vc spread[N * K]; /* penalty^-1 G */
    vc beams[N * K];  /* the best Z */
    vf power_price, stream_price[N];
} Bound;

/* What the streams cost in power and estimation error. */
INLINE vc local_cost(const Bound *bound, int entry, vf price) {
#if UNROLLED_GIVEN_ERROR
    return cadd(cscale(bound->gram[entry], price), bound->leak[entry]);
#else
    return cscale(bound->gram[entry], price);
#endif
}

/* Z = (G G^H + blockdiag penalty)^-1 G diag(target), through a K x K system, and diag(target) - G^H Z. */
static void best_beams(Bound *restrict bounds, const vf *target, vc *restrict residual) {
    LOCAL vc system[K * K], part[K * K], penalty[N * N];
    FOR(r, R) {
        Bound *bound = bounds + r;
        FOR(i, N * N) penalty[i] = local_cost(bound, i, bound->power_price);
        FOR(n, N) penalty[n * N + n].re += bound->stream_price[n];
        FOR(i, N * K) bound->spread[i] = bound->channel[i];
        solve(N, K, penalty, bound->spread);
        product(LEFT_H | HERMITIAN, K, N, K, bound->channel, bound->spread, part);
        FOR(k, K) FOR(l, k + 1) system[k * K + l] = r ? cadd(system[k * K + l], part[k * K + l]) : part[k * K + l];
    }
    FOR(k, K) {
        system[k * K + k].re += 1;
        FOR(l, K) residual[k * K + l] = (vc){k == l ? target[k] : all(0), all(0)};
    }
    solve(K, K, system, residual);
    FOR(r, R) product(PLAIN, N, K, K, bounds[r].spread, residual, bounds[r].beams);
}

/* The multipliers mu and lambda at which the current point would be stationary, with learned factors. */
INLINE void set_prices(Bound *restrict bound, const Streams *s, const Prices *p, const Controls *controls, int r) {
    const vf *control = controls->rrh[r];
    vf slope = vmax(vmin(p->slope[r], p->all_worth), p->charge[r]), worth = vmax(p->worth[r], p->charge[r]);
    bound->power_price = (vexp(clamp(control[RRH_SLOPE_PRICE], -6, 3)) * slope +
                          vexp(clamp(control[RRH_WORTH_PRICE], -6, 3)) * worth) / s->power;
    vf total[N], sum = all(0), noise_cost = all(0), active = all(1e-6f);
    FOR(n, N) {
        vf signal = norm_squared(K, s->beams + n * K);
        sum += total[n] = signal + s->noise[n] + TINY;
        active += signal / total[n];
        noise_cost += s->noise[n] * (norm_squared(K, bound->channel + n * K) +
                                     local_cost(bound, n * N + n, bound->power_price).re);
    }
    FOR(n, N)
        bound->stream_price[n] = noise_cost / active * vexp(clamp(controls->stream[r][n][STREAM_FRONTHAUL_PRICE], -4, 4)) /
                                 (total[n] + 1e-9f * sum);
}

INLINE void move_analog(const Setting *setting, int r, Rrh *restrict rrh, const Bound *bound, const vc *residual,
                        const vc *scale, const vf *curvature, const vf *control) {
    const Streams *s = &rrh->streams;
    LOCAL vc pull[K * N], mixing[K * N], sent[N * N];
    product(RIGHT_H, K, K, N, residual, bound->beams, pull);
    FOR(k, K) FOR(n, N)
        pull[k * N + n] = cmul(csub(pull[k * N + n], cscale(cconj(bound->channel[n * K + k]), s->noise[n])), scale[k]);
    product(PLAIN, K, N, N, pull, s->basis, mixing);
    covariance(s, bound->beams, sent);
    turn_phases(setting->h[r], setting->overlaps[r], rrh, mixing, sent, curvature, bound->power_price, control);
}

INLINE void follow_analog(const Rrh *rrh, Bound *restrict bound, const vc *scale) {
    const Streams *s = &rrh->streams;
    product(PLAIN, N, N, K, s->basis, rrh->channel, bound->channel);
    FOR(n, N) FOR(k, K) bound->channel[n * K + k] = cmul(bound->channel[n * K + k], scale[k]);
    in_basis(s, rrh->gram, bound->gram);
}

/* A step of dual ascent on mu: higher where the beams ask for more power than the other RRHs' do. */
INLINE void balance(Bound *restrict bounds, const State *state, const Prices *p, const Controls *controls) {
    LOCAL vc sent[N * N];
    vf found[R], usual = all(0);
    FOR(r, R) {
        product(RIGHT_H | HERMITIAN, N, K, N, bounds[r].beams, bounds[r].beams, sent);
        FOR(n, N) sent[n * N + n].re += state->rrh[r].streams.noise[n];
        found[r] = at_least(inner(N * N, bounds[r].gram, sent), 1e-12f);
        usual += p->worth[r] * found[r];
    }
    usual = choose(p->all_charge > 0, all(0), vlog(usual / p->all_worth));
    FOR(r, R) {
        vf price = bounds[r].power_price, least = vmin(price, p->charge[r] / state->rrh[r].streams.power);
        vf change = vexp(clamp(controls->rrh[r][RRH_BALANCE], -1, 1) * clamp(vlog(found[r]) - usual, -3, 3));
        bounds[r].power_price = vmax(price * change, least);
    }
}

/* Step to the best beams and beyond, requantize, and return the logarithm of the power that this RRH would like. */
INLINE vf move_digital(Rrh *restrict rrh, const Bound *bound, vf capacity, vf stiffness, const Controls *controls, int r) {
    Streams *s = &rrh->streams;
    const vf *control = controls->rrh[r];
    LOCAL vc cost[N * N];
    /* Where streams cancel each other's interference, anything that one does alone must be small. */
    vf trust = 1.0f / (1 + vexp(control[RRH_CAUTION]) * stiffness), before = s->power;
    vf step = trust * control[RRH_BEAM_STEP], momentum = trust * control[RRH_BEAM_MOMENTUM];
    FOR(n, N) {
        vf gain = vexp(trust * clamp(controls->stream[r][n][STREAM_GAIN], -4, 4));
        for (int i = n * K; i < (n + 1) * K; i++) {
            vc beam = cadd(bound->beams[i], cscale(csub(bound->beams[i], s->beams[i]), step));
            beam = cadd(beam, cscale(csub(s->beams[i], s->previous[i]), momentum));
            s->previous[i] = s->beams[i];
            s->beams[i] = cscale(beam, gain);
        }
    }
    vf noise_price = bound->power_price * vexp(clamp(control[RRH_NOISE_PRICE], -3, 3));
    product(RIGHT_H | HERMITIAN, N, K, N, bound->channel, bound->channel, cost);
    FOR(i, N * N) cost[i] = cadd(cost[i], local_cost(bound, i, noise_price));
    requantize(rrh, cost, capacity, 1);

    vf level = vlog(s->power);
    level += trust * (control[RRH_POWER_STEP] * clamp(level - vlog(before), -2, 2) + control[RRH_POWER_PUSH]);
    return level - trust * clamp(control[RRH_POWER_CLIP], 0, 1) * at_least(level, 0);
}

static void layer(const float *weights, const Setting *setting, State *restrict state, int move_rf) {
    LOCAL Reception now;
    LOCAL Prices prices;
    LOCAL Controls controls;
    LOCAL Bound bounds[R];
    LOCAL vc residual[K * K];
    vc scale[K];
    vf target[K], curvature[K], level[R];
    receive(setting, state, &now);
    price(setting, state, &now, &prices);
    decide(weights, setting, state, &now, &prices, move_rf, &controls);
    FOR(k, K) {
        scale[k] = cscale(prices.receiver[k], prices.strength[k] * vexp(clamp(controls.user[k][USER_CURVATURE], -3, 3)));
        target[k] = prices.strength[k] * vexp(clamp(controls.user[k][USER_TARGET], -3, 3));
        curvature[k] = csquared(scale[k]);
        state->rates[k] = now.rates[k];
    }
    FOR(r, R) {
        const Rrh *rrh = state->rrh + r;
        FOR(n, N) FOR(k, K) bounds[r].channel[n * K + k] = cmul(now.channel[r][n * K + k], scale[k]);
        in_basis(&rrh->streams, rrh->gram, bounds[r].gram);
#if UNROLLED_GIVEN_ERROR
        LOCAL vc leak[N * N];
        FOR(i, N * N) {
            leak[i] = CZERO;
            FOR(k, K) leak[i] = cadd(leak[i], cscale(setting->error[r][k][i], curvature[k]));
        }
        in_basis(&rrh->streams, leak, bounds[r].leak);
#endif
        set_prices(bounds + r, &rrh->streams, &prices, &controls, r);
    }
    best_beams(bounds, target, residual);
    if (MOVES_RF && move_rf)
        FOR(r, R) move_analog(setting, r, state->rrh + r, bounds + r, residual, scale, curvature, controls.rrh[r]);
    balance(bounds, state, &prices, &controls);
    if (MOVES_RF && move_rf) FOR(r, R) follow_analog(state->rrh + r, bounds + r, scale);
    best_beams(bounds, target, residual);

    vf highest = all(-INFINITY), common = all(0);
    FOR(r, R) {
        level[r] = move_digital(state->rrh + r, bounds + r, setting->capacity[r], prices.stiffness[r], &controls, r);
        highest = vmax(highest, level[r]);
        common += at_least(controls.rrh[r][RRH_COMMON_STEP], 0.1f) * (1.0f / R);
    }
    /* Raising all powers together always raises the rates, so only energy efficiency stops short of a limit. */
    common *= clamp(vlog(prices.all_worth) - vlog(prices.all_charge + TINY), -8, 8);
    common = vmin(choose(prices.all_charge > 0, common, all(100)), -highest);
    FOR(r, R) set_power(&state->rrh[r].streams, vexp(clamp(level[r] + common, LEAST_POWER, 0)));
}
