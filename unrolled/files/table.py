"""A table's cells as an array: its titles and labels set aside, and its header obeyed."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from unrolled.errors import InputError
from unrolled.files import twins
from unrolled.files.numerals import GAPS, number
from unrolled.files.tree import Doubt, Leaf

Line = tuple[int, list[str]]

_INDICES = {
    "b": "b|instance|drop|sample|reali[sz]ation|snapshot|trial|batch|run",
    "k": "k|user|ue|terminal",
    "r": "r|rrh|ap|bs|site|cell|base station",
    "m": "m|ant|antenna|element|(tx|bs) ant(enna)?",
    "s": "s|sc|subcarrier|tone",
    "?": "rx|tx|row|col|column|index|idx|id",
}
"""Column titles that number an axis, by the axis's layout letter."""
_ASIDE = re.compile(r"(time(stamp)?|freq(uency)?|dist(ance)?|power|noise|weights?|snr|capacity|delay|tau|path ?loss)\b")
_TELLING = re.compile(
    r"\b(dbm?|mag|magnitude|amplitude|phase|angle|power|noise|snr|capacity|weights?|delays?|paths?)\b"
)
_MAX_INDICES = 8


def _counts(row: Sequence[str]) -> bool:
    """Whether the cells are 0, 1, 2, ... or 1, 2, 3, ..., as the labels that pandas writes."""
    return any(list(row) == [str(first + n) for n in range(len(row))] for first in (0, 1))


def _is_title(row: list[str]) -> bool:
    """Text, with at most plain whole numbers among it. A row with an imaginary number is data, however mistyped."""
    if any(re.search(r"(?<![A-Za-z_\d])[\d.]{1,60}[ij]\b", cell) for cell in row):
        return False
    filled = [cell for cell in row if cell]
    numbers = [cell for cell in filled if number(cell) is not None and cell.lower() not in ("i", "j")]
    return all(cell.isdigit() for cell in numbers) and 2 * len(numbers) <= len(filled) and not _is_labelled(row)


def _is_labelled(row: list[str]) -> bool:
    return len(row) > 1 and number(row[0]) is None and all(cell.isdigit() for cell in row[1:]) and not _counts(row[1:])


def _index_letter(title: str) -> str | None:
    words = re.sub(r"s? (id|idx|index|no|nr|num|number)$", "", " ".join(twins.words(title)))
    return next((letter for letter, pattern in _INDICES.items() if re.fullmatch(f"({pattern})s?", words)), None)


class _Table:
    """The rows of data, the columns that still count as values, and the account of all else."""

    def __init__(self, rows: list[Line], comments: Sequence[Line]) -> None:
        self.notes, self.doubts = list[str](), list[Doubt]()
        count = next((n for n, (_, row) in enumerate(rows) if not _is_title(row)), None)
        if count is None:
            raise ValueError("it holds no numbers")
        # Counting labels can be told from data only where the data are not whole numbers.
        self.fractional = any(re.search(r"[.,ij]", cell) for cell in rows[-1][1][1:])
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
        self.header = self._header(width)
        used = [column for column in range(width) if any(self.column(column))]
        if all(self.header[column] for column in used):  # an empty column with a title is missing data
            used = [column for column in range(width) if self.header[column]]
        self.columns = list(range(used[0], used[-1] + 1))
        if len(self.columns) < width:
            self.notes.append("skipped empty columns at the edge")
        if count:
            self.notes.append(f"skipped {count} title row{'s' * (count > 1)}")
        for place, row in rows[:count]:
            if len(row) == width and any(re.match(r"[-+(]?\d*[.,]\d|[-+]\d", cell) for cell in row):
                self.doubts.append(Doubt(f"line {place} was skipped as a title but resembles data; mend or remove it"))

    def _header(self, width: int) -> list[str]:
        """The nearest title row that names the columns. R leaves out the title of the labels."""
        for _, row in reversed(self.titles):
            if len(row) == width or (len(row) == width - 1 > 1 and not self.rows[0][1][-1]):
                return row + [""] * (width - len(row))
            if len(row) == width - 1 > 1:
                return ["", *row]
        return [""] * width

    def column(self, column: int) -> list[str]:
        return [row[column] for _, row in self.rows]

    def _labels(self, column: int) -> bool:
        """Whether the column holds only text or only whole numbers."""
        entries = self.column(column)
        return all(map(str.isdigit, entries)) or all(
            number(c) is None and not re.match(r"[-+(.\d]", c) for c in entries
        )

    def _fills(self, columns: list[int]) -> bool:
        """Whether the columns hold each combination of their values once."""
        keys = set(zip(*map(self.column, columns), strict=True))
        return len(keys) == len(self.rows) == math.prod(len(set(self.column(column))) for column in columns)

    def take_indices(self) -> list[int]:
        """Remove and return the columns that say where a row belongs."""
        leading: list[int] = []
        for column in self.columns[:-1][:_MAX_INDICES]:
            if not self._labels(column):
                break
            leading.append(column)
        named = [c for c in self.columns if _index_letter(self.header[c]) and self._labels(c)][:_MAX_INDICES]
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
        return not entries[0].isdigit() or (len(entries) > 1 and self.fractional and _counts(entries))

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
        letters = "".join(_index_letter(self.header[column]) or "?" for column in indices)
        letters = "".join(letter if letters.count(letter) == 1 else "?" for letter in letters)
        if len(indices) < 2:
            # One index only labels the rows. It names their axis unless it repeats.
            return replace(leaf, axes=letters + "?") if indices and self._fills(indices) else leaf
        if not self._fills(indices):
            names = " and ".join(repr(self.header[column][:40]) for column in indices)
            raise InputError(
                f"the columns {names} do not hold each combination exactly once; add the missing rows, or a column "
                "that tells the repeated ones apart"
            )
        places = []
        for column in indices:
            entries = self.column(column)
            order = sorted(set(entries), key=lambda cell: [part.zfill(20) for part in re.split(r"(\d+)", cell)])
            rank = {cell: place for place, cell in enumerate(order)}
            places.append([rank[cell] for cell in entries])
        wide = leaf.shape[1:] if leaf.shape[1] > 1 else ()
        array = leaf.whole()[np.lexsort(places[::-1])].reshape(*(max(place) + 1 for place in places), *wide)
        return Leaf.of(array, axes=letters + "?" * len(wide), fault=leaf.fault)

    def doubt_the_rest(self, width: int, paired: bool) -> None:
        """Doubts about what no rule explained."""
        for place, row in self.titles:
            if _TELLING.search(" ".join(twins.words(" ".join(row)[:200]))) and not (paired and row == self.header):
                self.doubts.append(
                    Doubt(
                        f"line {place} says {' '.join(row)[:60]!r}, which was not applied: entries are read as linear "
                        "gains (see file.parts), and settings come from the system.* keys"
                    )
                )
                break
        first = self.column(self.columns[0])
        if len(first) > 1 and all(map(str.isdigit, first)) and len(set(first)) > 1 and self.fractional and not paired:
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
        table.leave([c for c in table.columns if _ASIDE.match(" ".join(twins.words(table.header[c])))])
        parts = {"": table.columns}
    matrices = {name: table.matrix(columns) for name, columns in parts.items()}
    table.doubt_the_rest(next(iter(matrices.values())).shape[1], bool(pairs))
    if indices:
        table.notes.append(
            "indices from the columns " + ", ".join(repr(table.header[c][:40] or c + 1) for c in indices)
        )
    found = {
        name: replace(table.pivot(leaf, indices), notes=tuple(table.notes), doubts=tuple(table.doubts))
        for name, leaf in matrices.items()
    }
    return found if pairs else found[""]
