/* ---- Multivariate compression: the order in which the RRHs are quantized (refine/orders.py). ---- */

/* Give one lane the order with this `number`; nothing is cancelled yet. Order 0 has the strongest RRH first, and an odd
 * one reverses the one before. A digit in mixed radix says where each RRH is inserted, so a few RRHs meet all their
 * orders before any repeats. */
INLINE void set_order(State *restrict states, int lane, int number, Scratch scratch) {
    LOCAL(int, places, R_MAX);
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
