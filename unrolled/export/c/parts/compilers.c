/* ---- What GCC and Clang, and their processors, spell differently. ---- */

/* Reading immintrin.h takes GCC a fifth of a small build, so it gets its own built-in functions where they suffice. */
#if defined(__SSE2__) && (defined(__clang__) || VECTOR_BYTES == 64)
#include <immintrin.h>
#elif defined(__SSE2__)
#include <emmintrin.h>
#define __builtin_ia32_movemaskps256 __builtin_ia32_movmskps256
#define __builtin_ia32_movemaskpd256 __builtin_ia32_movmskpd256
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

/* This makes the name of an x86 operation on floats, or on doubles if `wide` is 1. */
#define JOINED(head, wide, tail) JOINED_WITH(head, wide, tail)
#define JOINED_WITH(head, wide, tail) JOINED_##wide(head, tail)
#define JOINED_0(head, tail) head##ps##tail
#define JOINED_1(head, tail) head##pd##tail

#ifdef __OPTIMIZE__
#define INLINE static inline __attribute__((always_inline, unused))
#else
#define INLINE static inline __attribute__((unused))
#endif
/* The solver's loops count from zero. UNROLL asks the compiler to unroll the loop that follows it completely. */
#define FOR(index, count) for (int index = 0; index < (count); index++)
#ifdef __clang__
/* Given a count, Clang unrolls before inlining tells it the true one: the code is slow, and its build may not end. */
#define UNROLL _Pragma("clang loop unroll(full)")
#else
#define UNROLL _Pragma("GCC unroll 32")
#endif

/* This converts a vector of `count` lanes between float and double. */
#if defined(__clang__) || __GNUC__ >= 9
#define CONVERT(count, from, to) to = __builtin_convertvector(from, __typeof__(to))
#else
/* The index has a name of its own, since the arguments may depend on a caller's `lane`. */
#define CONVERT(count, from, to) FOR(converted_, count) (to)[converted_] = (from)[converted_]
#endif
