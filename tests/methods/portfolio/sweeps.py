from pyomo_pmp.methods.portfolio.driver import start_sweep
from pyomo_pmp.methods.portfolio.market import market_of
from pyomo_pmp.methods.runtime.monitor import Monitor
from pyomo_pmp.problem.options import Options


def sweep_of(problem):
    tree = problem.tree
    market = market_of(problem, tree.shape, tree.prices, tree.path_probability)
    return start_sweep(market, tree.shape, problem.utility, Monitor(Options()))
