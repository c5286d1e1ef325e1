/* ---- The search: starts with all streams on, with the best stream alone, and with changes to the best design. ---- */

/* A number in [-0.5, 0.5) that looks random. */
INLINE real scattered(int start, int index) {
    return (real)(((index + 1) * (index + 7 * start + 11) * 37 + start * 101) % 251) / 251 - 0.5f;
}

/* Give the point the powers `shares`, scaled to 1 on each subcarrier, in the uplink and in the downlink. */
INLINE void share_power(Point *point, const Instance *instance, vf shares[S][K]) {
    vf sum = all(TINY);
    FOR(s, S) FOR(k, K) sum += shares[s][k];
    const vf factor = S / sum;
    FOR(s, S) FOR(k, K) {
        point->downlink[s][k] = shares[s][k] * factor;
        point->uplink[s][k] = vmax(point->downlink[s][k], least_power(all(1), instance->gains[k / D], all(1)));
    }
}

/* All streams on. Later starts scatter the powers and the combiners. Under a fair objective the first one scatters
 * the powers too, since equal subcarriers would stay equal. */
INLINE void start_with_all(Tile *tile, Point *point, int number) {
    FOR(user, USERS) {
        const vf share = first_share(&tile->instance, user);
        FOR(s, S) FOR(d, D) {
            const real spread =
                (number ? LATER_SPREAD : FIRST_SPREAD) * scattered(number, (s * K + user * D + d) % 251);
            tile->scratch.shares[s][user * D + d] = (FAIR && SPLITS) || number ? share * vexp(all(spread)) : share;
        }
    }
    if (A > 1 && number) FOR(s, S) FOR(k, K) {
        vc *combiner = COMBINER_OF(point, s, k);
        FOR(a, A) {
            combiner[a].re += COMBINER_SPREAD * scattered(number, (2 * ((s * K + k) * A + a) + 100) % 251);
            combiner[a].im += COMBINER_SPREAD * scattered(number, (2 * ((s * K + k) * A + a) + 101) % 251);
        }
        to_unit_norm(combiner);
    }
    if (BY_GRAM && !FAIR) {
        /* Water-filling without interference costs little, and saves a round at low SNR. */
        Scratch *scratch = &tile->scratch;
        FOR(s, S) FOR(k, K) {
            scratch->slopes[s * K + k] = scratch->shares[s][k];
            scratch->floors[s * K + k] =
                at_most(1 / (scratch->shares[s][k] * tile->instance.gram[s][k * K + k].re), HUGE_NUMBER);
        }
        fill(scratch->poured, scratch->slopes, scratch->floors, S * K, all(S), all(HUGE_NUMBER));
        FOR(s, S) FOR(k, K) scratch->shares[s][k] *= scratch->poured[s * K + k];
    }
    share_power(point, &tile->instance, tile->scratch.shares);
}

/* The first start. The price of power lies on the finest limits that imply the coarser ones. */
static void make_first(Tile *tile) {
    const Instance *instance = &tile->instance;
    vf *multipliers = tile->first.multipliers, *below = tile->scratch.used[0], *passed = tile->scratch.used[1];
    start_with_all(tile, &tile->first, 0);
    if (A > 1) strongest_modes(tile, &tile->first);
    /* From above, the first beams can meet the rates.
     * Zero forcing takes about T / (T - K + 1) times the least power. */
    if (UNROLLED_MIN_POWER) FOR(s, S) FOR(k, K) tile->first.uplink[s][k] *= FIRST_EXCESS * T / (LARGER(T - K, 0) + 1);
    FOR(i, LIMITS) below[i] = all(i < FIRST_LEAF_LIMIT ? 0 : HUGE_NUMBER);
    for (int i = LIMITS - 1; i > 0; i--) below[parent_of(i)] += instance->bounds[i];
    FOR(i, LIMITS) {
        const vi costs = UNROLLED_MIN_POWER ? ~(vi){0} : instance->frugal;
        const vi implied = (below[i] <= instance->bounds[i] * 1.001f) & ~costs;
        const vf price = i ? passed[parent_of(i)] : all(1);
        multipliers[i] = at_least(where(~implied, price), i ? 1e-15f : LEAST_PRICE), passed[i] = where(implied, price);
    }
}

/* The best stream that has not been alone yet, alone. */
static void start_alone(Tile *tile) {
    vf *rates = tile->scratch.roots;
    tile->point = tile->first;
    FOR(k, K) {
        const vf rate = tile->instance.weights[k / D] * vlog1p(tile->instance.gains[k / D]);
        rates[k] = choose(tile->tried_alone[k] | (k % D ? -1 : 0), all(-1), rate);
    }
    Choice choice = choice_among(rates, all(-2));
    FOR(k, K) {
        const vi chosen = is_chosen(&choice, rates[k]);
        tile->tried_alone[k] |= chosen;
        FOR(s, S) tile->scratch.shares[s][k] = where(chosen, all(1));
    }
    share_power(&tile->point, &tile->instance, tile->scratch.shares);
}

/* The best design so far, with the most promising switch that has not been tried. Returns the lanes that have one. */
static vi start_switched(Tile *tile, real least_hope) {
    const Switches *switches = &tile->best.switches;
    vf *gains = tile->scratch.roots;
    vi found = {0};
    tile->point = tile->best.point;
    FOR(i, LIMITS) tile->point.multipliers[i] = (tile->point.multipliers[i] + tile->first.multipliers[i]) / 2;
    FOR(s, S) {
        FOR(k, K)
            gains[k] = choose(~tile->tried[s][k] & (switches->hope[s][k] > least_hope / (S * K)), switches->gain[s][k],
                              all(-HUGE_NUMBER));
        Choice choice = choice_among(gains, all(-HUGE_NUMBER));
        found |= choice.open;
        FOR(k, K) {
            const vi chosen = tile->memory.held[s][k] = is_chosen(&choice, gains[k]);
            tile->tried[s][k] |= chosen;
            switch_stream(&tile->point, s, k, chosen, switches->uplink[s][k]);
        }
    }
    return found;
}

/* The lanes in which another choice of streams may be better. Many weak users on one channel show that in no single
 * switch, but by falling short of the strongest user alone. */
INLINE vi is_doubtful(const Tile *tile, real least_hope) {
    const Instance *instance = &tile->instance;
    vf hope = {0}, gain = {0}, weight = {0};
    FOR(user, USERS) {
        const vi stronger = instance->weights[user] * instance->gains[user] > weight * gain;
        gain = choose(stronger, instance->gains[user], gain);
        weight = choose(stronger, instance->weights[user], weight);
    }
    const vf alone = S * weight * vlog1p(gain) / choose(instance->frugal, instance->circuit + 1, all(1));
    if (SWITCHES || A > 1) FOR(s, S) FOR(k, K) hope += tile->best.switches.hope[s][k];
    return (hope > least_hope) | (FAIR ? (vi){0} : alone > ALONE_DOUBT * tile->best.score);
}

/* The further starts and the winner's last rounds, in the `active` lanes. */
static APART void search(Tile *tile, const Plan *plan, vi active, vi *strained, Progress *progress, int count) {
    const real tolerance = (real)plan->tolerance;
    memset(tile->tried, 0, sizeof tile->tried), memset(tile->tried_alone, 0, sizeof tile->tried_alone);
    for (int number = 1; number <= plan->starts; number++) {
        const double share = (double)number / (plan->starts + 1);
        const int last_rounds = number == plan->starts         ? plan->last_rounds
                                : number == plan->early_starts ? plan->early_rounds
                                                               : 0;
        if (last_rounds && any(active & tile->best.unfinished)) {
            begin(tile), tile->point = tile->best.point;
            iterate(tile, last_rounds, tolerance, active & tile->best.unfinished & ~*strained, strained, progress,
                    count, share);
        }
        vi going = active & is_doubtful(tile, (real)plan->least_hope) & ~*strained;
        if (number == plan->starts || !any(going)) continue;
        begin(tile);
        if (FAIR ? number % 2 || !SPLITS : !BY_GRAM && number % SCATTER_PERIOD == 0) {
            tile->point = tile->first;
            start_with_all(tile, &tile->point, number);
        }
        else if (!FAIR && (number == 1 || (number >= plan->early_starts && number % SCATTER_PERIOD == 1)))
            start_alone(tile);
        else going &= start_switched(tile, (real)plan->least_hope);
        iterate(tile, plan->rounds, tolerance, going, strained, progress, count, share);
    }
}
