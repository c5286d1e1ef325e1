/* ---- What switching a stream on or off would gain. ----
 *
 * Water-filling sees only small changes. A stream that all others have nulled costs them nothing more at the margin,
 * yet they would all gain if it were gone. One power of the uplink changes its covariance by a matrix of rank one, so
 * the effect on every other stream's MSE has a closed form. */

/* Fill `out` for the point's uplink, where the users' rates are `worth` so much power.
 * `value` is their sum in that unit. */
static APART void weigh_switches(Switches *restrict out, Tile *tile, const vf worth[USERS], vf value) {
    const Reception *reception = &tile->reception;
    vf *shares = tile->scratch.roots, *exposure = tile->scratch.ridge, *stakes = tile->scratch.errors;
    const vf unit = 1 / value;
    FOR(s, S) {
        const vf *uplink = tile->point.uplink[s];
        vf total = {0}, all_stakes = {0};
        FOR(k, K) {
            const vf signal = uplink[k] * reception->own[s][k];
            const vf over = tile->scratch.poured[k] = 1 / reception->disturbance[s][k];
            shares[k] = signal / (signal + reception->disturbance[s][k]), exposure[k] = shares[k] * over;
            total += uplink[k], all_stakes += stakes[k] = worth[k / D] * exposure[k] * reception->price[s][k];
        }
        FOR(j, K) {
            /* The power that stream j would best take from the others, if it caused them no interference. Where
             * their interference would leave it none, that is left out too. */
            const vf weight = worth[j / D], others = at_least(all_stakes - stakes[j], 0) + 1e-9f * total;
            const vf floor = at_most(reception->disturbance[s][j] / reception->own[s][j], HUGE_NUMBER);
            const vf open = reception->price[s][j] * tile->scratch.poured[j], spread = 1 / (others + weight);
            const vf heard = (total * weight - floor * others) * spread;
            const vf unheard = (total * weight - floor * open * others) * spread;
            const vf full = choose(heard > 0, heard, at_least(unheard, 0));
            const vi off = uplink[j] < ON_SHARE * full;
            const vf other = vmax(where(off, full), IDLE_POWER * vmin(total, floor)), change = other - uplink[j];
            out->uplink[s][j] = other;
            /* The product over all other streams of the factors on their MSEs, and their mean worth. */
            vf product = all(1), sum = {0}, weighted = {0}, squares = {0};
            FOR(k, K) {
                const vf error = clamp(ERROR_AT(reception, s, j, k), (real)(WIDE ? 1e-14 : 1e-7), 1);
                const vf reach = change * uplink[j] / (uplink[j] * error + other * (1 - error));
                const vf term = reception->cross[s][j][k] * exposure[k] * reach;
                product += product * term, sum += term, weighted += term * worth[k / D], squares += term * term;
            }
            sum = 1 / (vabs(sum) + TINY);
            const vf harm = vabs(weighted) * sum * vlog(clamp(product, 1e-12f, HUGE_NUMBER));
            vf own = vlog((floor + other) / (floor + uplink[j]));
            if (FAIR)
                own = tile->scratch.rates[j / D] * vlog(at_least(1 + own / (tile->scratch.rates[j / D] + TINY), 1e-9f));
            const vf power = others * vlog(vmax(total - other, 1e-9f * total) / vmax(total - uplink[j], 1e-9f * total));
            out->gain[s][j] = (weight * own + power - harm) * unit;
            const vf stake = vabs(harm) * at_most(COUPLING_GAIN * squares * sum, 1) * unit;
            out->hope[s][j] = at_least(out->gain[s][j] + SWITCH_HOPE * stake, 0) +
                              (A > 1 ? COMBINER_HOPE * stake : all(0)) +
                              where(off, BLOCKED_HOPE * weight * (1 - open) * (1 - open) * unit);
        }
    }
}

/* The lanes in which stream k is the first of the highest `values`, among the streams that `count`.
 * Call it for k = 0, 1, ... */
typedef struct {
    vf highest;
    vi open;
} Choice;

INLINE Choice choice_among(const vf values[K], vf least) {
    vf highest = all(-HUGE_NUMBER);
    FOR(k, K) highest = vmax(values[k], highest);
    return (Choice){highest, highest > least};
}

INLINE vi is_chosen(Choice *choice, vf value) {
    const vi chosen = choice->open & (value == choice->highest);
    choice->open &= ~chosen;
    return chosen;
}

/* Switch stream k in the lanes of `mask`, from a point's uplink power to the `other`. */
INLINE void switch_stream(Point *point, int s, int k, vi mask, vf other) {
    point->uplink[s][k] = choose(mask, other, point->uplink[s][k]);
    point->downlink[s][k] = choose(mask, other, point->downlink[s][k]);
}

/* Of the switches that gain more than `least`, make each subcarrier's best, and switch off all streams that gain more
 * than the others could change by adapting. A stream that was switched is not switched on again.
 * Returns the sum of the best gains. */
INLINE vf switch_best(Tile *tile, vf least, int round) {
    const Switches *switches = &tile->now.switches;
    vf *gains = tile->scratch.roots, sum = {0};
    FOR(s, S) {
        FOR(k, K) {
            const vi returns = tile->memory.switched[s][k] & (switches->uplink[s][k] > tile->now.point.uplink[s][k]);
            gains[k] = choose(tile->memory.held[s][k] | returns, all(-HUGE_NUMBER), switches->gain[s][k]);
        }
        Choice choice = choice_among(gains, least);
        sum += where(choice.open, choice.highest);
        /* If all subcarriers dropped the same user at once, it would starve. So they take turns. */
        if (!FAIR || (s + round) % SMALLER(S, SWITCH_TURNS) == 0) FOR(k, K) {
            const vi apart = FAIR ? (vi){0}
                                  : (gains[k] > least) & (switches->uplink[s][k] < tile->now.point.uplink[s][k]) &
                                        ((1 + SWITCH_HOPE) * gains[k] > switches->hope[s][k]);
            const vi chosen = is_chosen(&choice, gains[k]) | apart;
            switch_stream(&tile->point, s, k, chosen, switches->uplink[s][k]), tile->memory.switched[s][k] |= chosen;
        }
    }
    return sum;
}
