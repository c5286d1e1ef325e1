"""From a stored array's axes to `[B, S, K, R, M]`."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from unrolled.errors import InputError
from unrolled.files.containers import Leaf
from unrolled.system import checks

LETTERS = "b instances, k users, r RRHs, m antennas, s subcarriers"
NAMED = {
    # `_` is the user's antenna, and `t` an OFDM symbol, which counts as a further instance.
    "sionna": {7: "bk_rmts", 6: "k_rmts"},
    "deepmimo": {4: "k_ms", 5: "rk_ms"},
}
_ORDER = "btskrmnc_"  # `n` is a covariance's second antenna axis, and `c` holds real and imaginary part


def _suggestions(shape: tuple[int, ...], real: bool) -> str:
    long = [size for size in shape if size > 1]
    if len(shape) in (6, 7):
        return "sionna"
    if real and len(long) > 2 and long[-1] == 2:
        return f"{_suggestions(shape[:-1], False)} (the last axis is then real and imaginary part)"
    options = {
        0: ["m"],
        1: ["m", "k"],
        2: ["km", "mk"],
        3: ["bkm", "mkb", "kmb", "krm", "mkr"],
        4: ["bkrm", "mrkb", "kmrb", "bksm"],
    }
    return ", ".join(options.get(len(long), ["bskrm", "bkrms"]) + ["deepmimo"] * (len(shape) in (4, 5)))


def _letters(layout: str | None, leaf: Leaf, name: str) -> str:
    """One letter for each stored axis."""
    shape, real = leaf.shape, leaf.kind == "real"
    described = f"{name!r} has shape {list(shape)}"
    remedy = f"set file.layout to a letter per axis ({LETTERS}), such as {_suggestions(shape, real)}"
    if layout is None:
        raise InputError(f"{described} and its axis order is not stored; {remedy}")
    layout = layout.lower()
    if layout in NAMED:
        parts = real and shape[-1:] == (2,) and len(shape) - 1 in NAMED[layout]
        if len(shape) - parts not in NAMED[layout]:
            raise InputError(
                f"{described}, but {layout} arrays have {' or '.join(map(str, NAMED[layout]))} axes; {remedy}"
            )
        return NAMED[layout][len(shape) - parts] + "c" * parts
    letters = "n".join(layout.rsplit("m", 1)) if layout.count("m") == 2 else layout
    if not layout or set(layout) - set("bkrmsc") or len(set(letters)) < len(letters):
        raise InputError(f"file.layout={layout} has unknown or repeated letters; {remedy}")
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
    if len(readings) != 1:
        raise InputError(f"{described}, which file.layout={layout} does not fit in exactly one way; {remedy}")
    return next(iter(readings.values()))


@dataclass(frozen=True)
class Arrangement:
    """How to read a stored array as channels, or as covariances if its layout has `m` twice."""

    letters: str
    stored: tuple[int, ...]
    rrhs: int  # how many RRHs the stored antenna axis is split into
    users: list[int] | None
    group: int | None  # users per instance, where the stored users are dealt into instances

    @staticmethod
    def of(
        leaf: Leaf, name: str, layout: str | None, rrhs: int | None, users: list[int] | None, group: int | None
    ) -> "Arrangement":
        letters = _letters(layout, leaf, name)
        sizes = dict(zip(letters, leaf.shape, strict=True))
        if sizes.get("_", 1) > 1:
            raise InputError(f"{name!r} has {sizes['_']} antennas per user and the model has one; save one of them")
        if "c" in sizes and (sizes["c"] != 2 or leaf.kind != "real"):
            raise InputError(f"the axis c of {name!r} must hold the two parts of a real array; mend file.layout")
        if "n" in sizes and (sizes["n"] != sizes["m"] or "s" in sizes):
            raise InputError(f"{name!r} is no stack of square covariances; mend file.layout")
        split = 1 if rrhs is None else checks.whole_number("file.rrhs", rrhs, 1, checks.SIZE_LIMITS["rrhs"])
        if sizes.get("r", 1) > 1 and split not in (1, sizes["r"]):
            raise InputError(f"{name!r} already has {sizes['r']} RRHs; leave file.rrhs out")
        split = 1 if sizes.get("r", 1) > 1 else split
        if sizes.get("m", 1) % split:
            raise InputError(f"{sizes.get('m', 1)} antennas do not split into file.rrhs={split}; set it to a divisor")
        if users is not None:
            if not isinstance(users, list | tuple) or not users:
                raise InputError(
                    f"file.users is {users!r}; list the users, counted from 0, as in 'file.users=[0,1,2,3]'"
                )
            users = [checks.whole_number("an entry of file.users", user, 0, sizes.get("k", 1) - 1) for user in users]
        count = sizes.get("k", 1) if users is None else len(users)
        if group is not None:
            group = checks.whole_number("file.users_per_instance", group, 1, count)
        elif count > checks.SIZE_LIMITS["users"]:
            raise InputError(
                f"{name!r} has {count} users and the limit is {checks.SIZE_LIMITS['users']}; "
                "set file.users or file.users_per_instance"
            )
        return Arrangement(letters, leaf.shape, split, users, group)

    def _size(self, letter: str) -> int:
        return self.stored[self.letters.index(letter)] if letter in self.letters else 1

    @property
    def covariance(self) -> bool:
        return "n" in self.letters

    @property
    def shape(self) -> tuple[int, int, int, int, int]:
        """B, S, K, R and M."""
        users = self._size("k") if self.users is None else len(self.users)
        instances = math.prod([self._size("b"), self._size("t"), users // (self.group or users)])
        return (
            instances,
            self._size("s"),
            self.group or users,
            self._size("r") * self.rrhs,
            self._size("m") // self.rrhs,
        )

    def read(self, leaf: Leaf, first: int, last: int) -> np.ndarray:
        """Instances `first` to `last` as `[B, S, K, R, M]`, or `[B, K, R, M, M]` for covariances."""
        instances, subcarriers, users, rrhs, antennas = self.shape
        each = instances // self._size("b")
        rows = slice(first // each, -(-last // each))
        array = leaf.read(tuple(rows if letter == "b" else slice(None) for letter in self.letters))
        array = array.transpose(sorted(range(array.ndim), key=lambda axis: _ORDER.index(self.letters[axis])))
        array = array.reshape(-1, *(self._size(letter) for letter in "skrmnc"))
        array = array[..., 0] + 1j * array[..., 1] if "c" in self.letters else array[..., 0]
        if self.users is not None:
            array = array[:, :, self.users]
        groups = array.shape[2] // users
        array = (
            array[:, :, : groups * users]
            .reshape(len(array), subcarriers, groups, users, *array.shape[3:])
            .swapaxes(1, 2)
        )
        array = array.reshape(-1, *array.shape[2:])[first - rows.start * each :][: last - first]
        if not self.covariance:
            return array.reshape(-1, subcarriers, users, rrhs, antennas)
        blocks = array.reshape(len(array), users, -1, self.rrhs, antennas, self.rrhs, antennas)
        return np.einsum("bkqrmrn->bkqrmn", blocks).reshape(-1, users, rrhs, antennas, antennas)
