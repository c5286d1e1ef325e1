/* ---- Moving the analog stage: a damped Gauss-Newton step on its phases, and rounding them to a grid. ---- */

/* The turn of one antenna's N phases that comes closest to `pull`. */
INLINE void turn_for(const vf *inverse, const vc *rf, const vc *pull, vf *restrict turn) {
    vf tangent[N];
    FOR(n, N) tangent[n] = ccross(rf[n], pull[n]);
    FOR(n, N) {
        turn[n] = inverse[n * N] * tangent[0];
        for (int j = 1; j < N; j++) turn[n] += inverse[n * N + j] * tangent[j];
    }
}

/* The bound's gradient in F is H mixing - price F sent. `mixing` and `sent` are overwritten. */
static void turn_phases(const vc *h, const vc *overlaps, Rrh *restrict rrh, vc *restrict mixing, vc *restrict sent,
                        const vf *curvature, vf price, const vf *control) {
    LOCAL vc pull[M * N], heard[K * N], system[K * K];
    LOCAL vf inverse[M][N * N];
    vf size = all(TINY), damping = vexp(control[RRH_PHASE_DAMPING]) + 1e-4f;
    FOR(n, N) size += sent[n * N + n].re * price;
    vf shrink = 1.0f / size;
    FOR(i, N * N) sent[i] = cscale(sent[i], price * shrink);
    FOR(i, K * N) mixing[i] = cscale(mixing[i], shrink);

    FOR(m, M) {
        const vc *rf = rrh->rf + m * N;
        vc gradient[N], spent[N], move[N];
        vf turn[N];
        product(PLAIN, 1, K, N, h + m * K, mixing, gradient);
        product(PLAIN, 1, N, N, rf, sent, spent);
        FOR(n, N) {
            gradient[n] = csub(gradient[n], spent[n]);
            FOR(j, n) inverse[m][n * N + j] = inverse[m][j * N + n] = cdot(sent[n * N + j], cmul(cconj(rf[n]), rf[j]));
            inverse[m][n * N + n] = sent[n * N + n].re + damping;
        }
        invert_real(inverse[m]);
        turn_for(inverse[m], rf, gradient, turn);
        FOR(n, N) move[n] = (vc){-rf[n].im * turn[n], rf[n].re * turn[n]};
        product(PLAIN, 1, N, N, move, sent, pull + m * N);
    }

    /* Shorten the moves that users would hear as interference. */
    vf root[K], loudness = all(0), boost = vexp(control[RRH_USER_CURVATURE]);
    FOR(k, K) loudness += curvature[k] * boost * overlaps[k * K + k].re;
    vf soft = 1.0f / (price + (vexp(control[RRH_USER_DAMPING]) + 1e-5f) * loudness + TINY);
    FOR(k, K) root[k] = vsqrt(curvature[k] * boost * soft + TINY);
    product(LEFT_H, K, M, N, h, pull, heard);
    FOR(k, K) {
        FOR(l, k + 1) system[k * K + l] = cscale(overlaps[k * K + l], root[k] * root[l]);
        system[k * K + k].re += 1;
        FOR(n, N) heard[k * N + n] = cscale(heard[k * N + n], root[k]);
    }
    solve(K, N, system, heard);
    FOR(k, K) FOR(n, N) heard[k * N + n] = cscale(heard[k * N + n], root[k]);

    vf length = vexp(control[RRH_PHASE_STEP]) * (price * soft);
    FOR(m, M) {
        vc *rf = rrh->rf + m * N, softened[N];
        vf turn[N];
        product(PLAIN, 1, K, N, h + m * K, heard, softened);
        FOR(n, N) softened[n] = csub(pull[m * N + n], softened[n]);
        turn_for(inverse[m], rf, softened, turn);
        FOR(n, N) {
            vf tangent = clamp(length * turn[n] + control[RRH_PHASE_MOMENTUM] * rrh->turn[m * N + n], -1e3f, 1e3f);
            vf cosine = vrsqrt(1 + tangent * tangent);
            rrh->turn[m * N + n] = tangent * cosine;
            rf[n] = cmul(rf[n], (vc){cosine, tangent * cosine});
        }
    }
    see_through(h, rrh);
}

#if UNROLLED_PHASE_BITS
#define GRID_STEP ((float)(2 * PI / (1 << UNROLLED_PHASE_BITS)))

static vc nearest_on_grid(vc aim) {
    FOR(lane, LANES) {
        float angle = nearbyintf(atan2f(aim.im[lane], aim.re[lane] + TINY) / GRID_STEP) * GRID_STEP;
        aim.re[lane] = cosf(angle);
        aim.im[lane] = sinf(angle);
    }
    return aim;
}

/* Round one column at a time, each making up for the others' errors, and project the beams on the new span.
 * `variant` says, for each lane, how far the columns are turned first. */
static void round_phases(const vc *h, Rrh *restrict rrh, const int *variant) {
    Streams *s = &rrh->streams;
    LOCAL vc sent[N * N], change[M * N], carry[N * N], gram[N * N], basis[N * N];
    vc twist[N];
    vf total = all(0);
    covariance(s, s->beams, sent);
    FOR(n, N) {
        total += sent[n * N + n].re;
        twist[n] = CZERO;
        FOR(lane, LANES) {
            float angle = (float)(variant[lane] * (2 * n + 1)) / ROUNDINGS * GRID_STEP;
            twist[n].re[lane] = cosf(angle);
            twist[n].im[lane] = sinf(angle);
        }
    }
    FOR(m, M) {
        vc *rf = rrh->rf + m * N, old[N], error[N];
        FOR(n, N) old[n] = rf[n], error[n] = CZERO;
        FOR(sweep, 2) FOR(n, N) {
            vc heard = CZERO;
            FOR(j, N) if (j != n) heard = cmac(heard, error[j], sent[j * N + n]);
            vc aim = csub(old[n], cscale(heard, 1.0f / (sent[n * N + n].re + 0.1f * total + TINY)));
            rf[n] = nearest_on_grid(cmul(aim, twist[n]));
            error[n] = csub(cmul(rf[n], cconj(twist[n])), old[n]);
        }
        FOR(n, N) change[m * N + n] = csub(old[n], rf[n]);
    }
    see_through(h, rrh);
    product(LEFT_H, N, M, N, rrh->rf, change, carry);
    memcpy(gram, rrh->gram, sizeof gram);
    solve(N, N, gram, carry);
    FOR(n, N) carry[n * N + n].re += 1;
    product(RIGHT_H, N, N, N, s->basis, carry, basis);
    memcpy(s->basis, basis, sizeof basis);
    memcpy(s->previous, s->beams, sizeof s->beams);
    vf power = s->power;
    s->power = used_power(rrh);
    set_power(s, power);
}
#endif
