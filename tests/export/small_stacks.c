/* Solves one channel on threads with 256 KiB stacks, with and without a workspace, and prints what held. */
#include <math.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "unrolled.h"

enum { K = UNROLLED_USERS, R = UNROLLED_RRHS, M = UNROLLED_ANTENNAS, N = UNROLLED_RF_CHAINS, S = UNROLLED_SUBCARRIERS };

typedef struct {
    const unrolled_workspace *workspace;
    int status;
    double rf[2 * R * M * N], digital[2 * S * R * N * K], quantization[2 * S * R * N * N];
} Call;

static double h[2 * S * K * R * M], fives[K + R], last_share;
static Call calls[2];

static void *solve(void *argument) {
    Call *call = argument;
    unrolled_problem problem = {h, {fives, 0}, {fives, 0}, {fives, 0}, {fives, 0}, INFINITY, NULL, NULL};
    unrolled_design design = {call->rf, call->digital, call->quantization, NULL};
    call->status = call->workspace ? unrolled_solve_in(call->workspace, &problem, &design, 0, 1, UNROLLED_FAST)
                                   : unrolled_solve(&problem, &design, 0, 1, UNROLLED_FAST);
    return NULL;
}

static int go_until(void *limit, double share) { return (last_share = share) > *(double *)limit; }

int main(void) {
    for (int i = 0; i < 2 * S * K * R * M; i++) h[i] = cos(0.7 * i * i);
    for (int i = 0; i < K + R; i++) fives[i] = 5;
    /* Misaligned, and full of NaN. */
    double limit = 2;
    size_t bytes = unrolled_workspace_bytes();
    unrolled_workspace workspace = {(char *)memset(malloc(bytes + 1), 255, bytes + 1) + 1, bytes, go_until, &limit};
    calls[1].workspace = &workspace;

    pthread_t threads[2];
    pthread_attr_t small;
    pthread_attr_init(&small);
    pthread_attr_setstacksize(&small, 256 * 1024);
    for (int i = 0; i < 2; i++)
        if (pthread_create(threads + i, &small, solve, calls + i)) return 1;
    for (int i = 0; i < 2; i++) pthread_join(threads[i], NULL);
    if (!calls[0].status && !calls[1].status && fabs(last_share - 1) < 1e-9 &&
        !memcmp(calls[0].digital, calls[1].digital, sizeof calls->digital))
        puts("alike");

    workspace.bytes--;
    solve(calls + 1);
    if (calls[1].status == UNROLLED_BAD_ARGUMENT) puts("refused");
    workspace.bytes++, limit = 0.1;
    solve(calls + 1);
    if (calls[1].status == UNROLLED_STOPPED && last_share < 0.2) puts("stopped");
    return 0;
}
