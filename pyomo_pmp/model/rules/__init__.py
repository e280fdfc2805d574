"""The rules of a mandate, one to a file. Those in `RULES` can stand in .dat files and plans."""

from .base import Rule
from .cvar_floor import CVaRFloor
from .mean_floor import MeanFloor
from .sales_limit import SalesLimit
from .shortfall_limit import ShortfallLimit
from .trade_penalty import TradePenalty
from .variance_limit import VarianceLimit
from .weight_limit import WeightLimit

RULES: tuple[type[Rule], ...] = (
    WeightLimit, SalesLimit, TradePenalty, MeanFloor, CVaRFloor, VarianceLimit, ShortfallLimit,
)  # fmt: skip
