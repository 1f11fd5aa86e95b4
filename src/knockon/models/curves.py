"""Interest rates, the shifts that users apply to them, and what that does to a trading book."""

import datetime as dt
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from knockon.engine.core.kernel import Floats, Ints
from knockon.models.balances import named_agents
from knockon.models.network import Network
from knockon.support.errors import DataError, OptionError
from knockon.support.kinds import Book
from knockon.support.wording import Remarks, did_you_mean, quoted
from knockon.system.dates import maturity_years
from knockon.system.schema import FIRM
from knockon.system.snapshot import Snapshot

_SHORT_END_YEARS = 4
_NELSON_SIEGEL_YEARS = 1 / (12 * 0.0609)  # Diebold and Li (2006)
_SIZE = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(%|bps?)")


def _short_end(years: Floats) -> Floats:
    return np.exp(-years / _SHORT_END_YEARS)


def _slope(years: Floats) -> Floats:
    scaled = np.maximum(years, 1e-12) / _NELSON_SIEGEL_YEARS
    return -np.expm1(-scaled) / scaled


# The loading of each of a shape's sizes, at each maturity.
SHAPES: dict[str, Callable[[Floats], tuple[Floats | float, ...]]] = {
    "parallel": lambda years: (1.0,),
    "short": lambda years: (_short_end(years),),
    "level": lambda years: (1.0,),
    "slope": lambda years: (_slope(years),),
    "curvature": lambda years: (_slope(years) - np.exp(-years / _NELSON_SIEGEL_YEARS),),
    "steepener": lambda years: (-0.65 * _short_end(years), 0.9 * (1 - _short_end(years))),
    "flattener": lambda years: (0.8 * _short_end(years), -0.6 * (1 - _short_end(years))),
}

Terms = tuple[tuple[str, tuple[tuple[float, str], ...]], ...]  # shapes, each with its sizes and their units


@dataclass(frozen=True)
class Shift:
    name: str
    terms: Terms = ()
    curve: pl.DataFrame | None = None

    def stressed(self, years: Floats, rates: Floats, date: dt.date | None) -> Floats:
        if self.curve is not None:
            curve = self.curve.filter(pl.col("date") == date) if "date" in self.curve.columns and date else self.curve
            return interpolate(curve, years, f"{self.name} at {date}" if date else self.name, Remarks())
        stressed = rates.copy()  # a relative shift is of a rate's size, so that + is a rise below 0 too
        for shape, sizes in self.terms:
            for loading, (size, unit) in zip(SHAPES[shape](years), sizes, strict=True):
                stressed += loading * (np.abs(rates) * size / 100 if unit == "%" else size / 10_000)
        if (stressed <= -1).any():
            raise OptionError(
                f"--shift {quoted(self.name)} takes a rate to {stressed.min():.0%}. It must stay above −100%."
            )
        return stressed

    @property
    def is_rise(self) -> bool:
        """Whether it lowers no rate. Steepeners and flatteners move the two ends apart."""
        sizes = [size for _, own in self.terms for size, _ in own]
        return any(sizes) and min(sizes) >= 0 and not {"steepener", "flattener"} & {shape for shape, _ in self.terms}

    @property
    def is_relative(self) -> bool:
        return any(unit == "%" for _, sizes in self.terms for _, unit in sizes)

    @property
    def opposite(self) -> Terms:
        return tuple((shape, tuple((-size, unit) for size, unit in sizes)) for shape, sizes in self.terms)


def parse_shifts(text: str) -> list[Shift]:
    """ "+10%", "short:+100bp", "level:50bp slope:-20bp", "steepener:S,L", or the six of "basel:P,S,L"."""
    text = re.sub(r"\s*([:,])\s*|\s+(?=%|bp)", r"\1", text.strip().replace("−", "-"))
    if parts := re.fullmatch(r"basel:\+?([^,]+),\+?([^,]+),\+?([^,]+)", text, re.IGNORECASE):
        parallel, short, long = parts.groups()
        six = (f"+{parallel}", f"-{parallel}", f"short:+{short}", f"short:-{short}")
        return [parse_shifts(one)[0] for one in (*six, f"steepener:{short},{long}", f"flattener:{short},{long}")]
    terms = []
    for term in text.lower().split() or [""]:
        shape, _, written = term.rpartition(":")
        if (shape := shape or "parallel") not in SHAPES:
            hint = did_you_mean(shape, SHAPES) or f" The shapes are {', '.join(SHAPES)} and basel:P,S,L."
            raise OptionError(f"--shift {quoted(text)}: there is no shape {quoted(shape)}.{hint}")
        sizes = [found for size in written.split(",") if (found := _SIZE.fullmatch(size))]
        if len(sizes) != written.count(",") + 1:
            raise OptionError(
                f"--shift {quoted(text)} needs a unit. +10% is relative, so 14.25% becomes 15.675%; "
                "+100bp is absolute, so it becomes 15.25%."
            )
        if len(sizes) != (needed := len(SHAPES[shape](np.ones(1)))):
            raise OptionError(f"--shift {quoted(text)}: give {shape} like {shape}:{','.join(['100bp'] * needed)}.")
        terms.append((shape, tuple((float(size[1]), size[2][:2]) for size in sizes)))
    return [Shift(text, tuple(terms))]


def parse_rate(given: str | float) -> float:
    text = str(given).strip().replace("−", "-")
    try:
        rate = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        rate = np.nan
    if not -1 < rate < (np.inf if text.endswith("%") else 1):
        raise OptionError(
            f"--rate {quoted(text)} is not clear. Write an annual rate above −100%, like 14.25% or 0.1425."
        )
    return rate


def in_years(maturities: pl.Series) -> Floats:
    years = {text: maturity_years(text) for text in maturities.unique()}
    return maturities.replace_strict(years, return_dtype=pl.Float64).to_numpy() if years else np.zeros(0)


def interpolate(curve: pl.DataFrame, years: Floats, name: str, remarks: Remarks) -> Floats:
    """Linear between maturities, and flat past the ends."""
    known = in_years(curve["maturity"])
    if len(known) == 0 or len(np.unique(known)) < len(known):
        raise DataError(
            f"{name} has {'a maturity twice' if len(known) else 'no rates'}. Give each one rate, or use --rate."
        )
    if len(years) and (years.min() < known.min() or years.max() > known.max()):
        remarks.note("Some positions lie past the ends of the curve, and take the rate of the nearest end.")
    return np.interp(years, np.sort(known), curve["rate"].to_numpy()[np.argsort(known)])


class Pricing(NamedTuple):
    rate: float | None  # for all maturities, in place of the curve
    book: Book

    def change(self, years: Floats, rates: Floats, stressed: Floats) -> Floats:
        """In the value of each amount, as a share of it."""
        if self.book == "bullet":
            return (rates - stressed) * _annuity(stressed, years)
        if self.book == "level":
            before = _annuity(rates, years)
            return np.divide(_annuity(stressed, years) - before, before, out=np.zeros(len(years)), where=years > 0)
        return np.expm1(years * (np.log1p(rates) - np.log1p(stressed)))


def _annuity(rates: Floats, years: Floats) -> Floats:
    """Today's value of 1 a year. At a rate of 0 it is the number of years."""
    return np.divide(-np.expm1(-years * np.log1p(rates)), rates, out=years.copy(), where=np.abs(rates) > 1e-200)


def book_gains(snapshot: Snapshot, shifts: list[Shift], pricing: Pricing, rows: Ints, remarks: Remarks) -> Floats:
    """Shifts × these of the snapshot's agents."""
    is_used = np.isin(snapshot.positions["agent"], rows)
    book, holder = snapshot.tables["trading_book"].frame.filter(is_used), snapshot.positions["agent"][is_used]
    years, amounts = in_years(book["maturity"]), book["net_exposure"].to_numpy()
    if pricing.rate is None:
        where = snapshot.tables["curve"].name + (f" at {snapshot.date}" if snapshot.date else "")
        rates = interpolate(snapshot.tables["curve"].frame, years, where, remarks)
    else:
        rates = np.full(len(years), pricing.rate)
    if (rates <= 0).any() and any(shift.is_relative for shift in shifts):
        remarks.warn(
            "Some rates are 0 or less. A relative shift is of a rate's size, so +10% takes −1% to −0.9% and leaves 0 "
            "as it is. A shift in basis points, such as +100bp, may mean more here."
        )
    changes = (pricing.change(years, rates, shift.stressed(years, rates, snapshot.date)) for shift in shifts)
    return np.array([np.bincount(holder, amounts * each, snapshot.agents.height)[rows] for each in changes], float)


class Gains(NamedTuple):
    holders: Ints
    of_holders: Floats  # shifts × them
    of_unbuffered: Floats  # shifts × the network's `unbuffered`


def gains(network: Network, shifts: list[Shift], pricing: Pricing) -> Gains:
    snapshot, remarks, weak = network.snapshot, network.remarks, network.unbuffered
    apart = np.zeros(0, np.int32) if weak is None else weak.rows
    holds = np.bincount(snapshot.positions["agent"], minlength=snapshot.agents.height)[network.rows] > 0
    for reason, ignored in (("firms start at 0", network.inside(FIRM)), ("they have no buffer", network.buffer == 0)):
        if (ignored := holds & ignored & ~network.failed).any():
            remarks.warn(f"The trading books of {named_agents(network.agents, ignored)} are not used, since {reason}.")
    holders = np.flatnonzero(holds & ~network.inside(FIRM) & (network.buffer > 0))
    found = book_gains(snapshot, shifts, pricing, np.concatenate([network.rows[holders], apart]), remarks)
    return Gains(holders, found[:, : len(holders)], found[:, len(holders) :])
