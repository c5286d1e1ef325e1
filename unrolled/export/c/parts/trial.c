/* A compiler that builds this into a library can build a solver that Python loads; see compiler.py. */
#include <complex.h>

#if defined(__CYGWIN__) || !(defined(__clang__) || __GNUC__ >= 8)
#error "this is neither Clang nor GCC 8 or later, or its libraries need Cygwin"
#endif
_Static_assert(sizeof(void *) == POINTER_BYTES, "this compiler is for another word size than Python");

double complex square(double complex x) { return x * x; }
