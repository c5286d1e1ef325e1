"""Telling processors apart, since a library that is built for one may crash another."""

import platform
import subprocess
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

from unrolled.storage import digest

_CPU_INFO = Path("/proc/cpuinfo")


def _model() -> str:
    """The processor's model. Python knows it on Windows, but on macOS gives only `arm` or `i386`."""
    if platform.system() == "Darwin":
        with suppress(OSError, subprocess.CalledProcessError):
            return subprocess.check_output(["/usr/sbin/sysctl", "-n", "machdep.cpu.brand_string"], text=True).strip()
    return platform.processor()


@cache
def _features() -> str:
    """The features that Linux lists. Elsewhere, the model and the vector extensions that NumPy finds usable."""
    lines = _CPU_INFO.read_text().splitlines() if _CPU_INFO.exists() else []
    if listed := next((line for line in lines if line.startswith(("flags", "Features"))), None):
        return listed
    extensions = np.show_config(mode="dicts").get("SIMD Extensions", {})
    return " ".join([_model(), *extensions.get("baseline", []), *extensions.get("found", [])])


def processor() -> str:
    """A hash of the operating system and the instruction set."""
    return digest(platform.system(), platform.machine(), _features())
