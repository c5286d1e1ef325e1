"""What a file holds, and the ways in which it can plausibly be read."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from unrolled.errors import InputError
from unrolled.files import beside, channel, guesses, leftovers, parts, system_options
from unrolled.files.containers import open_tree
from unrolled.files.layout import ranked
from unrolled.files.marks import check_format, marked_kind
from unrolled.files.options import CONVENTIONS, FileOptions
from unrolled.files.source import ProblemFile, default_variable
from unrolled.files.tree import Leaf, leaves
from unrolled.system import advice
from unrolled.system.problem import Problem

_MOST, _MOST_VARIABLES = 6, 4
_MARGIN, _MARGIN_WITH_SIZES = 2.0, 3.5
"""How much more unlikely than the best a reading may be. Known sizes leave few, so rarer ones are worth showing."""
_PREVIEW = 64
_RADIO = {"power_dbm": 30, "noise_dbm": -94}
"""Stand-ins for gains that include path loss: 1 W, and the noise of 20 MHz at a noise figure of 7 dB."""


@dataclass(frozen=True)
class Reading:
    """Keys with which the file gives a valid problem."""

    options: FileOptions
    system: dict[str, Any]
    conventions: tuple[str | None, ...]  # the values of `file.convention` to choose from, the likelier first
    problem: Problem  # the first few instances
    instances: int
    remarks: tuple[str, ...]


def _is_hermitian(leaf: Leaf, layout: str) -> bool:
    values, long = np.nan_to_num(parts.sample(leaf).astype(complex)), np.flatnonzero(np.array(leaf.shape) > 1)
    other = values.swapaxes(long[layout.index("m")], long[layout.rindex("m")]).conj()
    return other.shape == values.shape and bool(np.allclose(values, other, 0, 1e-4 * np.abs(values).max()))


def _may_be_channel(name: str, leaf: Leaf) -> bool:
    """Whether a real array is named like a channel, or has an axis for the two parts."""
    long = [size for size in leaf.shape if size > 1]
    return leaf.numeric and len(long) > 1 and (guesses.name_rank(name) < 0 or (len(long) > 2 and 2 in long))


class Inspection:
    """An open file. The keys in `options` and `system` hold for every reading."""

    def __init__(self, path: Path, stack: ExitStack, options: FileOptions, system: Mapping[str, Any]) -> None:
        self.path, self.stack, self.options = path, stack, options
        self.system = {name: value for name, value in system.items() if value is not None and name != "subcarriers"}
        self.chooses_users = bool(options.users or options.users_per_instance)
        stored = {"rrhs": system.get("rrhs") or options.rrhs} | ({"users": None} if self.chooses_users else {})
        self.asked = ", ".join(f"system.{key}={system[key]}" for key in guesses.SIZE_KEYS.values() if system.get(key))
        self.tree = open_tree(path, stack)
        self.variables = dict(leaves(self.tree))
        self.known, self.stated = guesses.known_sizes({**system, **stored}), leftovers.stated_sizes(self.variables)
        self._channel = partial(channel.find_channel, self.tree, path=path, options=options, stack=stack)
        self.objections = dict[str, str]()  # why each variable that was tried has no reading
        self.untried = [options.name] if options.name else self._names()

    def _names(self) -> list[str]:
        """The values of `file.variable` to try, the likeliest first."""
        arrays = channel.arrays_of(self.tree, self.path)
        likely = channel.candidates(arrays)
        try:
            default = [default_variable(self.tree, self.path)]
        except InputError as error:
            default, likely = [], likely or {name: leaf for name, leaf in arrays.items() if _may_be_channel(name, leaf)}
            self.objections |= {} if likely else {"": str(error)}
        if default and (marked_kind(self.tree) or "h_true" in likely or "rf" in likely):
            return default
        stacks = channel.groups(self.tree, likely, self.path)
        inside = {part for name in stacks if "{:}" in name for part in self._channel(name).used}
        others = sorted([*stacks, *(name for name in likely if name not in inside)], key=guesses.name_rank)
        return list(dict.fromkeys([*default, *others]))

    def _choices(self, found: channel.Channel) -> list[dict[str, Any]]:
        """The keys of each likely reading: a layout, and those that make it give the known sizes."""
        given, sizes = self.options.layout, (self.known, self.stated)
        native = beside.native_layout(found, marked := marked_kind(self.tree) is not None, self.system)
        leaf, layout = channel.reshaped(found, self.options.shape, given and given.lower())
        if native and not given and (marked or {} in guesses.fits(guesses.sizes_of(native, leaf.shape), self.known)):
            return [{}]
        if layout:
            ways = ranked(leaf, *sizes, found.name, layout) or [(0, {})]
        elif not (ways := [way for way in ranked(leaf, *sizes, square=True) if _is_hermitian(leaf, way[1]["layout"])]):
            ways = ranked(leaf, *sizes, found.name)
            for each in guesses.with_part_axis(leaf).values():
                split = ranked(each, *sizes, found.name)
                ways += [(score, keys | {"shape": list(each.shape)}) for score, keys in split if "c" in keys["layout"]]
        if self.asked and not ways:
            raise InputError(
                f"no order of the axes of {found.name!r} {list(leaf.shape)} gives {self.asked}; check those, "
                "and for RRHs of unequal size list each one's antennas, as in 'system.antennas=[4,8,2]'"
            )
        ways.sort(key=lambda way: way[0])
        margin = _MARGIN_WITH_SIZES if self.known else _MARGIN
        return [keys for score, keys in ways if score < ways[0][0] + margin] or [{}]

    def _reading(self, options: FileOptions, keys: dict[str, Any]) -> Reading:
        """`options` with `keys`, and with the further ones that the file needs."""
        system = self.system | ({"user_antennas": keys.pop("user_antennas")} if "user_antennas" in keys else {})
        keys |= {"users_per_instance": options.users_per_instance} if self.chooses_users else {}
        options, remarks = replace(options, **keys), []
        file = ProblemFile(self.path, self.stack, options, system, self.tree)
        if file.sizes["antennas"] == 1 and "rf_chains" not in {*system, *file.beside.settings}:
            system["rf_chains"] = 1
            file = ProblemFile(self.path, self.stack, options, system, self.tree)
        problem, instances = file.preview(_PREVIEW), len(file) if options.skip_nan else file.instances
        if units := advice.about_units(problem, system_options.UNITS_REMEDY):
            extra = {} if file.settled & {"power", "noise"} else self._units(problem)
            own = " and ".join(f"system.{key}" for key in extra)
            remarks.append(f"the gains do not fit the default power and noise; put your own {own}" if extra else units)
            system |= extra
        real = not problem.h.imag.any()
        ways, used = guesses.with_part_axis(file.channel.leaf), (file.leaf.shape, file.arrangement.letters.find("c"))
        remarks += [how for how, each in ways.items() if (each.shape, each.axes.find("c")) == used]
        remarks += ["this reads it as a real channel"] * real + file.assumptions()
        # A matrix with a row for each user mostly stands for y = Hx.
        rows = file.layout.find("a" if "a" in file.layout else "k") < file.layout.find("m")
        choices = (options.convention,) if file.knows_convention or real else tuple(sorted(CONVENTIONS, reverse=rows))
        return Reading(options, system, choices, problem, instances, tuple(remarks))

    @staticmethod
    def _units(problem: Problem) -> dict[str, Any]:
        """Stand-ins for power and noise that fit the gains."""
        radio = system_options.resolve_system(_RADIO, {}, {})
        if not advice.about_units(problem.replace(power=radio["power"], noise=radio["noise"])):
            return dict(_RADIO)
        sizes = problem.h.abs()
        return {"noise": float(f"{float(sizes[sizes > 0].median()) ** 2:.0e}")}

    def _readings_of(self, name: str) -> list[Reading]:
        """The likeliest readings of one variable. If all of them fail, the error is that of the first."""
        check_format(self.tree, self.path, "problem")
        found, readings, errors = self._channel(name), list[Reading](), []
        gaps = not np.isfinite(parts.sample(found.leaf)).all()
        given = replace(self.options, variable=name, skip_nan=self.options.skip_nan or gaps)
        for keys in self._choices(found)[: 3 * _MOST]:
            try:
                if len(readings) < _MOST:
                    readings.append(self._reading(given, keys))
            except InputError as error:
                errors.append(error)
        if not readings:
            raise errors[0]
        return readings

    def readings(self) -> list[Reading]:
        """The few likeliest readings, by variable. Variables without one go to `objections`."""
        found = list[list[Reading]]()
        while self.untried and len(found) < _MOST_VARIABLES:
            try:
                found.append(self._readings_of(name := self.untried.pop(0)))
            except InputError as error:
                self.objections[name] = str(error)
        # Each variable gets one reading, and those with the likeliest names share the rest.
        ranks = [guesses.name_rank(str(each[0].options.name)) for each in found]
        share = max(2, (_MOST - len(found)) // ranks.count(min(ranks)) + 1) if found else 0
        return [r for each, rank in zip(found, ranks, strict=True) for r in each[: share if rank == min(ranks) else 1]]
