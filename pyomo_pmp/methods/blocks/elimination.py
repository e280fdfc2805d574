"""The Riccati recursion for general blocks: each node eliminates its own unknowns from its front."""

from typing import NamedTuple

import numpy as np

from ..compiled import helper, kernel
from ..lanes import WIDTH, add_product, clear, copy, fill, load, natural, span, store
from .fronts import Fronts


class Factor(NamedTuple):
    entry: np.ndarray  # of L, in the places that Fronts.column lists
    inverse_pivot: np.ndarray  # by member
    update: np.ndarray  # the matrices that wait for a parent


@helper
def _stride(size: int) -> int:
    """A front's rows are padded to whole lanes. Only its upper triangle is ever read."""
    return natural((size + WIDTH - 1) // WIDTH * WIDTH)


@helper
def _add_block(front: np.ndarray, stride: int, places: np.ndarray, count: int, block: np.ndarray, at: int) -> None:
    """Add the upper triangle of a square block to that of the front."""
    for a in range(count):
        i, row = natural(places[a]), block[natural(at + a * count) :]
        for b in range(a, count):
            j = natural(places[b])
            front[min(i, j) * stride + max(i, j)] += row[b]


@helper
def _run_of_rows(fronts: Fronts, k: int, last: int) -> int:
    """Count the folded rows from the k-th on that follow each other in memory, on the same variables."""
    row = natural(fronts.row[k])
    first, end = span(fronts.indptr, row)
    run, count = 1, natural(end - first)
    while k + run < last and fronts.row[k + run] == row + run and fronts.is_folded[row + run]:
        differs = fronts.indptr[row + run + 1] != end + run * count
        for a in range(0 if differs else count):
            differs |= fronts.indices[first + a] != fronts.indices[natural(first + run * count) + a]
        if differs:
            break
        run += 1
    return run


@helper
def _outer_products(data: np.ndarray, first: int, count: int, stiffness: np.ndarray, block: np.ndarray) -> None:
    """Set `block` to Σ stiffness r r' over rows r of `count` entries, two rows of it at a time."""
    for a in range(0, count, 2):
        b = min(a + 1, count - 1)
        for lane in range(a, count, 2 * WIDTH):
            left = count - lane
            upper = upper_next = lower = lower_next = fill(0.0)
            for k in range(len(stiffness)):
                at, weight = natural(first + k * count), stiffness[k]
                one, other = load(data, at + lane, left), load(data, at + lane + WIDTH, left - WIDTH)
                scale, scale_below = fill(weight * data[at + a]), fill(weight * data[natural(at + b)])
                upper, upper_next = add_product(upper, scale, one), add_product(upper_next, scale, other)
                lower, lower_next = (
                    add_product(lower, scale_below, one),
                    add_product(lower_next, scale_below, other),
                )
            store(block, a * count + lane, left, upper)
            store(block, a * count + lane + WIDTH, left - WIDTH, upper_next)
            store(block, b * count + lane, left, lower)
            store(block, b * count + lane + WIDTH, left - WIDTH, lower_next)


@helper
def _add_rows(
    fronts: Fronts, node: int, diagonal: np.ndarray, place: np.ndarray, places: np.ndarray, front: np.ndarray
) -> None:
    """Add the node's rows. Folded rows on the same variables, as sibling leaves are, are summed densely."""
    variables, size = (
        len(diagonal) - len(fronts.is_folded),
        natural(fronts.start[node + 1] - fronts.start[node]),
    )
    stride = _stride(size)
    block = front[len(front) // 2 :]
    k, last_row = span(fronts.row_start, node)
    while k < last_row:
        row, run = natural(fronts.row[k]), 1
        first, last = span(fronts.indptr, row)
        count = natural(last - first)
        for a in range(count):
            places[a] = place[natural(fronts.indices[first + a])]
        if fronts.is_folded[row] and count <= 3:  # too short for lanes
            for a in range(count):
                for b in range(a, count):
                    i, j, entry = (
                        natural(places[a]),
                        natural(places[b]),
                        fronts.data[first + a] * fronts.data[first + b],
                    )
                    front[min(i, j) * stride + max(i, j)] += diagonal[variables + row] * entry
        elif fronts.is_folded[row]:
            run = _run_of_rows(fronts, k, last_row)
            _outer_products(fronts.data, first, count, diagonal[variables + row : variables + row + run], block)
            _add_block(front, stride, places, count, block, 0)
        else:
            i = natural(place[variables + row])
            for a in range(count):
                j = natural(places[a])
                front[min(i, j) * stride + max(i, j)] += fronts.data[first + a]
        k += run


@helper
def _pivot(fronts: Fronts, member: int, diagonal: np.ndarray, front: np.ndarray, at: int, factor: Factor) -> None:
    """Store the pivot of the member whose diagonal entry is `at`."""
    given, added = diagonal[natural(fronts.member[member])], front[at]
    # The system is quasi-definite, so whatever was added with the other sign is rounding.
    factor.inverse_pivot[member] = 1 / (given + (added if added * given > 0 else -added))


@helper
def _eliminate_sparse(fronts: Fronts, node: int, diagonal: np.ndarray, front: np.ndarray, factor: Factor) -> int:
    """Eliminate members while their columns are short, and return how many. Their rows are left at zero."""
    first, last = span(fronts.start, node)
    stride, own = _stride(last - first), natural(fronts.own[node])
    for j in range(own):
        begin, end = span(fronts.column_start, first + j)
        if (end - begin) * WIDTH > last - first - j:
            return j
        _pivot(fronts, first + j, diagonal, front, j * stride + j, factor)
        for entry in range(begin, end):
            a = fronts.column[entry]
            ratio = factor.entry[entry] = front[j * stride + a] * factor.inverse_pivot[first + j]
            for other in range(begin, end):
                if fronts.column[other] >= a:
                    front[a * stride + fronts.column[other]] -= ratio * front[j * stride + fronts.column[other]]
        front[j * stride + j] = 0.0
        for entry in range(begin, end):
            front[j * stride + fronts.column[entry]] = 0.0
    return own


@helper
def _eliminate_dense(
    fronts: Fronts, node: int, done: int, diagonal: np.ndarray, front: np.ndarray, factor: Factor
) -> None:
    """Bring each later row up to date in one go, with its sums in registers."""
    first, last = span(fronts.start, node)
    stride, own = _stride(last - first), natural(fronts.own[node])
    for a in range(natural(done), last - first):
        for b in range(a, last - first, 3 * WIDTH):
            at, left = a * stride + b, last - first - b
            one, two, three = (
                load(front, at, left),
                load(front, at + WIDTH, left - WIDTH),
                load(front, at + 2 * WIDTH, left - 2 * WIDTH),
            )
            for j in range(natural(done), min(a, own)):
                if front[j * stride + a] != 0:
                    ratio, source = fill(-front[j * stride + a] * factor.inverse_pivot[first + j]), j * stride + b
                    one = add_product(one, ratio, load(front, source, WIDTH))
                    two = add_product(two, ratio, load(front, source + WIDTH, WIDTH))
                    three = add_product(three, ratio, load(front, source + 2 * WIDTH, WIDTH))
            store(front, at, left, one)
            store(front, at + WIDTH, left - WIDTH, two)
            store(front, at + 2 * WIDTH, left - 2 * WIDTH, three)
        if a < own:
            _pivot(fronts, first + a, diagonal, front, a * stride + a, factor)
            for entry in range(*span(fronts.column_start, first + a)):
                factor.entry[entry] = front[a * stride + fronts.column[entry]] * factor.inverse_pivot[first + a]


@kernel
def factorise(
    share: tuple[int, int, int],
    fronts: Fronts,
    diagonal: np.ndarray,
    factor: Factor,
    work: np.ndarray,
    integers: np.ndarray,
) -> None:
    """Backward: assemble each front, eliminate, and leave what remains for the parent.

    The first half of a row of `work` is for fronts, and is all zeros between them.
    """
    front, place = work[share[2]], integers[share[2]]
    places = place[len(diagonal) :]
    for node in range(natural(share[0]), share[1]):
        first, last = span(fronts.start, node)
        size, own, stride = natural(last - first), natural(fronts.own[node]), _stride(last - first)
        for a in range(size):
            place[natural(fronts.member[first + a])] = a
        for k in range(*span(fronts.child_start, node)):
            child = natural(fronts.child[k])
            begin, end = span(fronts.start, child)
            begin += natural(fronts.own[child])
            for a in range(end - begin):
                places[a] = place[natural(fronts.member[begin + a])]
            _add_block(front, stride, places, end - begin, factor.update, fronts.update_at[child])
        _add_rows(fronts, node, diagonal, place, places, front)
        done = _eliminate_sparse(fronts, node, diagonal, front, factor)
        _eliminate_dense(fronts, node, done, diagonal, front, factor)
        for a in range(size - own):
            at = fronts.update_at[node] + a * (size - own) + a
            copy(factor.update, at, front, (own + a) * (stride + 1), size - own - a)
        clear(front, done * stride, (size - done) * stride)


def workspace(threads: int, widest: int) -> np.ndarray:
    """Return room for each thread's front and one block, starting on a cache line."""
    length = 2 * WIDTH * ((widest + WIDTH) ** 2 // WIDTH + 4)
    memory = np.zeros(threads * length + WIDTH)
    return memory[-memory.ctypes.data // 8 % WIDTH :][: threads * length].reshape(threads, length)


@kernel
def pass_up(
    share: tuple[int, int, int],
    fronts: Fronts,
    factor: Factor,
    vector: np.ndarray,
    sent: np.ndarray,
    work: np.ndarray,
) -> None:
    """Backward: solve L v = vector. What a node owes its ancestors goes to the thread's row of `sent`."""
    local, owed = work[share[2], work.shape[1] // 2 :], sent[share[2]]
    for node in range(share[0], share[1]):
        first, last = span(fronts.start, node)
        own = natural(fronts.own[node])
        clear(local, 0, last - first)
        for j in range(own):
            unknown = natural(fronts.member[first + j])
            value = local[j] + vector[unknown] + owed[unknown]
            owed[unknown], vector[unknown] = 0.0, value * factor.inverse_pivot[first + j]
            begin, end = span(fronts.column_start, first + j)
            for entry in range(begin, end):
                local[fronts.column[entry]] -= factor.entry[entry] * value
        for a in range(own, last - first):
            owed[natural(fronts.member[first + a])] += local[a]


@kernel
def pass_down(
    share: tuple[int, int, int], fronts: Fronts, factor: Factor, vector: np.ndarray, work: np.ndarray
) -> None:
    """Forward: each node's unknowns, given its ancestors'."""
    local = work[share[2], work.shape[1] // 2 :]
    for node in range(share[1] - 1, share[0] - 1, -1):
        first, last = span(fronts.start, node)
        for a in range(last - first):
            local[a] = vector[natural(fronts.member[first + a])]
        for back in range(fronts.own[node]):
            j = natural(fronts.own[node] - 1 - back)
            begin, end = span(fronts.column_start, first + j)
            one = other = 0.0
            while begin + 1 < end:  # two chains, and no gather instructions, which are slower here
                one += factor.entry[begin] * local[fronts.column[begin]]
                other += factor.entry[begin + 1] * local[fronts.column[begin + 1]]
                begin += 2
            if begin < end:
                one += factor.entry[begin] * local[fronts.column[begin]]
            vector[natural(fronts.member[first + j])] = local[j] = local[j] - one - other
