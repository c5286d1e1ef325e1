/* ---- Multivariate compression: the order in which the RRHs are quantized. ---- */

/* Give one lane the order of this number. Nothing is cancelled yet. */
INLINE void set_order(State *restrict states, int lane, int number, Scratch scratch) {
    LOCAL(int, places, R);
    uint64_t digits = (uint64_t)(number / 2) * ORDER_STRIDE;
    FOR(r, R) {
        if (r >= ORDERED_RRHS) digits = (uint64_t)(number / 2) * ORDER_STRIDE * r >> 16;
        int choices = r < 2 ? 1 : r + 1;
        places[r] = r - (int)(digits % choices);
        digits /= choices;
        FOR(q, r) places[q] += places[q] >= places[r];
    }
    FOR(s, S) FOR(r, R) states[s].rrh[r].streams.order[lane] = (float)(number % 2 ? R - 1 - places[r] : places[r]);
}
