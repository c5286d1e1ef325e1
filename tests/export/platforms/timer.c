/* Call the benchmark's timer as Python does, and print the calls that it made and whether its figures can be times. */
#include <math.h>
#include <stdio.h>
#include <windows.h>

static int calls;

static int solve(const void *problem, const void *design, size_t first, size_t count, int effort) {
    Sleep(1);
    return ++calls;
}

int main(void) {
    HMODULE library = LoadLibraryA("timing.dll");
    void (*time_calls)(void *, void *, void *, size_t, int, size_t, double *) =
        (void *)GetProcAddress(library, "time_calls");
    double (*peak_flops)(size_t) = (void *)GetProcAddress(library, "peak_flops");
    if (!time_calls || !peak_flops) return 9;
    double seconds[3] = {0}, peak = peak_flops(100000);
    time_calls(solve, NULL, NULL, 1, 0, 3, seconds);
    printf("%d %d %d\n", calls, seconds[2] > 0, peak > 0 && isfinite(peak));
    return 0;
}
