"""From `file.layout` to a letter for each stored axis."""

import itertools
from typing import NamedTuple

from unrolled.errors import InputError
from unrolled.files import guesses
from unrolled.files.tree import Doubt, Leaf

LETTERS = {
    "b": "instances",
    "k": "users",
    "a": "antennas of a user",
    "r": "RRHs",
    "m": "antennas",
    "s": "subcarriers",
    "c": "real and imaginary part",
}
NAMED = {
    # `t` is an OFDM symbol, which counts as a further instance.
    "sionna": ("bkarmts", "karmts"),
    "deepmimo": ("kams", "rkams"),
}


class Axes(NamedTuple):
    """A letter for each stored axis, with `n` for a second `m` and `_` for an axis of length 1."""

    letters: str
    doubts: tuple[Doubt, ...] = ()


def _named_readings(layout: str, leaf: Leaf) -> list[str]:
    """The ways in which a tool's array can have this shape, the likeliest first."""
    rank, orders = len(leaf.shape), NAMED[layout]
    # Two parts side by side come from `view_as_real`, and one after the other from Sionna RT's tuple.
    split = [f"{order}c" for order in orders] + [f"c{order}" for order in orders] if leaf.kind == "real" else []
    whole = [order for order in (*split, *orders) if len(order) == rank]
    cut = [order[:rank] for order in orders if leaf.matlab and order.index("m") < rank < len(order)]
    readings = [order for order in whole + cut if "c" not in order or leaf.shape[order.index("c")] == 2]
    # Cells hold base stations and users, never antennas.
    return sorted(readings, key=lambda order: ("a" in order[: leaf.stacked], leaf.shape[order.index("a")] > 1))


def named_layouts(leaf: Leaf, *, telling: bool = False) -> list[str]:
    """The tools whose arrays can plausibly have this shape. With `telling`, few other arrays would have it."""
    orders = {layout: found[0] for layout in NAMED if (found := _named_readings(layout, leaf))}
    sizes = {layout: dict(zip(order, leaf.shape, strict=True)) for layout, order in orders.items()}
    return [
        layout
        for layout, size in sizes.items()
        if size["a"] == 1 or len(size) > 5 or (not telling and guesses.fits_a_user(size["a"], size["m"]))
    ]


def _remedy(leaf: Leaf) -> str:
    likely = named_layouts(leaf, telling=True) + guesses.channel_layouts(leaf) + named_layouts(leaf)
    likely = list(dict.fromkeys(likely)) or ["bskrm", *NAMED]
    covariances = guesses.covariance_layouts(leaf)
    return (
        f"set file.layout to a letter per axis ({', '.join(f'{letter} {axis}' for letter, axis in LETTERS.items())}), "
        f"such as {', '.join(likely)}" + f", or for covariances {', '.join(covariances)}" * bool(covariances)
    )


def _by_name(layout: str, leaf: Leaf, described: str) -> Axes:
    readings = _named_readings(layout, leaf)
    if not readings:
        counts = " or ".join(str(len(order)) for order in NAMED[layout])
        raise InputError(f"{described}, but {layout} arrays have {counts} axes; {_remedy(leaf)}")
    best, doubts = readings[0], []
    if best.startswith("c"):
        text = "its first axis was read as real and imaginary part, as in Sionna RT's tuple; set file.parts=cartesian"
        doubts.append(Doubt(f"{described} and is real, so {text} to confirm", "parts"))
    if best.strip("c") not in NAMED[layout] and len(readings) > 1 and leaf.stacked < 2:
        text = f"was read as {best} with trailing axes dropped; set file.shape to all its sizes"
        doubts.append(Doubt(f"{described} and {text} to confirm", "shape"))
    return Axes(best, tuple(doubts))


def _fitted(letters: str, shape: tuple[int, ...], real: bool) -> str | None:
    """`letters` spread over `shape`, if they fit it in exactly one way."""
    if real and "c" not in letters and shape[-1:] == (2,) and sum(size > 1 for size in shape) == len(letters) + 1:
        letters += "c"
    if len(letters) >= len(shape):
        # MATLAB drops trailing axes of length 1.
        return letters[: len(shape)]
    ones = [axis for axis, size in enumerate(shape) if size == 1]
    readings = {}
    for unnamed in itertools.combinations(ones, len(shape) - len(letters)):
        supply = iter(letters)
        reading = "".join("_" if axis in unnamed else next(supply) for axis in range(len(shape)))
        readings[tuple(letter for letter, size in zip(reading, shape, strict=True) if size > 1)] = reading
        if len(readings) > 1:
            return None
    return next(iter(readings.values()), None)


def _long_letters(letters: str, shape: tuple[int, ...]) -> str:
    return "".join(letter for letter, size in zip(letters, shape, strict=True) if size > 1)


def _around_known(letters: str, leaf: Leaf, described: str) -> Axes | None:
    """`letters` on the axes that neither a header nor the variable's name accounts for."""
    known, real = leaf.axes or "?" * len(leaf.shape), leaf.kind == "real"
    rest = "".join(letter for letter in letters if letter not in known)
    free = tuple(size for size, letter in zip(leaf.shape, known, strict=True) if letter == "?")
    as_typed = _fitted(letters, leaf.shape, real)
    named = set(_long_letters(known, leaf.shape)) - {"?"}
    if as_typed and not leaf.stacked and len(rest) > len(free) and named - set(letters):
        return Axes(as_typed)  # the layout gives a column another meaning than its title does
    supply = _fitted(rest, free, real)
    if supply is None:
        return None
    filling = iter(supply)
    found = "".join(next(filling) if letter == "?" else letter for letter in known)
    ours = _long_letters(found, leaf.shape)
    # Cells and lists never hold antennas, so `mk` for `[h1,h2]` is no other reading.
    rival = as_typed and named <= set(letters) and "m" not in as_typed[: leaf.stacked]
    if as_typed and rival and _long_letters(as_typed, leaf.shape) != ours:
        source = "file.variable names" if leaf.stacked else "the header names"
        return Axes(
            found, (Doubt(f"{described} and was read as {ours}, as {source} its axes; set file.layout={ours}"),)
        )
    return Axes(found)


def axes_of(layout: str | None, leaf: Leaf, name: str) -> Axes:
    """What each axis of the array `name` is."""
    described, given = f"{name!r} has shape {list(leaf.shape)}", leaf.axes.replace("?", "")
    if set(given) - set(LETTERS) or len(set(given)) < len(given):
        raise InputError(f"{name!r} has unknown or repeated letters; index cells by number, : or {', '.join(LETTERS)}")
    if layout is None:
        unknown = _long_letters(leaf.axes, leaf.shape).count("?") if given else None
        if unknown not in (0, 1) or (unknown and ("m" in given or "k" not in given)):
            raise InputError(f"{described} and its axis order is not stored; {_remedy(leaf)}")
        letters = "m" * unknown
    elif layout in NAMED:
        return _by_name(layout, leaf, described)
    else:
        letters = "n".join(layout.rsplit("m", 1)) if layout.count("m") == 2 else layout
        if not layout or set(layout) - set(LETTERS) or len(set(letters)) < len(letters):
            raise InputError(f"file.layout={layout} has unknown or repeated letters; {_remedy(leaf)}")
    axes = _around_known(letters, leaf, described)
    if axes is None:
        raise InputError(f"{described}, which file.layout={layout} does not fit in exactly one way; {_remedy(leaf)}")
    return axes
