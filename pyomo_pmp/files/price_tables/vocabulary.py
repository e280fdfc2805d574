"""What column headings mean, in the languages of the common download sites."""

import re

from .dates import fold


def key(heading: str) -> str:
    """Reduce a heading to its letters, less any remark in brackets."""
    return re.sub("[^a-z]", "", re.sub(r"\(.*?\)", "", fold(heading).replace("ß", "ss")))


ADJUSTED = frozenset(
    "adjclose adjustedclose closeadj closeadjusted adjusted adjprice adjustedprice closeadjust".split()
)
CLOSE = tuple(
    "close closeprice closingprice closelast closing last lastprice pxlast schlusskurs schluss zuletzt letzter chiusura "
    "ultimo cloture dernier cierre zamkniecie slot price prezzo kurs preis prix cours precio nav prc value".split()
)
VOLUME = frozenset(
    "volume vol volumen volumi wolumen adjvolume turnover umsatz stuck openint openinterest dividends dividend divcash "
    "dividendamount stocksplits splitfactor splitcoefficient capitalgains marketcap change changepercent chg var "
    "variazione variation".split()
)
OTHER_FIELDS = VOLUME | frozenset(
    "open high low adjopen adjhigh adjlow vwap bid ask prevclose erster eroffnung hoch tief tageshoch tagestief apertura "
    "massimo minimo maximo ouverture ouv haut bas plushaut plusbas otwarcie najwyzszy najnizszy".split()
)
FIELDS = ADJUSTED | frozenset(CLOSE) | OTHER_FIELDS
DATE = frozenset(
    "date dates data datum fecha day time datetime timestamp period week month year tradedate".split()
)
SYMBOL = (
    "ticker",
    "symbol",
    "symbols",
    "asset",
    "tic",
    "code",
    "stock",
    "security",
    "isin",
    "permno",
    "name",
    "variable",
)
