/* Hybrid beamforming and fronthaul quantization for the C-RAN downlink, from channel to feasible design.
 *
 * Written by `unrolled export`. It needs C11 with the vector extensions of GCC (8 or later) or Clang, and libm:
 *
 *     cc -O3 -march=native -fno-math-errno -fno-tree-vectorize unrolled.c example.c -lm -o example
 *
 * -DUNROLLED_LANES=4 or 8 sets fewer SIMD lanes than the target has. -DUNROLLED_SINGLE is accepted and has no effect.
 * Any number of threads may call it at once, and a stack of 256 KiB is enough at any size.
 * Arrays are row-major, and a complex number is two doubles, real part first, like `double complex`.
 */
#ifndef UNROLLED_H
#define UNROLLED_H

#include <stddef.h>

/* @SIZES@ */

#define UNROLLED_LIMITED \
    (UNROLLED_SERVING || UNROLLED_MASKED || UNROLLED_ANTENNA_POWER || UNROLLED_TOTAL_POWER || UNROLLED_MIN_RATES)

/* Define UNROLLED_DLL while you build a library for Windows, so that it exports these functions. */
#if defined(_WIN32) && defined(UNROLLED_DLL)
#define UNROLLED_API __declspec(dllexport)
#else
#define UNROLLED_API
#endif

#ifdef __cplusplus
extern "C" {
#endif

enum unrolled_effort { UNROLLED_FAST = 0, UNROLLED_BEST = 1, UNROLLED_INSTANT = 2 };

enum unrolled_status {
    UNROLLED_OK = 0,
    UNROLLED_BAD_CHANNEL = 1,  /* h, rf or error is not finite, or the modulus of rf is not 1 (0 where unwired) */
    UNROLLED_BAD_LIMIT = 2,    /* a power, capacity or noise is not above zero, no weight is, or a value is negative */
    UNROLLED_BAD_ARGUMENT = 3, /* a null pointer, a bad effort or budget, or a small workspace; nothing was written */
    UNROLLED_OUT_OF_RANGE = 4, /* the numbers were too large or too small to work with */
    UNROLLED_NO_MEMORY = 5,    /* unrolled_solve could not allocate its workspace; nothing was written */
    UNROLLED_STOPPED = 6,      /* the workspace's `progress` asked to stop; some designs were not written */
    UNROLLED_BAD_START = 7,    /* the start is not finite, or its quantization is no covariance */
    UNROLLED_RATES_MISSED = 8  /* from precode.c, unless another status applies: W gives only a share of `min_rates` */
};

/* Values for each RRH or user. `stride` is the step from one instance's to the next's; with 0, all share them. */
typedef struct {
    const double *values;
    size_t stride;
} unrolled_limit;

typedef struct {
    const unsigned char *values;
    size_t stride;
} unrolled_mask;

/* B instances with K users, R RRHs, M antennas and N RF chains. User k receives h_k^H x.
 * S subcarriers or samples share an analog stage, and the limits hold on each of them, or with UNROLLED_POOLED
 * for their mean. Each user has A antennas and D streams, side by side;
 * MMSE combiners with successive cancellation reach its log-determinant rate. */
typedef struct {
    const double *h;         /* complex [B][S][K][A][R][M] */
    unrolled_limit power;    /* [R], in any linear unit */
    unrolled_limit capacity; /* [R] in bit/s/Hz; may be INFINITY */
    unrolled_limit noise;    /* [K], in the unit of the power */
    unrolled_limit weights;  /* [K] */
    double circuit_power;    /* the total, to maximise energy efficiency; INFINITY for any other objective */
    const double *rf;        /* complex [B][R][M][N] if UNROLLED_GIVEN_RF, else unused */
    const double *error;     /* complex [B][S][K][R][M][M] if UNROLLED_GIVEN_ERROR, else unused */
#if UNROLLED_LIMITED         /* each is used only if the macro of its name is 1; for the last two, UNROLLED_MASKED */
    unrolled_mask serving;        /* [K][R]: where it is 0, the RRH carries none of the user's streams */
    unrolled_limit antenna_power; /* [R], for each of an RRH's antennas; may be INFINITY */
    unrolled_limit total_power;   /* [1]; may be INFINITY */
    unrolled_limit min_rates;     /* [K] in bit/s/Hz; where they cannot be met, all get the largest common share */
    unrolled_mask connection;     /* [R][M][N]: where it is 0, there is no phase shifter */
    unrolled_limit circuit_powers; /* [1]: unless NULL, replaces circuit_power where the masks differ */
#endif
} unrolled_problem;

/* Keep these in double: the quantization covariance is often nearly singular. */
typedef struct {
    double *rf;           /* complex [B][R][M][N] */
    double *digital;      /* complex [B][S][R][N][K][D] */
    double *quantization; /* complex [B][S][R][N][N] */
    int *status;          /* [B], or NULL */
#if UNROLLED_MULTIVARIATE
    double *cancellation; /* complex [B][S][R][N][R][N]: RRH r also sends the sum over q of G[r][.][q][.] e_q */
#endif
} unrolled_design;

/* Solve `count` instances from `first` on, and return the first status that is not UNROLLED_OK, if any.
 * An instance with such a status gets a finite design that sends nothing, and does not affect the others.
 * Each call allocates a workspace and frees it. Building with -DUNROLLED_NO_MALLOC leaves this function out. */
UNROLLED_API int unrolled_solve(const unrolled_problem *problem, const unrolled_design *design, size_t first,
                                size_t count, int effort);

/* Memory for one call at a time. It needs no alignment and no initial contents, and keeps nothing between calls. */
typedef struct {
    void *memory;
    size_t bytes; /* at least unrolled_workspace_bytes() */
    /* NULL, or called after each layer, step and round with the share of the call that is done. Return 0 to go on. */
    int (*progress)(void *context, double share);
    void *context;
} unrolled_workspace;

/* The same for every effort and count. A small call touches only part of it. */
UNROLLED_API size_t unrolled_workspace_bytes(void);

/* As unrolled_solve, but in the caller's workspace. It allocates nothing. */
UNROLLED_API int unrolled_solve_in(const unrolled_workspace *workspace, const unrolled_problem *problem,
                                   const unrolled_design *design, size_t first, size_t count, int effort);

/* What is spent on each instance. Each of the `starts` gets as many of the layers and L-BFGS steps as UNROLLED_INSTANT
 * has, the best `survivors` get the other layers and a third of the other steps, and the winner gets the rest. */
typedef struct {
    int starts, survivors, layers, steps;
} unrolled_budget;

/* UNROLLED_BEST also runs UNROLLED_FAST, and keeps the better design. */
UNROLLED_API unrolled_budget unrolled_budget_of(int effort);

typedef struct {
    int effort;
    const unrolled_budget *budget; /* NULL, or in place of the effort; a field below zero is as in UNROLLED_FAST */
    /* NULL, or designs to go on from, such as the last slot's. It may be the `design` that is written. Where a start is
     * feasible, the result is not below it. Its `cancellation` may be NULL, and arrays of zeros stand for no start. */
    const unrolled_design *start;
} unrolled_settings;

/* The general call. A `workspace` needs unrolled_workspace_bytes_for(settings); with NULL, the call allocates one. */
UNROLLED_API int unrolled_solve_with(const unrolled_workspace *workspace, const unrolled_problem *problem,
                                     const unrolled_design *design, size_t first, size_t count,
                                     const unrolled_settings *settings);
UNROLLED_API size_t unrolled_workspace_bytes_for(const unrolled_settings *settings);

/* The most instances that are solved side by side: the SIMD width in floats, or fewer with many subcarriers. Batches
 * are fastest in multiples of it. Fewer instances spread their RRHs or subcarriers over the lanes. */
UNROLLED_API int unrolled_lanes(void);

/* Threads that share out the RRHs or subcarriers of the same instances. That pays from a few milliseconds up. */
typedef struct {
    int threads, rank; /* each thread has its own rank, from 0 to threads - 1 */
    void *memory;      /* unrolled_team_bytes(threads) that all share, set to zero before they begin a call */
    /* NULL, or a semaphore at zero for each rank, which is never raised above 1. A thread that is kept waiting then
     * sleeps instead of spinning, since the one that is late may need its core. The last argument of `wait` is 1. */
    void *const *semaphores;
    int (*wait)(void *semaphore, int blocking);
    void (*post)(void *semaphore);
} unrolled_team;

UNROLLED_API size_t unrolled_team_bytes(int threads);

/* As unrolled_solve_with. All threads must call it at once, each with a workspace of its own and otherwise the same
 * arguments. The designs are complete when all have returned, and the status is that of rank 0. A call without a
 * workspace stops the team, as does any other bad argument. */
UNROLLED_API int unrolled_solve_together(const unrolled_team *team, const unrolled_workspace *workspace,
                                         const unrolled_problem *problem, const unrolled_design *design, size_t first,
                                         size_t count, const unrolled_settings *settings);

/* A forecast of the time that a team of so many threads, or one thread, needs for `count` instances. Its unit is the
 * time that one instance would take in a single lane. */
UNROLLED_API double unrolled_work(size_t count, int threads, const unrolled_settings *settings);

#if UNROLLED_RF_CHAINS == UNROLLED_ANTENNAS
/* ---- Fully digital RRHs without a fronthaul limit. ----
 *
 * These functions give the precoder W = F V, and allocate nothing. They are in precode.c, which builds alone or beside
 * unrolled.c. They return as unrolled_solve does, and their workspace needs unrolled_precode_bytes(budget) for any
 * count. Of a budget, `layers` limits the rounds of each of the `starts`, and `steps` those that the winner gets on
 * top. An instance stops once it has converged. */
typedef struct {
    double *w;                     /* complex [B][S][R][M][K][D] */
    const double *start;           /* NULL, or a W to go on from, which may be the one that is written */
    const unrolled_budget *budget; /* NULL, or in place of the effort */
    int *status;                   /* NULL, or [B] */
} unrolled_precoders;

/* It does not read the problem's capacity. With UNROLLED_MIN_POWER, a power may be INFINITY.
 * Energy efficiency under pooled limits is a bad argument; unrolled_solve takes that. */
UNROLLED_API int unrolled_solve_digital(const unrolled_workspace *workspace, const unrolled_problem *problem,
                                        const unrolled_precoders *precoders, size_t first, size_t count, int effort);
UNROLLED_API size_t unrolled_precode_bytes(const unrolled_budget *budget);
UNROLLED_API int unrolled_precode_lanes(void);

#if UNROLLED_RRHS == 1
/* The plain downlink: one transmitter, y = H W s, and single precision. It has no serving sets and no total power. */
typedef struct {
    const float *h;                /* complex [B][S][K][A][M] */
    unrolled_limit power;          /* [1] */
    unrolled_limit noise, weights; /* [K] */
    double circuit_power;          /* as in unrolled_problem */
    const float *start;            /* these three are as in unrolled_precoders */
    const unrolled_budget *budget;
    int *status;
#if UNROLLED_LIMITED
    unrolled_limit antenna_power, min_rates; /* as in unrolled_problem */
#endif
} unrolled_downlink;

/* Write W, complex [B][S][M][K][D], for `count` instances from `first` on. */
UNROLLED_API int unrolled_precode(const unrolled_workspace *workspace, const unrolled_downlink *downlink, float *w,
                                  size_t first, size_t count, int effort);
#endif
#endif

#ifdef __cplusplus
}
#endif
#endif
