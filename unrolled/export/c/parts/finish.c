/* ---- From the network's own form to the caller's designs (`finish` in units.py). ----
 *
 * Designs are assembled in double, and their power is measured again there, so the limits hold to double's
 * precision. */

/* One RRH's design on the problem's own chains, for a power limit of 1. */
typedef struct {
    wc rf[ANTENNAS * CHAINS], digital[CHAINS * K], quantization[CHAINS * CHAINS];
    wc root[N * CHAINS];                                        /* the conjugate transpose of T diag(noise)^1/2 */
    wc errors[ONLY_IF(UNROLLED_MULTIVARIATE, CHAINS * RRHS * N)]; /* T times Z's columns for them */
    vd amplitude;                                               /* with which it is written */
} Sent;

/* What a group of subcarriers sends from each of the problem's RRHs in the mean, as shares of their power limits. */
typedef struct {
    _Alignas(vf) double power[RRHS];
    double antennas[RRHS][ONLY_IF(UNROLLED_ANTENNA_POWER, ANTENNAS)];
} Usage;

/* A group spans the sides of a seat, unless each side has subcarriers of its own that pool nothing. */
#define SPANS_SIDES (AXIS == RRH_AXIS || POOLS)

/* Give `out` its V = T Z and its Omega, with the floor, on the problem's own chains; its F must be there already.
 * Returns tr(F Sigma F^H). If antennas have limits, `antennas` [ANTENNAS] gets that matrix's diagonal. */
INLINE vd assemble(const Streams *s, const vc *lift, vd capacity, int half, Sent *restrict out, vd *restrict antennas,
                   Scratch scratch) {
    LOCAL(wc, own, N * LARGER(N, K + UNROLLED_MULTIVARIATE * RRHS * N));
    LOCAL(wc, mixed, LARGER(UNROLLED_ANTENNA_POWER * ANTENNAS, MOVES_RF || UNROLLED_GIVEN_RF ? CHAINS : N) * CHAINS);
    LOCAL(wc, sent, ONLY_IF(MOVES_RF || UNROLLED_GIVEN_RF || UNROLLED_ANTENNA_POWER, CHAINS * CHAINS));
    widen(2 * N * N, s->basis, half, REDUCED ? own : out->root);
    if (REDUCED) widen(2 * N * CHAINS, lift, half, mixed), wproduct(AS_IS, N, N, CHAINS, own, mixed, out->root);
    widen(2 * N * K, s->precoder, half, own);
    wproduct(LEFT_H, CHAINS, N, K, out->root, own, out->digital);
    vd signal = winner(CHAINS * K, out->digital, out->digital), noise;
    if (UNROLLED_MULTIVARIATE) {
        widen(2 * N * RRHS * N, ERRORS_OF(s), half, own);
        wproduct(LEFT_H, CHAINS, N, RRHS * N, out->root, own, out->errors);
        signal += winner(CHAINS * RRHS * N, out->errors, out->errors);
    }
    FOR(n, N) {
        widen(1, s->noise + n, half, &noise), noise = wsqrt(noise);
        FOR(i, CHAINS) out->root[n * CHAINS + i] = wscale(out->root[n * CHAINS + i], noise);
    }
    wproduct(LEFT_H | HERMITIAN, CHAINS, N, CHAINS, out->root, out->root, out->quantization);
    vd floor = noise_floor(CHAINS, signal, wtrace(CHAINS, out->quantization), capacity);
    wadd_diagonal(CHAINS, out->quantization, floor + 1e-30);
    vd trace = signal + wtrace(CHAINS, out->quantization);
    /* The Fourier matrix has orthogonal columns. */
    if (!MOVES_RF && !UNROLLED_GIVEN_RF && !UNROLLED_ANTENNA_POWER) return trace * (UNROLLED_SUBARRAY ? 1.0 : ANTENNAS);
    memcpy(sent, out->quantization, sizeof out->quantization);
    wproduct(RIGHT_H | HERMITIAN | ADD, CHAINS, K, CHAINS, out->digital, out->digital, sent);
    if (UNROLLED_MULTIVARIATE)
        wproduct(RIGHT_H | HERMITIAN | ADD, CHAINS, RRHS * N, CHAINS, out->errors, out->errors, sent);
    if (UNROLLED_ANTENNA_POWER) wproduct(AS_IS, ANTENNAS, CHAINS, CHAINS, out->rf, sent, mixed);
    if (UNROLLED_ANTENNA_POWER) FOR(m, ANTENNAS) antennas[m] = winner(CHAINS, mixed + m * CHAINS, out->rf + m * CHAINS);
    wproduct(LEFT_H | HERMITIAN, CHAINS, ANTENNAS, CHAINS, out->rf, out->rf, mixed);
    return winner(CHAINS * CHAINS, mixed, sent);
}

/* Write the blocks of the cancellation matrix that act on RRH q's quantization error. The network's columns act on
 * errors of unit power, so the blocks apply them to the MMSE estimate of those from the true error. They then take no
 * more power or fronthaul than the columns did. RRH q's Omega in `sent` [R] is overwritten. */
INLINE void put_cancellation(const Half *to, double *array, int s, int q, Sent *restrict sent, Scratch scratch) {
    LOCAL(wc, white, ONLY_IF(UNROLLED_MULTIVARIATE, CHAINS * CHAINS));
    LOCAL(wc, seen, ONLY_IF(UNROLLED_MULTIVARIATE, 2 * N * CHAINS));
    wc *estimate = seen + N * CHAINS;
    widentity(CHAINS, white);
    wwhiten(CHAINS, CHAINS, sent[q].quantization, white);
    wproduct(RIGHT_H, N, CHAINS, CHAINS, sent[q].root, white, seen);
    wproduct(AS_IS, N, CHAINS, CHAINS, seen, white, estimate);
    FOR(r, R) {
        vd scale = sent[r].amplitude * sent[q].amplitude;
        FOR(i, CHAINS) FOR(n, N) seen[i * N + n] = wscale(sent[r].errors[(i * RRHS + q) * N + n], scale);
        wproduct(AS_IS, CHAINS, N, CHAINS, seen, estimate, white);
        PUT(to, CANCELLATION, array, s, r, q, white);
    }
}

/* Write the designs for subcarrier s, and add to each group's `usage` [LANES]. An instance whose design is not finite
 * gets the status UNROLLED_OUT_OF_RANGE. */
static void put_subcarrier(const Half *to, const unrolled_design *design, int s, const Candidate *best,
                           const Span *span, Usage *restrict usage, Scratch scratch) {
    LOCAL(Sent, sent, ONLY_IF(UNROLLED_MULTIVARIATE, R_MAX));
    LOCAL(vd, antennas, ONLY_IF(UNROLLED_ANTENNA_POWER, ANTENNAS));
    FOR(r, R) {
        Sent *own = sent + UNROLLED_MULTIVARIATE * r;
        if (MOVES_RF) widen(2 * M * N, best->analog[r].rf, to->half, own->rf);
        else fixed_stage(to, r, own->rf, scratch);
        if (MOVES_RF) FOR(i, M * N) {
            /* The modulus is 1 to float's precision, so a short series gives its inverse. Zeros stay. */
            vd miss = 1 - winner(1, own->rf + i, own->rf + i);
            own->rf[i] = wscale(own->rf[i], 1 + miss * (0.5 + miss * (0.375 + miss * 0.3125)));
        }
        const Streams *streams = &best->states[s].rrh[r].streams;
        vd power = assemble(streams, span->lift[r], capacities(to, r), to->half, own, antennas, scratch);
        FOR_LANES(lane, to) if (piece_of(to, lane, s, r).is_real) {
            Usage *group = usage + (SPANS_SIDES ? seat_of(to, lane) : to->half * HALF + lane);
            int rrh = given_rrh(to, lane, r);
            group->power[rrh] += power[lane] / GROUP_SIZE;
            if (UNROLLED_ANTENNA_POWER) FOR(m, ANTENNAS) group->antennas[rrh][m] += antennas[m][lane] / GROUP_SIZE;
        }
        vd factor = power_limits(to, r);
        own->amplitude = wsqrt(factor);
        FOR(i, CHAINS * K) own->digital[i] = wscale(own->digital[i], own->amplitude);
        FOR(i, CHAINS * CHAINS) own->quantization[i] = wscale(own->quantization[i], factor);
        FOR(i, CHAINS) power += 0 * own->quantization[i * CHAINS + i].re;
        FOR_LANES(lane, to) if (!isfinite(power[lane]) && piece_of(to, lane, s, r).is_real)
            frame_of(to, lane)->status = UNROLLED_OUT_OF_RANGE;
        if (!s) PUT(to, RF, design->rf, s, r, 0, own->rf);
        PUT(to, DIGITAL, design->digital, s, r, 0, own->digital);
        PUT(to, QUANTIZATION, design->quantization, s, r, 0, own->quantization);
    }
    if (UNROLLED_MULTIVARIATE) FOR(q, R) put_cancellation(to, CANCELLATION_OF(design), s, q, sent, scratch);
}

/* Scale what was written for instance b's group from `subcarrier` on down to any power limit that it exceeds. All RRHs
 * share one factor, since at a high SNR the least difference would fill the nulls that they form together. */
INLINE void enforce(const unrolled_problem *problem, const unrolled_design *design, size_t b, int subcarrier,
                    const Usage *usage) {
    size_t rows = (size_t)RRHS * CHAINS, at = 2 * (b * SUBCARRIERS + subcarrier) * rows;
    double over = 1, total = 0;
    FOR(rrh, RRHS) {
        double limit = power_of(problem, b, rrh);
        over = fmax(over, usage->power[rrh]), total += limit * usage->power[rrh];
        if (UNROLLED_ANTENNA_POWER) FOR(m, ANTENNAS)
            over = fmax(over, limit * usage->antennas[rrh][m] / ANTENNA_POWER(problem, b, rrh));
    }
    if (UNROLLED_TOTAL_POWER) over = fmax(over, total / TOTAL_POWER(problem, b));
    if (over == 1) return;
    for (size_t i = 0; i < 2 * GROUP_SIZE * rows * K; i++) design->digital[at * K + i] /= sqrt(over);
    for (size_t i = 0; i < 2 * GROUP_SIZE * rows * CHAINS; i++) design->quantization[at * CHAINS + i] /= over;
}

/* Write the designs of each lane's group from `subcarrier` on, for the instances that are not refused. */
INLINE void finish(const unrolled_problem *problem, const unrolled_design *design, size_t first, int count,
                   Frame *frames, int subcarrier, const Candidate *best, const Span *span, Scratch scratch) {
    LOCAL(Usage, usage, LANES);
    const unrolled_team *team = SPANS_SIDES ? scratch.split->team : NULL;
    memset(usage, 0, LANES * sizeof(Usage));
    FOR(half, 2) {
        Half to = half_of(problem, first, count, frames, half, scratch);
        if (to.count) FOR(s, GROUP) put_subcarrier(&to, design, subcarrier + s, best, span + s, usage, scratch);
    }
    if (team) combine_threads(SUM_OF_DOUBLES, (vf *)usage, count * VECTORS(Usage), team);
    if (!team || !team->rank) FOR(lane, SPANS_SIDES ? SEATS : LANES) {
        Piece piece = piece_in(scratch.split, lane, subcarrier, 0);
        int seat = lane % SEATS;
        if (seat < count && piece.is_real && frames[seat].status == UNROLLED_OK)
            enforce(problem, design, first + seat, piece.subcarrier, usage + lane);
    }
}

/* Give a refused instance a design that sends next to nothing, so that the caller's arrays are always filled. */
static void send_nothing(const unrolled_problem *problem, const unrolled_design *design, size_t b) {
    size_t rows = (size_t)SUBCARRIERS * RRHS * CHAINS, errors = rows * RRHS * CHAINS * UNROLLED_MULTIVARIATE;
    dc *rf = (dc *)design->rf + b * RRHS * ANTENNAS * CHAINS;
    dc *quantization = (dc *)design->quantization + b * rows * CHAINS;
    FOR(i, RRHS * ANTENNAS * CHAINS) rf[i] = (dc){is_wired(problem, b, i), 0};
    memset(design->digital + 2 * b * rows * K, 0, rows * K * sizeof(dc));
    for (size_t i = 0; i < rows * CHAINS; i++) quantization[i] = (dc){1e-100 * (i / CHAINS % CHAINS == i % CHAINS), 0};
    memset(CANCELLATION_OF(design) + 2 * b * errors, 0, errors * sizeof(dc));
}
