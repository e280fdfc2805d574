"""One rank's part of a tree that is spread over MPI ranks."""

from copy import copy
from typing import Any, NamedTuple

import numpy as np

from .errors import DataError
from .labelled import by_label, is_single, numbers
from .shape import levels, shape_of
from .tree import ScenarioTree


class Whole(NamedTuple):
    """What a share knows of the tree that it is part of."""

    stages: int
    scenarios: int
    inner_nodes: int
    cut: int  # the stage that holds the roots of all ranks' subtrees
    origin: Any = None  # equal in shares of one tree


class TreeShare(ScenarioTree):
    """All nodes down to the cut, and below it only this rank's subtrees.

    The roots of other ranks' subtrees are here as inner nodes without children.
    """

    def __init__(
        self, part: ScenarioTree, numbers: np.ndarray, is_inner: np.ndarray, whole: Whole, place: tuple[int, int]
    ) -> None:
        """`numbers`, the nodes' positions in the whole tree, become their labels. `place` is (rank, ranks)."""
        vars(self).update(vars(part), nodes=numbers)
        self._shape = shape_of(self.parent, levels(self.parent), is_inner)
        self._whole, self._place = whole, place

    @property
    def stages(self) -> int:
        return self._whole.stages

    @property
    def scenarios(self) -> int:
        return self._whole.scenarios

    def _without_others(self) -> "TreeShare":
        """Return a copy whose shape lacks the other ranks' roots. Its nodes above the cut may have no children."""
        shape, pruned = self._shape, copy(self)
        is_inner = np.zeros(len(self.parent), dtype=bool)
        is_inner[shape.inner] = True
        is_kept = ~is_inner
        is_kept[shape.inner[shape.has_children]] = True
        pruned._shape = shape_of(self.parent, [level[is_kept[level]] for level in levels(self.parent)], is_inner)
        return pruned

    @property
    def _is_shared(self) -> np.ndarray:
        """By node: whether every rank has it. Those are the inner nodes above the cut, and their leaves."""
        shape, found = self._shape, np.zeros(len(self.parent), dtype=bool)
        above = int((shape.depth < self._whole.cut).sum())
        found[shape.inner[:above]] = found[shape.leaves[: shape.leaf_start[above]]] = True
        return found

    def _require_place(self, rank: int, ranks: int) -> None:
        if self._place != (rank, ranks):
            built = "rank {} of {}".format(*self._place)
            raise DataError(
                f"this share was built as {built}, not {rank} of {ranks}: pass the comm that built the tree"
            )


def node_values(name: str, given: Any, tree: ScenarioTree) -> np.ndarray:
    """Return a value for each node, and zero where none is given. A share takes its own from the whole tree's."""
    if isinstance(tree, TreeShare) and not is_single(given):
        everywhere = range(tree._whole.inner_nodes + tree.scenarios)
        if hasattr(given, "items"):
            own = set(np.asarray(tree.nodes).tolist())
            given = {node: value for node, value in given.items() if node in own or node not in everywhere}
        elif len(given := given if isinstance(given, np.ndarray) else list(given)) == len(everywhere):
            given = numbers(name, given, everywhere)[np.asarray(tree.nodes)]
    return by_label(name, given, tree.nodes, 0)


def require_whole(tree: ScenarioTree, purpose: str) -> None:
    if isinstance(tree, TreeShare):
        raise DataError(f"{purpose} needs the whole tree, and this is one rank's share. Build the tree without comm.")
