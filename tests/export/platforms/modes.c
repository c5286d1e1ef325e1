/* Print the lanes, and whether a subnormal product is flushed before, within and after a call of the solver. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "unrolled.h"

static int flushes(void) {
    volatile float tiny = 1e-30f, product = tiny * 1e-10f;
    return product == 0;
}

static int note(void *within, double share) {
    (void)share;
    *(int *)within = flushes();
    return 0;
}

int main(void) {
    static double ones[1000], rf[1000], digital[1000], quantization[1000];
    for (int i = 0; i < 1000; i++) ones[i] = 1;
    int before = flushes(), within = -1;
    unrolled_problem problem = {ones, {ones, 0}, {ones, 0}, {ones, 0}, {ones, 0}, INFINITY};
    unrolled_design design = {rf, digital, quantization};
    unrolled_workspace workspace = {malloc(unrolled_workspace_bytes()), unrolled_workspace_bytes(), note, &within};
    int status = unrolled_solve_in(&workspace, &problem, &design, 0, 1, UNROLLED_FAST);
    printf("%d %d %d %d\n", unrolled_lanes(), before, within, flushes());
    return status;
}
