"""Turning an objective's terms into ones that are each concave, or saying which is not."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..problem.program import Curve, Terms, entry_rows, row_maxima, select
from .objective import PRODUCT, PRODUCT_WITH_LOG

_LARGEST_QUADRATIC = 2000  # variables tied together by products


class NotConcave(Exception):
    """Carries a variable of the offending term, and what is wrong with that term."""


def concave_terms(
    listed: np.ndarray, forms: sparse.csr_array, offset: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, float, Terms]:
    """Return the linear part, the constant and the terms, from what `ObjectiveReader` listed."""
    curve, row = listed[:, 0].astype(int), listed[:, 3].astype(int)
    terms = Terms(curve, listed[:, 1].copy(), listed[:, 2].copy(), forms[row], offset[row])
    affine = np.zeros(forms.shape[0])  # the weight of each row of `forms` in the linear part
    affine[0] = 1
    crossed = _resolve_products(terms, row, forms, offset, affine)
    first, second, weight = row[crossed], row[crossed] + 1, terms.weight[crossed]
    np.add.at(affine, first, weight * offset[second])
    np.add.at(affine, second, weight * offset[first])
    linear, constant = (
        forms.T @ affine,
        (affine * offset).sum() - (weight * offset[first] * offset[second]).sum(),
    )
    terms = select(terms, ~crossed & (terms.weight != 0))
    is_constant = np.diff(terms.forms.indptr) == 0
    constant += select(terms, is_constant).at(np.zeros(len(linear)))[0].sum()
    terms = select(terms, ~is_constant)
    quadratic = sparse.csr_array(forms[first].T @ sparse.diags_array(weight) @ forms[second]) if len(weight) else None
    if quadratic is not None or (terms.is_square & (terms.weight > 0)).any():
        terms, slope, level = _as_squares(terms, quadratic)
        linear, constant = linear + slope, constant + level
    _check_signs(terms, lower, upper)
    return linear, float(constant), terms


def _resolve_products(
    terms: Terms, row: np.ndarray, forms: sparse.csr_array, offset: np.ndarray, affine: np.ndarray
) -> np.ndarray:
    """Rewrite t (k t + c) and (k t) log t in place. Return which terms are other products."""
    paired = np.flatnonzero(terms.curve < 0)
    first, second = forms[row[paired]], forms[row[paired] + 1]
    size = first.multiply(first).sum(axis=1)
    ratio = first.multiply(second).sum(axis=1) / np.where(size > 0, size, 1)
    is_parallel = abs(second - sparse.diags_array(ratio) @ first).sum(axis=1) <= 1e-14 * abs(second).sum(axis=1)
    rest = offset[row[paired] + 1] - ratio * offset[row[paired]]
    has_log = terms.curve[paired] == PRODUCT_WITH_LOG
    wrong = has_log & ~(is_parallel & (np.abs(rest) <= 1e-14 * np.abs(offset[row[paired] + 1])))
    if wrong.any():
        raise NotConcave(forms[row[paired[wrong]][:1] + 1].indices[0], "multiplies a logarithm by another expression")
    resolved = paired[is_parallel]
    affine[row[resolved]] += terms.weight[resolved] * np.where(has_log, 0, rest)[is_parallel]
    terms.weight[resolved] *= ratio[is_parallel]
    terms.curve[resolved] = np.where(has_log[is_parallel], Curve.ENTROPY, Curve.POWER)
    return terms.curve == PRODUCT


def _as_squares(terms: Terms, products: sparse.csr_array | None) -> tuple[Terms, np.ndarray, float]:
    """Merge products and convex squares with the squares on the same variables, and diagonalise the sum."""
    count = terms.forms.shape[1]
    convex = abs(terms.forms[terms.is_square & (terms.weight > 0)])
    products = sparse.csr_array((count, count)) if products is None else (products + products.T) / 2
    links = abs(products) + convex.T @ convex
    group = np.where(np.diff(sparse.csr_array(links).indptr) > 0, connected_components(links)[1], -1)
    groups = group[terms.forms.indices]
    highest = row_maxima(terms.forms, groups, -1)
    is_merged = terms.is_square & (highest >= 0) & (highest == -row_maxima(terms.forms, -groups, 1))
    merged = select(terms, is_merged)
    quadratic = sparse.csr_array(products + merged.forms.T @ sparse.diags_array(merged.weight) @ merged.forms)
    order = np.argsort(group, kind="stable")[(group < 0).sum() :]
    quadratic = quadratic[order][:, order]
    edges = np.append(np.flatnonzero(np.diff(group[order], prepend=-1)), len(order))
    weights, directions = [], []
    for first, last in zip(edges, edges[1:]):
        if last - first > _LARGEST_QUADRATIC:
            raise NotConcave(order[first], f"ties more than {_LARGEST_QUADRATIC:,} variables together by products")
        block = quadratic[first:last, first:last].toarray()
        size = np.sqrt(np.abs(block.diagonal()))
        size[size == 0] = size.max() * 1e-6 or 1  # balanced, so that no variable's units hide its sign
        values, vectors = np.linalg.eigh(block / np.outer(size, size))
        if values[-1] > 1e-11 * np.abs(values).max():
            raise NotConcave(order[first + np.abs(vectors[:, -1]).argmax()], "is a quadratic of the wrong curvature")
        kept = values < -1e-14 * np.abs(values).max()
        weights.append(values[kept])
        directions.append(sparse.csr_array(vectors[:, kept].T * size))
    found = sparse.csr_array(sparse.block_diag(directions) if directions else (0, 0))
    found = sparse.csr_array((found.data, order[found.indices], found.indptr), shape=(found.shape[0], count))
    rest, new = select(terms, ~is_merged), np.ones(found.shape[0])
    combined = Terms(
        np.append(rest.curve, new.astype(int) * Curve.POWER),
        np.append(rest.exponent, 2 * new),
        np.concatenate([rest.weight, *weights]),
        sparse.vstack([rest.forms, found], format="csr"),
        np.append(rest.offset, 0 * new),
    )
    slope = merged.forms.T @ (2 * merged.weight * merged.offset)
    return combined, slope, float((merged.weight * merged.offset**2).sum())


def _check_signs(terms: Terms, lower: np.ndarray, upper: np.ndarray) -> None:
    is_power, forms = terms.curve == Curve.POWER, terms.forms
    bends_down = np.where(is_power, terms.exponent * (terms.exponent - 1) < 0, terms.curve == Curve.LOG)
    wrong = np.flatnonzero(bends_down != (terms.weight > 0))
    if len(wrong):
        raise NotConcave(forms.indices[forms.indptr[wrong[0]]], "has the wrong curvature")
    # A whole power is defined for negative arguments too, where the term is a different curve.
    is_whole = is_power & terms.needs_positive & (terms.exponent % 1 == 0)
    if is_whole.any():
        ends = [np.where((forms.data > 0) == is_low, lower[forms.indices], upper[forms.indices]) for is_low in (1, 0)]
        least, most = (np.bincount(entry_rows(forms), forms.data * end) + terms.offset for end in ends)
        # A utility of a wealth that has no bounds of its own is taken to mean positive wealth.
        is_utility = (terms.exponent < 0) & np.isinf(least) & (most > 0)
        if len(wrong := np.flatnonzero(is_whole & (least < 0) & ~is_utility)):
            raise NotConcave(forms.indices[forms.indptr[wrong[0]]], "is a power of something that may be negative")
