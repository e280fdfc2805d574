"""Units, scaled rows, round-off and fixed variables change no status and no optimum."""

import json
import warnings

import pyomo.environ as pyo
import pytest
from hypothesis import example, given, settings

import pyomo_pmp as pmp
from benchmarks import hard_kinds, reference_cases, rewritten
from benchmarks.random_problems import plain_problem
from tests.support import ROOT, icmp, needs_shared, objective, seeds

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_pmp.PmpWarning")
PROVEN = "optimal", "infeasible", "unbounded"


def test_rewritten_models_keep_their_answers():
    assert [found for found in map(rewritten.verdict, range(250)) if found not in PROVEN] == []


def test_a_speck_beside_fixed_variables_changes_no_status():
    """It is a coefficient, by which a huge value would meet its row; a limit; and a variance under a root."""
    assert [*map(rewritten.verdict, (3234, 9825, 13438, 78000))] == ["infeasible", *["optimal"] * 3]


@settings(max_examples=60)
@given(seeds)
@example(2813)  # its multipliers are so large that their round-off would hide the gap
def test_a_wrong_scaling_can_only_cost_a_stall(seed):
    assert rewritten.verdict(seed, has_random_scaling=True) in (*PROVEN, "stalled")


@pytest.mark.parametrize("kind", hard_kinds.KINDS, ids=lambda kind: kind.__name__)
def test_the_kinds_that_are_hardest_on_an_interior_point(kind):
    assert {kind(seed) for seed in range(2 if kind is hard_kinds.growing_chain else 8)} == {"right"}


@pytest.mark.parametrize(("utility", "wealth"), [(pmp.Exponential(0.01), 250_000), (pmp.Power(36), 1e9)])
def test_a_cap_that_does_not_bind_leaves_a_steep_utilitys_optimum_as_it_is(utility, wealth):
    problem = plain_problem(3, utility).replace(initial_cash=wealth, initial_holding=0)
    free, capped = pmp.solve(problem), pmp.solve(problem.replace(max_weight=0.999), fallback=False)
    assert free.status == capped.status == "optimal"
    assert capped.certainty_equivalent == pytest.approx(free.certainty_equivalent, rel=1e-8)
    assert capped.purchases.iloc[0].tolist() == pytest.approx(free.purchases.iloc[0].tolist(), abs=1e-5 * wealth)


@pytest.mark.parametrize("cap", [None, 0.999])
def test_an_objective_that_floats_cannot_hold_is_warned_of(cap):
    problem = plain_problem(3, pmp.Exponential(0.01)).replace(initial_holding=0, max_weight=cap)
    model = pmp.build_model(problem.replace(initial_cash=250_000))
    with pytest.warns(pmp.PmpWarning, match="objective expected_utility is beyond the range of floats"):
        assert pyo.check_optimal_termination(icmp(model))
    with warnings.catch_warnings():
        warnings.simplefilter("error", pmp.PmpWarning)
        assert pyo.check_optimal_termination(icmp(pmp.build_model(problem.replace(initial_cash=2500))))


def solved_again_with_its_first_stage_fixed(path):
    model = pmp.read_smps(path)
    assert pyo.check_optimal_termination(icmp(model))
    first = objective(model)
    (root,) = set(model.parent.values()) - set(model.parent)
    today = [each for each in model.component_data_objects(pyo.Var) if each.index()[0] == root]
    for variable in today:
        variable.fix()
    assert today and pyo.check_optimal_termination(icmp(model)) and objective(model) == pytest.approx(first, rel=1e-7)


def test_a_first_stage_may_be_fixed_at_our_own_optimum():
    solved_again_with_its_first_stage_fixed(ROOT / "data/planning.cor")


@needs_shared
@pytest.mark.parametrize("name", ["fxm3_6", "sgpf5y3", "stormG2_27", "watson32"])
def test_also_in_public_problems(name):
    solved_again_with_its_first_stage_fixed(reference_cases.SHARED / f"smps/{name}.cor")


@needs_shared
def test_the_reference_traps():
    source = reference_cases.script("traps")
    for name, (build, answer) in source.TRAPS.items():
        status = str(icmp(model := build()).solver.termination_condition)
        assert (pytest.approx(objective(model), rel=1e-7, abs=1e-9) if status == "optimal" else status) == answer, name
    found = pmp.solve(pmp.read_dat(reference_cases.SHARED / "min_variance_stall.dat"), fallback=False)
    assert found.status == "optimal"
    assert pyo.check_optimal_termination(icmp(model := source.vanishing_utility())) and model.cash[0].value > 249_000


@needs_shared
def test_the_smaller_of_maros_and_meszaross_programs():
    folder, build = reference_cases.SHARED / "qps", reference_cases.script("qps").build
    for name, answer in json.loads((folder / "optima.json").read_text()).items():
        if (path := folder / f"{name}.mat").stat().st_size < 10_000 and name != "YAO":
            with warnings.catch_warnings():
                warnings.filterwarnings("error", ".*peak")
                assert pyo.check_optimal_termination(icmp(model := build(path))), name
            assert objective(model) == pytest.approx(answer, rel=1e-6, abs=1e-6), name
