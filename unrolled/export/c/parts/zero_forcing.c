/* ---- Starts: an analog stage and a regularised zero-forcing precoder for the scheduled users. ----
 *
 * The twin is starts/zero_forcing.py. */

/* Give RRH r the `rf` [M x N] whose columns have the phases of the scheduled beams, for the channels h [M x K].
 *
 * Slot n is the partner of slot N - 1 - n. If only one of them is active, with a beam x that is scaled to |x| < 1,
 * their columns are exp(j (arg x +- arccos |x|)), which add up to 2 x. If neither is, they are Fourier shifts of the
 * first beam. Sub-arrays share no antenna, so there an idle slot just extends its partner's beam or the first one. */
INLINE void analog_start(const Setting *setting, int r, const vc *h, const Schedule *plan, vc *restrict rf,
                         Scratch scratch) {
    LOCAL(vc, mixing, K * N);
    LOCAL(vc, beams, M * N);
    LOCAL(vc, shift, ANTENNAS);
    FOR(k, K) FOR(n, N) {
        mixing[k * N + n] = CZERO;
        FOR(l, K) mixing[k * N + n] = cadd(mixing[k * N + n], cscale(plan->rows[(K + k) * K + l], plan->picks[n][l]));
    }
    product(AS_IS, M, K, N, h, mixing, beams);
    FOR(n, N) {
        vf own = plan->active[n], partner = plan->active[N - 1 - n];
        fourier(UNROLLED_SUBARRAY ? 0 : n, 1, shift);
        vf largest = all(0), shifted_largest = all(0);
        FOR(m, M) {
            vc beam = cadd(cscale(beams[m * N + n], own), cscale(beams[m * N + N - 1 - n], (1 - own) * partner));
            rf[m * N + n] = cadd(beam, cscale(cmul(beams[m * N], shift[m]), (1 - own) * (1 - partner)));
            largest = vmax(largest, csquared(rf[m * N + n]));
        }
        largest = vrsqrt(largest + TINY);
        FOR(m, M) {
            rf[m * N + n] = cadd(cscale(rf[m * N + n], largest), cscale(shift[m], all(FOURIER_SHARE)));
            shifted_largest = vmax(shifted_largest, csquared(rf[m * N + n]));
        }
        vf per_largest = 1.0f / shifted_largest;
        vf contrast = 1 / (1 + vexp(-clamp(all(START[START_CONTRAST]), CONTRAST_RANGE)));
        FOR(m, M) {
            vc beam = rf[m * N + n];
            vf cosine = vsqrt(csquared(beam) * per_largest + FAINT) * contrast;
            vf wired = wiring(setting, r, m * N + n);
            vf side = (own - partner) * wired * wiring(setting, r, m * N + N - 1 - n);
            vf paired = side * side;
            beam = cmul(unit(beam), (vc){1 - paired + paired * cosine, side * vsqrt(1 - cosine * cosine)});
            rf[m * N + n] = cscale(beam, wired);
        }
    }
}

/* Give RRH r a feasible digital stage. The beams are the scheduled ones within the span of F, from the matched filters
 * `matched` [N x K] = (F^H F)^-1 F^H H. Each is scaled to the amplitude of its user's streams plus its link's share,
 * and they are then quantized at the least power. */
INLINE void digital_start(const Setting *setting, int r, const vc *matched, const Schedule *plan, vf leak,
                          Rrh *restrict rrh, Scratch scratch) {
    Streams *s = &rrh->streams;
    LOCAL(vc, pushed, N * K);
    LOCAL(vc, cost, N * N);
    LOCAL(vf, own, K);
    LOCAL(vf, shares, K);
    product(AS_IS, N, K, K, matched, plan->rows + K * K, s->precoder);
    product(AS_IS, N, N, K, rrh->gram, s->precoder, pushed);
    FOR(k, K) own[k] = all(0);
    FOR(n, N) FOR(k, K) own[k] += plan->picks[n][k] * plan->active[n];
    link_shares(setting, r, own, plan->served, shares);
    leak = vexp(clamp(leak, START_RANGE));
    FOR(k, K) {
        vf norm = all(0), amplitude = own[k] + shares[k] * leak;
        FOR(n, N) {
            norm += cdot(s->precoder[n * K + k], pushed[n * K + k]);
            amplitude += plan->picks[n][k] * (1 - plan->active[n]) * expf(START[START_IDLE]);
        }
        amplitude *= vrsqrt(at_least(norm, 0) + (setting->floor[k] * csquared(plan->rows[(K + k) * K + k]) + TINY));
        amplitude *= SERVES(setting, r, k) * plan->retreat[k];
        FOR(n, N) s->previous[n * K + k] = s->precoder[n * K + k] = cscale(s->precoder[n * K + k], amplitude);
    }
    identity(N, 1, s->basis);
    memcpy(cost, rrh->gram, sizeof rrh->gram);
    memset(ERRORS_OF(s), 0, N * ERROR_COLUMNS * sizeof(vc));
    s->order = all(-1);
    requantize(rrh, cost, OWN_CAPACITY(setting, r), N <= 2 ? 1 : 2, scratch);
    /* An RRH that serves nobody would send nothing but quantization noise. */
    vf busy = all(!UNROLLED_SERVING);
    if (UNROLLED_SERVING) FOR(k, K) busy = vmax(busy, SERVES(setting, r, k));
    set_power(s, start_power(setting, scratch) * PORTION(setting, r) * (busy + FAINT));
}

/* Give one channel `typical` [M x K] that stands for all subcarriers at RRH r. Each user's is the leading eigenvector
 * of its covariance over the subcarriers, times the root of the eigenvalue, by power iteration. The biases say which
 * part of the band weighs most. */
static void typical_channel(const Setting *settings, int r, const vf *biases, vc *restrict typical, Scratch scratch) {
    LOCAL(vc, sums, M * K);
    LOCAL(vc, shares, K);
    LOCAL(vf, norms, K);
    LOCAL(vf, stress, S_MAX);
    vf total = all(0), own[2], number;
    biases_on(r, 2, biases, own, scratch);
    vc band = {own[0], own[1]};
    band = cscale(band, BAND_STRESS * vrsqrt(csquared(band) + TINY));
    FOR(s, S) total += COUNTED(SUBCARRIER_AXIS, s, stress[s] = vexp(cdot(band, settings[s].bearing)));
    total = TOTAL(SUBCARRIER_AXIS, total);
    FOR(s, S) stress[s] = vsqrt(stress[s] * (float)SUBCARRIERS / total * PORTION(settings + s, r));
    /* Each iteration takes only one pass over the subcarriers, since many of them outgrow the caches. */
    FOR(iteration, POWER_ITERATIONS + 1) {
        FOR(i, M * K) sums[i] = CZERO;
        FOR(k, K) norms[k] = all(0);
        FOR(s, S) {
            const vc *h = settings[s].h[r];
            CONVERT(LANES, NUMBERS(SUBCARRIER_AXIS, s), number);
            FOR(k, K) shares[k] = (vc){iteration ? all(0) : 1.0f / (1 + number), all(0)};
            if (iteration) FOR(m, M) FOR(k, K) shares[k] = cmac(shares[k], cconj(h[m * K + k]), typical[m * K + k]);
            if (iteration) FOR(k, K) norms[k] += csquared(shares[k] = cscale(shares[k], stress[s]));
            FOR(k, K) shares[k] = cscale(shares[k], stress[s]);
            FOR(m, M) FOR(k, K) sums[m * K + k] = cmac(sums[m * K + k], h[m * K + k], shares[k]);
        }
        SUM_SIDES(SUBCARRIER_AXIS, sums, 2 * M * K), SUM_SIDES(SUBCARRIER_AXIS, norms, K);
        FOR(k, K) norms[k] = iteration ? vrsqrt(norms[k] + TINY) : all(1);
        FOR(m, M) FOR(k, K) typical[m * K + k] = cscale(sums[m * K + k], norms[k]);
    }
    FOR(i, M * K) typical[i] = cscale(typical[i], all(1 / sqrtf(SUBCARRIERS)));
}

/* Schedule a cluster on its channels, or on the typical ones of its subcarriers, and point its phases at the scheduled
 * users. */
INLINE void propose_analog(const Setting *settings, int cluster, const vf *biases, Schedule *restrict plans,
                           Analog *restrict analog, State *restrict states, Scratch scratch) {
    LOCAL(vc, typical, WIDEBAND ? MEMBERS * M * K : 1);
    FOR_MEMBERS(member, r, cluster) {
        vc *h = typical + (WIDEBAND ? member * M * K : 0);
        if (WIDEBAND) typical_channel(settings, r, biases, h, scratch);
        if (WIDEBAND) product(LEFT_H | HERMITIAN, K, M, K, h, h, plans[member].rows);
        else memcpy(plans[member].rows, settings->overlaps[r], sizeof settings->overlaps[r]);
    }
    fill_slots(settings, cluster, -1, biases, plans, scratch);
    FOR_MEMBERS(member, r, cluster) {
        const vc *h = WIDEBAND ? typical + member * M * K : settings->h[r];
        analog_start(settings, r, h, plans + member, analog[r].rf, scratch);
        FOR(i, M * N) analog[r].turn[i] = all(0);
        share_analog(settings, analog, states, r, scratch);
    }
}

/* Give a cluster its digital stages on one subcarrier. Unless the `plans` are `scheduled` already, the cluster is first
 * scheduled on the channels that it has behind its analog stages. */
static void propose_digital(const Setting *setting, int cluster, int subcarrier, const vf *biases, int scheduled,
                            Schedule *restrict plans, State *restrict state, Scratch scratch) {
    LOCAL(vc, matched, MEMBERS * N * K);
    LOCAL(vc, gram, N * N);
    FOR_MEMBERS(member, r, cluster) {
        const Rrh *rrh = state->rrh + r;
        vc *filters = matched + member * N * K;
        memcpy(gram, rrh->gram, sizeof rrh->gram);
        memcpy(filters, rrh->channel, sizeof rrh->channel);
        solve(N, K, gram, filters, scratch);
        if (!scheduled) product(LEFT_H | HERMITIAN, K, N, K, rrh->channel, filters, plans[member].rows);
    }
    if (!scheduled) fill_slots(setting, cluster, subcarrier, biases, plans, scratch);
    FOR_MEMBERS(member, r, cluster)
        digital_start(setting, r, matched + member * N * K, plans + member, biases[BIAS_LEAK], state->rrh + r, scratch);
    FOR(k, K) state->rates[k] = all(0);
}

/* Make one feasible start in each lane, from that lane's `biases` [BIASES]. Unless `move_rf` is set, the analog stages
 * must be in place already. */
static void propose(Setting *settings, const vf *biases, int move_rf, Analog *restrict analog, State *restrict states,
                    Scratch scratch) {
    LOCAL(Schedule, plans, MEMBERS);
    FOR(cluster, LANE_CLUSTERS) {
        if (MOVES_RF && move_rf) propose_analog(settings, cluster, biases, plans, analog, states, scratch);
        FOR(s, S)
            propose_digital(settings + s, cluster, s, biases, MOVES_RF && !WIDEBAND, plans, states + s, scratch);
    }
    if (IS_EQUALIZED) equalize(settings, analog, states, scratch);
    back_off(settings, analog, states, scratch);
    FOR(s, S) FOR(r, R) PROBE_RRH("propose", analog + r, states[s].rrh + r, OWN_BYTES);
}

/* Put the analog stage in place where there is none to design. It is the given one, or for N = M the wired part of the
 * Fourier matrix. The smaller problem of span.c has sqrt(N) I. */
INLINE void fix_analog(const Setting *settings, Candidate *restrict job, Scratch scratch) {
    LOCAL(vc, column, ANTENNAS);
    FOR(r, R) {
        Analog *own = job->analog + r;
        if (REDUCED) identity(N, sqrtf(N), own->rf);
        else if (UNROLLED_GIVEN_RF) memcpy(own->rf, settings->rf[r], sizeof own->rf);
        else FOR(n, N) {
            fourier(n, 0, column);
            FOR(m, M) own->rf[m * N + n] = column[m];
        }
        memset(own->turn, 0, sizeof own->turn);
        share_analog(settings, job->analog, job->states, r, scratch);
    }
}
