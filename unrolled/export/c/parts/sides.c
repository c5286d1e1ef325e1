/* ---- Sums and maxima across the sides of a vector; split.c says what sides are. ---- */

INLINE vi lane_numbers(void) {
    vi numbers = {0};
    UNROLL FOR(lane, LANES) numbers[lane] = lane;
    return numbers;
}

/* Return the vector whose lane i is lane index[i] of x. */
INLINE vf permute(vf x, vi index) {
#if defined(__clang__)
    vf found = x;
    UNROLL FOR(lane, LANES) found[lane] = x[index[lane] & (LANES - 1)];
    return found;
#else
    return __builtin_shuffle(x, index);
#endif
}

INLINE vi seat_numbers(const Split *split) { return lane_numbers() & (split->seats - 1); }

/* Combine `count` vectors that are the same on all sides with those of the team's other threads. Moving data between
 * cores is slow, so each side carries another of the vectors meanwhile. */
static void combine_packed(int kind, vf *x, int count, const Split *split) {
    int sides = split->sides, packed = SHARE(count, sides);
    FOR(i, packed) {
        vf found = x[i * sides];
        FOR(side, SMALLER(sides, count - i * sides))
            found = choose(lane_numbers() >= side * split->seats, x[i * sides + side], found);
        x[i] = found;
    }
    combine_threads(kind, x, packed, split->team);
    for (int i = packed - 1; i >= 0; i--) {
        vf found = x[i];
        FOR(side, SMALLER(sides, count - i * sides))
            x[i * sides + side] = permute(found, seat_numbers(split) + side * split->seats);
    }
}

/* Replace each of `count` vectors by its SUM or MAXIMUM over the sides that share the `axis`. The sides are paired up
 * as in a butterfly, so all get the very same number, and go on to take the same decisions. */
static __attribute__((noinline)) void combine_sides(int kind, int axis, vf *x, int count, const Split *split) {
    int first = split->seats, end = first * (axis == MEMBER_AXIS ? split->member_sides : split->sides);
    if (first < end) FOR(i, count) {
        vf found = x[i];
        UNROLL FOR(level, 4) if (1 << level < LANES && first <= 1 << level && 1 << level < end)
            found = combine_two(kind, found, permute(found, lane_numbers() ^ 1 << level));
        x[i] = found;
    }
    if (split->team && axis != MEMBER_AXIS) combine_packed(kind, x, count, split);
}

/* Each lane has added up its own pieces of an axis. SUM_SIDES completes the sums in an array of `count` vectors, and
 * TOTAL returns one completed sum. HIGHEST does so for a maximum. */
#define IS_SPLIT(axis) ((axis) & AXIS && __builtin_expect(scratch.split->sides > 1 || scratch.split->team, 0))
#define SUM_SIDES(axis, x, count) (IS_SPLIT(axis) ? combine_sides(SUM, axis, (vf *)(x), count, scratch.split) : (void)0)
#define TOTAL(axis, x) combined(SUM, axis, x, scratch)
#define HIGHEST(axis, x) combined(MAXIMUM, axis, x, scratch)

INLINE vf combined(int kind, int axis, vf x, Scratch scratch) {
    if (!IS_SPLIT(axis)) return x;
    vf found = x;
    combine_sides(kind, axis, &found, 1, scratch.split);
    return found;
}

/* Copy seats between two structures of vectors. Seat i of `to` gets seat index[i] of `from` on each side, unless that
 * index is negative. */
static void take_seats(void *to, const void *from, vi index, size_t bytes, Scratch scratch) {
    index = (vi)permute((vf)index, seat_numbers(scratch.split));
    vi source = index + (lane_numbers() & -SEATS);
    for (size_t i = 0; i < bytes / sizeof(vf); i++)
        ((vf *)to)[i] = choose(index >= 0, permute(((const vf *)from)[i], source), ((vf *)to)[i]);
}
