"""A CSV file as lines of cells, whatever its encoding and separator."""

import codecs
import csv
import re
from pathlib import Path
from typing import Any

from unrolled.errors import InputError
from unrolled.files.numerals import joined_pairs
from unrolled.files.table import Line, parse_table

_SEPARATORS = ("\t", ";", "|", ",", " ")
_MARKS = {"utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)}
_UNMARKED = ("utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")
_ASCII, _SAMPLE_BYTES = re.compile(r"[\t\r\n -~]"), 2**16
_FULL_WIDTH = {code + 0xFEE0: chr(code) for code in range(ord("!"), ord("~") + 1)}
_PLAIN = _FULL_WIDTH | {0x0D: "\n", 0xA0: " ", 0x1A: "", 0xFEFF: ""}
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A|#)|##+ |%)\s*")


def _ascii_share(raw: bytes, encoding: str) -> float:
    text = raw[:_SAMPLE_BYTES].decode(encoding, errors="replace")
    return len(_ASCII.findall(text)) / len(text)


def _decoded(raw: bytes, path: Path) -> str:
    for encoding, marks in _MARKS.items():
        if raw.startswith(marks):
            return raw.decode(encoding, errors="replace")
    if b"\0" not in raw:
        # Numbers are ASCII in every code page, so a wrong guess can only garble a title.
        return raw.decode("utf-8-sig", errors="replace")
    # Detectors of encodings look for prose, and take the punctuation of complex numbers for noise.
    share, encoding = max((_ascii_share(raw, encoding), encoding) for encoding in _UNMARKED)
    if share <= 0.5:
        raise InputError(f"{path} is no text file; save it as CSV, or give it the suffix of its real format")
    return raw.decode(encoding, errors="replace")


def plain_text(raw: bytes, path: Path) -> str:
    """The text of a file, with one kind of line end and without the characters that editors slip in."""
    return _decoded(raw, path).replace("\r\n", "\n").translate(_PLAIN)


def _by_spaces(line: str) -> str:
    """A line whose spaces all separate cells: none is left in `1 + 2i`, or in a row of `1 +2i`."""
    line = re.sub(r" ([+-]) ", r"\1", " ".join(line.split()))
    joined = re.sub(r"(?<=[\d.]) (?=[+-][\d.]+(?:[eE][-+]?\d+)?\*?(?:im|[ijIJ])\)?(?: |$))", "", line)
    return joined if all(cell.lower().endswith(("i", "j", "im", ")")) for cell in joined.split()) else line


def _split(lines: list[tuple[int, str]], separator: str) -> list[Line]:
    rows = []
    for place, line in lines:
        text = _by_spaces(line) if separator == " " else line
        cells = [cell.strip() for cell in next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])]
        if any(cells):
            rows.append((place, cells))
    return rows


def parse_delimited(raw: bytes, path: Path) -> Any:
    """The tree of the table in `raw`, which is the file at `path`."""
    text = joined_pairs(plain_text(raw, path))
    lines, comments = list[tuple[int, str]](), list[tuple[int, str]]()
    for place, line in enumerate(text.split("\n"), 1):
        if mark := _COMMENT.match(line):
            # A comment above the data may be its header, as `numpy.savetxt` writes one.
            comments += [] if lines else [(place, line[mark.end() :])]
        elif line.strip() and not line.lstrip('" ').startswith("sep="):
            lines.append((place, line))
    if not lines:
        raise InputError(f"{path} is empty; save the channel matrix in it")
    separators = [s for s in _SEPARATORS if any(s in line for _, line in lines[-3:])]
    reasons = []
    for separator in [*separators, "\x1f"]:
        try:
            return parse_table(_split(lines, separator), _split(comments, separator))
        except (ValueError, csv.Error) as error:
            reasons.append(error)
            # A header that was understood names the separator, so another split could only misread.
            if isinstance(error, InputError):
                raise InputError(f"{path} is a table in which {error}") from None
    raise InputError(
        f"{path} is no table of numbers: {reasons[0]}; write entries like 1+2i or (1+2j), one row per line"
    )
