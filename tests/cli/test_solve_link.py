import re

import pytest

import unrolled


def test_solve_prints_measured_beside_promised_rates(command, problem_file, tmp_path):
    keys = {"input": problem_file, "output": tmp_path / "d.npz", "method": "local_mmse", "symbols": 1200}
    assert "measured, " not in command("solve", **keys)
    text = command("solve", "iq_bits=[2,9]", simulate=True, modulation="qpsk", **keys)
    problem, design = unrolled.load_problem(problem_file), unrolled.load_design(tmp_path / "d.npz")
    table = {line[0]: line[1:] for line in (re.split(" {2,}", line) for line in text.splitlines())}
    assert float(table["promised"][0]) == pytest.approx(
        unrolled.evaluate(problem, design).sum_rate.mean().item(), abs=1e-4
    )
    for name, bits, load in (
        ("Gaussian quantization", None, "4.00"),
        ("iq_bits=2", 2, "4.67"),
        ("iq_bits=9", 9, "18.67"),
    ):
        expected = unrolled.simulate(problem, design, bits, "qpsk", symbols=1200).sum_rate.mean().item()
        assert float(table[f"measured, {name}"][0]) == pytest.approx(expected, abs=1e-4)
        assert table[f"measured, {name}"][2] == load
    assert command("solve", iq_bits=9, **keys).count("measured, ") == 1
    truncated = unrolled.simulate(problem, design, 2, symbols=1200, rounding="truncate").sum_rate.mean()
    assert re.search(f"iq_bits=2, truncated +{truncated:.4f}", command("solve", iq_bits=2, rounding="truncate", **keys))


@pytest.mark.parametrize(
    "key", ["iq_bits=0", "iq_bits=[]", "iq_bits=[4,x]", "modulation=bpsk", "symbols=5", "rounding=up"]
)
def test_a_bad_key_is_named_before_anything_is_solved(command, problem_file, tmp_path, key):
    text = command("solve", key, simulate=True, input=problem_file, output=tmp_path / "d.npz", fails=True)
    assert f"error: {key.partition('=')[0]} is" in text and "Solving" not in text and not (tmp_path / "d.npz").exists()
