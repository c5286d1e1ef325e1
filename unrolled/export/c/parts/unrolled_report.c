/* See unrolled_report.h. */
#include <complex.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "unrolled_report.h"

#define K ((size_t)UNROLLED_USERS)
#define A ((size_t)UNROLLED_USER_ANTENNAS)
#define D ((size_t)UNROLLED_STREAMS)
#define R ((size_t)UNROLLED_RRHS)
#define M ((size_t)UNROLLED_ANTENNAS)
#define N ((size_t)UNROLLED_RF_CHAINS)
#define S ((size_t)UNROLLED_SUBCARRIERS)
#define FORWARDED (UNROLLED_MULTIVARIATE ? R * N : 0) /* the errors that an RRH can cancel */
#define FOR(index, count) for (size_t index = 0; index != (count); index++)
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define BEAMS (K * D)
#define COLUMNS (BEAMS + FORWARDED)
#define GROUP (UNROLLED_POOLED ? S : 1) /* the subcarriers that share their limits */
#define LN2 0.69314718055994530942
#define PI 3.14159265358979323846
#define ROUNDING 1e-12 /* how far from semidefinite a covariance may be, relative to its largest entry */

typedef double _Complex dc;

/* One subcarrier of one instance. */
typedef struct {
    const dc *h, *error, *rf, *digital, *quantization, *cancellation;
} Sample;

typedef struct {
    dc roots[R][N * N];         /* L with L L^H = Omega */
    dc columns[R][N * COLUMNS]; /* all that an RRH quantizes: V, then G_rq L_q */
    dc sent[R][N * N];          /* Sigma, the covariance at the RF chains */
    dc heard[A * R * N], through[A * R * N], gains[A * BEAMS];
    dc signal[A * D], disturbance[A * A];
    dc square[MAX(A * A, N * N)], wide[MAX(A * A, N * MAX(COLUMNS, M))];
    dc combiner[K][A * D];
    double sinr[K][D], rates[K], power[R], fronthaul[R];
    struct {
        double power, fronthaul, antennas[M];
    } means[R]; /* over a GROUP */
    char waiting[R], semidefinite[R];
} Work;

/* ---- Row-major matrices. ---- */

/* out = a b */
static void product(dc *out, const dc *a, const dc *b, size_t rows, size_t inner, size_t columns) {
    memset(out, 0, rows * columns * sizeof(dc));
    FOR(i, rows) FOR(k, inner) FOR(j, columns) out[i * columns + j] += a[i * inner + k] * b[k * columns + j];
}

/* out += a a^H */
static void add_outer(dc *out, const dc *a, size_t rows, size_t columns) {
    FOR(i, rows) FOR(j, rows) FOR(k, columns) out[i * rows + j] += a[i * columns + k] * conj(a[j * columns + k]);
}

/* out = a^H b */
static void inner_product(dc *out, const dc *a, const dc *b, size_t rows, size_t columns) {
    memset(out, 0, columns * columns * sizeof(dc));
    FOR(k, rows) FOR(i, columns) FOR(j, columns) out[i * columns + j] += conj(a[k * columns + i]) * b[k * columns + j];
}

/* The real part of tr(a b) */
static double trace(const dc *a, const dc *b, size_t size) {
    double sum = 0;
    FOR(i, size) FOR(j, size) sum += creal(a[i * size + j] * b[j * size + i]);
    return sum;
}

static double largest(const dc *a, size_t count) {
    double most = 0;
    FOR(i, count) most = fmax(most, cabs(a[i]));
    return most;
}

/* Returns whether a + lift I is positive definite. If not, its root is zero. */
static int cholesky(dc *root, const dc *a, double lift, size_t size) {
    memset(root, 0, size * size * sizeof(dc));
    FOR(i, size) FOR(j, i + 1) {
        dc rest = a[i * size + j] + (i == j ? lift : 0);
        FOR(k, j) rest -= root[i * size + k] * conj(root[j * size + k]);
        if (i == j && !(creal(rest) > 0)) {
            memset(root, 0, size * size * sizeof(dc));
            return 0;
        }
        root[i * size + j] = i == j ? sqrt(creal(rest)) : rest / creal(root[j * size + j]);
    }
    return 1;
}

/* b = a^-1 b by elimination, which destroys a. A positive definite or triangular matrix needs no pivoting. */
static void divide(dc *a, dc *b, size_t size, size_t columns) {
    FOR(k, size) {
        double scale = 1 / creal(a[k * size + k]);
        FOR(j, size) a[k * size + j] *= scale;
        FOR(j, columns) b[k * columns + j] *= scale;
        FOR(i, size) if (i != k) {
            dc factor = a[i * size + k];
            FOR(j, size) a[i * size + j] -= factor * a[k * size + j];
            FOR(j, columns) b[i * columns + j] -= factor * b[k * columns + j];
        }
    }
}

/* log2 det(I + a), which leaves each pivot less 1 on a's diagonal. Never adding the I keeps a small result's digits. */
static double bits(dc *a, size_t size) {
    double nats = 0;
    FOR(k, size) {
        double first = creal(a[k * size + k]) < 0 ? 0 : creal(a[k * size + k]);
        a[k * size + k] = first;
        nats += log1p(first);
        for (size_t i = k + 1; i < size; i++)
            for (size_t j = k + 1; j < size; j++) a[i * size + j] -= a[i * size + k] * (a[k * size + j] / (1 + first));
    }
    return nats / LN2;
}

/* ---- The RRHs. ---- */

static void transmit(const Sample *x, Work *w) {
    FOR(r, R) {
        const dc *omega = x->quantization + r * N * N;
        int definite = cholesky(w->roots[r], omega, 0, N);
        w->semidefinite[r] = definite || cholesky(w->roots[r], omega, ROUNDING * largest(omega, N * N) + 1e-300, N);
        w->fronthaul[r] = definite ? 0 : INFINITY;
    }
    FOR(r, R) {
        const dc *rf = x->rf + r * M * N, *digital = x->digital + r * N * BEAMS;
        FOR(n, N) {
            dc *row = w->columns[r] + n * COLUMNS;
            memcpy(row, digital + n * BEAMS, BEAMS * sizeof(dc));
            FOR(q, FORWARDED / N)
                product(row + BEAMS + q * N, x->cancellation + ((r * N + n) * R + q) * N, w->roots[q], 1, N, N);
        }
        memcpy(w->sent[r], x->quantization + r * N * N, sizeof w->sent[r]);
        add_outer(w->sent[r], w->columns[r], N, COLUMNS);
        inner_product(w->square, rf, rf, M, N);
        w->power[r] = trace(w->square, w->sent[r], N);
        if (isinf(w->fronthaul[r])) continue;

        /* Whitening first keeps the load accurate when Omega is nearly singular. */
        memcpy(w->square, w->roots[r], sizeof w->roots[r]);
        memcpy(w->wide, w->columns[r], sizeof w->columns[r]);
        divide(w->square, w->wide, N, COLUMNS);
        memset(w->square, 0, sizeof w->square);
        add_outer(w->square, w->wide, N, COLUMNS);
        w->fronthaul[r] = bits(w->square, N);
    }
}

/* ---- The users. ---- */

/* The power that reaches user k through the error of its channel's estimate. */
static double misestimated(const Sample *x, Work *w, size_t k) {
    double sum = 0;
    FOR(r, R) {
        product(w->wide, x->error + (k * R + r) * M * M, x->rf + r * M * N, M, M, N);
        inner_product(w->square, x->rf + r * M * N, w->wide, M, N);
        sum += trace(w->square, w->sent[r], N);
    }
    return fmax(sum, 0);
}

/* User k's signal, and the covariance of all else that it receives. */
static void receive(const Sample *x, Work *w, size_t k, double noise) {
    memset(w->heard, 0, sizeof w->heard);
    FOR(a, A) FOR(r, R) FOR(m, M) FOR(n, N)
        w->heard[(a * R + r) * N + n] += conj(x->h[((k * A + a) * R + r) * M + m]) * x->rf[(r * M + m) * N + n];
    product(w->gains, w->heard, x->digital, A, R * N, BEAMS);
    FOR(a, A) FOR(d, D) {
        w->signal[a * D + d] = w->gains[a * BEAMS + k * D + d];
        w->gains[a * BEAMS + k * D + d] = 0;
    }
    memset(w->disturbance, 0, sizeof w->disturbance);
    add_outer(w->disturbance, w->gains, A, BEAMS);

    if (UNROLLED_MULTIVARIATE) {
        product(w->through, w->heard, x->cancellation, A, R * N, R * N);
        FOR(i, A * R * N) w->heard[i] += w->through[i];
    }
    FOR(a, A) FOR(r, R) product(w->through + (a * R + r) * N, w->heard + (a * R + r) * N, w->roots[r], 1, N, N);
    add_outer(w->disturbance, w->through, A, R * N);
    if (UNROLLED_GIVEN_ERROR) noise += misestimated(x, w, k);
    FOR(a, A) w->disturbance[a * A + a] += noise;
}

/* User k's MMSE combiner, rate and SINRs, from what it receives. */
static void decode(Work *w, size_t k) {
    memcpy(w->square, w->disturbance, sizeof w->disturbance);
    add_outer(w->square, w->signal, A, D);
    memcpy(w->combiner[k], w->signal, sizeof w->signal);
    divide(w->square, w->combiner[k], A, D);
    memcpy(w->wide, w->signal, sizeof w->signal);
    divide(w->disturbance, w->wide, A, D);
    inner_product(w->square, w->signal, w->wide, A, D);
    w->rates[k] = bits(w->square, D);
    FOR(d, D) w->sinr[k][d] = creal(w->square[d * D + d]);
}

/* ---- The constraints. ---- */

/* Unlike fmax, this keeps a NaN. */
static double worse(double a, double b) { return isnan(a) || a > b ? a : b; }

/* Entry i of one of the further limits or masks of instance b, or what stands in for it if there is none. */
#if UNROLLED_LIMITED
#define FURTHER(used, name, i, otherwise) ((used) ? problem->name.values[b * problem->name.stride + (i)] : (otherwise))
#else
#define FURTHER(used, name, i, otherwise) (otherwise)
#endif

static double analog_excess(const unrolled_problem *problem, size_t b, const dc *rf) {
    double worst = 0, step = 2 * PI / (1 << UNROLLED_PHASE_BITS);
    FOR(i, R * M * N) {
        int wired = FURTHER(UNROLLED_MASKED, connection, i, !UNROLLED_SUBARRAY || i / N % M * N / M == i % N) != 0;
        worst = worse(worst, fabs(cabs(rf[i]) - wired));
        if (UNROLLED_GIVEN_RF) worst = worse(worst, cabs(rf[i] - ((const dc *)problem->rf)[b * R * M * N + i]));
        if (UNROLLED_PHASE_BITS && wired) worst = worse(worst, fabs(remainder(carg(rf[i]), step)));
    }
    return worst;
}

/* Whether the RRHs can be quantized in an order in which each cancels only the errors of those before it. */
static int has_order(const dc *cancellation, char *waiting) {
    size_t left = R, before;
    memset(waiting, 1, R);
    do {
        before = left;
        FOR(r, R) if (waiting[r]) {
            int waits = 0;
            FOR(i, N * R * N) waits |= waiting[i / N % R] && cancellation[r * N * R * N + i] != 0;
            if (!waits) waiting[r] = 0, left--;
        }
    } while (left && left < before);
    return !left;
}

static const double *row_of(unrolled_limit limit, size_t b) { return limit.values + b * limit.stride; }

/* Of what holds for each subcarrier alone. Adds its use of the limits to the `means`. */
static double own_excess(const unrolled_problem *problem, size_t b, const Sample *x, Work *w) {
    double worst = analog_excess(problem, b, x->rf), strongest = fmax(largest(x->digital, R * N * BEAMS), 1e-300);
    FOR(i, R * N * BEAMS) if (!FURTHER(UNROLLED_SERVING, serving, i % BEAMS / D * R + i / (N * BEAMS), 1))
        worst = worse(worst, cabs(x->digital[i]) / strongest);
    FOR(r, R) {
        const dc *omega = x->quantization + r * N * N, *rf = x->rf + r * M * N;
        double size = fmax(largest(omega, N * N), 1e-300);
        FOR(i, N) FOR(j, i + 1) worst = worse(worst, cabs(omega[i * N + j] - conj(omega[j * N + i])) / size);
        if (!w->semidefinite[r]) worst = INFINITY;
        w->means[r].power += w->power[r] / GROUP, w->means[r].fronthaul += w->fronthaul[r] / GROUP;
        if (!UNROLLED_ANTENNA_POWER) continue;
        product(w->wide, rf, w->sent[r], M, N, N);
        FOR(i, M * N) w->means[r].antennas[i / N] += creal(w->wide[i] * conj(rf[i])) / GROUP;
    }
    return UNROLLED_MULTIVARIATE && !has_order(x->cancellation, w->waiting) ? INFINITY : worst;
}

/* Of the `means` over their limits. */
static double shared_excess(const unrolled_problem *problem, size_t b, const Work *w) {
    double worst = 0, total = 0;
    FOR(r, R) {
        double capacity = row_of(problem->capacity, b)[r];
        worst = worse(worst, w->means[r].power / row_of(problem->power, b)[r] - 1), total += w->means[r].power;
        /* An infinite capacity carries the infinite load of a singular covariance. */
        if (!isinf(capacity)) worst = worse(worst, w->means[r].fronthaul / capacity - 1);
        FOR(m, M) worst = worse(worst, w->means[r].antennas[m] / FURTHER(UNROLLED_ANTENNA_POWER, antenna_power, r, INFINITY) - 1);
    }
    return worse(worst, total / FURTHER(UNROLLED_TOTAL_POWER, total_power, 0, INFINITY) - 1);
}

/* ---- The report. ---- */

static void hand_over(double *to, size_t at, const void *from, size_t bytes) {
    if (to) memcpy((char *)to + at * bytes, from, bytes);
}

int unrolled_evaluate(const unrolled_problem *problem, const unrolled_design *design, const unrolled_report *report,
                      size_t first, size_t count) {
    if (!problem || !problem->h || !problem->power.values || !problem->capacity.values || !problem->noise.values ||
        (UNROLLED_GIVEN_RF && !problem->rf) || (UNROLLED_GIVEN_ERROR && !problem->error) || !design || !design->rf ||
        !design->digital || !design->quantization || !report)
        return UNROLLED_BAD_ARGUMENT;
#if UNROLLED_MULTIVARIATE
    if (!design->cancellation) return UNROLLED_BAD_ARGUMENT;
#endif
#if UNROLLED_LIMITED
    if ((UNROLLED_SERVING && !problem->serving.values) || (UNROLLED_MASKED && !problem->connection.values) ||
        (UNROLLED_ANTENNA_POWER && !problem->antenna_power.values) || (UNROLLED_TOTAL_POWER && !problem->total_power.values))
        return UNROLLED_BAD_ARGUMENT;
#endif
    Work *w = malloc(sizeof(Work));
    if (!w) return UNROLLED_NO_MEMORY;
    for (size_t at = first * S; at != (first + count) * S; at++) {
        size_t b = at / S;
        Sample x = {
            .h = (const dc *)problem->h + at * K * A * R * M,
            .error = UNROLLED_GIVEN_ERROR ? (const dc *)problem->error + at * K * R * M * M : NULL,
            .rf = (const dc *)design->rf + b * R * M * N,
            .digital = (const dc *)design->digital + at * R * N * BEAMS,
            .quantization = (const dc *)design->quantization + at * R * N * N,
#if UNROLLED_MULTIVARIATE
            .cancellation = (const dc *)design->cancellation + at * R * N * R * N,
#endif
        };
        transmit(&x, w);
        FOR(k, K) {
            receive(&x, w, k, row_of(problem->noise, b)[k]);
            decode(w, k);
        }
        hand_over(report->sinr, at, w->sinr, sizeof w->sinr);
        hand_over(report->rates, at, w->rates, sizeof w->rates);
        hand_over(report->power, at, w->power, sizeof w->power);
        hand_over(report->fronthaul, at, w->fronthaul, sizeof w->fronthaul);
        hand_over(report->combiner, at, w->combiner, sizeof w->combiner);
        if (at % GROUP == 0) memset(w->means, 0, sizeof w->means);
        if (report->excess) report->excess[at] = own_excess(problem, b, &x, w);
        if (report->excess && (at + 1) % GROUP == 0)
            FOR(s, GROUP) report->excess[at - s] = worse(report->excess[at - s], shared_excess(problem, b, w));
        if (report->precoder) FOR(r, R) {
            dc *precoder = (dc *)report->precoder + (at * R + r) * M * BEAMS;
            product(precoder, x.rf + r * M * N, x.digital + r * N * BEAMS, M, N, BEAMS);
        }
    }
    free(w);
    return UNROLLED_OK;
}
