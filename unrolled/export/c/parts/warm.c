/* ---- A caller's design as a start. Omega is often nearly singular, so it is whitened in double. ---- */

/* out [rows x columns] = a [rows x depth] b, where b's entry (d, j) is at d * down + j * across, conjugated if `adjoint`. */
INLINE void dproduct(int rows, int depth, int columns, const dc *a, const dc *b, int down, int across, int adjoint,
                     dc *restrict out) {
    FOR(i, rows) FOR(j, columns) {
        dc sum = {0, 0};
        FOR(d, depth) sum = dmac(sum, a[i * depth + d], adjoint ? dconj(b[d * down + j * across]) : b[d * down + j * across]);
        out[i * columns + j] = sum;
    }
}

/* What takes the start's chains behind `rf` to the network's [N x CHAINS], at a power limit of 1. */
INLINE void into_chains(const dc *rf, const dc *given, const vc *lift, int lane, double power, dc *restrict into,
                        Scratch scratch) {
    LOCAL(dc, seen, N * ANTENNAS);
    LOCAL(dc, roots, ANTENNAS);
    enum { SAME = !REDUCED && (MOVES_RF || UNROLLED_GIVEN_RF) };
    double scale = 1 / (sqrt(power) * (SAME ? 1 : REDUCED ? N : UNROLLED_SUBARRAY ? 1 : ANTENNAS));
    if (SAME) FOR(i, N * CHAINS) into[i] = (dc){i / CHAINS == i % CHAINS ? scale : 0, 0};
    if (SAME) return;
    FOR(m, ANTENNAS) roots[m] = (dc){cos(2 * PI / ANTENNAS * m), sin(2 * PI / ANTENNAS * m)};
    FOR(n, N) FOR(m, ANTENNAS) {
        seen[n * ANTENNAS + m] = (dc){0, 0};
        FOR(c, CHAINS) if (WIRED(m, c) && (REDUCED || c == n)) {
            const vc *own = lift + (REDUCED ? n * CHAINS + c : 0);
            dc share = {REDUCED ? scale * own->re[lane] : scale, REDUCED ? scale * own->im[lane] : 0};
            dc entry = UNROLLED_GIVEN_RF ? given[m * CHAINS + c] : roots[m * c % ANTENNAS];
            seen[n * ANTENNAS + m] = dmac(seen[n * ANTENNAS + m], share, dconj(entry));
        }
    }
    dproduct(N, ANTENNAS, CHAINS, seen, rf, CHAINS, 1, 0, into);
}

/* Give one lane T and Z with V = T Z and Omega = T T^H, and turn `into` into T^-1 into. Returns whether they exist. */
INLINE int whiten_start(const dc *digital, const dc *quantization, const int *users, int lane, dc *restrict into,
                        Streams *restrict to, Scratch scratch) {
    LOCAL(dc, half, N * LARGER(CHAINS, K));
    LOCAL(dc, a, N * N);
    double level = 0;
    dproduct(N, CHAINS, CHAINS, into, quantization, CHAINS, 1, 0, half);
    dproduct(N, CHAINS, N, half, into, 1, CHAINS, 1, a);
    dproduct(N, CHAINS, K, into, digital, K, 1, 0, half);
    FOR(i, N * K) level += half[i].re * half[i].re + half[i].im * half[i].im + (i < N ? a[i * N + i].re : 0);
    FOR(j, N) {
        double pivot = a[j * N + j].re += QUANTIZATION_FLOOR / N * level + 1e-30, root = 1 / sqrt(pivot);
        if (!(pivot > 0 && isfinite(pivot))) return 0;
        FOR(c, N) to_lane(to->basis + j * N + c, lane, a[j * N + c], c < j ? 0 : root);
        for (int i = j + 1; i < N; i++) {
            dc ratio = {-a[j * N + i].re / pivot, a[j * N + i].im / pivot};
            FOR(c, N) a[i * N + c] = dmac(a[i * N + c], ratio, a[j * N + c]);
            FOR(c, CHAINS) into[i * CHAINS + c] = dmac(into[i * CHAINS + c], ratio, into[j * CHAINS + c]);
        }
        FOR(c, CHAINS) into[j * CHAINS + c].re *= root, into[j * CHAINS + c].im *= root;
    }
    dproduct(N, CHAINS, K, into, digital, K, 1, 0, half);
    FOR(n, N) FOR(k, K) to_lane(to->precoder + n * K + k, lane, half[n * K + users[k / D] * D + k % D], 1);
    return 1;
}

#if UNROLLED_MULTIVARIATE
/* The columns that act on the whitened errors of the RRHs before each. An RRH's place follows from how many it waits for. */
static void load_errors(const dc *given, const dc *quantization, const dc *white, const int *rrhs, int lane,
                        State *restrict state, Scratch scratch) {
    LOCAL(dc, sent, N * CHAINS);
    LOCAL(dc, half, N * CHAINS);
    LOCAL(dc, own, N * CHAINS);
    FOR(r, R) FOR(q, R) if (state->rrh[q].streams.order[lane] < state->rrh[r].streams.order[lane]) {
        dproduct(N, CHAINS, CHAINS, white + r * N * CHAINS, given + (rrhs[r] * CHAINS * R + rrhs[q]) * CHAINS,
            R * CHAINS, 1, 0, sent);
        dproduct(N, CHAINS, CHAINS, sent, quantization + rrhs[q] * CHAINS * CHAINS, CHAINS, 1, 0, half);
        dproduct(N, CHAINS, N, half, white + q * N * CHAINS, 1, CHAINS, 1, own);
        FOR(i, N * N) to_lane(state->rrh[r].streams.errors + (i / N * R + q) * N + i % N, lane, own[i], 1);
    }
}
#endif

/* Put instance b of `start` into one seat of `warm`, which is zero. Returns its status. */
static int load_start(const unrolled_problem *problem, const unrolled_design *start, size_t b, const Frame *frame,
                      const Span *spans, int seat, Candidate *restrict warm, Scratch scratch) {
    LOCAL(dc, white, RRHS * N * CHAINS);
    const size_t size = (size_t)S * RRHS * CHAINS, stage = ANTENNAS * CHAINS;
    const dc *errors = UNROLLED_MULTIVARIATE ? (const dc *)CANCELLATION_OF(start) : NULL;
    if (!is_finite(start->rf, b, RRHS * stage) || (errors && !is_finite((const double *)errors, b, size * RRHS * CHAINS)))
        return UNROLLED_BAD_START;
    FOR(s, S) {
        const dc *quantization = (const dc *)start->quantization + (b * S + s) * RRHS * CHAINS * CHAINS;
        FOR(at, RRHS) {
            int r = at / SIDES, lane = at % SIDES * SEATS + seat, rrh = frame->rrhs[at];
            const dc *rf = (const dc *)start->rf + (b * RRHS + rrh) * stage;
            const dc *given = UNROLLED_GIVEN_RF ? (const dc *)problem->rf + (b * RRHS + rrh) * stage : NULL;
            const dc *digital = (const dc *)start->digital + ((b * S + s) * RRHS + rrh) * CHAINS * K;
            Streams *streams = &warm->states[s].rrh[r].streams;
            if (MOVES_RF && !s) FOR(i, M * N) to_lane(warm->analog[r].rf + i, lane, rf[i], 1);
            dc *into = white + at * N * CHAINS;
            into_chains(rf, given, spans[s].lift[r], lane, power_of(problem, b, rrh), into, scratch);
            if (!whiten_start(digital, quantization + rrh * CHAINS * CHAINS, frame->users, lane, into, streams, scratch))
                return UNROLLED_BAD_START;
#if UNROLLED_MULTIVARIATE
            streams->order[lane] = (float)r / R;
            if (errors) FOR(q, R) {
                int waits = 0;
                FOR(t, S) FOR(i, CHAINS * CHAINS) {
                    dc entry = errors[((((b * S + t) * R + rrh) * CHAINS + i / CHAINS) * R + q) * CHAINS + i % CHAINS];
                    waits |= entry.re != 0 || entry.im != 0;
                }
                streams->order[lane] += waits;
            }
#endif
        }
#if UNROLLED_MULTIVARIATE
        const dc *own = errors ? errors + (b * S + s) * R * CHAINS * R * CHAINS : NULL;
        if (own) load_errors(own, quantization, white, frame->rrhs, seat, warm->states + s, scratch);
#endif
    }
    return UNROLLED_OK;
}

/* Move RRH r of a group of samples onto the problem's limits. With orthogonal rows in Z, Hadamard's bound is the true load. */
INLINE void fit_start(const Setting *setting, const Span *span, int r, State *restrict states, Scratch scratch) {
    LOCAL(vc, turned, 2 * N * N);
    LOCAL(vf, signal, GROUP * N);
    (void)span;
    FOR(s, GROUP) {
        Streams *streams = &states[s].rrh[r].streams;
        keep_served(setting, r, streams->precoder);
        FOR(i, N * N) turned[i] = (vc){all(i / N == i % N), all(0)};
        for (int pairs = 1; pairs < N * N / 2; pairs *= 2) decorrelate(streams, UNROLLED_MULTIVARIATE ? turned : NULL);
        if (UNROLLED_MULTIVARIATE) FOR(q, R) FOR(n, N) {
            vc *errors = ERRORS_OF(&states[s].rrh[q].streams) + (n * R + r) * N;
            product(RIGHT_H, 1, N, N, errors, turned, turned + N * N);
            memcpy(errors, turned + N * N, N * sizeof(vc));
        }
        memcpy(streams->previous, streams->precoder, sizeof streams->precoder);
        stream_signals(streams, signal + s * N);
    }
    vf used = fill_fronthaul(states, r, signal, all(1), setting->capacity[r], scratch);
    FOR(s, GROUP) scale_streams(&states[s].rrh[r].streams, 1.0f / at_least(used, 1));
}
