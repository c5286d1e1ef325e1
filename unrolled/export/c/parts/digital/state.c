/* ---- What the rounds read and write. ----
 *
 * Noise has the power 1, and rates are in nats, summed over the subcarriers. */

/* The caller's numbers beside the channel, with powers in a first unit. They stay while all instances share them. */
typedef struct {
    vf weights[USERS], minimum[USERS], bounds[LIMITS], circuit;
    vf relative[USERS]; /* the square root of the first user's noise over each user's */
    vi serving[ONLY_IF(UNROLLED_SERVING, USERS)][R];
    double root[LANES];      /* the square root of that unit */
    double amplitude[LANES]; /* the same over the root of the first user's noise */
    vf roots, amplitudes;    /* both again, in this precision */
    vi status;
    int loaded;
} Given;

/* The problem, in a unit of power in which the first start sends 1 on each subcarrier. */
typedef struct {
    vc h[S][ROWS][PADDED]; /* y = h x */
    vc gram[ONLY_IF(BY_GRAM, S)][ONLY_IF(BY_GRAM, K * K)];
    vf gains[USERS];   /* the squared norm of the channel from the serving RRHs, as a mean over the subcarriers */
    vf weights[USERS]; /* with rate targets, see `target_of` */
    vf minimum[USERS], bounds[LIMITS];
    vf least_sinr[USERS]; /* for the least power, that of each of a user's streams if all were alike */
    vf circuit; /* the circuit power, which counts in the lanes that are `frugal` */
    vf factors[USERS]; /* by which the caller's channel was multiplied */
    vf unit;    /* in the unit of `Given` */
    vi frugal;
    vi abandons; /* whether a user with a minimum rate is out of reach */
    /* The distinct serving sets of all lanes, and the number of each user's. */
    int set_count;
    unsigned char sets[ONLY_IF(UNROLLED_SERVING, USERS * LANES)][R];
    vi set_of[USERS];
} Instance;

/* All that a design follows from. */
typedef struct {
    vf uplink[S][K], downlink[S][K]; /* the powers q and p */
    vc combiners[ONLY_IF(A > 1, S)][ONLY_IF(A > 1, K)][A];
    vf multipliers[LIMITS];
} Point;

/* What the beams of a point give. Each has the power 1. */
typedef struct {
    vf uplink[S][K];              /* the powers for which they were made */
    vf own[S][K], cross[S][K][K]; /* cross[j][k] is the gain of beam k at stream j, and zero for j = k */
    vf price[S][K];               /* the uplink's noise behind each beam, which is the price of its power */
    vf disturbance[S][K];         /* the uplink's noise and interference behind each beam */
    vf error[S][K][ONLY_IF(UNROLLED_SERVING, K)]; /* the MSE of stream j at the antennas of stream k */
    vf radiated[ONLY_IF(LIMITS > 1, S)][K][BAND_LEAVES];
    vf scale[S][K]; /* the squared factor that gives a row of `beams` the power 1 */
    vc inverse[ONLY_IF(BY_GRAM, S)][K][K];
    vc beams[S][K][PADDED];                           /* conjugated */
    vc heard[ONLY_IF(A > 1, S)][ROWS][ONLY_IF(A > 1, K)]; /* h times the rows of `beams` */
    vf strain;                                        /* how many times the rounding error may grow */
} Reception;

/* What each stream's user receives behind its combiner. The interference includes the noise. */
typedef struct {
    vf signal[S][K], interference[S][K];
} Downlink;

/* For each stream, the other state of being on or off; see switching.c. */
typedef struct {
    vf gain[S][K], hope[S][K], uplink[S][K];
} Switches;

typedef struct {
    Point point; /* within the limits */
    Switches switches;
    vf score;
    vi unfinished; /* whether its start ran out of rounds */
} Found;

/* What one start carries from round to round beside its point. */
typedef struct {
    vf level;      /* of the rate targets */
    vf elasticity; /* the slope of the logarithm of the priced power in that of all rates */
    vf age, score; /* the rounds over which momentum has built up, and the last one's score */
    vf step_sizes[LIMITS], excess[LIMITS], velocity[LIMITS];
    vc combiners[ONLY_IF(A > 1, S)][ONLY_IF(A > 1, K)][A]; /* the last round's, before momentum */
    vi held[S][K];     /* streams that keep their power in the first round */
    vi switched[S][K]; /* streams that its rounds have switched */
} Memory;

/* Arrays that no function keeps beyond its call. They are here because the stack is small. */
#define GRAM_ROWS ((K + 3) / 4 * 4)
#define CHUNK 8 /* the antennas that gram.c takes at a time */
#define ROW_VECTORS ((2 * K + LANES - 1) / LANES) /* of a row of W */
#define SPACE (UNROLLED_SERVING || T < K ? SMALLER(T, K) : 1) /* the largest system among the antennas */
typedef struct {
    vc rows[ONLY_IF(!BY_GRAM, ROWS)][PADDED], streams[ONLY_IF(!BY_GRAM, K)][PADDED];
    vc beams[ONLY_IF(!BY_GRAM, K)][PADDED];
    vc heard[ROWS][K], matrix[LARGER(K * K, (SPACE + K) * (SPACE + 1))];
    vc factor[LARGER(K * K, (SPACE + K) * (SPACE + 1))];
    vc columns[ONLY_IF(!BY_GRAM, K)][K];
    vf ridge[K], roots[K], errors[K], whitening[ONLY_IF(!BY_GRAM, T)];
    vf slopes[S * K], floors[S * K], poured[S * K], shares[S][K], next[S][K];
    vf jacobian[ONLY_IF(TARGETS, USERS)][USERS], kept[ONLY_IF(TARGETS, USERS)][USERS], sides[2][USERS];
    vf units[USERS], rates[USERS], worth[USERS], noise[BANDS];
    vf used[3][LIMITS];
    vc small[4][A][A], stacked[2][(A + D) * A];
    vf planes[3][GRAM_ROWS][CHUNK + 1], products[2][GRAM_ROWS][GRAM_ROWS];
    vf spread[ONLY_IF(LIFTS, LANES)][K][ROW_VECTORS][2];
    float sums[ONLY_IF(LIFTS, 2 * (K * T + 8))];
    int antennas[T], members[K];
} Scratch;

typedef struct {
    Given given;
    Instance instance;
    Reception reception;
    Downlink downlink;
    Point point, first; /* the present one, and the first start */
    Memory memory;
    Found now, best;
    vi exact; /* where the downlink's powers solve a linear system for the minimum rates */
    vi tried[S][K], tried_alone[K];
    vc start[S][K][PADDED]; /* the caller's, conjugated */
    Scratch scratch;
} Tile;
