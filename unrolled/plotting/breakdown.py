"""The numbers that the picture of a design shows."""

import numpy as np
import torch
from torch import Tensor

from unrolled.plotting.geometry import Geometry
from unrolled.system import advice, checks, metrics
from unrolled.system.arrays import as_numpy
from unrolled.system.design import Design
from unrolled.system.problem import Problem
from unrolled.system.report import evaluate, stacked_design


class Breakdown:
    """One instance's design by user and by RRH. S is 1 without subcarriers.

    Attributes:
        rates: `[S, K]`.
        unserved: `[K]`, the users who have no rate worth the name.
        service: `[K, R]`: the power at which each RRH alone would deliver a user's signal, over the sum of those.
            It is zero for the unserved.
        barred: `[K, R]`, the links outside the problem's `serving`.
        power: `[S, R]`, of which `signal_power [K, R]` is each user's mean part and the rest quantization noise.
        fronthaul: `[S, R]`.
        power_limit: `[R]`, as is `capacity`.
        antenna_use: `[R]`, the busiest antenna's power over `antenna_power`; None without that limit.
        total_limit: The problem's `total_power`, or infinity.
        min_rates: `[K]`, zero without any.
    """

    @torch.no_grad()
    def __init__(self, problem: Problem, design: Design) -> None:
        problem = problem.to("cpu")
        report, given, users = evaluate(problem, design), problem.stacked(), problem.users
        self.problem, self.report = problem, report
        self.rates, self.power, self.fronthaul = (
            as_numpy(values).reshape(problem.subcarriers, -1)
            for values in (report.rates, report.power, report.fronthaul)
        )
        self.power_limit, self.capacity = (as_numpy(limit[0, 0]) for limit in (given.power, given.capacity))
        self.unserved = advice.unserved(problem, report.rates)[0].numpy()
        self.barred = np.zeros((users, problem.rrhs), bool) if given.serving is None else ~given.serving[0, 0].numpy()

        self.total_limit = np.inf if given.total_power is None else float(given.total_power[0, 0])
        self.min_rates = np.zeros(users) if given.min_rates is None else as_numpy(given.min_rates[0, 0])

        rf, digital, quantization, cancellation = stacked_design(problem, design)
        self._rf, self._beams = rf[0, 0].detach(), digital[0].detach().unflatten(-1, (users, -1))
        columns = metrics.columns(digital, quantization, cancellation)
        self._noise = metrics.sent_covariance(columns[..., digital.shape[-1] :], quantization)[0].mean(0)
        self.antenna_use = None
        if given.antenna_power is not None:
            radiated = self.limited(as_numpy(metrics.antenna_power(rf, columns, quantization)[0]))
            self.antenna_use = radiated.max(-1) / as_numpy(given.antenna_power[0, 0])

        channel = metrics.effective_channel(given.h, rf)[0].unflatten(1, (users, -1))
        heard = metrics.squared(torch.einsum("skarn,srnkd->skrad", channel.conj(), self._beams)).sum((0, 3, 4))
        self.service = (heard / heard.sum(1, keepdim=True).clamp_min(1e-300)).numpy() * ~self.unserved[:, None]
        weighted = torch.einsum("rno,srokd->srnkd", self._rf.mH @ self._rf, self._beams)
        self.signal_power = (self._beams.conj() * weighted).real.sum((2, 4)).mean(0).T.numpy()

    @property
    def rf_chains(self) -> int:
        """N, which is M for a fully digital design."""
        return self._rf.shape[-1]

    def busiest(self, count: int) -> list[int]:
        """The `count` RRHs that deliver the most rate, in their own order."""
        return sorted(np.argsort(-self.rates.mean(0) @ self.service, kind="stable")[:count].tolist())

    def limited(self, used: np.ndarray) -> np.ndarray:
        """What a limit holds for, out of `used [S, ...]`: the mean if limits are pooled, and else the highest."""
        return used.mean(0) if self.problem.pooled else used.max(0)

    def overloaded(self, used: np.ndarray, limit: np.ndarray) -> np.ndarray:
        """`[R]`: where `used [S, R]` passes `limit [R]`."""
        return ~(self.limited(used) <= limit * (1 + checks.TOLERANCE))

    def pattern(self, geometry: Geometry, rrh: int, user: int | None = None) -> np.ndarray:
        """The power `[angles]` that `rrh` sends each way for `user`, or else as quantization noise.

        It is the mean over subcarriers, relative to one isotropic antenna that sends all of the RRH's power.
        """
        covariance: Tensor = self._noise[rrh]
        if user is not None:
            beams = self._beams[:, rrh, :, user]
            covariance = (beams @ beams.mH).mean(0)
        response = geometry.radiated(self._rf[rrh].numpy())
        sent = ((response @ covariance.numpy()) * response.conj()).real.sum(-1)
        return sent / max(self.power[:, rrh].mean(), 1e-300)
