/* ---- What the layers read and pass on (state.py). ----
 *
 * The noise and each RRH's power limit are scaled to 1, and rates are in nats. An RRH's digital stage is N streams that
 * are quantized one by one, with the noise powers q:
 *
 *     V = T Z        Omega = T diag(q) T^H
 *
 * The basis T is [N x N] and the precoder Z is [N x K]. By Hadamard's inequality, the fronthaul load is then at most
 * the sum over the streams of ln(1 + |row n of Z|^2 / q_n). */

/* The problem on one subcarrier. */
typedef struct {
    vc h[R_MAX][M * K];                                         /* the channels H, behind the present combiners */
    vc rows[R_MAX][ONLY_IF(A > 1, M * ROWS)];                   /* the channels to each antenna of each user */
    vc rf[R_MAX][ONLY_IF(UNROLLED_GIVEN_RF, M * N)];            /* the given F */
    vc error[ONLY_IF(UNROLLED_GIVEN_ERROR, R_MAX * K * N * N)]; /* F^H E F, for the estimation error's covariance E */
    vc overlaps[R_MAX][ONLY_IF(MOVES_RF && !WIDEBAND, K * K)];     /* H^H H */
    vf gains[R_MAX][K];                                         /* the diagonal of H^H H */
    vf floor[K];                                            /* the gain below which a link counts as blocked */
    vf damping[R_MAX];                                          /* what is added to the diagonal of F^H F / M */
    vf capacity[R_MAX];
    vf cost[R_MAX], all_cost; /* each RRH's power limit in units of the circuit power, and their sum */
    vf given_weights[USERS];
    vf weights[K]; /* the weights for the next step, which under a fair objective follow the rates */
    vf serving[ONLY_IF(UNROLLED_SERVING, R_MAX * USERS)], mask[ONLY_IF(UNROLLED_MASKED && MOVES_RF, R_MAX * M * N)];
    /* These are an RRH's power limit divided by that of one antenna, and by the total one. */
    vf antenna[ONLY_IF(HAS_FURTHER_POWER_LIMITS, R_MAX)], total[ONLY_IF(HAS_FURTHER_POWER_LIMITS, R_MAX)];
    vf min_rates[ONLY_IF(UNROLLED_MIN_RATES, USERS)];
    vf portion[ONLY_IF(POOLS, R_MAX)], turns[ONLY_IF(TAKES_TURNS, USERS)]; /* sharing.c plans these */
    vc bearing; /* exp(2 pi j s / SUBCARRIERS) for subcarrier s, which is its place in the band */
} Setting;

/* These are the multiple of RRH r's pooled limits, and the fronthaul, that the starts and layers give a subcarrier. */
#define PORTION(setting, r) (POOLS ? (setting)->portion[POOLS * (r)] : all(1))
#define OWN_CAPACITY(setting, r) ((setting)->capacity[r] * PORTION(setting, r))

/* This is above 0 where the starts favour stream k on a subcarrier. */
#define TURN(setting, k) ((setting)->turns[TAKES_TURNS * ((k) / D)])

/* This is 1 where RRH r may carry stream k, and otherwise 0. */
#define SERVES(setting, r, k) \
    (UNROLLED_SERVING ? (setting)->serving[UNROLLED_SERVING * ((r) * USERS + (k) / D)] : all(1))

/* Return 1 where RRH r has a phase shifter for entry i of its F, and otherwise 0. */
INLINE vf wiring(const Setting *setting, int r, int i) {
    return UNROLLED_MASKED && MOVES_RF ? setting->mask[r * M * N + i] : all(WIRED(i / N, i % N));
}

/* These are RRH r's channels [M x ROWS] to all user antennas, and its error covariance [N x N] for user k. */
#define ROWS_OF(setting, r) (A > 1 ? (setting)->rows[r] : (setting)->h[r])
#define ERROR_OF(setting, r, k) ((setting)->error + UNROLLED_GIVEN_ERROR * ((r) * K + (k)) * N * N)

/* Clear the beams [N x K] of the users whom RRH r may not serve. */
INLINE void keep_served(const Setting *setting, int r, vc *precoder) {
    if (UNROLLED_SERVING) FOR(n, N) FOR(k, K) precoder[n * K + k] = cscale(precoder[n * K + k], SERVES(setting, r, k));
}

/* With multivariate compression, Z [N x K] is followed by more columns [N x R N], which act on the errors of all RRHs'
 * streams, scaled to unit power. */
#define Z_ENTRIES (N * K + N * ERROR_COLUMNS)
#define ERRORS_OF(owner) ((owner)->precoder + UNROLLED_MULTIVARIATE * N * K)

/* One RRH's digital stage on one subcarrier. */
typedef struct {
    vc basis[N * N];        /* T^H */
    vc previous[N * K];     /* Z before the last layer, for the momentum */
    vf noise[N], power;     /* q, and tr(F Sigma F^H) */
    vc precoder[Z_ENTRIES]; /* Z */
    vf order;               /* this RRH's place in the order of quantization, or -1 while nothing is cancelled */
} Streams;

/* Independent compression uses only so many bytes of the Streams. */
#define OWN_BYTES (offsetof(Streams, precoder) + N * K * sizeof(vc))
/* All lanes are in the same stage of the search, so the first tells whether errors are cancelled. */
#define CANCELS(streams) (UNROLLED_MULTIVARIATE && (streams)->order[0] >= 0)

/* One RRH's digital stage, with what that sees of the analog stage. */
typedef struct {
    vc gram[N * N];    /* F^H F, damped */
    vc channel[N * K]; /* F^H H */
    Streams streams;
} Rrh;

/* A design on one subcarrier, but for the analog stages. */
typedef struct {
    vf rates[K]; /* before the last layer */
    Rrh rrh[R_MAX];
} State;

/* One RRH's analog stage. */
typedef struct {
    vc rf[M * N];
    vf turn[M * N]; /* the last change of the phases */
} Analog;

/* A design in the making. The analog stages are held once, since copies in each subcarrier would crowd the caches. */
typedef struct {
    Analog analog[R_MAX];
    State states[S_MAX];
} Candidate;

/* Only so many bytes of a lane's states, and of a Candidate, are in use. */
#define STATES_BYTES ((size_t)S * sizeof(State) - (size_t)(R_MAX - R) * sizeof(Rrh))
#define CANDIDATE_BYTES (offsetof(Candidate, states) + STATES_BYTES)

/* Return the power of all that stream n quantizes, which is the squared norm of row n of Z. */
INLINE vf row_power(const Streams *streams, int n) {
    vf power = norm_squared(K, streams->precoder + n * K);
    return CANCELS(streams) ? power + norm_squared(RRHS * N, ERRORS_OF(streams) + n * RRHS * N) : power;
}

/* Give the amplitudes `out` [count x R N] with which `count` receivers hear each stream's quantization error, for the
 * streams' `channel` [R N x count]. An error arrives from its own RRH, and from each RRH that cancels it. */
INLINE void hear_errors(const State *state, int count, const vc *channel, vc *restrict out, Scratch scratch) {
    FOR(r, R) FOR(n, N) {
        vf root = vsqrt(state->rrh[r].streams.noise[n]);
        FOR(k, count) out[(k * R + r) * N + n] = cscale(cconj(channel[(r * N + n) * count + k]), root);
    }
    FOR(r, R) if (CANCELS(&state->rrh[r].streams))
        product(LEFT_H | ADD, count, N, RRHS * N, channel + r * N * count, ERRORS_OF(&state->rrh[r].streams), out);
}

/* Give RRH r of each subcarrier F^H F and F^H H, for its present F. */
static void share_analog(const Setting *settings, const Analog *analog, State *restrict states, int r,
                         Scratch scratch) {
    Rrh *first = states->rrh + r;
    product(LEFT_H | HERMITIAN, N, M, N, analog[r].rf, analog[r].rf, first->gram);
    FOR(n, N) first->gram[n * N + n].re += settings->damping[r] * (float)M;
    FOR(s, S) {
        Rrh *rrh = states[s].rrh + r;
        if (s) memcpy(rrh->gram, first->gram, sizeof rrh->gram);
        product(LEFT_H, N, M, K, analog[r].rf, settings[s].h[r], rrh->channel);
    }
}

#define PROBE_RRH(step, analog, rrh, bytes) \
    (PROBE(step, analog, sizeof(Analog)), PROBE(step, rrh, offsetof(Rrh, streams) + (bytes)))

/* Give `own` [N x N] = Z Z^H + diag(q) for this `precoder`, which is Sigma in the streams' basis. */
INLINE void stream_covariance(const Streams *streams, const vc *precoder, vc *restrict own) {
    product(RIGHT_H | HERMITIAN, N, K, N, precoder, precoder, own);
    if (CANCELS(streams))
        product(RIGHT_H | HERMITIAN | ADD, N, RRHS * N, N, ERRORS_OF(streams), ERRORS_OF(streams), own);
    FOR(n, N) own[n * N + n].re += streams->noise[n];
}

INLINE void drop_momentum(Streams *streams) { memcpy(streams->previous, streams->precoder, sizeof streams->previous); }

/* Scale V and Omega to a `share` of their power, by scaling T. */
INLINE void scale_streams(Streams *streams, vf share) {
    vf amplitude = vsqrt(share);
    FOR(i, N * N) streams->basis[i] = cscale(streams->basis[i], amplitude);
    streams->power *= share;
}

/* Give `out` = T a T^H for a Hermitian a [N x N]. */
INLINE void out_of_basis(const Streams *streams, const vc *a, vc *restrict out, Scratch scratch) {
    LOCAL(vc, half, N * N);
    product(AS_IS, N, N, N, a, streams->basis, half);
    product(LEFT_H | HERMITIAN, N, N, N, streams->basis, half, out);
}

/* Give `out` = T^H a T for a Hermitian a [N x N]. */
INLINE void in_basis(const Streams *streams, const vc *a, vc *restrict out, Scratch scratch) {
    LOCAL(vc, half, N * N);
    product(AS_IS, N, N, N, streams->basis, a, half);
    product(RIGHT_H | HERMITIAN, N, N, N, half, streams->basis, out);
}

/* Give `sent` [N x N] = Sigma = V V^H + Omega, with this `precoder` for Z. */
INLINE void covariance(const Streams *streams, const vc *precoder, vc *restrict sent, Scratch scratch) {
    LOCAL(vc, own, N * N);
    stream_covariance(streams, precoder, own);
    out_of_basis(streams, own, sent, scratch);
}
