"""Reading a node label off each variable's index, and those of the Blocks around it."""

from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterator
from itertools import count, groupby, pairwise
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .bulk import identities
from .slots import component_of, index_of

SHARED = ()  # the label of variables that belong to no node in particular
_MOST_ASSETS = 2000  # a longer sum is taken for an expectation over nodes
_NEARLY_ALL = 0.9
_FIRST_LOOKS = 100, 3000  # rows. Sums over assets usually show in the first few.


class _Family:
    """Variables of the same name, in any Block, whose indices have the same length."""

    def __init__(self, columns: list[np.ndarray], indices: list[tuple]) -> None:
        self.columns, self.indices = np.concatenate(columns), indices
        numbered = [_numbered(list(map(itemgetter(position), indices))) for position in range(len(indices[0]))]
        self.codes, self.values = [codes for codes, _ in numbered], [frozenset(values) for _, values in numbered]
        self.within_node: set[int] = set()
        self._groups: dict[tuple, tuple[np.ndarray, np.ndarray]] = {}

    def groups(self, positions: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """Group the members that agree at `positions`. Return each one's group, and each group's first member."""
        if (known := self._groups.get(tuple(positions))) is not None:
            return known
        group = np.zeros(len(self.columns), dtype=np.int64)
        for turn, position in enumerate(positions):
            codes = self.codes[position]
            group = np.unique(group * len(self.values[position]) + codes, return_inverse=True)[1] if turn else codes
        first = np.full(group.max() + 1, len(group))
        np.minimum.at(first, group, np.arange(len(group)))
        return self._groups.setdefault(tuple(positions), (group, first))

    def labels(self, positions: list[int], members: np.ndarray) -> list[tuple]:
        chosen = list(map(self.indices.__getitem__, members.tolist()))
        return list(zip(*(map(itemgetter(p), chosen) for p in positions))) if positions else [()] * len(chosen)

    def is_summed_over(self, position: int, rows: sparse.csr_array) -> bool:
        """Say whether several rows run through all values at `position`, as a sum over assets does."""
        size, found = len(self.values[position]), 0
        if not 1 < size <= _MOST_ASSETS or len(long := np.flatnonzero(np.diff(rows.indptr) >= size)) < 2:
            return False
        others = self.groups([p for p in range(len(self.values)) if p != position])[0]
        in_slice = sparse.csr_array((np.ones(len(others)), (self.columns, others)), (rows.shape[1], others.max() + 1))
        for chosen in np.split(long, _FIRST_LOOKS):
            (part := rows[chosen]).data[:] = 1
            if (found := found + int(np.count_nonzero((part @ in_slice).data == size))) > 1:
                return True
        return False


def _numbered(labels: list[Any]) -> tuple[np.ndarray, list[Any]]:
    number = dict(zip(dict.fromkeys(labels), count()))
    return np.fromiter(map(number.__getitem__, labels), np.int64, len(labels)), list(number)


def as_tuple(index: Any) -> tuple:
    return index if index.__class__ is tuple else (index,)


def _path(component: Any) -> tuple[tuple[str, ...], tuple]:
    block = component.parent_block()
    if block is None or block.parent_block() is None:
        return (component.local_name,), ()
    names, index = _path(block.parent_component())
    return (*names, component.local_name), index + (() if block.index() is None else as_tuple(block.index()))


def _members(variables: list[Any]) -> list[tuple[list[np.ndarray], list[tuple]]]:
    """Return the runs of columns and the full indices of each family, taking each run of one Var's members at once."""
    members: dict[Any, tuple[list[np.ndarray], list[tuple]]] = defaultdict(lambda: ([], []))
    starts = np.flatnonzero(np.diff(identities([*map(component_of, variables)]), prepend=0)).tolist()
    for start, stop in pairwise([*starts, len(variables)]):
        names, prefix = _path(variables[start].parent_component())
        run = list(map(index_of, variables[start:stop]))
        if prefix or set(map(type, run)) != {tuple}:
            run = [prefix if own is None else prefix + (own if type(own) is tuple else (own,)) for own in run]
        for length, same in groupby(run, len):
            (columns, indices), found = members[names, length], list(same)
            columns.append(np.arange(start, start := start + len(found)))
            indices += found
    return list(members.values())


def _families(variables: list[Any], rows: sparse.csr_array, check_clock: Callable[[], None]) -> list[_Family]:
    families = []
    for member in _members(variables):
        check_clock()
        families.append(family := _Family(*member))
        family.within_node = {p for p in range(len(family.values)) if family.is_summed_over(p, rows)}
    summed = {family.values[position] for family in families for position in family.within_node}
    for family in families:  # one that no row sums over may still be indexed by the same assets
        alike = [p for p, values in enumerate(family.values) if any(_is_among(values, known) for known in summed)]
        alike = [
            p for p in alike if not family.within_node or (p not in family.within_node and len(family.values[p]) > 2)
        ]
        if len(alike) == 1:
            family.within_node.update(alike)
    return families


def _is_among(values: frozenset, known: frozenset) -> bool:
    """Numbers coincide by chance, so only the very same set of them counts."""
    return values == known or (values < known and isinstance(next(iter(values)), str))


class Labels(NamedTuple):
    node_of: np.ndarray  # by variable. Node 0 holds the shared ones.
    names: list[tuple[Hashable, ...]]

    @property
    def are_single(self) -> bool:
        """Say whether nearly every variable is a node of its own, as with a `VarList`."""
        return len(self.names) > _NEARLY_ALL * len(self.node_of)


def node_labels(
    variables: list[Any], rows: sparse.csr_array, declared: Collection[tuple] | None, check_clock: Callable[[], None]
) -> Iterator[Labels]:
    """Yield the ways to read the indices, the likeliest first."""
    families, chosen = _families(variables, rows, check_clock), []
    for family in families:
        positions = [p for p in range(len(family.values)) if p not in family.within_node]
        if declared is None:  # a position with one value tells no nodes apart
            chosen.append([p for p in positions if len(family.values[p]) > 1])
        else:
            chosen.append(_declared_positions(family, positions, declared))
    nodes = sum(len(family.groups(positions)[1]) for family, positions in zip(families, chosen) if len(positions) > 1)
    if declared is None and nodes > _NEARLY_ALL * len(variables):  # as in x[node, name], where no row sums the names
        for end in (slice(None, -1), slice(1, None)):
            yield _labels(families, [each[end] if len(each) > 1 else each for each in chosen], check_clock)
    yield _labels(families, chosen, check_clock)


def _labels(families: list[_Family], chosen: list[list[int]], check_clock: Callable[[], None]) -> Labels:
    labels: list[tuple] = [SHARED]  # of each family's groups
    group_of, first_columns = np.zeros(sum(len(family.columns) for family in families), dtype=np.int64), [-1]
    for family, positions in zip(families, chosen):
        check_clock()
        group, first = family.groups(positions)
        group_of[family.columns] = len(labels) + group
        labels += family.labels(positions, first)
        first_columns += family.columns[first].tolist()
    order = np.argsort(first_columns)  # nodes are numbered as their variables are declared
    node, found = _numbered([labels[group] for group in order.tolist()])
    return Labels(node[np.argsort(order)][group_of], found)


def _declared_positions(family: _Family, guess: list[int], declared: Collection[tuple]) -> list[int]:
    """Return the positions at which all the family's indices hold a declared node, if there are any."""
    length = len(family.values)
    runs = [list(range(first, last)) for first in range(length) for last in range(first + 1, length + 1)]
    runs.sort(key=lambda run: (len(family.within_node.intersection(run)), -sum(len(family.values[p]) for p in run)))
    fits = (run for run in [guess, *runs] if all(map(declared.__contains__, family.labels(run, family.groups(run)[1]))))
    return next(fits, [])
