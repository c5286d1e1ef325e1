/* Linked into a program for Windows, this keeps line ends in its input and output as they are. */
#include <fcntl.h>
#include <io.h>

__attribute__((constructor)) static void binary_streams(void) {
    _setmode(0, _O_BINARY);
    _setmode(1, _O_BINARY);
}
