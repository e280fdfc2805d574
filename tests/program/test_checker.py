"""Each clause of the checker has a bad proof that it alone rejects, beside a twin that passes."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_pmp._log import Logger
from pyomo_pmp.plugin.reading.reader import read_model
from pyomo_pmp.program.checker import Checker
from pyomo_pmp.program.program import Multipliers
from tests.support import program

FREE, POSITIVE, TOL = (None, None), (0, None), 1e-8

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def checker(bounds, rows, goal=lambda *x: sum(x)):
    return Checker(read_model(program(bounds, rows, goal), Logger()).program)


def floats(values):
    return np.array(values, dtype=float)


def multipliers(found, rows, arguments=()):
    """A norm's are given by variable, since the reader may put its parts in any order."""
    if len(norms := found.sums.norms):
        arguments = norms.forms @ floats(arguments)
    return Multipliers(floats(rows), floats(arguments))


def norm(x, y):
    return pyo.sqrt(x**2 + y**2)


FEASIBILITY = {
    "a row's upper limit": ([FREE] * 2, lambda x, y: [x + y <= 1], [0.5, 0.5], [0.5, 0.5 + 1e-7]),
    "a row's lower limit": ([FREE] * 2, lambda x, y: [x + y >= 1], [0.5, 0.5], [0.5, 0.5 - 1e-7]),
    "a row in tiny units": ([FREE] * 2, lambda x, y: [1e-9 * x + 1e-9 * y <= 1e-9], [0.5, 0.5], [0.5, 0.5 + 1e-7]),
    "a term in a row": ([FREE] * 2, lambda x, y: [pyo.exp(x) + y <= 1], [0, 0], [1e-6, 0]),
    "a cone": ([FREE] * 3, lambda x, y, t: [norm(x, y) <= t], [3, 4, 5], [3, 4.00001, 5]),
    "a bound": ([(0, 1), FREE], lambda x, y: [x + y <= 9], [1, 0], [1 + 1e-12, 0]),
    "a term's domain": ([FREE] * 2, lambda x, y: [(x - y) ** 1.5 <= 9], [1, 1], [1, 1.00001]),
    "a value that is no number": ([FREE] * 2, lambda x, y: [x + y <= 1], [0, 0], [np.nan, 0]),
    "a contradiction seen from far out": ([FREE] * 2, lambda x, y: [x - y >= 1], [1e3 + 1, 1e3], [1e12, 1e12]),
}


@pytest.mark.parametrize("clause", FEASIBILITY)
def test_a_point_must_meet(clause):
    bounds, rows, good, bad = FEASIBILITY[clause]
    found = checker(bounds, rows)
    assert found.violation(floats(good)) <= 1e-9 < found.violation(floats(bad))


BUDGET = [POSITIVE] * 2, lambda x, y: [x + y <= 1], lambda x, y: 2 * x + y
DISC = [FREE] * 2, lambda x, y: [norm(x, y) <= 5], lambda x, y: 3 * x + 4 * y
# Every bad point is feasible. Each side is a point, the multipliers of the rows, and those of the arguments.
OPTIMALITY = {
    "a row with a multiplier binds": (BUDGET, ([1, 0], [2]), ([0.9, 0], [2])),
    "a variable with a cost is at its bound": (BUDGET, ([1, 0], [2]), ([0.9, 0.1], [2])),
    "no variable has a reward left": (BUDGET, ([1, 0], [2]), ([0, 1], [1])),
    "a multiplier has its row's sign": (
        ([(0, 2)], lambda x: [x >= 1], lambda x: x),
        ([2], [0]),
        ([1], [1]),
    ),
    "a free variable is balanced": (
        ([FREE] * 2, lambda x, y: [x + y <= 2, x - y <= 0], lambda x, y: x + 0.999 * y),
        ([1, 1], [0.9995, 0.0005]),
        ([0, 2], [0.9995, 0]),
    ),
    "a tiny reward counts all the way": (
        ([(0, 1), (0, 1e12)], lambda x, y: [x + y >= 1], lambda x, y: x + 1e-10 * y),
        ([1, 1e12], [0]),
        ([1, 2], [0]),
    ),
    "a norm's multipliers are in the dual cone": (DISC, ([3, 4], [5], [-3, -4]), ([0, 0], [0], [-3, -4])),
    "a norm's multipliers point at its parts": (DISC, ([3, 4], [5], [-3, -4]), ([4, 3], [5], [-3, -4])),
    "a term's multiplier is its slope": (
        ([POSITIVE], lambda x: [x <= 9], lambda x: pyo.log(x) - x),
        ([1], [0], [1]),
        ([2], [0], [1]),
    ),
    "missing a row within the tolerance gains nothing": (
        ([FREE] * 2, lambda x, y: [x - y <= 1, y <= 1e4], lambda x, y: 1e3 * (x - y) + 1e-3 * y),
        ([1e4 + 1, 1e4], [1e3, 1e-3]),
        ([1e4 + 1 - 0.009 + 1.5e-5, 1e4 - 0.009], [1e3, 1e-3]),
    ),
    "some slope is within the range of floats": (
        ([(0, 1e4)], lambda x: [x <= 700], lambda x: -pyo.exp(-x)),
        None,
        ([699], [0], [0]),
    ),
    "a drifting point does not widen its tolerance": (
        ([FREE] * 2, lambda x, y: [x - y <= 1], lambda x, y: x - y),
        ([1, 0], [1]),
        ([1e11 + 0.5, 1e11], [1]),
    ),
}


@pytest.mark.parametrize("clause", OPTIMALITY)
def test_an_optimum_needs_that(clause):
    parts, good, bad = OPTIMALITY[clause]
    found = checker(*parts)
    if good:
        assert found.certify(floats(good[0]), multipliers(found, *good[1:])).is_optimal(TOL)
    certificate = found.certify(floats(bad[0]), multipliers(found, *bad[1:]))
    assert certificate.is_feasible(TOL) and not certificate.is_optimal(TOL)


def gap_between(low, high):
    return [FREE] * 2, lambda x, y: [x + y >= low, x + y <= high]


def disc_beside(edge):
    return [FREE] * 2, lambda x, y: [norm(x, y) <= 1, x >= edge]


# Each side is a model and its multipliers. Every bad side is feasible, but for round-off.
INFEASIBILITY = {
    "the limits contradict each other": ((gap_between(2, 1), [-1, 1]), (gap_between(1, 2), [-1, 1])),
    "the variables cancel": ((gap_between(2, 1), [-1, 1]), (gap_between(1, 1), [-1.001, 1])),
    "each multiplier has its row's sign": ((gap_between(2, 1), [-1, 1]), (gap_between(1, 2), [1, -1])),
    "some multiplier is not zero": ((gap_between(2, 1), [-1, 1]), (gap_between(1, 2), [0, 0])),
    "it is more than round-off": ((gap_between(0.3001, 0.3), [-1, 1]), (gap_between(0.1 + 0.2, 0.3), [-1, 1])),
    "it is more than a speck beside the other constants": (
        (([POSITIVE] * 2, lambda x, y: [x <= -1e-6, x + y >= 1]), [1, 0]),
        (([POSITIVE] * 2, lambda x, y: [x <= -5e-17, x + y >= 1]), [1, 0]),
    ),
    "bounds are taken at their best": (
        (([(0, 1)] * 2, lambda x, y: [x + y >= 3]), [-1]),
        (([(0, 2)] * 2, lambda x, y: [x + y >= 3]), [-1]),
    ),
    "a norm's multipliers are in the dual cone": (
        (disc_beside(2), [1, -1], [-1, 0]),
        (disc_beside(0.9), [0.5, -1], [-1, 0]),
    ),
    "a term is replaced by a true tangent": (
        (([FREE], lambda x: [x**2 <= 1, x >= 1.1]), [1, -2], [-2]),
        (([FREE], lambda x: [x**2 <= 1, x >= 0.9]), [1, -2], [-2]),
    ),
}


@pytest.mark.parametrize("clause", INFEASIBILITY)
def test_a_contradiction_needs_that(clause):
    sides = [(checker(*parts), given) for parts, *given in INFEASIBILITY[clause]]
    good, bad = (found.contradiction(multipliers(found, *given)) for found, given in sides)
    assert good is not None and bad is None


def test_bounds_must_cross_by_more_than_round_off():
    crossed, touching = (checker([(low, 0.3), FREE], lambda x, y: [x + y <= 1]) for low in (0.31, 0.1 + 0.2))
    assert crossed.crossed_limits()[1].tolist() == [0] and not len(touching.crossed_limits()[1])


RAYS = {
    "keeps the bounds": ([FREE, POSITIVE], lambda x, y: [x + y >= 0], lambda x, y: x, [1, 0], [2, -1]),
    "keeps the rows": ([FREE] * 2, lambda x, y: [x - y <= 2], lambda x, y: x, [1, 1], [1, 0.999]),
    "keeps the cones": ([FREE] * 3, lambda x, y, t: [norm(x, y) <= t], lambda x, y, t: x, [3, 4, 5], [3, 4, 4.99]),
    "raises the objective": ([FREE] * 2, lambda x, y: [x - y <= 2], lambda x, y: x, [1, 1], [0, 1]),
    "moves no square": ([FREE] * 2, lambda x, y: [x + y >= 0], lambda x, y: x - y**2, [1, 0], [1, 1e-3]),
    "raises a utility without a ceiling": (
        [POSITIVE] * 2,
        lambda x, y: [x + y >= 0],
        lambda x, y: pyo.log(x) - pyo.exp(-y),
        [1, 0],
        [0, 1],
    ),
}


@pytest.mark.parametrize("clause", RAYS)
def test_a_ray(clause):
    *parts, good, bad = RAYS[clause]
    found = checker(*parts)
    assert found.is_ray(floats(good)) and not found.is_ray(floats(bad)) and not found.is_ray(0 * floats(good))
