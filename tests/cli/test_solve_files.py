"""`solve` and the saving functions lose no file, and say what they did."""

import pickle
import re

import numpy as np
import pytest
from scipy.io import savemat

import unrolled
from unrolled import InputError, solving
from unrolled.files.arrangement import Arrangement

H = unrolled.random_channels(3, 2, 1, 4).numpy()


@pytest.fixture
def unsolved(monkeypatch):
    monkeypatch.setattr(solving, "solve", lambda *arguments, **options: pytest.fail("it began to solve"))


@pytest.mark.parametrize("output", ["new/../problem.npz", "link/problem.npz", "alias.npz", "./problem.npz"])
def test_the_input_under_any_name_is_kept(command, problem_file, tmp_path, unsolved, output):
    (tmp_path / "link").symlink_to(tmp_path)
    (tmp_path / "alias.npz").symlink_to(problem_file)
    text = command("solve", input=problem_file, output=f"{tmp_path}/{output}", overwrite=True, fails=True)
    assert "is the input" in text and not (tmp_path / "new").exists()


def test_the_file_with_the_imaginary_part_is_kept(command, tmp_path, unsolved):
    np.savez(tmp_path / "a.npz", h=H.real)
    np.savez(tmp_path / "b.npz", h=H.imag)
    keys = {"input": tmp_path / "a.npz", "output": tmp_path / "b.npz", "overwrite": True}
    assert "is the input" in command("solve", "file.imag=b.npz", **keys, fails=True)


@pytest.mark.parametrize(
    "write",
    [
        lambda path: savemat(path, {"H": H}),
        lambda path: unrolled.save_problem(path, unrolled.Problem(H)),
        lambda path: savemat(path, dict.fromkeys(["rf", "digital", "quantization", "H"], H)),
        lambda path: path.write_bytes(pickle.dumps(H)),
    ],
)
def test_other_arrays_are_replaced_only_on_request(command, problem_file, tmp_path, write):
    write(path := tmp_path / "theirs.mat")
    before = path.read_bytes()
    assert "overwrite=true" in command("solve", input=problem_file, output=tmp_path / "x/../theirs.mat", fails=True)
    assert path.read_bytes() == before
    command("solve", input=problem_file, output=path, overwrite=True)
    command("solve", input=problem_file, output=path)
    assert len(unrolled.load_design(path)) == 9


@pytest.mark.parametrize("suffix", ["npz", "mat", "h5"])
def test_programs_save_over_their_own_files_only(tmp_path, suffix):
    problem, path = unrolled.Problem(H), tmp_path / f"a.{suffix}"
    design = unrolled.solve(problem)
    for _ in range(2):
        unrolled.save_design(path, design, problem)
    for power in (1, 2):
        unrolled.save_problem(path, problem.replace(power=power))
    with pytest.raises(InputError, match="'h' complex.*overwrite"):
        unrolled.save_design(path, design)
    assert unrolled.load_problem(path).power.tolist() == [2]
    np.savez(path := tmp_path / "theirs.npz", h=H, positions=np.ones(3))
    with pytest.raises(InputError, match="'positions'"):
        unrolled.save_problem(path, problem)
    unrolled.save_problem(path, problem, overwrite=True)
    assert "positions" not in np.load(path)


@pytest.mark.parametrize("output", ["problem.npz/deeper/design.npz", "d" * 245 + ".npz"], ids=["file", "long"])
def test_an_unwritable_place_is_found_before_solving(command, problem_file, tmp_path, unsolved, output):
    assert "cannot be written" in command("solve", input=problem_file, output=tmp_path / output, fails=True)


def test_the_first_slice_is_read_once(command, problem_file, tmp_path, monkeypatch):
    calls, read = [], Arrangement.read
    monkeypatch.setattr(Arrangement, "read", lambda *arguments: calls.append(arguments[2:]) or read(*arguments))
    command("solve", input=problem_file, output=tmp_path / "d.npz")
    assert calls == [(0, 9)]


@pytest.mark.parametrize(("name", "keys"), [("h", []), ("H", ["file.variable=H", "file.layout=mrkb"])])
def test_the_rate_on_the_true_channel_is_printed(command, tmp_path, name, keys):
    truth, stored = H + 0.5 * H[::-1], np.transpose if keys else np.asarray
    np.savez(tmp_path / "p.npz", **{name: stored(H), f"{name}_true": stored(truth)})
    text = command("solve", *keys, input=tmp_path / "p.npz", output=tmp_path / "d.npz")
    expected = unrolled.evaluate(unrolled.Problem(truth), unrolled.load_design(tmp_path / "d.npz")).sum_rate.mean()
    assert float(re.search(r"true channel: \D*([\d.]+)", text)[1]) == pytest.approx(float(expected), abs=1e-4)
    assert bool(re.search(r"(?m)^warning: .*file.convention=plain", text)) == bool(keys)


@pytest.mark.parametrize(
    ("key", "advice"),
    [
        ("system.power=20dB", "system.power=100 in linear units, or system.power_dbm=20 for dBm, or system.snr_db=20"),
        ("system.noise=-90dB", "system.noise_dbm=-90"),
        ("system.power=[1,100mW]", "system.power=0.1"),
        ("system.snr_db=10dB", "system.snr_db=10,"),
    ],
)
def test_units_get_advice_that_can_be_typed(command, problem_file, tmp_path, key, advice):
    text = command("solve", key, input=problem_file, output=tmp_path / "d.npz", fails=True)
    assert advice in text and "NumPy" not in text
