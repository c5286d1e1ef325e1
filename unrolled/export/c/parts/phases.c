/* ---- Moving the analog stage: a damped Gauss-Newton step on its phases (layer/phases.py). ----
 *
 * For one RRH, the surrogate's gradient in F [M x N] and its approximate Hessian are
 *
 *     H mixing - mu F Sigma        (mu I + H diag(curvature) H^H) (x) Sigma
 *
 * where (x) is the Kronecker product. The step inverts the two factors in turn. With several subcarriers, each term is
 * the mean over them. */

/* Return value / |value|, or 1 for zero. */
INLINE vc unit(vc value) {
    value.re += 1e-9f;
    return cscale(value, vrsqrt(at_least(csquared(value), TINY)));
}

/* Return the number of unit modulus whose angle has this tangent. */
INLINE vc rotation(vf tangent) {
    tangent = clamp(tangent, TURN_RANGE);
    vf cosine = vrsqrt(1 + tangent * tangent);
    return (vc){cosine, tangent * cosine};
}

/* What one subcarrier asks of one RRH's phases: the terms above, with `sent` for Sigma, and its learned step sizes. */
typedef struct {
    vc mixing[K * N], sent[N * N];
    vf curvature[K], mu, own_steps[RRH_OUTPUTS];
    const vf *antenna_costs; /* [M], the factors on mu if the antennas have limits */
} Wish;

/* The means over all subcarriers of the step sizes, of mu, and of mu Sigma. */
typedef struct {
    vf steps[RRH_OUTPUTS], mu;
    vc metric[N * N];
} Consensus;

INLINE void find_consensus(const Wish *wishes, Consensus *restrict mean, Scratch scratch) {
    memset(mean, 0, sizeof *mean);
    FOR(s, S) {
        vf share = COUNTED(SUBCARRIER_AXIS, s, all(1.0f / SUBCARRIERS)), mu = wishes[s].mu * share;
        FOR(i, RRH_OUTPUTS) mean->steps[i] += wishes[s].own_steps[i] * share;
        FOR(i, N * N) mean->metric[i] = cadd(mean->metric[i], cscale(wishes[s].sent[i], mu));
        mean->mu += mu;
    }
    SUM_SIDES(SUBCARRIER_AXIS, mean, VECTORS(Consensus));
}

/* Give the `turn` [N] of one antenna's phases `rf` [N] that comes closest to the complex move `pull` [N]. `factors` [N
 * x N] are those of that antenna's normal equations, from `factor_real`. */
INLINE void turn_for(const vf *factors, const vc *rf, const vc *pull, vf *restrict turn) {
    FOR(n, N) turn[n] = ccross(rf[n], pull[n]);
    FOR(n, N) FOR(j, n) turn[n] -= factors[n * N + j] * turn[j];
    FOR(n, N) turn[n] *= factors[n * N + n];
    for (int j = N - 1; j > 0; j--) FOR(n, j) turn[n] -= factors[j * N + n] * turn[j];
}

/* Overwrite `pull` [M x N] by (I + mean of H diag(curvature) H^H)^-1 pull, which shortens the moves that users would
 * hear as interference. One subcarrier takes the K x K form of the inverse, and several take the M x M form. */
INLINE void soften(const Setting *settings, int r, const Wish *wishes, vc *restrict pull, Scratch scratch) {
    LOCAL(vc, system, WIDEBAND ? M * M : K * K);
    LOCAL(vc, heard, K * (WIDEBAND ? M : N));
    LOCAL(vf, root, K);
    if (WIDEBAND) {
        FOR(i, M * M) system[i] = CZERO;
        FOR(s, S) {
            FOR(m, M) FOR(k, K)
                heard[m * K + k] = cscale(settings[s].h[r][m * K + k], wishes[s].curvature[k] * (1.0f / SUBCARRIERS));
            product(RIGHT_H | LOWER | ADD, M, K, M, heard, settings[s].h[r], system);
        }
        SUM_SIDES(SUBCARRIER_AXIS, system, 2 * M * M);
        FOR(m, M) system[m * M + m].re += 1;
        solve(M, N, system, pull, scratch);
        return;
    }
    FOR(k, K) root[k] = vsqrt(wishes->curvature[k] + TINY);
    product(LEFT_H, K, M, N, settings->h[r], pull, heard);
    FOR(k, K) {
        FOR(l, k + 1) system[k * K + l] = cscale(settings->overlaps[r][MOVES_RF ? k * K + l : 0], root[k] * root[l]);
        system[k * K + k].re += 1;
        FOR(n, N) heard[k * N + n] = cscale(heard[k * N + n], root[k]);
    }
    solve(K, N, system, heard, scratch);
    FOR(k, K) FOR(n, N) heard[k * N + n] = cscale(heard[k * N + n], -root[k]);
    product(ADD, M, K, N, settings->h[r], heard, pull);
}

/* Turn the phases of RRH r as all subcarriers wish. The tangent of each turn is a learned multiple of the Gauss-Newton
 * step, plus a learned multiple of the last turn. The wishes are overwritten. */
static void turn_phases(const Setting *settings, int r, Wish *restrict wishes, Analog *restrict own, Scratch scratch) {
    LOCAL(Consensus, mean, 1);
    LOCAL(vc, pull, M * N);
    LOCAL(vf, systems, M * N * N);
    LOCAL(vc, move, N);
    LOCAL(vf, turn, N);
    find_consensus(wishes, mean, scratch);
    vf mu = mean->mu, size = all(TINY), loudness = all(0);
    vc *metric = mean->metric;

    /* `metric` becomes the mean of mu Sigma, and `pull` the gradient, both divided by the former's trace. */
    FOR(n, N) size += metric[n * N + n].re;
    vf shrink = 1.0f / size, damping = vexp(mean->steps[RRH_PHASE_DAMPING]) + LEAST_PHASE_DAMPING;
    FOR(i, N * N) metric[i] = cscale(metric[i], shrink);
    product(AS_IS, M, N, N, own->rf, metric, pull);
    /* All sides have this first term, so only the one with subcarrier 0 puts it into their sum. */
    FOR(i, M * N) pull[i] = cscale(pull[i], where(NUMBERS(SUBCARRIER_AXIS, 0) == 0, all(-1)));
    if (UNROLLED_ANTENNA_POWER) FOR(m, M) {
        vf cost = all(0);
        FOR(s, S) cost += COUNTED(SUBCARRIER_AXIS, s, wishes[s].antenna_costs[m]) * (1.0f / SUBCARRIERS);
        cost = TOTAL(SUBCARRIER_AXIS, cost);
        FOR(n, N) pull[m * N + n] = cscale(pull[m * N + n], cost);
    }
    FOR(s, S) {
        FOR(i, K * N) wishes[s].mixing[i] = cscale(wishes[s].mixing[i], shrink * (1.0f / SUBCARRIERS));
        product(ADD, M, K, N, settings[s].h[r], wishes[s].mixing, pull);
    }
    SUM_SIDES(SUBCARRIER_AXIS, pull, 2 * M * N);

    /* Project the gradient on what each antenna's phases can do, by a real N x N system. Softening only that part
     * keeps the stationary points where they are. */
    FOR(m, M) {
        const vc *rf = own->rf + m * N;
        vf *system = systems + (size_t)m * N * N;
        FOR(n, N) {
            FOR(j, n) system[n * N + j] = cdot(metric[n * N + j], cmul(cconj(rf[n]), rf[j]));
            system[n * N + n] = metric[n * N + n].re + damping;
        }
        factor_real(system);
        turn_for(system, rf, pull + m * N, turn);
        FOR(n, N) move[n] = (vc){-rf[n].im * turn[n], rf[n].re * turn[n]};
        product(AS_IS, 1, N, N, move, metric, pull + m * N);
    }
    FOR(s, S) {
        vf boost = vexp(wishes[s].own_steps[RRH_USER_CURVATURE]);
        FOR(k, K) loudness += (wishes[s].curvature[k] *= boost) * settings[s].gains[r][k] * (1.0f / SUBCARRIERS);
    }
    loudness = TOTAL(SUBCARRIER_AXIS, loudness);
    vf soft = 1.0f / (mu + (vexp(mean->steps[RRH_USER_DAMPING]) + LEAST_USER_DAMPING) * loudness + TINY);
    FOR(s, S) FOR(k, K) wishes[s].curvature[k] *= soft;
    soften(settings, r, wishes, pull, scratch);

    vf length = vexp(mean->steps[RRH_PHASE_STEP]) * (mu * soft);
    vf momentum = mean->steps[RRH_PHASE_MOMENTUM];
    FOR(m, M) {
        vc *rf = own->rf + m * N;
        turn_for(systems + (size_t)m * N * N, rf, pull + m * N, turn);
        FOR(n, N) {
            vc step = rotation(length * turn[n] + momentum * own->turn[m * N + n]);
            own->turn[m * N + n] = step.im;
            rf[n] = cmul(rf[n], step);
        }
    }
}
