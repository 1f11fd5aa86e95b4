"""Units that headers and cells state. A percentage is scaled, and amounts must all be in one unit."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from knockon.support.errors import DataError
from knockon.support.wording import in_toml, quoted

_DOLLARS = "USD AUD CAD NZD SGD HKD MXN ARS CLP COP BRL"
_CODES = f"{_DOLLARS} EUR GBP CHF JPY CNY INR KRW SEK NOK DKK PLN CZK HUF RON BGN RUB ZAR TRY IDR THB ILS"
_SIGNS = {"US$": "USD", "R$": "BRL", "A$": "AUD", "C$": "CAD", "$": _DOLLARS, "€": "EUR", "£": "GBP", "¥": "JPY CNY",
          "₹": "INR", "₩": "KRW"}  # fmt: skip
CURRENCY = "|".join([*map(re.escape, _SIGNS), *_CODES.split()])

PERCENT = r"[%‱]|\d\s*(?i:bps?)\)?\s*$"  # a cell in percent or in basis points

_CURRENCIES = {
    word.casefold(): frozenset(codes.split())
    for word, codes in {**{code: code for code in _CODES.split()}, **_SIGNS, "euro": "EUR", "euros": "EUR",
                        "dollars": _DOLLARS, "reais": "BRL"}.items()
}  # fmt: skip
_SIZES = {
    **dict.fromkeys(["thousand", "thousands", "thous", "ths", "th", "tsd", "000", "000s", "milhares", "miles"], 1e3),
    **dict.fromkeys(["million", "millions", "mn", "mln", "mio", "mill", "milhões", "milhoes", "millones"], 1e6),
    **dict.fromkeys(["billion", "billions", "bn", "bln", "mrd", "milliards", "bilhões", "bilhoes"], 1e9),
    **dict.fromkeys(["trillion", "trillions", "tn", "trn"], 1e12),
}
_BESIDE_A_CURRENCY = {"k": 1e3, "m": 1e6, "mm": 1e6, "b": 1e9}
_POWERS = {"%": -2, "pct": -2, "percent": -2, "percentage": -2, "cent": -2, "bp": -4, "bps": -4, "basis": -4}
_FILLERS = {"in", "of", "em", "de", "en", "per", "points", "mil", "p", "a"}
_UNIT_WORDS = {*_CURRENCIES, *_SIZES, *_BESIDE_A_CURRENCY, *_POWERS, *_FILLERS}
_FIGURE = re.compile(rf"\b[1-9][\d.,]*(%| ?({'|'.join(filter(str.isalpha, _SIZES))})\b)")  # "over 10%" is no unit
_JOINED = {"teur": "k eur", "keur": "k eur", "meur": "m eur", "kusd": "k usd", "musd": "m usd", "eurm": "m eur"}


class Unit(NamedTuple):
    power: int = 0  # of ten: -2 for percentages, and -4 for basis points
    size: float | None = None  # such as 1e6 for millions
    currencies: frozenset[str] = frozenset()  # those that it could be


class Stated(NamedTuple):
    """The unit of a column, and the words in a file that state it."""

    column: str
    place: str
    words: str
    unit: Unit
    in_frame: bool = False


def currency_unit(sign: str) -> Unit:
    return Unit(currencies=_CURRENCIES[sign.casefold()])


def stated_unit(labels: Iterable[str]) -> tuple[str, Unit] | None:
    """The first label that states a unit, in brackets or as its last words."""
    for label in labels:
        text = _FIGURE.sub("figure", re.sub(r"\b1[.,' ]?000\b", "000", label[:300].casefold()))
        brackets = [_words(inside) for inside in re.findall(r"[(\[]([^()\[\]]*)[)\]]", text)]
        if brackets in ([["k"]], [["m"]]):  # among other brackets, it is more likely a column's letter
            return label, Unit(size=_BESIDE_A_CURRENCY[brackets[0][0]])
        for words in (*brackets, _last_words(_words(text))):
            if (unit := _unit(words)) != Unit():
                return label, unit
        if "%" in text:
            return label, Unit(power=-2)
    return None


def is_unit(text: str) -> bool:
    """Whether a cell states a unit and nothing else, as in a row of units. TH and MN are countries."""
    words = _words(re.sub(r"\b1[.,' ]?000\b", "000", text[:300].casefold()))
    return set(words) <= _UNIT_WORDS and _unit(words) != Unit() and not re.fullmatch("(?!BP)[A-Z]{2}", text)


def _words(text: str) -> list[str]:
    words = re.findall(r"\b000s?\b|\d[\d.,]*|(?:\b(?:us|r|a|c))?\$|[^\W\d_]+|[%€£¥₹₩]", text)
    return [part for word in words for part in _JOINED.get(word, word).split()]


def _last_words(words: list[str]) -> list[str]:
    start = len(words)
    while start and words[start - 1] in _UNIT_WORDS:
        start -= 1
    return words[start:]


def _unit(words: Sequence[str]) -> Unit:
    if power := next((_POWERS[word] for word in words if word in _POWERS and _is_whole(word, words)), 0):
        return Unit(power=power)
    currencies = next((_CURRENCIES[word] for word in words if word in _CURRENCIES), frozenset[str]())
    sizes = _SIZES | (_BESIDE_A_CURRENCY if currencies else {}) | ({"mil": 1e3} if "BRL" in currencies else {})
    size = next((sizes[word] for word in words if word in sizes), None)
    if size is None and currencies and all(word in _CURRENCIES or word in ("in", "em", "en") for word in words):
        size = 1.0
    return Unit(size=size, currencies=currencies)


def _is_whole(word: str, words: Sequence[str]) -> bool:
    return {"cent": "per", "basis": "points"}.get(word, word) in words


def clash(one: Unit, other: Unit) -> str | None:
    if one.currencies and other.currencies and not one.currencies & other.currencies:
        return "two currencies"
    return "two units" if one.size and other.size and one.size != other.size else None


def or_scale(stated: Stated, factor: str) -> str:
    """The end of a remedy."""
    key = stated.column if re.fullmatch(r"[a-z_]+", stated.column) else in_toml(stated.column)
    file = stated.place.split(", row")[0]
    return f", or set scale = {{ {key} = {factor} }} in the entry of knockon.toml for {file}"


def refuse_mixed(stated: Sequence[Stated]) -> None:
    seen: list[Stated] = []
    for second in {each.unit: each for each in reversed(stated)}.values():
        for first in seen:
            if not (problem := clash(first.unit, second.unit)):
                continue
            earlier, later = sorted((first, second), key=stated.index)
            factor = f"{later.unit.size / earlier.unit.size:g}" if later.unit.size and earlier.unit.size else "..."
            remedy = "Convert one of them"
            columns = {(each.column, each.place.split(", row")[0]) for each in (earlier, later)}
            if len(columns) > 1 and not (earlier.in_frame or later.in_frame):
                factor = factor if problem == "two units" else "..."
                remedy += or_scale(later, factor)
            raise DataError(
                f"{earlier.place} has {quoted(earlier.words)}, but {later.place} has {quoted(later.words)}: the "
                f"amounts are in {problem}. {remedy}."
            )
        seen.append(second)
