/* ---- From the network's own form to the caller's designs, in double, half the lanes at a time. ---- */

#define HALF (LANES / 2)
#define COLUMNS (K + UNROLLED_MULTIVARIATE * R * N)

typedef double vd __attribute__((vector_size(sizeof(vf))));
typedef struct {
    vd re, im;
} wc; /* wide and complex */

#define WZERO ((wc){{0}, {0}})

INLINE vd widen(const vf *x, int half) {
    float part __attribute__((vector_size(sizeof(vf) / 2)));
    vd found = {0};
    memcpy(&part, (const float *)x + half * HALF, sizeof part);
    CONVERT(HALF, part, found);
    return found;
}

INLINE wc wide(const vc *x, int half) { return (wc){widen(&x->re, half), widen(&x->im, half)}; }
INLINE wc wconj(wc a) { return (wc){a.re, -a.im}; }
INLINE wc wscale(wc a, vd b) { return (wc){a.re * b, a.im * b}; }
INLINE vd wdot(wc a, wc b) { return a.re * b.re + a.im * b.im; }
INLINE wc wmac(wc sum, wc a, wc b) { return (wc){sum.re + a.re * b.re - a.im * b.im, sum.im + a.re * b.im + a.im * b.re}; }

INLINE void put(double *array, size_t index, const wc *value, int lane, double scale) {
    store(array, index, (dc){value->re[lane], value->im[lane]}, scale);
}

/* One RRH's design for a power limit of 1, on the problem's own chains. */
typedef struct {
    wc rf[MOVES_RF || UNROLLED_GIVEN_RF || UNROLLED_ANTENNA_POWER ? ANTENNAS * CHAINS : 1];
    wc basis[N * CHAINS], columns[CHAINS * COLUMNS], quantization[CHAINS * CHAINS];
    vd noise[N], level; /* the mean power of a chain */
} Sent;

/* T Z and Omega, with its floor. */
INLINE void assemble(const Streams *s, const vc *lift, int half, Sent *restrict out) {
    FOR(n, N) {
        out->noise[n] = widen(s->noise + n, half);
        FOR(i, CHAINS) {
            wc sum = REDUCED ? WZERO : wide(s->basis + n * N + i, half);
            if (REDUCED) FOR(j, N) sum = wmac(sum, wide(s->basis + n * N + j, half), wide(lift + j * CHAINS + i, half));
            out->basis[n * CHAINS + i] = sum;
        }
    }
    vd level = {0};
    FOR(i, CHAINS) {
        FOR(c, COLUMNS) {
            wc sum = WZERO;
            FOR(n, N) {
                const vc *beam = c < K ? s->precoder + n * K + c : ERRORS_OF(s) + n * R * N + c - K;
                sum = wmac(sum, wconj(out->basis[n * CHAINS + i]), wide(beam, half));
            }
            out->columns[i * COLUMNS + c] = sum;
            level += wdot(sum, sum);
        }
        FOR(j, i + 1) {
            wc sum = WZERO;
            FOR(n, N) sum = wmac(sum, wscale(wconj(out->basis[n * CHAINS + i]), out->noise[n]), out->basis[n * CHAINS + j]);
            out->quantization[j * CHAINS + i] = wconj(sum);
            out->quantization[i * CHAINS + j] = sum;
        }
        level += out->quantization[i * CHAINS + i].re;
    }
    out->level = level * (1.0 / CHAINS);
    FOR(i, CHAINS) {
        wc *own = out->quantization + i * CHAINS + i;
        *own = (wc){own->re + QUANTIZATION_FLOOR * out->level + 1e-30, {0}};
    }
}

/* tr(F Sigma F^H) */
INLINE vd transmit_power(const Sent *sent) {
    vd used = {0};
    /* The full stage's columns are orthogonal. */
    if (!MOVES_RF && !UNROLLED_GIVEN_RF)
        return (sent->level * (1 + QUANTIZATION_FLOOR) + 1e-30) * (double)(CHAINS * (UNROLLED_SUBARRAY ? 1 : ANTENNAS));
    FOR(i, CHAINS) FOR(j, i + 1) {
        wc gram = WZERO, entry = sent->quantization[i * CHAINS + j];
        FOR(m, ANTENNAS) gram = wmac(gram, wconj(sent->rf[m * CHAINS + i]), sent->rf[m * CHAINS + j]);
        FOR(c, COLUMNS) entry = wmac(entry, sent->columns[i * COLUMNS + c], wconj(sent->columns[j * COLUMNS + c]));
        used += (i == j ? 1.0 : 2.0) * wdot(gram, entry);
    }
    return used;
}

/* Entry m of the diagonal of F Sigma F^H. */
INLINE vd antenna_power(const Sent *sent, int m) {
    const wc *row = sent->rf + m * CHAINS;
    vd used = {0};
    FOR(c, COLUMNS + CHAINS) {
        wc sum = WZERO;
        if (c < COLUMNS) FOR(n, CHAINS) sum = wmac(sum, row[n], sent->columns[n * COLUMNS + c]);
        else FOR(n, CHAINS) sum = wmac(sum, row[n], sent->quantization[n * CHAINS + c - COLUMNS]);
        used += wdot(sum, c < COLUMNS ? sum : row[c - COLUMNS]);
    }
    return used;
}

#if UNROLLED_MULTIVARIATE
#define CANCELLATION_OF(design) ((design)->cancellation)

/* The conjugate transpose [CHAINS x N] of the MMSE estimate of an RRH's errors of unit power from its true error.
 * G acts through that, so it takes no more power or fronthaul than the network's columns did. */
static void estimate_errors(const Sent *sent, wc *restrict x, Scratch scratch) {
    LOCAL(wc, a, CHAINS * CHAINS);
    vd level = {0};
    FOR(i, CHAINS) level += sent->quantization[i * CHAINS + i].re * (1.0 / CHAINS);
    FOR(i, CHAINS * CHAINS) a[i] = wscale(sent->quantization[i], 1 / level);
    FOR(n, N) {
        vd root = sent->noise[n];
        FOR(lane, HALF) root[lane] = sqrt(root[lane]);
        FOR(i, CHAINS) x[i * N + n] = wscale(wconj(sent->basis[n * CHAINS + i]), root / level);
    }
    FOR(j, CHAINS) a[j * CHAINS + j].re += DOUBLE_RIDGE * a[j * CHAINS + j].re + (double)TINY;
    FOR(j, CHAINS) {
        vd inverse = 1 / a[j * CHAINS + j].re;
        FOR(c, CHAINS) a[j * CHAINS + c] = wscale(a[j * CHAINS + c], inverse);
        FOR(c, N) x[j * N + c] = wscale(x[j * N + c], inverse);
        FOR(i, CHAINS) if (i != j) {
            wc ratio = {-a[i * CHAINS + j].re, -a[i * CHAINS + j].im};
            FOR(c, CHAINS) a[i * CHAINS + c] = wmac(a[i * CHAINS + c], ratio, a[j * CHAINS + c]);
            FOR(c, N) x[i * N + c] = wmac(x[i * N + c], ratio, x[j * N + c]);
        }
    }
}
#else
#define CANCELLATION_OF(design) ((design)->digital)
#endif

/* The lanes of one half whose designs are to be written, and where. */
typedef struct {
    const unrolled_problem *problem;
    const unrolled_design *design;
    size_t first; /* the instance in its first lane */
    Frame *frames;
    int half, count, lanes[HALF];
} Outlet;

#define FOR_OUTLET(lane, outlet) \
    for (int at_ = 0, lane; at_ < (outlet)->count && (lane = (outlet)->lanes[at_], 1); at_++)

/* The problem's index of a lane's RRH r. With two sides, each is one half. */
INLINE int given_rrh(const Outlet *to, int lane, int r) { return to->frames[lane].rrhs[r * SIDES + to->half % SIDES]; }

/* Write the analog stage of the sorted RRH r, and hold it in `rf` if that is needed. */
INLINE void write_analog(const Outlet *to, int r, const Analog *own, wc *restrict rf, Scratch scratch) {
    LOCAL(dc, roots, ANTENNAS);
    enum { SIZE = ANTENNAS * CHAINS };
    if (MOVES_RF) FOR(i, SIZE) {
        /* The modulus is 1 to float's precision, so a short series gives its inverse. Zeros stay. */
        wc entry = wide(own->rf + i, to->half);
        vd miss = 1 - wdot(entry, entry);
        rf[i] = wscale(entry, 1 + miss * (0.5 + miss * (0.375 + miss * 0.3125)));
    }
    else if (UNROLLED_GIVEN_RF) memset(rf, 0, SIZE * sizeof(wc));
    else FOR(m, ANTENNAS) roots[m] = (dc){cos(2 * PI / ANTENNAS * m), sin(2 * PI / ANTENNAS * m)};
    if (!MOVES_RF && !UNROLLED_GIVEN_RF && UNROLLED_ANTENNA_POWER) FOR(m, ANTENNAS) FOR(n, CHAINS) {
        dc entry = WIRED(m, n) ? roots[m * n % ANTENNAS] : (dc){0, 0};
        rf[m * CHAINS + n] = (wc){(vd){0} + entry.re, (vd){0} + entry.im};
    }
    FOR_OUTLET(lane, to) {
        size_t at = ((to->first + lane) * RRHS + given_rrh(to, lane, r)) * SIZE;
        FOR(m, ANTENNAS) FOR(n, CHAINS) {
            int i = m * CHAINS + n;
            if (!MOVES_RF && !UNROLLED_GIVEN_RF) {
                store(to->design->rf, at + i, roots[m * n % ANTENNAS], WIRED(m, n));
                continue;
            }
            if (UNROLLED_GIVEN_RF) {
                dc entry = load(to->problem->rf, at + i);
                rf[i].re[lane] = entry.re, rf[i].im[lane] = entry.im;
            }
            put(to->design->rf, at + i, rf + i, lane, 1);
        }
    }
}

/* What a group of samples sends from one RRH in the mean, as shares of its power limit. */
typedef struct {
    vd power, antennas[ONLY_IF(UNROLLED_ANTENNA_POWER, ANTENNAS)];
} Usage;

/* Write the designs for one sample, and add to `usage`. An RRH's own power limit is enforced here, unless that is pooled.
 * A design that is not finite gets its status. */
static void finish_half(const Outlet *to, int sample, const Candidate *best, const Span *span, Usage *restrict usage,
                        Scratch scratch) {
    LOCAL(Sent, sent, UNROLLED_MULTIVARIATE ? R : 1);
    LOCAL(vd, amplitudes, R);
    LOCAL(wc, estimate, UNROLLED_MULTIVARIATE ? CHAINS * N : 1);
    FOR(r, R) {
        Sent *own = sent + (UNROLLED_MULTIVARIATE ? r : 0);
        write_analog(to, r, best->analog + r, own->rf, scratch);
        assemble(&best->states[sample].rrh[r].streams, span->lift[r], to->half, own);
        vd used = transmit_power(own);
        vd over = amplitudes[r] = (vd){0} + 1;
        if (GROUP == 1) FOR(lane, HALF) over[lane] = used[lane] > 1 ? used[lane] : 1;
        if (LOADED || GROUP > 1) usage[r].power += used / (over * GROUP);
        if (UNROLLED_ANTENNA_POWER) FOR(m, ANTENNAS) usage[r].antennas[m] += antenna_power(own, m) / (over * GROUP);
        FOR_OUTLET(lane, to) {
            Frame *frame = to->frames + lane;
            size_t b = to->first + lane, rrh = given_rrh(to, lane, r), at = ((b * S + sample) * RRHS + rrh) * CHAINS;
            double factor = power_of(to->problem, b, rrh) / over[lane];
            double amplitude = amplitudes[r][lane] = sqrt(factor);
            if (!isfinite(used[lane]) || !isfinite(factor * own->level[lane])) frame->status = UNROLLED_OUT_OF_RANGE;
            FOR(i, CHAINS) FOR(k, K) {
                size_t column = frame->users[k / D] * D + k % D;
                put(to->design->digital, (at + i) * K + column, own->columns + i * COLUMNS + k, lane, amplitude);
            }
            FOR(i, CHAINS * CHAINS) put(to->design->quantization, at * CHAINS + i, own->quantization + i, lane, factor);
        }
    }
#if UNROLLED_MULTIVARIATE
    FOR(q, R) {
        estimate_errors(sent + q, estimate, scratch);
        FOR(r, R) FOR(i, CHAINS) FOR(j, CHAINS) {
            wc sum = WZERO;
            FOR(n, N) sum = wmac(sum, sent[r].columns[i * COLUMNS + K + q * N + n], wconj(estimate[j * N + n]));
            FOR_OUTLET(lane, to) {
                const int *rrhs = to->frames[lane].rrhs;
                size_t at = (((to->first + lane) * S + sample) * R + rrhs[r]) * CHAINS + i;
                put(to->design->cancellation, (at * R + rrhs[q]) * CHAINS + j, &sum, lane,
                    amplitudes[r][lane] / amplitudes[q][lane]);
            }
        }
    }
#endif
}

/* Scale what was written for a group of samples down to the limits that its RRHs or samples share. */
INLINE void enforce(const Outlet *to, int sample, const Usage *usage) {
    FOR_OUTLET(lane, to) {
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
        for (size_t i = 0; i < 2 * GROUP * rows * K; i++) to->design->digital[at * K + i] /= sqrt(over);
        for (size_t i = 0; i < 2 * GROUP * rows * CHAINS; i++) to->design->quantization[at * CHAINS + i] /= over;
    }
}

/* Write the group of samples from `sample` on, for each seat that is not refused. */
INLINE void finish(const unrolled_problem *problem, const unrolled_design *design, size_t first, int count, Frame *frames,
                   int sample, const Candidate *best, const Span *span, Scratch scratch) {
    LOCAL(Usage, usage, R);
    FOR(half, 2) {
        int seat = half * HALF % SEATS;
        Outlet to = {problem, design, first + seat, frames + seat, half, 0, {0}};
        for (int i = seat; i < seat + HALF && i < count; i++)
            if (frames[i].status == UNROLLED_OK) to.lanes[to.count++] = i % HALF;
        if (LOADED || GROUP > 1) memset(usage, 0, R * sizeof(Usage));
        if (to.count) FOR(s, GROUP) finish_half(&to, sample + s, best, span + s, usage, scratch);
        if (LOADED || GROUP > 1) enforce(&to, sample, usage);
    }
}

static void send_nothing(const unrolled_problem *problem, const unrolled_design *design, size_t b) {
    size_t rows = (size_t)S * RRHS * CHAINS, errors = rows * RRHS * CHAINS * UNROLLED_MULTIVARIATE;
    FOR(i, RRHS * ANTENNAS * CHAINS)
        store(design->rf, b * RRHS * ANTENNAS * CHAINS + i, (dc){is_wired(problem, b, i), 0}, 1);
    memset(design->digital + 2 * b * rows * K, 0, rows * K * sizeof(dc));
    for (size_t i = 0; i < rows * CHAINS; i++)
        store(design->quantization, b * rows * CHAINS + i, (dc){i / CHAINS % CHAINS == i % CHAINS, 0}, 1e-100);
    memset(CANCELLATION_OF(design) + 2 * b * errors, 0, errors * sizeof(dc));
}
