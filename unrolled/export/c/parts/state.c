/* ---- What the layers read and pass on. Noise and power limits are 1, and rates are in nats. ---- */

typedef struct {
    vc h[R][M * K];                       /* behind the present combiners */
    vc rows[R][ONLY_IF(A > 1, M * ROWS)]; /* to each user antenna */
    vc rf[R][ONLY_IF(UNROLLED_GIVEN_RF, M * N)];
    vc error[ONLY_IF(UNROLLED_GIVEN_ERROR, R * K * N * N)]; /* F^H E F */
    vc overlaps[R][ONLY_IF(MOVES_RF && S == 1, K * K)];     /* H^H H */
    vf gains[R][K];                                         /* its diagonal */
    vf floor[K];                                            /* the gain below which a link counts as blocked */
    vf capacity[R], cost[R], all_cost, given_weights[USERS];
    vf weights[K]; /* those of a fair objective follow the rates */
    vf serving[ONLY_IF(UNROLLED_SERVING, R * USERS)], mask[ONLY_IF(UNROLLED_MASKED && MOVES_RF, R * M * N)];
    vf antenna[ONLY_IF(LOADED, R)], total[ONLY_IF(LOADED, R)]; /* an RRH's power limit over those */
    vf floors[ONLY_IF(UNROLLED_MIN_RATES, USERS)];
} Setting;

/* 1 where RRH r may carry stream k, else 0. */
#define SERVES(setting, r, k) (UNROLLED_SERVING ? (setting)->serving[UNROLLED_SERVING * ((r) * USERS + (k) / D)] : all(1))

/* 1 where RRH r has a phase shifter for entry i of its F, else 0. */
INLINE vf wiring(const Setting *setting, int r, int i) {
    return UNROLLED_MASKED && MOVES_RF ? setting->mask[r * M * N + i] : all(WIRED(i / N, i % N));
}

#define ROWS_OF(setting, r) (A > 1 ? (setting)->rows[r] : (setting)->h[r])
#define ERROR_OF(setting, r, k) ((setting)->error + UNROLLED_GIVEN_ERROR * ((r) * K + (k)) * N * N)

/* Clear the beams [N x K] of the users whom RRH r may not serve. */
INLINE void keep_served(const Setting *setting, int r, vc *precoder) {
    if (UNROLLED_SERVING) FOR(n, N) FOR(k, K) precoder[n * K + k] = cscale(precoder[n * K + k], SERVES(setting, r, k));
}

/* With multivariate compression, Z [N x K] is followed by more columns [N x R N], which act on the errors of all RRHs'
 * streams, scaled to unit power. */
#define Z_ENTRIES (N * K + UNROLLED_MULTIVARIATE * N * R * N)
#define ERRORS_OF(owner) ((owner)->precoder + UNROLLED_MULTIVARIATE * N * K)

/* N streams that are quantized one by one: V = T Z and Omega = T diag(noise) T^H. */
typedef struct {
    vc basis[N * N]; /* T^H */
    vc previous[N * K];
    vf noise[N], power;
    vc precoder[Z_ENTRIES];
    vf order; /* this RRH's place, or -1 while nothing is cancelled */
} Streams;

#define OWN_BYTES (offsetof(Streams, precoder) + N * K * sizeof(vc)) /* what independent compression uses */
#define CANCELS(streams) (UNROLLED_MULTIVARIATE && (streams)->order[0] >= 0) /* all lanes are in the same stage */

typedef struct {
    vc gram[N * N];    /* F^H F, damped */
    vc channel[N * K]; /* F^H H */
    Streams streams;
} Rrh;

typedef struct {
    Rrh rrh[R];
    vf rates[K]; /* before the last layer */
} State;

/* One RRH's analog stage. */
typedef struct {
    vc rf[M * N];
    vf turn[M * N]; /* the last change of the phases */
} Analog;

/* A design in the making. The analog stages are held once, since copies in each sample would crowd the caches. */
typedef struct {
    Analog analog[R];
    State states[S];
} Candidate;

/* The power of all that stream n quantizes. */
INLINE vf row_power(const Streams *streams, int n) {
    vf power = norm_squared(K, streams->precoder + n * K);
    return CANCELS(streams) ? power + norm_squared(R * N, ERRORS_OF(streams) + n * R * N) : power;
}

/* The amplitude [count x R N] of each stream's error at `count` receivers, for the streams' `channel` [R N x count]. */
INLINE void hear_errors(const State *state, int count, const vc *channel, vc *restrict out) {
    FOR(r, R) FOR(n, N) {
        vf root = vsqrt(state->rrh[r].streams.noise[n]);
        FOR(k, count) out[(k * R + r) * N + n] = cscale(cconj(channel[(r * N + n) * count + k]), root);
    }
    FOR(r, R) if (CANCELS(&state->rrh[r].streams))
        product(LEFT_H | ADD, count, N, R * N, channel + r * N * count, ERRORS_OF(&state->rrh[r].streams), out);
}

/* Each sample has a Setting and a State. A step takes all S of them or a single one. */
#define FOR_SAMPLES(s, samples) FOR(s, S == 1 ? 1 : (samples))

/* Give each sample what its digital stage sees of RRH r's analog one. */
static void share_analog(const Setting *settings, const Analog *analog, State *restrict states, int samples, int r) {
    Rrh *first = states->rrh + r;
    product(LEFT_H | HERMITIAN, N, M, N, analog[r].rf, analog[r].rf, first->gram);
    FOR(n, N) first->gram[n * N + n].re += GRAM_DAMPING * M;
    FOR_SAMPLES(s, samples) {
        Rrh *rrh = states[s].rrh + r;
        if (s) memcpy(rrh->gram, first->gram, sizeof rrh->gram);
        product(LEFT_H, N, M, K, analog[r].rf, settings[s].h[r], rrh->channel);
    }
}

#define PROBE_RRH(step, analog, rrh, bytes) \
    (PROBE(step, analog, sizeof(Analog)), PROBE(step, rrh, offsetof(Rrh, streams) + (bytes)))

/* Z Z^H + diag(noise), with this precoder: the covariance in the streams' basis. */
INLINE void stream_covariance(const Streams *streams, const vc *precoder, vc *restrict own) {
    product(RIGHT_H | HERMITIAN, N, K, N, precoder, precoder, own);
    if (CANCELS(streams)) product(RIGHT_H | HERMITIAN | ADD, N, R * N, N, ERRORS_OF(streams), ERRORS_OF(streams), own);
    FOR(n, N) own[n * N + n].re += streams->noise[n];
}

INLINE void drop_momentum(Streams *streams) { memcpy(streams->previous, streams->precoder, sizeof streams->previous); }

/* V and Omega at a `share` of their power. */
INLINE void scale_streams(Streams *streams, vf share) {
    vf amplitude = vsqrt(share);
    FOR(i, N * N) streams->basis[i] = cscale(streams->basis[i], amplitude);
    streams->power *= share;
}

/* T a T^H */
INLINE void out_of_basis(const Streams *streams, const vc *a, vc *restrict out, Scratch scratch) {
    LOCAL(vc, half, N * N);
    product(AS_IS, N, N, N, a, streams->basis, half);
    product(LEFT_H | HERMITIAN, N, N, N, streams->basis, half, out);
}

/* T^H a T */
INLINE void in_basis(const Streams *streams, const vc *a, vc *restrict out, Scratch scratch) {
    LOCAL(vc, half, N * N);
    product(AS_IS, N, N, N, streams->basis, a, half);
    product(RIGHT_H | HERMITIAN, N, N, N, half, streams->basis, out);
}

/* Sigma = V V^H + Omega, with this precoder. */
INLINE void covariance(const Streams *streams, const vc *precoder, vc *restrict sent, Scratch scratch) {
    LOCAL(vc, own, N * N);
    stream_covariance(streams, precoder, own);
    out_of_basis(streams, own, sent, scratch);
}
