"""Collects families of variables and rows, and makes a Program of them.

Every family is in the order of its nodes, so like nodes have the same pattern in the same relative order.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...basics.shape import offsets
from ...program.border import Border
from ...program.program import Curve, Curved, Norms, Program, Terms, select
from .vector import CurveSum, RowNorms, Valuation, Vector


class Family(NamedTuple):
    """Consecutive variables or rows: one for each node, or for each node and asset."""

    name: str  # its component in a Pyomo model
    first: int
    nodes: np.ndarray | None  # None for those that belong to the root, or to the whole tree
    assets: np.ndarray | None = None
    text: str = ""  # what a message calls it
    rule: str | None = None  # the rule that it belongs to, as the user wrote it
    serves_parent: bool = False  # a message then names the parent, since the limit is stated there

    @property
    def shape(self) -> tuple[int, ...]:
        return (1 if self.nodes is None else len(self.nodes), *(() if self.assets is None else self.assets.shape))

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + int(np.prod(self.shape)))


class Builder:
    def __init__(self, root: int) -> None:
        self.root = root
        self.variables: list[Family] = []
        self.rows: list[Family] = []
        self._domains: list[list[np.ndarray]] = []  # by family: lower, upper and is_integer
        self._blocks: list[tuple[Vector, str]] = []
        self._gains: list[Vector] = []
        self.definitions: list[tuple[np.ndarray, slice]] = []  # variables, and the rows that define them
        self._rule: str | None = None
        self._prefix = ""

    @contextmanager
    def stating(self, rule: str | None, prefix: str = "") -> Iterator[None]:
        """Mark new families as those of `rule`, and begin their names with `prefix`."""
        outer, self._rule, self._prefix = (self._rule, self._prefix), rule, prefix
        yield
        self._rule, self._prefix = outer

    def _family(
        self, families: list[Family], name: str, nodes: np.ndarray | None, assets: np.ndarray | None, text: str
    ) -> Family:
        first = families[-1].span.stop if families else 0
        name = self._prefix + name
        repeats = sum(family.name.rstrip("0123456789") == name for family in families)
        families.append(Family(f"{name}{repeats + 1 if repeats else ''}", first, nodes, assets, text, self._rule))
        return families[-1]

    def add_variables(
        self,
        name: str,
        nodes: np.ndarray | None,
        assets: np.ndarray | None = None,
        *,
        lower: np.ndarray | float = 0.0,
        upper: np.ndarray | float = np.inf,
        is_integer: np.ndarray | bool = False,
    ) -> np.ndarray:
        """Return the numbers of new variables, by node and perhaps asset."""
        family = self._family(self.variables, name, nodes, assets, "")
        self._domains.append([np.broadcast_to(each, family.shape) for each in (lower, upper, is_integer)])
        numbers = np.arange(family.first, family.span.stop, dtype=np.int32)
        return numbers if nodes is None else numbers.reshape(family.shape)

    def add_rows(
        self,
        name: str,
        nodes: np.ndarray | None,
        sense: str,
        *blocks: Vector,
        assets: np.ndarray | None = None,
        text: str = "",
        serves_parent: bool = False,
    ) -> slice:
        """Require the blocks' expressions, one after another, to be "==" or "<=" zero. Return their rows."""
        self._blocks += [(block, sense) for block in blocks]
        self.rows[-1] = self._family(self.rows, name, nodes, assets, text)._replace(serves_parent=serves_parent)
        return self.rows[-1].span

    def define(self, variables: np.ndarray, name: str, nodes: np.ndarray, value: Vector, text: str) -> slice:
        """Make `variables` equal to `value`. They then follow when a point is changed after the solve."""
        self.definitions.append((variables, self.add_rows(name, nodes, "==", Vector.of(variables) - value, text=text)))
        return self.rows[-1].span

    def maximise(self, gain: Vector) -> None:
        """Add the rows of `gain`, which have no variable in common, to the objective."""
        self._gains.append(gain)

    def node_of(self) -> np.ndarray:
        """Return each variable's node."""
        found = np.empty(self.variables[-1].span.stop, dtype=np.int64)
        for family in self.variables:
            found[family.span].reshape(family.shape).T[:] = self.root if family.nodes is None else family.nodes
        return found

    def border(self, is_shared: np.ndarray, nodes: Border) -> Border:
        """Return the variables and rows of the marked nodes, and those of the whole tree, as the border of `nodes`."""

        def members(family: Family) -> np.ndarray:
            own = np.zeros(1, dtype=int) if family.nodes is None else np.flatnonzero(is_shared[family.nodes])
            width = int(np.prod(family.shape[1:]))
            return family.first + (width * own[:, None] + np.arange(width)).ravel()

        variables, rows = (np.concatenate(list(map(members, each))) for each in (self.variables, self.rows))
        return replace(nodes, variables=variables, rows=rows)

    def program(self, border: Border) -> Program:
        count, blocks = self.variables[-1].span.stop, [block for block, _ in self._blocks]
        linear = np.zeros(count)
        for factor, part in (each for gain in self._gains for each in gain.parts):
            assert not isinstance(part, Valuation)
            linear[part.columns] += factor * part.values
        row_upper = 0.0 - _constants(blocks)
        is_equality = np.repeat([sense == "==" for _, sense in self._blocks], [block.count for block in blocks])
        border.clear_ghost_entries(rows := _stacked(blocks, count))
        lower, upper, is_integer = (np.concatenate(each, axis=None) for each in zip(*self._domains))
        return Program(
            linear,
            _terms([each for gain in self._gains for each in gain.curved], count, drops_zeros=True),
            rows,
            np.where(is_equality, row_upper, -np.inf),
            row_upper,
            lower,
            upper,
            float(_constants(self._gains).sum()),
            self._curved(count),
            border,
            is_integer=is_integer if is_integer.any() else None,
        )

    def _curved(self, count: int) -> Curved | None:
        weights, rows, vectors, sizes, first = list[float](), list[int](), list[Vector](), list[int](), 0
        sums, term_rows = list[tuple[float, CurveSum | RowNorms]](), [np.empty(0, dtype=int)]
        for block, _ in self._blocks:
            for factor, part in block.curved:
                if isinstance(part, CurveSum):
                    sums.append((factor, part))
                    term_rows.append(np.arange(first, first + block.count).repeat(len(part.weight) // block.count))
                    continue
                weights += [factor] * block.count
                rows += range(first, first + block.count)
                vectors.append(part.entries)
                sizes += part.sizes
            first += block.count
        curved = Curved(_terms(sums, count), np.concatenate(term_rows), Norms.none(count))
        if not rows:
            return curved if sums else None
        forms = _stacked(vectors, count), _constants(vectors)
        norms = Norms(np.array(weights), np.array(rows), offsets(np.array(sizes)), *forms)
        return curved._replace(norms=norms)


def _terms(sums: list[tuple[float, CurveSum | RowNorms]], count: int, drops_zeros: bool = False) -> Terms:
    if not sums:
        return Terms.none(count)
    curves, exponents, weights, forms = zip(*(_scaled(*each) for each in sums))
    sizes = [len(weight) for weight in weights]
    functions = np.repeat(curves, sizes), np.repeat(exponents, sizes), np.concatenate(weights)
    terms = Terms(*functions, _stacked(forms, count), _constants(forms))
    return select(terms, terms.weight != 0) if drops_zeros else terms


def _scaled(factor: float, part: CurveSum | RowNorms) -> tuple[Curve, float, np.ndarray, Vector]:
    assert isinstance(part, CurveSum), "the objective can hold sums of curves, but no norm"
    return Curve[part.curve], part.exponent, factor * part.weight, part.arguments


def _stacked(blocks: Sequence[Vector], variables: int) -> sparse.csr_array:
    """Return the matrix of the blocks' rows, without their constants."""
    start = offsets(np.concatenate([np.empty(0, dtype=np.int64), *(block.width for block in blocks)]))
    index = np.int32 if start[-1] <= np.iinfo(np.int32).max else np.int64
    columns, values, row, is_sorted = np.empty(start[-1], dtype=index), np.empty(start[-1]), 0, True
    for block in blocks:
        entries = slice(start[row], start[row + block.count])
        block.write(columns[entries], values[entries])
        if block.count:  # its first row shows whether its parts interleave or overlap
            is_sorted &= bool((np.diff(columns[start[row] : start[row + 1]]) > 0).all())
        row += block.count
    matrix = sparse.csr_array((values, columns, start.astype(index)), shape=(row, variables))
    parts = [part for block in blocks for _, part in block.parts if not isinstance(part, Valuation)]
    if not is_sorted or any(not part.values.all() for part in parts):
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    return matrix


def _constants(blocks: Sequence[Vector]) -> np.ndarray:
    return np.concatenate([np.empty(0), *(np.broadcast_to(block.constant, block.count) for block in blocks)])
