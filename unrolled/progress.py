"""Telling the user about long work: one display for nested loops, a note in a long wait, and one before a large job."""

import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

_BAR_AFTER, _LINE_AFTER, _LONGEST_SILENCE = 2.0, 10.0, 300.0
LONG_SECONDS, LARGE_BYTES = 60, 2**31


class Cost(NamedTuple):
    """A rough forecast of a job: within about three times."""

    seconds: float
    bytes: float


@dataclass
class _Level:
    total: float
    done: float = 0.0
    stride: float = 1.0


def _has_viewer() -> bool:
    """Whether standard error goes to a terminal or a notebook's cell."""
    return sys.stderr is not None and (sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel."))


class _Display:
    """A bar on a terminal or in a notebook. A pipe or a log gets a plain line, at ever longer intervals."""

    def __init__(self, label: str) -> None:
        self.label, self.began, self.share = label, time.monotonic(), 0.0
        self.levels: list[_Level] = []
        self.bar: Any = None
        self.live = _has_viewer()
        self.due = _BAR_AFTER if self.live else _LINE_AFTER

    def refresh(self) -> None:
        elapsed, share = time.monotonic() - self.began, 0.0
        if elapsed < self.due:
            return
        for level in reversed(self.levels):
            share = min(1.0, (level.done + share * level.stride) / level.total)
        self.share = max(self.share, share)
        if not self.live:
            self.due = elapsed + min(elapsed, _LONGEST_SILENCE)
            print(f"{self.label}: {self.share:.0%} after {elapsed:.0f} s", file=sys.stderr, flush=True)
            return
        if self.bar is None:
            from tqdm import tqdm

            form = "{desc}: {percentage:3.0f}%|{bar}| {remaining} left"
            self.bar = tqdm(desc=self.label, total=1.0, initial=self.share, leave=False, bar_format=form, miniters=0)
        self.bar.update(max(0.0, self.share - self.bar.n - 1e-12))


_thread = threading.local()


def is_watched() -> bool:
    """Whether this thread is within `steps` already."""
    return getattr(_thread, "display", None) is not None


@contextmanager
def steps(total: float, label: str, stride: float = 1.0) -> Iterator[Callable[..., None]]:
    """Yield a function to call after each step, or with the amount done since the last call.

    Short work shows nothing. `steps` within a step, which is `stride` long, advance the same display. The
    function's `following` gives the next steps another length.
    """
    outermost = not is_watched()
    if outermost:
        _thread.display = _Display(label)
    display, level = _thread.display, _Level(max(total, 1e-9), stride=stride)

    def advance(amount: float | None = None, following: float | None = None) -> None:
        level.done += level.stride if amount is None else amount
        level.stride = level.stride if following is None else following
        display.refresh()

    display.levels.append(level)
    try:
        yield advance
    finally:
        display.levels.pop()
        if outermost:
            _thread.display = None
            if display.bar is not None:
                display.bar.close()


@contextmanager
def hidden() -> Iterator[None]:
    """Show no `steps` within: for work whose progress something else shows."""
    outer, _thread.display = getattr(_thread, "display", None), _Display("")
    _thread.display.due = math.inf
    try:
        yield
    finally:
        _thread.display = outer


@contextmanager
def waiting(purpose: str) -> Iterator[None]:
    """For work that has no steps to count: from ten seconds on, say at ever longer intervals that it goes on.

    The lines are plain, so a log gets them too. `purpose` is a phrase such as "building the C solver".
    """
    ended, began = threading.Event(), time.monotonic()

    def tell() -> None:
        pause = _LINE_AFTER
        while not ended.wait(pause):
            elapsed = time.monotonic() - began
            print(f"note: still {purpose}, after {elapsed:.0f} s", file=sys.stderr, flush=True)
            pause = max(1.0, min(elapsed, _LONGEST_SILENCE))

    teller = threading.Thread(target=tell, daemon=True)
    teller.start()
    try:
        with hidden():
            yield
    finally:
        ended.set()
        teller.join()


def announce(job: str, cost: Cost, remedy: str = "") -> None:
    """Say on standard error if a job will take over a minute or 2 GiB."""
    needs = []
    if cost.seconds > LONG_SECONDS:
        minutes = cost.seconds / 60
        needs.append(f"{minutes:.0f} min" if minutes < 120 else f"{minutes / 60:.0f} hours")
    if cost.bytes > LARGE_BYTES:
        needs.append(f"{cost.bytes / 2**30:.1f} GiB of memory")
    if needs:
        advice = f"; {remedy}" if remedy else ""
        print(f"note: {job} will need roughly {' and '.join(needs)}{advice}", file=sys.stderr, flush=True)
