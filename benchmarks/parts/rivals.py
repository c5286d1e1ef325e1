"""Fully digital problems against the field's own method for each. Both sides use one core, and AVX2 at most."""

import os
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

import unrolled
from benchmarks import races, timing
from benchmarks.races import Race
from benchmarks.run import Run, below, figure, percent

EFFORTS = ("instant", "fast")
ROUNDS = (1, 2, 3, 4, 6, 8, 11, 15, 20, 30, 50, 70, 100)
"""The rival gets the first of these that reaches our mean result."""
DETAILS = ("problem", "worst instances", "the rival's rounds", "first call, s", "targets")
MOST_WEIGHTED_TIME = 2
"""Unequal weights with idle users may take so many times as long as equal ones."""


class Floor(NamedTuple):
    """The least shares of a race's `best` in the mean and on single instances, and the least speed-up."""

    mean: float
    worst: float
    speedup: float


class Group(NamedTuple):
    """Races that share their floors. The `worst` instance is that at the given percentile."""

    races: Callable[[Generator, bool], Iterator[Race]]
    instant: Floor
    fast: Floor
    percentile: float = 0


GROUPS = {
    "sum_rate": Group(races.sum_rate_races, Floor(0.997, 0.93, 1.0), Floor(0.9995, 0.99, 0.5), percentile=0.2),
    "convex": Group(races.convex_races, Floor(0.995, 0.98, 0.8), Floor(0.9995, 0.999, 0.8)),
    "cells": Group(races.cell_races, Floor(0.97, 0.92, 5.0), Floor(0.998, 0.96, 3.0)),
}


def _print_race(run: Run, group: Group, race: Race) -> list[str]:
    """Race both efforts and print the row. Return the cells for the table of `DETAILS`."""
    began = time.perf_counter()
    race.ours(effort="instant")
    first_call = time.perf_counter() - began

    @cache
    def rival_mean(rounds: int) -> float:
        return (race.value(race.theirs(rounds)) / race.best).mean()

    cells, worsts, all_rounds, misses = [], [], [], []
    for effort, floor in zip(EFFORTS, (group.instant, group.fast), strict=True):
        ours = partial(race.ours, effort=effort)
        shares = race.value(ours()) / race.best
        mean, worst = shares.mean(), float(np.percentile(shares, group.percentile))
        rounds = next((n for n in ROUNDS if rival_mean(n) >= mean - 1e-4), ROUNDS[-1])
        own, other = timing.median_seconds(ours, partial(race.theirs, rounds))
        figures = {"mean": (mean, floor.mean), "worst": (worst, floor.worst), "speed-up": (other / own, floor.speedup)}
        misses += [f"{effort}: {phrase}" for phrase in below(figures)]
        cells.append(f"{percent(mean, 2)}, {figure(1e6 * own / len(shares))}, {figure(other / own)}")
        worsts.append(percent(worst))
        all_rounds.append(str(rounds))
    run.row(race.problem, race.rival, *cells)
    verdict = run.verdict(race.problem, misses)
    return [race.problem, ", ".join(worsts), ", ".join(all_rounds), f"{first_call:.1f}", verdict]


def _print_weighted(run: Run, rng: Generator) -> None:
    """Print what a scheduler's input costs: weights from 0.1 to 10, and three of 16 users idle."""
    H = races.slot(rng, "Rayleigh", 16, 64)
    weights = 10 ** rng.uniform(-1, 1, 16) * (np.arange(16) < 13)
    run.table("Unequal weights with three idle users:", ["effort", "times as long as equal ones", "target"])
    for effort in EFFORTS:
        call = partial(unrolled.precode, power=100.0, effort=effort, backend="c")
        equal, weighted = partial(call, H), partial(call, H * (weights > 0)[:, None], weights=weights)
        equal()
        usual, scheduled = timing.median_seconds(equal, weighted)
        misses = [f"over {MOST_WEIGHTED_TIME}"] if scheduled > MOST_WEIGHTED_TIME * usual else []
        run.row(f"`{effort}`", f"{scheduled / usual:.2f}", run.verdict(f"weights at {effort}", misses))


def measure(run: Run) -> None:
    """Print a row for each race. The cache starts empty, so the first call for a size shows the time of its build."""
    timing.pin_to_one_core()
    groups = run.select(GROUPS)
    generators = {name: np.random.default_rng(run.seed) for name in groups}
    run.table(
        "Each effort has our result in percent of the rival's last one or of the optimum, our µs per instance, and how "
        "many times as fast as the rival that is.",
        ["problem", "rival", "`instant`", "`fast`"],
    )
    # Too few rounds can leave the rival with NaN, which then reaches nothing.
    with tempfile.TemporaryDirectory() as folder, np.errstate(invalid="ignore"):
        os.environ.update(UNROLLED_CACHE=folder, CC=f"{os.environ.get('CC') or 'cc'} -mno-avx512f")
        details = [
            _print_race(run, group, race)
            for name, group in groups.items()
            for race in islice(group.races(generators[name], run.seed > 0), 1 if run.quick else None)
        ]
        run.table("At `instant` and at `fast`:", DETAILS, details)
        if "sum_rate" in groups:
            _print_weighted(run, generators["sum_rate"])
