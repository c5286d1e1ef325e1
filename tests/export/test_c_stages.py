"""C against torch after every step of a start, a layer and L-BFGS, so that a mismatch names its step."""

import ctypes
import subprocess
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from exported_solvers import (
    EVERYTHING,
    FEW_BITS,
    LEAST_POWER,
    LIMITED,
    MANY_RRHS,
    REDUCED,
    REDUCED_AND_GIVEN,
    ROBUST,
    ROBUST_MAX_MIN,
    USUAL,
    WIDEBAND,
)

import unrolled
from unrolled.export.c import calling
from unrolled.export.c.source import sources
from unrolled.export.samples import sample_problem
from unrolled.network import search
from unrolled.network.algebra import Complex
from unrolled.network.layer import receivers, update, view
from unrolled.network.refine import lbfgs, parametrisation, preconditioner, rounding
from unrolled.network.starts import zero_forcing

BUDGET = unrolled.Budget(1, 1, 1, 3)
ABSENT = -1e38
"""Marks a variable that only C has, and that must be zero there."""


def flat(value, rrh=None):
    """In C's order: RRHs, then the matrix axes, then real and imaginary part. Each sample gives one row."""
    value = torch.stack([value.real, value.imag], -5) if isinstance(value, Complex) else value
    value = value[..., 0, 0].movedim((-1, -2), (0, 1))
    return (
        (value if rrh is None else value[:, rrh]).flatten(1) if value.ndim > 2 or rrh is None else value[:, rrh, None]
    )


def joined(*rows):
    samples = max(len(row) for row in rows)
    return torch.cat([row.expand(samples, -1) for row in rows], 1)


def by_rrh(*values):
    """An array of structures."""
    values = [value for value in values if value is not None]
    return joined(*(flat(value, rrh) for rrh in range(values[0].shape[-4]) for value in values))


def whole(*values):
    """A structure of arrays."""
    return joined(*map(flat, values))


def streams(found):
    return found.basis, found.previous, found.noise, found.power, found.precoder


def analog(state):
    return state.analog.rf, state.turn, state.analog.gram, state.analog.channel


def surrogate(b):
    leak = b.leak or Complex(0 * b.mu, 0 * b.mu)[None]
    return joined(whole(b.scale, b.target), by_rrh(b.channel, b.gram, b.mu, b.lambdas, leak))


def steps(found):
    return whole(torch.stack(found.user, 1), torch.stack(found.rrh), torch.stack(found.stream, 1))


def reception(now):
    amplitudes = now.amplitudes[:, : len(now.rates)]
    return whole(now.channel, amplitudes, now.distortion, now.interference, now.rates, now.consumption)


def terms(t):
    users = len(t.strength)
    return whole(t.receiver, t.strength, t.curvature, t.by_amplitude[:, :users], t.by_precoder[:, :users], t.slope)


def variables(vector, signature):
    """A vector of L-BFGS in C's order: T, Z, the errors' columns and the slack of each subcarrier and RRH, then phases.

    Under multivariate compression C always has the errors' columns. While torch has none, they are `ABSENT` here.
    """
    sizes = signature.reduced
    chains, users, rrhs, subcarriers = sizes.rf_chains, sizes.users * sizes.streams, sizes.rrhs, sizes.subcarriers
    count = sizes.antennas * chains * rrhs if sizes.moves_rf and not sizes.phase_bits else 0
    digital, phases = vector.split([len(vector) - count, count])
    digital = digital.reshape(-1, rrhs, subcarriers)
    basis, precoder, slack = digital.split([2 * chains**2, len(digital) - 2 * chains**2 - 1, 1])
    basis, precoder = (x.reshape(2, chains, -1, rrhs, subcarriers).movedim(0, 2) for x in (basis, precoder))
    errors = precoder[:, users:]
    if sizes.multivariate and not errors.numel():
        errors = torch.full((chains, rrhs * chains, 2, rrhs, subcarriers), ABSENT)
    digital = torch.cat([*(x.flatten(0, 2) for x in (basis, precoder[:, :users], errors)), slack])
    return torch.cat([digital.permute(2, 1, 0).flatten(), phases.reshape(count // rrhs, rrhs).T.flatten()])


STEPS = {
    "propose": ([search], lambda state: by_rrh(*analog(state), *streams(state.streams))),
    "receive": ([view], reception),
    "wmmse_terms": ([receivers, parametrisation], terms),
    "multipliers_at": ([update, preconditioner, rounding], lambda p: whole(p.power, p.energy, p.coupling)),
    "step_sizes": ([update], steps),
    "wmmse_surrogate": ([update], surrogate),
    "update_precoder": ([update], lambda best: whole(*best)),
    "move_analog": ([update], lambda state: by_rrh(*analog(state))),
    "balance": ([update], surrogate),
    "follow_analog": ([update], surrogate),
    "pace": ([update], lambda best: whole(*best)),
    "move_digital": ([update], lambda found: by_rrh(*streams(found))),
    "move_power": ([update], lambda found: by_rrh(*streams(found))),
    "with_dual_weights": ([update], lambda seen: whole(seen.setting.weights.expand_as(seen.now.rates))),
    "equalize": ([update, zero_forcing], lambda state: by_rrh(*streams(state.streams))),
    "round_phases": ([search], lambda state: by_rrh(*analog(state), *streams(state.streams))),
    # These give a vector of L-BFGS, which `variables` arranges.
    "metric": ([preconditioner], None),
    "gradient": ([parametrisation], None),
    "direction": ([lbfgs], None),
}


def torch_steps(network, problem, signature, monkeypatch):
    found = []

    def spy(module, name, function, arrange):
        def call(*arguments, **keywords):
            result = function(*arguments, **keywords)
            found.append((name, variables(result[:, 0, 0], signature) if arrange is None else arrange(result)))
            return result

        monkeypatch.setattr(module, name, call)

    # C combines only when it first receives.
    monkeypatch.setattr(zero_forcing, "combine", lambda *given: given[:2])
    for name, (modules, arrange) in STEPS.items():
        for module in modules:
            spy(module, name, getattr(module, name), arrange)
    unrolled.solve(problem, model=network, effort=BUDGET)
    return found


def well_conditioned_instance(network, signature):
    """Of four, the one whose steps float32's last digit moves least in torch alone. On others it reaches percents."""
    problem = sample_problem(signature, 4, signature.objectives[-1]).replace(capacity=4 * signature.rf_chains)
    nudge = 1 + 1e-7 * torch.randn(problem.h.shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    nudged = problem.replace(h=problem.h * nudge)

    def values(instance):
        with pytest.MonkeyPatch.context() as patch:
            return [x for _, x in torch_steps(network, instance, signature, patch)]

    def sensitivity(number):
        pairs = zip(values(problem[number]), values(nudged[number]), strict=True)
        return max(((x - y).abs() / (x.abs() + x.abs().mean() / 100)).nan_to_num(0).max() for x, y in pairs)

    return problem[min(range(len(problem)), key=sensitivity)]


def c_steps(network, problem, signature, folder):
    for name, text in sources(network, signature).items():
        (folder / name).write_text(text)
    program = Path(__file__).with_name("probe.c")
    flags = ["-O0", "-DUNROLLED_LANES=4", "-shared", "-fPIC", "-I."]
    subprocess.run(["cc", *flags, program, "-lm", "-o", "probe.so"], cwd=folder, check=True)
    found = defaultdict(list)

    @ctypes.CFUNCTYPE(None, ctypes.c_char_p, ctypes.POINTER(ctypes.c_float), ctypes.c_size_t)
    def record(step, vectors, count):
        found[step.decode()] += np.ctypeslib.as_array(vectors, (count,))[::4].tolist()

    pointer = ctypes.c_void_p.in_dll(ctypes.CDLL(str(folder / "probe.so")), "record")
    pointer.value = ctypes.cast(record, ctypes.c_void_p).value
    # Four copies fill the four lanes, so that the first lane holds all RRHs and subcarriers.
    given, wanted, _design = calling.structures(copies := problem[[0] * 4])
    assert calling.Library(folder / "probe.so").run(given, wanted, calling.settings_of(BUDGET), 0, len(copies)) == 0
    return found


@pytest.mark.parametrize(
    "signature",
    [
        USUAL,
        ROBUST,
        FEW_BITS,
        WIDEBAND,
        MANY_RRHS,
        replace(EVERYTHING, phase_bits=None),
        ROBUST_MAX_MIN,
        replace(USUAL, subcarriers=2, user_antennas=2, streams=2, max_min=True, antenna_power=True),
        REDUCED,
        REDUCED_AND_GIVEN,
        LIMITED,
        replace(LEAST_POWER, users=3, user_antennas=1, streams=1, multivariate=False),
    ],
    ids=str,
)
def test_c_follows_torch_step_by_step(signature, tmp_path, monkeypatch):
    network = unrolled.load_model()
    problem = well_conditioned_instance(network, signature)
    theirs = c_steps(network, problem, signature, tmp_path)
    steps = torch_steps(network, problem, signature, monkeypatch)
    # The last step of L-BFGS needs no terms, gradient or direction, and C never computes those.
    names = [name for name, _ in steps] + [""] * 3
    ends = [n for n, name in enumerate(names) if name == "direction" and names[n + 3] != "gradient"]
    steps = [step for n, step in enumerate(steps) if not any(end - 2 <= n <= end for end in ends)]
    for number, (name, ours) in enumerate(steps):
        found, ours = torch.tensor(theirs[name][: ours.numel()]), ours.flatten()
        del theirs[name][: len(ours)]
        assert not found[ours == ABSENT].any(), f"step {number}, {name}: errors move while nothing is cancelled"
        found, ours = found[ours != ABSENT], ours[ours != ABSENT]
        # In the basis of the users' span, most entries are zero but for rounding.
        typical = ours[ours.abs() > 1e-6 * ours.abs().max()] if signature.reduced != signature else ours
        scale = ours.abs() + typical.abs().median()
        wrong = ((found - ours).abs() > 5e-3 * scale) | found.isnan()
        assert not wrong.any(), (
            f"step {number}, {name}: {wrong.nonzero()[:, 0].tolist()}, {found[wrong]}, {ours[wrong]}"
        )
    assert set(theirs) == {name for name, _ in steps} and not any(theirs.values())
