"""Running the MATLAB export in real Octave."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

NEEDS_OCTAVE = pytest.mark.skipif(
    not (shutil.which("octave-cli") and shutil.which("mkoctfile")),
    reason="Octave or its mkoctfile is absent; install octave and octave-dev",
)
SCRIPTS = Path(__file__).parent / "matlab"
SOLVE = "d = unrolled([1 2i; 3 -1]); assert(d.feasible); fprintf('%.9f', d.sum_rate);"
"""The size that the tests share, where size does not matter."""
PRECODE = "W = precode([1 2i 0; 1 1i 1], 10, 'effort', struct('steps', 0)); fprintf('%.9f', norm(W));"
"""Where the solver does not matter either: it builds sooner."""
BUILDING = "building a solver"


def start(folder, code, cwd=None, **variables):
    # Without optimisation, a build takes a quarter of the time.
    variables = os.environ | {"UNROLLED_CFLAGS": "-O0", "FOLDER": folder, "SCRIPTS": SCRIPTS} | variables
    paths = "addpath(getenv('FOLDER'), getenv('SCRIPTS'), fullfile(getenv('SCRIPTS'), 'mocks'));"
    return subprocess.Popen(
        ["octave-cli", "--quiet", "--norc", "--no-history", "--eval", paths + code],
        cwd=cwd or folder.parent,
        env=variables,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def finish(process):
    try:
        printed = process.communicate(timeout=300)[0]
    finally:
        process.kill()
    assert process.returncode == 0, printed
    return printed


def octave(*arguments, **variables):
    return finish(start(*arguments, **variables))
