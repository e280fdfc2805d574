"""Work arrays on huge pages.

First touching memory in 4 kB pages costs three times as much as in 2 MB pages. NumPy asks for the large
pages only from 4 MiB up, and gets none for an array's unaligned ends. A part of a tree has dozens of arrays
below that size, so its page faults would not fall as processes are added.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

_PAGE = 2**18  # floats in a huge page
_LINE = 8  # and in a cache line
_SMALL = _PAGE // 2  # not worth a huge page
_FRESH = 2**22  # from 32 MiB up, glibc takes every block from the system


def _together(
    allocate: Callable[..., np.ndarray], shapes: Sequence[tuple[int, ...]], align_small: bool
) -> list[np.ndarray]:
    sizes = list(map(math.prod, shapes))
    is_small = sum(sizes) < _SMALL
    if is_small and not align_small:
        return list(map(allocate, shapes))
    alignment = _LINE if is_small else _PAGE
    block = allocate(sum(sizes) + _LINE * len(sizes) + 2 * alignment)
    at = -(block.ctypes.data // block.itemsize) % alignment or alignment  # NumPy's request skips the first small page
    arrays = []
    for shape, size in zip(shapes, sizes):
        arrays.append(block[at : at + size].reshape(shape))
        at += size + -size % _LINE
    return arrays


def empty_together(*shapes: tuple[int, ...], align_small: bool = False) -> list[np.ndarray]:
    """Return float arrays inside one allocation, which is freed with the last of them.

    Vector loads that straddle two cache lines take twice as long. But aligning costs a small solve a tenth of its
    time, so small arrays are left to NumPy unless `align_small`.
    """
    return _together(np.empty, shapes, align_small)


def zeros_together(*shapes: tuple[int, ...], align_small: bool = False) -> list[np.ndarray]:
    """The same, filled with zeros."""
    # A small block has little padding, and fresh pages are zero already.
    if not _SMALL <= sum(map(math.prod, shapes)) < _FRESH:
        return _together(np.zeros, shapes, align_small)
    arrays = empty_together(*shapes)
    for array in arrays:  # in reused memory, np.zeros would clear the padding too
        array.fill(0)
    return arrays
