/* The MEX function around unrolled.c or precode.c. build_solver.m defines the sizes, and solve_in_slices.m calls it:
 *
 *     lanes = solver()
 *     [status, rf, ..., excess] = solver(h, power, ..., budget)      in the order of the two lists below
 *
 * Before the effort, all are matrices with a column for each instance, laid out as unrolled.h and
 * unrolled_report.h say. They are real even where their entries are complex, since interpreters and their versions
 * differ in how they store those. An absent start or budget has no rows. A plain solver gives only W, as
 * `digital`.
 */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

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

#if UNROLLED_LIMITED
/* The interpreter frees it when the call returns. */
static unrolled_mask mask_in(const Call *call, int input) {
    unsigned char *values = mxMalloc(call->count * INPUT_ROWS[input] + 1);
    for (size_t i = 0; i < call->count * INPUT_ROWS[input]; i++) values[i] = call->in[input][i] != 0;
    return (unrolled_mask){values, INPUT_ROWS[input]};
}
#endif

static inline unrolled_design design_in(double *const arrays[4], int *statuses) {
    unrolled_design design = {.rf = arrays[0], .digital = arrays[1], .quantization = arrays[2], .status = statuses};
#if UNROLLED_MULTIVARIATE
    design.cancellation = arrays[3];
#endif
    return design;
}

static unrolled_problem problem_in(const Call *call) {
    double *const *in = call->in;
    return (unrolled_problem){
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
}

#if UNROLLED_DIGITAL
#define LANES unrolled_precode_lanes()

static size_t workspace_bytes(const Call *call) { return unrolled_precode_bytes(call->budget); }

/* out = left right for `count` pairs of complex matrices [M][M] and [M][K * D]. `each` right ones share a left one. */
static void multiply(double *out, const double *left, const double *right, size_t count, size_t each) {
    for (size_t i = 0; i < count; i++)
        for (size_t m = 0; m < M; m++)
            for (size_t k = 0; k < K * D; k++) {
                const double *a = left + 2 * ((i / (each * R) * R + i % R) * M + m) * M, *b = right + 2 * (i * M * K * D + k);
                double *sum = out + 2 * ((i * M + m) * K * D + k);
                sum[0] = sum[1] = 0;
                for (size_t n = 0; n < M; n++, a += 2, b += 2 * K * D)
                    sum[0] += a[0] * b[0] - a[1] * b[1], sum[1] += a[0] * b[1] + a[1] * b[0];
            }
}

/* The design with the precoders `w`. F is the Fourier matrix, or I for sub-arrays, and the quantization counts as none. */
static void write_design(const Call *call, const double *w) {
    double *const *out = call->out, *inverse = mxCalloc(R * 2 * M * M, sizeof(double));
    const size_t size = 2 * M * M, stages = call->count * S * R;
    for (size_t i = 0; i < R * M * M; i++) {
        const size_t m = i / M % M, n = i % M;
        const double angle = 6.283185307179586 * (double)(m * n % M) / (double)M, scale = UNROLLED_SUBARRAY ? 1 : (double)M;
        out[ANALOG][2 * i] = UNROLLED_SUBARRAY ? m == n : cos(angle), out[ANALOG][2 * i + 1] = UNROLLED_SUBARRAY ? 0 : sin(angle);
        inverse[2 * i] = out[ANALOG][2 * i] / scale, inverse[2 * i + 1] = -out[ANALOG][2 * i + 1] / scale;
    }
    for (size_t b = 1; b < call->count; b++) memcpy(out[ANALOG] + b * R * size, out[ANALOG], R * size * sizeof(double));
    for (size_t i = 0; i < stages * M; i++) out[QUANTIZATION][2 * (i * M + i % M)] = 1e-100;
    multiply(out[DIGITAL], inverse, w, stages, call->count * S);
    mxFree(inverse);
}

static int solve(const Call *call, const unrolled_problem *problem) {
    double *w = call->out[UNROLLED_PLAIN ? DIGITAL : PRECODER], *const *start = call->in + START_ANALOG;
    unrolled_precoders precoders = {w, start[1], call->budget, call->statuses};
    if (!UNROLLED_PLAIN && !start[0] != !start[1]) return UNROLLED_BAD_ARGUMENT;
    if (!UNROLLED_PLAIN && start[1]) multiply(w, start[0], start[1], call->count * S * R, S), precoders.start = w;
    int status = unrolled_solve_digital(&call->workspace, problem, &precoders, 0, call->count, call->effort);
    if (!UNROLLED_PLAIN) write_design(call, w);
    return status == UNROLLED_RATES_MISSED ? UNROLLED_OK : status;
}
#else
#define LANES unrolled_lanes()

static size_t workspace_bytes(const Call *call) {
    return unrolled_workspace_bytes_for(&(unrolled_settings){call->effort, call->budget, NULL});
}

static int solve(const Call *call, const unrolled_problem *problem) {
    const unrolled_design design = design_in(call->out + ANALOG, call->statuses), start = design_in(call->in + START_ANALOG, NULL);
    const unrolled_settings settings = {call->effort, call->budget, start.digital ? &start : NULL};
    return unrolled_solve_with(&call->workspace, problem, &design, 0, call->count, &settings);
}
#endif

static int solve_and_report(const Call *call) {
    const unrolled_problem problem = problem_in(call);
    int status = solve(call, &problem);
#if !UNROLLED_PLAIN
    double *const *out = call->out;
    const unrolled_design design = design_in(out + ANALOG, call->statuses);
    const unrolled_report report = {
        out[SINR], out[RATES], out[USED], out[LOAD], out[EXCESS], out[PRECODER], out[COMBINER],
    };
    if (status == UNROLLED_OK) status = unrolled_evaluate(&problem, &design, &report, 0, call->count);
#endif
    return status;
}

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
    double each = 0;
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
    int status = solve_and_report(&call);
    if (status == UNROLLED_BAD_ARGUMENT) refuse("an unknown effort, or part of a start");
    if (status == UNROLLED_NO_MEMORY) refuse_for_memory(bytes);
    for (size_t b = 0; b < call.count; b++) call.out[STATUS][b] = call.statuses[b];
    mxFree(call.workspace.memory);
    mxFree(call.statuses);
}
