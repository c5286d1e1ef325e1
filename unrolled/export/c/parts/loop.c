/* ---- Telling the caller how far a call is. ---- */

typedef struct {
    const unrolled_workspace *workspace;
    double done, share; /* of the call: all so far, and that of one layer or step */
    int stopped;
} Progress;

/* Count a layer or step. Returns whether to go on. */
INLINE int tick(Progress *progress) {
    const unrolled_workspace *w = progress->workspace;
    if (w->progress && !progress->stopped) progress->stopped = w->progress(w->context, progress->done += progress->share);
    return !progress->stopped;
}
