"""Expected returns and correlations for one stage.

A history's mean returns are mostly noise, and an optimiser stakes everything on that noise. As Black and
Litterman do, we start from the returns that would make a plain portfolio optimal, and let the history move
them a little. The plain portfolio has weights inverse to volatility. With correlations C and a Sharpe ratio
S, it is optimal when the assets' own Sharpe ratios are S C1 / sqrt(1'C1).
"""

import math
import warnings
from collections.abc import Hashable, Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np

from ..basics.checks import choice, number
from ..basics.errors import DataError, PmpWarning

ESTIMATORS = ("historical", "shrunk")
PRIOR_SHARPE = 0.4  # a year: about what broad stock markets have paid over a century
PRIOR_YEARS = 100  # true Sharpe ratios are taken to lie about 0.1 from the prior, and 1 / 0.1² years measure that
_STILL = 1e-12  # a standard deviation below this is rounding


def gross_returns(history: np.ndarray, rows: int) -> np.ndarray:
    """Return the growth of each price over every window of `rows` rows."""
    return history[rows:] / history[:-rows]


def variance_kept(rows: int, period: int) -> float:
    """Return the share of the true variance that the windows of `rows` prices show, if returns are independent.

    The variance about the windows' own mean lacks the variance of that mean, which is the share Σc² / (period n²)
    of the whole, where n windows cover each return c times. For windows of one row that is Bessel's 1 / n.
    """
    count, place = rows - period, np.arange(1.0, rows)
    covered = np.minimum(np.minimum(place, place[::-1]), min(period, count))
    return float(1 - (covered**2).sum() / (period * count**2))


def standardised(returns: np.ndarray) -> np.ndarray:
    """Scale each column to mean 0 and variance 1. One that never moves becomes zero."""
    spread = returns.std(axis=0)
    return (returns - returns.mean(axis=0)) / np.where(spread < _STILL, np.inf, spread)


def correlation_of(returns: np.ndarray) -> np.ndarray:
    standard = standardised(returns)
    return standard.T @ standard / len(returns)


def rows_in_a_week(period: int, rows_per_year: float) -> int:
    """Return at least one, and at most a stage's."""
    return min(max(round(rows_per_year / 52), 1), period)


def weekly_returns(history: np.ndarray, period: int, rows_per_year: float) -> np.ndarray:
    """Return what correlations are best measured on.

    Five years hold 20 separate quarters but 260 weeks. Days would understate them, as markets close at other hours.
    """
    moves = gross_returns(history, period).std(axis=0) >= _STILL
    return gross_returns(history, rows_in_a_week(period, rows_per_year)) * moves


def history_weight(rows: int, rows_per_year: float) -> float:
    """Return the share of the shrunk means that comes from a history of `rows` prices."""
    years = (rows - 1) / rows_per_year
    return years / (years + PRIOR_YEARS)


def shrunk_means(
    windows: np.ndarray, correlation: np.ndarray, period: int, rows_per_year: float, rate: float, is_series: np.ndarray
) -> np.ndarray:
    """Return each asset's expected gross return over one stage, in which cash earns `rate`."""
    exposure = (correlation * ~is_series).sum(axis=1)  # the plain portfolio holds no series
    risk = math.sqrt(max(exposure[~is_series].sum(), _STILL))
    sharpe = PRIOR_SHARPE * math.sqrt(period / rows_per_year) * exposure / risk
    prior = 1 + rate + sharpe * windows.std(axis=0)
    return prior + history_weight(len(windows) + period, rows_per_year) * (windows.mean(axis=0) - prior)


def with_views(means: np.ndarray, covariance: np.ndarray, views: Mapping[int, float]) -> np.ndarray:
    """Set the means in `views`, and move the others by their regression on those.

    This is Black and Litterman's update for views held with certainty. Without it, a good view of one asset would
    read as a bad view of every asset like it.
    """
    named, wanted = list(views), np.array(list(views.values()))
    surprise = np.linalg.lstsq(covariance[np.ix_(named, named)], wanted - means[named], rcond=1e-10)[0]
    moved = means + covariance[:, named] @ surprise
    moved[named] = wanted
    return moved


def checked_views(given: Any, assets: Sequence[Hashable], is_series: np.ndarray) -> dict[int, float]:
    """Return yearly returns by the asset's position, from a mapping by label or a sequence in order."""
    if not hasattr(given, "items"):
        traded = list(compress(assets, ~is_series))
        if not np.iterable(given) or len(values := list(given)) not in (len(traded), len(assets)):
            raise DataError(
                f"expected_returns must be historical, shrunk, or yearly returns for the {len(traded)} assets; "
                f"got {given!r}"
            )
        given = dict(zip(traded if len(values) == len(traded) else assets, values))
    places, views = {asset: k for k, asset in enumerate(assets)}, {}
    for asset, value in given.items():
        if asset not in places:
            choice("an asset in expected_returns", asset, map(str, assets))
            raise DataError(f"expected_returns names {asset!r} as text, but the prices' labels are not text")
        views[places[asset]] = number(f"the expected return of {asset}", value, above=-1)
    if not views:
        raise DataError("expected_returns names no asset")
    if (highest := max(views.values())) > 1:
        message = (
            f"An expected return of {highest:g} is {highest:.0%} a year. For {highest:g}%, write {highest / 100:g}."
        )
        warnings.warn(message, PmpWarning, stacklevel=5)
    return views


def expected_growth(
    given: Any,
    assets: Sequence[Hashable],
    is_series: np.ndarray,
    windows: np.ndarray,
    correlation: np.ndarray,
    period: int,
    rows_per_year: float,
    rate: float,
) -> np.ndarray:
    """Return the expected gross returns of one stage, for `given` as "shrunk" or as yearly returns by asset."""
    means = shrunk_means(windows, correlation, period, rows_per_year, rate, is_series)
    if isinstance(given, str):
        return means
    views = {
        k: (1 + yearly) ** (period / rows_per_year) for k, yearly in checked_views(given, assets, is_series).items()
    }
    spread = windows.std(axis=0)
    return with_views(means, correlation * np.outer(spread, spread), views)
