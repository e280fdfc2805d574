"""The scenario tree that a stoch file describes, with the numbers that differ from the core file at each node."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from itertools import accumulate, product

from ...basics.checks import _free_memory
from .core import Core, Kind
from .records import Record
from .stoch import Changes, Outcome, Stoch
from .time import Periods

# Bytes of the Pyomo model and of what is held while it is built, about 1.4 times what CPython 3.11 takes.
_NODE_BYTES, _COLUMN_BYTES, _ROW_BYTES, _TERM_BYTES = 1000, 450, 550, 140

_Pending = dict[int, tuple]  # by period, a linked list of changes, which siblings can share


@dataclass(eq=False)
class Node:
    parent: "Node | None"
    period: int
    changes: Changes  # of this period's numbers
    probability: float = 0.0  # of reaching the node
    children: list["Node"] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.parent:
            self.parent.children.append(self)


def grow_tree(core: Core, periods: Periods, stoch: Stoch) -> list[Node]:
    """Return the nodes breadth first, with siblings in the stoch file's order."""
    sizes = _node_sizes(core, periods, stoch)
    if stoch.scenarios:
        _check_scenarios_fit(stoch, sizes)
        nodes = [_from_scenarios(core, periods, stoch.scenarios)]
    else:
        _check_blocks_fit(stoch, sizes)
        nodes = [_from_blocks(periods, list(stoch.blocks.values()))]
    for node in nodes:
        nodes += node.children
    return nodes


def _by_period(changes: Changes, periods: Periods) -> dict[int, Changes]:
    parts: dict[int, Changes] = defaultdict(dict)
    for element, value in changes.items():
        parts[periods.of(element)][element] = value
    return parts


def _from_blocks(periods: Periods, blocks: list[list[Outcome]]) -> Node:
    """Give each node a child for every combination of the next period's blocks.

    A block may reveal numbers of later periods, so each node also carries those that are known but not yet due.
    """
    revealed: dict[int, list] = defaultdict(list)
    for block in blocks:
        revealed[block[0].period].append([(each.probability, _by_period(each.changes, periods)) for each in block])
    level: list[tuple[Node | None, _Pending]] = [(None, {})]
    for period in range(len(periods.numbers)):
        above, level, draws = level, [], list(product(*revealed[period]))
        for (parent, known), drawn in product(above, draws):
            pending = known if len(draws) == 1 else dict(known)  # an only child takes over its parent's
            for later, changes in (pair for _, parts in drawn for pair in parts.items()):
                pending[later] = (changes, pending.get(later))
            probability = (parent.probability if parent else 1.0) * math.prod(chance for chance, _ in drawn)
            level.append((node := Node(parent, period, _merged(pending.pop(period, None)), probability), pending))
        if period == 0:
            root = node
    return root


def _merged(link: tuple | None) -> Changes:
    changes: Changes = {}
    while link:
        changes |= link[0]
        link = link[1]
    return changes


def _from_scenarios(core: Core, periods: Periods, scenarios: dict[str, Outcome]) -> Node:
    """Each scenario shares its parent's nodes before its own period, and inherits the parent's numbers after."""
    root = Node(None, 0, _by_period(next(iter(scenarios.values())).changes, periods)[0])
    paths: dict[str | None, list[Node]] = {None: [root]}  # None is ROOT, whose numbers are the core file's
    for name, scenario in scenarios.items():
        inherited, branch = paths[scenario.parent], max(scenario.period, 1)
        while len(inherited) < branch:  # the nodes of ROOT exist only as far as some scenario shares them
            inherited.append(Node(inherited[-1], len(inherited), {}))
        path = paths[name] = inherited[:branch]
        parts = _by_period(scenario.changes, periods)
        for period in [*sorted(period for period in parts if period < branch), *range(branch, len(periods.numbers))]:
            changes = parts[period]
            before = inherited[period].changes if period < len(inherited) else {}
            if period >= branch:
                path.append(Node(path[-1], period, before | changes))
                continue
            for element, value in changes.items():
                if value != before.get(element, core.value(element)):
                    raise scenario.record.error(
                        f"this scenario changes {element} in period {periods.name(period)}, "
                        f"but has nodes of its own only from the period after {periods.name(branch - 1)}"
                    )
        for node in path:
            node.probability += scenario.probability
    root.probability = 1.0
    return root


def _node_sizes(core: Core, periods: Periods, stoch: Stoch) -> list[int]:
    """Return the bytes that a node of each period takes."""
    outcomes = [*stoch.scenarios.values(), *(outcome for block in stoch.blocks.values() for outcome in block)]
    random = {element for outcome in outcomes for element in outcome.changes}
    terms = Counter(periods.of(element) for element in core.values if element.kind in (Kind.COEFFICIENT, Kind.COST))
    terms.update(map(periods.of, random))
    terms.update(max(periods.of_column[column] for column in pair) for pair in 2 * list(core.products))
    rows, columns = Counter(periods.of_row.values()), Counter(periods.of_column.values())
    return [
        _NODE_BYTES + _COLUMN_BYTES * columns[period] + _ROW_BYTES * rows[period] + _TERM_BYTES * terms[period]
        for period in periods.numbers.values()
    ]


def _check_blocks_fit(stoch: Stoch, sizes: list[int]) -> None:
    """Blame the block with which the tree outgrows memory."""
    free, counts = _free_memory(), [1] * len(sizes)
    for block in (block for block in stoch.blocks.values() if len(block) > 1):  # so at most about 40 of them fit
        counts = [count * len(block) if period >= block[0].period else count for period, count in enumerate(counts)]
        if sum(count * size for count, size in zip(counts, sizes)) > free:
            raise _too_large(block[0].record, math.prod(map(len, stoch.blocks.values())), free)


def _check_scenarios_fit(stoch: Stoch, sizes: list[int]) -> None:
    free, needed, before = _free_memory(), 0, [0, *accumulate(sizes)]
    for scenario in stoch.scenarios.values():
        if (needed := needed + before[-1] - before[max(scenario.period, 1)]) > free:
            raise _too_large(scenario.record, len(stoch.scenarios), free)


def _too_large(record: Record, scenarios: int, free: float) -> Exception:
    count = f"{scenarios:,}" if scenarios < 10**12 else f"about 1e{math.log10(scenarios):.0f}"  # may overflow a float
    return record.error(
        f"the tree has {count} scenarios, and from this line on it is too large for the {free / 1e9:,.1f} GB "
        "of memory that is free. Use fewer outcomes, or a sample of the scenarios."
    )
