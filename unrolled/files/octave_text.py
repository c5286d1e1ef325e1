"""Octave's own text format, which `save` writes unless it is told otherwise.

A variable is `# name:`, `# type:`, its sizes and its values. Those follow row by row after `# rows:` and `# columns:`,
and with the first axis fastest after `# ndims:`. Cells and structs hold further variables.
"""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from unrolled.errors import InputError
from unrolled.files.tree import MAX_DEPTH, Index, Leaf, cells, records

MARK = re.compile(rb"(?m)^[#%] name: .*\r?\n[#%] type: ")
_KEYWORD = re.compile(rb"\s*[#%] (\w+): ?(.*)\n")
_NEXT = re.compile(rb"(?m)^[#%] (name|length): ")
_VALUES = re.compile(rb"[^#%]*")
_SCALAR: tuple[tuple[int, ...], Any] = (1, 1), "C"
_MAX_AXES = 32
_MAX_IMPLIED = 2**22
"""Entries of a sparse or diagonal matrix or a range, whose size the file's length does not bound."""


class _Reader:
    """A place in the text. Its methods raise a ValueError for what does not fit."""

    def __init__(self, text: bytes) -> None:
        self.text, self.at = text, 0

    def has(self, name: str) -> re.Match[bytes] | None:
        match = _KEYWORD.match(self.text, self.at)
        return match if match and match[1] == name.encode() else None

    def keyword(self, name: str) -> str:
        if not (match := self.has(name)):
            raise ValueError(f"'# {name}:' is missing")
        self.at = match.end()
        return match[2].decode(errors="replace").strip()

    def count(self, name: str) -> int:
        return _count(self.keyword(name))

    def line(self) -> bytes:
        start, self.at = self.at, self.text.index(b"\n", self.at) + 1
        return self.text[start : self.at]

    def take(self, count: int) -> str:
        start, self.at = self.at, self.at + count
        if self.at > len(self.text):
            raise ValueError("a text is cut short")
        return self.text[start : self.at].decode(errors="replace")

    def shape(self) -> tuple[tuple[int, ...], Any]:
        """The sizes, and the order of the values."""
        if not self.has("ndims"):
            return (self.count("rows"), self.count("columns")), "C"
        axes, shape = self.count("ndims"), tuple(map(_count, self.line().split()))
        if len(shape) != axes or not 0 < axes <= _MAX_AXES:
            raise ValueError(f"{axes} sizes are due")
        return shape, "F"

    def numbers(self, count: int) -> np.ndarray:
        match = _VALUES.match(self.text, self.at)
        assert match is not None
        words, self.at = match[0].replace(b"NA", b"nan").split(), match.end()
        if len(words) != count or (words and not match[0][-1:].isspace()):
            raise ValueError(f"{count} values are due and {len(words)} follow, or the last is cut short")
        return np.array([_number(word) for word in words], complex)

    def variables(self, count: int, depth: int) -> list[tuple[str, Any]]:
        if depth > MAX_DEPTH:
            raise ValueError("cells or structs are nested too deeply")
        return [(self.keyword("name"), self.value(depth)) for _ in range(count)]

    def value(self, depth: int) -> Any:
        kind = self.keyword("type").removeprefix("global ")
        if kind == "cell":
            shape, _ = self.shape()
            return cells([item for _, item in self.variables(math.prod(shape), depth + 1)], shape, "F")
        if kind in ("scalar struct", "struct"):
            if self.has("ndims"):
                self.shape()
            fields = dict(self.variables(self.count("length"), depth + 1))
            if kind == "struct" and not all(isinstance(field, np.ndarray) for field in fields.values()):
                raise ValueError("the fields of a struct array must be cells")
            return records(fields) if kind == "struct" else fields
        if kind.endswith("string"):
            if self.has("elements"):
                rows = [self.take(self.count("length")) for _ in range(self.count("elements"))]
            else:
                rows = [self.take(math.prod(self.shape()[0]))]
            return Leaf.of(np.array("".join(rows)))
        if kind.endswith("range") or "sparse" in kind or "diagonal" in kind:
            return self.implied(kind)
        if kind == "bool" or (kind.endswith(("scalar", "matrix")) and "permutation" not in kind):
            shape, order = self.shape() if kind.endswith("matrix") else _SCALAR
            array = self.numbers(math.prod(shape)).reshape(shape, order=order)
            return Leaf.of(array if "complex" in kind else array.real, matlab=True)
        following = _NEXT.search(self.text, self.at)
        self.at = following.start() if following else len(self.text)
        if self.has("length"):  # the variables inside a function or an object are not the file's
            self.variables(self.count("length"), depth + 1)
        return Leaf.unreadable(f"is an Octave {kind[:40]!r}; save it as a full array")

    def implied(self, kind: str) -> Leaf:
        """An array that is stored by a rule, and made only when it is read."""
        if kind.endswith("range"):
            self.line()
            first, last, step = self.numbers(3).real.tolist()
            shape = (1, max(0, math.floor((last - first) / step + 1e-10) + 1))
        elif "sparse" in kind:
            count, shape = self.count("nnz"), (self.count("rows"), self.count("columns"))
            rows, columns, values = self.numbers(3 * count).reshape(-1, 3).T
        else:
            shape = (self.count("rows"), self.count("columns"))
            values = self.numbers(min(shape))
            rows = columns = np.arange(1, len(values) + 1)
        if math.prod(shape) > _MAX_IMPLIED:
            return Leaf.unreadable(f"is a large Octave {kind[:40]!r}; save it as a full array with -v7")
        if kind.endswith("range"):
            return Leaf(shape, "real", lambda i: np.linspace(first, first + step * (shape[1] - 1), shape[1])[None][i])
        places = np.stack([rows.real, columns.real], 1)
        if not ((places >= 1) & (places <= shape)).all():
            raise ValueError("an entry lies outside its matrix")

        def read(index: Index) -> np.ndarray:
            array = np.zeros(shape, complex)
            array[tuple(places.astype(int).T - 1)] = values
            return (array if "complex" in kind else array.real)[index]

        return Leaf(shape, "complex" if "complex" in kind else "real", read, matlab=True)


def _count(word: str | bytes) -> int:
    if not word.isdigit() or len(word) > 9:
        raise ValueError(f"{word[:20]!r} is no size")
    return int(word)


def _number(word: bytes) -> complex:
    if word[:1] + word[-1:] != b"()":
        return float(word)
    real, imag = word[1:-1].split(b",")
    return complex(float(real), float(imag))


def parse_octave(text: bytes, path: Path) -> dict[str, Any]:
    """The variables in `text`, which is the file at `path`."""
    reader, tree = _Reader(text.replace(b"\r\n", b"\n")), dict[str, Any]()
    try:
        while following := MARK.search(reader.text, reader.at):
            reader.at = following.start()
            tree.update(reader.variables(1, 0))
    except (ValueError, ArithmeticError) as error:
        line = reader.text.count(b"\n", 0, reader.at) + 1
        raise InputError(
            f"{path} is Octave text that is damaged or truncated near line {line} ({str(error)[:80]}); "
            "save it again, best with -v7"
        ) from None
    return tree
