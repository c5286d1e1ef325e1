/* Precode one made-up channel, y = H W s + noise, and print what each user receives on the first subcarrier. */
#include <complex.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "unrolled.h"

enum {
    K = UNROLLED_USERS,
    M = UNROLLED_ANTENNAS,
    S = UNROLLED_SUBCARRIERS,
    A = UNROLLED_USER_ANTENNAS,
    D = UNROLLED_STREAMS
};

static float complex channel[S][K][A][M], precoder[S][M][K * D];

/* Solve, and return the status. */
static int precode(void) {
    static double power = 10, noise[K], weights[K];
    for (int k = 0; k < K; k++) noise[k] = weights[k] = 1;
    unrolled_downlink downlink = {
        .h = (float *)channel,
        .power = {&power, 0},
        .noise = {noise, 0},
        .weights = {weights, 0},
        .circuit_power = INFINITY,
    };
#if UNROLLED_LIMITED
    static double antenna_power = 12.0 / M, min_rates[K];
    for (int k = 0; k < K; k++) min_rates[k] = 0.5 / K;
    downlink.antenna_power.values = &antenna_power, downlink.min_rates.values = min_rates;
#endif
    unrolled_workspace workspace = {malloc(unrolled_precode_bytes(NULL)), unrolled_precode_bytes(NULL), NULL, NULL};
    int status = unrolled_precode(&workspace, &downlink, (float *)precoder, 0, 1, UNROLLED_FAST);
    free(workspace.memory);
    return status;
}

int main(void) {
    for (int s = 0; s < S; s++)
        for (int row = 0; row < K * A; row++)
            for (int m = 0; m < M; m++)
                channel[s][row / A][row % A][m] = cexp(I * 3.14159 * m * sin(1.7 * row + 0.1 * s / S));
    int status = precode();
    if (status != UNROLLED_OK) {
        fprintf(stderr, "failed with status %d; see unrolled_status in unrolled.h\n", status);
        return 1;
    }
    for (int k = 0; k < K; k++) {
        double own = 0, others = 0;
        for (int a = 0; a < A; a++)
            for (int stream = 0; stream < K * D; stream++) {
                double complex gain = 0;
                for (int m = 0; m < M; m++) gain += (double complex)channel[0][k][a][m] * precoder[0][m][stream];
                *(stream / D == k ? &own : &others) += cabs(gain) * cabs(gain);
            }
        printf("user %d: a signal of %.4g and interference of %.4g, over noise of 1 at each antenna\n", k, own, others);
    }
    return 0;
}

/* So that this file alone is the whole program. In your own, give precode.c to the compiler like any source. */
#include "precode.c"
