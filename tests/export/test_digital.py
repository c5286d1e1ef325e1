"""The C interface of the solver for fully digital problems."""

import ctypes
import math
import shutil
import subprocess

import numpy as np
import pytest
import scipy.io
from digital_problems import (
    ANTENNAS,
    USERS,
    assert_ratios,
    decibels,
    least_power,
    plain,
    power_of,
    rates_of,
    rayleigh,
    water_filled,
)

import unrolled
from unrolled import backends
from unrolled.export.c import calling
from unrolled.export.c.digital import DownlinkStruct
from unrolled.export.c.source import sources
from unrolled.network.signature import Signature

OK, BAD_CHANNEL, BAD_LIMIT, BAD_ARGUMENT, STOPPED, BAD_START, RATES_MISSED = 0, 1, 2, 3, 6, 7, 8
COUNT, UNWRITTEN = 70, -1
of_all_objectives = pytest.mark.parametrize("objective", ["sum_rate", "max_min", "min_power"])


class Call:
    """The arrays of a call of `unrolled_precode`, which a test may change before it runs."""

    def __init__(self, objective, snr_db=(20, 70)):
        rng = np.random.default_rng(31)
        self.h = rayleigh(rng, COUNT, USERS, ANTENNAS).astype(np.complex64)
        self.power, self.noise = decibels(rng, *snr_db, COUNT, 1), decibels(rng, -2, 2, COUNT, USERS)
        self.weights, self.start = decibels(rng, -8, 8, COUNT, USERS), None
        self.min_rates = rng.uniform(0.5, 2, (COUNT, USERS)) if objective == "min_power" else None
        signature = Signature.of(plain(self.h, 1.0, objective=objective, min_rates=self.min_rates))
        self.solver = backends.compiled(backends.shipped(), signature, needed=True)

    def run(self, note=None, byte=0, offset=0, lacking=0, first=0, count=COUNT, effort=0):
        """The returned status, each instance's, and W."""
        statuses, w = np.full(COUNT, UNWRITTEN, np.intc), np.full((COUNT, ANTENNAS, USERS), UNWRITTEN, np.complex64)
        given = DownlinkStruct(circuit_power=math.inf, status=statuses.ctypes.data)
        for name in ("h", "start", "power", "noise", "weights", "min_rates"):
            if (array := getattr(self, name)) is not None:
                setattr(given, name, array.ctypes.data)
                if array.ndim == 2:
                    setattr(given, f"{name}_stride", array.shape[1])
        memory = np.full(self.solver._bytes + offset - lacking, byte, np.uint8)[offset:]
        workspace = calling.workspace_in(memory, note)
        pointers = ctypes.addressof(workspace), ctypes.addressof(given), w.ctypes.data
        return self.solver._precode(*pointers, first, count, effort), statuses, w


@pytest.mark.parametrize("effort", [0, 1, 2])
@pytest.mark.parametrize("count", [1, COUNT])
def test_progress_rises_to_one_on_easy_instances_and_changes_nothing(effort, count):
    call, shares = Call("sum_rate", (30, 30)), []
    call.h[:], call.weights[:] = np.eye(USERS, ANTENNAS), 1
    status, _, w = call.run(lambda _, share: shares.append(share) or 0, count=count, effort=effort)
    assert status == OK and len(shares) >= count / call.solver.lanes
    assert shares == sorted(shares) and shares[0] >= 0 and shares[-1] == pytest.approx(1)
    np.testing.assert_array_equal(w, call.run(count=count, effort=effort)[2])


@of_all_objectives
@pytest.mark.parametrize("calls", [1, 2, 5])
def test_progress_stops_a_call_and_what_is_marked_as_done_is_right(objective, calls):
    call, shares = Call(objective), []
    status, statuses, w = call.run(lambda _, share: shares.append(share) or len(shares) >= calls)
    assert status == STOPPED and len(shares) == calls and (statuses == UNWRITTEN).any()
    np.testing.assert_array_equal(w[statuses == OK], call.run()[2][statuses == OK])


def test_a_call_that_is_stopped_in_its_last_tile_does_not_claim_success():
    status, statuses, w = Call("max_min", (20, 20)).run(lambda *_: 1, count=1)
    assert (status, statuses[0]) == (STOPPED, UNWRITTEN) or (status == OK and (w[0] != UNWRITTEN).all())


FAULTS = [("h", value, BAD_CHANNEL) for value in (math.nan, math.inf, complex(0, math.nan))]
FAULTS += [(name, value, BAD_LIMIT) for name in ("power", "noise") for value in (0, -1, math.nan)]
FAULTS += [("noise", math.inf, BAD_LIMIT), *(("weights", value, BAD_LIMIT) for value in (-1, math.nan, math.inf))]
FAULTS += [("start", value, BAD_START) for value in (math.nan, math.inf)]


@of_all_objectives
@pytest.mark.parametrize(("name", "value", "expected"), FAULTS)
def test_a_bad_instance_gets_its_status_and_zeros_and_leaves_the_others_alone(objective, name, value, expected):
    call, bad = Call(objective), np.isin(range(COUNT), [0, 5, 6, 33, COUNT - 1])
    if name == "start":
        call.start = rayleigh(np.random.default_rng(32), COUNT, ANTENNAS, USERS).astype(np.complex64)
    well, _, usual = call.run()
    getattr(call, name).reshape(COUNT, -1)[bad, -1] = value
    status, statuses, w = call.run()
    assert (well, status) == (OK, expected)
    np.testing.assert_array_equal(statuses, expected * bad)
    np.testing.assert_array_equal(w, np.where(bad[:, None, None], 0, usual))


def test_the_first_bad_instance_decides_the_returned_status():
    call = Call("sum_rate")
    call.h[3], call.weights[4], call.power[40] = math.nan, 0, math.inf
    status, statuses, _ = call.run()
    assert status == BAD_CHANNEL and statuses[[3, 4, 40]].tolist() == [BAD_CHANNEL, BAD_LIMIT, BAD_LIMIT]


@pytest.mark.parametrize("how", [{"lacking": 1}, {"effort": 3}, {"effort": -1}], ids=str)
def test_a_bad_argument_writes_nothing(how):
    status, statuses, w = Call("sum_rate").run(**how)
    assert status == BAD_ARGUMENT and (statuses == UNWRITTEN).all() and (w == UNWRITTEN).all()


@of_all_objectives
def test_only_the_instances_asked_for_are_written(objective):
    call, asked = Call(objective), np.isin(range(COUNT), range(9, 30))
    status, statuses, w = call.run(first=9, count=21)
    assert status == OK and (statuses == np.where(asked, OK, UNWRITTEN)).all()
    np.testing.assert_array_equal(w, np.where(asked[:, None, None], call.run()[2], UNWRITTEN))


@of_all_objectives
@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.parametrize(("byte", "offset"), [(0xFF, 0), (0x7F, 1), (0x41, 13)])
def test_the_workspace_needs_no_contents_and_no_alignment(objective, warm, byte, offset):
    call = Call(objective, (-20, 80))
    call.h[::7, 1], call.weights[::5, 2] = 0, 0
    call.start = call.run(effort=2)[2] if warm else None
    for found, usual in zip(call.run(byte=byte, offset=offset), call.run(), strict=True):
        np.testing.assert_array_equal(found, usual)


def test_missed_rates_have_their_status_unless_another_applies():
    call, short = Call("min_power"), np.arange(COUNT) % 3 == 0
    H = call.h / np.sqrt(call.noise)[..., None]
    call.power[:, 0] = least_power(H, call.min_rates) * np.where(short, 0.99, 1.01)
    status, statuses, w = call.run()
    assert status == RATES_MISSED and (statuses == RATES_MISSED * short).all()
    assert_ratios(power_of(w)[short], call.power[short, 0], 0.999, 1 + 1e-6)
    call.min_rates[-1, 0] = -1
    assert call.run()[0] == BAD_LIMIT


PROGRAM = r"""
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "unrolled.h"

static double uniform(void) {
    static unsigned state = 1;
    return ((state = state * 1664525u + 1013904223u) >> 8) / 16777216.0;
}

static double *drawn(size_t size, double low, double high) {
    double *values = malloc(size * sizeof *values);
    for (size_t i = 0; i < size; i++) values[i] = low + (high - low) * uniform();
    return values;
}

/* Every array has exactly its size. Each call runs in a workspace of zeros, and then in one of NaNs. */
int main(void) {
    const size_t count = 19, users = UNROLLED_USERS, rrhs = UNROLLED_RRHS, bytes = unrolled_precode_bytes(NULL);
    const size_t each = 2 * UNROLLED_SUBCARRIERS * users * rrhs * UNROLLED_ANTENNAS;
    const size_t channel = each * UNROLLED_USER_ANTENNAS, size = count * each * UNROLLED_STREAMS;
    double *h = drawn(count * channel, -1, 1), *power = drawn(count * rrhs, -2, 8), *noise = drawn(users, 0.5, 2);
    double *weights = drawn(count * users, 0.1, 3), *w[] = {drawn(size, 0, 0), drawn(size, 0, 0)};
    unsigned char *serving = malloc(count * users * rrhs), *memory = malloc(bytes + 1);
    for (size_t i = 0; i < count * rrhs; i++) power[i] = pow(10, power[i]);
    for (size_t i = 0; i < count * users * rrhs; i++) serving[i] = uniform() < 0.7;
    memset(h + 2 * channel, 0, channel / users * sizeof *h), h[4 * channel] = NAN, power[6 * rrhs] = -1;
    unrolled_problem problem = {
        .h = h, .power = {power, rrhs}, .noise = {noise, 0}, .weights = {weights, users}, .circuit_power = INFINITY,
    };
#if UNROLLED_LIMITED
    problem.serving = (unrolled_mask){serving, users * rrhs}, problem.antenna_power = problem.power;
    problem.min_rates = problem.weights;
#endif
    const unrolled_workspace workspace = {memory + 1, bytes, NULL, NULL};
    int failed = 0;
    for (int warm = 0; warm < 2; warm++) {
        for (int i = 0; i < 2; i++) {
            memset(memory, 255 * i, bytes + 1);
            const unrolled_precoders precoders = {w[i], warm ? w[i] : NULL, NULL, NULL};
            const int effort = warm ? UNROLLED_INSTANT : UNROLLED_FAST;
            const int status = unrolled_solve_digital(&workspace, &problem, &precoders, 0, count, effort);
            if (status != UNROLLED_BAD_CHANNEL) failed = printf("status %d\n", status);
        }
        for (size_t i = 0; i < size && !failed; i++)
            if (w[0][i] != w[1][i]) failed = printf("warm %d: instance %zu differs\n", warm, i * count / size);
    }
#if UNROLLED_RRHS == 1
    float *narrow = malloc(count * channel * sizeof *narrow), *out = malloc(size * sizeof *out);
    for (size_t i = 0; i < count * channel; i++) narrow[i] = (float)h[i];
    unrolled_downlink downlink = {
        .h = narrow, .power = problem.power, .noise = problem.noise, .weights = problem.weights,
        .circuit_power = INFINITY,
    };
#if UNROLLED_LIMITED
    downlink.antenna_power = problem.antenna_power, downlink.min_rates = problem.min_rates;
#endif
    for (int warm = 0; warm < 2; warm++, downlink.start = out)
        failed |= unrolled_precode(&workspace, &downlink, out, 0, count, UNROLLED_FAST) != UNROLLED_BAD_CHANNEL;
    free(narrow), free(out);
#endif
    free(h), free(power), free(noise), free(weights), free(w[0]), free(w[1]), free(serving), free(memory);
    return failed != 0;
}
"""
ODD_KINDS = {
    "five_by_seven": ((5, 1, 7), {}),
    "one_by_one": ((1, 1, 1), {"objective": "min_power", "min_rates": 1.0}),
    "everything": (
        (3, 6, 3, 1),
        {"objective": "max_min", "user_antennas": 2, "serving": 2, "antenna_power": 1.0, "min_rates": 0.1},
    ),
}


@pytest.mark.skipif(not shutil.which("gcc"), reason="gcc is not installed")
@pytest.mark.parametrize("kind", ODD_KINDS)
def test_odd_sizes_are_clean_under_the_sanitizers(tmp_path, kind):
    shape, system = ODD_KINDS[kind]
    problem = unrolled.Problem(rayleigh(np.random.default_rng(33), 1, *shape), shape[-1], capacity=math.inf, **system)
    texts = sources(backends.shipped(), Signature.of(problem).general) | {"main.c": PROGRAM}
    for name in ("unrolled.h", "precode.c", "main.c"):
        (tmp_path / name).write_text(texts[name])
    flags = ["-O0", "-Wno-psabi", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    for command in (["gcc", *flags, "main.c", "precode.c", "-lm", "-o", "main"], [tmp_path / "main"]):
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr


def test_precode_serves_the_ray_traced_drops(shared):
    H = scipy.io.loadmat(shared / "channels" / "raytraced_16x16.mat")["H"].T.conj()
    power, noise = 0.1, 1e-12
    W, scaled = unrolled.precode(H, power, noise, backend="c"), H / math.sqrt(noise)
    assert Signature.of(plain(H, power)).digital and W.shape == (100, 16, 16)
    assert_ratios(power_of(W), power, 0.999, 1 + 1e-6)
    found, gains = rates_of(scaled, W).sum(1), 1 / (abs(np.linalg.pinv(scaled)) ** 2).sum(1)
    assert_ratios(found, water_filled(gains, np.ones_like(gains), np.full(len(H), power)), 1)
    narrow = unrolled.precode(H.astype(np.complex64), power, noise, backend="c")
    assert_ratios(rates_of(scaled, narrow).sum(1), found, 0.999, 1.001)
    in_torch = unrolled.precode(H[:8], power, noise, backend="torch")
    assert_ratios(rates_of(scaled[:8], in_torch).sum(1), found[:8], 0.999, 1.001)
