"""The rules of a mandate, one to a file. Those in `RULES` can stand in .dat files and plans."""

from .base import Rule
from .positions.concentration_limit import ConcentrationLimit
from .positions.exposure_limit import ExposureLimit
from .positions.long_short import LongShort
from .positions.max_names import MaxNames
from .positions.min_position import MinPosition
from .positions.weight_limit import WeightLimit
from .risk.cvar_floor import CVaRFloor
from .risk.drawdown_limit import DrawdownLimit
from .risk.mean_floor import MeanFloor
from .risk.shortfall_limit import ShortfallLimit
from .risk.tracking_error import TrackingError
from .risk.variance_limit import VarianceLimit
from .trading.fixed_fee import FixedFee
from .trading.market_impact import MarketImpact
from .trading.min_trade import MinTrade
from .trading.sales_limit import SalesLimit
from .trading.trade_penalty import TradePenalty
from .trading.turnover import Turnover

# Those that the earliest formats with rules can hold: 2 for .dat files, and 1 for plans. This never changes.
FIRST_RULES: tuple[type[Rule], ...] = (
    WeightLimit, SalesLimit, TradePenalty, MeanFloor, CVaRFloor, VarianceLimit, ShortfallLimit,
)  # fmt: skip
RULES: tuple[type[Rule], ...] = (
    *FIRST_RULES, TrackingError, LongShort, Turnover, MarketImpact, ExposureLimit, DrawdownLimit,
    MaxNames, MinPosition, MinTrade, FixedFee, ConcentrationLimit,
)  # fmt: skip
