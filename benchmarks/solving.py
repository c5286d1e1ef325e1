"""The package's solver, as the parts call it."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
import torch

import unrolled
from benchmarks.catalogue import Case
from benchmarks.scorer import Score
from benchmarks.timing import median_seconds
from unrolled.backends import compiled
from unrolled.export.manifest import load_network
from unrolled.network.budget import Effort
from unrolled.network.signature import Signature
from unrolled.nn import UnrolledWMMSE
from unrolled.solving import compiling_pays


@cache
def network(model: str | None) -> UnrolledWMMSE:
    """Return the network of `--model`. It keeps no graph, since no part trains it."""
    return load_network(model).requires_grad_(False)


def cheaper_backend(problem: unrolled.Problem, net: UnrolledWMMSE, effort: Effort) -> str:
    """Return `torch` if that solves the problem sooner than its C solver builds, and otherwise `auto`."""
    return "auto" if compiling_pays(problem, net, effort, len(problem)) else "torch"


def objective(problem: unrolled.Problem, net: UnrolledWMMSE, effort: Effort, backend: str) -> np.ndarray:
    """Return the objective `[B]` that the network reaches."""
    design = unrolled.solve(problem, model=net, effort=effort, backend=backend)
    return unrolled.evaluate(problem, design).objective.numpy()


@torch.no_grad()
def scores(case: Case, net: UnrolledWMMSE, efforts: tuple[str, ...]) -> dict[str, Score]:
    """Return the independent score of each effort on a stored case. The last effort must be the dearest."""
    problem = unrolled.load_problem(case.path)
    backend = cheaper_backend(problem, net, efforts[-1])
    designs = {effort: unrolled.solve(problem, model=net, effort=effort, backend=backend) for effort in efforts}
    return {effort: case.score(design.numpy().arrays()) for effort, design in designs.items()}


def _compiled_call(net: UnrolledWMMSE, effort: Effort, problem: unrolled.Problem) -> Callable[[], object]:
    """Return a call of the C solver that has run once. It holds the solver, which saves looking that up each time."""
    model = compiled(net, Signature.of(problem), needed=True)
    call = partial(unrolled.solve, problem, model=model, effort=effort)
    call()
    return call


def compiled_seconds(net: UnrolledWMMSE, effort: Effort, *problems: unrolled.Problem) -> list[float]:
    """Return the processor time that the C solver takes for an instance of each problem, once it is built."""
    calls = [_compiled_call(net, effort, problem) for problem in problems]
    return [seconds / len(problem) for seconds, problem in zip(median_seconds(*calls), problems, strict=True)]
