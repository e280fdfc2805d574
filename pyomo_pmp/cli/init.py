"""pyomo-pmp init"""

import shlex
from argparse import Namespace

from .._log import Logger
from ..plans.template import write_plan
from .inputs import Inputs
from .outputs import takes_the_output


def run(arguments: Namespace, log: Logger) -> int:
    inputs = Inputs(arguments, log)
    plan = inputs.plan
    problem = plan.problem()  # so that a plan that would not run is never written
    write_plan(plan, arguments.output)
    if not takes_the_output(arguments):
        inputs.print_assumptions(problem)
        path, outputs = arguments.output, "--orders orders.csv " * plan.has_real_prices + "--report report.html"
        print(f"Wrote {path}. Check it, then run: pyomo-pmp solve {shlex.quote(path)} {outputs}")
    return 0
