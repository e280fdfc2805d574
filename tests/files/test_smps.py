import json
import warnings

import pyomo.environ as pyo
import pytest

import pyomo_pmp as pmp
from benchmarks.reference_cases import SHARED
from pyomo_pmp.files.smps import tree
from tests.files.smps_samples import FILES, LAW, ending_with, newsvendor
from tests.support import ROOT, by_pyomos_highs, icmp, objective


def optimum(path):
    solved, status = by_pyomos_highs(pmp.read_smps(path))
    return objective(solved) if status == "optimal" else status


def test_the_sample_is_indexed_by_nodes_and_has_the_published_optimum():
    model = pmp.read_smps(ROOT / "data/planning.cor")
    assert list(model.NODES) == list(range(15))
    assert model.parent.extract_values() == {k: (k - 1) // 2 for k in range(1, 15)}
    assert [model.period[k] for k in model.NODES] == [0] + [1] * 2 + [2] * 4 + [3] * 8
    assert all(model.probability[k] == 0.5 ** model.period[k] for k in model.NODES)
    assert list(model.x)[:4] == [(0, "STOCKS1"), (0, "BONDS1"), (1, "STOCKS2"), (1, "BONDS2")]
    assert list(model.row)[:4] == [(0, "BUDGET"), (1, "WEALTH2"), (2, "WEALTH2"), (3, "WEALTH3")]
    assert icmp(model, parent=model.parent).solver.termination_condition == "optimal"
    assert model.objective() == pytest.approx(-1.514085, abs=1e-6)
    assert model.x[0, "STOCKS1"].value == pytest.approx(41.5, abs=0.05)


MAXIMISED = ("X COST 1", "X COST -1", "COST -3", "COST 3")
SCENARIOS = "SCENARIOS\n SC A ROOT 0.5 T2\n RHS DEMAND 2\n SC B ROOT 0.5 T2\n RHS DEMAND 6\n"
BLOCKS = "BLOCKS DISCRETE\n BL B T2 0.5\n RHS DEMAND 2\n BL B T2 0.5\n RHS DEMAND 6\n"
EXPLICIT = (" X CAP T1\n Y STOCK T2", " T1\n T2\nROWS\n CAP T1\n STOCK T2\n DEMAND T2\nCOLUMNS\n X T1\n Y T2")


@pytest.mark.parametrize(
    ("edits", "expected"),
    [
        ({}, -6),
        ({"cor": (*MAXIMISED, "ROWS", "OBJSENSE\n MAX\nROWS")}, 6),
        ({"cor": (*MAXIMISED, "ROWS", "OBJSENSE MAXIMIZE\nROWS")}, 6),
        ({"cor": ending_with(" RHS COST 5")}, -11),
        ({"sto": ending_with(" RHS COST 2 T2 0.25\n RHS COST 6 T2 0.75")}, -11),
        ({"cor": (" L CAP", " N NOTE\n L CAP", "Y DEMAND 1", "Y DEMAND 1 NOTE 7", *ending_with(" RHS NOTE 1"))}, -6),
        ({"cor": ("ROWS\n", "OBJNAME\n COST\nROWS\n N NOTE\n", "Y DEMAND 1", "Y DEMAND 1 NOTE 7")}, -6),
        ({"cor": ("\n ", "\n"), "tim": ("\n ", "\n"), "sto": ("\n ", "\n")}, -6),
        ({"cor": (" RHS CAP 10", " CAP 0.4D+1")}, -5),
        ({"cor": (" RHS CAP", " CAP"), "sto": ("RHS", "RHS1")}, -6),
        ({"cor": ("CAP 10", "CAP 1e30")}, -6),
        ({"cor": (" X STOCK -1", "    X         STOCK     -1             $ a remark")}, -6),
        ({"cor": (" L DEMAND", " L DEMAND\n G EMPTY", *ending_with(" RHS EMPTY 1"))}, "infeasible"),
        ({"cor": ("Y", "SC"), "tim": ("Y", "SC"), "sto": (LAW, SCENARIOS + " SC COST -5 STOCK 1\n")}, -12),
        ({"tim": ("X CAP", "X COST")}, -6),
        ({"tim": EXPLICIT}, -6),
        ({"sto": (LAW, "")}, -8),
        ({"sto": (LAW, SCENARIOS.replace("T2", "T1"))}, -6),
        ({"sto": (LAW, SCENARIOS.removesuffix(" RHS DEMAND 6\n"))}, -5),  # ROOT has the core file's demand
        ({"sto": (LAW, BLOCKS + " X DEMAND 1\n")}, -4.5),  # a coefficient that the core file lacks
        ({"sto": ending_with(" FX BND Y 1 T2 1")}, -2),
        # With x^2 / 8, the slope -1/2 + x / 4 is zero at 2. With y^2 / 2, sales stop at 3 and purchases at 2.
        ({"cor": ending_with("QUADOBJ\n X X 0.25")}, -3.5),
        ({"cor": ending_with("ENDATA\nNAME news\nQSECTION COST\n Y Y 1")}, -2),
    ],
)
def test_variations_have_the_optimum_worked_out_on_paper(tmp_path, edits, expected):
    assert optimum(newsvendor(tmp_path, **edits)) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("section", ["QUADOBJ", "QSECTION", "QSECTION COST\n Y X 1", "QMATRIX\n Y X 1"])
def test_a_quadratic_term_across_periods_is_half_of_xqx(tmp_path, section):
    model = pmp.read_smps(newsvendor(tmp_path, cor=ending_with(f"{section}\n X X 2\n X Y 1\n Y Y 4")))
    model.x.set_values({(0, "X"): 5, (1, "Y"): 2, (2, "Y"): 7})
    assert model.objective() == 5 + 5**2 + sum(-3 * y + 5 * y + 2 * y**2 for y in (2, 7)) / 2


@pytest.mark.parametrize(
    ("records", "bounds"),
    [
        ("UP B X 4", (0, 4)),
        ("UP X 4", (0, 4)),
        ("LO B X -1\n UP B X -0.5", (-1, -0.5)),
        ("FX B X 3", (3, 3)),
        ("FR B X", (None, None)),
        ("FR X", (None, None)),
        ("MI B X 0\n UP B X 2", (None, 2)),
        ("UP B X 2\n PL B X", (0, None)),
        ("LO B X -1e30\n UP B X Inf", (None, None)),
    ],
)
def test_bounds(tmp_path, records, bounds):
    assert pmp.read_smps(newsvendor(tmp_path, cor=ending_with(f"BOUNDS\n {records}"))).x[0, "X"].bounds == bounds


def test_a_negative_upper_bound_alone_lifts_the_lower_with_a_warning(tmp_path):
    with pytest.warns(pmp.PmpWarning, match="news.cor, line 15: the upper bound of column 'X' is negative"):
        assert pmp.read_smps(newsvendor(tmp_path, cor=ending_with("BOUNDS\n UP B X -2"))).x[0, "X"].bounds == (None, -2)


def test_a_block_may_reveal_a_later_period(tmp_path):
    """Demand is known a period before it is met, so the stock bought then is never wasted."""
    edits = {"cor": ("COLUMNS", "COLUMNS\n W COST 0"), "tim": (" X CAP T1", " W COST T0\n X CAP T1")}
    assert optimum(newsvendor(tmp_path, **edits, sto=(LAW, BLOCKS.replace("T2", "T1")))) == pytest.approx(-8)


@pytest.mark.parametrize(("chance", "warns"), [("0.4999995", False), ("0.499999", True), ("0.51", True)])
def test_rounded_probabilities_are_scaled(tmp_path, chance, warns):
    for law in (LAW, BLOCKS, SCENARIOS):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = pmp.read_smps(newsvendor(tmp_path, sto=(LAW, law.replace("0.5", chance))))
        assert ["news.sto, line 3: the probabilities" in str(each.message) for each in caught] == [True] * warns
        assert list(model.probability.values()) == [1, 0.5, 0.5]


MARKED = "COLUMNS", "COLUMNS\n M1 'MARKER' 'INTORG'", " Y COST", " M2 'MARKER' 'INTEND'\n Y COST"


@pytest.mark.parametrize(
    ("edit", "cost"),
    [
        ((), -6.25),
        ((*MARKED, *ending_with("BOUNDS\n UP B X 9")), -6),
        ((*MARKED, *ending_with("BOUNDS\n PL B X")), -6),
        (MARKED, -2),  # with no bound, a marked column is binary
        (ending_with("BOUNDS\n BV B X"), -2),
        (ending_with("BOUNDS\n UI B X 4.5"), -5),
        (ending_with("BOUNDS\n LI B X 6.2"), -5.75),
    ],
)
def test_markers_and_bound_types_make_integers(tmp_path, edit, cost):
    """The high demand is 6.5, so buying X from 2 to 6.5 costs -3 - X / 2."""
    model = pmp.read_smps(newsvendor(tmp_path, cor=edit, sto=("DEMAND 6", "DEMAND 6.5")))
    assert pyo.check_optimal_termination(icmp(model)) and objective(model) == pytest.approx(cost)


@pytest.mark.parametrize(
    ("ending", "edit", "line", "cause"),
    [
        ("cor", ("COLUMNS", "COLUMNS\n M 'MARKER' 'INTORG'"), 8, "has no INTEND"),
        ("cor", ("COLUMNS", "COLUMNS\n M 'MARKER' 'INTEND'"), 8, "must be INTORG"),
        ("cor", ("COLUMNS", "COLUMNS\n M 'MARKER' 'SOSORG'"), 8, "only the markers"),
        ("cor", (" X STOCK", " M 'MARKER' 'INTORG'\n X STOCK"), 10, "inside and outside"),
        ("cor", ending_with("BOUNDS\n SC B X 1"), 15, "semi-continuous"),
        ("cor", ending_with("BOUNDS\n UP B Z 1"), 15, "'Z' is not a column"),
        ("cor", ending_with("BOUNDS\n LO B X 1e30"), 15, "cannot be inf"),
        ("cor", ending_with("SOS"), 14, "special ordered sets"),
        ("cor", ending_with("QSECTION CAP\n X X 1"), 14, "quadratic constraints"),
        ("cor", ending_with("QMATRIX\n X Y 1"), 15, "needs the same value"),
        ("cor", ending_with("QUADOBJ\n X Y 1\n Y X 1"), 16, "already"),
        ("cor", ending_with(" OTHER CAP 1"), 14, "a second set"),
        ("cor", ("ENDATA", ""), 13, "cut short"),
        ("cor", ("ENDATA", "ENDATA\n RHS STOCK 1"), 15, "a section's name"),
        ("cor", (FILES["cor"], ""), 1, "empty"),
        ("cor", ("CAP 10", "CAP 1,5"), 13, "expected a number; got '1,5'"),
        ("cor", ("CAP 10", "CAP nan"), 13, "expected a number"),
        ("cor", ("STOCK -1", "STOCK 1e999"), 9, "finite"),
        ("cor", ("X STOCK", "X STOK"), 9, "Did you mean 'STOCK'"),
        ("cor", ("X STOCK", "X CAP"), 9, "already given in line 8, with another"),
        ("cor", ("L STOCK", "L CAP"), 5, "declared twice"),
        ("cor", ("Y DEMAND 1", "Y CAP 1"), 11, "later period 'T2'"),
        ("tim", ("Y STOCK", "Z STOCK"), 4, "'Z' is not a column"),
        ("tim", ("Y STOCK", "X STOCK"), 3, "has no columns"),
        ("tim", ("X CAP", "X STOCK"), 3, "row 'CAP' comes before"),
        ("tim", ("Y STOCK", "Y COST", "X CAP", "X STOCK"), 4, "Sort the core file"),
        ("tim", (*EXPLICIT, " DEMAND T2\n", ""), 5, "row 'DEMAND' of the core file is given no period"),
        ("sto", ("DISCRETE", "NORMAL"), 2, "only DISCRETE"),
        ("sto", ("DISCRETE", "DISCRETE DIVIDE"), 2, "REPLACE, ADD or MULTIPLY"),
        ("sto", ("INDEP", "CHANCE"), 2, "chance constraints"),
        ("sto", ("6 T2 0.5", "6 T2 0.1"), 3, "add up to 0.6"),
        ("sto", ("6 T2 0.5", "6 T2 -0.5"), 4, "between 0 and 1"),
        ("sto", ("T2", "T9"), 3, "'T9' is not a period"),
        ("sto", ("T2", "T1"), 4, "no single root"),
        ("sto", ("DEMAND", "CAP"), 3, "becomes known only in 'T2'"),
        ("sto", ("RHS", "Z"), 3, "'Z' is not a column"),
        ("sto", ending_with(BLOCKS), 7, "already has a distribution"),
        ("sto", ending_with(SCENARIOS), 5, "cannot be combined"),
        ("sto", (LAW, "BLOCKS\n RHS DEMAND 2\n"), 3, "type BL"),
        ("sto", (LAW, SCENARIOS.replace("B ROOT", "B C")), 5, "an earlier scenario"),
        ("sto", (LAW, SCENARIOS + " RHS CAP 3\n"), 5, "changes the right-hand side of row 'CAP'"),
        ("sto", (LAW, SCENARIOS + " RHS DEMAND 3\n"), 7, "given twice"),
    ],
)
def test_a_fault_is_named_with_its_file_and_line(tmp_path, ending, edit, line, cause):
    with pytest.raises(pmp.DataError, match=f"news.{ending}, line {line}: .*{cause}"):
        pmp.read_smps(newsvendor(tmp_path, **{ending: edit}))


def test_a_tree_too_large_for_memory_is_refused_before_it_is_built(tmp_path, monkeypatch):
    names = [f"R{k}" for k in range(1100)]
    rows = "".join(f" L {name}\n" for name in names)
    laws = "".join(f" RHS {name} {value} 0.5\n" for name in names for value in (1, 2))
    with pytest.raises(pmp.DataError, match=r"news.sto, line \d+: the tree has about 1e331 scenarios"):
        pmp.read_smps(newsvendor(tmp_path, cor=("COLUMNS", rows + "COLUMNS"), sto=ending_with(laws)))
    monkeypatch.setattr(tree, "_free_memory", lambda: 5000)
    with pytest.raises(pmp.DataError, match="news.sto, line 5: the tree has 2 scenarios"):
        pmp.read_smps(newsvendor(tmp_path, sto=(LAW, SCENARIOS)))


@pytest.mark.parametrize("endings", [("core", "time", "stoch"), ("MPS", "TIM", "STOC")])
def test_the_other_files_are_found_by_their_endings(tmp_path, endings):
    core, time, stoch = (tmp_path / f"a.b[1].{ending}" for ending in endings)
    core.write_text(FILES["cor"], encoding="utf-16")
    time.write_text(FILES["tim"], newline="\r\n")
    with pytest.raises(pmp.DataError, match="has no stoch file"):
        pmp.read_smps(core)
    stoch.write_text(FILES["sto"], encoding="utf-8-sig")
    assert optimum(core) == pytest.approx(-6)
    stoch.with_suffix(".sto").write_text(FILES["sto"])
    with pytest.raises(pmp.DataError, match="two stoch files"):
        pmp.read_smps(core)


def test_an_entry_may_be_repeated_with_its_value(tmp_path):
    scenarios = "SCENARIOS\n SC A ROOT 0.5 T2\n RHS DEMAND 2 DEMAND 2.0\n SC B ROOT 0.5 T2\n RHS DEMAND 6\n"
    repeats = (" Y DEMAND 1\n", " Y DEMAND 1\n Y COST -3.0\n", "DEMAND 4", "DEMAND 4\n RHS CAP 10")
    assert optimum(newsvendor(tmp_path, cor=repeats, sto=(LAW, scenarios))) == pytest.approx(-6)
    with pytest.raises(pmp.DataError, match="given twice"):
        pmp.read_smps(newsvendor(tmp_path, sto=(LAW, scenarios.replace("SCENARIOS", "SCENARIOS DISCRETE ADD"))))


def test_section_names_may_be_indented(tmp_path):
    for ending, text in FILES.items():
        (tmp_path / f"news.{ending}").write_text("".join(f" {line}\n" for line in text.splitlines()))
    assert optimum(tmp_path / "news.cor") == pytest.approx(-6)


def test_a_long_chain_of_periods_gets_each_number_in_its_period(tmp_path):
    steps = range(1, 1000)
    rows, columns = ("".join(form.format(k) for k in steps) for form in (" G R{0}\n", " X{0} C 1 R{0} 1\n"))
    (tmp_path / "c.cor").write_text(f"NAME\nROWS\n N C\n{rows}COLUMNS\n{columns}ENDATA\n")
    (tmp_path / "c.tim").write_text("TIME\nPERIODS\n" + "".join(f" X{k} R{k} T{k}\n" for k in steps) + "ENDATA\n")
    law = "".join(f" RHS R{k} {k} T{k // 2 + 1} 1\n" for k in steps[1:])  # each is known long before it is needed
    (tmp_path / "c.sto").write_text(f"STOCH\nINDEP DISCRETE\n{law}ENDATA\n")
    assert [row.lb for row in pmp.read_smps(tmp_path / "c.cor").row.values()] == [0, *steps[1:]]


# Rows and columns of the deterministic equivalents.
SIZES = {
    "4node": (18958, 47668),
    "stocfor3": (16675, 15695),
    "fxm3_6": (6200, 9492),
    "pltexpA4_6": (26894, 70364),
    "sgpf5y3": (1952, 2509),
    "sgpf5y5": (49202, 61759),
    "stormG2_27": (14441, 34114),
    "watson32": (8413, 15553),
}


@pytest.mark.skipif(not (SHARED / "smps").is_dir(), reason="the public SMPS problems (shared/smps) are absent")
@pytest.mark.filterwarnings("ignore:.*were scaled")
@pytest.mark.parametrize("name", SIZES)
def test_public_problems(name):
    model = pmp.read_smps(SHARED / f"smps/{name}.cor")
    assert (len(model.row), len(model.x)) == SIZES[name]
    if len(model.x) < 16_000:
        model.objective.expr *= 1e4  # some costs are below HiGHS's tolerance
        expected = json.loads((SHARED / "smps/optima.json").read_text())[name]
        assert objective(by_pyomos_highs(model)[0]) / 1e4 == pytest.approx(expected, rel=1e-7)
