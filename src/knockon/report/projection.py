"""One scenario of a projection at one date, and the sentences that its report shares with the brief."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import polars as pl

from knockon.report.parts import When, at, labelled
from knockon.report.phrases import noun, percent, short
from knockon.results.measures.hardest_default import worst_scenario
from knockon.results.result import Result
from knockon.support.untyped import Row
from knockon.support.wording import counted, listed

NO_SECTOR = "Borrowers with no sector"
LOST = pl.col("scenario_loss") + pl.col("contagion_loss")
_NAMED, _YEARS_NAMED = 3, 6


def year_in_words(year: int | str) -> str:
    return f"year {year}" if isinstance(year, int) and year < 100 else str(year)


def in_year(year: int | str | None, word: str = "in") -> str:
    """To follow a verb. Nothing for a scenario that has no years."""
    return "" if year is None else f" {word} {year_in_words(year)}"


def names(banks: pl.DataFrame, most: int = _NAMED) -> str:
    """From their `label`. A list of one more than that is no longer than saying so."""
    shown = banks["label"].head(most + (banks.height == most + 1))
    return listed(list(map(short, shown)), banks.height)


@dataclass(frozen=True)
class Projected:
    result: Result
    date: When
    name: str

    @staticmethod
    def worst(result: Result, date: When) -> "Projected":
        return Projected(result, date, worst_scenario(at(result.years, date)))

    def table(self, name: str) -> pl.DataFrame:
        return at(self.result.tables[name], self.date).filter(scenario=self.name)

    @cached_property
    def years(self) -> pl.DataFrame:
        return self.table("years")

    @cached_property
    def troughs(self) -> pl.DataFrame:
        return labelled(self.table("troughs"), "id")

    @cached_property
    def standing(self) -> pl.DataFrame:
        """The troughs of those that had a buffer before any shock."""
        return self.troughs.join(self.table("banks").drop_nulls("stress"), on="id", how="semi", maintain_order="left")

    @cached_property
    def low(self) -> Row:
        """The year of the lowest capital ratio, or with no ratios that of the greatest loss."""
        order = pl.col("ratio_after").fill_null(0.0), -LOST
        return self.years.sort(order, maintain_order=True).row(0, named=True)

    @property
    def last(self) -> Row:
        return self.years.row(-1, named=True)

    @property
    def has_years(self) -> bool:
        return self.last["year"] is not None

    @property
    def has_ratios(self) -> bool:
        return self.last["ratio_after"] is not None

    @property
    def one(self) -> str:
        return noun(self.result.options["layers"][0])

    @property
    def whom(self) -> str:
        """Those whom its totals cover."""
        return f"{'other ' * bool(self.last['assumed_defaults'] or self.last['weak_banks'])}{self.one}s"

    @cached_property
    def sectors(self) -> pl.DataFrame:
        """Those on which the banks have lost anything by the lowest year, the worst first. What is `lost` is that in
        the scenario itself, unless all of it is contagion."""
        rows = self.table("sectors").filter(pl.col("year").eq_missing(self.low["year"]), LOST > 0)
        lost = pl.col("scenario_loss" if rows["scenario_loss"].sum() else "contagion_loss")
        rows = rows.with_columns(label=pl.col("sector").fill_null(NO_SECTOR), lost=lost, share=lost / lost.sum())
        return rows.sort("lost", descending=True, maintain_order=True)

    def at_troughs(self) -> pl.DataFrame:
        """Each bank's row of `banks` for its own lowest year."""
        lowest = self.troughs.select("id", "label", "in_doubt", year="lowest_year")
        return lowest.join(self.table("banks"), on=["id", "year"], nulls_equal=True, maintain_order="left")

    def losses(self, money: Callable[[float], str]) -> str:
        low, opening = self.low, f"By {year_in_words(self.low['year'])}, " if self.has_years else "In all, "
        on_loans, given = low["scenario_loss"] - low["direct_loss"], low["direct_loss"] + low["income"]
        rounding = 1e-9 * (abs(low["direct_loss"]) + abs(low["income"]))
        parts = [f"{money(on_loans)} on loans"] * (on_loans > rounding)
        parts += [f"{money(given)} {'on their other business' if parts else 'in the scenario itself'}"] * (
            given > rounding
        )
        parts += [f"{money(low['contagion_loss'])} through contagion"] * (low["contagion_loss"] > 0)
        lost = listed(parts) or "nothing"
        if parts and not low["contagion_loss"] > 0:
            lost += ", and nothing through contagion"
        earned = f" Against that, they earn {money(low['income'])}." if low["income"] > 0 else ""
        earned = f" Their income is below 0 too, by {money(-low['income'])}." if low["income"] < 0 else earned
        return f"{opening}{self.whom} lose {lost}.{earned}"

    def causes(self, money: Callable[[float], str]) -> list[str]:
        """Which sectors cause the loss on loans."""
        if not self.sectors["sector"].count():
            return []
        first, *others = rows = self.sectors.filter(pl.col("lost") > 0).head(_NAMED).rows(named=True)
        if not others:
            return [f"All of the loss on loans comes from {short(first['label'])}."]
        tied = self.sectors.filter(pl.col("lost") >= first["lost"] * (1 - 1e-9))
        if tied.height > 1:
            return [f"Of the loss on loans, {percent(first['share'])} comes from each of {names(tied)}."]
        rest = listed([f"{short(row['label'])} ({percent(row['share'])})" for row in rows[1:]])
        return [
            f"The largest part of the loss on loans comes from {short(first['label'])}: {money(first['lost'])}, or "
            f"{percent(first['share'])}. Next {'come' if others[1:] else 'comes'} {rest}."
        ]

    def spared(self) -> list[str]:
        """Where a scenario hits some sectors and not others, much may be missing from it."""
        rows = self.table("sectors").filter(pl.col("year").eq_missing(self.last["year"]))
        loans, spared = float(rows["loans"].sum()), float(rows.filter(scenario_loss=0)["loans"].sum())
        if not 0 < spared < loans:
            return []
        return [f"The scenario itself spares sectors that have {percent(spared / loans)} of the loans."]

    @property
    def lacks_income(self) -> bool:
        return not self.years["income"].abs().sum()

    def by_year(self, banks: pl.DataFrame, column: str, most: int = _NAMED) -> str:
        """ "A in 2026; B and C in 2027", from the year in this column of their troughs."""
        groups = [
            (year, own) for year in self.years["year"] if (own := banks.filter(pl.col(column).eq_missing(year))).height
        ]
        told = [f"{names(own, most)}{in_year(year)}" for year, own in groups[:_YEARS_NAMED]]
        later = sum(own.height for _, own in groups[_YEARS_NAMED:])
        return "; ".join(told + [f"{counted(later, 'more', 'more')} later"] * bool(later))
