"""The objectives that are not an expected utility, one to a file. Those in `OBJECTIVES` can stand in files."""

from .base import Objective
from .goals import Goals
from .mean import Mean
from .mean_cvar import MeanCVaR
from .mean_variance import MeanVariance
from .min_variance import MinVariance
from .nested_cvar import NestedCVaR

OBJECTIVES: tuple[type[Objective], ...] = (Mean, MinVariance, MeanVariance, MeanCVaR, NestedCVaR, Goals)
