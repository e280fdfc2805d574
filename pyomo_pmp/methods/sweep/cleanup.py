"""Clean decisions: no negligible trades, and no buying and selling of one asset unless it gains."""

import numpy as np

from ...model.market import Market, Policy
from ...runtime.jit import kernel
from ...runtime.partition import NodeBatch
from ...runtime.simd import natural
from .node_scales import NEGLIGIBLE, NodeScales
from .sweep import Sweep

LEAST_TRADE = 1e-6  # of the node's wealth: an interior point leaves trades up to this size where the optimum has none
_MAIN_PURCHASE = 0.01  # of that limit, for a node's largest purchase: without it, a sale's proceeds would lie idle
_AT_PEAK = 1e-5  # of a node's weight: cash that is worth less than this counts as worthless, as at a quadratic's peak


@kernel
def _clean(
    batch: NodeBatch, market: Market, worth: np.ndarray, scales: NodeScales, least_share: float, policy: Policy
) -> None:
    cash = market.ask.shape[1] - 1
    for position in range(len(batch.nodes)):
        node = natural(batch.nodes[position])
        buy, keep, sell = policy.buy[node], policy.keep[node], policy.sell[node]
        ask, bid, least = market.ask[node], market.bid[node], least_share * scales.wealth[node]
        # A round trip only burns costs. Cancel it, unless cash is worthless: past a quadratic's peak it gains.
        cash_has_value = worth[node, cash] * scales.wealth[node] > _AT_PEAK * scales.weight[node]
        matters = scales.weight[node] > NEGLIGIBLE * scales.weight[0]
        main_use = cash
        for i in range(cash):
            if cash_has_value or ask[i] == bid[i]:
                both = min(buy[i], sell[i])
                buy[i], sell[i], keep[i] = buy[i] - both, sell[i] - both, keep[i] + both
            if not matters or (sell[i] * ask[i] < least and sell[i] < keep[i]):
                sell[i] = 0.0
            elif keep[i] * ask[i] < least and keep[i] < sell[i]:
                keep[i] = 0.0
            if buy[i] * ask[i] > buy[main_use] * ask[main_use]:
                main_use = i
        for i in range(cash + 1):
            if not matters or buy[i] * ask[i] < (_MAIN_PURCHASE * least if i == main_use else least):
                buy[i] = 0.0


def cleaned(sweep: Sweep, scales: NodeScales, policy: Policy, least_share: float = LEAST_TRADE) -> Policy:
    """Clean `policy` in place, judging by the last sweep's costates, and settle it."""
    sweep.partition.forward(_clean, sweep.market, sweep.worth, scales, least_share, policy)
    return sweep.settled(policy)
