import csv
import math

import pandas as pd
import pytest

import pyomo_pmp as pmp
from pyomo_pmp.files.disk import writing
from pyomo_pmp.model.solution import SUMMARY_FIELDS, TABLE_NAMES
from tests.support import ROOT

FIXTURES = ROOT / "tests/fixtures"


@pytest.mark.parametrize("cap", [None, 0.2])
def test_json_reads_back_whole(demo, tmp_path, cap):
    pmp.write_solution(solution := pmp.solve(demo.replace(max_weight=cap)), tmp_path / "s.json")
    again = pmp.read_solution(tmp_path / "s.json")
    assert [getattr(again, name) for name in SUMMARY_FIELDS] == [getattr(solution, name) for name in SUMMARY_FIELDS]
    for name in TABLE_NAMES:
        pd.testing.assert_frame_equal(getattr(again, name), getattr(solution, name), check_exact=True)


def test_a_solve_without_a_point_is_saved_too(demo, tmp_path):
    pmp.write_solution(pmp.solve(demo.replace(cash_flow={1: -999})), tmp_path / "s.json")
    again = pmp.read_solution(tmp_path / "s.json")
    assert again.status == "infeasible" and math.isnan(again.bound)


def test_files_of_format_1_still_open_and_agree(tmp_path):
    saved, fresh = (
        pmp.read_solution(FIXTURES / "format1.json"),
        pmp.solve(pmp.read_dat(FIXTURES / "format1.dat")),
    )
    assert saved.objective == pytest.approx(fresh.objective, rel=1e-7)
    pd.testing.assert_frame_equal(saved.holdings, fresh.holdings, atol=1e-4, check_index_type=False)
    pmp.write_solution(saved, tmp_path / "s.csv")
    assert (tmp_path / "s.csv").read_text() == (FIXTURES / "format1.csv").read_text()


def test_names_stay_text_in_csv(tmp_path):
    pmp.write_solution(pmp.read_solution(FIXTURES / "format1.json"), tmp_path / "s.csv")
    rows = list(csv.DictReader((tmp_path / "s.csv").read_text().splitlines()))
    assert [row["asset"] for row in rows[:3]] == ["<b>x</b>", "'=1+1", "cash"] and rows[-1]["node"] == "'-down"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [('"version": 1', '"version": 2', "version 2"), ("tables", "t", "damaged"), ("{", "", "line 1")],
)
def test_a_file_that_cannot_be_read_says_why(tmp_path, old, new, message):
    (tmp_path / "s.json").write_text((FIXTURES / "format1.json").read_text().replace(old, new, 1))
    with pytest.raises(pmp.DataError, match=message):
        pmp.read_solution(tmp_path / "s.json")


def test_a_failed_write_keeps_the_old_file(tmp_path):
    (path := tmp_path / "kept").write_text("old")
    with pytest.raises(KeyboardInterrupt), writing(path) as file:
        file.write("new")
        raise KeyboardInterrupt
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(("text", "message"), [("[" * 200_000, "nested too deeply"), ("1" * 5000, "too long")], ids=len)
def test_json_beyond_the_parser_is_refused(tmp_path, text, message):
    (tmp_path / "s.json").write_text(text)
    with pytest.raises(pmp.DataError, match=f"s.json is not a saved.*{message}"):
        pmp.read_solution(tmp_path / "s.json")


def test_a_saved_solution_is_not_taken_for_prices():
    with pytest.raises(pmp.DataError, match="is JSON"):
        pmp.read_prices(FIXTURES / "format1.json")
