/* ---- From one lane of the network's own form to the caller's design, in double. ---- */

#if UNROLLED_MULTIVARIATE
#define CANCELLATION_OF(design) ((design)->cancellation)

/* x = (a / level)^-1 x, for N x N matrices and a positive definite a, which is overwritten. */
static void solve_double(dc *a, double level, dc *x) {
    FOR(i, N * N) a[i] = dscale(a[i], 1 / level);
    FOR(j, N) a[j * N + j].re += DOUBLE_RIDGE * a[j * N + j].re + TINY;
    FOR(j, N) {
        double inverse = 1 / a[j * N + j].re;
        FOR(c, N) a[j * N + c] = dscale(a[j * N + c], inverse), x[j * N + c] = dscale(x[j * N + c], inverse);
        FOR(i, N) if (i != j) {
            dc ratio = dscale(a[i * N + j], -1);
            FOR(c, N) a[i * N + c] = dmac(a[i * N + c], ratio, a[j * N + c]);
            FOR(c, N) x[i * N + c] = dmac(x[i * N + c], ratio, x[j * N + c]);
        }
    }
}

/* Make the columns of one sample's G that belong to RRH q act on that RRH's true error, not on errors of unit power.
 * They do so through the MMSE estimate of those, so they take no more power or fronthaul than they did. */
static void act_on_true_error(double *cancellation, const double *quantization, int q, const Streams *s, int lane,
                              double amplitude, Scratch scratch) {
    LOCAL(dc, system, N * N);
    LOCAL(dc, estimate, N * N);
    LOCAL(dc, row, N);
    double level = 0;
    FOR(i, N) FOR(n, N) {
        system[i * N + n] = load(quantization, (q * N + i) * N + n);
        estimate[i * N + n] = dscale(dconj(from_lane(s->basis + n * N + i, lane)), sqrt(s->noise[n][lane]));
    }
    FOR(i, N) level += system[i * N + i].re / N;
    solve_double(system, level, estimate);
    FOR(i, R * N) {
        size_t at = ((size_t)i * R + q) * N;
        FOR(o, N) {
            row[o] = (dc){0, 0};
            FOR(n, N) row[o] = dmac(row[o], load(cancellation, at + n), dconj(estimate[o * N + n]));
        }
        FOR(o, N) store(cancellation, at + o, row[o], amplitude / level);
    }
}
#else
#define CANCELLATION_OF(design) ((design)->digital)
#endif

#define COLUMNS (K + UNROLLED_MULTIVARIATE * R * N)

/* One RRH's T Z [N x COLUMNS] and Omega, with its floor. Returns their mean power per chain. */
INLINE double assemble(const Streams *s, int lane, dc *restrict columns, dc *restrict quantization) {
    double level = 0;
    FOR(i, N) {
        dc *row = columns + i * COLUMNS;
        FOR(c, COLUMNS) row[c] = (dc){0, 0};
        FOR(j, N) quantization[i * N + j] = (dc){0, 0};
        FOR(n, N) {
            dc left = dconj(from_lane(s->basis + n * N + i, lane)), noisy = dscale(left, s->noise[n][lane]);
            FOR(k, K) row[k] = dmac(row[k], left, from_lane(s->beams + n * K + k, lane));
            FOR(c, COLUMNS - K) row[K + c] = dmac(row[K + c], left, from_lane(ERRORS_OF(s) + n * R * N + c, lane));
            FOR(j, i + 1)
                quantization[i * N + j] = dmac(quantization[i * N + j], noisy, from_lane(s->basis + n * N + j, lane));
        }
        level += quantization[i * N + i].re / N;
        FOR(c, COLUMNS) level += (row[c].re * row[c].re + row[c].im * row[c].im) / N;
    }
    FOR(i, N) {
        quantization[i * N + i] = (dc){quantization[i * N + i].re + QUANTIZATION_FLOOR * level + 1e-30, 0};
        FOR(j, i) quantization[j * N + i] = dconj(quantization[i * N + j]);
    }
    return level;
}

/* tr(F Sigma F^H) */
INLINE double transmit_power(const double *rf, const dc *columns, const dc *quantization) {
    double used = 0;
    FOR(i, N) FOR(j, i + 1) {
        dc gram = {0, 0}, sent = quantization[i * N + j];
        FOR(m, M) gram = dmac(gram, dconj(load(rf, m * N + i)), load(rf, m * N + j));
        FOR(c, COLUMNS) sent = dmac(sent, columns[i * COLUMNS + c], dconj(columns[j * COLUMNS + c]));
        used += (i == j ? 1 : 2) * (gram.re * sent.re + gram.im * sent.im);
    }
    return used;
}

/* Write one lane's design for one sample. The power limit is enforced here. Returns whether the design is finite. */
static int finish(const unrolled_problem *problem, const unrolled_design *design, size_t b, int sample,
                  const State *state, int lane, const Frame *frame, Scratch scratch) {
    LOCAL(dc, columns, N * COLUMNS);
    LOCAL(dc, quantization, N * N);
    LOCAL(double, amplitudes, R);
    size_t first = (b * S + sample) * R;
    int finite = 1;
    FOR(r, R) {
        size_t at = b * R + frame->rrhs[r], own = first + frame->rrhs[r];
        double *rf = design->rf + at * 2 * M * N;
        FOR(i, M * N) {
            dc entry = UNROLLED_GIVEN_RF ? load(problem->rf, at * M * N + i) : from_lane(state->rrh[r].rf + i, lane);
            double scale = WIRED(i / N, i % N) ? 1 / sqrt(entry.re * entry.re + entry.im * entry.im) : 0;
            store(rf, i, entry, UNROLLED_GIVEN_RF ? 1 : scale);
        }
        double level = assemble(&state->rrh[r].streams, lane, columns, quantization);
        double used = transmit_power(rf, columns, quantization);
        double factor = row(problem->power, b)[frame->rrhs[r]] / fmax(used, 1);
        amplitudes[r] = sqrt(factor);
        finite &= isfinite(used) && isfinite(factor * level);
        FOR(i, N) {
            const dc *sent = columns + i * COLUMNS;
            FOR(k, K) store(design->digital, (own * N + i) * K + frame->users[k / D] * D + k % D, sent[k], amplitudes[r]);
            FOR(j, N) store(design->quantization, (own * N + i) * N + j, quantization[i * N + j], factor);
            FOR(c, COLUMNS - K) {
                size_t column = (size_t)frame->rrhs[c / N] * N + c % N;
                store(CANCELLATION_OF(design), (own * N + i) * R * N + column, sent[K + c], amplitudes[r]);
            }
        }
    }
#if UNROLLED_MULTIVARIATE
    FOR(q, R)
        act_on_true_error(design->cancellation + 2 * first * N * R * N, design->quantization + 2 * first * N * N,
                          frame->rrhs[q], &state->rrh[q].streams, lane, amplitudes[q], scratch);
#endif
    return finite;
}

static void send_nothing(const unrolled_design *design, size_t b) {
    size_t errors = (size_t)S * R * N * (COLUMNS - K);
    FOR(i, R * M * N) store(design->rf, b * R * M * N + i, (dc){WIRED(i / N % M, i % N), 0}, 1);
    FOR(i, S * R * N * K) store(design->digital, b * S * R * N * K + i, (dc){0, 0}, 1);
    FOR(i, S * R * N * N) store(design->quantization, b * S * R * N * N + i, (dc){i / N % N == i % N, 0}, 1e-100);
    memset(CANCELLATION_OF(design) + 2 * b * errors, 0, errors * sizeof(dc));
}
