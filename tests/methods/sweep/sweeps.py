from pyomo_pmp.basics.options import Options
from pyomo_pmp.methods.sweep.driver import start_sweep
from pyomo_pmp.model.market import market_of
from pyomo_pmp.runtime.monitor import Monitor


def sweep_of(problem):
    tree = problem.tree
    market = market_of(problem)
    return start_sweep(market, tree.shape, problem.utility, Monitor(Options()))
