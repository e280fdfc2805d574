"""What the headings and labels of an export mean, in the price reader's languages and in Dutch."""

import re
from functools import lru_cache

from ..price_tables.dates import fold
from ..price_tables.numbers import is_currency


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Headings, with their words joined. These three are in order of preference.
UNITS = tuple(
    "quantity qty units shares sharequantity stuck stueck stuckzahl stk anzahl stucknominal stucknominale stucknom "  # noqa: SIM905
    "bestand menge quantita qta quantite qte cantidad titulos participaciones aantal stuks ilosc liczba nominal "
    "nominale nennwert facevalue parvalue antal antall volym maara quantidade "
    "保有株数 保有数量 数量 position holding holdings".split()
)
VALUES = tuple(
    "marketvalue mktvalue mktval marketval currentvalue curval presentvalue positionvalue holdingvalue value "  # noqa: SIM905
    "totalvalue valuation marktwert kurswert wert gesamtwert controvalore valoremercato valore valorisation "
    "valeurmarche valeur valormercado valoracion valor marktwaarde waarde wartoscrynkowa wartosc "
    "marknadsvarde varde markedsverdi verdi markedsværdi værdi markkinaarvo arvo valoratualizado 評価額".split()
)
NAMES = tuple(
    "ticker symbol symbols symbool simbolo symbole tic code epic isin wkn cusip sedol asset stock security "  # noqa: SIM905
    "instrument investment fund holding product name description bezeichnung wertpapier wertpapiername titolo "
    "nome libelle nom nombre naam nazwa issuer".split()
)
_LINKS = _set("of in the de di del du la van and und e et y en i s")
_PLAIN = _LINKS | _set(
    "no nr number held owned total totale totaal gesamt current ending closing latest aktuell aktueller aktuelle akt "
    "attuale actuelle actual huidige base local lokale account currency"
)
FREE = _set("free available avail frei verfugbar disponibile disponible vrij dostepne dostepna")
PLEDGED = _set(
    "reserved pledged pledge blocked locked collateral discrepant unsettled lent gesperrt verpfandet vincolata "
    "bloccata bloquee bloqueada geblokkeerd zablokowane"
)
PRICE = _set("price prc last close closing ltp nav kurs prezzo zo cours precio koers slotkoers cena quote")
AMOUNT = _set("amount balance betrag saldo importo montant solde importe bedrag kwota")
COST = _set("cost costs basis book paid purchase kaufwert kaufkurs einstandswert einstandskurs carico revient coste")
# An amount under one of these words is not what is held today.
NOT_HELD = COST | _set(
    "% percent pct weight allocation average avg invested gain gains loss profit pl pnl return change chg diff var "
    "yield income interest dividend dividends fee fees tax prior previous starting beginning opening power withdrawal "
    "withdraw limit margin flow flows deposits withdrawals target date rate per term einstand gewinn verlust "
    "entwicklung medio variazione achat winst"
)
ACCRUED = _set("accrued accrual accruals stuckzinsen rateo couru opgelopen")
ACCOUNT = _set("account acct portfolio depot konto conto compte cuenta rekening owner")
CURRENCY = _set("currency ccy wahrung valuta devise divisa")
DESCRIPTIVE = CURRENCY | _set(
    "type class category sector underlying benchmark exchange market rating recommendation term typ mercato strumento"
)

_CASH = _set(
    "cash fcash bargeld barbestand barmittel guthaben kontoguthaben kontostand kontosaldo liquiditat liquide "
    "verrechnungskonto tagesgeld liquidita contanti liquidites especes tresorerie efectivo liquidez gotowka "
    "pieniezne contanten kas kasgeld geldrekening liquiditeiten saldo solde likvida kontanter kateinen"
)
_BESIDE_CASH = _LINKS | _set(
    "balance balances account equivalents equivalent investments alternatives money market fund funds ftx ending "
    "closing core current net uninvested holdings position on hand at bank us dollar dollars euro mittel middelen "
    "conto medel corrente compte cuenta srodki value amount credit"
)
_USABLE = FREE | _set("settled to for invest trade trading verfugbares verfugbarer vrije")
_CASH_FUND = re.compile(
    r"\b(money (market|mkt|fund|accounts?)|direct deposit|mmkt|mmf|sweep|"
    r"settlement fund|pending activity|core position|cash reserves?|fcash|"
    r"bank deposits?|deposit program|geldmarkt\w*|monetari[oa]|monetaire|rynku pienieznego)\b"
)
_TOTAL = _set(
    "total totals subtotal sum summary combined consolidated all summe zwischensumme gesamt gesamtsumme totale "
    "subtotale totaal subtotaal suma razem"
)
_WHOLE = _set("depotwert gesamtwert depotgesamtwert gesamtvermogen portfoliowert portefeuillewaarde patrimonio nav")
_WORTH = _set("value worth liquidation liquidating wert valore controvalore valeur valorisation valor waarde wartosc")
_BESIDE_TOTAL = _LINKS | _set(
    "grand sub sous net account accounts portfolio positions holdings asset assets market current present ending "
    "closing depot portafoglio portefeuille cartera general generale"
)
_CLASSES = _set(
    "equity equities stock stocks shares bond bonds fixed income fund funds mutual etf etfs securities investments "
    "options other aktien anleihen fonds renten wertpapiere azioni obbligazioni fondi titoli actions obligations "
    "acciones bonos aandelen obligaties akcje obligacje"
)
LOT = _set("lot lots taxlot tranche lotto")
ACQUIRED = _set("acquired acquisition purchase purchased bought open opened trade lot kaufdatum acquisto achat")
SOLD = _set("sell sold sld sale closed unvested verkauf vendita vente venta verkoop sprzedaz")
_TRADES = SOLD | _set(
    "buy bought bot purchase dividend reinvestment reinvest deposit withdrawal transfer kauf dividende acquisto "
    "achat compra koop aankoop kupno"
)
_TRADE_HEADING = re.compile(
    r"(transaction|trans|activity|order) (type|code|date|id|status)|settle(ment)? date|proceeds$|date sold|sale date|"
    r"(date )?closed( date)?$|limit price|buchungstag|transaktionsart|data operazione"
)
_OTHER_TITLE = re.compile(
    r"\b(trades|transactions?|activity|orders|history|closed|sold|realized|realised|dividends|accruals|transfers|"
    r"gains|rates|performance|watch ?list|lots|pending|umsatze|transaktionen|movimenti|operazioni|mouvements|"
    r"movimientos|transacties|transakcje)\b"
)
_DERIVATIVES = _set("call put option options opt future futures fut warrant cfd optionsschein")
SCALED = re.compile(r"(?i)(?<![\d.,])000s?\b|\b(thousands|millions|tsd|mio|mln|[tk](eur|usd|chf))\b|[$€£] ?[km]\b")
_SIGNS = {"$": _set("USD CAD AUD HKD BRL"), "¥": _set("JPY CNY"), "₹": _set("INR")}
POSITIONS = _set("positions holdings portfolio posizioni portafoglio positionen posities")
BOND = re.compile(
    r"\d ?%|\b(bond\w*|notes?|nts?|treas\w*|gilts?|bills?|fixed income|cds?|btp|cct|bund|oat|anleihen?|renten|"
    r"obbligazion[ei]|obligat\w+|obligacj\w+|bonos?|nominale?|nennwert|face value|par value)\b"
)
PENCE = re.compile(r"£|\b(GB[PXp]|[Pp]ence|ZA[Cc]|ILA|LSE|cents)\b|\(p\)|\dp\b|\.L\b")


@lru_cache(maxsize=65536)
def words(text: str) -> tuple[str, ...]:
    """Return the words in lower case, without accents, numbers or currencies."""
    parts = re.findall(r"[^\W\d_]+|%", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text[:200]))
    return tuple(fold(part).replace("ß", "ss") for part in parts if part == "%" or not is_currency(part))


def has(text: str, vocabulary: frozenset[str]) -> bool:
    return not vocabulary.isdisjoint(words(text))


def currencies(text: str) -> set[str]:
    signs = {"$": "USD", "€": "EUR", "£": "GBP"}
    return {signs.get(part, part) for part in re.findall(r"\b[A-Z]{3}\b|[$€£¥₹]", text) if is_currency(part)}


def possible_currencies(text: str) -> set[str]:
    """A sign stands for several currencies. Pence count as pounds, since only prices are given in them."""
    signs = (_SIGNS[sign] for sign in _SIGNS if sign in text)
    return (currencies(re.sub("GB[Xp]", "GBP", text)) - _SIGNS.keys()).union(*signs)


def rank(heading: str, known: tuple[str, ...]) -> int | None:
    """Return the place in `known` of a heading such as "Qty (Quantity)" or "Current value in EUR"."""
    if has(heading, NOT_HELD | FREE | PLEDGED):
        return None
    found = words(re.sub(r"\(.*?\)", "", heading))
    core = [word for word in found if word not in _PLAIN]
    spellings = ["".join(found), "".join(core), *(core if set(core) <= set(known) else ())]
    return next((known.index(each) for each in spellings if each in known), None)


def name_rank(heading: str) -> int | None:
    if has(heading, ACCOUNT | DESCRIPTIVE):
        return None
    return min((NAMES.index(word) for word in words(heading) if word in NAMES), default=None)


def is_quantity(heading: str) -> bool:
    """Whether a heading counts units of some kind, such as "Quantity pledged (margin)" or "T1 qty"."""
    found = set(words(heading)) - {"margin"}
    is_other = found & (NOT_HELD | PRICE | _WORTH | AMOUNT | _CASH)
    return not is_other and bool(found & set(UNITS[:-3]) or (found and found <= FREE | PLEDGED))


def is_cash(label: str) -> bool:
    return has(label, _CASH) and set(words(label)) <= _CASH | _BESIDE_CASH | _USABLE | _TOTAL


def is_usable_cash(label: str) -> bool:
    """Such as "Settled cash" or "Available to invest", which may be only a part of the cash."""
    return has(label, _USABLE - {"to", "for"}) and (is_cash(label) or words(label) == ("available", "to", "invest"))


def mentions_cash(label: str) -> bool:
    return has(label, _CASH) and not has(label, NOT_HELD)


def is_debt(label: str) -> bool:
    return has(label, _set("margin debit loan")) and has(label, AMOUNT) and not has(label, NOT_HELD - {"margin"})


def is_cash_fund(text: str) -> bool:
    """In the United States, the tickers of money-market funds have five letters and end in XX."""
    return bool(_CASH_FUND.search(" ".join(words(text))) or re.fullmatch(r"[A-Z]{3}XX\**|CORE\*\*", text))


def mentions_total(label: str) -> bool:
    return has(label, _TOTAL | _WHOLE)


def is_total(label: str) -> bool:
    """Whether a label says "total" and no more than of what. "Total SA" and "Total Bond Market Index" do not."""
    found = set(words(label))
    is_plain = found <= _TOTAL | _WHOLE | _WORTH | _BESIDE_TOTAL | _CLASSES
    is_plain &= "market" not in found or bool(found & _WORTH)
    return is_plain and bool(found & (_TOTAL | _WHOLE) or (found & _WORTH and found & _BESIDE_TOTAL - _LINKS))


def is_other_total(label: str) -> bool:
    """Such as "Total cost"."""
    return has(label, _TOTAL) and has(label, NOT_HELD) and set(words(label)) <= _TOTAL | NOT_HELD | _LINKS | _WORTH


def is_account_value(label: str) -> bool:
    """Such as "Net account value". A bare "Total" may be that of anything."""
    is_whole = has(label, _WHOLE | _WORTH | ACCOUNT | _set("assets portafoglio portefeuille cartera"))
    return is_whole and is_total(label) and not has(label, _CLASSES)


def is_asset_class(label: str) -> bool:
    return has(label, _CLASSES) and set(words(label)) <= _CLASSES | _LINKS


def without_total(label: str) -> str:
    """Return VTI for "VTI Total"."""
    return " ".join(part for part in label.split() if not has(part, _TOTAL) and part not in ("for", "-")).strip(":")


def is_derivative(kind: str) -> bool:
    return has(kind, _DERIVATIVES) and set(words(kind)) <= _DERIVATIVES


def is_trade_heading(heading: str) -> bool:
    return _TRADE_HEADING.match(" ".join(words(heading))) is not None


def is_trade(cell: str) -> bool:
    return len(words(cell)) <= 2 and has(cell, _TRADES) and not has(cell, _set("end wash")) and not is_cash_fund(cell)


def is_other_title(title: str) -> bool:
    """Whether a title announces something other than today's positions. A long text is a remark, not a title."""
    text = " ".join(words(title)).replace("closed end", "")
    if len(words(title)) > 6 or is_cash_fund(title):
        return False
    return bool(_OTHER_TITLE.search(text)) and (not has(title, POSITIONS) or has(text, _set("closed sold")))
