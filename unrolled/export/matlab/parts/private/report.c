/* See report.h. */
#include <complex.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "report.h"

#define FOR(index, count) for (size_t index = 0; index != (count); index++)
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define BEAMS (K * D)
#define COLUMNS (BEAMS + FORWARDED)
#define LN2 0.69314718055994530942
#define PI 3.14159265358979323846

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
    char waiting[R];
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

/* Returns whether `a` is positive definite. If not, its root is zero. */
static int cholesky(dc *root, const dc *a, size_t size) {
    memset(root, 0, size * size * sizeof(dc));
    FOR(i, size) FOR(j, i + 1) {
        dc rest = a[i * size + j];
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

/* log2 det(I + a), which destroys a. Never adding the I keeps the digits of a small result. */
static double bits(dc *a, size_t size) {
    double nats = 0;
    FOR(k, size) {
        double first = creal(a[k * size + k]) < 0 ? 0 : creal(a[k * size + k]);
        nats += log1p(first);
        for (size_t i = k + 1; i < size; i++)
            for (size_t j = k + 1; j < size; j++) a[i * size + j] -= a[i * size + k] * (a[k * size + j] / (1 + first));
    }
    return nats / LN2;
}

/* ---- The RRHs. ---- */

static void transmit(const Sample *x, Work *w, dc *precoder, double *power, double *fronthaul) {
    FOR(r, R) fronthaul[r] = cholesky(w->roots[r], x->quantization + r * N * N, N) ? 0 : INFINITY;
    FOR(r, R) {
        const dc *rf = x->rf + r * M * N, *digital = x->digital + r * N * BEAMS;
        product(precoder + r * M * BEAMS, rf, digital, M, N, BEAMS);
        FOR(n, N) {
            dc *row = w->columns[r] + n * COLUMNS;
            memcpy(row, digital + n * BEAMS, BEAMS * sizeof(dc));
            FOR(q, FORWARDED / N)
                product(row + BEAMS + q * N, x->cancellation + ((r * N + n) * R + q) * N, w->roots[q], 1, N, N);
        }
        memcpy(w->sent[r], x->quantization + r * N * N, sizeof w->sent[r]);
        add_outer(w->sent[r], w->columns[r], N, COLUMNS);
        inner_product(w->square, rf, rf, M, N);
        power[r] = trace(w->square, w->sent[r], N);
        if (isinf(fronthaul[r])) continue;

        /* Whitening first keeps the load accurate when Omega is nearly singular. */
        memcpy(w->square, w->roots[r], sizeof w->roots[r]);
        memcpy(w->wide, w->columns[r], sizeof w->columns[r]);
        divide(w->square, w->wide, N, COLUMNS);
        memset(w->square, 0, sizeof w->square);
        add_outer(w->square, w->wide, N, COLUMNS);
        fronthaul[r] = bits(w->square, N);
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

/* The rate of the user in `w`, and its MMSE combiner. */
static double decode(Work *w, dc *combiner) {
    memcpy(w->square, w->disturbance, sizeof w->disturbance);
    add_outer(w->square, w->signal, A, D);
    memcpy(combiner, w->signal, sizeof w->signal);
    divide(w->square, combiner, A, D);
    memcpy(w->wide, w->signal, sizeof w->signal);
    divide(w->disturbance, w->wide, A, D);
    inner_product(w->square, w->signal, w->wide, A, D);
    return bits(w->square, D);
}

/* ---- The constraints. ---- */

/* Unlike fmax, this keeps a NaN. */
static double worse(double a, double b) { return isnan(a) || a > b ? a : b; }

static double analog_excess(const dc *rf) {
    double worst = 0, step = 2 * PI / (1 << UNROLLED_PHASE_BITS);
    FOR(i, R * M * N) {
        int wired = !UNROLLED_SUBARRAY || i / N % M * N / M == i % N;
        worst = worse(worst, fabs(cabs(rf[i]) - wired));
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

int unrolled_report(const unrolled_problem *problem, const unrolled_design *design, const Report *report, size_t count) {
    Work *w = malloc(sizeof(Work));
    if (!w) return UNROLLED_NO_MEMORY;
    FOR(at, count * S) {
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
        double *power = report->power + at * R, *fronthaul = report->fronthaul + at * R;
        transmit(&x, w, (dc *)report->precoder + at * R * M * BEAMS, power, fronthaul);
        FOR(k, K) {
            receive(&x, w, k, row_of(problem->noise, b)[k]);
            report->rates[at * K + k] = decode(w, (dc *)report->combiner + (at * K + k) * A * D);
        }
        double worst = analog_excess(x.rf);
        FOR(r, R) {
            worst = worse(worst, power[r] / row_of(problem->power, b)[r] - 1);
            worst = worse(worst, fronthaul[r] / row_of(problem->capacity, b)[r] - 1);
        }
        report->excess[at] = UNROLLED_MULTIVARIATE && !has_order(x.cancellation, w->waiting) ? INFINITY : worst;
    }
    free(w);
    return UNROLLED_OK;
}
