"""Where the network runs: in torch, or in C that is compiled on first use."""

import sys
from collections import Counter
from functools import cache

from unrolled.errors import InputError
from unrolled.network.model import Model
from unrolled.network.module import UnrolledWMMSE
from unrolled.network.signature import Signature
from unrolled.system import checks

BACKENDS = ("auto", "c", "torch")
_LOOP_CALLS = 5
"""So many solves of one kind count as a loop."""
_compiled: dict[tuple[str, Signature], Model | None] = {}
_calls = Counter[Signature]()


@cache
def say_once(message: str) -> None:
    """A note on standard error, unless this process has given it already."""
    print(f"note: {message}", file=sys.stderr, flush=True)


@cache
def shipped() -> UnrolledWMMSE:
    """The shipped network, which nobody may change."""
    return UnrolledWMMSE.load()


@cache
def _shipped_fingerprint() -> str:
    return shipped().fingerprint


def _build(model: Model, kind: Signature) -> Model:
    from unrolled.export.cache import CachedExport, cached_precoder
    from unrolled.export.manifest import network_of

    if kind.digital:
        return cached_precoder(model, kind)
    return CachedExport(network_of(model), kind).open(announce=True)


def compiled(model: Model, kind: Signature, *, needed: bool) -> Model | None:
    """The C solver with the weights of `model`. If there can be none, that is an error only where it is `needed`."""
    key = (_shipped_fingerprint() if model is shipped() else model.fingerprint), kind
    if key not in _compiled or needed and _compiled[key] is None:
        try:
            _compiled[key] = _build(model, kind)
        except InputError as error:
            if needed:
                raise
            _compiled[key] = None
            say_once(f"solving in {model.name}, which is far slower than C, because {error}")
    return _compiled[key]


def chosen(model: Model, kind: Signature, backend: str | None, *, needs_torch: bool) -> Model:
    """What runs the weights of `model`. A problem `needs_torch` if it has a gradient or is on a GPU."""
    if backend is None:
        if model.name == "torch" and not needs_torch:
            _calls[kind] += 1
            if _calls[kind] == _LOOP_CALLS:
                say_once('without a gradient, solve(..., backend="c") is up to thousands of times faster in a loop')
        return model
    if checks.one_of("backend", backend, BACKENDS) == "torch" or backend == "auto" and needs_torch:
        from unrolled.export.manifest import network_of

        return model if model.name == "torch" else network_of(model)
    return compiled(model, kind, needed=backend == "c") or model
