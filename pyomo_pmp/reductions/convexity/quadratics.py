"""Writing sums of products as sums of squares, for all the rows of a model at once.

Each owner's variables are numbered apart, so that one sparse matrix holds every quadratic. Its diagonal blocks of
equal size are then diagonalised together. Squares that no product touches stay as they were written.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...program.program import entry_rows, row_maxima
from .refusals import AS_CONE, AS_SQUARES, CHECK_SIGNS, NotConvex

_LARGEST_BLOCK = 2000  # variables tied together by products; its eigenvectors take about a second
_BATCH = 2_000_000  # entries of the blocks that are dense at one time
_ZERO = 1e-14  # an eigenvalue this small beside the largest is the error of computing it
_NOISE = 1e-11  # what floating point alone can leave of a sum, relative to its summands
_ROUNDED = 1.001e-6  # a negative eigenvalue, relative to the largest, that comes of copying a matrix to a few digits
# The same ratio with a unit diagonal, where no variable's units can hide a term. Rounding weighs more there, since
# it is large beside the variance of a calm asset.
_ROUNDED_CORRELATION = 1e-2
_NEARLY = 0.1  # beyond this ratio, a matrix is not taken for a flawed estimate of a covariance
_REPAIR = 10 * _ROUNDED  # what a repair can change in a quadratic's linear and constant parts, relative to their sums


class Products(NamedTuple):
    """Σ weight × forms[first] × forms[second] for each owner, meant to be convex. Squares have first == second."""

    owner: np.ndarray
    weight: np.ndarray
    first: np.ndarray
    second: np.ndarray


class Squares(NamedTuple):
    """The products marked `is_replaced`, as Σ weight (forms @ x + offset)² + linear @ x + constant for each owner."""

    is_replaced: np.ndarray
    owner: np.ndarray
    weight: np.ndarray
    forms: sparse.csr_array
    offset: np.ndarray
    linear: sparse.coo_array
    constant: np.ndarray
    repaired: np.ndarray  # by owner: the most negative eigenvalue that was set to zero, relative to the largest


class _TooLarge(NotConvex):
    """Convex or not, a block is too large to tell."""


def as_squares(
    products: Products, forms: sparse.csr_array, offset: np.ndarray, owners: int, check_clock: Callable[[], None]
) -> Squares:
    """Raise `NotConvex` unless each owner's sum is convex, or nearly so."""
    quadratics = _Quadratics(products, forms, offset, owners, check_clock)
    is_doubtful = (products.first != products.second) | (products.weight < 0)
    try:
        return quadratics.diagonalised(is_doubtful)
    except _TooLarge:
        raise
    except NotConvex as refusal:
        # Squares that reach outside a block were left out of it, and may make up what it lacks.
        try:
            return quadratics.diagonalised(np.ones_like(is_doubtful))
        except _TooLarge:
            raise refusal from None


def are_indefinite(
    products: Products, forms: sparse.csr_array, offset: np.ndarray, owners: int, check_clock: Callable[[], None]
) -> np.ndarray:
    """Say which owners' sums `as_squares` would refuse."""
    quadratics, found = _Quadratics(products, forms, offset, owners, check_clock), np.ones(owners, dtype=bool)
    is_doubtful = (products.first != products.second) | (products.weight < 0)
    for is_linking in (is_doubtful, np.ones_like(is_doubtful)):
        quadratics.is_refused = np.zeros(owners, dtype=bool)
        quadratics.diagonalised(is_linking)
        found &= quadratics.is_refused
    return found


class _Quadratics:
    """The products over pairs of an owner and a variable."""

    is_refused: np.ndarray | None = None  # if it is set, an owner is marked here in place of raising `NotConvex`

    def __init__(
        self, products: Products, forms: sparse.csr_array, offset: np.ndarray, owners: int, check: Callable[[], None]
    ) -> None:
        self.products, self.shape, self._check_clock = products, (owners, forms.shape[1]), check
        both = forms[np.append(products.first, products.second)]
        keys = np.tile(products.owner, 2)[entry_rows(both)] * forms.shape[1] + both.indices
        keys, pair = np.unique(keys, return_inverse=True)
        self.owner, self.variable = np.divmod(keys, max(forms.shape[1], 1))
        both = sparse.csr_array((both.data, pair, both.indptr), shape=(both.shape[0], len(keys)))
        self.left, self.right = both[: len(products.first)], both[len(products.first) :]
        self.left_offset, self.right_offset = offset[products.first], offset[products.second]

    def _blocks(self, is_linking: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the block of each pair, or -1, and which products lie within one block."""
        from scipy.sparse.csgraph import connected_components  # slow to import, and most models have no products

        pattern = sparse.csr_array(abs(self.left) + abs(self.right))
        linking, count = pattern[is_linking], pattern.shape[1]
        anchor = row_maxima(linking, linking.indices, 0)[entry_rows(linking)]
        links = sparse.csr_array((np.ones(linking.nnz), (anchor, linking.indices)), shape=(count, count))
        block = np.full(count, -1)
        block[linking.indices] = connected_components(links, directed=False)[1][linking.indices]
        met = block[pattern.indices]
        highest = row_maxima(pattern, met, -1)
        return block, is_linking | ((highest >= 0) & (highest == -row_maxima(pattern, -met, 1)))

    def diagonalised(self, is_linking: np.ndarray) -> Squares:
        block, is_replaced = self._blocks(is_linking)
        left, right, weight = self.left, self.right, self.products.weight * is_replaced
        on_diagonal = left.multiply(right).T
        size = np.bincount(block + 1)[block + 1] * (block >= 0)
        self._check_sizes(size, on_diagonal @ weight)
        matrix = left[is_replaced].T @ sparse.diags_array(weight[is_replaced] / 2) @ right[is_replaced]
        matrix = sparse.csr_array(matrix + matrix.T)
        scale = np.sqrt(abs(on_diagonal) @ np.abs(weight))
        by_left, by_right = weight * self.right_offset, weight * self.left_offset
        slope = left.T @ by_left + right.T @ by_right
        gross_slope = abs(left).T @ np.abs(by_left) + abs(right).T @ np.abs(by_right)
        levels, owners = by_left * self.left_offset, self.shape[0]
        constant, gross = (_sums(self.products.owner, part, owners) for part in (levels, np.abs(levels)))
        repaired, index = np.zeros(owners), np.empty(0, dtype=int)
        found = [(index, np.empty(0), np.empty(0), index, index, np.empty(0))]
        for pairs in _batches(block, size):
            self._check_clock()
            values, vectors, units, repair = self._eigenvectors(pairs, _dense(matrix, pairs), scale[pairs])
            owner, is_kept = self.owner[pairs[:, 0]], values > 0
            np.minimum.at(repaired, owner, repair)
            # Complete the squares where that leaves no linear part, as in (x - b)'S(x - b). The quadratic's
            # least value is then plain. A constant far larger than those written would only cost digits.
            along = np.einsum("bij,bi->bj", vectors, slope[pairs] / units)
            shift = np.divide(along, 2 * values, out=np.zeros_like(along), where=is_kept)
            level = (values * shift**2).sum(axis=1)
            allowed = np.where(repair < 0, _REPAIR, _NOISE) * (gross_slope[pairs] / units).sum(axis=1)
            is_complete = (np.abs(along * ~is_kept).max(axis=1) <= allowed) & (level <= 2 * gross[owner])
            slope[pairs[is_complete]] = 0
            np.subtract.at(constant, owner, level * is_complete)
            which, column = np.nonzero(is_kept)
            lengths, entries = np.full(len(which), pairs.shape[1]), vectors[which, :, column] * units[which]
            shift = (shift * is_complete[:, None])[is_kept]
            found.append((owner[which], values[is_kept], shift, lengths, pairs[which].ravel(), entries.ravel()))
        owner, weight, shift, lengths, pair, entries = map(np.concatenate, zip(*found))
        forms = sparse.csr_array(
            (entries, self.variable[pair], np.append(0, np.cumsum(lengths))), shape=(len(owner), self.shape[1])
        )
        forms.eliminate_zeros()
        constant[(constant < 0) & (constant >= -np.where(repaired < 0, _REPAIR, _NOISE) * gross)] = 0
        left_over = np.flatnonzero(slope)
        linear = sparse.coo_array((slope[left_over], (self.owner[left_over], self.variable[left_over])), self.shape)
        return Squares(is_replaced, owner, weight, forms, shift, linear, constant, repaired)

    def _check_sizes(self, size: np.ndarray, diagonal: np.ndarray) -> None:
        large = np.flatnonzero(size > _LARGEST_BLOCK)
        if not len(large):
            return
        if self.is_refused is not None:
            self.is_refused[self.owner[large]], size[large] = True, 0
            return
        pair = large[diagonal[large].argmin()]
        if diagonal[pair] <= 0:
            raise NotConvex(self.owner[pair], self.variable[pair], "is a quadratic of the wrong curvature")
        why = f"ties more than {_LARGEST_BLOCK:,} variables together by products, too many to check"
        raise _TooLarge(self.owner[pair], self.variable[pair], why, AS_SQUARES)

    def _eigenvectors(
        self, pairs: np.ndarray, blocks: np.ndarray, scale: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return λ ≥ 0, V and u such that each block is diag(u) V diag(λ) V' diag(u), and the size of its repair."""
        lacks_square = ((scale == 0) & blocks.any(axis=2)).any(axis=1)  # as in x*y alone: a saddle in any units
        units, repair = np.where(scale > 0, scale, 1), np.zeros(len(blocks))
        values, vectors = _eigh(blocks / units[:, :, None] / units[:, None, :])
        largest = np.maximum(values[:, -1], 1)
        suspect = np.flatnonzero(lacks_square | (values[:, 0] < -_NOISE * largest))
        if len(suspect):
            own_values, own_vectors = _eigh(blocks[suspect])
            least, most = own_values[:, 0], own_values[:, -1]
            is_hidden = lacks_square[suspect] | (values[suspect, 0] < -_ROUNDED_CORRELATION * values[suspect, -1])
            wrong = np.flatnonzero(is_hidden | (least < -_ROUNDED * most))
            if self.is_refused is not None:
                self.is_refused[self.owner[pairs[suspect[wrong], 0]]], most = True, np.maximum(most, -least)
            elif len(wrong):
                pair = pairs[suspect[wrong[0]], np.abs(own_vectors[wrong[0], :, 0]).argmax()]
                has_variances = (blocks[suspect[wrong[0]]].diagonal() > 0).all()
                why = _indefinite(least[wrong[0]], most[wrong[0]], has_variances)
                raise NotConvex(self.owner[pair], self.variable[pair], *why)
            # In the matrix's own units, dropping negative eigenvalues gives the nearest semidefinite one.
            values[suspect], vectors[suspect], units[suspect], largest[suspect] = own_values, own_vectors, 1, most
            repair[suspect] = np.minimum(least / most, -_ZERO)
        return np.where(values > _ZERO * largest[:, None], values, 0), vectors, units, repair


def _eigh(blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Diagonalise each run of equal blocks once: nodes usually share their matrix."""
    is_new = np.append(True, (blocks[1:] != blocks[:-1]).any(axis=(1, 2)))
    (values, vectors), run = np.linalg.eigh(blocks[is_new]), np.cumsum(is_new) - 1
    return values[run], vectors[run]


def _indefinite(least: float, most: float, has_variances: bool) -> tuple[str, str]:
    if most <= -_ZERO * least:
        return "is a quadratic of the wrong curvature", CHECK_SIGNS
    why = f"is a quadratic of the wrong curvature, with the eigenvalue {least:.3g} beside a largest of {most:.3g}"
    if least >= -_ROUNDED * most:
        why += ", which is small only because the variables differ in scale"
    if not has_variances or least < -_NEARLY * most:
        return why, AS_CONE
    return why, (
        "If the matrix is a covariance, give it with more digits, or set its negative eigenvalues to zero "
        "(w, V = numpy.linalg.eigh(S); S = V * w.clip(0) @ V.T)"
    )


def _sums(index: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    return np.bincount(index, values, count).astype(float)


def _batches(block: np.ndarray, size: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the pairs of several blocks of one size, with a row for each block."""
    order = np.lexsort((block, size))
    sizes, starts = np.unique(size[order], return_index=True)
    for width, pairs in zip(sizes.tolist(), np.split(order, starts[1:])):
        if width:
            pairs, step = pairs.reshape(-1, width), max(_BATCH // width**2, 1)
            yield from (pairs[first : first + step] for first in range(0, len(pairs), step))


def _dense(matrix: sparse.csr_array, pairs: np.ndarray) -> np.ndarray:
    part, width = matrix[pairs.ravel()][:, pairs.ravel()], pairs.shape[1]
    blocks = np.zeros((pairs.size, width))
    blocks[entry_rows(part), part.indices % width] = part.data
    return blocks.reshape(-1, width, width)
