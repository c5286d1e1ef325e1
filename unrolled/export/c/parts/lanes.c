/* ---- Vectors of LANES numbers, which are doubles if WIDE and otherwise floats. ----
 *
 * The type vf holds numbers. The type vi holds integers, or a mask with all bits set in the lanes where a comparison
 * holds. The elementary functions are written out, since the C library has none for vectors. */

#undef X86
#undef MANTISSA_BITS
#undef EXPONENT_BIAS
#if WIDE
typedef double real;
typedef int64_t integer;
#define MANTISSA_BITS 52
#define EXPONENT_BIAS 1023
#else
typedef float real;
typedef int32_t integer;
#define MANTISSA_BITS 23
#define EXPONENT_BIAS 127
#endif
typedef real vf __attribute__((vector_size(sizeof(real) * LANES)));
typedef integer vi __attribute__((vector_size(sizeof(real) * LANES)));

#if LANES << WIDE == 16 && defined(__AVX512F__)
#define X86(operation) JOINED(_mm512_##operation##_, WIDE, )
#elif LANES << WIDE == 8 && defined(__AVX__) && !defined(__clang__)
#define X86(operation) JOINED(__builtin_ia32_##operation, WIDE, 256)
#elif LANES << WIDE == 8 && defined(__AVX__)
#define X86(operation) JOINED(_mm256_##operation##_, WIDE, )
#elif LANES << WIDE == 4 && defined(__SSE2__)
#define X86(operation) JOINED(_mm_##operation##_, WIDE, )
#endif

/* `all` puts x into every lane. `choose` takes `yes` in the lanes of a mask and `no` in the others, and `where` takes
 * zero in the others. `any` says whether a mask has any lane. */
INLINE vf all(real x) { return x - (vf){0}; }
INLINE vf choose(vi mask, vf yes, vf no) { return (vf)((mask & (vi)yes) | (~mask & (vi)no)); }
INLINE vf where(vi mask, vf x) { return (vf)(mask & (vi)x); }
INLINE int any(vi mask) {
#if defined(X86) && LANES << WIDE == 16
    return _mm512_test_epi32_mask((__m512i)mask, (__m512i)mask);
#elif defined(X86)
    return X86(movemask)((vf)mask);
#else
    int found = 0;
    FOR(lane, LANES) found |= mask[lane] != 0;
    return found;
#endif
}

INLINE vf vabs(vf x) { return (vf)((vi)x & ~(vi)all(-0.0f)); }

#ifdef X86
INLINE vf vmin(vf a, vf b) { return X86(min)(a, b); }
INLINE vf vmax(vf a, vf b) { return X86(max)(a, b); }
INLINE vf vsqrt(vf x) { return X86(sqrt)(x); }
#else
INLINE vf vmin(vf a, vf b) { return choose(a < b, a, b); }
INLINE vf vmax(vf a, vf b) { return choose(a > b, a, b); }
INLINE vf vsqrt(vf x) {
#if defined(__aarch64__) && LANES == 4 && !WIDE
    return (vf)vsqrtq_f32((float32x4_t)x);
#else
    FOR(lane, LANES) x[lane] = WIDE ? (real)sqrt(x[lane]) : sqrtf((float)x[lane]);
    return x;
#endif
}
#endif

/* These bound x. Where x is not a number, they return the bound. */
INLINE vf at_least(vf x, real low) { return vmax(x, all(low)); }
INLINE vf at_most(vf x, real high) { return vmin(x, all(high)); }
INLINE vf clamp(vf x, real low, real high) { return at_most(at_least(x, low), high); }
INLINE vf vrsqrt(vf x) { return 1.0f / vsqrt(x); }

/* Adding this to a small number rounds it to a whole one, and leaves that in the low bits. */
INLINE real rounding_shift(void) { return (real)((integer)3 << (MANTISSA_BITS - 1)); }

/* Return (e^x - 1) / x for |x| <= ln(2) / 2, by its Taylor series. */
INLINE vf exp_series(vf x) {
    vf tail = all(1 / 720.0f);
    if (WIDE)
        tail = (real)(1 / 720.0) + x * ((real)(1 / 5040.0) + x * ((real)(1 / 40320.0) + x * (real)(1 / 362880.0)));
    return 1 + x * (0.5f + x * ((real)(1 / 6.0) + x * ((real)(1 / 24.0) + x * ((real)(1 / 120.0) + x * tail))));
}

/* Return e^x as 2^n e^r with |r| <= ln(2) / 2. The argument is bounded, so that the result is a normal float. */
INLINE vf vexp(vf x) {
    x = clamp(x, -87, 87);
    vf shifted = x * 1.44269504f + rounding_shift(), n = shifted - rounding_shift();
    vf r = x - n * 0.693359375f + n * (real)2.1219444005469058e-4;
    return (1 + r * exp_series(r)) * (vf)((((vi)shifted + EXPONENT_BIAS) & (2 * EXPONENT_BIAS + 1)) << MANTISSA_BITS);
}

INLINE vf vexpm1(vf x) { return choose(vabs(x) < 0.125f, x * exp_series(x), vexp(x) - 1); }

/* Return ln x for x > 0. With x = 2^n m and m in [1/sqrt(2), sqrt(2)), ln m is 2 atanh((m - 1) / (m + 1)). */
INLINE vf vlog(vf x) {
    const vi root = (vi)all(0.707106781f), offset = (vi)vabs(x) - root;
    vf m = (vf)((offset & (((integer)1 << MANTISSA_BITS) - 1)) + root);
    vf n = (vf)((offset >> MANTISSA_BITS) + (vi)all(rounding_shift())) - rounding_shift();
    vf s = (m - 1) / (m + 1), t = s * s, tail = all(2 / 7.0f);
    if (WIDE) tail = (real)(2 / 7.0) + t * ((real)(2 / 9.0) + t * (real)(2 / 11.0));
    return n * (real)0.69314718055994531 + s * (2 + t * ((real)(2 / 3.0) + t * ((real)(2 / 5.0) + t * tail)));
}

/* Return ln(1 + x). The second term restores what rounding took from the sum. */
INLINE vf vlog1p(vf x) {
    vf sum = 1 + x;
    return vlog(sum) + (x - (sum - 1)) / sum;
}
