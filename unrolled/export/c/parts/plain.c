/* ---- The plain downlink's results and starts: W in float, in place of a design's digital stage. ---- */

#define CANCELLATION_OF(design) ((design)->digital)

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
        FOR(k, K) columns[k] = frames[seat].users[k / D] * D + k % D;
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

/* Put instance b of `start` into one seat of `warm`, which is zero. Returns its status. */
static int load_start(const unrolled_problem *problem, const unrolled_design *start, size_t b, const Frame *frame,
                      const Span *spans, int seat, Candidate *restrict warm, Scratch scratch) {
    double scale = 1 / sqrt(row(problem->power, b)[0]);
    (void)scratch;
    FOR(s, S) FOR(k, K) FOR(n, N) {
        const float *beam = precoder_of(start, b, s) + 2 * (frame->users[k / D] * D + k % D);
        dc sum = REDUCED ? (dc){0, 0} : (dc){beam[2 * n * K], beam[2 * n * K + 1]};
        if (REDUCED) FOR(m, ANTENNAS) {
            const vc *entry = spans[s].rows[0] + m * N + n;
            sum = dmac(sum, (dc){entry->re[seat], -entry->im[seat]}, (dc){beam[2 * m * K], beam[2 * m * K + 1]});
        }
        if (!isfinite((float)(sum.re * scale) + (float)(sum.im * scale))) return UNROLLED_BAD_START;
        to_lane(warm->states[s].rrh->streams.precoder + n * K + k, seat, sum, scale);
    }
    return UNROLLED_OK;
}

/* Move a loaded start into the power limit. */
INLINE void fit_start(const Setting *setting, const Span *span, int r, State *restrict state, Scratch scratch) {
    Streams *streams = &state->rrh[r].streams;
    (void)setting;
    if (REDUCED) whiten(N, K, span->lower, span->inverse, streams->precoder);
    memcpy(streams->previous, streams->precoder, sizeof streams->precoder);
    streams->power = used_power(state->rrh + r, scratch);
    set_power(streams, at_most(streams->power, 1));
}
