"""A channel that fades from slot to slot, and a solver that follows it."""

from typing import Any

import torch

import unrolled

CORRELATION = 0.99
"""Between the channels of one slot and the next."""


def fading_slots(name: str, slots: int, count: int) -> list[unrolled.Problem]:
    """Return `count` instances of a scenario in each of so many slots.

    The channel follows h ← ρ h + √(1 − ρ²) a w, where w is Rayleigh fading and a the link's first amplitude.
    """
    problem, source = unrolled.scenario(name, count, seed=40), torch.Generator().manual_seed(41)
    amplitude, channels = problem.h.abs().square().mean(-1, keepdim=True).sqrt(), [problem.h]
    for _ in range(slots - 1):
        fresh = torch.randn(problem.h.shape, dtype=problem.h.dtype, generator=source)
        channels.append(CORRELATION * channels[-1] + (1 - CORRELATION**2) ** 0.5 * amplitude * fresh)
    return [problem.replace(h=h) for h in channels]


def tracked(slots: list[unrolled.Problem], **options: Any) -> tuple[float, float, float]:
    """Return the mean objective of a cold `instant`, of `instant` from the last slot's design, and of a cold `fast`.

    The `options` go to `unrolled.solve`.
    """
    design, warm = None, []
    for slot in slots:
        design = unrolled.solve(slot, effort="instant", start=design, **options)
        warm.append(unrolled.evaluate(slot, design).objective)
    whole = slots[0].replace(h=torch.cat([slot.h for slot in slots]))
    cold, fast = (
        unrolled.evaluate(whole, unrolled.solve(whole, effort=effort, **options)).objective
        for effort in ("instant", "fast")
    )
    return float(cold.mean()), float(torch.cat(warm).mean()), float(fast.mean())
