"""The MEX file's own scoring, on designs that no solver would return."""

import ctypes
import subprocess
from dataclasses import replace

import pytest
import torch

import unrolled
from unrolled.export.c import compiler
from unrolled.export.c.calling import DesignStruct, structures
from unrolled.export.matlab.folder import contents
from unrolled.export.samples import sample_problem
from unrolled.network.signature import Signature
from unrolled.system.design import Design


def test_each_broken_constraint_shows_as_it_does_in_python(tmp_path):
    signature = Signature(2, 3, 4, 2, False, False, 2, subarray=True, multivariate=True)
    texts = contents(unrolled.load_model())
    for name in ("report.c", "report.h", "unrolled.h"):
        (tmp_path / name).write_text(texts[f"private/{name}"])
    macros = [f"-DUNROLLED_{name.upper()}={int(value or 0)}" for name, value in vars(signature).items()]
    flags = ["-Wall", "-Wextra", "-Werror", "-shared", "-fPIC", "-o", "report.so"]
    subprocess.run([*compiler.find_compiler(), *macros, *flags, "report.c", "-lm"], cwd=tmp_path, check=True)

    count = 8
    problem = sample_problem(signature, count).replace(power=10, capacity=5)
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
    design.cancellation[7, 1, 0, 0, 0] = 0.1  # order

    arrays = {name: getattr(design, name).data_ptr() for name in ("rf", "digital", "quantization", "cancellation")}
    outputs = [torch.empty(count, size, dtype=torch.float64) for size in (48, 4, 2, 3, 3, 1)]
    pointers = (ctypes.c_void_p * len(outputs))(*(each.data_ptr() for each in outputs))
    given, wanted = ctypes.byref(structures(problem)[0]), ctypes.byref(DesignStruct(**arrays))
    assert not ctypes.CDLL(str(tmp_path / "report.so")).unrolled_report(given, wanted, pointers, ctypes.c_size_t(count))
    report, excess = unrolled.evaluate(problem, design), outputs[-1][:, 0]
    assert (excess <= 1e-5).tolist() == report.feasible.tolist() == [True] + [False] * 7
    assert excess[:7].tolist() == pytest.approx(torch.stack(list(report.excess.values())).amax(0)[:7].tolist())
