"""The C export: building it, and opening it as a model."""

import ctypes
import math
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import lru_cache, partial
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
from unrolled.export.manifest import ExportedModel, Manifest
from unrolled.network import work
from unrolled.network.budget import Effort, passes, spent
from unrolled.network.module import UnrolledWMMSE
from unrolled.network.signature import Signature
from unrolled.storage import atomic_path, cache_folder, digest
from unrolled.system.design import Design
from unrolled.system.problem import Problem

LIBRARY, SINGLE_LIBRARY, DIGITAL_LIBRARY = "libunrolled.so", "libunrolled_single.so", "libprecode.so"
_SOURCES = {LIBRARY: "unrolled.c", DIGITAL_LIBRARY: "precode.c"}
_SINGLE_WIDTH = 8
"""With more candidates than this, one instance fills enough lanes that a second build does not pay."""
_SINGLE_PASS = 0.6
"""The time of a pass through the second build, relative to the first."""


def can_run() -> bool:
    """Whether what `write` gives can run here."""
    return compiler.find_compiler() is not None


def write(network: UnrolledWMMSE, signature: Signature, efforts: tuple[str, ...], folder: Path) -> dict[str, Any]:
    """Write the source, which always holds every effort, and build it if there is a compiler."""
    for name, text in sources(network, signature).items():
        (folder / name).write_text(text, encoding="utf-8")
    if not can_run():
        return {"processor": None, "digital": signature.can_be_digital}
    source, built, others = folder / "unrolled.c", folder / "unrolled.o", []
    with ThreadPoolExecutor(1) as pool:
        if signature.can_be_digital:
            digital = [folder / "precode.c"], folder / named(DIGITAL_LIBRARY), "library", compiler.DIGITAL
            others.append(pool.submit(compiler.build, *digital))
        if spent("fast", signature, network.depth)[0] <= _SINGLE_WIDTH:
            flags = ["-DUNROLLED_SINGLE"]
            others.append(pool.submit(compiler.build, [source], folder / named(SINGLE_LIBRARY), "library", flags))
        compiler.build([source], built, "object")
        compiler.build([built], folder / named(LIBRARY), "library")
        compiler.build([built, folder / "example.c"], folder / "example", "program", compiler.QUICK)
    for other in others:
        other.result()
    built.unlink()
    return {"processor": compiler.processor(), "digital": signature.can_be_digital}


def _cached_path(manifest: Manifest, name: str) -> Path:
    """Each library has its own file name, since the loader would reuse an older namesake."""
    source = [name, *(manifest.files.get(each) for each in (*_SOURCES.values(), "unrolled.h", name))]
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


def _library(manifest: Manifest, name: str) -> Path:
    """One of the export's libraries; on another processor than its own, one that is built for this."""
    if manifest.details.get("processor") == compiler.processor():
        return _copied(manifest, named(name))
    path = _cached_path(manifest, name)
    if not path.exists():
        sources = [manifest.verified(each) for each in ("unrolled.h", "unrolled.c", _SOURCES[name])]
        if not can_run():
            raise InputError(f"{manifest.folder} is not built for this processor and {compiler.MISSING}")
        with progress.waiting(f"building {manifest.folder} for this processor"):
            compiler.build(sources[-1:], path, "library", compiler.DIGITAL if name == DIGITAL_LIBRARY else ())
    return path


class _Call(NamedTuple):
    """How some instances are solved."""

    library: Library
    cost: progress.Cost
    tile_seconds: float


class Exported(ExportedModel):
    """A compiled solver. It uses `threads` threads, by default one for each core."""

    def __init__(self, manifest: Manifest) -> None:
        super().__init__(manifest)
        at_home = manifest.details.get("processor") == compiler.processor()
        names = (LIBRARY, SINGLE_LIBRARY) if at_home and named(SINGLE_LIBRARY) in manifest.files else (LIBRARY,)
        self.libraries, self.precoder = [Library(_library(manifest, name)) for name in names], None
        # The `precode.c` of an older export held the network itself, which its other library also does.
        if manifest.details.get("digital"):
            kind = replace(manifest.signature, digital=True)
            self.precoder = Precoder(_library(manifest, DIGITAL_LIBRARY), kind, self.fingerprint, self.depth)
        self.library = self.libraries[0]
        self.lanes, self.adjustable, self.threads = self.library.lanes, self.library.adjustable, calling.cores()
        self._call = lru_cache(256)(self._plan_call)

    def _plan_call(self, effort: Effort, count: int, threads: int) -> _Call:
        """The library that takes the least time. Lanes that stay empty take as long as full ones."""
        kind = self.manifest.signature
        stages = work.stage_flops(kind, passes(effort, kind, self.depth), self.depth)

        def flops(library: Library) -> float:
            passes = sum(math.ceil(width * count / library.lanes) * each for width, each in stages)
            return passes if library.lanes == self.lanes else _SINGLE_PASS * passes

        library = min(self.libraries, key=flops)
        tiles = max(1, math.ceil(count / library.lanes))
        each = flops(library) / calling.FLOPS_PER_LANE / tiles
        cost = progress.Cost(each * math.ceil(tiles / threads), library.workspace_bytes * min(threads, tiles))
        return _Call(library, cost, each)

    def library_for(self, effort: Effort, count: int) -> Library:
        """The library that solves `count` instances that fit the signature."""
        return self._call(effort, count, self.threads).library

    def seconds(self, effort: Effort, count: int) -> float:
        """A forecast for those."""
        return self._call(effort, count, self.threads).cost.seconds

    def cost(self, problem: Problem, effort: Effort, count: int) -> progress.Cost:
        if self.precoder and Signature.of(problem).digital:
            return self.precoder.cost(problem, effort, count)
        return self._call(effort, self.manifest.signature.instances(problem, count), self.threads).cost

    def solve_fitting(self, problem: Problem, effort: Effort, start: Design | None) -> Design:
        problem = problem if problem.h.is_cpu else problem.to(torch.device("cpu"))
        if self.precoder and Signature.of(problem).digital:
            self.precoder.threads = self.threads
            return self.precoder.solve_fitting(problem, effort, start)
        given, wanted, design = calling.structures(problem)
        count, statuses = len(problem), (ctypes.c_int * len(problem))()
        wanted.status = ctypes.addressof(statuses)
        library, _, tile_seconds = self._call(effort, count, self.threads)
        run = partial(library.run, given, wanted, calling.settings_of(effort, start))
        calling.raise_for(calling.spread(run, count, library.lanes, self.threads, tile_seconds), statuses, design)
        return design
