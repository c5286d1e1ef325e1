"""Telling a file's format, by its content before its name, and opening it without running anything in it."""

import codecs
import gzip
import re
import shutil
import tempfile
import warnings
import zipfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py

from unrolled.errors import InputError
from unrolled.files import delimited, loaded, numpy_files, octave_text
from unrolled.files.hdf5 import open_hdf5
from unrolled.files.spreadsheets import open_spreadsheet
from unrolled.files.tree import readable

SOLE = "array"
"""The name of the one variable in a file that has no names."""
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
_SUFFIXES = ".mat, .npy, .npz, .h5, .hdf5, .pt, .xlsx or .csv"
_HEAD_BYTES = 4096
_OCTAVE_WORDS = re.compile(rb"[#%] name: [^\r\n]*[\r\n]+[#%] type: ")
_PICKLE = "a pickle, which is never loaded since it can run code; load it yourself, and save the array with numpy.save"
_REFUSED = {
    rb"version https://git-lfs": "a Git LFS pointer and not the data; run git lfs pull, or download the file itself",
    rb"[./]*(\.git/)?annex/objects/": "a git-annex pointer and not the data; run git annex get",
    rb"(?i)\s*<(!doctype html|html)": "a web page and not the data; download the raw file",
    rb"\x80[\x02-\x05]|c(numpy|copy_reg|__builtin__)[\w.]*\n|\([dl]p\d+\n": _PICKLE,
    rb"Octave-1-[LB]": "in Octave's binary format; save it with -v7",
    rb"PAR1|ARROW1": "a Parquet or Arrow table; save it as CSV, or the array with numpy.save",
    rb"Rar!|7z\xbc\xaf|\xfd7zXZ|BZh\d1AY": "an archive; unpack it",
}


def _zip(path: Path, stack: ExitStack) -> Any:
    archive = stack.enter_context(zipfile.ZipFile(path))
    names = archive.namelist()
    if "content.xml" in names or any(name.startswith("xl/workbook") for name in names):
        return open_spreadsheet(path)
    if any(name.endswith("/data.pkl") for name in names):
        return loaded.open_torch(path)
    return numpy_files.open_npz(path, archive, stack)


def _unpacked(path: Path, stack: ExitStack) -> Path:
    """A temporary copy of what a gzip file holds."""
    copy = Path(stack.enter_context(tempfile.TemporaryDirectory())) / (path.stem if path.suffix == ".gz" else path.name)
    with gzip.open(path) as source, copy.open("wb") as target:
        shutil.copyfileobj(source, target)
    return copy


def _open(path: Path, stack: ExitStack, packed: bool = False) -> Any:
    suffix = path.suffix.lower()
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
        file.seek(0)
        if not head:
            raise InputError(f"{path} is empty; save the channels in it")
        if head.startswith(b"\x1f\x8b") and not packed:
            return _open(_unpacked(path, stack), stack, packed=True)
        if head.startswith(b"\x93NUMPY"):
            return numpy_files.open_npy(path, file, lambda: (path, 0))
        if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return _zip(path, stack)
        if head.startswith(b"\xd0\xcf\x11\xe0"):
            return open_spreadsheet(path)
        if h5py.is_hdf5(path):
            return open_hdf5(path, stack.enter_context(h5py.File(path, "r")), head.startswith(b"MATLAB"))
        if suffix in (".pt", ".pth") and head.startswith(b"\x80"):
            return loaded.open_torch(path)
        if re.match(rb"MATLAB \d\.\d MAT", head):
            return loaded.open_mat(path, file)
        for mark, what in _REFUSED.items():
            if re.match(mark, head.removeprefix(codecs.BOM_UTF8)):
                raise InputError(f"{path} is {what}")
        if octave_text.MARK.search(head) and not head.startswith(codecs.BOM_UTF8):
            return octave_text.parse_octave(file.read(), path)
        if _OCTAVE_WORDS.search(head.replace(b"\0", b"")):  # an editor has saved it again
            return octave_text.parse_octave(delimited.plain_text(file.read(), path).encode(), path)
        # `save -ascii` writes a table under any name.
        if suffix in _TEXT_SUFFIXES or re.fullmatch(rb"[-+.\deENaInf\s]+", head):
            return {SOLE: delimited.parse_delimited(file.read(), path)}
        if suffix == ".mat":
            return loaded.open_mat(path, file)
    raise InputError(f"{path} is truncated or of no known format; give a whole {_SUFFIXES} file")


def open_tree(path: Path, stack: ExitStack) -> dict[str, Any]:
    """The file's variables by name, valid while `stack` is open."""
    if not path.is_file():
        raise InputError(f"{path} is no file; check the path")
    with readable(path), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        tree = _open(path, stack)
    return tree if isinstance(tree, dict) else {SOLE: tree}
