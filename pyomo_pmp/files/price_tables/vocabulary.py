"""What column headings mean, in the languages of the common download sites."""

import re

from .dates import fold


def key(heading: str) -> str:
    """Reduce a heading to its letters, less any remark in brackets."""
    text = fold(heading).replace("ß", "ss")
    found = re.sub("[^a-z]", "", re.sub(r"\(.*?\)", "", text))
    is_adjusted = re.search(r"(?<![a-z])(?<!not )adj", text) and re.sub("adj(usted)?", "", found) in CLOSE
    return "adjclose" if is_adjusted else found


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


ADJUSTED = frozenset(_words("adjclose adjustedclose closeadj closeadjusted adjusted adjprice adjustedprice"))
CLOSE = _words(  # in order of preference
    "close closeprice closingprice closelast closing last lastprice pxlast schlusskurs schluss zuletzt letzter "
    "chiusura ultimo cloture dernier cierre zamkniecie slot price prezzo kurs preis prix cours precio nav prc value"
)
RETURN = frozenset(_words("return returns logreturn logret simplereturn dailyreturn pctchange rendite rendimento"))
VOLUME = RETURN | frozenset(
    _words(
        "volume vol volumen volumi wolumen adjvolume turnover umsatz stuck openint openinterest dividends dividend "
        "divcash dividendamount stocksplits splitfactor splitcoefficient capitalgains marketcap change changepercent "
        "chg var variazione variation"
    )
)
OTHER_FIELDS = VOLUME | frozenset(
    _words(
        "openprice highprice lowprice "
        "open high low adjopen adjhigh adjlow vwap bid ask prevclose erster eroffnung hoch tief tageshoch tagestief "
        "apertura massimo minimo maximo ouverture ouv haut bas plushaut plusbas otwarcie najwyzszy najnizszy"
    )
)
FIELDS = ADJUSTED | frozenset(CLOSE) | OTHER_FIELDS
DATE = frozenset(
    _words("date dates data datum fecha day time datetime timestamp period week month year tradedate yearmonthday")
)
SYMBOL = _words("ticker symbol symbols asset tic code stock security isin permno name variable")
