"""The returns of one stage that a tree is drawn from: a history's windows, moved to the assumed means and risks."""

import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from ..basics.checks import choice, number
from ..basics.errors import DataError
from .estimates import (
    ESTIMATORS,
    correlation_of,
    expected_growth,
    gross_returns,
    rows_in_a_week,
    variance_kept,
    weekly_returns,
)
from .risk_models import (
    COVARIANCES,
    FactorModel,
    caution_on_units,
    shrunk_correlation,
    users_covariance,
    with_correlation,
    with_spread,
)
from .series import with_series

OWN_COVARIANCE = "the history's covariance"


class Estimation(NamedTuple):
    expected_returns: Any
    covariance: Any
    sampling: str
    period: int
    rate: float
    rows_per_year: Callable[[], float]  # called only if it is needed, since it may warn


class Returns(NamedTuple):
    windows: np.ndarray  # gross, by window and column
    correlation: np.ndarray
    risk: str  # where their covariance comes from, in words
    caution: str = ""


def stage_returns(history: np.ndarray, columns: list[Hashable], is_series: np.ndarray, how: Estimation) -> Returns:
    found, expected = _with_risk(history, columns, is_series, how), how.expected_returns
    windows, is_matched = found.windows, how.sampling != "historical"
    if not (isinstance(expected, str) and choice("expected_returns", expected, ESTIMATORS) == "historical"):
        terms = how.period, how.rows_per_year(), number("rate", how.rate, above=-1)
        means, past = (
            expected_growth(expected, columns, is_series, windows, found.correlation, *terms),
            windows.mean(axis=0),
        )
        # A shift keeps the variances. The history's own windows become prices, and scaling keeps them positive.
        windows = windows + (means - past) if is_matched or not _is_own(how.covariance) else windows * (means / past)
    if not is_matched and windows.min() <= 0:
        raise DataError(
            "with this covariance, prices would not stay positive: use a shorter period, or matched sampling"
        )
    return found._replace(windows=windows)


def _is_own(covariance: Any) -> bool:
    return covariance is None or (isinstance(covariance, str) and covariance == "historical")


def _with_risk(history: np.ndarray, columns: list[Hashable], is_series: np.ndarray, how: Estimation) -> Returns:
    given, period, is_matched = how.covariance, how.period, how.sampling != "historical"
    windows = sample = gross_returns(history, period)
    step = 1
    if how.sampling == "antithetic":
        mean, step = windows.mean(axis=0), rows_in_a_week(period, how.rows_per_year())
        windows = mean + (windows - mean) / math.sqrt(variance_kept(len(history), period))
        sample = weekly_returns(history, period, how.rows_per_year())
    caution, is_known = "", ~is_series
    if given is None and is_matched and len(sample) <= is_known.sum():
        given = "shrunk"
        caution = (
            f"{len(sample)} returns are too few for the correlations of {is_known.sum()} assets, so those were shrunk. "
            'Set covariance to "shrunk" to confirm that, or to "historical".'
        )
    if _is_own(given) and (how.sampling != "antithetic" or is_known.all()):
        return Returns(windows, correlation_of(sample), OWN_COVARIANCE)
    if isinstance(given, str | None):
        correlation, risk = _estimated(given, sample[:, is_known])
        covariance = correlation * np.outer(*[windows.std(axis=0)[is_known]] * 2)
    else:
        yearly, is_known = users_covariance(given, columns, is_series)
        covariance = yearly * (period / how.rows_per_year())
        risk = f"the {'factor model' if isinstance(given, FactorModel) else 'covariance'} that was given"
        caution = caution_on_units(yearly)
    covariance = covariance if is_known.all() else with_series(covariance, history, is_known, period, step)
    spread = np.sqrt(covariance.diagonal().clip(0))
    windows, correlation = with_spread(windows, spread), covariance / np.outer(*[np.where(spread, spread, 1)] * 2)
    return Returns(windows if is_matched else with_correlation(windows, correlation), correlation, risk, caution)


def _estimated(how: str | None, sample: np.ndarray) -> tuple[np.ndarray, str]:
    """Return correlations from the history, and their source in words."""
    if _is_own(how):
        return correlation_of(sample), OWN_COVARIANCE
    choice("covariance", how, COVARIANCES)
    correlation, weight = shrunk_correlation(sample)
    return correlation, f"the history's volatilities, and its correlations shrunk {weight:.0%} of the way to their mean"
