"""Which weights the commands take, and which kind of problem an export is for."""

from pathlib import Path

import pytest
import torch
from limited_problems import MASK
from tiny_training import TINY
from wider_designs import small

from unrolled import InputError
from unrolled.cli import main
from unrolled.export import exporting
from unrolled.network.signature import Signature
from unrolled.nn import UnrolledWMMSE
from unrolled.reference.methods import random_stage
from unrolled.studies.figures import features, points
from unrolled.training import run

EXPORT = Path(__file__).parents[1] / "released/export_2"
"""For other sizes than any here."""
WEIGHTS = EXPORT / "weights.safetensors"


def test_train_begins_with_the_weights_of_an_export(command, tmp_path, monkeypatch):
    starts = []
    nothing = run.Result({}, 0)
    monkeypatch.setattr(run, "train", lambda *_, start, problem: starts.append(start.fingerprint) or nothing)
    command("train", *TINY, model=EXPORT, output=tmp_path)
    assert starts == [UnrolledWMMSE.load(WEIGHTS).fingerprint]


def test_the_figures_take_the_weights_of_an_export(tmp_path):
    def sum_rates(model):
        how = points.Simulation(1, 1, 1, 1, 1, model=str(model)), model.name, tmp_path
        plain = points.point_results(points.Point("network", antennas=2), *how)
        feature = features.feature_results(features.FeaturePoint((("antennas", 2),), 1), *how)
        return [*plain["sum_rate"], *feature["sum_rate"]]

    assert sum_rates(EXPORT) == sum_rates(WEIGHTS)


@pytest.mark.parametrize(
    "system",
    [
        {"pooled": True, "objective": "max_min"},
        {"min_rates": 0.1},
        {"phase_bits": 2, "connection": MASK.astype(int).tolist()},
    ],
    ids=["pooled", "min_rates", "apart"],
)
def test_an_export_for_estimated_channels_has_their_signature(tmp_path, monkeypatch, system):
    asked = []

    def export(network, signature, *_):
        asked.append(signature)
        raise InputError("not built")

    monkeypatch.setattr(exporting, "export", export)
    system = system | {"users": 3, "antennas": 4, "subcarriers": 4}
    keys = {f"system.{name}": value for name, value in (system | {"uplink_noise": 1}).items()}
    assert main.run(["export", f"output={tmp_path}", *(f"{k}={v}" for k, v in keys.items())])
    problem = small(**system)
    estimated = problem.replace(rf=random_stage(problem, 1), error=torch.zeros(*problem.h.shape, 4))
    assert asked == [Signature.of(estimated)]
