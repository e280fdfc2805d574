"""The tuning of the general solver. No setting can change what a status proves, since only the checker gives one.

Sizes of variables, rows and multipliers are in natural units, and gaps are relative.
"""

from typing import NamedTuple


class Settings(NamedTuple):
    # --- When a run ends
    default_iterations: int = 1000
    patience: int = 15  # iterations in which the gap or the rows' residual must halve
    diverged: float = 1e7  # a variable or multiplier beyond this starts the search for a proof that there is no optimum
    outgrown: float = 1e3  # a run that stalls with a variable beyond this is repeated in larger units
    most_rescalings: int = 5

    # --- The start, and the proximal terms that make the Newton system quasi-definite
    start: float = 1.0  # how far inside its bound each variable starts
    first_barrier: float = 0.01  # of a node's weight
    # With curved rows or cones. Their multipliers weigh their curvature, and too little of it gives wild steps.
    first_curved_barrier: float = 0.2
    flattening: float = 0.58  # a node's weight in the barrier is its share of the objective to this power
    regularisation: tuple[float, float] = 1e-9, 1e-9  # primal and dual, at first

    # --- The barrier
    centring: tuple[float, float] = 1e-3, 0.35  # the range of the share of the barrier that a step aims to leave
    # It stays above these shares of the residuals' worth and of the curved terms' model error, which could not be
    # mended once it is gone.
    residual_share: float = 1e-3
    model_share: float = 0.1

    # --- The step length
    back_off: float = 0.99  # of the way to the nearest bound
    last_back_off: float = 0.999  # the same, near the optimum
    cone_back_off: float = 0.95  # an iterate that comes nearer to the surface of a cone zigzags along it
    near: float = 3e-6  # the gap from which steps are exact and solves are refined
    suspect_step: float = 1e-3  # a shorter step suggests that the factor has lost its digits
    small: int = 20_000  # unknowns: below this, refining every solve costs next to nothing
    # On a large tree some node always blocks a long step. So a step may overshoot some bounds, as long as the weighted
    # mean of the relative overshoots stays below this. Those variables keep a share of their slack, and the next step
    # mends the rows. This halves the iterations on models with many kinks, such as CVaR.
    mean_overshoot: float = 0.015
    kept_slack: float = 0.16
    fewest_to_overshoot: int = 100  # variables
    long_enough: float = 0.9  # a step that is not worth lengthening

    # --- A feasible set with next to no interior, as where a limit on variance equals the least variance.
    # Its multipliers grow without end, so the barrier follows the residuals down, and a short step is followed by one
    # that only centres. With cones, every short step is.
    thin_multiplier: float = 30.0
    thin_residual_share: float = 0.3
    thin_short_step: float = 0.3
    thin_cone_back_off: float = 0.8
    # Beyond this multiplier, curved rows are widened by a share of their magnitude that is within the tolerance.
    widening_multiplier: float = 300.0
    widening: float = 4e-10

    # --- An optimum near zero, such as a least variance that cash can meet
    vanishing: float = 1e-3  # of its size at the start: an objective below this is taken to tend to zero

    # --- Cleaning: putting the variables that tend to their bounds on them
    cleanable: float = 1e-6  # rows that are missed by less are mended by it
    cleaning_gap: float = 0.1  # of the tolerance. Cleaning may widen the gap, and costs four iterations if it fails.
    cleaning_tries: int = 3  # iterations that may be spent on a clean optimum, once any optimum is certified

    # --- A warm start. An earlier iterate serves if the change to the program widens its gap by at most this multiple
    # of its complementarity. After a larger change it takes more iterations than a cold start.
    warm_gap_ratio: float = 50.0
