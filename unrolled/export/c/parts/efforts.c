/* ---- What both solvers make of a caller's effort and budget. ---- */

/* Return whether the `budget`, or the effort if there is none, is one that unrolled.h allows. */
static int is_valid(int effort, const unrolled_budget *budget) {
    if (!budget) return effort >= 0 && effort <= UNROLLED_INSTANT;
    return budget->starts && budget->survivors && budget->starts <= MOST_STARTS && budget->survivors <= MOST_STARTS &&
           budget->layers <= MOST_LAYERS && budget->steps <= MOST_STEPS &&
           (budget->starts < 0 || budget->survivors <= budget->starts);
}

/* Return the `usual` budget, but for the fields that `given` sets. A negative field is not set. */
static unrolled_budget overlaid(unrolled_budget given, unrolled_budget usual) {
    if (given.starts < 0) given.starts = given.survivors > usual.starts ? given.survivors : usual.starts;
    if (given.survivors < 0) given.survivors = usual.survivors < given.starts ? usual.survivors : given.starts;
    if (given.layers < 0) given.layers = usual.layers;
    if (given.steps < 0) given.steps = usual.steps;
    return given;
}
