"""What one solve leaves for the next solve of a like program: the ordering, and a few iterates to start from.

The optimum itself is a poor start for an interior point, which cannot leave the bounds quickly. An earlier iterate is
better, and the larger the change, the earlier it must be.
"""

import math
from typing import NamedTuple

import numpy as np

from ...reductions.scaling import Units
from ...reductions.standard import Layout, Standard
from .iteration import Interior
from .ldl.kkt import TreeSystem

_DECADES = range(-5, 0)  # of the complementarity, relative to the objective. One iterate is kept from each.
_SETTLING = 2  # steps after which an iterate's residuals are its own, and no longer those of the start
_WIDEST_GAP = 1.0


class _Snapshot(NamedTuple):
    primal: np.ndarray  # a variable's slack, or its value if it has no bound. So it follows a bound that moves.
    side: np.ndarray
    z: np.ndarray
    y: np.ndarray
    in_cones: np.ndarray | None
    unit: float  # of the objective, which the multipliers are in
    gap: float
    barrier: float

    @classmethod
    def of(cls, interior: Interior) -> "_Snapshot":
        """Single precision is plenty for a start, but a point that is rounded may leave its cone."""
        at, cones, precision = interior.at, interior.cones, np.float64 if interior.cones else np.float32
        primal = np.where(at.side == 0, at.x, at.slack).astype(precision)
        multipliers = at.z.astype(precision), at.y.astype(precision), cones.z.copy() if cones else None
        barrier = interior.now.complementarity / (interior.total_weight or 1.0)
        return cls(primal, at.side, *multipliers, interior.objective.unit, interior.now.gap, barrier)

    def restore(self, interior: Interior) -> None:
        """A variable whose bound has come, gone or changed sides keeps its cold start, and is centred there."""
        at, factor, is_same = interior.at, self.unit / interior.objective.unit, interior.at.side == self.side
        np.copyto(at.slack, self.primal, where=is_same & (at.side != 0))
        np.copyto(at.x, np.where(at.side == 0, self.primal, interior.bound + at.side * at.slack), where=is_same)
        at.z[:], at.y[:] = np.where(is_same, self.z, np.abs(at.side) * self.barrier * at.weight / at.slack), self.y
        at.z[:] *= factor
        at.y[:] *= factor
        if interior.cones is not None and self.in_cones is not None:
            interior.cones.z = factor * self.in_cones


class WarmStart:
    """None of this has to be up to date. The system is compared with the program, and an iterate is measured in it."""

    def __init__(self) -> None:
        self.system: TreeSystem | None = None
        self.layout: Layout | None = None
        self._units: Units | None = None
        self._shape: tuple[np.ndarray, ...] = ()
        self._guess = np.empty(0)
        self._snapshots: dict[int, _Snapshot] = {}  # by decade
        self._noted: set[int] = set()  # the decades of the present run

    def units_near(self, units: Units) -> Units:
        """Return the last solve's units if they are about these, since the iterates are measured in them."""
        pairs = list(zip(units[:2], self._units[:2])) if self._units else []
        if not pairs or any(
            new.shape != old.shape or np.abs(np.log2(new / old)).max(initial=0) > 1 for new, old in pairs
        ):
            self._units = units
        return self._units or units

    def guess_for(self, form: Standard) -> np.ndarray | None:
        """Return the first point of a run that may `resume`. Iterates of a program of another form are forgotten."""
        shape = np.array(form.program.rows.shape), *form.program.cones[:2]
        if not (form.layout is self.layout and all(map(np.array_equal, shape, self._shape))):
            self._shape, self._snapshots = shape, {}
        return self._guess if self._snapshots else None

    def begin(self, interior: Interior, layout: Layout) -> None:
        """Follow a new run."""
        self._noted, self.system, self.layout = set(), interior.system.tree_system, layout
        if not self._snapshots:
            self._guess = interior.x.astype(np.float32)

    def note(self, interior: Interior, steps: int) -> None:
        """Keep the iterate last measured, which the run reached in so many steps, if it is the first of its decade."""
        share = interior.now.complementarity / interior.now.scale
        if steps >= _SETTLING and 0 < share < 1 and interior.now.gap <= _WIDEST_GAP:
            decade = math.floor(math.log10(share))
            if decade in _DECADES and decade not in self._noted:
                self._noted.add(decade)
                self._snapshots[decade] = _Snapshot.of(interior)

    def resume(self, interior: Interior, least_scale: float) -> bool:
        """Move a run to the latest iterate that serves. If none does, the run is of no further use."""
        for _, snapshot in sorted(self._snapshots.items()):
            snapshot.restore(interior)
            interior.measure(least_scale)
            now = interior.now
            if now.gap <= min(
                snapshot.gap + interior.settings.warm_gap_ratio * now.complementarity / now.scale, _WIDEST_GAP
            ):
                if terms := interior.objective.terms:
                    terms.take_true_slopes()
                return True
        return False
