"""The C export: building it, and calling it on all cores."""

import ctypes
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

import torch

from unrolled.errors import InputError
from unrolled.export.c import compiler
from unrolled.export.c.source import sources
from unrolled.export.manifest import ExportedModel, Manifest, Signature
from unrolled.network.eager import Network
from unrolled.network.model import EFFORTS
from unrolled.network.units import circuit_power
from unrolled.storage import atomic_path, cache_folder, digest
from unrolled.system.design import Design
from unrolled.system.problem import LIMITS, Problem

LIBRARY = "libunrolled.so"
_TILES_PER_TASK = 4
_MAX_ENTRIES = 2**20


class ProblemStruct(ctypes.Structure):
    """`unrolled_problem`."""

    _fields_ = [
        ("h", ctypes.c_void_p),
        *(field for name in LIMITS for field in ((name, ctypes.c_void_p), (f"{name}_stride", ctypes.c_size_t))),
        ("circuit_power", ctypes.c_double),
        ("rf", ctypes.c_void_p),
        ("error", ctypes.c_void_p),
    ]


class DesignStruct(ctypes.Structure):
    """`unrolled_design`."""

    _fields_ = [(name, ctypes.c_void_p) for name in ("rf", "digital", "quantization", "status")]


def fits(signature: Signature) -> bool:
    """Whether the solver's static storage stays under about 2 GiB for each thread."""
    return (
        signature.rrhs * (signature.users + 8 * signature.rf_chains) * (signature.users + signature.antennas)
        <= _MAX_ENTRIES
    )


def write(network: Network, signature: Signature, efforts: tuple[str, ...], folder: Path) -> dict[str, Any]:
    """Write the source, which always holds both efforts, and build it if there is a compiler."""
    if not fits(signature):
        raise InputError(f"{signature} is too large for the C solver's static storage; use format=onnx or torch")
    for name, text in sources(network, signature).items():
        (folder / name).write_text(text, encoding="utf-8")
    if compiler.find_compiler() is None:
        return {"processor": None}
    compiler.build([folder / "unrolled.c"], folder / LIBRARY, shared=True)
    compiler.build([folder / "unrolled.c", folder / "example.c"], folder / "example", shared=False)
    return {"processor": compiler.processor()}


def _library(manifest: Manifest) -> Path:
    """A library for this processor under its own name, since the loader would reuse an older namesake."""
    source = [manifest.files.get(name) for name in ("unrolled.c", "unrolled.h", LIBRARY)]
    path = cache_folder() / "libraries" / f"{digest(source, compiler.processor())}.so"
    if manifest.details.get("processor") == compiler.processor():
        built = manifest.verified(LIBRARY)
        try:
            if not path.exists() or path.read_bytes() != built.read_bytes():
                with atomic_path(path) as draft:
                    shutil.copy(built, draft)
        except OSError:  # a cache that cannot be written must not stop a finished export from running
            path = built
    elif not path.exists():
        manifest.verified("unrolled.h")
        if compiler.find_compiler() is None:
            raise InputError(f"{manifest.folder} is not built for this processor and {compiler.MISSING}")
        compiler.build([manifest.verified("unrolled.c")], path, shared=True)
    return path.absolute()


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _workers(count: int, process: int) -> ThreadPoolExecutor:
    """Threads do not survive a fork, so each `process` has its own."""
    return ThreadPoolExecutor(count)


def structures(problem: Problem) -> tuple[ProblemStruct, DesignStruct, Design]:
    """C's views of a problem on the CPU and of an empty design. Both must outlive the call."""
    limits = []
    for limit in (problem.power, problem.capacity, problem.noise, problem.weights):
        limits += [limit.data_ptr(), limit.shape[1] if limit.ndim > 1 else 0]
    rf, error = problem.rf, problem.error
    given = ProblemStruct(
        problem.h.data_ptr(),
        *limits,
        circuit_power(problem),
        None if rf is None else rf.data_ptr(),
        None if error is None else error.data_ptr(),
    )
    count, rrhs, chains, new = len(problem), problem.rrhs, problem.rf_chains, problem.h.new_empty
    design = Design(
        new((count, rrhs, problem.antennas, chains)),
        new((count, rrhs, chains, problem.users)),
        new((count, rrhs, chains, chains)),
    )
    return given, DesignStruct(design.rf.data_ptr(), design.digital.data_ptr(), design.quantization.data_ptr()), design


class Exported(ExportedModel):
    """A compiled solver. It uses `threads` threads, by default one for each core."""

    def __init__(self, manifest: Manifest) -> None:
        super().__init__(manifest)
        self.library = ctypes.CDLL(str(_library(manifest)))
        self._solve = self.library.unrolled_solve
        sizes = [ctypes.c_size_t, ctypes.c_size_t, ctypes.c_int]
        self._solve.argtypes = [ctypes.POINTER(ProblemStruct), ctypes.POINTER(DesignStruct), *sizes]
        self.lanes: int = self.library.unrolled_lanes()
        self.threads = cores()

    def solve_narrowband(self, problem: Problem, effort: str) -> Design:
        problem = problem if problem.h.is_cpu else problem.to(torch.device("cpu"))
        given, wanted, design = structures(problem)
        count, level = len(problem), EFFORTS.index(effort)
        if count <= self.lanes or self.threads == 1:
            status = self._solve(given, wanted, 0, count, level)
        else:
            step = self.lanes * max(1, min(_TILES_PER_TASK, count // (self.lanes * self.threads)))
            firsts = iter(range(0, count, step))

            def work() -> int:
                return max(
                    (self._solve(given, wanted, first, min(step, count - first), level) for first in firsts), default=0
                )

            helpers = [_workers(self.threads - 1, os.getpid()).submit(work) for _ in range(self.threads - 1)]
            try:
                status = work()
            finally:
                # Even after an interrupt, no thread may write to the design once it is freed.
                list(firsts)
                others = [helper.result() for helper in helpers]
            status = max(status, *others)
        if status:
            raise InputError(
                f"the C solver returned status {status}; check that the problem's numbers are finite and in range"
            )
        return design
