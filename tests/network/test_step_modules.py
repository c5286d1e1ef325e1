"""The manual's account of the step modules."""

import re
from pathlib import Path

import pytest

from unrolled.network.layer.step_sizes import PERCEPTRONS

MANUAL = Path(__file__).parents[2] / "docs" / "python.md"


@pytest.mark.parametrize("perceptron", PERCEPTRONS, ids=lambda each: each.name)
def test_the_manual_lists_the_outputs_in_order(perceptron):
    rows = re.findall(rf"^\| `{perceptron.name}`, (\d+) \|(.*)$", MANUAL.read_text(encoding="utf-8"), re.MULTILINE)
    (inputs, _), (outputs, names) = rows
    assert (int(inputs), int(outputs)) == (perceptron.inputs, len(perceptron.outputs))
    assert re.findall(r"`(\w+)`", names) == list(perceptron.outputs)
