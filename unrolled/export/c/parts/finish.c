/* ---- From the network's own form to the caller's designs, in double. ---- */

/* One RRH's design on the problem's own chains, for a power limit of 1. */
typedef struct {
    wc rf[ANTENNAS * CHAINS], digital[CHAINS * K], quantization[CHAINS * CHAINS];
    wc root[N * CHAINS];                                        /* the conjugate transpose of T diag(noise)^1/2 */
    wc errors[ONLY_IF(UNROLLED_MULTIVARIATE, CHAINS * R * N)]; /* T times Z's columns for them */
    vd amplitude;                                               /* with which it is written */
} Sent;

/* What a group of samples sends from one RRH in the mean, as shares of its power limit. */
typedef struct {
    vd power, antennas[ONLY_IF(UNROLLED_ANTENNA_POWER, ANTENNAS)];
} Usage;

/* V = T Z and Omega, with its floor. Returns tr(F Sigma F^H), and gives that matrix's diagonal if it has limits. */
INLINE vd assemble(const Streams *s, const vc *lift, int half, Sent *restrict out, vd *restrict antennas, Scratch scratch) {
    LOCAL(wc, own, N * LARGER(N, K + UNROLLED_MULTIVARIATE * R * N));
    LOCAL(wc, mixed, LARGER(UNROLLED_ANTENNA_POWER * ANTENNAS, MOVES_RF || UNROLLED_GIVEN_RF ? CHAINS : N) * CHAINS);
    LOCAL(wc, sent, ONLY_IF(MOVES_RF || UNROLLED_GIVEN_RF || UNROLLED_ANTENNA_POWER, CHAINS * CHAINS));
    widen(2 * N * N, s->basis, half, REDUCED ? own : out->root);
    if (REDUCED) widen(2 * N * CHAINS, lift, half, mixed), wproduct(AS_IS, N, N, CHAINS, own, mixed, out->root);
    widen(2 * N * K, s->precoder, half, own);
    wproduct(LEFT_H, CHAINS, N, K, out->root, own, out->digital);
    vd signal = winner(CHAINS * K, out->digital, out->digital), noise;
    if (UNROLLED_MULTIVARIATE) {
        widen(2 * N * R * N, ERRORS_OF(s), half, own);
        wproduct(LEFT_H, CHAINS, N, R * N, out->root, own, out->errors);
        signal += winner(CHAINS * R * N, out->errors, out->errors);
    }
    FOR(n, N) {
        widen(1, s->noise + n, half, &noise), noise = wsqrt(noise);
        FOR(i, CHAINS) out->root[n * CHAINS + i] = wscale(out->root[n * CHAINS + i], noise);
    }
    wproduct(LEFT_H | HERMITIAN, CHAINS, N, CHAINS, out->root, out->root, out->quantization);
    vd trace = add_floor(CHAINS, out->quantization, signal);
    /* The Fourier matrix has orthogonal columns. */
    if (!MOVES_RF && !UNROLLED_GIVEN_RF && !UNROLLED_ANTENNA_POWER) return trace * (UNROLLED_SUBARRAY ? 1.0 : ANTENNAS);
    memcpy(sent, out->quantization, sizeof out->quantization);
    wproduct(RIGHT_H | HERMITIAN | ADD, CHAINS, K, CHAINS, out->digital, out->digital, sent);
    if (UNROLLED_MULTIVARIATE) wproduct(RIGHT_H | HERMITIAN | ADD, CHAINS, R * N, CHAINS, out->errors, out->errors, sent);
    if (UNROLLED_ANTENNA_POWER) wproduct(AS_IS, ANTENNAS, CHAINS, CHAINS, out->rf, sent, mixed);
    if (UNROLLED_ANTENNA_POWER) FOR(m, ANTENNAS) antennas[m] = winner(CHAINS, mixed + m * CHAINS, out->rf + m * CHAINS);
    wproduct(LEFT_H | HERMITIAN, CHAINS, ANTENNAS, CHAINS, out->rf, out->rf, mixed);
    return winner(CHAINS * CHAINS, mixed, sent);
}

/* Write G's blocks for RRH q's error. They act through the MMSE estimate of its errors of unit power from the true one,
 * so they take no more power or fronthaul than the network's columns did. Its Omega is overwritten. */
INLINE void put_cancellation(const Half *to, double *array, int s, int q, Sent *restrict sent, Scratch scratch) {
    LOCAL(wc, white, ONLY_IF(UNROLLED_MULTIVARIATE, CHAINS * CHAINS));
    LOCAL(wc, seen, ONLY_IF(UNROLLED_MULTIVARIATE, 2 * N * CHAINS));
    wc *estimate = seen + N * CHAINS;
    FOR(i, CHAINS * CHAINS) white[i] = (wc){(i / CHAINS == i % CHAINS) - (vd){0}, {0}};
    wwhiten(CHAINS, CHAINS, sent[q].quantization, white);
    wproduct(RIGHT_H, N, CHAINS, CHAINS, sent[q].root, white, seen);
    wproduct(AS_IS, N, CHAINS, CHAINS, seen, white, estimate);
    FOR(r, R) {
        vd scale = sent[r].amplitude * sent[q].amplitude;
        FOR(i, CHAINS) FOR(n, N) seen[i * N + n] = wscale(sent[r].errors[(i * R + q) * N + n], scale);
        wproduct(AS_IS, CHAINS, N, CHAINS, seen, estimate, white);
        PUT(to, CANCELLATION, array, s, r, q, white);
    }
}

/* Write the designs for one sample, and add to `usage`. An RRH's own power limit is enforced here, unless that is pooled.
 * A design that is not finite gets its status. */
static void put_sample(const Half *to, const unrolled_design *design, int s, const Candidate *best, const Span *span,
                       Usage *restrict usage, Scratch scratch) {
    LOCAL(Sent, sent, ONLY_IF(UNROLLED_MULTIVARIATE, R));
    LOCAL(Usage, used, 1);
    FOR(r, R) {
        Sent *own = sent + UNROLLED_MULTIVARIATE * r;
        if (MOVES_RF) widen(2 * M * N, best->analog[r].rf, to->half, own->rf);
        else fixed_stage(to, r, own->rf, scratch);
        if (MOVES_RF) FOR(i, M * N) {
            /* The modulus is 1 to float's precision, so a short series gives its inverse. Zeros stay. */
            vd miss = 1 - winner(1, own->rf + i, own->rf + i);
            own->rf[i] = wscale(own->rf[i], 1 + miss * (0.5 + miss * (0.375 + miss * 0.3125)));
        }
        vd power = assemble(&best->states[s].rrh[r].streams, span->lift[r], to->half, own, used->antennas, scratch);
        vd over = (vd){0} + 1;
        if (GROUP == 1) FOR(lane, HALF) over[lane] = LARGER(power[lane], 1);
        if (LOADED || GROUP > 1) usage[r].power += power / (over * GROUP);
        if (UNROLLED_ANTENNA_POWER) FOR(m, ANTENNAS) usage[r].antennas[m] += used->antennas[m] / (over * GROUP);
        vd factor = power_limits(to, r) / over;
        own->amplitude = wsqrt(factor);
        FOR(i, CHAINS * K) own->digital[i] = wscale(own->digital[i], own->amplitude);
        FOR(i, CHAINS * CHAINS) own->quantization[i] = wscale(own->quantization[i], factor);
        FOR(i, CHAINS) power += 0 * own->quantization[i * CHAINS + i].re;
        FOR_LANES(lane, to) if (!isfinite(power[lane])) to->frames[lane].status = UNROLLED_OUT_OF_RANGE;
        if (!s) PUT(to, RF, design->rf, s, r, 0, own->rf);
        PUT(to, DIGITAL, design->digital, s, r, 0, own->digital);
        PUT(to, QUANTIZATION, design->quantization, s, r, 0, own->quantization);
    }
    if (UNROLLED_MULTIVARIATE) FOR(q, R) put_cancellation(to, CANCELLATION_OF(design), s, q, sent, scratch);
}

/* Scale what was written for a group of samples down to the limits that its RRHs or samples share. */
INLINE void enforce(const Half *to, const unrolled_design *design, int sample, const Usage *usage) {
    FOR_LANES(lane, to) {
        size_t b = to->first + lane, rows = (size_t)RRHS * CHAINS, at = 2 * (b * S + sample) * rows;
        double over = 1, total = 0;
        FOR(r, R) {
            int rrh = given_rrh(to, lane, r);
            double limit = power_of(to->problem, b, rrh);
            over = fmax(over, usage[r].power[lane]), total += limit * usage[r].power[lane];
            if (UNROLLED_ANTENNA_POWER) FOR(m, ANTENNAS)
                over = fmax(over, limit * usage[r].antennas[m][lane] / ANTENNA_POWER(to->problem, b, rrh));
        }
        over = fmax(over, total / TOTAL_POWER(to->problem, b));
        for (size_t i = 0; i < 2 * GROUP * rows * K; i++) design->digital[at * K + i] /= sqrt(over);
        for (size_t i = 0; i < 2 * GROUP * rows * CHAINS; i++) design->quantization[at * CHAINS + i] /= over;
    }
}

/* Write the group of samples from `sample` on, for each seat that is not refused. */
INLINE void finish(const unrolled_problem *problem, const unrolled_design *design, size_t first, int count, Frame *frames,
                   int sample, const Candidate *best, const Span *span, Scratch scratch) {
    LOCAL(Usage, usage, R);
    FOR(half, 2) {
        Half to = half_of(problem, first, count, frames, half);
        if (LOADED || GROUP > 1) memset(usage, 0, R * sizeof(Usage));
        if (to.count) FOR(s, GROUP) put_sample(&to, design, sample + s, best, span + s, usage, scratch);
        if (LOADED || GROUP > 1) enforce(&to, design, sample, usage);
    }
}

static void send_nothing(const unrolled_problem *problem, const unrolled_design *design, size_t b) {
    size_t rows = (size_t)S * RRHS * CHAINS, errors = rows * RRHS * CHAINS * UNROLLED_MULTIVARIATE;
    dc *rf = (dc *)design->rf + b * RRHS * ANTENNAS * CHAINS, *quantization = (dc *)design->quantization + b * rows * CHAINS;
    FOR(i, RRHS * ANTENNAS * CHAINS) rf[i] = (dc){is_wired(problem, b, i), 0};
    memset(design->digital + 2 * b * rows * K, 0, rows * K * sizeof(dc));
    for (size_t i = 0; i < rows * CHAINS; i++) quantization[i] = (dc){1e-100 * (i / CHAINS % CHAINS == i % CHAINS), 0};
    memset(CANCELLATION_OF(design) + 2 * b * errors, 0, errors * sizeof(dc));
}
