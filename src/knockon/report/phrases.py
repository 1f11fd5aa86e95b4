"""Numbers and findings in words."""

import math
import re
from collections.abc import Sequence

import polars as pl

from knockon.models.choices import kind_in
from knockon.models.rules import DIFFERENTIAL
from knockon.report.parts import When, first
from knockon.results.result import Result
from knockon.support.wording import counted, listed, printable
from knockon.system.schema import BANK, FIRM, FUND
from knockon.system.units import CURRENCY, is_unit, stated_unit

RISK_UNIT = "weighted mean stress"
NOUNS = (BANK, FIRM, FUND, "insurer")
_LONGEST_NAME = 80
_SIZES = {"trillion": 1e12, "billion": 1e9, "million": 1e6}
_NO_UNIT = "the data's currency"


def number(value: object) -> str:
    """For tables: four significant digits, or whole units for an amount."""
    if value is None:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, int | float):
        return str(value)
    if isinstance(value, int) or value == 0 or 1000 <= abs(value) < 1e15:
        return f"{value + 0:,.0f}"
    return f"{value:#.4g}".rstrip(".") if 1e-4 <= abs(value) < 1000 else f"{value:.2e}"


def money(result: Result, amount: float) -> str:
    return amount_in(result.options.get("unit"), amount)


def amount_in(unit: object, amount: float) -> str:
    return f"{number(amount)} {unit}" if unit else number(amount)


def rounded(unit: str | None, amount: float) -> str:
    """To three digits, and in words where the unit is known: "EUR 1.49 trillion" for 1,493,210 in EUR million."""
    said = stated_unit([unit]) if unit and is_unit(unit) else None
    if said is None or said[1].power or not unit:
        return f"{three_digits(amount)} {unit}" if unit else three_digits(amount)
    sign = re.search(CURRENCY, unit)
    currency = sign[0] if sign else next(iter(said[1].currencies)) if len(said[1].currencies) == 1 else ""
    whole = float(f"{abs(amount) * (said[1].size or 1):.3g}")
    size, word = next(((size, f" {word}") for word, size in _SIZES.items() if whole >= size), (1, ""))
    return f"{'−' * (amount < 0)}{currency}{' ' * currency.isalpha()}{three_digits(whole / size)}{word}"


def three_digits(amount: float) -> str:
    if amount and not 1e-4 <= abs(amount) < 1e15:
        return f"{amount:.2e}"
    return f"{float(f'{amount:.3g}') + 0:,.6f}".rstrip("0").rstrip(".").replace("-", "−")


def in_unit(result: Result, title: str) -> str:
    """For an axis."""
    return f"{title} ({result.options.get('unit') or _NO_UNIT})"


def mean_count(count: float) -> str:
    return f"{count:,.0f}" if count == round(count) else number(count)


def percent(share: float) -> str:
    if share == 0 or not math.isfinite(share):
        return f"{abs(share):.0%}"
    if abs(share) < 1e-6:
        return f"{100 * share:.1e}%"
    return f"{share:,.{max(1 if abs(share) < 1 else 0, 1 - math.floor(math.log10(abs(100 * share))))}%}"


def as_ratio(share: float, places: int = 2) -> str:
    return f"{share + 0:,.{places}%}".replace("-", "−")


def with_places(*shares: float) -> list[str]:
    """Ratios, with a second decimal if one would hide a difference."""
    places = 1 if len({as_ratio(share, 1) for share in shares}) == len(set(shares)) else 2
    return [as_ratio(share, places) for share in shares]


def short(name: str) -> str:
    """Enough for a sentence."""
    name = " ".join(printable(name).split())
    return name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 1]}…"


def plural(layer: str) -> str:
    return f"{layer}s" if layer in NOUNS else f"the {layer} layer"


def noun(layer: str) -> str:
    """For a reader who knows nothing of layers."""
    return layer if layer in NOUNS else "institution"


def agents_of(layers: Sequence[str]) -> str:
    """What to call one agent of a system with these layers."""
    return layers[0] if len(layers) == 1 and layers[0] in NOUNS else "agent"


def kind_of_shock(result: Result) -> str:
    """What a ranking does to each agent or group in turn."""
    level = result.options.get("level", 1)
    return "default" if level == 1 else f"loss of {100 * level:g}%"


def shock_to(result: Result, who: str) -> str:
    """To open a sentence."""
    return (
        f"The default of {who}"
        if kind_of_shock(result) == "default"
        else f"A {kind_of_shock(result)} of the buffer of {who}"
    )


def buffers_in_words(result: Result) -> str:
    used = {layer: column for layer, column in (result.options.get("buffer") or {}).items() if column}
    if not (parts := [f"{column} for {plural(layer)}" for layer, column in used.items()]):
        return ""
    scale = result.options.get("buffer_scale", 1)
    times = "" if scale == 1 else f", times {scale:g}"
    return f"A buffer is what can be lost before default: {listed(parts, most=4)}{times}."


def tied(values: pl.Series, top: float) -> str:
    """To follow the name of whoever has the `top` value."""
    others = int(((values - top).abs() <= 1e-9 * abs(top)).sum()) - 1
    return f" (tied with {counted(others, 'other')})" if others > 0 else ""


def instability(result: Result, date: When) -> str | None:
    """The statement that heads any output on an unstable system. A study's summary has plainer words."""
    summary, kind = result.tables.get("summary"), kind_in(result.options)
    if summary is None or kind is None or kind.rule is not DIFFERENTIAL:
        return None
    if row := first(summary.filter(stable=False), date):
        opening = (
            f"The system is unstable: its spectral radius is {row['spectral_radius']:.3f}, "
            "and stability needs less than 1."
        )
        driven = f"It is driven by {row['drivers']}."
        if result.options["rounds"]:
            return (
                f"{opening} {driven} These figures stop at round {result.options['rounds']}; "
                "stress would go on growing."
            )
        return (
            f"{opening} Any shock that reaches the unstable part, however small, ends in the same collapse, so those "
            f"scenarios nearly tie. {driven} To tell scenarios apart, stop early with --rounds, assume some "
            "--recovery, or read the column first_round."
        )
    return None
