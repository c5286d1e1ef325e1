/* ---- The best quantization for a given precoder, and scaling onto the power limit (layer/quantization.py). ----
 *
 * These two make every iterate feasible, whatever the step sizes are. */

/* Give each stream's `signal` power [N], rounded up so that none is zero. */
INLINE void stream_signals(const Streams *s, vf *restrict signal) {
    vf total = all(0);
    FOR(n, N) total += signal[n] = row_power(s, n);
    FOR(n, N) signal[n] += FAINT * total + TINY;
}

/* Give the `noise` [N] with which the streams share the capacity in the proportions of `rates` [N], whose sum is
 * `load`. A stream of c nats has the noise signal / (e^c - 1). */
INLINE void noise_within(const vf *signal, const vf *rates, vf load, vf capacity, vf *restrict noise) {
    vf fit = capacity * (1 - FRONTHAUL_MARGIN) / load;
    FOR(n, N) noise[n] = signal[n] / vexpm1(at_most(rates[n] * fit, MAX_STREAM_NATS));
}

/* Give the `noise` [N] of nearly least sum that carries the streams' `signal` [N] in `capacity` nats. At the optimum,
 * stream n takes 2 asinh(level sqrt(signal_n)) nats. Newton's method finds the level, and the rates are then scaled to
 * the capacity, so the limit holds wherever that method ended. */
INLINE void allocate(const vf *signal, vf capacity, vf *restrict noise, Scratch scratch) {
    LOCAL(vf, amplitude, N);
    LOCAL(vf, rates, N);
    vf total = all(0), load;
    FOR(n, N) total += signal[n];
    FOR(n, N) amplitude[n] = vsqrt(signal[n] / total);
    vf half = at_most(capacity, MAX_STREAM_NATS) * 0.5f, level = vexpm1(half) * (1 + vexp(-half)) * 0.5f;
    FOR(step, NEWTON_STEPS + 1) {
        vf slope = load = all(0);
        FOR(n, N) {
            vf ratio = amplitude[n] * level, root = vsqrt(1 + ratio * ratio);
            rates[n] = 2 * choose(ratio < 0.01f, ratio, vlog(ratio + root));
            load += rates[n];
            slope += 2 * ratio / root;
        }
        if (step < NEWTON_STEPS)
            level = at_most(level * vexp(clamp((capacity - load) / slope, NEWTON_RANGE)), MAX_LEVEL);
    }
    noise_within(signal, rates, load, capacity, noise);
}

/* Return tr(F^H F Sigma). If it were inlined, it would share products with `stream_signals` in some builds only, and
 * those would round differently. */
static __attribute__((noinline)) vf used_power(const Rrh *rrh, Scratch scratch) {
    LOCAL(vc, sent, N * N);
    covariance(&rrh->streams, rrh->streams.precoder, sent, scratch);
    return at_least(inner(N * N, rrh->gram, sent), TINY);
}

/* Share RRH r's fronthaul among the streams of one group in proportion to ln(1 + signal level), for `signal` [GROUP x
 * N]. This sets their noises and the powers that follow, and returns the mean of those powers. */
INLINE vf fill_fronthaul(State *restrict states, int r, const vf *signal, vf level, vf capacity, Scratch scratch) {
    LOCAL(vf, rates, GROUP_MAX * N);
    vf load = all(0), used = all(0);
    FOR(s, GROUP) FOR(n, N) load += COUNTED(POOL_AXIS, s, rates[s * N + n] = vlog1p(signal[s * N + n] * level));
    load = TOTAL(POOL_AXIS, load);
    FOR(s, GROUP) {
        Rrh *rrh = states[s].rrh + r;
        noise_within(signal + s * N, rates + s * N, load * (1.0f / GROUP_SIZE), capacity, rrh->streams.noise);
        used += COUNTED(POOL_AXIS, s, rrh->streams.power = used_power(rrh, scratch));
    }
    return TOTAL(POOL_AXIS, used) * (1.0f / GROUP_SIZE);
}

/* Take one Jacobi sweep towards orthogonal rows of Z, and turn T along, so that V stays as it is. If `turned` [N x N]
 * is given, the columns for the errors count too, and its rows get the same rotations. */
INLINE void decorrelate(Streams *s, vc *turned) {
    FOR(turn, N) for (int n = turn % 2; n + 1 < N; n += 2) {
        vc *a = s->precoder + n * K, *b = a + K, overlap;
        vf power_a = norm_squared(K, a), power_b = norm_squared(K, b), share = 1.0f / (power_a + power_b + TINY);
        product(RIGHT_H, 1, K, 1, a, b, &overlap);
        vc *errors = turned ? ERRORS_OF(s) + n * RRHS * N : NULL;
        if (turned) {
            power_a = row_power(s, n), power_b = row_power(s, n + 1), share = 1.0f / (power_a + power_b + TINY);
            product(RIGHT_H | ADD, 1, RRHS * N, 1, errors, errors + RRHS * N, &overlap);
        }
        overlap = cscale(overlap, share);
        vf gap = (power_a - power_b) * share * 0.5f, root = vsqrt(gap * gap + csquared(overlap) + FAINT);
        vc tangent = cscale(overlap, 1.0f / (gap + choose(gap < 0, -root, root)));
        vf cosine = vrsqrt(1 + csquared(tangent));
        vc sine = cscale(tangent, cosine);
        rotate(K, a, b, cosine, sine);
        rotate(K, s->previous + n * K, s->previous + (n + 1) * K, cosine, sine);
        rotate(N, s->basis + n * N, s->basis + (n + 1) * N, cosine, sine);
        if (!turned) continue;
        rotate(RRHS * N, errors, errors + RRHS * N, cosine, sine);
        rotate(N, turned + n * N, turned + (n + 1) * N, cosine, sine);
    }
}

/* Keep V, and choose the Omega of least tr(cost Omega) that fills the fronthaul. `cost` [N x N] is in the streams'
 * basis, and is overwritten. The new basis first whitens the cost, and the `sweeps` then make the signals uncorrelated,
 * so each stream's noise can be chosen alone. The power may then exceed its limit. */
static void requantize(Rrh *restrict rrh, vc *restrict cost, vf capacity, int sweeps, Scratch scratch) {
    Streams *s = &rrh->streams;
    LOCAL(vf, inverse, N);
    LOCAL(vf, root, N);
    LOCAL(vf, signal, N);
    vf size = all(0);
    factor(N, cost, inverse);
    forward(N, N, cost, s->basis);
    FOR(n, N) size += norm_squared(N, s->basis + n * N) * inverse[n];
    FOR(n, N) root[n] = vsqrt(inverse[n]) * vrsqrt(size);
    FOR(n, N) FOR(c, N) s->basis[n * N + c] = cscale(s->basis[n * N + c], root[n]);
    FOR(n, N) root[n] = 1.0f / root[n];
    colour(N, K, cost, root, s->precoder), colour(N, K, cost, root, s->previous);
    FOR(sweep, sweeps) decorrelate(s, NULL);
    stream_signals(s, signal);
    allocate(signal, capacity, s->noise, scratch);
    s->power = used_power(rrh, scratch);
}

/* Overwrite the `cost` [N] of a unit of each stream's noise by lambda, the cost of a unit of its signal through the
 * fronthaul. With total_n = signal_n + q_n, the multiplier nu is the one at which q is stationary:
 *
 *     nu = sum of q_n cost_n / sum of (signal_n / total_n)        lambda_n = nu / total_n
 *
 * In lambda, a `least_share` of all streams' power is added to each one's total. */
INLINE void fronthaul_multiplier(const Streams *s, float least_share, vf *restrict cost, Scratch scratch) {
    LOCAL(vf, total, N);
    vf sum = all(0), nu = all(0), active = all(1e-6f);
    FOR(n, N) {
        vf signal = row_power(s, n);
        sum += total[n] = signal + s->noise[n] + TINY;
        active += signal / total[n];
        nu += s->noise[n] * cost[n];
    }
    nu /= active;
    FOR(n, N) cost[n] = nu / (total[n] + least_share * sum);
}

/* Scale V and Omega together to this `power`, which leaves the fronthaul load as it is. */
INLINE void set_power(Streams *s, vf power) {
    vf amplitude = vsqrt(power) * vrsqrt(s->power);
    FOR(i, N * K) {
        s->precoder[i] = cscale(s->precoder[i], amplitude);
        s->previous[i] = cscale(s->previous[i], amplitude);
    }
    FOR(n, N) s->noise[n] = s->noise[n] * amplitude * amplitude;
    s->power = power;
}
