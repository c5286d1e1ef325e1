"""What the title rows of a table say about its columns."""

import re
from collections.abc import Sequence

from unrolled.files import twins
from unrolled.files.numerals import number

_INDICES = {
    "b": "b|instance|drop|sample|reali[sz]ation|snapshot|trial|batch|run",
    "k": "k|user|ue|terminal",
    "a": "(rx|ue|user|receive) ant(enna)?",
    "r": "r|rrh|ap|bs|site|cell|base station",
    "m": "m|ant|antenna|element|(tx|bs) ant(enna)?",
    "s": "s|sc|subcarrier|tone",
    "?": "rx|tx|row|col|column|index|idx|id",
}
"""Column titles that number an axis, by the axis's layout letter."""
_SETTINGS = "power|noise|weights?|snr|capacity|delays?|tau|path ?loss"
_ASIDE = re.compile(rf"(time(stamp)?|freq(uency)?|dist(ance)?|{_SETTINGS})\b")
_TELLING = re.compile(rf"\b(db|mag|magnitude|amplitude|phase|angle|paths?|{_SETTINGS})\b")


def _words(title: str) -> str:
    return " ".join(twins.words(title))


def is_title(row: list[str]) -> bool:
    """Text, with at most plain whole numbers among it. A row with an imaginary number is data, however mistyped."""
    if any(re.search(r"(?<![A-Za-z_\d])[\d.]{1,60}[ij]\b", cell) for cell in row):
        return False
    filled = [cell for cell in row if cell]
    numbers = [cell for cell in filled if number(cell) is not None and cell.lower() not in ("i", "j")]
    return all(cell.isdigit() for cell in numbers) and 2 * len(numbers) <= len(filled)


def index_letter(title: str) -> str | None:
    """The layout letter of the axis that a column of this title numbers, `?` for any, or None."""
    words = re.sub(r"s? (id|idx|index|no|nr|num|number)$", "", _words(title))
    return next((letter for letter, pattern in _INDICES.items() if re.fullmatch(f"({pattern})s?", words)), None)


def is_aside(title: str) -> bool:
    """Whether a column of this title holds something other than gains."""
    return bool(_ASIDE.match(_words(title)))


def is_telling(row: list[str]) -> bool:
    """Whether a title row speaks of units or settings."""
    return any(_TELLING.search(_words(cell)) for cell in row)


def in_order(titles: list[str]) -> bool:
    """False if the titles differ in one number, and that does not rise."""
    found = [re.fullmatch(r"(\D*)(\d{1,9})(\D*)", title) for title in titles]
    numbered = [match for match in found if match]
    alike = len(numbered) == len(titles) and len({(match[1], match[3]) for match in numbered}) == 1
    return not alike or numbered == sorted(numbered, key=lambda match: int(match[2]))


def header(titles: Sequence[list[str]], first: list[str]) -> tuple[list[str], list[int]]:
    """A title for each column of the row `first`, and which of the rows `titles` went into them."""
    width, rows = len(first), {}
    for at, row in enumerate(titles):
        if len(row) == width:
            rows[at] = row
        elif len(row) == width - 1 > 1:  # R leaves out the title of the labels
            rows[at] = ["", *row] if first[-1] else [*row, ""]
    if not rows:
        return [""] * width, []
    best = max(rows, key=lambda at: (len(twins.pairs(rows[at])) + sum(bool(index_letter(t)) for t in rows[at]), at))
    if best + 1 not in rows:
        return rows[best], [best]
    # A row of units may follow the names.
    units = [cell if set(twins.words(cell)) <= twins.UNITS.keys() else "" for cell in rows[best + 1]]
    return [f"{name} {unit}".strip() for name, unit in zip(rows[best], units, strict=True)], [best, best + 1]
