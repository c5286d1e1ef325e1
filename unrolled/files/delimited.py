"""One matrix of real or complex numbers from a CSV file, however it was saved."""

import codecs
import csv
import re
from pathlib import Path

import numpy as np
from charset_normalizer import from_bytes

from unrolled.errors import InputError

_SEPARATORS = ("\t", ";", "|", ",", " ")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_GAPS = ("", "na", "n/a", "#n/a", "null")

Line = tuple[int, list[str]]


def _decode(path: Path) -> str:
    raw = path.read_bytes()
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding, errors="replace")
    if b"\0" not in raw:
        # Numbers are ASCII in every code page, so a wrong guess can only garble a title.
        return raw.decode("utf-8-sig", errors="replace")
    guess = from_bytes(raw).best()
    if guess is None:
        raise InputError(f"{path} is no text file; save it as CSV, or give it the suffix of its real format")
    return str(guess)


def _number(cell: str) -> complex | None:
    """The value of MATLAB's `1+2i` or Python's `(1+2j)`, with either decimal mark; NaN for a gap, None for text."""
    text = re.sub(r"\s*([+-])\s*", r"\1", cell.strip().lower().replace("\u2212", "-"))
    if text in _GAPS:
        return complex("nan")
    # A spreadsheet's (0.25) is negative, and Python puts only complex numbers in brackets.
    if "_" in text or re.fullmatch(r"\([^ij]*\)", text):
        return None
    try:
        return complex(re.sub(r"\*?i(\)?)$", r"j\1", text.replace("+-", "-").replace(",", ".")))
    except ValueError:
        return None


def _split(lines: list[tuple[int, str]], separator: str) -> list[Line]:
    rows = []
    for number, line in lines:
        if separator == " ":
            line = re.sub(r"\s+([+-])\s+", r"\1", line.strip())
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        if any(cell.strip() for cell in cells):
            rows.append((number, [cell.strip() for cell in cells]))
    return rows


def _counts(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2, ... or 1, 2, 3, ..., as the labels that pandas writes."""
    return any(cells == [str(first + n) for n in range(len(cells))] for first in (0, 1))


def _is_title(cells: list[str]) -> bool:
    """Text, with at most plain whole numbers among it. A row with an imaginary number is data, however mistyped."""
    if any(re.search(r"\d[ij]\b", cell) for cell in cells):
        return False
    values = [(cell, _number(cell)) for cell in cells if cell]
    numbers = [cell for cell, value in values if value is not None and cell.lower() not in ("i", "j")]
    return all(cell.isdigit() for cell in numbers) and 2 * len(numbers) <= len(values)


def _matrix(rows: list[Line]) -> tuple[np.ndarray, list[str]]:
    """The numbers, and notes on what was left out. A ValueError names the first line that does not fit."""
    notes, titles = [], 0
    while titles < len(rows) and _is_title(rows[titles][1]):
        titles += 1
    rows = rows[titles:]
    if not rows:
        raise ValueError("it holds no numbers")
    # Counting labels can be told from data only where the data are not whole numbers.
    fractional = any(re.search(r"[.,ij]", cell) for cell in rows[-1][1][1:])
    if len(rows) > 1 and len(rows[0][1]) > 1 and fractional and _counts([cell for cell in rows[0][1] if cell]):
        rows, titles = rows[1:], titles + 1
    if titles:
        notes.append(f"skipped {titles} title row{'s' * (titles > 1)}")
    first = [cells[0] for _, cells in rows]
    labels = all(_number(cell) is None for cell in first) or (len(rows) > 1 and fractional and _counts(first))
    if len(rows[0][1]) > 1 and labels:
        rows = [(number, cells[1:]) for number, cells in rows]
        notes.append("skipped the first column, which holds labels")
    width = len(rows[0][1])
    values = []
    for number, cells in rows:
        if len(cells) != width:
            raise ValueError(f"line {number} has {len(cells)} values where line {rows[0][0]} has {width}")
        values.append([_number(cell) for cell in cells])
        if None in values[-1]:
            raise ValueError(f"line {number} holds {cells[values[-1].index(None)][:40]!r}, which is no number")
    used = [column for column in range(width) if any(cells[column] for _, cells in rows)]
    if used[-1] + 1 - used[0] < width:
        notes.append("skipped empty columns at the edge")
    matrix = np.array(values)[:, used[0] : used[-1] + 1]
    return matrix if matrix.imag.any() else matrix.real, notes


def read_delimited(path: Path) -> tuple[np.ndarray, list[str]]:
    """The matrix `[rows, columns]`, and notes on what was skipped. Empty cells are NaN."""
    numbered = enumerate(_decode(path).replace("\xa0", " ").replace("\x1a", "").splitlines(), 1)
    lines = [
        (number, line)
        for number, line in numbered
        if line.strip() and not re.match(r"\s*(#(?![A-Z/0]+[!?]|N/A)|%|sep=)", line)
    ]
    if not lines:
        raise InputError(f"{path} is empty; save the channel matrix in it")
    reasons = []
    for separator in [s for s in _SEPARATORS if any(s in line for _, line in lines[-3:])] + ["\x1f"]:
        try:
            return _matrix(_split(lines, separator))
        except (ValueError, csv.Error) as error:
            reasons.append(error)
    raise InputError(
        f"{path} is no table of numbers: {reasons[0]}; write entries like 1+2i or (1+2j), one row per line"
    )
