"""`unrolled solve`."""

import itertools
from collections.abc import Callable, Generator, Iterable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from unrolled import progress, solving
from unrolled.cli import inputs
from unrolled.cli.config import Config
from unrolled.cli.drawing import Drawing, check_plot
from unrolled.cli.measuring import Measuring
from unrolled.cli.summary import Summary
from unrolled.errors import InputError
from unrolled.export.c.digital import Precoder
from unrolled.export.cache import CachedExport, cached_precoder
from unrolled.files import stored, writing
from unrolled.network.budget import Budget, Effort, check_effort
from unrolled.network.model import Model
from unrolled.network.module import UnrolledWMMSE
from unrolled.network.signature import Signature
from unrolled.reference.alternation import Schedule
from unrolled.system.design import Design
from unrolled.system.problem import Problem
from unrolled.system.report import evaluate

_SLOW_SLICE = 256
_Part = tuple[Design, dict[str, np.ndarray]]


@dataclass(frozen=True)
class _Input:
    """Numbered `instances` like `first`. Each slice is a problem, its instances' numbers, and any true channels."""

    instances: np.ndarray
    first: Problem
    slices: Iterable[tuple[Problem, np.ndarray, Any]]
    convention: str = "hermitian"
    files: Iterable[Path] = ()

    @property
    def count(self) -> int:
        return len(self.instances)


def _input(config: Config, stack: ExitStack) -> _Input:
    if config["input"] is not None:
        file = inputs.open_input(config, stack)
        slices = file.slices(None if config["method"] == "network" else _SLOW_SLICE)
        return _Input(np.flatnonzero(~file.skipped), file.first.problem, slices, file.convention, file.channel.files)
    if config["scenario"] is None:
        raise InputError("solve needs input=FILE or scenario=NAME; see unrolled solve --help")
    problem = inputs.generated_problem(config, config["instances"], config["seed"])
    print(f"Generated {inputs.scenario(config).description} channels\n{inputs.describe(problem, len(problem))}")
    inputs.warn_about_units(problem)
    instances = np.arange(len(problem))
    return _Input(instances, problem, [(problem, instances, None)])


def _effort(config: Config) -> Effort:
    check_effort(config["effort"])
    if all(value is None for value in config["budget"].values()):
        return config["effort"]
    if config["effort"] != "fast":
        raise InputError("budget.* changes what effort=fast spends; leave effort out")
    return Budget(**config["budget"])


def _model(config: Config, first: Problem, count: int) -> Model:
    """The configured model, compiled if that pays."""
    model, wanted, effort = solving.load_model(config["model"]), config["compile"], _effort(config)
    if wanted not in ("auto", True, False):
        raise InputError(f"compile is {wanted!r}; set it to auto, true or false")
    if wanted == "auto":
        wanted = config["device"] == "cpu" and solving.compiling_pays(first, model, effort, count)
    if not isinstance(model, UnrolledWMMSE) or not wanted:
        print(f"Solving with the {model.name} network at effort={effort}", flush=True)
        return model
    try:
        kind = Signature.of(first)
        if kind.digital:
            precoder = cached_precoder(model, kind)
            print(f"Solving with the compiled digital solver for {kind} at effort={effort}", flush=True)
            return precoder
        cached = CachedExport(model, kind)
        doing = "Using the cached" if cached.folder.exists() else "Building and caching the"
        print(f"{doing} compiled solver for {cached.signature} in {cached.folder}", flush=True)
        return cached.open()
    except (InputError, OSError) as error:
        if config["compile"] is True:
            raise
        print(f"Solving with torch, which is slower: {error}")
        return model


def _solver(config: Config, first: Problem, count: int) -> Callable[..., Design]:
    """`solve` with the configured options. A long job is announced here, as a whole."""
    method, model = config["method"], config["model"]
    solving.check_method(method)
    options = {name: config[name] for name in ("rounds", "digital_steps", "analog_steps")}
    if method == "network":
        model = _model(config, first, count)
        solving.announce_network(first, model, _effort(config), count)
        if isinstance(model, Precoder):
            # A later slice may have a fronthaul limit, so `solve` chooses the build for each.
            model, options["backend"] = solving.opened(config["model"]), "c"
    else:
        solving.announce_method(first[:_SLOW_SLICE], method, Schedule(**options), count)
    if config["system"]["uplink_noise"] is not None:
        if method != "min_estimation_error":
            raise InputError(
                "solve takes system.uplink_noise only for min_estimation_error; store rf and error in the file"
            )
        options["uplink_noise"] = config["system"]["uplink_noise"]
    return partial(solving.solve, method=method, model=model, effort=_effort(config), **options)


def _start(config: Config, count: int) -> Design | None:
    start = None if config["start"] is None else stored.load_design(config["start"])
    if start is not None and len(start) != count:
        raise InputError(f"start has {len(start)} instances and the problem {count}; give a design for this problem")
    return start


def _solved(
    config: Config, source: _Input, summary: Summary, drawing: Drawing | None, measuring: Measuring | None
) -> Generator[_Part, None, None]:
    """Each slice's design and the arrays to store for it. The last three arguments take note of each."""
    device, start, done = inputs.device(config), _start(config, source.count), 0
    run = _solver(config, source.first.to(device), source.count)
    with progress.steps(source.count, "solving") as advance:
        for problem, indices, truth in source.slices:
            problem = problem if problem.h.device == device else problem.to(device)
            seed = (config["seed"], int(indices[0])) if indices[0] else config["seed"]
            share = len(problem) / (1 if measuring is None else 2)
            advance(0, following=share)
            design = run(problem, seed=seed, start=None if start is None else start[done : done + len(problem)])
            report = evaluate(problem, design)
            arrays = stored.design_arrays(design, problem, report)
            summary.add(problem, report, indices)
            if drawing is not None:
                drawing.add(problem, design, indices)
            if measuring is not None:
                advance()
                measuring.add(problem, design, report, seed)
            if truth is not None:
                actual = evaluate(problem, design, true_channel=truth)
                arrays["rate_true_channel"] = actual.rates.cpu().numpy()
                summary.add_true_channel(actual, indices)
            if config["method"] == "network":
                arrays.pop("history", None)
            done += len(problem)
            advance()
            yield design, arrays | {"instances": indices}


def solve(config: Config) -> None:
    """Solve the input a slice at a time."""
    output = Path(config["output"])
    given = [Path(config[key]) for key in ("input", "start") if config[key] is not None]
    stored.check_design_output(output, inputs=given, overwrite=config["overwrite"])
    check_plot(config, given)
    with ExitStack() as stack:
        source = _input(config, stack)
        stored.check_design_output(output, inputs=source.files, overwrite=True)  # a second file may have joined
        check_plot(config, source.files)
        summary = Summary(source.first)
        drawing = None if config["plot"] is None else Drawing(config, source.first, source.instances)
        simulates = config["simulate"] or config["iq_bits"] is not None
        measuring = Measuring(config, source.first, source.count) if simulates else None
        slices = stack.enter_context(closing(_solved(config, source, summary, drawing, measuring)))
        design, first = next(slices)
        constants = stored.design_constants(design, source.first) | {"convention": source.convention}
        writing.write_arrays(output, source.count, itertools.chain([first], (rest for _, rest in slices)), constants)
    print(f"{design.label}: {summary}")
    if measuring is not None:
        print(f"\n{measuring}\n")
    print(f"Wrote {output}")
    for message in summary.warnings(design):
        inputs.warn(message)
    if drawing is not None:
        drawing.write()
