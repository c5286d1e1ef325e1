"""MATLAB's and Octave's habits, files of version 1, and files that hold no channel."""

import gzip
import io
import pickle
import struct
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from reading import AS_BKM, BKM, H, cell_array, load, reads
from scipy.io import loadmat, savemat

import unrolled
from unrolled import InputError

HERE = Path(__file__).parent


@pytest.mark.parametrize("suffix", ["npz", "mat", "h5"])
def test_version_1_files_open_whole(suffix):
    """Release 0.1.0 wrote these files."""
    count = np.arange(24).reshape(2, 2, 2, 3)
    problem = reads(HERE / f"version_1/problem.{suffix}", (count % 5 - 2 + 1j * (count % 7 - 3)) / 4)
    limits = [getattr(problem, name).tolist() for name in ("power", "capacity", "noise", "weights")]
    assert limits == [[[1, 2], [3, 4]], [3, np.inf], [0.5, 0.25], [1, 2]]
    assert (problem.rf_chains, problem.objective, problem.phase_bits) == (2, "energy_efficiency", 2)
    assert (problem.user_circuit_power, problem.chain_circuit_power) == (0.25, 0.5)
    np.testing.assert_allclose(problem.rf, 1j ** (count.reshape(2, 2, 3, 2).cumsum(2) // 3))
    np.testing.assert_array_equal(problem.error, np.broadcast_to(np.eye(3) / 16, (2, 2, 2, 3, 3)))

    design, stored = unrolled.load_design(HERE / f"version_1/design.{suffix}"), np.load(HERE / "version_1/design.npz")
    assert (design.method, design.relaxed) == ("reference", ())
    for name in ("rf", "digital", "quantization", "history", "converged"):
        assert torch.equal(getattr(design, name), torch.from_numpy(stored[name]))
    report = unrolled.evaluate(problem, design)
    assert report.feasible.all()
    np.testing.assert_allclose(report.objective, stored["objective"], rtol=1e-6)


@pytest.mark.parametrize("name", ["text.mat", "hdf5.h5.gz", "v7.mat"])
def test_files_that_octave_wrote(name):
    count = np.arange(1, 25).reshape(2, 4, 3, order="F")
    expected = (count / 8 + 1j * (25 - count) / 4).transpose(2, 0, 1).reshape(3, 2, 2, 2)
    path, keys = HERE / "octave" / name, {"warning": "system.power", "convention": "hermitian"}
    for variable, layout in (("H", "kmb"), ("s.H", "kmb"), ("drops(:).H", "bkm")):
        problem = reads(path, expected, variable=variable, layout=layout, rrhs=2, **keys)
        assert (problem.objective, problem.phase_bits) == ("energy_efficiency", None)
        assert (problem.power.tolist(), problem.weights.tolist()) == ([3, 3], [1, 2])
    reads(path, expected[:1], variable="c{k,r}", **keys)


def without_trailing_ones(path):
    """Save the file again as MATLAB would."""
    arrays = {name: array for name, array in loadmat(path).items() if not name.startswith("__")}
    for name, array in arrays.items():
        while arrays[name].ndim > 2 and arrays[name].shape[-1] == 1:
            arrays[name] = arrays[name][..., 0]
        assert arrays[name].size == array.size
    savemat(path, arrays)


@pytest.mark.parametrize("lead", [(1,), (3,), (3, 5)])
@pytest.mark.parametrize(("users", "rrhs", "antennas"), [(2, 3, 4), (1, 2, 2), (2, 3, 1), (3, 1, 1), (1, 1, 2)])
def test_dropped_axes_come_back(tmp_path, lead, users, rrhs, antennas):
    def draw(*shape):
        return torch.from_numpy(np.exp(1j * np.random.default_rng(0).random(shape)))

    rf, error = draw(lead[0], rrhs, antennas, 1), torch.eye(antennas).expand(*lead, users, rrhs, -1, -1)
    problem = unrolled.Problem(draw(*lead, users, rrhs, antennas), 1, rf=rf, error=error)
    design = unrolled.Design(rf, draw(*lead, rrhs, 1, users), draw(*lead, rrhs, 1, 1))
    unrolled.save_problem(tmp_path / "p.mat", problem)
    unrolled.save_design(tmp_path / "d.mat", design)
    without_trailing_ones(tmp_path / "p.mat")
    without_trailing_ones(tmp_path / "d.mat")
    found = reads(tmp_path / "p.mat", problem.h.numpy())
    assert torch.equal(found.rf, rf) and torch.equal(found.error, problem.error)
    found = unrolled.load_design(tmp_path / "d.mat")
    assert all(torch.equal(getattr(found, name), getattr(design, name)) for name in ("rf", "digital", "quantization"))


def test_named_layouts_with_dropped_axes(tmp_path):
    stations = [{"user": cell_array([{"channel": H[0, k, r, None].conj()} for k in range(4)])} for r in range(2)]
    savemat(tmp_path / "a.mat", {"data": cell_array(stations), "cfr": H[:, :, None].conj()})
    reads(tmp_path / "a.mat", H[:1], variable="data{:}.user{:}.channel", layout="deepmimo")
    reads(tmp_path / "a.mat", H[:1, :, 1:], variable="data{2}.user{:}.channel", layout="deepmimo")
    reads(tmp_path / "a.mat", H, "trailing axes dropped", variable="cfr", layout="sionna")


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def matlab_object(name, kind):
    """A v5 variable as MATLAB writes a string or a table: its name, its class and a reference to its insides."""
    reference = element(6, struct.pack("<II", 13, 0)) + element(5, struct.pack("<ii", 6, 1)) + element(1, b"")
    reference += element(6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1))
    names = b"".join(element(1, text.encode()) for text in (name, "MCOS", kind))
    return element(14, element(6, struct.pack("<II", 17, 0)) + names + element(14, reference))


def with_objects(path, variables, **objects):
    stream = io.BytesIO()
    savemat(stream, variables)
    insides = element(6, struct.pack("<II", 9, 0)) + element(5, struct.pack("<ii", 1, 16)) + element(1, b"")
    added = [matlab_object(*pair) for pair in objects.items()] + [element(14, insides + element(2, bytes(range(16))))]
    path.write_bytes(stream.getvalue() + b"".join(added))
    return path


def test_a_string_object_as_a_setting_is_refused(tmp_path):
    with h5py.File(tmp_path / "v73.mat", "w") as file:
        file["h"], file["objective"] = H.T, np.ones((1, 6), np.uint32)
        file["objective"].attrs.update(MATLAB_class=np.bytes_("string"), MATLAB_object_decode=3)
    for path in (with_objects(tmp_path / "a.mat", {"h": H}, objective="string", note="string"), tmp_path / "v73.mat"):
        with pytest.raises(InputError, match="'objective'.*string object.*system.objective"):
            load(path)
        assert reads(path, objective="energy_efficiency").objective == "energy_efficiency"


def test_tables_are_no_channel_and_block_none(tmp_path):
    with pytest.raises(InputError, match="'T' is a MATLAB table.*table2array"):
        load(with_objects(tmp_path / "a.mat", {}, T="table", U="table"), layout="m")
    reads(with_objects(tmp_path / "a.mat", {"H": BKM}, T="table"), variable="H", **AS_BKM)


def test_a_damaged_variable_blocks_no_other(tmp_path):
    savemat(tmp_path / "a.mat", {"H": BKM, "rest": np.ones(99)})
    (tmp_path / "a.mat").write_bytes((tmp_path / "a.mat").read_bytes()[:-40])
    reads(tmp_path / "a.mat", warning="'rest'", **AS_BKM)
    np.savez(tmp_path / "a.npz", H=BKM, about={"a": 1})
    reads(tmp_path / "a.npz", warning="'about'", **AS_BKM)
    reads(tmp_path / "a.npz", variable="H", **AS_BKM)


@pytest.mark.parametrize("suffix", [".mat", ".npy", ".pt", ".csv", ".pkl"])
@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 12\n", "Git LFS"),
        (b"\n<!DOCTYPE html>\n<html>", "web page"),
        (pickle.dumps(BKM), "pickle"),
        (pickle.dumps(BKM, 0), "pickle"),
        (gzip.compress(pickle.dumps(BKM)), "pickle"),
        ((HERE / "octave/binary.mat").read_bytes(), "-v7"),
    ],
    ids=range(6),
)
def test_what_holds_no_channel_is_called_by_its_name(tmp_path, suffix, content, message):
    (tmp_path / f"a{suffix}").write_bytes(content)
    with pytest.raises(InputError, match=f"a{suffix} .*{message}"):
        load(tmp_path / f"a{suffix}")


def test_content_beats_the_suffix(tmp_path):
    with (tmp_path / "a.dat").open("wb") as file:
        np.save(file, BKM)
    reads(tmp_path / "a.dat", **AS_BKM)
    np.savetxt(tmp_path / "ascii.mat", BKM.view(float).reshape(12, 16))
    reads(tmp_path / "ascii.mat", shape=[3, 4, 8, 2], **AS_BKM)
    np.savetxt(tmp_path / "a.csv.gz", BKM.reshape(12, 8), delimiter=",")
    reads(tmp_path / "a.csv.gz", shape=[3, 4, 8], **AS_BKM)


@pytest.mark.parametrize(("encoding", "end"), [("utf-8-sig", "\n"), ("utf-16", "\r\n"), ("utf-8", "\r")])
def test_octave_text_that_an_editor_saved(tmp_path, encoding, end):
    text = "# name: H\n# type: complex matrix\n# ndims: 3\n 1 2 2\n (1,1)\n (2,1)\n (3,1)\n (4,1)\n"
    (tmp_path / "a.txt").write_bytes(text.replace("\n", end).encode(encoding))
    reads(tmp_path / "a.txt", np.array([[[[1, 3]], [[2, 4]]]]) + 1j, layout="bkm", convention="hermitian")
