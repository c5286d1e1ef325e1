/* ---- The greedy scheduler gives each stream slot to a user, biased by each lane's recipe. ---- */

enum { RECIPE_STREAMS = RECIPE_USERS * RECIPE_RRHS };
enum { RECIPE_GREED = RECIPE_STREAMS + RECIPE_RRHS, RECIPE_REUSE, RECIPE_RIDGE };

/* RRH r is member r / CLUSTERS of cluster r % CLUSTERS, and each cluster is scheduled alone. */
#define CLUSTERS ((R + CLUSTER_RRHS - 1) / CLUSTER_RRHS)
#define MEMBERS ((R + CLUSTERS - 1) / CLUSTERS)
#define FOR_MEMBERS(member, r, cluster) \
    for (int member = 0, r = CLUSTERS == 1 ? 0 : (cluster); member < MEMBERS && r < R; member++, r += CLUSTERS)

/* One RRH's part of a schedule. */
typedef struct {
    /* K rows of overlaps with the scheduled users nulled, then K rows X such that H X are beams that spare them. */
    vc rows[2 * K * K];
    vf picks[N][K], active[N];
    vf gains[K], ridge[K], snrs[N], weights[N], count, utility, waiting, distortion;
} Schedule;

/* The rate of a lone stream that has an equal share of its RRH's power and fronthaul. */
INLINE vf lone_rate(vf snr, vf distortion, vf streams) {
    vf sinr = snr * (1 - distortion) / (streams + snr * distortion);
    return choose(sinr < 1e-3f, sinr, vlog(1 + sinr));
}

/* A Schur complement takes the user marked in each lane, if any, out of one RRH's channels. */
INLINE void null_user(vc *restrict rows, const vf *user, const vf *ridge, Scratch scratch) {
    LOCAL(vc, column, 2 * K);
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

/* Give this slot of one RRH that still waits to the user who would gain most. Marks that user unless the slot idles. */
INLINE void take_turn(const Setting *setting, int cluster, int slot, const vf *recipe, const vf *served,
                      Schedule *restrict plans, vf *restrict user) {
    vf best = all(-INFINITY), best_user = all(0), best_rrh = all(0), snr = all(0), weight = all(0), any = all(0);
    FOR(k, K) FOR_MEMBERS(member, r, cluster) {
        const Schedule *plan = plans + member;
        vf residual = at_least(plan->rows[k * K + k].re, 0) + 1e-6f * plan->gains[k] + TINY;
        vf merit = vlog(setting->weights[k] * lone_rate(residual, plan->distortion, plan->count + 1) + 1e-30f) +
                   recipe[RECIPE_GREED] * vlog(residual) + recipe[k % RECIPE_USERS * RECIPE_RRHS + r % RECIPE_RRHS] -
                   recipe[RECIPE_REUSE] * served[k] - 1e4f * (1 - plan->waiting);
        vi better = merit > best;
        best = vmax(merit, best);
        best_user = choose(better, all((float)k), best_user);
        best_rrh = choose(better, all((float)r), best_rrh);
        snr = choose(better, residual, snr);
        weight = choose(better, setting->weights[k], weight);
    }
    FOR(k, K) user[k] = choose(best_user == (float)k, all(1), all(0));
    FOR_MEMBERS(member, r, cluster) {
        /* The slot stays idle if one more stream would lower this RRH's rate. */
        Schedule *plan = plans + member;
        vf here = choose(best_rrh == (float)r, all(1), all(0));
        vf total = weight * lone_rate(snr, plan->distortion, plan->count + 1), taken = here;
        FOR(n, slot) total += plan->weights[n] * lone_rate(plan->snrs[n], plan->distortion, plan->count + 1);
        if (slot) taken = choose(total * vexp(recipe[RECIPE_STREAMS + r % RECIPE_RRHS]) > plan->utility, here, all(0));
        plan->utility += taken * (total - plan->utility);
        plan->count += taken;
        plan->waiting -= here;
        plan->snrs[slot] += here * snr;
        plan->weights[slot] += taken * weight;
        plan->active[slot] += taken;
        FOR(k, K) plan->picks[slot][k] += here * user[k];
        any += taken;
    }
    FOR(k, K) user[k] *= any;
}

/* The first K rows of each member's plan hold its overlaps on entry. */
static void schedule(const Setting *setting, int cluster, const vf *recipe, Schedule *restrict plans, Scratch scratch) {
    LOCAL(vf, served, K);
    LOCAL(vf, user, K);
    vf relative = vexp(at_most(START[START_GAIN_RIDGE] + recipe[RECIPE_RIDGE], MAX_GAIN_RIDGE)) + LEAST_RELATIVE_RIDGE;
    FOR(k, K) served[k] = all(0);
    FOR_MEMBERS(member, r, cluster) {
        Schedule *plan = plans + member;
        plan->count = plan->utility = all(0);
        FOR(k, K) {
            plan->gains[k] = plan->rows[k * K + k].re;
            plan->ridge[k] = expf(START[START_NOISE_RIDGE]) + relative * plan->gains[k];
            FOR(l, K) plan->rows[(K + k) * K + l] = (vc){all(k == l), all(0)};
        }
    }
    FOR(slot, N) {
        FOR_MEMBERS(member, r, cluster) {
            Schedule *plan = plans + member;
            plan->waiting = all(1);
            plan->distortion = vexp(-at_most(setting->capacity[r] / (plan->count + 1), MAX_SCHEDULED_NATS));
            plan->active[slot] = plan->snrs[slot] = plan->weights[slot] = all(0);
            FOR(k, K) plan->picks[slot][k] = all(0);
        }
        FOR_MEMBERS(turn, waiting, cluster) {
            take_turn(setting, cluster, slot, recipe, served, plans, user);
            FOR(k, K) served[k] += user[k];
            FOR_MEMBERS(member, r, cluster) null_user(plans[member].rows, user, plans[member].ridge, scratch);
        }
    }
}
