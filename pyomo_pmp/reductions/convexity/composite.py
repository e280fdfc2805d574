"""A model between reading and solving: rows and an objective that are affine parts plus any of the listed functions.

No function lies inside another. Each argument that is not affine has a variable of its own, which an equality defines,
just as the user might have written it. So one set of rules serves nested functions and the user's own definitions.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ...program.program import OBJECTIVE, Program, Terms, entry_rows, row_maxima
from .functions import Listed


def widened(matrix: sparse.csr_array, width: int) -> sparse.csr_array:
    if matrix.shape[1] == width:
        return matrix
    return sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), shape=(matrix.shape[0], width))


@dataclass(frozen=True)
class Forms:
    """Affine expressions, `matrix` @ x + `offset`. Columns past the matrix's width have no entries."""

    matrix: sparse.csr_array
    offset: np.ndarray

    @classmethod
    def constants(cls, values: np.ndarray) -> "Forms":
        return cls(sparse.csr_array((len(values), 1)), values)

    @classmethod
    def variables(cls, columns: np.ndarray) -> "Forms":
        count, width = len(columns), columns.max(initial=0) + 1
        return cls(sparse.csr_array((np.ones(count), columns, np.arange(count + 1)), (count, width)), np.zeros(count))

    @classmethod
    def stacked(cls, *parts: "Forms") -> "Forms":
        width = max(part.matrix.shape[1] for part in parts)
        matrix = sparse.vstack([widened(part.matrix, width) for part in parts], format="csr")
        return cls(sparse.csr_array(matrix), np.concatenate([part.offset for part in parts]))

    def __len__(self) -> int:
        return len(self.offset)

    def __getitem__(self, chosen: np.ndarray) -> "Forms":
        return Forms(self.matrix[chosen], self.offset[chosen])

    def __add__(self, other: "Forms") -> "Forms":
        width = max(self.matrix.shape[1], other.matrix.shape[1])
        return Forms(widened(self.matrix, width) + widened(other.matrix, width), self.offset + other.offset)

    def __sub__(self, other: "Forms") -> "Forms":
        return self + other * -1.0

    def __mul__(self, factor: np.ndarray | float) -> "Forms":
        matrix, factor = self.matrix.copy(), np.broadcast_to(factor, len(self))
        matrix.data *= np.repeat(factor, self.sizes)
        matrix.eliminate_zeros()
        return Forms(matrix, self.offset * factor)

    @property
    def sizes(self) -> np.ndarray:
        """How many variables each has."""
        return np.diff(self.matrix.indptr)

    @property
    def largest(self) -> np.ndarray:
        """The largest coefficient of each, or 1 if it has none."""
        return row_maxima(self.matrix, np.abs(self.matrix.data), 1.0)

    def summed(self, group: np.ndarray, groups: int) -> "Forms":
        adding = sparse.csr_array((np.ones(len(self)), (group, np.arange(len(self)))), shape=(groups, len(self)))
        return Forms((adding @ self.matrix).sorted_indices(), adding @ self.offset)

    def at(self, x: np.ndarray) -> np.ndarray:
        return widened(self.matrix, len(x)) @ x + self.offset

    def ranges(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Return two rows: the least and the greatest value that these bounds allow each form."""
        row, ends = entry_rows(self.matrix), entry_ranges(self.matrix, lower, upper)
        return np.array([np.bincount(row, end, len(self)) + self.offset for end in ends])


def entry_ranges(matrix: sparse.csr_array, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return two rows: the least and the greatest value of each stored coefficient times its variable."""
    at_lower, at_upper = matrix.data * lower[matrix.indices], matrix.data * upper[matrix.indices]
    return np.array([np.minimum(at_lower, at_upper), np.maximum(at_lower, at_upper)])


class Composite:
    """Added rows and columns come last. The methods replace arrays and never write into them, so a copy is cheap."""

    def __init__(self, affine: Program, listed: Listed, forms: Forms) -> None:
        """`listed` is as it was read. A row without limits loses its terms."""
        self.affine, self.forms, (self.own_rows, self.own_columns) = affine, forms, affine.rows.shape
        self.source = np.arange(self.own_rows)  # by row: the model's row that it comes from, or `OBJECTIVE`
        self.defines = np.full(self.own_rows, -1)  # by row: the added variable that it defines
        self.origin = sparse.csr_array((0, self.own_columns))  # by added variable: the variables that it stands for
        self.levels: list[np.ndarray] = []  # the rows that define arguments, innermost first
        is_limited = np.append(np.isfinite(affine.row_lower) | np.isfinite(affine.row_upper), True)
        self.listed = listed.only(is_limited[listed.outermost()])
        if (self.listed.owner < OBJECTIVE).any():
            self._define_arguments()

    def _define_arguments(self) -> None:
        listed, is_inner = self.listed, self.listed.owner < OBJECTIVE
        nested, first, number = np.unique(OBJECTIVE - 1 - listed.owner[is_inner], True, True)
        (term, _, form, _), owner = listed.arguments, listed.owner.copy()
        owner[is_inner], count, affine = self.own_rows + number, len(nested), self.forms[nested]
        place = np.arange(len(self.forms))
        place[nested] = len(place) + np.arange(count)
        self.forms = Forms.stacked(self.forms, Forms.variables(self.own_columns + np.arange(count)))[place]
        term, form = term[is_inner[term]], form[is_inner[term]]
        inside = Forms(abs(self.forms.matrix[form]), np.zeros(len(form))).summed(owner[term] - self.own_rows, count)
        columns = self.add_columns(Forms(abs(affine.matrix), affine.offset) + inside)
        rows = self.add_rows(affine - Forms.variables(columns), 0.0, 0.0, listed.outermost()[is_inner][first])
        self.defines, self.listed = np.append(self.defines[: self.own_rows], columns), listed._replace(owner=owner)
        waits_for, is_open = self.origin[:, self.own_columns :], np.ones(count, dtype=bool)
        while is_open.any():
            is_ready = is_open & (waits_for @ is_open == 0)
            self.levels.append(rows[is_ready])
            is_open &= ~is_ready

    @property
    def height(self) -> int:
        return len(self.source)

    def by_owner(self, owner: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """Add up the values, or count, for each row and last the objective."""
        return np.bincount(np.where(owner < 0, self.height, owner), values, self.height + 1)

    def affine_parts(self, owners: np.ndarray) -> Forms:
        affine, is_row = self.affine, owners != OBJECTIVE
        rows = Forms(affine.rows[owners[is_row]], np.zeros(is_row.sum()))
        goal = Forms(sparse.csr_array(affine.linear[None]), np.array([affine.constant]))
        return Forms.stacked(rows, goal)[np.where(is_row, np.cumsum(is_row) - 1, len(rows))]

    def sums(self, x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the value of these rows. An argument that rounding has put outside its domain is taken at the edge."""
        listed = self.listed.only(np.isin(self.listed.owner, rows))
        t = self.forms[listed.arguments.form].at(x)
        values = listed.weight * listed.values(np.where(listed.needs_positive(t), np.maximum(t, 0), t))
        return self.affine_parts(rows).at(x) + self.by_owner(listed.owner, values)[rows]

    def completed(self, x: np.ndarray) -> np.ndarray:
        """Return a point of the model's own variables, followed by the value of each argument that is not affine."""
        x = np.append(x[: self.own_columns], np.zeros(self.origin.shape[0]))
        for rows in self.levels:
            x[self.defines[rows]] = self.sums(x, rows) - self.affine.row_lower[rows]
        return x

    def own_origin(self) -> sparse.csr_array:
        """Return which of the model's own variables each added one stands for, at any depth."""
        found, own = self.origin, self.own_columns
        while (through := found[:, own:]).nnz:
            found = widened(found[:, :own], found.shape[1]) + through @ self.origin
            found.data[:] = 1
        return sparse.csr_array(found[:, :own])

    def a_variable_of(self, forms: Forms) -> int | None:
        return int(forms.matrix.indices[0]) if forms.matrix.nnz else None

    def add_columns(
        self, origin: Forms, lower: np.ndarray | float = -np.inf, upper: np.ndarray | float = np.inf
    ) -> np.ndarray:
        affine, count = self.affine, len(origin)
        width = len(affine.linear) + count
        self.origin = sparse.csr_array(
            sparse.vstack([widened(self.origin, width), widened(abs(origin.matrix), width)], "csr")
        )
        self.forms = Forms(widened(self.forms.matrix, width), self.forms.offset)
        self.affine = replace(
            affine,
            linear=np.pad(affine.linear, (0, count)),
            terms=Terms.none(width),
            rows=widened(affine.rows, width),
            lower=np.append(affine.lower, np.broadcast_to(lower, count)),
            upper=np.append(affine.upper, np.broadcast_to(upper, count)),
            is_integer=affine.is_integer_with(count),
        )
        return np.arange(width - count, width)

    def add_rows(
        self, forms: Forms, lower: np.ndarray | float, upper: np.ndarray | float, owners: np.ndarray
    ) -> np.ndarray:
        """Add rows on behalf of these `owners`."""
        affine, count = self.affine, len(forms)
        assert affine.folded is not None
        self.affine = replace(
            affine,
            rows=Forms.stacked(Forms(affine.rows, affine.folded), forms).matrix,
            row_lower=np.append(affine.row_lower, lower - forms.offset),
            row_upper=np.append(affine.row_upper, upper - forms.offset),
            folded=np.append(affine.folded, np.abs(forms.offset)),
        )
        self.source = np.append(self.source, np.append(self.source, OBJECTIVE)[owners])
        self.defines = np.append(self.defines, np.full(count, -1))
        return np.arange(self.height - count, self.height)

    def add_affine(self, owners: np.ndarray, forms: Forms) -> None:
        if not (forms.matrix.nnz or forms.offset.any()):
            return
        affine, total = self.affine, forms.summed(owners % (self.height + 1), self.height + 1)
        matrix, shift = widened(total.matrix, len(affine.linear)), total.offset[:OBJECTIVE]
        self.affine = replace(
            affine,
            linear=affine.linear + matrix[[self.height]].toarray()[0],
            constant=float(affine.constant + total.offset[OBJECTIVE]),
            rows=affine.rows + matrix[: self.height] if matrix.indptr[self.height] else affine.rows,
            row_lower=affine.row_lower - shift,
            row_upper=affine.row_upper - shift,
            folded=affine.folded + np.abs(shift),
        )

    def add_terms(
        self,
        curve: np.ndarray | int,
        exponent: np.ndarray | float,
        weight: np.ndarray | float,
        owners: np.ndarray,
        arguments: Forms,
    ) -> None:
        curves, exponents, weights, _ = np.broadcast_arrays(curve, exponent, weight, owners)
        new = Listed(curves.astype(int), exponents * 1.0, weights * 1.0, 0 * owners, owners)
        self.listed = self.listed.joined(new._replace(form=len(self.forms) + new.arguments.start))
        self.forms = Forms.stacked(self.forms, arguments)

    def add_grouped(
        self, curve: int, weight: np.ndarray | float, owners: np.ndarray, *parts: tuple[Forms, np.ndarray]
    ) -> None:
        """Add terms with several arguments. Each part has forms, and the new term that each of those belongs to."""
        term = np.concatenate([term for _, term in parts])
        arguments = Forms.stacked(*(forms for forms, _ in parts))[np.argsort(term, kind="stable")]
        self.add_terms(curve, np.bincount(term, minlength=len(owners)), weight, owners, arguments)

    def take(self, is_chosen: np.ndarray) -> Listed:
        """Remove these terms, and return them."""
        taken, self.listed = self.listed.only(is_chosen), self.listed.only(~is_chosen)
        return taken

    def clear(
        self, owners: np.ndarray, lower: np.ndarray | float = -np.inf, upper: np.ndarray | float = np.inf
    ) -> None:
        """Empty these rows, or the objective, and give the rows new limits."""
        affine, stays = self.affine, np.ones(self.height + 1, dtype=bool)
        limits = np.pad([affine.row_lower, affine.row_upper], [(0, 0), (0, 1)])
        stays[owners], limits[0, owners], limits[1, owners] = False, lower, upper
        self.listed = self.listed.only(stays[self.listed.owner])
        self.affine = replace(
            affine,
            linear=affine.linear * stays[OBJECTIVE],
            constant=affine.constant * bool(stays[OBJECTIVE]),
            rows=(Forms(affine.rows, np.zeros(self.height)) * stays[:OBJECTIVE]).matrix,
            row_lower=limits[0, :OBJECTIVE],
            row_upper=limits[1, :OBJECTIVE],
            folded=affine.folded * stays[:OBJECTIVE],
        )

    def senses(self) -> np.ndarray:
        """Return `CONCAVE` or `CONVEX` for each row with terms, once those agree, and 0 for the others."""
        return np.sign(self.by_owner(self.listed.owner, self.listed.bends))[:OBJECTIVE]

    def solvable(self) -> np.ndarray:
        """Say of each entry whether its row is an equality that can be solved for its variable.

        That variable is continuous, and in none of the row's terms. An added variable goes with the row that defines
        it, and no other.
        """
        affine, (term, _, form, _) = self.affine, self.listed.arguments
        row, column, inside = entry_rows(affine.rows), affine.rows.indices, self.forms.matrix[form]
        width, owner = len(affine.linear), self.listed.owner[term][entry_rows(inside)]
        is_paired = np.where(self.defines[row] < 0, column < self.own_columns, column == self.defines[row])
        found = (affine.row_lower == affine.row_upper)[row] & is_paired & ~np.isin(column, affine.integers)
        check = np.flatnonzero(found & (self.by_owner(self.listed.owner) > 0)[row])
        found[check] = ~np.isin(row[check] * width + column[check], owner * width + inside.indices)
        return found
