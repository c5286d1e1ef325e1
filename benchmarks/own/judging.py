"""Scoring a result of `optimize` again, from the independent scorer's rates and loads."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from benchmarks import scorer
from benchmarks.own.problems import Limit, Task

SLACK = 1e-4
"""The share of its bound by which a user's constraint may be broken."""


class Report(NamedTuple):
    """The users' `sinr` and `rates [B, K]`, the `sum_rate [B]`, and the RRHs' `power` and `fronthaul [B, R]`."""

    sinr: Tensor
    rates: Tensor
    sum_rate: Tensor
    power: Tensor
    fronthaul: Tensor


class Received(NamedTuple):
    """The power at T points: of the `streams [B, T, K]`, and of the `quantization` and in `total [B, T]`."""

    streams: Tensor
    quantization: Tensor
    total: Tensor


class Candidate:
    """What a task's functions see, for single-antenna users on one subcarrier."""

    def __init__(self, design: scorer.Arrays, found: scorer.Score, x: Tensor | None) -> None:
        rates, power, fronthaul = (torch.tensor(each[:, 0]) for each in (found.rates, found.power, found.fronthaul))
        self.x, self.report = x, Report(2**rates - 1, rates, rates.sum(-1), power, fronthaul)
        self._rf, self._digital, self._quantization = (
            torch.tensor(design[name], dtype=torch.complex128) for name in ("rf", "digital", "quantization")
        )

    def received(self, g: Tensor) -> Received:
        """Return |Σ_r g_rᴴ F_r v_rk|² and Σ_r g_rᴴ F_r Ω_r F_rᴴ g_r, for the channels g `[B, T, R, M]`."""
        effective = g.conj().transpose(-3, -2) @ self._rf
        streams = (effective @ self._digital).sum(-3).abs().square()
        quantization = ((effective @ self._quantization) * effective.conj()).real.sum((-1, -3))
        return Received(streams, quantization, streams.sum(-1) + quantization)


def _holds(limit: Limit, candidate: Candidate) -> Tensor:
    """Return on which instances `[B]` a constraint holds."""
    values = limit.function(candidate)
    lower = -np.inf if limit.lower is None else limit.lower * (1 - SLACK)
    upper = np.inf if limit.upper is None else limit.upper * (1 + SLACK)
    return ((values >= lower) & (values <= upper)).all(-1)


def judged(task: Task, design: scorer.Arrays, x: Tensor | None) -> np.ndarray:
    """Return each instance's objective `[B]`, or NaN where the design or x breaks a limit, a constraint or a bound."""
    moved = {"h": task.channel(x).numpy()} if task.channel and x is not None else {}
    found = scorer.score(task.problem | moved, design)
    candidate = Candidate(design, found, x)
    checks = [torch.full(found.each.shape, found.feasible), *(_holds(each, candidate) for each in task.constraints)]
    if task.phases and x is not None:
        checks.append(((x.abs() - 1).abs() <= SLACK).all(-1))
    if task.reals and x is not None:
        _, lower, upper = task.reals
        checks.append(((x >= lower) & (x <= upper)).all(-1))
    values = torch.tensor(found.each) if task.objective is None else task.objective(candidate)
    return torch.where(torch.stack(checks).all(0), values.reshape(len(values), -1).amin(-1), torch.nan).numpy()
