/* Print each argument on a line, as split by the C library that Python uses on Windows. */
#include <stdio.h>
#include <stdlib.h>

int _configure_narrow_argv(int mode);

int main(void) {
    _configure_narrow_argv(1);
    for (int i = 1; i < __argc; i++) printf("<%s>\n", __argv[i]);
    return 0;
}
