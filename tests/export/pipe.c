/* pipe COUNT EFFORT: a problem's arrays in, its design's arrays out, each in a heap block of exactly its size. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "unrolled.h"

enum { K = UNROLLED_USERS, R = UNROLLED_RRHS, M = UNROLLED_ANTENNAS, N = UNROLLED_RF_CHAINS };
enum { S = UNROLLED_SUBCARRIERS, A = UNROLLED_USER_ANTENNAS, D = UNROLLED_STREAMS };

static double *take(size_t count) {
    double *values = malloc(count * sizeof *values);
    if (fread(values, sizeof *values, count, stdin) != count) exit(9);
    return values;
}

int main(int argc, char **argv) {
    if (argc != 3) return 9;
    size_t count = (size_t)atoi(argv[1]), sizes[] = {count * R * M * N * 2, count * S * R * N * K * D * 2, count * S * R * N * N * 2};
    unrolled_problem problem = {.circuit_power = INFINITY};
    problem.h = take(count * S * K * A * R * M * 2);
    problem.power = (unrolled_limit){take(count * R), R};
    problem.capacity = (unrolled_limit){take(count * R), R};
    problem.noise = (unrolled_limit){take(count * K), K};
    problem.weights = (unrolled_limit){take(count * K), K};
    if (UNROLLED_GIVEN_RF) problem.rf = take(sizes[0]);
    if (UNROLLED_GIVEN_ERROR) problem.error = take(count * S * K * R * M * M * 2);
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
