"""What a solver object keeps from one solve for the next."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from ..methods.interior.solver import Solver
    from ..program.tree import NodeBlocks
    from .reading.changes import Reading


class FoundTree(NamedTuple):
    """A tree, with all that it was found from."""

    blocks: "NodeBlocks"
    variables: list[Any]
    pattern: tuple[np.ndarray, np.ndarray]  # `indptr` and `indices` of the linking rows
    declared: Any


class Memory:
    """Each entry is checked against the model before it is used, so any of them may be out of date."""

    def __init__(self) -> None:
        self._model: Any = None
        self.reading: Reading | None = None
        self.tree: FoundTree | None = None
        self.optimum: tuple[list[Any], np.ndarray] | None = None  # on the closed-form path: variables and values
        self.solver: Solver | None = None  # on the general path

    def turn_to(self, model: Any) -> None:
        """Forget any other model, whose memory can then be freed."""
        if model is not self._model:
            self._model, self.reading, self.tree, self.optimum, self.solver = model, None, None, None, None

    def __reduce__(self) -> tuple[type, tuple]:
        """A copy starts empty. mpi-sppy, for one, keeps the solver on a model that may be cloned."""
        return Memory, ()
