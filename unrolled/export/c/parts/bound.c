/* ---- The quadratic bound on the rates that a layer maximises, its multipliers, and its best beams. ---- */

/* One RRH's part, in its streams' basis. */
typedef struct {
    vc channel[N * K]; /* G, with A = G G^H + leak */
    vc gram[N * N];
#if UNROLLED_GIVEN_ERROR
    vc leak[N * N];
#endif
    vf power_price, stream_price[N];
} Part;

typedef struct {
    vc scale[K]; /* sqrt(a) u, with a learned factor */
    vf target[K];
    Part parts[R];
    vf curvature[K]; /* |scale|^2 */
} Bound;

/* The maximum of a bound. */
typedef struct {
    vc beams[R][N * K]; /* Z */
    vc residual[K * K]; /* diag(target) - G^H Z */
} Best;

/* What the streams cost in power and estimation error. */
INLINE vc local_cost(const Part *part, int entry, vf price) {
#if UNROLLED_GIVEN_ERROR
    return cadd(cscale(part->gram[entry], price), part->leak[entry]);
#else
    return cscale(part->gram[entry], price);
#endif
}

/* The bound at the current point, with the multipliers at which that would be stationary, all with learned factors. */
INLINE void rate_bound(const Setting *setting, const State *state, const Reception *now, const Prices *p,
                       const Controls *controls, Bound *restrict bound, Scratch scratch) {
    LOCAL(vc, leak, UNROLLED_GIVEN_ERROR ? N * N : 1);
    FOR(k, K) {
        bound->scale[k] = cscale(p->terms.receiver[k], p->terms.strength[k] * vexp(controls->user[k][USER_CURVATURE]));
        bound->target[k] = p->terms.strength[k] * vexp(controls->user[k][USER_TARGET]);
        bound->curvature[k] = csquared(bound->scale[k]);
    }
    FOR(r, R) {
        const Streams *s = &state->rrh[r].streams;
        const vf *control = controls->rrh[r];
        Part *part = bound->parts + r;
        FOR(n, N) FOR(k, K) part->channel[n * K + k] = cmul(now->channel[r][n * K + k], bound->scale[k]);
        in_basis(s, state->rrh[r].gram, part->gram, scratch);
#if UNROLLED_GIVEN_ERROR
        error_cost(setting, r, bound->curvature, leak);
        in_basis(s, leak, part->leak, scratch);
#else
        (void)setting;
#endif
        vf slope = vmax(vmin(p->terms.slope[r], p->all_worth), p->charge[r]), worth = vmax(p->worth[r], p->charge[r]);
        part->power_price = (vexp(control[RRH_SLOPE_PRICE]) * slope + vexp(control[RRH_WORTH_PRICE]) * worth) / s->power;
        FOR(n, N) part->stream_price[n] = norm_squared(K, part->channel + n * K);
        FOR(n, N) part->stream_price[n] += local_cost(part, n * N + n, part->power_price).re;
        fronthaul_price(s, LEAST_STREAM_SHARE, part->stream_price, scratch);
        FOR(n, N) part->stream_price[n] *= vexp(controls->stream[r][n][STREAM_FRONTHAUL_PRICE]);
    }
    PROBE("rate_bound", bound, offsetof(Bound, curvature));
}

/* Z = (G G^H + blockdiag penalty)^-1 G diag(target), through a K x K system. */
static void best_beams(const Bound *bound, Best *restrict best, Scratch scratch) {
    LOCAL(vc, system, K * K);
    LOCAL(vc, penalty, N * N);
    LOCAL(vc, spread, R * N * K);
    FOR(k, K) FOR(l, K) {
        system[k * K + l] = (vc){all(k == l), all(0)};
        best->residual[k * K + l] = (vc){k == l ? bound->target[k] : all(0), all(0)};
    }
    FOR(r, R) {
        const Part *part = bound->parts + r;
        vc *own = spread + r * N * K;
        FOR(i, N * N) penalty[i] = local_cost(part, i, part->power_price);
        FOR(n, N) penalty[n * N + n].re += part->stream_price[n];
        FOR(i, N * K) own[i] = part->channel[i];
        solve(N, K, penalty, own, scratch);
        product(LEFT_H | LOWER | GATHER, K, N, K, part->channel, own, system);
    }
    solve(K, K, system, best->residual, scratch);
    product(PLAIN, R * N, K, K, spread, best->residual, (vc *)best->beams);
    PROBE("best_beams", best, sizeof *best);
}

/* A step of dual ascent on mu: higher where the best beams ask for more power than the other RRHs' do. */
INLINE void balance(Bound *restrict bound, const Best *best, const State *state, const Prices *p,
                    const Controls *controls, Scratch scratch) {
    LOCAL(vc, sent, N * N);
    LOCAL(vf, found, R);
    vf usual = all(0);
    FOR(r, R) {
        stream_covariance(&state->rrh[r].streams, best->beams[r], sent);
        found[r] = at_least(inner(N * N, bound->parts[r].gram, sent), FAINT);
        FOR(side, SIDES) usual += on(side, p->worth[r]) * on(side, found[r]);
    }
    usual = choose(p->all_charge > 0, all(0), vlog(usual / p->all_worth));
    FOR(r, R) {
        vf price = bound->parts[r].power_price, least = vmin(price, p->charge[r] / state->rrh[r].streams.power);
        vf change = vexp(controls->rrh[r][RRH_BALANCE] * clamp(vlog(found[r]) - usual, EXCESS_RANGE));
        bound->parts[r].power_price = vmax(price * change, least);
    }
    PROBE("balance", bound, offsetof(Bound, curvature));
}

/* The same bound behind the state's new analog stage. */
INLINE void follow_analog(Bound *restrict bound, const State *state, Scratch scratch) {
    FOR(r, R) {
        const Rrh *rrh = state->rrh + r;
        Part *part = bound->parts + r;
        product(PLAIN, N, N, K, rrh->streams.basis, rrh->channel, part->channel);
        FOR(n, N) FOR(k, K) part->channel[n * K + k] = cmul(part->channel[n * K + k], bound->scale[k]);
        in_basis(&rrh->streams, rrh->gram, part->gram, scratch);
    }
    PROBE("follow_analog", bound, offsetof(Bound, curvature));
}
