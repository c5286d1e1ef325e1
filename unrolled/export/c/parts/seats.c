/* ---- Moving values between lanes, seats and sides. ---- */

INLINE void clear(vi mask, vf *x) { *x = (vf)(~mask & (vi)*x); }

INLINE vf permute(vf x, vi index) {
#if defined(__clang__)
    vf found = x;
    FOR(lane, LANES) found[lane] = x[index[lane] & (LANES - 1)];
    return found;
#else
    return __builtin_shuffle(x, index);
#endif
}

INLINE vi lane_numbers(void) {
    vi numbers = {0};
    UNROLL FOR(lane, LANES) numbers[lane] = lane;
    return numbers;
}

/* Each seat's value on one side. A sum over all RRHs takes these in turn, so it rounds alike with one side or two. */
INLINE vf on(int side, vf x) { return SIDES == 1 ? x : permute(x, lane_numbers() % SEATS + side * SEATS); }

/* Of `period` values that repeat over all RRHs, the one for each lane's RRH r. */
INLINE vf of_rrh(const vf *values, int period, int r) {
    return choose(lane_numbers() < SEATS, values[r * SIDES % period], values[(r * SIDES + SIDES - 1) % period]);
}
