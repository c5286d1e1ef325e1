/* ---- The rule that gives each effort its budget (budget_rule.py). ----
 *
 * The four macros BUDGET_WORK, BUDGET_STEPS, BUDGET_STARTS and BUDGET_LOG_FACTOR are sums of products of the features,
 * with the coefficients of budget_rule.json. */

#define DEPTH ((int)(sizeof LAYERS / sizeof *LAYERS))
#define LINKS ((double)K * RRHS * N) /* the pairs of a stream and an RF chain */

/* What a budget depends on. The first nine are continuous in the sizes, and the others are 0 or 1. */
typedef struct {
    double size, tiny, spread, distributed, contest, contested, cheap_start, cheap_step, orders;
    int free_phases, given_rf, user_antennas, fair, max_min, min_rates, min_power, further_power_limits;
    int smooth_maximum, serving, multivariate, wideband, pooled;
} Features;

/* Return the features of a search in which the RRHs cancel each other's quantization errors, or do not. */
static Features features_of(int cancels) {
    double cost = LINKS * (K + N + M); /* of a layer, in multiply-adds */
    double size = fmin(1, log2(fmax(1, LINKS / FEW_LINKS))), spread = fmin(MOST_SPREAD, log2(fmax(1, RRHS / 2.0)));
    double contest = size * fmin(MOST_CONTEST, log2(RRHS)) / (1 + pow(EVEN_CROWDING / CROWDING(1.0), 4));
    return (Features){
        .size = size,
        .tiny = fmin(1, log2(fmax(1, PAPER_LAYER_COST / cost))),
        .spread = spread,
        .distributed = fmin(1, spread),
        .contest = contest,
        .contested = fmin(1, contest),
        .cheap_start = 1 / (1 + pow(cost / CHEAP_START_COST, 2)),
        .cheap_step = 1 / (1 + cost / CHEAP_STEP_COST),
        .orders = log(fmin(MOST_ORDERS, 2 + RRHS * RRHS / 5.0)),
        .free_phases = MOVES_RF && !WIDEBAND && !(UNROLLED_PHASE_BITS > 0 || HAS_SMOOTH_MAXIMUM || cancels),
        .given_rf = UNROLLED_GIVEN_RF,
        .user_antennas = A > 1,
        .fair = FAIR,
        .max_min = UNROLLED_MAX_MIN,
        .min_rates = UNROLLED_MIN_RATES,
        .min_power = UNROLLED_MIN_POWER,
        .further_power_limits = HAS_FURTHER_POWER_LIMITS,
        .smooth_maximum = HAS_SMOOTH_MAXIMUM,
        .serving = UNROLLED_SERVING,
        .multivariate = cancels,
        .wideband = WIDEBAND,
        .pooled = UNROLLED_POOLED,
    };
}

/* Return the layers that take the place of some of the `steps` beyond `kept`, and leave the steps that remain. */
static int traded(Features x, int *steps, int kept) {
    int layers = (int)(x.free_phases * LAYER_SHARE * LARGER(0, *steps - kept) / 2);
    *steps -= 2 * layers;
    return layers;
}

/* Return an effort's starts, survivors, layers and steps. Beyond the network's depth, two steps stand for a layer. */
static unrolled_budget rule(int effort, int cancels) {
    Features x = features_of(cancels);
    int work = LARGER(1, (int)(BUDGET_WORK(x) + WHOLE_SLACK));
    int layers = SMALLER(DEPTH, cancels ? CANCELLING_LAYERS : UNROLLED_PHASE_BITS > 0 ? DEPTH : work);
    int screening = 2 * LARGER(0, work - layers);
    layers += traded(x, &screening, INSTANT_KEPT_STEPS);
    if (effort == UNROLLED_INSTANT) return (unrolled_budget){1, 1, layers, screening};
    int starts = LARGER(1, (int)(fmin(BUDGET_STARTS(x) * exp(BUDGET_LOG_FACTOR(x)), LINKS * LINKS) + WHOLE_SLACK));
    int steps = LARGER(0, (int)(BUDGET_STEPS(x) + WHOLE_SLACK));
    layers += traded(x, &steps, FAST_KEPT_STEPS);
    steps += screening;
    if (effort == UNROLLED_BEST) {
        starts = BEST_STARTS + BEST_START_FACTOR * starts;
        steps = BEST_STEPS + BEST_STEP_FACTOR * steps;
    }
    return (unrolled_budget){starts, LARGER(1, starts / STARTS_PER_SURVIVOR), layers, steps};
}
