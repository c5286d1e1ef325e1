"""The C export: building it, and opening it as a model."""

import math
import shutil
from functools import lru_cache
from pathlib import Path
from typing import Any

import torch

from unrolled import progress
from unrolled.errors import InputError
from unrolled.export.c import compiler
from unrolled.export.c.calling import GLANCE_SECONDS, NO_MEMORY, Job, Library, cores, structures
from unrolled.export.c.source import sources
from unrolled.export.manifest import USUAL_LAYERS, ExportedModel, Manifest
from unrolled.network import work
from unrolled.network.eager import Network
from unrolled.network.plan import EFFORTS
from unrolled.network.signature import Signature
from unrolled.storage import atomic_path, cache_folder, digest
from unrolled.system.design import Design
from unrolled.system.problem import Problem

LIBRARY = "libunrolled.so"
_FLOPS_PER_LANE = 3e9
"""In a second, roughly."""
_WATCHED_SECONDS = 0.5


def can_run() -> bool:
    """Whether what `write` gives can run here."""
    return compiler.find_compiler() is not None


def write(network: Network, signature: Signature, efforts: tuple[str, ...], folder: Path) -> dict[str, Any]:
    """Write the source, which always holds every effort, and build it if there is a compiler."""
    for name, text in sources(network, signature).items():
        (folder / name).write_text(text, encoding="utf-8")
    if not can_run():
        return {"processor": None}
    built = folder / "unrolled.o"
    compiler.build([folder / "unrolled.c"], built, "object")
    compiler.build([built], folder / LIBRARY, "library")
    compiler.build([built, folder / "example.c"], folder / "example", "program")
    built.unlink()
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
        if not can_run():
            raise InputError(f"{manifest.folder} is not built for this processor and {compiler.MISSING}")
        compiler.build([manifest.verified("unrolled.c")], path, "library")
    return path.absolute()


class Exported(ExportedModel):
    """A compiled solver. It uses `threads` threads, by default one for each core."""

    def __init__(self, manifest: Manifest) -> None:
        super().__init__(manifest)
        self.library = Library(_library(manifest))
        self.lanes, self.threads = self.library.lanes, cores()
        self._forecast = lru_cache(256)(self._forecast_anew)

    def _forecast_anew(self, effort: str, count: int, threads: int) -> progress.Cost:
        """Lanes that stay empty take as long as full ones."""
        stages = work.stage_flops(self.manifest.signature, self.plan(effort), USUAL_LAYERS)
        flops = sum(math.ceil(width * min(count, self.lanes) / self.lanes) * each for width, each in stages)
        tiles = math.ceil(count / self.lanes)
        seconds = flops / _FLOPS_PER_LANE * math.ceil(tiles / threads)
        return progress.Cost(seconds, self.library.workspace_bytes * min(threads, tiles))

    def seconds(self, effort: str, count: int) -> float:
        """A forecast for `count` instances that fit the signature."""
        return self._forecast(effort, count, self.threads).seconds

    def cost(self, problem: Problem, effort: str, count: int) -> progress.Cost:
        return self._forecast(effort, self.manifest.signature.instances(problem, count), self.threads)

    def solve_fitting(self, problem: Problem, effort: str) -> Design:
        problem = problem if problem.h.is_cpu else problem.to(torch.device("cpu"))
        given, wanted, design = structures(problem)
        count, level = len(problem), EFFORTS.index(effort)
        watched = self.seconds(effort, count) > _WATCHED_SECONDS
        if watched or (count > self.lanes and self.threads > 1):
            closely = watched and self.seconds(effort, 1) > GLANCE_SECONDS
            status = Job(self.library, given, wanted, count, level, self.threads).run(watched=watched, closely=closely)
        else:
            status = self.library.solve(given, wanted, 0, count, level)
        if status == NO_MEMORY:
            raise InputError(
                f"the C solver could not get its {self.library.workspace_bytes / 2**30:.1f} GiB for each thread; "
                "use fewer threads or smaller sizes"
            )
        if status:
            raise InputError(
                f"the C solver returned status {status}; check that the problem's numbers are finite and in range"
            )
        return design
