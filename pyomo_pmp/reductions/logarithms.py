"""A steep utility, restated in logarithms so that no number leaves the range of floats.

Let the objective be minus the mean of exp(g) over its terms, where each g is linear or affine in a logarithm. Then

    maximise c - mean(u),   subject to   c + g - log u ≤ 0

has the same optimal points, at which the objective is -exp(-c). These rows have the barrier of the exponential cone,
so one step may change g by any amount. Newton's method on exp(g) itself gains about one in a step.
"""

from dataclasses import fields, replace

import numpy as np
from scipy import sparse

from ..program.conic import Conic, SeparableTerms
from ..program.program import OBJECTIVE, Curve, Program
from ..program.tree import NodeBlocks
from .scaling import Units, power_of_two

_STEEP = 12.0  # the change of g over one natural unit of its variable
_LARGEST_EXPONENT = 200.0  # of g: beyond it, products of slopes would leave the range of floats


def is_beyond_floats(program: Program, x: np.ndarray) -> bool:
    """Say whether an objective of exponentials or negative powers underflows or overflows at `x`."""
    terms = program.terms
    if not len(terms) or program.linear.any() or not ((terms.curve == Curve.EXP) | (terms.exponent < 0)).all():
        return False
    with np.errstate(all="ignore"):
        return not np.finfo(float).tiny < np.abs(terms.at(x)[0]).sum() < np.inf


class Logarithms:
    """`program` and `units` have c, each u, and each u's row after the given ones. Other objectives are kept."""

    def __init__(self, program: Conic, units: Units) -> None:
        self.program, self.units, self._shape = program, units, program.rows.shape
        self._constant = program.constant
        goal, border = program.terms[program.terms.row == OBJECTIVE], program.border
        self._variables: np.ndarray | None = None  # of the terms, once they are restated
        is_exp = goal.curve == Curve.EXP
        if border.any(program.linear.any() or not (is_exp | ((goal.curve == Curve.POWER) & (goal.exponent < 0))).all()):
            return
        unit, count = units.variable, int(border.sum(len(goal)))
        argument = goal.argument(np.clip(unit, program.lower, program.upper))
        argument = np.where(is_exp | (argument > 0), argument, goal.factor * unit[goal.variable])
        level = np.where(is_exp, argument, goal.exponent * np.log(np.abs(argument))) + np.log(-goal.weight * count)
        slope = np.abs(np.where(is_exp, goal.factor * unit[goal.variable], goal.exponent))
        steepest, self._level = border.max((slope.max(initial=0), level.max(initial=-np.inf)))
        if count and (steepest > _STEEP or abs(self._level) > _LARGEST_EXPONENT):
            self._variables = goal.variable
            self._restate(goal, count, float(power_of_two(np.maximum(steepest, 1.0))))

    def _restate(self, goal: SeparableTerms, all_terms: int, unit: float) -> None:
        """The variable c is measured from its value at one natural unit. `unit` is that of the new parts."""
        program, (height, count), terms = self.program, self._shape, len(goal)
        is_exp, row, ones = goal.curve == Curve.EXP, np.arange(terms), np.ones(terms)
        places = np.append(row[is_exp], row), np.append(goal.variable[is_exp], np.full(terms, count))
        new = sparse.csr_array((np.append(goal.factor[is_exp], ones), places), shape=(terms, count + 1 + terms))
        old = sparse.csr_array((program.rows.data, program.rows.indices, program.rows.indptr), (height, new.shape[1]))
        logs = replace(goal, curve=np.full(terms, Curve.LOG), exponent=0 * ones, weight=goal.exponent, row=height + row)
        of_u = replace(logs, weight=-ones, variable=count + 1 + row, factor=ones, offset=0 * ones)
        parts = program.terms[program.terms.row != OBJECTIVE], logs[~is_exp], of_u
        limit = self._level - np.log(-goal.weight * all_terms) - goal.offset * is_exp
        self.program = replace(
            program,
            linear=np.concatenate([program.linear, [float(program.border.is_owner)], -ones / all_terms]),
            terms=SeparableTerms(*(np.concatenate([getattr(each, f.name) for each in parts]) for f in fields(goal))),
            rows=sparse.csr_array(sparse.vstack([old, new], "csr")),
            row_lower=np.append(program.row_lower, -np.inf * ones),
            row_upper=np.append(program.row_upper, limit),
            lower=np.concatenate([program.lower, [-np.inf], 0 * ones]),
            upper=np.append(program.upper, np.full(terms + 1, np.inf)),
            constant=float(program.border.is_owner),
            border=program.border if program.border.is_alone else program.border.with_more(np.array([count]), row[:0]),
            folded=None if program.folded is None else np.pad(program.folded, (0, terms)),
        )
        variable, rows = np.append(self.units.variable, [unit, *unit * ones]), np.append(self.units.row, unit * ones)
        self.units = self.units._replace(variable=variable, row=rows)

    @property
    def is_applied(self) -> bool:
        return self._variables is not None

    def tree(self, given: NodeBlocks) -> NodeBlocks:
        return given.with_more(np.append(given.root, given.node_of[self._variables])) if self.is_applied else given

    def restore(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the point, the multipliers, and the logarithm of the objective's factor that they belong to."""
        height, count = self._shape
        return x[:count], y[:height], float(x[count] - self._level) if self.is_applied else 0.0

    def objective(self, value: float) -> float:
        """Return the objective that a value of the restated one stands for."""
        return self._constant - float(np.exp(self._level - value)) if self.is_applied else value
