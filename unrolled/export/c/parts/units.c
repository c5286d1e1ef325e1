/* ---- From the caller's problem to the network's own form, in double (units.py). ----
 *
 * Channels are scaled so that the noise and each RRH's power limit are 1. Users and RRHs are sorted by strength, so
 * neither units nor order can matter. Throughout, b is an instance's index in the caller's arrays. */

#define LN2 0.69314718055994531 /* the nats in a bit */

INLINE dc load(const double *array, size_t index) { return (dc){array[2 * index], array[2 * index + 1]}; }

/* The channel from one RRH to one user antenna in the caller's array, and the factor that scales it. */
typedef struct {
    const double *row;
    double amplitude;
} Source;

INLINE const double *channel_of(const unrolled_problem *problem, size_t b, int s, int user) {
    return problem->h + ((b * SUBCARRIERS + s) * USERS + user) * 2 * A * RRHS * ANTENNAS;
}

INLINE void to_lane(vc *to, int lane, dc value, double scale) {
    to->re[lane] = (float)(value.re * scale);
    to->im[lane] = (float)(value.im * scale);
}

/* The problem's indices of the sorted users and RRHs, and the instance's status. */
typedef struct {
    int users[USERS], rrhs[RRHS], status;
} Frame;

/* Return the problem's index of the sorted stream k. */
INLINE int given_stream(const Frame *frame, int k) { return frame->users[k / D] * D + k % D; }

/* Give the `order` [count] in which the keys fall. Equal keys keep their order. */
static void sort_down(int count, const double *key, int *order) {
    FOR(i, count) {
        int at = i;
        for (; at > 0 && key[order[at - 1]] < key[i]; at--) order[at] = order[at - 1];
        order[at] = i;
    }
}

INLINE const double *row(unrolled_limit limit, size_t instance) { return limit.values + instance * limit.stride; }

#if UNROLLED_MULTIVARIATE
#define CANCELLATION_OF(design) ((design)->cancellation)
#else
#define CANCELLATION_OF(design) ((design)->digital)
#endif

/* FURTHER is entry i of one of the further limits or masks, or `otherwise` if this solver does not have it. */
#if UNROLLED_LIMITED
#define FURTHER(used, problem, name, b, i, otherwise) \
    ((used) ? (problem)->name.values[(b) * (problem)->name.stride + (i)] : (otherwise))
#define IS_MISSING(used, problem, name) ((used) && !(problem)->name.values)
#else
#define FURTHER(used, problem, name, b, i, otherwise) ((void)(problem), (void)(b), (void)(i), (otherwise))
#define IS_MISSING(used, problem, name) 0
#endif
#define MAY_SERVE(problem, b, user, rrh) (FURTHER(UNROLLED_SERVING, problem, serving, b, (user) * RRHS + (rrh), 1) != 0)
#define ANTENNA_POWER(problem, b, rrh) FURTHER(UNROLLED_ANTENNA_POWER, problem, antenna_power, b, rrh, INFINITY)
#define TOTAL_POWER(problem, b) FURTHER(UNROLLED_TOTAL_POWER, problem, total_power, b, 0, INFINITY)
#define MIN_RATE(problem, b, user) FURTHER(UNROLLED_MIN_RATES, problem, min_rates, b, user, 0)

/* Return whether entry i of an instance's analog stages [RRHS x ANTENNAS x CHAINS] has a phase shifter. */
INLINE int is_wired(const unrolled_problem *problem, size_t b, int i) {
    return FURTHER(UNROLLED_MASKED, problem, connection, b, i, WIRED(i / CHAINS % ANTENNAS, i % CHAINS)) != 0;
}

/* Return whether antenna m of an RRH is wired to any chain. */
INLINE int has_antenna(const unrolled_problem *problem, size_t b, int rrh, int m) {
    int found = !UNROLLED_MASKED;
    if (UNROLLED_MASKED) FOR(n, CHAINS) found |= is_wired(problem, b, (rrh * ANTENNAS + m) * CHAINS + n);
    return found;
}

/* Return the most that all limits together let an RRH send. This is the network's unit of that RRH's power. */
INLINE double power_of(const unrolled_problem *problem, size_t b, int rrh) {
    double power = row(problem->power, b)[rrh];
    if (!HAS_FURTHER_POWER_LIMITS) return power;
    return fmin(power, fmin(ANTENNA_POWER(problem, b, rrh) * ANTENNAS, TOTAL_POWER(problem, b)));
}

/* Return whether the `size` complex numbers of instance b are all finite. */
static int is_finite(const double *array, size_t b, size_t size) {
    int finite = 1;
    for (size_t i = 0; i < 2 * size; i++) finite &= isfinite(array[2 * b * size + i]) != 0;
    return finite;
}

/* Return an RRH's fronthaul capacity in nats, which is finite. */
INLINE double capacity_of(const unrolled_problem *problem, size_t b, int rrh) {
    return SMALLER(row(problem->capacity, b)[rrh] * LN2, MOST_CAPACITY);
}

INLINE double circuit_power_of(const unrolled_problem *problem, size_t b) {
#if UNROLLED_MASKED
    if (problem->circuit_powers.values) return *row(problem->circuit_powers, b);
#endif
    (void)b;
    return problem->circuit_power;
}

/* Check all of an instance but its channel, which `normalize` reads anyway, and return its status. */
static int check(const unrolled_problem *problem, size_t b) {
    double weights = 0, min_rates = 0;
    FOR(r, RRHS) {
        double power = row(problem->power, b)[r];
        if (!(power > 0 && isfinite(power) && row(problem->capacity, b)[r] > 0)) return UNROLLED_BAD_LIMIT;
        if (!(ANTENNA_POWER(problem, b, r) > 0 && TOTAL_POWER(problem, b) > 0)) return UNROLLED_BAD_LIMIT;
    }
    FOR(k, USERS) {
        double noise = row(problem->noise, b)[k], weight = row(problem->weights, b)[k];
        if (!(noise > 0 && isfinite(noise) && weight >= 0 && MIN_RATE(problem, b, k) >= 0)) return UNROLLED_BAD_LIMIT;
        weights += weight, min_rates += MIN_RATE(problem, b, k);
    }
    if (!isfinite(min_rates) || (UNROLLED_MIN_POWER && !(min_rates > 0))) return UNROLLED_BAD_LIMIT;
    if (!(weights > 0 && isfinite(weights) && circuit_power_of(problem, b) > 0)) return UNROLLED_BAD_LIMIT;
    if (UNROLLED_GIVEN_ERROR && !is_finite(problem->error, b, (size_t)SUBCARRIERS * K * RRHS * ANTENNAS * ANTENNAS))
        return UNROLLED_BAD_CHANNEL;
    if (UNROLLED_GIVEN_RF) FOR(i, RRHS * ANTENNAS * CHAINS) {
        dc entry = load(problem->rf, b * RRHS * ANTENNAS * CHAINS + i);
        double squared = entry.re * entry.re + entry.im * entry.im;
        if (!(is_wired(problem, b, i) ? fabs(squared - 1) < 2.1e-5 : squared < 1.1e-10)) return UNROLLED_BAD_CHANNEL;
    }
    return UNROLLED_OK;
}

/* Put gain F^H E F into one lane of `out` [CHAINS x CHAINS], for the `error` covariance E [ANTENNAS x ANTENNAS]. */
INLINE void effective_error(const double *error, const double *rf, double gain, vc *out, int lane, Scratch scratch) {
    LOCAL(dc, half, ANTENNAS);
    FOR(j, CHAINS) {
        FOR(m, ANTENNAS) {
            dc sum = {0, 0};
            FOR(c, ANTENNAS) sum = dmac(sum, load(error, m * ANTENNAS + c), load(rf, c * CHAINS + j));
            half[m] = sum;
        }
        FOR(n, CHAINS) {
            dc sum = {0, 0};
            FOR(m, ANTENNAS) sum = dmac(sum, dconj(load(rf, m * CHAINS + n)), half[m]);
            to_lane(out + n * CHAINS + j, lane, sum, gain);
        }
    }
}

/* Add user k's SNR from each RRH on subcarrier s to their means `snrs` [RRHS]. Return the noise that the network
 * assumes there. It is raised where the SNR would exceed MAX_SNR, and is infinite if the channel is not finite. */
INLINE double listen(const unrolled_problem *problem, size_t b, int s, int k, double *restrict snrs, Scratch scratch) {
    LOCAL(double, received, RRHS);
    const double *h = channel_of(problem, b, s, k);
    size_t error = ((b * SUBCARRIERS + s) * K + k) * RRHS * ANTENNAS;
    double heard = 0;
    FOR(r, RRHS) {
        double power = power_of(problem, b, r);
        received[r] = 0;
        FOR(a, A) {
            const double *own = h + 2 * (a * RRHS + r) * ANTENNAS;
            /* The sums take two antennas at a time, since a single sum would wait for each term. */
            double sums __attribute__((vector_size(32))) = {0}, squares __attribute__((vector_size(32))) = {0};
            for (int i = 0; i < 2 * ANTENNAS; i += 4) {
                __typeof__(sums) two = {0};
                if (i + 4 <= 2 * ANTENNAS) memcpy(&two, own + i, sizeof two);
                else memcpy(&two, own + i, sizeof two / 2);
                if (UNROLLED_MASKED) FOR(j, SMALLER(4, 2 * ANTENNAS - i))
                    two[j] *= has_antenna(problem, b, r, (i + j) / 2);
                sums += two, squares += two * two;
            }
            /* The second term tells apart channels that were scaled to equal norms. */
            double re = sums[0] + sums[2], im = sums[1] + sums[3];
            double gain = squares[0] + squares[1] + squares[2] + squares[3];
            received[r] += (gain + 1e-3 / ANTENNAS * (re * re + im * im)) * power;
        }
        heard += received[r];
        if (UNROLLED_GIVEN_ERROR)
            FOR(m, ANTENNAS) heard += load(problem->error, (error + r * ANTENNAS + m) * ANTENNAS + m).re * power;
    }
    double noise = isfinite(heard) ? LARGER(row(problem->noise, b)[k], heard * (1 / MAX_SNR)) : INFINITY;
    FOR(r, RRHS) snrs[r] += MAY_SERVE(problem, b, k, r) * received[r] / (noise * SUBCARRIERS);
    return noise;
}

/* Put the further limits and masks of the problem's `rrh`, and the minimum rates in nats, into a lane's RRH r. */
INLINE void further_limits(const unrolled_problem *problem, size_t b, const Frame *frame, int rrh, int r, int lane,
                           Setting *setting) {
    if (HAS_FURTHER_POWER_LIMITS) {
        setting->antenna[r][lane] = (float)(power_of(problem, b, rrh) / ANTENNA_POWER(problem, b, rrh));
        setting->total[r][lane] = (float)(power_of(problem, b, rrh) / TOTAL_POWER(problem, b));
    }
    if (UNROLLED_MASKED && MOVES_RF) FOR(i, M * N)
        setting->mask[r * M * N + i][lane] = is_wired(problem, b, rrh * M * N + i);
    if (UNROLLED_SERVING) FOR(k, USERS)
        setting->serving[r * USERS + k][lane] = MAY_SERVE(problem, b, frame->users[k], rrh);
    if (UNROLLED_MIN_RATES) FOR(k, USERS)
        setting->min_rates[k][lane] = (float)fmin(MIN_RATE(problem, b, frame->users[k]) * LN2, MOST_CAPACITY);
}

/* Scale and sort instance b into the settings [S], and return its status. It gets the `seat` on each side.
 * Under a fair objective, a user whom no RRH reaches loses its weight, since it would hold the objective at zero. */
static int normalize(const unrolled_problem *problem, size_t b, Setting *settings, Span *spans, int seat,
                     Frame *frame, Scratch scratch) {
    LOCAL(double, noise, SUBCARRIERS * USERS);
    LOCAL(double, weights, USERS);
    LOCAL(double, user_key, USERS);
    LOCAL(double, snrs, RRHS);
    LOCAL(double, capacity, RRHS);
    LOCAL(double, rrh_key, RRHS);
    LOCAL(Source, sources, ROWS);
    double mean_weight = 0, best_snr = 0, circuit = UNROLLED_MIN_POWER ? 0 : circuit_power_of(problem, b);
    if (UNROLLED_MIN_POWER) FOR(r, RRHS) circuit += row(problem->power, b)[r];
    FOR(k, USERS) mean_weight += row(problem->weights, b)[k] / USERS;
    FOR(r, RRHS) rrh_key[r] = 0;
    FOR(k, USERS) {
        user_key[k] = 0;
        FOR(r, RRHS) snrs[r] = 0;
        FOR(s, SUBCARRIERS) if (!isfinite(noise[s * USERS + k] = listen(problem, b, s, k, snrs, scratch))) {
            int finite = is_finite(problem->h, b, (size_t)SUBCARRIERS * ROWS * RRHS * ANTENNAS);
            return finite ? UNROLLED_OUT_OF_RANGE : UNROLLED_BAD_CHANNEL;
        }
        FOR(r, RRHS) user_key[k] += snrs[r], rrh_key[r] += snrs[r];
        if (FAIR) best_snr = fmax(best_snr, user_key[k]);
    }
    FOR(k, USERS) {
        int counts = !FAIR || user_key[k] > UNREACHABLE_SNR * fmin(best_snr, 1);
        weights[k] = counts ? row(problem->weights, b)[k] / mean_weight : 0;
        user_key[k] = sqrt(sqrt(user_key[k] + 1e-30)) * (weights[k] + 1e-6);
    }
    FOR(r, RRHS) {
        capacity[r] = capacity_of(problem, b, r);
        rrh_key[r] = sqrt(sqrt(rrh_key[r] + 1e-30)) * capacity[r] / (capacity[r] + 4);
    }
    sort_down(USERS, user_key, frame->users);
    sort_down(RRHS, rrh_key, frame->rrhs);

    FOR(s, S) for (int lane = seat; lane < LANES; lane += SEATS) {
        Setting *setting = settings + s;
        float angle = 2 * PI / SUBCARRIERS * piece_in(scratch.split, lane, s, 0).subcarrier;
        if (WIDEBAND) to_lane(&setting->bearing, lane, (dc){cosf(angle), sinf(angle)}, 1);
        FOR(k, USERS) setting->given_weights[k][lane] = (float)weights[frame->users[k]];
        FOR(r, R) {
            Piece piece = piece_in(scratch.split, lane, s, r);
            int rrh = frame->rrhs[piece.rrh];
            double power = power_of(problem, b, rrh);
            setting->capacity[r][lane] = (float)LARGER(capacity[rrh], LEAST_CAPACITY);
            setting->cost[r][lane] = UNROLLED_PROPORTIONAL_FAIR || UNROLLED_MAX_MIN ? 0 :
                                     (float)SMALLER(power / circuit, MAX_COST);
            if (UNROLLED_LIMITED) further_limits(problem, b, frame, rrh, r, lane, setting);
            const double *rf = UNROLLED_GIVEN_RF ? problem->rf + (b * RRHS + rrh) * 2 * ANTENNAS * CHAINS : NULL;
            if (rf) FOR(i, ANTENNAS * CHAINS)
                to_lane((REDUCED ? spans[s].rf[r] : setting->rf[r]) + i, lane, load(rf, i), 1);
            vc *rows = REDUCED ? spans[s].rows[r] : ROWS_OF(setting, r);
            FOR(k, USERS) {
                int user = frame->users[k];
                double gain = piece.is_real * power / noise[piece.subcarrier * USERS + user];
                const double *own = channel_of(problem, b, piece.subcarrier, user) + 2 * rrh * ANTENNAS;
                FOR(a, A) sources[k * A + a] = (Source){own + 2 * a * RRHS * ANTENNAS, sqrt(gain)};
                size_t at = (((b * SUBCARRIERS + piece.subcarrier) * K + user) * RRHS + rrh) * 2 * ANTENNAS * ANTENNAS;
                if (UNROLLED_GIVEN_ERROR)
                    effective_error(problem->error + at, rf, gain, ERROR_OF(setting, r, k), lane, scratch);
            }
            FOR(m, ANTENNAS) FOR(k, ROWS) {
                rows[m * ROWS + k].re[lane] = (float)(sources[k].row[2 * m] * sources[k].amplitude);
                rows[m * ROWS + k].im[lane] = (float)(sources[k].row[2 * m + 1] * sources[k].amplitude);
            }
            if (UNROLLED_MASKED) FOR(m, ANTENNAS) if (!has_antenna(problem, b, rrh, m))
                FOR(k, ROWS) to_lane(rows + m * ROWS + k, lane, (dc){0, 0}, 0);
        }
    }
    return UNROLLED_OK;
}

/* Work out the rest of a setting from what `normalize` gave it, for all lanes at once. */
INLINE void complete(Setting *restrict setting, Span *restrict span, Scratch scratch) {
    if (REDUCED) FOR(r, R) reduce(span, r, setting, scratch);
    vf cost = all(0);
    FOR(r, R) cost += COUNTED(RRH_AXIS, r, setting->cost[r]);
    setting->all_cost = TOTAL(RRH_AXIS, cost);
    reset(setting, scratch);
}

/* Give the `settings` [S] their damping. It limits how far V may exceed what is radiated, and where F is designed it
 * grows with the SNR, since users would otherwise hear the rounding errors of V. */
INLINE void set_damping(Setting *settings, Scratch scratch) {
    FOR(r, R) {
        vf snr = all(0);
        if (MOVES_RF) FOR(s, S) FOR(k, K) snr += settings[s].gains[r][k];
        snr = TOTAL(SUBCARRIER_AXIS, snr);
        FOR(s, S) settings[s].damping[r] = GRAM_DAMPING + at_most(DAMPING_PER_SNR / SUBCARRIERS * snr, MOST_DAMPING);
    }
}
