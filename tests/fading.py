"""A channel that fades from slot to slot."""

import torch

import unrolled


def tracked(name, slots, count, **how):
    """The mean objective over the slots of a cold `instant`, one from the last slot's design, and a cold `fast`."""
    problem, source = unrolled.scenario(name, count, seed=40), torch.Generator().manual_seed(41)
    amplitude, channels = problem.h.abs().square().mean(-1, keepdim=True).sqrt(), [problem.h]
    for _ in range(slots - 1):
        fresh = torch.randn(problem.h.shape, dtype=problem.h.dtype, generator=source)
        channels.append(0.99 * channels[-1] + (1 - 0.99**2) ** 0.5 * amplitude * fresh)
    design, warm = None, []
    for slot in (problem.replace(h=h) for h in channels):
        design = unrolled.solve(slot, effort="instant", start=design, **how)
        warm.append(unrolled.evaluate(slot, design).objective)
    whole = problem.replace(h=torch.cat(channels))
    cold, fast = (
        unrolled.evaluate(whole, unrolled.solve(whole, effort=e, **how)).objective for e in ("instant", "fast")
    )
    return cold.mean(), torch.cat(warm).mean(), fast.mean()
