/* Timing from C, so that Python's overhead is left out. It is built behind the solver's simd.c. */
#include <stddef.h>
#ifdef _WIN32
#define WIN32_LEAN_AND_MEAN
#include <windows.h>
#define EXPORTED __declspec(dllexport)
#else
#include <time.h>
#define EXPORTED
#endif

#define CHAINS 12 /* enough independent sums to hide the latency, and few enough for 16 registers */

typedef float vf __attribute__((vector_size(4 * LANES)));
typedef int (*Solver)(const void *problem, const void *design, size_t first, size_t count, int effort);

static double now(void) {
#ifdef _WIN32
    LARGE_INTEGER ticks, per_second;
    QueryPerformanceCounter(&ticks);
    QueryPerformanceFrequency(&per_second);
    return (double)ticks.QuadPart / (double)per_second.QuadPart;
#else
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + 1e-9 * (double)time.tv_nsec;
#endif
}

/* The seconds of each of `calls` calls that solve one instance each. */
EXPORTED void time_calls(Solver solve, const void *problem, const void *design, size_t instances, int effort,
                         size_t calls, double *seconds) {
    for (size_t call = 0; call < calls; call++) {
        double start = now();
        solve(problem, design, call % instances, 1, effort);
        seconds[call] = now() - start;
    }
}

static volatile float unknown = 0.999f;

/* Float32 operations per second of nothing but multiply-adds on vectors of LANES. */
EXPORTED double peak_flops(size_t steps) {
    vf sums[CHAINS], factor = unknown - (vf){0}, term = factor * 0.5f;
    for (int chain = 0; chain < CHAINS; chain++) sums[chain] = term * (float)chain;
    double start = now();
    for (size_t step = 0; step < steps; step++)
        _Pragma("GCC unroll 16") for (int chain = 0; chain < CHAINS; chain++) sums[chain] = sums[chain] * factor + term;
    float total = 0;
    for (int chain = 0; chain < CHAINS; chain++)
        for (int lane = 0; lane < LANES; lane++) total += sums[chain][lane];
    unknown = total > 0 ? 0.999f : 0.998f;
    return 2.0 * LANES * CHAINS * (double)steps / (now() - start);
}
