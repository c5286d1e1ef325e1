"""Fully digital problems on Rayleigh channels, without a fronthaul limit."""

import numpy as np

import unrolled


def rayleigh(rng, *shape):
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / 2**0.5


def digital(h, power, **more):
    return unrolled.Problem(h, h.shape[-1], power, np.inf, **more)
