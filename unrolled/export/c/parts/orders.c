/* ---- Multivariate compression: the order in which the RRHs are quantized. ---- */

/* Give one lane the order in this row of the table. Nothing is cancelled yet. */
INLINE void set_order(State *restrict states, int lane, int row) {
#if UNROLLED_MULTIVARIATE
    FOR(s, S) FOR(r, R) states[s].rrh[r].streams.order[lane] = ORDERS[row][r];
#else
    (void)states, (void)lane, (void)row;
#endif
}
