import pickle

import h5py
import numpy as np
import pytest
import torch
from scipy.io import loadmat, savemat

import unrolled
from unrolled import InputError, load_problem
from unrolled.files import source

pytestmark = pytest.mark.filterwarnings("ignore:the file does not say its convention")

H = unrolled.random_channels(5, 3, 2, 4).numpy()
MKB = H.reshape(5, 3, 8).transpose(2, 1, 0)
AS_MKB = {"layout": "mkb", "rrhs": 2}


def holds(path, expected=H, **options):
    np.testing.assert_allclose(load_problem(path, **options).h, expected, rtol=1e-12)


def matlab_73(path, fill):
    """An HDF5 file laid out as MATLAB's -v7.3: a text header, reversed axes and a compound complex type."""

    def put(group, name, array):
        stored = np.empty(array.T.shape, [("real", float), ("imag", float)])
        stored["real"], stored["imag"] = array.T.real, array.T.imag
        group.create_dataset(name, data=stored).attrs["MATLAB_class"] = np.bytes_("double")
        return group[name]

    with h5py.File(path, "w", userblock_size=512) as file:
        fill(file, put)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def save_hdf5(path):
    with h5py.File(path, "w") as file:
        file["run/channel"], file["run/seed"] = MKB, 3


WRITERS = {
    "a.npy": lambda path: np.save(path, MKB),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(MKB)),
    "big_endian.npy": lambda path: np.save(path, MKB.astype(">c16")),
    "last_axis.npy": lambda path: np.save(path, np.stack([MKB.real, MKB.imag], -1)),
    "a.npz": lambda path: np.savez(path, G=MKB, seed=1),
    "zipped.npz": lambda path: np.savez_compressed(path, G=MKB),
    "parts.npz": lambda path: np.savez(path, H_real=MKB.real, H_imag=MKB.imag),
    "parts.mat": lambda path: savemat(path, {"Hr": MKB.real, "Hi": MKB.imag, "K": 3}),
    "struct.mat": lambda path: savemat(path, {"s": {"name": "run", "inner": {"H": MKB}}}),
    "v73.mat": lambda path: matlab_73(path, lambda file, put: put(file, "H", MKB)),
    "a.h5": save_hdf5,
    "a.pt": lambda path: torch.save(torch.tensor(MKB.conj()).conj(), path),
    "dict.pt": lambda path: torch.save({"epoch": 1, "H": torch.tensor(MKB)}, path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_container_gives_the_same_channel(tmp_path, name):
    WRITERS[name](tmp_path / name)
    holds(tmp_path / name, **AS_MKB)


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "zipped.npz", "struct.mat", "v73.mat", "a.h5", "a.pt"])
@pytest.mark.parametrize("share", [0, 0.1, 0.8])
def test_truncated_files_get_one_line(tmp_path, name, share):
    path = tmp_path / name
    WRITERS[name](path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=name) as caught:
        load_problem(path, **AS_MKB)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("version", [5, 7.3])
def test_cell_arrays_by_index_or_stacked(tmp_path, version):
    path, drops = tmp_path / "cells.mat", list(H.reshape(5, 3, 8))
    if version == 5:
        cells = np.empty(5, object)
        cells[:] = drops
        savemat(path, {"c": cells})
    else:

        def fill(file, put):
            references = [[put(file, f"#refs#/{n}", drop).ref] for n, drop in enumerate(drops)]
            file.create_dataset("c", data=references, dtype=h5py.ref_dtype).attrs["MATLAB_class"] = np.bytes_("cell")

        matlab_73(path, fill)
    holds(path, variable="c", layout="bkm", rrhs=2)
    holds(path, H[1:2], variable="c{2}", layout="km", rrhs=2)
    with pytest.raises(InputError, match=r"file.variable to one of 'c\{1\}' complex \[3, 8\]"):
        load_problem(path)


def test_sionna_and_deepmimo_by_name(tmp_path):
    wide = unrolled.draw_channels(unrolled.random_covariances(5, 3, 2, 4), 6).numpy()
    np.save(tmp_path / "sionna.npy", wide.conj().transpose(0, 2, 3, 4, 1)[:, :, None, :, :, None])
    holds(tmp_path / "sionna.npy", wide, layout="sionna")
    np.save(tmp_path / "deep.npy", H.conj().reshape(15, 2, 1, 4, 1).swapaxes(0, 1))
    holds(tmp_path / "deep.npy", layout="deepmimo", users_per_instance=3)
    stations = np.empty(2, object)
    for r in range(2):
        users = np.empty(3, object)
        users[:] = [{"channel": wide[0, :, k, r].T.conj()[None]} for k in range(3)]
        stations[r] = {"user": users}
    savemat(tmp_path / "deep.mat", {"data": stations})
    holds(tmp_path / "deep.mat", wide[:1], variable="data{:}.user{:}.channel", layout="deepmimo")


TABLE = np.array([[1.5 + 2j, -0.25 - 1e-3j, 3], [2j, 4 - 0.5j, -1 + 1j]])
MATLAB_ROWS = "1.5+2i,-0.25-1e-3i,3\n2i,4-0.5i,-1+1i\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        MATLAB_ROWS,
        " (1.5+2j), (-0.25-0.001j), (3+0j)\r\n 2j, (4-0.5j), (-1+1j)\r\n\r\n",
        "Kanäle, Messung 3\n\nA1;A2;A3\n" + MATLAB_ROWS.replace(",", ";").replace(".", ","),
        "1.5 + 2i   -0.25 - 1e-3i   3\n0 + 2i   4 - 0.5i   -1 + 1i",
        "sep=\t\n" + MATLAB_ROWS.replace(",", "\t").replace("\n", "\t\n"),
        '"1,5+2i","-0,25-1e-3i",3\n2i,"4-0,5i",-1+1i',
        ",0,1,2\n0,(1.5+2j),(-0.25-0.001j),(3+0j)\n1,2j,(4-0.5j),(-1+1j)",
        "user,a,b,c\nfirst,1.5+2i,-0.25-1e-3i,3\nsecond,2i,4-0.5i,-1+1i",
    ],
)
def test_csv_however_it_is_saved(tmp_path, text, encoding):
    (tmp_path / "h.csv").write_bytes(text.encode(encoding))
    holds(tmp_path / "h.csv", TABLE[None, :, None], layout="km")


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unmarked_unicode_is_read_however_much_of_it_is_punctuation(tmp_path, encoding):
    (tmp_path / "h.csv").write_bytes('信道\r\n"(1,-2)";"(0,1)"\r\n"(-1,0)";"(2,2)"'.encode(encoding))
    holds(tmp_path / "h.csv", np.array([[1 - 2j, 1j], [-1, 2 + 2j]])[None, :, None], layout="km")


@pytest.mark.parametrize("raw", [b"\0", np.arange(64.0).tobytes(), np.arange(20, dtype=np.int16).tobytes()], ids=len)
def test_raw_numbers_are_no_text(tmp_path, raw):
    (tmp_path / "h.dat").write_bytes(raw)
    with pytest.raises(InputError, match="no text file"):
        load_problem(tmp_path / "h.dat", layout="km")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1+2i,3\n4,x5\n", "line 2 holds 'x5'"),
        ("1+2x,3+1i\n4,5\n", "line 1 holds"),
        ("1+2i,3\n4i,1,2\n", "line 2 has 3"),
        ("", "empty"),
        ("1.5,2.5\n(0.25),1", "line 2 holds"),
        ("1.5,2.5\n#DIV/0!,1\n3.5,1", "line 2 holds"),
    ],
)
def test_a_broken_csv_names_the_line(tmp_path, text, message):
    (tmp_path / "h.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        load_problem(tmp_path / "h.csv", layout="km")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "file.variable to one of 'A'.*'B'"),
        ({"variable": "C"}, "no array 'C'"),
        ({"variable": "A"}, "set file.layout.*mkb"),
        ({"variable": "A", "layout": "mk"}, "does not fit"),
        ({"variable": "A", "layout": "mkx"}, "unknown or repeated"),
        ({"variable": "A", "layout": "mkb", "rrhs": 3}, "divisor"),
        ({"variable": "A", "layout": "mkb", "users": [3]}, "from 0 to 2"),
        ({"variable": "A", "layout": "mkb", "convention": "other"}, "hermitian"),
        ({"variable": "A", "layout": "mkb", "power": 1, "snr_db": 3}, "same thing"),
    ],
)
def test_nothing_is_guessed(tmp_path, options, message):
    savemat(tmp_path / "two.mat", {"A": MKB, "B": MKB})
    with pytest.raises(InputError, match=message):
        load_problem(tmp_path / "two.mat", **options)


def test_gaps_are_named_and_can_be_skipped(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "_SLICE_BYTES", 800)
    gappy = H.copy()
    gappy[[1, 4], 0, 0, 0] = np.nan
    np.savez(tmp_path / "gaps.npz", h=gappy, power=np.arange(1, 11).reshape(5, 2))
    with pytest.raises(InputError, match=r"instances 1, 4 .*file.skip_nan=true"):
        load_problem(tmp_path / "gaps.npz")
    holds(tmp_path / "gaps.npz", H[[0, 2, 3]], skip_nan=True)
    holds(tmp_path / "gaps.npz", H[:, [2, 1]], users=[2, 1])
    assert load_problem(tmp_path / "gaps.npz", skip_nan=True).power[:, 0].tolist() == [1, 5, 7]


def test_units_warning_and_dbm(tmp_path):
    np.savez(tmp_path / "weak.npz", h=H * 1e-5, capacity=7, power=3)
    with pytest.warns(UserWarning, match="units look wrong"):
        load_problem(tmp_path / "weak.npz")
    problem = load_problem(tmp_path / "weak.npz", power_dbm=[20, 30], noise="-90 dBm")
    np.testing.assert_allclose([*problem.power, problem.noise[0], problem.capacity[0]], [0.1, 1, 1e-12, 7])


def test_covariances_become_samples(tmp_path):
    covariance = unrolled.random_covariances(2, 3, 2, 4)
    np.savez(tmp_path / "own.npz", covariance=covariance)
    savemat(tmp_path / "theirs.mat", {"R": covariance.permute(3, 4, 1, 2, 0).numpy()})
    expected = unrolled.draw_channels(covariance, 7)
    holds(tmp_path / "own.npz", expected, samples=7)
    holds(tmp_path / "theirs.mat", expected, samples=7, layout="mmkrb")


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


@pytest.mark.parametrize("name", ["trap.npy", "trap.npz", "trap.pt", "trap.pkl"])
def test_nothing_is_unpickled(tmp_path, name):
    trap, path = Trap(tmp_path / "sprung"), tmp_path / name
    if name == "trap.pkl":
        path.write_bytes(pickle.dumps(trap))
    elif name == "trap.pt":
        torch.save(trap, path)
    else:
        (np.save if name == "trap.npy" else np.savez)(path, np.array([trap]))
    with pytest.raises(InputError):
        load_problem(path, layout="m")
    assert not trap.path.exists()


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
def test_problems_and_designs_survive_a_round_trip(tmp_path, suffix):
    covariance, rf = unrolled.random_covariances(5, 3, 2, 4), np.ones((5, 2, 4, 1))
    h, error = unrolled.estimate_channels(H, covariance, rf)
    settings = {"rf": rf, "error": error, "phase_bits": 2, "user_circuit_power": 0.2}
    problem = unrolled.Problem(
        h, 1, [1, 2], np.inf, [1, 2, 3], np.arange(15).reshape(5, 3), "energy_efficiency", **settings
    )
    design = unrolled.solve(problem, "fully_digital", rounds=1)
    unrolled.save_problem(tmp_path / f"p{suffix}", problem)
    unrolled.save_design(tmp_path / f"d{suffix}", design, problem)
    for saved, loaded in (
        (problem, load_problem(tmp_path / f"p{suffix}")),
        (design, unrolled.load_design(tmp_path / f"d{suffix}")),
    ):
        for name, value in vars(saved).items():
            assert (
                torch.equal(value, getattr(loaded, name)) if torch.is_tensor(value) else value == getattr(loaded, name)
            )
    with pytest.raises(InputError, match="holds a design, not a problem"):
        load_problem(tmp_path / f"d{suffix}")


def test_newer_formats_are_refused(tmp_path):
    for load, version in ((load_problem, 4), (unrolled.load_design, 3)):
        np.savez(tmp_path / "new.npz", h=H, format_version=version)
        with pytest.raises(InputError, match="upgrade unrolled"):
            load(tmp_path / "new.npz")


def test_the_users_own_formula_gives_our_rates(tmp_path):
    """The MATLAB lines of docs/files.md, for y = Hx with H as users × antennas × drops."""
    theirs = MKB.swapaxes(0, 1)
    savemat(tmp_path / "H.mat", {"H": theirs})
    problem = load_problem(tmp_path / "H.mat", layout="kmb", rrhs=2, convention="plain")
    unrolled.save_design(tmp_path / "design.mat", unrolled.solve(problem), problem)
    d = loadmat(tmp_path / "design.mat")
    for b in range(5):
        gains = distortion = 0
        for r in range(2):
            g = theirs[:, 4 * r : 4 * r + 4, b] @ d["rf"][b, r]
            gains = gains + g @ d["digital"][b, r]
            distortion = distortion + np.diag(g @ d["quantization"][b, r] @ g.conj().T).real
        signal = abs(np.diag(gains)) ** 2
        np.testing.assert_allclose(
            np.log2(1 + signal / ((abs(gains) ** 2).sum(1) - signal + distortion + 1)), d["rates"][b], atol=1e-9
        )
