"""`unrolled benchmark`."""

from pathlib import Path

from unrolled.cli import inputs
from unrolled.cli.config import Config
from unrolled.errors import InputError
from unrolled.studies.benchmark import report as study
from unrolled.studies.benchmark.timing import Trial
from unrolled.system import checks
from unrolled.system.problem import Problem


def benchmark(config: Config) -> None:
    """Measure the solvers, print the tables, and write JSON and a plot."""
    if inputs.device(config).type != "cpu":
        raise InputError("benchmark compares solvers on the CPU's cores; set device=cpu")
    if config["system"]["uplink_noise"] is not None:
        raise InputError("benchmark takes no system.uplink_noise; give an input file with rf and error")
    batch, reference_batch, shared = (
        checks.whole_number(name, config[name], 1, 2**20) for name in ("batch", "reference_batch", "peer_instances")
    )

    def generated(count: int, **sizes: int) -> Problem:
        return inputs.generated_problem(config | {"system": config["system"] | sizes}, count, config["seed"])

    problem = generated(batch) if config["input"] is None else inputs.read_input(config, batch)[0]
    print(inputs.describe(problem, len(problem)))
    trial = Trial(
        "", problem, config["model"], config["effort"], config["rounds"], config["seconds"], min(shared, len(problem))
    )
    folder = Path(config["output"])
    folder.mkdir(parents=True, exist_ok=True)
    tables = study.benchmark(
        trial, config["solvers"], reference_batch, generated if config["scaling"] else None, folder
    )
    print(f"\n{tables}\n")
    print(f"Wrote benchmark.json and its plot to {folder}")
