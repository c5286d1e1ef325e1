/* pipe COUNT: H in and W out, each in a heap block of exactly its size, at a power of 10. W is then its own start. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "unrolled.h"

enum { K = UNROLLED_USERS, M = UNROLLED_ANTENNAS };

int main(int argc, char **argv) {
    size_t count = argc == 2 ? (size_t)atoi(argv[1]) : 0, entries = count * 2 * M * K;
    float *h = malloc(4 * entries * UNROLLED_USER_ANTENNAS), *w = malloc(4 * entries * UNROLLED_STREAMS);
    double power = 10, ones[K];
    for (int k = 0; k < K; k++) ones[k] = 1;
    if (fread(h, 4 * UNROLLED_USER_ANTENNAS, entries, stdin) != entries) return 9;
    unrolled_workspace workspace = {malloc(unrolled_precode_bytes(NULL)), unrolled_precode_bytes(NULL), NULL, NULL};
    unrolled_downlink downlink = {h, {&power, 0}, {ones, 0}, {ones, 0}, INFINITY, NULL, NULL, NULL};
    int status = unrolled_precode(&workspace, &downlink, w, 0, count, UNROLLED_FAST);
    fwrite(w, 4 * UNROLLED_STREAMS, entries, stdout);
    downlink.start = w;
    return status || unrolled_precode(&workspace, &downlink, w, 0, count, UNROLLED_BEST);
}
