import numpy as np
import pytest

import pyomo_pmp as pmp
from benchmarks.random_problems import random_shape, random_tree
from pyomo_pmp.runtime.partition import Partition


@pytest.mark.parametrize("terms", [{}, {"max_weight": 0.3}])
def test_threads_change_nothing_on_an_uneven_tree(terms, monkeypatch):
    monkeypatch.setattr("pyomo_pmp.runtime.threads.WORK_PER_THREAD", 50)
    rng = np.random.default_rng(1)
    tree = random_tree(rng, random_shape(rng, 4, 7), np.ones(5), 0.1)
    problem = pmp.Portfolio(tree, pmp.Power(3), initial_cash=1, buy_cost=0.01, **terms)
    found = [pmp.solve(problem, threads=threads) for threads in (1, 2, 5)]
    assert {each.status for each in found} == {"optimal"}
    assert np.ptp([each.certainty_equivalent for each in found]) < 2e-8


def test_every_node_goes_to_one_thread_and_the_threads_get_even_parts(history, monkeypatch):
    monkeypatch.setattr("pyomo_pmp.runtime.threads.WORK_PER_THREAD", 50)
    shape = pmp.tree_from_history(history.iloc[:, :2], (2, 9, 8, 4)).shape
    partition = Partition(shape, 3, threads=3)
    nodes = [batch.nodes for batch in partition.batches]
    assert sorted(np.concatenate([partition.top.nodes, *nodes])) == list(range(len(shape.inner)))
    assert list(map(len, nodes)) == [54, 54, 54]
