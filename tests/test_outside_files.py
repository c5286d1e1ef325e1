"""The benchmark cases with their independent scorer, and other people's channel files."""

import json
import subprocess
import sys

import pytest
import torch
from objectives import value

import unrolled

CASES = ["paper", "low_snr", "high_snr", "thin_fronthaul", "wide_fronthaul", "one_chain", "four_chains", "energy"]
CASES += ["uneven", "cluster", "umi", "raytraced"]
LARGE = ["single_antenna", "cell_free_small", "cell_free", "massive_hybrid", "massive_digital", "all_chains_energy"]
LARGE += ["wideband"]
WIDER = ["single_link", "fair_crowd", "max_min_exact", "multivariate_max_min", "everything"]
LIMITS = ["coordinated", "unequal_rrhs", "pooled", "min_power", "min_power_exact", "all_limits"]
BETWEEN = ["seven_rrhs", "nine_rrhs", "crowd_two_antennas", "fair_uneven", "one_bit"]
REFERENCE_ON_ESTIMATED = 6.308
"""What `method=reference` reaches on the one case that has no target for the paper's algorithm."""


@pytest.fixture
def score(shared, command, tmp_path):
    def run(case, folder="cases", **keys):
        path = shared / "bench" / folder / f"{case}.npz"
        command("solve", input=path, output=tmp_path / "design.npz", **keys)
        return json.loads(
            subprocess.check_output([sys.executable, shared / "bench" / "score.py", path, tmp_path / "design.npz"])
        )

    return run


@pytest.mark.parametrize("case", CASES)
def test_the_shipped_network_meets_its_targets(score, case):
    instant, fast, best = (score(case, effort=effort) for effort in ("instant", "fast", "best"))
    assert instant["feasible"] and instant["vs_bcd"] >= (1 if case == "paper" else 0.995)
    assert fast["feasible"] and fast["vs_bcd"] >= 1 and fast["vs_best_known"] >= 0.995
    assert best["feasible"] and best["vs_best_known"] >= 0.997


def test_the_shipped_network_meets_its_targets_on_estimated_channels(score):
    instant, fast, best = (score("estimated", effort=effort) for effort in ("instant", "fast", "best"))
    assert instant["feasible"] and instant["vs_best_known"] >= 0.95
    assert fast["feasible"] and fast["mean"] >= REFERENCE_ON_ESTIMATED and fast["vs_best_known"] >= 0.995
    assert best["feasible"] and best["vs_best_known"] >= 0.997


@pytest.mark.parametrize("case", LARGE)
def test_the_compiled_network_meets_its_targets_at_real_sizes(score, case):
    fast, best = (score(case, "large", effort=effort, compile=True) for effort in ("fast", "best"))
    assert fast["feasible"] and fast["vs_bcd"] >= 1 and fast["vs_best_known"] >= 0.99
    assert best["feasible"] and best["vs_best_known"] >= 0.995


@pytest.mark.parametrize("case", WIDER)
def test_the_shipped_network_meets_its_targets_in_the_wider_model(score, case):
    fast, best = (score(case, "wider", effort=effort, compile=True) for effort in ("fast", "best"))
    assert fast["feasible"] and fast["vs_best_known"] >= 0.99
    assert best["feasible"] and best["vs_best_known"] >= 0.995


@pytest.mark.parametrize("case", LIMITS)
def test_the_shipped_network_meets_its_targets_under_limits(score, case):
    for effort, least in (("instant", 0.9), ("fast", 0.99), ("best", 0.997)):
        found = score(case, "limits", effort=effort, compile=True)
        assert found["feasible"] and found.get("vs_best_known", found.get("vs_optimum")) >= least


@pytest.mark.parametrize("case", BETWEEN)
def test_the_shipped_network_meets_its_targets_between_those_sizes(shared, case):
    folder = shared / "bench" / "between"
    known = torch.tensor(json.loads((folder / "targets.json").read_text())[case]["each"])
    for effort, mean, worst in (("instant", 0.95, 0.85), ("fast", 0.99, 0.95)):
        found = value(unrolled.load_problem(folder / f"{case}.npz"), effort=effort, backend="c")
        assert found.mean() >= mean * known.mean() and (found >= worst * known).all()


@pytest.mark.parametrize("case", ["one_chain", "energy", "raytraced"])
def test_the_reference_reaches_the_papers_algorithm(score, case):
    found = score(case, method="reference")
    assert found["feasible"] and found["vs_bcd"] >= 0.995


@pytest.mark.parametrize(
    ("name", "keys", "sizes"),
    [
        (
            "raytraced_16x16.mat",
            "file.layout=mkb file.convention=hermitian system.power_dbm=20 system.noise_dbm=-90",
            "B=100 instances, K=16 users, R=1 RRHs, M=16",
        ),
        (
            "workspace.mat",
            "file.variable=Hd_w file.layout=kmb file.convention=plain",
            "B=100 instances, K=4 users, R=1 RRHs, M=4",
        ),
        ("two_cells.mat", "file.layout=mkr file.convention=plain", "B=1 instances, K=4 users, R=2 RRHs, M=8"),
        (
            "cell_array.mat",
            "file.variable=H_total{2} file.layout=mk file.convention=hermitian",
            "B=1 instances, K=4 users, R=1 RRHs, M=32",
        ),
        (
            "sionna_umi.npz",
            "file.layout=sionna system.power=0.25 system.noise=4e-13",
            "B=64 instances, K=4 users, R=2 RRHs, M=10",
        ),
    ],
)
def test_each_channel_file_solves_with_one_command(shared, command, tmp_path, name, keys, sizes):
    text = command("solve", *keys.split(), input=shared / "channels" / name, output=tmp_path / "design.mat")
    assert sizes in text and "warning" not in text


def test_a_file_without_a_channel_says_what_it_holds(shared, command, tmp_path):
    text = command("solve", input=shared / "channels" / "power_map_v73.mat", output=tmp_path / "design.mat", fails=True)
    assert "no complex channel" in text and "'rsrp_2d' real [224, 224]" in text


def test_the_compiled_path_on_ray_traced_channels(shared, command, tmp_path):
    command("export", "format=c", "system.users=4", "system.rrhs=2", "system.antennas=8", output=tmp_path / "fast")
    keys = "file.variable=H file.layout=mkb file.rrhs=2 file.users=[0,1,2,3] system.power=0.1 system.noise=1e-12"
    text = command(
        "solve",
        *keys.split(),
        model=tmp_path / "fast",
        input=shared / "channels" / "raytraced_16x16.mat",
        output=tmp_path / "d.npz",
    )
    assert "the c network" in text and "100 of 100 designs feasible" in text
