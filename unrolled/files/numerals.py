"""A complex number in text, as MATLAB, Python, Julia, C++, Fortran, Mathematica or a spreadsheet writes it."""

import cmath
import math
import re

GAPS = ("", "na", "n/a", "#n/a", "null")
_LONGEST = 200
_REAL = r"[-+]?(?:(?:\d{1,40}(?:\.\d{0,60})?|\.\d{1,60})(?:[ed][-+]?\d{1,4})?|inf|nan)"
_PAIR = re.compile(rf"(?i)(?:complex)?\( {{0,30}}({_REAL}) {{0,30}}[,;] {{0,30}}({_REAL}) {{0,30}}\)")
_PLAIN = re.compile(r"[-+\d.e]+[ij]?")


def joined_pairs(text: str) -> str:
    """`text` with each `(re,im)` as `re+imj`, so that its comma separates no cells."""
    # Where commas are decimal marks, (0,25) is a spreadsheet's negative number.
    if all(match[1].isdigit() and match[2].isdigit() for match in _PAIR.finditer(text)):
        rest = _PAIR.sub("", text)
        if re.search(r"\d,\d", rest) or not re.search(r"\)[^()]{0,40}[(\n]", text):
            return text
    return _PAIR.sub(lambda match: f"{match[1]}{'' if match[2][0] in '+-' else '+'}{match[2]}j", text)


def number(cell: str) -> complex | None:
    """The value of a cell, with either decimal mark; NaN for a gap, and None for text."""
    if len(cell) > _LONGEST:
        return None
    text = cell.lower()
    if not _PLAIN.fullmatch(text):
        text = re.sub(r"\s*([-+*])\s*", r"\1", text.strip().replace("\u2212", "-")).replace(",", ".")
        if text in GAPS:
            return complex("nan")
        # A spreadsheet's (0.25) is negative, Python puts only complex numbers in brackets, and j1 is a title.
        if "_" in text or re.fullmatch(r"\([^ij]*\)|[ij]\d+|im", text):
            return None
        text = re.sub(r"(?<=[\d.])(d|\*\^)(?=[-+]?\d)", "e", text.replace("+-", "-"))
        if polar := re.fullmatch(rf"({_REAL}) ?∠ ?({_REAL}) ?(°|deg|rad)", text):
            angle = float(polar[2]) if polar[3] == "rad" else math.radians(float(polar[2]))
            return cmath.rect(float(polar[1]), angle) if math.isfinite(angle) else None
        text = re.sub(r"(?<![\d.])(?:1?[ij]\*|[ij])([\d.]+(?:e[-+]?\d+)?)(\)?)$", r"\1j\2", text)
        text = re.sub(r"[* ]?(?:im|i|j)(\)?)$", r"j\1", text)
    try:
        return complex(text[:-1] + "j" if text.endswith("i") else text)
    except ValueError:
        return None
