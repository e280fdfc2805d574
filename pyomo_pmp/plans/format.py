"""The keys of a plan, and reading its TOML. docs/plans.md describes the format."""

import re
import tomllib
import unicodedata
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NamedTuple

from ..basics.errors import DataError
from ..files.asset_tables import ENDINGS
from ..files.disk import PathLike, decode, read_bytes
from ..model.labelled import kind_name
from ..model.rules import FIRST_RULES, RULES
from ..model.rules.arguments import marked

FORMAT = 2  # the latest. A plan is written in the earliest format that has all its keys.
SUFFIX = ".toml"
_LARGEST_PLAN = 10_000_000  # bytes

Settings = dict[str, Any]  # by dotted key, such as "portfolio.cash". "objective" is a table, and "rule" a list of them.


class Key(NamedTuple):
    """A key's TOML types, and how `init` explains it. One without an example is written only if it is set."""

    types: tuple[type, ...]
    comment: str
    example: Any = None
    since: int = 1  # the format that brought it


_NUMBER = (int, float)
_BY_ASSET = (int, float, dict)
_TYPE_NAMES = {int: "a number", float: "a number", str: "text in quotes", list: "a list", dict: "a table"}
_TYPE_NAMES |= {bool: "true or false"}
KEYS = {
    "format": Key((int,), "the version of this file's format"),
    "prices": Key((str, list), "a price file, or a list of them"),
    "assets": Key((list, str), "use only these"),
    "exclude": Key((list, str), "assets to leave out", []),
    "benchmark": Key(
        (str, dict), "a column of the prices, which is not traded; or weights, as a table or a file", since=2
    ),
    "rows_per_year": Key(_NUMBER, "52 for weekly prices, 12 for monthly, 252 for daily"),
    "stage": Key((str, int), 'the time between trades; also "13 weeks", or a number of rows'),
    "stages": Key((int,), "how many of them to look ahead"),
    "price_file.column": Key((str,), "the heading of the price"),
    "price_file.returns": Key((str,), "the file holds returns: percent, fraction or gross"),
    "price_file.table": Key((int,), "which of several tables or sheets"),
    "price_file.dayfirst": Key((bool,), "whether 01/02/2024 is 1 February"),
    "price_file.decimal": Key((str,), "the decimal mark"),
    "price_file.encoding": Key((str,), "the text's encoding"),
    "price_file.scale": Key(_BY_ASSET, "multiplies the prices: 0.01 for pence; or a table by asset", since=2),
    "portfolio.cash": Key(_NUMBER, "besides any cash in the holdings", 10_000),
    "portfolio.holdings": Key((str, dict), "a broker's export, or a table of units by asset", "holdings.csv"),
    "portfolio.cost": Key(_BY_ASSET, "the share of a trade that is lost; or a table by asset"),
    "portfolio.buy_cost": Key(_BY_ASSET, "the same, for purchases alone"),
    "portfolio.sell_cost": Key(_BY_ASSET, "the same, for sales alone"),
    "portfolio.yearly_rate": Key(_NUMBER, "interest on cash", 0.02),
    "portfolio.cash_flow": Key((int, float, list), "paid in (+) or out (-) after each stage; or a list by stage", -500),
    "portfolio.max_weight": Key(_BY_ASSET, "the largest share of wealth in one asset; or a table by asset", 0.3),
    "holdings_file.units": Key((str, list), "the heading of the units, or several to add up"),
    "holdings_file.values": Key((str,), "the heading of the values"),
    "holdings_file.table": Key((int, list), "which of several tables or sheets hold the positions"),
    "holdings_file.cash_rows": Key((list, str), "further rows that are cash", since=2),
    "holdings_file.rename": Key((dict,), "the price file's name for each of the broker's", since=2),
    "holdings_file.ignore": Key((list, str), "rows to leave aside", since=2),
    "holdings_file.subtotals": Key((bool,), "whether a row that equals the sum of others repeats them", since=2),
    "holdings_file.strict": Key((bool,), "whether unlike prices, currencies or totals are errors", since=2),
    "holdings_file.decimal": Key((str,), "the decimal mark"),
    "holdings_file.encoding": Key((str,), "the text's encoding"),
    "objective": Key((dict,), ""),
    "rule": Key((list,), ""),
    "scenarios.expected_returns": Key((str, dict), 'or "historical", or a table of yearly returns by asset'),
    "scenarios.covariance": Key((str,), '"historical", "shrunk", or a file with a yearly covariance', since=2),
    "scenarios.sampling": Key((str,), 'or the noisier "moment-matched" or "historical"', "antithetic"),
    "scenarios.branching": Key((list,), "branches at each stage; by default they suit the number of assets"),
    "scenarios.lookback": Key((int,), "use only this many of the latest rows", 156),
    "scenarios.seed": Key((int,), "seeds the tree's draws", 0),
    "factor_model.loadings": Key((str,), "a file with a row for each asset and a column for each factor", since=2),
    "factor_model.factors": Key((str, list), "a file with their yearly covariance, or their variances", since=2),
    "factor_model.specific": Key((str, *_BY_ASSET), "by asset, or in a file: the yearly specific variance", since=2),
    "orders.lot": Key(_BY_ASSET, "trade multiples of this many units; or a table by asset", 1),
}
SECTIONS = list(dict.fromkeys(key.partition(".")[0] for key in KEYS if "." in key))
_MAY_NAME_TABLES = {"benchmark", "scenarios.covariance", *(key for key in KEYS if key.startswith("factor_model."))}
_MAY_NAME_TABLES |= {name for rule in RULES for name in marked(rule, "by_asset")}


def names_file(value: Any) -> bool:
    """Tell the name of a file from that of a column, or from a word such as "shrunk"."""
    return isinstance(value, str) and value.lower().endswith(ENDINGS)


def earliest_format(settings: Settings) -> int:
    has_lists = any(isinstance(settings.get(f"holdings_file.{name}"), list) for name in ("units", "table"))
    first_kinds = {kind_name(rule).replace("_", "-") for rule in FIRST_RULES}
    has_later_rules = any(table["kind"].replace("_", "-") not in first_kinds for table in settings.get("rule", []))
    return max([1 + (has_lists or has_later_rules), *(KEYS[key].since for key in settings if key in KEYS)])


def load(path: PathLike) -> Settings:
    """Return a plan's settings, with keys and types checked, and with its files found from the plan's folder."""
    text = unicodedata.normalize("NFC", decode(read_bytes(path, _LARGEST_PLAN), path)[0])
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise _syntax_error(path, text, str(error)) from None
    try:
        settings = _checked(document)
        folder, files = Path(path).parent, settings["prices"]
        settings["prices"] = [
            _found("prices", name, folder) for name in (files if isinstance(files, list) else [files])
        ]
        if isinstance(export := settings.get("portfolio.holdings"), str):
            settings["portfolio.holdings"] = _found("portfolio.holdings", export, folder)
        for table in (settings, *(each for each in settings.get("rule", []) if isinstance(each, dict))):
            for key, value in table.items():
                if key in _MAY_NAME_TABLES and names_file(value):
                    table[key] = _found(key, value, folder)
                elif table is not settings and isinstance(value, dict):
                    table[key] = _by_asset(value)
    except DataError as error:
        raise DataError(f"{path}: {error}") from None
    return settings


def _syntax_error(path: PathLike, text: str, cause: str) -> DataError:
    if not (place := re.search(r" \(at line (\d+), column \d+\)", cause)):
        return DataError(f"{path}: not valid TOML: {cause}")
    line = text.split("\n")[int(place[1]) - 1].strip()
    hints = {
        r"\\": "Write paths with /, or in single quotes.",
        "[“”„‘’]": 'Use straight quotes: ".',
        "\N{NO-BREAK SPACE}": "It has a no-break space, as text pasted from the web may. Type the spaces again.",
        r"\d\s*%": "Write shares as fractions: 0.02 for 2%.",
        r"=\s*-?\d+,\d": "Write numbers with a decimal point and no commas: 10000.5.",
        r"=\s*(?!true|false)[^\W\d]": "Text needs quotes.",
    }
    hint = next((f" {advice}" for pattern, advice in hints.items() if re.search(pattern, line.partition("#")[0])), "")
    return DataError(f"{path}, line {place[1]}: {cause[: place.start()]}, in {line[:60]!r}.{hint}")


def _checked(document: dict[str, Any]) -> Settings:
    if isinstance(version := document.get("format", FORMAT), int) and not 1 <= version <= FORMAT:
        raise DataError(f"this plan has format {version}; this release reads 1 to {FORMAT}. Upgrade it.")
    settings: Settings = {}
    for name, value in document.items():
        if name not in SECTIONS:
            settings[name] = [value] if name == "rule" and isinstance(value, dict) else value
        elif isinstance(value, dict):
            settings |= {f"{name}.{key}": each for key, each in value.items()}
        else:
            raise DataError(f"{name} must be a section, written [{name}]; got {value!r}")
    for key, value in settings.items():
        if key not in KEYS:
            raise _unknown_key(key)
        if type(value) not in (types := KEYS[key].types):
            names = dict.fromkeys(
                "a whole number" if kind is int and float not in types else _TYPE_NAMES[kind] for kind in types
            )
            raise DataError(f"{key} must be {' or '.join(names)}; got {value!r}")
        if isinstance(value, dict) and key != "objective":
            settings[key] = _by_asset(value)
    if not settings.get("prices"):
        raise DataError('the key prices is missing. Put a line such as prices = "prices.csv" at the top.')
    return settings


def _unknown_key(key: str) -> DataError:
    section, _, name = key.rpartition(".")
    beside = [known.rpartition(".")[2] for known in KEYS if known.rpartition(".")[0] == section]
    beside += SECTIONS * (not section)
    if home := home_of(name):
        return DataError(f"{key} is in the wrong place. {home}")
    close = get_close_matches(name.lower(), beside, n=1) or [
        known for known in beside if known in name or name in known
    ]
    hint = f"Did you mean {close[0]!r}?" if close else f"The keys here are {', '.join(beside)}."
    return DataError(f"{key} is not a key of a plan. {hint}")


def home_of(name: str) -> str | None:
    """Say where the key `name` belongs. In TOML, a line belongs to the last [section] above it."""
    homes = [known.rpartition(".")[0] for known in KEYS if known.rpartition(".")[2] == name]
    if not homes:
        return None
    return f"Put {name} under [{homes[0]}]." if homes[0] else f"Put {name} at the top, above the first [section]."


def _by_asset(table: dict[str, Any]) -> dict[str, Any]:
    """TOML reads a bare ENI.MI as a table ENI with a key MI."""
    flat: dict[str, Any] = {}
    for name, value in table.items():
        inner = _by_asset(value) if isinstance(value, dict) else None
        flat |= {f"{name}.{rest}": each for rest, each in inner.items()} if inner else {name: value}
    return flat


def _found(key: str, name: Any, folder: Path) -> str:
    if not isinstance(name, str) or not name:
        raise DataError(f"{key} must name files; got {name!r}")
    if re.search(r"[\x00-\x1f]", name):
        raise DataError(
            f"{key} is {name!r}: TOML reads a backslash as an escape. Write paths with /, or in single quotes."
        )
    return str(folder / name.replace("\\", "/"))
