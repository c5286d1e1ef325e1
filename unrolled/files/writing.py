"""Writing named arrays as `.npz`, `.mat` or `.h5`, a slice of instances at a time and atomically."""

import math
import os
import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
from scipy.io import savemat

from unrolled.errors import InputError
from unrolled.storage import atomic_path

SUFFIXES = (".npz", ".mat", ".h5", ".hdf5")
_MAT_BYTES = 2**31
_BLOCK_BYTES = 2**24


@dataclass
class _Spool:
    """An array that grows along its first axis, on disk."""

    file: IO[bytes]
    dtype: np.dtype
    shape: tuple[int, ...]

    def blocks(self, rows: int) -> Iterable[np.ndarray]:
        self.file.seek(0)
        while data := self.file.read(rows * self.row_bytes):
            yield np.frombuffer(data, self.dtype).reshape(-1, *self.shape[1:])

    @property
    def row_bytes(self) -> int:
        return self.dtype.itemsize * math.prod(self.shape[1:])


def _write_npz(path: Path, spools: Mapping[str, _Spool], constants: Mapping[str, Any]) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        for name, value in constants.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.lib.format.write_array(member, np.asarray(value), allow_pickle=False)
        for name, spool in spools.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                header = np.lib.format.header_data_from_array_1_0(np.empty(0, spool.dtype)) | {"shape": spool.shape}
                np.lib.format.write_array_header_1_0(member, header)
                spool.file.seek(0)
                shutil.copyfileobj(spool.file, member, _BLOCK_BYTES)


def _write_hdf5(path: Path, spools: Mapping[str, _Spool], constants: Mapping[str, Any]) -> None:
    with h5py.File(path, "w") as file:
        file.update(constants)
        for name, spool in spools.items():
            dataset, rows = file.create_dataset(name, spool.shape, spool.dtype), max(1, _BLOCK_BYTES // spool.row_bytes)
            for number, block in enumerate(spool.blocks(rows)):
                dataset[number * rows : number * rows + len(block)] = block


def _write_mat(path: Path, spools: Mapping[str, _Spool], constants: Mapping[str, Any]) -> None:
    arrays = {name: next(iter(spool.blocks(spool.shape[0]))) for name, spool in spools.items()}
    with path.open("wb") as file:
        savemat(file, {**constants, **arrays}, oned_as="column")


def target_of(path: Path) -> Path:
    """The file that writing to `path` replaces. `new/../p.mat` is `p.mat`, even before `new` exists."""
    return Path(os.path.realpath(path.parent)) / path.name


def write_arrays(
    path: Path, count: int, slices: Iterable[Mapping[str, np.ndarray]], constants: Mapping[str, Any]
) -> None:
    """Write `constants`, and the arrays of `slices` joined along their first axis to `count` instances."""
    path = target_of(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    matlab, spools = path.suffix.lower() == ".mat", dict[str, _Spool]()
    with ExitStack() as stack:
        for arrays in slices:
            for name, array in arrays.items():
                if name not in spools:
                    file = stack.enter_context(tempfile.TemporaryFile(dir=path.parent))
                    spools[name] = _Spool(file, array.dtype, (count, *array.shape[1:]))
                    if matlab and count * spools[name].row_bytes >= _MAT_BYTES:
                        raise InputError(f"{name} would pass the 2 GiB that a .mat variable holds; write .h5 or .npz")
                spools[name].file.write(array.tobytes())
        writer = _write_mat if matlab else _write_npz if path.suffix.lower() == ".npz" else _write_hdf5
        with atomic_path(path) as draft:
            writer(draft, spools, constants)
