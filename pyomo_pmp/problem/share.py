"""One rank's part of a tree that is spread over MPI ranks."""

from typing import Any, NamedTuple

import numpy as np

from .errors import DataError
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

    def _require_place(self, rank: int, ranks: int) -> None:
        if self._place != (rank, ranks):
            built = "rank {} of {}".format(*self._place)
            raise DataError(
                f"this share was built as {built}, not {rank} of {ranks}: pass the comm that built the tree"
            )


def require_whole(tree: ScenarioTree, purpose: str) -> None:
    if isinstance(tree, TreeShare):
        raise DataError(f"{purpose} needs the whole tree, and this is one rank's share. Build the tree without comm.")
