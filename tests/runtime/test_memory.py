import numpy as np
from hypothesis import given, settings, strategies

from pyomo_pmp.runtime.memory import zeros_together

shapes = strategies.lists(
    strategies.tuples(strategies.integers(0, 70_000), strategies.integers(1, 5)) | strategies.just((2**18,)),
    min_size=1,
    max_size=5,
)


@settings(max_examples=40)
@given(shapes, strategies.booleans())
def test_arrays_allocated_together_are_zero_contiguous_and_apart(shapes, align_small):
    arrays = zeros_together(*shapes, align_small=align_small)
    assert not align_small or all(array.ctypes.data % 64 == 0 for array in arrays if array.size)
    assert [array.shape for array in arrays] == shapes
    for k, array in enumerate(arrays):
        assert array.flags.c_contiguous and array.dtype == float and not array.any()
        array[:] = k + 1
    assert all(np.all(array == k + 1) for k, array in enumerate(arrays))
