import ast
import inspect
import os
import re
import shutil
import subprocess
import sys
from enum import Enum

import pytest

import pyomo_pmp as pmp
from pyomo_pmp.cli.arguments import parser
from pyomo_pmp.model.labelled import kind_name
from pyomo_pmp.model.objectives import OBJECTIVES, Objective
from pyomo_pmp.model.rules import RULES, Rule
from pyomo_pmp.model.rules.positions.max_weight import MaxWeight
from pyomo_pmp.model.utility import UTILITIES
from pyomo_pmp.plans.kinds import kind_of
from tests.support import BIN, ROOT

# Each part may import only those before it.
LAYERS = (
    "_version basics runtime program model reductions methods _log _solve plugin files scenarios plans analysis cli"
)
LAYERS = LAYERS.split()


def interface():
    """One line for each public name, method and attribute, and for each command's flags."""

    def arguments(function):
        bare = [each.replace(annotation=each.empty) for each in inspect.signature(function).parameters.values()]
        return inspect.Signature(bare)

    for name in sorted(pmp.__all__):
        thing = getattr(pmp, name)
        if not inspect.isclass(thing):
            yield f"{name}{arguments(thing) if callable(thing) else ''}"
        elif issubclass(thing, Exception):
            yield f"{name} is a {', '.join(base.__name__ for base in thing.__bases__)}"
        elif issubclass(thing, Enum):
            yield f"{name}: {' '.join(thing)}"
        else:
            members = sorted({*dir(thing), *getattr(thing, "__dataclass_fields__", ())})
            yield f"{name}{arguments(thing)}: {' '.join(each for each in members if each[0] != '_')}"
    for name, command in parser()._subparsers._group_actions[0].choices.items():
        yield f"pyomo-pmp {name} {' '.join(sorted(command._option_string_actions))}"


def test_the_public_interface_is_pinned():
    assert list(interface()) == (ROOT / "tests/interface.txt").read_text().splitlines()


def imports_of(path):
    package = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else ()
            yield from ([*base, *filter(None, (node.module or "").split(".")), alias.name] for alias in node.names)


def test_imports_flow_one_way():
    for path in (ROOT / "pyomo_pmp").rglob("*.py"):
        part = path.relative_to(ROOT).parts[1].removesuffix(".py")
        for first, *rest in imports_of(path) if part in LAYERS else ():
            if first == "pyomo_pmp" and rest[0] in LAYERS:
                assert LAYERS.index(rest[0]) <= LAYERS.index(part), path
            assert first != "pyomo" or part == "plugin", path
            assert first != "pandas" or part not in ("runtime", "program", "reductions", "methods"), path


# What each part of methods/ may import, besides itself. Every part must be listed.
METHODS_LAYOUT = {
    "__init__": set(),
    "result": set(),
    "sweep": {"result", "external"},
    "interior": {"result"},
    "external": {"result", "interior"},
    "integer": {"result", "interior", "external"},
    "formulation": {"result", "interior"},
    "dispatch": {"result", "external", "sweep", "interior", "integer", "formulation"},
    "portfolio": {"result", "sweep", "interior", "formulation", "dispatch"},
}
# The modules that run a method, and who may import them.
STARTED_BY = {
    "sweep.driver": ("dispatch",),
    "sweep.hedging": ("sweep.driver",),
    "sweep.mann.driver": ("sweep.driver",),
    "sweep.newton.driver": ("sweep.driver",),
    "interior.solver": ("formulation", "integer", "portfolio", "pyomo_pmp.plugin"),
    "integer.solve": ("dispatch",),
    "external.monolithic": ("dispatch", "integer.solve", "external.mixed"),
}


def imports_from_methods():
    """Yield (importer, imported) as dotted names that end in a dot, and start below `methods` if they are in it."""
    for path in (ROOT / "pyomo_pmp").rglob("*.py"):
        importer = ".".join(path.relative_to(ROOT).with_suffix("").parts).removeprefix("pyomo_pmp.methods.")
        for name in imports_of(path):
            if name[:2] == ["pyomo_pmp", "methods"]:
                yield importer + ".", ".".join(name[2:]) + "."


def test_the_parts_of_methods_import_only_what_lies_below_them():
    parts = {path.relative_to(ROOT).parts[2].removesuffix(".py") for path in (ROOT / "pyomo_pmp/methods").rglob("*.py")}
    assert parts == set(METHODS_LAYOUT)
    for importer, imported in imports_from_methods():
        (part, inner, *_), (other, other_inner, *_) = importer.split("."), imported.split(".")
        assert part == "pyomo_pmp" or other in METHODS_LAYOUT[part] | {part}, (importer, imported)
        assert {inner, other_inner} != {"mann", "newton"}, (importer, imported)


def test_methods_are_started_only_through_the_dispatcher():
    imports = list(imports_from_methods())
    for method, starters in STARTED_BY.items():
        importers = [importer for importer, imported in imports if imported.startswith(method + ".")]
        assert importers, method
        assert [each for each in importers if not each.startswith(tuple(name + "." for name in starters))] == []


def test_importing_is_light_and_registers_the_solver():
    code = "import sys, pyomo_pmp, pyomo.opt as o; print(o.SolverFactory('icmp').available(), *sys.modules)"
    printed = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert printed[0] == "True" and not {"numba", "scipy.sparse", "pandas", "highspy", "matplotlib"} & set(printed)


@pytest.mark.parametrize("has_user_cache", [True, False])
def test_a_folder_that_cannot_hold_the_cache_does_not_break_kernels(tmp_path, has_user_cache):
    shutil.copytree(ROOT / "pyomo_pmp", tmp_path / "pyomo_pmp", ignore=shutil.ignore_patterns("__pycache__"))
    # A file in the folder's place stops root too, whom permissions would not.
    (blocked := tmp_path / "pyomo_pmp/methods/sweep/mann/__pycache__").touch()
    home = str(tmp_path / "home" if has_user_cache else blocked)
    environment = {"PATH": os.environ["PATH"], "HOME": home, "XDG_CACHE_HOME": home}
    code = "import numpy as n, pyomo_pmp.methods.sweep.mann.weights as w; "
    code += "w._blend((0, 1), x := n.ones(1), 3 * x, 0.5); print(x)"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment, text=True) == "[2.]\n"
    assert any(tmp_path.rglob("*.nbc")) == has_user_cache


PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.filterwarnings("ignore::pyomo_pmp.PmpWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_docs_run_and_their_links_resolve(page, tmp_path, monkeypatch):
    """Python blocks run in order. So does each shell line that calls one of our commands."""
    for folder in ("data", "models"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{BIN}{os.pathsep}{os.environ['PATH']}")
    text, names = page.read_text(encoding="utf-8"), {}
    blocks = re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL)
    if "from mpisppy" in text:  # importing it starts MPI, which must stay out of this process
        script, blocks = "".join(block for _, block in blocks), []
        subprocess.run([sys.executable, "-c", script], check=True, stdin=subprocess.DEVNULL)
    for language, block in blocks:
        if language == "python" and "mpi4py" in block:
            subprocess.run(["mpiexec", "-n", "2", sys.executable, "-c", block], check=True, stdin=subprocess.DEVNULL)
        elif language == "python":
            exec(block, names)
        for line in block.replace("\\\n", " ").splitlines() if language == "sh" else ():
            if line.startswith(("pyomo", "mpiexec")):
                done = subprocess.run(line, shell=True, capture_output=True, text=True, stdin=subprocess.DEVNULL)
                assert done.returncode == 0, done.stderr
    for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", text):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("page", ["development.md", "method.md"])
def test_the_modules_that_the_docs_name_exist(page):
    paths = [path.as_posix() + "/" * path.is_dir() for top in ROOT.glob("[a-z]*") for path in (top, *top.rglob("*"))]
    named = re.findall(r"`(?:\.\./)?([\w/]+(?:/|\.py))`", (ROOT / "docs" / page).read_text(encoding="utf-8"))
    assert named and {name for name in named if not any(path.endswith(f"/{name}") for path in paths)} <= {"shared/"}


def test_only_its_own_file_tests_for_a_kind_of_rule_or_objective():
    """Three files may: they read the released .dat formats, and the released flags, which name kinds."""
    homes = {
        base.__name__: inspect.getfile(base)
        for kind in (*RULES, MaxWeight, *UTILITIES, *OBJECTIVES)
        for base in kind.__mro__[: kind.__mro__.index(Rule if issubclass(kind, Rule) else Objective)]
    }
    words = {spelt for kind in (*RULES, *OBJECTIVES) for spelt in (kind_name(kind), kind_of(kind))} - {"mean"}
    found = set()
    for path in (ROOT / "pyomo_pmp").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            is_test = isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("isinstance", "issubclass")
            for part in ast.walk(node) if is_test or isinstance(node, ast.Compare | ast.match_case) else ():
                name = getattr(part, "id", getattr(part, "attr", None))
                if homes.get(name, str(path)) != str(path) or (isinstance(part, ast.Constant) and part.value in words):
                    found.add(path.relative_to(ROOT / "pyomo_pmp").as_posix())
    assert found == {"files/dat_mandate.py", "cli/inputs.py", "cli/studies.py"}


def test_one_file_uses_the_private_slots_of_pyomo():
    """Elsewhere in the plug-in, an object reads only its own private members. The import hook is no slot."""
    found = set()
    for path in (ROOT / "pyomo_pmp/plugin").rglob("*.py"):
        text = path.read_text(encoding="utf-8")
        private = re.findall(r'(?<!self)(?<!super\(\))(?<!\.)\.(_[a-z]\w*)|attr\w*\([^()]*"(_[a-z]\w*)"', text)
        if set(map("".join, private)) - {"_replace", "_callbacks"}:
            found.add(path.name)
    assert found == {"slots.py"}
