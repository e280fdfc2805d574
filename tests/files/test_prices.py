import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings, strategies

import pyomo_pmp as pmp
from benchmarks.reference_cases import SHARED
from tests.files.price_samples import DATES, NAMES, VALUES, long_rows, table
from tests.support import needs_shared


def german(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


def assert_is_the_sample(frame):
    assert list(frame.index) == list(DATES) and list(frame.columns) == NAMES and frame.to_numpy().tolist() == VALUES


@pytest.mark.parametrize(
    "text",
    [
        table(),
        table(step=-1),
        table(sep="\t"),
        table(sep=" "),
        "sep=;\n" + table(sep=";"),
        table("%d.%m.%Y", german, ";"),
        table(number=lambda value: f'"${value:,.2f}"'),
        table(number=lambda value: f"{german(value)} €".replace(".", "\u202f"), sep=";"),
        *(
            table(date)
            for date in [
                "%m/%d/%Y",
                "%d/%m/%y",
                "%Y%m%d",
                '"%b %d, %Y"',
                "%d-%b-%y",
                "%Y-%m-%d 00:00:00-05:00",
                "%d %B %Y",
            ]
        ),
        table("%d. %b %Y", sep=";").replace("Mar", "Mär"),
        "Weekly prices, in euro\n\n,,\n" + table() + "\nSource: an exchange\nAverage,1241,20.4\n",
        table().replace("\n2024-01-12", "\n2024-01-08,null,null\n2024-01-12") + "2024-03-01,1238.75,21.0\n",
        table().replace("\n", ",\n"),
        "date,ticker,close,adj close\n" + long_rows("{day:%F},{name},1,{price}\n"),
        "what,when,px\n" + long_rows("{name},{day:%F},{price}\n"),
        "Price,Close,Close\nTicker,Société,0700\nDate,,\n" + table().split("\n", 1)[1],
        table().replace("Société,0700", "Société.Close,0700.Close"),
        pd.DataFrame(VALUES, DATES, NAMES).rename_axis("Date").reset_index().to_csv(),
    ],
)
def test_forms_of_one_table(read, text):
    assert_is_the_sample(read(text))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings(read, encoding):
    assert_is_the_sample(read(table().replace("\n", "\r\n"), encoding))


def test_workbooks_and_one_file_for_each_ticker(tmp_path):
    frame = pd.DataFrame(VALUES, DATES, NAMES).rename_axis("Date")
    frame.to_excel(tmp_path / "p.xlsx", startrow=2, startcol=1)
    assert_is_the_sample(pmp.read_prices(tmp_path / "p.xlsx"))
    for name, series in frame.items():
        pd.DataFrame({"Open": 1, "Close": 2, "Adj Close": series, "Volume": 9}).to_csv(tmp_path / f"{name}.csv")
    assert_is_the_sample(joined := pmp.read_prices([tmp_path / f"{name}.csv" for name in NAMES]))
    assert "took the column 'Adj Close'" in joined.attrs["notes"][0]


def test_period_labels_go_by_their_numbers(read):
    assert read("Week,LOW,OPEN\nT10,3,6\nT9,2.9,6\nT8,2.8,6\n")["LOW"].to_dict() == {
        "T8": 2.8,
        "T9": 2.9,
        "T10": 3,
    }


@pytest.mark.parametrize(
    ("text", "message", "option", "last"),
    [
        ("Date,A\n01/02/2024,5\n02/01/2024,6\n", "line 2: 01/02/2024 .*--dayfirst", {"dayfirst": True}, 5),
        (
            "Date;A\n2024-01-01;1.234\n2024-01-02;1.240\n",
            "line 2: the mark in 1.234 .*--decimal",
            {"decimal": ","},
            1240,
        ),
        (
            "Date,A\n2024-01-01,-10\n2024-01-02,50\n2024-01-03,-20\n",
            "looks like returns",
            {"returns": "percent"},
            108,
        ),
        (
            "Date,A\n" + "".join(f"2024-01-0{k + 1},{g}\n" for k, g in enumerate([1.1, 0.9] * 3)),
            "--returns",
            {"returns": "gross"},
            97.0299,
        ),
        ("Date,Open,High,Low\n2024-01-01,2,3,1\n", "--column.*Open, High, Low", {"column": "high"}, 3),
        (
            "One\nDate,A\n2024-01-01,5\n2024-01-02,5\nTwo\nDate,A\n2024-01-01,7\n",
            "--table.*1 = One; 2 = Two",
            {"table": 2},
            7,
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::pyomo_pmp.PmpWarning")
def test_an_ambiguous_file_names_the_option_that_settles_it(read, text, message, option, last):
    with pytest.raises(pmp.DataError, match=message):
        read(text)
    assert read(text, **option).iloc[-1, 0] == pytest.approx(last)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1240.0", "1,240.0", "line 3: this row has 4 cells"),
        (",21.0", "", "line 5: this row has 2 cells"),
        ("20.5", "2O.5", "line 3: '2O.5', given for 0700, is not a number"),
        ("20.5", "0", "line 3: .* not a positive price"),
        ("01-12", "13-12", "line 3: 2024-13-12 is not a date"),
        ("2024-01-12", "2024-01", "line 3: 2024-01 is not a date"),
        ("2024-01-12", "soon", "line 3: 'soon' is not a date"),
        ("01-12", "01-05", "line 3: .* other prices at line 2"),
        ("Société", "0700", "line 1: '0700' heads more than one"),
        ("Date,Société,0700\n", "", "no header"),
    ],
)
def test_faults_name_the_line(read, old, new, message):
    with pytest.raises(pmp.DataError, match=message):
        read(table().replace(old, new))


def test_a_split_and_a_short_history_are_warned_of(read):
    with pytest.warns(pmp.PmpWarning, match="0700 goes from 19.75 to 10.5 at 2024-03-01"):
        read(table().replace("21.0", "10.5"))
    with pytest.warns(pmp.PmpWarning, match="Dropped 1 of 4 dates"):
        assert len(read(table().replace("20.25", ""))) == 3
    assert np.isnan(read(table().replace("20.25", ""), missing="keep").iloc[0, 1])


@needs_shared
@pytest.mark.filterwarnings("ignore::pyomo_pmp.PmpWarning")
@pytest.mark.parametrize(
    ("pattern", "options", "column"),
    [
        ("german*", {"sep": ";", "decimal": ",", "thousands": "."}, "Schlusskurs"),
        ("investing_en*", {"thousands": ",", "date_format": "%b %d, %Y"}, "Price"),
        ("investing_it*", {"decimal": ",", "dayfirst": True}, "Ultimo"),
        ("stooq*", {}, "Close"),
        ("yahoo*MI.csv", {}, "Adj Close"),
        ("yahoo*null*", {}, "Adj Close"),
        ("yfinance*", {"header": [0, 1]}, "Close"),
        ("long*", {}, "price"),
        ("tej*", {"encoding": "big5", "usecols": ["year_month_day", "close_price"]}, "close_price"),
    ],
)
def test_real_downloads_match_pandas_told_their_format(pattern, options, column):
    path = next((SHARED / "price-files").glob(pattern))
    if column == "price":
        expected = pd.read_csv(path, parse_dates=["date"], date_format="%b %d %Y").pivot(
            index="date", columns="symbol"
        )[column]
    else:
        expected = pd.DataFrame(pd.read_csv(path, index_col=0, parse_dates=True, **options)[column])
    expected, found = (
        expected.dropna().sort_index(),
        pmp.read_prices(path, encoding=options.get("encoding")).sort_index(axis=1),
    )
    assert list(found.index) == list(expected.index) and found.to_numpy() == pytest.approx(
        expected.to_numpy(), rel=1e-14
    )


@needs_shared
@pytest.mark.filterwarnings("ignore::pyomo_pmp.PmpWarning")
def test_kenneth_frenchs_returns_are_never_taken_for_prices():
    path = next((SHARED / "price-files").glob("kenfrench*"))
    for options, message in (({}, "--table.*--returns"), ({"table": 1}, "looks like returns")):
        with pytest.raises(pmp.DataError, match=message):
            pmp.read_prices(path, **options)
    found = pmp.read_prices(path, table=1, returns="percent", missing="keep")
    expected = pd.read_csv(path, skiprows=11, nrows=2, index_col=0)["Agric"]
    assert found["Agric"].pct_change().iloc[1] == pytest.approx(expected.iloc[1] / 100) and "Soda" not in found


PIECES = [
    *',;\t"\n .-/%$()e:',
    "null",
    "Date",
    "Close",
    "ticker",
    "2024",
    "1e999",
    "99999999999999999999",
    "\0",
    "²",
    "Jan",
    "T1",
    "",
]


@settings(max_examples=1500)
@given(strategies.randoms(use_true_random=True))
def test_fuzzing_raises_only_our_errors(read, rng):
    text = rng.choice(
        [
            table(),
            table("%d.%m.%y", german, ";"),
            table("T%j"),
            "d,ticker,close\n" + long_rows("{day:%F},{name},{price}\n"),
        ]
    )
    for _ in range(rng.randint(1, 5)):
        at = rng.randrange(len(text) + 1)
        text = text[:at] + rng.choice(PIECES) + text[at + rng.choice([0, 1, 1, 5, 40]) :]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmp.PmpWarning)
        try:
            assert (read(text, returns=rng.choice([None, None, "percent"])).to_numpy() > 0).all()
        except pmp.DataError as error:
            assert "p.csv" in str(error)


def wide(*headings):
    rows = (
        f"{day:%F}," + ",".join(str(10 * k + 20 + step) for k in range(len(headings))) for step, day in enumerate(DATES)
    )
    return "\n".join(["Date," + ",".join(headings), *rows])


@pytest.mark.parametrize(
    ("headings", "first_row"),
    [
        (("Value", "Growth", "Dividend"), {"Value": 20, "Growth": 30, "Dividend": 40}),
        (("LOW", "NAV", "AAPL"), {"LOW": 20, "NAV": 30, "AAPL": 40}),
        (("Small Value", "Low Vol"), {"Small Value": 20, "Low Vol": 30}),
        (("A.Close", "A.Adjusted", "B.Close"), {"A": 30, "B": 40}),
        (("Close", "Close (adjusted)"), {"p": 30}),
        (("Close", "Adjusted Closing Price", "Volume"), {"p": 30}),
    ],
)
def test_no_asset_is_lost_to_a_heading_that_looks_like_a_field(read, headings, first_row):
    assert read(wide(*headings)).iloc[0].to_dict() == first_row


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (wide("Close", "SMA20"), "--column"),
        (
            "Date,A,Date,B\n2024-01-01,5,2024-01-01,7\n2024-01-02,5,2024-01-03,7\n",
            "line 3: this row has two different dates",
        ),
        (table("%y%m%d"), "order of periods"),
    ],
)
def test_what_could_be_misread_is_refused(read, text, message):
    with pytest.raises(pmp.DataError, match=message):
        read(text)


def test_compact_dates_and_periods_that_count_down(read):
    assert_is_the_sample(read(table("%m%d%Y")))
    assert read("Weeks ago,A\n2,5\n1,5.5\n0,6\n")["A"].tolist() == [5, 5.5, 6]
    with pytest.warns(pmp.PmpWarning, match="t-2 is the oldest"):
        assert read("t,A\nt-2,5\nt-1,5.5\nt-0,6\n")["A"].tolist() == [5, 5.5, 6]


def workbook(path, rows, number_format="General"):
    book = openpyxl.Workbook()
    for row in [["Date", "A"], *rows]:
        book.active.append(row)
        book.active.cell(book.active.max_row, 2).number_format = number_format
    book.save(path / "p.xlsx")
    return path / "p.xlsx"


def test_dates_that_a_spreadsheet_half_converted_are_refused(tmp_path):
    days = [day.replace(month=day.day, day=day.month) if day.day <= 12 else f"{day:%d/%m/%Y}" for day in DATES]
    with pytest.raises(pmp.DataError, match="line 2: .* may have swapped"):
        pmp.read_prices(workbook(tmp_path, [[day, 5] for day in days]))


@pytest.mark.parametrize(("number_format", "shown_as_one"), [("0.00%", 0.01), ('0.0"%"', 1), ("0\\%", 1)])
def test_percent_cells_are_read_as_they_are_shown(tmp_path, number_format, shown_as_one):
    path = workbook(tmp_path, [[day, 10 * shown_as_one] for day in DATES], number_format)
    assert pmp.read_prices(path, returns="percent")["A"].tolist() == pytest.approx([110, 121, 133.1, 146.41])
    with pytest.raises(pmp.DataError, match="has percent signs"):
        pmp.read_prices(path, returns="fraction")


def test_fractions_read_as_percent_are_warned_of(read):
    with pytest.warns(pmp.PmpWarning, match="to fraction"):
        read("Date,A\n2024-01-01,-0.01\n2024-01-02,0.02\n", returns="percent")


def test_a_row_of_weights_is_not_taken_for_the_tickers(read):
    assert_is_the_sample(read(table().replace("0700\n", "0700\nShares,100,250\n")))
