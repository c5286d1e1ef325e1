/* ---- Working memory. No array whose size depends on the problem may grow the stack. ---- */

/* This is the free part of the workspace, and the layout of all vectors in it. It is passed by value, so a function's
 * arrays are released when it returns. */
typedef struct {
    char *free;
    const struct Split *split;
} Scratch;

#define ALIGNMENT 64
#define ALIGNED(bytes) (((bytes) + ALIGNMENT - 1) / ALIGNMENT * ALIGNMENT)
INLINE void *aligned(void *memory) { return (char *)memory + -(uintptr_t)memory % ALIGNMENT; }

#define IS_SMALL(type, count) (sizeof(type) * (size_t)(count) <= 1024)
#define LOCAL_BYTES(type, count) (IS_SMALL(type, count) ? 0 : ALIGNED(sizeof(type) * (size_t)(count)))

/* This declares an array for the present call, and must stand outside all loops. A small array is on the stack, where
 * it can live in registers, and a large one is taken from `scratch`. */
#define LOCAL(type, name, count)                                                                                      \
    type name##_on_stack[IS_SMALL(type, count) ? (count) : 1];                                                        \
    type *const name __attribute__((unused)) =                                                                        \
        IS_SMALL(type, count) ? name##_on_stack : __builtin_assume_aligned(scratch.free, ALIGNMENT);                  \
    scratch.free += LOCAL_BYTES(type, count)

/* Tests define this to see what each step gives. */
#ifndef PROBE
#define PROBE(step, vectors, bytes) ((void)0)
#endif

/* This has as many bytes as a vf, and so half as many lanes. */
typedef double vd __attribute__((vector_size(sizeof(vf))));

/* These treat a structure that consists of vectors as an array: they give its length, and its entry i. */
#define VECTORS(type) ((int)(sizeof(type) / sizeof(vf)))
#define AT(structure, i) (((vf *)&(structure))[i])

/* Set x to zero in the lanes of the mask. */
INLINE void clear(vi mask, vf *x) { *x = where(~mask, *x); }

/* Copy the lanes in `mask` from one such structure to another. */
INLINE void copy_where(vi mask, void *restrict to, const void *restrict from, size_t bytes) {
    if (!any(~mask)) memcpy(to, from, bytes);
    else if (any(mask))
        for (size_t i = 0; i < bytes / sizeof(vf); i++)
            ((vf *)to)[i] = choose(mask, ((const vf *)from)[i], ((vf *)to)[i]);
}
