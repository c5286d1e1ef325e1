"""Exports that are made on first use and kept in the cache."""

import shutil
import sys
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

import torch
from filelock import FileLock
from safetensors import SafetensorError

from unrolled import progress
from unrolled.errors import InputError
from unrolled.export import manifest as manifests
from unrolled.export.c import compiler, digital_source, source
from unrolled.export.c.digital import Precoder
from unrolled.export.c.text import header
from unrolled.export.exporting import export
from unrolled.network.model import Model
from unrolled.network.module import UnrolledWMMSE
from unrolled.network.signature import Signature
from unrolled.storage import cache_folder, digest, write_text

_LOCK_SECONDS = 900
"""A lock that is held for longer may be that of a killed process."""


def _no_compiler() -> InputError:
    return InputError(f"{compiler.MISSING}, or fill {cache_folder()} on a machine with the same processor and CC")


def _unstorable(error: Exception) -> InputError:
    return InputError(
        f"the solver cannot be stored in and run from {cache_folder()} ({error}); "
        "set UNROLLED_CACHE to a folder that can be written and has free space"
    )


def _opened(folder: Path) -> manifests.ExportedModel | None:
    """The export in `folder`, unless it is missing or damaged. This needs no lock, no compiler and no writing."""
    with suppress(InputError, OSError):
        if manifest := manifests.find_manifest(folder):
            return manifests.open_export(manifest)
    return None


def _announce(kind: Signature) -> None:
    print(f"note: building the C solver for {kind}; later calls find it in the cache", file=sys.stderr, flush=True)


def cached_precoder(network: Model, kind: Signature) -> Precoder:
    """The solver for a digital `kind` alone, which builds in a fraction of a whole export's time and has no weights."""
    texts = {"unrolled.h": header(kind), "precode.c": digital_source.source()}
    folder, name = cache_folder().absolute() / "precoders", digest(texts, compiler.DIGITAL, compiler.processor())
    path = folder / compiler.library_name(f"{name}-{compiler.identity()}.so")
    can_build = compiler.find_compiler() is not None
    for each in (path, *(() if can_build or compiler.chosen() else folder.glob(f"{name}-*{path.suffix}"))):
        with suppress(InputError, OSError):
            # Loading a truncated library would crash the process.
            if each.with_suffix(".sha256").read_text() == manifests.checksum(each):
                return Precoder(each, kind, network.fingerprint, network.depth)
    if not can_build:
        raise _no_compiler()
    _announce(kind)
    try:
        with tempfile.TemporaryDirectory() as aside, progress.waiting(f"building the C solver for {kind}"):
            for file, text in texts.items():
                (Path(aside) / file).write_text(text, encoding="utf-8")
            compiler.build([Path(aside) / "precode.c"], path, "library", compiler.DIGITAL)
        write_text(path.with_suffix(".sha256"), manifests.checksum(path))
        return Precoder(path, kind, network.fingerprint, network.depth)
    except OSError as error:
        raise _unstorable(error) from None


class CachedExport:
    """The place of one export in the cache. Its name changes with anything that changes its source or its build."""

    def __init__(
        self, network: UnrolledWMMSE, signature: Signature, kind: str = "c", effort: str | None = None
    ) -> None:
        network.require_built_in_modules("the C solver" if kind == "c" else "the cache")
        self.network, self.signature, self.kind, self.effort = network, signature.general, kind, effort
        self._can_build = manifests.backend(kind).can_run()
        name = digest(source.identity(network, self.signature), compiler.processor(), torch.__version__, kind, effort)
        solvers = cache_folder().absolute() / "solvers"
        self.folder = solvers / f"{name}-{compiler.identity() if kind == 'c' else kind}"
        # A node that cannot build, and asks for no particular compiler, can run what any other has built.
        self._stand_ins = [] if compiler.chosen() else [each.parent for each in solvers.glob(f"{name}-*/export.json")]
        if not (self._can_build or self.folder.exists()):
            if not self._stand_ins:
                raise _no_compiler()
            self.folder = self._stand_ins[0]

    def open(self, *, announce: bool = False) -> manifests.ExportedModel:
        """The export, made and checked first if it is missing or damaged.

        A new C solver builds its library for fully digital problems on the first use of that.
        """
        model, fault = _opened(self.folder), _no_compiler()
        if model is None and self._can_build:
            try:
                model = self._built(announce)
            except (OSError, SafetensorError) as error:
                fault = _unstorable(error)
        if model := model or next(filter(None, map(_opened, self._stand_ins)), None):
            return model
        raise fault

    def _built(self, announce: bool) -> manifests.ExportedModel:
        """Each process builds aside and renames, so the lock only saves work and a file system may lack locks."""
        self.folder.parent.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            purpose = f"waiting for another process to build the solver for {self.signature}"
            with suppress(OSError, NotImplementedError), progress.waiting(purpose):
                stack.enter_context(FileLock(self.folder.with_suffix(".lock"), _LOCK_SECONDS))
            if model := _opened(self.folder):
                return model
            if announce:
                _announce(self.signature)
            aside = tempfile.TemporaryDirectory(prefix=".partial", dir=self.folder.parent, ignore_cleanup_errors=True)
            draft, checked = Path(stack.enter_context(aside)) / "export", (self.effort or "fast",)
            outcome = export(self.network, self.signature, self.kind, draft, self.effort, checked=checked, lazily=True)
            if _opened(self.folder) is None:
                shutil.rmtree(self.folder, ignore_errors=True)
            try:
                draft.rename(self.folder)
            except OSError:
                if _opened(self.folder) is None:  # else another process was first
                    raise
        manifest = manifests.find_manifest(self.folder)
        assert manifest is not None
        if self.kind == "c" or outcome.model is None:
            return manifests.open_export(manifest)
        # Loading a graph again would take about as long as tracing it did.
        outcome.model.manifest = manifest
        return outcome.model
