"""The `torch.export` export, and running it.

A pt2 file is a program. `torch.export.load` evaluates expressions in it, and can unpickle parts of it or load a library
from it, so opening one trusts its author.
"""

import io
import json
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from unrolled import progress
from unrolled.errors import InputError
from unrolled.export import graph, torch_versions
from unrolled.export.manifest import ExportedModel, Manifest
from unrolled.network.budget import Effort
from unrolled.network.module import UnrolledWMMSE, without_autocast
from unrolled.network.signature import Signature
from unrolled.system.design import Design
from unrolled.system.problem import Problem


def can_run() -> bool:
    """It needs nothing but this package's dependencies."""
    return True


def write(network: UnrolledWMMSE, signature: Signature, efforts: tuple[str, ...], folder: Path) -> dict[str, Any]:
    """Write a file for each effort, such as `fast.pt2`."""
    torch_versions.require("pt2", "writing")
    modules = graph.step_modules(network)
    for effort in efforts:
        program = graph.trace(network, signature, effort, dynamic=True, modules=modules)
        # Example inputs would be stored as a pickle.
        program.example_inputs = None
        with graph.quiet():
            torch.export.save(program, folder / f"{effort}.pt2")
    return {"torch": torch.__version__}


def _is_foreign(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> bool:
    """Whether an entry is plainly a pickle or a library. This catches a mix-up, and is no defence against malice."""
    name = entry.filename
    if name.endswith("_config.json"):
        return any(item["use_pickle"] for item in json.loads(archive.read(entry))["config"].values())
    return entry.file_size > 0 and (name.endswith((".pt", ".pkl", ".so")) or "_obj_" in name)


def read_program(manifest: Manifest, effort: str) -> bytes:
    """A pt2 file's bytes, if they match the manifest and look like what `write` makes."""
    path = manifest.verified(f"{effort}.pt2")
    with zipfile.ZipFile(path) as archive:
        if any(_is_foreign(archive, entry) for entry in archive.infolist()):
            raise InputError(
                f"{path} holds pickled objects or a library, which unrolled export does not write; export again"
            )
    return path.read_bytes()


def load_program(contents: bytes) -> torch.export.ExportedProgram:
    """The program in the result of `read_program`."""
    with graph.quiet():
        return torch.export.load(io.BytesIO(contents))


class Exported(ExportedModel):
    """Runs the stored graph. `runners` holds a callable for each effort that has been used, such as a compiled one."""

    def __init__(self, manifest: Manifest) -> None:
        super().__init__(manifest)
        torch_versions.require("pt2", "running")
        self._files = {effort: read_program(manifest, effort) for effort in manifest.efforts}
        self.runners: dict[str, Callable[..., Any]] = {}

    def solve_fitting(self, problem: Problem, effort: Effort, start: Design | None) -> Design:
        assert isinstance(effort, str)
        if effort not in self.runners:
            with progress.waiting(f"loading {effort}.pt2"):
                self.runners[effort] = load_program(self._files[effort]).module()

        def run(part: Problem, _: None | Design) -> Design:
            with torch.no_grad(), without_autocast(torch.device("cpu")):
                return graph.graph_design(list(self.runners[effort](*graph.graph_inputs(part).values())))

        return self.in_slices(problem, effort, None, run)
