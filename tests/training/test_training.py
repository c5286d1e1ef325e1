import shutil
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from hard_cases import HARD
from safetensors.torch import save_file
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tiny_training import TINY, same_weights

import unrolled
from unrolled import InputError
from unrolled.cli.config import configure
from unrolled.network import units
from unrolled.network.checkpoint import load_network, save_network
from unrolled.network.signature import Signature
from unrolled.network.weights import untrained_weights
from unrolled.reference.alternation import Schedule
from unrolled.training import data, labels
from unrolled.training.deep import Deep
from unrolled.training.exploring import Explorer
from unrolled.training.short import Short


def test_a_killed_run_resumes_to_the_same_weights(tmp_path, command):
    long = [*TINY, "steps=15", "short_steps=9"]
    command("train", *long, output=tmp_path / "whole")
    arguments = [sys.executable, "-m", "unrolled", "train", *long, f"output={tmp_path / 'broken'}"]
    for state, steps in (("resume.ckpt", "steps"), ("resume_short.ckpt", "short_steps")):
        with subprocess.Popen(arguments, stdout=subprocess.DEVNULL) as process:
            while process.poll() is None and not (tmp_path / "broken" / state).exists():
                time.sleep(0.01)
            process.send_signal(signal.SIGKILL)
        config = load_network(tmp_path / "broken").config
        assert 0 < config[f"{steps}_done"] < config[steps]
    for notice in ("Resuming", "is already trained"):
        assert notice in command("train", *long, output=tmp_path / "broken")
        assert same_weights(tmp_path / "whole", tmp_path / "broken")

    assert "other seed" in command("train", *long, output=tmp_path / "whole", seed=1, fails=True)
    command("train", *long, output=tmp_path / "other", seed=1)
    assert not same_weights(tmp_path / "whole", tmp_path / "other")
    (tmp_path / "other" / "resume.ckpt").write_bytes(b"half")
    assert "truncated" in command("train", *long, output=tmp_path / "other", seed=1, fails=True)

    curves = EventAccumulator(str(tmp_path / "whole" / "tensorboard")).Reload()
    assert {"percent_of_reference_by_layer/03", "step_size_phase_step/layer_01"} <= set(curves.Tags()["scalars"])
    assert (
        curves.Scalars("percent_of_reference")[-1].value > curves.Scalars("percent_of_reference_by_layer/00")[-1].value
    )


def test_fine_tuning_holds_part_of_the_file_out(tmp_path, command):
    problem = unrolled.Problem(unrolled.random_channels(20, 3, 2, 4))
    unrolled.save_problem(tmp_path / "own.npz", problem)
    assert "Held-out instances" in command(
        "train", *TINY, "steps=3", input=tmp_path / "own.npz", output=tmp_path / "run"
    )
    tuned, shipped = load_network(tmp_path / "run"), load_network()
    for name in ("layers", "short", "adviser"):
        assert 0 < (getattr(tuned.weights, name) - getattr(shipped.weights, name)).abs().max() < 0.02

    source = data.file_source(
        problem, type("Settings", (), {"holdout": 0.25, "seed": 0, "instances": 99, "validation_instances": 99})
    )
    used = [set(part[0].h[:, 0, 0, 0].tolist()) for part in (source.train, source.validation)]
    assert [len(part) for part in used] == [15, 5] and not used[0] & used[1]


def test_training_takes_the_wider_model(tmp_path, command):
    sizes = "users:2,rrhs:2,antennas:4,rf_chains:2"
    families = [f"{sizes},objective:max_min,user_antennas:2", f"{sizes},connection:subarray,compression:multivariate"]
    keys = ["steps=3", "instances=8", "validation_instances=2", "label_rounds=1", "validation_rounds=1"]
    command("train", *TINY, *keys, "families=[{" + "},{".join(families) + "}]", output=tmp_path)
    trained = load_network(tmp_path)
    assert trained.config["families"][0]["objective"] == "max_min" and "objective" not in trained.config["families"][1]
    assert (trained.weights.layers != untrained_weights(3).layers).any()


def test_a_run_of_the_first_release_resumes_and_its_checkpoint_solves(tmp_path, command):
    folder = shutil.copytree(Path(__file__).with_name("version_1"), tmp_path / "run")
    problem, before = unrolled.scenario("paper", 2), load_network(folder)
    assert before.weights.depths == (1, 0)
    for effort in ("instant", "fast"):
        assert unrolled.evaluate(problem, unrolled.solve(problem, model=before, effort=effort)).objective.min() > 8
    save_network(tmp_path / "again.safetensors", before)
    assert load_network(tmp_path / "again.safetensors").fingerprint == before.fingerprint
    command("train", *TINY, "layers=1", "steps=9", output=folder)
    assert before.config["steps_done"] < 9 == load_network(folder).config["steps_done"]


def test_labels_are_reused_only_under_the_same_settings_and_when_whole(tmp_path, monkeypatch):
    calls, solve = [], labels.solve_by_name
    monkeypatch.setattr(labels, "solve_by_name", lambda *arguments: calls.append(1) or solve(*arguments))
    problem, cpu = unrolled.Problem(unrolled.random_channels(2)), torch.device("cpu")
    first = labels.label(problem, Schedule(1), tmp_path, cpu)
    assert torch.equal(labels.label(problem, Schedule(1), tmp_path, cpu), first) and len(calls) == 1
    next(tmp_path.iterdir()).write_bytes(b"PK half")
    assert torch.equal(labels.label(problem, Schedule(1), tmp_path, cpu), first) and len(calls) == 2
    for other, schedule in [
        (problem, Schedule(2)),
        (problem.replace(capacity=4), Schedule(1)),
        (problem[:1], Schedule(1)),
    ]:
        labels.label(other, schedule, tmp_path, cpu)
    assert len(calls) == 5


@pytest.mark.parametrize("objective", ["sum_rate", "energy_efficiency"])
@pytest.mark.parametrize("case", HARD)
def test_hard_channels_give_finite_gradients(case, objective):
    problem = HARD[case]().replace(objective=objective)
    reference = unrolled.evaluate(problem, unrolled.solve(problem, "reference", rounds=1)).objective
    batch = data.Batch(
        *units.normalize(units.Inputs.of(problem), Signature.of(problem)),
        (reference / units.objective_unit(problem)).float(),
    )
    module = Deep(load_network().weights, [], None, None)
    module.loss(batch, torch.arange(2), 1)[0].backward()
    assert module.layers.grad.isfinite().all() and module.start.grad.isfinite().all() and module.layers.grad.any()
    module = Short(load_network().weights, [], None, None)
    module.loss(batch, np.random.default_rng(0))[0].backward()
    assert all(each.grad.isfinite().all() for each in module.parameters()) and module.short.grad.any()


def test_exploring_draws_as_its_likelihood_says_and_learns_the_better_choice():
    scores = torch.tensor([0.0, 0.1], requires_grad=True)
    explorer = Explorer(np.random.default_rng(0))
    second = explorer.pick(scores[:, None, None, None, None].expand(2, 1, 1, 8, 2000))[1, 0, 0]
    chance = float(explorer.likelihood.detach()[second > 0].exp().mean())
    assert 0.6 < chance == pytest.approx(float(second.mean()), abs=0.02)
    explorer.loss(1 - 0.01 * second).backward()
    assert scores.grad[0] < 0 < scores.grad[1]


def test_the_shipped_weights_come_from_the_full_preset():
    shipped, preset = load_network(), configure("train", ["preset=full"])
    assert shipped.config["steps_done"] == preset["steps"] and len(shipped.weights.layers) <= 10
    assert shipped.config["short_steps_done"] == preset["short_steps"]
    for name in set(shipped.config) - {"families", "steps_done", "short_steps_done"}:
        assert shipped.config[name] == preset[name]
    assert all(
        asked.items() <= used.items()
        for asked, used in zip(preset["families"], shipped.config["families"], strict=True)
    )


def test_bad_checkpoints_get_one_line(tmp_path):
    path, network = tmp_path / "weights.safetensors", load_network()
    save_network(path, network)
    assert load_network(path).fingerprint == network.fingerprint and load_network(path).config == network.config
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match="truncated"):
        unrolled.load_model(path)
    tensors = vars(replace(untrained_weights(), start=torch.tensor([np.nan] * 6)))
    for metadata, message in [
        ({}, "no unrolled network"),
        ({"format": "unrolled.network", "format_version": "3"}, "upgrade"),
        ({"format": "unrolled.network", "format_version": "1"}, "non-finite start"),
    ]:
        save_file(tensors, path, metadata)
        with pytest.raises(InputError, match=message):
            unrolled.load_model(path)
