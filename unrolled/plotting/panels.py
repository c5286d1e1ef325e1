"""The panels of the picture of a design. Each draws a `Breakdown` into the axes that it is given."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import PowerNorm
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator

from unrolled.plotting import captions
from unrolled.plotting.breakdown import Breakdown
from unrolled.plotting.canvas import COLORS, tidy
from unrolled.plotting.geometry import Geometry
from unrolled.system.connection import described_wiring

_BLUE, _RED, _GREY, _PALE = COLORS[0], COLORS[1], COLORS[-1], "#BBBBBB"
_USER_COLORS = COLORS[:-1]
_LABELLED_USERS, _LABELLED_RRHS, _MOST_TICKS = 16, 16, 25
"""Up to so many, cells and bars bear their values; and up to so many, each has its tick."""
_HIGHEST_PERCENT = 150
_DEPTH_DB = 35
_CORNERS = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2
_SPREAD: dict[str, Any] = {"color": "black", "linewidth": 0.8, "label": "range over subcarriers"}


def _number_items(axis: Axis, count: int) -> None:
    ticks = MaxNLocator(_MOST_TICKS, integer=True, steps=[1, 2, 5, 10]).tick_values(0, max(count - 1, 1))
    axis.set_ticks([int(tick) for tick in ticks if 0 <= tick < count])


def _title(panel: Axes, text: str) -> None:
    panel.set_title(text, loc="left", fontsize=10)


def service(panel: Axes, scale: Axes, parts: Breakdown) -> None:
    """Who serves whom, with the colour bar in `scale`."""
    percent = 100 * parts.service
    users, rrhs = percent.shape
    # A root keeps the small shares of many cooperating RRHs visible.
    image = panel.imshow(percent, cmap="Blues", norm=PowerNorm(0.5, 0, 100), aspect="auto", interpolation="nearest")
    bar = panel.figure.colorbar(image, scale, orientation="horizontal", ticks=[0, 1, 10, 25, 50, 100])
    bar.set_label("share of the user's signal (%)")
    if parts.barred.any():
        # One path for all cells, since there may be thousands.
        cells = Path.make_compound_path_from_polys(np.argwhere(parts.barred)[:, None, ::-1] + _CORNERS)
        panel.add_artist(PathPatch(cells, fill=False, hatch="xx", color=_PALE, linewidth=0, label="may not serve"))
    if users <= _LABELLED_USERS and rrhs <= _LABELLED_RRHS:
        for (user, rrh), value in np.ndenumerate(percent):
            if value >= 0.5:
                color = "white" if value > 35 else "black"
                panel.text(rrh, user, f"{value:.0f}%", ha="center", va="center", fontsize=8, color=color)
    _title(panel, "Who serves whom: the share of each user's received signal that each RRH delivers")
    _number_items(panel.xaxis, rrhs)
    _number_items(panel.yaxis, users)
    panel.set_ylabel("user $k$")


def rates(panel: Axes, parts: Breakdown) -> None:
    """Each user's rate, beside its row of `service`."""
    means, highest = parts.rates.mean(0), parts.rates.max(0)
    users = np.arange(len(means))
    tidy(panel)
    panel.grid(False, axis="y")
    panel.barh(users, means, color=_BLUE)
    if len(parts.rates) > 1:
        panel.hlines(users, parts.rates.min(0), highest, **_SPREAD)
    if (asking := parts.min_rates > 0).any():
        floors = parts.min_rates[asking]
        panel.vlines(
            floors, users[asking] - 0.45, users[asking] + 0.45, color=_RED, linewidth=1.6, label="minimum rate"
        )
        highest = np.maximum(highest, parts.min_rates)
    if len(users) <= _LABELLED_USERS:
        for user in range(len(users)):
            text = f" {'mean ' if len(parts.rates) > 1 else ''}{means[user]:.3g}"
            text, color = (" no rate", _RED) if parts.unserved[user] else (text, "black")
            panel.text(highest[user], user, text, va="center", fontsize=8, color=color)
    elif parts.unserved.any():
        idle = users[parts.unserved]
        panel.plot(0 * idle, idle, "x", color=_RED, markersize=4, clip_on=False, label="user with no rate")
    panel.set_xlim(0, (1.5 if len(parts.rates) > 1 else 1.2) * highest.max() or 1)
    panel.set_xlabel(("rate" if parts.problem.error is None else "lower bound on the rate") + " (bit/s/Hz)")
    panel.tick_params(labelleft=False)
    _title(panel, f"Rates: ${captions.number(means.sum())}$ bit/s/Hz in all")


def _usage(panel: Axes, parts: Breakdown, used: np.ndarray, limit: np.ndarray) -> None:
    """What power and fronthaul share: the limit, the range over subcarriers, and a mark where the limit is broken."""
    rrhs = np.flatnonzero(np.isfinite(limit))
    percent = np.minimum(100 * used[:, rrhs] / limit[rrhs], _HIGHEST_PERCENT)
    tidy(panel)
    panel.grid(False, axis="x")
    if len(rrhs):
        panel.axhline(100, color="black", linestyle=":", linewidth=1, label="limit")
    if len(used) > 1:
        panel.vlines(rrhs, percent.min(0), percent.max(0), **_SPREAD)
    if (over := parts.overloaded(used, limit)[rrhs]).any():
        panel.plot(rrhs[over], percent.max(0)[over], "^", color=_RED, label="over the limit")
    panel.set_ylim(0, 1.08 * percent.max(initial=100))


def _percent_of(symbol: str, parts: Breakdown) -> str:
    return f"% of {'pooled ' * parts.problem.pooled}${symbol}$"


def power(panel: Axes, parts: Breakdown) -> None:
    """Each RRH's power, split into the users' signals and quantization noise."""
    total, signal = (100 * sent / parts.power_limit for sent in (parts.power.mean(0), parts.signal_power.sum(0)))
    rrhs = np.arange(len(total))
    panel.bar(rrhs, signal, color=_BLUE, label="power of users' signals")
    panel.bar(rrhs, total - signal, bottom=signal, color=_PALE, label="power of quantization noise")
    _usage(panel, parts, parts.power, parts.power_limit)
    if parts.antenna_use is not None:
        percent, label = np.minimum(100 * parts.antenna_use, _HIGHEST_PERCENT), r"busiest antenna, of $P_\mathrm{ant}$"
        panel.plot(rrhs, percent, "D", color=COLORS[3], markeredgecolor="black", markersize=5, label=label)
        panel.set_ylim(0, max(panel.get_ylim()[1], 1.08 * percent.max()))
    sent, allowed = captions.number(parts.power.mean(0).sum()), captions.number(parts.power_limit.sum())
    title = f"Transmit power: ${sent}$ of ${allowed}$ in all"
    if np.isfinite(parts.total_limit):
        title += rf", and {parts.limited(parts.power.sum(1)) / parts.total_limit:.0%} of $P_\mathrm{{tot}}$"
    _title(panel, title)
    panel.set_ylabel(_percent_of("P", parts))


def fronthaul(panel: Axes, parts: Breakdown) -> None:
    """Each RRH's fronthaul load. Without a limit, the load says nothing but how fine the solver's floor on Ω is."""
    limited = np.isfinite(parts.capacity)
    load, capacity = parts.fronthaul.mean(0)[limited], parts.capacity[limited]
    title = "Fronthaul load: the capacity is unlimited"
    if limited.any():
        percent = np.minimum(100 * load / capacity, _HIGHEST_PERCENT)
        panel.bar(np.flatnonzero(limited), percent, color=COLORS[2], label="fronthaul load")
        where = "in all" if limited.all() else "on the limited links"
        title = (
            f"Fronthaul load: ${captions.number(load.sum())}$ of ${captions.number(capacity.sum())}$ bit/s/Hz {where}"
        )
        panel.set_ylabel(_percent_of("C", parts))
    else:
        panel.set_yticks([])
    if not limited.all():
        panel.bar(np.flatnonzero(~limited), 100, fill=False, hatch="///", edgecolor=_PALE, label="unlimited fronthaul")
    _usage(panel, parts, parts.fronthaul, parts.capacity)
    _title(panel, title)
    panel.set_xlabel("RRH $r$")


def beams(panel: Axes, parts: Breakdown, geometry: Geometry, rrh: int) -> None:
    """The patterns of the users for whom `rrh` sends the most, and of its quantization noise."""
    sent, everyone = parts.signal_power[:, rrh], len(parts.unserved)
    floor = 10 ** (-_DEPTH_DB / 10)
    heard = [int(user) for user in np.argsort(-sent) if sent[user] > floor * sent.max() and not parts.unserved[user]]
    users = sorted(heard[: len(_USER_COLORS)])
    # A user keeps its colour in every panel, if there are enough colours.
    colors = [_USER_COLORS[user] for user in users] if everyone <= len(_USER_COLORS) else _USER_COLORS
    curves = [(user, f"user {user}", color, "-") for user, color in zip(users, colors, strict=False)]
    tidy(panel)
    for user, label, color, style in [*curves, (None, "quantization noise", _GREY, "--")]:
        gain = 10 * np.log10(np.maximum(parts.pattern(geometry, rrh, user), 1e-30))
        panel.plot(np.degrees(geometry.azimuths()), gain, style, color=color, linewidth=1.1, label=label)
    top = 3 + max(-_DEPTH_DB, *(np.max(line.get_ydata()) for line in panel.lines))
    panel.set(xlim=(-90, 90), ylim=(top - _DEPTH_DB, top), xticks=range(-90, 91, 30))
    panel.set_xlabel(r"azimuth $\theta$ from broadside (degrees)")
    chosen = f": the {len(users)} strongest of {len(heard)} beams" if len(users) < len(heard) else ""
    mask = parts.problem.mask
    wired = "" if mask is None else f"\n{described_wiring(mask[..., rrh, :, :])}"
    _title(panel, f"RRH {rrh}{chosen}{wired}")
