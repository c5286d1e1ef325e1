"""Opening MATLAB, NumPy, HDF5, torch and CSV files as trees of arrays, without running anything in them.

A tree is a `Leaf`, a dictionary (a struct or group) or an object array (a cell array).
"""

import math
import pickle
import shutil
import struct
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
import torch
from scipy.io import loadmat
from scipy.io.matlab import MatReadError

from unrolled.errors import InputError
from unrolled.files.delimited import read_delimited

_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
_SUFFIXES = ".mat, .npy, .npz, .h5, .hdf5, .pt or .csv"
_DAMAGE = (
    OSError,
    ValueError,
    EOFError,
    KeyError,
    IndexError,
    TypeError,
    RuntimeError,
    NotImplementedError,
    struct.error,
    zlib.error,
    zipfile.BadZipFile,
    MatReadError,
)
_MAX_DEPTH = 12
_COPIED_BYTES = 2**24

Index = tuple[slice, ...]


@dataclass(frozen=True)
class Leaf:
    """An array that is read only when, and as far as, it is needed."""

    shape: tuple[int, ...]
    kind: str  # `complex`, `real`, `text` or `pickled`
    read: Callable[[Index], np.ndarray]

    @staticmethod
    def of(array: np.ndarray) -> "Leaf":
        return Leaf(array.shape, _kind(array.dtype), lambda index: np.asarray(array[index]))

    def whole(self) -> np.ndarray:
        return self.read(())


def _kind(dtype: np.dtype) -> str:
    if dtype.kind == "c" or (dtype.names and len(dtype.names) == 2):
        return "complex"
    return "real" if dtype.kind in "biuf" else "text"


@contextmanager
def readable(path: Path) -> Iterator[None]:
    """Turn a library's complaint about a damaged file into a one-line error."""
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        reason = (str(error).splitlines() or [type(error).__name__])[0][:100]
        raise InputError(f"{path} is truncated or of another format ({reason}); save or copy it again") from None


def _cells(items: list[Any], shape: tuple[int, ...]) -> np.ndarray:
    cells = np.empty(len(items), object)
    for position, item in enumerate(items):
        cells[position] = item
    return cells.reshape([size for size in shape if size != 1] or [1])


def _npy(path: Path, stream: IO[bytes], locate: Callable[[], tuple[Any, int]]) -> Leaf:
    """The array whose header `stream` is at. `locate` gives a file that holds it uncompressed, and where it begins."""
    version = np.lib.format.read_magic(stream)
    header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, fortran, dtype = header(stream)
    skip, locate = stream.tell(), cache(locate)

    def read(index: Index) -> np.ndarray:
        if dtype.hasobject:
            raise InputError(f"{path} holds pickled objects, which are never loaded; save plain numeric arrays")
        if not math.prod(shape):
            return np.empty(shape, dtype)
        with readable(path):
            # A new map for each slice lets go of the pages, so memory does not grow with the file.
            file, offset = locate()
            mapped = np.memmap(file, dtype, "r", offset + skip, shape or (1,), "F" if fortran else "C")
            return np.array(mapped.reshape(shape)[index])

    return Leaf(shape, "pickled" if dtype.hasobject else _kind(dtype), read)


def _npz(path: Path, stack: ExitStack) -> dict[str, Any]:
    archive = stack.enter_context(zipfile.ZipFile(path))

    def member(info: zipfile.ZipInfo) -> Leaf:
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

        with archive.open(info) as stream:
            return _npy(path, stream, locate)

    return {info.filename[:-4]: member(info) for info in archive.infolist() if info.filename.endswith(".npy")}


def _hdf5(path: Path, node: Any, matlab: bool, depth: int = 0) -> Any:
    if depth > _MAX_DEPTH:
        return {}
    if isinstance(node, h5py.Group):
        # Links to other files are not followed.
        names = [
            n for n in node if not n.startswith("#") and not isinstance(node.get(n, getlink=True), h5py.ExternalLink)
        ]
        members = {name: _hdf5(path, node.get(name), matlab, depth + 1) for name in names}
        fields = [node[name] for name in names] if matlab else []
        if fields and all(
            isinstance(f, h5py.Dataset) and h5py.check_ref_dtype(f.dtype) and "MATLAB_class" not in f.attrs
            for f in fields
        ):
            # MATLAB stores a struct array field by field.
            records = [
                dict(zip(names, values, strict=True))
                for values in zip(*(m.flat for m in members.values()), strict=True)
            ]
            return _cells(records, members[names[0]].shape)
        return members
    if not isinstance(node, h5py.Dataset) or node.shape is None or node.attrs.get("MATLAB_empty"):
        return {}
    if h5py.check_ref_dtype(node.dtype):
        references = node[()].T if matlab else node[()]
        return _cells([_hdf5(path, node.file[r], matlab, depth + 1) for r in references.flat], references.shape)
    if node.attrs.get("MATLAB_class") in (b"char", "char"):
        return Leaf.of(np.array("".join(map(chr, node[()].T.flat))))
    if "MATLAB_object_decode" in node.attrs:
        return {}

    def read(index: Index) -> np.ndarray:
        index = index + (slice(None),) * (node.ndim - len(index))
        with readable(path):
            values = np.asarray(node[index[::-1]]).T if matlab else np.asarray(node[index])
        if values.dtype.names and len(values.dtype.names) == 2:
            real, imag = sorted(values.dtype.names, key=lambda name: name.lower().startswith("i"))
            return values[real] + 1j * values[imag]
        return np.char.decode(values.astype(bytes)) if values.dtype.kind in "OS" else values

    return Leaf(node.shape[::-1] if matlab else node.shape, _kind(node.dtype), read)


def _loaded(value: Any, depth: int = 0) -> Any:
    """The tree of what `loadmat` or `torch.load` gave."""
    if isinstance(value, torch.Tensor):
        tensor = value.detach().to_dense().resolve_conj().resolve_neg()
        value = (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy()
    if depth > _MAX_DEPTH:
        return {}
    if isinstance(value, dict):
        return {str(k): _loaded(v, depth + 1) for k, v in value.items() if not str(k).startswith("__")}
    if isinstance(value, list | tuple):
        return _cells([_loaded(item, depth + 1) for item in value], (len(value),))
    array = value.toarray() if hasattr(value, "toarray") else np.asarray(value)
    if array.dtype.names:
        records = [_loaded({name: record[name] for name in array.dtype.names}, depth) for record in array.flat]
        return records[0] if len(records) == 1 else _cells(records, array.shape)
    if array.dtype.hasobject:
        return _cells([_loaded(item, depth + 1) for item in array.flat], array.shape) if array.ndim else {}
    return Leaf.of(array)


def _torch(path: Path) -> Any:
    try:
        return torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise InputError(
            f"{path} holds more than tensors, and is never unpickled; save a tensor or a dict of them"
        ) from None


def open_tree(path: Path, stack: ExitStack) -> tuple[dict[str, Any], list[str]]:
    """The file's variables by name, valid while `stack` is open, and notes on how it was read."""
    if not path.is_file():
        raise InputError(f"{path} is no file; check the path")
    suffix, notes = path.suffix.lower(), list[str]()
    with readable(path), warnings.catch_warnings(), path.open("rb") as file:
        warnings.simplefilter("ignore")
        head = file.read(16)
        file.seek(0)
        tree: Any
        if suffix in _TEXT_SUFFIXES:
            matrix, notes = read_delimited(path)
            tree = Leaf.of(matrix)
        elif head.startswith(b"\x93NUMPY"):
            tree = _npy(path, file, lambda: (path, 0))
        elif suffix in (".pt", ".pth"):
            tree = _loaded(_torch(path))
        elif h5py.is_hdf5(path):
            root = stack.enter_context(h5py.File(path, "r"))
            tree = _hdf5(
                path,
                root,
                head.startswith(b"MATLAB") or any("MATLAB_class" in v.attrs for v in root.values() if v is not None),
            )
        elif head.startswith(b"PK"):
            tree = _npz(path, stack)
        elif suffix == ".mat" or head.startswith(b"MATLAB"):
            tree = _loaded(loadmat(file))
        else:
            raise InputError(f"{path} is truncated or of no known format; give a whole {_SUFFIXES} file")
    return tree if isinstance(tree, dict) else {"array": tree}, notes
