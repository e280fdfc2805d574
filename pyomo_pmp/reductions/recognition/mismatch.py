"""Why a program is not the closed-form model."""

from collections.abc import Iterable
from typing import Any

import numpy as np


class Mismatch(Exception):
    """`why` has a {} for the culprit: one of the suspect `rows`, or else `variable`, or else the objective."""

    def __init__(self, why: str, rows: Iterable[int] | np.ndarray = (), variable: int | None = None) -> None:
        super().__init__(why)
        self.why, self.rows, self.variable = why, np.asarray(rows, dtype=np.int64), variable


def require(holds: Any, rows: np.ndarray, why: str) -> None:
    """Blame those of `rows` where `holds` is false."""
    if not holds.all():
        raise Mismatch(f"constraint {{}} {why}", rows[~holds])
