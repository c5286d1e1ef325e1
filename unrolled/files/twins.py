"""Telling from their names which two real arrays or columns are the parts of one complex one."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

_SPELLINGS = (
    (False, ("real", "re", "rl", "r"), ("imaginary", "imag", "img", "im", "i")),
    (False, ("inphase", "i"), ("quadrature", "quad", "q")),
    (
        True,
        ("magnitude", "amplitude", "modulus", "ampl", "mag", "amp", "abs", "gain"),
        ("phase", "angle", "pha", "ang", "arg", "phi", "ph"),
    ),
)
"""Whether the form is polar, and the names of its first and second part."""
UNITS = {"db": "db", "lin": "", "linear": "", "part": ""}
UNITS |= dict.fromkeys(("deg", "degree", "degrees", "°"), "degrees")
UNITS |= dict.fromkeys(("rad", "radian", "radians"), "radians")
_LONGEST = 200


class Form(NamedTuple):
    """How two parts make a complex number."""

    polar: bool = False
    decibels: bool = False  # of the magnitude
    angle: str = ""  # `degrees` or `radians`, if the name says so

    @property
    def names(self) -> tuple[str, str]:
        """Names for the parts that give this form back."""
        if not self.polar:
            return "real", "imag"
        return "magnitude" + "_db" * self.decibels, f"phase_{self.angle}".rstrip("_")


class Pair(NamedTuple):
    """The positions of two parts among some names."""

    first: int
    second: int
    form: Form


def words(name: str) -> list[str]:
    """The lower-case words and numbers in a name such as `realH_2 (dB)`."""
    name = re.sub(r"(?i)(?<![a-z])in[-_ ]phase", "inphase", re.sub(r"dB(m?)", r"_db\1_", name[-_LONGEST:]))
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+|°|[^\W\d_]+", name)]


def _stems(rest: list[str], spellings: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    """What is left of a name without each spelling that begins or ends one of its words."""
    for at, word in enumerate(rest):
        for spelling in spellings:
            for left in dict.fromkeys((word.removesuffix(spelling), word.removeprefix(spelling))):
                if left != word:
                    yield (*rest[:at], *filter(None, [left]), *rest[at + 1 :])


def pairs(names: Sequence[str]) -> list[Pair]:
    """The names that differ only as `H_re` and `H_im`, `realH` and `imagH` or `mag_db` and `phase` do, in order."""
    split = [words(name) for name in names]
    units = [{UNITS[word] for word in name if word in UNITS} for name in split]
    rests = [[word for word in name if word not in UNITS] for name in split]
    found, taken = list[Pair](), set[int]()
    for polar, firsts, seconds in _SPELLINGS:
        waiting = defaultdict[tuple[str, ...], list[int]](list)
        for at in reversed(range(len(names))):
            for stem in _stems(rests[at], seconds):
                waiting[stem].append(at)
        for at in range(len(names)):
            # A linear "gain" may be an amplitude or a power; in dB both are the same.
            spellings = tuple(name for name in firsts if name != "gain" or "db" in units[at])
            for stem in _stems(rests[at], spellings):
                while waiting[stem] and (waiting[stem][-1] in taken or waiting[stem][-1] == at):
                    waiting[stem].pop()
                if waiting[stem] and at not in taken:
                    other = waiting[stem].pop()
                    angle = max(units[other] & {"degrees", "radians"}, default="")
                    found.append(Pair(at, other, Form(True, "db" in units[at], angle) if polar else Form()))
                    taken |= {at, other}
    return sorted(found)
