"""An order of elimination with little fill: approximate minimum degree (Amestoy, Davis and Duff, 1996).

An eliminated unknown becomes an *element*: the clique of its neighbours, stored as a list. Each remaining unknown
lists its elements and then its remaining original neighbours, so the graph never needs more than its first space.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ....runtime.jit import helper, kernel
from ....runtime.simd import natural

# Updating an unknown costs its degree each time that a neighbour goes. Above this degree it is deferred, with its
# list left as it is, until the others are gone.
_DENSE = 400
_WORK_BETWEEN_CHECKS = 50_000_000  # list entries, or about a tenth of a second
# Each stage of height counts as this much more degree. Minimum degree is greedy, and where a node's variables and its
# leaves tie, taking the leaves first needs far less work.
_HANDICAP = 0.5
WAITING, QUEUED, DEFERRED, KEPT, ELEMENT, ABSORBED = range(6)  # the states of an unknown
DONE, POOL_END, LEAST, QUEUE_LENGTH, NEXT_WAITING, COUNTERS = range(6)


class Hints(NamedTuple):
    """What is known of each unknown beyond the pattern."""

    # It has next to nothing on its diagonal, so it waits until a neighbour has gone, which gives it a pivot.
    is_weak: np.ndarray
    height: np.ndarray  # of its node above the deepest ones

    def of(self, unknowns: np.ndarray) -> "Hints":
        return Hints(self.is_weak[unknowns], self.height[unknowns])


class Graph(NamedTuple):
    start: np.ndarray  # of each unknown's list
    neighbour: np.ndarray
    # How many of a list's first entries are elements. For an element: how many of its first members have no list.
    elements: np.ndarray
    length: np.ndarray  # of an unknown's list; for an element, of its members in `pool`
    state: np.ndarray
    pool: np.ndarray
    pool_start: np.ndarray
    mark: np.ndarray  # the last step that met this unknown or element
    outside: np.ndarray  # of an element met in this step: how many of its members the new element lacks
    order: np.ndarray
    counter: np.ndarray


class Queue(NamedTuple):
    """A doubly linked list of unknowns for each degree."""

    head: np.ndarray
    next: np.ndarray
    previous: np.ndarray
    degree: np.ndarray
    handicap: np.ndarray


def minimum_degree(
    pattern: sparse.csr_array, hints: Hints, checkpoint: Callable[[], None]
) -> tuple[np.ndarray, np.ndarray]:
    """Order the first len(hints.is_weak) unknowns of a symmetric pattern with no diagonal. The others stay.

    Return the order, and by unknown the length of its column in the factor.
    """
    own, size = len(hints.is_weak), pattern.shape[0]
    start, length = pattern.indptr.astype(np.int64), np.diff(pattern.indptr).astype(np.int64)
    state = np.full(size, KEPT)
    state[:own] = np.where(length[:own] > _DENSE, DEFERRED, np.where(hints.is_weak, WAITING, QUEUED))
    elements, pool_start, mark, outside = np.zeros((4, size), dtype=np.int64)
    graph = Graph(
        start=start,
        neighbour=pattern.indices.astype(np.int32),
        elements=elements,
        length=length,
        state=state,
        pool=np.empty(2 * pattern.nnz + 2 * size, dtype=np.int32),
        pool_start=pool_start,
        mark=mark,
        outside=outside,
        order=np.empty(own, dtype=np.int64),
        counter=np.zeros(COUNTERS, dtype=np.int64),
    )
    head, after, before, degree = np.full((4, size + 1), -1)
    queue = Queue(head, after, before, degree, 1 + _HANDICAP * hints.height)
    while not _eliminate(graph, queue, _WORK_BETWEEN_CHECKS):
        checkpoint()
    return graph.order, length


@helper
def _enqueue(graph: Graph, queue: Queue, unknown: int, degree: int) -> None:
    degree = natural(min(int(degree * queue.handicap[unknown]), len(graph.state)))
    first = queue.head[degree]
    queue.next[unknown], queue.previous[unknown], queue.degree[unknown] = first, -1, degree
    if first >= 0:
        queue.previous[natural(first)] = unknown
    queue.head[degree], graph.state[unknown] = unknown, QUEUED
    graph.counter[LEAST] = min(graph.counter[LEAST], degree)
    graph.counter[QUEUE_LENGTH] += 1


@helper
def _dequeue(graph: Graph, queue: Queue, unknown: int) -> None:
    before, after = queue.previous[unknown], queue.next[unknown]
    if after >= 0:
        queue.previous[natural(after)] = before
    if before >= 0:
        queue.next[natural(before)] = after
    else:
        queue.head[natural(queue.degree[unknown])] = after
    graph.counter[QUEUE_LENGTH] -= 1


@helper
def _refill(graph: Graph, queue: Queue) -> None:
    """With the queue empty, admit one weak unknown; or, if none is left, all that were deferred."""
    state, neighbour = graph.state, graph.neighbour
    for unknown in range(graph.counter[NEXT_WAITING], len(graph.order)):
        graph.counter[NEXT_WAITING] = unknown + 1
        if state[unknown] == WAITING:
            _enqueue(graph, queue, unknown, graph.length[unknown])
            return
    for unknown in range(len(graph.order)):  # their lists were not kept up, and are made anew
        if state[unknown] == DEFERRED:
            first, count = graph.start[unknown], 0
            for k in range(first, first + graph.length[unknown]):
                if state[neighbour[k]] < ELEMENT:
                    neighbour[first + count] = neighbour[k]
                    count += 1
            graph.length[unknown] = queue.degree[unknown] = count
    for element in range(len(graph.order)):
        for k in range(graph.length[element] if state[element] == ELEMENT else 0):
            member = natural(graph.pool[graph.pool_start[element] + k])
            if state[member] == DEFERRED:
                _add_element(graph, member, element)
                queue.degree[member] += graph.length[element] - 1
    for unknown in range(len(graph.order)):
        if state[unknown] == DEFERRED:
            _enqueue(graph, queue, unknown, queue.degree[unknown])


@helper
def _add_element(graph: Graph, unknown: int, element: int) -> None:
    first = natural(graph.start[unknown])
    place = natural(first + graph.elements[unknown])
    graph.neighbour[natural(first + graph.length[unknown])] = graph.neighbour[place]
    graph.neighbour[place] = element
    graph.elements[unknown] += 1
    graph.length[unknown] += 1


@helper
def _compact_pool(graph: Graph) -> None:
    end = 0
    for step in range(graph.counter[DONE]):
        element = graph.order[step]
        if graph.state[element] == ELEMENT:
            for k in range(graph.length[element]):
                graph.pool[end + k] = graph.pool[graph.pool_start[element] + k]
            graph.pool_start[element] = end
            end += graph.length[element]
    graph.counter[POOL_END] = end


@helper
def _form_element(graph: Graph, pivot: int, stamp: int) -> None:
    """List the pivot's neighbours in the pool and mark them. Its elements are absorbed into the new one."""
    first = end = natural(graph.counter[POOL_END])
    graph.mark[pivot] = stamp
    for place in range(graph.length[pivot]):
        at = natural(graph.start[pivot] + place)
        members, count = graph.neighbour[at:], 1
        if place < graph.elements[pivot]:
            element = natural(graph.neighbour[at])
            members = graph.pool[natural(graph.pool_start[element]) :]
            count = graph.length[element] if graph.state[element] == ELEMENT else 0
            graph.state[element] = ABSORBED
        for k in range(count):
            member = natural(members[k])
            if graph.mark[member] != stamp:
                graph.mark[member], graph.pool[end] = stamp, member
                end += 1
    front = first
    for k in range(first, end):
        if graph.state[natural(graph.pool[k])] > QUEUED:
            graph.pool[front], graph.pool[k] = graph.pool[k], graph.pool[front]
            front += 1
    graph.state[pivot], graph.pool_start[pivot], graph.counter[POOL_END] = ELEMENT, first, end
    graph.length[pivot], graph.elements[pivot] = end - first, front - first


@helper
def _count_outside(graph: Graph, unknown: int, stamp: int) -> None:
    """Take an unknown of the new element off the count of each of its other elements."""
    first = natural(graph.start[unknown])
    for place in range(first, first + graph.elements[unknown]):
        element = natural(graph.neighbour[place])
        if graph.mark[element] != stamp and graph.state[element] == ELEMENT:
            outside, at = graph.length[element], natural(graph.pool_start[element])
            for k in range(at, at + graph.elements[element]):  # members that have no list to count them by
                member = natural(graph.pool[k])
                outside -= graph.mark[member] == stamp and graph.state[member] > QUEUED
            graph.mark[element], graph.outside[element] = stamp, outside
        graph.outside[element] -= 1


@helper
def _pruned_degree(graph: Graph, unknown: int, stamp: int) -> int:
    """Drop from a list what the new element covers, and return the unknown's degree outside that element."""
    first, neighbour = natural(graph.start[unknown]), graph.neighbour
    middle, end, degree = natural(first + graph.elements[unknown]), first, 0
    for k in range(first, middle):
        element = natural(neighbour[k])
        if graph.state[element] == ELEMENT:
            if graph.outside[element] == 0:
                graph.state[element] = ABSORBED
            else:
                neighbour[end] = element
                end, degree = end + 1, degree + graph.outside[element]
    graph.elements[unknown] = end - first
    for k in range(middle, first + graph.length[unknown]):
        if graph.mark[natural(neighbour[k])] != stamp:
            neighbour[end] = neighbour[k]
            end, degree = end + 1, degree + 1
    graph.length[unknown] = end - first
    return degree


@kernel
def _eliminate(graph: Graph, queue: Queue, work: int) -> bool:
    """Go on until all are ordered, and return True; or until about `work` list entries have been read."""
    counter, state = graph.counter, graph.state
    if counter[DONE] == 0:
        for unknown in range(len(graph.order) - 1, -1, -1):
            if state[unknown] == QUEUED:
                _enqueue(graph, queue, unknown, graph.length[unknown])
    while counter[DONE] < len(graph.order) and work > 0:
        if counter[QUEUE_LENGTH] == 0:
            _refill(graph, queue)
        while queue.head[counter[LEAST]] < 0:
            counter[LEAST] += 1
        pivot, stamp = natural(queue.head[counter[LEAST]]), counter[DONE] + 1
        _dequeue(graph, queue, pivot)
        if counter[POOL_END] + len(state) > len(graph.pool):
            _compact_pool(graph)
        _form_element(graph, pivot, stamp)
        graph.order[counter[DONE]], counter[DONE] = pivot, stamp
        first, count = natural(graph.pool_start[pivot]), graph.length[pivot]
        listed = natural(first + graph.elements[pivot])
        for k in range(listed, first + count):
            _count_outside(graph, natural(graph.pool[k]), stamp)
        for k in range(listed, first + count):
            member = natural(graph.pool[k])
            work -= graph.length[member]
            degree = count - 1 + _pruned_degree(graph, member, stamp)
            _add_element(graph, member, pivot)
            if state[member] == QUEUED:
                _dequeue(graph, queue, member)
            _enqueue(graph, queue, member, degree)
        work -= count
    return counter[DONE] == len(graph.order)
