"""What the MATLAB export gives in real Octave, against Python on the same weights."""

import itertools
import re
import resource
import shutil
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pytest
import torch
from exported_solvers import LIMITED
from octave_sessions import BUILDING, NEEDS_OCTAVE, SCRIPTS, finish, octave, start
from scipy.io import loadmat, savemat

import unrolled
from unrolled.export.samples import sample_problem
from unrolled.network.signature import Signature
from unrolled.system.design import Design
from unrolled.system.fields import LIMITS, MASKS, OPTIONAL_LIMITS, SETTINGS

pytestmark = NEEDS_OCTAVE


def as_matlab(problem, **more):
    """H and the options, with the axes that `help unrolled` gives."""
    given = problem.stacked()
    options = {name: getattr(problem, name) for name in SETTINGS if getattr(problem, name) is not None}
    options |= {name: getattr(given, name)[:, 0].T.numpy() for name in LIMITS}
    for name in (name for name in (*MASKS, *OPTIONAL_LIMITS) if getattr(given, name) is not None):
        options[name] = getattr(given, name)[:, 0].movedim(0, -1).numpy()
    if problem.mask is not None:
        options["connection"] = problem.mask.permute(2, 3, 1, 0).numpy()
    if problem.rf is not None:
        options["rf"] = problem.rf.permute(2, 3, 1, 0).numpy()
    if given.error is not None:
        options["error"] = given.error.permute(4, 5, 3, 2, 0, 1).numpy().conj()
    h = given.h.flatten(-2).permute(2, 3, 0, 1).numpy().conj()
    return {"H": h, "options": options | {"rrhs": problem.rrhs} | more}


def as_python(problem, d):
    """Each array of a result, with Python's axes."""
    axes = {"precoder": "BS01", "rf": "B201", "digital": "BS201", "quantization": "BS201", "cancellation": "BS2031"}
    axes |= {"combiner": "BS201", "sinr": "BS0", "rates": "BS0", "power": "BS0", "fronthaul": "BS0"}
    arrays = {}
    for name in d.dtype.names:
        if name in axes and d[name].size:
            theirs = "".join(sorted(axes[name]))
            array = np.einsum(
                f"{theirs}->{axes[name]}".translate(str.maketrans("0123", "wxyz")), padded(d[name], theirs)
            )
            arrays[name] = torch.tensor(array if problem.wideband or name == "rf" else array[:, 0])
        elif name not in axes:
            assert d[name].shape == (1, len(problem))
            arrays[name] = torch.tensor(d[name][0])
    return arrays


def padded(array, axes):
    return array.reshape(array.shape + (1,) * (len(axes) - array.ndim))


USUAL = Signature(3, 2, 4, 2, False, False, None)
WIDE = Signature(2, 3, 4, 2, False, False, None, 2, 3, 2, subarray=True, multivariate=True, proportional_fair=True)
ESTIMATED = Signature(3, 2, 4, 2, True, True, None, 3)
SINGLE = Signature(2, 3, 1, 1, False, False, 2, max_min=True)
CELLS = Signature(4, 3, 2, 2, False, False, None, serving=True, digital=True)


@pytest.mark.parametrize(
    ("signature", "count", "runs"),
    [
        (USUAL, 24, [("sum_rate", "fast"), ("energy_efficiency", "instant"), ("sum_rate", "best")]),
        (WIDE, 5, [("proportional_fair", "instant")]),
        (ESTIMATED, 5, [("energy_efficiency", "fast")]),
        (SINGLE, 16, [("max_min", "instant")]),
        (replace(LIMITED, min_power=True), 9, [("min_power", "instant")]),
        (Signature(3, 2, 2, 2, False, False, None, masked=True), 9, [("energy_efficiency", "instant")]),
        (CELLS, 16, [("sum_rate", "fast"), ("energy_efficiency", "instant")]),
        (replace(CELLS, subcarriers=2, user_antennas=2, streams=2, pooled=True), 9, [("sum_rate", "fast")]),
    ],
    ids=["usual", "wide", "estimated", "single", "limited", "masked", "digital", "digital_wide"],
)
def test_designs_are_pythons_and_achieve_what_they_report(folder, tmp_path, signature, count, runs):
    problems = {
        effort: sample_problem(signature, count, objective).replace(user_circuit_power=0.5, chain_circuit_power=2)
        for objective, effort in runs
    }
    savemat(tmp_path / "cases.mat", {effort: as_matlab(each, effort=effort) for effort, each in problems.items()})
    assert octave(folder, "solve_cases", tmp_path).count(BUILDING) == 1
    designs = loadmat(tmp_path / "designs.mat")
    for effort, problem in problems.items():
        d = as_python(problem, designs[effort][0, 0])
        design = Design(d["rf"], d["digital"], d["quantization"], cancellation=d.get("cancellation"))
        design = replace(design, **{name: value.cdouble() for name, value in design.arrays().items()})
        report = unrolled.evaluate(problem, design)
        assert report.feasible.all() and d["feasible"].all()
        for name in [
            "sinr",
            "rates",
            "power",
            "fronthaul",
            "combiner",
            "sum_rate",
            "energy_efficiency",
            "objective",
            "rate_share",
        ]:
            if name == "fronthaul" and signature.digital:  # with next to no Ω, rounding in V decides the load
                assert (d[name] >= 0).all() and (report.fronthaul >= 0).all()
                continue
            # Where Ω is nearly singular, its Cholesky factor has fewer digits.
            close = {"rtol": 1e-6 if name == "fronthaul" else 1e-9, "atol": 1e-10}
            torch.testing.assert_close(d[name], getattr(report, name), check_dtype=False, **close)
        torch.testing.assert_close(d["precoder"], design.precoder.flatten(-3, -2))
        expected = unrolled.evaluate(problem, unrolled.solve(problem, effort=effort)).objective
        # Rounding tips single instances into other local optima.
        assert (d["objective"] / expected - 1).abs().median() < 2e-3
        assert float(d["objective"].mean()) == pytest.approx(float(expected.mean()), rel=2e-2)


def test_precode_is_pythons(folder: Path, tmp_path: Path) -> None:
    draw = np.random.default_rng(0)
    h = draw.normal(size=(12, 4, 5)) + 1j * draw.normal(size=(12, 4, 5))
    levels = {"power": draw.uniform(1, 20, 12), "noise": draw.uniform(0.5, 2, (12, 2)), "weights": np.array([1, 1.5])}
    settings = {"user_antennas": 2, "streams": 1, "objective": "energy_efficiency", "chain_circuit_power": 0.3}
    budget = {"starts": 3, "layers": 2, "steps": 0}
    options = {name: x.T for name, x in levels.items()} | settings | {"effort": budget}
    savemat(tmp_path / "case.mat", {"H": h.transpose(1, 2, 0), "options": options})
    octave(folder, "load case.mat; W = precode(H, options); save -v7 W.mat W", tmp_path)
    found = loadmat(tmp_path / "W.mat")["W"].transpose(2, 0, 1)
    expected = unrolled.precode(h, **levels, **settings, effort=unrolled.Budget(**budget), backend="torch")
    # Each beam's phase is free.
    found, expected = np.abs(h @ found), np.abs(h @ expected)
    assert (
        np.quantile(np.linalg.norm(found - expected, axis=(1, 2)) / np.linalg.norm(expected, axis=(1, 2)), 0.8) < 1e-3
    )


def test_precode_takes_minimum_rates_and_further_limits_as_python_does(folder, tmp_path):
    draw = np.random.default_rng(1)
    h, rates = draw.normal(size=(6, 2, 3)) + 1j * draw.normal(size=(6, 2, 3)), np.array([1.0, 2.0])
    savemat(tmp_path / "case.mat", {"H": h.transpose(1, 2, 0), "rates": rates})
    code = """load case.mat; least = {'objective', 'min_power', 'min_rates', rates};
        free = precode(H, Inf, least{:}); limited = precode(H, 100, least{:});
        each = precode(H, 10, 'antenna_power', 0.5); assert(isempty(lastwarn()));
        short = precode(H, 0.1, least{:}); [~, identifier] = lastwarn(); assert(identifier, 'unrolled:min_rates');
        expect_error('option', 'only for max_min and min_power', @() precode(H, 10, 'min_rates', 1));
        expect_error('value', 'power', @() precode(H, Inf));
        save -v7 W.mat free limited each short"""
    assert "missed in instances 1, 2" in octave(folder, code, tmp_path)
    found = {name: w.transpose(2, 0, 1) for name, w in loadmat(tmp_path / "W.mat").items() if name[0] != "_"}

    def achieved(w):
        heard = np.abs(h @ w) ** 2
        own = np.einsum("bkk->bk", heard)
        return np.log2(1 + own / (1 + heard.sum(2) - own))

    least = unrolled.precode(h, np.inf, objective="min_power", min_rates=rates, backend="torch")
    for w in (found["free"], found["limited"]):
        assert (achieved(w) >= rates * (1 - 1e-5)).all()
        np.testing.assert_allclose(*(np.linalg.norm(x, axis=(1, 2)) for x in (w, least)), rtol=1e-3)
    fairest = unrolled.precode(h, 0.1, objective="max_min", weights=rates, backend="torch")
    np.testing.assert_allclose(achieved(found["short"]), achieved(fairest), rtol=1e-3)
    assert ((np.abs(found["each"]) ** 2).sum(2) <= 0.5 * (1 + 1e-6)).all()
    expected = unrolled.precode(h, 10, antenna_power=0.5, backend="torch")
    np.testing.assert_allclose(achieved(found["each"]).sum(1), achieved(expected).sum(1), rtol=2e-3)


def test_signatures_and_the_stages_of_digital_estimates_are_pythons(folder, tmp_path):
    problems = []
    for chains, bits, given, objective in itertools.product((1, 2), (None, 1), (False, True), ("sum_rate", "max_min")):
        rf = torch.ones(1, 1, 2, chains) if given else None
        problems.append(unrolled.Problem(np.ones((1, 3, 2, 1, 2)) + 0j, chains, objective=objective, rf=rf))
        problems[-1] = problems[-1].replace(phase_bits=bits)
    problems += [sample_problem(signature, 1) for signature in (USUAL, WIDE, ESTIMATED, SINGLE, LIMITED, CELLS)]
    problems += [each.replace(capacity=np.inf) for each in problems]
    pooled = sample_problem(replace(CELLS, subcarriers=2, pooled=True), 1)
    problems += [pooled, pooled.replace(objective="energy_efficiency"), pooled.replace(min_rates=0.1)]
    cases = [as_matlab(each) for each in problems]
    for bits, connection in itertools.product((None, 1), ("full", "subarray")):
        more = {"error": np.tile(np.eye(3), (1, 2, 2, 1, 1)), "phase_bits": bits, "connection": connection}
        problems.append(unrolled.Problem(np.ones((1, 2, 2, 3)) + 0j, 3, **more))
        cases.append(as_matlab(problems[-1]))
        cases[-1]["stage"] = cases[-1]["options"].pop("rf")
    savemat(tmp_path / "cases.mat", {f"c{n:02}": each for n, each in enumerate(cases)})
    code = """for c = struct2cell(orderfields(load('cases.mat'))).'
        p = checked_problem(c{1}.H, read_options({c{1}.options}, {}), false);
        if isfield(c{1}, 'stage'), assert(p.rf, c{1}.stage, 1e-12); end
        s = rmfield(signature_of(p), 'plain');
        s = [fieldnames(s), struct2cell(s)].'; fprintf('%s=%d ', s{:}); fprintf('\\n');
    end"""
    printed = octave(shutil.copytree(folder / "private", tmp_path / "opened"), code)
    expected = ["".join(f"{name}={int(x or 0)} " for name, x in asdict(Signature.of(p)).items()) for p in problems]
    assert printed.splitlines() == expected


def test_limits_are_checked_and_a_number_of_serving_rrhs_is_pythons(folder, tmp_path):
    problem = sample_problem(WIDE, 4)
    savemat(tmp_path / "case.mat", as_matlab(problem, serving=2))
    code = """load case.mat; checked = @(varargin) checked_problem(H, read_options([{'rrhs', 3}, varargin], {}), false);
        p = checked_problem(H, read_options({options}, {}), false); serving = p.serving; save -v7 found.mat serving;
        for bad = {{'serving', 0}, {'serving', ones(3, 6)}, {'connection', ones(2)}, {'objective', 'min_power'}, ...
                {'serving', false(6, 3), 'min_rates', 1}, {'antenna_power', -1}, {'total_power', [1 2]}, {'pooled', 2}}
            try, checked(bad{1}{:}); disp('taken'); catch failure, disp(failure.message); end
        end"""
    printed = octave(shutil.copytree(folder / "private", tmp_path / "opened"), code).splitlines()
    assert np.array_equal(
        loadmat(tmp_path / "found.mat")["serving"].transpose(2, 0, 1), problem.replace(serving=2).serving
    )
    causes = [
        "serving is",
        "serving is",
        "connection is",
        "needs min_rates",
        "no RRH serves",
        "antenna_power",
        "total_power",
        "pooled",
    ]
    assert all(cause in line for cause, line in zip(causes, printed, strict=True))


def test_the_help_the_example_and_the_manual_run(folder):
    manual = "\n".join(re.findall(r"```matlab\n(.*?)```", (SCRIPTS.parents[2] / "docs/matlab.md").read_text(), re.S))
    helps = [(folder / name).read_text() for name in ("unrolled.m", "precode.m")]
    examples = "".join(text.split("Example:\n")[1].split("%\n")[0].replace("%", "") for text in helps)
    code = f"help unrolled; help precode; unrolled_example; assert(norm(rates - d.rates(:, 1)) < 1e-8);\n{examples}"
    code += re.sub(r"addpath\(.*", "", manual) + "assert(all(d.feasible))"
    printed = octave(folder, code, UNROLLED_CFLAGS="")
    assert "y = H*x" in printed and "y = H*W*s" in printed and printed.count("200 of 200 feasible") == 5
    assert printed.count(BUILDING) == 2 and "warning:" not in printed


@pytest.mark.parametrize("script", ["check_good_input", "check_bad_input", "check_precode"])
def test_input(folder, script):
    octave(folder, script)


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="a process's memory cannot be limited here")
def test_a_problem_beyond_the_memory_is_an_error(folder):
    call = "unrolled(ones(2, 512 * 64), 'rrhs', 512, 'rf_chains', 64, 'compression', 'multivariate')"
    session = start(folder, f"expect_error('memory', 'smaller sizes', @() {call})")
    resource.prlimit(session.pid, resource.RLIMIT_AS, (2**34, 2**34))
    finish(session)
