"""Second-order cones in the interior point, with Nesterov and Todd's scaling.

With J = diag(1, -1, …, -1), the scaling W of a point v and its multiplier z has W v = W⁻¹ z = λ, and the barrier's
Hessian becomes W² = η² (2 w w' - J). That matrix is dense, but it equals η² I + a a' - b b'. So each cone adds
a diagonal and two rows, a and b, to the Newton system, and the tree's sparsity is kept.
"""

import numpy as np

from ...program.conic import Cones


class ConeBarrier:
    """Holds the multipliers `z`, and the scaling at the point last given to `scale`."""

    def __init__(self, cones: Cones, weight: np.ndarray) -> None:
        """`weight` is each cone's weight in the barrier."""
        self.cones, self.weight = cones, weight
        self.sign = -np.ones(len(cones.variable))  # the diagonal of J
        self.sign[cones.heads] = 1
        self.z = np.zeros(len(cones.variable))

    def start(self, x: np.ndarray, barrier: float) -> None:
        """Move `x` inside the cones, and centre the multipliers for it."""
        cones, v = self.cones, x[self.cones.variable]
        v[cones.heads] = np.maximum(v[cones.heads], 2 * cones.tail_norms(v) + 1)
        x[cones.variable] = v
        self.z = self.sign * v * cones.spread(barrier * self.weight / self._determinant(v))

    def _determinant(self, v: np.ndarray) -> np.ndarray:
        head, tail = v[self.cones.heads], self.cones.tail_norms(v)
        return (head - tail) * (head + tail)

    def scale(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the diagonal η² by variable, and the entries of all rows a and then of all rows b."""
        cones, spread = self.cones, self.cones.spread
        self.v = x[cones.variable]
        v_size, z_size = np.sqrt(self._determinant(self.v)), np.sqrt(self._determinant(self.z))
        v, z = self.v / spread(v_size), self.z / spread(z_size)
        self.w = (z + self.sign * v) / spread(np.sqrt(2 + 2 * cones.sums(v * z)))
        self.eta, tail = np.sqrt(z_size / v_size), cones.tail_norms(self.w)
        self.scaled, self.scaled_determinant = self._times_w(self.v), v_size * z_size
        # The eigenvalues of 2 w w' - J other than one are κ and 1/κ, with the vectors (1, ±w/|w|)/√2.
        axis = self.w / spread(np.where(tail > 0, tail, 1))
        axis[cones.heads] = 1
        excess = 2 * tail * (self.w[cones.heads] + tail)  # κ - 1
        self.a = axis * spread(self.eta * np.sqrt(excess / 2))
        self.b = axis * self.sign * spread(self.eta * np.sqrt(excess / (2 + 2 * excess)))
        return spread(self.eta**2), np.append(self.a, self.b)

    def _times_w(self, vector: np.ndarray, inverse: bool = False) -> np.ndarray:
        cones, w = self.cones, self.w * self.sign if inverse else self.w
        head, whole = vector[cones.heads], cones.sums(w * vector)
        product = vector + w * cones.spread((head + whole) / (1 + w[cones.heads]))
        product[cones.heads] = whole
        return product * cones.spread(1 / self.eta if inverse else self.eta)

    def target(self, barrier: float, trust: float) -> np.ndarray:
        """Return W (λ \\ (barrier e - trust W dv ∘ W⁻¹ dz)) for the last step; ∘ is the Jordan product."""
        cones, spread, scaled = self.cones, self.cones.spread, self.scaled
        left, right = trust * self._times_w(self.dv), self._times_w(self.dz, inverse=True)
        wanted = -(spread(left[cones.heads]) * right + spread(right[cones.heads]) * left)
        wanted[cones.heads] = barrier * self.weight - cones.sums(left * right)
        head = cones.sums(self.sign * scaled * wanted) / self.scaled_determinant
        quotient = (wanted - spread(head) * scaled) / spread(scaled[cones.heads])
        quotient[cones.heads] = head
        return self._times_w(quotient)

    def follow(self, dx: np.ndarray, extra: np.ndarray, target: np.ndarray | float) -> tuple[float, float]:
        """Set dv, and dz = target - z - W² dv. Return how far each can go. `extra` has the unknowns of a and b."""
        spread, (along_a, along_b) = self.cones.spread, np.split(extra, 2)
        self.dv = dx[self.cones.variable]
        self.dz = target - self.z - spread(self.eta**2) * self.dv - self.a * spread(along_a) - self.b * spread(along_b)
        return self._longest_step(self.v, self.dv), self._longest_step(self.z, self.dz)

    def products(self) -> np.ndarray:
        """Return what the last step adds to v·z: for its primal length, its dual length, and their product."""
        dot = self.cones.dot
        return np.array([dot(self.z, self.dv), dot(self.v, self.dz), dot(self.dv, self.dz)])

    def _longest_step(self, point: np.ndarray, change: np.ndarray) -> float:
        """Return the step, up to two, at which the determinant of point + step × change first reaches zero."""
        here, along = self._determinant(point), self.cones.sums(self.sign * point * change)
        root = np.sqrt(np.maximum(along**2 - here * self._determinant(change), 0))
        return 1 / max(float(((root - along) / here).max()), 0.5)
