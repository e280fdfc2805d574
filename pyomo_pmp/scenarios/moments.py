"""Branches with the history's moments and no arbitrage.

Returns are mean + Z L', where Z's columns have mean 0, variance 1 and no correlation. The first
factor is the portfolio of highest Sharpe ratio S, and it carries the whole excess return. Weights of
1 - S z₁ on the branches therefore give every asset the return of cash. They are positive, and so
rule out arbitrage, exactly when z₁ stays below 1/S. With b branches there is room for b - 1 factors:
with more branches than assets all covariances are matched, and otherwise the variances and the
leading part of the correlations.

Drawn factors have third moments that are noise, and the advice follows that noise. Antithetic branches
remove it: z₁ takes fixed quantiles of its history, which keeps its skewness, and each value serves two
branches whose other factors are opposite. With four branches for each asset, opposite quantiles share
their other factors too, so the size of those does not depend on the sign of z₁.
"""

import math
import warnings
from itertools import islice

import numpy as np

from ..basics.errors import DataError, PmpWarning
from .estimates import standardised

_POOL = 64  # sets of branches, from which each node draws one
_MARGIN = 0.95  # keeps the weights clear of zero
_LOWEST_GROWTH = (
    0.05  # a repair lifts prices to this share of the parent's, so that restoring the moments leaves them positive
)
_REPAIR_STEPS = 200


def matched_branches(
    windows: np.ndarray,
    correlation: np.ndarray,
    branches: int,
    rate: float,
    seed: int,
    assets: list,
    is_antithetic: bool,
    is_traded: np.ndarray,
) -> np.ndarray:
    """Return gross returns by set, branch and asset, with the means and variances of `windows`.

    A column that is not traded allows no arbitrage, so it has no part in the first factor and keeps its own mean.
    """
    if branches < 3:
        raise DataError(f"a moment-matched tree needs at least 3 branches at each stage; got {branches}")
    spread = windows.std(axis=0)
    spread[spread < 1e-12] = np.inf  # an asset that never moves can only earn what cash does
    excess, tangency = windows.mean(axis=0) - 1 - rate, np.zeros(len(spread))
    inverse = np.linalg.pinv(correlation[np.ix_(is_traded, is_traded)], rcond=1e-10, hermitian=True)
    tangency[is_traded] = inverse @ (excess / spread)[is_traded]
    sharpe = math.sqrt(max(tangency @ correlation @ tangency, 0))
    tangency /= sharpe or 1
    first = correlation @ tangency
    values, vectors = np.linalg.eigh(correlation - np.outer(first, first))
    leading = np.argsort(-values)[: min(branches - 2, len(values))]
    rest = vectors[:, leading] * np.sqrt(np.maximum(values[leading], 0))
    missing, present = np.maximum(correlation.diagonal() - first**2, 0), (rest**2).sum(axis=1)
    rest *= np.sqrt(missing / np.where(present > 1e-20, present, np.inf))[:, None]
    loadings = np.column_stack([first, rest])
    loadings[~is_traded] = _following_the_assets(loadings, correlation, inverse, is_traded)
    loadings *= np.where(np.isinf(spread), 0, spread)[:, None]
    scores = standardised(windows) @ np.column_stack([tangency, vectors[:, leading]])
    own_part = np.where(is_traded, 0, excess - sharpe * loadings[:, 0])
    excess, sharpe = excess * is_traded, min(sharpe, 0.8 * math.sqrt(branches - 1))
    if (np.abs((kept := sharpe * loadings[:, 0] * is_traded) - excess) > 1e-6).any():
        safest = assets[(np.abs(excess) / (windows.std(axis=0) + 1e-12)).argmax()]
        warnings.warn(
            f"With {branches} branches, the mean returns would allow an arbitrage, so their excess over cash "
            f"was cut to {np.abs(kept).sum() / np.abs(excess).sum():.0%}. Use more branches or "
            f"fewer assets. If {safest} is nearly riskless, leave it out and set the rate to its return.",
            PmpWarning,
            stacklevel=3,
        )
    rng, highest = np.random.default_rng([seed, branches]), _MARGIN / sharpe if sharpe else math.inf
    means = 1 + rate + sharpe * loadings[:, 0] + own_part
    # A group of branches spans only one of the other factors, so with too few groups correlations would be lost.
    group = next((size for size in (4, 2) if is_antithetic and branches // size >= max(len(leading), 3)), 0)
    quantiles = _paired_quantiles(scores[:, 0], branches, group, highest) if group else None

    def draw() -> np.ndarray:
        if quantiles is not None and quantiles.max() <= highest:  # pairs cannot be skewed as far as single branches
            return np.column_stack([quantiles, _opposite_pairs(rng, branches, group, len(leading))])
        drawn = scores[rng.integers(len(scores), size=branches)] + 1e-3 * rng.normal(size=(branches, scores.shape[1]))
        return _standard_factors(drawn, highest)

    candidates = (means + draw() @ loadings.T for _ in range(20 * _POOL))
    pool = list(islice((growth for growth in candidates if growth.min() > 0), _POOL))
    if not pool:
        repaired = (_with_positive_prices(draw(), means, loadings, highest) for _ in range(_POOL // 4))
        pool = [growth for growth in repaired if growth is not None]
    if not pool:
        raise DataError("the returns vary too much for moment-matched prices to stay positive: use a shorter period")
    return np.array(pool)


def _following_the_assets(
    loadings: np.ndarray, correlation: np.ndarray, inverse: np.ndarray, is_traded: np.ndarray
) -> np.ndarray:
    """Return the series' loadings as their regression on the assets, plus a residual of the right variance.

    With too few factors the assets are more correlated than they should be. An index that kept its own variance would
    then part from the portfolio that it stands for. With all factors, this changes nothing.
    """
    across = correlation[np.ix_(~is_traded, is_traded)]
    explained = (slopes := across @ inverse) @ loadings[is_traded]
    residual = loadings[~is_traded] - explained
    wanted = np.maximum(correlation.diagonal()[~is_traded] - (slopes * across).sum(axis=1), 0)
    present = (residual**2).sum(axis=1)
    return explained + residual * np.sqrt(wanted / np.where(present > 1e-20, present, np.inf))[:, None]


def _paired_quantiles(history: np.ndarray, branches: int, group: int, highest: float) -> np.ndarray:
    """Return the means of equally likely strata, twice over, and the median for any branches left; all standardised."""
    pairs = (branches - branches % group) // 2
    strata = np.repeat(np.sort(history), pairs).reshape(pairs, -1).mean(axis=1) + 1e-3 * np.linspace(-1, 1, pairs)
    values = np.concatenate([strata, strata, [np.median(strata)] * (branches % group)])
    return _standard_factors(values[:, None], highest)[:, 0]


def _opposite_pairs(rng: np.random.Generator, branches: int, group: int, count: int) -> np.ndarray:
    """Return `count` standard, uncorrelated factors. They are uncorrelated with anything that a pair shares, too."""
    basis = np.linalg.qr(rng.normal(size=(branches // group, count)))[0] * math.sqrt(branches / group)
    half = np.vstack([basis, basis[::-1]]) if group == 4 else basis
    return np.vstack([half, -half, np.zeros((branches % group, count))])


def _with_positive_prices(
    factors: np.ndarray, means: np.ndarray, loadings: np.ndarray, highest: float
) -> np.ndarray | None:
    """Alternate between lifting the lowest prices and the nearest standard factors, until both hold."""
    inverse = np.linalg.pinv(loadings)
    for _ in range(_REPAIR_STEPS):
        growth = means + factors @ loadings.T
        if growth.min() > 0 and factors[:, 0].max() <= highest:
            return growth
        factors = factors + np.maximum(_LOWEST_GROWTH - growth, 0) @ inverse.T
        factors[:, 0] = np.minimum(factors[:, 0], _MARGIN * highest)
        left, _, right = np.linalg.svd(factors - factors.mean(axis=0), full_matrices=False)
        factors = left @ right * math.sqrt(len(factors))
    return None


def _standard_factors(drawn: np.ndarray, highest: float) -> np.ndarray:
    """Make the columns exactly standard and uncorrelated, skewing the first until it is below `highest`."""
    first = drawn[:, 0] - drawn[:, 0].min()
    for skew in 0.1 * 1.3 ** np.arange(100):
        if (drawn[:, 0].max() - drawn[:, 0].mean()) / drawn[:, 0].std() <= highest:
            break
        drawn[:, 0] = -np.exp(-skew * first)
    basis, triangle = np.linalg.qr(np.column_stack([np.ones(len(drawn)), drawn]))
    return (basis * np.where(triangle.diagonal() < 0, -1, 1))[:, 1:] * math.sqrt(len(drawn))
