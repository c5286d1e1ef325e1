/* ---- The users' combiners, and the rotation that keeps a user's streams from hearing each other. ---- */

/* Turn the columns i and j of a matrix with `count` rows: x, y become c x + conj(s) y, c y - s x. */
INLINE void turn_columns(vc (*matrix)[A], int count, int i, int j, vf cosine, vc sine) {
    FOR(row, count) {
        const vc x = matrix[row][i], y = matrix[row][j];
        matrix[row][i] = add_inner(scaled(x, cosine), y, sine);
        matrix[row][j] = add_product(scaled(y, cosine), x, negated(sine));
    }
}

/* Jacobi's method: the unitary `basis` E nearest to I that makes the Hermitian `matrix` diagonal, as E^H matrix E. */
static APART void diagonalize(vc (*restrict matrix)[A], vc (*restrict basis)[A], int size) {
    FOR(i, size) FOR(j, size) basis[i][j] = (vc){all(i == j), {0}};
    FOR(sweep, size > 2 ? JACOBI_SWEEPS : 1) FOR(j, size) FOR(i, j) {
        /* Scaled first, since the squares of large gains would overflow. */
        const vf unit = 1 / (vabs(matrix[i][i].re) + vabs(matrix[j][j].re) + TINY);
        const vf gap = (matrix[i][i].re - matrix[j][j].re) * unit / 2;
        const vc off = scaled(matrix[i][j], unit);
        const vf reach = vabs(gap) + vsqrt(gap * gap + squared(off) + 1e-24f);
        const vc tangent = scaled(off, choose(gap < 0, all(-1), all(1)) / reach);
        const vf cosine = vrsqrt(1 + squared(tangent));
        const vc sine = scaled(tangent, cosine);
        turn_columns(matrix, size, i, j, cosine, sine), turn_columns(basis, size, i, j, cosine, sine);
        FOR(column, size) {
            const vc x = matrix[i][column], y = matrix[j][column];
            matrix[i][column] = add_product(scaled(x, cosine), y, sine);
            matrix[j][column] = add_inner(scaled(y, cosine), negated(x), sine);
        }
    }
}

INLINE void to_unit_norm(vc vector[A]) {
    const vf norm = squared_norm(vector, A), factor = where(norm > TINY, vrsqrt(norm));
    FOR(a, A) vector[a] = scaled(vector[a], factor);
}

/* Each user's D strongest eigenmodes, of the channel from the RRHs that serve it. */
static APART void strongest_modes(Tile *tile, Point *point) {
    vc(*gram)[A] = tile->scratch.small[0], (*basis)[A] = tile->scratch.small[1];
    FOR(s, S) FOR(user, USERS) {
        vc(*h)[PADDED] = tile->instance.h[s] + user * A;
        FOR(a, A) FOR(b, A) {
            gram[a][b] = (vc){{0}, {0}};
            FOR(r, R) {
                const vi serves = UNROLLED_SERVING ? tile->given.serving[user][r] : ~(vi){0};
                const vc part = any(serves) ? inner_product(h[a] + r * M, h[b] + r * M, M) : gram[a][b];
                gram[a][b].re += where(serves, part.re), gram[a][b].im += where(serves, part.im);
            }
        }
        diagonalize(gram, basis, A);
        FOR(a, A) {
            vi rank = {0};
            FOR(b, A) rank -= b < a ? gram[b][b].re >= gram[a][a].re : gram[b][b].re > gram[a][a].re;
            FOR(d, D) FOR(b, A) {
                vc *entry = &COMBINER_OF(point, s, user * D + d)[b];
                *entry = choose_complex((rank == d) | (a ? 0 : -1), basis[b][a], *entry);
            }
        }
    }
}

/* Replace the D vectors `rows` by their combinations with the columns of `basis`. */
INLINE void rotate(vc (*restrict rows)[A], vc (*restrict basis)[A], vc (*restrict spare)[A]) {
    FOR(d, D) FOR(a, A) {
        spare[d][a] = (vc){{0}, {0}};
        FOR(e, D) spare[d][a] = add_product(spare[d][a], rows[e][a], basis[e][d]);
    }
    memcpy(rows, spare, D * sizeof *rows);
}

/* Give `point` one user's MMSE combiners for its downlink powers, and fill in that user's part of the tile's downlink.
 * Rotating a user's streams leaves its rate and all interference as they are. Afterwards, their rates add up to it.
 * Rate targets also get the other users' gains behind the new combiners, since their prices must be exact. */
static APART void listen(Tile *tile, Point *point, int s, int user, const vf amplitudes[K]) {
    Scratch *scratch = &tile->scratch;
    vc(*own)[A] = scratch->small[1], (*ratios)[A] = scratch->small[2];
    vc(*basis)[A] = scratch->small[3], (*spare)[A] = scratch->small[0];
    vc(*combiners)[A] = &COMBINER_OF(point, s, user * D);
    vc(*heard)[K] = scratch->heard, *system = scratch->stacked[0], *factor = scratch->stacked[1];
    vf ones[A], roots[A];
    FOR(a, A) FOR(k, K)
        heard[a][k] = scaled(tile->reception.heard[A > 1 ? s : 0][user * A + a][A > 1 ? k : 0], amplitudes[k]);
    FOR(a, A) FOR(d, D) {
        system[(A + d) * A + a] = conjugate(own[d][a] = heard[a][user * D + d]);
        heard[a][user * D + d] = (vc){{0}, {0}};
    }
    FOR(a, A) FOR(b, a + 1) system[a * A + b] = inner_product(heard[a], heard[b], K);
    FOR(a, A) ones[a] = all(1);
    cholesky(factor, roots, NULL, system, ones, A, D, A);
    FOR(d, D) FOR(e, D) ratios[d][e] = inner_product(factor + (A + d) * A, factor + (A + e) * A, A);
    FOR(d, D) for (int a = A - 1; a >= 0; a--) {
        vc rest = {{0}, {0}};
        for (int b = a + 1; b < A; b++) rest = add_inner(rest, combiners[d][b], factor[b * A + a]);
        const vc white = factor[(A + d) * A + a];
        combiners[d][a] = scaled((vc){white.re - rest.re, -white.im - rest.im}, roots[a]);
    }
    if (D > 1) {
        diagonalize(ratios, basis, D);
        rotate(combiners, basis, spare);
        rotate(own, basis, spare);
        rotate(&COMBINER_OF(&tile->memory, s, user * D), basis, spare);
    }
    FOR(d, D) {
        vf interference = all(1);
        to_unit_norm(combiners[d]);
        FOR(k, K) interference += squared(combined(combiners[d], &heard[0][k], K));
        if (TARGETS) FOR(k, K) {
            const vf gain =
                squared(combined(combiners[d], &tile->reception.heard[A > 1 ? s : 0][user * A][A > 1 ? k : 0], K));
            tile->reception.cross[s][user * D + d][k] = k / D == user ? all(0) : gain * tile->reception.scale[s][k];
        }
        FOR(e, D) if (e != d) interference += squared(combined(combiners[d], own[e], 1));
        tile->downlink.interference[s][user * D + d] = interference;
        tile->downlink.signal[s][user * D + d] = squared(combined(combiners[d], own[d], 1));
    }
}

/* Fill the tile's downlink for the powers of `point`, which gets the best combiners for them. */
static void hear(Tile *tile, Point *point) {
    if (A == 1) transmit(&tile->downlink, &tile->reception, point->downlink);
    else FOR(s, S) {
        vf *amplitudes = tile->scratch.roots;
        FOR(k, K) amplitudes[k] = vsqrt(point->downlink[s][k] * tile->reception.scale[s][k]);
        FOR(user, USERS) listen(tile, point, s, user, amplitudes);
    }
}

/* Nesterov's momentum on the combiners, without which interference aligns slowly.
 * It starts anew when the `score` falls. */
INLINE void push_combiners(Point *point, Memory *memory, vf score) {
    memory->age = where(score >= memory->score, memory->age), memory->score = score;
    const vf momentum = at_least(memory->age - 1, 0) / (memory->age + 2);
    memory->age += 1;
    FOR(s, S) FOR(k, K) {
        vc *now = COMBINER_OF(point, s, k), *last = COMBINER_OF(memory, s, k);
        to_unit_norm(last);
        FOR(a, A) {
            const vc entry = now[a];
            now[a] = (vc){entry.re + momentum * (entry.re - last[a].re), entry.im + momentum * (entry.im - last[a].im)};
            last[a] = entry;
        }
        to_unit_norm(now);
    }
}
