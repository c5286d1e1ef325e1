/* ---- A caller's designs, as complex matrices in double. ----
 *
 * A vector of doubles has half as many lanes as one of floats, so designs are read and written half by half. The
 * functions whose names begin with w are the namesakes of those in algebra.c. */

#define HALF (LANES / 2)

typedef float vh __attribute__((vector_size(sizeof(vf) / 2), may_alias));
typedef struct {
    vd re, im;
} wc;

#define WZERO ((wc){{0}, {0}})

INLINE wc wconj(wc a) { return (wc){a.re, -a.im}; }
INLINE wc wscale(wc a, vd b) { return (wc){a.re * b, a.im * b}; }
INLINE wc wmac(wc sum, wc a, wc b) {
    return (wc){sum.re + a.re * b.re - a.im * b.im, sum.im + a.re * b.im + a.im * b.re};
}
INLINE vd wsqrt(vd x) {
    FOR(lane, HALF) x[lane] = sqrt(x[lane]);
    return x;
}

/* `widen` converts one `half` of `count` vectors of floats to doubles, and `narrow` converts them back. */
INLINE void widen(int count, const void *from, int half, void *to) {
    FOR(i, count) CONVERT(HALF, ((const vh *)from)[2 * i + half], ((vd *)to)[i]);
}
INLINE void narrow(int count, const void *from, int half, void *to) {
    FOR(i, count) CONVERT(HALF, ((const vd *)from)[i], ((vh *)to)[2 * i + half]);
}

/* Set a [n x n] to the identity. */
INLINE void widentity(int n, wc *a) { FOR(i, n * n) a[i] = (wc){(i / n == i % n) - (vd){0}, {0}}; }

/* Return Re tr(a^H b) for two matrices of `count` entries. */
INLINE vd winner(int count, const wc *a, const wc *b) {
    vd sum = {0};
    FOR(i, count) sum = sum + a[i].re * b[i].re + a[i].im * b[i].im;
    return sum;
}

/* Compute out [rows x columns] = a [rows x depth] b [depth x columns], in the `form` that `product` takes. */
INLINE void wproduct(int form, int rows, int depth, int columns, const wc *a, const wc *b, wc *restrict out) {
    FOR(i, rows) FOR(j, form & LOWER ? i + 1 : columns) {
        wc sum = form & ADD ? out[i * columns + j] : WZERO;
        FOR(d, depth)
            sum = wmac(sum, form & LEFT_H ? wconj(a[d * rows + i]) : a[i * depth + d],
                       form & RIGHT_H ? wconj(b[j * depth + d]) : b[d * columns + j]);
        if (form & LOWER && i == j) sum.im = (vd){0};
        if (form & LOWER) out[j * columns + i] = wconj(sum);
        out[i * columns + j] = sum;
    }
}

/* Overwrite a [n x n] = U^H U by its upper triangular Cholesky factor U, and x [n x columns] by U^-H x. Unless a is
 * positive definite, both get NaN. */
INLINE void wwhiten(int n, int columns, wc *restrict a, wc *restrict x) {
    FOR(j, n) {
        vd inverse = 1 / wsqrt(a[j * n + j].re);
        FOR(c, n) a[j * n + c] = c < j ? WZERO : wscale(a[j * n + c], inverse);
        FOR(c, columns) x[j * columns + c] = wscale(x[j * columns + c], inverse);
        for (int i = j + 1; i < n; i++) {
            wc ratio = {-a[j * n + i].re, a[j * n + i].im};
            FOR(c, n) a[i * n + c] = wmac(a[i * n + c], ratio, a[j * n + c]);
            FOR(c, columns) x[i * columns + c] = wmac(x[i * columns + c], ratio, x[j * columns + c]);
        }
    }
}

/* Return the trace of a Hermitian matrix a [n x n]. */
INLINE vd wtrace(int n, const wc *a) {
    vd sum = {0};
    FOR(i, n) sum += a[i * n + i].re;
    return sum;
}

/* Add `value` to the diagonal of a [n x n]. */
INLINE void wadd_diagonal(int n, wc *a, vd value) { FOR(i, n) a[i * n + i].re += value; }

/* Return the floor on Omega [n x n], from the traces of V V^H and of Omega, and the capacity in nats. The best Omega is
 * often singular, and the floor only lowers the fronthaul load. */
INLINE vd noise_floor(int n, vd signal, vd noise, vd capacity) {
    vd level = (signal + noise) / (1 + (double)FLOOR_FALL * capacity) + (double)FLOOR_REST / n * noise;
    return (double)QUANTIZATION_FLOOR * level;
}

/* The lanes of one half whose instances are not refused. */
typedef struct {
    const unrolled_problem *problem;
    size_t first; /* the instance in the first seat */
    Frame *frames;
    const Split *split;
    int half, count, lanes[HALF];
} Half;

#define FOR_LANES(lane, of) for (int at_ = 0, lane; at_ < (of)->count && (lane = (of)->lanes[at_], 1); at_++)

/* These return what a lane of a half holds: its seat, its instance's frame and index, and its piece. */
INLINE int seat_of(const Half *of, int lane) { return (of->half * HALF + lane) & (of->split->seats - 1); }
INLINE Frame *frame_of(const Half *of, int lane) { return of->frames + seat_of(of, lane); }
INLINE size_t instance_of(const Half *of, int lane) { return of->first + seat_of(of, lane); }
INLINE Piece piece_of(const Half *of, int lane, int s, int r) {
    return piece_in(of->split, of->half * HALF + lane, s, r);
}

/* Return one half of the tile whose `count` instances begin at `first`. */
INLINE Half half_of(const unrolled_problem *problem, size_t first, int count, Frame *frames, int half,
                    Scratch scratch) {
    Half found = {problem, first, frames, scratch.split, half, 0, {0}};
    FOR(lane, HALF) if (seat_of(&found, lane) < count && frame_of(&found, lane)->status == UNROLLED_OK)
        found.lanes[found.count++] = lane;
    return found;
}

/* Return the problem's index of a lane's RRH r. */
INLINE int given_rrh(const Half *of, int lane, int r) { return frame_of(of, lane)->rrhs[piece_of(of, lane, 0, r).rrh]; }

/* These name the caller's arrays. A matrix of the first has ANTENNAS rows, and one of the others has CHAINS. */
enum { RF, DIGITAL, QUANTIZATION, CANCELLATION };

/* Copy the matrix of each lane's subcarrier s and RRH r `out` to the caller's array, or in from it. That of
 * CANCELLATION acts on RRH q's error. Ghosts write nothing, and of all subcarriers only the first writes RF. */
INLINE void exchange(const Half *of, int out, int kind, const double *array, int s, int r, int q, wc *restrict matrix) {
    int rows = kind == RF ? ANTENNAS : CHAINS, columns = kind == DIGITAL ? K : CHAINS;
    int blocks = kind == CANCELLATION ? RRHS : 1;
    if (!out) memset(matrix, 0, rows * columns * sizeof(wc));
    FOR_LANES(lane, of) {
        Piece piece = piece_of(of, lane, s, r);
        if (out && (!piece.is_real || (kind == RF && piece.subcarrier))) continue;
        size_t b = instance_of(of, lane);
        size_t rrh = (kind == RF ? b : b * SUBCARRIERS + piece.subcarrier) * RRHS + given_rrh(of, lane, r);
        dc *own = (dc *)array + (rrh * rows * blocks + (blocks > 1 ? given_rrh(of, lane, q) : 0)) * columns;
        FOR(i, rows) FOR(j, columns) {
            dc *entry = own + i * blocks * columns + (kind == DIGITAL ? given_stream(frame_of(of, lane), j) : j);
            if (out) *entry = (dc){matrix[i * columns + j].re[lane], matrix[i * columns + j].im[lane]};
            else matrix[i * columns + j].re[lane] = entry->re, matrix[i * columns + j].im[lane] = entry->im;
        }
    }
}
#define FETCH(of, ...) exchange(of, 0, __VA_ARGS__)
#define PUT(of, ...) exchange(of, 1, __VA_ARGS__)

/* Return each lane's power limit for its RRH r. */
INLINE vd power_limits(const Half *of, int r) {
    vd limits = (vd){0} + 1;
    FOR_LANES(lane, of) limits[lane] = power_of(of->problem, instance_of(of, lane), given_rrh(of, lane, r));
    return limits;
}

/* Return each lane's fronthaul capacity for its RRH r, in nats. */
INLINE vd capacities(const Half *of, int r) {
    vd nats = (vd){0} + 1;
    FOR_LANES(lane, of)
        nats[lane] = fmax(capacity_of(of->problem, instance_of(of, lane), given_rrh(of, lane, r)), LEAST_CAPACITY);
    return nats;
}

/* Give the analog stage `rf` [ANTENNAS x CHAINS] of RRH r where the network does not move it. It is the given one, or
 * the wired part of the Fourier matrix. */
INLINE void fixed_stage(const Half *of, int r, wc *restrict rf, Scratch scratch) {
    LOCAL(dc, roots, ANTENNAS);
    if (UNROLLED_GIVEN_RF) FETCH(of, RF, of->problem->rf, 0, r, 0, rf);
    if (UNROLLED_GIVEN_RF) return;
    FOR(m, ANTENNAS) roots[m] = (dc){cos(2 * PI / ANTENNAS * m), sin(2 * PI / ANTENNAS * m)};
    FOR(m, ANTENNAS) FOR(n, CHAINS) {
        dc entry = WIRED(m, n) ? roots[m * n % ANTENNAS] : (dc){0, 0};
        rf[m * CHAINS + n] = (wc){entry.re - (vd){0}, entry.im - (vd){0}};
    }
}
