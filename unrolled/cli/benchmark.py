"""`unrolled benchmark`."""

import math
from dataclasses import replace
from pathlib import Path

from unrolled.cli import inputs
from unrolled.cli.config import Config
from unrolled.cli.source import source
from unrolled.errors import InputError
from unrolled.network.budget import check_effort
from unrolled.reference.alternation import Schedule
from unrolled.studies.benchmark import report as study
from unrolled.studies.benchmark import slot, timing
from unrolled.studies.benchmark.trials import SOLVERS, Settings
from unrolled.system import checks
from unrolled.system.problem import Problem


def _settings(config: Config) -> Settings:
    check_effort(config["effort"])
    if not isinstance(config["solvers"], list | None):
        raise InputError(f"solvers is {config['solvers']!r}; set a list in brackets, out of {', '.join(SOLVERS)}")
    if not 0 <= config["seconds"] < math.inf:
        raise InputError(f"seconds is {config['seconds']}; set it to a finite number, zero or more")
    if not config["limit"] > 0:
        raise InputError(f"limit is {config['limit']}; set it to seconds above zero, or to inf")
    counts: Config = {
        name: checks.whole_number(name, config[name], 1, 2**20)
        for name in ("batch", "reference_batch", "peer_instances")
    }
    given = {name: config[name] for name in ("solvers", "model", "effort", "seconds", "limit")}
    return Settings(**given, **counts, rounds=Schedule(config["rounds"]).rounds)


def _solvers(config: Config, settings: Settings, folder: Path) -> list[str]:
    """Print the solvers' tables for the configured system, and return the names of the files written."""

    def generated(count: int, **sizes: int) -> Problem:
        return inputs.generated_problem(config | {"system": config["system"] | sizes}, count, config["seed"])

    read = None if config["input"] is None else inputs.read_input(config, settings.batch)[0]
    if read is None:
        print(inputs.describe(generated(1), settings.batch), flush=True)
    else:
        settings = replace(settings, batch=len(read))
        if config["scaling"]:
            inputs.warn(
                "the scaling takes the file's K, R, M and N, but none of its other settings and limits; "
                "give those as system.* keys, or set scaling=false"
            )
    folder.mkdir(parents=True, exist_ok=True)
    tables, written = study.benchmark(
        generated if read is None else lambda count: read[:count],
        source(config),
        settings,
        generated if config["scaling"] else None,
        folder,
    )
    print(f"\n{tables}\n", flush=True)
    return written


def benchmark(config: Config) -> None:
    """Measure the solvers and the slot, print the tables, and write JSON and plots."""
    if inputs.device(config).type != "cpu":
        raise InputError("benchmark compares solvers on the CPU's cores; set device=cpu")
    if config["system"]["uplink_noise"] is not None:
        raise InputError("benchmark takes no system.uplink_noise; give an input file with rf and error")
    part, settings = checks.one_of("part", config["part"], ("all", "solvers", "slot")), _settings(config)
    if part == "slot" and any(x is not None for x in (config["input"], config["scenario"], *config["system"].values())):
        raise InputError("part=slot has its own system; leave out input, scenario and system.*, or set part=solvers")
    folder = Path(config["output"])
    written = [] if part == "slot" else _solvers(config, settings, folder)
    if part != "solvers":
        print("Measuring a slot of the plain downlink ...", flush=True)
        try:
            print(f"\n{slot.benchmark(slot.Slot(settings.model, settings.seconds, config['seed']), folder)}\n")
            written.append(slot.FILE_NAME)
        except timing.FAILURES as error:
            if part == "slot":
                raise
            print(f"The slot was not measured: {timing.reason(error)}")
    print(f"Wrote {', '.join(written)} to {folder}")
