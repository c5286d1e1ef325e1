import itertools
import math
import subprocess
import sys

import numpy as np
import pytest
import torch
from limited_problems import with_every_limit
from matplotlib.backends.backend_agg import FigureCanvasAgg
from wider_designs import EVERYTHING, feasible_design, small

import unrolled
from unrolled.channels.one_ring import one_ring_covariance
from unrolled.plotting import captions
from unrolled.plotting.breakdown import Breakdown
from unrolled.plotting.geometry import Geometry


def panels(figure):
    return {panel.get_label(): panel for panel in figure.axes}


def words(figure):
    return "\n".join(text.get_text() for text in figure.findobj(lambda artist: hasattr(artist, "get_text")))


def heights(bars):
    return np.array([bar.get_height() for bar in bars])


def matched(h):
    """One user served by one RRH with a single beam along its channel."""
    h = torch.as_tensor(h)
    one = torch.ones(1, 1, 1, 1, dtype=torch.complex128)
    return unrolled.Problem(h[None, None, None], 1), unrolled.Design(h.sgn()[None, None, :, None], one / 2, one * 1e-9)


def test_links_that_may_not_serve_are_hatched():
    problem = small(rrhs=4, serving=2)
    figure = unrolled.plot(problem, unrolled.solve(problem, "mrt"), 1)
    (hatched,) = panels(figure)["service"].patches
    cells = [[hatched.get_path().contains_point((rrh, user)) for rrh in range(4)] for user in range(3)]
    assert cells == (~problem.serving[1]).tolist()
    assert "may not serve" in words(figure) and "served by 2" in words(figure) and "infeasible" not in words(figure)
    assert "infeasible (serving)" in words(unrolled.plot(problem, feasible_design(problem)))


def test_the_panels_show_the_report_of_the_chosen_instance():
    problem = small(subcarriers=3, rrhs=3, capacity=[3, 9, 5], power=[[1, 2, 3]] * 2 + [[4, 5, 6]], **EVERYTHING)
    design = feasible_design(problem)
    design.digital = (design.digital * torch.tensor([0.9, 0.5, 0.7])[:, None, None]).requires_grad_()
    problem = problem.replace(capacity=[3, math.inf, 5])
    report, figure = unrolled.evaluate(problem, design).numpy(), unrolled.plot(problem, design, 2)
    drawn = panels(figure)
    assert [bar.get_width() for bar in drawn["rates"].patches] == pytest.approx(report.rates[2].mean(0))
    signal, noise = map(heights, drawn["power"].containers)
    assert signal + noise == pytest.approx(100 * report.power[2].mean(0) / [4, 5, 6])
    assert heights(drawn["fronthaul"].containers[0]) == pytest.approx(100 * report.fronthaul[2].mean(0)[::2] / [3, 5])

    precoder = (design.rf[2] @ design.digital[2].detach()).numpy()
    assert signal == pytest.approx(100 * (abs(precoder) ** 2).sum((2, 3)).mean(0) / [4, 5, 6])
    heard, h = np.zeros((3, 3)), problem.h[2].numpy()
    for s, k, r in np.ndindex(3, 3, 3):
        heard[k, r] += np.linalg.norm(h[s, 2 * k : 2 * k + 2, r].conj() @ precoder[s, r, :, 2 * k : 2 * k + 2]) ** 2
    assert drawn["service"].images[0].get_array().data == pytest.approx(100 * heard / heard.sum(1, keepdims=True))
    for text in ("instance 2", "$A = 2$ antennas", "$S = 3$", "multivariate", "sub-arrays", "unlimited fronthaul"):
        assert text in words(figure)


def test_the_patterns_hold_all_the_power_with_forwarded_errors():
    problem = small(1, subcarriers=2, **EVERYTHING)
    parts, line = Breakdown(problem, feasible_design(problem)), Geometry.of(4, None, 0.5, 0)
    total = sum(parts.pattern(line, 1, user) for user in (0, 1, 2, None))
    # At half a wavelength, the mean over sin θ is the power that is sent.
    assert ((total[1:] + total[:-1]) / 2 * np.diff(np.sin(line.azimuths()))).sum() / 2 == pytest.approx(1, abs=1e-4)


def test_a_beam_points_at_the_angle_of_the_channel_model():
    h = one_ring_covariance(torch.tensor(math.radians(25)).double(), torch.tensor(1e-6).double(), 8)[:, 0]
    angles, gain = panels(unrolled.plot(*matched(h)))["beams 0"].lines[0].get_data()
    assert angles[gain.argmax()] == pytest.approx(25) and gain.max() == pytest.approx(10 * math.log10(8))


def test_a_planar_array_is_numbered_down_its_columns():
    places = 0.4 * np.array([[column, -row] for column in range(4) for row in range(3)])
    azimuth, elevation = np.radians([-40, 20])
    parts = Breakdown(*matched(np.exp(-2j * np.pi * places @ [np.sin(azimuth) * np.cos(elevation), np.sin(elevation)])))
    for geometry in (Geometry.of(12, (3, 4), 0.4, 20), Geometry.of(12, places, 0.5, 20)):
        gain = parts.pattern(geometry, 0, 0)
        assert geometry.azimuths()[gain.argmax()] == pytest.approx(azimuth) and gain.max() == pytest.approx(12)


def test_no_labels_collide_at_100_rrhs():
    problem = unrolled.scenario("cell_free", users=40, rrhs=100, antennas=2)
    figure = unrolled.plot(problem, feasible_design(problem))
    FigureCanvasAgg(figure).draw()
    drawn = panels(figure)
    assert len([name for name in drawn if name.startswith("beams")]) == 3
    legends = [panel.get_legend() for panel in drawn.values() if panel.get_legend()]
    for group in (drawn["service"].get_xticklabels(), drawn["service"].get_yticklabels(), legends):
        boxes = [artist.get_window_extent() for artist in group]
        assert len(boxes) > 3 and not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
        assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    assert drawn["service"].get_window_extent().width / 100 > 6


def test_a_fully_digital_design_is_named_and_not_called_infeasible():
    problem = small(1, connection="subarray")
    design = feasible_design(small(1, rf_chains=4))
    design.method, design.relaxed = "fully_digital", ("unit_modulus", "rf_chains")
    text = words(unrolled.plot(problem.replace(capacity=math.inf), design, rrhs=[1]))
    assert "Fully digital" in text and "$N = 4$ RF chains" in text and "capacity is unlimited" in text
    assert "infeasible" not in text and "sub-arrays" not in text and "RRH 1" in text and "RRH 0" not in text


def test_single_antennas_silence_and_broken_limits_can_be_drawn():
    problem = small(1, antennas=1, rf_chains=1)
    design = feasible_design(problem)
    design.digital[..., 0] = design.digital[:, 1] = design.quantization[:, 1] = 0
    design.digital *= 5
    design.method = r"$\mine$"
    figure = unrolled.plot(problem, design)
    assert figure._repr_png_().startswith(b"\x89PNG") and not any("beams" in name for name in panels(figure))
    assert all(text in words(figure) for text in ("no rate", "over the limit", "infeasible (power, fronthaul)"))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"instance": 3}, "from 0 to 2"),
        ({"array": (3, 2)}, "does not describe 4 antennas"),
        ({"array": (-2, -2)}, "does not describe"),
        ({"array": "2x2"}, r"as in \[1,4\]"),
        ({"spacing": 0}, "wavelengths"),
        ({"elevation": math.nan}, "degrees"),
        ({"rrhs": [2]}, "from 0 to 1"),
        ({"figure": "a.png"}, "no empty matplotlib figure"),
    ],
)
def test_bad_arguments(keys, message):
    with pytest.raises(unrolled.InputError, match=message):
        unrolled.plot(small(), feasible_design(small()), **keys)


def test_numbers_are_set_as_mathematics():
    shown = [captions.number(value) for value in (1234.0, 0.2, 1e-12, 3.981e-13, math.inf)]
    assert shown == ["1230", "0.2", "10^{-12}", r"3.98 \times 10^{-13}", r"\infty"]


def test_matplotlib_loads_late_and_pyplot_never():
    code = """
import sys, torch, unrolled
problem, one = unrolled.Problem(torch.ones(1, 1, 1, 1) + 0j, 1), torch.ones(1, 1, 1, 1)
unrolled.solve, unrolled.load_problem
assert "matplotlib" not in sys.modules
import matplotlib
matplotlib.rcParams["backend"] = "pdf"
unrolled.plot(problem, unrolled.Design(one, one, one))
assert "matplotlib.pyplot" not in sys.modules and matplotlib.rcParams["backend"] == "pdf"
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_limits_in_use_are_shown():
    problem = with_every_limit(objective="min_power")
    design = unrolled.solve(problem, effort="instant")
    figure, report = unrolled.plot(problem, design), unrolled.evaluate(problem, design)
    (floors,) = (x for x in panels(figure)["rates"].collections if x.get_label() == "minimum rate")
    (antennas,) = (x for x in panels(figure)["power"].lines if "antenna" in x.get_label())
    assert [ends[0, 0] for ends in floors.get_segments()] == [0.1, 0.2]
    assert max(antennas.get_ydata()) == pytest.approx(100 * (1 + report.excess["antenna_power"][0].item()))
    shown = ("total power", "pooled", "2 antennas wired to 1 RF chain", f"{1 + report.excess['total_power'][0]:.0%} of")
    assert all(text in words(figure) for text in shown) and "over the limit" not in words(figure)
    assert "only 10% of the minimum" in words(
        unrolled.plot(problem.replace(min_rates=report.rates.mean(1) * 9.9), design)
    )


def test_a_pooled_limit_is_broken_only_by_the_mean():
    problem, used = small(subcarriers=2), np.array([[1.5, 1.5], [0.5, 0.6]])
    for pooled, over in ((False, [True, True]), (True, [False, True])):
        parts = Breakdown(problem[0].replace(pooled=pooled), feasible_design(problem[0]))
        assert parts.overloaded(used, np.ones(2)).tolist() == over
