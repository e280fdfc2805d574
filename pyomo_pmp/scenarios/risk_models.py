"""Covariances other than the history's own: the user's, or a shrunk one."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from ..basics.errors import DataError, listed
from ..model.labelled import is_single
from .estimates import standardised

COVARIANCES = ("historical", "shrunk")
_ROUNDING = 1e-3  # of a correlation: what printing a matrix to a few digits may do to it
_SINGULAR = 1e-10  # an eigenvalue of a correlation matrix


@dataclass(frozen=True, eq=False)
class FactorModel:
    """A yearly covariance of returns, as `loadings` × `factors` × `loadings`' + diag(`specific`).

    pandas objects and mappings are matched by their labels, and may cover more assets than are used. Arrays are in the
    order of the prices' columns.

    Parameters
    ----------
    loadings : pandas.DataFrame or array_like
        A row for each asset, and a column for each factor.
    factors : pandas.DataFrame or array_like
        The factors' yearly covariance; or their variances, if they are uncorrelated.
    specific : float, sequence or mapping
        Each asset's own yearly variance: 0.04 for a specific risk of 20%.

    Examples
    --------
    >>> import pyomo_pmp as pmp
    >>> pmp.FactorModel([[1.0], [0.5]], [0.04], [0.01, 0.02]).covariance().round(2).to_numpy().tolist()
    [[0.05, 0.02], [0.02, 0.03]]
    """

    loadings: Any
    factors: Any
    specific: Any

    def __post_init__(self) -> None:
        self.covariance()

    def covariance(self) -> pd.DataFrame:
        """Return the assets' yearly covariance."""
        loadings = _table("loadings", self.loadings)
        factors = self.factors
        if not _is_matrix(factors):
            factors = np.diag(_variances("factors", factors, loadings.columns))
        exposed = loadings.to_numpy()
        common = exposed @ checked_covariance("factors", factors, list(loadings.columns)) @ exposed.T
        whole = common + np.diag(_variances("specific", self.specific, loadings.index))
        return pd.DataFrame(whole, loadings.index, loadings.index)


def _table(name: str, given: Any) -> pd.DataFrame:
    if is_single(given):
        raise DataError(f"{name} must be a table of numbers; got {given!r}")
    try:
        table = pd.DataFrame(given).astype(float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must be a table of numbers: {error}") from None
    if table.empty or not np.isfinite(table.to_numpy()).all():
        raise DataError(f"{name} must be a table of finite numbers, with none missing")
    if not (table.index.is_unique and table.columns.is_unique):
        raise DataError(f"{name} has the same label twice")
    return table


def _is_labelled(index: pd.Index) -> bool:
    return not isinstance(index, pd.RangeIndex)


def _labelled_both_ways(table: pd.DataFrame) -> pd.DataFrame:
    """Give a square table that has labels on one side the same on the other."""
    if len(table) != table.shape[1] or _is_labelled(table.index) == _is_labelled(table.columns):
        return table
    labels = table.index if _is_labelled(table.index) else table.columns
    return pd.DataFrame(table.to_numpy(), labels, labels)


def _is_matrix(given: Any) -> bool:
    if isinstance(given, pd.DataFrame):
        return True
    entries = [each for _, each in given.items()] if hasattr(given, "items") else [] if is_single(given) else given
    return not all(map(is_single, entries))


def _variances(name: str, given: Any, labels: pd.Index) -> np.ndarray:
    given = dict(given.items()) if hasattr(given, "items") else given
    if isinstance(given, dict) and _is_labelled(labels):
        if missing := [label for label in labels if label not in given]:
            raise DataError(f"{name} has no variance for {listed(missing)}")
        given = [given[label] for label in labels]
    given = list(given.values()) if isinstance(given, dict) else [given] * len(labels) if is_single(given) else given
    values = _table(name, given).to_numpy()
    if values.shape != (len(labels), 1) or values.min() < 0:
        raise DataError(f"{name} must be {len(labels)} variances, each at least 0")
    return values[:, 0]


def checked_covariance(name: str, given: Any, labels: Sequence[Hashable]) -> np.ndarray:
    """Return the matrix in the order of `labels`, without the negative eigenvalues that rounding may have left."""
    table = _labelled_both_ways(_table(name, given))
    if _is_labelled(table.columns) and list(labels) != [*range(len(labels))]:
        if missing := [label for label in labels if label not in table.index or label not in table.columns]:
            raise DataError(f"{name} needs a row and a column for {listed(missing)}")
        table = table.loc[list(labels), list(labels)]
    if table.shape != (len(labels), len(labels)):
        raise DataError(f"{name} must have {len(labels)} rows and as many columns; got {table.shape}")
    matrix = table.to_numpy()
    if matrix.diagonal().min() < 0:
        raise DataError(f"{name} gives {labels[matrix.diagonal().argmin()]} a negative variance")
    spread = np.sqrt(matrix.diagonal())
    scale = np.outer(*[np.where(spread > 0, spread, 1)] * 2)
    if np.abs((matrix - matrix.T) / scale).max() > _ROUNDING:
        raise DataError(f"{name} must be symmetric")
    values, vectors = np.linalg.eigh((matrix + matrix.T) / (2 * scale))
    if values[0] < -_ROUNDING * np.sqrt(len(values)):
        raise DataError(f"{name} must be positive semidefinite; its correlations have the eigenvalue {values[0]:.3g}")
    return (
        (matrix + matrix.T) / 2 if values[0] >= 0 else (vectors * values.clip(0)) @ vectors.T * np.outer(spread, spread)
    )


def shrunk_correlation(returns: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the correlations pulled towards their mean, and how far.

    This is Ledoit and Wolf's estimator with the constant-correlation target (2004), on standardised returns.
    """
    standard = standardised(returns)
    sample, moves = standard.T @ standard / len(returns), standard.std(axis=0) > 0
    pairs = np.outer(moves, moves)
    np.fill_diagonal(pairs, False)
    if not pairs.any():
        return sample, 0.0
    mean, squares = sample[pairs].mean(), standard**2
    variance = squares.T @ squares / len(returns) - sample**2  # of each entry, times the number of returns
    shared = (squares * standard).T @ standard / len(returns) - sample  # its covariance with its row's variance
    distance = len(returns) * ((sample - mean)[pairs] ** 2).sum()
    weight = float(np.clip((variance - mean * shared)[pairs].sum() / distance, 0, 1)) if distance > 0 else 0.0
    return np.where(pairs, sample + weight * (mean - sample), sample), weight


def users_covariance(given: Any, columns: list[Hashable], is_series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the yearly covariance of the assets, and of any series that it covers; and which columns those are."""
    if isinstance(given, FactorModel):
        loadings = _table("loadings", given.loadings)
        if hasattr(given.specific, "items") and not _is_labelled(loadings.index):  # so that it is matched by its labels
            names = columns if len(loadings) == len(columns) else list(compress(columns, ~is_series))
            given = replace(given, loadings=loadings.set_axis(names)) if len(names) == len(loadings) else given
        given = given.covariance()
    table = _labelled_both_ways(_table("covariance", given))
    is_named = np.array([name in table.columns for name in columns])
    is_given = ~is_series | (is_named if _is_labelled(table.columns) else len(table) == len(columns))
    return checked_covariance("covariance", table, list(compress(columns, is_given))), is_given


def caution_on_units(yearly: np.ndarray) -> str:
    """Return a warning if a covariance looks as if it were in per cent, or were a matrix of correlations."""
    if (variance := np.median(yearly.diagonal())) < 1:
        return ""
    return (
        f"The covariance gives the median asset a volatility of {np.sqrt(variance):.0%} a year. "
        "It must be in fractions, with a variance of 0.04 for a volatility of 20%."
    )


def with_spread(windows: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Return the windows with these standard deviations. A price that never moved gets an even spread of returns."""
    scores, even = standardised(windows), standardised(np.arange(len(windows), dtype=float)[:, None])
    return windows.mean(axis=0) + np.where(scores.any(axis=0), scores, even) * spread


def with_correlation(windows: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """Return the windows with these correlations, by whitening and colouring with symmetric roots."""
    moves = (scores := standardised(windows)).any(axis=0)
    scores, wanted = scores[:, moves], correlation[np.ix_(moves, moves)]
    (values, vectors), (new_values, new_vectors) = map(np.linalg.eigh, (scores.T @ scores / len(scores), wanted))
    if values.min(initial=1) < _SINGULAR:
        raise DataError(
            f"{len(windows)} windows of this history cannot be given another covariance for {len(values)} assets. "
            "Use antithetic or moment-matched sampling."
        )
    mixing = (vectors / np.sqrt(values)) @ vectors.T @ (new_vectors * np.sqrt(new_values.clip(0))) @ new_vectors.T
    found = windows.copy()
    found[:, moves] = windows.mean(axis=0)[moves] + scores @ mixing * windows.std(axis=0)[moves]
    return found
