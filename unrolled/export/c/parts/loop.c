/* ---- Telling the caller how far a call is. ---- */

typedef struct {
    const unrolled_workspace *workspace;
    double done, end, share; /* of the call: all so far, all after this tile, and that of one layer or step */
    int stopped;
} Progress;

/* Count a layer or step. Returns whether to go on. */
INLINE int tick(Progress *progress) {
    const unrolled_workspace *w = progress->workspace;
    if (w->progress && !progress->stopped)
        progress->stopped = w->progress(w->context, fmin(progress->done += progress->share, progress->end));
    return !progress->stopped;
}
