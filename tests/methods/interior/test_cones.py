import numpy as np
from hypothesis import given

from pyomo_pmp.methods.interior.cones import ConeBarrier
from pyomo_pmp.program.conic import Cones
from tests.support import seeds


@given(seeds)
def test_the_scaling_and_the_longest_step_have_their_defining_properties(seed):
    rng = np.random.default_rng(seed)
    start = np.cumsum([0, *rng.integers(2, 6, 3)])
    cones = Cones(start, np.arange(start[-1]))
    barrier, (v, z, dv) = ConeBarrier(cones, np.ones(3)), rng.normal(size=(3, start[-1]))
    for point in (v, z):
        point[cones.heads] = cones.tail_norms(point) + rng.uniform(0.01, 2, 3)
    barrier.z = z
    diagonal, rows = barrier.scale(v)
    a, b = np.split(rows, 2)

    def hessian_times(vector):
        return diagonal * vector + a * cones.spread(cones.sums(a * vector)) - b * cones.spread(cones.sums(b * vector))

    np.testing.assert_allclose(hessian_times(v), z, atol=1e-9)
    primal, _ = barrier.follow(dv, np.append(cones.sums(a * dv), -cones.sums(b * dv)), 0.0)
    np.testing.assert_allclose(barrier.dz, -z - hessian_times(dv), atol=1e-9)
    inside = (v + primal * dv)[cones.heads] - cones.tail_norms(v + primal * dv)
    assert inside.min() > -1e-9 and (primal == 2 or inside.min() < 1e-9)
    # With no second-order term, the target is the barrier times the inverse of v in the Jordan algebra.
    determinant = cones.spread(cones.sums(barrier.sign * v * v))
    barrier.dv = 0 * dv
    np.testing.assert_allclose(barrier.target(0.3, 1.0), 0.3 * barrier.sign * v / determinant, rtol=1e-8)
