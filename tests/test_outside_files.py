"""Other people's channel files and the cases that are made from them, which the repository does not hold."""

import pytest
from stored_cases import assert_floors_are_met, assert_reference_reaches_the_paper

from benchmarks.catalogue import Case


def outside_case(shared, name):
    return Case(shared / "bench" / "cases" / f"{name}.npz", "standard")


@pytest.mark.parametrize("name", ["umi", "raytraced"])
def test_the_shipped_network_meets_its_targets(shared, command, tmp_path, name):
    assert_floors_are_met(outside_case(shared, name), command, tmp_path)


def test_the_reference_reaches_the_papers_algorithm(shared, command, tmp_path):
    assert_reference_reaches_the_paper(outside_case(shared, "raytraced"), command, tmp_path)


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
