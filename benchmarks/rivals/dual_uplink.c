/* Precoding by uplink-downlink duality, for single-antenna users, one power limit and a noise power of 1.
 *
 * The channel H [B, K, M] and the precoder W [B, M, K] are complex64, with y = H W s. Every optimal beam is an MMSE
 * receiver of the dual uplink, so the state is that uplink's K powers q. A round is one inverse
 * B = (G + diag(1 / q))^-1 of the Gram matrix G = H H^H, and the beams are the columns of H^H B.
 *
 *   SUM_RATE            One round is regularised zero forcing with water-filling. Further rounds water-fill with a
 *                       price on the interference that each user causes.
 *   MAX_MIN, MIN_POWER  The fixed points of duality, which converge to the global optimum.
 *
 * Eight instances share each vector for G and all K x K work. Only the product W = H^H X runs instance by instance.
 * K and M must be multiples of 4:
 *
 *   cc -O3 -mavx2 -mfma -fno-math-errno -shared -fPIC -DK=16 -DM=64 dual_uplink.c
 */
#include <immintrin.h>

#define LANES 8
#define CHUNK (M % 16 ? 4 : 16) /* antennas that are transposed into lanes at a time */
#define FOR(i, n) for (int i = 0; i < (n); i++)
#define UNROLL _Pragma("GCC unroll 16")
#define ALL _mm256_set1_ps
#define MAX _mm256_max_ps
#define MIN _mm256_min_ps

typedef float real __attribute__((vector_size(4 * LANES)));
typedef struct {
    real re, im;
} complex;

enum { SUM_RATE, MAX_MIN, MIN_POWER };

/* What the uplink's MMSE receivers achieve at the powers q. */
typedef struct {
    real own[K];     /* (B G)_kk, the gain of user k's beam to that user */
    real gain[K];    /* its SINR for each unit of its uplink power, own_k / B_kk */
    real needed[K];  /* the power for an SINR of 1, which is 1 / gain_k */
    real price[K];   /* the sum over j != k of |B_kj|^2 / B_jj */
    real leak[K][K]; /* |B_kj|^2 off the diagonal */
} uplink;

/* Transpose an 8 x 8 block of floats in place. */
static inline void transpose(real *x) {
    real pairs[8], quads[8];
    UNROLL FOR(i, 4) {
        pairs[2 * i] = _mm256_unpacklo_ps(x[2 * i], x[2 * i + 1]);
        pairs[2 * i + 1] = _mm256_unpackhi_ps(x[2 * i], x[2 * i + 1]);
    }
    UNROLL FOR(i, 2) UNROLL FOR(j, 2) {
        quads[4 * i + 2 * j] = _mm256_shuffle_ps(pairs[4 * i + j], pairs[4 * i + j + 2], 0x44);
        quads[4 * i + 2 * j + 1] = _mm256_shuffle_ps(pairs[4 * i + j], pairs[4 * i + j + 2], 0xee);
    }
    UNROLL FOR(i, 4) {
        x[i] = _mm256_permute2f128_ps(quads[i], quads[i + 4], 0x20);
        x[i + 4] = _mm256_permute2f128_ps(quads[i], quads[i + 4], 0x31);
    }
}

/* Add a conj(b) to the sum, in four fused multiply-adds. */
static inline void add_product(complex *sum, complex a, complex b) {
    sum->re += a.re * b.re;
    sum->im += a.im * b.re;
    sum->re += a.im * b.im;
    sum->im -= a.re * b.im;
}

/* The lower triangle of G = H H^H for the eight channels h, in blocks of 2 x 2 that stay in registers. */
static void gram(const float *h[LANES], complex G[K][K]) {
    complex rows[K][CHUNK];
    for (int first = 0; first < M; first += CHUNK) {
        FOR(k, K) FOR(m, CHUNK / 4) {
            real x[LANES];
            UNROLL FOR(lane, LANES) x[lane] = _mm256_loadu_ps(h[lane] + 2 * (k * M + first + 4 * m));
            transpose(x);
            UNROLL FOR(a, 4) rows[k][4 * m + a] = (complex){x[2 * a], x[2 * a + 1]};
        }
        for (int i = 0; i < K; i += 2) {
            for (int j = 0; j <= i; j += 2) {
                complex g00 = {0}, g01 = {0}, g10 = {0}, g11 = {0};
                if (first) g00 = G[i][j], g01 = G[i][j + 1], g10 = G[i + 1][j], g11 = G[i + 1][j + 1];
                _Pragma("GCC unroll 1") FOR(m, CHUNK) {
                    complex a0 = rows[i][m], a1 = rows[i + 1][m], b0 = rows[j][m], b1 = rows[j + 1][m];
                    add_product(&g00, a0, b0);
                    add_product(&g10, a1, b0);
                    add_product(&g01, a0, b1);
                    add_product(&g11, a1, b1);
                }
                G[i][j] = g00, G[i][j + 1] = g01, G[i + 1][j] = g10, G[i + 1][j + 1] = g11;
            }
        }
    }
}

/* The lower triangle of B = (G + diag(1 / q))^-1 = U U^H, where U = L^-H for the Cholesky factor L. */
static void invert(complex G[K][K], const real *q, complex B[K][K]) {
    complex L[K][K], U[K][K];
    real reciprocal[K]; /* of L's diagonal */
    FOR(j, K) {
        real pivot = G[j][j].re + 1 / q[j], imaginary = {0}; /* two sums halve the chain of dependent additions */
        FOR(k, j) {
            pivot -= L[j][k].re * L[j][k].re;
            imaginary += L[j][k].im * L[j][k].im;
        }
        reciprocal[j] = 1 / _mm256_sqrt_ps(MAX(pivot - imaginary, 1 / q[j]));
        for (int i = j + 1; i < K; i++) {
            complex sum = {0};
            FOR(k, j) add_product(&sum, L[i][k], L[j][k]);
            L[i][j] = (complex){(G[i][j].re - sum.re) * reciprocal[j], (G[i][j].im - sum.im) * reciprocal[j]};
        }
    }
    FOR(i, K) {
        U[i][i] = (complex){reciprocal[i], ALL(0)};
        FOR(j, i) {
            complex sum = {0};
            for (int k = j; k < i; k++) add_product(&sum, U[j][k], L[i][k]);
            U[j][i] = (complex){-sum.re * reciprocal[i], -sum.im * reciprocal[i]};
        }
    }
    FOR(i, K) FOR(j, i + 1) {
        complex sum = {0};
        for (int k = i; k < K; k++) add_product(&sum, U[i][k], U[j][k]);
        B[i][j] = sum;
    }
}

/* Fill `up` from the lower triangles of G and B. */
static inline void observe(complex G[K][K], complex B[K][K], uplink *restrict up) {
    real reciprocal[K];
    FOR(k, K) {
        up->own[k] = B[k][k].re * G[k][k].re;
        up->price[k] = ALL(0);
        reciprocal[k] = 1 / B[k][k].re;
    }
    FOR(i, K) FOR(j, i) {
        real product = B[i][j].re * G[i][j].re + B[i][j].im * G[i][j].im;
        real leak = B[i][j].re * B[i][j].re + B[i][j].im * B[i][j].im;
        up->own[i] += product;
        up->own[j] += product;
        up->leak[i][j] = up->leak[j][i] = leak;
        up->price[i] += leak * reciprocal[j];
        up->price[j] += leak * reciprocal[i];
    }
    FOR(k, K) {
        up->own[k] = MAX(up->own[k], ALL(1e-20f));
        up->gain[k] = up->own[k] * reciprocal[k];
        up->needed[k] = 1 / up->gain[k];
    }
}

/* Water-fill p_k = 1 / (1 / mu + price_k / q_k^2) - needed_k, and return the level mu at which they add up to `power`.
 * Newton's method starts from the last round's level. A trace of power lets a user who was dropped come back. */
static inline real water_fill(const uplink *up, const real *q, float power, real mu, int round, real *restrict p) {
    real price[K];
    FOR(k, K) price[k] = up->price[k] / (q[k] * q[k]);
    if (!round) {
        FOR(k, K) mu += up->needed[k];
        mu = MIN((mu + power) / K, ALL(power));
    }
    FOR(step, round ? 2 : 4) {
        real sum = {0}, slope = {0};
        FOR(k, K) {
            real discount = _mm256_rcp_ps(1 + mu * price[k]), filled = mu * discount - up->needed[k];
            sum += MAX(filled, ALL(0));
            slope += _mm256_and_ps(discount * discount, _mm256_cmp_ps(filled, ALL(0), _CMP_GT_OQ));
        }
        mu = MIN(MAX(mu + (power - sum) / (slope + 1e-9f), mu / 4), mu * 4);
    }
    FOR(k, K) p[k] = MAX(mu / (1 + mu * price[k]) - up->needed[k], ALL(1e-5f * power));
    return mu;
}

/* Scale the powers p so that they add up to `power`. */
static inline void spend(float power, real *p) {
    real total = {0};
    FOR(k, K) total += p[k];
    real factor = power / total;
    FOR(k, K) p[k] *= factor;
}

/* The squared norm of each beam, (B G B)_jj = B_jj own_j - the sum over k != j of |B_jk|^2 / q_k. */
static inline void beam_norms(complex B[K][K], uplink *restrict up, const real *over_q, real *restrict norm) {
    FOR(k, K) up->leak[k][k] = ALL(0);
    FOR(j, K) {
        real sum = B[j][j].re * up->own[j];
        FOR(k, K) sum -= up->leak[j][k] * over_q[k];
        norm[j] = MAX(sum, 1e-4f * B[j][j].re * up->own[j]);
    }
}

/* The downlink powers p that give every user the `sinr`. The system is an M-matrix, so it needs no pivoting. */
static inline void equalize(const uplink *up, const real *over_q, const real *norm, real sinr, real *restrict p) {
    real A[K][K];
    FOR(k, K) {
        FOR(j, K) A[k][j] = -up->leak[k][j] * over_q[k] * over_q[k];
        A[k][k] = up->own[k] * up->own[k] / sinr;
        p[k] = ALL(1);
    }
    FOR(k, K) {
        real reciprocal = A[k][k] = 1 / A[k][k];
        for (int i = k + 1; i < K; i++) {
            real factor = A[i][k] * reciprocal;
            for (int j = k + 1; j < K; j++) A[i][j] -= factor * A[k][j];
            p[i] -= factor * p[k];
        }
    }
    for (int k = K - 1; k >= 0; k--) {
        for (int j = k + 1; j < K; j++) p[k] -= A[k][j] * p[j];
        p[k] *= A[k][k];
    }
    FOR(k, K) p[k] *= norm[k];
}

/* X = B diag(sqrt(p / norm)) for each lane, with four interleaved complex entries of a row in each vector. */
static inline void unpack(complex B[K][K], const real *p, const real *norm, real X[LANES][K][K / 4]) {
    real scale[K];
    FOR(k, K) scale[k] = _mm256_sqrt_ps(p[k] / norm[k]);
    FOR(k, K) FOR(j, K / 4) {
        real x[LANES];
        UNROLL FOR(a, 4) {
            int column = 4 * j + a;
            complex entry = column <= k ? B[k][column] : (complex){B[column][k].re, -B[column][k].im};
            x[2 * a] = entry.re * scale[column];
            x[2 * a + 1] = entry.im * scale[column];
        }
        transpose(x);
        UNROLL FOR(lane, LANES) X[lane][k][j] = x[lane];
    }
}

/* W = H^H X for one instance, in tiles that stay in registers. */
static void lift(const float *h, real X[K][K / 4], float *w) {
    enum { VECTORS = K % 8 ? 1 : 2, ROWS = 4 };
    real turned[K][K / 4]; /* -i X */
    FOR(k, K) FOR(j, K / 4) turned[k][j] = _mm256_permute_ps(X[k][j], 0xb1) * (real){1, -1, 1, -1, 1, -1, 1, -1};
    for (int m = 0; m < M; m += ROWS) {
        for (int j = 0; j < K / 4; j += VECTORS) {
            real sum[ROWS][VECTORS] = {0};
            _Pragma("GCC unroll 2") FOR(k, K) {
                const float *entries = h + 2 * (k * M + m);
                UNROLL FOR(a, ROWS) UNROLL FOR(b, VECTORS) sum[a][b] += ALL(entries[2 * a]) * X[k][j + b];
                UNROLL FOR(a, ROWS) UNROLL FOR(b, VECTORS) sum[a][b] += ALL(entries[2 * a + 1]) * turned[k][j + b];
            }
            UNROLL FOR(a, ROWS) UNROLL FOR(b, VECTORS) _mm256_storeu_ps(w + 2 * (m + a) * K + 8 * (j + b), sum[a][b]);
        }
    }
}

/* Precode `count` instances in one round or more. `level` is the power limit, or for MIN_POWER each user's SINR. */
void precode(const float *H, float *W, int count, float level, int mode, int rounds) {
    for (int first = 0; first < count; first += LANES) {
        const float *h[LANES];
        complex G[K][K], B[K][K];
        real q[K], p[K], over_q[K], norm[K], mu = ALL(0), X[LANES][K][K / 4];
        uplink up;

        FOR(lane, LANES) h[lane] = H + 2L * K * M * (first + lane < count ? first + lane : count - 1);
        gram(h, G);
        FOR(k, K) p[k] = mode == MIN_POWER ? (real)(level / G[k][k].re) : (real)ALL(level / K);
        FOR(round, rounds) {
            FOR(k, K) q[k] = p[k];
            invert(G, q, B);
            observe(G, B, &up);
            if (mode == MIN_POWER) {
                FOR(k, K) p[k] = up.needed[k] * level;
                continue;
            }
            if (mode == SUM_RATE) mu = water_fill(&up, q, level, mu, round, p);
            else FOR(k, K) p[k] = up.needed[k];
            spend(level, p);
        }

        /* For the sum rate, the next round's uplink powers serve as the downlink's. */
        FOR(k, K) over_q[k] = 1 / q[k];
        beam_norms(B, &up, over_q, norm);
        if (mode != SUM_RATE) {
            real sinr = ALL(mode == MAX_MIN ? 1e30f : level);
            if (mode == MAX_MIN) FOR(k, K) sinr = MIN(sinr, q[k] * up.gain[k]);
            equalize(&up, over_q, norm, sinr, p);
            if (mode == MAX_MIN) spend(level, p);
        }
        unpack(B, p, norm, X);
        FOR(lane, LANES) if (first + lane < count) lift(h[lane], X[lane], W + 2L * K * M * (first + lane));
    }
}
