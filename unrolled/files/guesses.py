"""The layouts that an array of some shape is likely to have, for suggestions. None is applied unasked."""

import math
from collections.abc import Mapping

from unrolled.files.tree import Leaf
from unrolled.system.checks import SIZE_LIMITS

_COMMON = {
    0: "m",
    1: "m k",
    2: "km mk",
    3: "bkm mkb kmb krm mkr bmk kmr rkm mrk rmk",
    4: "bkrm mrkb kmrb mkrb krmb brkm bksm bkms kmsb mksb brmk",
    5: "bskrm bkrms mrksb kmrsb mkrsb brkms",
}
_WITH_USER_ANTENNAS = {
    3: "amk kam amb bam",
    4: "bkam amkb kamb amkr",
    5: "bkarm amkrb bkams amksb bskam",
    6: "bskarm bkarms amkrsb",
}
_BESIDE_COVARIANCES = {0: "", 1: "k", 2: "rk kr kb bk", 3: "bkr rkb krb brk"}
_MARGIN = 2.0
"""How much more unlikely than the best layout one may be and still be suggested."""
_MOST, _MOST_WITH_USER_ANTENNAS = 8, 2
_USUAL_USER_ANTENNAS = 8


def fits_a_user(user_antennas: int, antennas: int) -> bool:
    """Whether a user is likely to have so many antennas, facing an RRH with `antennas`."""
    return user_antennas <= min(_USUAL_USER_ANTENNAS, antennas // 2)


def _unlikeliness(letters: str, sizes: list[int], stated: Mapping[str, int]) -> float:
    size = dict.fromkeys("bskrm", 1) | dict(zip(letters, sizes, strict=False))
    if size["m"] > SIZE_LIMITS["antennas"] or size["r"] > SIZE_LIMITS["rrhs"] or size["s"] > SIZE_LIMITS["subcarriers"]:
        return math.inf
    faults = [
        (1.0, size["k"] > size["r"] * size["m"] and letters.count("m") == 1),
        (1.5, size["k"] > 64),
        (1.5, size["r"] > 16),
        (1.5, size["m"] > 256),
        (0.5, size["b"] == 2),
        (0.2, 1 < size["b"] < min(10, max(sizes, default=0))),
        (0.5, size["r"] > size["k"]),
        (0.3, 1 < size["m"] < 8 <= max(sizes, default=0)),
        (0.5, size["m"] < max(size["k"], size["r"])),
        (1.0, 1 < size["s"] < 8),
        # Drops come in round numbers, and large arrays in powers of two.
        (2.5, any(size[letter] >= 50 and size[letter] % 50 == 0 for letter in "km")),
        *((1.5, size[letter] != count) for letter, count in stated.items()),
    ]
    return sum(weight for weight, found in faults if found)


def _ranked(options: list[str], sizes: list[int], known: str, stated: Mapping[str, int]) -> list[str]:
    fitting = [o for o in options if all(given in ("?", letter) for given, letter in zip(known, o, strict=False))]
    scores = {option: _unlikeliness(option, sizes, stated) + 0.05 * place for place, option in enumerate(fitting)}
    best = min(scores.values(), default=0)
    return [option for option in sorted(scores, key=scores.__getitem__) if scores[option] < best + _MARGIN][:_MOST]


def _long(leaf: Leaf) -> tuple[list[int], str]:
    """The sizes above 1, and what is known of their axes."""
    axes = [(size, letter) for size, letter in zip(leaf.shape, leaf.axes or "?" * 64, strict=False) if size > 1]
    return [size for size, _ in axes], "".join(letter for _, letter in axes)


def channel_layouts(leaf: Leaf, stated: Mapping[str, int] | None = None) -> list[str]:
    """Letters for the axes longer than 1, the likeliest first. `stated` holds sizes that the file gives, by letter."""
    sizes, known = _long(leaf)

    def without(axis: int | None) -> list[str]:
        rest = [at for at in range(len(sizes)) if at != axis]
        options = _COMMON.get(len(rest), "").split()
        if leaf.stacked:  # cells mostly hold users, RRHs or drops
            options.sort(key=lambda option: "m" in option[: leaf.stacked])
        if "?" not in (named := "".join(known[at] for at in rest)) and named:
            options = [named]
        elif named.count("?") == 1 and "m" not in named:
            options.append(named.replace("?", "m"))
        lengths = [sizes[at] for at in rest]
        found = _ranked(list(dict.fromkeys(options)), lengths, named, stated or {})
        # These come last, since most channels have one antenna per user.
        wider = _WITH_USER_ANTENNAS.get(len(rest), "").split()
        wider = [o for o in wider if o not in found and fits_a_user(lengths[o.index("a")], lengths[o.index("m")])]
        found += _ranked(wider, lengths, named, stated or {})[:_MOST_WITH_USER_ANTENNAS]
        return found if axis is None else [f"{option[:axis]}c{option[axis:]}" for option in found[:4]]

    twos = [axis for axis, size in enumerate(sizes) if size == 2 and known[axis] == "?"]
    twos = (
        sorted(twos, key=lambda axis: (axis != len(sizes) - 1, axis)) if leaf.kind == "real" and len(sizes) > 2 else []
    )
    return [layout for axis in [*twos[:2], None] for layout in without(axis)]


def covariance_layouts(leaf: Leaf) -> list[str]:
    """Layouts with `m` twice, if the first or last two axes longer than 1 have one length."""
    sizes, known = _long(leaf)
    others = _BESIDE_COVARIANCES.get(len(sizes) - 2, "").split() or [""] * (len(sizes) == 2)
    options = [f"mm{rest}" for rest in others if sizes[0] == sizes[1]]
    options += [f"{rest}mm" for rest in others if rest and sizes[-1] == sizes[-2]]
    return _ranked(options, sizes, known, {})
