"""The shape of a tree, numbered so that passes over it read memory in order."""

from typing import NamedTuple

import numpy as np


class Shape(NamedTuple):
    """Inner nodes and leaves, each numbered breadth first, so that siblings are neighbours."""

    inner: np.ndarray  # the tree's own number of each inner node
    leaves: np.ndarray  # and of each leaf
    parent: np.ndarray  # of each inner node; a root's is len(inner), the endowment's place
    child_start: np.ndarray  # inner children of k are child_start[k]:child_start[k + 1]
    leaf_start: np.ndarray  # its leaves are leaf_start[k]:leaf_start[k + 1]
    stage_start: np.ndarray  # inner nodes of stage t are stage_start[t]:stage_start[t + 1]
    cut: int = 0  # only in a local tree: the stage whose subtrees are dealt out among processes

    @property
    def root(self) -> int:
        return self.inner[0]

    @property
    def leaf_parent(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.inner)), np.diff(self.leaf_start))

    @property
    def depth(self) -> np.ndarray:
        """The stage of each inner node."""
        return np.arange(len(self.stage_start) - 1).repeat(self.stage_start[1:] - self.stage_start[:-1])

    @property
    def node_stage(self) -> np.ndarray:
        """The stage of each node, leaves included, in the tree's own numbering."""
        stage = np.empty(len(self.inner) + len(self.leaves), dtype=int)
        stage[self.inner], stage[self.leaves] = self.depth, self.depth[self.leaf_parent] + 1
        return stage

    @property
    def has_children(self) -> np.ndarray:
        """By inner node. In a local tree, the roots of the other processes' subtrees have none."""
        return np.diff(self.child_start) + np.diff(self.leaf_start) > 0

    @property
    def stages(self) -> list[slice]:
        edges = self.stage_start.tolist()
        return [slice(first, last) for first, last in zip(edges, edges[1:])]

    def subtree_sums(self, inner_values: np.ndarray) -> np.ndarray:
        """Add to each inner node's value those of the inner nodes below it."""
        total = inner_values.astype(float)
        for stage in self.stages[:0:-1]:
            np.add.at(total, self.parent[stage], total[stage])
        return total


def spans(first: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Concatenate the ranges first[i]:first[i] + count[i]."""
    ends = np.cumsum(count)
    return np.repeat(first - (ends - count), count) + np.arange(ends[-1] if len(ends) else 0)


def offsets(count: np.ndarray) -> np.ndarray:
    """Return where each of consecutive runs of the given lengths starts, and where the last ends."""
    start = np.zeros(len(count) + 1, dtype=np.int64)
    np.cumsum(count, out=start[1:])
    return start


def levels(parent: np.ndarray) -> list[np.ndarray]:
    """Return the nodes at each depth below the roots (parent -1). Nodes on a cycle are in none."""
    by_parent = np.argsort(parent, kind="stable")
    start = offsets(np.bincount(parent + 1, minlength=len(parent) + 1))
    found, level = [], by_parent[: start[1]]
    while len(level):
        found.append(level)
        first = start[level + 1]
        count = start[level + 2] - first
        level = by_parent[spans(first[count > 0], count[count > 0])]
    return found


def shape_of(parent: np.ndarray, by_depth: list[np.ndarray], is_inner: np.ndarray) -> Shape:
    """Number a forest whose `levels` are given."""
    stages = [nodes for level in by_depth if len(nodes := level[is_inner[level]])]
    inner = np.concatenate(stages)
    leaves = np.concatenate([level[~is_inner[level]] for level in by_depth])
    position = np.full(len(parent) + 1, len(inner))
    position[inner] = np.arange(len(inner))
    inner_parent = position[parent[inner]]
    children = np.bincount(inner_parent, minlength=len(inner) + 1)
    return Shape(
        inner,
        leaves,
        inner_parent,
        child_start=children[-1] + offsets(children[:-1]),
        leaf_start=offsets(np.bincount(position[parent[leaves]], minlength=len(inner))),
        stage_start=offsets(np.array([len(stage) for stage in stages])),
    )


class Forest:
    """Depths, subtree sizes and depth-first positions of any forest (parent -1 marks a root)."""

    def __init__(self, parent: np.ndarray) -> None:
        self.parent, self.levels = parent, levels(parent)
        self.depth, self.preorder = np.zeros((2, len(parent)), dtype=np.int64)
        self.size = self.subtree_sums(np.ones(len(parent), dtype=np.int64))
        for depth, level in enumerate(self.levels):
            before = np.cumsum(self.size[level]) - self.size[level]
            if depth:  # siblings are neighbours in a level, and follow their parent
                is_eldest = np.append(True, np.diff(parent[level]) != 0)
                before += self.preorder[parent[level]] + 1 - np.maximum.accumulate(before * is_eldest)
            self.depth[level], self.preorder[level] = depth, before

    def subtree_sums(self, values: np.ndarray) -> np.ndarray:
        total = values.copy()
        for level in self.levels[:0:-1]:
            np.add.at(total, self.parent[level], total[level])
        return total
