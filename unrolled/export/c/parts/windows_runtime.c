/* What the solver, its example and the timer need of MinGW's C library beyond the one in 64-bit Windows; see zig.py. */
#include <math.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#ifndef __x86_64__
#error "the stack probe below is for x86-64"
#endif

#ifdef PROGRAM
int main(void);
void __main(void) {} /* would run constructors */
void mainCRTStartup(void) { exit(main()); }

#define PRINT_TO(file)                                                                                                \
    va_list values;                                                                                                   \
    va_start(values, format);                                                                                         \
    int written = __stdio_common_vfprintf(0, file, format, NULL, values);                                             \
    va_end(values);                                                                                                   \
    return written

int printf(const char *format, ...) { PRINT_TO(stdout); }
int fprintf(FILE *file, const char *format, ...) { PRINT_TO(file); }

/* A complex product calls this only where it came out as NaN, which may stay so. */
double _Complex __muldc3(double a, double b, double c, double d) {
    return __builtin_complex(a * c - b * d, a * d + b * c);
}

/* Windows has these two, but Wine 8 does not. */
double cabs(double _Complex z) { return hypot(__real__ z, __imag__ z); }
double _Complex cexp(double _Complex z) {
    return exp(__real__ z) * __builtin_complex(cos(__imag__ z), sin(__imag__ z));
}
#else
/* Releases of zig differ in the entry point's name. */
int DllMainCRTStartup(void) { return 1; }
int _DllMainCRTStartup(void) { return 1; }
#endif

/* Windows grows a stack one page at a time, so a frame of rax bytes first touches each. No register may change. */
__asm__(".text\n"
        ".globl ___chkstk_ms\n"
        "___chkstk_ms:\n"
        "    push %rax\n"
        "    push %rcx\n"
        "    mov %rsp, %rcx\n"
        "1:  sub $4096, %rcx\n"
        "    test %rcx, (%rcx)\n"
        "    sub $4096, %rax\n"
        "    ja 1b\n"
        "    pop %rcx\n"
        "    pop %rax\n"
        "    ret\n");

#define CLASS_OF(x) __builtin_fpclassify(FP_NAN, FP_INFINITE, FP_NORMAL, FP_SUBNORMAL, FP_ZERO, x)
int __fpclassify(double x) { return CLASS_OF(x); }
int __fpclassifyf(float x) { return CLASS_OF(x); }
int __isnan(double x) { return x != x; }
int __isnanf(float x) { return x != x; }

/* Clang joins a sine and a cosine into this call, and would do so here too. */
__attribute__((no_builtin)) void sincos(double x, double *sine, double *cosine) { *sine = sin(x), *cosine = cos(x); }
__attribute__((no_builtin)) void sincosf(float x, float *sine, float *cosine) { *sine = sinf(x), *cosine = cosf(x); }
