import numba
import numpy as np
import pytest
from hypothesis import given, strategies

from pyomo_pmp.runtime.simd import WIDTH
from pyomo_pmp.runtime.tiles import COLUMNS, ROWS, multiply_tile
from tests.support import seeds


@numba.njit
def multiply(work, left, right, out, width, stride):
    multiply_tile(work, left, right, out, width, stride)


@pytest.mark.parametrize("lanes", [(), (WIDTH,)])
@given(seed=seeds, width=strategies.integers(0, 9), stride=strategies.integers(COLUMNS, 9))
def test_a_tile_matches_numpy_and_touches_nothing_else(lanes, seed, width, stride):
    work, (left, right, out) = np.random.default_rng(seed).normal(size=(120, *lanes)), (1, 30, 70)
    ours, theirs = (
        work[at:][: rows * width].reshape(rows, width, *lanes) for at, rows in ((left, ROWS), (right, COLUMNS))
    )
    expected = work.copy()
    expected[out + stride * np.arange(ROWS)[:, None] + np.arange(COLUMNS)] = np.einsum(
        "ak...,bk...->ab...", ours, theirs
    )
    multiply(work, left, right, out, width, stride)
    assert work == pytest.approx(expected, abs=1e-13)
