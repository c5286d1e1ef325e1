"""Exports that are made on first use and kept in the cache."""

import shutil
from contextlib import suppress

import torch
from filelock import FileLock

from unrolled.errors import InputError
from unrolled.export import manifest as manifests
from unrolled.export.c import compiler, source
from unrolled.export.exporting import export
from unrolled.network.eager import Network
from unrolled.network.signature import Signature
from unrolled.storage import cache_folder, digest


class CachedExport:
    """The place of one export in the cache. Its name changes with anything that changes its source or its build."""

    def __init__(self, network: Network, signature: Signature, kind: str = "c", effort: str | None = None) -> None:
        if not manifests.backend(kind).can_run():
            raise InputError(compiler.MISSING)
        self.network, self.signature, self.kind, self.effort = network, signature, kind, effort
        name = digest(source.identity(network, signature), compiler.processor(), torch.__version__, kind, effort)
        self.folder = cache_folder() / "solvers" / name

    def open(self) -> manifests.ExportedModel:
        """The export, made and checked first if it is missing or damaged."""
        self.folder.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(self.folder.with_suffix(".lock")):
            with suppress(InputError):
                if manifest := manifests.find_manifest(self.folder):
                    return manifests.open_export(manifest)
            shutil.rmtree(self.folder, ignore_errors=True)
            checked = (self.effort or "fast",)
            model = export(self.network, self.signature, self.kind, self.folder, self.effort, checked=checked).model
        assert model is not None
        return model
