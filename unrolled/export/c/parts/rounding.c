/* ---- Phase shifters of a few bits. ---- */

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
static void round_phases(const Setting *settings, Candidate *restrict job, int r, vi variant, Scratch scratch) {
    LOCAL(vc, sent, N * N);
    LOCAL(vc, own, N * N);
    LOCAL(vc, change, M * N);
    LOCAL(vc, carry, N * N);
    LOCAL(vc, twist, N);
    LOCAL(vc, old, N);
    LOCAL(vc, error, N);
    Analog *analog = job->analog;
    State *states = job->states;
    vf total = all(0);
    FOR(i, N * N) sent[i] = CZERO;
    FOR(s, S) {
        covariance(&states[s].rrh[r].streams, states[s].rrh[r].streams.beams, own, scratch);
        FOR(i, N * N) sent[i] = cadd(sent[i], cscale(own[i], all(1.0f / S)));
    }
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
        vc *rf = analog[r].rf + m * N;
        FOR(n, N) old[n] = rf[n], error[n] = CZERO;
        FOR(sweep, 2) FOR(n, N) {
            vc heard = CZERO;
            FOR(j, N) if (j != n && !UNROLLED_SUBARRAY) heard = cmac(heard, error[j], sent[j * N + n]);
            vc aim = csub(old[n], cscale(heard, 1.0f / (sent[n * N + n].re + ROUNDING_DAMPING * total + TINY)));
            rf[n] = nearest_on_grid(cmul(aim, twist[n]));
            error[n] = csub(cmul(rf[n], cconj(twist[n])), old[n]);
        }
        FOR(n, N) if (!WIRED(m, n)) rf[n] = CZERO;
        FOR(n, N) change[m * N + n] = csub(old[n], rf[n]);
    }
    share_analog(settings, analog, states, S, r);
    product(LEFT_H, N, M, N, analog[r].rf, change, carry);
    memcpy(own, states->rrh[r].gram, sizeof states->rrh[r].gram);
    solve(N, N, own, carry, scratch);
    FOR(n, N) carry[n * N + n].re += 1;
    FOR(s, S) {
        Streams *streams = &states[s].rrh[r].streams;
        product(RIGHT_H, N, N, N, streams->basis, carry, own);
        memcpy(streams->basis, own, sizeof streams->basis);
        memcpy(streams->previous, streams->beams, sizeof streams->beams);
        vf power = streams->power;
        streams->power = used_power(states[s].rrh + r, scratch);
        set_power(streams, power);
        PROBE_RRH("round_phases", analog + r, states[s].rrh + r, OWN_BYTES);
    }
}
#endif
