"""One small price history, written in wide and long form."""

import pandas as pd

DATES = pd.to_datetime(["2024-01-05", "2024-01-12", "2024-01-19", "2024-03-01"])
VALUES = [[1234.5, 20.25], [1240.0, 20.5], [1251.25, 19.75], [1238.75, 21.0]]
NAMES = ["Société", "0700"]


def table(date="%Y-%m-%d", number="{}".format, sep=",", step=1):
    rows = [sep.join([day.strftime(date), *map(number, row)]) for day, row in zip(DATES, VALUES)]
    return "\n".join([sep.join(["Date", *NAMES]), *rows[::step]]) + "\n"


def long_rows(pattern):
    return "".join(
        pattern.format(day=day, name=name, price=row[k])
        for k, name in enumerate(NAMES)
        for day, row in zip(DATES, VALUES)
    )
