"""Loading and saving problems and designs."""

import warnings
from contextlib import ExitStack
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unrolled.errors import InputError
from unrolled.files import variables
from unrolled.files.containers import Leaf, open_tree
from unrolled.files.source import PROBLEM_FORMAT, FileOptions, ProblemFile, check_format, stored_value
from unrolled.files.system_options import units_warning
from unrolled.files.writing import write_arrays
from unrolled.system import checks
from unrolled.system.design import Design
from unrolled.system.problem import LIMITS, SETTINGS, Problem
from unrolled.system.report import Report, evaluate

DESIGN_FORMAT = 1
_MATRICES = ("rf", "digital", "quantization")


def load_problem(path: str | Path, **options: Any) -> Problem:
    """Read a problem file, or anyone's channel file.

    `options` are the commands' `file.*` keys (`variable`, `layout`, `rrhs`, `users`, `convention`, ...) and their
    `system.*` keys (`power`, `noise_dbm`, `rf_chains`, ...), which beat the values in the file.
    """
    reading = {field.name: options.pop(field.name) for field in fields(FileOptions) if field.name in options}
    with ExitStack() as stack:
        file = ProblemFile(Path(path), stack, FileOptions(**reading), options)
        problem = file.read(0, file.instances)[0]
    if message := units_warning(problem):
        warnings.warn(message, stacklevel=2)
    return problem


def _numpy(tensors: dict[str, torch.Tensor | None]) -> dict[str, np.ndarray]:
    return {name: value.detach().cpu().resolve_conj().numpy() for name, value in tensors.items() if value is not None}


def save_problem(path: str | Path, problem: Problem) -> None:
    """Write a problem as `.npz`, `.mat` or `.h5`."""
    constants: dict[str, Any] = {"format": "unrolled.problem", "format_version": PROBLEM_FORMAT}
    constants |= _numpy({name: getattr(problem, name) for name in LIMITS})
    constants |= {name: getattr(problem, name) for name in SETTINGS if getattr(problem, name) is not None}
    write_arrays(
        Path(path), len(problem), [_numpy({"h": problem.h, "rf": problem.rf, "error": problem.error})], constants
    )


def design_constants(design: Design) -> dict[str, Any]:
    """What a design file holds once."""
    return {
        "format": "unrolled.design",
        "format_version": DESIGN_FORMAT,
        "method": design.method,
        "relaxed": ",".join(design.relaxed),
    }


def design_arrays(design: Design, report: Report | None = None, *, bound: bool = False) -> dict[str, np.ndarray]:
    """What a design file holds for each instance. With `bound`, the rates also stand under a name that says so."""
    tensors = {name: getattr(design, name) for name in (*_MATRICES, "history", "converged")}
    if report is not None:
        names = ("rates", "power", "fronthaul", "sum_rate", "energy_efficiency", "objective", "feasible")
        tensors |= {name: getattr(report, name) for name in names} | {"rate_bound": report.rates if bound else None}
    return _numpy(tensors)


def save_design(path: str | Path, design: Design, problem: Problem | None = None) -> None:
    """Write a design as `.npz`, `.mat` or `.h5`; with `problem`, also its rates, power and fronthaul load."""
    arrays = (
        design_arrays(design)
        if problem is None
        else design_arrays(design, evaluate(problem, design), bound=problem.error is not None)
    )
    write_arrays(Path(path), len(design), [arrays], design_constants(design))


def load_design(path: str | Path) -> Design:
    """Read a design file."""
    path = Path(path)
    with ExitStack() as stack:
        tree = open_tree(path, stack)[0]
        check_format(tree, path, "design", DESIGN_FORMAT)
        if not all(isinstance(tree.get(name), Leaf) and len(tree[name].shape) > 1 for name in _MATRICES):
            found = variables.listing(dict(variables.leaves(tree)))
            raise InputError(
                f"{path} is no design, since it holds {found}; give a file with rf, digital and quantization"
            )
        rf, digital, quantization = (checks.as_complex(name, tree[name].whole()) for name in _MATRICES)
        text = {
            name: str(stored_value(tree[name])) for name in ("method", "relaxed") if isinstance(tree.get(name), Leaf)
        }
        history, converged = (
            torch.from_numpy(tree[name].whole().copy()) if name in tree else None for name in ("history", "converged")
        )
    relaxed = tuple(filter(None, text.get("relaxed", "").split(",")))
    converged = None if converged is None else converged.flatten().bool()
    return Design(rf, digital, quantization, text.get("method", "unknown"), relaxed, history, converged)
