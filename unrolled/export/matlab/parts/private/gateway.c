/* The MEX function around unrolled.c or precode.c. build_solver.m defines the sizes, and solve_in_slices.m calls it:
 *
 *     lanes = solver()
 *     [status, rf, ..., excess] = solver(h, power, ..., budget)      in the order of the two lists below
 *
 * Before the effort, all are matrices with a column for each instance, laid out as unrolled.h and
 * unrolled_report.h say. They are real even where their entries are complex, since interpreters and their versions
 * differ in how they store those. An absent start or budget has no rows. A plain solver's design is `digital` alone.
 */
#include <stdint.h>
#include <stdlib.h>

#include "mex.h"
#include "unrolled_report.h"

#define K ((size_t)UNROLLED_USERS)
#define A ((size_t)UNROLLED_USER_ANTENNAS)
#define D ((size_t)UNROLLED_STREAMS)
#define R ((size_t)UNROLLED_RRHS)
#define M ((size_t)UNROLLED_ANTENNAS)
#define N ((size_t)UNROLLED_RF_CHAINS)
#define S ((size_t)UNROLLED_SUBCARRIERS)
#define FORWARDED (UNROLLED_MULTIVARIATE ? R * N : 0) /* the errors that an RRH can cancel */
#define UNLESS_PLAIN(rows) (UNROLLED_PLAIN ? 0 : (rows))

enum {
    H, POWER, CAPACITY, NOISE, WEIGHTS, RF, COVARIANCE, SERVING, ANTENNA_POWER, TOTAL_POWER, MIN_RATES, MASK,
    START_ANALOG, START_DIGITAL, START_QUANTIZATION, START_CANCELLATION,
    CIRCUIT_POWER, EFFORT, BUDGET, INPUTS
};
enum {
    STATUS, ANALOG, DIGITAL, QUANTIZATION, CANCELLATION,
    PRECODER, COMBINER, SINR, RATES, USED, LOAD, EXCESS, OUTPUTS
};

static const size_t INPUT_ROWS[INPUTS] = {
    [H] = 2 * S * K * A * R * M,
    [POWER] = R,
    [CAPACITY] = R,
    [NOISE] = K,
    [WEIGHTS] = K,
    [RF] = UNROLLED_GIVEN_RF ? 2 * R * M * N : 0,
    [COVARIANCE] = UNROLLED_GIVEN_ERROR ? 2 * S * K * R * M * M : 0,
    [SERVING] = UNROLLED_SERVING ? K * R : 0,
    [ANTENNA_POWER] = UNROLLED_ANTENNA_POWER ? R : 0,
    [TOTAL_POWER] = UNROLLED_TOTAL_POWER,
    [MIN_RATES] = UNROLLED_MIN_RATES ? K : 0,
    [MASK] = UNROLLED_MASKED ? R * M * N : 0,
    [CIRCUIT_POWER] = 1,
    [EFFORT] = 1,
    [BUDGET] = 4,
};

static const size_t OUTPUT_ROWS[OUTPUTS] = {
    [STATUS] = 1,
    [ANALOG] = UNLESS_PLAIN(2 * R * M * N),
    [DIGITAL] = 2 * S * R * N * K * D,
    [QUANTIZATION] = UNLESS_PLAIN(2 * S * R * N * N),
    [CANCELLATION] = 2 * S * R * N * FORWARDED,
    [PRECODER] = UNLESS_PLAIN(2 * S * R * M * K * D),
    [COMBINER] = UNLESS_PLAIN(2 * S * K * A * D),
    [SINR] = UNLESS_PLAIN(S * K * D),
    [RATES] = UNLESS_PLAIN(S * K),
    [USED] = UNLESS_PLAIN(S * R),
    [LOAD] = UNLESS_PLAIN(S * R),
    [EXCESS] = UNLESS_PLAIN(S),
};

/* One call of the MEX function. An array without rows is NULL. */
typedef struct {
    double *in[INPUTS], *out[OUTPUTS];
    size_t count;
    int effort, *statuses;
    const unrolled_budget *budget;
    unrolled_workspace workspace;
} Call;

/* ---- The two solvers. ---- */

#if UNROLLED_PLAIN
#define LANES unrolled_precode_lanes()

static size_t workspace_bytes(const Call *call) { return unrolled_precode_bytes(call->budget); }

static int solve(const Call *call) {
    double *const *in = call->in;
    const size_t given = call->count * INPUT_ROWS[H], wanted = call->count * OUTPUT_ROWS[DIGITAL];
    float *h = mxMalloc((given + wanted) * sizeof(float)), *w = h + given;
    /* unrolled_precode takes the conjugate of what unrolled_solve does. */
    for (size_t i = 0; i < given; i++) h[i] = (float)(i % 2 ? -in[H][i] : in[H][i]);
    for (size_t i = 0; i < wanted; i++) w[i] = in[START_DIGITAL] ? (float)in[START_DIGITAL][i] : 0;
    const unrolled_downlink downlink = {
        .h = h,
        .power = {in[POWER], 1},
        .noise = {in[NOISE], K},
        .weights = {in[WEIGHTS], K},
        .circuit_power = *in[CIRCUIT_POWER],
        .start = in[START_DIGITAL] ? w : NULL,
        .budget = call->budget,
        .status = call->statuses,
    };
    int status = unrolled_precode(&call->workspace, &downlink, w, 0, call->count, call->effort);
    for (size_t i = 0; i < wanted; i++) call->out[DIGITAL][i] = w[i];
    mxFree(h);
    return status;
}
#else
#define LANES unrolled_lanes()

static size_t workspace_bytes(const Call *call) {
    return unrolled_workspace_bytes_for(&(unrolled_settings){call->effort, call->budget, NULL});
}

#if UNROLLED_LIMITED
/* The interpreter frees it when the call returns. */
static unrolled_mask mask_in(const Call *call, int input) {
    unsigned char *values = mxMalloc(call->count * INPUT_ROWS[input] + 1);
    for (size_t i = 0; i < call->count * INPUT_ROWS[input]; i++) values[i] = call->in[input][i] != 0;
    return (unrolled_mask){values, INPUT_ROWS[input]};
}
#endif

static unrolled_design design_in(double *const arrays[4], int *statuses) {
    unrolled_design design = {.rf = arrays[0], .digital = arrays[1], .quantization = arrays[2], .status = statuses};
#if UNROLLED_MULTIVARIATE
    design.cancellation = arrays[3];
#endif
    return design;
}

static int solve(const Call *call) {
    double *const *in = call->in, *const *out = call->out;
    const unrolled_problem problem = {
        .h = in[H],
        .power = {in[POWER], R},
        .capacity = {in[CAPACITY], R},
        .noise = {in[NOISE], K},
        .weights = {in[WEIGHTS], K},
        .circuit_power = *in[CIRCUIT_POWER],
        .rf = in[RF],
        .error = in[COVARIANCE],
#if UNROLLED_LIMITED
        .serving = mask_in(call, SERVING),
        .antenna_power = {in[ANTENNA_POWER], R},
        .total_power = {in[TOTAL_POWER], 1},
        .min_rates = {in[MIN_RATES], K},
        .connection = mask_in(call, MASK),
        .circuit_powers = {in[CIRCUIT_POWER], 1},
#endif
    };
    const unrolled_design design = design_in(out + ANALOG, call->statuses), start = design_in(in + START_ANALOG, NULL);
    const unrolled_settings settings = {call->effort, call->budget, start.digital ? &start : NULL};
    const unrolled_report report = {
        out[SINR], out[RATES], out[USED], out[LOAD], out[EXCESS], out[PRECODER], out[COMBINER],
    };
    int status = unrolled_solve_with(&call->workspace, &problem, &design, 0, call->count, &settings);
    return status == UNROLLED_OK ? unrolled_evaluate(&problem, &design, &report, 0, call->count) : status;
}
#endif

/* ---- The interpreter's side. ---- */

/* Neither of these returns. The interpreter frees what was made through it. */
static void refuse(const char *cause) {
    mexErrMsgIdAndTxt("unrolled:gateway", "the solver got %s; call unrolled or precode instead", cause);
}

static void refuse_for_memory(double bytes) {
    mexErrMsgIdAndTxt("unrolled:memory", "the solver could not get its %.1f GiB; use smaller sizes", bytes / (1 << 30));
}

/* All that a call needs. It is tried first, since Octave's own error for a failed allocation has no identifier. */
static double checked_bytes(const Call *call) {
    double each = UNROLLED_PLAIN ? (double)(INPUT_ROWS[H] + OUTPUT_ROWS[DIGITAL]) * sizeof(float) : 0;
    for (int i = 0; i < OUTPUTS; i++) each += (double)OUTPUT_ROWS[i] * sizeof(double);
    const double bytes = (double)call->workspace.bytes + each * (double)call->count;
    void *volatile trial = bytes < (double)SIZE_MAX ? malloc((size_t)bytes) : NULL;
    if (!trial) refuse_for_memory(bytes);
    free(trial);
    return bytes;
}

static double *checked_input(const mxArray *array, int i, size_t count) {
    if (!mxIsDouble(array) || mxIsComplex(array) || mxIsSparse(array) || mxGetNumberOfDimensions(array) != 2)
        refuse("an input that is no real, full matrix of doubles");
    const int of_start = i >= START_ANALOG && i <= START_CANCELLATION;
    size_t rows = of_start ? OUTPUT_ROWS[i - START_ANALOG + ANALOG] : INPUT_ROWS[i];
    if ((of_start || i == BUDGET) && !mxGetM(array)) rows = 0;
    if (!count || mxGetM(array) != rows || mxGetN(array) != (i < EFFORT ? count : 1))
        refuse("an input of the wrong size");
    double *values = rows ? mxGetPr(array) : NULL;
    if (rows && !values) refuse("an input that it cannot read");
    return values;
}

static int whole(double value) {
    if (!(value >= -1 && value < 1 << 30) || value != (int)value) refuse("an unknown effort");
    return (int)value;
}

void mexFunction(int nlhs, mxArray *plhs[], int nrhs, const mxArray *prhs[]) {
    if (nrhs == 0 && nlhs <= 1) {
        plhs[0] = mxCreateDoubleScalar(LANES);
        return;
    }
    if (nrhs != INPUTS || nlhs != OUTPUTS) refuse("the wrong number of inputs or outputs");
    Call call = {.count = mxGetN(prhs[H])};
    for (int i = 0; i < INPUTS; i++) call.in[i] = checked_input(prhs[i], i, call.count);
    call.effort = whole(*call.in[EFFORT]);
    const double *spent = call.in[BUDGET];
    unrolled_budget budget;
    if (spent) {
        budget = (unrolled_budget){whole(spent[0]), whole(spent[1]), whole(spent[2]), whole(spent[3])};
        call.budget = &budget;
    }

    call.workspace.bytes = workspace_bytes(&call);
    const double bytes = checked_bytes(&call);
    for (int i = 0; i < OUTPUTS; i++) {
        plhs[i] = mxCreateDoubleMatrix((mwSize)OUTPUT_ROWS[i], (mwSize)call.count, mxREAL);
        call.out[i] = OUTPUT_ROWS[i] ? mxGetPr(plhs[i]) : NULL;
    }
    call.statuses = mxCalloc(call.count, sizeof(int));
    call.workspace.memory = mxMalloc(call.workspace.bytes);
    int status = solve(&call);
    if (status == UNROLLED_BAD_ARGUMENT) refuse("an unknown effort, or part of a start");
    if (status == UNROLLED_NO_MEMORY) refuse_for_memory(bytes);
    for (size_t b = 0; b < call.count; b++) call.out[STATUS][b] = call.statuses[b];
    mxFree(call.workspace.memory);
    mxFree(call.statuses);
}
