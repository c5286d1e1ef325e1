/* ---- The plain downlink's results and starts: W in float, in place of a design's digital stage. ---- */

INLINE float *precoder_of(const unrolled_design *design, size_t b, int s) {
    return (float *)(void *)design->digital + (b * S + s) * 2 * ANTENNAS * K;
}

/* Write W for one sample of each seat that is not refused. The power limit is enforced here. */
static void finish(const unrolled_problem *problem, const unrolled_design *design, size_t first, int count,
                   Frame *frames, int s, Candidate *restrict best, const Span *span, Scratch scratch) {
    LOCAL(vc, lifted, REDUCED ? ANTENNAS * K : 1);
    LOCAL(vf, roots, N);
    LOCAL(int, columns, K);
    vc *w = best->states[s].rrh->streams.precoder;
    vf used = all(0);
    if (REDUCED) {
        FOR(n, N) roots[n] = vsqrt(span->inverse[n]);
        backward(N, K, span->lower, roots, w);
        product(AS_IS, ANTENNAS, N, K, span->rows[0], w, lifted);
        w = lifted;
    }
    FOR(m, ANTENNAS) used += norm_squared(K, w + m * K);
    FOR(seat, count) if (frames[seat].status == UNROLLED_OK) {
        float *out = precoder_of(design, first + seat, s);
        float amplitude = (float)sqrt(row(problem->power, first + seat)[0] / fmax(used[seat] * (1 + 1e-6), 1));
        if (!isfinite(used[seat]) || !isnormal(amplitude)) frames[seat].status = UNROLLED_OUT_OF_RANGE;
        FOR(k, K) columns[k] = given_stream(frames + seat, k);
        FOR(m, ANTENNAS) FOR(k, K) {
            float *entry = out + 2 * (m * K + columns[k]);
            entry[0] = w[m * K + k].re[seat] * amplitude, entry[1] = w[m * K + k].im[seat] * amplitude;
        }
    }
}

static void send_nothing(const unrolled_problem *problem, const unrolled_design *design, size_t b) {
    (void)problem;
    memset(precoder_of(design, b, 0), 0, sizeof(float) * 2 * S * ANTENNAS * K);
}

/* Put `start` into the seats of `warm`, which is zero. A seat whose start is bad gets its status. */
static void load_start(const unrolled_problem *problem, const unrolled_design *start, size_t first, int count, Frame *frames,
                       const Span *spans, Candidate *restrict warm, Scratch scratch) {
    LOCAL(vc, given, ANTENNAS * K);
    FOR(s, S) {
        vc *w = warm->states[s].rrh->streams.precoder, *in = memset(REDUCED ? given : w, 0, ANTENNAS * K * sizeof(vc));
        FOR(seat, count) if (frames[seat].status == UNROLLED_OK) {
            double scale = 1 / sqrt(row(problem->power, first + seat)[0]);
            FOR(m, ANTENNAS) FOR(k, K) {
                const float *entry = precoder_of(start, first + seat, s) + 2 * (m * K + given_stream(frames + seat, k));
                to_lane(in + m * K + k, seat, (dc){entry[0], entry[1]}, scale);
            }
        }
        if (REDUCED) product(LEFT_H, N, ANTENNAS, K, spans[s].rows[0], given, w);
        vf size = all(0);
        FOR(i, N * K) size += 0 * (w[i].re + w[i].im);
        FOR(seat, count) if (frames[seat].status == UNROLLED_OK && size[seat] != 0) frames[seat].status = UNROLLED_BAD_START;
    }
}

/* Move a loaded start into the power limit. */
INLINE void fit_start(const Setting *setting, const Span *span, int r, State *restrict state, Scratch scratch) {
    Streams *streams = &state->rrh[r].streams;
    (void)setting;
    if (REDUCED) whiten(N, K, span->lower, span->inverse, streams->precoder);
    drop_momentum(streams);
    streams->power = used_power(state->rrh + r, scratch);
    set_power(streams, at_most(streams->power, 1));
}
