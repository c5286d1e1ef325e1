"""What earlier releases stored still opens. Those releases wrote every file that is read here.

Version 1 of problem and design files is in `files/test_formats.py`.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file
from tiny_training import TINY

import unrolled
from unrolled.export.manifest import WEIGHTS_NAME, find_manifest
from unrolled.network.signature import Signature
from unrolled.nn import UnrolledWMMSE
from unrolled.training import data, states

RELEASED, TRAINING = Path(__file__).with_name("released"), Path(__file__).with_name("training")
RUNS = {
    "version_1": ("layers=1 steps=9 label_rounds=2", 3),
    "version_2": ("steps=3 short_steps=6 instances=8 label_rounds=1 validation_rounds=1 recipe_candidates=0", 6),
    "version_3": ("layers=1 steps=9", 3),
}
"""By the version of its checkpoint: each run's keys, and the step of 9 at which it was interrupted.

The first was in its first phase, and the second in its second. The third has a training state of version 2.
"""
SUM_RATES = {"version_1": {"instant": 9.2998, "fast": 9.3181}, "version_2": {"instant": 9.1035, "fast": 9.3007}}
SUM_RATES["version_3"] = {"instant": 9.2949, "fast": 9.3739}
"""What the last release with those versions reached with each run's checkpoint, on 8 of the paper's channels."""


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_solves_as_well_as_it_did_and_can_be_saved_again(name, tmp_path):
    problem, net = unrolled.scenario("paper", 8), UnrolledWMMSE.load(TRAINING / name)
    for effort, before in SUM_RATES[name].items():
        report = unrolled.evaluate(problem, unrolled.solve(problem, model=net, effort=effort))
        assert report.feasible.all() and report.objective.mean() > 0.99 * before
    net.save(tmp_path / "again.safetensors")
    again = UnrolledWMMSE.load(tmp_path / "again.safetensors")
    assert again.fingerprint == net.fingerprint and again.config == net.config and net.config["steps_done"] == 3


def test_a_checkpoint_of_version_2_keeps_its_numbers():
    old = load_file(TRAINING / "version_2/network.safetensors")
    net = UnrolledWMMSE.load(TRAINING / "version_2")
    parts = [*zip(net.layers, (*old["short"], old["layers"][-1]), strict=True), (net.scheduler.scores, old["adviser"])]
    for module, row in parts:
        values = torch.nn.utils.parameters_to_vector(module.parameters())
        assert values[values != 0].equal(row[row != 0])
    assert net.scheduler.scalars.equal(old["start"]) and net.scheduler.biases[..., :39].equal(old["recipes"])


@pytest.mark.parametrize("name", RUNS)
def test_an_interrupted_run_resumes(name, tmp_path, command, monkeypatch):
    folder, (keys, done) = shutil.copytree(TRAINING / name, tmp_path / "run"), RUNS[name]
    steps, draw, before, keys = [], data.draw, UnrolledWMMSE.load(folder), [*TINY, *keys.split()]
    monkeypatch.setattr(data, "draw", lambda *given: steps.append(given[2]) or draw(*given))
    assert "other seed" in command("train", *keys, seed=1, output=folder, fails=True)
    assert f"from step {done} of 9" in command("train", *keys, output=folder)
    after = UnrolledWMMSE.load(folder)
    assert steps == list(range(done, 9)) and after.config["steps_done"] == 9
    assert after.depth == before.depth and after.fingerprint != before.fingerprint
    assert "is already trained" in command("train", *keys, output=folder)


@pytest.mark.parametrize("name", RUNS)
def test_a_training_state_holds_the_whole_network(name, tmp_path):
    folder = shutil.copytree(TRAINING / name, tmp_path / "run", ignore=shutil.ignore_patterns("*.safetensors"))
    state = states.stored(folder, {"seed": 0, "input": None})
    assert state.step == RUNS[name][1] and state.net.fingerprint == UnrolledWMMSE.load(TRAINING / name).fingerprint


@pytest.mark.parametrize("suffix", ["npz", "mat", "h5"])
def test_problem_and_design_files_of_version_2_open_whole(suffix):
    problem, count = unrolled.load_problem(RELEASED / f"files_2/problem.{suffix}"), np.arange(48).reshape(2, 4, 2, 3)
    np.testing.assert_array_equal(problem.h, (count % 5 - 2 + 1j * (count % 7 - 3)) / 4)
    limits = [getattr(problem, name).tolist() for name in ("power", "capacity", "noise", "weights")]
    assert limits == [[1, 2], [3, 4], [0.5, 0.25], [1, 2]]
    assert (problem.rf_chains, problem.objective, problem.user_antennas, problem.streams) == (
        2,
        "proportional_fair",
        2,
        1,
    )
    assert (problem.connection, problem.compression) == ("subarray", "multivariate")

    design, stored = (
        unrolled.load_design(RELEASED / f"files_2/design.{suffix}"),
        np.load(RELEASED / "files_2/design.npz"),
    )
    for name in ("rf", "digital", "quantization", "cancellation"):
        assert torch.equal(getattr(design, name), torch.from_numpy(stored[name]))
    report = unrolled.evaluate(problem, design)
    assert stored["format_version"] == 2 and report.feasible.all()
    np.testing.assert_allclose(report.objective, stored["objective"], rtol=1e-6)


@pytest.mark.parametrize(("version", "efforts"), [(1, ("fast", "best")), (2, ("fast", "best", "instant"))])
def test_an_export_names_its_problem_and_gives_its_weights(version, efforts):
    """The folders lack their C source, which is large."""
    problem = unrolled.scenario("paper") if version == 1 else unrolled.load_problem(RELEASED / "files_2/problem.npz")
    manifest = find_manifest(RELEASED / f"export_{version}")
    assert (manifest.backend, manifest.signature, manifest.efforts) == ("c", Signature.of(problem), efforts)
    weights = UnrolledWMMSE.load(manifest.verified(WEIGHTS_NAME))
    assert weights.fingerprint == UnrolledWMMSE.load(TRAINING / f"version_{version}").fingerprint
