"""Models that are convex by the rules of composition, their twins that are not, and the advice in refusals."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import example, given, settings
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from pyomo.environ import Expr_if, exp, log, sqrt

import pyomo_pmp as pmp
from benchmarks.random_problems import plain_problem
from benchmarks.reference_cases import script
from pyomo_pmp._log import Logger
from pyomo_pmp.plugin.memory import Memory
from pyomo_pmp.plugin.model_forms import ModelForms
from pyomo_pmp.plugin.reading.reader import read_model
from pyomo_pmp.reductions.convexity.reduction import Convexified
from tests.plugin.compositions import BOX, Composed, any_expression, boxed, huber, largest, smallest, value_at
from tests.plugin.test_convex_models import COVARIANCE, icmp, solved
from tests.support import needs_shared, objective, seeds, values, with_suffixes

GROSS = [[1.35, 0.8, 1.05], [0.85, 1.5, 1.0], [1.1, 1.2, 1.04], [0.95, 0.85, 1.01]]


def fund(write):
    """Three assets and four scenarios. `write` returns the objective, and then any rows. `v` has no bounds."""
    m = with_suffixes(pyo.ConcreteModel())
    m.x, m.w, m.s = pyo.Var(range(3), bounds=(0, None)), pyo.Var(range(4)), pyo.Var(bounds=(0, None))
    m.total, m.v = pyo.Var(), pyo.Var()
    m.adding, m.budget = pyo.Constraint(expr=m.total == sum(m.x.values())), pyo.Constraint(expr=m.total <= 2)
    m.valuation = pyo.Constraint(range(4), rule=lambda m, k: m.w[k] == sum(g * m.x[i] for i, g in enumerate(GROSS[k])))
    m.mean = pyo.Expression(expr=mean(m, lambda w: w))
    m.risk = pyo.Expression(expr=sum(float(COVARIANCE[i, j]) * m.x[i] * m.x[j] for i in m.x for j in m.x))
    goal, *rows = write(m)
    m.goal, m.row = (
        pyo.Objective(expr=goal, sense=pyo.maximize),
        pyo.Constraint(range(len(rows)), rule=dict(enumerate(rows))),
    )
    return m


def mean(m, of):
    return sum(0.25 * of(w) for w in m.w.values())


def equivalent(m):
    return mean(m, lambda w: w**-3) ** (-1 / 3)


def entropic(parts, aversion):
    return -log(sum(exp(-aversion * part) / len(parts) for part in parts)) / aversion


SMOOTH = {
    "cone": lambda m: (m.mean, m.risk <= 0.13**2 * m.total**2),
    "cone from the left": lambda m: (m.mean, 3 * (0.13 * sum(m.x.values())) ** 2 >= 3 * m.risk),
    "cone of a defined variance": lambda m: (m.mean, 2 * m.v == m.risk, m.v <= 0.01 * m.total * m.total),
    "cone with a negative head": lambda m: (m.mean + 0.5 * m.v, m.v <= 0, m.risk + 0.1 <= m.v**2),
    "norm defined by its square": lambda m: (m.mean - 0.5 * m.s, m.s**2 == m.risk),
    "rotated cone": lambda m: (m.mean - 2 * m.s, m.risk <= 3 * m.s * m.total),
    "hyperbola": lambda m: (m.mean, m.x[0] * m.x[2] >= 0.2),
    "quadratic over linear": lambda m: (m.mean - 2 * m.risk / m.total,),
    "squares over linear": lambda m: (m.mean, sum(x**2 / m.total for x in m.x.values()) <= 0.5 * m.total),
    "defined variance over linear": lambda m: (m.mean + m.v / -m.total, m.v == 2 * m.risk),
    "root of a defined variance": lambda m: (m.mean - sqrt(0.3 * m.s), m.s == m.risk),
    "root through two definitions": lambda m: (m.mean - 0.5 * sqrt(m.v), m.v == 3 * m.s, m.s == m.risk),
    "entropic risk": lambda m: (entropic(list(m.w.values()), 3),),
    "entropic limit": lambda m: (m.mean, entropic(list(m.w.values()), 5) >= 2.03),
    "nested": lambda m: (entropic([entropic([m.w[0], m.w[1]], 2), entropic([m.w[2], m.w[3]], 4), 2.1], 3),),
    "log of a defined sum": lambda m: (m.mean - log(m.v), m.v == mean(m, lambda w: exp(-3 * w))),
    "ratio": lambda m: (m.mean, m.x[1] / m.total <= 0.3),
    "ratio with two limits": lambda m: (m.mean, (0.2, m.x[2] / m.total, 0.5), (0.1, m.x[1] / m.total, 0.5)),
    "ratios added": lambda m: (m.mean, m.x[0] / m.total + m.x[1] / m.total == 0.6),
    "band on a weight": lambda m: (m.mean, 3 * abs(m.x[1] / m.total - 0.3) <= 0.15),
    "band that binds below": lambda m: (m.mean, -abs(m.x[2] / m.total - m.x[0] / m.total - 0.1) >= -0.05),
    "chance constraint": lambda m: (m.mean, 2.7 * m.risk <= (1.7 - m.mean) ** 2, m.mean >= 1.7),
    "cone with a sign from a row": lambda m: (m.mean - m.v / 2, m.risk <= m.v**2, m.v >= m.total / 100),
    "ratio to a volatility": lambda m: (m.mean, (m.mean - m.total) / sqrt(m.risk) >= 0.4),
    "variance over a square": lambda m: (m.mean, m.risk / m.total**2 <= 0.02),
    "certainty equivalent": lambda m: (2 * equivalent(m) - 1,),
    "defined certainty equivalent": lambda m: (3 * m.v, 2 * m.v == equivalent(m)),
    "floor on it": lambda m: (m.mean, equivalent(m) >= 2.07),
    "geometric mean": lambda m: (pyo.prod(w**0.25 for w in m.w.values()),),
    "yearly growth": lambda m: ((exp(mean(m, log)) / 2) ** 0.2 - 1,),
    "square of a mean root": lambda m: (mean(m, sqrt) ** 2,),
    "falling function": lambda m: (-log(m.risk), m.mean >= 2),
    "exp of a quadratic over linear": lambda m: (m.mean, -exp(m.risk / m.total) >= -1.04),
    "impact": lambda m: (m.mean - 0.1 * sum(x * (0.1 + sqrt(4 * x)) for x in m.x.values()),),
    "powers": lambda m: (m.mean - 0.1 * (exp(1.5 * log(m.x[0])) + m.x[1] ** 2 / sqrt(m.x[1]) + m.x[2] * abs(m.x[2])),),
    "products of roots": lambda m: (sqrt(m.x[0] * m.x[1]) + m.x[1] ** 0.25 * m.x[2] ** 0.75 + log(m.x[0] * m.x[2]),),
    "utility of a concave wealth": lambda m: (mean(m, lambda w: log(w - 3 * m.risk)),),
}


@pytest.mark.parametrize("method", ["auto", "ipopt"])
@pytest.mark.parametrize("name", SMOOTH)
def test_the_point_and_its_duals_meet_the_optimality_conditions_by_pyomos_derivatives(name, method):
    results = solved(m := fund(SMOOTH[name]), method=method, tol=1e-9)
    assert objective(m) <= results.problem.upper_bound + 1e-12 < objective(m) + 1e-7
    variables, rows = list(m.component_data_objects(pyo.Var)), list(m.component_data_objects(pyo.Constraint))
    lagrangian = m.goal.expr - sum(m.dual[row] * row.body for row in rows)
    slopes = differentiate(lagrangian, wrt_list=variables, mode=Modes.reverse_numeric)
    assert slopes == pytest.approx([m.rc[variable] for variable in variables], abs=2e-4)
    for row in rows:
        assert abs(m.dual[row]) < 1e-6 or abs(m.dual[row] * (row.uslack() if m.dual[row] > 0 else row.lslack())) < 1e-6
    assert max(abs(m.dual[row]) for row in m.row.values()) > 1e-3 if len(m.row) else True


def kinked(w):
    return Expr_if(w >= 2.1, w, Expr_if(w >= 1.9, 2.1 + 2 * (w - 2.1), 1.7 + 5 * (w - 1.9)))


def gains(m):
    return [sum((g - 1) * m.x[i] for i, g in enumerate(gross)) for gross in GROSS]


def with_cash(m, rate):
    return [rate * m.x[2] + a * m.x[0] + b * m.x[1] for a, b, _ in GROSS]


def average(m):
    return sum(p * r for p, r in zip([0.3, 0.2, 0.25, 0.25], with_cash(m, 1.01)))


NEAR = 1.01 + 1e-9
KINKED = {
    "worst case": lambda m: (smallest(*m.w.values()),),
    "shortfall": lambda m: (mean(m, lambda w: w - 2 * largest(2.1 - w, 0)),),
    "largest holding": lambda m: (m.mean, (0, largest(*m.x.values()), 0.8)),
    "semideviation": lambda m: (m.mean - sqrt(mean(m, lambda w: smallest(w - 2.1, 0) ** 2)),),
    "semideviation by if": lambda m: (m.mean - sqrt(mean(m, lambda w: Expr_if(w < m.mean, (w - m.mean) ** 2, 0))),),
    "a scenario that never loses": lambda m: (m.mean - 3 * sum(smallest(g, 0) ** 2 for g in gains(m)),),
    "the same, defined": lambda m: (m.mean - m.v**2 - m.risk, m.v == smallest(gains(m)[2], 0)),
    "cash that cancels": lambda m: (sum(Expr_if(r <= average(m), r, average(m)) for r in with_cash(m, 1.01)),),
    "cash that nearly cancels": lambda m: (sum(Expr_if(r <= average(m), r, average(m)) for r in with_cash(m, NEAR)),),
    "semivariance": lambda m: (mean(m, lambda w: w - Expr_if(w <= 2.1, (2.1 - w) * (2.1 - w), 0) * 3),),
    "huber": lambda m: (mean(m, lambda w: w - huber(w - 2.1, 0.1)),),
    "three pieces": lambda m: (mean(m, kinked),),
    "log continued by a line": lambda m: (mean(m, lambda w: Expr_if(w >= 2, log(w / 2), w - 2)),),
    "larger by if": lambda m: (m.mean - Expr_if(m.risk >= 0.1 * m.x[0], m.risk, 0.1 * m.x[0]),),
    "range": lambda m: (m.mean - Expr_if(pyo.inequality(0.5, m.x[1], 1), 0, (abs(m.x[1] - 0.75) - 0.25) ** 2),),
    "tax": lambda m: (mean(m, lambda w: log(w - 0.4 * largest(w - 2, 0))),),
}


@pytest.mark.parametrize("method", ["auto", "ipopt"])
@pytest.mark.parametrize("name", KINKED)
def test_no_point_near_or_far_beats_the_optimum_of_a_kinked_model(name, method):
    solved(m := fund(KINKED[name]), method=method)
    best, x, rng = objective(m), np.array([each.value for each in m.x.values()]), np.random.default_rng(0)
    for reach in np.geomspace(1e-3, 1, 100):
        other = np.maximum(x + reach * rng.normal(size=3), 0)
        other *= 2 / max(other.sum(), 2)
        for variable, level in zip([*m.x.values(), *m.w.values()], [*other, *(GROSS @ other)]):
            variable.value = float(level)
        assert objective(m) <= best + 1e-7 or min(row.slack() for row in m.row.values()) < 0


@needs_shared
def test_the_reference_spellings():
    for name, (build, answer) in script("spellings").SPELLINGS.items():
        solved(model := build())
        assert objective(model) == pytest.approx(answer, rel=1e-7), name


@needs_shared
def test_a_sharp_softplus_on_a_tree_is_within_its_smoothing_of_the_kink():
    """max(t, 0) ≤ log(1 + exp(5 t)) / 5 ≤ max(t, 0) + log(2) / 5."""
    found = []
    for penalty in lambda t: largest(t, 0), lambda t: log(1 + exp(5 * t)) / 5:
        f = script("mandates").Fund(script("mandates").SIZES["small"])
        goal = f.expected(lambda k, m=f.model, penalty=penalty: m.final[k] - 3 * penalty(110 - m.final[k]))
        f.model.goal = pyo.Objective(expr=goal, sense=pyo.maximize)
        solved(f.model)
        found.append(objective(f.model))
    assert 0 < found[0] - found[1] < 3 * math.log(2) / 5


@given(seeds)
@example(75)  # a log-sum-exp of two, on which Newton's steps diverge without the cone's barrier
def test_random_compositions_agree_with_a_cone_program(seed):
    solved((composed := Composed(seed)).model)
    assert objective(composed.model) == pytest.approx(composed.optimum(), rel=5e-7, abs=5e-7)


@settings(max_examples=100)
@given(seeds)
def test_any_expression_that_is_accepted_is_convex_along_segments_and_solved_right(seed):
    rng, m = np.random.default_rng(seed), boxed()
    body = rng.choice([-1, 1]).item() * any_expression(rng, m.x, rng.integers(1, 4))
    m.goal = pyo.Objective(expr=body + sum(rng.uniform(-1, 1) * x for x in m.x.values()))
    try:
        results = icmp(m)
    except pmp.PmpError:
        assert set(values(m)) == {None}
        return
    points = rng.uniform(*BOX.T, (60, 3))
    ends, middles = (
        np.array([value_at(m, m.goal, x) for x in each]) for each in (points, (points[1:] + points[:-1]) / 2)
    )
    chords = (ends[1:] + ends[:-1]) / 2
    assert (np.isnan(chords) | (middles <= chords + 1e-9 * (1 + np.abs(chords)))).all(), str(body)
    if pyo.check_optimal_termination(results):
        assert not (ends < results.problem.lower_bound - 1e-9).any(), str(body)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda m: (m.mean, m.risk <= m.v**2), "would make it a cone, but .* may be negative"),
        (lambda m: (m.mean, m.risk <= (m.total - 1) ** 2), "would make it a cone"),
        (lambda m: (m.mean, m.risk <= (m.mean - 1.7) ** 2, m.mean >= 1.6), "would make it a cone"),
        (lambda m: (m.mean, m.risk <= (m.mean - 1.7) ** 2, m.mean + m.s >= 1.7), "would make it a cone"),
        (lambda m: (m.mean, m.risk <= m.v**2, m.v <= m.total), "would make it a cone"),
        (lambda m: (m.mean, abs(m.x[1] / m.total - 0.3) >= 0.05), "is a ratio"),
        (lambda m: (m.mean, (0.01, abs(m.x[1] / m.total - 0.3), 0.05)), "is a ratio"),
        (lambda m: (m.mean, m.risk <= m.v * m.total), "would make it a cone"),
        (lambda m: (m.mean, m.risk <= m.total**2 + 1), "no cone"),
        (lambda m: (m.mean, m.risk <= m.total**2 + m.s**2), "wrong curvature"),
        (lambda m: (m.mean, m.risk >= m.total**2 / 50), "wrong curvature"),
        (lambda m: (m.mean, m.x[0] * m.x[1] <= 0.2), "wrong curvature"),
        (lambda m: (m.mean + m.s, m.s**2 == m.risk), "non-linear equality"),
        (lambda m: (m.mean + m.risk / m.total,), "quadratic over a denominator"),
        (lambda m: (m.mean - m.risk / (1 + m.s**2),), "falls, it needs a concave one"),
        (lambda m: (m.mean - (m.risk - 1) / m.total,), "numerator may change its sign"),
        (lambda m: (m.mean, m.x[0] / m.total + m.x[1] / m.s <= 1), "is a ratio"),
        (lambda m: (m.mean, m.x[0] / m.total <= m.s), "is a ratio"),
        (lambda m: (m.mean, m.mean / sqrt(m.risk) <= 9), "inside a ratio"),
        (lambda m: (m.mean / m.v,), "is a ratio"),  # bounds on v would only lead to this refusal
        (lambda m: (m.mean + sqrt(m.s), m.s == m.risk), "abs or a norm"),
        (lambda m: (m.mean + log(mean(m, exp)),), "log-sum-exp"),
        (lambda m: (m.mean - log(exp(m.w[0]) + exp(m.w[1]) - 1),), "wrong curvature"),
        (lambda m: (m.mean - exp(-m.risk),), "applies exp to a concave expression"),
        (lambda m: (largest(*m.w.values()),), "max or min"),
        (lambda m: (m.mean - largest(sqrt(m.s), 1),), "applies max or min to a concave expression"),
        (lambda m: (equivalent(m) - m.s,), "wrong curvature"),
        (lambda m: (-equivalent(m),), "falls, it needs a concave one"),
        (lambda m: (mean(m, log) ** 2,), "wrong curvature"),
        (lambda m: (m.mean, equivalent(m) <= 2), "rises|falls"),
        (lambda m: (m.s * sqrt(m.s) - m.mean,), "wrong curvature"),
        (lambda m: (m.x[0] ** 0.75 * m.x[1] ** 0.5 - m.mean,), "wrong curvature: a product of powers"),
        (lambda m: (m.mean - m.x[0] * sqrt(m.x[1]),), "a product of powers"),
        (lambda m: (m.mean - m.x[0] * m.x[1],), "wrong curvature.* Check its sense"),  # no objective is a cone
        (
            lambda m: (sum(Expr_if(r <= average(m), r, 1.001 * r - 0.001 * average(m)) for r in with_cash(m, NEAR)),),
            "max",
        ),
        (lambda m: (Expr_if(m.s <= 1, m.s, 2 * m.s - 1),), "max or min"),
        (lambda m: (Expr_if(m.s <= 1, m.s, Expr_if(m.s <= 2, 1, m.s - 1)),), "kinks in both directions"),
        (lambda m: (-Expr_if(m.s <= 1, m.s**2, m.s),), "wrong curvature"),
        (lambda m: (Expr_if(m.s >= 1, sqrt(m.s - 1), 0),), "no finite value or slope"),
    ],
)
def test_twins_that_are_not_convex_are_refused_with_the_step_that_failed(write, message):
    with pytest.raises(pmp.UnsupportedModelError, match=rf"^(constraint row\[0\]|objective goal) .*({message})"):
        icmp(model := fund(write))
    assert set(values(model)) == {None}


def quadratic(m, matrix):
    return sum(float(matrix[i, j]) * m.x[i] * m.x[j] for i in m.x for j in m.x)


def clipped(matrix):
    w, vectors = np.linalg.eigh(matrix)
    return vectors * w.clip(0) @ vectors.T


def many(m):
    m.y = pyo.Var(range(2002), bounds=(0, 1))
    return list(zip(m.y.values(), list(m.y.values())[1:]))


PAIRWISE = 0.04 * np.array([[1, 0.9, 0.9], [0.9, 1, 0.55], [0.9, 0.55, 1]])
TWO_FACTORS = (LOADINGS := np.array([[0.213, 0.057], [0.171, -0.249], [0.088, 0.036]])) @ LOADINGS.T
ADVICE = [  # its words, a model that gets it, and that model once it is followed
    ("sense and signs", lambda m: (m.mean + m.risk,), lambda m: (m.mean - m.risk,)),
    *(
        ("bounds that show it", write, lambda m, write=write: (m.v.setlb(0), write(m))[1])
        for write in (
            lambda m: (m.mean - m.v / 2, m.risk <= m.v**2),
            lambda m: (m.mean - m.v, m.risk <= m.v * m.total),
            lambda m: (m.mean - m.v, m.risk / m.v <= 1),
            lambda m: (m.mean - m.v**3, m.v >= m.x[1] - m.x[0]),
            lambda m: (sqrt(m.v * m.x[0]) + m.mean - m.v,),
        )
    ),
    (
        "multiples of 1/16",
        lambda m: (m.mean + m.x[0] ** 0.3 * m.x[1] ** 0.7,),
        lambda m: (m.mean + m.x[0] ** (5 / 16) * m.x[1] ** (11 / 16),),
    ),
    ("max with 0", lambda m: (m.mean - (m.risk - 0.1) ** 2,), lambda m: (m.mean - largest(m.risk - 0.1, 0) ** 2,)),
    ("min with 0", lambda m: (-abs(log(m.w[0])) - m.risk,), lambda m: (-abs(smallest(log(m.w[0]), 0)) - m.risk,)),
    ("inequality .* from above", lambda m: (m.mean, m.risk == 0.04), lambda m: (m.mean, m.risk <= 0.04)),
    (
        "inequality .* from below",
        lambda m: (m.mean, sqrt(m.x[2]) == 0.5 + m.x[1] ** 2),
        lambda m: (m.mean, sqrt(m.x[2]) >= 0.5 + m.x[1] ** 2),
    ),
    (
        "more digits",
        lambda m: (m.mean, quadratic(m, TWO_FACTORS.round(3)) <= 0.03 * m.total**2),
        lambda m: (m.mean, quadratic(m, TWO_FACTORS.round(9)) <= 0.03 * m.total**2),
    ),
    (
        "negative eigenvalues to zero",
        lambda m: (m.mean, quadratic(m, PAIRWISE) <= 0.03 * m.total**2),
        lambda m: (m.mean, quadratic(m, clipped(PAIRWISE)) <= 0.03 * m.total**2),
    ),
    (
        "one square or one product",
        lambda m: (m.mean - m.s, m.risk <= m.s * m.x[0] + m.s * m.x[1]),
        lambda m: (m.mean - m.s, m.risk <= m.s * (m.x[0] + m.x[1])),
    ),
    (
        "sum of squares",
        lambda m: (m.mean - sum(a * a - 2 * a * b + b * b for a, b in many(m)),),
        lambda m: (m.mean - sum((a - b) ** 2 for a, b in many(m)),),
    ),
    (
        "constraint of its own",
        lambda m: ((m.mean - m.total) / sqrt(m.risk),),
        lambda m: (m.mean - m.total, (m.mean - m.total) / sqrt(m.risk) >= 0.4),
    ),
    ("Multiply it out", lambda m: (m.mean, m.x[1] / m.total <= 1 / m.total), lambda m: (m.mean, m.x[1] <= 1)),
    (
        "Shift a branch",
        lambda m: (Expr_if(m.w[0] <= 2, m.w[0], m.w[0] / 2),),
        lambda m: (Expr_if(m.w[0] <= 2, m.w[0], m.w[0] / 2 + 1),),
    ),
    (
        "MaxExpression or MinExpression",
        lambda m: (Expr_if(m.w[0] <= m.w[1], Expr_if(m.w[0] <= 2, m.w[0], 2), Expr_if(m.w[1] <= 2, m.w[1], 2)),),
        lambda m: (smallest(m.w[0], m.w[1], 2),),
    ),
]


@pytest.mark.parametrize(("advice", "before", "after"), ADVICE, ids=[each[0] for each in ADVICE])
def test_following_the_advice_in_a_refusal_solves_the_model(advice, before, after):
    with pytest.raises(pmp.UnsupportedModelError, match=advice):
        icmp(fund(before))
    solved(fund(after))


def test_a_sign_follows_the_bounds_and_the_parameters_from_one_solve_to_the_next():
    def write(m):
        m.cap, m.floor = pyo.Param(initialize=0.3, mutable=True), pyo.Param(initialize=0, mutable=True)
        m.v.setlb(m.floor)
        return m.mean - abs(m.v) / 2, m.risk <= m.v**2, m.x[1] / m.total <= m.cap

    m, solver = fund(write), pyo.SolverFactory("icmp")
    solver.solve(m)
    first, size = objective(m), m.v.value
    m.floor = -9
    with pytest.raises(pmp.UnsupportedModelError, match="may be negative"):
        solver.solve(m)
    m.v.setub(0)
    assert solver.solve(m).solver.rows_read == 0
    assert (objective(m), m.v.value) == pytest.approx((first, -size), rel=1e-4)
    m.cap = 0.1
    assert solver.solve(m).solver.rows_read == 1 and m.x[1].value == pytest.approx(0.2)


def test_a_rising_function_keeps_the_closed_form_and_has_its_bound_in_its_own_terms(capsys):
    m = with_suffixes(pmp.build_model(problem := plain_problem(4, pmp.Log())))
    m.expected_utility.expr, expected = -exp(m.expected_utility.expr), math.exp(pmp.solve(problem).objective)
    m.expected_utility.sense = pyo.minimize
    results = pyo.SolverFactory("icmp").solve(m, tee=True)
    assert results.solver.path == "closed form" and f"{-expected:.3f}"[:-1] in capsys.readouterr().out
    assert [results.problem.lower_bound, results.problem.upper_bound] == pytest.approx([-expected] * 2, rel=1e-7)


@pytest.mark.parametrize(
    ("goal", "ending"),
    [
        (lambda m: exp(m.s + sqrt(m.s)), "unbounded"),
        (lambda m: -sqrt(exp(-m.s) + exp(-2 * m.s)), "minStepLength"),
        (lambda m: 1 / sqrt(m.risk + m.s**2), "minStepLength"),
    ],
)
def test_an_outer_function_with_no_maximum_is_never_optimal(goal, ending):
    assert icmp(fund(lambda m: (goal(m),))).solver.termination_condition in (ending, "maxIterations")


def test_a_ratio_that_only_zero_over_zero_would_meet_is_never_optimal():
    """The best ratio of this fund is 0.43."""
    results = icmp(m := fund(lambda m: (m.mean, (m.mean - m.total) / sqrt(m.risk) >= 0.48)))
    assert not pyo.check_optimal_termination(results) and set(values(m)) == {None}


def test_the_last_check_is_on_the_expression_as_it_was_written(monkeypatch):
    """A point that is off by a little meets no row of the program any worse, if the program is not asked."""
    exact = Convexified.point
    for write in SMOOTH["entropic limit"], SMOOTH["rotated cone"], KINKED["largest holding"], SMOOTH["geometric mean"]:
        model = fund(write)
        shift = np.array([-1e-5, 2e-5, -1e-5]) if len(model.row) else np.array([-0.1, 0.1, 0])
        move = np.concatenate([shift, GROSS @ shift, np.zeros(2)])
        monkeypatch.setattr(Convexified, "point", lambda *given, move=move: (x := exact(*given)) + move[: len(x)])
        assert not pyo.check_optimal_termination(icmp(model))


def test_a_cone_whose_factors_differ_widely_is_solved():
    solved(m := fund(lambda m: (m.mean - 1e7 * m.s, m.risk <= 1e7 * m.s * m.total)))
    solved(plain := fund(lambda m: (m.mean - m.risk / m.total,)))
    assert objective(m) == pytest.approx(objective(plain), rel=1e-7)


def test_pyomo_can_evaluate_a_simplified_term_at_a_holding_of_zero():
    for cost in lambda x: exp(1.5 * log(x)), lambda x: x**2 / sqrt(x):
        solved(m := fund(lambda m, cost=cost: (m.mean - m.x[2] - 0.01 * cost(m.x[2]),)))
        assert m.x[2].value < 1e-9


def test_added_variables_sit_at_the_node_where_their_arguments_meet():
    m, parent = pyo.ConcreteModel(), {k: (k - 1) // 3 for k in range(1, 13)}
    m.w = pyo.Var(range(13), bounds=(0, 9))
    m.flow = pyo.Constraint(parent, rule=lambda m, k: m.w[k] <= (1 + k / 20) * m.w[parent[k]])

    def value(k):
        return m.w[k] if k > 3 else entropic([value(j) for j in parent if parent[j] == k], 1 + k)

    m.goal = pyo.Objective(expr=value(0) - sum(largest(m.w[k] - 5, 0) for k in range(4, 13)), sense=pyo.maximize)
    blocks = ModelForms(read_model(m, Logger()), None, Logger(), Memory(), lambda: None).blocks
    counts = np.bincount([int(blocks.label(node)) for node in blocks.node_of[13:]]).tolist()
    # A leaf has its max and its share of a log-sum-exp. Its parent has that function, its value, and a share in turn.
    assert counts == [1] + [3] * 3 + [2] * 9


def test_an_infeasible_model_names_the_row_with_the_nested_function():
    message = icmp(fund(lambda m: (m.mean, smallest(*(sqrt(w) for w in m.w.values())) >= 2))).solver.message
    assert message.startswith("Infeasible") and message.count("row[0]") == 1
