"""Training against the reference, on systems drawn at random."""

import re
from collections import Counter
from dataclasses import fields, replace

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tiny_training import TINY, same_weights

import unrolled
from unrolled.cli.config import configure
from unrolled.network.layer.view import observe
from unrolled.network.starts.zero_forcing import propose
from unrolled.nn import UnrolledWMMSE
from unrolled.reference.alternation import Schedule
from unrolled.training import data, labels, mixture, systems
from unrolled.training.learner import Learner
from unrolled.training.settings import Settings

SHORT = [*TINY, "layers=1", "steps=2", "recipe_candidates=0"]


def settings(*keys):
    config = configure("train", ["loss=reference", "label_rounds=4", *keys])
    return Settings(**{field.name: config[field.name] for field in fields(Settings)})


def test_labels_are_announced_cached_and_shown_and_change_the_weights(tmp_path, command, monkeypatch):
    labelled, solve = [], labels.solve_by_name
    monkeypatch.setenv("UNROLLED_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(labels, "solve_by_name", lambda *given: labelled.append(given) or solve(*given))
    text = command("train", *SHORT, output=tmp_path / "first")
    count = int(re.search(r"Labelling (\d+) training instances with 1 rounds of the reference: roughly \d+ s", text)[1])
    assert count == sum(len(problem) for problem, _, schedule in labelled if schedule.rounds == 1) >= 8
    (point,) = EventAccumulator(str(tmp_path / "first/tensorboard")).Reload().Scalars("train/percent_of_reference")
    assert 70 < point.value < 200

    labelled.clear()
    command("train", *SHORT, output=tmp_path / "again")
    assert "Labelling" not in command("train", *SHORT, "loss=unlabelled", output=tmp_path / "unlabelled")
    assert not labelled and same_weights(tmp_path / "first", tmp_path / "again")
    assert not same_weights(tmp_path / "first", tmp_path / "unlabelled")
    assert "reference or unlabelled" in command("train", *SHORT, "loss=best", output=tmp_path / "bad", fails=True)


def test_a_file_is_unlabelled_unless_the_reference_is_asked_for(tmp_path, command, problem_file):
    UnrolledWMMSE(1).save(model := tmp_path / "mine.safetensors")
    keys = [*SHORT, f"input={problem_file}", f"model={model}"]
    assert "Labelling" not in command("train", *keys, output=tmp_path / "plain")
    assert "Labelling" in command("train", *keys, "loss=reference", output=tmp_path / "labelled")


@pytest.mark.parametrize("objective", ["sum_rate", "energy_efficiency", "max_min", "proportional_fair"])
@pytest.mark.parametrize("kind", ["perfect", "wideband"])
@torch.no_grad()
def test_labels_are_in_the_units_of_the_layers_scores(objective, kind):
    """With the network's own start in the reference's place, each label must be that start's score."""
    net, problem = UnrolledWMMSE(1), systems.generate(systems.Family(3, 2, 3, 3, kind), 4, objective, (1,))
    batch = data.Batch.of([problem])
    found = data.reference_values(
        data.Source([problem]), lambda part: unrolled.evaluate(part, net.trajectory(part)[0]).objective, "cpu"
    )
    scores = observe(batch.setting, propose(net.scheduler, batch.setting, batch.rf, 1)).score[0]
    torch.testing.assert_close(found, scores, rtol=2e-3, atol=0)


def test_an_instance_counts_double_while_the_network_is_behind_the_reference():
    net, batch = UnrolledWMMSE(2), data.Batch.of([unrolled.scenario("paper", 1, objective="proportional_fair")])

    def loss_at(reference):
        labelled = replace(batch, reference=torch.tensor([reference]))
        loss, share = Learner(net, [], None).loss(labelled, np.random.default_rng(0))
        return float(loss.detach()), float(share)

    reached = loss_at(1.0)[1]
    assert loss_at(2 * reached)[1] == pytest.approx(0.5)
    # The loss's slope in the logarithm of the label is its slope in that of the network's objective.
    ahead, behind = (loss_at(1.01 * factor * reached)[0] - loss_at(factor * reached)[0] for factor in (0.5, 1.1))
    assert ahead > 0 and 1.4 < behind / ahead < 2


def test_a_slow_reference_gets_fewer_instances():
    keys = "preset=default", "systems=6", "instances=600", "steps=100"
    sources, _ = data.generated_sources(settings(*keys))
    for seconds, whole in ((0.1, False), (1e3, True)):
        kept = data.within_label_budget(sources, settings(*keys, f"label_seconds={seconds}"))
        problems = [problem for source in kept for problem in source.problems]
        assert sum(labels.seconds(problem, Schedule(4)) for problem in problems if len(problem) > 4) < 100 * seconds
        assert (sum(map(len, problems)) >= 600) == whole


def test_random_systems_cover_sizes_channels_objectives_and_limits_and_can_all_be_made():
    families = mixture.random_families(150, 3)
    assert [family.name for family in mixture.random_families(20, 3)] == [family.name for family in families[:21]]
    assert len({(family.users, family.rrhs, family.antennas, family.rf_chains) for family in families}) > 130
    assert len(Counter(family.kind for family in families)) == 8
    assert len({family.objective for family in families[1:]}) == 5
    assert {name for family in families for name in family.limits.split("+")} >= set(systems.LIMITS) - {"pooled"}
    for number, family in enumerate(families):
        assert len(data.Batch.of([systems.generate(family, 1, family.objective or "sum_rate", (number,))])) >= 1


def test_random_systems_are_validated_on_other_systems(tmp_path, command):
    keys = ["preset=default", "systems=2", "validation_systems=1", "validation_rounds=1"]
    assert "Held-out instances" in command("train", *SHORT, *keys, output=tmp_path)
    sources, held = data.generated_sources(settings(*keys, "instances=8", "validation_instances=2"))
    trained = {tuple(source.problems[0].sizes.values()) for source in sources}
    assert len(trained) == 3 and [tuple(problem.sizes.values()) in trained for _, problem in held] == [True, False]
