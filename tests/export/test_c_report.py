"""`unrolled_report.c`, which the C and MATLAB exports share, against `evaluate` on designs that no solver returns."""

import ctypes
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from exported_solvers import LIMITED
from torch import Tensor

import unrolled
from unrolled.export.c.calling import DesignStruct, structures
from unrolled.export.c.source import sources
from unrolled.export.samples import sample_problem
from unrolled.network.signature import Signature
from unrolled.system.design import Design
from unrolled.system.problem import Problem

MEMBERS = ("sinr", "rates", "power", "fronthaul", "excess", "precoder", "combiner")
WIDE = Signature(2, 3, 4, 2, False, False, None, 2, user_antennas=3, streams=2, multivariate=True)
ESTIMATED = Signature(3, 2, 4, 2, True, True, None, 3)


def built(folder: Path, signature: Signature, compiler: str = "cc") -> ctypes.CDLL:
    if not shutil.which(compiler):
        pytest.skip(f"{compiler} is not installed")
    for name, text in sources(unrolled.load_model(), signature).items():
        (folder / name).write_text(text)
    flags = [compiler, "-std=c11", "-Wall", "-Wextra", "-Wpedantic", "-Werror"]
    subprocess.run([*flags, "-fsyntax-only", "example.c"], cwd=folder, check=True)
    subprocess.run([*flags, "-shared", "-fPIC", "unrolled_report.c", "-lm", "-o", "report.so"], cwd=folder, check=True)
    return ctypes.CDLL(str(folder / "report.so"))


def fill(library: ctypes.CDLL, problem: Problem, design: Design, first: int = 0, **outputs: Tensor) -> int:
    """Call `unrolled_evaluate` from instance `first` on, and return its status."""
    arrays = DesignStruct(**{name: array.data_ptr() for name, array in design.arrays().items()})
    report = (ctypes.c_void_p * len(MEMBERS))(*(outputs[n].data_ptr() if n in outputs else None for n in MEMBERS))
    span = map(ctypes.c_size_t, (first, len(problem) - first))
    return library.unrolled_evaluate(ctypes.byref(structures(problem)[0]), ctypes.byref(arrays), report, *span)


@pytest.mark.parametrize(("signature", "compiler"), [(WIDE, "gcc"), (ESTIMATED, "clang")], ids=["wide", "estimated"])
def test_the_report_is_pythons(tmp_path: Path, signature: Signature, compiler: str) -> None:
    library, problem = built(tmp_path, signature, compiler), sample_problem(signature, 3)
    design, source = structures(problem)[2], torch.Generator().manual_seed(0)
    for array in design.arrays().values():
        array.normal_(generator=source)
    design.quantization.copy_(0.1 * design.quantization @ design.quantization.mH)
    design.quantization[2, 1, 0] = 0
    report = unrolled.evaluate(problem, design)
    expected = {name: getattr(report, name) for name in MEMBERS if name not in ("excess", "precoder")}
    expected["precoder"] = design.precoder
    found = {name: torch.zeros(each.shape, dtype=each.dtype) for name, each in expected.items()}

    assert fill(library, problem, design, 1, **found) == 0
    for name, each in found.items():
        assert not each[0].any(), name
        torch.testing.assert_close(each[1:], expected[name][1:], rtol=1e-9, atol=1e-12)
    alone = torch.zeros_like(found["sinr"])
    assert fill(library, problem, design, sinr=alone) == 0
    torch.testing.assert_close(alone, report.sinr, rtol=1e-9, atol=1e-12)
    assert library.unrolled_evaluate(None, None, None, ctypes.c_size_t(0), ctypes.c_size_t(1)) == 3


@pytest.mark.parametrize("pooled", [False, True])
def test_the_further_limits_show_as_they_do_in_python(tmp_path: Path, pooled: bool) -> None:
    signature, count = replace(LIMITED, pooled=pooled), 12
    problem = sample_problem(signature, count)
    design = unrolled.solve(problem, effort=unrolled.Budget(1, 1, 2, 4))
    design = Design(design.rf.clone(), design.digital.clone(), design.quantization.clone())
    design.digital[:4, 0] *= 1.3
    design.quantization[:4, 0] *= 1.69
    design.rf[4] += 1
    design.digital[5] += 1e-3
    excess, report = torch.empty(count, 2, dtype=torch.float64), unrolled.evaluate(problem, design)
    assert fill(built(tmp_path, signature), problem, design, excess=excess) == 0
    assert (excess.amax(1) <= 1e-5).tolist() == report.feasible.tolist() == [b > 5 for b in range(count)]
    assert excess[:5].amax(1).tolist() == pytest.approx(torch.stack(list(report.excess.values())).amax(0)[:5].tolist())


def test_each_broken_constraint_shows_as_it_does_in_python(tmp_path: Path) -> None:
    signature, count = Signature(2, 3, 4, 2, False, False, 2, subarray=True, multivariate=True), 11
    capacity = torch.full((count, 3), 5.0)
    capacity[8:10] = torch.inf
    problem = sample_problem(signature, count).replace(power=10, capacity=capacity)
    design = Design(
        problem.wiring().cdouble().repeat(count, 3, 1, 1),
        torch.full((count, 3, 2, 2), 0.1, dtype=torch.complex128),
        0.1 * torch.eye(2, dtype=torch.complex128).repeat(count, 3, 1, 1),
    )
    design = replace(design, cancellation=design.rf.new_zeros(count, 3, 2, 3, 2))
    design.cancellation[:, 0, 1, 2, 0] = design.cancellation[:, 2, 0, 1, 1] = 0.1
    design.quantization[1] *= 100  # power
    design.quantization[2] /= 1000  # fronthaul
    design.quantization[3, 1, 1, 1] = 0  # singular
    design.rf[4, 2, 3, 1] *= 1.1  # modulus
    design.rf[5, 2, 3, 0] = 0.5  # wiring
    design.rf[6, 1, 0, 0] = 0.8 + 0.6j  # grid
    design.quantization[7, 0, 0, 1] = 0.01  # not Hermitian
    design.quantization[8] = 0  # singular, which an infinite capacity carries
    design.quantization[9, 0, 0, 0] = -0.1  # no covariance
    design.cancellation[10, 1, 0, 0, 0] = 0.1  # order

    excess, report = torch.empty(count, dtype=torch.float64), unrolled.evaluate(problem, design)
    assert fill(built(tmp_path, signature), problem, design, excess=excess) == 0
    assert (excess <= 1e-5).tolist() == report.feasible.tolist() == [b in (0, 8) for b in range(count)]
    assert excess[:9].tolist() == pytest.approx(torch.stack(list(report.excess.values())).amax(0)[:9].tolist())
