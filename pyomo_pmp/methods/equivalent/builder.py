"""Collects families of variables and rows, and makes a Program of them.

Every family is in the order of its nodes, so like nodes have the same pattern in the same relative order.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal, NamedTuple

import numpy as np

from ...problem.border import Border, Gathering
from ...problem.program import Curve, Curved, Norms, Program, Terms, select
from ...problem.shape import offsets
from .affine import Affine, Valuation, constants, stacked


class Family(NamedTuple):
    """Consecutive variables or rows: one for each node, or for each node and asset."""

    name: str  # its component in a Pyomo model
    first: int
    nodes: np.ndarray | None  # None for a single one, which belongs to the whole tree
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

    def node(self, member: int) -> int | None:
        return None if self.nodes is None else int(self.nodes[np.unravel_index(member - self.first, self.shape)[0]])


class Builder:
    def __init__(self, root: int) -> None:
        self.root = root
        self.variables: list[Family] = []
        self.rows: list[Family] = []
        self._lower: list[float] = []
        self._blocks: list[tuple[Affine, str]] = []
        self._gains: list[Affine] = []
        self._terms: list[tuple[Curve, float, np.ndarray, Affine]] = []
        self._norms: list[tuple[int, Affine]] = []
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
        families.append(Family(self._prefix + name, first, nodes, assets, text, self._rule))
        return families[-1]

    def add_variables(
        self, name: str, nodes: np.ndarray | None, assets: np.ndarray | None = None, *, lower: float = 0.0
    ) -> np.ndarray:
        """Return the numbers of new variables, by node and perhaps asset."""
        family = self._family(self.variables, name, nodes, assets, "")
        self._lower.append(lower)
        return np.arange(family.first, family.span.stop, dtype=np.int32).reshape(family.shape)

    def add_rows(
        self,
        name: str,
        nodes: np.ndarray | None,
        sense: Literal["==", "<="],
        *blocks: Affine,
        assets: np.ndarray | None = None,
        text: str = "",
        serves_parent: bool = False,
    ) -> slice:
        """Require the expressions of the blocks, one after another, to be zero or at most zero. Return their rows."""
        self._blocks += [(block, sense) for block in blocks]
        self.rows[-1] = self._family(self.rows, name, nodes, assets, text)._replace(serves_parent=serves_parent)
        return self.rows[-1].span

    def add_norm(self, row: int, vector: Affine) -> None:
        """Add the Euclidean norm of `vector` to a row."""
        self._norms.append((row, vector))

    def maximise(self, gain: Affine) -> None:
        """Add the rows of `gain`, which have no variable in common, to the objective."""
        self._gains.append(gain)

    def add_terms(self, curve: Curve, weight: np.ndarray, arguments: Affine, exponent: float = 0.0) -> None:
        """Add Σ weight φ(argument) to the objective. Terms of weight zero are left out."""
        self._terms.append((curve, exponent, weight, arguments))

    def node_of(self) -> np.ndarray:
        """Return each variable's node."""
        found = np.empty(self.variables[-1].span.stop, dtype=np.int64)
        for family in self.variables:
            found[family.span].reshape(family.shape).T[:] = self.root if family.nodes is None else family.nodes
        return found

    def border(self, is_shared: np.ndarray, ranks: Gathering) -> Border:
        """Return the variables and rows of the marked nodes, and those of the whole tree."""

        def members(family: Family) -> np.ndarray:
            own = np.zeros(1, dtype=int) if family.nodes is None else np.flatnonzero(is_shared[family.nodes])
            width = int(np.prod(family.shape[1:]))
            return family.first + (width * own[:, None] + np.arange(width)).ravel()

        variables, rows = (np.concatenate(list(map(members, each))) for each in (self.variables, self.rows))
        return Border(variables, rows, ranks)

    def program(self, border: Border) -> Program:
        count, blocks = self.variables[-1].span.stop, [block for block, _ in self._blocks]
        linear = np.zeros(count)
        for factor, part in (each for gain in self._gains for each in gain.parts):
            assert not isinstance(part, Valuation)
            linear[part.columns] += factor * part.values
        row_upper = 0.0 - constants(blocks)
        is_equality = np.repeat([sense == "==" for _, sense in self._blocks], [block.count for block in blocks])
        border.clear_ghost_entries(rows := stacked(blocks, count))
        return Program(
            linear,
            self._objective_terms(count),
            rows,
            np.where(is_equality, row_upper, -np.inf),
            row_upper,
            np.repeat(self._lower, [np.prod(family.shape) for family in self.variables]),
            np.full(count, np.inf),
            float(constants(self._gains).sum()),
            self._curved(count),
            border,
        )

    def _objective_terms(self, count: int) -> Terms:
        if not self._terms:
            return Terms.none(count)
        curves, exponents, weights, forms = zip(*self._terms)
        sizes = [len(weight) for weight in weights]
        functions = np.repeat(curves, sizes), np.repeat(exponents, sizes), np.concatenate(weights)
        return select(Terms(*functions, stacked(forms, count), constants(forms)), functions[2] != 0)

    def _curved(self, count: int) -> Curved | None:
        if not self._norms:
            return None
        rows, vectors = zip(*self._norms)
        start = offsets(np.array([vector.count for vector in vectors]))
        norms = Norms(np.ones(len(rows)), np.array(rows), start, stacked(vectors, count), constants(vectors))
        return Curved.none(count)._replace(norms=norms)
