"""How a series that is not traded, such as an index, moves with the assets.

An index is nearly a portfolio of the assets, and a tracking error is the small difference between the two. If its
volatility and correlations were estimated or shrunk like one more asset's, their errors would swamp that difference.
So a series is a regression on the assets, whatever their covariance is, plus a residual.
"""

import numpy as np

from .estimates import gross_returns, standardised, variance_kept

_PENALTIES = np.logspace(-8, 4, 49)  # for each return, on regressors of variance one


def with_series(
    covariance: np.ndarray, history: np.ndarray, is_known: np.ndarray, period: int, step: int
) -> np.ndarray:
    """Extend the `covariance` of the known columns over `period` rows to all, from separate returns of `step` rows."""
    step = min(step, (len(history) - 1) // 2)
    returns = gross_returns(history[::-step][::-1], 1)
    fits = [_ridge(returns[:, is_known], each) for each in returns[:, ~is_known].T]
    mixing = np.zeros((len(is_known), len(covariance)))
    mixing[is_known], mixing[~is_known] = np.eye(len(covariance)), [slopes for slopes, _ in fits]
    # Residuals may persist, as inflation's do, so they are added up over a stage.
    span = max(min(round(period / step), len(returns) // 2), 1)
    sums = [np.convolve(errors, np.ones(span), "valid") for _, errors in fits]
    whole = mixing @ covariance @ mixing.T
    scale = period / (step * span) / variance_kept(len(returns) + 1, span)
    whole[np.ix_(~is_known, ~is_known)] += scale * np.cov(sums, ddof=0)
    return whole


def _ridge(regressors: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the slopes of the ridge regression that best predicts each row from the others, and those errors.

    With about as many assets as returns, least squares would fit any series exactly, and promise a perfect hedge.
    """
    count, centred = len(target), target - target.mean()
    left, values, right = np.linalg.svd(scores := standardised(regressors), full_matrices=False)
    along, penalties = left.T @ centred, count * _PENALTIES[:, None]
    kept = values**2 / (values**2 + penalties)  # by penalty and component
    leverage = 1 / count + kept @ left.T**2
    errors = (centred - (kept * along) @ left.T) / (1 - leverage)
    best = (errors**2).sum(axis=1).argmin()
    slopes = (values / (values**2 + penalties[best]) * along) @ right
    return slopes / np.where(scores.any(axis=0), regressors.std(axis=0), np.inf), errors[best]
