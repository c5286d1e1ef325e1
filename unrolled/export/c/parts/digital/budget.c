/* ---- What each effort spends. All are upper limits: an instance stops once it has converged. ---- */

/* The layers of a budget are the rounds of a start, and its steps are the winner's last rounds. */
static unrolled_budget rule(int effort) {
    const long long cost = 1LL * K * K * (BY_GRAM ? K : K + 3 * T);
    const int rounds =
        LEAST_ROUNDS + K / 8 + COMBINER_ROUNDS * (A > 1) + LIMIT_ROUNDS * (LIMITS > 1) + FAIR_ROUNDS * FAIR;
    const int starts = 2 + (int)(1LL * SMALLER(MOST_FAST_STARTS - 2, 2 * K) * COSTLY_ROUND / (COSTLY_ROUND + cost));
    const int last_rounds = CONVEX ? CONVEX_ROUNDS : 6 * rounds;
    if (effort == UNROLLED_INSTANT) return (unrolled_budget){2, 1, rounds, 0};
    if (effort == UNROLLED_FAST) return (unrolled_budget){starts, 1, rounds, last_rounds};
    return (unrolled_budget){16 + 4 * starts, 1, rounds, 4 * last_rounds};
}

/* Fill in the plan of an effort, or of a `given` budget. Returns whether they are valid. */
static int plan_of(Plan *plan, int effort, const unrolled_budget *given) {
    if (!is_valid(effort, given)) return 0;
    effort = given ? UNROLLED_FAST : effort;
    const unrolled_budget fast = rule(UNROLLED_FAST), spent = given ? overlaid(*given, fast) : rule(effort);
    const int instant = effort == UNROLLED_INSTANT;
    *plan = (Plan){
        .starts = spent.starts, .rounds = LARGER(1, spent.layers), .last_rounds = spent.steps,
        .early_starts = fast.starts, .early_rounds = effort == UNROLLED_BEST ? fast.steps : 0,
        .tolerance = (instant ? INSTANT_TOLERANCE : FAST_TOLERANCE) * (CONVEX ? CONVEX_LENIENCE : 1),
        .least_hope = instant ? INSTANT_HOPE : FAST_HOPE,
    };
    return 1;
}
