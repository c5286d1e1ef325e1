"""The shipped network and the reference on the cases of `benchmarks/`, by the independent scorer."""

import numpy as np
import pytest
from stored_cases import assert_floors_are_met, assert_reference_reaches_the_paper

import unrolled
from benchmarks import scorer
from benchmarks.catalogue import stored_case, stored_cases

WIDER = ["single_link", "fair_crowd", "max_min_exact", "multivariate_max_min", "everything"]
LIMITS = ["coordinated", "unequal_rrhs", "pooled", "min_power", "min_power_exact", "all_limits"]
COMPILED = [*stored_cases("large"), *(f"wider/{name}" for name in WIDER), *(f"limits/{name}" for name in LIMITS)]
BETWEEN = ["seven_rrhs", "nine_rrhs", "crowd_two_antennas", "fair_uneven", "one_bit"]


@pytest.mark.parametrize("name", stored_cases("standard"))
def test_the_shipped_network_meets_its_targets(command, tmp_path, name):
    assert_floors_are_met(stored_case(name), command, tmp_path)


@pytest.mark.parametrize("name", COMPILED)
def test_the_compiled_network_meets_its_targets(command, tmp_path, name):
    assert_floors_are_met(stored_case(name), command, tmp_path, compile=True)


@pytest.mark.parametrize("name", BETWEEN)
def test_the_shipped_network_meets_its_targets_between_those_sizes(name):
    case = stored_case(f"between/{name}")
    problem = unrolled.load_problem(case.path)
    for effort in ("instant", "fast"):
        design = unrolled.solve(problem, effort=effort, backend="c")
        assert unrolled.evaluate(problem, design).feasible.all()
        assert case.misses(effort, case.score(design.numpy().arrays())) == []


@pytest.mark.parametrize("name", ["one_chain", "energy"])
def test_the_reference_reaches_the_papers_algorithm(command, tmp_path, name):
    assert_reference_reaches_the_paper(stored_case(f"standard/{name}"), command, tmp_path)


def test_a_weak_design_and_an_infeasible_one_fail_the_gates():
    case = stored_case("standard/paper")
    design = unrolled.solve(unrolled.load_problem(case.path), "mrt").numpy().arrays()
    assert [miss.split()[1] for miss in case.misses("fast", case.score(design))] == ["bcd", "mean"]
    assert "fast: infeasible" in case.misses("fast", case.score(design | {"digital": 1.01 * design["digital"]}))


def test_the_scorer_has_the_fronthaul_load_where_the_quantization_is_nearly_singular():
    """The beam lies along an eigenvector of Ω, so its load is log₂(1 + 1 / 1e-8), whatever the other eigenvalue is."""
    basis = np.array([[0.6, -0.8], [0.8, 0.6]])
    design = {"rf": np.ones((2, 2)), "digital": basis[:, :1], "quantization": basis * [1e-8, 1e-18] @ basis.T}
    problem = {"h": np.ones((1, 1, 1, 2)), "rf_chains": 2, "power": 10, "capacity": 27, "noise": 1}
    problem |= {"weights": np.ones(1), "objective": "sum_rate"}
    found = scorer.score(problem, {name: x[None, None] for name, x in design.items()})
    assert found.feasible and found.fronthaul.item() == pytest.approx(np.log2(1 + 1e8), abs=1e-6)
