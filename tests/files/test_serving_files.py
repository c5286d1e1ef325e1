"""Serving sets in problem files and on the command line."""

from contextlib import ExitStack

import numpy as np
import pytest
import torch
from reading import load
from scipy.io import savemat
from wider_designs import small

import unrolled
from unrolled import InputError
from unrolled.files import marks
from unrolled.files.options import FileOptions
from unrolled.files.source import ProblemFile

PROBLEM = small(5, users=4, rrhs=3, serving=2)
H, MASK = PROBLEM.h.numpy(), PROBLEM.serving.numpy()


@pytest.mark.parametrize("suffix", ["npz", "mat", "h5"])
def test_sets_survive_a_file_that_earlier_releases_refuse(tmp_path, monkeypatch, suffix):
    path, link = tmp_path / f"p.{suffix}", small(users=1, rrhs=1, serving=[[True]])
    for problem in (PROBLEM, PROBLEM[2], PROBLEM.replace(serving=MASK[0]), small(rrhs=1, serving=1), link):
        unrolled.save_problem(path, problem)
        assert torch.equal(unrolled.load_problem(path).stacked().serving, problem.stacked().serving)
    unrolled.save_design(tmp_path / "d.npz", unrolled.solve(PROBLEM, "mrt"), PROBLEM)
    assert np.load(tmp_path / "d.npz")["format_version"] == 1
    monkeypatch.setattr(marks, "VERSIONS", {"problem": 2, "design": 2})
    with pytest.raises(InputError, match="upgrade"):
        unrolled.load_problem(path)


@pytest.mark.parametrize("serving", [2, MASK, MASK.astype(float)], ids=["number", "booleans", "doubles"])
def test_anyones_problem_file_may_hold_sets(tmp_path, serving):
    np.savez(tmp_path / "p.npz", h=H, serving=serving)
    savemat(tmp_path / "p.mat", {"h": H, "serving": serving})
    torch.save({"h": PROBLEM.h, "serving": torch.as_tensor(serving)}, tmp_path / "p.pt")
    for path in tmp_path.iterdir():
        assert torch.equal(unrolled.load_problem(path).serving, PROBLEM.serving)
        assert (unrolled.load_problem(path, serving=1).serving.sum(-1) == 1).all()


def test_matlab_may_drop_the_axis_of_a_single_rrh(tmp_path):
    savemat(tmp_path / "p.mat", {"h": H[:, :, :1], "serving": MASK[..., 0]})
    assert np.array_equal(unrolled.load_problem(tmp_path / "p.mat").serving, MASK[..., :1])


@pytest.mark.parametrize("mask", [MASK, MASK[0]], ids=["by instance", "shared"])
def test_sets_follow_slices_and_chosen_users(tmp_path, mask):
    h, whole = H.copy(), np.broadcast_to(mask, MASK.shape)
    h[1] = np.nan
    np.savez(tmp_path / "gap.npz", h=h, serving=mask)
    np.savez(tmp_path / "p.npz", h=H, serving=mask)
    with ExitStack() as stack:
        for problem, indices, _ in ProblemFile(tmp_path / "gap.npz", stack, FileOptions(skip_nan=True), {}).slices(2):
            assert np.array_equal(problem.stacked().serving[:, 0], whole[indices])
    chosen = unrolled.load_problem(tmp_path / "p.npz", users=[3, 0])
    dealt = unrolled.load_problem(tmp_path / "p.npz", users_per_instance=2)
    assert np.array_equal(chosen.stacked().serving[:, 0], whole[:, [3, 0]])
    assert np.array_equal(dealt.serving, whole.reshape(10, 2, 3))


def test_sets_that_do_not_fit_are_never_dropped_silently(tmp_path):
    np.savez(tmp_path / "own.npz", h=H, serving=MASK.swapaxes(1, 2))
    with pytest.raises(InputError, match="transposed"):
        unrolled.load_problem(tmp_path / "own.npz")
    for beside, warning in (
        ({"serving": MASK}, "took serving"),
        ({"serving": MASK[0].T}, "left 'serving', which is no valid setting"),
        ({"association": MASK}, "set system.serving"),
    ):
        np.savez(tmp_path / "other.npz", channel=H, **beside)
        problem, warnings = load(tmp_path / "other.npz", layout="bkrm", convention="hermitian")
        assert warning in str(warnings) and (problem.serving is not None) == warning.startswith("took")


def test_the_key_takes_a_number_or_rows(command, tmp_path):
    np.savez(tmp_path / "p.npz", h=H)
    keys = {"input": tmp_path / "p.npz", "output": tmp_path / "d.npz", "method": "rzf"}
    for text, mask in (("2", MASK), (str(MASK[0].astype(int).tolist()), MASK[0])):
        assert "each user served by 2 of the RRHs" in command("solve", f"system.serving={text}", **keys)
        assert (np.load(keys["output"])["digital"].any(2).swapaxes(1, 2) == mask).all()
    assert "whole number from 1 up" in command("solve", "system.serving=0", **keys, fails=True)
