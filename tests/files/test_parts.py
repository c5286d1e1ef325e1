"""The imaginary part is found, or missed aloud."""

import h5py
import numpy as np
import pytest
import torch
from reading import AS_BKM, BKM, H, cell_array, load, reads
from scipy.io import savemat

from unrolled import InputError

PAIRS = "realH imagH|H_re H_im|Hre Him|HR HI|re_H im_H|H_real H_imaginary|H_I H_Q|I Q|h1r h1i|RealPart ImagPart"


@pytest.mark.parametrize("names", [*PAIRS.split("|"), "real/H imag/H", "run/ch/H_re run/ch/H_im", "H/re H/im"])
def test_twins_in_any_spelling(tmp_path, names):
    real, imag = names.split()
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file[real], file[imag], file["other"] = BKM.real, BKM.imag, abs(BKM)
    reads(tmp_path / "a.h5", **AS_BKM)
    reads(tmp_path / "a.h5", variable=real, **AS_BKM)
    assert "itself the second part" in load(tmp_path / "a.h5", variable=imag, **AS_BKM)[1]


def test_twins_in_cells_and_lists(tmp_path):
    drops = cell_array([{"H_re": drop.real, "H_im": drop.imag} for drop in BKM])
    users = {f"h{k}_{part}": getattr(BKM[:, k], part) for k in range(4) for part in ("real", "imag")}
    savemat(tmp_path / "a.mat", {"c": drops, "Re": cell_array(BKM.real), "Im": cell_array(BKM.imag), **users})
    for variable in ("c{:}.H_re", "c", "Re"):
        reads(tmp_path / "a.mat", variable=variable, **AS_BKM)
    reads(tmp_path / "a.mat", variable="[h0_real,h1_real,h2_real,h3_real]", **AS_BKM | {"layout": "bm"})


@pytest.mark.parametrize("fields", [("real", "imag"), ("re", "im"), ("i", "q"), ("r", "i")])
def test_records_of_two_parts(tmp_path, fields):
    records = np.empty(BKM.shape, [(name, float) for name in fields])
    records[fields[0]], records[fields[1]] = BKM.real, BKM.imag
    np.save(tmp_path / "a.npy", records)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["H"] = records
    reads(tmp_path / "a.npy", **AS_BKM)
    reads(tmp_path / "a.h5", variable="H", **AS_BKM)


def test_the_second_part_in_a_second_file(tmp_path):
    np.save(tmp_path / "H_real.npy", BKM.real)
    np.savez(tmp_path / "more.npz", a=BKM.imag, b=BKM.real)
    assert "no imaginary part" in load(tmp_path / "H_real.npy", **AS_BKM)[1]
    reads(tmp_path / "H_real.npy", imag=f"{tmp_path}/more.npz:a", **AS_BKM)
    np.save(tmp_path / "H_imag.npy", BKM.imag)
    reads(tmp_path / "H_real.npy", imag="H_imag.npy", **AS_BKM)
    reads(tmp_path / "H_real.npy", warning="set file.imag to confirm", **AS_BKM)
    for imag, message in (("more.npz", "name one"), ("absent.npy", "is no file")):
        with pytest.raises(InputError, match=message):
            load(tmp_path / "H_real.npy", imag=imag, **AS_BKM)


def test_magnitude_and_phase(tmp_path):
    path, degrees = tmp_path / "a.npz", np.angle(BKM, deg=True)
    np.savez(path, H_mag_dB=20 * np.log10(abs(BKM)), H_phase_deg=degrees)
    reads(path, **AS_BKM)
    for phase, unit in ((degrees, "degrees"), (np.angle(BKM), "radians")):
        np.savez(path, absH=abs(BKM), angleH=phase)
        reads(path, warning=f"read in {unit}; set file.parts", **AS_BKM)
        reads(path, parts=unit, **AS_BKM)
        np.savez(path, H=np.stack([abs(BKM), phase], -1))
        assert "magnitude and phase" in load(path, **AS_BKM)[1]
        reads(path, parts=unit, **AS_BKM)


@pytest.mark.parametrize("array", [BKM.real, BKM.real + 0j, BKM.real.astype(np.int8)])
def test_a_channel_without_an_imaginary_part_always_gets_a_warning(tmp_path, array):
    np.savez(tmp_path / "theirs.npz", A=array, B=BKM.imag)
    np.savez(tmp_path / "own.npz", h=array.reshape(H.shape), format="unrolled.problem")
    reads(tmp_path / "theirs.npz", array.reshape(H.shape), "'B'", variable="A", **AS_BKM)
    reads(tmp_path / "own.npz", array.reshape(H.shape), "no imaginary part")


def test_parts_on_an_inner_axis(tmp_path):
    np.save(tmp_path / "a.npy", np.stack([BKM.real, BKM.imag], 1))
    assert "put c in file.layout" in load(tmp_path / "a.npy", layout="bkrm")[1]
    reads(tmp_path / "a.npy", **AS_BKM | {"layout": "bckm"})
    with pytest.raises(InputError, match="such as bckm"):
        load(tmp_path / "a.npy")


@pytest.mark.parametrize("subcarriers", [1, 2])
def test_the_tuple_of_sionna_rt(tmp_path, subcarriers):
    response = np.repeat(H.conj().transpose(1, 2, 3, 0)[:, None, ..., None], subcarriers, -1)
    expected = np.stack([H, H], 1) if subcarriers > 1 else H
    np.save(tmp_path / "a.npy", (response.real, response.imag))
    torch.save((torch.tensor(response.real), torch.tensor(response.imag)), tmp_path / "a.pt")
    reads(tmp_path / "a.npy", expected, "real and imaginary part", layout="sionna")
    reads(tmp_path / "a.pt", expected, layout="sionna", parts="cartesian")
