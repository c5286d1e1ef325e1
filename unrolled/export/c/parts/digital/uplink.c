/* ---- The beams: the MMSE receivers of the dual uplink. ----
 *
 * There each stream sends its power q through its combiner. */

#define ERROR_AT(reception, s, j, k) (reception)->error[s][j][UNROLLED_SERVING ? (k) : 0]

/* With B = (G + diag(1/q))^-1, beam k is h^H B e_k, and G B = I - diag(1/q) B holds its gains. */
INLINE void receive_by_gram(Reception *restrict out, const Instance *instance, const Point *point, int s,
                            Scratch *scratch) {
    const vc(*gram)[K] = (const vc(*)[K])instance->gram[s];
    vc(*inverse)[K] = out->inverse[s];
    vf *ridge = scratch->ridge, *own = out->own[s], *leak = scratch->errors, (*cross)[K] = out->cross[s];
    FOR(k, K) ridge[k] = 1 / point->uplink[s][k];
    invert(inverse[0], scratch->factor, gram[0], ridge, scratch->roots);
    FOR(k, K) {
        vf sum = inverse[k][k].re * gram[k][k].re, lost = {0};
        FOR(j, k) {
            const vf term = inverse[k][j].re * gram[k][j].re + inverse[k][j].im * gram[k][j].im;
            const vf size = squared(inverse[k][j]);
            sum += term;
            own[j] += term;
            lost += size * ridge[j];
            leak[j] += size * ridge[k];
            cross[k][j] = cross[j][k] = size;
        }
        own[k] = sum, leak[k] = lost, cross[k][k] = all(0);
    }
    FOR(k, K) {
        const vf error = inverse[k][k].re * ridge[k], disturbance = own[k] * inverse[k][k].re;
        const vi heard = disturbance > TINY;
        const vf scale = out->scale[s][k] =
            where(heard, 1 / vmax(disturbance - leak[k], disturbance * (real)(WIDE ? 1e-14 : 1e-6)));
        own[k] = own[k] * own[k] * scale + TINY, out->disturbance[s][k] = at_least(disturbance * scale, 1);
        out->price[s][k] = all(1), ERROR_AT(out, s, k, k) = error;
        if (!WIDE) {
            const vf growth = gram[k][k].re * inverse[k][k].re;
            out->strain = vmax(out->strain, growth * growth / (UNROLLED_MIN_POWER ? error * error : error));
            /* Where a beam hears mostly interference, its power is a small difference, which multiplies that error. */
            const vf lost = INTERFERENCE_STRAIN * growth * out->disturbance[s][k];
            if (!UNROLLED_MIN_POWER) out->strain = vmax(out->strain, lost * lost);
        }
    }
    FOR(j, K) FOR(k, K) cross[j][k] = cross[j][k] * (ridge[j] * ridge[j]) * out->scale[s][k];
}

/* One copy of `multiply` serves all products whose sizes vary. */
static APART void product(Matrix out, Matrix a, Matrix b, int rows, int columns, int inner, int lower) {
    multiply(out, a, b, rows, columns, inner, lower);
}

/* For the streams' channels g, times sqrt(q): the members' beams g^H (I + g g^H)^-1, conjugated,
 * and all streams' MSEs. */
static void solve_among_streams(Tile *tile, int antennas, int members) {
    Scratch *scratch = &tile->scratch;
    vc(*inverse)[K] = tile->reception.inverse[0];
    product(by_rows(scratch->matrix, K), by_rows(scratch->streams[0], PADDED), by_rows(scratch->streams[0], PADDED), K,
            K, antennas, 1);
    invert(inverse[0], scratch->factor, scratch->matrix, scratch->ridge, scratch->roots);
    FOR(j, K) scratch->errors[j] = inverse[j][j].re;
    FOR(i, members) FOR(j, K) scratch->columns[i][j] = hermitian_entry(inverse, j, scratch->members[i]);
    product(by_columns(scratch->beams[0], PADDED), by_columns(scratch->streams[0], PADDED),
            by_rows(scratch->columns[0], K), antennas, members, K, 0);
}

/* The same as (I + g^H g)^-1 g^H, which is smaller where there are fewer antennas than streams. */
static void solve_among_antennas(Tile *tile, int antennas, int members) {
    enum { STRIDE = SPACE + 1 };
    Scratch *scratch = &tile->scratch;
    const Matrix streams = by_columns(scratch->streams[0], PADDED);
    const vc *factor = scratch->factor;
    product(by_rows(scratch->matrix, STRIDE), streams, streams, antennas, antennas, K, 1);
    FOR(i, antennas) FOR(t, i) scratch->matrix[i * STRIDE + t].im *= -1;
    FOR(j, K) FOR(t, antennas) scratch->matrix[(antennas + j) * STRIDE + t] = scratch->streams[j][t];
    cholesky(scratch->factor, scratch->roots, NULL, scratch->matrix, scratch->ridge, antennas, K, STRIDE);
    FOR(j, K) scratch->errors[j] = 1 - squared_norm(factor + (antennas + j) * STRIDE, antennas);
    FOR(i, members) {
        vc *beam = scratch->beams[i];
        FOR(t, antennas) beam[t] = factor[(antennas + scratch->members[i]) * STRIDE + t];
        for (int t = antennas - 1; t >= 0; t--) {
            beam[t] = scaled(beam[t], scratch->roots[t]);
            const vc known = negated(beam[t]);
            FOR(u, t) beam[u] = add_product(beam[u], known, factor[t * STRIDE + u]);
        }
    }
}

/* The sum of conj(combiner[a]) values[a * stride] over a user's antennas. */
INLINE vc combined(const vc combiner[A], const vc *values, int stride) {
    vc sum = {{0}, {0}};
    if (A == 1) return values[0];
    FOR(a, A) sum = add_inner(sum, values[a * stride], combiner[a]);
    return sum;
}

#define COMBINER_OF(point, s, k) (point)->combiners[A > 1 ? (s) : 0][A > 1 ? (k) : 0]

/* Take the gains of beam k on subcarrier s from column i of the scratch's `heard`, in the lanes of `mask`. */
INLINE void take_gains(Tile *tile, const Point *point, int s, int k, int i, vi mask) {
    Reception *out = &tile->reception;
    FOR(j, K) {
        const vf gain = squared(combined(COMBINER_OF(point, s, j), &tile->scratch.heard[j / D * A][i], K));
        out->cross[s][j][k] = choose(mask, gain, out->cross[s][j][k]);
    }
    if (A > 1) FOR(row, ROWS)
        out->heard[s][row][k] = choose_complex(mask, tile->scratch.heard[row][i], out->heard[s][row][k]);
}

/* The beams of the streams whose serving set has the number `set`, and what all users hear of them. */
static void receive_in_set(Tile *tile, const Point *point, int s, int set, const vf *noise) {
    const Instance *instance = &tile->instance;
    Reception *out = &tile->reception;
    Scratch *scratch = &tile->scratch;
    int antennas = 0, members = 0;
    FOR(t, T) if (!UNROLLED_SERVING || instance->sets[set][t / M]) scratch->antennas[antennas++] = t;
    FOR(k, K) if (!UNROLLED_SERVING || any(instance->set_of[k / D] == set)) scratch->members[members++] = k;
    FOR(t, antennas) scratch->whitening[t] = vrsqrt(noise[LEAF_OF(scratch->antennas[t])]);
    FOR(row, ROWS) FOR(t, antennas)
        scratch->rows[row][t] = scaled(instance->h[s][row][scratch->antennas[t]], scratch->whitening[t]);
    vf power = {0};
    FOR(j, K) {
        const vf root = vsqrt(point->uplink[s][j]);
        vf own = {0};
        FOR(t, antennas)
            own += squared(scratch->streams[j][t] =
                               scaled(combined(COMBINER_OF(point, s, j), &scratch->rows[j / D * A][t], PADDED), root));
        power = vmax(power, own), scratch->ridge[j] = all(1);
    }
    if (UNROLLED_SERVING ? antennas < K : T < K) solve_among_antennas(tile, antennas, members);
    else solve_among_streams(tile, antennas, members);
    product(by_rows(scratch->heard[0], K), by_rows(scratch->rows[0], PADDED), by_rows(scratch->beams[0], PADDED), ROWS,
            members, antennas, 0);
    FOR(i, members) {
        const int k = scratch->members[i];
        const vi mask = UNROLLED_SERVING ? instance->set_of[k / D] == set : ~(vi){0};
        FOR(t, antennas) {
            vc *entry = &out->beams[s][k][scratch->antennas[t]];
            *entry = choose_complex(mask, scaled(scratch->beams[i][t], scratch->whitening[t]), *entry);
        }
        take_gains(tile, point, s, k, i, mask);
        if (UNROLLED_SERVING || !i) FOR(j, K)
            ERROR_AT(out, s, j, k) = choose(mask, scratch->errors[j], ERROR_AT(out, s, j, k));
        out->strain = vmax(out->strain, where(mask, power * power));
    }
}

/* Scale the gains on subcarrier s to beams of the power 1, and find where those radiate and what they hear. */
static void measure_beams(Reception *restrict out, const Point *point, int s, const vf noise[LIMITS]) {
    FOR(k, K) {
        vf power = {0}, *radiated = out->radiated[LIMITS > 1 ? s : 0][k], disturbance = {0};
        FOR(leaf, BAND_LEAVES) {
            power += radiated[leaf] = squared_norm(out->beams[s][k] + leaf * (T / BAND_LEAVES), T / BAND_LEAVES);
        }
        const vf scale = out->scale[s][k] = where(power > TINY, 1 / power);
        FOR(leaf, BAND_LEAVES) radiated[leaf] *= scale;
        out->own[s][k] = out->cross[s][k][k] * scale + TINY, out->cross[s][k][k] = all(0);
        FOR(j, K) disturbance += point->uplink[s][j] * (out->cross[s][j][k] *= scale);
        out->price[s][k] = choose(power > TINY, mean_over_beam(out, noise, s, k), all(1));
        out->disturbance[s][k] = out->price[s][k] + disturbance;
    }
}

/* Fill the tile's `reception` for a point. */
static void receive(Tile *tile, const Point *point) {
    Reception *out = &tile->reception;
    vf *noise = tile->scratch.used[0];
    out->strain = all(0);
    memcpy(out->uplink, point->uplink, sizeof out->uplink);
    sum_downwards(noise, point->multipliers);
    FOR(s, S) {
        if (BY_GRAM) receive_by_gram(out, &tile->instance, point, s, &tile->scratch);
        else FOR(set, tile->instance.set_count)
            receive_in_set(tile, point, s, set, noise + FIRST_LEAF_LIMIT + BAND_OF(s) * BAND_LEAVES);
        if (!BY_GRAM) measure_beams(out, point, s, noise);
    }
}

/* The downlink's signal and interference at the `powers`, behind the combiners for which the beams were made. */
INLINE void transmit(Downlink *restrict out, const Reception *reception, vf powers[S][K]) {
    FOR(s, S) FOR(j, K) {
        vf sum = all(1);
        FOR(k, K) sum += reception->cross[s][j][k] * powers[s][k];
        out->interference[s][j] = sum, out->signal[s][j] = reception->own[s][j] * powers[s][j];
    }
}
