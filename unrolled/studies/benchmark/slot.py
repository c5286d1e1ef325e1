"""One slot of the plain downlink through `precode`, beside zero forcing by LAPACK."""

import json
import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from unrolled import backends
from unrolled.channels.clustered import clustered_channels
from unrolled.export.c.digital import Precoder
from unrolled.export.c.jobs import cores
from unrolled.export.manifest import load_network
from unrolled.network.signature import Signature
from unrolled.precoding import precode
from unrolled.storage import write_text
from unrolled.studies import output
from unrolled.studies.benchmark import timing
from unrolled.studies.lettering import duration
from unrolled.system.draws import Stream, gaussian, generator
from unrolled.system.problem import Problem

FORMAT_VERSION = 1
FILE_NAME = "slot.json"
_MOST_SECONDS, _LEAST_CALLS = 0.3, 3
"""Of each measurement."""


class Slot(NamedTuple):
    """What is measured. The sizes are those of 100 MHz in 5G; the noise is 1."""

    model: str | None
    seconds: float
    seed: int
    blocks: int = 273
    users: int = 16
    antennas: int = 64
    power: float = 10.0

    def channels(self) -> dict[str, np.ndarray]:
        """H `[blocks, K, M]` in single precision. Correlated users take more rounds."""
        rayleigh = gaussian(generator(self.seed, Stream.FADING), self.blocks, self.users, self.antennas)
        clustered = clustered_channels(self.blocks, self.users, 1, self.antennas, seed=self.seed)[:, :, 0]
        return {name: h.numpy().astype(np.complex64) for name, h in (("Rayleigh", rayleigh), ("clustered", clustered))}

    @property
    def flops(self) -> float:
        """What every block needs at least: the Gram matrix, one factorisation, two substitutions and the lift to W."""
        k, m = self.users, self.antennas
        return 8 * self.blocks * (k * (k + 1) / 2 * m + (k**3 - k) / 6 + k * k * (k - 1) + m * k * k)


def zero_forcing(h: np.ndarray, power: float) -> np.ndarray:
    """W `[B, M, K]` with water-filling, for `h [B, K, M]`."""
    matched = h.conj().swapaxes(1, 2)
    inverse = np.linalg.inv(h @ matched)
    floors = np.einsum("bkk->bk", inverse).real
    levels = (power + np.sort(floors).cumsum(1)) / np.arange(1, h.shape[1] + 1, dtype=floors.dtype)
    return matched @ (inverse * np.sqrt(np.maximum(levels.min(1, keepdims=True) / floors - 1, 0))[:, None])


def sum_rate(h: np.ndarray, w: np.ndarray) -> float:
    """The mean over the blocks, in bit/s/Hz."""
    heard = np.abs(h.astype(complex) @ w) ** 2
    own = np.einsum("bkk->bk", heard)
    return float(np.log2(1 + own / (1 + heard.sum(2) - own)).sum(1).mean())


def _median_seconds(run: Callable[[], object], seconds: float) -> float:
    times: list[float] = []
    while len(times) < _LEAST_CALLS or sum(times) < min(seconds, _MOST_SECONDS):
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def _measure(slot: Slot) -> dict[str, Any]:
    torch.set_num_threads(1)
    problem = Problem(np.ones((1, slot.users, 1, slot.antennas)), slot.antennas, capacity=math.inf)
    solver = backends.compiled(load_network(slot.model), Signature.of(problem), needed=True)
    assert isinstance(solver, Precoder)
    peak, rows = timing.peak_flops(timing.helper()), []

    def network(effort: str, h: np.ndarray, threads: int) -> np.ndarray:
        return precode(h, slot.power, effort=effort, backend="c", threads=threads)

    def lapack(h: np.ndarray, threads: int) -> np.ndarray:
        """LAPACK leaves small matrices to one core, so each thread gets a part of the slot."""
        run = partial(zero_forcing, power=slot.power)
        return run(h) if threads == 1 else np.concatenate(list(pool.map(run, np.array_split(h, threads))))

    methods: dict[str, Callable[[np.ndarray, int], np.ndarray]] = {"zero forcing by LAPACK": lapack}
    methods |= {f"precode, effort={effort}": partial(network, effort) for effort in ("instant", "fast")}
    with ThreadPoolExecutor(cores()) as pool:
        for channels, h in slot.channels().items():
            for name, run in methods.items():
                row = {"channels": channels, "method": name, "sum_rate": sum_rate(h, run(h, 1))}
                one, every = (_median_seconds(partial(run, h, threads), slot.seconds) for threads in (1, cores()))
                share = 100 * slot.flops / one / peak
                rows.append(row | {"one_core_s": one, "all_cores_s": every, "least_percent_of_peak": share})
    return {"cores": cores(), "lanes": solver.lanes, "peak_flops": peak, "counted_flops": slot.flops, "rows": rows}


def benchmark(slot: Slot, folder: Path) -> str:
    """Write `slot.json`, and return it as a table with notes."""
    (found,) = timing.apart(_measure, [slot])
    write_text(
        folder / FILE_NAME, json.dumps({"format_version": FORMAT_VERSION} | slot._asdict() | found, indent=2) + "\n"
    )
    rows = [
        [f"{row['channels']}: {row['method']}", f"{row['sum_rate']:.3f}"]
        + [duration(row["one_core_s"]), duration(row["all_cores_s"]), f"{row['least_percent_of_peak']:.1f}%"]
        for row in found["rows"]
    ]
    return (
        f"A slot of {slot.blocks} resource blocks, {slot.antennas} antennas x {slot.users} users, "
        f"at {10 * math.log10(slot.power):g} dB, from H to W in single precision:\n"
        f"{output.text_table(['', 'sum rate', 'one core', 'all cores', 'of the peak, at least'], rows)}\n"
        f"One core's peak is {found['peak_flops'] / 1e9:.1f} Gflop/s, in multiply-adds of {found['lanes']} lanes.\n"
        f"The share counts {slot.flops / slot.blocks / 1e6:.2f} Mflop for a block: the Gram matrix, one\n"
        "factorisation, two substitutions and the lift to W. Further rounds and starts are not counted.\n"
        f"Zero forcing has water-filling; NumPy inverts its {slot.users} x {slot.users} matrices in double precision."
    )
