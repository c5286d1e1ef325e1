/* ---- Vectors of floats. Each seat works on its own start of its own instance. ----
 *
 * A seat is one lane, which holds all RRHs. A single instance cannot fill the lanes like that, so UNROLLED_SINGLE gives
 * each seat a lane on either side of the vector, with every other RRH. What belongs to no RRH is the same on both. */

#if defined(UNROLLED_SINGLE) && RRHS % 2 == 0 && RRHS <= FEW_RRHS && A == 1 && !UNROLLED_MULTIVARIATE && \
    !UNROLLED_LIMITED && !UNROLLED_POOLED
#define SIDES 2
#else
#define SIDES 1
#endif
#define SEATS (LANES / SIDES)
#define R (RRHS / SIDES) /* a lane's RRH r is number r * SIDES + side */

#if defined(UNROLLED_SINGLE) && defined(FAST_STARTS)
#define USEFUL_LANES (FAST_STARTS * SIDES)
#else
#define USEFUL_LANES 16
#endif

#if defined(UNROLLED_LANES)
#define LANES UNROLLED_LANES
#elif defined(__AVX512F__) && USEFUL_LANES > 8
#define LANES 16
#elif defined(__AVX__) && USEFUL_LANES > 4
#define LANES 8
#else
#define LANES 4
#endif

/* Reading immintrin.h takes GCC a fifth of a small build, so it gets its own built-in functions where they suffice. */
#if defined(__SSE__) && (defined(__clang__) || LANES != 8)
#include <immintrin.h>
#elif defined(__SSE__)
#include <xmmintrin.h>
#endif
#if LANES == 16 && defined(__AVX512F__)
#define X86(operation) _mm512_##operation##_ps
#elif LANES == 8 && defined(__AVX__) && !defined(__clang__)
#define X86(operation) __builtin_ia32_##operation##ps256
#define __builtin_ia32_movemaskps256 __builtin_ia32_movmskps256
#elif LANES == 8 && defined(__AVX__)
#define X86(operation) _mm256_##operation##_ps
#elif LANES == 4 && defined(__SSE__)
#define X86(operation) _mm_##operation##_ps
#elif LANES == 4 && defined(__aarch64__)
#include <arm_neon.h>
#define NEON
#endif

#ifdef __OPTIMIZE__
#define INLINE static inline __attribute__((always_inline, unused))
#else
#define INLINE static inline __attribute__((unused))
#endif
#define FOR(index, count) for (int index = 0; index < (count); index++)
#ifdef __clang__
/* Given a count, Clang unrolls before inlining tells it the true one: the code is slow, and its build may not end. */
#define UNROLL _Pragma("clang loop unroll(full)")
#else
#define UNROLL _Pragma("GCC unroll 32")
#endif

#if defined(__clang__) || __GNUC__ >= 9
#define CONVERT(count, from, to) to = __builtin_convertvector(from, __typeof__(to))
#else
#define CONVERT(count, from, to) FOR(lane, count) (to)[lane] = (from)[lane]
#endif

typedef float vf __attribute__((vector_size(4 * LANES)));
typedef int32_t vi __attribute__((vector_size(4 * LANES)));

INLINE vf all(float x) { return x - (vf){0}; }
INLINE vf choose(vi mask, vf yes, vf no) { return (vf)((mask & (vi)yes) | (~mask & (vi)no)); }
INLINE void clear(vi mask, vf *x) { *x = (vf)(~mask & (vi)*x); }
INLINE int any(vi mask) {
#if defined(X86) && LANES == 16
    return _mm512_test_epi32_mask((__m512i)mask, (__m512i)mask);
#elif defined(X86)
    return X86(movemask)((vf)mask);
#else
    int found = 0;
    FOR(lane, LANES) found |= mask[lane];
    return found;
#endif
}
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

INLINE vf vabs(vf x) { return (vf)((vi)x & 0x7fffffff); }

#ifdef X86
INLINE vf vmin(vf a, vf b) { return X86(min)(a, b); }
INLINE vf vmax(vf a, vf b) { return X86(max)(a, b); }
INLINE vf vsqrt(vf x) { return X86(sqrt)(x); }
#else
INLINE vf vmin(vf a, vf b) { return choose(a < b, a, b); }
INLINE vf vmax(vf a, vf b) { return choose(a > b, a, b); }
INLINE vf vsqrt(vf x) {
#ifdef NEON
    return (vf)vsqrtq_f32((float32x4_t)x);
#else
    FOR(lane, LANES) x[lane] = sqrtf(x[lane]);
    return x;
#endif
}
#endif

INLINE vf at_least(vf x, float low) { return vmax(x, all(low)); }
INLINE vf at_most(vf x, float high) { return vmin(x, all(high)); }
INLINE vf clamp(vf x, float low, float high) { return at_most(at_least(x, low), high); }
INLINE vf vrsqrt(vf x) { return 1.0f / vsqrt(x); }

/* e^x = 2^n e^r with |r| <= ln(2) / 2. Adding 1.5 * 2^23 leaves n in the low bits. */
INLINE vf vexp(vf x) {
    x = clamp(x, -87, 87);
    vf shifted = x * 1.44269504f + 12582912.0f, n = shifted - 12582912.0f;
    vf r = x - n * 0.693359375f + n * 2.12194440e-4f;
    vf series = 1 + r * (1 + r * (0.5f + r * (1 / 6.0f + r * (1 / 24.0f + r * (1 / 120.0f + r * (1 / 720.0f))))));
    return series * (vf)((((vi)shifted + 127) & 0xff) << 23);
}

/* For x > 0: x = 2^n m with m in [1/sqrt(2), sqrt(2)), and ln m = 2 atanh((m - 1) / (m + 1)). */
INLINE vf vlog(vf x) {
    vi offset = ((vi)x & 0x7fffffff) - 0x3f3504f3;
    vf m = (vf)((offset & 0x007fffff) + 0x3f3504f3), n = {0};
    CONVERT(LANES, offset >> 23, n);
    vf s = (m - 1) / (m + 1), t = s * s;
    return n * 0.693147181f + s * (2 + t * (2 / 3.0f + t * (2 / 5.0f + t * (2 / 7.0f))));
}

INLINE vf vlog1p(vf x) {
    vf sum = 1 + x;
    return vlog(sum) + (x - (sum - 1)) / sum;
}

INLINE vf vexpm1(vf x) {
    vf series = x * (1 + x * (0.5f + x * (1 / 6.0f + x * (1 / 24.0f + x * (1 / 120.0f)))));
    return choose(x < 0.125f, series, vexp(x) - 1);
}
