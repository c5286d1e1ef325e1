/* ---- What the solver asks of floating point: exact rounding, infinities and NaN, and no subnormal numbers. ---- */

#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__) || __FINITE_MATH_ONLY__ > 0
#error "unrolled.c needs exact rounding, infinities and NaN: build it without -ffast-math, -Ofast and their parts"
#elif defined(__clang__)
/* Clang has no macro for -ffp-model=fast or the parts of -ffast-math, but it refuses the marked lines under them. */
#pragma clang diagnostic push
#pragma clang diagnostic ignored "-Wunknown-pragmas"
#pragma clang diagnostic ignored "-Wignored-pragmas"
#pragma float_control(except, on, push) /* build it without -ffast-math, -ffp-model=fast and their parts */
#pragma float_control(pop)
#if __has_warning("-Wnan-infinity-disabled")
#pragma clang diagnostic error "-Wnan-infinity-disabled"
INLINE int is_special(float x) { return __builtin_isnan(x) || __builtin_isinf(x); } /* build it without -ffast-math */
#endif
#pragma clang diagnostic pop
#endif

/* Streams that die out pass through the subnormal range, which many processors handle slowly. So the solver has those
 * numbers flushed to zero. Each thread has its own mode. */
typedef uintptr_t FloatMode;
#if defined(__SSE2__)
#define FLUSH_TO_ZERO 0x8040
INLINE FloatMode float_mode(void) { return _mm_getcsr(); }
INLINE void set_float_mode(FloatMode mode) { _mm_setcsr((unsigned int)mode); }
#elif defined(__ARM_FP)
#define FLUSH_TO_ZERO (1 << 24)
#ifdef __aarch64__
#define READ_MODE "mrs %0, fpcr"
#define WRITE_MODE "msr fpcr, %0"
#else
#define READ_MODE "vmrs %0, fpscr"
#define WRITE_MODE "vmsr fpscr, %0"
#endif
INLINE FloatMode float_mode(void) {
    FloatMode mode;
    __asm__ volatile(READ_MODE : "=r"(mode));
    return mode;
}
INLINE void set_float_mode(FloatMode mode) { __asm__ volatile(WRITE_MODE : : "r"(mode) : "memory"); }
#else
#define FLUSH_TO_ZERO 0
INLINE FloatMode float_mode(void) { return 0; }
INLINE void set_float_mode(FloatMode mode) { (void)mode; }
#endif

/* Count subnormal numbers as zero, and return the caller's mode for set_float_mode. */
INLINE FloatMode flush_subnormals(void) {
    FloatMode mode = float_mode();
    set_float_mode(mode | FLUSH_TO_ZERO);
    return mode;
}
