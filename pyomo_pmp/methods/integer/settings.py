"""The tuning of the search. No setting can change what a status proves."""

from typing import NamedTuple


class Settings(NamedTuple):
    integrality: float = 1e-6  # a value this near to a whole number is rounded, and then solved for again
    gap_share: float = 0.9  # of the gap that is allowed: a node that can gain no more is pruned

    # --- The master program
    most_variables: int = 2000  # continuous ones. Beyond this the simplex method is no cheaper than the tree.
    most_parts: int = 100  # of the rest of the program, each with its own cuts
    most_rounds: int = 20  # the cuts that are kept, on average for each part
    # The master leads the search while the gap falls by this share in each span of so many solves on the tree.
    least_progress: float = 0.1
    span: int = 25

    # --- Diving
    entries_per_node: int = 1000  # a solve on the tree costs about one solve of the master for so many entries
    least_nodes: int = 20  # and at least so many
    dive_interval: float = 3.0  # the work between dives, over that of the last. It doubles after a dive in vain.
    dive_share: float = 0.25  # of the fractional variables: those rounded before each solve on the tree

    # --- When a node is given up, and stays in the bound
    most_stalls: int = 4  # of the relaxations on its path
    spare_depth: int = 1000  # beyond one level for each variable. Integers without bounds can be split for ever.

    many_later: int = 30  # integers below today's node, from which the log warns of a long search
