"""What the benchmark can run: the solvers, and one of them on one problem."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import torch

from unrolled.export import graph
from unrolled.export.cache import CachedExport, cached_precoder
from unrolled.export.manifest import load_network, network_of
from unrolled.export.pt2 import backend as program
from unrolled.network.budget import BY_COST
from unrolled.network.model import Model
from unrolled.network.module import UnrolledWMMSE
from unrolled.network.signature import Signature
from unrolled.reference.alternation import Schedule, solve_jointly
from unrolled.reference.conic import CONIC_STEPS
from unrolled.solving import solve
from unrolled.storage import atomic_path
from unrolled.studies.benchmark import rivals
from unrolled.system.design import Design, concatenate
from unrolled.system.problem import Problem

SOLVERS = {
    "cvxpy": "CVXPY + Clarabel",
    "reference": "reference",
    "mrt": "MRT",
    "local_mmse": "local MMSE",
    "zero_forcing": "regularised zero forcing",
    "wmmse": "WMMSE",
    "torch": "eager torch",
    "pt2": "pt2 + AOTInductor",
    "onnx": "ONNX Runtime",
    "c": "C",
}
ALIASES = {"rzf": "zero_forcing"}
PEERS = ("cvxpy", "reference")
"""The paper's algorithm."""
TEXTBOOK = {"mrt": "mrt", "local_mmse": "local_mmse", "zero_forcing": "rzf", "wmmse": "wmmse"}
"""Each with its `method`. The solvers that are in neither group are forms of the network."""
GRAPHS = ("onnx", "pt2")
WMMSE_STEPS = (10, 100)
Solve = Callable[[Problem], Design]


def is_network(solver: str) -> bool:
    """Whether the solver is a form of the network."""
    return solver not in PEERS and solver not in TEXTBOOK


@dataclass(frozen=True)
class Settings:
    """The keys of `conf/benchmark.yaml` that say what to measure, and for how long."""

    solvers: Sequence[str] | None
    model: str | None
    effort: str
    rounds: int
    seconds: float
    limit: float
    batch: int
    reference_batch: int
    peer_instances: int


@dataclass(frozen=True)
class Trial:
    """A solver on a problem.

    Attributes:
        singles: The least number of calls with one instance.
        batches: The same with the whole batch.
        steps: Of WMMSE.
        fully_digital: Whether a textbook precoder drops the limit on RF chains.
        unscaled: Whether WMMSE starts from the regularised inverse as it is, which gives weak users most of the power.
    """

    solver: str
    problem: Problem
    settings: Settings
    singles: int = 1
    batches: int = 1
    steps: int = 0
    fully_digital: bool = False
    unscaled: bool = False

    @property
    def name(self) -> str:
        """For a table."""
        if is_network(self.solver):
            return f"{SOLVERS[self.solver]}, effort={self.settings.effort}"
        steps = f", {self.steps} steps" if self.steps else ""
        start = ", unscaled start" if self.unscaled else ""
        return SOLVERS[self.solver] + start + steps + (" (drops RF chains)" if self.fully_digital else "")

    def network(self) -> UnrolledWMMSE:
        """The weights in torch."""
        return load_network(self.settings.model)


def variants(trial: Trial) -> dict[str, Trial]:
    """The forms of a solver that are measured, by their key in the report. C's at the chosen effort is `c`."""
    problem, solver, chosen = trial.problem, trial.solver, trial.settings
    # No target rests on the forms that get these.
    brief = replace(chosen, seconds=chosen.seconds / 3)
    if solver == "c":
        others = {effort: replace(trial, settings=replace(brief, effort=effort)) for effort in BY_COST}
        return dict(("c", trial) if effort == chosen.effort else (f"c_{effort}", x) for effort, x in others.items())
    if solver not in TEXTBOOK:
        return {solver: trial}
    lengths = {f"wmmse_{steps}": steps for steps in WMMSE_STEPS} if solver == "wmmse" else {solver: 0}
    found = {key: replace(trial, settings=brief, steps=steps) for key, steps in lengths.items()}
    # With a fronthaul limit, more signals to quantize would be no advantage.
    hybrid = problem.rf is None and problem.rf_chains < problem.antennas
    if hybrid and solver in ("zero_forcing", "wmmse") and problem.capacity.isinf().all():
        found |= {f"{key}_fully_digital": replace(each, fully_digital=True) for key, each in found.items()}
    return found


def _package(folder: Path, effort: str) -> Path:
    return folder / f"{effort}.aoti.pt2"


def _export(trial: Trial) -> Model:
    """In C, what `solve` builds for `backend="c"`."""
    kind, effort = Signature.of(trial.problem), None if trial.solver == "c" else trial.settings.effort
    if trial.solver == "c" and kind.digital:
        return cached_precoder(trial.network(), kind)
    return CachedExport(trial.network(), kind, trial.solver, effort).open()


def prepare(trial: Trial) -> None:
    """Export and compile into the cache, outside every measurement."""
    if trial.solver not in ("c", "onnx", "pt2"):
        return
    model, effort = _export(trial), trial.settings.effort
    if trial.solver == "c":
        for count in (1, len(trial.problem)):
            model.cost(trial.problem, effort, count)  # This builds the library for so many instances.
    if isinstance(model, program.Exported) and not (package := _package(model.manifest.folder, effort)).exists():
        traced = graph.trace(network_of(model), model.manifest.signature, effort, dynamic=True)
        with graph.quiet(), atomic_path(package) as draft:
            torch._inductor.aoti_compile_and_package(
                traced, package_path=str(draft), inductor_configs={"cpp.dynamic_threads": True}
            )


def _textbook(trial: Trial, problem: Problem) -> Design:
    """LAPACK leaves small matrices to one core, so each of torch's threads gets a part of the batch."""
    method, steps = TEXTBOOK[trial.solver], trial.steps
    run = partial(rivals.solve, method=method, steps=steps, fully_digital=trial.fully_digital, unscaled=trial.unscaled)
    available = torch.get_num_threads()
    threads = min(available, len(problem))
    if threads == 1:
        return run(problem)
    ends = [len(problem) * n // threads for n in range(threads + 1)]
    try:
        with ThreadPoolExecutor(threads, initializer=torch.set_num_threads, initargs=(1,)) as pool:
            return concatenate(list(pool.map(run, (problem[a:b] for a, b in zip(ends, ends[1:], strict=False)))))
    finally:
        torch.set_num_threads(available)


def ready(trial: Trial) -> tuple[Solve, Model | None]:
    """The solver after a first call, and its model if it is a form of the network."""
    effort, rounds, first = trial.settings.effort, trial.settings.rounds, trial.problem[:1]
    if trial.solver in PEERS:
        solve_jointly(first, Schedule(min(2, rounds)), CONIC_STEPS if trial.solver == "cvxpy" else None)
    if trial.solver == "cvxpy":
        schedule = Schedule(rounds)
        return lambda p: concatenate([solve_jointly(p[n], schedule, CONIC_STEPS) for n in range(len(p))]), None
    if trial.solver == "reference":
        return partial(solve, method="reference", rounds=rounds), None
    model = None if trial.solver in TEXTBOOK else trial.network() if trial.solver == "torch" else _export(trial)
    if isinstance(model, program.Exported):
        model.runners[effort] = torch._inductor.aoti_load_package(str(_package(model.manifest.folder, effort)))
    # Left to its default, `solve` would answer the timing loops with its advice to compile.
    backend = "torch" if trial.solver == "torch" else None
    run: Solve = (
        partial(_textbook, trial) if model is None else partial(solve, model=model, effort=effort, backend=backend)
    )
    run(first)
    return run, model
