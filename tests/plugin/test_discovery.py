import pyomo.environ as pyo
from hypothesis import given
from hypothesis import strategies as st

from pyomo_pmp._log import Logger
from pyomo_pmp.plugin.reading.discovery import find_blocks
from pyomo_pmp.plugin.reading.reader import read_model


def found_parents(parent, declared):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(declared, ["a", "b"], bounds=(0, 1))
    model.own = pyo.Constraint(declared, rule=lambda m, n: m.x[n, "a"] + m.x[n, "b"] <= 1)
    model.link = pyo.Constraint(list(parent), rule=lambda m, n: m.x[n, "a"] + m.x[n, "b"] == m.x[parent[n], "a"])
    model.goal = pyo.Objective(expr=pyo.quicksum(model.x.values()))
    data = read_model(model, Logger())
    blocks = find_blocks(data.program, data.variables, None)
    return {int(blocks.label(k)): int(blocks.label(above)) for k, above in enumerate(blocks.forest.parent) if above > 0}


@st.composite
def trees(draw):
    """Return each node's parent, and the nodes in any order."""
    parent = {node: draw(st.integers(0, node - 1)) for node in range(1, draw(st.integers(5, 25)))}
    nodes = [0, *parent]
    return parent, draw(st.just(nodes) | st.permutations(nodes))


@given(trees())
def test_the_links_of_a_tree_are_found_in_whatever_order_its_nodes_are_declared(tree):
    parent, declared = tree
    assert set(map(frozenset, found_parents(parent, declared).items())) == set(map(frozenset, parent.items()))


@given(st.permutations(range(7, 15)))
def test_a_tree_whose_leaves_are_declared_first_is_rooted_at_its_centre(leaves):
    parent = {node: (node - 1) // 2 for node in range(1, 15)}
    assert found_parents(parent, [*leaves, *range(7)]) == parent
