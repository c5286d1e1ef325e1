"""Holding a build of `export/pipe.c` against torch."""

import os
import subprocess
from functools import cache

import torch
from exported_solvers import assert_alike
from objectives import scored

import unrolled
from unrolled.export.samples import sample_problem
from unrolled.network.budget import EFFORTS

NO_LEAK_CHECK = os.environ | {"ASAN_OPTIONS": "detect_leaks=0"}


def piped(program, problem, effort, like):
    """The design that a build of `pipe.c` gives, with the shapes of `like`. `program` is a path or a command."""
    arrays = [problem.h, problem.power, problem.capacity, problem.noise, problem.weights, problem.rf, problem.error]
    arrays += [problem.serving, problem.antenna_power, problem.total_power, problem.min_rates, problem.mask]
    data = b"".join(array.numpy().tobytes() for array in arrays if array is not None)
    command = [*(program if isinstance(program, list) else [program]), str(len(problem)), str(EFFORTS.index(effort))]
    raw = subprocess.check_output(command, input=data, env=NO_LEAK_CHECK)
    names = ["rf", "digital", "quantization", *(["cancellation"] if like.cancellation is not None else [])]
    shapes = [getattr(like, name).shape for name in names]
    parts = torch.frombuffer(bytearray(raw), dtype=torch.complex128).split([shape.numel() for shape in shapes])
    return unrolled.Design(**dict(zip(names, map(torch.reshape, parts, shapes), strict=True)))


@cache
def in_torch(signature, effort):
    # Each effort takes many times as long as the one before. `instant` stops where rounding shows most, so its median
    # needs the most instances.
    problem = sample_problem(signature, {"instant": 133, "fast": 21, "best": 9}[effort])
    problem.h[3] = 0
    return problem, unrolled.solve(problem, effort=effort)


def assert_program_matches_torch(program, signature, effort):
    problem, expected = in_torch(signature, effort)
    assert_alike(scored(problem, piped(program, problem, effort, expected)), scored(problem, expected))
