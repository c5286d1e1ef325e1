/* ---- Working memory. No array whose size depends on the problem may grow the stack. ---- */

/* This points to the free part of the workspace. It is passed by value, so a function's arrays are released when it
 * returns. */
typedef char *Scratch;

#define ALIGNMENT 64
#define ALIGNED(bytes) (((bytes) + ALIGNMENT - 1) / ALIGNMENT * ALIGNMENT)
#define IS_SMALL(type, count) (sizeof(type) * (size_t)(count) <= 1024)
#define LOCAL_BYTES(type, count) (IS_SMALL(type, count) ? 0 : ALIGNED(sizeof(type) * (size_t)(count)))

/* This declares an array for the present call, and must stand outside all loops. A small array is on the stack, where
 * it can live in registers, and a large one is taken from `scratch`. */
#define LOCAL(type, name, count)                                                                                      \
    type name##_on_stack[IS_SMALL(type, count) ? (count) : 1];                                                        \
    type *const name __attribute__((unused)) =                                                                        \
        IS_SMALL(type, count) ? name##_on_stack : __builtin_assume_aligned(scratch, ALIGNMENT);                       \
    scratch += LOCAL_BYTES(type, count)

/* Tests define this to see what each step gives. */
#ifndef PROBE
#define PROBE(step, vectors, bytes) ((void)0)
#endif

/* These treat a structure that consists of vectors as an array: they give its length, and its entry i. */
#define VECTORS(type) ((int)(sizeof(type) / sizeof(vf)))
#define AT(structure, i) (((vf *)&(structure))[i])

/* Copy lanes between two such structures. Lane i of `to` gets lane index[i] of `from` on each side, unless that index
 * is negative. */
static void take_lanes(void *to, const void *from, vi index, size_t bytes) {
    index = (vi)on(0, (vf)index);
    vi source = index + lane_numbers() / SIDE_LANES * SIDE_LANES;
    for (size_t i = 0; i < bytes / sizeof(vf); i++)
        ((vf *)to)[i] = choose(index >= 0, permute(((const vf *)from)[i], source), ((vf *)to)[i]);
}

/* Copy the lanes in `mask` from one such structure to another. */
INLINE void copy_where(vi mask, void *restrict to, const void *restrict from, size_t bytes) {
    if (!any(~mask)) memcpy(to, from, bytes);
    else if (any(mask))
        for (size_t i = 0; i < bytes / sizeof(vf); i++)
            ((vf *)to)[i] = choose(mask, ((const vf *)from)[i], ((vf *)to)[i]);
}
