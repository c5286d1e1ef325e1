/* ---- The start of a plain downlink: greedy scheduling, regularised zero forcing and water-filling. ---- */

#define GREEDY (PLAIN && !FAIR)

/* The lanes whose users are all strong and nearly orthogonal. The channel's diagonal is what nulling leaves each. */
INLINE vi is_easy(const Setting *setting) {
    vi easy = {0};
    if (GREEDY && REDUCED && A == 1) FOR(k, K) {
        vf left = csquared(setting->h[0][k * K + k]);
        easy = (k ? easy : setting->cost[0] == 0) & (left > EASY_SHARE * setting->gains[0][k]) &
               (left * at_most(setting->weights[k], 1) > EASY_SINR * K);
    }
    return easy;
}

/* The best user joins for as long as that gains more than its power costs. `rows` are as in a Schedule. */
INLINE void join_users(const vf *weights, const vf *ridge, const vf *noise, vc *restrict rows, vf *restrict served,
                       Scratch scratch) {
    LOCAL(vf, inverse, K);
    LOCAL(vf, merit, K);
    FOR(slot, N) {
        vf price = all(0), best = all(-INFINITY), chosen = all(0);
        FOR(k, K) {
            inverse[k] = 1.0f / (at_least(rows[k * K + k].re, 0) + ridge[k]);
            merit[k] = weights[k] * (noise[k] - vlog(ridge[k] * inverse[k])) - 1e4f * served[k];
        }
        FOR(l, K) if (any(served[l] > 0)) {
            vf error = at_least(rows[(K + l) * K + l].re, 1e-7f), stake = weights[l] * served[l], ratio = ridge[l] / error;
            FOR(k, K) merit[k] -= stake * vlog(1 + csquared(rows[(K + l) * K + k]) * ratio * inverse[k]);
            price += stake * (1 - error);
        }
        FOR(k, K) chosen = choose(merit[k] > best, all((float)k), chosen), best = vmax(merit[k], best);
        if (slot) chosen = choose(best > price / (slot + 0.5f), chosen, all(-1));
        if (!any(chosen >= 0)) break;
        FOR(k, K) served[k] += merit[k] = choose(chosen == (float)k, all(1), all(0));
        null_user(rows, merit, ridge, scratch);
    }
}

static inline void greedy_start(const Setting *setting, const vf *biases, State *restrict state, Scratch scratch) {
    LOCAL(vc, rows, ONLY_IF(GREEDY, 2 * K * K));
    LOCAL(vc, whole, ONLY_IF(GREEDY, 2 * K * K));
    LOCAL(vf, ridge, K);
    LOCAL(vf, noise, K);
    LOCAL(vf, served, K);
    LOCAL(vf, floors, K);
    enum { PAIRS = BIAS_USERS * BIAS_RRHS };
    Streams *s = &state->rrh->streams;
    vi easy = is_easy(setting), solved = A > 1 ? ~easy : easy;
    vc *nulling = (any(~easy) ? rows : whole) + K * K;
    vf power = start_power(setting), size = all(0), level = all(1), weights = all(TINY), usual = all(0), count = all(0);
    product(LEFT_H | HERMITIAN, K, N, K, setting->h[0], setting->h[0], whole);
    FOR(i, K * K) whole[i] = cscale(whole[i], power), whole[K * K + i] = CZERO;
    FOR(i, PAIRS) size += biases[i] * biases[i];
    FOR(k, K) {
        noise[k] = biases[k % PAIRS] * (GREEDY_NOISE * vrsqrt(size * (1.0f / PAIRS) + TINY));
        ridge[k] = choose(easy, all(N), all(GREEDY_LOAD * N)) + GREEDY_RIDGE * whole[k * K + k].re;
        served[k] = all(0), whole[(K + k) * K + k].re = all(1);
    }
    if (any(~easy)) join_users(setting->weights, ridge, noise, memcpy(rows, whole, 2 * K * K * sizeof(vc)), served, scratch);
    if (A > 1) FOR(k, K) usual += served[k] * nulling[k * K + k].re, count += served[k];
    usual *= SOFT_SINR / count;
    /* An easy instance serves all users. With several antennas the combiners have yet to turn, and at a low SINR that
     * changes which streams are worth serving. Either way, one elimination gives X. */
    FOR(k, K) {
        served[k] = A > 1 ? vmax(served[k], clamp(usual * usual, LEAST_SOFT_SHARE, 1)) * vexp(noise[k])
            : choose(easy, all(1), served[k]);
        if (A > 1) ridge[k] /= served[k];
        whole[k * K + k].re += whole[(K + k) * K + k].re = ridge[k];
    }
    if (any(solved)) solve(K, K, whole, whole + K * K, scratch);
    if (any(~easy)) copy_where(solved, nulling, whole + K * K, K * K * sizeof(vc));
    FOR(k, K) {
        vf error = clamp(nulling[k * K + k].re, 1e-7f, 1 - 1e-6f);
        level += floors[k] = served[k] * error / (ridge[k] * (1 - error));
        weights += served[k] * setting->weights[k];
        ridge[k] = setting->floor[k] * error * error + TINY;
    }
    product(AS_IS, N, K, K, setting->h[0], nulling, s->precoder);
    FOR(n, N) FOR(k, K) ridge[k] += csquared(s->precoder[n * K + k]);
    FOR(k, K) {
        vf share = vmax(served[k] * setting->weights[k] * level / weights - floors[k], GREEDY_LEAK / N * setting->weights[k]);
        floors[k] = vsqrt((share + TINY) / ridge[k]), state->rates[k] = all(0);
    }
    FOR(n, N) FOR(k, K) s->previous[n * K + k] = s->precoder[n * K + k] = cscale(s->precoder[n * K + k], floors[k]);
    requantize(state->rrh, NULL, power, 0, scratch);
    set_power(s, power);
}
