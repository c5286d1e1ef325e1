"""MATLAB files before v7.3 and torch files, which their libraries load whole."""

import io
import pickle
import struct
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np
from scipy.io import loadmat
from scipy.io.matlab import MatlabFunction, MatlabOpaque, MatReadError, matfile_version, varmats_from_mat

from unrolled.errors import InputError
from unrolled.files.tree import DAMAGE, MAX_DEPTH, Leaf, as_text, cells, matlab_object, readable, reason

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_UNICODE = {16: "u1", 17: "u2"}
"""The MAT-file's data types for UTF-8 and UTF-16, with their code units."""


def _tree(value: Any, matlab: bool, depth: int = 0) -> Any:
    """The tree of what `loadmat` or `torch.load` gave."""
    if depth > MAX_DEPTH:
        return Leaf.unreadable("is nested too deeply; save it by itself")
    if isinstance(value, MatlabOpaque):
        return matlab_object(as_text(value.item(0)[-2]))
    if isinstance(value, MatlabFunction):
        return matlab_object("function")
    if isinstance(value, dict):
        return {str(key): _tree(child, matlab, depth + 1) for key, child in value.items()}
    if isinstance(value, list | tuple) and not all(isinstance(item, int | float | complex) for item in value):
        return cells([_tree(item, matlab, depth + 1) for item in value], (len(value),))
    if hasattr(value, "detach"):
        tensor = value.detach().to_dense().resolve_conj().resolve_neg()
        value = (tensor.cdouble() if tensor.is_complex() else tensor.double()).numpy()
    array = value.toarray() if hasattr(value, "toarray") else np.asarray(value)
    if array.dtype.names:
        items = [_tree({name: record[name] for name in array.dtype.names}, matlab, depth) for record in array.flat]
        return items[0] if len(items) == 1 else cells(items, array.shape)
    if array.dtype.hasobject:
        return cells([_tree(item, matlab, depth + 1) for item in array.flat], array.shape) if array.ndim else {}
    return Leaf.of(array, matlab=matlab)


def _with_ascii_text(single: bytes) -> io.BytesIO:
    """A file of one variable with `?` for each code unit outside ASCII.

    SciPy counts characters where MATLAB counts code units, so one emoji would cost a struct all its fields.
    """
    order = "<" if single[126:128] == b"IM" else ">"
    body = bytearray(single[_HEADER_BYTES:])
    if struct.unpack_from(order + "I", body)[0] == _COMPRESSED:
        body = bytearray(zlib.decompress(body[8:]))
    at = 0
    while at < len(body):
        kind, size = struct.unpack_from(order + "II", body, at)
        # Up to four bytes of data share a tag's eight.
        kind, size, start = (kind & 0xFFFF, kind >> 16, at + 4) if kind >> 16 else (kind, size, at + 8)
        if kind in _UNICODE:
            units = np.frombuffer(memoryview(body)[start : start + size], order + _UNICODE[kind])
            units[units > 127] = ord("?")
        at = start if kind == _MATRIX else -(-(start + size) // 8) * 8
    return io.BytesIO(single[:_HEADER_BYTES] + body)


def _variable(name: str, single: io.BytesIO) -> tuple[str, Any]:
    """The name and tree of the one variable in a file."""
    try:
        try:
            value = loadmat(single)[name]
        except TypeError:
            value = loadmat(_with_ascii_text(single.getvalue()), uint16_codec="latin-1")[name]
        if isinstance(value, str):  # SciPy's stand-in for a variable that it could not read
            raise MatReadError(value)
        if isinstance(value, MatlabOpaque) and name == "None":
            name = as_text(value.item(0)[0])
        return name, _tree(value, matlab=True)
    except (*DAMAGE, MatReadError) as error:
        return name, Leaf.unreadable(f"is truncated or cannot be read ({reason(error)}); save it again")


def open_mat(path: Path, file: IO[bytes]) -> dict[str, Any]:
    """Each variable is loaded by itself, so that one that cannot be read blocks no other."""
    with readable(path, MatReadError):
        if matfile_version(file)[0] == 0:
            return _tree(loadmat(file), matlab=True)
        # The variable without a name holds the insides of objects.
        singles = [(name, single) for name, single in varmats_from_mat(file) if name][::-1]
        if file.tell() < _HEADER_BYTES:
            raise EOFError("no whole header")
        return dict(_variable(*singles.pop()) for _ in range(len(singles)))


def open_torch(path: Path) -> Any:
    import torch

    try:
        return _tree(torch.load(path, map_location="cpu", weights_only=True), matlab=False)
    except pickle.UnpicklingError:
        raise InputError(
            f"{path} holds more than tensors, and is never unpickled; save a tensor or a dict of them"
        ) from None
