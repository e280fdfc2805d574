"""One rank's part of a tree that is spread over MPI ranks."""

import numpy as np

from .shape import levels, shape_of
from .tree import ScenarioTree


class TreeShare(ScenarioTree):
    """All nodes down to stage `cut`, and below it only this rank's subtrees.

    The roots of other ranks' subtrees are here as inner nodes without children.
    """

    def __init__(
        self, part: ScenarioTree, numbers: np.ndarray, is_inner: np.ndarray, cut: int, whole: tuple[int, int]
    ) -> None:
        """`numbers` are the nodes' positions in the whole tree, and `whole` its stages and scenarios."""
        vars(self).update(vars(part))
        self._shape = shape_of(self.parent, levels(self.parent), is_inner)
        self.numbers, self.cut, self._whole = numbers, cut, whole

    @property
    def stages(self) -> int:
        return self._whole[0]

    @property
    def scenarios(self) -> int:
        return self._whole[1]
