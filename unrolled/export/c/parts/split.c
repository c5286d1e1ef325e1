/* ---- How instances are laid out over the lanes. ----
 *
 * A candidate design has a seat. In a batch, a seat is one lane, which holds all RRHs and subcarriers. A few instances
 * have too few candidates to fill the lanes like that, so the vectors are then split into sides. A seat has one lane on
 * each side, and those share out the pieces of one axis: the RRHs or the subcarriers. What belongs to no piece is the
 * same on all sides, and only sums and maxima over the pieces cross them.
 *
 * Where the pieces do not come out even, ghosts fill the lanes. A ghost is a piece without any channel, which is worked
 * on like the others but counts in no sum. */

/* POOL_AXIS is the subcarriers if they pool their limits, and MEMBER_AXIS is the RRHs of one cluster. */
enum { RRH_AXIS = 1, SUBCARRIER_AXIS = 2, BOTH_AXES = 3, POOL_AXIS = POOLS * SUBCARRIER_AXIS, MEMBER_AXIS = 5 };

/* The longer axis is split. Cancellation and the limits of single antennas tie the RRHs together by more than sums. */
#if RRHS > SUBCARRIERS && !UNROLLED_MULTIVARIATE && !UNROLLED_ANTENNA_POWER
#define AXIS RRH_AXIS
#define PIECES RRHS
#else
#define AXIS (WIDEBAND ? SUBCARRIER_AXIS : 0)
#define PIECES SUBCARRIERS
#endif

/* Many subcarriers are split in a batch too, as far as each lane keeps enough of them to outweigh the work that all
 * sides repeat. A vector then holds fewer instances, which stay in the caches longer. */
#define ENOUGH_SUBCARRIERS 16
#define SPARES(sides) (AXIS == SUBCARRIER_AXIS && (sides) <= LANES && (sides) * ENOUGH_SUBCARRIERS <= SUBCARRIERS)
#define FEWEST_SIDES (1 << (SPARES(2) + SPARES(4) + SPARES(8) + SPARES(16)))
#define MOST_SEATS (LANES / FEWEST_SIDES)

/* The scheduler treats each cluster of RRHs alone, which keeps its cost linear in their number. RRH r is member
 * r / CLUSTERS of cluster r % CLUSTERS. */
#define CLUSTER_RRHS (FEW_RRHS + (int)CROWDING(1LL * CROWDED_RRHS))
#define CLUSTERS ((RRHS + CLUSTER_RRHS - 1) / CLUSTER_RRHS)
#define MEMBERS ((RRHS + CLUSTERS - 1) / CLUSTERS)

/* One layout. Lane i is seat i % seats on side i / seats. */
typedef struct Split {
    int sides, seats;
    int rrhs, subcarriers; /* those of one lane, with any ghosts */
    int clusters;          /* a lane's RRH r belongs to its cluster r % clusters */
    int member_sides;      /* so many neighbouring sides share the members of a cluster */
    const vi *numbers;     /* for each of a lane's pieces, its number among all, or PIECES for a ghost */
    const unrolled_team *team; /* NULL, or the threads that share the pieces too */
} Split;

/* R, S and GROUP count the RRHs, the subcarriers and the pooled subcarriers of one lane. Like the other macros here,
 * they read the layout from the `scratch` of the function that uses them. Arrays have room for the most. */
#define SEATS (AXIS ? scratch.split->seats : LANES)
#define R (AXIS == RRH_AXIS ? scratch.split->rrhs : RRHS)
#define S (WIDEBAND ? scratch.split->subcarriers : 1)
#define GROUP (POOLS ? S : 1)
#define LANE_CLUSTERS (AXIS == RRH_AXIS && CLUSTERS > 1 ? scratch.split->clusters : CLUSTERS)
#define R_MAX RRHS
#define S_MAX SHARE(SUBCARRIERS, FEWEST_SIDES)
#define GROUP_MAX (POOLS ? S_MAX : 1)
#define SHARE(count, parts) (((count) + (parts) - 1) / (parts))

#define FOR_GROUPS(first) for (int first = 0; first < S; first += GROUP)
#define FOR_MEMBERS(member, r, cluster) \
    for (int member = 0, r = CLUSTERS == 1 ? 0 : (cluster); member < MEMBERS && r < R; member++, r += LANE_CLUSTERS)

/* These give the numbers that a lane's piece i has among all pieces of an axis, the lanes in which it is no ghost, and
 * x in those lanes only. */
#define NUMBERS(axis, i) ((axis) & AXIS ? scratch.split->numbers[i] : (vi){0} + (i))
#define IS_REAL(axis, i) ((axis) & AXIS ? scratch.split->numbers[i] < PIECES : ~(vi){0})
#define COUNTED(axis, i, x) where(IS_REAL(axis, i), x)

/* Return the layout with so many `sides` in each of so many `threads`. Of the ways to deal out clusters and their
 * members, it takes the one that leaves a lane the fewest RRHs. A cluster stays within one thread. */
static Split split_into(int sides, int threads) {
    Split split = {sides, LANES / sides, RRHS, SUBCARRIERS, CLUSTERS, 1, NULL, NULL};
    if (AXIS == SUBCARRIER_AXIS) split.subcarriers = SHARE(SUBCARRIERS, sides * threads);
    for (int sharing = 1; AXIS == RRH_AXIS && sharing <= sides; sharing *= 2) {
        int clusters = SHARE(CLUSTERS, sides / sharing * threads), rrhs = clusters * SHARE(MEMBERS, sharing);
        if (rrhs < split.rrhs) split.rrhs = rrhs, split.clusters = clusters, split.member_sides = sharing;
    }
    return split;
}

INLINE int pieces_of(const Split *split) { return AXIS == RRH_AXIS ? split->rrhs : split->subcarriers; }

/* Return the sides of all threads. */
INLINE int all_sides(const Split *split) { return split->sides * (split->team ? split->team->threads : 1); }

/* Give the layout its `numbers`. Subcarriers, clusters and members are dealt to the sides in turn. */
static void number_pieces(Split *split, vi *numbers) {
    int sides = all_sides(split), first = split->team ? split->team->rank * split->sides : 0;
    split->numbers = numbers;
    FOR(i, pieces_of(split)) for (int side = first; side < first + split->sides; side++) {
        int number = i * sides + side, sharing = split->member_sides;
        if (AXIS == RRH_AXIS) {
            int cluster = i % split->clusters * (sides / sharing) + side / sharing;
            int member = i / split->clusters * sharing + side % sharing;
            number = cluster < CLUSTERS ? member * CLUSTERS + cluster : PIECES;
        }
        FOR(seat, split->seats) numbers[i][(side - first) * split->seats + seat] = SMALLER(number, PIECES);
    }
}

/* Return the index that subcarrier `number` has among those of the lane that holds it. */
INLINE int place_of(int number, Scratch scratch) {
    return AXIS == SUBCARRIER_AXIS ? number / all_sides(scratch.split) : number;
}

/* The subcarrier and the sorted RRH that a lane holds. A ghost borrows all but its channel from the last real piece. */
typedef struct {
    int subcarrier, rrh, is_real;
} Piece;

INLINE Piece piece_in(const Split *split, int lane, int s, int r) {
    int number = AXIS ? split->numbers[AXIS == RRH_AXIS ? r : s][lane] : 0, real = SMALLER(number, PIECES - 1);
    return (Piece){AXIS == SUBCARRIER_AXIS ? real : s, AXIS == RRH_AXIS ? real : r, number == real};
}

/* Return the layout in which each lane's subcarrier s is a problem of its own. */
INLINE Split alone(Split split, int s) {
    split.subcarriers = 1;
    if (AXIS == SUBCARRIER_AXIS) split.sides = 1, split.team = NULL, split.numbers += s;
    return split;
}
