"""Turning the terms that were read into ones that each curve the right way, or saying which does not."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...program.program import OBJECTIVE, Curve, Curved, Norms, Program, Terms, select
from .intervals import form_ranges
from .quadratics import Products, as_squares
from .refusals import NotConvex

# Beside the members of `Curve`. These are resolved once their numbers are known.
PRODUCT, PRODUCT_WITH_LOG, ABSOLUTE, ROOT_OF_QUADRATIC = -1, -2, -3, -4
CONCAVE, CONVEX = 1, -1
_PARALLEL = 1e-14  # two factors are multiples of each other if they differ by no more than the error of dividing


class Listed(NamedTuple):
    """The non-linear terms as they were read. A term's arguments are one or two consecutive forms."""

    curve: np.ndarray
    exponent: np.ndarray
    weight: np.ndarray
    form: np.ndarray
    owner: np.ndarray

    @classmethod
    def of(cls, table: np.ndarray) -> "Listed":
        curve, exponent, weight, form, owner = table.reshape(-1, 5).T.copy()
        return cls(curve.astype(int), exponent, weight, form.astype(int), owner.astype(int))

    def only(self, chosen: np.ndarray) -> "Listed":
        return Listed(*(part[chosen] for part in self))

    def is_finite(self, forms: sparse.csr_array, offset: np.ndarray) -> np.ndarray:
        is_pair = (self.curve == PRODUCT) | (self.curve == PRODUCT_WITH_LOG)
        with np.errstate(invalid="ignore"):
            total = forms.sum(axis=1) + offset
            return np.isfinite(total[self.form] + total[self.form + is_pair] + self.weight + self.exponent)

    def outermost(self) -> np.ndarray:
        """Return the row or `OBJECTIVE` that each term is part of, under a root or not."""
        owner_of_form = np.zeros(self.form.max(initial=0) + 1, dtype=int)
        owner_of_form[self.form] = self.owner
        is_inner, found = self.owner < OBJECTIVE, self.owner.copy()
        found[is_inner] = owner_of_form[OBJECTIVE - 1 - self.owner[is_inner]]
        return found


def bends(terms: Terms | Listed) -> np.ndarray:
    """Return `CONCAVE` or `CONVEX` for each term with its weight."""
    is_power = terms.curve == Curve.POWER
    bends_down = np.where(is_power, terms.exponent * (terms.exponent - 1) < 0, terms.curve == Curve.LOG)
    return np.where(bends_down, CONCAVE, CONVEX) * np.sign(terms.weight)


def joined(*parts: Terms) -> Terms:
    curve, exponent, weight, offset = (
        np.concatenate([getattr(part, name) for part in parts]) for name in ("curve", "exponent", "weight", "offset")
    )
    return Terms(curve, exponent, weight, sparse.vstack([part.forms for part in parts], format="csr"), offset)


def with_terms(
    affine: Program, listed: Listed, forms: sparse.csr_array, offset: np.ndarray, check_clock: Callable[[], None]
) -> tuple[Program, dict[int, float]]:
    """Add the listed terms to a program's affine parts, so that the objective is concave and each row one or the other.

    A row may still have a limit on its wrong side. Also return the rows, or `OBJECTIVE`, whose matrix was repaired,
    each with its negative eigenvalue relative to the largest.
    """
    if not len(listed.curve):
        return affine, {}
    is_limited = np.append(np.isfinite(affine.row_lower) | np.isfinite(affine.row_upper), True)
    sums = _Sums(affine, listed.only(is_limited[listed.outermost()]), forms, offset)
    try:
        return sums.program(check_clock)
    except NotConvex as error:
        error.owner = int(sums.outermost[error.owner])
        raise


class _Sums:
    """The owners of terms, numbered as the rows, then the objective, then the quadratics under roots."""

    def __init__(self, affine: Program, listed: Listed, forms: sparse.csr_array, offset: np.ndarray) -> None:
        self.affine, self.goal = affine, affine.rows.shape[0]
        self.roots = listed.only(listed.curve == ROOT_OF_QUADRATIC)  # in the order of their forms
        self.outermost = np.concatenate([np.arange(self.goal), [OBJECTIVE], self.roots.owner])
        self.count = len(self.outermost)
        under_root = self.goal + 1 + np.searchsorted(self.roots.form, OBJECTIVE - 1 - listed.owner)
        owner = np.select([listed.owner >= 0, listed.owner == OBJECTIVE], [listed.owner, self.goal], under_root)
        self.listed = listed._replace(owner=owner)
        # One more form, the constant 1, lets an affine expression count as a product.
        self.forms = sparse.vstack([forms, sparse.csr_array((1, forms.shape[1]))], format="csr")
        self.offset = np.append(offset, 1.0)
        self.linear, self.constant = sparse.csr_array((self.count, forms.shape[1])), np.zeros(self.count)

    def program(self, check_clock: Callable[[], None]) -> tuple[Program, dict[int, float]]:
        self._resolve_products()
        self._drop_constants()
        sense = self._senses()
        terms, owner, repaired = self._with_squares(sense, check_clock)
        self._check_signs(terms, owner, sense)
        norms, goal, affine = self._norms(terms, owner), self.goal, self.affine
        is_smooth = terms.curve >= 0
        in_rows = is_smooth & (owner < goal)
        curved = Curved(select(terms, in_rows), owner[in_rows], norms)
        added = self.linear[:goal]
        program = replace(
            affine,
            linear=affine.linear + self.linear[[goal]].toarray()[0],
            constant=float(affine.constant + self.constant[goal]),
            terms=select(terms, is_smooth & (owner == goal)),
            rows=sparse.csr_array(affine.rows + added) if added.nnz else affine.rows,
            row_lower=affine.row_lower - self.constant[:goal],
            row_upper=affine.row_upper - self.constant[:goal],
            curved=curved if len(curved.terms) or len(norms) else None,
            folded=np.abs(self.constant[:goal]) + (0 if affine.folded is None else affine.folded),
        )
        worst_last = np.argsort(-repaired)[np.count_nonzero(repaired == 0) :]
        return program, dict(zip(self.outermost[worst_last].tolist(), repaired[worst_last].tolist()))

    def _terms(self, listed: Listed) -> Terms:
        return Terms(listed.curve, listed.exponent, listed.weight, self.forms[listed.form], self.offset[listed.form])

    def _variable(self, form: int) -> int | None:
        indices = self.forms[[form]].indices
        return int(indices[0]) if len(indices) else None

    def _resolve_products(self) -> None:
        """Rewrite t (k t + c) as k t² + c t, and (k t) log t as k (t log t)."""
        listed, offset = self.listed, self.offset
        paired = np.flatnonzero((listed.curve == PRODUCT) | (listed.curve == PRODUCT_WITH_LOG))
        form, owner, has_log = listed.form[paired], listed.owner[paired], listed.curve[paired] == PRODUCT_WITH_LOG
        first, second = self.forms[form], self.forms[form + 1]
        size = first.multiply(first).sum(axis=1)
        ratio = first.multiply(second).sum(axis=1) / np.where(size > 0, size, 1)
        is_parallel = abs(second - sparse.diags_array(ratio) @ first).sum(axis=1) <= _PARALLEL * abs(second).sum(axis=1)
        rest = offset[form + 1] - ratio * offset[form]
        rest[np.abs(rest) <= _PARALLEL * np.abs(offset[form + 1])] = 0
        is_parallel &= (rest == 0) | ~(has_log | (owner > self.goal))
        if len(wrong := np.flatnonzero(has_log & ~is_parallel)):
            variable = self._variable(form[wrong[0]] + 1)
            raise NotConvex(owner[wrong[0]], variable, "multiplies a logarithm by another expression")
        resolved = paired[is_parallel]
        entries = listed.weight[resolved] * rest[is_parallel], (owner[is_parallel], form[is_parallel])
        multiples = sparse.csr_array(entries, shape=(self.count, len(offset)))
        self.linear, self.constant = self.linear + multiples @ self.forms, self.constant + multiples @ offset
        listed.weight[resolved] *= ratio[is_parallel]
        listed.curve[resolved] = np.where(has_log[is_parallel], Curve.ENTROPY, Curve.POWER)

    def _drop_constants(self) -> None:
        """Evaluate the terms whose variables cancel. Under a root they can stay."""
        listed = self.listed
        is_constant = (np.diff(self.forms.indptr)[listed.form] == 0) & (listed.owner <= self.goal)
        is_smooth, is_absolute = is_constant & (listed.curve >= 0), is_constant & (listed.curve == ABSOLUTE)
        values = listed.weight * np.abs(self.offset[listed.form]) * is_absolute
        values[is_smooth] = self._terms(listed.only(is_smooth)).at(np.zeros(self.forms.shape[1]))[0]
        self.constant += np.bincount(listed.owner, values, self.count)
        self.listed = listed.only(~is_smooth & ~is_absolute & ((listed.weight != 0) | (listed.curve < PRODUCT)))

    def _is_quadratic(self) -> np.ndarray:
        curve = self.listed.curve
        return (curve == PRODUCT) | ((curve == Curve.POWER) & (self.listed.exponent == 2))

    def _senses(self) -> np.ndarray:
        """Return the curvature to hold each owner to: the one its limit needs, unless no term has that."""
        listed, is_quadratic = self.listed, self._is_quadratic()
        own, others = listed.only(is_quadratic), listed.only(~is_quadratic)
        traces = own.weight * self.forms[own.form].multiply(self.forms[own.form + (own.curve == PRODUCT)]).sum(axis=1)
        of_quadratic = CONVEX * np.sign(np.bincount(own.owner, traces, self.count))
        of_others = np.bincount(others.owner, bends(others), self.count)
        needed = np.zeros(self.count)
        needed[: self.goal] = np.isfinite(self.affine.row_lower) * 1 - np.isfinite(self.affine.row_upper)
        sense = np.sign(np.where(of_others != 0, of_others, of_quadratic))
        is_met = (of_quadratic == needed) | (sense == 0)
        is_met[others.owner[bends(others) == needed[others.owner]]] = True
        sense = np.where(is_met & (needed != 0), needed, sense)
        sense[sense == 0] = sense[self.goal + 1 :] = CONVEX
        sense[self.goal] = CONCAVE
        return sense

    def _with_squares(self, sense: np.ndarray, check_clock: Callable[[], None]) -> tuple[Terms, np.ndarray, np.ndarray]:
        """Return the terms with squares in place of products, their owners, and each owner's repair."""
        listed, is_quadratic = self.listed, self._is_quadratic()
        radicands, sign = np.arange(self.goal + 1, self.count), CONVEX * sense
        is_doubtful = np.zeros(self.count, dtype=bool)
        is_doubtful[
            listed.owner[(listed.curve == PRODUCT) | (is_quadratic & (bends(listed) != sense[listed.owner]))]
        ] = 1
        is_doubtful[radicands] = True
        if not is_doubtful.any():
            return self._terms(listed), listed.owner, np.zeros(self.count)
        chosen = np.flatnonzero(is_quadratic & is_doubtful[listed.owner])
        own = listed.only(chosen)
        products = Products(
            np.append(own.owner, radicands),
            np.append(own.weight * sign[own.owner], np.ones(len(radicands))),
            np.append(own.form, self.roots.form),
            np.append(own.form + (own.curve == PRODUCT), np.full(len(radicands), len(self.offset) - 1)),
        )
        squares = as_squares(products, self.forms, self.offset, self.count, check_clock)
        self.linear = sparse.csr_array(self.linear + sparse.diags_array(sign) @ squares.linear)
        self.constant += sign * squares.constant
        is_kept = np.ones(len(listed.curve), dtype=bool)
        is_kept[chosen[squares.is_replaced[: len(chosen)]]] = False
        rest, new = listed.only(is_kept), _squares(squares.weight * sign[squares.owner], squares.forms, squares.offset)
        return joined(self._terms(rest), new), np.append(rest.owner, squares.owner), squares.repaired

    def _check_signs(self, terms: Terms, owner: np.ndarray, sense: np.ndarray) -> None:
        def refuse(is_wrong: np.ndarray, why: str) -> None:
            for term in np.flatnonzero(is_wrong)[:1]:
                form = terms.forms[[term]]
                if terms.curve[term] == ROOT_OF_QUADRATIC:
                    root = np.count_nonzero(terms.curve[:term] == ROOT_OF_QUADRATIC)
                    form = terms.forms[owner == self.goal + 1 + root]
                raise NotConvex(owner[term], form.indices[0] if form.nnz else None, why)

        refuse(bends(terms) == -sense[owner], "has the wrong curvature")
        # A whole power is defined for negative arguments too, where the term is a different curve.
        is_whole = (terms.curve == Curve.POWER) & terms.needs_positive & (terms.exponent % 1 == 0)
        if is_whole.any():
            least, most = form_ranges(terms.forms, terms.offset, self.affine.lower, self.affine.upper)
            # A utility of a wealth that has no bounds of its own is taken to mean positive wealth.
            is_utility = (terms.exponent < 0) & np.isinf(least) & (most > 0)
            refuse(is_whole & (least < 0) & ~is_utility, "is a power of something that may be negative")

    def _norms(self, terms: Terms, owner: np.ndarray) -> Norms:
        """Return the roots of quadratics, and then the absolute values."""
        first, roots = self.goal + 1, len(self.roots.form)
        is_inner, is_absolute = owner >= first, terms.curve == ABSOLUTE
        if not (roots or is_absolute.any()):
            return Norms.none(self.forms.shape[1])
        level, linear = self.constant[first:], sparse.csr_array(self.linear[first:])
        for root in np.flatnonzero((level < 0) | (abs(linear).sum(axis=1) > 0))[:1]:
            variables = np.append(linear[[root]].indices, terms.forms[owner == first + root].indices)
            why = "is the square root of a quadratic that may be negative"
            raise NotConvex(first + root, variables[0] if len(variables) else None, why, "Write it as a sum of squares")
        inner, absolute = select(terms, is_inner), select(terms, is_absolute)
        padded = np.flatnonzero((level > 0) | (np.bincount(owner[is_inner] - first, minlength=roots) == 0))
        constants = _squares(level[padded], sparse.csr_array((len(padded), self.forms.shape[1])), np.ones(len(padded)))
        parts = joined(inner, constants, replace(absolute, weight=np.ones(len(absolute))))
        norm = np.concatenate([owner[is_inner] - first, padded, roots + np.arange(len(absolute))])
        order, factor = np.argsort(norm, kind="stable"), np.sqrt(parts.weight)
        return Norms(
            np.append(self.roots.weight, absolute.weight),
            np.append(self.roots.owner, self.outermost[owner[is_absolute]]),
            np.append(0, np.cumsum(np.bincount(norm))),
            sparse.csr_array(sparse.diags_array(factor) @ parts.forms)[order].sorted_indices(),
            (factor * parts.offset)[order],
        )


def _squares(weight: np.ndarray, forms: sparse.csr_array, offset: np.ndarray) -> Terms:
    return Terms(np.full(len(weight), Curve.POWER.value), np.full(len(weight), 2.0), weight, forms, offset)
