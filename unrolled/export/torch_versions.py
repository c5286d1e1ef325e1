"""The releases of torch whose tracing of loops each graph export relies on. All else runs on any supported torch."""

import torch

from unrolled.errors import InputError

SUPPORTED = {"onnx": ("2.13", "2.14"), "pt2": ("2.13",)}


def require(kind: str, doing: str) -> None:
    """Refuse `doing` (writing or running) that kind of export on another release."""
    releases = SUPPORTED[kind]
    if ".".join(torch.__version__.split(".")[:2]) not in releases:
        raise InputError(
            f"{doing} the {kind} export needs torch {' or '.join(releases)} and this is {torch.__version__}; "
            f"pip install 'torch=={releases[-1]}.*', or export with format=c"
        )
