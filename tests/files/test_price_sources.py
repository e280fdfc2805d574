"""Price files as R and spreadsheet libraries write them."""

import re
import zipfile

import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

import pyomo_pmp as pmp
from pyomo_pmp.files.holdings import read_holdings
from pyomo_pmp.files.price_tables.remarks import Remarks
from tests.files.price_samples import DATES


def test_a_price_beside_its_return_is_taken(read):
    text = "Date,price,return\n2024-01-05,100,NA\n2024-01-12,101,0.01\n2024-01-19,98.98,-0.02\n"
    assert read(text)["p"].tolist() == [100, 101, 98.98]
    with pytest.raises(pmp.DataError, match="both prices and returns"):
        read(text, returns="fraction")
    with pytest.warns(pmp.PmpWarning, match="no return is beyond"):
        read(text, returns="percent", column="return")


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ('"A","B"\n10.5,20\n10.7,21\n10.1,22\n', [10.5, 10.7, 10.1]),
        ("Prices\nA;B\n10,5;20\n10,7;21\n10,1;22\nAverage;21\n", [10.5, 10.7, 10.1]),
        ("A,B\n100,20\n102,21\n101,22\n", [100, 102, 101]),
        ("A,note\n10.5,x\n10.7,y\n10.1,z\n", [10.5, 10.7, 10.1]),
        ("A\n10.5\n10.5\n10.1\n", [10.5, 10.5, 10.1]),
    ],
)
def test_rows_without_dates_are_periods_in_order(read, text, first):
    with pytest.warns(pmp.PmpWarning, match="has no dates.*first is the oldest"):
        assert read(text)["A"].to_dict() == dict(enumerate(first, 1))


def test_a_counter_is_not_taken_for_prices(read):
    assert list(read("t,A\n1,10.5\n2,10.7\n3,10.1\n")) == ["A"]
    assert list(read("t,ticker,px\n1,A,5.5\n2,A,5.6\n1,B,7.5\n2,B,7.6\n")) == ["A", "B"]
    with pytest.warns(pmp.PmpWarning), pytest.raises(pmp.DataError, match="line 2: 'about 5', given for A"):
        read("A,B\nabout 5,7.5\n5.5,7.6\n5.6,7.4\n5.4,7.5\n")
    with pytest.raises(pmp.DataError, match="not a date or a period"):
        read("x,A\n" + "".join(f"{2020.25 + k / 4},5\n" for k in range(6)))


def saved(tmp_path, rows, change=lambda book: None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    change(book)
    book.save(tmp_path / "p.xlsx")
    return tmp_path / "p.xlsx"


@pytest.mark.parametrize(
    "row",
    [
        lambda k: [DATES[k], 5, "=B2*2"],
        lambda k: [DATES[k], 5, 6] if k < 3 else ["=A4+7", "=B4", "=C4"],
        lambda k: [DATES[k], "=1+1", "=2+2"],
    ],
)
def test_formulas_without_values_are_refused(tmp_path, row):
    with pytest.raises(pmp.DataError, match="without their values, in [A-C][25].*save it again"):
        pmp.read_prices(saved(tmp_path, [["Date", "A", "B"], *map(row, range(4))]))


def test_formulas_with_values_are_read(tmp_path):
    path = saved(tmp_path, [["Date", "A"], *([day, "=2+3"] for day in DATES), [None, '=""']])
    with zipfile.ZipFile(path) as before, zipfile.ZipFile(tmp_path / "q.xlsx", "w") as after:
        for name in before.namelist():
            content = before.read(name).replace(b"<v></v>", b"<v />").replace(b"<v/>", b"<v />")
            after.writestr(name, content.replace(b"3</f><v />", b"3</f><v>5</v>").replace(b'r="B6"', b'r="B6" t="str"'))
    assert pmp.read_prices(tmp_path / "q.xlsx")["A"].tolist() == [5] * 4


def with_zero_results(path, asks_for_calculation):
    """Store 0 as each formula's result, as XlsxWriter does when it asks the spreadsheet to calculate them."""
    with zipfile.ZipFile(path) as before, zipfile.ZipFile(path.with_name("z.xlsx"), "w") as after:
        for name in before.namelist():
            content = re.sub(rb"</f><v ?(/>|></v>)", b"</f><v>0</v>", before.read(name))
            after.writestr(name, content if asks_for_calculation else content.replace(b'fullCalcOnLoad="1"', b""))
    return path.with_name("z.xlsx")


def test_zeros_in_place_of_results_are_refused_but_calculated_zeros_are_read(tmp_path):
    returns = saved(tmp_path, [["Date", "A"], *([day, 0.01] for day in DATES[:3]), [DATES[3], "=B2-B3"]])
    with pytest.raises(pmp.DataError, match="without their values, in B5"):
        pmp.read_prices(with_zero_results(returns, True), returns="fraction")
    assert pmp.read_prices(with_zero_results(returns, False), returns="fraction")["A"].iloc[-2:].nunique() == 1
    holdings = saved(tmp_path, [["Asset", "Value"], ["A", 40_000], ["B", "=30000+20000"], ["Cash", "=6000+4000"]])
    with pytest.raises(pmp.DataError, match="without their values, in B3, B4"):
        read_holdings(with_zero_results(holdings, True), pd.Series({"A": 1.0, "B": 1.0}), Remarks())


def test_headings_with_underscores_are_known(read):
    rows = "".join(f"2330,台積電,{day:%Y%m%d},9,12,8,{10 + k},500\n" for k, day in enumerate(DATES))
    text = "symbol,abbreviation,year_month_day,open_price,high_price,low_price,close_price,volume_1000_shares\n" + rows
    prices = read(text, "big5", encoding="big5")
    assert prices["2330"].tolist() == [10, 11, 12, 13] and list(prices.index) == list(DATES)


def test_day_numbers_count_from_the_workbooks_own_day_zero(tmp_path):
    rows = [["Date", "A"], *([(day - pd.Timestamp("1904-01-01")).days, 5] for day in DATES)]
    path = saved(tmp_path, rows, lambda book: setattr(book, "epoch", CALENDAR_MAC_1904))
    assert list(pmp.read_prices(path).index) == list(DATES)


def test_a_hidden_sheet_is_marked(tmp_path):
    rows = [["Closes"], ["Date", "A"], *([day, 5] for day in DATES)]
    path = saved(tmp_path, rows, lambda book: setattr(book.copy_worksheet(book.active), "sheet_state", "hidden"))
    with pytest.raises(pmp.DataError, match=r"1 = Closes; 2 = Closes \(hidden\)"):
        pmp.read_prices(path)
    with pytest.warns(pmp.PmpWarning, match="not shown"):
        pmp.read_prices(path, table=2)
