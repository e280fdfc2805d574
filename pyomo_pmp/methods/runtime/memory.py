"""Work arrays on huge pages.

First touching memory in 4 kB pages costs three times as much as in 2 MB pages. NumPy asks for the large
pages only from 4 MiB up, and gets none for an array's unaligned ends. A share of a tree has dozens of arrays
below that size, so its page faults would not fall as ranks are added.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

_PAGE = 2**18  # floats in a huge page
_LINE = 8  # and in a cache line
_SMALL = _PAGE // 2  # not worth a huge page
_FRESH = 2**22  # from 32 MiB up, glibc takes every block from the system


def _aligned(allocate: Callable[[int], np.ndarray], shapes: Sequence[tuple[int, ...]]) -> list[np.ndarray]:
    sizes = list(map(math.prod, shapes))
    alignment = _LINE if sum(sizes) < _SMALL else _PAGE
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
    if not align_small and sum(map(math.prod, shapes)) < _SMALL:
        return list(map(np.empty, shapes))
    return _aligned(np.empty, shapes)


def zeros_together(*shapes: tuple[int, ...], align_small: bool = False) -> list[np.ndarray]:
    """The same, filled with zeros."""
    size = sum(map(math.prod, shapes))
    if not align_small and size < _SMALL:
        return list(map(np.zeros, shapes))
    if size >= _FRESH:
        return _aligned(np.zeros, shapes)  # fresh pages are zero already, so this writes nothing
    arrays = _aligned(np.empty, shapes)
    for array in arrays:  # in reused memory, np.zeros would clear the padding too
        array.fill(0)
    return arrays
