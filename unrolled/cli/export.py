"""`unrolled export`."""

import sys
from dataclasses import replace
from pathlib import Path

from unrolled.cli import inputs
from unrolled.cli.config import Config
from unrolled.export import exporting
from unrolled.export.manifest import MATLAB, load_network
from unrolled.export.matlab.folder import export_matlab
from unrolled.network.budget import check_effort
from unrolled.network.signature import Signature
from unrolled.reference.methods import random_stage
from unrolled.system import checks
from unrolled.system.problem import Problem


def _for_matlab(config: Config) -> None:
    if config["effort"] is not None:
        check_effort(config["effort"])
    unused = [key for key in ("input", "scenario", "effort") if config[key] is not None]
    unused += [f"system.{name}" for name, value in config["system"].items() if value is not None]
    folder = Path(config["output"])
    export_matlab(load_network(config["model"]), folder)
    print(f"Wrote the functions unrolled and precode, for problems of any size, to {folder}")
    print("In MATLAB or Octave, add that folder to the path, then try help unrolled or unrolled_example")
    if unused:
        inputs.warn(
            f"format={MATLAB} ignores {', '.join(unused)}: its functions take channels and options in each call"
        )


def _estimated(problem: Problem) -> Signature:
    """The kind of `problem` with `rf` and `error`. The error is large and decides nothing else, so none is made."""
    checks.check_estimable(problem.user_antennas, "system.uplink_noise")
    return replace(Signature.of(problem.replace(rf=random_stage(problem, 0))), given_error=True)


def export(config: Config) -> None:
    """Write the solver for the sizes of the input file, or else for those of `system`; for MATLAB, for any size."""
    inputs.device(config)
    if config["format"] == MATLAB:
        return _for_matlab(config)
    problem = inputs.generated_problem(config, 1, 0) if config["input"] is None else inputs.read_input(config, 1)[0]
    signature = Signature.of(problem) if config["system"]["uplink_noise"] is None else _estimated(problem)
    network, folder = load_network(config["model"]), Path(config["output"])
    print(
        f"Exporting {config['format']} for {signature}" + " (a few minutes)" * (config["format"] == "pt2"), flush=True
    )
    outcome = exporting.export(network, signature, config["format"], folder, config["effort"])
    for effort, (difference, budget) in outcome.comparisons.items():
        cut = f", at the smaller {budget}" if budget else ""
        print(f"effort={effort}: feasible, and the median objective is within {difference:.1e} of torch's{cut}")
    print(f"Wrote {', '.join(outcome.manifest.files)} to {folder}")
    if outcome.model is None:
        print(f"warning: {exporting.UNBUILT}", file=sys.stderr)
