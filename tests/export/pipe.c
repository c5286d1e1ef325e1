/* pipe COUNT EFFORT: a problem's arrays in, its design's arrays out, each in a heap block of exactly its size. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "unrolled.h"

enum { K = UNROLLED_USERS, R = UNROLLED_RRHS, M = UNROLLED_ANTENNAS, N = UNROLLED_RF_CHAINS };
enum { S = UNROLLED_SUBCARRIERS, A = UNROLLED_USER_ANTENNAS, D = UNROLLED_STREAMS };

static void *take_bytes(size_t count) {
    void *values = malloc(count);
    if (fread(values, 1, count, stdin) != count) exit(9);
    return values;
}

static double *take(size_t count) { return take_bytes(count * sizeof(double)); }

int main(int argc, char **argv) {
    if (argc != 3) return 9;
    size_t count = (size_t)atoi(argv[1]);
    size_t sizes[] = {count * R * M * N * 2, count * S * R * N * K * D * 2, count * S * R * N * N * 2};
    unrolled_problem problem = {.circuit_power = INFINITY};
    problem.h = take(count * S * K * A * R * M * 2);
    problem.power = (unrolled_limit){take(count * R), R};
    problem.capacity = (unrolled_limit){take(count * R), R};
    problem.noise = (unrolled_limit){take(count * K), K};
    problem.weights = (unrolled_limit){take(count * K), K};
    if (UNROLLED_GIVEN_RF) problem.rf = take(sizes[0]);
    if (UNROLLED_GIVEN_ERROR) problem.error = take(count * S * K * R * M * M * 2);
#if UNROLLED_LIMITED
    problem.serving = (unrolled_mask){take_bytes(count * K * R), K * R};
    problem.antenna_power = (unrolled_limit){take(count * R), R};
    problem.total_power = (unrolled_limit){take(count), 1};
    problem.min_rates = (unrolled_limit){take(count * K), K};
    problem.connection = (unrolled_mask){take_bytes(count * R * M * N), R * M * N};
#endif
    double *out[] = {malloc(8 * sizes[0]), malloc(8 * sizes[1]), malloc(8 * sizes[2])};
    unrolled_design design = {.rf = out[0], .digital = out[1], .quantization = out[2]};
#if UNROLLED_MULTIVARIATE
    design.cancellation = malloc(8 * R * sizes[2]);
#endif
    int status = unrolled_solve(&problem, &design, 0, count, atoi(argv[2]));
    for (int i = 0; i < 3; i++) fwrite(out[i], 8, sizes[i], stdout);
#if UNROLLED_MULTIVARIATE
    fwrite(design.cancellation, 8, R * sizes[2], stdout);
#endif
    return status;
}
