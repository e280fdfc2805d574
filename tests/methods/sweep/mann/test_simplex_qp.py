import numpy as np
import pytest
from hypothesis import given

from pyomo_pmp.methods.sweep.mann import simplex_qp
from tests.support import seeds


def random_program(seed):
    rng = np.random.default_rng(seed)
    count = int(rng.integers(2, 25))
    points = rng.normal(size=(count, int(rng.integers(1, 30))))  # often fewer dimensions than iterates
    return points @ points.T, rng.normal(size=count), np.eye(count)[0]


def gain(gram, slope, start, weights):
    return slope @ (weights - start) - (weights - start) @ gram @ (weights - start) / 2


@given(seeds)
def test_pivots_find_the_same_weights_as_highs(seed):
    gram, slope, start = program = random_program(seed)
    ours = start.copy()
    assert simplex_qp.pivot_weights(gram, slope.copy(), ours, np.empty(simplex_qp.workspace_size(len(start))))
    assert ours.min() >= 0 and ours.sum() == pytest.approx(1)
    assert gain(*program, ours) == pytest.approx(gain(*program, simplex_qp.highs_weights(*program)), abs=1e-6)
    gradient = slope - gram @ (ours - start)
    assert gradient.max() - gradient @ ours < 1e-9  # no vertex of the simplex is uphill


@pytest.mark.parametrize("is_cycling", [False, True])
def test_highs_is_asked_only_if_the_pivots_give_up(is_cycling, monkeypatch):
    program, by_highs = random_program(3), object()
    monkeypatch.setattr(simplex_qp, "highs_weights", lambda *_: by_highs)
    if is_cycling:
        monkeypatch.setattr(simplex_qp, "pivot_weights", lambda *_: False)
    assert (simplex_qp.best_weights(*program) is by_highs) == is_cycling
