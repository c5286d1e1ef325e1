"""The entry points that choose a solver: `solve`, `compile`, `load_model` and `save_model`."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from os import PathLike
from pathlib import Path

import torch

from unrolled import backends, progress
from unrolled.errors import InputError
from unrolled.network.budget import Effort
from unrolled.network.model import Model
from unrolled.network.module import UnrolledWMMSE
from unrolled.network.signature import Signature
from unrolled.reference import methods
from unrolled.reference.alternation import Schedule
from unrolled.reference.methods import METHODS, solve_by_name
from unrolled.system.consistency import require_finite_power
from unrolled.system.design import Design
from unrolled.system.draws import Seed
from unrolled.system.fields import DIFFERENTIABLE
from unrolled.system.problem import Problem

ALL_METHODS = ("network", *METHODS)
_BUILD_SECONDS = 10


def load_model(path: str | Path | None = None) -> Model:
    """Open the checkpoint, training folder or export folder at `path`; by default the shipped weights.

    The result is a `model` for `solve`: an `UnrolledWMMSE`, or the solver that the export holds. An export is a
    program, so open only those that you trust. A checkpoint holds numbers alone.
    """
    from unrolled.export.manifest import find_manifest, open_export

    manifest = None if path is None else find_manifest(Path(path))
    return UnrolledWMMSE.load(path) if manifest is None else open_export(manifest)


def opened(model: Model | str | Path | None) -> Model:
    """What `solve` makes of its `model`."""
    if isinstance(model, Model):
        return model
    return backends.shipped() if model is None else load_model(_as_path(model))


def _as_path(model: object) -> str | Path | None:
    """A `model` that is no `Model`, if it names one."""
    if model is not None and not isinstance(model, str | Path):
        raise InputError(
            f"model is a {type(model).__name__}; give a path, an UnrolledWMMSE, or the result of load_model or compile"
        )
    return model


def _check_problem(caller: str, problem: object) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"{caller} takes a Problem, not {type(problem).__name__}; use unrolled.Problem(h, ...)")


def compile(problem: Problem, model: Model | str | Path | None = None) -> Model:
    """The C solver for problems of this kind, as a `model` for `solve`. It needs GCC, Clang or `ziglang`.

    The first call builds it and checks it against torch; later ones find it in the cache. It serves every effort and
    budget, any number of instances, any limits and weights, and both sum rate and energy efficiency. Its designs have
    no gradient.

    Fully digital problems have a library of their own, which is built when `problem` or a later call first needs it.
    If it cannot be built then, the solver uses the general library, which is slower. Where all your problems are fully
    digital, `solve(problem, backend="c")` builds that solver alone, and far sooner.

    Args:
        problem: Gives the sizes, `phase_bits`, `connection`, `compression`, `pooled`, any other objective, and
            which of `rf`, `error`, `serving`, `antenna_power`, `total_power` and `min_rates` are given.
        model: Whose weights to compile, as for `solve`; by default the shipped ones.

    Returns:
        A model whose attribute `threads` limits its cores. It can be pickled for worker processes, which must see the
        same cache folder. If it fails on an instance, the error names that and holds the others' designs as `design`.
    """
    from unrolled.export.cache import CachedExport
    from unrolled.export.manifest import network_of

    _check_problem("compile", problem)
    signature = Signature.of(problem)
    solver = CachedExport(network_of(opened(model)), signature).open()
    solver.cost(problem, "fast", len(problem))  # This builds what `problem` needs, if another has filled the cache.
    return solver


def save_model(
    path: str | Path,
    net: Model | str | Path | None,
    problem: Problem | None = None,
    format: str = "c",
    *,
    effort: str | None = None,
) -> None:
    """Write the whole solver with the weights of `net` into the folder `path`, as `unrolled export` does.

    The export is checked against torch, and only then moved into place. `load_model` opens it, unless it is for MATLAB.

    For each effort and objective that the export serves, its designs for a fixed sample must be feasible. Half of the
    objectives must be within 1e-4 of torch's and four fifths within 1%; rounding tips the others into another local
    optimum. Where the export's own results move when the channels change in float32's last digits, four times that is
    allowed in addition, but 1% at most. The check is sized to cost no more than the build, so a large problem gets
    fewer instances, and in C a smaller budget. A note says so if the check is left out.

    Step modules of your own must meet these conditions, and an error names the layer that does not:

    - `torch.export` can trace each for any number of rows, so none branches on a tensor's value.
    - In evaluation mode, none draws random numbers or changes a buffer.
    - For ONNX, they use the usual operations: linear and convolutional layers, attention, the normalisations and
      activations of `torch.nn`, arithmetic, reductions, reshaping and slicing. pt2 also has the others, such as `sort`.

    Layers that differ only in their weights cost nothing extra. If they have n different kinds of module, every layer
    runs all n and keeps its own outputs, since the graph holds one layer in a loop.

    Args:
        path: The folder. An earlier export there is replaced, and other files stay.
        net: As the `model` of `solve`; None for the shipped weights. It is exported in float32 and in evaluation mode,
            and stays as it is. Only `onnx` and `pt2` take step modules of your own.
        problem: Gives the kind of problem that the export serves, as for `compile`. MATLAB's needs none.
        format: `c`, `onnx`, `pt2` or `matlab`.
        effort: For `onnx` and `pt2`, the only one to write, which saves most of the time; by default all three.
    """
    from unrolled.export import exporting, manifest
    from unrolled.export.matlab.folder import export_matlab

    if not isinstance(path, str | PathLike):
        raise InputError(
            f"save_model takes a path first, not {type(path).__name__}; call save_model(path, net, problem)"
        )
    network = manifest.network_of(net) if isinstance(net, Model) else manifest.load_network(_as_path(net))
    if format == manifest.MATLAB:
        return export_matlab(network, Path(path))
    _check_problem("save_model", problem)
    assert problem is not None
    if exporting.export(network, Signature.of(problem), format, Path(path), effort).model is None:
        warnings.warn(exporting.UNBUILT, stacklevel=2)


def check_method(method: str) -> None:
    """Refuse a name that `solve` does not know."""
    if method not in ALL_METHODS:
        raise InputError(f"method is {method!r}; set it to one of {', '.join(ALL_METHODS)}")


def compiling_pays(problem: Problem, model: Model, effort: Effort, count: int) -> bool:
    """Whether `count` instances like those of `problem` take longer in torch than building their C solver does."""
    return model.name == "torch" and problem.h.is_cpu and model.cost(problem, effort, count).seconds > _BUILD_SECONDS


def announce_network(problem: Problem, model: Model, effort: Effort, count: int) -> None:
    """Say so if `count` instances like those of `problem` are a long or large job. A GPU has no forecast."""
    if problem.h.is_cpu or model.name != "torch":
        remedy = "" if model.name == "c" else "the C solver is many times faster: compile=true, or unrolled.compile"
        progress.announce("the network", model.cost(problem, effort, count), remedy)


def announce_method(problem: Problem, method: str, schedule: Schedule, count: int) -> None:
    """The same for the reference or a baseline."""
    if problem.h.is_cpu:
        seconds, peak = methods.cost(problem, method, schedule)
        progress.announce(f"method={method}", progress.Cost(seconds * count / len(problem), peak))


def _needs_torch(problem: Problem) -> bool:
    arrays = (getattr(problem, name) for name in DIFFERENTIABLE)
    return not problem.h.is_cpu or torch.is_grad_enabled() and any(x is not None and x.requires_grad for x in arrays)


def _hybrids(problem: Problem, schedule: Schedule) -> Iterator[Design]:
    """The designs that `fully_digital` must reach, made only if it asks. A solver that refuses the sizes has none."""
    with suppress(InputError):
        yield solve_by_name(problem, "reference", schedule)
    with suppress(InputError):
        yield backends.shipped().solve(problem)


def solve(
    problem: Problem,
    method: str = "network",
    model: Model | str | Path | None = None,
    effort: Effort = "fast",
    *,
    rounds: int = Schedule.rounds,
    digital_steps: int = Schedule.digital_steps,
    analog_steps: int = Schedule.analog_steps,
    seed: Seed = 0,
    uplink_noise: float = 1.0,
    start: Design | None = None,
    backend: str | None = None,
) -> Design:
    """Design F, V and Ω for each instance of `problem`.

    By default, a fully digital problem goes to the digital solver in place of the network. It has N = M, an infinite
    capacity throughout, and no `rf`, `error`, phase bits or connection mask. The network keeps `min_rates` under
    another objective than `max_min` and `min_power`, and energy efficiency under pooled limits.

    In torch, any function of the digital solver's precoder has the gradient of the converged design; with several user
    antennas, use `best`. For the network's designs, only the objective's gradient is right.

    The network first moves a `start` within the limits, and can end below a run without one. There is one exception to
    what `start` promises below: if a given `rf` has more than K·A chains and a condition number in the hundreds, the
    network loses its weakest directions.

    The network compares designs in float32. On channels of low rank with many RF chains and a very wide fronthaul, that
    can leave a rare instance a few percent below its `start`, or below a lower effort.

    The other methods begin at their `start`. A user or an RRH that it leaves silent stays silent, so under a fair
    objective or minimum rates a closed form still competes with it. They take these designs:

    - `reference` and `wmmse` take a feasible one, which may miss `min_rates`. `wmmse` keeps its analog stage. If the
      design already cancels quantization errors, `reference` keeps its order of the RRHs.
    - `reduced_rank` also takes one whose F has moduli below 1.
    - `fully_digital` takes a hybrid or fully digital one within the limits on power and fronthaul.
    - `random_rf` and `min_estimation_error` take a feasible one with the method's own analog stage.
    - `zero_forcing`, `mrt`, `rzf` and `local_mmse` take none.

    `zero_forcing` and `min_estimation_error` refuse several user antennas, and sub-arrays or a mask without `rf`.
    `zero_forcing` also refuses fair objectives and multivariate compression. `reduced_rank`, `random_rf` and
    `min_estimation_error` refuse a given `rf`, and `wmmse` refuses all objectives but `sum_rate`.

    Args:
        problem: What to solve.
        method: `network`, `reference` (the paper's algorithm), or a baseline: `fully_digital`, `reduced_rank`,
            `random_rf`, `zero_forcing` or `min_estimation_error`; or a textbook precoder, made feasible: `mrt`,
            `rzf`, `local_mmse` or `wmmse`.
        model: For the network, an `UnrolledWMMSE`, the result of `load_model` or `compile`, or a path for
            `load_model`; by default the shipped weights. The digital solver uses no weights.
        effort: For the network and the digital solver, `instant`, `fast`, `best` or a `Budget`.
        rounds: For the reference and the baselines, the rounds of the alternation.
        digital_steps: Convex steps of Algorithm 1 per round.
        analog_steps: Convex steps of Algorithm 2 per round.
        seed: Seeds `random_rf`.
        uplink_noise: σ_U² over the pilot power, for `min_estimation_error`.
        start: For the network, any design of these sizes, such as the last slot's; it competes with the network's
            own starts. For the reference and the iterative baselines, a feasible design to run from. The result is
            never below a start that is feasible and meets any `min_rates`.
        backend: For the network, `c` compiles it on first use, as `compile` does, and gives no gradient. For a fully
            digital problem it builds only the digital solver. `auto` is `c` unless a gradient is needed, the problem
            is on a GPU or there is no compiler; then it is `torch`. By default the model runs as it is.
    """
    _check_problem("solve", problem)
    if method == "network":
        model, watched = opened(model), progress.is_watched()
        if backend is not None or model.name == "torch" and not watched:
            model = backends.chosen(model, Signature.of(problem), backend, needs_torch=_needs_torch(problem))
        if not watched:
            announce_network(problem, model, effort, len(problem))
        return model.solve(problem, effort, start)
    check_method(method)
    if model is not None:
        raise InputError(f"method={method} uses no model; leave model out or set method=network")
    if backend == "c" or backend not in (None, *backends.BACKENDS):
        raise InputError(f"method={method} runs in torch alone; leave backend out or set method=network")
    require_finite_power(problem, f"method={method}")
    schedule = Schedule(rounds, digital_steps, analog_steps)
    if not progress.is_watched():
        announce_method(problem, method, schedule, len(problem))
    hybrids = _hybrids(problem, schedule) if start is None else ()
    return solve_by_name(problem, method, schedule, seed=seed, uplink_noise=uplink_noise, start=start, hybrids=hybrids)
