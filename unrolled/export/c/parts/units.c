/* ---- Between the caller's arrays and one lane of the network's own form, in double. ---- */

typedef struct {
    double re, im;
} dc;

INLINE dc load(const double *array, size_t index) { return (dc){array[2 * index], array[2 * index + 1]}; }
INLINE dc dconj(dc a) { return (dc){a.re, -a.im}; }
INLINE dc from_lane(const vc *a, int lane) { return (dc){a->re[lane], a->im[lane]}; }
INLINE dc dmac(dc sum, dc a, dc b) { return (dc){sum.re + a.re * b.re - a.im * b.im, sum.im + a.re * b.im + a.im * b.re}; }

INLINE void store(double *array, size_t index, dc value, double scale) {
    array[2 * index] = value.re * scale;
    array[2 * index + 1] = value.im * scale;
}

INLINE void to_lane(vc *to, int lane, dc value, double scale) {
    to->re[lane] = (float)(value.re * scale);
    to->im[lane] = (float)(value.im * scale);
}

/* The network sees users and RRHs sorted by strength; these are their indices in the problem. */
typedef struct {
    int users[K], rrhs[R], status;
} Frame;

static void sort_down(int count, const double *key, int *order) {
    FOR(i, count) {
        int at = i;
        for (; at > 0 && key[order[at - 1]] < key[i]; at--) order[at] = order[at - 1];
        order[at] = i;
    }
}

INLINE const double *row(unrolled_limit limit, size_t instance) { return limit.values + instance * limit.stride; }

static int check(const unrolled_problem *problem, size_t b) {
    double weights = 0, poison = 0; /* zero times anything finite is zero */
    FOR(r, R) {
        double power = row(problem->power, b)[r];
        if (!(power > 0 && isfinite(power) && row(problem->capacity, b)[r] > 0)) return UNROLLED_BAD_LIMIT;
    }
    FOR(k, K) {
        double noise = row(problem->noise, b)[k], weight = row(problem->weights, b)[k];
        if (!(noise > 0 && isfinite(noise) && weight >= 0)) return UNROLLED_BAD_LIMIT;
        weights += weight;
    }
    if (!(weights > 0 && isfinite(weights) && problem->circuit_power > 0)) return UNROLLED_BAD_LIMIT;
    FOR(i, 2 * S * K * R * M) poison += 0 * problem->h[b * 2 * S * K * R * M + i];
    if (UNROLLED_GIVEN_ERROR)
        for (size_t size = (size_t)2 * K * R * M * M, i = 0; i < size; i++) poison += 0 * problem->error[b * size + i];
    if (UNROLLED_GIVEN_RF) FOR(i, R * M * N) {
        dc entry = load(problem->rf, b * R * M * N + i);
        if (!(fabs(entry.re * entry.re + entry.im * entry.im - 1) < 2.1e-5)) return UNROLLED_BAD_CHANNEL;
    }
    return poison == 0 ? UNROLLED_OK : UNROLLED_BAD_CHANNEL;
}

#if UNROLLED_GIVEN_ERROR
static void effective_error(const double *error, const double *rf, double gain, vc *out, int lane, Scratch scratch) {
    LOCAL(dc, half, M);
    FOR(j, N) {
        FOR(m, M) {
            dc sum = {0, 0};
            FOR(c, M) sum = dmac(sum, load(error, m * M + c), load(rf, c * N + j));
            half[m] = sum;
        }
        FOR(n, N) {
            dc sum = {0, 0};
            FOR(m, M) sum = dmac(sum, dconj(load(rf, m * N + n)), half[m]);
            to_lane(out + n * N + j, lane, sum, gain);
        }
    }
}
#endif

/* Add each RRH's SNR at user k on one sample to `snrs`, and return the noise that the network assumes there. */
INLINE double listen(const unrolled_problem *problem, size_t b, int s, int k, double *restrict snrs, Scratch scratch) {
    LOCAL(double, received, R);
    const double *h = problem->h + ((b * S + s) * K + k) * 2 * R * M, *power = row(problem->power, b);
    double heard = 0;
    FOR(r, R) {
        dc sum = {0, 0};
        double gain = 0;
        FOR(m, M) {
            dc entry = load(h, r * M + m);
            gain += entry.re * entry.re + entry.im * entry.im;
            sum.re += entry.re, sum.im += entry.im;
            if (UNROLLED_GIVEN_ERROR) heard += load(problem->error, ((b * K + k) * R + r) * M * M + m * M + m).re * power[r];
        }
        /* The second term tells apart channels that were scaled to equal norms. */
        heard += received[r] = (gain + 1e-3 / M * (sum.re * sum.re + sum.im * sum.im)) * power[r];
    }
    double noise = isfinite(heard) ? fmax(row(problem->noise, b)[k], heard / MAX_SNR) : INFINITY;
    FOR(r, R) snrs[r] += received[r] / noise / S;
    return noise;
}

/* Scale and sort instance b into one lane of its samples' settings. Returns its status. */
static int normalize(const unrolled_problem *problem, size_t b, Setting *settings, int lane, Frame *frame, Scratch scratch) {
    LOCAL(double, noise, S * K);
    LOCAL(double, weights, K);
    LOCAL(double, user_key, K);
    LOCAL(double, snrs, R);
    LOCAL(double, capacity, R);
    LOCAL(double, rrh_key, R);
    const double *power = row(problem->power, b);
    double mean_weight = 0;
    FOR(k, K) mean_weight += row(problem->weights, b)[k] / K;
    FOR(r, R) rrh_key[r] = 0;
    FOR(k, K) {
        double snr = 0;
        FOR(r, R) snrs[r] = 0;
        FOR(s, S) if (!isfinite(noise[s * K + k] = listen(problem, b, s, k, snrs, scratch))) return UNROLLED_OUT_OF_RANGE;
        FOR(r, R) snr += snrs[r], rrh_key[r] += snrs[r];
        weights[k] = row(problem->weights, b)[k] / mean_weight;
        user_key[k] = sqrt(sqrt(snr + 1e-30)) * (weights[k] + 1e-6);
    }
    FOR(r, R) {
        capacity[r] = fmin(row(problem->capacity, b)[r] * 0.69314718055994531, MOST_CAPACITY);
        rrh_key[r] = sqrt(sqrt(rrh_key[r] + 1e-30)) * capacity[r] / (capacity[r] + 4);
    }
    sort_down(K, user_key, frame->users);
    sort_down(R, rrh_key, frame->rrhs);

    FOR(s, S) {
        Setting *setting = settings + s;
        const double *h = problem->h + (b * S + s) * 2 * K * R * M;
        FOR(k, K) setting->weights[k][lane] = (float)weights[frame->users[k]];
        FOR(r, R) {
            int rrh = frame->rrhs[r];
            setting->capacity[r][lane] = (float)fmax(capacity[rrh], LEAST_CAPACITY);
            setting->cost[r][lane] = (float)fmin(power[rrh] / problem->circuit_power, MAX_COST);
#if UNROLLED_GIVEN_RF
            const double *rf = problem->rf + (b * R + rrh) * 2 * M * N;
            FOR(i, M * N) to_lane(setting->rf[r] + i, lane, load(rf, i), 1);
#endif
            FOR(k, K) {
                int user = frame->users[k];
                double gain = power[rrh] / noise[s * K + user], amplitude = sqrt(gain);
                FOR(m, M) to_lane(setting->h[r] + m * K + k, lane, load(h, (user * R + rrh) * M + m), amplitude);
#if UNROLLED_GIVEN_ERROR
                const double *error = problem->error + ((b * K + user) * R + rrh) * 2 * M * M;
                effective_error(error, rf, gain, setting->error[r][k], lane, scratch);
#endif
            }
        }
    }
    return UNROLLED_OK;
}

/* What follows from the channels and costs, for all lanes at once. It is zero before. */
INLINE void complete(Setting *restrict setting) {
    FOR(r, R) {
        setting->all_cost += setting->cost[r];
        FOR(k, K) FOR(m, M) setting->gains[r][k] += csquared(setting->h[r][m * K + k]);
        if (MOVES_RF && S == 1) product(LEFT_H | HERMITIAN, K, M, K, setting->h[r], setting->h[r], setting->overlaps[r]);
    }
}

/* Write one lane's design for one sample. Omega gets its floor and the power limit is enforced here.
 * Returns whether it is finite. */
static int finish(const unrolled_problem *problem, const unrolled_design *design, size_t b, int sample,
                  const State *state, int lane, const Frame *frame, Scratch scratch) {
    LOCAL(dc, digital, N * K);
    LOCAL(dc, quantization, N * N);
    int finite = 1;
    FOR(r, R) {
        const Streams *s = &state->rrh[r].streams;
        size_t at = b * R + frame->rrhs[r], own = (b * S + sample) * R + frame->rrhs[r];
        double *rf = design->rf + at * 2 * M * N, level = 0, used = 0;
        FOR(i, M * N) {
            dc entry = UNROLLED_GIVEN_RF ? load(problem->rf, at * M * N + i) : from_lane(state->rrh[r].rf + i, lane);
            store(rf, i, entry, UNROLLED_GIVEN_RF ? 1 : 1 / sqrt(entry.re * entry.re + entry.im * entry.im));
        }
        FOR(i, N) {
            FOR(k, K) digital[i * K + k] = (dc){0, 0};
            FOR(j, N) quantization[i * N + j] = (dc){0, 0};
            FOR(n, N) {
                dc left = dconj(from_lane(s->basis + n * N + i, lane));
                dc noisy = {left.re * s->noise[n][lane], left.im * s->noise[n][lane]};
                FOR(k, K) digital[i * K + k] = dmac(digital[i * K + k], left, from_lane(s->beams + n * K + k, lane));
                FOR(j, i + 1)
                    quantization[i * N + j] = dmac(quantization[i * N + j], noisy, from_lane(s->basis + n * N + j, lane));
            }
            level += quantization[i * N + i].re;
            FOR(k, K) level += dmac((dc){0, 0}, digital[i * K + k], dconj(digital[i * K + k])).re;
        }
        FOR(i, N) {
            quantization[i * N + i] = (dc){quantization[i * N + i].re + QUANTIZATION_FLOOR * level / N + 1e-30, 0};
            FOR(j, i + 1) {
                dc gram = {0, 0}, sent = quantization[i * N + j];
                quantization[j * N + i] = dconj(sent);
                FOR(m, M) gram = dmac(gram, dconj(load(rf, m * N + i)), load(rf, m * N + j));
                FOR(k, K) sent = dmac(sent, digital[i * K + k], dconj(digital[j * K + k]));
                used += (i == j ? 1 : 2) * (gram.re * sent.re + gram.im * sent.im);
            }
        }
        double factor = row(problem->power, b)[frame->rrhs[r]] / fmax(used, 1), amplitude = sqrt(factor);
        finite &= isfinite(used) && isfinite(factor * level);
        FOR(i, N) {
            FOR(k, K) store(design->digital, (own * N + i) * K + frame->users[k], digital[i * K + k], amplitude);
            FOR(j, N) store(design->quantization, (own * N + i) * N + j, quantization[i * N + j], factor);
        }
    }
    return finite;
}

static void send_nothing(const unrolled_design *design, size_t b) {
    FOR(i, R * M * N) store(design->rf, b * R * M * N + i, (dc){1, 0}, 1);
    FOR(i, S * R * N * K) store(design->digital, b * S * R * N * K + i, (dc){0, 0}, 1);
    FOR(i, S * R * N * N) store(design->quantization, b * S * R * N * N + i, (dc){i / N % N == i % N, 0}, 1e-100);
}
