/* ---- What the layers read and pass on. Noise and power limits are 1, and rates are in nats. ---- */

typedef struct {
    vc h[R][M * K];
    vc overlaps[R][K * K]; /* H^H H */
#if UNROLLED_GIVEN_RF
    vc rf[R][M * N];
#endif
#if UNROLLED_GIVEN_ERROR
    vc error[R][K][N * N]; /* F^H E F */
#endif
    vf capacity[R], cost[R], weights[K];
} Setting;

/* N streams that are quantized one by one: V = T Z and Omega = T diag(noise) T^H. */
typedef struct {
    vc basis[N * N]; /* T^H */
    vc beams[N * K]; /* Z */
    vc previous[N * K];
    vf noise[N], power;
} Streams;

typedef struct {
    vc rf[M * N];
    vc channel[N * K]; /* F^H H */
    vc gram[N * N];    /* F^H F, damped */
    vf turn[M * N];    /* the last change of the phases */
    Streams streams;
} Rrh;

typedef struct {
    Rrh rrh[R];
    vf rates[K]; /* before the last layer */
} State;

/* Arrays whose size grows with the problem leave the stack when they would crowd it. */
#if R * (K + N) * (K + M) > 600
#define LOCAL static _Thread_local
#else
#define LOCAL
#endif

static void see_through(const vc *h, Rrh *restrict rrh) {
    product(LEFT_H, N, M, K, rrh->rf, h, rrh->channel);
    product(LEFT_H | HERMITIAN, N, M, N, rrh->rf, rrh->rf, rrh->gram);
    FOR(n, N) rrh->gram[n * N + n].re += GRAM_DAMPING * M;
}

/* Sigma = V V^H + Omega, with these beams. */
INLINE void covariance(const Streams *streams, const vc *beams, vc *restrict sent) {
    LOCAL vc own[N * N], half[N * N];
    product(RIGHT_H | HERMITIAN, N, K, N, beams, beams, own);
    FOR(n, N) own[n * N + n].re += streams->noise[n];
    product(PLAIN, N, N, N, own, streams->basis, half);
    product(LEFT_H | HERMITIAN, N, N, N, streams->basis, half, sent);
}

/* T^H a T */
INLINE void in_basis(const Streams *streams, const vc *a, vc *restrict out) {
    LOCAL vc half[N * N];
    product(PLAIN, N, N, N, streams->basis, a, half);
    product(RIGHT_H | HERMITIAN, N, N, N, half, streams->basis, out);
}
