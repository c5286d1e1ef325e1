"""The start of a plain downlink: greedy scheduling, regularised zero forcing and water-filling.

With one transmitter and no quantization, what a user adds to the sum rate has a closed form, so no scores are needed.
For the nulling matrix X, the rates `−ln X_kk` are those of MMSE receivers in the dual uplink.
"""

import torch
from torch import Tensor

from unrolled.network.algebra import TINY, Complex, diagonal, diagonal_matrix, join, solve
from unrolled.network.signature import Signature
from unrolled.network.starts.scheduler import BIAS_RRHS, BIAS_USERS, Chooser, null
from unrolled.network.starts.scores import link_floor
from unrolled.network.state import Analog, Setting

GREEDY_LOAD, GREEDY_RIDGE = 0.85, 1e-5
"""The share of its slots that a plain start expects to fill, and one over the highest SNR that it reckons with."""
GREEDY_NOISE, GREEDY_LEAK = 0.25, 1e-3
"""The nats by which biases move a user's merit, and the share of its power that a user outside the schedule gets."""
SOFT_SINR, LEAST_SOFT_SHARE = 12.0, 0.05
"""With several user antennas, unscheduled streams stay in: fully up to this SINR, and at least by this share."""
EASY_SHARE, EASY_SINR = 0.5, 1.5
"""A plain instance is easy if nulling leaves each user this share of its gain, and this SINR at equal powers."""


def is_greedy(kind: Signature) -> bool:
    """Whether this is the start. A fair objective must serve all users, which the learned shares see to."""
    return kind.plain and not kind.fair


def is_easy(setting: Setting) -> Tensor:
    """`[1, B]`: where all users are strong and nearly orthogonal, so that the start needs no schedule and no layers.

    `span.py` has made the channel triangular, and its diagonal is what nulling leaves each user.
    """
    kind, free = setting.kind, setting.cost[0, 0] == 0
    if not (is_greedy(kind) and kind.given_rf and kind.user_antennas == 1):
        return torch.zeros_like(free)
    left = diagonal(setting.h.squared())
    strong = left * setting.weights.clamp_max(1) > EASY_SINR * len(left)
    return ((left > EASY_SHARE * setting.gains) & strong).all(0)[0, 0] & free


def _schedule(setting: Setting, overlaps: Complex, ridge: Tensor, noise: Tensor) -> tuple[Tensor, Complex]:
    """Who is served `[K, ...]`, and X. The best user joins for as long as that gains more than its power costs."""
    users, weights, served = len(ridge), setting.weights, torch.zeros_like(ridge + noise)
    rows = join([overlaps.map(lambda part: part + served), diagonal_matrix(served + 1)], 0)
    for slot in range(setting.kind.rf_chains):
        inverse, errors = 1 / (diagonal(rows.real[:users]).relu() + ridge), diagonal(rows.real[users:]).clamp_min(1e-7)
        losses = (1 + rows[users:].squared() * (ridge / errors)[:, None] * inverse).log()
        merit = (
            weights * (noise - (ridge * inverse).log()) - ((weights * served)[:, None] * losses).sum(0) - 1e4 * served
        )
        price = (weights * served * (1 - errors)).sum(0) / (slot + 0.5)
        user = Chooser().pick(merit) * ((merit.amax(0) > price) | is_easy(setting) | (slot == 0))
        rows, served = null(rows, user, ridge), served + user
    return served, rows[users:]


def greedy_precoder(setting: Setting, analog: Analog, power: Tensor, biases: Tensor) -> Complex:
    """Z up to a factor, for the share `power [...]` of the limit and the starts' `biases [P, B, BIASES]`."""
    channel, kind = analog.channel, setting.kind
    pairs, users = biases.movedim(2, 0)[: BIAS_USERS * BIAS_RRHS, None, None], channel.shape[1]
    noise = pairs * (GREEDY_NOISE * (pairs.square().mean(0) + TINY).rsqrt())
    noise = noise[torch.arange(users, device=pairs.device) % len(pairs)]
    overlaps = channel.H @ channel * (power / analog.gram.real[0, 0])
    ridge = torch.where(is_easy(setting), 1, GREEDY_LOAD) * kind.rf_chains + GREEDY_RIDGE * diagonal(overlaps.real)
    served, nulling = _schedule(setting, overlaps, ridge, noise)
    if kind.user_antennas > 1:
        # The combiners have yet to turn, and at a low SINR that changes which streams are worth serving.
        usual = SOFT_SINR * (served * diagonal(nulling.real)).sum(0) / served.sum(0)
        served = torch.maximum(served, usual.square().clamp(LEAST_SOFT_SHARE, 1)) * noise.exp()
        ridge = ridge / served
        nulling = solve(overlaps.plus_diagonal(ridge), diagonal_matrix(ridge))
    errors = diagonal(nulling.real).clamp(1e-7, 1 - 1e-6)
    floors = served * errors / (ridge * (1 - errors))
    level = (1 + floors.sum(0)) / ((served * setting.weights).sum(0) + TINY)
    powers = torch.maximum(served * setting.weights * level - floors, GREEDY_LEAK * setting.weights / kind.rf_chains)
    beams = channel @ nulling
    floor = link_floor(setting) * errors.square() * analog.gram.real[0, 0] + TINY
    return beams * ((powers + TINY) / (beams.squared().sum(0) + floor)).sqrt()
