/* ---- The limits that no parametrisation keeps by itself. constraints.py says how the load and the smoothing work. ---- */

/* A group's ratios of use to limit: 1 for the RRHs' own limits, then the total, then each RRH's antennas. */
enum { FIRST_ANTENNA = 1 + UNROLLED_TOTAL_POWER, LOADS = FIRST_ANTENNA + UNROLLED_ANTENNA_POWER * R * M };

/* The multipliers lambda of each smoothed maximum, or each term's part in its derivative. */
typedef struct {
    vf users[ONLY_IF(UNROLLED_MAX_MIN, USERS)], floors[ONLY_IF(UNROLLED_MIN_RATES, 1 + USERS)];
    vf loads[ONLY_IF(LOADED, S / GROUP * LOADS)];
} Priorities;

typedef struct {
    float sharpness;              /* p */
    const Priorities *priorities; /* NULL for the first guess */
} Smoothing;

INLINE const Priorities *first_priorities(const Setting *setting, float sharpness, Priorities *restrict first) {
    first->users[0] = first->floors[0] = first->loads[0] = all(1);
    if (UNROLLED_MAX_MIN) FOR(k, USERS) first->users[k] = all(1);
    /* Power is exponential in the rates, so their multipliers grow with them. L-BFGS begins on the safe side. */
    if (UNROLLED_MIN_RATES) FOR(k, USERS)
        first->floors[1 + k] = (UNROLLED_MIN_POWER ? 1 + setting->floors[k] : all(FLOOR_PRIORITY)) *
                               (sqrtf(sharpness) / (USERS * FLOOR_WEIGHT));
    if (LOADED) FOR(i, S / GROUP * LOADS) first->loads[i] = all(i % LOADS ? 0.5f / LARGER(1, LOADS - 1) : 0.5f);
    return first;
}

/* The next round's lambda, from the `shares` at this one's end. It leans to the minimum rates where those are `unmet`. */
INLINE void renew(Priorities *restrict priorities, const Priorities *shares, const Priorities *first, vi unmet) {
    FOR(i, VECTORS(Priorities))
        AT(*priorities, i) = INERTIA * AT(*priorities, i) + (1 - INERTIA) * AT(*shares, i) + LEAST_PRIORITY * AT(*first, i);
    priorities->floors[0] *= choose(unmet, all(1 / URGENCY), all(1));
}

/* The maximum of some values, as it is and as ln(sum of lambda exp(p x)) / p. */
typedef struct {
    vf value, smoothed;
} Peak;

/* The `values` become the smoothed maximum's derivatives. */
INLINE Peak peak_of(int count, vf *restrict values, const vf *priorities, float sharpness) {
    vf top = values[0], total = all(0);
    FOR(i, count) top = vmax(top, values[i]);
    FOR(i, count) total += values[i] = priorities[i] * vexp(sharpness * (values[i] - top));
    FOR(i, count) values[i] /= total;
    return (Peak){top, top + vlog(total) / sharpness};
}

/* One sample's load, and the derivatives of the smoothed one's logarithm in what that sample sends. */
typedef struct {
    vf value, smoothed, highest; /* the last leaves out the RRHs' own limits */
    vf by_total, by_antenna[ONLY_IF(UNROLLED_ANTENNA_POWER, R * M)], radiated[ONLY_IF(UNROLLED_ANTENNA_POWER, R * M)];
} Load;

/* Each antenna's share of its RRH's power limit. */
INLINE void radiate(const vc *rf, const Streams *s, vf *restrict radiated, Scratch scratch) {
    LOCAL(vc, beams, ONLY_IF(UNROLLED_ANTENNA_POWER, M * N));
    LOCAL(vc, sent, ONLY_IF(UNROLLED_ANTENNA_POWER, M * LARGER(K, UNROLLED_MULTIVARIATE * R * N)));
    product(RIGHT_H, M, N, N, rf, s->basis, beams);
    product(AS_IS, M, N, K, beams, s->precoder, sent);
    FOR(m, M) {
        radiated[m] = norm_squared(K, sent + m * K);
        FOR(n, N) radiated[m] += csquared(beams[m * N + n]) * s->noise[n];
    }
    if (!CANCELS(s)) return;
    product(AS_IS, M, N, R * N, beams, ERRORS_OF(s), sent);
    FOR(m, M) radiated[m] += norm_squared(R * N, sent + m * R * N);
}

/* The `loads` of a group of samples. */
INLINE void load_of(const Setting *setting, const Analog *analog, const State *states, const vf *priorities, float sharpness,
                    Load *restrict loads, vf *restrict shares, Scratch scratch) {
    LOCAL(vf, ratios, LOADS);
    vf highest = all(0);
    FOR(i, LOADS) ratios[i] = all(i ? TINY : 1);
    FOR(s, GROUP) FOR(r, R) {
        const Streams *streams = &states[s].rrh[r].streams;
        if (UNROLLED_TOTAL_POWER) ratios[1] += setting->total[r] * streams->power * (1.0f / GROUP);
        if (!UNROLLED_ANTENNA_POWER) continue;
        radiate(analog[r].rf, streams, loads[s].radiated + r * M, scratch);
        FOR(m, M) ratios[FIRST_ANTENNA + r * M + m] += setting->antenna[r] * loads[s].radiated[r * M + m] * (1.0f / GROUP);
    }
    FOR(i, LOADS) shares[i] = vlog(ratios[i]), highest = vmax(highest, i ? ratios[i] : highest);
    vf smoothed = vexp(peak_of(LOADS, shares, priorities, fmaxf(sharpness, FIRST_SHARPNESS)).smoothed);
    FOR(s, GROUP) {
        Load *load = loads + s;
        load->value = at_least(highest, 1), load->smoothed = smoothed, load->highest = highest;
        load->by_total = UNROLLED_TOTAL_POWER ? shares[FIRST_ANTENNA - 1] / ratios[FIRST_ANTENNA - 1] : all(0);
        FOR(i, LOADS - FIRST_ANTENNA)
            load->by_antenna[i] = shares[FIRST_ANTENNA + i] / ratios[FIRST_ANTENNA + i] * setting->antenna[i / M];
    }
}

/* Of an RRH over a group of samples. */
INLINE vf mean_power(const State *states, int r) {
    vf sum = all(0);
    FOR(s, GROUP) sum += states[s].rrh[r].streams.power;
    return sum * (1.0f / GROUP);
}

/* The load of a group of states that are raised until they meet their first limit. */
INLINE vf least_noise(const State *states, const Load *load) {
    vf loudest = LOADED ? load->highest : all(0);
    FOR(r, R) loudest = vmax(loudest, mean_power(states, r));
    return loudest;
}

/* The factor, at least 1, on the `noise` [S] with which the streams [S x K] just get the minimum rates. */
INLINE vf backoff(const vf *floors, const vf *signal, const vf *interference, const vf *noise) {
    vf least = all(1e15f);
    FOR(user, USERS) {
        vf wanted = floors[user] * (1 + RATE_MARGIN), spare = all(0), mean = all(0), sinr = vexpm1(wanted / D) + TINY;
        FOR(s, S) FOR(d, D) {
            spare += signal[s * K + user * D + d] / sinr - interference[s * K + user * D + d];
            mean += noise[s];
        }
        vf factor = clamp(spare / mean, 1, 1e15f);
        FOR(step, S * D > 1 ? BACKOFF_STEPS : 0) {
            vf rate = all(0), slope = all(1e-30f);
            FOR(s, S) FOR(d, D) {
                vf own = signal[s * K + user * D + d], rest = interference[s * K + user * D + d] + noise[s] * factor;
                rate += vlog1p(own / rest) * (1.0f / S), slope += noise[s] / rest * (own / (own + rest)) * (1.0f / S);
            }
            factor = clamp(factor + (rate - wanted) / slope, 1, 1e15f);
        }
        least = choose(wanted > 0, vmin(least, factor), least);
    }
    return least;
}
