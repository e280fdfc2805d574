"""Brokers' exports, assembled at random from a portfolio that is known.

The amounts are few and round on purpose, so that rows often equal each other, or the sum of others, by chance.
"""

import csv
import io
import random
from collections import Counter

PRICES = {"AAA": 200.0, "BBB": 50.0, "CCC": 100.0, "DDD": 25.0, "0700": 12.5}
HEADINGS = {
    "name": ["Symbol", "Ticker", "Simbolo", "Product", "Papier"],
    "units": ["Quantity", "Qty (Quantity)", "Shares", "Stück", "Aantal", "Quantità", "Amount", "Darab"],
    "price": ["Price", "Last Price $", "Akt. Kurs", "Slotkoers", "Árfolyam"],
    "value": ["Market Value", "Current Value", "Wert in EUR", "Waarde", "Total Value", "Érték"],
    "cost": ["Cost Basis", "Kaufwert", "Bekerülés"],
    "text": ["Description", "Bezeichnung"],
    "type": ["Type"],
    "account": ["Account"],
    "date": ["Date Acquired", "Open Date"],
}
CASH_NAMES = ["Cash", "CASH", "Cash & Cash Investments", "Guthaben", "Liquidità", "Contanten", "Cash balance"]
TOTAL_NAMES = ["Total", "Account Total", "Summe", "Totaal", "Total Portfolio"]


class Export:
    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        self.units, self.cash = Counter(), 0.0
        self.has_comma = rng.random() < 0.3
        self.accounts = [f"Account {k}" for k in "XYZ"[: rng.choice([1, 1, 2, 3])]]
        self.lots = rng.choice(["none", "none", "only", "below", "unnamed", "above a total", "marked"])
        self.cash_place = rng.choice(["row", "row", "row", "table", "figure", "heading", "none"])
        self.has_titles = rng.random() < 0.5
        keys = ["name", "units", *(key for key in ("price", "value", "value", "cost", "text") if rng.random() < 0.7)]
        keys += ["date"] * (self.lots != "none") + ["type"] * (self.lots == "marked" or rng.random() < 0.3)
        self.keys = list(dict.fromkeys(keys + ["account"] * (not self.has_titles)))
        if "value" in self.keys and self.lots == "none" and rng.random() < 0.3:
            self.keys.remove("units")
        if rng.random() < 0.5:
            rng.shuffle(self.keys)
        self.heading = [rng.choice(HEADINGS[key]) for key in self.keys]
        self.purchases = []
        tables = [self.positions()]
        if self.cash_place in ("table", "figure", "heading"):
            tables.append(self.cash_table())
        others = [self.trades, self.lot_table, self.dividends, self.allocation, self.summary, self.orders]
        tables += [table() for table in others if rng.random() < 0.25]
        rng.shuffle(tables)
        gap = [[]] * rng.randint(0, 2)
        self.rows = [["Statement as of 01/02/2026"], *(row for table in tables for row in [*table, *gap])]

    @property
    def invested(self):
        return sum(units * PRICES[asset] for asset, units in self.units.items())

    def text(self):
        def cell(value):
            if isinstance(value, float):
                text = f"{value:,.2f}"
                return text.translate(str.maketrans(",.", ".,")) if self.has_comma else text
            return value

        file = io.StringIO()
        csv.writer(file, delimiter=";" if self.has_comma else ",").writerows([map(cell, row) for row in self.rows])
        return file.getvalue()

    def row(self, **cells):
        return [cells.get(key, "") for key in self.keys]

    def money_row(self, amount, **cells):
        return self.row(**cells, **{"value" if "value" in self.keys else "units": amount})

    def position(self, asset, units, **cells):
        price = PRICES[asset]
        usual = {"name": asset, "text": f"TOTAL MARKET {asset[0]} FUND", "type": "Cash", "price": price}
        return self.row(**usual | {"units": units, "value": units * price, "cost": units * price * 0.9} | cells)

    def positions(self):
        rng, rows = self.rng, []
        has_subtotals = "value" in self.keys and rng.random() < 0.5
        for account in self.accounts:
            if self.has_titles:
                rows += [[account], self.heading]
            elif not rows:
                rows.append(self.heading)
            before = self.invested + self.cash
            blocks = [self.asset_rows(asset, account) for asset in rng.sample(list(PRICES), rng.randint(1, 4))]
            if has_subtotals and rng.random() < 0.3:
                subtotal = self.money_row(self.invested + self.cash - before, name=rng.choice(["Total stocks", "ETFs"]))
                blocks = [[*sum(blocks, []), subtotal] if rng.random() < 0.5 else [subtotal, *sum(blocks, [])]]
            blocks += [self.cash_rows(account)] if self.cash_place == "row" else []
            rng.shuffle(blocks)
            rows += sum(blocks, [])
            if has_subtotals:
                name = rng.choice(["Subtotal", "Total", ""])
                rows.append(self.money_row(self.invested + self.cash - before, name=name))
        if len(self.accounts) > 1 and rng.random() < 0.15:
            name = rng.choice(["All accounts", "Household"])
            rows += [[name], self.heading] * self.has_titles
            rows += [self.position(asset, units, account=name) for asset, units in self.units.items()]
        if "value" in self.keys and rng.random() < 0.5:
            total = self.money_row(self.invested + self.cash, name=rng.choice(TOTAL_NAMES))
            rows.insert(len(rows) if self.has_titles or rng.random() < 0.7 else 1, total)
        return rows

    def asset_rows(self, asset, account):
        sizes = [self.rng.choice([5.0, 10.0, 15.0, 20.0, 40.0, 1000.0]) for _ in range(self.rng.randint(1, 3))]
        days = [f"0{month}/15/2025" for month in self.rng.sample(range(1, 10), len(sizes))]
        self.units[asset] += sum(sizes)
        self.purchases += [(asset, size, day) for size, day in zip(sizes, days)]
        extra = {"unnamed": {"name": "", "text": ""}, "marked": {"type": "Lot"}}.get(self.lots, {})
        lots = [self.position(asset, size, date=day, account=account, **extra) for size, day in zip(sizes, days)]
        whole = self.position(asset, sum(sizes), account=account)
        if self.lots == "above a total":
            return [*lots, self.position(asset, sum(sizes), account=account, name=f"{asset} Total")]
        return {"none": [whole], "only": lots}.get(self.lots, [whole, *lots])

    def cash_rows(self, account):
        rng, amount = self.rng, self.rng.choice([250.0, 500.0, 1000.0])
        rows = [self.money_row(amount, name=rng.choice(CASH_NAMES), account=account)]
        self.cash += amount
        if rng.random() < 0.3:
            fund = rng.choice([500.0, 2000.0])
            rows.append(self.row(name="ABCXX", text="MONEY MARKET", units=fund, price=1.0, value=fund, account=account))
            self.cash += fund
        if rng.random() < 0.3:
            rows.append(self.money_row(-50.0, name="Pending Activity", account=account))
            self.cash -= 50
        return rows

    def cash_table(self):
        amounts = [self.rng.choice([300.0, 700.0, 1000.0]) for _ in self.accounts]
        self.cash += sum(amounts)
        if self.cash_place == "figure":
            return [[self.rng.choice(["Total cash:", "Kontostand", "Cash"]), self.cash], ["Buying power", 9000.0]]
        if self.cash_place == "heading":
            return [["Account", "Cash balance", "Day's gain"], *([*pair, 3.0] for pair in zip(self.accounts, amounts))]
        rows = [["Cash", *pair] for pair in zip(self.accounts, amounts)]
        total = [["Total cash", "", self.cash]] * self.rng.randint(0, 1)
        return [["Cash & Equivalents"], ["Type", "Account", "Value"], *rows, *total]

    def trades(self):
        heading = self.rng.choice(
            [
                ["Trade Date", "Transaction Type", "Symbol", "Shares", "Price", "Net Amount"],
                ["Datum", "Art", "Symbol", "Stück", "Kurs", "Wert"],
                ["Nap", "Irány", "Papír", "Db", "Ár", "Összeg"],
            ]
        )
        kinds = self.rng.choice([["Buy", "Sell"], ["Kauf"], ["Vétel"]])
        some = self.rng.sample(self.purchases, self.rng.randint(1, len(self.purchases)))
        rows = [
            [day, self.rng.choice(kinds), name, size, PRICES[name], size * PRICES[name]] for name, size, day in some
        ]
        return [*[["Transactions"]] * self.rng.randint(0, 1), heading, *rows]

    def lot_table(self):
        rows = [[name, day, size, size * PRICES[name]] for name, size, day in self.purchases]
        return [*[["Tax lots"]] * self.rng.randint(0, 1), ["Symbol", "Acquired", "Quantity", "Value"], *rows]

    def dividends(self):
        return [["Dividends"], ["Symbol", "Pay date", "Amount"], *([name, "12/20/2025", 12.5] for name in self.units)]

    def orders(self):
        return [["Open orders"], ["Symbol", "Quantity", "Limit"], [self.rng.choice(list(PRICES)), 10.0, 20.0]]

    def allocation(self):
        rows = [["Stocks", self.invested], ["Cash", self.cash], ["Total", self.invested + self.cash]]
        return [["Asset class", "Market value"], *rows]

    def summary(self):
        return [["Account", "Net Account Value", "Total Gain $"], ["All", self.invested + self.cash, 120.0]]
