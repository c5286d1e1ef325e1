"""From a stored array's axes to `[B, S, K·A, R, M]`."""

from typing import Any

import numpy as np
from torch import device

from unrolled.errors import InputError
from unrolled.files import guesses, parts
from unrolled.files.marks import padded
from unrolled.files.options import FileOptions
from unrolled.files.tree import Leaf
from unrolled.files.twins import Form
from unrolled.system import checks
from unrolled.system.connection import checked_connection
from unrolled.system.fields import SIZE_LIMITS

_ORDER = "btskarmc_"


def _user_antennas(name: str, letters: str, size: guesses.Sizes, stated: Any) -> int:
    """A: the length of the axis a, or else the `stated` number of consecutive rows along k."""
    if size["a"] > (limit := SIZE_LIMITS["users"]):
        raise InputError(f"{name!r} has {size['a']} antennas per user and the limit is {limit}; mend file.layout")
    each = checks.whole_number("user_antennas", size["a"] if stated is None else stated, 1, limit)
    if "a" in letters and size["a"] != each:
        raise InputError(f"the axis a of {name!r} has length {size['a']}, not {each}; leave system.user_antennas out")
    if "a" not in letters and size["k"] % each:
        raise InputError(
            f"{name!r} has {size['k']} rows, no multiple of user_antennas={each}; give each user that many consecutive "
            "rows, zero for antennas that it lacks, or mark their axis with a in file.layout"
        )
    return each


def _blocks(name: str, size: guesses.Sizes, rrhs: Any, listed: list[int]) -> list[int]:
    """The antennas of each RRH that lies along the axis m."""
    count = checks.whole_number("file.rrhs", (len(listed) or 1) if rrhs is None else rrhs, 1, SIZE_LIMITS["rrhs"])
    if size["r"] > 1 and (listed or count not in (1, size["r"])):
        raise InputError(f"{name!r} already has {size['r']} RRHs; leave out file.rrhs and a list of system.antennas")
    blocks = [size["m"]] if size["r"] > 1 else listed or [size["m"] // count] * count
    if sum(blocks) != size["m"] or (listed and len(listed) != count):
        raise InputError(
            f"the {size['m']} antennas of {name!r} do not split into {count} RRHs of {listed or 'equal size'}; "
            "set file.rrhs to a divisor, or instead list each RRH's antennas, as in 'system.antennas=[4,8,2]'"
        )
    return blocks


class Arrangement:
    """How to read a stored array as channels, or as covariances if its layout has `m` twice.

    `stated` is the number of a user's antennas or None, and `listed` may hold the number of each RRH's.
    """

    def __init__(
        self, leaf: Leaf, name: str, letters: str, options: FileOptions, stated: Any, listed: list[int]
    ) -> None:
        self.letters, self.stored, self.covariance = letters, leaf.shape, letters.count("m") > 1
        self.size = size = guesses.sizes_of(letters, leaf.shape)
        if "c" in letters and (size["c"] != 2 or leaf.kind != "real"):
            raise InputError(f"the axis c of {name!r} must hold the two parts of a real array; mend file.layout")
        if self.covariance and (size["n"] != size["m"] or {"s", "p"} & set(letters)):
            raise InputError(f"{name!r} is no stack of square covariances; mark a further axis of antennas with p")
        self.form = parts.given_form(options.parts, Form())  # of the parts along the axis c
        self.blocks = _blocks(name, size, options.rrhs, listed)
        self.user_antennas = each = _user_antennas(name, letters, size, stated)
        self.stored_users = count = size["k"] * size["a"] // each
        listed_users = [checks.whole_number("an entry of file.users", k, 0, count - 1) for k in options.users or ()]
        self.users: list[int] | slice = listed_users or slice(None)  # indexes the stored users
        self.chosen = users = len(listed_users) or count
        self.dealt = options.users_per_instance is not None  # whether the chosen users make several instances
        if self.dealt:
            users = checks.whole_number("file.users_per_instance", options.users_per_instance, 1, users)
        elif users > (most := SIZE_LIMITS["users"] // each):
            whose = f" with {each} antennas each" if each > 1 else ""
            raise InputError(
                f"{name!r} has {users} users{whose} and the limit is {most}; set file.users or file.users_per_instance"
            )
        instances = size["b"] * size["t"] * (self.chosen // users)
        self.shape = instances, size["s"], users, size["r"] * len(self.blocks), max(self.blocks)  # B, S, K, R and M

    def _dealt(self, array: np.ndarray) -> np.ndarray:
        """`[n, stored users, ...]` as `[n·groups, K, ...]`, without the users who are not chosen or fill no group."""
        users = self.shape[2]
        return array[:, self.users][:, : self.chosen // users * users].reshape(-1, users, *array.shape[2:])

    def per_instance(self, array: np.ndarray) -> np.ndarray:
        """`[1 or the length of b, stored users, ...]` as `[B, K, ...]`."""
        return self._dealt(array.repeat(self.size["b"] * self.size["t"] // len(array), 0))

    def links(self, array: np.ndarray) -> np.ndarray:
        """One value for each stored user and RRH as `[K, R]` or `[B, K, R]`. Any other shape stays as it is."""
        shared = (self.stored_users, self.shape[3])
        if padded(array.shape, 2) == shared and self.shape[2] == self.chosen:
            return array.reshape(shared)[self.users]
        fits = padded(array.shape, 2) == shared or padded(array.shape, 3) == (self.size["b"], *shared)
        return self.per_instance(array.reshape(-1, *shared)) if fits else array

    def wiring(self, connection: Any) -> Any:
        """A mask for one RF chain as `[(B,) R, M, 1]`, whichever axes MATLAB dropped. Anything else stays as it is."""
        if isinstance(connection, str):
            return connection
        mask, shared = checks.as_array("connection", connection), (*self.shape[3:], 1)
        fitting = [shape for shape in (shared, (self.shape[0], *shared)) if padded(mask.shape, len(shape)) == shape]
        return mask.reshape(fitting[0]) if fitting and mask.ndim > 1 else connection

    def unequal_wiring(self, connection: Any, rf_chains: Any) -> np.ndarray:
        """`connection` as a mask that leaves out the antennas with which the smaller RRHs are padded."""
        chains = checks.whole_number("rf_chains", rf_chains, 1, SIZE_LIMITS["rf_chains"])
        wired = checked_connection(connection, dict(zip("BSKRMN", (*self.shape, chains), strict=True)), device("cpu"))
        counts, antenna, chain = np.reshape(self.blocks, (-1, 1, 1)), *np.ogrid[: max(self.blocks), :chains]
        used = np.minimum(counts, chains)  # an RRH has no more RF chains than antennas
        named = {"full": chain < used, "subarray": chain == antenna * used // counts}
        return (antenna < counts) & (named[wired] if isinstance(wired, str) else wired.numpy())

    def read(self, leaf: Leaf, first: int, last: int) -> np.ndarray:
        """Instances `first` to `last` as `[B, S, K·A, R, M]`, or `[B, K·A, R, M, M]` for covariances."""
        instances, subcarriers, users, rrhs, antennas = self.shape
        outer, letters = self.letters.find("b"), self.letters.replace("p", "m")
        each = instances // self.stored[outer] if outer >= 0 else instances
        rows = slice(first // each, -(-last // each))
        array = leaf.read(tuple(rows if axis == outer else slice(None) for axis in range(len(letters))))
        array = array.transpose(sorted(range(array.ndim), key=lambda axis: _ORDER.index(letters[axis])))
        array = array.reshape(-1, subcarriers, self.stored_users, self.user_antennas, *(self.size[c] for c in "rmnc"))
        array = parts.combine(array[..., 0], array[..., 1], self.form) if "c" in letters else array[..., 0]
        array = self._dealt(array.swapaxes(1, 2)).swapaxes(1, 2)[first - rows.start * each :][: last - first]
        padding = np.cumsum(self.blocks).repeat(antennas - np.array(self.blocks))
        for axis in (-2, -1)[: 1 + self.covariance] if padding.size else ():
            array = np.insert(array, padding, 0, axis)
        receivers, split = users * self.user_antennas, len(self.blocks)
        if not self.covariance:
            return array.reshape(-1, subcarriers, receivers, rrhs, antennas)
        blocks = array.reshape(len(array), receivers, -1, split, antennas, split, antennas)
        return np.einsum("bkqrmrn->bkqrmn", blocks).reshape(-1, receivers, rrhs, antennas, antennas)
