import numba
import numpy as np
import pytest
from hypothesis import given, settings, strategies

from pyomo_pmp.runtime import simd
from tests.support import seeds

SIZE = 5 * simd.WIDTH
offsets = strategies.integers(0, simd.WIDTH)


@numba.njit
def apply_each(out, at, source, source_at, count):
    simd.add_scaled(out[0], at, 1.5, source, source_at, count)
    simd.scale(out[1], at, -2.5, source, source_at, count)
    simd.copy(out[2], at, source, source_at, count)
    simd.clear(out[3], at, count)
    simd.prefetch(source, 10**9)
    first_lanes = simd.total(simd.load(source, source_at, count))
    return simd.dot(out[4], at, source, source_at, count), first_lanes


@settings(max_examples=150)
@given(seeds, offsets, offsets, strategies.integers(-9, SIZE - simd.WIDTH))
def test_vector_operations_match_numpy_and_touch_nothing_else(seed, at, source_at, count):
    """A count below one means no entries, which callers rely on for empty overlaps."""
    rng = np.random.default_rng(seed)
    out, source, length = rng.normal(size=(5, SIZE)), np.full(SIZE, np.nan), max(count, 0)
    source[source_at : source_at + length] = read = rng.normal(size=length)
    expected = out.copy()
    part = expected[:, at : at + length]
    part[:4] = part[0] + 1.5 * read, -2.5 * read, read, 0 * read
    sums = apply_each(out, at, source, source_at, count)
    assert sums == pytest.approx((part[4] @ read, read[: simd.WIDTH].sum()), abs=1e-13)
    assert out == pytest.approx(expected, abs=1e-14)


def test_indices_beyond_32_bits_pass_unchanged():
    starts = np.array([0, 2**31 + 5, 2**40 + 1])
    assert numba.njit(lambda starts: simd.span(starts, 1))(starts) == (2**31 + 5, 2**40 + 1)
