"""Excel and OpenDocument workbooks: each sheet is a table, and a variable of the sheet's name."""

from pathlib import Path
from typing import Any

from python_calamine import CalamineError, CalamineWorkbook

from unrolled.files.numerals import joined_pairs
from unrolled.files.table import parse_table
from unrolled.files.tree import Leaf, readable


def _text(cell: Any) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else joined_pairs(str(cell)).strip()


def open_spreadsheet(path: Path) -> dict[str, Any]:
    """The sheets that hold anything."""
    tree = {}
    with readable(path, CalamineError), path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
        for name in book.sheet_names:
            rows = enumerate(book.get_sheet_by_name(name).to_python(skip_empty_area=False), 1)
            lines = [(number, [_text(cell) for cell in row]) for number, row in rows]
            if lines := [(number, cells) for number, cells in lines if any(cells)]:
                try:
                    tree[name] = parse_table(lines)
                except ValueError as error:
                    tree[name] = Leaf.unreadable(f"is no table of numbers: {error}; mend the sheet")
    return tree
