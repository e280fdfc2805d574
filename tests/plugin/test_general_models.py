import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

import pyomo_pmp as pmp
from benchmarks.random_problems import plain_problem
from tests.support import by_pyomos_highs, example, icmp, objective, values, with_suffixes, worst_violation

LINEAR_OR_QUADRATIC = ["financial_planning", "pension_fund", "mean_cvar", "index_tracking"]


@pytest.mark.parametrize("name", [*LINEAR_OR_QUADRATIC, "trading_limits", "consumption"])
def test_examples_match_a_general_solver_in_value_and_in_unique_duals(name):
    model = with_suffixes(example(name))
    reference, ending = by_pyomos_highs(model) if name in LINEAR_OR_QUADRATIC else (model.clone(), None)
    if ending != "optimal":  # older releases of HiGHS give up on the pension fund
        assert pyo.check_optimal_termination(icmp(reference, method="ipopt"))
    assert pyo.check_optimal_termination(icmp(model)) and worst_violation(model) < 1e-7
    assert objective(model) == pytest.approx(objective(reference), rel=1e-7)
    unique = 0
    for row in list(model.dual.keys())[:12]:
        # A dual is unique where moving the row either way changes the optimum alike.
        written, slopes = row.expr, []
        for step in (1e-3, -1e-3):
            row.set_value((row.lb, row.body - step, row.ub))
            moved = model.clone()
            row.set_value(written)
            icmp(moved, tol=1e-10)
            slopes.append((objective(moved) - objective(reference)) / step)
        if slopes[0] == pytest.approx(slopes[1], rel=3e-3, abs=1e-5):
            unique += 1
            assert model.dual[row] == pytest.approx(reference.dual[reference.find_component(row)], rel=1e-4, abs=1e-6)
            assert model.dual[row] == pytest.approx(sum(slopes) / 2, rel=3e-3, abs=1e-4)
    assert unique


def test_financial_planning_has_the_published_optimum():
    icmp(model := example("financial_planning"))
    assert objective(model) == pytest.approx(-1.514085, abs=5e-7)
    assert model.first.extract_values() == pytest.approx({"stocks": 41.479272, "bonds": 13.520728}, abs=2e-6)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"utility": pmp.Power(3), "buy_cost": {0: 0.03}},
        {"utility": pmp.Exponential(0.02), "max_weight": 0.4},
        {"utility": pmp.MeanCVaR(0.5, 0.8), "cash_flow": {1: -3}},
        {"utility": pmp.Log()},
    ],
)
def test_both_models_of_a_portfolio_agree_with_the_arrays(changes, tmp_path):
    pmp.write_dat(problem := plain_problem(8).replace(**changes), path := tmp_path / "problem.dat")
    for model in (pmp.build_model(problem), example("portfolio").create_instance(str(path))):
        assert pyo.check_optimal_termination(icmp(model))
        assert objective(model) == pytest.approx(pmp.solve(problem).objective, rel=1e-7)


@pytest.fixture
def model(demo):
    return pmp.build_model(demo)


def test_changes_between_solves_are_seen(model, demo):
    solver = pyo.SolverFactory("icmp")

    def solved():
        return solver.solve(model).solver.path, pytest.approx(objective(model), abs=1e-6)

    free = solved()
    model.initial_cash = 50
    assert solved() == ("closed form", pmp.solve(demo.replace(initial_cash=50)).objective)
    model.initial_cash = 100
    model.holding[0, "SYN03"].fix(0.1)
    fixed = solved()
    assert fixed == ("general", objective(by_pyomos_highs(model)[0])) and model.holding[0, "SYN03"].value == 0.1
    model.holding[0, "SYN03"].unfix()
    model.cap = pyo.Constraint(expr=model.holding[0, "SYN03"] <= 0.1)
    assert solved() == ("general", fixed[1].expected) and fixed[1].expected < free[1].expected - 1e-3
    model.cap.deactivate()
    assert solved() == ("closed form", free[1].expected)


@pytest.mark.parametrize(
    "relation",
    [
        lambda m: m.buy[3, "SYN01"] <= 0.01,
        lambda m: m.buy[3, "SYN01"] == m.sell[3, "SYN02"],
        lambda m: m.cash[0] == 20,
        lambda m: m.wealth[100] >= 99,
    ],
)
def test_the_log_and_mann_name_the_constraint_that_rules_out_the_fast_path(model, relation, capsys):
    model.house_rule = pyo.Constraint(expr=relation(model))
    pyo.SolverFactory("icmp").solve(model, tee=True)
    assert "Path: general node blocks, because constraint house_rule " in capsys.readouterr().out
    with pytest.raises(pmp.UnsupportedModelError, match="constraint house_rule "):
        icmp(model, method="mann")


def test_ranged_free_and_redundant_rows_and_odd_variables(model, demo):
    model.unused, model.total = pyo.Var(bounds=(2, 3)), pyo.Var()
    model.floor = pyo.Var([1, 2])  # shared, though indexed like nodes
    model.ranged = pyo.Constraint(expr=(40, model.cash[0], 60))
    model.free = pyo.Constraint(expr=(None, model.wealth[80] + model.wealth[500], float("inf")))
    model.twice = pyo.Constraint(
        model.INNER, rule=lambda m, k: 3 * m.cash_balance[k].body == 3 * m.cash_balance[k].upper
    )
    model.floors = pyo.Constraint(model.LEAVES, rule=lambda m, k: m.floor[1 + k % 2] <= m.wealth[k])
    model.adding = pyo.Constraint(expr=model.total == sum(model.wealth.values()) / 512)
    model.expected_utility.expr += 0.01 * (model.floor[1] + model.floor[2] + model.total)
    assert pyo.check_optimal_termination(icmp(model)) and worst_violation(model) < 1e-7
    icmp(reference := model.clone(), method="ipopt")
    assert objective(model) == pytest.approx(objective(reference), rel=1e-7) and model.unused.value == 2


def test_the_parent_option_states_the_tree(model, demo):
    model.cap = pyo.Constraint(expr=model.holding[9, "SYN03"] + model.holding[0, "SYN03"] <= 0.2)
    parent = {node: int(above) for node, above in enumerate(demo.tree.parent) if above >= 0}
    icmp(model, parent=parent)
    assert objective(model) == pytest.approx(objective(by_pyomos_highs(model)[0]), rel=1e-7)
    right = objective(model)
    icmp(model, parent=parent | {9: 2})  # a wrong tree costs only time
    assert objective(model) == pytest.approx(right, rel=1e-7)
    with pytest.raises(pmp.DataError, match="cycle"):
        icmp(model, parent=parent | {0: 9})


def tiny(goal, sense=pyo.maximize):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(within=pyo.NonNegativeReals), pyo.Var(within=pyo.NonNegativeReals)
    m.budget = pyo.Constraint(expr=m.x + m.y == 2)
    m.goal = pyo.Objective(expr=goal(m.x, m.y), sense=sense)
    return m


@pytest.mark.parametrize(
    "goal",
    [
        lambda x, y: x + x * y - x**2 - 2 * y**2,
        lambda x, y: 0.5 * x**2 - (x - y) ** 2 * 0 - x * x + y / 3 + x,
        lambda x, y: pyo.sqrt(x) + 2 * pyo.log(1 + y),
        lambda x, y: -x * pyo.log(x) - 0.3 * y**4,
        lambda x, y: -pyo.log(1 + pyo.exp(3 * x - y)) + x - y**3,
        lambda x, y: -1 / (x + 0.1) - 2**-y,
        lambda x, y: 1 + y - 0.4 * abs(x - 1) - abs(y - 1) ** 1.5,
    ],
)
def test_smooth_objectives_match_a_search_along_the_budget_line(goal):
    from scipy.optimize import minimize_scalar

    icmp(model := tiny(goal))
    best = minimize_scalar(lambda x: -goal(x, 2 - x), bounds=(0, 2), options={"xatol": 1e-10})
    assert objective(model) == pytest.approx(-best.fun, rel=1e-7)


@pytest.mark.parametrize(
    "goal",
    [
        lambda x, y: x**2,
        lambda x, y: x * y,
        lambda x, y: -pyo.log(x),
        lambda x, y: pyo.exp(y) + x,
        lambda x, y: -((x - y) ** 3),
        lambda x, y: pyo.sin(x),
        lambda x, y: abs(x - 1),
        lambda x, y: -y * pyo.log(x),
        lambda x, y: pyo.log(x * y + 1),
    ],
)
def test_an_objective_that_is_not_known_to_be_concave_is_refused(goal):
    with pytest.raises(pmp.UnsupportedModelError, match="objective goal .*ipopt"):
        icmp(tiny(goal))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (
            lambda m: setattr(m.buy[0, "SYN01"], "domain", pyo.RangeSet(0, 10, 5)),
            r"variable buy\[0,SYN01\] .* domain",
        ),
        (
            lambda m: m.add_component("risk", pyo.Constraint(expr=m.cash[0] ** 2 >= 9)),
            "constraint risk must be convex",
        ),
        (lambda m: m.expected_utility.set_sense(pyo.minimize), "objective expected_utility must be convex"),
        (lambda m: m.add_component("one", pyo.SOSConstraint(var=m.cash, sos=1)), "one is a SOSConstraint"),
        (
            lambda m: m.add_component("either", Disjunction(expr=[[m.cash[0] == 0], [m.cash[0] == 9]])),
            "either.* is a Disjunct",
        ),
        (lambda m: m.add_component("second", pyo.Objective(expr=m.cash[0])), "second are both active"),
    ],
)
def test_refusals_name_the_component_and_leave_the_model_untouched(model, spoil, message):
    spoil(model)
    before = values(model)
    with pytest.raises(pmp.UnsupportedModelError, match=message):
        icmp(model)
    assert values(model) == before


@pytest.mark.parametrize(
    "relation",
    [
        lambda m: m.cash[1] == m.cash[2] + 5,
        lambda m: m.cash[9] + 30 <= m.wealth[500] - m.wealth[100],
        lambda m: sum(m.cash[k] for k in range(9, 73)) >= 64 * 90,
        lambda m: sum(m.wealth.values()) <= 512 * 100,
    ],
)
def test_rows_across_branches_are_solved_on_the_tree(model, relation):
    icmp(model)
    free = objective(model)
    model.tie = pyo.Constraint(expr=relation(model))
    results = icmp(model)
    assert pyo.check_optimal_termination(results) and results.solver.path == "general"
    icmp(reference := model.clone(), method="ipopt")
    assert objective(model) == pytest.approx(objective(reference), rel=1e-7) and objective(model) < free - 1e-4
    assert worst_violation(model) < 1e-7


def test_an_infeasible_model_names_rows_and_nodes(model):
    model.promise = pyo.Constraint(expr=model.cash[5] + model.holding[5, "SYN01"] >= 400)
    before, results = values(model), icmp(model)
    assert results.solver.termination_condition == "infeasible" and values(model) == before
    assert "promise at node 5" in results.solver.message


@pytest.mark.parametrize(
    "spoil",
    [
        lambda m: m.cash[0].fix(-1),
        lambda m: m.cash[0].setub(-1),
        lambda m: m.add_component("low", pyo.Constraint(expr=m.cash[0] <= -1)),
    ],
)
def test_clashing_bounds_are_infeasible(model, spoil):
    spoil(model)
    results = icmp(model)
    assert results.solver.termination_condition == "infeasible" and "cash[0]" in results.solver.message


@pytest.mark.parametrize("utility", [pmp.Quadratic(0), pmp.Log(), pmp.Power(0.5)])
def test_free_money_is_unbounded(utility):
    model = pmp.build_model(plain_problem(3, utility))
    model.cash_balance[0].deactivate()
    assert icmp(model).solver.termination_condition == "unbounded"


def test_missing_numbers_name_the_component(model):
    model.limit = pyo.Param(mutable=True)
    model.cap = pyo.Constraint(expr=model.limit * model.cash[0] <= 5)
    with pytest.raises(pmp.DataError, match="constraint cap "):
        icmp(model)


@pytest.mark.parametrize("size", [1e-15, 1e-9, 1e6, 1e9])
def test_an_unrelated_row_of_another_scale_changes_nothing(size):
    model = example("pension_fund")
    icmp(model)
    expected = objective(model)
    model.a, model.b = pyo.Var(within=pyo.NonNegativeReals), pyo.Var(within=pyo.NonNegativeReals)
    model.other = pyo.Constraint(expr=model.a + model.b == size)
    assert pyo.check_optimal_termination(icmp(model)) and objective(model) == pytest.approx(expected, rel=1e-7)
    model.node["now"].top_up.fix(0)
    model.impossible = pyo.Constraint(expr=sum(model.node["now"].amount.values()) >= 100.5)
    assert not pyo.check_optimal_termination(icmp(model))


@pytest.mark.parametrize("penalty", [1e4, 1e6, 1e8])
def test_an_unused_big_penalty_does_not_blunt_the_tolerance(penalty):
    model = example("financial_planning")
    model.gift = pyo.Var(within=pyo.NonNegativeReals)
    model.budget.set_value(sum(model.first.values()) == 55 + model.gift)
    model.utility.expr -= penalty * model.gift
    assert pyo.check_optimal_termination(icmp(model)) and objective(model) == pytest.approx(-1.514084643, rel=1e-7)


def test_free_variables_without_limits_are_unbounded():
    model = tiny(lambda x, y: x - y)
    model.x.domain = model.y.domain = pyo.Reals
    assert icmp(model).solver.termination_condition == "unbounded"


def test_a_negative_power_of_something_negative_is_refused():
    model = tiny(lambda x, y: -((x - 1) ** -2))
    with pytest.raises(pmp.UnsupportedModelError, match="may be negative"):
        icmp(model)


def test_a_bound_keeps_the_fast_path_only_while_it_does_not_bind(model):
    model.wealth.setlb(1e-6)
    assert icmp(model).solver.path == "closed form"
    model.wealth.setlb(99)
    assert icmp(model).solver.path == "general" and worst_violation(model) < 1e-7
    with pytest.raises(pmp.UnsupportedModelError, match=r"variable wealth\[\d+\] has a bound"):
        icmp(model, method="mann")
