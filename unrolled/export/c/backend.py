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

from unrolled import progress
from unrolled.errors import InputError
from unrolled.export.c import calling, compiler, jobs, teams
from unrolled.export.c.calling import Library
from unrolled.export.c.compiler import library_name as named
from unrolled.export.c.digital import Precoder
from unrolled.export.c.source import sources
from unrolled.export.manifest import ExportedModel, Manifest, checksum
from unrolled.network import work
from unrolled.network.budget import Effort, passes
from unrolled.network.module import UnrolledWMMSE
from unrolled.network.signature import Signature
from unrolled.storage import atomic_path, cache_folder, digest, write_text
from unrolled.system.design import Design
from unrolled.system.problem import Problem

LIBRARY, DIGITAL_LIBRARY = "libunrolled.so", "libprecode.so"
_SOURCES = {LIBRARY: "unrolled.c", DIGITAL_LIBRARY: "precode.c"}
_FLAGS = {LIBRARY: compiler.GENERAL, DIGITAL_LIBRARY: compiler.DIGITAL}
_MEMBER_SECONDS = 1e-3
"""What each thread of a team must save, to pay for its start and for waiting on the others."""


def can_run() -> bool:
    """Whether what `write` gives can run here."""
    return compiler.find_compiler() is not None


def _build(folder: Path, name: str, output: Path) -> None:
    compiler.build([folder / _SOURCES[name]], output, "library", _FLAGS[name])


def _build_all(folder: Path, *, digital: bool) -> None:
    """Build the main library and the example, and meanwhile any `digital` library."""
    built = folder / "unrolled.o"
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(_build, folder, DIGITAL_LIBRARY, folder / named(DIGITAL_LIBRARY)) if digital else None
        compiler.build([folder / "unrolled.c"], built, "object", _FLAGS[LIBRARY])
        compiler.build([built], folder / named(LIBRARY), "library")
        compiler.build([built, folder / "example.c"], folder / "example", "program", compiler.QUICK)
    if waiting:
        waiting.result()
    built.unlink()


def write(
    network: UnrolledWMMSE, signature: Signature, efforts: tuple[str, ...], folder: Path, *, lazily: bool = False
) -> dict[str, Any]:
    """Write the source, which always holds every effort, and build it if there is a compiler.

    With `lazily`, only the main library is built, and the digital one waits for its first use.
    """
    for name, text in sources(network, signature).items():
        (folder / name).write_text(text, encoding="utf-8")
    details = {"processor": compiler.processor() if can_run() else None, "digital": signature.can_be_digital}
    if not can_run():
        return details
    if lazily:
        _build(folder, LIBRARY, folder / named(LIBRARY))
        return details | {"on_first_use": True}
    _build_all(folder, digital=signature.can_be_digital)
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
    """How some instances are solved: by a `team` of so many threads at once, or with 1 tile by tile."""

    cost: progress.Cost
    tile_seconds: float
    team: int


class Exported(ExportedModel):
    """A compiled solver. It uses `threads` threads, by default one for each core."""

    def __init__(self, manifest: Manifest) -> None:
        super().__init__(manifest)
        self.library, self.threads = Library(_library(manifest, LIBRARY)), jobs.cores()
        self.adjustable, self.lanes = self.library.adjustable, self.library.lanes
        self._call = lru_cache(256)(self._plan_call)
        if not manifest.details.get("on_first_use"):
            self.precoder = self._open_precoder()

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

    def _precoder_for(self, problem: Problem) -> Precoder | None:
        """The digital solver, if it takes this problem. The first test spares most calls the slower second one."""
        return self.precoder if self.manifest.details.get("digital") and Signature.of(problem).digital else None

    def _plan_call(self, effort: Effort, count: int, threads: int) -> _Call:
        signature, library = self.manifest.signature, self.library
        in_one_lane = work.flops(signature, passes(effort, signature, self.depth), self.depth) / calling.FLOPS_PER_LANE
        tiles, settings = max(1, math.ceil(count / library.lanes)), calling.settings_of(effort)
        each = in_one_lane * library.work(count, 1, settings) / tiles
        # Threads that have tiles of their own never wait for each other, so only a lone tile gets a team.
        sizes = range(2, threads + 1) if tiles == 1 and library.has_teams else ()
        times = {size: in_one_lane * library.work(count, size, settings) + size * _MEMBER_SECONDS for size in sizes}
        times[1] = each * math.ceil(tiles / threads)
        team = min(times, key=times.__getitem__)
        return _Call(progress.Cost(times[team], library.workspace_bytes * max(team, min(threads, tiles))), each, team)

    def seconds(self, effort: Effort, count: int) -> float:
        """A forecast for `count` instances that fit the signature."""
        return self._call(effort, count, self.threads).cost.seconds

    def cost(self, problem: Problem, effort: Effort, count: int) -> progress.Cost:
        if precoder := self._precoder_for(problem):
            return precoder.cost(problem, effort, count)
        return self._call(effort, self.manifest.signature.instances(problem, count), self.threads).cost

    def solve_fitting(self, problem: Problem, effort: Effort, start: Design | None) -> Design:
        if precoder := self._precoder_for(problem):
            precoder.threads = self.threads
            return precoder.solve_fitting(problem, effort, start)
        given, wanted, design = calling.structures(problem)
        count = len(problem)
        statuses = (ctypes.c_int * count)()
        wanted.status = ctypes.addressof(statuses)
        cost, tile_seconds, team = self._call(effort, count, jobs.THREADS.get() or self.threads)
        run = partial(self.library.run, given, wanted, calling.settings_of(effort, start))
        if team > 1:
            status = teams.together(self.library, run, count, team, cost.seconds)
        else:
            status = jobs.spread(run, count, self.lanes, self.threads, tile_seconds)
        calling.raise_for(status, statuses, design)
        return design
