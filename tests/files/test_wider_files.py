from contextlib import ExitStack

import numpy as np
import pytest
import torch
from reading import cell_array, load, reads
from scipy.io import loadmat, savemat
from wider_designs import EVERYTHING, FEATURES, feasible_design, name_of, small

import unrolled
from benchmarks.catalogue import stored_cases
from unrolled import InputError
from unrolled.files import marks
from unrolled.files.options import FileOptions
from unrolled.files.source import ProblemFile
from unrolled.system.problem import SETTINGS

WIDE = small(2, users=4, user_antennas=2, antennas=5, subcarriers=3).h.numpy()
H = WIDE[:, 0]
BKARM = H.reshape(2, 4, 2, 2, 5)


def as_matlab_saves(path):
    """Without trailing axes of length 1, and with every number a double."""
    arrays = {name: value for name, value in loadmat(path).items() if not name.startswith("__")}
    for name, value in arrays.items():
        while value.ndim > 2 and value.shape[-1] == 1:
            value = value[..., 0]
        arrays[name] = value.astype(float) if value.dtype.kind in "iu" else value
    savemat(path, arrays)


@pytest.mark.parametrize("changes", FEATURES, ids=name_of)
@pytest.mark.parametrize("suffix", ["npz", "mat", "h5"])
def test_files_with_a_new_feature_open_whole_and_only_from_version_2(tmp_path, monkeypatch, changes, suffix):
    problem = small(weights=[1, 2, 3], **changes)
    design, paths = feasible_design(problem), [tmp_path / f"{name}.{suffix}" for name in ("problem", "design")]
    for _ in range(2):
        unrolled.save_problem(paths[0], problem)
        unrolled.save_design(paths[1], design, problem)
    loaded = reads(paths[0], problem.h.numpy())
    assert [getattr(loaded, name) for name in SETTINGS] == [getattr(problem, name) for name in SETTINGS]
    again = unrolled.evaluate(loaded, unrolled.load_design(paths[1]))
    torch.testing.assert_close(again.objective, unrolled.evaluate(problem, design).objective)
    monkeypatch.setattr(marks, "VERSIONS", {"problem": 1, "design": 1})
    for read, path in zip((unrolled.load_problem, unrolled.load_design), paths, strict=True):
        with pytest.raises(InputError, match="upgrade"):
            read(path)


def test_other_files_stay_at_version_1_without_the_new_settings(tmp_path):
    problem = small(objective="energy_efficiency", phase_bits=2)
    unrolled.save_problem(tmp_path / "p.npz", problem)
    unrolled.save_design(tmp_path / "d.npz", feasible_design(problem), problem)
    stored, design = np.load(tmp_path / "p.npz"), np.load(tmp_path / "d.npz")
    assert stored["format_version"] == design["format_version"] == 1 and not {*EVERYTHING, "streams"} & set(stored)
    assert design["combiner"].shape == (3, 3, 1, 1) and "cancellation" not in design


@pytest.mark.parametrize(("changes", "version"), [({}, 1), ({"rf_chains": 1}, 1), (FEATURES[-2], 2), (FEATURES[-1], 2)])
def test_a_design_alone_has_the_version_that_it_shows(tmp_path, changes, version):
    unrolled.save_design(tmp_path / "d.npz", feasible_design(small(**changes)))
    assert np.load(tmp_path / "d.npz")["format_version"] == version


@pytest.mark.parametrize("subcarriers", [None, 2])
@pytest.mark.parametrize("rrhs", [1, 2])
def test_axes_that_matlab_drops_come_back(tmp_path, subcarriers, rrhs):
    sizes = {"antennas": 1, "rf_chains": 1, "rrhs": rrhs, "subcarriers": subcarriers}
    problem = small(4, weights=[1, 2, 3], **sizes, **EVERYTHING)
    design = feasible_design(problem)
    unrolled.save_problem(tmp_path / "p.mat", problem)
    unrolled.save_design(tmp_path / "d.mat", design, problem)
    as_matlab_saves(tmp_path / "p.mat"), as_matlab_saves(tmp_path / "d.mat")
    assert reads(tmp_path / "p.mat", problem.h.numpy()).users == 3
    assert torch.equal(unrolled.load_design(tmp_path / "d.mat").cancellation, design.cancellation)


def test_an_empty_cancellation_is_none(tmp_path):
    design = feasible_design(small())
    arrays = {name: getattr(design, name).numpy() for name in ("rf", "digital", "quantization")}
    savemat(tmp_path / "d.mat", arrays | {"cancellation": np.zeros((0, 0))})
    assert unrolled.load_design(tmp_path / "d.mat").cancellation is None


def test_the_letter_a_and_the_tools_that_have_it(tmp_path):
    plain = WIDE.conj().reshape(2, 3, 4, 2, 2, 5)
    stations = [
        {"user": cell_array([{"channel": plain[0, :, k, :, r].transpose(1, 2, 0)} for k in range(4)])} for r in (0, 1)
    ]
    savemat(tmp_path / "cells.mat", {"data": cell_array(stations)})
    assert reads(tmp_path / "cells.mat", WIDE[:1], variable="data{:}.user{:}.channel", layout="deepmimo").users == 4
    for array, expected, options in (
        (BKARM.reshape(2, 4, 2, 10).transpose(2, 3, 1, 0), H, {"layout": "amkb", "rrhs": 2, "convention": "hermitian"}),
        (plain.transpose(0, 2, 3, 4, 5, 1)[..., None, :], WIDE, {"layout": "sionna"}),
        (plain[0].transpose(3, 1, 2, 4, 0), WIDE[:1], {"layout": "deepmimo"}),
        (plain[0, :, :, :, 0].transpose(1, 2, 3, 0), WIDE[:1, :, :, :1], {"layout": "deepmimo"}),
    ):
        np.save(tmp_path / "a.npy", array)
        problem = reads(tmp_path / "a.npy", expected, **options)
        assert (problem.users, problem.user_antennas, problem.streams) == (4, 2, 2)


def test_a_table_with_a_column_for_the_receive_antenna(tmp_path):
    lines = [f"{k},{a},{m},{value.real},{value.imag}" for (k, a, m), value in np.ndenumerate(BKARM[0, :, :, 0])]
    (tmp_path / "a.csv").write_text("\n".join(["user,rx_antenna,tx_antenna,real,imag", *lines]))
    assert reads(tmp_path / "a.csv", H[:1, :, :1], convention="hermitian").user_antennas == 2


@pytest.mark.parametrize(
    ("stored", "options"),
    [({"h": H, "user_antennas": 2}, {}), ({"h": H}, {"user_antennas": 2}), ({"h": BKARM}, {"layout": "bkarm"})],
)
def test_users_are_chosen_and_dealt_whole(tmp_path, stored, options):
    path, options = tmp_path / "a.npz", options | {"convention": "hermitian"}
    np.savez(path, **stored, h_true=2 * H, noise=[1, 2, 3, 4], weights=[5, 6, 7, 8])
    chosen, _ = load(path, users=[3, 1], **options)
    np.testing.assert_array_equal(chosen.h, H[:, [6, 7, 2, 3]])
    assert chosen.noise.tolist() == [4, 2] and chosen.weights.tolist() == [8, 6]
    dealt, _ = load(path, users_per_instance=2, **options)
    np.testing.assert_array_equal(dealt.h, H.reshape(4, 4, 2, 5))
    assert dealt.noise.tolist() == [[1, 2], [3, 4]] * 2
    with ExitStack() as stack:
        reading = FileOptions(layout=options.get("layout"), users=[3, 1])
        file = ProblemFile(path, stack, reading, {"user_antennas": options.get("user_antennas")})
        np.testing.assert_array_equal(file.first.truth, 2 * chosen.h)


def test_covariances_have_a_row_for_each_antenna(tmp_path):
    covariance = np.arange(1, 7).reshape(1, 6, 1, 1, 1) * np.eye(2) + 0j
    np.savez(tmp_path / "a.npz", covariance=covariance, user_antennas=2)
    np.save(tmp_path / "a.npy", covariance.reshape(3, 2, 2, 2))
    for path, layout in (("a.npz", None), ("a.npy", "kamm")):
        problem, _ = load(tmp_path / path, layout=layout, users=[2], samples=2000)
        assert (problem.users, problem.user_antennas) == (1, 2)
        np.testing.assert_allclose(problem.h.abs().square().mean((0, 1, 3, 4)), [5, 6], rtol=0.06)


@pytest.mark.parametrize(
    ("beside", "warning", "each"),
    [
        ({"user_antennas": 2, "streams": 2, "weights": [1, 2, 3, 4]}, "streams = 2 from the file", 2),
        ({"user_antennas": 3}, "left 'user_antennas', which is no valid setting", 1),
        ({"streams": 4}, "left 'streams', which is no valid setting", 1),
        ({"compression": "gzip"}, "left 'compression', which is no valid setting", 1),
        ({"Nr": 2}, "left 'Nr' (2) and gave each user one antenna", 1),
    ],
)
def test_new_settings_in_a_workspace(tmp_path, beside, warning, each):
    savemat(tmp_path / "a.mat", {"H": H} | beside)
    assert reads(tmp_path / "a.mat", H, warning, layout="bkrm", convention="hermitian").user_antennas == each


@pytest.mark.parametrize(
    ("stored", "options", "message"),
    [
        ({"h": H, "user_antennas": 3}, {"users": [0, 1, 2]}, "8 rows, no multiple of user_antennas=3"),
        ({"h": H, "user_antennas": 2}, {"users": [4]}, "from 0 to 3"),
        ({"h": H, "connection": "partial"}, {}, "full or subarray"),
        ({"H": BKARM}, {"layout": "bkarm", "user_antennas": 4}, "has length 2, not 4"),
        ({"H": np.ones((200, 2, 2), complex)}, {"layout": "kam"}, "2 antennas each and the limit is 128"),
        ({"H": np.ones((300, 2), complex)}, {"layout": "am"}, "300 antennas per user"),
    ],
)
def test_mistakes_are_named(tmp_path, stored, options, message):
    np.savez(tmp_path / "a.npz", **stored)
    with pytest.raises(InputError, match=message):
        load(tmp_path / "a.npz", **options)


def test_an_unreachable_user_is_named_by_its_instance_in_the_file(tmp_path):
    h = H.copy()
    h[0], h[1, 3] = np.nan, 0
    np.savez(tmp_path / "a.npz", h=h, objective="max_min")
    reads(tmp_path / "a.npz", h[1:], "no RRH can reach user 3 of instance 1", skip_nan=True)


def test_the_wider_cases_load_without_a_warning():
    paths = [case.path for case in stored_cases("wider").values()]
    assert paths
    for path in paths:
        stored = np.load(path)
        problem = reads(path, stored["h"])
        assert all(getattr(problem, name) == stored[name] for name in SETTINGS if name in stored)
