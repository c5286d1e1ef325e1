"""The keys that commands share: the device, and the problem from a file or from the channel model."""

import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch

from unrolled.channels.scenarios import SIZES, Scenario, find_scenario
from unrolled.errors import InputError
from unrolled.files.options import FileOptions
from unrolled.files.source import ProblemFile
from unrolled.files.system_options import UNITS_REMEDY, resolve_system
from unrolled.system import advice
from unrolled.system.connection import described_wiring
from unrolled.system.draws import Seed
from unrolled.system.fields import FIELDS
from unrolled.system.problem import Problem
from unrolled.system.serving import set_sizes


def device(config: dict[str, Any]) -> torch.device:
    """The configured device, once it has shown that it can hold float64."""
    try:
        torch.zeros(1, dtype=torch.float64, device=config["device"]).cpu()
        return torch.device(config["device"])
    except (RuntimeError, AssertionError, TypeError, ImportError):
        raise InputError(f"device {config['device']!r} is not available with float64; set device=cpu") from None


def system(config: dict[str, Any]) -> dict[str, Any]:
    """The `system.*` keys that belong to the problem."""
    return {name: value for name, value in config["system"].items() if name not in ("uplink_noise", "subcarriers")}


def scenario(config: dict[str, Any]) -> Scenario:
    """The configured scenario, by default the paper's."""
    return find_scenario("paper" if config["scenario"] is None else config["scenario"])


def generated_problem(config: dict[str, Any], count: int, seed: Seed) -> Problem:
    """The configured system on `count` channels of the configured scenario."""
    h, usual = scenario(config).draw(count, seed, config["system"])
    given = {name: value for name, value in system(config).items() if name not in SIZES}
    return Problem(h, **resolve_system(given, usual, {}))


def check_not_generated(config: dict[str, Any]) -> None:
    """Refuse the keys that only generated channels have."""
    for key, value in (("scenario", config["scenario"]), ("system.subcarriers", config["system"]["subcarriers"])):
        if value is not None:
            raise InputError(f"{key} is for generated channels and input gives a file; leave one of them out")


def open_input(config: dict[str, Any], stack: ExitStack) -> ProblemFile:
    """The `input` file. Prints how it was read, and warns of what was assumed."""
    check_not_generated(config)
    file = ProblemFile(Path(config["input"]), stack, FileOptions(**config["file"]), system(config))
    print(f"{file.describe()}\n{describe(file.first.problem, len(file))}", flush=True)
    for message in file.warnings():
        warn(message)
    return file


def warn(message: str) -> None:
    """Print a warning on a line of its own."""
    print("warning:", " ".join(message.split()), file=sys.stderr)


def warn_about_units(problem: Problem) -> None:
    """Print a warning if gains, power and noise do not fit together."""
    if message := advice.about_units(problem, UNITS_REMEDY):
        warn(message)


def read_input(config: dict[str, Any], most: int | None = None) -> tuple[Problem, Any]:
    """The first `most` usable instances of the `input` file, and their true channels if it holds them."""
    with ExitStack() as stack:
        file = open_input(config, stack)
        problem, instances, truth = file.read(0, int((~file.skipped).nonzero()[0][:most][-1]) + 1)
        if 1 < len(problem) < len(file):
            print(f"Using the first {len(problem)} instances")
    if message := advice.about_unreachable(problem, instances):
        warn(message)
    return problem, truth


def describe(problem: Problem, count: int) -> str:
    """Sizes and settings in two lines."""

    def values(name: str) -> str:
        tensor = getattr(problem, name)
        if (tensor == tensor.flatten()[0]).all():
            return f"{float(tensor.flatten()[0]):g}"
        if FIELDS[name].by_instance(tensor):
            return "per instance"
        return "[" + ", ".join(f"{value:g}" for value in tensor.tolist()) + "]"

    sizes = [f"B={count} instances", *[f"S={problem.subcarriers} subcarriers"] * problem.wideband]
    sizes += [
        f"K={problem.users} users",
        f"R={problem.rrhs} RRHs",
        f"M={problem.antennas} antennas",
        f"N={problem.rf_chains} RF chains",
    ]
    if problem.user_antennas > 1:
        sizes.append(f"A={problem.user_antennas} antennas and D={problem.streams} streams per user")
    limits = ("power", "noise", "capacity", "weights", *problem.optional_limits)
    settings = [problem.objective, *(f"{name} {values(name)}" for name in limits)]
    settings += ["limits pooled over subcarriers"] * problem.pooled
    settings += [f"{problem.phase_bits}-bit phases"] * bool(problem.phase_bits)
    if problem.serving is not None:
        settings.append(f"each user served by {set_sizes(problem.serving)} of the RRHs")
    settings += ["sub-arrays"] * problem.subarray
    if problem.mask is not None:
        settings.append(described_wiring(problem.mask))
    if problem.compression == "multivariate":
        settings.append("multivariate compression")
    settings += ["given analog stage"] * (problem.rf is not None) + ["estimated channels"] * (problem.error is not None)
    return ", ".join(sizes) + "\n" + ", ".join(settings)
