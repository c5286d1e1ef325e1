"""From a stored array's axes to `[B, S, K·A, R, M]`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from unrolled.errors import InputError
from unrolled.files import parts
from unrolled.files.marks import padded
from unrolled.files.options import FileOptions
from unrolled.files.tree import Leaf
from unrolled.files.twins import Form
from unrolled.system import checks

_ORDER = "btskarmnc_"


def _user_antennas(name: str, sizes: dict[str, int], stated: Any) -> int:
    """A: the length of the axis a, or else the `stated` number of consecutive rows along k."""
    if stated is None:
        return sizes.get("a", 1)
    each = checks.whole_number("user_antennas", stated, 1, checks.SIZE_LIMITS["users"])
    if sizes.get("a", each) != each:
        raise InputError(f"the axis a of {name!r} has length {sizes['a']}, not {each}; leave system.user_antennas out")
    if "a" not in sizes and sizes.get("k", 1) % each:
        raise InputError(
            f"{name!r} has {sizes.get('k', 1)} rows, no multiple of user_antennas={each}; "
            "give each user that many consecutive rows, zero for antennas that it lacks, or mark their axis with a "
            "in file.layout"
        )
    return each


@dataclass(frozen=True)
class Arrangement:
    """How to read a stored array as channels, or as covariances if its layout has `m` twice."""

    letters: str
    stored: tuple[int, ...]
    rrhs: int  # how many RRHs the stored antenna axis is split into
    user_antennas: int
    users: list[int] | slice  # indexes the stored users
    chosen: int  # how many that leaves
    group: int | None  # users per instance, where the stored users are dealt into instances
    form: Form  # of the parts along the axis c

    @staticmethod
    def of(leaf: Leaf, name: str, letters: str, options: FileOptions, user_antennas: Any = None) -> "Arrangement":
        rrhs, users, group = options.rrhs, options.users, options.users_per_instance
        sizes = dict(zip(letters, leaf.shape, strict=True))
        each = _user_antennas(name, sizes, user_antennas)
        count, most = sizes.get("k", 1) * sizes.get("a", 1) // each, checks.SIZE_LIMITS["users"] // each
        if not most:
            limit = checks.SIZE_LIMITS["users"]
            raise InputError(f"{name!r} has {each} antennas per user and the limit is {limit}; mend file.layout")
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
            users = [checks.whole_number("an entry of file.users", user, 0, count - 1) for user in users]
            count = len(users)
        if group is not None:
            group = checks.whole_number("file.users_per_instance", group, 1, count)
        elif count > most:
            whose = f" with {each} antennas each" if each > 1 else ""
            raise InputError(
                f"{name!r} has {count} users{whose} and the limit is {most}; set file.users or file.users_per_instance"
            )
        form = parts.given_form(options.parts, Form())
        return Arrangement(letters, leaf.shape, split, each, users or slice(None), count, group, form)

    def size(self, letter: str) -> int:
        """The length of a stored axis."""
        return self.stored[self.letters.index(letter)] if letter in self.letters else 1

    @property
    def stored_users(self) -> int:
        """How many users the array holds, before any are chosen or dealt."""
        return self.size("k") * self.size("a") // self.user_antennas

    @property
    def covariance(self) -> bool:
        return "n" in self.letters

    @property
    def shape(self) -> tuple[int, int, int, int, int]:
        """B, S, K, R and M."""
        users = self.group or self.chosen
        instances = self.size("b") * self.size("t") * (self.chosen // users)
        return instances, self.size("s"), users, self.size("r") * self.rrhs, self.size("m") // self.rrhs

    def _dealt(self, array: np.ndarray) -> np.ndarray:
        """`[n, stored users, ...]` as `[n·groups, K, ...]`, without the users who are not chosen or fill no group."""
        users = self.shape[2]
        return array[:, self.users][:, : self.chosen // users * users].reshape(-1, users, *array.shape[2:])

    def per_instance(self, array: np.ndarray) -> np.ndarray:
        """`[1 or the length of b, stored users, ...]` as `[B, K, ...]`."""
        return self._dealt(array.repeat(self.size("b") * self.size("t") // len(array), 0))

    def links(self, array: np.ndarray) -> np.ndarray:
        """One value for each stored user and RRH as `[K, R]` or `[B, K, R]`. Any other shape stays as it is."""
        shared = (self.stored_users, self.shape[3])
        if padded(array.shape, 2) == shared and self.shape[2] == self.chosen:
            return array.reshape(shared)[self.users]
        fits = padded(array.shape, 2) == shared or padded(array.shape, 3) == (self.size("b"), *shared)
        return self.per_instance(array.reshape(-1, *shared)) if fits else array

    def wiring(self, connection: Any) -> Any:
        """A mask for one RF chain as `[(B,) R, M, 1]`, whichever axes MATLAB dropped. Anything else stays as it is."""
        if isinstance(connection, str):
            return connection
        mask, shared = checks.as_array("connection", connection), (*self.shape[3:], 1)
        fitting = [shape for shape in (shared, (self.shape[0], *shared)) if padded(mask.shape, len(shape)) == shape]
        return mask.reshape(fitting[0]) if fitting and mask.ndim > 1 else connection

    def read(self, leaf: Leaf, first: int, last: int) -> np.ndarray:
        """Instances `first` to `last` as `[B, S, K·A, R, M]`, or `[B, K·A, R, M, M]` for covariances."""
        instances, subcarriers, users, rrhs, antennas = self.shape
        each = instances // self.size("b")
        rows = slice(first // each, -(-last // each))
        array = leaf.read(tuple(rows if letter == "b" else slice(None) for letter in self.letters))
        array = array.transpose(sorted(range(array.ndim), key=lambda axis: _ORDER.index(self.letters[axis])))
        array = array.reshape(-1, subcarriers, self.stored_users, self.user_antennas, *map(self.size, "rmnc"))
        array = parts.combine(array[..., 0], array[..., 1], self.form) if "c" in self.letters else array[..., 0]
        array = self._dealt(array.swapaxes(1, 2)).swapaxes(1, 2)[first - rows.start * each :][: last - first]
        receivers = users * self.user_antennas
        if not self.covariance:
            return array.reshape(-1, subcarriers, receivers, rrhs, antennas)
        blocks = array.reshape(len(array), receivers, -1, self.rrhs, antennas, self.rrhs, antennas)
        return np.einsum("bkqrmrn->bkqrmn", blocks).reshape(-1, receivers, rrhs, antennas, antennas)
