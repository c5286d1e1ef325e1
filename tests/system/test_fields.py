"""Wherever the fields of a problem are spelled out, they agree with their one declaration."""

import ctypes
import dataclasses
import inspect
import re
from importlib.resources import files

import pytest
import torch

import unrolled
from unrolled import InputError, Problem
from unrolled.cli.help import COMMANDS
from unrolled.export.c.calling import ProblemStruct
from unrolled.files import beside
from unrolled.system import checks
from unrolled.system.fields import FIELDS, LIMITS, MASKS, OPTIONAL_LIMITS, OTHER_UNITS, SETTINGS, Field
from unrolled.system.problem import Stacked

H = unrolled.random_channels(3, 3, 2, 4)


def test_the_signature_and_the_docstring_have_every_field():
    parameters = inspect.signature(Problem).parameters
    assert set(parameters) == {*FIELDS, *OTHER_UNITS}
    assert re.findall(r"^    (\w+): ", inspect.getdoc(Problem), re.MULTILINE) == list(parameters)
    assert {field.name for field in dataclasses.fields(Stacked)} == {"h", "error", *LIMITS, *OPTIONAL_LIMITS, *MASKS}
    for name in FIELDS.keys() - {"h", *OTHER_UNITS.values()}:
        assert parameters[name].default == FIELDS[name].default, name
    for name, value in Problem(H).arguments().items():
        assert FIELDS[name].since == 1 and (name == "h" or torch.as_tensor(value == FIELDS[name].default).all())


def test_each_key_has_its_help_and_default():
    text = (files("unrolled.conf") / "system.yaml").read_text(encoding="utf-8").split("# Generated")[0]
    comments = dict(re.findall(r"^  (\w+): null +# (.*)", text, re.MULTILINE))
    assert set(comments) == {*LIMITS, *OPTIONAL_LIMITS, *MASKS, *SETTINGS, *OTHER_UNITS}
    for field in (FIELDS[name] for name in LIMITS + OPTIONAL_LIMITS + MASKS + SETTINGS):
        default = "" if field.default is None else f" [{str(field.default).lower().removesuffix('.0')}]"
        assert comments[field.name].startswith(field.help) and comments[field.name].endswith(default)
        assert all(choice in field.help for choice in field.choices)
        assert field.kind == "number" or f".{field.name}=" in COMMANDS["solve"]


def test_the_c_header_has_the_struct_that_python_fills():
    header = (files("unrolled.export.c") / "parts" / "unrolled.h").read_text(encoding="utf-8")
    body = re.search(r"\{([^{}]*)\} unrolled_problem;", re.sub(r"/\*.*?\*/", "", header, flags=re.DOTALL))[1]
    members = []
    for kind, name in re.findall(r"^ +(.*?)(\w+);", body, re.MULTILINE):
        members.append((name, ctypes.c_double if kind == "double " else ctypes.c_void_p))
        members += [(f"{name}_stride", ctypes.c_size_t)] * kind.startswith("unrolled_")
    assert members == ProblemStruct._fields_
    # Solvers that are already built read these.
    assert [getattr(ProblemStruct, name).offset // 8 for name in ("weights", "rf", "error")] == [7, 10, 11]


@pytest.mark.parametrize(("axes", "shape", "item"), [("", (), "instance"), ("KR", (4, 2), "user and RRH")])
def test_a_limit_may_have_any_axes(axes, shape, item):
    field = Field("limit", "limit", 1.0, "", axes)

    def checked(value):
        return checks.checked(field, value, {"B": 3, "K": 4, "R": 2}, H.device)

    for shared in (2.0, [2], torch.ones(shape)):
        assert checked(shared).shape == shape and not field.by_instance(checked(shared))
    for own in (torch.ones(3, *shape), torch.ones(3, *[1] * len(shape))):
        assert checked(own).shape == (3, *shape) and field.by_instance(checked(own))
    with pytest.raises(InputError, match=f"one per {item}"):
        checked([1] * 5)


@pytest.mark.parametrize("changes", [{}, {"phase_bits": 1}, {"connection": "subarray"}])
def test_a_fully_digital_problem_with_error_needs_no_analog_stage(changes, tmp_path):
    error = 0.1 * unrolled.random_covariances(3, 3, 2, 4)
    problem = Problem(H, 4, error=error, **changes)
    design = unrolled.solve(problem)
    report = unrolled.evaluate(problem, design)
    assert report.feasible.all() and (report.rates <= unrolled.evaluate(problem, design, true_channel=H).rates).all()
    stated = Problem(H, 4, rf=torch.eye(4).expand(3, 2, 4, 4), error=error, connection="subarray")
    assert report.objective.mean() > 0.98 * unrolled.evaluate(stated, unrolled.solve(stated)).objective.mean()

    assert unrolled.evaluate(problem, unrolled.Design(-design.rf, design.digital, design.quantization)).feasible.all()
    assert problem[:1].replace(error=None, rf_chains=2).rf is None
    unrolled.save_problem(tmp_path / "p.npz", problem)
    loaded = unrolled.load_problem(tmp_path / "p.npz")
    assert torch.equal(loaded.error, problem.error) and not loaded.rf_given


def test_the_file_reader_knows_each_fields_kind():
    assert set(beside._PER_USER) - set(OTHER_UNITS) == {name for name in FIELDS if FIELDS[name].axes == "K"}
    assert set(beside._TEXT) == {name for name in SETTINGS if FIELDS[name].choices}
