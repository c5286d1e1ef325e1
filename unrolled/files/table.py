"""A table's cells as an array: its titles and labels set aside, and its header obeyed."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from unrolled.errors import InputError
from unrolled.files import headers, twins
from unrolled.files.numerals import GAPS, number
from unrolled.files.tree import Doubt, Leaf

Line = tuple[int, list[str]]

_MAX_INDICES = 8


def _counts(row: Sequence[str]) -> bool:
    """Whether the cells are 0, 1, 2, ... or 1, 2, 3, ..., as the labels that pandas writes."""
    return any(list(row) == [str(first + n) for n in range(len(row))] for first in (0, 1))


def _whole(cell: str) -> int | None:
    """The whole number in a cell such as `3` or `3.000e+00`."""
    value = None if cell.lower().endswith(("i", "j", ")")) else number(cell)
    return int(value.real) if value is not None and not value.imag and value.real.is_integer() else None


class _Table:
    """The rows of data, the columns that still count as values, and the account of all else."""

    def __init__(self, rows: list[Line], comments: Sequence[Line]) -> None:
        self.notes, self.doubts = list[str](), list[Doubt]()
        count = next((n for n, (_, row) in enumerate(rows) if not headers.is_title(row)), None)
        if count is None:
            raise ValueError("it holds no numbers")
        # Counting labels can be told from data only where the data are not whole numbers.
        self.fractional = any(re.search(r"[.,ij]", cell) and _whole(cell) is None for cell in rows[-1][1][1:])
        top = rows[count][1]
        count += len(rows) > count + 1 and len(top) > 1 and self.fractional and _counts([cell for cell in top if cell])
        self.titles, self.rows = [*comments, *rows[:count]], rows[count:]
        first, width = self.rows[0][0], len(self.rows[0][1])
        for place, row in self.rows:
            if len(row) != width:
                raise ValueError(
                    f"line {place} has {len(row)} values where line {first} has {width}, "
                    f"so they differ from column {min(len(row), width) + 1}"
                )
        self.header, self.header_rows = headers.header([row for _, row in self.titles], self.rows[0][1])
        self._keys = cache(self._sortable)
        used = [column for column in range(width) if any(self.column(column))]
        if all(self.header[column] for column in used):  # an empty column with a title is missing data
            used = [column for column in range(width) if self.header[column]]
        self.columns = list(range(used[0], used[-1] + 1))
        if len(self.columns) < width:
            self.notes.append("skipped empty columns at the edge")
        if count:
            self.notes.append(f"skipped {count} title row{'s' * (count > 1)}")
        for place, row in rows[:count]:
            if len(row) == width and any(re.search(r"\d[.,]\d|^[-+.]\d", cell) for cell in row):
                self.doubts.append(Doubt(f"line {place} was skipped as a title but resembles data; mend or remove it"))

    def column(self, column: int) -> list[str]:
        return [row[column] for _, row in self.rows]

    def _sortable(self, column: int) -> list[Any] | None:
        """The entries in a form that sorts, if they are all whole numbers or all text."""
        entries = self.column(column)
        keys: list[Any] = [_whole(cell) for cell in entries]
        if all(number(cell) is None and not re.match(r"[-+(.\d]", cell) for cell in entries):
            keys = [re.sub(r"\d+", lambda match: match[0].zfill(9), cell) for cell in entries]
        return None if None in keys else keys

    def _places(self, column: int) -> list[int]:
        """For each row, the rank of its entry in a column of labels."""
        keys = self._keys(column) or []
        rank = {key: place for place, key in enumerate(sorted(set(keys)))}
        return [rank[key] for key in keys]

    def _fills(self, columns: list[int]) -> bool:
        """Whether the columns hold each combination of their values once."""
        places = [self._places(column) for column in columns]
        return len(set(zip(*places, strict=True))) == len(self.rows) == math.prod(max(p) + 1 for p in places)

    def take_indices(self) -> list[int]:
        """Remove and return the columns that say where a row belongs."""
        leading: list[int] = []
        for column in self.columns[:-1][:_MAX_INDICES]:
            if not self._keys(column):
                break
            leading.append(column)
        named = [c for c in self.columns if headers.index_letter(self.header[c]) and self._keys(c)][:_MAX_INDICES]
        every = sorted({*leading, *named})
        if len(self.rows) > 1 and self.fractional and len(every) > max(len(named), 1) and self._fills(every):
            indices = every
            if not all(self.header[column] for column in every):
                self.doubts.append(Doubt(f"the first {len(every)} columns were read as indices; title them to say so"))
        elif leading and leading[0] not in named and self._is_label(leading[0]):
            indices = named
            self.columns.remove(leading[0])
            self.notes.append("skipped the first column, which holds labels")
        else:
            indices = named
        indices = indices if len(indices) < len(self.columns) else []
        self.columns = [column for column in self.columns if column not in indices]
        return indices

    def _is_label(self, column: int) -> bool:
        entries = self.column(column)
        return number(entries[0]) is None or (len(entries) > 1 and self.fractional and _counts(entries))

    def leave(self, columns: list[int]) -> None:
        if columns and len(columns) < len(self.columns):
            names = ", ".join(repr(self.header[column][:40] or column + 1) for column in columns[:8])
            self.doubts.append(Doubt(f"left out the columns {names}; give any setting among them as a system.* key"))
            self.columns = sorted(set(self.columns) - set(columns))

    def matrix(self, columns: list[int]) -> Leaf:
        values, fault = np.empty((len(self.rows), len(columns)), complex), ""
        for at, (place, row) in enumerate(self.rows):
            for position, column in enumerate(columns):
                value = number(row[column])
                if value is None:
                    raise ValueError(
                        f"line {place} holds {row[column][:40]!r} in column {column + 1}, which is no number"
                    )
                if not fault and row[column].lower() in GAPS:
                    fault = f"line {place}, column {column + 1} is empty"
                values[at, position] = value
        return Leaf.of(values if values.imag.any() else values.real, fault=fault)

    def pivot(self, leaf: Leaf, indices: list[int]) -> Leaf:
        """`leaf` with an axis for each index column, then one for its own columns if it has several."""
        letters = "".join(headers.index_letter(self.header[column]) or "?" for column in indices)
        letters = "".join(letter if letters.count(letter) == 1 else "?" for letter in letters)
        if len(indices) < 2:
            # One index only labels the rows. It names their axis unless it repeats.
            if indices and not self._fills(indices):
                text = f"the column {self.header[indices[0]][:40]!r} repeats, and the rows were read as one axis"
                self.doubts.append(Doubt(f"{text}; set file.shape, or add a column that tells them apart", "shape"))
                return leaf
            return replace(leaf, axes=letters + "?") if indices else leaf
        if not self._fills(indices):
            names = " and ".join(repr(self.header[column][:40]) for column in indices)
            raise InputError(
                f"the columns {names} do not hold each combination exactly once; add the missing rows, or a column "
                "that tells the repeated ones apart"
            )
        places = [self._places(column) for column in indices]
        wide = leaf.shape[1:] if leaf.shape[1] > 1 else ()
        array = leaf.whole()[np.lexsort(places[::-1])].reshape(*(max(place) + 1 for place in places), *wide)
        return Leaf.of(array, axes=letters + "?" * len(wide), fault=leaf.fault)

    def doubt_the_rest(self, columns: list[int], matrix: np.ndarray) -> None:
        """Doubts about what no rule explained. `matrix` is the first part, read from `columns`."""
        width, paired = len(columns), len(columns) < len(self.columns)
        for at, (place, row) in enumerate(self.titles):
            obeyed = at in self.header_rows and (paired or not headers.is_telling([self.header[c] for c in columns]))
            if headers.is_telling(row) and not obeyed:
                self.doubts.append(
                    Doubt(
                        f"line {place} says {' '.join(row)[:60]!r}, which was not applied: entries are read as linear "
                        "gains (see file.parts), and settings come from the system.* keys"
                    )
                )
                break
        if not headers.in_order([self.header[column] for column in columns]):
            self.doubts.append(Doubt("the columns' numbers do not rise, and they were taken in the file's order"))
        if width > 1 and len(matrix) > 1 and not matrix[0].imag.any() and matrix[0].any() and matrix[1:].imag.all():
            text = "has no imaginary parts, unlike the others, and was read as gains; remove it if it holds titles"
            self.doubts.append(Doubt(f"line {self.rows[0][0]} {text}"))
        if len(set(self._keys(columns[0]) or ())) > 1 and self.fractional and not paired:
            self.doubts.append(
                Doubt(
                    f"column {self.columns[0] + 1} holds whole numbers, like an index, and was read as gains; "
                    "if it is one, title it user, antenna, rrh, subcarrier or instance"
                )
            )
        places = [place for place, _ in self.rows]
        starts = [0, *(n for n in range(1, len(places)) if places[n] > places[n - 1] + 1), len(places)]
        if len(starts) > 2 and len(set(np.diff(starts))) == 1 and starts[1] > 1:
            shape = f"[{len(starts) - 1},{starts[1]},{width}]"
            text = (
                f"{len(starts) - 1} blocks of rows were read as one matrix; to keep them apart set 'file.shape={shape}'"
            )
            self.doubts.append(Doubt(text, "shape"))


def parse_table(rows: list[Line], comments: Sequence[Line] = ()) -> Any:
    """A leaf, or a struct of two if the header names two parts. A ValueError names the first line that does not fit."""
    table = _Table(rows, comments)
    indices = table.take_indices()
    pairs = twins.pairs([table.header[column] for column in table.columns])
    if pairs:
        # A table may give each number twice. The real and imaginary part then count, since they need no unit.
        form = min(pair.form for pair in pairs)
        if form.polar and any(pair.form != form for pair in pairs):
            raise InputError("the magnitude and phase columns have different units; give them all the same")
        firsts = [table.columns[pair.first] for pair in pairs if pair.form == form]
        seconds = [table.columns[pair.second] for pair in pairs if pair.form == form]
        table.leave(sorted(set(table.columns) - {*firsts, *seconds}))
        parts = dict(zip(form.names, (firsts, seconds), strict=True))
    else:
        table.leave([c for c in table.columns if headers.is_aside(table.header[c])])
        parts = {"": table.columns}
    matrices = {name: table.matrix(columns) for name, columns in parts.items()}
    table.doubt_the_rest(next(iter(parts.values())), next(iter(matrices.values())).whole())
    if indices:
        table.notes.append(
            "indices from the columns " + ", ".join(repr(table.header[c][:40] or c + 1) for c in indices)
        )
    found = {
        name: replace(table.pivot(leaf, indices), notes=tuple(table.notes), doubts=tuple(dict.fromkeys(table.doubts)))
        for name, leaf in matrices.items()
    }
    return found if pairs else found[""]
