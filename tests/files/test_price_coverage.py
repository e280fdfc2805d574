"""Which assets and dates a price history ends up with, and what is said of those it lacks."""

import pandas as pd
import pytest

import pyomo_pmp as pmp
from tests.files.price_samples import DATES, NAMES, VALUES, long_rows, table


@pytest.mark.parametrize("is_long", [False, True])
def test_faults_in_assets_left_out_do_not_count(read, is_long):
    text = "date,ticker,close\n" + long_rows("{day:%F},{name},{price}\n") if is_long else table()
    text = text.replace("20.5", "0").replace("21.0", "")
    for choice in ({"assets": ["Société"]}, {"exclude": "0700"}):
        found = read(text, **choice)
        assert found["Société"].tolist() == [row[0] for row in VALUES] and found.shape == (4, 1)
        assert not found.attrs["warnings"]
    assert list(read(table(), assets=NAMES[::-1]).columns) == NAMES[::-1]
    with pytest.raises(pmp.DataError, match="Did you mean '0700'"):
        read(table(), exclude=["700"])


def test_old_prices_are_not_taken_for_todays_in_silence(read):
    with pytest.warns(pmp.PmpWarning) as caught:
        read(table().replace("21.0", ""), assets=NAMES)
    assert "Today's prices are those of 2024-01-19" in str(caught[-1].message)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (table().replace("21.0", ""), {"assets": "0700"}),
        (table().replace("21.0", ""), {"exclude": "Société"}),
        (table().replace("21.0", "").replace("1238.75", ""), {"missing": "keep"}),
        (table(step=-1).replace("21.0", "null"), {"assets": "0700"}),
        (table().replace("21.0", "-99.99"), {"assets": "0700", "returns": "percent"}),
        (
            "date,ticker,close\n" + long_rows("{day:%F},{name},{price}\n").removesuffix("2024-03-01,0700,21.0\n"),
            {"assets": "0700"},
        ),
    ],
)
def test_old_prices_are_warned_of_when_every_chosen_asset_ends_early(read, text, options):
    with pytest.warns(pmp.PmpWarning, match="those of 2024-01-19, .* not of 2024-03-01"):
        assert read(text, **options).index[-1] == DATES[2]


def test_old_prices_are_warned_of_when_a_file_left_out_goes_on(tmp_path):
    paths = [tmp_path / "OLD.csv", tmp_path / "NEW.csv"]
    for path, days in zip(paths, (DATES[:3], DATES)):
        path.write_text("Date,Close\n" + "".join(f"{day:%F},{20 + day.day / 10}\n" for day in days))
    with pytest.warns(pmp.PmpWarning, match="those of 2024-01-19, .* not of 2024-03-01"):
        pmp.read_prices(paths, assets="OLD")
    assert not pmp.read_prices(paths, assets="NEW").attrs["warnings"]


def labelled(folder, is_long, **labels):
    """Write a file for each asset, or one long table. Prices rise in the order of the labels given."""
    rows = {name: [f"{label},{name},{10 + k / 7}\n" for k, label in enumerate(own)] for name, own in labels.items()}
    for name, lines in ({"all": sum(rows.values(), [])} if is_long else rows).items():
        (path := folder / f"{name}.csv").write_text("period,ticker,close\n" + "".join(lines))
        yield path


@pytest.mark.filterwarnings("ignore::pyomo_pmp.PmpWarning")
@pytest.mark.parametrize("is_long", [False, True])
@pytest.mark.parametrize("labels", [[f"T{k}" for k in range(1, 13)], [f"t-{k}" for k in range(11, -1, -1)]])
def test_labelled_periods_stay_in_time_order_when_assets_are_joined(tmp_path, labels, is_long):
    for spans in ({"A": labels[2:], "B": labels}, {"B": labels, "A": labels[2:]}):
        paths = list(labelled(tmp_path, is_long, **spans))
        for options, first in (({}, 2), ({"missing": "keep"}, 0), ({"assets": "A"}, 2), ({"assets": "B"}, 0)):
            found = pmp.read_prices(paths, **options)
            assert list(found.index) == labels[first:] and "Today's prices" not in str(found.attrs["warnings"])


@pytest.mark.filterwarnings("ignore::pyomo_pmp.PmpWarning")
@pytest.mark.parametrize("other", [["t-2", "t-1", "t-0"], ["t-1", "t-2", "t-3"]])
def test_labels_whose_common_order_is_unclear_are_refused(tmp_path, other):
    with pytest.raises(pmp.DataError, match="B has other periods than the rest, or has them in another order"):
        pmp.read_prices(labelled(tmp_path, False, A=["t-4", "t-3", "t-2", "t-1"], B=other))


def test_a_mistyped_year_and_a_hole_are_warned_of_but_holidays_are_not(read, history):
    prices = history.iloc[:30, :2]
    for text in (prices.to_csv().replace("2020-03-06", "2030-03-06"), prices.drop(prices.index[9:19]).to_csv()):
        with pytest.warns(pmp.PmpWarning, match="Check the dates: 2020-.* days later, where the usual step is 7"):
            read(text)
    days = pd.bdate_range("2024-01-01", periods=36).delete(range(10, 16))
    assert not read(prices.set_axis(days).to_csv()).attrs["warnings"]


@pytest.mark.filterwarnings("ignore::pyomo_pmp.PmpWarning")
@pytest.mark.parametrize("labels", [[f"T{k}" for k in range(1, 10)], [f"2024-01-0{k}" for k in range(1, 10)]])
def test_the_warning_of_old_prices_names_the_latest_period_of_any_file(tmp_path, labels):
    paths = list(labelled(tmp_path, False, A=labels[:5], B=labels[:7], C=labels))
    for order in (paths, paths[::-1]):
        assert f"and not of {labels[-1]}." in str(pmp.read_prices(order).attrs["warnings"])
