/* ---- A caller's design as a start (starts/warm.py). ----
 *
 * Omega is often nearly singular, so it is factored in double. */

/* The network's chains are those of the start, unless it has an analog stage of its own choice or a smaller problem. */
#define SAME_CHAINS (!REDUCED && (MOVES_RF || UNROLLED_GIVEN_RF))

/* Give the matrix `into` [N x CHAINS] that takes the start's chains behind `rf` to the network's, and scales them to a
 * power limit of 1. If the two analog stages differ, it is the least-squares fit of one by the other, and `rf` may be
 * overwritten. */
INLINE void into_chains(const Half *of, int r, wc *restrict rf, const vc *lift, wc *restrict into, Scratch scratch) {
    LOCAL(wc, stage, ONLY_IF(!SAME_CHAINS, ANTENNAS * CHAINS));
    LOCAL(wc, seen, N * ANTENNAS);
    if (REDUCED) widen(2 * N * CHAINS, lift, of->half, into);
    else widentity(CHAINS, into);
    if (!SAME_CHAINS) {
        fixed_stage(of, r, stage, scratch);
        wproduct(RIGHT_H, N, CHAINS, ANTENNAS, into, stage, seen), wproduct(AS_IS, N, ANTENNAS, CHAINS, seen, rf, into);
    }
    /* A smaller problem's beams are orthogonal only to float's precision, so a second pass fits what the first left. */
    if (REDUCED) {
        FOR(i, N * CHAINS) stage[i] = wscale(into[i], (vd){0} - 1.0 / N);
        wproduct(LEFT_H | ADD, ANTENNAS, N, CHAINS, seen, stage, rf);
        wproduct(ADD, N, ANTENNAS, CHAINS, seen, rf, into);
    }
    const double gain = SAME_CHAINS ? 1 : REDUCED ? N : UNROLLED_SUBARRAY ? 1 : ANTENNAS; /* F^H F = gain I */
    vd scale = 1 / (wsqrt(power_limits(of, r)) * gain);
    FOR(i, N * CHAINS) into[i] = wscale(into[i], scale);
}

/* Give each RRH its place in the order of quantization, which follows from how many RRHs' errors it cancels. Ties go to
 * the stronger RRH. */
INLINE void load_order(const Half *of, const double *cancellation, State *restrict states, Scratch scratch) {
    FOR(r, R) {
        vd place = (double)r / R - (vd){0};
        if (cancellation) FOR(q, R) FOR_LANES(lane, of) {
            double size = 0;
            FOR(s, SUBCARRIERS) FOR(n, CHAINS) FOR(j, CHAINS) {
                size_t row = ((instance_of(of, lane) * SUBCARRIERS + s) * RRHS + given_rrh(of, lane, r)) * CHAINS + n;
                dc entry = load(cancellation, (row * RRHS + given_rrh(of, lane, q)) * CHAINS + j);
                size += entry.re * entry.re + entry.im * entry.im;
            }
            place[lane] += size > 0;
            if (!isfinite(size)) frame_of(of, lane)->status = UNROLLED_BAD_START;
        }
        FOR(s, S) narrow(1, &place, of->half, &states[s].rrh[r].streams.order);
    }
}

/* Give `omega` [N x N] a start's floor, and take off a finished design's wherever that leaves a covariance. `finish`
 * adds its floor again, so a design of the network would otherwise have it twice. `signal` is the trace of V V^H. */
INLINE void lower_floor(wc *restrict omega, vd signal, vd capacity, Scratch scratch) {
    LOCAL(wc, lowered, N * N);
    vd noise = wtrace(N, omega), usual = noise_floor(N, signal, noise, capacity);
    wadd_diagonal(N, omega, (double)START_FLOOR_SIGNAL / N * signal + (double)START_FLOOR_NOISE / N * noise + 1e-30);
    memcpy(lowered, omega, N * N * sizeof(wc));
    wadd_diagonal(N, lowered, -usual);
    wwhiten(N, 0, lowered, NULL);
    FOR(lane, HALF) if (!(lowered[N * N - 1].re[lane] > 0)) usual[lane] = 0;
    wadd_diagonal(N, omega, -usual);
}

/* Give subcarrier s of `warm` the T and Z with V = T Z and Omega = T T^H, where T is the Cholesky factor. */
static void load_subcarrier(const Half *of, const unrolled_design *start, int s, const Span *span,
                            Candidate *restrict warm, Scratch scratch) {
    LOCAL(wc, given, CHAINS * LARGER(ANTENNAS, K));
    /* For an RRH, this holds T^-1 `into` [N x CHAINS], and then that matrix times Omega. */
    LOCAL(wc, white, ONLY_IF(UNROLLED_MULTIVARIATE, R_MAX) * 2 * N * CHAINS);
    LOCAL(wc, omega, CHAINS * CHAINS);
    LOCAL(wc, own, N * LARGER(CHAINS, K));
    LOCAL(wc, root, N * N);
    Rrh *rrhs = warm->states[s].rrh;
    FOR(r, R) {
        wc *into = white + UNROLLED_MULTIVARIATE * r * 2 * N * CHAINS, *spread = into + N * CHAINS;
        FETCH(of, RF, start->rf, s, r, 0, given);
        vd check = winner(ANTENNAS * CHAINS, given, given);
        if (MOVES_RF) narrow(2 * M * N, given, of->half, warm->analog[r].rf);
        into_chains(of, r, given, span->lift[r], into, scratch);
        FETCH(of, DIGITAL, start->digital, s, r, 0, given);
        FETCH(of, QUANTIZATION, start->quantization, s, r, 0, omega);
        wproduct(AS_IS, N, CHAINS, CHAINS, into, omega, spread);
        wproduct(RIGHT_H, N, CHAINS, N, spread, into, root);
        wproduct(AS_IS, N, CHAINS, K, into, given, own);
        lower_floor(root, winner(N * K, own, own), capacities(of, r), scratch);
        wwhiten(N, CHAINS, root, into);
        wproduct(AS_IS, N, CHAINS, K, into, given, own);
        narrow(2 * N * N, root, of->half, rrhs[r].streams.basis);
        narrow(2 * N * K, own, of->half, rrhs[r].streams.precoder);
        if (UNROLLED_MULTIVARIATE) wproduct(AS_IS, N, CHAINS, CHAINS, into, omega, spread);
        check += winner(N * N, root, root);
        FOR_LANES(lane, of) if (!isfinite(check[lane])) frame_of(of, lane)->status = UNROLLED_BAD_START;
    }
    /* Each RRH gets the columns of Z that act on the whitened errors of the RRHs before it. */
    if (UNROLLED_MULTIVARIATE && CANCELLATION_OF(start)) FOR(r, R) FOR(q, R) {
        vf before = choose(rrhs[q].streams.order < rrhs[r].streams.order, all(1), all(0));
        vd counts;
        widen(1, &before, of->half, &counts);
        FETCH(of, CANCELLATION, CANCELLATION_OF(start), s, r, q, omega);
        wproduct(AS_IS, N, CHAINS, CHAINS, white + r * 2 * N * CHAINS, omega, own);
        wproduct(RIGHT_H, N, CHAINS, N, own, white + (q * 2 + 1) * N * CHAINS, root);
        FOR(i, N * N) root[i] = wscale(root[i], counts);
        FOR(n, N) narrow(2 * N, root + n * N, of->half, ERRORS_OF(&rrhs[r].streams) + (n * RRHS + q) * N);
    }
}

/* Put `start` into the lanes of `warm`, which must be zero. An instance whose start is not finite, or has no covariance
 * for Omega, gets the status UNROLLED_BAD_START. */
INLINE void load_start(const unrolled_problem *problem, const unrolled_design *start, size_t first, int count,
                       Frame *frames, const Span *spans, Candidate *restrict warm, Scratch scratch) {
    FOR(half, 2) {
        Half of = half_of(problem, first, count, frames, half, scratch);
        if (UNROLLED_MULTIVARIATE) load_order(&of, CANCELLATION_OF(start), warm->states, scratch);
        if (of.count) FOR(s, S) load_subcarrier(&of, start, s, spans + s, warm, scratch);
    }
}

/* Return tr(F Sigma F^H) from the beams F T. The damping in `used_power` would overstate it behind a nearly singular
 * F, and so weaken a feasible start. */
INLINE vf radiated_power(const vc *rf, const Streams *streams, Scratch scratch) {
    LOCAL(vc, beam, N);
    LOCAL(vc, sent, LARGER(K, ERROR_COLUMNS));
    vf power = all(TINY);
    FOR(m, M) {
        product(RIGHT_H, 1, N, N, rf + m * N, streams->basis, beam);
        FOR(n, N) power += csquared(beam[n]) * streams->noise[n];
        product(AS_IS, 1, N, K, beam, streams->precoder, sent);
        power += norm_squared(K, sent);
        if (!CANCELS(streams)) continue;
        product(AS_IS, 1, N, RRHS * N, beam, ERRORS_OF(streams), sent);
        power += norm_squared(RRHS * N, sent);
    }
    return power;
}

/* Return the Jacobi sweeps that make N rows orthogonal. One is exact for two rows. With more, an idle stream must lose
 * all of a signal that can be 110 dB stronger, or it would seem to take fronthaul. */
INLINE int start_sweeps(void) {
    int sweeps = N > 2 ? 2 : 0;
    for (int pairs = 1; pairs < N * N / 2; pairs *= 2) sweeps++;
    return sweeps;
}

/* Move RRH r of a group of subcarriers onto the problem's limits. The rows of Z are first made orthogonal, since
 * Hadamard's bound is then the true fronthaul load. The noise is scaled to fill the fronthaul, and the power is lowered
 * if it exceeds the limit. */
INLINE void fit_start(const Setting *setting, int r, const vc *rf, State *restrict states, Scratch scratch) {
    LOCAL(vc, turned, 2 * N * N);
    LOCAL(vf, signal, GROUP_MAX * N);
    FOR(s, GROUP) {
        Streams *streams = &states[s].rrh[r].streams;
        keep_served(setting, r, streams->precoder);
        identity(N, 1, turned);
        FOR(sweep, start_sweeps()) decorrelate(streams, UNROLLED_MULTIVARIATE ? turned : NULL);
        if (UNROLLED_MULTIVARIATE) FOR(q, R) FOR(n, N) {
            vc *errors = ERRORS_OF(&states[s].rrh[q].streams) + (n * RRHS + r) * N;
            product(RIGHT_H, 1, N, N, errors, turned, turned + N * N);
            memcpy(errors, turned + N * N, N * sizeof(vc));
        }
        drop_momentum(streams);
        stream_signals(streams, signal + s * N);
    }
    fill_fronthaul(states, r, signal, all(1), setting->capacity[r], scratch);
    FOR(s, GROUP) states[s].rrh[r].streams.power = radiated_power(rf, &states[s].rrh[r].streams, scratch);
    vf used = mean_power(states, r, scratch);
    FOR(s, GROUP) scale_streams(&states[s].rrh[r].streams, 1.0f / at_least(used, 1));
}
