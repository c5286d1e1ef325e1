"""`.npy` and `.npz` files, read a slice at a time and never unpickled."""

import math
import shutil
import struct
import tempfile
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import IO, Any

import numpy as np

from unrolled.files.tree import DAMAGE, Index, Leaf, array_node, readable, reason

_COPIED_BYTES = 2**24


def open_npy(path: Path, stream: IO[bytes], locate: Callable[[], tuple[Any, int]]) -> Any:
    """The array whose header `stream` is at. `locate` gives a file that holds it uncompressed, and where it begins."""
    version = np.lib.format.read_magic(stream)
    header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, fortran, dtype = header(stream)
    if dtype.hasobject:
        return Leaf.unreadable("holds pickled objects, which are never loaded; save plain numeric arrays")
    skip, locate = stream.tell(), cache(locate)

    def read(index: Index) -> np.ndarray:
        if not math.prod(shape):
            return np.empty(shape, dtype)
        with readable(path):
            # A new map for each slice lets go of the pages, so memory does not grow with the file.
            file, offset = locate()
            mapped = np.memmap(file, dtype, "r", offset + skip, shape or (1,), "F" if fortran else "C")
            array = np.array(mapped.reshape(shape)[index])
            return np.char.decode(array, errors="replace") if dtype.kind == "S" else array

    return array_node(shape, dtype, read)


def open_npz(path: Path, archive: zipfile.ZipFile, stack: ExitStack) -> dict[str, Any]:
    """The members of `archive`, which is the file at `path`."""

    def member(info: zipfile.ZipInfo) -> Any:
        def locate() -> tuple[Any, int]:
            with archive.open(info) as source:
                if info.compress_type != zipfile.ZIP_STORED:
                    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
                    shutil.copyfileobj(source, copy)
                    copy.flush()
                    return copy, 0
                while source.read(_COPIED_BYTES):  # reading to the end checks the checksum
                    pass
            with path.open("rb") as file:
                file.seek(info.header_offset + 26)
                return path, info.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))

        if not info.filename.endswith(".npy"):
            return Leaf.unreadable("is a file in a zip archive; unpack it, and give it as the input")
        try:
            with archive.open(info) as stream:
                return open_npy(path, stream, locate)
        except DAMAGE as error:
            return Leaf.unreadable(f"is damaged ({reason(error)}); save it again")

    return {info.filename.removesuffix(".npy"): member(info) for info in archive.infolist() if not info.is_dir()}
