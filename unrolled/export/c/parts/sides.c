/* ---- Moving values between the lanes and the sides of a vector; simd.c says what sides are. ---- */

/* Set x to zero in the lanes of the mask. */
INLINE void clear(vi mask, vf *x) { *x = (vf)(~mask & (vi)*x); }

/* Return the vector whose lane i is lane index[i] of x. */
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

/* Return x as it is on one side, copied to all sides. A sum over all RRHs takes the sides in turn, so it rounds alike
 * with one side or two. */
INLINE vf on(int side, vf x) { return SIDES == 1 ? x : permute(x, lane_numbers() % SIDE_LANES + side * SIDE_LANES); }

/* Return the value that belongs to each lane's RRH r, from `values` [period] that repeat over all RRHs. */
INLINE vf of_rrh(const vf *values, int period, int r) {
    return choose(lane_numbers() < SIDE_LANES, values[r * SIDES % period], values[(r * SIDES + SIDES - 1) % period]);
}
