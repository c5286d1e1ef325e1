/* ---- Starts: a greedy scheduler gives each stream slot to a user, biased by each lane's recipe. ---- */

enum { RECIPE_STREAMS = RECIPE_USERS * RECIPE_RRHS, RECIPE_GREED = RECIPE_STREAMS + RECIPE_RRHS, RECIPE_REUSE, RECIPE_RIDGE };

typedef struct {
    /* K rows of overlaps with the scheduled users nulled, then K rows X such that H X are beams that spare them. */
    vc rows[R][2 * K * K];
    vf picks[R][N][K], active[R][N];
} Schedule;

/* The rate of a lone stream that has an equal share of its RRH's power and fronthaul. */
INLINE vf lone_rate(vf snr, vf distortion, vf streams) {
    vf sinr = snr * (1 - distortion) / (streams + snr * distortion);
    return choose(sinr < 1e-3f, sinr, vlog(1 + sinr));
}

/* A Schur complement takes the user marked in each lane, if any, out of one RRH's channels. */
INLINE void null_user(vc *restrict rows, const vf *user, const vf *ridge) {
    vc column[2 * K];
    vf pivot = all(0), marked = all(0);
    FOR(i, 2 * K) {
        column[i] = CZERO;
        FOR(k, K) column[i] = cadd(column[i], cscale(rows[i * K + k], user[k]));
    }
    FOR(k, K) {
        pivot += (at_least(column[k].re, 0) + ridge[k]) * user[k];
        marked += user[k];
    }
    pivot = -1.0f / (pivot + (1 - marked));
    FOR(k, K) {
        vc ratio = cscale(cconj(column[k]), pivot);
        FOR(i, 2 * K) rows[i * K + k] = cmac(rows[i * K + k], column[i], ratio);
    }
}

/* The first K rows of each RRH hold its overlaps on entry. */
static void schedule(const Setting *setting, const vf *recipe, Schedule *restrict plan) {
    LOCAL vf gains[R][K], ridge[R][K], snrs[R][N], weights[R][N];
    vf served[K], count[R], utility[R], waiting[R], distortion[R];
    vf relative = vexp(at_most(START[START_GAIN_RIDGE] + recipe[RECIPE_RIDGE], 3)) + 1e-4f;
    FOR(k, K) served[k] = all(0);
    FOR(r, R) {
        count[r] = utility[r] = all(0);
        FOR(k, K) {
            gains[r][k] = plan->rows[r][k * K + k].re;
            ridge[r][k] = expf(START[START_NOISE_RIDGE]) + relative * gains[r][k];
            FOR(l, K) plan->rows[r][(K + k) * K + l] = (vc){all(k == l), all(0)};
        }
    }
    FOR(slot, N) {
        FOR(r, R) {
            waiting[r] = all(1);
            distortion[r] = vexp(-at_most(setting->capacity[r] / (count[r] + 1), 30));
            plan->active[r][slot] = snrs[r][slot] = weights[r][slot] = all(0);
            FOR(k, K) plan->picks[r][slot][k] = all(0);
        }
        FOR(turn, R) {
            vf best = all(-INFINITY), best_user = all(0), best_rrh = all(0), snr = all(0), weight = all(0), user[K];
            FOR(k, K) FOR(r, R) {
                vf residual = at_least(plan->rows[r][k * K + k].re, 0) + 1e-6f * gains[r][k] + TINY;
                vf merit = vlog(setting->weights[k] * lone_rate(residual, distortion[r], count[r] + 1) + 1e-30f) +
                           recipe[RECIPE_GREED] * vlog(residual) + recipe[k % RECIPE_USERS * RECIPE_RRHS + r % RECIPE_RRHS] -
                           recipe[RECIPE_REUSE] * served[k] - 1e4f * (1 - waiting[r]);
                vi better = merit > best;
                best = vmax(merit, best);
                best_user = choose(better, all((float)k), best_user);
                best_rrh = choose(better, all((float)r), best_rrh);
                snr = choose(better, residual, snr);
                weight = choose(better, setting->weights[k], weight);
            }
            vf any = all(0);
            FOR(k, K) user[k] = choose(best_user == (float)k, all(1), all(0));
            FOR(r, R) {
                /* The slot stays idle if one more stream would lower this RRH's rate. */
                vf here = choose(best_rrh == (float)r, all(1), all(0));
                vf total = weight * lone_rate(snr, distortion[r], count[r] + 1), taken = here;
                FOR(n, slot) total += weights[r][n] * lone_rate(snrs[r][n], distortion[r], count[r] + 1);
                if (slot) taken = choose(total * vexp(recipe[RECIPE_STREAMS + r % RECIPE_RRHS]) > utility[r], here, all(0));
                utility[r] += taken * (total - utility[r]);
                count[r] += taken;
                waiting[r] -= here;
                snrs[r][slot] += here * snr;
                weights[r][slot] += taken * weight;
                plan->active[r][slot] += taken;
                FOR(k, K) plan->picks[r][slot][k] += here * user[k];
                any += taken;
            }
            FOR(k, K) served[k] += user[k] *= any;
            FOR(r, R) null_user(plan->rows[r], user, ridge[r]);
        }
    }
}

INLINE vc fourier(int m, int n) { return (vc){all(FOURIER[m * N + n][0]), all(FOURIER[m * N + n][1])}; }

/* Slot n is the partner of slot N - 1 - n. If only one is active, their two columns add up to its beam exactly.
 * If neither is, they are Fourier shifts of the first beam. */
INLINE void analog_start(const vc *h, const Schedule *plan, int r, vc *restrict rf) {
    LOCAL vc mixing[K * N], beams[M * N];
    FOR(k, K) FOR(n, N) {
        mixing[k * N + n] = CZERO;
        FOR(l, K) mixing[k * N + n] = cadd(mixing[k * N + n], cscale(plan->rows[r][(K + k) * K + l], plan->picks[r][n][l]));
    }
    product(PLAIN, M, K, N, h, mixing, beams);
    FOR(n, N) {
        vf own = plan->active[r][n], partner = plan->active[r][N - 1 - n], side = own - partner, paired = side * side;
        vf peak = all(0), shifted_peak = all(0);
        FOR(m, M) {
            vc beam = cadd(cscale(beams[m * N + n], own), cscale(beams[m * N + N - 1 - n], (1 - own) * partner));
            rf[m * N + n] = cadd(beam, cscale(cmul(beams[m * N], fourier(m, n)), (1 - own) * (1 - partner)));
            peak = vmax(peak, csquared(rf[m * N + n]));
        }
        peak = vrsqrt(peak + TINY);
        FOR(m, M) {
            rf[m * N + n] = cadd(cscale(rf[m * N + n], peak), cscale(fourier(m, n), all(1e-3f)));
            shifted_peak = vmax(shifted_peak, csquared(rf[m * N + n]));
        }
        vf per_peak = 1.0f / shifted_peak;
        float contrast = 1 / (1 + expf(-fminf(fmaxf(START[START_CONTRAST], -6), 6)));
        FOR(m, M) {
            vc beam = rf[m * N + n];
            vf cosine = vsqrt(csquared(beam) * per_peak + 1e-12f) * contrast;
            beam.re += 1e-9f;
            beam = cscale(beam, vrsqrt(at_least(csquared(beam), TINY)));
            rf[m * N + n] = cmul(beam, (vc){1 - paired + paired * cosine, side * vsqrt(1 - cosine * cosine)});
        }
    }
}

/* The scheduled beams within the span of F. Every user gets a little, since WMMSE never revives one that has none. */
INLINE void digital_start(const vc *matched, const Schedule *plan, int r, vf capacity, vf power, Rrh *restrict rrh) {
    Streams *s = &rrh->streams;
    LOCAL vc pushed[N * K], cost[N * N];
    product(PLAIN, N, K, K, matched, plan->rows[r] + K * K, s->beams);
    product(PLAIN, N, N, K, rrh->gram, s->beams, pushed);
    FOR(k, K) {
        vf norm = all(0), amplitude = all(expf(START[START_LEAK]));
        FOR(n, N) {
            norm += cdot(s->beams[n * K + k], pushed[n * K + k]);
            amplitude += plan->picks[r][n][k] * (plan->active[r][n] + (1 - plan->active[r][n]) * expf(START[START_IDLE]));
        }
        amplitude *= vrsqrt(at_least(norm, 0) + TINY);
        FOR(n, N) s->previous[n * K + k] = s->beams[n * K + k] = cscale(s->beams[n * K + k], amplitude);
    }
    FOR(i, N * N) {
        s->basis[i] = (vc){all(i / N == i % N), all(0)};
        cost[i] = rrh->gram[i];
    }
    requantize(rrh, cost, capacity, N <= 2 ? 1 : 2);
    set_power(s, power);
}

static void propose(const Setting *setting, const vf *recipe, State *restrict state) {
    LOCAL Schedule plan;
    LOCAL vc matched[R][N * K], gram[N * N];
    vf cost = all(0);
    if (MOVES_RF) {
        FOR(r, R) memcpy(plan.rows[r], setting->overlaps[r], sizeof setting->overlaps[r]);
        schedule(setting, recipe, &plan);
    }
    FOR(r, R) {
        Rrh *rrh = state->rrh + r;
#if UNROLLED_GIVEN_RF
        memcpy(rrh->rf, setting->rf[r], sizeof rrh->rf);
#else
        if (MOVES_RF) analog_start(setting->h[r], &plan, r, rrh->rf);
        else FOR(m, M) FOR(n, N) rrh->rf[m * N + n] = fourier(m, n);
#endif
        FOR(i, M * N) rrh->turn[i] = all(0);
        see_through(setting->h[r], rrh);
        memcpy(gram, rrh->gram, sizeof gram);
        memcpy(matched[r], rrh->channel, sizeof rrh->channel);
        solve(N, K, gram, matched[r]);
        if (!MOVES_RF) product(LEFT_H | HERMITIAN, K, N, K, rrh->channel, matched[r], plan.rows[r]);
        cost += setting->cost[r];
    }
    if (!MOVES_RF) schedule(setting, recipe, &plan);
    vf power = 1.0f / (1 + expf(START[START_BACKOFF]) * cost);
    FOR(r, R) digital_start(matched[r], &plan, r, setting->capacity[r], power, state->rrh + r);
    FOR(k, K) state->rates[k] = all(0);
}
