"""Looking through the variables that equalities define, and keeping account of the multipliers when we do."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...program.checker import ROUND_OFF
from ...program.program import OBJECTIVE, entry_rows
from ...program.sums import SPECK
from .composite import Composite, Forms, widened
from .functions import PRODUCT, Listed
from .intervals import Ranges
from .quadratics import Products, as_squares
from .refusals import NotConvex

_CANCELLED = 1e-15  # what round-off leaves of a substituted variable's coefficient
Slopes = Callable[[np.ndarray], np.ndarray]  # of a point


class Expanded(NamedTuple):
    """Sums, each with the definitions of its variables written out. The owner of a term is the number of its sum."""

    affine: Forms
    terms: Listed
    used: sparse.csr_array  # by sum and row: the multiple of that equality, less its limit, that was added

    def tally(self, is_marked: np.ndarray | None = None) -> np.ndarray:
        """Count the terms of each sum, or add up a number for each."""
        return np.bincount(self.terms.owner, is_marked, len(self.affine))

    def has_only(self, is_marked: np.ndarray) -> np.ndarray:
        return (self.tally() > 0) & (self.tally(~is_marked) == 0)

    def only(self, is_kept: np.ndarray) -> "Expanded":
        terms = self.terms.only(is_kept[self.terms.owner])
        terms = terms._replace(owner=(np.cumsum(is_kept) - 1)[terms.owner])
        return Expanded(self.affine[is_kept], terms, self.used[is_kept])

    def times(self, factor: np.ndarray) -> "Expanded":
        terms = self.terms._replace(weight=self.terms.weight * factor[self.terms.owner])
        return Expanded(self.affine * factor, terms, (Forms(self.used, factor) * factor).matrix)

    def products(self, forms: Forms) -> tuple[Products, sparse.csr_array, np.ndarray, int]:
        """Return the arguments of `as_squares`, for quadratic sums. An affine part counts as its product with 1."""
        terms, sums = self.terms, np.arange(len(self.affine))
        both = Forms.stacked(forms, self.affine, Forms.constants(np.ones(1)))
        products = Products(
            np.append(terms.owner, sums),
            np.append(terms.weight, np.ones(len(sums))),
            np.append(terms.form, len(forms) + sums),
            np.append(terms.form + (terms.curve == PRODUCT), np.full(len(sums), len(both) - 1)),
        )
        return products, both.matrix, both.offset, len(sums)


class _Transfer(NamedTuple):
    """The multipliers of `owners`, times `slopes`, pass to the rows in `used`. A replaced owner keeps none."""

    owners: np.ndarray
    slopes: Slopes
    used: sparse.csr_array
    replaced: np.ndarray | None  # the row or `OBJECTIVE` that each owner stands for, if it was rewritten as a whole


class Rewriting:
    """A model that is being rewritten, with what the steps share and what undoes them. No step adds a variable."""

    def __init__(self, model: Composite, check_clock: Callable[[], None], assumes_signs: bool = False) -> None:
        self.model, self.check_clock, self.ranges = model, check_clock, Ranges(model, check_clock, assumes_signs)
        self.repaired: dict[int, float] = {}  # by row of the model or `OBJECTIVE`: the worst eigenvalue set to zero
        self._transfers: list[_Transfer] = []

    @cached_property
    def _definitions(self) -> list[sparse.csr_array]:
        """Matrices from variables to rows, with -1 / coefficient. Each refers only to variables of the later ones.

        A non-linear equality defines its only variable that is in no term. A linear one defines its only variable
        that is not defined yet, if it has others.
        """
        model, found = self.model, []
        rows, is_curved = model.affine.rows, model.by_owner(model.listed.owner)[:OBJECTIVE] > 0
        if not (model.levels or (is_curved & (model.affine.row_lower == model.affine.row_upper)).any()):
            return []
        row, is_open, is_reached = entry_rows(rows), model.solvable(), is_curved
        added = np.flatnonzero(is_open & (model.defines[row] >= 0))
        is_open[added] = False
        while len(ready := np.flatnonzero(is_open & (is_reached & (model.by_owner(row, is_open)[:-1] == 1))[row])):
            self.check_clock()
            found.append(ready := ready[np.unique(rows.indices[ready], return_index=True)[1]])
            is_done = np.isin(rows.indices, rows.indices[ready])
            is_open, is_reached = is_open & ~is_done, is_reached | (model.by_owner(row, is_done)[:-1] > 0)
        chosen = [added, *found[::-1]]
        return [sparse.csr_array((-1 / rows.data[k], (rows.indices[k], row[k])), rows.shape[::-1]) for k in chosen]

    def expanded(self, forms: Forms, depth: int | None = None) -> Expanded:
        """Write out the definitions in these forms. A `depth` of 1 takes only those of arguments."""
        model, affine = self.model, self.model.affine
        used, matrix = sparse.csr_array((len(forms), model.height)), widened(forms.matrix, len(affine.linear))
        offset, level = forms.offset, np.nan_to_num(affine.row_lower, neginf=0)
        for definitions in self._definitions[:depth]:
            multiples = widened(matrix @ definitions, model.height)
            size = abs(matrix) + abs(multiples) @ abs(affine.rows)
            matrix = matrix + multiples @ affine.rows
            matrix = sparse.csr_array(matrix.multiply(abs(matrix) > _CANCELLED * size)).sorted_indices()
            used, offset = used + multiples, offset - multiples @ level
        return Expanded(Forms(matrix, offset), self._terms_of(widened(used, model.height + 1)), used)

    def _terms_of(self, multiples: sparse.csr_array) -> Listed:
        listed, owners = self.model.listed, multiples.shape[1]
        places = listed.owner % owners, np.arange(len(listed.owner))
        copies = (multiples @ sparse.csr_array((listed.weight, places), (owners, len(listed.owner)))).tocoo()
        return listed.only(copies.col)._replace(weight=copies.data, owner=copies.row.astype(int))

    def whole(self, owners: np.ndarray, depth: int | None = None) -> Expanded:
        """Return these rows, or the objective, with their own terms and those of the definitions in them."""
        found, count = self.expanded(self.model.affine_parts(owners), depth), self.model.height + 1
        own = self._terms_of(widened(Forms.variables(owners % count).matrix, count))
        return found._replace(terms=own.joined(found.terms))

    def squares(self, sums: Expanded, owners: np.ndarray, why: str) -> tuple[Forms, np.ndarray]:
        """Return forms whose squares add up to these quadratics, and the sum that each belongs to."""
        model, terms = self.model, sums.terms
        try:
            found = as_squares(*sums.products(model.forms), self.check_clock)
        except NotConvex as error:
            error.owner = int(owners[error.owner])
            raise
        kept, linear = terms.only(~found.is_replaced[: len(terms.curve)]), sparse.csr_array(found.linear)
        forms = Forms.stacked(model.forms[kept.form], Forms(found.forms, found.offset))
        forms, number = forms * np.sqrt(np.append(kept.weight, found.weight)), np.append(kept.owner, found.owner)
        # Fixed variables that hedge each other leave round-off of either sign.
        size = np.bincount(number, forms.matrix.power(2).sum(axis=1), len(owners))
        is_negative = abs(linear).sum(axis=1) - found.constant.clip(max=0) > np.minimum(SPECK, ROUND_OFF * size)
        for k in np.flatnonzero(is_negative)[:1]:
            variable = model.a_variable_of(Forms.stacked(Forms(linear[[k]], np.zeros(1)), forms[number == k]))
            raise NotConvex(owners[k], variable, why)
        self.note_repairs(owners, found.repaired)
        padded = np.flatnonzero((found.constant > 0) | (np.bincount(number, minlength=len(owners)) == 0))
        return Forms.stacked(forms, Forms.constants(np.sqrt(found.constant[padded]))), np.append(number, padded)

    def note_repairs(self, owners: np.ndarray, repaired: np.ndarray) -> None:
        sources = np.append(self.model.source, OBJECTIVE)[owners[repaired < 0]]
        for source, size in zip(sources.tolist(), repaired[repaired < 0].tolist()):
            self.repaired[source] = min(size, self.repaired.get(source, 0))

    def note_terms(self, owners: np.ndarray, arguments: Expanded, slopes: Slopes) -> None:
        """Record that terms with these `slopes` in their arguments now have the arguments written out."""
        self._transfers.append(_Transfer(owners, slopes, arguments.used, None))

    def note_rows(self, owners: np.ndarray, replaced: np.ndarray, used: sparse.csr_array, slopes: Slopes) -> None:
        """Record that `owners` stand for `replaced`, and change by `slopes` for each unit that those change."""
        self._transfers.append(_Transfer(owners, slopes, used, replaced))

    def write_out(self, owners: np.ndarray, inner: Expanded, used: sparse.csr_array, slopes: Slopes) -> None:
        """Fill cleared owners with the `inner` sums of the functions that they had, and note that as `note_rows`."""
        self.model.add_affine(owners, inner.affine)
        self.model.listed = self.model.listed.joined(inner.terms._replace(owner=owners[inner.terms.owner]))
        self.note_rows(owners, owners, used, slopes)
        self.note_terms(owners, inner, lambda _: np.ones(len(owners)))

    @property
    def replaced(self) -> np.ndarray:
        """The rows, or `OBJECTIVE`, that were rewritten as a whole."""
        return np.concatenate([np.empty(0, int), *(t.replaced for t in self._transfers if t.replaced is not None)])

    def multipliers(self, duals: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the duals of the rows as they were read, and the slope of that objective in the rewritten one."""
        found = np.append(-duals, 1.0)  # of the Lagrangian, with the objective's last
        with np.errstate(all="ignore"):
            for owners, slopes, used, replaced in reversed(self._transfers):
                passed = np.where(found[owners] == 0, 0, found[owners] * slopes(x))
                if replaced is not None:
                    found[owners] = 0
                    np.add.at(found, replaced, passed)
                found[: used.shape[1]] += used.T @ passed
            return 0.0 - found[:OBJECTIVE] / found[OBJECTIVE], float(1 / found[OBJECTIVE])

    def drop_unused_arguments(self) -> np.ndarray:
        """Empty the definitions that nothing refers to any more, and return their rows."""
        model, unused = self.model, np.empty(0, dtype=int)
        while model.levels:
            affine = model.affine
            columns = np.append(affine.rows.indices, model.forms.matrix[model.listed.arguments.form].indices)
            uses = np.bincount(columns, minlength=len(affine.linear)) + (affine.linear != 0)
            if not len(rows := np.flatnonzero((model.defines >= 0) & (uses[model.defines] == 1))):
                break
            model.clear(rows)
            unused = np.append(unused, rows)
        return unused
