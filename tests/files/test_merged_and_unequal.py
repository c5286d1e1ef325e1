"""Axes that merge, cells of single numbers, and RRHs of unequal size."""

from contextlib import ExitStack

import numpy as np
import pytest
from reading import BKM, H, cell_array, load, reads
from scipy.io import savemat

import unrolled
from unrolled.files.options import FileOptions
from unrolled.files.source import ProblemFile

PLAIN = {"layout": "bkm", "convention": "hermitian"}
UNEQUAL = np.zeros((3, 4, 3, 5), complex)
UNEQUAL[:, :, 0, :2], UNEQUAL[:, :, 1], UNEQUAL[:, :, 2, :1] = np.split(BKM, [2, 7], -1)


def test_merged_instances_are_read_a_slice_at_a_time(tmp_path):
    h = unrolled.random_channels(6, 4, 2, 4).numpy()
    np.save(tmp_path / "a.npy", np.einsum("bBkKrmp->kbmBrpK", h.reshape(2, 3, 2, 2, 2, 2, 2)))
    with ExitStack() as stack:
        file = ProblemFile(tmp_path / "a.npy", stack, FileOptions(layout="kbmbrpk", convention="hermitian"), {})
        assert "merged the axes" in file.describe()
        for first, last in [(0, 6), (1, 2), (2, 5), (3, 6)]:
            assert np.array_equal(file.arrangement.read(file.leaf, first, last)[:, 0], h[first:last])


@pytest.mark.parametrize(
    ("shape", "keys"), [((2,), {"variable": "H{k}", "layout": "kkm"}), ((2, 2), {"variable": "H{k,k}"})]
)
def test_cells_merge_with_the_users_in_them(tmp_path, shape, keys):
    savemat(tmp_path / "a.mat", {"H": cell_array(np.split(BKM[0], np.prod(shape)), shape), "K": 2})
    reads(tmp_path / "a.mat", H[:1], rrhs=2, convention="hermitian", **keys)


@pytest.mark.parametrize(("others", "name"), [({}, "G"), ({"places": np.eye(4)}, "G"), ({"A": 2 * BKM[0]}, "A")])
def test_single_numbers_are_the_channel_unless_an_array_is_as_likely(tmp_path, others, name):
    savemat(tmp_path / "a.mat", {"G": cell_array(BKM[0].ravel(), (4, 8)), **others})
    reads(tmp_path / "a.mat", H[:1] * (1 + (name == "A")), layout="km", rrhs=2, convention="hermitian")


def test_a_precoder_is_not_taken_for_the_channel_beside_single_numbers(tmp_path):
    savemat(tmp_path / "a.mat", {"W": BKM[0], "H": cell_array(BKM[0].ravel(), (4, 8))})
    with pytest.raises(unrolled.InputError, match=r"several possible channels.*'H\{:\}' complex \[4, 8"):
        load(tmp_path / "a.mat", layout="km")


@pytest.mark.parametrize("antennas", [[2, 5, 1], (2, 5, 1), np.array([2.0, 5.0, 1.0])], ids=type)
def test_unequal_rrhs_are_padded_and_masked(tmp_path, antennas):
    np.save(tmp_path / "a.npy", BKM)
    problem = reads(tmp_path / "a.npy", UNEQUAL, antennas=antennas, rf_chains=3, **PLAIN)
    assert problem.mask.sum(1).tolist() == [[2, 2, 0], [5, 5, 5], [1, 0, 0]]
    assert reads(tmp_path / "a.npy", H, antennas=[4, 4], **PLAIN).mask is None


@pytest.mark.parametrize(
    ("connection", "antennas_of_chains"),
    [("subarray", [[1, 1], [3, 2], [1, 0]]), (np.tri(5, 2), [[2, 1], [5, 4], [1, 0]])],
)
def test_a_connection_holds_for_each_rrhs_own_antennas(tmp_path, connection, antennas_of_chains):
    np.save(tmp_path / "a.npy", BKM)
    problem = reads(tmp_path / "a.npy", UNEQUAL, antennas=[2, 5, 1], connection=connection, **PLAIN)
    assert problem.mask.sum(1).tolist() == antennas_of_chains


def test_covariances_of_unequal_rrhs_are_the_diagonal_blocks(tmp_path):
    np.save(tmp_path / "a.npy", np.einsum("bkm,bkn->bkmn", BKM, BKM.conj()))
    problem = load(tmp_path / "a.npy", layout="bkmm", convention="hermitian", antennas=[2, 5, 1], samples=3)[0]
    # Each covariance has rank one, so a sample is a multiple of its vector.
    np.testing.assert_allclose(
        problem.h / problem.h[..., :1], (UNEQUAL / UNEQUAL[..., :1])[:, None].repeat(3, 1), atol=1e-5
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"antennas": [2, 5]}, r"8 antennas of 'array' do not split into 2 RRHs of \[2, 5\]"),
        ({"antennas": [3, 5], "rrhs": 4}, "do not split into 4 RRHs"),
        ({"antennas": [8, 0]}, "an entry of system.antennas is 0"),
        ({"antennas": [3, "five"]}, "an entry of system.antennas is 'five'"),
        ({"antennas": [3, 5], "layout": "rkm"}, "already has 3 RRHs"),
        ({"antennas": [3, 5], "connection": "partial"}, "full or subarray"),
        ({"antennas": [3, 5], "rf_chains": 6}, "exceeds the 5 antennas"),
        ({"rrhs": 3}, r"equal size.*system.antennas=\["),
        ({"rrhs": [3, 5]}, r"system.antennas=\["),
        ({"layout": "kmm"}, "further axis of antennas with p"),
        ({"layout": "mmm"}, "unknown or repeated"),
    ],
)
def test_mistakes_are_named(tmp_path, keys, message):
    np.save(tmp_path / "a.npy", BKM)
    with pytest.raises(unrolled.InputError, match=message):
        load(tmp_path / "a.npy", **PLAIN | keys)
