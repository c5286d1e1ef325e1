/* ---- The width of the vectors. ----
 *
 * All arithmetic is on vectors of floats. split.c says what their lanes hold. */

#if defined(UNROLLED_LANES)
#define LANES UNROLLED_LANES
#elif defined(__AVX512F__)
#define LANES 16
#elif defined(__AVX__)
#define LANES 8
#else
#define LANES 4
#endif
#define WIDE 0
#define VECTOR_BYTES (4 * LANES)
