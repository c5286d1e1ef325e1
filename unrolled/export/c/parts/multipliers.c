/* ---- The refinement: the method of multipliers around L-BFGS (refine/multipliers.py). ----
 *
 * The WMMSE surrogate has no curvature across RRHs, so the layers crawl long before a stationary point. L-BFGS on the
 * feasible parametrisation does not. It runs in rounds, and after each the smoothed maxima renew their multipliers and
 * double their sharpness. A problem without a smoothed maximum needs one round. */

#define ROUNDS(steps) (HAS_SMOOTH_MAXIMUM ? LARGER(1, (steps) / ROUND_STEPS) : 1)

typedef struct {
    Point point, trial; /* the one with the highest smoothed objective, and the one being tried */
    Iterate iterate;
    SmoothingMultipliers first, multipliers; /* those of the first round, and of this one */
    SmoothingMultipliers shares;             /* of the derivative at `point`, from which the next ones are made */
    Point kept;                              /* the one with the highest true objective, if that is another */
} Refinement;

/* Make `job` the very design that a point was scored as, with no momentum. Returns 0, or NaN if that is no design. */
INLINE vf state_of(Setting *settings, Point *restrict point, int move_rf, Candidate *restrict job, Scratch scratch) {
    LOCAL(vf, scales, S_MAX * R_MAX);
    vf zero = all(0);
    realise(settings, point, 0, move_rf, job, scales, scratch);
    FOR(s, S) FOR(r, R) {
        Streams *streams = &job->states[s].rrh[r].streams;
        drop_momentum(streams);
        FOR(n, N) zero *= where(IS_REAL(SUBCARRIER_AXIS, s) & IS_REAL(RRH_AXIS, r), streams->power + streams->noise[n]);
    }
    return TOTAL(BOTH_AXES, zero);
}

/* Return the layout of the variables, whose first part is the digital stages and whose second is the phases. */
INLINE Layout layout_of(int move_rf, Scratch scratch) {
    size_t count = variables(move_rf, scratch);
    return (Layout){count, {{variables(0, scratch), VECTORS(Digital), BOTH_AXES}, {count, M * N, RRH_AXIS}}};
}

/* Start L-BFGS anew at the point of `job`, with the preconditioner there. */
INLINE void begin_round(Setting *settings, Refinement *restrict run, Smoothing smoothing, Candidate *restrict job,
                        int move_rf, Scratch scratch) {
    LOCAL(Reception, now, S_MAX);
    LOCAL(ObjectiveValue, found, 1);
    if (HAS_SMOOTH_MAXIMUM) found->shares = run->first; /* so that the unused entries are numbers too */
    observe(settings, job->analog, job->states, smoothing, now, found, scratch);
    point_of(job, &run->point, scratch);
    if (HAS_SMOOTH_MAXIMUM) run->shares = found->shares, copy_point(~(vi){0}, &run->kept, &run->point, 1, scratch);
    metric_at(settings, job->states, now, &run->point, move_rf, &run->iterate.preconditioner, scratch);
    float scale = HAS_SMOOTH_MAXIMUM ? FIRST_SHARP_SCALE / smoothing.sharpness : FIRST_SCALE;
    reset_iterate(&run->iterate, scale, layout_of(move_rf, scratch));
}

/* Evaluate `steps` points, of which the first is the round's own. Leave in `job` the design with the highest true
 * objective, and return that objective. */
INLINE vf climb(Setting *settings, Refinement *restrict run, Smoothing smoothing, Candidate *restrict job, int steps,
                int move_rf, Progress *progress, Scratch scratch) {
    LOCAL(ObjectiveValue, found, 1);
    const Layout layout = layout_of(move_rf, scratch);
    Iterate *iterate = &run->iterate;
    vf reached = all(-1);
    if (HAS_SMOOTH_MAXIMUM) found->shares = run->shares;
    for (int tried = 0; tried < steps && tick(progress); tried++) {
        /* No step follows the last one, so that needs no gradient. */
        Vector *gradient = tried == steps - 1 ? NULL : trial_gradient(iterate, tried);
        moved(&run->point, direction(iterate, tried, layout), move_rf, &run->trial, scratch);
        try_point(settings, &run->trial, smoothing, move_rf, job, found, gradient, scratch);
        vi gained = gains(iterate, found->smoothed), record = found->value > reached;
        copy_point(gained, &run->point, &run->trial, move_rf, scratch);
        if (gradient) ascend(iterate, tried, found->smoothed, layout, scratch);
        reached = choose(record, found->value, reached);
        if (HAS_SMOOTH_MAXIMUM) {
            copy_where(gained, &run->shares, &found->shares, sizeof found->shares);
            copy_point(record, &run->kept, &run->trial, move_rf, scratch);
        }
    }
    return reached + state_of(settings, HAS_SMOOTH_MAXIMUM ? &run->kept : &run->point, move_rf, job, scratch);
}

/* Spend `steps` evaluations on `job`, and return its score. It is replaced only by a design that scores higher, while
 * each round goes on from the point that the last one reached. */
static vf refine(Setting *settings, Candidate *restrict job, int steps, int move_rf, Progress *progress,
                 Scratch scratch) {
    LOCAL(Refinement, run, 1);
    LOCAL(Candidate, moving, 1);
    Smoothing smoothing = {FIRST_SHARPNESS, &run->multipliers};
    vf score = true_score(settings, job->analog, job->states, 0, scratch);
    move_rf = MOVES_RF && move_rf;
    run->multipliers = *first_multipliers(settings, FIRST_SHARPNESS, &run->first);
    memcpy(moving, job, CANDIDATE_BYTES);
    FOR(round, ROUNDS(steps)) {
        if (round) state_of(settings, &run->point, move_rf, moving, scratch);
        back_off(settings, moving->analog, moving->states, scratch);
        begin_round(settings, run, smoothing, moving, move_rf, scratch);
        vf value = climb(settings, run, smoothing, moving, steps / ROUNDS(steps), move_rf, progress, scratch);
        copy_where(value > score, job, moving, CANDIDATE_BYTES);
        score = choose(value > score, value, score);
        if (HAS_SMOOTH_MAXIMUM) renew(&run->multipliers, &run->shares, &run->first, score < 0);
        smoothing.sharpness = fminf(2 * smoothing.sharpness, MOST_SHARPNESS);
    }
    return score;
}
