"""Every status rests on a proof, whichever solver found it."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings

import pyomo_pmp as pmp
from benchmarks import general, reference_cases
from benchmarks.random_problems import plain_problem
from benchmarks.random_programs import small_case
from pyomo_pmp._log import Logger
from pyomo_pmp.plugin.reading.reader import read_model
from pyomo_pmp.program.checker import Checker
from pyomo_pmp.program.program import Multipliers
from tests.support import icmp, needs_shared, objective, program, seeds, values, with_suffixes, worst_violation

METHODS = ["auto", "highs", "ipopt"]


def outcome(model, **options):
    status = str(icmp(model, **options).solver.termination_condition)
    return pytest.approx(objective(model), rel=1e-7, abs=1e-9) if status == "optimal" else status


FREE, POSITIVE = (None, None), (0, None)
AWKWARD = {
    "two rows meet, and a bound is slack": (
        4,
        [(None, 9), FREE],
        lambda x, y: [x + y <= 5, x - y <= 3],
        lambda x, y: x,
    ),
    "bounds written as rows, at a degenerate corner": (
        6,
        [FREE, FREE],
        lambda x, y: [3 * x <= 6, y <= 2, x + y <= 4, x - y >= 0, x >= 0],
        lambda x, y: x + 2 * y,
    ),
    "a contradiction that looks small far out": (
        "infeasible",
        [POSITIVE, POSITIVE],
        lambda x, y: [x - y >= 1, 3 * y - 3 * x >= 1],
        lambda x, y: -x - 2 * y,
    ),
    "no point, but a ray": ("infeasible", [FREE, FREE], lambda x, y: [x + y >= 2, x + y <= 1], lambda x, y: x - y),
    "a point and a ray": ("unbounded", [FREE, POSITIVE], lambda x, y: [x - y <= 2, x + y >= 1], lambda x, y: x),
    "bounds of 1e20": (4, [(-1e20, 1e20), (0, 1)], lambda x, y: [x + y <= 3], lambda x, y: x + 2 * y),
    "more equalities than variables": (
        5,
        [POSITIVE, POSITIVE],
        lambda x, y: [x + y == 3, 2 * x + 2 * y == 6, x - y == 1],
        lambda x, y: 2 * x + y,
    ),
    "as many, but redundant": (
        6,
        [POSITIVE] * 2,
        lambda x, y: [x + y == 3, 2 * x + 2 * y == 6],
        lambda x, y: 2 * x + y,
    ),
    "crossed bounds": ("infeasible", [(2, 1), POSITIVE], lambda x, y: [x + y <= 9], lambda x, y: x + y),
    "a free variable split in two": (-1, [POSITIVE] * 3, lambda p, n, z: [p - n + z == -1], lambda p, n, z: p - n),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_little_programs(name, method):
    answer, *parts = AWKWARD[name]
    model = program(*parts)
    assert outcome(model, method=method) == answer
    assert values(model) == [None] * len(model.x) if isinstance(answer, str) else worst_violation(model) < 1e-8


WIDE_APART = {
    "fees beside a vast wealth": (
        "infeasible",
        [POSITIVE] * 3,
        lambda x, a, b: [x + a + b == 1e12, a + b >= 1, a + 2 * b <= 0.5],
        lambda x, a, b: x,
    ),
    "a small program beside it": (
        -2 / 3,
        [POSITIVE] * 3,
        lambda x, a, b: [x + a + b == 1e12, a + 2 * b >= 1, 2 * a + b >= 1],
        lambda x, a, b: -a - b,
    ),
    "a penalty that is never paid": (
        4e-4,
        [(0, 1)] * 3,
        lambda x, y, t: [x + y + t == 1],
        lambda x, y, t: 4e-4 * x + 2e-4 * y - 1e12 * t,
    ),
    "a budget as a square penalty": (
        -1 / 1.625,
        [POSITIVE] * 3,
        lambda x, y, z: [],
        lambda x, y, z: -(x**2 + 2 * y**2 + 8 * z**2) - 1e15 * (x + y + z - 1) ** 2,
    ),
    "a limit on variance in yen": (
        1.05e11,
        [POSITIVE] * 2,
        lambda x, y: [x + y == 1e11, 0.04 * x * x <= 1e20],
        lambda x, y: 1.1 * x + y,
    ),
    "bounds that stand for none": (
        "infeasible",
        [(-1e9, 1e9)] * 3,
        lambda x, y, z: [x + y + z == 1, x + y + z <= 0.9],
        lambda x, y, z: x + 2 * y,
    ),
    "a big M": (5e12, [POSITIVE, (0, 1)], lambda x, z: [x <= 1e14 * z], lambda x, z: 0.05 * x),
}


@pytest.mark.parametrize("name", WIDE_APART)
def test_numbers_that_are_many_powers_of_ten_apart(name):
    answer, *parts = WIDE_APART[name]
    assert outcome(program(*parts)) == answer


def test_where_floats_cannot_tell_the_end_is_a_stall():
    tiny_unit = program([POSITIVE] * 2, lambda x, y: [1e-13 * x + y <= 1], lambda x, y: 1e-13 * x + 0.5 * y)
    big_m = program(
        [POSITIVE] * 4,
        lambda x, y, z, w: [x + y == 1, x <= 1e15 * z, y <= 1e15 * w, z + w <= 1, w >= 1],
        lambda x, y, z, w: 2 * x + y,
    )
    assert outcome(tiny_unit) in (1, "minStepLength") and outcome(big_m) in (1, "minStepLength")


@pytest.mark.parametrize(
    ("answer", "most", "reward"),
    [
        (101, 1e12, lambda y: 1e-10 * y),
        (1.001, 1e6, lambda y: 1e-9 * y),
        ("unbounded", None, lambda y: 1e-9 * pyo.log(y)),
        ("unbounded", None, lambda y: 1e-9 * pyo.sqrt(y)),
    ],
)
def test_a_tiny_reward_counts_all_the_way_to_its_bound(answer, most, reward):
    model = program([(0, 1), (0, most)], lambda x, y: [x + y >= 1], lambda x, y: x + reward(y))
    found = read_model(model, Logger()).program
    tangents = found.terms.of(found.terms.forms @ (point := np.array([1.0, 2.0])))[1]
    assert not Checker(found).certify(point, Multipliers(np.zeros(1), tangents)).is_optimal(1e-8)
    assert outcome(model) == answer


def test_a_ray_is_no_proof_where_the_objective_has_no_value():
    model = program([POSITIVE] * 2, lambda x, y: [x <= 0], lambda x, y: pyo.log(x) + y)
    assert outcome(model) in ("infeasible", "minStepLength")


@pytest.mark.parametrize("far", [1e2, 1e9])
def test_far_bounds_do_not_set_the_size_of_variables_that_a_curved_row_limits(far):
    assert outcome(program([(-far, far)], lambda x: [pyo.exp(x) <= 2], lambda x: x)) == np.log(2)
    assert outcome(program([(-far, far)] * 2, lambda x, y: [x**2 + y**2 <= 2], lambda x, y: x + y)) == 2


def test_a_solution_far_beyond_the_constants_is_not_taken_for_a_contradiction():
    doubling = program(
        [POSITIVE] * 34, lambda *x: [x[0] >= 1, *(b >= 2 * a for a, b in zip(x, x[1:]))], lambda *x: -x[-1]
    )
    assert outcome(doubling) == -(2**33)
    wedge = program([POSITIVE] * 2, lambda x, y: [x - y >= 1, (1 + 1e-6) * y >= x], lambda x, y: -y)
    assert outcome(wedge) == -1e6


@settings(max_examples=250)
@given(seeds)
def test_small_programs_agree_with_highs_and_clarabel(seed):
    assert general.small_verdict(seed) in ("optimal", "infeasible", "unbounded")


@pytest.mark.parametrize("method", METHODS[1:])
@settings(max_examples=30)
@given(seed=seeds)
def test_the_other_solvers_are_never_wrong_on_them(method, seed):
    assert general.small_verdict(seed, method=method) in ("optimal", "infeasible", "unbounded", "stalled")


@settings(max_examples=50)
@given(seeds)
def test_badly_scaled_and_nearly_infeasible_trees(seed):
    assert general.tree_verdict(seed).startswith(("optimal", "infeasible", "unbounded"))


def test_a_feasible_set_thinner_than_the_dual_regularisation():
    assert general.tree_verdict(2317) == "optimal"


@settings(max_examples=150)
@given(seeds)
def test_duals_of_presolved_rows_close_the_gap(seed):
    case = small_case(seed)
    if not pyo.check_optimal_termination(icmp(model := with_suffixes(case.model()))):
        return
    x, duals = np.array(values(model)), np.array([model.dual[row] for row in model.rows.values()])
    reduced = case.linear - 2 * case.squares.T @ case.squares @ x - case.rows.T @ duals
    for price, level, (low, high) in ((duals, case.rows @ x, case.row_limits), (reduced, x, case.bounds)):
        assert np.abs(price) @ np.minimum(np.abs(np.where(price > 0, high, low) - level), 1) < 1e-5


@pytest.mark.parametrize("wealth", [1e-3, 1e5])
def test_utilities_at_every_node_whose_sizes_differ_by_many_powers_of_ten(wealth):
    problem = plain_problem(7, pmp.Log()).replace(initial_cash=wealth, initial_holding=0, max_weight=0.8)
    model, tree = pmp.build_model(problem), problem.tree
    stage = pmp.solve(problem).wealth["stage"]
    amounts = [(k, w, -1.5 * stage[k] - 0.5) for k, w in [*model.node_wealth.items(), *model.wealth.items()]]
    model.expected_utility.expr = sum(float(tree.path_probability[k]) * w**power / power for k, w, power in amounts)
    assert stage.max() > 1 and pyo.check_optimal_termination(icmp(model))
    icmp(reference := model.clone(), method="ipopt")
    assert objective(model) == pytest.approx(objective(reference), rel=1e-7)


@given(seeds)
def test_what_is_not_traded_is_exactly_zero(seed):
    problem = plain_problem(seed).replace(max_weight=0.6, cash_flow={1: -1})
    found = pmp.solve(problem)
    amounts = np.hstack([found.purchases, found.sales, found.holdings])
    assert found.gap <= 1e-8 and (amounts == 0).any() and not ((amounts != 0) & (amounts < 1e-7)).any()


@needs_shared
@pytest.mark.parametrize("name", ["fxm3_6", "pltexpA4_6", "sgpf5y3", "sgpf5y5", "stormG2_27", "watson32"])
def test_public_problems(name):
    model = pmp.read_smps(reference_cases.SHARED / f"smps/{name}.cor")
    results = icmp(model, parent=model.parent)
    assert pyo.check_optimal_termination(results) and results.solver.iterations <= 80
    assert objective(model) == pytest.approx(reference_cases.optima("smps/optima.json")[name], rel=1e-7)


@needs_shared
@pytest.mark.filterwarnings("ignore::pyomo_pmp.PmpWarning")
def test_the_reference_habits_and_mandates():
    source = reference_cases.mandates()
    for name, (build, answer) in reference_cases.script("habits").HABITS.items():
        assert outcome(build()) == answer, name
    for name, answer in reference_cases.optima("mandates.json")["small"].items():
        assert outcome(source.build(name, source.SIZES["small"])) == answer, name


@pytest.mark.parametrize("price", [1, 100, 1e4])
@pytest.mark.parametrize("power", [0.5, 0.9])
def test_a_root_whose_optimum_is_near_zero(power, price):
    best = (power / price) ** (1 / (1 - power))
    model = program(
        [POSITIVE] * 2, lambda x, y: [x + y <= 1], lambda x, y: x**power - price * x + 1e-3 * y - 1e-3 * (1 - x)
    )
    assert outcome(model) == best**power - price * best


@pytest.mark.parametrize("method", ["highs", "ipopt"])
def test_an_optimum_that_is_only_certified_beside_huge_numbers_is_warned_of(method):
    model = program([FREE] * 2, lambda x, y: [x + y <= 1e8], lambda x, y: -((x - 1e8) ** 2) - (y - 1) ** 2)
    with pytest.warns(pmp.PmpWarning, match="optimum may be up to"):
        results = icmp(model, method=method)
    assert results.problem.lower_bound <= -0.5 <= results.problem.upper_bound
