"""What every format is opened as: a tree of arrays that are read on demand.

A tree is a `Leaf`, a dictionary (a struct or group) or an object array (a cell array).
"""

import math
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from unrolled.errors import InputError

MAX_DEPTH = 12
DAMAGE = (
    OSError,
    ValueError,
    EOFError,
    LookupError,
    TypeError,
    RuntimeError,
    ArithmeticError,
    struct.error,
    zlib.error,
    zipfile.BadZipFile,
)
"""What libraries raise for a damaged file."""
_LISTED = 12

Index = tuple[slice, ...]


class Doubt(NamedTuple):
    """An assumption that could be wrong, and the `file.*` key that settles it, if one does."""

    text: str
    key: str | None = None


@dataclass(frozen=True)
class Leaf:
    """An array that is read only when, and as far as, it is needed."""

    shape: tuple[int, ...]
    kind: str  # `complex`, `real`, `text` or `unreadable`
    read: Callable[[Index], np.ndarray]
    matlab: bool = False  # whether its writer drops trailing axes of length 1
    axes: str = ""  # layout letters that the file or the variable's name gives, with `?` for the other axes
    stacked: int = 0  # how many leading axes come from cells or from a list of variables
    notes: tuple[str, ...] = ()
    doubts: tuple[Doubt, ...] = ()
    fault: str = ""  # why it is unreadable, or where its first empty cell is

    @staticmethod
    def of(array: np.ndarray, **facts: Any) -> "Leaf":
        return Leaf(array.shape, kind_of(array.dtype), lambda index: np.asarray(array[index]), **facts)

    @staticmethod
    def unreadable(fault: str) -> "Leaf":
        """A variable that is only an error once it is needed. `fault` follows its name, and gives the remedy."""

        def read(index: Index) -> np.ndarray:
            raise InputError(f"a variable {fault}")

        return Leaf((), "unreadable", read, fault=fault)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def numeric(self) -> bool:
        return self.kind in ("real", "complex") and self.size > 0

    def whole(self) -> np.ndarray:
        return self.read(())

    def value(self) -> Any:
        """A small variable as text, a number or an array without axes of length 1."""
        array = self.whole()
        return "".join(map(str, array.flat)).strip() if self.kind == "text" else np.squeeze(array)


def kind_of(dtype: np.dtype) -> str:
    return "complex" if dtype.kind == "c" else "real" if dtype.kind in "biuf" else "text"


def array_node(shape: tuple[int, ...], dtype: np.dtype, read: Callable[[Index], np.ndarray], **facts: Any) -> Any:
    """A leaf, or for an array of records a struct of its fields."""
    if dtype.names is None:
        return Leaf(shape, kind_of(dtype), read, **facts)

    def joined(index: Index) -> np.ndarray:
        records = read(index)
        return records["real"] + 1j * records["imag"]

    def field(name: str) -> Any:
        return array_node(shape, dtype[name], lambda index: read(index)[name], **facts)

    if set(dtype.names) == {"real", "imag"}:
        return Leaf(shape, "complex", joined, **facts)
    return {name: field(name) for name in dtype.names if not dtype[name].shape}


def as_text(value: Any) -> str:
    """A name or attribute, which libraries give as bytes or as text."""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def matlab_object(kind: str) -> Leaf:
    """A MATLAB string, table or other object, whose layout MathWorks does not publish."""
    remedy = {"string": "as char(...), in single quotes", "table": "as table2array(...)"}.get(kind, "as a plain array")
    return Leaf.unreadable(f"is a MATLAB {kind} object, which cannot be read; save it {remedy}")


def cells(items: Sequence[Any], shape: Sequence[int], order: Any = "C") -> np.ndarray:
    """A cell array of `items`."""
    array = np.empty(len(items), object)
    for position, item in enumerate(items):
        array[position] = item
    return array.reshape(tuple(shape) or (1,), order=order) if len(items) else array


def records(fields: Mapping[str, np.ndarray]) -> Any:
    """A struct array from a cell array for each field."""
    items = [dict(zip(fields, row, strict=True)) for row in zip(*(f.flat for f in fields.values()), strict=True)]
    return items[0] if len(items) == 1 else cells(items, next(iter(fields.values())).shape) if items else {}


def squeezed(node: np.ndarray) -> np.ndarray:
    """A cell array without axes of length 1."""
    return node.reshape([size for size in node.shape if size != 1] or [1])


def cell_name(name: str, index: Sequence[int]) -> str:
    return f"{name}{{{','.join(str(i + 1) for i in index)}}}"


def leaves(node: Any, name: str = "") -> Iterator[tuple[str, Leaf]]:
    """Every array with its name as MATLAB would write it: `s.field`, `c{2}`."""
    if isinstance(node, Leaf):
        yield name, node
    elif isinstance(node, dict):
        for key, child in node.items():
            yield from leaves(child, f"{name}.{key}" if name else key)
    else:
        for index, child in np.ndenumerate(squeezed(node)):
            yield from leaves(child, cell_name(name, index))


def listing(found: Mapping[str, Leaf]) -> str:
    """Names with shapes, the largest arrays first."""
    names = sorted(found, key=lambda name: -found[name].size)
    shown = [
        f"{name!r} {found[name].kind}" + f" {list(found[name].shape)}" * (found[name].kind != "unreadable")
        for name in names[:_LISTED]
    ]
    return ", ".join(shown) + (f" and {len(names) - _LISTED} more" if len(names) > _LISTED else "") or "no arrays"


def reason(error: Exception) -> str:
    """A library's complaint in a few words."""
    return (str(error).splitlines() or [type(error).__name__])[0][:100]


@contextmanager
def readable(path: Path, *more: type[Exception]) -> Iterator[None]:
    """Turn a library's complaint about a damaged file into a one-line error."""
    try:
        yield
    except (InputError, PermissionError):
        raise
    except DAMAGE + more as error:
        raise InputError(f"{path} is truncated or of another format ({reason(error)}); save or copy it again") from None
