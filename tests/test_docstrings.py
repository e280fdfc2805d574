"""Every public object has a docstring. Its NumPy-style sections fit its signature, and its examples run."""

import dataclasses
import doctest
import inspect
import re
import shutil
from enum import Enum

import matplotlib.pyplot as plt
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

import pyomo_pmp as pmp
from tests.support import ROOT

# Users receive these and do not build them, so they list Attributes in place of Parameters.
RESULTS = (pmp.Arbitrage, pmp.Backtest, pmp.ClusteredTree, pmp.InformationValues, pmp.Orders, pmp.Solution, pmp.Status)


def public_objects():
    """Return the public functions and classes, and the methods and properties that we define for them, by name."""
    solvers = pyo.SolverFactory("icmp"), pyo.SolverFactory("icmp_persistent"), SolverFactory("icmp")
    things = [getattr(pmp, name) for name in pmp.__all__ if name != "__version__"] + [type(each) for each in solvers]
    members = [
        member
        for kind in filter(inspect.isclass, things)
        for name, member in inspect.getmembers(kind)
        if name[0] != "_" and (inspect.isfunction(member) or isinstance(member, property))
    ]
    defined = [(getattr(thing, "fget", thing), thing) for thing in things + members]
    return {code.__qualname__: thing for code, thing in defined if code.__module__.startswith("pyomo_pmp")}


PUBLIC = public_objects()
# A method or a plot may have plain sentences in place of sections.
CALLABLES = [name for name in PUBLIC if not re.search(r"\.|^plot_", name) or "-----" in (PUBLIC[name].__doc__ or "")]
WITH_EXAMPLES = [name for name, thing in PUBLIC.items() if ">>> " in (thing.__doc__ or "")]


def sections(thing):
    """Return the text under each heading of the object's own docstring, not of an inherited one."""
    _, *parts = re.split(r"\n\n(\w+)\n-{3,}\n", inspect.cleandoc(thing.__doc__ or ""))
    return dict(zip(parts[::2], parts[1::2]))


def entries(section):
    return re.findall(r"^(\S+)(?: : .+)?\n    \S", section, re.MULTILINE)


def parameters(thing):
    if thing in RESULTS or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return []
    found = inspect.signature(thing).parameters.values()
    return ["**" * (each.kind is each.VAR_KEYWORD) + each.name for each in found if each.name != "self"]


def attributes(kind):
    if issubclass(kind, Enum):
        return list(kind.__members__)
    names = [each.name for each in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else kind.__annotations__
    return [name for name in names if name[0] != "_"]


@pytest.mark.parametrize("name", CALLABLES)
def test_the_sections_fit_the_signature(name):
    thing = PUBLIC[name]
    found = sections(thing)
    assert entries(found.get("Parameters", "")) == parameters(thing)
    if thing in RESULTS:
        assert entries(found.get("Attributes", "")) == attributes(thing)
    if inspect.isfunction(thing):
        assert ("Returns" in found) == (inspect.signature(thing).return_annotation is not None)


def test_every_method_and_property_is_described():
    assert "Solution.today" in PUBLIC and [name for name, thing in PUBLIC.items() if not inspect.getdoc(thing)] == []


@pytest.mark.filterwarnings("error::pyomo_pmp.PmpWarning")
@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_examples_run_on_their_own_and_leave_no_file(name, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "data", tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    before, report = set(tmp_path.rglob("*")), []
    examples = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__ or "", {}, name, None, None)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(examples, out=report.append)
    plt.close("all")
    assert attempted and not failed, "".join(report)
    assert set(tmp_path.rglob("*")) == before
