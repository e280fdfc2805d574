import numpy as np
import pytest
from hypothesis import given, settings, strategies

import pyomo_pmp as pmp
from benchmarks.random_problems import stress_problem
from tests.support import ROOT, example, seeds

SETS = "set ASSETS := A B;\nset NODES := r u d;\n"
TERMS = "param initial_cash := 100;\nparam utility := log;\n"
LINKS = "param: parent probability :=\nu r 0.25\nd r 0.75\n;\n"
PRICES = "param price: A B :=\nr 10 20\nu 11 20\nd 9 22\n;\n"
PLAIN = SETS + TERMS + LINKS + PRICES
SIDE_FILES = {
    "prices.csv": "node,A,B\nr,10,20\nu,11,20\nd,9,22\n",
    "long.tab": "k i p\nr A 10\nr B 20\nu A 11\nu B 20\nd A 9\nd B 22\n",
    "links.csv": "node,parent,probability\nr,,\nu,r,0.25\nd,r,0.75\n",
    "more/terms.dat": "include cash.dat;\nparam utility := log;",
    "more/cash.dat": "param initial_cash := 100;",
}


@pytest.fixture
def read(tmp_path):
    (tmp_path / "more").mkdir()
    for name, text in SIDE_FILES.items():
        (tmp_path / name).write_text(text)

    def read_text(text, encoding="utf-8"):
        (tmp_path / "p.dat").write_bytes(text if isinstance(text, bytes) else text.encode(encoding))
        return pmp.read_dat(tmp_path / "p.dat")

    return read_text


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        "data;\n# a; comment\n/* and\n another; */" + PLAIN.replace("u 11", "'u' 1.1e1, ") + "end;",
        PLAIN.replace("\n", " "),
        PLAIN.replace("u 11 20", "u 11\n20"),
        PRICES + LINKS + TERMS + SETS,
        *(
            SETS + TERMS + LINKS + prices
            for prices in [
                "param price := r A 10 r B 20 u A 11 u B 20 d A 9 d B 22;",
                "param price (tr): r u d :=\nA 10 11 9\nB 20 20 22;",
                "param price default 20: A B := r 10 . u 11 . d 9 22;",
                "param price := [*,A] r 10 u 11 d 9 [*,B] r 20 u 20 d 22;",
                "param price := [r,A] 10 [r,B] 20 [u,*] A 11 B 20 [d,*] A 9 B 22;",
                "param price: A := r 10 u 11 d 9 : B := r 20 u 20 d 22;",
                "table price(k,i): k i price := r A 10 r B 20 u A 11 u B 20 d A 9 d B 22;",
                "table columns=3 price(2,1)={3} := A r 10 B r 20 A u 11 B u 20 A d 9 B d 22;",
                "load prices.csv format=array: price;",
                'load "long.tab": [k,i] price=p;',
            ]
        ),
        "set ASSETS := A B;" + TERMS + PRICES + "param: NODES: parent probability := r . . u r .25 d r .75;",
        "set ASSETS := A B;" + TERMS + PRICES + "load links.csv: NODES=[node] parent probability;",
        SETS + TERMS + PRICES + "param parent default r; param probability default 0.75 := u 0.25;",
        SETS + "include more/terms.dat;" + LINKS + PRICES,
        SETS + "table initial_cash := 100; param utility := 'log';" + LINKS + PRICES,
    ],
)
def test_every_form_gives_the_same_problem(read, text):
    problem = read(text)
    assert problem.tree.prices.tolist() == [[10, 20], [11, 20], [9, 22]] and problem.initial_cash == 100
    assert problem.tree.parent.tolist() == [-1, 0, 0] and problem.tree.probability.tolist() == [1, 0.25, 0.75]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_encodings_and_crlf(read, encoding):
    assert read(PLAIN.replace("B", "Société").replace("\n", "\r\n"), encoding).tree.assets == ("A", "Société")


def test_bare_tickers_and_costs_by_asset(read):
    problem = read((PLAIN + "param buy_cost default 0.1 := A 0.2;").replace(" A ", " 0700 ").replace(" B", " ^GSPC"))
    assert problem.tree.assets == ("0700", "^GSPC") and problem.buy_cost.tolist() == [0.2, 0.1]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("u 11 20", "u 11", "line 11: this row has 2 entries, but 3"),
        ("u 11 20\nd 9 22", "u 11\nd 9 22 5", "line 11: this row has 2 entries"),
        ("d 9 22", "u 9 22", r"line 12: price\[u, A\] is given twice"),
        ("d 9 22\n;\n", "d 9 2", "line 12: the file ends without a semicolon"),
        ("d 9 22", "x 9 22", "line 12: 'x' is unknown"),
        ("d 9 22", "d 9 nan", "line 12: price must be a positive number"),
        ("d 9 22", "d -9 22", "line 12: price must be a positive number"),
        ("d 9 22", "d 9 .", "price of B at node d is missing"),
        ("d r 0.75", "d x 0.75", "line 7: 'x' is unknown"),
        ("d r 0.75", "d r 0.7", "node r's children sum to 0.95"),
        ("d r 0.75", "d d 0.75", "node d is its own ancestor"),
        ("100;", "100", "line 3: a semicolon is missing"),
        ("100;", "100,5;", "line 3: initial_cash takes one value"),
        ("100;", "100; param initial_cash := 5;", "line 3: initial_cash is given twice"),
        ("100;", "100; param buy_cost := -1;", "line 3: buy_cost of A must be .* at least 0"),
        ("initial_cash", "initial_cach", "line 3: .* Did you mean 'initial_cash'"),
        ("log;", "quadratic;\nparam risk_aversion := -1;", "line 5: risk_aversion of a concave"),
        ("r u d;", "r u u;", "line 2: 'u' is listed twice"),
        ("A B;", 'A "B;', "line 1: the quote"),
        ("log;", "log; include p.dat;", "line 4: .* includes itself"),
        ("log;", "log; include none.dat;", "line 4: there is no file"),
    ],
)
def test_faults_name_the_line_or_node(read, old, new, message):
    with pytest.raises(pmp.DataError, match=f"p.dat.*{message}"):
        read(PLAIN.replace(old, new))


def test_an_included_file_counts_its_own_lines(read, tmp_path):
    (tmp_path / "more/cash.dat").write_text("\n\nparam initial_cash := x;")
    with pytest.raises(pmp.DataError, match="cash.dat, line 3"):
        read(SETS + "include more/terms.dat;" + LINKS + PRICES)


def test_limits_on_size_depth_and_number_of_files(read, tmp_path):
    for k in range(40):
        (tmp_path / f"deep{k}.dat").write_text(f"include deep{k + 1}.dat;")
        (tmp_path / f"wide{k}.dat").write_text(f"include wide{k + 1}.dat;" * 9 * (k < 9))
    with open(tmp_path / "huge.dat", "wb") as file:
        file.truncate(2 * 10**9)
    for name, message in (("deep0", "more than 16 includes"), ("wide0", "256 files"), ("huge", "too large")):
        with pytest.raises(pmp.DataError, match=message):
            read(f"include {name}.dat;")


def test_awkward_names_survive_both_readers(tmp_path):
    names = ("0700", "^GSPC", "M&M.NS", "Société", 'a "b"; #c', "<b>x</b>", "=1+1", ".", "cash", 7)
    tree = pmp.ScenarioTree([None, "1e5"], [1, 1], np.ones((2, 10)), names, nodes=["1e5", "set"])
    pmp.write_dat(pmp.Portfolio(tree, pmp.Log(), initial_holding=range(10)), path := tmp_path / "p.dat")
    again, instance = pmp.read_dat(path), example("portfolio").create_instance(str(path))
    assert again.tree.assets == tuple(instance.ASSETS) == names and again.tree.nodes == ("1e5", "set")
    assert again.initial_holding.tolist() == list(range(10))


@given(seeds)
def test_a_round_trip_changes_no_digit(tmp_path, seed):
    problem = stress_problem(seed).replace(max_weight=0.5 if seed % 2 else None, cash_flow={1: -seed})
    pmp.write_dat(problem, tmp_path / "p.dat")
    again = pmp.read_dat(tmp_path / "p.dat")
    assert again.utility == problem.utility
    for name in (
        "initial_cash",
        "initial_holding",
        "buy_cost",
        "sell_cost",
        "rate",
        "cash_flow",
        "max_weight",
    ):
        assert np.array_equal(getattr(again, name), getattr(problem, name))
    for name in ("parent", "probability", "prices"):
        assert np.array_equal(getattr(again.tree, name), getattr(problem.tree, name))


def test_a_written_file_cut_anywhere_is_refused(read):
    whole = (ROOT / "tests/fixtures/format1.dat").read_bytes().rstrip()
    for length in range(len(whole)):
        with pytest.raises(pmp.DataError):
            read(whole[:length])


PIECES = [*";:[](){}*.,=#'\"\n", ":=", "(tr)", "/*", "default", "param", "set", "table", "load", "include", "columns",
          "price", "parent", "rate",
          "NODES", "A", "r", "-1", "1e999", "prices.csv", "format", "array", "\0", "²", ""]  # fmt: skip


@settings(max_examples=1500)
@given(strategies.randoms(use_true_random=True))
def test_fuzzing_raises_only_our_errors(read, rng):
    extras = [
        "",
        "table columns=2 buy_cost(1)={2} := A 0 B 0;",
        "load links.csv: [node] cash_flow=probability;",
    ]
    words = (PLAIN + rng.choice(extras)).replace(";", " ; ").replace("\n", " \n ").split(" ")
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(len(words))
        words[at : at + rng.randint(0, 3)] = rng.choices(PIECES, k=rng.randint(1, 3))
    try:
        assert read(" ".join(words)).tree.prices.min() > 0
    except pmp.DataError as error:
        assert ".dat" in str(error) or ".csv" in str(error)
