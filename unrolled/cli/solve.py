"""`unrolled solve`."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from tqdm import tqdm

from unrolled import solving
from unrolled.cli import inputs
from unrolled.cli.config import Config
from unrolled.errors import InputError
from unrolled.export import exporting
from unrolled.export.manifest import Signature
from unrolled.files import stored, writing
from unrolled.files.source import ProblemFile
from unrolled.network.eager import Network
from unrolled.network.model import Model, check_effort, start_entries
from unrolled.network.stack import STARTS
from unrolled.system.design import Design
from unrolled.system.problem import Problem
from unrolled.system.report import evaluate

_LARGE_JOB = 4096 * 16 * 168
"""Instances × starts × entries at which torch takes as long as the compiler: 4,096 instances of the paper's size."""
_SLOW_SLICE = 256
_MEANS = ("sum_rate", "energy_efficiency")


def _model(config: Config, first: Problem, count: int) -> Model:
    """The configured model, compiled if that pays."""
    model, wanted, signature = solving.load_model(config["model"]), config["compile"], Signature.of(first)
    if wanted not in ("auto", True, False):
        raise InputError(f"compile is {wanted!r}; set it to auto, true or false")
    large = count * STARTS[config["effort"]] * start_entries(first) >= _LARGE_JOB and config["device"] == "cpu"
    if not isinstance(model, Network) or not (large if wanted == "auto" else wanted):
        print(f"Solving with the {model.name} network at effort={config['effort']}")
        return model
    try:
        exporting.check_compilable(first)
        folder = exporting.cached_folder(model, signature)
        print(
            f"{'Using the cached' if folder.exists() else 'Building and caching the'} compiled solver for "
            f"{signature} in {folder}",
            flush=True,
        )
        return exporting.cached_solver(model, signature)
    except (InputError, OSError) as error:
        if wanted is True:
            raise
        print(f"Solving with torch, which is slower: {error}")
        return model


def _solver(config: Config, first: Problem, count: int) -> Callable[[Problem, int], Design]:
    solving.check_method(config["method"])
    check_effort(config["effort"])
    model = _model(config, first, count) if config["method"] == "network" else config["model"]
    options = {name: config[name] for name in ("method", "effort", "rounds", "digital_steps", "analog_steps")}
    if config["system"]["uplink_noise"] is not None:
        if config["method"] != "min_estimation_error":
            raise InputError(
                "solve takes system.uplink_noise only for min_estimation_error; store rf and error in the file"
            )
        options["uplink_noise"] = config["system"]["uplink_noise"]
    return lambda problem, index: solving.solve(
        problem, model=model, seed=(config["seed"], index) if index else config["seed"], **options
    )


def _solved(config: Config, file: ProblemFile, totals: Counter[str]) -> Iterator[tuple[Design, dict[str, np.ndarray]]]:
    """Each slice's design and the arrays to store for it. `totals` gathers sums over the instances."""
    device, run = inputs.device(config), _solver(config, file.first.problem, len(file))
    with tqdm(total=len(file), unit=" instances", leave=False) as progress:
        for problem, indices, truth in file.slices(None if config["method"] == "network" else _SLOW_SLICE):
            problem = problem if problem.h.device == device else problem.to(device)
            design = run(problem, int(indices[0]))
            arrays = stored.design_arrays(design, evaluate(problem, design), bound=problem.error is not None)
            if truth is not None:
                actual = evaluate(problem, design, true_channel=truth)
                arrays["rate_true_channel"] = actual.rates.cpu().numpy()
                totals.update({f"true_{name}": getattr(actual, name).sum().item() for name in _MEANS})
            if config["method"] == "network":
                arrays.pop("history", None)
            totals.update({name: arrays[name].sum() for name in (*_MEANS, "feasible")})
            progress.update(len(problem))
            yield design, arrays | {"instances": indices}


def solve(config: Config) -> None:
    """Solve a file a slice at a time."""
    if config["input"] is None:
        raise InputError("solve needs input=FILE; see unrolled solve --help")
    output, totals = Path(config["output"]), Counter[str]()
    stored.check_design_output(output, inputs=[Path(config["input"])], overwrite=config["overwrite"])
    with ExitStack() as stack:
        file = inputs.open_input(config, stack)
        stored.check_design_output(output, inputs=file.channel.files, overwrite=True)  # a second file may have joined
        slices = _solved(config, file, totals)
        design, first = next(slices)
        constants = stored.design_constants(design) | {"convention": file.convention}
        writing.write_arrays(output, len(file), itertools.chain([first], (arrays for _, arrays in slices)), constants)
    count, bound = len(file), " bound" * ("rate_bound" in first)
    print(
        f"{design.label}: mean weighted sum rate{bound} {totals['sum_rate'] / count:.4f} bit/s/Hz, energy efficiency"
        f"{bound} {totals['energy_efficiency'] / count:.4f}; {totals['feasible']} of {count} designs feasible"
    )
    if "rate_true_channel" in first:
        print(
            f"On the true channel: mean weighted sum rate {totals['true_sum_rate'] / count:.4f} bit/s/Hz, "
            f"energy efficiency {totals['true_energy_efficiency'] / count:.4f}"
        )
    print(f"Wrote {output}")
    if totals["feasible"] < count and not design.relaxed:
        inputs.warn("some designs break a limit; see 'feasible' in the output")
