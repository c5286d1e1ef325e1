"""What a file holds, and the ways in which it can plausibly be read."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from unrolled.errors import InputError
from unrolled.files import beside, channel, guesses, leftovers, parts, system_options
from unrolled.files.containers import open_tree
from unrolled.files.layout import axes_of, ranked
from unrolled.files.marks import check_format, marked_kind
from unrolled.files.options import CONVENTIONS, FileOptions
from unrolled.files.source import ProblemFile, default_variable
from unrolled.files.tree import Leaf, leaves
from unrolled.system import advice, checks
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
        self.tree = open_tree(path, stack)
        self.variables = dict(leaves(self.tree))
        self.known, self.stated = guesses.known_sizes({**system, **stored}), leftovers.stated_sizes(self.variables)
        self._channel = partial(channel.find_channel, self.tree, path=path, options=options, stack=stack)
        self.objections, self.untried = list[str](), list[str]()  # the second holds further possible channels

    def _names(self) -> list[str]:
        """The values of `file.variable` to try."""
        if self.options.name:
            return [self.options.name]
        try:
            default = [default_variable(self.tree, self.path)]
        except InputError as error:
            default = []
            self.objections.append(str(error))
        likely = channel.candidates(self.variables)
        if not likely and not default:
            likely = {name: leaf for name, leaf in self.variables.items() if _may_be_channel(name, leaf)}
        if default and (len(likely) < 2 or marked_kind(self.tree) or "h_true" in likely or "rf" in likely):
            return default
        stacks = channel.groups(self.tree, likely, self.path)
        inside = {part for name in stacks if "{:}" in name for part in self._channel(name).used}
        others = sorted([*stacks, *(name for name in likely if name not in inside)], key=guesses.name_rank)
        return list(dict.fromkeys([*default, *others]))

    def _choices(self, found: channel.Channel, options: FileOptions) -> list[FileOptions]:
        """`options` with each likely layout and shape."""
        native = beside.native_layout(found, marked := marked_kind(self.tree) is not None, self.system)
        leaf = channel.reshaped(found, options.shape, options.layout)[0]
        fits = native and (marked or guesses.fitted(guesses.sizes_of(native, leaf.shape), self.known) is not None)
        if options.layout or fits:
            return [options]
        squares = ranked(leaf, self.known, self.stated, square=True)
        scored = [(score, layout, options.shape) for score, layout in squares if _is_hermitian(leaf, layout)]
        shapes = [(leaf, options.shape), *((each, list(each.shape)) for each in guesses.with_part_axis(leaf).values())]
        for each, shape in [] if scored else shapes:
            orders = ranked(each, self.known, self.stated, found.name)
            scored += [(score, layout, shape) for score, layout in orders if each is leaf or "c" in layout]
        scored.sort(key=lambda entry: entry[0])
        kept = [entry for entry in scored if entry[0] < scored[0][0] + (_MARGIN_WITH_SIZES if self.known else _MARGIN)]
        sizes = ", ".join(f"system.{guesses.SIZE_KEYS[letter]}={count}" for letter, count in self.known.items())
        if sizes and not kept:
            raise InputError(f"no order of the axes of {found.name!r} {list(leaf.shape)} gives {sizes}; check those")
        return [replace(options, layout=layout, shape=shape) for _, layout, shape in kept] or [options]

    def _reading(self, found: channel.Channel, options: FileOptions) -> Reading:
        """`options` with the further keys that the file needs."""
        system, remarks = dict(self.system), []
        if options.layout != self.options.layout:
            leaf = channel.reshaped(found, options.shape, None)[0]
            size = guesses.sizes_of(axes_of(options.layout, leaf, found.name, self.known).letters, leaf.shape)
            needed: dict[str, Any] = guesses.fitted(size, self.known) or {}
            if size["k"] * size["a"] > checks.SIZE_LIMITS["users"] and not self.chooses_users:
                needed.setdefault("users_per_instance", system_options.PAPER_SIZES["users"])
            options = replace(options, **needed)
        file = ProblemFile(self.path, self.stack, options, system, self.tree)
        if file.sizes["antennas"] == 1 and "rf_chains" not in {*system, *file.beside.settings}:
            system["rf_chains"] = 1
            file = ProblemFile(self.path, self.stack, options, system, self.tree)
        problem, instances = file.preview(_PREVIEW), len(file) if options.skip_nan else file.instances
        if units := advice.about_units(problem, system_options.UNITS_REMEDY):
            extra = {} if file.settled & {"power", "noise"} else self._units(problem)
            keys = " and ".join(f"system.{key}" for key in extra)
            remarks.append(f"the gains do not fit the default power and noise; put your own {keys}" if extra else units)
            system |= extra
        real = not problem.h.imag.any()
        ways, used = guesses.with_part_axis(found.leaf), (file.leaf.shape, file.axes.letters.find("c"))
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

    def _readings_of(self, name: str) -> Iterator[Reading]:
        found = self._channel(name)
        gaps = not np.isfinite(parts.sample(found.leaf)).all()
        given = replace(self.options, variable=name, skip_nan=self.options.skip_nan or gaps)
        for options in self._choices(found, given)[: 3 * _MOST]:
            try:
                yield self._reading(found, options)
            except InputError as error:
                self.objections.append(str(error))

    def readings(self) -> list[Reading]:
        """The few likeliest readings, by variable. Those that fail go to `objections`."""
        found, self.untried = list[list[Reading]](), self._names()
        while self.untried and len(found) < _MOST_VARIABLES:
            name = self.untried.pop(0)
            try:
                check_format(self.tree, self.path, "problem")
                found += filter(None, [list(itertools.islice(self._readings_of(name), _MOST))])
            except InputError as error:
                self.objections.append(str(error))
        # Each variable gets one reading, and those with the likeliest names share the rest.
        ranks = [guesses.name_rank(str(each[0].options.name)) for each in found]
        share = max(2, (_MOST - len(found)) // ranks.count(min(ranks)) + 1) if found else 0
        return [r for each, rank in zip(found, ranks, strict=True) for r in each[: share if rank == min(ranks) else 1]]
