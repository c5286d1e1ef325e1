"""The C export: building it, and opening it as a model."""

import ctypes
import math
import shutil
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from unrolled import progress
from unrolled.errors import InputError
from unrolled.export.c import compiler
from unrolled.export.c.calling import BAD_START, GLANCE_SECONDS, NO_MEMORY, Job, Library, cores, settings_of, structures
from unrolled.export.c.source import sources
from unrolled.export.manifest import ExportedModel, Manifest
from unrolled.network import work
from unrolled.network.budget import Effort, passes, spent
from unrolled.network.module import UnrolledWMMSE
from unrolled.network.signature import Signature
from unrolled.storage import atomic_path, cache_folder, digest
from unrolled.system import checks
from unrolled.system.design import Design
from unrolled.system.problem import Problem

LIBRARY, SINGLE_LIBRARY = "libunrolled.so", "libunrolled_single.so"
_SINGLE_WIDTH = 8
"""With more candidates than this, one instance fills enough lanes that a second build does not pay."""
_SINGLE_PASS = 0.6
"""The time of a pass through the second build, relative to the first."""
_FLOPS_PER_LANE = 3e9
"""In a second, roughly."""
_WATCHED_SECONDS = 0.5


def can_run() -> bool:
    """Whether what `write` gives can run here."""
    return compiler.find_compiler() is not None


def write(network: UnrolledWMMSE, signature: Signature, efforts: tuple[str, ...], folder: Path) -> dict[str, Any]:
    """Write the source, which always holds every effort, and build it if there is a compiler."""
    for name, text in sources(network, signature).items():
        (folder / name).write_text(text, encoding="utf-8")
    if not can_run():
        return {"processor": None}
    source, built, single = folder / "unrolled.c", folder / "unrolled.o", None
    with ThreadPoolExecutor(1) as pool:
        if spent("fast", signature, network.depth)[0] <= _SINGLE_WIDTH:
            single = pool.submit(compiler.build, [source], folder / SINGLE_LIBRARY, "library", ["-DUNROLLED_SINGLE"])
        compiler.build([source], built, "object")
        compiler.build([built], folder / LIBRARY, "library")
        compiler.build([built, folder / "example.c"], folder / "example", "program")
    if single:
        single.result()
    built.unlink()
    return {"processor": compiler.processor()}


def _cached_path(manifest: Manifest, name: str) -> Path:
    """Each library has its own file name, since the loader would reuse an older namesake."""
    source = [manifest.files.get(each) for each in ("unrolled.c", "unrolled.h", name)]
    return cache_folder().absolute() / "libraries" / f"{digest(source, compiler.processor(), compiler.identity())}.so"


def _copied(manifest: Manifest, name: str) -> Library:
    path, built = _cached_path(manifest, name), manifest.verified(name)
    try:
        if not path.exists() or path.read_bytes() != built.read_bytes():
            with atomic_path(path) as draft:
                shutil.copy(built, draft)
    except OSError:  # a cache that cannot be written must not stop a finished export from running
        path = built.absolute()
    return Library(path)


def _libraries(manifest: Manifest) -> list[Library]:
    """The export's libraries, that for batches first; on another processor than its own, one that is built for this."""
    if manifest.details.get("processor") == compiler.processor():
        return [_copied(manifest, name) for name in (LIBRARY, *{SINGLE_LIBRARY} & manifest.files.keys())]
    path = _cached_path(manifest, LIBRARY)
    if not path.exists():
        manifest.verified("unrolled.h")
        if not can_run():
            raise InputError(f"{manifest.folder} is not built for this processor and {compiler.MISSING}")
        compiler.build([manifest.verified("unrolled.c")], path, "library")
    return [Library(path)]


class _Call(NamedTuple):
    """How some instances are solved."""

    library: Library
    cost: progress.Cost


class Exported(ExportedModel):
    """A compiled solver. It uses `threads` threads, by default one for each core."""

    def __init__(self, manifest: Manifest) -> None:
        super().__init__(manifest)
        self.libraries = _libraries(manifest)
        self.library = self.libraries[0]
        self.lanes, self.adjustable, self.threads = self.library.lanes, self.library.adjustable, cores()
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
        seconds = flops(library) / _FLOPS_PER_LANE * math.ceil(tiles / threads) / tiles
        return _Call(library, progress.Cost(seconds, library.workspace_bytes * min(threads, tiles)))

    def library_for(self, effort: Effort, count: int) -> Library:
        """The library that solves `count` instances that fit the signature."""
        return self._call(effort, count, self.threads).library

    def seconds(self, effort: Effort, count: int) -> float:
        """A forecast for those."""
        return self._call(effort, count, self.threads).cost.seconds

    def cost(self, problem: Problem, effort: Effort, count: int) -> progress.Cost:
        return self._call(effort, self.manifest.signature.instances(problem, count), self.threads).cost

    def solve_fitting(self, problem: Problem, effort: Effort, start: Design | None) -> Design:
        problem = problem if problem.h.is_cpu else problem.to(torch.device("cpu"))
        given, wanted, design = structures(problem)
        count, settings = len(problem), settings_of(effort, start)
        statuses = (ctypes.c_int * count)()
        wanted.status = ctypes.addressof(statuses)
        library, cost = self._call(effort, count, self.threads)
        watched = cost.seconds > _WATCHED_SECONDS
        if watched or (count > self.lanes and self.threads > 1):
            closely = watched and self.seconds(effort, 1) > GLANCE_SECONDS
            status = Job(library, given, wanted, count, settings, self.threads).run(watched=watched, closely=closely)
        else:
            status = library.run(given, wanted, 0, count, settings)
        if status == NO_MEMORY:
            raise InputError(
                f"the C solver could not get its {library.workspace_bytes / 2**30:.1f} GiB for each thread; "
                "use fewer threads or smaller sizes"
            )
        if status:
            cause = "start is not finite, or its quantization is no covariance,"
            cause = cause if status == BAD_START else "the numbers are too large or too small to work with"
            error: Any = InputError(
                f"{cause} in instances {checks.some(np.flatnonzero(statuses).tolist())} (status {status} from C); "
                "mend or remove them, or take the others' designs from this error's `design`"
            )
            error.design = design
            raise error
        return design
