"""The network's bounds and fixed numbers. The C source defines each under the same name, so each stands only here."""

import math

# ---- The problem, in float64 ----

MAX_SNR = 1e12
"""A user with a higher SNR is treated as having more noise, which keeps float32 in range."""
LEAST_CAPACITY, MOST_CAPACITY = 1e-9, 1e4
"""In nats. Less carries nothing, and more is as good as infinite."""
MAX_COST = 1e9
"""Of an RRH's power limit over the circuit power."""
DOUBLE_RIDGE = 1e-14
"""As `RIDGE`, for the elimination that gives G."""

# ---- Arithmetic ----

TINY = 1e-20
"""Keeps a divisor above zero."""
FAINT = 1e-12
"""A power or multiplier that counts as none."""
RIDGE = 2e-6
"""Added to each diagonal, relative to it, so that elimination in float32 meets no zero pivot."""
GRAM_DAMPING = 1e-5
"""Added to `F^H F / M`, so that F may have low rank."""

# ---- Quantization ----

MAX_STREAM_NATS = 26.0
"""More fronthaul for one stream would lower its noise below the floor of the finished design."""
MAX_LEVEL = math.exp(MAX_STREAM_NATS / 2)
FRONTHAUL_MARGIN = 1e-5
"""The share of the capacity that is left unused to cover float32 rounding."""
NEWTON_STEPS = 2
NEWTON_RANGE = (-10.0, 10.0)
"""Of one Newton step on the logarithm of a water level."""

# ---- A layer ----

POWER_RANGE = (-27.0, 0.0)
"""The logarithm of the share of its power limit that an RRH uses."""
EXCESS_RANGE = (-3.0, 3.0)
"""The logarithm of an RRH's demand for power over the usual one, as far as it moves the RRH's multiplier."""
POWER_TREND_RANGE = (-2.0, 2.0)
"""The change in the logarithm of an RRH's power, as far as it is extrapolated."""
COMMON_RANGE = (-8.0, 8.0)
"""The logarithm of the slope in all power over what energy efficiency charges for it."""
LEAST_POWER_FEATURE = 2e-3
"""The step sizes see no smaller share of a power limit, so that one far above the efficient power changes nothing."""
LEAST_STREAM_SHARE = 1e-9
"""Of its RRH's power, in the fronthaul multiplier of a stream that has died."""
LEAST_PHASE_DAMPING, LEAST_USER_DAMPING = 1e-4, 1e-5
TURN_RANGE = (-1e3, 1e3)
"""The tangent of the turn of one phase."""

# ---- Rounding the phases ----

GRID_SWEEPS = 3
"""How often the search on the grid visits each phase."""
GRID_DAMPING, GRID_USER_DAMPING = 1e-3, 1e-3
"""Keep it from counting on columns that nearly cancel, and on nulls deeper than float32 resolves."""

# ---- The search ----

MOST_STARTS, MOST_LAYERS, MOST_STEPS = 1024, 1000, 100000
LAST_LAYERS = 3
"""How many of the first stage's last layers a design gets whose phases were just rounded."""
WARM_LAYERS, JOINT_LAYERS = 2, 1
"""A caller's start gets so many layers of its own, and then so many in place of the first start if it is ahead."""
TURNING_STARTS, TURNS_PER_NAT = 3, 97.0
"""While a channel is tracked, so many starts take turns to be the first, as fast as this in the first link's gain."""
RESTARTS, RESTART_LAYERS = 6, 3
"""The most starts that a sample gets of its own, and the layers after which the best is chosen."""
ORDER_STRIDE, ORDERED_RRHS = 2654435761, 8
"""A prime that steps through the orders of that many RRHs."""

# ---- Starts ----

FEW_RRHS, CROWDED_RRHS = 4, 16
"""So many RRHs are scheduled together, and up to so many more as users outnumber them. The cost stays linear in R."""
BIAS_USERS, BIAS_RRHS = 8, 4
"""A start has biases for this many users and RRHs, strongest first; further ones reuse them."""
BIASES, BIASED_STARTS = BIAS_USERS * BIAS_RRHS + BIAS_RRHS + 4, 96
FAIR_BIAS, SAMPLE_BIAS = 1.5, 0.1
"""Under a fair objective: towards more streams and new users, and towards another user on each sample."""
TWIN_LIKENESS, TWIN_PENALTY = 0.9, 8.0
"""Above this squared correlation two users count as twins, and a start that serves one avoids the other."""
BARRED = 1e3
"""What a user's merit loses at an RRH that may not serve it."""
START_RANGE = (-8.0, 8.0)
"""Of the start's learned scalars."""
CONTRAST_RANGE = (-6.0, 6.0)
MAX_GAIN_RIDGE, LEAST_RELATIVE_RIDGE = 3.0, 1e-4
MAX_SCHEDULED_NATS = 30.0
SCORE_SCALE = 0.2
"""Of the learned scores, since the merits of good choices differ by a few percent."""
LEAK = 1.6
"""With many more RRHs than users, every beam of a start gets this, relative to a scheduled one's amplitude."""
GREEDY_LOAD, GREEDY_RIDGE = 0.85, 1e-5
"""The share of its slots that a plain start expects to fill, and one over the highest SNR that it reckons with."""
GREEDY_NOISE, GREEDY_LEAK = 0.25, 1e-3
"""The nats by which biases move a user's merit, and the share of its power that a user outside the schedule gets."""
SOFT_SINR, LEAST_SOFT_SHARE = 12.0, 0.05
"""With several user antennas, unscheduled streams stay in: fully up to this SINR, and at least by this share."""
EASY_SHARE, EASY_SINR = 0.5, 1.5
"""A plain instance is easy if nulling leaves each user this share of its gain, and this SINR at equal powers."""
LINK_FLOOR = 1e-3
"""On a link this much weaker than its user's others, a start's beam fades out, which keeps it smooth in h."""
FOURIER_SHARE = 1e-3
"""Of a Fourier column in each start's column, which keeps F at full rank."""
POWER_ITERATIONS = 8
"""For the leading eigenvectors of a user's samples or antennas."""
MODE_DAMPING = 1e-2
"""Keeps a user's modes apart where its channel has fewer than it has streams."""

# ---- Fair objectives, and the limits of `constraints.py` ----

LEAST_RATE = 1e-15
IGNORED = 40.0
"""The logarithm of the rate that is assumed for a user without weight, or without a minimum rate."""
LAYER_SHARPNESS = 1.0
"""Of max-min in the layers, which would swing between users if it were sharp."""
MOST_PACE, PACE_RANGE = 6.0, (-20.0, 20.0)
"""The logarithms of the most that one layer changes a user's signal power, and of the factor that sees to that."""
FIRST_SHARPNESS, MOST_SHARPNESS = 4.0, 64.0
ROUND_STEPS = 16
"""After about this many steps of L-BFGS, each smoothed maximum renews its multipliers and doubles its sharpness."""
LEAST_PRIORITY = 1e-3
"""Of its first value, added to a renewed multiplier, so that one whose limit was idle can come back."""
RATE_MARGIN, FLOOR_AIM = 1e-4, 2e-3
"""Above a minimum rate: the share that covers float32 rounding, and the one at which L-BFGS aims."""
FLOOR_WEIGHT, FLOOR_PRIORITY = 100.0, 0.5
"""The most that the multipliers of the minimum rates add up to, and what they do at first."""
BACKOFF_STEPS = 3
FAIR_LEAK = 0.5
"""What every beam of a start gets, relative to a scheduled one's amplitude."""

# ---- L-BFGS ----

MEMORY = 4
"""The steps that L-BFGS remembers; twelve do no better."""
LEAST_SLACK = 1e-3
"""The share of its power that an RRH leaves unused at first, since one exactly at its limit would stay there."""
HEARD_SHARE = 0.2
"""Of the cost of what users hear, in the metric. Other RRHs and streams cancel most of it."""
METRIC_FLOOR = 0.02
"""Of an RRH's power, added to each stream's and chain's in the metric, so that idle ones do not race."""
FIRST_SCALE = 0.2
SCALE_RANGE = (0.25, 4.0)
"""Of the factor by which one step changes the metric's scale."""
LEAST_CURVATURE = 1e-3
"""A step whose slope fell by a smaller share than this tells nothing about the curvature."""
SETTLED_GAIN, EASY_GAIN = 5e-4, 3e-3
"""On a plain instance L-BFGS stops once all its steps, at the pace that it expects, would gain a smaller share.
An easy one converges in a step or two, so there that pace does not last."""
LENGTHEN, SHORTEN = 2.0, 0.4
"""The factors on the step length after a gain and after a loss."""
