"""The local tree: what one rank holds of a tree that is spread over MPI ranks. Messages call it the rank's share.

It has all nodes down to the cut, and below it only this rank's subtrees. The roots of the other ranks' subtrees are
in it as inner nodes without children. Its nodes' labels are their positions in the whole tree.
"""

from copy import copy
from typing import TYPE_CHECKING, Any

import numpy as np

from ..basics.errors import DataError
from ..basics.shape import levels, shape_of
from .labelled import by_label, is_single, numbers
from .tree import ScenarioTree, Split

if TYPE_CHECKING:  # it would load SciPy whenever the package is imported
    from ..program.border import Border


def as_local(part: ScenarioTree, positions: np.ndarray, is_inner: np.ndarray, split: Split) -> ScenarioTree:
    """Return `part` as a local tree, whose nodes have these `positions` in the whole tree."""
    local, shape = copy(part), shape_of(part.parent, levels(part.parent), is_inner)._replace(cut=split.cut)
    vars(local).update(nodes=positions, shape=shape, split=split)
    return local


def without_others(local: ScenarioTree) -> ScenarioTree:
    """Return a copy whose shape lacks the other ranks' roots. Its nodes above the cut may have no children."""
    shape, pruned = local.shape, copy(local)
    is_inner = np.zeros(len(local.parent), dtype=bool)
    is_inner[shape.inner] = True
    is_kept = ~is_inner
    is_kept[shape.inner[shape.has_children]] = True
    pruned.shape = shape_of(local.parent, [level[is_kept[level]] for level in levels(local.parent)], is_inner)
    return pruned


def is_shared(tree: ScenarioTree) -> np.ndarray:
    """Say by node whether every rank has it: in a local tree, the inner nodes above the cut and their leaves."""
    shape, found = tree.shape, np.zeros(len(tree.parent), dtype=bool)
    above = int((shape.depth < tree.split.cut).sum()) if tree.split else len(shape.inner)
    found[shape.inner[:above]] = found[shape.leaves[: shape.leaf_start[above]]] = True
    return found


def joined(tree: ScenarioTree, border: "Border", values: np.ndarray) -> np.ndarray:
    """Return values by node of the whole tree, given each rank's by node of its local tree. It is collective."""
    if tree.split is None or border.is_alone:
        return values
    own = np.append(tree.shape.inner, tree.shape.leaves)
    found = np.empty((tree.split.inner_nodes + tree.scenarios, *values.shape[1:]))
    for nodes, theirs in border.gather((np.asarray(tree.nodes)[own], values[own]), "values by node"):
        found[nodes] = theirs
    return found


def joined_tree(tree: ScenarioTree, border: "Border", with_prices: bool = False) -> tuple[ScenarioTree, np.ndarray]:
    """Return the whole tree, perhaps without prices, and the position in it of each inner node of `tree`."""
    if tree.split is None or border.is_alone:
        return tree, tree.shape.inner
    position = np.append(tree.nodes, -1)
    parent, probability = (joined(tree, border, each) for each in (position[tree.parent], tree.probability))
    if not with_prices:
        return ScenarioTree(parent, probability, np.ones((len(parent), 1))), position[tree.shape.inner]
    prices, series = joined(tree, border, tree.prices), {k: joined(tree, border, v) for k, v in tree.series.items()}
    return ScenarioTree(parent, probability, prices, tree.assets, series=series), position[tree.shape.inner]


def part_of(tree: ScenarioTree, nodes: np.ndarray) -> ScenarioTree:
    """Return the tree on some nodes, in rising order. Each must come with its parent and its siblings."""
    parent = np.where(tree.parent[nodes] < 0, -1, np.searchsorted(nodes, tree.parent[nodes]))
    series = {name: values[nodes] for name, values in tree.series.items()}
    return ScenarioTree(parent, tree.probability[nodes], tree.prices[nodes], tree.assets, series=series)


def node_values(name: str, given: Any, tree: ScenarioTree) -> np.ndarray:
    """Return a value for each node, and zero where none is given. A local tree picks its own from the whole."""
    if tree.split and not is_single(given):
        everywhere = range(tree.split.inner_nodes + tree.scenarios)
        if hasattr(given, "items"):
            own = set(np.asarray(tree.nodes).tolist())
            given = {node: value for node, value in given.items() if node in own or node not in everywhere}
        elif len(given := given if isinstance(given, np.ndarray) else list(given)) == len(everywhere):
            given = numbers(name, given, everywhere)[np.asarray(tree.nodes)]
    return by_label(name, given, tree.nodes, 0)


def require_whole(tree: ScenarioTree, purpose: str) -> None:
    if tree.split:
        raise DataError(f"{purpose} needs the whole tree, and this is one rank's share. Build the tree without comm.")


def require_place(split: Split, rank: int, ranks: int) -> None:
    if (split.rank, split.ranks) != (rank, ranks):
        built = f"rank {split.rank} of {split.ranks}"
        raise DataError(f"this share was built as {built}, not {rank} of {ranks}: pass the comm that built the tree")
