"""The C export: building it, and opening it as a model."""

import ctypes
import math
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import torch

from unrolled import progress
from unrolled.errors import InputError
from unrolled.export.c import calling, compiler
from unrolled.export.c.calling import Library
from unrolled.export.c.compiler import library_name as named
from unrolled.export.c.digital import Precoder
from unrolled.export.c.source import sources
from unrolled.export.manifest import ExportedModel, Manifest, checksum
from unrolled.network import work
from unrolled.network.budget import Effort, passes, spent
from unrolled.network.module import UnrolledWMMSE
from unrolled.network.signature import Signature
from unrolled.storage import atomic_path, cache_folder, digest, write_text
from unrolled.system.design import Design
from unrolled.system.problem import Problem

LIBRARY, SINGLE_LIBRARY, DIGITAL_LIBRARY = "libunrolled.so", "libunrolled_single.so", "libprecode.so"
_SOURCES = {LIBRARY: "unrolled.c", SINGLE_LIBRARY: "unrolled.c", DIGITAL_LIBRARY: "precode.c"}
_FLAGS = {LIBRARY: (), SINGLE_LIBRARY: ("-DUNROLLED_SINGLE",), DIGITAL_LIBRARY: compiler.DIGITAL}
_SINGLE_WIDTH = 8
"""With more candidates than this, one instance fills enough lanes that a second build does not pay."""
_SINGLE_PASS = 0.6
"""The time of a pass through the second build, relative to the first."""


def can_run() -> bool:
    """Whether what `write` gives can run here."""
    return compiler.find_compiler() is not None


def library_name_for(signature: Signature, depth: int, effort: Effort, count: int) -> str:
    """Name the network's library that solves `count` instances soonest. Empty lanes take as long as full ones."""
    starts = max(spent(each, signature, depth)[0] for each in ("fast", effort))
    return SINGLE_LIBRARY if count == 1 and starts <= _SINGLE_WIDTH else LIBRARY


def _build(folder: Path, name: str, output: Path) -> None:
    compiler.build([folder / _SOURCES[name]], output, "library", _FLAGS[name])


def _build_all(folder: Path, others: list[str]) -> None:
    """Build the main library and the example, and meanwhile the `others`."""
    built = folder / "unrolled.o"
    with ThreadPoolExecutor(1) as pool:
        waiting = [pool.submit(_build, folder, name, folder / named(name)) for name in others]
        compiler.build([folder / "unrolled.c"], built, "object")
        compiler.build([built], folder / named(LIBRARY), "library")
        compiler.build([built, folder / "example.c"], folder / "example", "program", compiler.QUICK)
    for other in waiting:
        other.result()
    built.unlink()


def write(
    network: UnrolledWMMSE, signature: Signature, efforts: tuple[str, ...], folder: Path, only_for: int | None = None
) -> dict[str, Any]:
    """Write the source, which always holds every effort, and build it if there is a compiler.

    With `only_for`, just the library for so many instances at a time is built, and the others wait for their first use.
    """
    for name, text in sources(network, signature).items():
        (folder / name).write_text(text, encoding="utf-8")
    details = {"processor": compiler.processor() if can_run() else None, "digital": signature.can_be_digital}
    if not can_run():
        return details
    if only_for is not None:
        name = library_name_for(signature, network.depth, "fast", only_for)
        _build(folder, name, folder / named(name))
        return details | {"on_first_use": True}
    has_single = library_name_for(signature, network.depth, "fast", 1) == SINGLE_LIBRARY
    _build_all(folder, [DIGITAL_LIBRARY] * signature.can_be_digital + [SINGLE_LIBRARY] * has_single)
    return details


def _cached_path(manifest: Manifest, name: str) -> Path:
    """Each library has its own file name, since the loader would reuse an older namesake."""
    source = [name, *(manifest.files.get(each) for each in ("unrolled.c", "precode.c", "unrolled.h", name))]
    key = digest(source, compiler.processor(), compiler.identity())
    return cache_folder().absolute() / "libraries" / named(f"{key}.so")


def _copied(manifest: Manifest, name: str) -> Path:
    path, built = _cached_path(manifest, name), manifest.verified(name)
    try:
        if not path.exists() or path.read_bytes() != built.read_bytes():
            with atomic_path(path) as draft:
                shutil.copy(built, draft)
    except OSError:  # a cache that cannot be written must not stop a finished export from running
        path = built.absolute()
    return path


def _is_built(manifest: Manifest, name: str) -> bool:
    """Say whether the export itself holds that library for this processor."""
    return manifest.details.get("processor") == compiler.processor() and named(name) in manifest.files


def _library(manifest: Manifest, name: str) -> Path:
    """Return one of the export's libraries. One that it lacks for this processor is built into the cache."""
    if _is_built(manifest, name):
        return _copied(manifest, named(name))
    path = _cached_path(manifest, name)
    with suppress(OSError):
        # Loading a truncated library would crash the process.
        if path.with_suffix(".sha256").read_text() == checksum(path):
            return path
    for each in ("unrolled.h", "unrolled.c", _SOURCES[name]):
        manifest.verified(each)
    if not can_run():
        raise InputError(f"{manifest.folder} is not built for this processor and {compiler.MISSING}")
    with progress.waiting(f"building {name} for {manifest.signature}"):
        _build(manifest.folder, name, path)
    write_text(path.with_suffix(".sha256"), checksum(path))
    return path


class _Call(NamedTuple):
    """How some instances are solved."""

    library: Library
    cost: progress.Cost
    tile_seconds: float


class Exported(ExportedModel):
    """A compiled solver. It uses `threads` threads, by default one for each core.

    Attributes:
        may_build: Whether it builds a library that it lacks when a call first wants that. Otherwise, and where
            building fails, the library that it has serves the call.
    """

    def __init__(self, manifest: Manifest) -> None:
        super().__init__(manifest)
        self.may_build, self.threads = bool(manifest.details.get("on_first_use")), calling.cores()
        names = [name for name in (LIBRARY, SINGLE_LIBRARY) if _is_built(manifest, name)] or [LIBRARY]
        self._libraries = {name: Library(_library(manifest, name)) for name in names}
        self.adjustable = self._libraries[names[0]].adjustable
        self._call = lru_cache(256)(self._plan_call)
        if not self.may_build:
            self.precoder = self._open_precoder()

    def _library_named(self, name: str) -> Library:
        if name not in self._libraries and self.may_build:
            with suppress(InputError, OSError):
                self._libraries[name] = Library(_library(self.manifest, name))
        return self._libraries.get(name) or next(iter(self._libraries.values()))

    @property
    def library(self) -> Library:
        """The library for batches."""
        return self._library_named(LIBRARY)

    @property
    def lanes(self) -> int:
        """How many instances that library solves side by side."""
        return self.library.lanes

    def _open_precoder(self) -> Precoder | None:
        # The `precode.c` of an older export held the network itself, which its other library also does.
        if not self.manifest.details.get("digital"):
            return None
        signature = replace(self.manifest.signature, digital=True)
        return Precoder(_library(self.manifest, DIGITAL_LIBRARY), signature, self.fingerprint, self.depth)

    @cached_property
    def precoder(self) -> Precoder | None:
        """The digital solver, if there is one."""
        with suppress(InputError, OSError):
            return self._open_precoder()
        return None

    def _plan_call(self, effort: Effort, count: int, threads: int) -> _Call:
        signature = self.manifest.signature
        library = self._library_named(library_name_for(signature, self.depth, effort, count))
        stages = work.stage_flops(signature, passes(effort, signature, self.depth), self.depth)
        flops = sum(math.ceil(width * count / library.lanes) * each for width, each in stages)
        flops *= _SINGLE_PASS if library is self._libraries.get(SINGLE_LIBRARY) else 1
        tiles = max(1, math.ceil(count / library.lanes))
        each = flops / calling.FLOPS_PER_LANE / tiles
        cost = progress.Cost(each * math.ceil(tiles / threads), library.workspace_bytes * min(threads, tiles))
        return _Call(library, cost, each)

    def library_for(self, effort: Effort, count: int) -> Library:
        """The library that solves `count` instances that fit the signature."""
        return self._call(effort, count, self.threads).library

    def seconds(self, effort: Effort, count: int) -> float:
        """A forecast for those."""
        return self._call(effort, count, self.threads).cost.seconds

    def cost(self, problem: Problem, effort: Effort, count: int) -> progress.Cost:
        if Signature.of(problem).digital and self.precoder:
            return self.precoder.cost(problem, effort, count)
        return self._call(effort, self.manifest.signature.instances(problem, count), self.threads).cost

    def solve_fitting(self, problem: Problem, effort: Effort, start: Design | None) -> Design:
        problem = problem if problem.h.is_cpu else problem.to(torch.device("cpu"))
        if Signature.of(problem).digital and self.precoder:
            self.precoder.threads = self.threads
            return self.precoder.solve_fitting(problem, effort, start)
        given, wanted, design = calling.structures(problem)
        count, statuses = len(problem), (ctypes.c_int * len(problem))()
        wanted.status = ctypes.addressof(statuses)
        library, _, tile_seconds = self._call(effort, count, self.threads)
        run = partial(library.run, given, wanted, calling.settings_of(effort, start))
        calling.raise_for(calling.spread(run, count, library.lanes, self.threads, tile_seconds), statuses, design)
        return design
