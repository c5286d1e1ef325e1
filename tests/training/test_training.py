import math
import re
import signal
import subprocess
import sys
import time
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hard_cases import HARD
from other_device import DEVICE, OtherDevice
from safetensors.torch import save_file
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tiny_training import TINY, same_weights

import unrolled
from unrolled import InputError
from unrolled.cli.config import call, configure
from unrolled.network import checkpoint
from unrolled.nn import UnrolledWMMSE
from unrolled.reference.alternation import Schedule
from unrolled.training import data, labels, run, states, systems
from unrolled.training.exploring import Explorer
from unrolled.training.learner import Learner
from unrolled.training.validation import Measurement, Validation

SIZES = "users:2,rrhs:2,antennas:4,rf_chains:2"
PLAIN = "users:2,rrhs:1,antennas:3,rf_chains:3,kind:plain"


def families(*each):
    return "families=[{" + "},{".join(each) + "}]"


def last_weights(folder):
    """Those in a run's state, which a tuning run may not have written to its checkpoint."""
    net = UnrolledWMMSE.load(folder)
    net.load_state_dict(torch.load(folder / states.FILE_NAME, weights_only=True)["state_dict"])
    return net


def largest_change(first, second):
    return max((a - b).abs().max() for a, b in zip(first.parameters(), second.parameters(), strict=True))


def test_a_killed_run_resumes_to_the_same_weights(tmp_path, command):
    keys = [*TINY, "steps=4", "validate_every=2"]
    command("train", *keys, output=tmp_path / "whole")
    arguments = [sys.executable, "-m", "unrolled", "train", *keys, f"output={tmp_path / 'broken'}"]
    with subprocess.Popen(arguments, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None and not (tmp_path / "broken" / "resume.ckpt").exists():
            time.sleep(0.01)
        process.send_signal(signal.SIGKILL)
    assert 0 < UnrolledWMMSE.load(tmp_path / "broken").config["steps_done"] < 4
    for notice in ("Resuming", "is already trained"):
        assert notice in command("train", *keys, output=tmp_path / "broken")
        assert same_weights(tmp_path / "whole", tmp_path / "broken")

    assert "other seed" in command("train", *keys, output=tmp_path / "whole", seed=1, fails=True)
    command("train", *keys, output=tmp_path / "other", seed=1)
    assert not same_weights(tmp_path / "whole", tmp_path / "other")
    (tmp_path / "other" / "resume.ckpt").write_bytes(b"half")
    assert "truncated" in command("train", *keys, output=tmp_path / "other", seed=1, fails=True)


def test_a_folder_with_other_weights_or_a_later_state_is_refused(tmp_path, command):
    UnrolledWMMSE(1).save(tmp_path / checkpoint.FILE_NAME)
    assert "would be lost" in command("train", *TINY, output=tmp_path, fails=True)
    later = {"state_dict": {}, "global_step": 1, "unrolled": {"format_version": states.FORMAT_VERSION + 1}}
    torch.save(later, tmp_path / states.FILE_NAME)
    assert "upgrade" in command("train", *TINY, output=tmp_path, fails=True)


def test_validation_starts_at_step_0_and_shows_the_layers_alone_beside_fast(tmp_path, command, monkeypatch):
    held, label = [], labels.label
    monkeypatch.setattr(labels, "label", lambda *given: held.append((given[0], label(*given))) or held[-1][1])
    text = command("train", *TINY, "loss=unlabelled", output=tmp_path)
    lines = re.findall(r"(?m)^step (\d) of 6: the layers alone ([\d.]+)%, effort=fast ([\d.]+)% of the reference", text)
    steps, layers, fast = np.array(lines, float).T
    assert steps.tolist() == [0, 3, 6] and f"At step 0: the layers alone {lines[0][1]}%" in text

    ((problem, reference),) = held
    for at, net in ((0, UnrolledWMMSE(2)), (-1, UnrolledWMMSE.load(tmp_path))):
        for printed, design in ((layers[at], net(problem)), (fast[at], net.solve(problem))):
            ratios = unrolled.evaluate(problem, design).objective.detach() / reference
            assert printed == pytest.approx(100 * float(ratios.log().mean().exp()), abs=0.006)

    curves = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    assert {"percent_of_reference_by_layer/02", "step_size_phase_step/layer_01"} <= set(curves.Tags()["scalars"])
    assert [point.step for point in curves.Scalars("percent_of_reference_layers_alone")] == [0, 3, 6]
    assert fast[-1] > curves.Scalars("percent_of_reference_by_layer/00")[-1].value


def test_fine_tuning_holds_part_of_the_file_out(tmp_path, command):
    problem = unrolled.Problem(unrolled.random_channels(20, 3, 2, 4))
    unrolled.save_problem(tmp_path / "own.npz", problem)
    keys = [*TINY, "steps=2", "recipe_candidates=0"]
    assert "Held-out instances" in command("train", *keys, input=tmp_path / "own.npz", output=tmp_path / "run")
    tuned, shipped = last_weights(tmp_path / "run"), UnrolledWMMSE.load()
    for name in ("layers", "scheduler"):
        assert 0 < largest_change(getattr(tuned, name), getattr(shipped, name)) < 0.02

    settings = SimpleNamespace(holdout=0.25, seed=0, instances=99, validation_instances=99)
    (source,), ((_, held),) = data.file_source(problem, settings)
    used = [set(part.h[:, 0, 0, 0].tolist()) for part in (*source.problems, held)]
    assert [len(part) for part in used] == [15, 5] and not used[0] & used[1]


@pytest.mark.parametrize(
    ("changes", "kept"),
    [
        ([(0.1, 0.1), (0.3, 0.2), (0.2, 0.1)], 2),
        ([(0.1, 0.1), (0.9, -0.01), (-0.01, 0.9)], 1),
        ([(-0.1, 0.1), (0.2, -0.1), (-0.1, -0.1)], 0),
    ],
)
@pytest.mark.parametrize("interrupted", [False, True])
def test_tuning_writes_its_best_weights_and_never_worse_ones_than_it_began_with(
    tmp_path, command, monkeypatch, problem_file, changes, kept, interrupted
):
    """Each step's weights validate by the given changes, for the layers alone and for `fast`."""
    steps, draw = {}, data.draw

    def measure(self, net, step, device):
        layers, fast = [(0, 0), *changes][steps.setdefault(net.fingerprint, step)]
        return Measurement(
            step, torch.full((2, len(self.names)), float(layers)), torch.full((len(self.names),), 1.0 * fast)
        )

    monkeypatch.setattr(Validation, "measure", measure)
    UnrolledWMMSE(1).save(model := tmp_path / "mine.safetensors")
    keys = [*TINY, "steps=3", "validate_every=1", "recipe_candidates=0", f"input={problem_file}", f"model={model}"]
    if interrupted:
        with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
            patch.setattr(data, "draw", lambda *given: 1 / 0 if given[2] == 2 else draw(*given))
            call("train", configure("train", [*keys, f"output={tmp_path / 'run'}"]))
    for _ in range(2):
        text = command("train", *keys, output=tmp_path / "run")
        written = UnrolledWMMSE.load(tmp_path / "run")
        assert steps[written.fingerprint] == written.config["steps_done"] == kept and len(steps) == 4
        assert (f"of step {kept} validated best" if kept else "those at step 0, so those are kept") in text


def test_tuning_runs_no_slow_reference_before_its_first_gradient_step(tmp_path, command, monkeypatch, problem_file):
    """The reference is forecast at 40 s for each instance, so one of the two held out is dropped, too."""
    events, label, draw = [], labels.label, data.draw
    monkeypatch.setattr(labels.methods, "cost", lambda problem, *_: (40 * len(problem), 0))
    monkeypatch.setattr(labels, "label", lambda *given: events.append(len(given[0])) or label(*given))
    monkeypatch.setattr(data, "draw", lambda *given: events.append("step") or draw(*given))
    UnrolledWMMSE(2).save(model := tmp_path / "mine.safetensors")
    text = command(
        "train", *TINY, "steps=2", "validate_every=1", input=problem_file, model=model, output=tmp_path / "r"
    )
    assert events == ["step", 1, "step"]
    order = ["step 0 of 2: objective", "1 held-out instances: roughly 40 s", "step 0 of 2: the layers", "step 1 of 2"]
    assert sorted(order, key=text.index) == order


def test_training_takes_the_wider_model_and_the_plain_downlink(tmp_path, command):
    wider = f"{SIZES},objective:max_min,user_antennas:2", f"{SIZES},connection:subarray,compression:multivariate"
    keys = ["steps=3", "instances=8", "validation_rounds=1", "recipe_candidates=0"]
    command("train", *TINY, *keys, families(*wider, PLAIN), output=tmp_path)
    trained = UnrolledWMMSE.load(tmp_path)
    assert [family["objective"] for family in trained.config["families"]] == ["max_min", None, None]
    assert largest_change(trained.layers, UnrolledWMMSE(2).layers) > 0


def test_training_takes_every_limit_from_families_and_from_a_file(tmp_path, command):
    limited = f"{SIZES},kind:mmwave,serving:1,limits:mask+antenna_power+total_power+min_rates+pooled"
    keys = [*TINY, "steps=1", "instances=8", "validation_instances=1", "validation_rounds=1", "recipe_candidates=0"]
    assert "Held-out instances" in command("train", *keys, families(limited), output=tmp_path / "generated")

    wired = np.ones((2, 4, 2), bool)
    wired[1, 2:] = False
    problem = unrolled.Problem(unrolled.random_channels(5, 3, 2, 4), connection=wired)
    unrolled.save_problem(tmp_path / "own.npz", problem)
    keys += [f"model={tmp_path / 'generated'}", f"input={tmp_path / 'own.npz'}"]
    assert "Held-out instances" in command("train", *keys, output=tmp_path / "tuned")
    assert labels.problem_key(problem) != labels.problem_key(problem.replace(connection=wired[::-1].copy()))


@pytest.mark.parametrize("sizes", [(1, 1, 1, 1), (2, 1, 3, 3), (5, 1, 4, 4)], ids=str)
def test_a_plain_downlink_gives_every_parameter_a_gradient(sizes):
    """The optimizer, and processes that train together, need one for each."""
    net, problem = UnrolledWMMSE(2), systems.generate(systems.Family(*sizes, "plain"), 4, "sum_rate", (0,))
    Learner(net, [], None).loss(data.Batch.of([problem]), np.random.default_rng(0))[0].backward()
    assert all(each.grad.isfinite().all() for each in net.parameters())


def test_the_keys_of_two_phases_are_still_accepted(tmp_path, command):
    keys = ["steps=1", "short_steps=1", "label_rounds=2", "recipe_candidates=0", families(f"{SIZES},short_share:3")]
    assert "step 2 of 2: " in command("train", *TINY, *keys, output=tmp_path)


def test_training_runs_on_another_device(tmp_path, command, monkeypatch):
    """Lightning knows no such device, so here the learner moves itself there."""
    moved, fit = [], run._fit

    def fit_there(learner, keep, device):
        with OtherDevice():
            return fit(learner, keep, device)

    def move(learner):
        for tensor in (*learner.parameters(), *learner.buffers()):
            tensor._away = True
            moved.append(tensor.device)

    keys = [*TINY, "steps=2", "validation_rounds=1", families(SIZES, PLAIN)]
    with monkeypatch.context() as patch:
        patch.setenv("UNROLLED_CACHE", str(tmp_path / "cache"))
        patch.setattr(run, "_fit", fit_there)
        patch.setattr(Learner, "device", DEVICE)
        patch.setattr(Learner, "on_fit_start", move)
        patch.setattr(Learner, "cpu", lambda learner: learner)
        command("train", *keys, output=tmp_path / "there")
    command("train", *keys, output=tmp_path / "here")
    there, here = (UnrolledWMMSE.load(tmp_path / name).state_dict() for name in ("there", "here"))
    assert set(moved) == {DEVICE}
    torch.testing.assert_close(there, here)


def test_labels_are_reused_only_under_the_same_settings_and_when_whole(tmp_path, monkeypatch):
    calls, solve = [], labels.solve_by_name
    monkeypatch.setattr(labels, "solve_by_name", lambda *arguments: calls.append(1) or solve(*arguments))
    problem = unrolled.Problem(unrolled.random_channels(2))
    first = labels.label(problem, Schedule(1), tmp_path)
    assert torch.equal(labels.label(problem, Schedule(1), tmp_path), first) and len(calls) == 1
    next(tmp_path.iterdir()).write_bytes(b"PK half")
    assert torch.equal(labels.label(problem, Schedule(1), tmp_path), first) and len(calls) == 2
    for other, rounds in [(problem, 2), (problem.replace(capacity=4), 1), (problem[:1], 1)]:
        labels.label(other, Schedule(rounds), tmp_path)
    assert len(calls) == 5


@pytest.mark.parametrize("objective", ["sum_rate", "energy_efficiency"])
@pytest.mark.parametrize("case", HARD)
def test_hard_channels_give_finite_gradients(case, objective):
    net, batch = UnrolledWMMSE.load(), data.Batch.of([HARD[case]().replace(objective=objective)])
    net.layers = net.layers[:2]
    Learner(net, [], None).loss(batch, np.random.default_rng(0))[0].backward()
    assert all(each.grad.isfinite().all() for each in net.parameters())
    assert any(each.grad.any() for each in net.layers.parameters())


def test_exploring_draws_as_its_likelihood_says_and_learns_the_better_choice():
    scores = torch.tensor([0.0, 0.1], requires_grad=True)
    explorer = Explorer(np.random.default_rng(0))
    second = explorer.pick(scores[:, None, None, None, None].expand(2, 1, 1, 8, 2000))[1, 0, 0]
    chance = float(explorer.likelihood.detach()[second > 0].exp().mean())
    assert 0.6 < chance == pytest.approx(float(second.mean()), abs=0.02)
    explorer.loss(1 - 0.01 * second).backward()
    assert scores.grad[0] < 0 < scores.grad[1]


def test_the_shipped_weights_come_from_nothing_by_the_documented_command():
    shipped, preset = UnrolledWMMSE.load(), configure("train", ["preset=shipped"])
    assert shipped.config["steps_done"] == preset["steps"] and shipped.depth == preset["layers"] <= 10
    assert shipped.config["model"] is None and shipped.config["loss"] == "reference"
    for name in set(shipped.config) - {"steps_done", "loss", "label_rounds"}:
        assert shipped.config[name] == preset[name]


def test_bad_checkpoints_get_one_line(tmp_path):
    path, network = tmp_path / "weights.safetensors", UnrolledWMMSE.load()
    network.save(path)
    again = UnrolledWMMSE.load(path)
    assert again.fingerprint == network.fingerprint and again.config == network.config
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match="truncated"):
        unrolled.load_model(path)
    tensors = UnrolledWMMSE(1).state_dict()
    tensors["scheduler.scalars"][0] = math.nan
    for kind, version, message in [
        ("other", checkpoint.FORMAT_VERSION, "no unrolled network"),
        ("unrolled.network", checkpoint.FORMAT_VERSION + 1, "upgrade"),
        ("unrolled.network", checkpoint.FORMAT_VERSION, "non-finite scheduler.scalars"),
        ("unrolled.network", 1, "missing or misshapen"),
    ]:
        save_file(tensors, path, {"format": kind, "format_version": str(version)})
        with pytest.raises(InputError, match=message):
            unrolled.load_model(path)
