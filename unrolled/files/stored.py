"""Loading and saving problems and designs."""

import warnings
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unrolled.errors import InputError
from unrolled.files.containers import open_tree
from unrolled.files.marks import VERSIONS, check_format, marks, padded, text_of
from unrolled.files.options import FileOptions
from unrolled.files.protection import Kind, check_output
from unrolled.files.source import ProblemFile
from unrolled.files.tree import Leaf, leaves, listing
from unrolled.files.writing import write_arrays
from unrolled.system import advice, checks
from unrolled.system.arrays import as_numpy
from unrolled.system.design import Design
from unrolled.system.fields import ARRAYS, FIELDS
from unrolled.system.phases import wiring
from unrolled.system.problem import Problem
from unrolled.system.report import Report, Solved, evaluate

_MATRICES = {"rf": "brmn", "digital": "bsrnk", "quantization": "bsrnn", "cancellation": "bsrnrn"}
"""A design's complex arrays with their axes. Only wideband designs have `s`."""
_NEEDED = ("rf", "digital", "quantization")
_PROGRESS = ("history", "converged")
_REPORTED = tuple(field.name for field in fields(Report) if field.name not in ("excess", "relaxed", "rate_share"))
_OF_MIN_RATES = ("satisfied", "rate_share")
_ABOUT = ("method", "relaxed", "convention", "instances", "rate_bound", "rate_true_channel", *_OF_MIN_RATES)
_DESIGN = Kind(dict.fromkeys(_NEEDED, 2), {*marks("design"), *_MATRICES, *_PROGRESS, *_REPORTED, *_ABOUT})
_PROBLEM = Kind({"h": 4}, {*marks("problem"), *FIELDS})


def load_problem(path: str | Path, **options: Any) -> Problem:
    """Read a problem file, or anyone's channel file. Each assumption that could be wrong gets a warning.

    Args:
        path: A file from MATLAB, Octave, NumPy, HDF5 or torch, a text table or a workbook; see `docs/files.md`.
        options: The commands' `file.*` keys (`variable`, `layout`, `rrhs`, `users`, `convention`, ...) and their
            `system.*` keys (`power`, `noise_dbm`, `rf_chains`, ...), which beat the values in the file.
            `unrolled solve --keys` describes them all.
    """
    reading = {field.name: options.pop(field.name) for field in fields(FileOptions) if field.name in options}
    with ExitStack() as stack:
        file = ProblemFile(Path(path), stack, FileOptions(**reading), options)
        problem = file.first.problem if len(file.first.problem) == len(file) else file.read(0, file.instances).problem
        for message in file.warnings():
            warnings.warn(message, stacklevel=2)
        if unreachable := advice.about_unreachable(problem, np.flatnonzero(~file.skipped)):
            warnings.warn(unreachable, stacklevel=2)
    return problem


def _numpy(values: dict[str, Any]) -> dict[str, Any]:
    return {name: as_numpy(value) for name, value in values.items() if value is not None}


def _version(problem: Problem | None, design: Design | None = None) -> int:
    """The first version whose readers do not take the problem or the design for another."""
    versions = [1]
    if problem is not None:
        versions += [2 if problem.fair else 1, *(FIELDS[name].since for name in problem.arguments())]
        versions += [3] * (problem.mask is not None)
    if design is not None:
        versions = [version for version in versions if version <= VERSIONS["design"]]  # limits change no design's form
        rf, (antennas, chains) = torch.as_tensor(design.rf), design.rf.shape[-2:]
        subarrays = chains > 1 and bool(((rf != 0) == wiring(antennas, chains, True, rf.device)).all())
        if design.cancellation is not None or (subarrays and "unit_modulus" not in design.relaxed):
            versions.append(2)
    return max(versions)


def save_problem(path: str | Path, problem: Problem, *, overwrite: bool = False) -> None:
    """Write `problem` with all its settings to `path`, which ends in `.npz`, `.mat` or `.h5`.

    An existing file that is no problem or design is replaced only with `overwrite`.
    """
    check_output(Path(path), [_DESIGN, _PROBLEM], overwrite=overwrite)
    stated = _numpy(problem.arguments())
    arrays = {name: stated.pop(name) for name in ARRAYS if name in stated}
    write_arrays(Path(path), len(problem), [arrays], marks("problem", _version(problem)) | stated)


def design_constants(design: Design, problem: Problem | None = None) -> dict[str, Any]:
    """What a design file holds once."""
    return marks("design", _version(problem, design)) | {"method": design.method, "relaxed": ",".join(design.relaxed)}


def design_arrays(design: Design, problem: Problem | None, report: Report | None = None) -> dict[str, np.ndarray]:
    """What a design file holds for each instance. `report` saves evaluating the design on `problem` again."""
    tensors = {name: getattr(design, name) for name in (*_MATRICES, *_PROGRESS)}
    if problem is not None:
        report = evaluate(problem, design) if report is None else report
        tensors |= {name: getattr(report, name) for name in _REPORTED + _OF_MIN_RATES * (problem.min_rates is not None)}
        tensors["rate_bound"] = None if problem.error is None else report.rates
    return _numpy(tensors)


def check_design_output(path: Path, *, inputs: Iterable[Path] = (), overwrite: bool = False) -> None:
    """Refuse a place for a design that is one of `inputs`, is unwritable, or without `overwrite` holds other arrays."""
    check_output(path, [_DESIGN], inputs=inputs, overwrite=overwrite)


def save_design(
    path: str | Path, design: Design | Solved, problem: Problem | None = None, *, overwrite: bool = False
) -> None:
    """Write `design` to `path` as `.npz`, `.mat` or `.h5`; with `problem`, also what `evaluate` reports.

    A file that holds arrays other than a design is replaced only with `overwrite`. A result of `optimize` brings its
    own problem; its `x` is not written.
    """
    if isinstance(design, Solved):
        problem, design = design.problem if problem is None else problem, design.design
    check_design_output(Path(path), overwrite=overwrite)
    write_arrays(Path(path), len(design), [design_arrays(design, problem)], design_constants(design, problem))


def _full_shapes(stored: dict[str, tuple[int, ...]]) -> dict[str, tuple[int, ...]]:
    """The matrices' shapes with the trailing axes that MATLAB drops, narrowband if that fits."""
    for absent in ("s", ""):
        letters = {name: _MATRICES[name].replace(absent, "") for name in stored}
        shapes = {name: padded(shape, len(letters[name])) for name, shape in stored.items()}
        sizes = {pair for name in stored for pair in zip(letters[name], shapes[name], strict=False)}
        if len(sizes) == len(dict(sizes)) and all(len(shapes[name]) == len(letters[name]) for name in stored):
            return shapes
    return stored


def load_design(path: str | Path) -> Design:
    """Read the design file at `path`, as `save_design` or `unrolled solve` of any release wrote it."""
    path = Path(path)
    with ExitStack() as stack:
        tree = open_tree(path, stack)
        check_format(tree, path, "design")
        found = {name: leaf for name, leaf in tree.items() if isinstance(leaf, Leaf) and leaf.numeric}
        if not all(name in found and (found[name].matlab or len(found[name].shape) > 1) for name in _DESIGN.needed):
            raise InputError(
                f"{path} is no design, since it holds {listing(dict(leaves(tree)))}; "
                "give a file with rf, digital and quantization"
            )
        for name in ("method", "relaxed", "cancellation", *_PROGRESS):
            if isinstance(tree.get(name), Leaf) and tree[name].kind == "unreadable":
                raise InputError(f"{name!r} in {path} {tree[name].fault}")
        shapes = _full_shapes({name: found[name].shape for name in _MATRICES if name in found})
        arrays: dict[str, Any] = {
            name: checks.as_complex(name, found[name].whole().reshape(shape)) for name, shape in shapes.items()
        }
        arrays |= {name: torch.from_numpy(found[name].whole().copy()) for name in _PROGRESS if name in found}
        method, relaxed = text_of(tree, "method") or "unknown", text_of(tree, "relaxed")
    if "converged" in arrays:
        arrays["converged"] = arrays["converged"].flatten().bool()
    return Design(**arrays, method=method, relaxed=tuple(filter(None, relaxed.split(","))))
