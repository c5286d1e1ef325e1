"""Settings beside the channel, and the warnings about what was assumed or left."""

import warnings

import h5py
import numpy as np
import pytest
from reading import AS_BKM, BKM, H, cell_array, load, reads
from scipy.io import savemat

import unrolled
from unrolled import InputError, Problem

LIMITS = {"power": 100.0, "noise": 0.5, "capacity": 8.0, "rf_chains": 3}


def settings(problem):
    return {name: float(np.ravel(getattr(problem, name))[0]) for name in LIMITS}


@pytest.mark.parametrize(
    "variables",
    [
        {"H": BKM, **LIMITS},
        {"s": {"h": BKM, **LIMITS}, "power": 1},
        {"s": {"H": BKM}, **LIMITS},
        {"H": BKM, "Power_dBm": 50, "NOISE": 0.5, "capacity": [8, 8], "rfChains": 3},
    ],
)
def test_settings_beside_a_channel_are_taken_and_named(tmp_path, variables):
    savemat(tmp_path / "a.mat", variables)
    assert settings(reads(tmp_path / "a.mat", warning="system.power", **AS_BKM)) == pytest.approx(LIMITS)
    given = {"power": 2, "noise": 3, "capacity": 4, "rf_chains": 1}
    assert settings(reads(tmp_path / "a.mat", **AS_BKM, **given)) == given


def test_settings_in_attributes(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["h"] = H
        file.attrs.update(LIMITS | {"convention": "plain"})
    assert settings(reads(tmp_path / "a.h5", H.conj())) == LIMITS


def test_stored_dbm(tmp_path):
    savemat(tmp_path / "a.mat", {"h": H, "power_dbm": 30, "noise_dbm": 20})
    assert reads(tmp_path / "a.mat").power.tolist() == [1, 1]
    assert reads(tmp_path / "a.mat", snr_db=20).power.tolist() == pytest.approx([10, 10])
    savemat(tmp_path / "a.mat", {"h": H, "power": 1, "power_dbm": 30})
    reads(tmp_path / "a.mat")
    savemat(tmp_path / "a.mat", {"h": H, "power": 2, "power_dbm": 30})
    assert reads(tmp_path / "a.mat", warning="'power_dbm', which differs").power.tolist() == [2, 2]


def test_settings_follow_the_users(tmp_path):
    savemat(tmp_path / "a.mat", {"h": H, "weights": [1, 2, 3, 4]})
    assert load(tmp_path / "a.mat", users=[3, 0])[0].weights.tolist() == [4, 1]
    assert load(tmp_path / "a.mat", users_per_instance=2)[0].weights.tolist() == [[1, 2], [3, 4]] * 3


@pytest.mark.parametrize(
    ("name", "key"),
    [("Pmax", "power"), ("tx_power_dBm", "power"), ("sigma2", "noise"), ("N_RF", "rf_chains"), ("C", "capacity")],
)
def test_a_setting_under_another_name_is_pointed_out(tmp_path, name, key):
    for variables in ({name: 3}, {"params": {name: 3}}, {"params": {key: 3}}):
        savemat(tmp_path / "a.mat", {"H": BKM} | variables)
        reads(tmp_path / "a.mat", warning=f"set system.{key}", **AS_BKM)
        reads(tmp_path / "a.mat", **AS_BKM, **{key: 3})


@pytest.mark.parametrize(("h", "options"), [(BKM, AS_BKM), (H, {})])
@pytest.mark.parametrize(
    "other",
    [
        {"noise": BKM[0]},
        {"noise": BKM[0].real},
        {"weights": np.ones((5, 7))},
        {"power": "high"},
        {"objective": [1.0, 2.0]},
        {"error": 0.01},
        {"rf": 3.5e9},
    ],
)
def test_unrelated_variables_are_left_with_a_warning(tmp_path, h, options, other):
    savemat(tmp_path / "a.mat", {"h": h} | other)
    problem = reads(tmp_path / "a.mat", warning=f"left {min(other)!r}", variable="h", **options)
    assert settings(problem) == settings(Problem(H)) and problem.rf is None


@pytest.mark.parametrize("wrong", [{"power": -1}, {"power": [1, 2, 3]}, {"objective": "rate"}, {"rf": H[:2]}])
def test_a_wrong_setting_in_a_problem_file_is_refused(tmp_path, wrong):
    savemat(tmp_path / "a.mat", {"h": H} | wrong)
    with pytest.raises(InputError, match=min(wrong)):
        load(tmp_path / "a.mat")


def test_empty_settings_are_unset(tmp_path):
    savemat(tmp_path / "a.mat", {"h": H, "phase_bits": [], "rf": [], "objective": "", "power": np.empty((0, 3))})
    assert reads(tmp_path / "a.mat").phase_bits is None


def test_the_convention_gets_a_warning_of_its_own(tmp_path):
    np.savez(tmp_path / "a.npz", H=BKM)
    assert reads(tmp_path / "a.npz", warning="file.convention=plain", layout="bkm", rrhs=2)
    reads(tmp_path / "a.npz", H.conj(), **AS_BKM | {"convention": "plain"})
    unrolled.save_problem(tmp_path / "own.npz", Problem(H))
    reads(tmp_path / "own.npz")


def test_paths_are_not_solved_as_instances(tmp_path):
    paths, delays = np.ones((1, 4, 1, 1, 8, 6, 1)) * 1j, np.ones((1, 4, 1, 6))
    np.savez(tmp_path / "a.npz", a=paths, tau=delays)
    with pytest.raises(InputError, match="coefficients of paths"):
        load(tmp_path / "a.npz", layout="sionna")
    for variables in ({"coeff": paths, "delays": delays}, {"a": paths}, {"h_cir": paths}):
        np.savez(tmp_path / "a.npz", **variables)
        assert "axis of paths" in load(tmp_path / "a.npz", layout="sionna")[1]


def test_stated_sizes_and_path_loss_are_pointed_out(tmp_path):
    savemat(tmp_path / "a.mat", {"H": BKM, "K": 4, "pathLoss": [1, 2, 3, 4]})
    assert "4 users" not in load(tmp_path / "a.mat", **AS_BKM)[1]
    said = load(tmp_path / "a.mat", layout="kbm")[1]
    assert "speaks of 4 users" in said and "'pathLoss'" in said


def test_instances_without_a_path_say_nothing_about_units(tmp_path):
    np.savez(tmp_path / "a.npz", h=H * np.array([0, 0, 1e-6])[:, None, None, None])
    said = load(tmp_path / "a.npz", power_dbm=30, noise_dbm=-94)[1]
    assert "2 of 3 instances have no path" in said and "units" not in said
    assert load(tmp_path / "a.npz")[1].count("units look wrong") == 1


def test_variables_and_cells_as_users(tmp_path):
    path, vectors = tmp_path / "a.mat", {f"h{k + 1}": BKM[0, k, :, None] for k in range(4)}
    savemat(path, vectors | {"short": BKM[0, 0, :2]})
    for layout in (None, "m", "km", "mk"):
        reads(path, H[:1], variable="[h1,h2,h3,h4]", **AS_BKM | {"layout": layout})
    reads(path, H[:1, [2, 0]], variable=["h3", "h1"], rrhs=2, convention="hermitian")
    with pytest.raises(InputError, match=r"all of '\[h1,h2,h3,h4\]'"):
        load(path)
    with pytest.raises(InputError, match="differ in shape"):
        load(path, variable="[h1,short]")
    savemat(path, {"H": cell_array([H[:, k, r].T for k in range(4) for r in range(2)], (4, 2))})
    for variable, layout in (("H", "krmb"), ("H{:,:}", "krmb"), ("H{k,r}", "mb"), ("H{k,r}", "krmb")):
        reads(path, variable=variable, layout=layout, convention="hermitian")
    reads(path, H[:, :, 1:], variable="H{:,2}", layout="kmb", convention="hermitian")
    with pytest.raises(InputError, match=r"all of 'H\{:\}' \[4, 2, 4, 3\].*H\{k,r\}"):
        load(path)


def test_covariance_layouts_are_suggested(tmp_path):
    savemat(tmp_path / "a.mat", {"R": unrolled.random_covariances(1, 3, 2, 4)[0].permute(2, 3, 1, 0).numpy()})
    with pytest.raises(InputError, match="for covariances mmrk"):
        load(tmp_path / "a.mat")


def test_problem_warns_once_about_units_and_parts():
    with pytest.warns(UserWarning, match="units look wrong") as caught:
        weak = Problem(H * 1e-6)
    assert len(caught) == 1 and caught[0].filename == __file__
    with pytest.warns(UserWarning, match="last axis has length 2"):
        Problem(np.stack([H.real, H.imag], -1))
    with pytest.raises(InputError, match=r"h\[None\]"):
        Problem(H[0])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert len(weak.replace(capacity=2)[:1].to("cpu")) == 1
        Problem(H[..., :2])
        Problem(H * 0)
