import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

import unrolled
from unrolled.cli import inputs
from unrolled.cli.config import configure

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


def noise(*shape):
    return np.random.default_rng(5).normal(size=(*shape, 2)) @ [1, 1j]


@pytest.mark.parametrize(
    ("array", "sizes", "keys"),
    [
        (cells(noise(5, 1, 8, 2)), "antennas=8 user_antennas=2", "layout=kma"),
        (cells(noise(5, 1, 12, 8, 2)), "antennas=8 user_antennas=2", "layout=ksma"),
        (noise(36, 14, 4, 16), "antennas=16 user_antennas=4", "layout=sbam"),
        (noise(3, 9, 2, 6, 10), "antennas=9 users=6 user_antennas=2 rrhs=3", "layout=rmakb"),
        (noise(8, 10, 3, 12), "antennas=8 users=3 subcarriers=10", "layout=mskb"),
        (noise(12, 3, 10), "antennas=4 users=3", "layout=mkb file.rrhs=3"),
        (noise(10, 6, 8), "antennas=8 users=3 user_antennas=2", "layout=bkm"),
        (noise(90, 8), "antennas=8 users=3", "layout=km file.users_per_instance=3"),
        (noise(2, 2, 8, 3, 1, 1, 4), "", "layout=sionna_uplink"),
    ],
)
def test_known_sizes_find_any_order_among_few(command, array, sizes, keys):
    savemat("a.mat", {"H": array})
    lines = offered(command, "a.mat", *(f"system.{size}" for size in sizes.split()))
    assert len(lines) <= 12 and any(f"file.{keys} " in line for line in lines) and "subcarriers" not in lines[0]


def first_reading(command, sizes):
    """The problem that the first offered command reads, which must be one that can be solved."""
    line = offered(command, "a.mat", "file.convention=hermitian", *(f"system.{size}" for size in sizes.split()))[0]
    problem = inputs.read_input(configure("solve", shlex.split(line)[2:]))[0]
    report = unrolled.evaluate(problem, unrolled.solve(problem, effort="instant"))
    assert report.feasible.all() and (report.sum_rate > 0).all()
    return problem


@pytest.mark.parametrize(
    ("shape", "sizes", "order", "expected"),
    [
        ((4, 2, 3, 3), "users=6 rrhs=3 antennas=4", "mkKr", (1, 6, 3, 4)),
        ((5, 3, 2, 4, 8), "users=6 rrhs=4 antennas=8", "bkKrm", (5, 6, 4, 8)),
        ((8, 3, 2, 5), "users=15 rrhs=2 antennas=8", "mkrK", (1, 15, 2, 8)),
        ((2, 3, 2, 16), "users=12 antennas=16", "kKLm", (1, 12, 1, 16)),
        ((5, 2, 3, 4), "users=5 rrhs=6 antennas=4", "krRm", (1, 5, 6, 4)),
        ((3, 2, 4, 10), "users=3 rrhs=1 antennas=8", "kmMb", (10, 3, 1, 8)),
        ((5, 7, 3, 8), "users=3 rrhs=1 antennas=8 subcarriers=1 user_antennas=1", "bBkm", (35, 3, 1, 8)),
    ],
)
def test_axes_merge_into_the_known_sizes(command, shape, sizes, order, expected):
    savemat("a.mat", {"H": noise(*shape)})
    ours = "".join(letter for letter in "bBkKLrRmM" if letter in order)
    assert np.array_equal(
        first_reading(command, sizes).h, np.einsum(f"{order}->{ours}", noise(*shape)).reshape(expected)
    )


@pytest.mark.parametrize(
    ("shape", "sizes", "order", "each"),
    [
        ((8, 24, 10), "users=2 antennas=24", "kmb", 4),
        ((6, 16, 50), "users=3 antennas=8 rrhs=2", "kmb", 2),
        ((12, 9, 16), "users=3 antennas=16", "bkm", 3),
        ((16, 8, 5), "users=4 antennas=16", "mkb", 2),
        ((8, 16, 20), "users=2", "kmb", 4),
    ],
)
def test_the_known_users_share_the_rows(command, shape, sizes, order, each):
    savemat("a.mat", {"H": noise(*shape)})
    problem = first_reading(command, sizes)
    assert problem.user_antennas == each
    assert np.array_equal(problem.h.flatten(2), np.einsum(f"{order}->bkm", noise(*shape)))


def test_the_known_sizes_complete_a_given_layout(command):
    np.save("a.npy", noise(8, 24, 10))
    keys = ["file.layout=kmb", "file.convention=plain", "system.users=2", "system.antennas=12"]
    first, second = offered(command, "a.npy", *keys)
    assert "file.rrhs=2" in first and "system.user_antennas=4" in first and "file.users_per_instance=2" in second


NUMBERS = noise(5, 3)
NUMBERS[1, 2] = 0.5  # MATLAB stores such an entry as real


@pytest.mark.parametrize(
    "variables",
    [
        {"H": cells(NUMBERS)},
        {
            "G": cells(np.where(NUMBERS.imag, NUMBERS.astype(object), NUMBERS.real)),
            "W": noise(5, 3),
            "positions": np.ones((5, 3)),
        },
        {"H_re": cells(NUMBERS.real), "H_im": cells(NUMBERS.imag)},
        {"link": NUMBERS.astype([("gain", object)])},
        {"H": cells(cells(NUMBERS)[:, None])},
    ],
    ids=["cells", "beside others", "two parts", "structs", "nested"],
)
def test_single_numbers_in_cells_are_one_array(command, variables):
    savemat("a.mat", variables)
    assert np.array_equal(first_reading(command, "users=3 rrhs=5 antennas=1").h[0, ..., 0], NUMBERS.T)


@pytest.mark.parametrize(("order", "more"), [("kmb", ""), ("bmk", "rrhs=3 rf_chains=4"), ("mkb", "rf_chains=8")])
def test_unequal_rrhs_lie_side_by_side(command, order, more):
    h = noise(10, 3, 14)
    savemat("a.mat", {"W": noise(14, 3), "H": np.einsum(f"bkm->{order}", h)})
    problem = first_reading(command, f"users=3 antennas=[4,8,2] {more}")
    wired = problem.mask.any(-1)
    assert wired.sum(-1).tolist() == [4, 8, 2] and np.array_equal(problem.h[:, :, wired], h)
    assert not problem.h[:, :, ~wired].any()


@pytest.mark.parametrize("precoder", [(14, 4), (12, 4)], ids=["fits neither", "fits the sizes"])
def test_the_refusal_names_the_channel_and_not_the_precoder(command, precoder):
    savemat("a.mat", {"F": noise(*precoder), "H": noise(4, 14), "W": noise(*precoder)})
    text = command("inspect", "a.mat", "system.users=4", "system.rrhs=3")
    (refusal,) = (line for line in text.splitlines() if "No reading" in line)
    assert "'H' [4, 14] gives system.users=4, system.rrhs=3" in refusal and "system.antennas=[" in refusal


def test_sizes_overrule_the_name_h_and_are_named_if_nothing_fits(command):
    np.savez("a.npz", h=noise(8, 3, 2, 10))
    assert "file.layout=mkrb" in offered(command, "a.npz", "system.antennas=8")[0]
    assert "no order of the axes of 'h' [8, 3, 2, 10] gives system.antennas=7" in command(
        "inspect", "system.antennas=7", input="a.npz"
    )


@pytest.mark.parametrize(("other", "name"), [("F_rf", "H_dl"), ("Wopt", "G"), ("Hybrid_precoder", "est_chan")])
def test_the_channel_comes_before_precoders_and_commands_stay_few(command, other, name):
    savemat("a.mat", {other: cells(noise(2, 3, 8)), name: BKM} | {f"y_{c}": BKM for c in "abcdef"})
    lines = offered(command, "a.mat")
    assert f"file.variable={name} " in lines[0] and len(lines) <= 12


@pytest.mark.parametrize(
    ("join", "shape"),
    [(np.hstack, "[3,2,8]"), (np.vstack, "[2,3,8]"), (lambda parts: np.stack(parts, -1).reshape(3, 16), "[3,8,2]")],
)
def test_parts_that_share_an_axis_are_offered_apart(command, join, shape):
    np.savetxt("a.txt", join([BKM[0].real, BKM[0].imag]))
    line = next(line for line in offered(command, "a.txt") if shape in line)
    layout = line.split("file.layout=")[1].split()[0]
    read = unrolled.load_problem("a.txt", shape=json.loads(shape), layout=layout, convention="hermitian")
    np.testing.assert_allclose(read.h[0, :, 0], BKM[0])
    with pytest.warns(UserWarning, match=re.escape(shape)):
        unrolled.load_problem("a.txt", layout="km")


def test_only_the_new_axis_is_taken_for_the_parts(command):
    np.savetxt("a.txt", noise(4, 7).real)
    assert all("layout=c" in line for line in offered(command, "a.txt") if "[2,2,7]" in line)


@pytest.mark.parametrize("name", ["a.npy", "snr=3, 'b'.npy"])
def test_a_bare_path_is_the_input(command, name):
    np.save(name, BKM)
    assert command("inspect", name, "system.users=3") == command("inspect", "system.users=3", input=name)
    assert "Wrote" in command("solve", "file.layout=bkm", name, effort="instant", output="d.npz")
    assert "key=value" not in command("inspect", "absent.mat", fails=True)


def test_the_papers_limits_are_named_where_they_starve_a_base_station(command):
    np.save("a.npy", noise(2, 6, 12))
    assert "system.capacity=inf" in command("inspect", "a.npy")
    solve = ["solve", "a.npy", "file.layout=bkm", "effort=instant", "output=d.npz"]
    assert "set system.capacity=inf and system.rf_chains=12" in command(*solve)
    assert "set system.rf_chains=12" in command(*solve, "system.capacity=40")
    text = command(*solve, "system.capacity=inf", "system.rf_chains=12")
    assert "0 of 12 users got no rate" in text and "paper" not in text
