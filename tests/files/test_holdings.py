import json
import warnings

import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings, strategies

import pyomo_pmp as pmp
from benchmarks.reference_cases import SHARED
from pyomo_pmp.files.holdings import read_holdings
from pyomo_pmp.files.price_tables.remarks import Remarks
from tests.files import random_exports
from tests.support import needs_shared, seeds

PRICES = pd.Series({"Société": 2.5, "0700": 40.0, "ENI.MI": 14.0, "BTP": 98.0})


@pytest.fixture
def held(tmp_path):
    def read(text, saved_as="utf-8", **options):
        (tmp_path / "h.csv").write_bytes(text.encode(saved_as))
        found = read_holdings(tmp_path / "h.csv", PRICES, Remarks(), **options)
        return found.units_at(PRICES), found.cash

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "asset,units\nSociété,1200\n0700,3\ncash,50.5\n",
        "asset\tvalue\r\nSOCIÉTÉ\t3000\r\n700\t120\r\nCash\t50.5\r\n\t3170.5\r\n",
        "Positions as of 12/20/2024\nAccount,123\n\nName,Symbol,Qty (Quantity),Price,Market Value\n"
        'S,Société,"1,200",$2.50,"$3,000.00"\nT,0700,3,$40.00,$120.00\n,Cash & Cash Investments,--,--,$50.50\n'
        ',Account Total,--,--,"$3,170.50"\nNot advice, and not a statement.\n',
        "Depot;4711\nStück;Bezeichnung;Wert in EUR\n1.000;Société;2.500,00 €\n200;Société;500,00 €\n3;0700;120,00 €\n"
        ";Guthaben;50,50 €\n;Summe;3.170,50 €\n",
        "Symbol,Quantity\nSociété,1200\nSubtotal,1200\nSymbol,Quantity\n0700,3\nX,0\nEUR,50.5\nTotal (3),1253.5\n",
    ],
)
def test_forms_of_one_export(held, text, encoding):
    assert held(text, encoding) == ({"Société": 1200, "0700": 3}, 50.5)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("0700,1\nENI,5\nXYZ,2", "line 3: there are no prices for 'ENI' .did you mean 'ENI.MI'.., 'XYZ'"),
        ("0700,1\nTotalEnergies,5", "no prices for 'TotalEnergies'"),
        ("0700,1\nTOTAL,5", "no prices for 'TOTAL'"),
        ("0700,1\n,7", "line 3: .*a row without a name"),
        ("0700,(5)", "line 2: 0700 is held short"),
        ("0700,many", "line 2: 'many', given for 0700, is not an amount"),
        ("0700,", "line 2: 0700 has no amount"),
        ("0700,1\ncash,5%", "is not an amount"),
        ('0700,"1,200"', "line 2: the mark in 1,200 could be"),
        ("0700,1\nENI.MI,1,200", "line 3: this row has 3 cells"),
    ],
)
def test_what_could_be_misread_is_refused(held, rows, message):
    with pytest.raises(pmp.DataError, match=message):
        held(f"Symbol,Quantity\n{rows}\n")


def test_an_unknown_heading_can_be_named(held):
    with pytest.raises(pmp.DataError, match="name the column as units or values"):
        held("Symbol,Amount\n0700,80\n")
    assert held("Symbol,Amount\n0700,80\n", values="amount")[0] == {"0700": 2}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Code,Units,Price (pence),Value (£)\n0700,10,40,4\n", r"0700 at 0.4, not 40 \(line 2\)"),
        ("Symbol,Units,Value\n0700,10,800\n", "0700 at 80, not 40"),
        ("Symbol,Units\n0700,10\nEUR,5\nUSD,7\n", "lines 3-4: amounts in EUR, USD"),
        ("Symbol,Units,Value,Currency\n0700,10,400,HKD\nCash,,9,JPY\n", "amounts in HKD, JPY"),
        ("Symbol,Units,Value\n0700,10,$400\nENI.MI,1,€14\n", "amounts in EUR, USD"),
        ("Cash JPY,900\nSymbol,Units,Value USD\n0700,10,400\n", "amounts in JPY, USD"),
        ("Girokonto,500.00 EUR\nSymbol,Units\n0700,10\n", r"whether 'Girokonto' of 500.00 \(line 1\) may be left"),
        ("Symbol,Units,Value\n0700,10,400\nTotal,,450\n", "'Total' is 450.00"),
    ],
)
def test_unlike_money_stops_the_reading_unless_it_is_not_strict(held, text, cause):
    with pytest.raises(pmp.DataError, match=f"{cause}.*set strict to false"):
        held(text)
    with pytest.warns(pmp.PmpWarning, match=cause):
        assert held(text, strict=False)[0]["0700"] == 10


def test_a_total_that_does_not_add_up_is_refused(held):
    with pytest.raises(pmp.DataError, match="line 3: 'Total' is 95.00, but the rows .* 80.00.*ignore"):
        held("Name,Value\n0700,80\nTotal,95\n")
    assert held("Name,Value\n0700,80\nTotal,95\n", ignore="total") == ({"0700": 2}, 0)
    with pytest.raises(pmp.DataError, match="no prices for 'Total SA'"):
        held("Name,Value\n0700,80\nTotal SA,95\n")
    with pytest.warns(pmp.PmpWarning, match="differs from the rows that were read by 5.00"):
        held("Name,Value\n0700,80000\nTotal,80005\n")


def test_a_workbook_is_read_unless_its_formulas_lack_values(tmp_path):
    book = openpyxl.Workbook()
    for row in [["My account"], ["Ticker", "Units"], [700, 1.125]]:
        book.active.append(row)
    book.save(tmp_path / "h.xlsx")
    assert read_holdings(tmp_path / "h.xlsx", PRICES, Remarks()).units == {"0700": 1.125}
    book.active.append(["ENI.MI", "=2*B3"])
    book.save(tmp_path / "h.xlsx")
    with pytest.raises(pmp.DataError, match="without their values, in B4"):
        read_holdings(tmp_path / "h.xlsx", PRICES, Remarks())


HEAD = "Symbol,Quantity,Price,Market value\n"
TWO = HEAD + "0700,30,40,1200\nENI.MI,100,14,1400\n"
TRADES = "Date,Kind,Symbol,Quantity,Price,Fee,Net amount\n2026-01-02,Buy,0700,5,40,1,-201\n"
LOTS = "Symbol,Acquired,Quantity,Value\n"
CURRENCIES = TWO + "Currency,Cash,Market value\nUSD,500,2600\nCAD,0,0\nCombined in USD,500,2600\n"
CASH_REPORT = (
    TWO + "AccountID,Currency,StartingCash,EndingCash,SettledCash\nU,BASE_SUMMARY,9,500,500\nU,USD,9,500,500\n"
)
EXPORTS = {
    "cash by currency": CURRENCIES,
    "a report of the cash": CASH_REPORT,
    "cash beside each position": "Symbol,Units,Cash balance\n0700,30,500\nENI.MI,100,500\n",
    "a number for the account": "Account,Symbol,Units,Change,Value\n23,0700,30,,1200\n23,ENI.MI,100,,1400\n"
    "23,Pending Activity,,500,\n",
    "equal lots at different costs": "Symbol,Units,Cost\n0700,15,400\n0700,15,450\nENI.MI,100,9\nCash,500,\n",
    "pence and pounds": "Symbol,Units,Price,Currency,Value\n0700,30,4000,GBX,1200\nENI.MI,100,14,GBP,£1400\n"
    "Cash,,,GBP,500\n",
    "Swedish": "Namn;Antal;Värde\n0700;30;1 200,00\nENI.MI;100;1 400,00\nLikvida medel;;500,00\n",
    "units after the numbers": "Symbol,Quantity\n0700,30 shares\nENI.MI,100 shares\nCash,500 units\n",
    "cells kept as text for a spreadsheet": 'Symbol,Quantity\n="0700",="30"\n="ENI.MI",100\nCash,500\n',
    "trades below": TWO + "Cash,,,500\n\n" + TRADES,
    "trades above, and cash below them": TRADES + "Cash balance,500\n" + TWO,
    "a table of lots": TWO + "Cash,,,500\n" + LOTS + "0700,2025-01-02,10,400\n0700,2025-02-03,20,800\n",
    "lots below their position": LOTS + "0700,,30,1200\n0700,2025-01-02,10,400\n0700,2025-02-03,20,800\n"
    "ENI.MI,,100,1400\n,2025-01-02,100,1400\nCash,,,500\n",
    "a total that shows the subtotal": HEAD + "0700,10,40,400\n0700,20,40,800\n0700,30,40,1200\n"
    "ENI.MI,100,14,1400\nCash,,,500\nTotal,,,3100\n",
    "classes above their rows": HEAD + "Stocks,,,2600\n0700,30,40,1200\nENI.MI,100,14,1400\nCash,,,500\n",
    "sweep and pending": TWO + "ABCXX**,,,450\nBank deposit program,100,1,100\nPending Activity,,-50,\n",
    "a table of cash": "Cash\nAccount,Value\nX,200\nY,300\nTotal cash,500\n" + TWO,
    "cash above": "Total cash:,500\nAvailable to invest:,450\nTotal value:,3100\n" + TWO,
    "cash in a title": "Liquidità : 500,00 €\n" + TWO.replace(",", ";"),
    "cash in a sentence": TWO + "Account of X. Cash balance EUR 500.00\n",
    "cash under a title": "Cash balance\n500.00\n" + TWO,
    "cash at the side": "Symbol,Units,,,\n0700,30,,Cash,500\nENI.MI,100,,,\n",
    "an asset's total over accounts": "Account,Symbol,Units\nX,0700,10\nY,0700,20\n,0700 Total,30\n"
    "X,ENI.MI,100\nX,Cash,500\n",
    "cash twice": "Cash,500\n" + TWO + "Cash,,,500\n",
    "cash beside a fund": "Cash,400\nAccount value,3100\n" + TWO + "Money market fund,100,1,100\n",
    "Dutch": 'Product,Aantal,Koers,Waarde in EUR\n0700,30,"40,00","1200,00"\nENI.MI,100,14,1400\nContanten,,,500\n',
    "Polish": "Instrument;Ilość;Wartość\n0700;30;1 200,00\nENI.MI;100;1 400,00\nGotówka;;500,00\nRazem;;3 100,00\n",
    "brackets": "Name,Units\nTencent (HK:0700),30\nEni [ENI.MI],100\nCash (EUR),500\n",
    "free and pledged": "Symbol,Quantity available,Quantity long term,Quantity pledged\n0700,20,20,10\n"
    "ENI.MI,100,0,0\nCash,500,,\n",
    "pledged, in or beside the quantity": "Symbol,Qty,Pledged,Value\n0700,20,10,1200\nENI.MI,100,40,1400\nCash,,,500\n",
    "a heading that only the numbers explain": TWO.replace("Quantity", "Amount") + "Cash,,,500\n",
    "a mark that only the values explain": 'Symbol,Units,Value\n0700,30,"1,200"\nENI.MI,100,"1,400"\nCash,,500\n',
    "sections": "NAV,Header,Asset Class,Prior Total,Current Total\nNAV,Data,Cash,9,500\nNAV,Data,Stock,9,2600\n"
    "NAV,Data,Dividend Accruals,0,25\nNAV,Data,Total,18,3125\nOpen Positions,Header,Level,Symbol,Quantity,Value\n"
    "Open Positions,Data,Summary,0700,30,1200\nOpen Positions,Data,Lot,0700,30,1200\n"
    "Open Positions,Data,Summary,ENI.MI,100,1400\nOpen Positions,Total,,,,2600\n"
    "Lent,Header,Symbol,Quantity\nLent,Data,0700,7\n",
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", EXPORTS)
def test_each_kind_of_export_gives_the_same_holdings(held, kind):
    assert held(EXPORTS[kind]) == ({"0700": 30, "ENI.MI": 100}, 500)


def test_a_bond_is_quoted_per_hundred_but_pence_are_not(held):
    assert held(HEAD + "BTP,10000,98,9800\n")[0] == held("Name,Nominal,Kurs\nBTP,10000,98%\n")[0] == {"BTP": 100}
    with pytest.warns(pmp.PmpWarning, match="0700 at 0.4, not 40"):
        assert held("Code,Units,Price (pence),Value (£)\n0700,1000,40,400\n", strict=False)[0] == {"0700": 1000}


@pytest.mark.parametrize(
    ("text", "message", "option", "units", "cash"),
    [
        (HEAD + "0700,30,40,1600\n", "line 2: 30 units .* not worth.*values", {"values": "market value"}, 40, 0),
        (HEAD + "0700,3,40,120\nXYZ,1,9,9\nTotal,,,129\n", "line 3: .*'XYZ'.*ignore", {"ignore": ["xyz"]}, 3, 0),
        (HEAD + "0700,3,40,120\nSavings,,,9\n", "line 3: .*'Savings'.*cash_rows", {"cash_rows": "Savings"}, 3, 9),
        (HEAD + "Tencent,3,40,120\n", "line 2: .*'Tencent'.*rename", {"rename": {"Tencent": "0700"}}, 3, 0),
        ("Symbol,Units\n0700,3\n0700,1\n0700,2\n", "line 2: .*lines 3-4.*subtotals", {"subtotals": True}, 3, 0),
        ("Symbol,Units\n0700,3\n0700,1\n0700,2\n", "subtotals", {"subtotals": False}, 6, 0),
        ("Symbol,Qty,Pledged\n0700,3,1\n", "line 2: .*'Pledged'.*units", {"units": ["Qty", "Pledged"]}, 4, 0),
        ("Symbol,Units\n0700,3\n0700,3\n", "line 2: .*line 3.*subtotals", {"subtotals": False}, 6, 0),
        (HEAD + "0700,3,40,120\nCash,,,9\nUSD,9,1,9\n", "line 3: .*line 4.*subtotals", {"subtotals": True}, 3, 9),
        ("Symbol,Type,Units\n0700,Stock,3\n0700,Call,1\n", "'0700 Call'.*ignore", {"ignore": "0700 Call"}, 3, 0),
        ("Symbol,Position (USD)\n0700,120\n", "cannot be the units.*values", {"values": "Position (USD)"}, 3, 0),
        ("Symbol,Mine\n0700,3\n", "headings are 'Symbol', 'Mine'.*units", {"units": "Mine"}, 3, 0),
        ("Cash account,12345678\n" + HEAD + "0700,3,40,120\n", "ignore", {"ignore": "Cash account"}, 3, 0),
        ("Savings,9.00\n" + HEAD + "0700,3,40,120\n", "no total shows.*cash_rows", {"cash_rows": "Savings"}, 3, 9),
        (TRADES, "seems to list trades.*table", {"table": 1}, 5, 0),
        ("Date,Symbol,Units\n2026-01-01,0700,3\n2026-01-02,0700,4\n", "several dates.*table", {"table": 1}, 7, 0),
        (HEAD + "0700,3,40,120\nTicker,Units\n0700,4\n", "line 3 and .*line 1.*table", {"table": [1, 2]}, 7, 0),
        (HEAD + "0700,3,40,120\nPapír,Darab\n0700,4\n", "line 3 may hold more.*table", {"table": 1}, 3, 0),
        ("Cash,7\nCash balance,9\n" + HEAD + "0700,3,40,120\n", "line 1.*line 2.*ignore", {"ignore": "Cash"}, 3, 9),
        ("Account value,129\nSavings,9\n" + HEAD + "0700,3,40,120\n", "cash_rows", {"cash_rows": "Savings"}, 3, 9),
    ],
)
def test_a_refusal_names_the_option_that_settles_it(held, text, message, option, units, cash):
    with pytest.raises(pmp.DataError, match=message):
        held(text)
    assert held(text, **option) == ({"0700": units}, cash)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Symbol,Type,Quantity,Price,Value\n0700,Cash,3,40,120\nXYZ,Cash,9,1,9\n", "no prices for 'XYZ'"),
        (HEAD + "0700,3,40,120\nCASH,10,70,700\n", "no prices for 'CASH'"),
        ("Symbol,Value\n0700,40\nBTP,98\nXYZ,138\n", "no prices for 'XYZ'"),
        ("Symbol,Name,Units\nTCEHY,Tencent (0700),3\n", "no prices for"),
        (HEAD + "0700,0,40,120\n", "'0' cannot be the units"),
        ("Symbol,Position\n0700,$120\n", "cannot be the units"),
        (TWO + "Funds\nName,Balance\nGrowth,900\n", "line 6.*may be more holdings"),
        (TWO + "Bonds\nPapír,Db,Ár\nX1,100,98\n", "line 6.*may be more holdings"),
        ("Symbol,Side,Units\n0700,Buy,3\n0700,Sell,1\n", "line 3: this row says 'Sell'"),
        (TWO + "Symbol,Side,Units\nBTP,Buy,3\n", "line 4 has .* may list trades"),
        ("Symbol,Shares (IRA),Shares (Roth)\n0700,3,1\n", "unclear whether the units under"),
        ("Symbol,Value 2025,Value 2026\n0700,80,120\n", "may hold the values too"),
        ("Position,Symbol,Value\n1,0700,120\n", "'1' cannot be the units"),
        ("Symbol,Name,Value\n0700,Tencent,120\nVBTLX,Total Bond,120\n", "no prices for 'VBTLX'"),
        ("Name,Value\n0700,120\nTotal Bond Market,120\n", "no prices for 'Total Bond Market'"),
        ("Symbol,Term,Units\n0700,,3\n0700,Long,3\n", "may repeat"),
        ("Margin balance,-100\n" + TWO, "unclear how much cash"),
        (TWO + "GBP,,,2600\n", "may be cash, or the total"),
        (HEAD + "Call (0700),3,2,6\n", "seems to be 0700"),
        ("Symbol,Side,Units\n0700,Short,3\n", "held short"),
        ("Symbol,Type,Quantity\nBTP,Bond,10000\n", "seems to be a bond"),
        ("Symbol,B/S,Units\n0700,B,3\n0700,S,1\n", "line 3: this row says 'Sell'"),
        ("Symbol,Units,Sell date\n0700,3,\nBTP,1,2025-01-02\n", "seems to list trades"),
        ("Symbol,Units,Status\n0700,3,Vested\n0700,9,Unvested\n", "line 3: this row says 'Unvested'"),
        ("Symbol,Market value ($000)\n0700,2\n", "in thousands or millions"),
        ("Symbol,Units,,Symbol,Units\n0700,3,,BTP,3\n", "side by side"),
        ("Symbol,Peer,Units\n0700,BTP,3\nXYZ,BTP,1\n", "no prices for 'XYZ'"),
        ("Name,Nominal\nBTP,10000\n", "seems to be a bond"),
        (TWO + "You have $500 in cash.\n", "unclear how much cash"),
        (TWO + "Exchange rates\nEUR,1.10\n", "unclear how much cash"),
        (TWO + "Cash,,,5\nTotal,,,2605\nTicker,Units,Value\n0700,30,1200\nCash,,90\n", "may be different accounts"),
        (TWO + "All accounts\n" + TWO, "lines 6-7: .* may repeat lines 2-3"),
    ],
)
def test_what_only_looks_like_cash_a_total_or_a_position_is_refused(held, text, message):
    with pytest.raises(pmp.DataError, match=message):
        held(text)


def test_what_is_probably_right_but_may_not_be_is_warned_of(held):
    with pytest.warns(pmp.PmpWarning, match="left out 'Girokonto' of 500.00 .line 1.*cash_rows"):
        assert held("Girokonto,500\n" + TWO)[1] == 0
    with pytest.warns(pmp.PmpWarning, match="line 4: 'Cash 500' was taken for a title"):
        assert held(TWO + "Cash 500\n")[1] == 0
    with pytest.warns(pmp.PmpWarning, match="0700 at 60, not 40"):
        assert held(HEAD + "0700,3,60,180\n")[0] == {"0700": 3}


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        (CURRENCIES, "Cash"),
        (CURRENCIES, "USD"),
        (CASH_REPORT, "EndingCash"),
        (CASH_REPORT, "BASE_SUMMARY"),
        ("Savings,100.00\nCash,400.00\n" + TWO, "Savings"),
        ("Savings,500.00\n" + TWO + "Savings,,,500\n", "Savings"),
        ("Cash,400.00\nCash balance,500.00\n" + TWO, "Cash balance"),
    ],
)
def test_cash_that_the_user_names_is_counted_once_and_loses_no_other(held, text, labels):
    assert held(text, cash_rows=labels)[1] == 500


def test_cash_is_not_the_share_whose_ticker_is_cash(tmp_path):
    (tmp_path / "h.csv").write_text("Symbol,Units\nCASH,3\nCash,500\n")
    found = read_holdings(tmp_path / "h.csv", pd.Series({"CASH": 70.0}), Remarks())
    assert (found.units, found.cash) == ({"CASH": 3}, 500)


def test_a_plan_scales_prices_in_pence(tmp_path):
    (tmp_path / "p.csv").write_text(
        "Date,VOD,ENI\n" + "".join(f"2026-01-1{k},{70 + k % 2},{14 + k % 3}\n" for k in range(7))
    )
    (tmp_path / "h.csv").write_text("Code,Units,Price (pence),Value (£)\nVOD,1000,70,700\nCash,,,50\n", "utf-8")
    plan = 'prices = "p.csv"\nstages = 1\nportfolio.holdings = "h.csv"\nscenarios.sampling = "historical"\n'

    def read(line):
        (tmp_path / "plan.toml").write_text(plan + line)
        return pmp.read_plan(tmp_path / "plan.toml")

    with pytest.raises(pmp.DataError, match=r"VOD at 0.7, not 70.*scale, under \[price_file\]"):
        read("")
    assert read("price_file.scale = { VOD = 0.01 }").tree.prices[0] == pytest.approx([0.7, 14])
    assert read("price_file.scale = 0.01").initial_wealth == pytest.approx(750)
    with pytest.raises(pmp.DataError, match="price_file.scale: scale must be a finite number above 0"):
        read("price_file.scale = 0")


def test_every_line_that_is_left_out_is_stated(tmp_path):
    (tmp_path / "h.csv").write_text(TWO + "XYZ,1,9,9\nOLD,0,9,0\nTotal,,,2609\n" + TRADES)
    found = read_holdings(tmp_path / "h.csv", PRICES, Remarks(), ignore="XYZ")
    assert dict(found.left_out) == {
        "line 4": "XYZ, worth 9.00, is to be ignored",
        "line 5": "nothing is held",
        "line 6": "a total",
        "line 8": "a table of trades",
    }


def test_sheets_of_trades_and_cash_need_no_choice_but_two_accounts_do(tmp_path):
    book = openpyxl.Workbook()
    for text in (TRADES, TWO, "Currency,Balance\nEUR,500", HEAD + "0700,5,40,200"):
        sheet = book.create_sheet()
        for line in text.splitlines():
            sheet.append(line.split(","))
        book.save(tmp_path / f"{len(book.worksheets) - 1}.xlsx")
    found = read_holdings(tmp_path / "3.xlsx", PRICES, Remarks())
    assert (found.units, found.cash) == ({"0700": 30, "ENI.MI": 100}, 500)
    with pytest.raises(pmp.DataError, match="Set table.*3 = .*Sheet4"):
        read_holdings(tmp_path / "4.xlsx", PRICES, Remarks())
    assert read_holdings(tmp_path / "4.xlsx", PRICES, Remarks(), table=3).units == {"0700": 5}


def test_long_files_are_read_and_their_refusals_are_short(held):
    groups = "".join(f"0700,{k},40,{40 * k}\nENI.MI,1,14,14\nSubtotal,,,{40 * k + 14}\n" for k in range(1, 201))
    assert held(HEAD + groups + f"Total,,,{40 * 20_100 + 2800}\n")[0] == {"0700": 20_100, "ENI.MI": 200}
    with pytest.raises(pmp.DataError, match="and 2,994 more") as caught:
        held("Symbol,Quantity\n" + "".join(f"X{k},1\n" for k in range(3000)))
    assert len(str(caught.value)) < 600


def test_a_wrong_asset_among_many_gets_a_short_refusal():
    with pytest.raises(pmp.DataError, match="must be one of X0, .*, X19 and 2,980 more; got 'Y'"):
        read_holdings("h.csv", pd.Series({f"X{k}": 1.0 for k in range(3000)}), Remarks(), rename={"A": "Y"})


@needs_shared
@pytest.mark.filterwarnings("ignore:.*another currency")
def test_real_brokers_layouts():
    expected = json.loads((SHARED / "holdings/expected.json").read_text())
    for name, right in expected.items():
        found = read_holdings(SHARED / "holdings" / name, pd.Series(right["last_prices"]), Remarks())
        assert (name, found.units, found.cash) == (name, right["units"], right["cash"])
    assert len(expected) > 10


def read_export(path, text):
    path.write_text(text, encoding="utf-8")
    prices = pd.Series(random_exports.PRICES)
    with warnings.catch_warnings(action="ignore"):
        found = read_holdings(path, prices, Remarks())
    return found.units_at(prices), found.cash


def test_a_random_export_is_read_rightly_or_refused_with_its_cause(tmp_path):
    refused = 0
    for seed in [*range(300), 2495, 4224, 7197, 13448]:  # the last four have rare coincidences
        export = random_exports.Export(seed)
        try:
            assert read_export(tmp_path / "h.csv", export.text()) == (export.units, export.cash), seed
        except pmp.DataError as error:
            assert "h.csv" in str(error) and ("[holdings_file]" in str(error) or ", line" in str(error))
            refused += 1
    assert refused < 75  # some have their amounts under unknown headings, or are ambiguous


@settings(max_examples=100)
@given(seeds, strategies.randoms(use_true_random=True))
def test_a_damaged_export_raises_only_our_errors(tmp_path, seed, rng):
    export = random_exports.Export(seed)
    for row in rng.choices([row for row in export.rows if row], k=3):
        row[rng.randrange(len(row))] = rng.choice(["", "0", "-1", "x", "Total", "Cash", "1e999", "5%", "AAA", "Value"])
    try:
        units, cash = read_export(tmp_path / "h.csv", export.text())
    except pmp.DataError as error:
        assert "h.csv" in str(error)
    else:
        assert all(count >= 0 for count in units.values()) and abs(cash) < 1e9
