"""The limits of real systems in problem and design files."""

from contextlib import ExitStack

import numpy as np
import pytest
import torch
from limited_problems import BY_INSTANCE, MASK, SHARED, with_every_limit
from reading import load
from scipy.io import savemat
from wider_designs import feasible_design, small

import unrolled
from unrolled import InputError
from unrolled.files import source
from unrolled.files.options import FileOptions
from unrolled.files.source import ProblemFile

PROBLEM = with_every_limit(objective="min_power")
H, VARIABLES = PROBLEM.h.numpy(), BY_INSTANCE | {"pooled": True, "objective": "min_power"}


def assert_same(found, expected):
    assert found.arguments().keys() == expected.arguments().keys()
    assert found.pooled is expected.pooled and found.objective == expected.objective
    assert torch.equal(*torch.broadcast_tensors(found.wiring(), expected.wiring()))
    for name in expected.optional_limits:
        assert torch.equal(getattr(found.stacked(), name), getattr(expected.stacked(), name)), name


@pytest.mark.parametrize("suffix", ["npz", "mat", "h5"])
def test_limits_survive_a_file(tmp_path, suffix):
    single = small(users=1, rrhs=1, rf_chains=1, connection=MASK[1, :, :1], antenna_power=[[1], [2], [3]], min_rates=1)
    for problem in (PROBLEM, PROBLEM[1], PROBLEM[:2], PROBLEM.replace(**SHARED), single):
        unrolled.save_problem(tmp_path / f"p.{suffix}", problem)
        assert_same(unrolled.load_problem(tmp_path / f"p.{suffix}"), problem)


def test_only_a_problem_with_such_a_limit_gets_version_3(tmp_path):
    cases = [({name: value}, 3) for name, value in (SHARED | {"pooled": True}).items()]
    for changes, version in [*cases, ({"connection": "subarray"}, 2), ({"pooled": False}, 1)]:
        unrolled.save_problem(tmp_path / "p.npz", small(**changes))
        assert np.load(tmp_path / "p.npz")["format_version"] == version, changes


def test_anyones_file_may_hold_them(tmp_path):
    np.savez(tmp_path / "p.npz", h=H, **VARIABLES)
    savemat(tmp_path / "p.mat", {"h": H, **VARIABLES})
    for path in tmp_path.iterdir():
        assert_same(unrolled.load_problem(path), PROBLEM)
    np.savez(tmp_path / "other.npz", channel=H, **VARIABLES)
    problem, warnings = load(tmp_path / "other.npz", layout="bskrm", convention="hermitian")
    assert_same(problem, PROBLEM)
    assert "system.min_rates" in str(warnings)


def test_matlab_may_drop_the_axis_of_a_single_rf_chain(tmp_path):
    savemat(tmp_path / "p.mat", {"h": H, "rf_chains": 1, "connection": MASK[..., 0]})
    assert np.array_equal(unrolled.load_problem(tmp_path / "p.mat").mask, MASK[..., :1])


def as_matlab_saves(array):
    """Without the trailing axes of length 1, but with two at least."""
    shape = (*array.shape, 1)
    while len(shape) > 2 and shape[-1] == 1:
        shape = shape[:-1]
    return array.reshape(shape)


@pytest.mark.parametrize("name", ["h", "channel"], ids=["problem file", "anyone's file"])
@pytest.mark.parametrize("shared", [False, True], ids=["by instance", "shared wiring"])
@pytest.mark.parametrize(
    ("count", "users", "rrhs", "antennas", "chains"),
    [(5, 2, 3, 4, 1), (3, 3, 3, 3, 1), (3, 3, 3, 3, 3), (5, 2, 3, 1, 1), (5, 2, 1, 1, 1), (5, 1, 1, 1, 1)],
)
def test_dropped_axes_come_back_in_every_slice(tmp_path, name, shared, count, users, rrhs, antennas, chains):
    draw = np.random.default_rng(0)
    mask = draw.random((rrhs, antennas, chains) if shared else (count, rrhs, antennas, chains)) < 0.5
    mask[..., 0, 0, 0] = True
    serving = draw.random((count, users, rrhs)) < 0.5
    serving[..., 0] = True
    arrays = {"connection": mask, "serving": serving, "total_power": draw.uniform(1, 2, count)}
    arrays |= {key: draw.uniform(1, 2, (count, rrhs)) for key in ("power", "capacity", "antenna_power")}
    arrays |= {key: draw.uniform(1, 2, (count, users)) for key in ("noise", "weights", "min_rates")}
    arrays["rf"] = np.ones((count, 1, 1, 1), complex) * mask
    arrays["error"] = draw.random((count, users, rrhs, 1, 1)) * np.eye(antennas)
    h = unrolled.random_channels(count, users, rrhs, antennas).numpy()
    expected = unrolled.Problem(h, chains, **arrays)
    savemat(tmp_path / "p.mat", {key: as_matlab_saves(array) for key, array in ({name: h} | arrays).items()})
    options = FileOptions() if name == "h" else FileOptions(variable=name, layout="bkrm")
    with ExitStack() as stack:
        file = ProblemFile(tmp_path / "p.mat", stack, options, {})
        for problem, indices, _ in (file.first, *file.slices(1), *file.slices(2)):
            assert_same(problem, expected[indices])
            for key in ("h", *arrays):
                assert torch.equal(getattr(problem, key).ravel(), getattr(expected[indices], key).ravel()), key


def test_limits_follow_slices_and_chosen_users(tmp_path):
    h = H.copy()
    h[0] = np.nan
    np.savez(tmp_path / "p.npz", h=h, **VARIABLES)
    with ExitStack() as stack:
        for problem, indices, _ in ProblemFile(tmp_path / "p.npz", stack, FileOptions(skip_nan=True), {}).slices(2):
            assert_same(problem, PROBLEM[indices])
    chosen = unrolled.load_problem(tmp_path / "p.npz", users=[2, 0], skip_nan=True, total_power="30dBm")
    assert np.array_equal(chosen.min_rates, BY_INSTANCE["min_rates"][1:, [2, 0]]) and chosen.total_power == 1


@pytest.mark.parametrize("name", BY_INSTANCE)
def test_a_limit_that_does_not_fit_is_never_dropped_silently(tmp_path, name):
    np.savez(tmp_path / "own.npz", h=H, **{name: np.ones((5, 7))})
    with pytest.raises(InputError, match=f"{name} has shape"):
        unrolled.load_problem(tmp_path / "own.npz")
    np.savez(tmp_path / "other.npz", channel=H, Rmin=2, **{name: np.ones((5, 7))})
    warnings = str(load(tmp_path / "other.npz", layout="bskrm")[1])
    assert f"left '{name}'" in warnings and "left 'Rmin'" in warnings


def test_a_design_says_whether_minimum_rates_are_met(tmp_path):
    design, path = feasible_design(small()), tmp_path / "d.npz"
    unrolled.save_design(path, design, small(min_rates=[[0], [1e-9], [50]]))
    assert np.load(path)["satisfied"].tolist() == [True, True, False] and np.load(path)["format_version"] == 1
    unrolled.save_design(path, design, small())
    assert not {"satisfied", "rate_share"} & set(np.load(path))


@pytest.mark.parametrize(
    "settings",
    [{"power": np.ones((2, 2))}, {"serving": np.ones((2, 3, 2))}, {"rf_chains": 1, "connection": np.ones((2, 2, 4))}]
    + [{name: value[:2]} for name, value in BY_INSTANCE.items()],
    ids="-".join,
)
def test_rows_that_fit_each_slice_but_not_the_file_are_refused(tmp_path, monkeypatch, settings):
    h = small(4).h.numpy()
    monkeypatch.setattr(source, "_SLICE_BYTES", h[:2].nbytes)
    np.savez(tmp_path / "p.npz", h=h, format="unrolled.problem", format_version=3, **settings)
    with ExitStack() as stack, pytest.raises(InputError, match=rf"{list(settings)[-1]} has shape .* has 4 instances"):
        list(ProblemFile(tmp_path / "p.npz", stack, FileOptions(), {}).slices())
