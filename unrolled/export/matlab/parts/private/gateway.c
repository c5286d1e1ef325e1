/* The MEX function around unrolled.c. build_solver.m defines the sizes, and solve_in_slices.m calls it:
 *
 *     lanes = solver()
 *     [status, rf, digital, quantization, cancellation, precoder, combiner, rates, power, fronthaul, excess] = ...
 *         solver(h, power, capacity, noise, weights, rf, error, circuit_power, effort)
 *
 * All but the last two are matrices with a column for each instance, laid out as unrolled.h and report.h say. They
 * are real even where their entries are complex, since interpreters and their versions differ in how they store those.
 */
#include <stdint.h>
#include <stdlib.h>

#include "mex.h"
#include "report.h"

enum { H, POWER, CAPACITY, NOISE, WEIGHTS, RF, COVARIANCE, CIRCUIT_POWER, EFFORT, INPUTS };
enum { STATUS, ANALOG, DIGITAL, QUANTIZATION, CANCELLATION, PRECODER, COMBINER, RATES, USED, LOAD, EXCESS, OUTPUTS };

static const size_t INPUT_ROWS[INPUTS] = {
    [H] = 2 * S * K * A * R * M,
    [POWER] = R,
    [CAPACITY] = R,
    [NOISE] = K,
    [WEIGHTS] = K,
    [RF] = UNROLLED_GIVEN_RF ? 2 * R * M * N : 0,
    [COVARIANCE] = UNROLLED_GIVEN_ERROR ? 2 * S * K * R * M * M : 0,
    [CIRCUIT_POWER] = 1,
    [EFFORT] = 1,
};

static const size_t OUTPUT_ROWS[OUTPUTS] = {
    [STATUS] = 1,
    [ANALOG] = 2 * R * M * N,
    [DIGITAL] = 2 * S * R * N * K * D,
    [QUANTIZATION] = 2 * S * R * N * N,
    [CANCELLATION] = 2 * S * R * N * FORWARDED,
    [PRECODER] = 2 * S * R * M * K * D,
    [COMBINER] = 2 * S * K * A * D,
    [RATES] = S * K,
    [USED] = S * R,
    [LOAD] = S * R,
    [EXCESS] = S,
};

/* Neither of these returns. The interpreter frees what was made through it. */
static void refuse(const char *cause) {
    mexErrMsgIdAndTxt("unrolled:gateway", "the solver got %s; call unrolled(H, ...) instead", cause);
}

static void refuse_for_memory(double bytes) {
    mexErrMsgIdAndTxt("unrolled:memory", "the solver could not get its %.1f GiB; use smaller sizes", bytes / (1 << 30));
}

/* All that a call needs. It is tried first, since Octave's own error for a failed allocation has no identifier. */
static double checked_bytes(size_t count) {
    double bytes = (double)unrolled_workspace_bytes();
    for (int i = 0; i < OUTPUTS; i++) bytes += (double)OUTPUT_ROWS[i] * (double)count * sizeof(double);
    void *volatile trial = bytes < (double)SIZE_MAX ? malloc((size_t)bytes) : NULL;
    if (!trial) refuse_for_memory(bytes);
    free(trial);
    return bytes;
}

static int is_plain(const mxArray *array) {
    return mxIsDouble(array) && !mxIsComplex(array) && !mxIsSparse(array) && mxGetNumberOfDimensions(array) == 2;
}

void mexFunction(int nlhs, mxArray *plhs[], int nrhs, const mxArray *prhs[]) {
    if (nrhs == 0 && nlhs <= 1) {
        plhs[0] = mxCreateDoubleScalar(unrolled_lanes());
        return;
    }
    if (nrhs != INPUTS || nlhs != OUTPUTS) refuse("the wrong number of inputs or outputs");
    for (int i = 0; i < INPUTS; i++)
        if (!is_plain(prhs[i])) refuse("an input that is no real, full matrix of doubles");
    const size_t count = mxGetN(prhs[H]);
    const double *in[INPUTS];
    for (int i = 0; i < INPUTS; i++) {
        if (!count || mxGetM(prhs[i]) != INPUT_ROWS[i] || mxGetN(prhs[i]) != (i < CIRCUIT_POWER ? count : 1))
            refuse("an input of the wrong size");
        in[i] = INPUT_ROWS[i] ? mxGetPr(prhs[i]) : NULL;
        if (INPUT_ROWS[i] && !in[i]) refuse("an input that it cannot read");
    }
    const double effort = *in[EFFORT];
    if (!(effort >= 0 && effort < 256) || effort != (int)effort) refuse("an unknown effort");

    const double bytes = checked_bytes(count);
    double *out[OUTPUTS];
    for (int i = 0; i < OUTPUTS; i++) {
        plhs[i] = mxCreateDoubleMatrix((mwSize)OUTPUT_ROWS[i], (mwSize)count, mxREAL);
        out[i] = mxGetPr(plhs[i]);
    }
    int *statuses = mxCalloc(count, sizeof(int));
    const unrolled_problem problem = {
        .h = in[H],
        .power = {in[POWER], R},
        .capacity = {in[CAPACITY], R},
        .noise = {in[NOISE], K},
        .weights = {in[WEIGHTS], K},
        .circuit_power = *in[CIRCUIT_POWER],
        .rf = in[RF],
        .error = in[COVARIANCE],
    };
    const unrolled_design design = {
        .rf = out[ANALOG],
        .digital = out[DIGITAL],
        .quantization = out[QUANTIZATION],
        .status = statuses,
#if UNROLLED_MULTIVARIATE
        .cancellation = out[CANCELLATION],
#endif
    };
    const Report report = {out[PRECODER], out[COMBINER], out[RATES], out[USED], out[LOAD], out[EXCESS]};

    int status = unrolled_solve(&problem, &design, 0, count, (int)effort);
    if (status == UNROLLED_BAD_ARGUMENT) refuse("an unknown effort");
    if (status == UNROLLED_NO_MEMORY || unrolled_report(&problem, &design, &report, count)) refuse_for_memory(bytes);
    for (size_t b = 0; b < count; b++) out[STATUS][b] = statuses[b];
    mxFree(statuses);
}
