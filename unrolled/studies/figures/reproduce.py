"""Simulating every point of the figures, here or on a cluster, and drawing them."""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from multiprocessing import get_context, parent_process
from multiprocessing.connection import wait
from os import _exit
from pathlib import Path
from threading import Thread
from typing import Any

from unrolled import progress
from unrolled.errors import InputError
from unrolled.network.module import REVISION
from unrolled.storage import digest
from unrolled.studies.figures.drawing import FIGURES, draw, table
from unrolled.studies.figures.features import FEATURES, FeaturePoint, feature_results
from unrolled.studies.figures.points import Point, Simulation, point_results

LAUNCHERS = ("processes", "submitit_local", "slurm")


@dataclass(frozen=True)
class Launcher:
    """Where points run: in `workers` local processes, or as that many submitit jobs with `options`."""

    name: str = "processes"
    workers: int = 1
    options: dict[str, Any] = field(default_factory=dict)


def _simulate(points: Sequence[Point | FeaturePoint], run: Simulation, fingerprint: str, folder: Path) -> None:
    with progress.steps(len(points), "points") as advance:
        for point in points:
            with progress.hidden():  # a point solves several problems, so their shares say nothing of its own
                if isinstance(point, Point):
                    point_results(point, run, fingerprint, folder)
                else:
                    feature_results(point, run, fingerprint, folder)
            advance()


def _in_worker(task: "partial[None]", point: Point | FeaturePoint) -> None:
    with progress.hidden():
        task([point])


def _await(results: Iterable[None], count: int, label: str) -> None:
    with progress.steps(count, label) as advance:
        for _ in results:
            advance()


def _follow_parent() -> None:
    """End this worker when its parent dies, so that a killed run leaves none behind."""
    parent = parent_process()
    assert parent is not None
    Thread(target=lambda: (wait([parent.sentinel]), _exit(1)), daemon=True).start()


def _launch(launcher: Launcher, task: "partial[None]", points: Sequence[Point | FeaturePoint], folder: Path) -> None:
    if launcher.name == "processes" and launcher.workers == 1:
        task(points)
    elif launcher.name == "processes":
        with ProcessPoolExecutor(launcher.workers, get_context("spawn"), _follow_parent) as pool:
            _await(pool.map(partial(_in_worker, task), points), len(points), "points")
    else:
        try:
            import submitit
        except ImportError:
            raise InputError("submitit is not installed; run pip install '.[cluster]' in the checkout") from None
        try:
            executor = submitit.AutoExecutor(folder / "jobs", cluster=launcher.name.removeprefix("submitit_"))
            executor.update_parameters(**launcher.options)
        except (RuntimeError, NameError) as error:
            reason = str(error).splitlines()[0]
            raise InputError(f"launcher {launcher.name} cannot start: {reason}; mend launcher.*") from None
        jobs = executor.map_array(task, [points[first :: launcher.workers] for first in range(launcher.workers)])
        _await((job.result() for job in jobs), len(jobs), "jobs")


def reproduce(
    run: Simulation,
    grid: Mapping[str, list[float]],
    chosen: Sequence[int | str],
    launcher: Launcher,
    folder: Path,
    feature_draws: int,
) -> list[str]:
    """Draw figures into `folder`, reusing finished points, and return their names.

    `chosen` holds the paper's numbers and the names of `FEATURES`, whose points have `feature_draws` channels each.
    """
    by_number = {int(figure.name[3:5]): figure for figure in FIGURES}
    known = [*by_number, *(feature.name for feature in FEATURES)]
    if not chosen or any(key not in known for key in chosen):
        raise InputError(f"figures is {list(chosen)}; choose from {', '.join(map(str, known))}")
    if launcher.name not in LAUNCHERS:
        raise InputError(f"launcher.name is {launcher.name!r}; set it to one of {', '.join(LAUNCHERS)}")
    figures = [figure for number, figure in by_number.items() if number in chosen]
    features = [(feature, feature.cells(grid, feature_draws)) for feature in FEATURES if feature.name in chosen]
    points = list(dict.fromkeys(point for figure in figures for *_, point in figure.cells(grid)))
    fingerprint, cache = digest(REVISION, run.network.fingerprint), folder.resolve() / "points"
    task = partial(_simulate, run=run, fingerprint=fingerprint, folder=cache)
    # Points that read others' designs wait for them, so that no two workers solve the same problem.
    first: list[Point | FeaturePoint] = [point for point in points if not point.hybrids]
    first += [point for _, cells in features for point in cells.values()]
    for wave in (first, [point for point in points if point.hybrids]):
        if wave:
            _launch(launcher, task, wave, folder)
    results = {point: point_results(point, run, fingerprint, cache) for point in points}
    for figure in figures:
        draw(figure, table(figure, grid, results), folder)
    for feature, cells in features:
        found = {cell: feature_results(point, run, fingerprint, cache) for cell, point in cells.items()}
        feature.draw(feature.table(found), folder)
    return [figure.name for figure in figures] + [feature.name for feature, _ in features]
