"""Scenario trees from a price history."""

import math
import warnings
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..basics.checks import choice, integer, number, require_memory
from ..basics.errors import DataError, PmpWarning
from ..files.price_tables.dates import may_ascend
from ..files.price_tables.plausibility import shown
from ..model.labelled import is_single
from ..model.local_tree import as_local
from ..model.tree import ScenarioTree, Split
from ..runtime.mpi import Ranks, checksum, together
from .calendar import calendar_of, rows_in_a_year
from .estimates import variance_kept
from .moments import matched_branches
from .returns import Estimation, stage_returns
from .risk_models import FactorModel

SAMPLINGS = ("historical", "moment-matched", "antithetic")
_BATCH = 1 << 15  # nodes priced at a time, so that no second copy of the tree is made
_USUAL_SCENARIOS = 2500  # a tree of this size solves in about a second under rules
_FEWEST_FIRST_BRANCHES = 40  # the worst 5% of the first stage are then two branches
_LARGE_BIAS = 0.8  # windows that show less of the variance than this get a warning, unless that is corrected
_LARGE_CORRECTION = 0.25  # they show this much when the history is under two stages long
DEFAULTS_WARNING = (
    "The default tree samples the history and trusts its mean returns, so its advice is mostly noise. "
    "`pyomo-pmp init` writes a plan with sound defaults: matched moments and shrunk expected returns."
)


class _Unstated(str):
    """A default that can be told from the same word given on purpose."""


UNSTATED = _Unstated("historical")


class _Estimation(NamedTuple):
    expected_returns: Any
    rows_per_year: float | None
    covariance: Any
    series: Any


def tree_from_history(
    prices: pd.DataFrame,
    branching: Sequence[int],
    *,
    period: int = 1,
    lookback: int | None = None,
    sampling: str = "historical",
    rate: float = 0.0,
    seed: int = 0,
    comm: Any = None,
    expected_returns: Any = UNSTATED,
    rows_per_year: float | None = None,
    covariance: Any = None,
    series: Any = (),
) -> ScenarioTree:
    """Build a tree of equally likely branches from a price history. Its root has the last prices.

    Parameters
    ----------
    prices : pandas.DataFrame
        Positive prices, with dates ascending and one column for each asset, as `read_prices` returns them.
    branching : sequence of int
        The number of children of a node, for each stage. [10, 5] gives two stages and 50 scenarios.
    period : int, default 1
        Rows of the history in one stage: 13 for a quarter of weekly prices.
    lookback : int, optional
        How many of the latest rows to use; all by default. At least `period` + 2 are needed.
    sampling : str, default "historical"
        "historical" draws each branch's returns from one window of `period` rows. "moment-matched" gives each node
        the expected returns and the history's variances, with no arbitrage against cash; with more branches than
        assets, it matches the covariances too. "antithetic" does so with far less noise: its branches come in
        opposite pairs, and its correlations are those of weekly returns. It also corrects the variances, which
        overlapping windows understate. Both need at least three branches.
    rate : float, default 0
        Interest on cash for one stage, above -1. It serves to rule out arbitrage and to shrink returns. Give the
        `Portfolio` the same rate.
    seed : int, default 0
        At least 0. The same seed gives the same tree.
    comm : mpi4py.MPI.Comm, optional
        Each rank then builds only its own subtrees of the same tree.
    expected_returns : str or mapping, default "historical"
        "historical" for the history's means; "shrunk" to pull them towards the returns that risk implies; or yearly
        returns by asset, where 0.05 means 5%. Assets left out of a mapping start from shrunk returns, and follow
        those named as far as they are correlated.
    rows_per_year : float, optional
        By default it is measured from the dates. Prices without dates are taken to be weekly, with a warning.
    covariance : str, pandas.DataFrame, array_like or FactorModel, optional
        Your own yearly covariance of returns; "historical" for the history's; or "shrunk" to pull its correlations
        towards their mean, by Ledoit and Wolf's method. The default is the history's, but a moment-matched tree
        shrinks it, with a warning, if there are no more returns than assets.
    series : str or iterable of str, default ()
        Columns that are not traded, such as an index. They move with the assets, and become the tree's `series`.

    Returns
    -------
    ScenarioTree
        Its nodes are numbered stage by stage, from 0 at the root.

    Raises
    ------
    DataError
        If a price is missing or not positive, the history is too short, or the tree would not fit in memory.

    Warns
    -----
    PmpWarning
        If `sampling` is "historical" and `expected_returns` is not given, since such a tree's advice is mostly noise.
        Also if the history is so few stages long that the tree understates risk, or can only guess it.

    Examples
    --------
    >>> import pyomo_pmp as pmp
    >>> prices = pmp.read_prices("data/prices.csv", assets=["SYN01", "SYN02"])
    >>> pmp.tree_from_history(prices, [10, 5], period=13, sampling="antithetic", expected_returns="shrunk")
    ScenarioTree(2 assets, 2 stages, 50 scenarios)
    """
    with together(comm) as ranks:
        estimation = _Estimation(expected_returns, rows_per_year, covariance, series)
        tree = _tree(prices, branching, period, lookback, sampling, rate, seed, estimation, ranks)
        if expected_returns is UNSTATED and sampling == "historical" and not (ranks and ranks.rank):
            warnings.warn(DEFAULTS_WARNING, PmpWarning, stacklevel=2)
        return tree


def usual_branching(assets: int, stages: int) -> list[int]:
    """Return branches by stage for a moment-matched tree.

    Today's trades depend most on the first stage. It gets four branches for each asset, which antithetic sampling
    needs to be at its best. Later stages get one more than the assets, or as many as keep the tree small.
    """
    first = max(4 * assets, _FEWEST_FIRST_BRANCHES)
    affordable = int((_USUAL_SCENARIOS / first) ** (1 / max(stages - 1, 1)))
    fewest = 4 if stages <= 4 else 3  # three branches carry only two factors, but a long tree cannot afford more
    return [first] + [max(min(max(assets + 1, 6), affordable), fewest)] * (stages - 1)


def by_node(by_stage: Sequence[float], branching: Sequence[int]) -> np.ndarray:
    """Give each node of a generated tree the value of its stage. The root gets zero."""
    return np.repeat([0.0, *by_stage], np.cumprod([1, *branching]))


def checked_branching(branching: Sequence[int]) -> list[int]:
    if isinstance(branching, str) or not np.iterable(branching) or not len(branching):
        raise DataError(f"branching must list the branches of each stage, such as (10, 10); got {branching!r}")
    return [integer("branching", count, at_least=1) for count in branching]


def _warn_of_overlap(rows: int, period: int, sampling: str) -> None:
    kept, is_corrected = variance_kept(rows, period), sampling == "antithetic"
    if kept < (_LARGE_CORRECTION if is_corrected else _LARGE_BIAS):
        effect = (
            "That is corrected, but the tree's risk is little more than a guess. Use"
            if is_corrected
            else "The tree therefore understates risk. Use antithetic sampling, which corrects this, or"
        )
        warnings.warn(
            f"In {rows} rows of prices, overlapping windows of {period} show only about {kept:.0%} of the true "
            f"variance. {effect} a longer history or a shorter stage.",
            PmpWarning,
            stacklevel=4,
        )


def _tree(
    prices: pd.DataFrame,
    branching: Sequence[int],
    period: int,
    lookback: int | None,
    sampling: str,
    rate: float,
    seed: int,
    estimation: _Estimation,
    ranks: Ranks | None,
) -> ScenarioTree:
    rank, size = (ranks.rank, ranks.size) if ranks else (0, 1)
    branching = checked_branching(branching)
    history = checked_history(prices)[-integer("lookback", lookback, at_least=2) if lookback is not None else 0 :]
    period, seed = integer("period", period, at_least=1), integer("seed", seed, at_least=0)
    if lookback is not None and lookback > len(history) and rank == 0:
        warnings.warn(f"The lookback is {lookback}, but there are only {len(history)} rows.", PmpWarning, stacklevel=3)
    if len(history) < period + 2:
        raise DataError(f"a stage of {period} periods needs at least {period + 2} rows of prices; got {len(history)}")
    cut = _cut(branching, size) if ranks and len(branching) > 1 else None
    ranges = _ranges(branching, cut, rank, size)
    count = sum(last - first for first, last in ranges)
    require_memory(8.0 * min(count, 1e200) * (history.shape[1] + 14), f"A tree of {min(count, 1e200):.3g} nodes")

    frame = as_frame(prices)
    is_matched = choice("sampling", sampling, SAMPLINGS) != "historical"
    is_series, dates = series_among(frame.columns, estimation.series), calendar_of(frame)[-len(history) :]
    yearly = cache(lambda: rows_in_a_year(dates, estimation.rows_per_year))
    how = Estimation(estimation.expected_returns, estimation.covariance, sampling, period, rate, yearly)
    windows, correlation, risk, caution = stage_returns(history, list(frame.columns), is_series, how)
    if rank == 0 and caution:
        warnings.warn(caution, PmpWarning, stacklevel=3)
    if rank == 0 and isinstance(estimation.covariance, str | None):
        _warn_of_overlap(len(history), period, sampling)
    rate = number("rate", rate, above=-1) if is_matched else 0.0
    origin = {"the prices": checksum(history), "branching": branching, "period": period, "seed": seed}
    origin |= {"sampling": sampling, "rate": rate, "the expected returns": repr(estimation[:2])}
    origin |= {"the covariance": _fingerprint(estimation.covariance), "series": is_series.tolist()}
    if ranks:
        ranks.require_same(origin)
    pools = {}
    if is_matched and rank == 0:
        terms = rate, seed, list(frame.columns), sampling == "antithetic", ~is_series
        pools = {b: matched_branches(windows, correlation, b, *terms) for b in set(branching)}
    if ranks:  # all take rank 0's, because another machine's linear algebra might round otherwise
        pools, windows = ranks.allgather(None if rank else (pools, windows))[0]
    table, parent, probability = np.empty((count, history.shape[1])), np.full(count, -1), np.ones(count)
    numbers = np.zeros(count, dtype=np.int64)
    table[0], row, parents_row, stage_start, width = history[-1], 1, 0, 1, 1
    for stage, branches in enumerate(branching):
        (first, last), first_parent = ranges[stage + 1], ranges[stage][0]
        for begin in range(first, last, _BATCH):
            place = np.arange(begin, min(begin + _BATCH, last))
            own = slice(row + begin - first, row + begin - first + len(place))
            parent[own], numbers[own] = parents_row + place // branches - first_parent, stage_start + place
            if is_matched:
                growth = pools[branches][_draw(seed, numbers[parent[own]], len(pools[branches])), place % branches]
            else:
                growth = windows[_draw(seed, numbers[own], len(windows))]
            table[own], probability[own] = table[parent[own]] * growth, 1 / branches
        width *= branches
        parents_row, row, stage_start = row, row + last - first, stage_start + width
    series = dict(zip(frame.columns[is_series], table[:, is_series].T))
    assets = frame.columns[~is_series] if hasattr(prices, "columns") else None
    tree = ScenarioTree(parent, probability, table[:, ~is_series] if series else table, assets, series=series)
    expected, tree.date = estimation.expected_returns, shown(frame.index[-1])
    tree.assumptions = {
        "Prices": f"{len(history):,} rows, {shown(frame.index[-len(history)])} to {tree.date}",
        "Stage": f"{period} rows",
        "Tree": f"{' x '.join(map(str, branching))} branches, {sampling} sampling; seed {seed}",
        "Expected returns": str(expected) if isinstance(expected, str) else "as given",
        "Risk": risk,
    }
    if cut is None:
        return tree
    split = Split(rank, size, len(branching), width, stage_start - width, cut, origin)
    return as_local(tree, numbers, np.arange(count) < parents_row, split)


def series_among(columns: pd.Index, given: Any) -> np.ndarray:
    names = [] if given is None else [given] if is_single(given) else list(given)
    is_series = columns.isin([choice("a series", name, [c for c in columns if isinstance(c, str)]) for name in names])
    if is_series.all():
        raise DataError("series leaves no asset to trade")
    return is_series


def _fingerprint(covariance: Any) -> Any:
    if isinstance(covariance, str | None):
        return covariance
    parts = vars(covariance).values() if isinstance(covariance, FactorModel) else [covariance]
    values = (list(each.values()) if isinstance(each, Mapping) else each for each in parts)
    return checksum(*(pd.DataFrame([each] if is_single(each) else each).to_numpy(float) for each in values))


def as_frame(prices: Any) -> pd.DataFrame:
    """Leave a frame as it is, since pandas drops its `attrs` in making another of it."""
    return prices if isinstance(prices, pd.DataFrame) else pd.DataFrame(prices)


def checked_history(prices: pd.DataFrame) -> np.ndarray:
    try:
        frame = pd.DataFrame(prices)
        if others := [name for name, kind in frame.dtypes.items() if kind.kind in "mMb"]:
            raise TypeError(f"the column {others[0]} holds no prices")
        history = frame.to_numpy(dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(f"prices must be a table of numbers, with dates in the index: {error}") from None
    index = frame.index
    is_dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
    if not (index.is_monotonic_increasing and index.is_unique if is_dated else may_ascend(index)):
        raise DataError("the dates of the prices must ascend, without repeats; read_prices sorts them")
    if len(wrong := np.argwhere(~((history > 0) & (history < np.inf)))):
        row, column = wrong[0]
        raise DataError(f"the price of {frame.columns[column]} at {frame.index[row]} is {history[row, column]}")
    return history


def _cut(branching: list[int], ranks: int) -> int:
    """Return the first stage whose nodes the ranks can share about evenly."""
    for stage in range(1, len(branching)):
        width = math.prod(branching[:stage])
        if -(-width // ranks) * ranks <= 1.1 * width:
            return stage
    return len(branching) - 1


def _ranges(branching: list[int], cut: int | None, rank: int, ranks: int) -> list[tuple[int, int]]:
    """Return the places within each stage of the nodes that this rank holds."""
    ranges, (first, last) = [(0, 1)], (0, 1)
    for stage, branches in enumerate(branching):
        if stage == cut:
            first, last = last * rank // ranks, last * (rank + 1) // ranks
        first, last = first * branches, last * branches
        ranges.append((first, last))
    return ranges


def _draw(seed: int, nodes: np.ndarray, choices: int) -> np.ndarray:
    """Pick by a hash (SplitMix64) of each node's number, so that any rank on any machine picks the same."""
    mixed = np.array([seed % 2**64], dtype=np.uint64)
    for added in (np.uint64(1), nodes.astype(np.uint64)):
        mixed = mixed + added * np.full(1, 0x9E3779B97F4A7C15, dtype=np.uint64)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return (mixed % np.uint64(choices)).astype(np.int64)
