"""`unrolled train`."""

from dataclasses import fields
from pathlib import Path

from unrolled.cli import inputs
from unrolled.cli.config import Config
from unrolled.errors import InputError
from unrolled.export.manifest import load_network
from unrolled.network.checkpoint import FILE_NAME
from unrolled.system.problem import Problem
from unrolled.training import run
from unrolled.training.callbacks import summary
from unrolled.training.settings import Settings
from unrolled.training.systems import Family

_FINE_TUNING_RATE = 0.15
"""Trained weights take this share of the learning rate; the whole of it would undo them."""
_LABEL_ROUNDS = 4
"""After so many rounds, the reference is about as good as the trained layers."""


def _problem(config: Config) -> Problem | None:
    """The user's own data: a file, or generated channels for the one system of `scenario` and `system.*`."""
    if config["system"]["uplink_noise"] is not None:
        raise InputError(
            "train takes no system.uplink_noise; list a family of kind estimated, or give a file with rf and error"
        )
    if config["input"] is not None:
        return inputs.read_input(config)[0]
    if any(value is not None for value in (config["scenario"], *config["system"].values())):
        return inputs.generated_problem(config, config["instances"], (config["seed"], 1))
    return None


def train(config: Config) -> None:
    """Train, or resume, and say where the weights are."""
    try:
        families = tuple(Family(**family) for family in config["families"])
    except TypeError:
        raise InputError("a family needs users, rrhs, antennas and rf_chains; see unrolled train --keys") from None
    values: Config = {field.name: config[field.name] for field in fields(Settings)} | {"families": families}
    if config["loss"] is None:
        values["loss"] = "reference" if config["input"] is None else "unlabelled"
    if config["label_rounds"] is None:
        values["label_rounds"] = _LABEL_ROUNDS
    start = None
    if config["model"] is not None or config["input"] is not None:
        start = load_network(config["model"])
        values["learning_rate"] *= _FINE_TUNING_RATE
    folder = Path(config["output"])
    found, written = run.train(Settings(**values), folder, inputs.device(config), start=start, problem=_problem(config))
    if not found:
        return
    if len(found) > 1:
        print(f"At step {min(found)}: {summary(found[min(found)])}.")
    if not written:
        print("No tuned weights validated above those at step 0, so those are kept. More instances or steps may help.")
    elif written != max(found):
        print(f"The weights of step {written} validated best, so those are kept.")
    print(f"Held-out instances: {summary(found[written])}. Wrote {folder / FILE_NAME}")
