"""One point of one curve of the paper's figures: simulating it, and keeping the result."""

from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrolled.channels.one_ring import draw_channels, random_channels, random_covariances
from unrolled.export.manifest import load_network
from unrolled.network.module import UnrolledWMMSE
from unrolled.reference import baselines
from unrolled.reference.alternation import REVISION, Schedule
from unrolled.reference.methods import random_stage, solve_by_name
from unrolled.solving import solve
from unrolled.storage import cached_arrays
from unrolled.studies.estimated import estimated_problem
from unrolled.system.design import Design
from unrolled.system.phases import fourier_columns
from unrolled.system.problem import Problem
from unrolled.system.report import evaluate

USERS, RRHS = 4, 2
UPLINK_NOISES = (0.0, 1.0)
_METRICS = ("sum_rate", "energy_efficiency")
_DESIGN = ("rf", "digital", "quantization")


@dataclass(frozen=True)
class Point:
    """A method on one system. With `estimated`, it covers both uplink noises.

    A fully digital point reaches the sum rates of `hybrids`, which are points on the same channels.
    """

    method: str
    objective: str = "sum_rate"
    estimated: bool = False
    snr_db: float = 10
    capacity: float = 5
    rf_chains: int = 2
    antennas: int = 10
    hybrids: tuple["Point", ...] = ()


@dataclass(frozen=True)
class Simulation:
    """How much is simulated at each point. All points share their random draws, so curves differ by method alone.

    Attributes:
        draws: Channels under perfect CSI.
        geometries: Covariance draws under imperfect CSI.
        samples: T, the channels per geometry that the analog stage is designed on.
        slots: Fresh channels per geometry that it is then tested on.
        rounds: Rounds of the reference.
    """

    draws: int
    geometries: int
    samples: int
    slots: int
    rounds: int
    seed: int = 0
    model: str | None = None
    device: str = "cpu"

    @cached_property
    def network(self) -> UnrolledWMMSE:
        """The torch network of `model`, which is read once for all points."""
        return load_network(self.model)


def _problem(point: Point, h: Tensor, run: Simulation) -> Problem:
    return Problem(
        h.to(run.device), point.rf_chains, 10 ** (point.snr_db / 10), point.capacity, objective=point.objective
    )


def by_network(problem: Problem, run: Simulation) -> Design:
    """In torch, also with an export's weights: the export itself serves only one of the figures' systems."""
    return solve(problem, model=run.network, backend="torch")


def _solve(problem: Problem, method: str, run: Simulation, hybrids: Iterable[Design] = ()) -> Design:
    if method == "fully_digital":
        return solve_by_name(problem, method, Schedule(run.rounds), hybrids=hybrids)
    if method == "network":
        return by_network(problem, run)
    return solve(problem, method, rounds=run.rounds, seed=run.seed)


def _perfect(point: Point, run: Simulation, hybrids: Iterable[Design]) -> dict[str, Tensor]:
    problem = _problem(point, random_channels(run.draws, USERS, RRHS, point.antennas, seed=(run.seed, 0)), run)
    design = _solve(problem, point.method, run, hybrids)
    report = evaluate(problem, design)
    results = {name: getattr(report, name) for name in _METRICS}
    if point.method != "fully_digital":
        results |= {name: getattr(design, name) for name in _DESIGN}
    return results if design.history is None else results | {"history": design.history}


def _analog_stages(point: Point, covariance: Tensor, run: Simulation) -> list[Tensor]:
    """The method's analog stage for each uplink noise, from the covariances alone."""
    if point.method == "min_estimation_error":
        return [baselines.min_error_stage(covariance, point.rf_chains, noise / USERS) for noise in UPLINK_NOISES]
    samples = _problem(point, draw_channels(covariance, run.samples, seed=(run.seed, 2)), run)
    if point.method == "fully_digital":
        rf = fourier_columns(point.antennas, point.antennas).repeat(run.geometries, RRHS, 1, 1)
    elif point.method == "zero_forcing":
        rf = baselines.covariance_stage(covariance, point.rf_chains)
    elif point.method == "random_rf":
        rf = random_stage(samples, run.seed)
    else:
        rf = _solve(samples, point.method, run).rf
    return [rf] * len(UPLINK_NOISES)


def _imperfect(point: Point, run: Simulation) -> dict[str, Tensor]:
    covariance = random_covariances(run.geometries, USERS, RRHS, point.antennas, seed=(run.seed, 1))
    truth = _problem(point, draw_channels(covariance, run.slots, seed=(run.seed, 3)), run)
    method = point.method if point.method in ("network", "zero_forcing", "fully_digital") else "reference"
    results: dict[str, Tensor] = {}
    for noise, rf in zip(UPLINK_NOISES, _analog_stages(point, covariance, run), strict=True):
        problem = estimated_problem(truth, covariance, rf, noise, run.seed)
        design = _solve(problem, method, run)
        for kind, report in (
            ("bound", evaluate(problem, design)),
            ("true", evaluate(problem, design, true_channel=truth.h)),
        ):
            results |= {f"{name}_{kind}_{noise:g}": getattr(report, name) for name in _METRICS}
    return results


def cached_point(
    folder: Path, settings: dict[str, Any], simulate: Callable[[], dict[str, Tensor]]
) -> dict[str, np.ndarray]:
    """The results of `simulate`, from `folder` if they were made there under the same `settings`."""

    def on_one_thread() -> dict[str, np.ndarray]:
        # One thread everywhere gives the same rounding however the points are spread over processes.
        threads = torch.get_num_threads()
        torch.set_num_threads(1)
        try:
            results = simulate()
        finally:
            torch.set_num_threads(threads)
        return {name: value.cpu().numpy() for name, value in results.items()}

    return cached_arrays(folder, settings, on_one_thread)


def point_results(point: Point, run: Simulation, fingerprint: str, folder: Path) -> dict[str, np.ndarray]:
    """Each draw's results at `point`, from `folder` if they were made there under the same settings.

    `fingerprint` identifies the network's weights.
    """
    unused = ("model", "draws") if point.estimated else ("model", "geometries", "samples", "slots")
    settings = asdict(point) | {name: value for name, value in asdict(run).items() if name not in unused}
    settings["revision"] = None if point.method == "network" else REVISION
    settings["weights"] = fingerprint if point.method == "network" or point.hybrids else None

    def stored_design(hybrid: Point) -> Design:
        arrays = point_results(hybrid, run, fingerprint, folder)
        rf, digital, quantization = (torch.from_numpy(arrays[name]) for name in _DESIGN)
        return Design(rf, digital, quantization)

    def simulate() -> dict[str, Tensor]:
        return _imperfect(point, run) if point.estimated else _perfect(point, run, map(stored_design, point.hybrids))

    return cached_point(folder, settings, simulate)
