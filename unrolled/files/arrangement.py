"""From a stored array's axes to `[B, S, K, R, M]`."""

import math
from dataclasses import dataclass

import numpy as np

from unrolled.errors import InputError
from unrolled.files import parts
from unrolled.files.options import FileOptions
from unrolled.files.tree import Leaf
from unrolled.files.twins import Form
from unrolled.system import checks

_ORDER = "btskrmnc_"


@dataclass(frozen=True)
class Arrangement:
    """How to read a stored array as channels, or as covariances if its layout has `m` twice."""

    letters: str
    stored: tuple[int, ...]
    rrhs: int  # how many RRHs the stored antenna axis is split into
    users: list[int] | None
    group: int | None  # users per instance, where the stored users are dealt into instances
    form: Form  # of the parts along the axis c

    @staticmethod
    def of(leaf: Leaf, name: str, letters: str, options: FileOptions) -> "Arrangement":
        rrhs, users, group = options.rrhs, options.users, options.users_per_instance
        sizes = dict(zip(letters, leaf.shape, strict=True))
        if sizes.get("_", 1) > 1:
            raise InputError(f"{name!r} has {sizes['_']} antennas per user and the model has one; save one of them")
        if "c" in sizes and (sizes["c"] != 2 or leaf.kind != "real"):
            raise InputError(f"the axis c of {name!r} must hold the two parts of a real array; mend file.layout")
        if "n" in sizes and (sizes["n"] != sizes.get("m") or "s" in sizes):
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
        return Arrangement(letters, leaf.shape, split, users, group, parts.given_form(options.parts, Form()))

    def size(self, letter: str) -> int:
        """The length of a stored axis."""
        return self.stored[self.letters.index(letter)] if letter in self.letters else 1

    @property
    def covariance(self) -> bool:
        return "n" in self.letters

    @property
    def shape(self) -> tuple[int, int, int, int, int]:
        """B, S, K, R and M."""
        users = self.size("k") if self.users is None else len(self.users)
        instances = math.prod([self.size("b"), self.size("t"), users // (self.group or users)])
        return (
            instances,
            self.size("s"),
            self.group or users,
            self.size("r") * self.rrhs,
            self.size("m") // self.rrhs,
        )

    def read(self, leaf: Leaf, first: int, last: int) -> np.ndarray:
        """Instances `first` to `last` as `[B, S, K, R, M]`, or `[B, K, R, M, M]` for covariances."""
        instances, subcarriers, users, rrhs, antennas = self.shape
        each = instances // self.size("b")
        rows = slice(first // each, -(-last // each))
        array = leaf.read(tuple(rows if letter == "b" else slice(None) for letter in self.letters))
        array = array.transpose(sorted(range(array.ndim), key=lambda axis: _ORDER.index(self.letters[axis])))
        array = array.reshape(-1, *(self.size(letter) for letter in "skrmnc"))
        array = parts.combine(array[..., 0], array[..., 1], self.form) if "c" in self.letters else array[..., 0]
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
