/* ---- Telling the caller how far a call is (loop.py). ---- */

typedef struct {
    const unrolled_workspace *workspace;
    const unrolled_team *team;
    /* These are shares of the call: what is done, what will be after this tile, and what one layer or step adds. */
    double done, end, share;
    int stopped;
} Progress;

/* Count one layer or step, and return whether the caller wants to go on. */
INLINE int tick(Progress *progress) {
    const unrolled_workspace *w = progress->workspace;
    if (w->progress && !progress->stopped)
        progress->stopped = w->progress(w->context, fmin(progress->done += progress->share, progress->end));
    if (progress->stopped) stop_team(progress->team);
    return !(progress->stopped |= has_stopped(progress->team));
}
