"""One digital transmitter without a fronthaul limit: `precode` against what a user would write in NumPy."""

from functools import partial
from typing import NamedTuple

import numpy as np

import unrolled
from benchmarks import channels, downlink, timing
from benchmarks.rivals import numpy_wmmse
from benchmarks.run import Run, below, figure, percent
from benchmarks.scorer import SLACK

STEPS = (0, 1, 2, 3, 5, 7, 10, 15, 20, 30, 50, 70, 100)
"""The rival gets the first of these that reaches our mean sum rate."""
FLOORS = {"instant": (0.99, 0.93, 2), "fast": (0.999, 0.98, 1)}
"""By effort, the least mean and first percentile as shares of the best known rate, and the least speed-up."""
LEAST_MEAN_SPEEDUP = 10
"""For the geometric mean over all cases and efforts."""


class Case(NamedTuple):
    """Rayleigh channels, on which each user has a path loss of up to `spread_db`."""

    users: int
    user_antennas: int
    antennas: int
    snr_db: int
    spread_db: int
    instances: int

    @property
    def power(self) -> float:
        """The power limit, for a noise power of 1."""
        return 10 ** (self.snr_db / 10)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Return H `[B, K·A, M]`."""
        fading = channels.rayleigh(rng, self.instances, self.users * self.user_antennas, self.antennas)
        loss_db = rng.uniform(0, self.spread_db, (self.instances, self.users, 1))
        return fading * 10 ** (-loss_db.repeat(self.user_antennas, 1) / 20)

    def sum_rates(self, H: np.ndarray, W: np.ndarray) -> np.ndarray:
        """Return the sum rate `[B]` in bit/s/Hz."""
        return downlink.rates(H, W, user_antennas=self.user_antennas).sum(1)


CASES = [
    Case(4, 1, 4, 10, 0, 1024),
    Case(4, 1, 4, 30, 0, 1024),
    Case(8, 1, 8, 30, 10, 256),
    Case(16, 1, 16, 20, 10, 128),
    Case(24, 1, 12, 10, 10, 128),
    Case(16, 1, 64, 20, 20, 128),
    Case(9, 2, 12, 10, 0, 64),
    Case(16, 4, 64, 20, 0, 16),
]


class Outcome(NamedTuple):
    """Our rate as a share of the best known, our time per instance, and how that compares with the rival's `steps`."""

    mean: float
    first_percentile: float
    seconds: float
    speedup: float
    steps: int
    misses: list[str]


def best_known(case: Case, H: np.ndarray) -> np.ndarray:
    """Return the higher sum rate `[B]` of 100 WMMSE steps from regularised and from greedy zero forcing."""
    starts = numpy_wmmse.regularised, partial(numpy_wmmse.greedy, antennas=case.antennas)
    precoders = [numpy_wmmse.wmmse(H, case.user_antennas, case.power, STEPS[-1], start) for start in starts]
    return np.max([case.sum_rates(H, W) for W in precoders], 0)


def _compare(case: Case, H: np.ndarray, known: np.ndarray, effort: str) -> Outcome:
    """Race one effort against WMMSE. Both get the channel in single precision, and the rival's start is timed too."""
    single = H.astype(np.complex64)
    ours = partial(unrolled.precode, single, case.power, user_antennas=case.user_antennas, effort=effort, backend="c")
    theirs = partial(numpy_wmmse.wmmse, single, case.user_antennas, case.power)
    W = ours()
    rates = case.sum_rates(H, W)
    steps = next((n for n in STEPS if case.sum_rates(H, theirs(n)).mean() >= rates.mean() * (1 - 1e-4)), STEPS[-1])
    own, other = (timing.median_seconds(call, least_turns=5)[0] for call in (ours, partial(theirs, steps)))
    mean, low, speedup = rates.mean() / known.mean(), float(np.percentile(rates / known, 1)), other / own
    pairs = zip((mean, low, speedup), FLOORS[effort], strict=True)
    misses = below(dict(zip(("mean", "first percentile", "speed-up"), pairs, strict=True)))
    if not (downlink.total_power(W) <= case.power * (1 + SLACK)).all():
        misses.append("the power limit is broken")
    return Outcome(mean, low, own / len(H), speedup, steps, [f"{effort}: {phrase}" for phrase in misses])


def measure(run: Run) -> None:
    """Print a row for each case. All are drawn first, so that a case has the same channels when it runs alone."""
    timing.pin_to_one_core()
    rng = np.random.default_rng(run.seed)
    drawn = run.select({f"{c.users}x{c.user_antennas}x{c.antennas}/{c.snr_db}dB": (c, c.draw(rng)) for c in CASES})
    run.table(
        "The rate is in percent of the best of greedy zero forcing and of 100 WMMSE steps from either start.",
        ["users × their antennas, M, SNR", "`instant`: rate, µs, speed-up", "`fast`"],
    )
    speedups, details = [], []
    for name, (case, channel) in drawn.items():
        H = channel[: run.count(case.instances)]
        known = best_known(case, H)
        outcomes = [_compare(case, H, known, effort) for effort in FLOORS]
        label = f"{case.users} × {case.user_antennas}, {case.antennas}, {case.snr_db} dB"
        cells = [f"{percent(each.mean)}, {figure(1e6 * each.seconds)}, {figure(each.speedup)}" for each in outcomes]
        run.row(label, *cells)
        lows = ", ".join(percent(each.first_percentile) for each in outcomes)
        steps = ", ".join(str(each.steps) for each in outcomes)
        details.append([label, lows, steps, run.verdict(name, [miss for each in outcomes for miss in each.misses])])
        speedups += [each.speedup for each in outcomes]
    run.table("At `instant` and at `fast`:", ["case", "first percentiles", "the rival's steps", "targets"], details)
    if len(drawn) == len(CASES):
        typical = float(np.exp(np.log(speedups).mean()))
        verdict = run.verdict("the mean speed-up", below({"speed-up": (typical, LEAST_MEAN_SPEEDUP)}))
        run.paragraph(f"The geometric mean of the speed-ups is {figure(typical)}. Its target: {verdict}.")
