"""Make the solves of `pyomo-pmp compile`, then many others, and print what is amiss as JSON.

It compares the signatures that each kernel has been called with, so the state of the cache does not matter.
"""

import json
import logging
import re
import warnings
from importlib.util import find_spec

import numpy as np

import pyomo_pmp as pmp
from pyomo_pmp.basics.options import METHODS
from pyomo_pmp.cli import compile as command
from tests.support import ROOT, example, icmp

AS_GIVEN = [
    lambda array: array.astype(np.int32 if array.dtype.kind == "i" else np.float32),
    lambda array: np.frombuffer(array.tobytes(), array.dtype).reshape(array.shape),  # read-only
    lambda array: np.repeat(array, 2, axis=0)[::2],
    np.asfortranarray,
]


def solve_all_kinds():
    demo = pmp.read_dat(ROOT / "data/demo.dat")
    tree = demo.tree
    small = demo.replace(tree=pmp.tree_from_history(pmp.read_prices(ROOT / "data/prices.csv").iloc[:, :8], (3, 3)))
    for method in METHODS:
        if method != "ipopt" or find_spec("cyipopt"):
            pmp.solve(small, method, max_iter=20)
            icmp(pmp.build_model(small), method=method, max_iter=20)
    for change in AS_GIVEN:
        changed = pmp.ScenarioTree(change(tree.parent), change(tree.probability), change(tree.prices))
        for terms in ({}, {"max_weight": change(np.full(len(tree.assets), 0.25))}):
            pmp.solve(pmp.Portfolio(changed, pmp.Log(), initial_cash=np.float32(100), buy_cost=0, **terms), threads=2)
    for path in sorted((ROOT / "models").glob("*.py")):
        if path.stem != "small_tree":
            model = example(path.stem)
            icmp(model if model.is_constructed() else model.create_instance(str(ROOT / "data/demo.dat")))
    for objective in (pmp.Mean(), pmp.MinVariance(), pmp.NestedCVaR(0.3, 0.8), pmp.Exponential(0.02)):
        pmp.solve(small.replace(utility=objective, rules=[pmp.MeanFloor(100), pmp.TradePenalty(1e-4)]))
    pmp.solve(small.replace(rules=[pmp.MeanFloor(1e6)]))  # infeasible
    pmp.value_of_information(small)
    icmp(pmp.read_smps(ROOT / "data/planning.cor"))


def without_array_types(signature):
    """Keep only the arrays' dimensions and whether they hold whole numbers."""
    return re.sub(r"readonly |unaligned |, [ACF](?=\))|(?<=int)\d+|(?<=float)\d+", "", str(signature))


def faults():
    kernels = command.every_kernel()
    for path in command.PATHS:
        path()
    before = [set(kernel.signatures) for kernel in kernels]
    solve_all_kinds()
    for kernel, known in zip(kernels, before):
        name = f"{kernel.py_func.__module__}.{kernel.__name__}"
        if not known:
            yield f"{name} is not reached by the solves in cli/compile.py"
        elif new := set(kernel.signatures) - known:
            differing = [(one, other) for one, other in zip(new.pop(), known.pop()) if one != other]
            yield f"{name} was compiled again, for {differing}"
        elif len(set(map(without_array_types, known))) < len(known):
            differing = [set(each) for each in zip(*known) if len(set(each)) > 1]
            yield f"{name} is compiled for two types of array: {differing}"


if __name__ == "__main__":
    warnings.simplefilter("ignore", pmp.PmpWarning)
    logging.getLogger("pyomo").setLevel(logging.ERROR)  # it logs to standard output
    print(json.dumps(list(faults())))
