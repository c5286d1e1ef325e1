/* The solver, which hands what each step gives to `record`. */
#include <stddef.h>

void (*record)(const char *step, const float *vectors, size_t count);
#define PROBE(step, vectors, bytes) record(step, (const float *)(vectors), (bytes) / sizeof(float))
#include "unrolled.c"
