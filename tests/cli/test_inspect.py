import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

import unrolled

H = unrolled.random_channels(5, 3, 2, 4).numpy()
BKM = H.reshape(5, 3, 8)


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def offered(command, path, *keys):
    return [line for line in command("inspect", *keys, input=path).splitlines() if line.startswith("unrolled ")]


def cells(arrays):
    grid = np.empty(arrays.shape[:2], object)
    for index in np.ndindex(grid.shape):
        grid[index] = arrays[index]
    return grid


@pytest.mark.parametrize(
    ("variables", "keys"),
    [
        ({"h": H, "power": 3}, "input=a.mat file.variable=h output"),
        ({"H": BKM.T * 1e-6}, "file.layout=mkb file.convention=plain system.power_dbm=30"),
        ({"H": BKM * 1e12}, "system.noise="),
        ({"Hr": BKM[0].real, "Hi": BKM[0].imag}, "file.variable=Hr file.layout=km"),
        ({"A": np.stack([BKM.real, BKM.imag], -1), "B": np.eye(3)}, "file.layout=bkmc"),
        ({"h1": BKM[0, 0], "h2": BKM[0, 1]}, "'file.variable=[h1,h2]' file.layout=km"),
        ({"H": cells(H[0])}, "'file.variable=H{:}' file.layout=krm"),
        ({"R": unrolled.random_covariances(1, 3, 2, 4)[0].permute(2, 3, 1, 0).numpy()}, "file.layout=mmrk"),
        ({"H": np.tile(BKM[0, :1], (300, 1))}, "file.users_per_instance=4"),
        ({"H": np.concatenate([BKM, BKM * np.nan])}, "file.skip_nan=true"),
    ],
)
def test_one_inspect_and_one_solve(command, variables, keys):
    savemat("a.mat", variables)
    line = next(line for line in offered(command, "a.mat") if keys in line)
    text = command(*shlex.split(line)[1:], "file.samples=4", "method=zero_forcing", "rounds=1")
    assert "Wrote a_design.mat" in text and "warning" not in text


def test_sizes_and_gains_are_listed(command):
    np.savez("a.npz", G=np.full((3, 8), 0.01j), K=3, title="run")
    text = " ".join(command("inspect", input="a.npz").split())
    assert "G complex 3 x 8 gain -40.0 dB" in text and "K real 3" in text and "title text 'run'" in text


def test_given_keys_are_carried_and_no_file_is_endangered(command):
    np.savez("a.npz", G=BKM)
    np.savez("a_design.npz", G=BKM)
    keys = ["file.layout=bkm", "file.users=[0,2]", "file.convention=plain", "system.power=20dBm", "system.capacity=inf"]
    (line,) = offered(command, "a.npz", *keys)
    assert "output=a_design1.npz" in line
    assert "K=2 users" in (text := command(*shlex.split(line)[1:])) and "power 0.1, noise 1, capacity inf" in text


@pytest.mark.parametrize("name", ["a b; touch x", "$(touch x)", "'q'", "null", "it's {1}"])
def test_names_reach_the_command_as_they_are(command, name):
    np.savez(f"{name}.npz", **{name: BKM, "note\nunrolled x": "a\nunrolled y"})
    lines = offered(command, f"{name}.npz")
    assert all(line.startswith("unrolled solve ") for line in lines)
    words = subprocess.check_output(["sh", "-c", f"printf '%s\\n' {lines[0]}"], text=True).splitlines()
    assert f"Read {name!r}" in command(*words[1:]) and not Path("x").exists()


def test_a_file_without_a_channel(command):
    np.savez("a.npz", power_map=np.ones((9, 9)), sinr=np.ones((9, 9)))
    assert "no complex channel" in command("inspect", input="a.npz")
    assert "needs input" in command("inspect", fails=True)


def test_the_script_leaves_the_standard_module_to_its_neighbours():
    scripts = Path(__file__).parents[2] / "scripts"
    code = "import dataclasses, inspect; print(inspect.signature(lambda x: 0))"
    assert subprocess.check_output([sys.executable, "-Bc", code], cwd=scripts, text=True) == "(x)\n"
    assert "output:" in subprocess.check_output([sys.executable, "-B", scripts / "inspect.py", "--cfg"], text=True)


@pytest.mark.parametrize(
    ("name", "keys", "sizes"),
    [
        ("raytraced_16x16.mat", "=mkb", "B=100 instances, K=16 users, R=1 RRHs, M=16"),
        ("workspace.mat", "=Hd_w file.layout=kmb file.convention=plain", "B=100 instances, K=4 users, R=1 RRHs, M=4"),
        ("two_cells.mat", "=mkr file.convention=plain", "B=1 instances, K=4 users, R=2 RRHs, M=8"),
        ("cell_array.mat", "{2}' file.layout=mk", "B=1 instances, K=4 users, R=1 RRHs, M=32"),
        ("sionna_umi.npz", "=sionna", "B=64 instances, K=4 users, R=2 RRHs, M=10"),
    ],
)
def test_public_files(shared, command, name, keys, sizes):
    line = next(line for line in offered(command, shared / "channels" / name) if keys in line)
    text = command(*shlex.split(line)[1:])
    assert sizes in text and "warning" not in text
