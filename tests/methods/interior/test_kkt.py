from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from scipy import sparse
from scipy.sparse.linalg import splu

from benchmarks.random_problems import random_shape
from pyomo_pmp.basics.shape import Forest
from pyomo_pmp.methods.interior.ldl import kkt, ordering, subtrees, top
from pyomo_pmp.methods.interior.ldl.symbolic import analyse
from pyomo_pmp.runtime import threads
from tests.support import seeds


def random_blocks(rng, is_even):
    """Rows on a node and its ancestors, over a node's children, and across the tree; alike among siblings or not."""
    stages = int(rng.integers(1, 4))
    branches = [int(rng.choice([11, 150])), 6, 3][stages - 1]
    parent = random_shape(rng, stages, branches)
    if is_even:
        parent = (np.arange(sum(branches**t for t in range(stages + 1))) - 1) // branches
    is_leaf, width = ~np.isin(np.arange(len(parent)), parent), int(rng.integers(1, [30, 12, 12][stages - 1]))
    count = np.where(is_leaf & (rng.random() < 0.6), 1, width)
    node_of = np.repeat(np.arange(len(parent)), count)
    density, odd_nodes, rows = rng.choice([0.1, 0.4, 1]), rng.choice([0, 0.1, 1] if not is_even else [0, 0.02]), []
    for node in range(len(parent)):
        pattern = rng if rng.random() < odd_nodes else np.random.default_rng(1)
        near = np.isin(node_of, [node, parent[node], 0 if pattern.random() < 0.5 else node])
        rows += [np.flatnonzero(near)[pattern.random(near.sum()) < density] for _ in range(count[node])]
        rows += [np.flatnonzero(parent[node_of] == node)[::2]] * int(width % 2 and not is_leaf[node])
    rows += [np.flatnonzero(is_leaf[node_of])] * int(rng.integers(3))
    columns, start = np.concatenate(rows), np.cumsum([0, *map(len, rows)])
    matrix = sparse.csr_array((rng.uniform(0.5, 2, len(columns)), columns, start), shape=(len(rows), len(node_of)))
    return matrix, node_of, Forest(parent)


def system_of(seed, is_even):
    rows, node_of, forest = random_blocks(rng := np.random.default_rng(seed), is_even)
    with (
        mock.patch.object(threads, "WORK_PER_THREAD", 1),
        mock.patch.object(subtrees, "_FEWEST_ENTRIES", 1),
        mock.patch.object(ordering, "_DENSE", int(rng.choice([5, 400]))),
        mock.patch.object(ordering, "_WORK_BETWEEN_CHECKS", 100),
        mock.patch.object(top, "_WORK_BETWEEN_CHECKS", 1000),
    ):
        is_weak = rng.random(sum(rows.shape)) < rng.choice([0, 0.5, 1])
        changing = np.flatnonzero(rng.random(rows.nnz) < 0.2)
        system = kkt.TreeSystem(rows, node_of, forest, is_weak, int(rng.integers(1, 4)), changing=changing)
        return rows, system, changing, rng


@settings(max_examples=120)
@given(seeds)
def test_it_multiplies_and_solves_as_scipy_does_while_entries_change(seed):
    rows, system, changing, rng = system_of(seed, is_even=seed % 2)
    for turn in range(2):  # the second time on whatever the first left in the workspace
        diagonal = np.append(rng.uniform(0.1, 10, rows.shape[1]), -rng.uniform(0.01, 1, rows.shape[0]))
        off_diagonal = sparse.block_array([[None, rows.T], [rows, None]])
        given_side = rng.normal(size=len(diagonal))
        if (seed // 2 + turn) % 2:
            system.factorise(diagonal)
            system.solve(solution := given_side.copy())
        else:
            system.solve(given_side, solution := np.empty_like(diagonal), diagonal)
        system.multiply(given_side, product := np.empty_like(diagonal))
        np.testing.assert_allclose(product, off_diagonal @ given_side, atol=1e-10)
        np.testing.assert_allclose(diagonal * solution + off_diagonal @ solution, given_side, atol=1e-7)
        rows.data[changing] = rng.uniform(0.5, 2, len(changing))
        system.set_values(rows.data[changing])


def test_most_even_trees_and_some_uneven_ones_are_solved_in_lanes():
    in_lanes = [sum(bool(system_of(seed, is_even)[1].groups) for seed in range(20)) for is_even in (True, False)]
    assert in_lanes[0] > 15 and in_lanes[1] > 3


def test_the_order_fills_a_grid_about_as_little_as_superlus():
    line = sparse.diags_array([-np.ones(39), np.full(40, 3.0), -np.ones(39)], offsets=[-1, 0, 1])
    grid = sparse.csc_array(sparse.kronsum(line, line))
    ends = np.array(sparse.tril(grid, -1).nonzero(), dtype=np.int64)
    ours = analyse(ends, 1600, ordering.Hints(np.zeros(1600, dtype=bool), np.zeros(1600)), lambda: None).pattern.start[
        -1
    ]
    assert ours < 1.2 * splu(grid, "MMD_AT_PLUS_A", options={"SymmetricMode": True}).L.nnz


@pytest.mark.parametrize("phase", [ordering, top])
def test_a_long_ordering_or_factorisation_can_be_stopped(phase, monkeypatch):
    def stop():
        calls.append(None)
        if len(calls) > 3:
            raise TimeoutError

    rows, calls = sparse.random_array((200, 300), density=0.03, format="csr", random_state=0), []
    one_node = np.zeros(300, dtype=int), Forest(np.array([-1])), np.zeros(500, dtype=bool)
    kkt.TreeSystem(rows, *one_node, checkpoint=stop).factorise(np.repeat([1.0, -1.0], [300, 200]))
    monkeypatch.setattr(phase, "_WORK_BETWEEN_CHECKS", 1000)
    with pytest.raises(TimeoutError):
        kkt.TreeSystem(rows, *one_node, checkpoint=stop).factorise(np.repeat([1.0, -1.0], [300, 200]))
