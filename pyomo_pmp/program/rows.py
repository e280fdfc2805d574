"""A sparse matrix as kernels take it."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..basics.errors import UnsupportedModelError
from ..basics.shape import spans


class Rows(NamedTuple):
    """A CSR matrix with the index types for which the kernels are compiled."""

    start: np.ndarray
    column: np.ndarray
    value: np.ndarray

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "Rows":
        """The matrix is narrowed in place and shares its arrays, so the two still agree if SciPy sorts its rows."""
        if matrix.nnz >= 2**31:
            raise UnsupportedModelError("the model has over two billion nonzeros")
        matrix.indptr, matrix.indices = (each.astype(np.int32, copy=False) for each in (matrix.indptr, matrix.indices))
        return cls(matrix.indptr.astype(np.int64), matrix.indices, matrix.data)


def entries_of(rows: Rows, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the entries of the chosen rows, and the row of each."""
    length = rows.start[chosen + 1] - rows.start[chosen]
    return spans(rows.start[chosen], length), np.repeat(chosen, length)
