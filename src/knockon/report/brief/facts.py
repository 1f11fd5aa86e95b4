"""What the topics of a brief share: the study's tables at its last date, and plain words for them."""

import datetime as dt
from dataclasses import dataclass
from functools import cached_property

import polars as pl

from knockon.report.parts import When, at, dates_of, labelled
from knockon.report.phrases import noun, rounded, short
from knockon.report.projection import LOST, Projected
from knockon.results.result import Result, record_of
from knockon.running.brief_scenario import SCENARIO
from knockon.support.untyped import Json, Row

BARS = 6
_MUCH = 0.05  # of the loss
_MONTHS = "January February March April May June July August September October November December"


@dataclass(frozen=True)
class Facts:
    study: Result

    @property
    def date(self) -> When:
        return dates_of(self.study)[-1]

    def table(self, part: str, name: str) -> pl.DataFrame | None:
        """None if it is not there, or is empty."""
        result = self.study.parts.get(part)
        if result is None or (table := result.tables.get(name)) is None:
            return None
        return rows if (rows := at(table, self.date)).height else None

    def row(self, part: str, name: str, **where: object) -> Row | None:
        table = self.table(part, name)
        rows = table.filter(**where) if table is not None and where else table
        return None if rows is None or rows.is_empty() else rows.row(0, named=True)

    def projected(self, part: str) -> Projected | None:
        """None if it is not there, or covers nobody."""
        return None if self.table(part, "troughs") is None else Projected.worst(self.study.parts[part], self.date)

    @cached_property
    def scenario(self) -> Projected | None:
        """The one that the brief follows."""
        return self.projected(SCENARIO)

    @property
    def assumed(self) -> Result:
        """A part that has the brief's assumptions, or else the study."""
        return self.study.parts.get(SCENARIO, self.study)

    @property
    def options(self) -> Json:
        return self.assumed.options

    @property
    def layer(self) -> str:
        """The one that the brief is about: the banks, if there are any."""
        return str(self.study.options["layers"][0])

    @property
    def one(self) -> str:
        return noun(self.layer)

    @property
    def many(self) -> str:
        return f"{self.one}s"

    @cached_property
    def in_doubt(self) -> pl.DataFrame:
        """The troughs of banks whose own figures a warning puts in doubt."""
        return (
            pl.DataFrame(schema={"id": pl.String})
            if self.scenario is None
            else self.scenario.troughs.filter("in_doubt")
        )

    @property
    def other(self) -> str:
        """Before "bank", where the brief's lists leave out some that are in doubt or are assumed to fail."""
        return "other " * bool(self.in_doubt.height or (self.scenario and self.scenario.last["assumed_defaults"]))

    def sound(self, banks: pl.DataFrame) -> pl.DataFrame:
        return banks.join(self.in_doubt, on="id", how="anti", maintain_order="left")

    @cached_property
    def doubts(self) -> list[str]:
        """Why no figure for the whole system may be a headline."""
        doubts = list(dict.fromkeys([*record_of(self.study).doubts, *record_of(self.assumed).doubts]))
        if self.scenario is not None and self.in_doubt.height:
            lost = self.scenario.table("banks").select("id", lost=LOST.abs())
            if float(self.sound(lost)["lost"].sum()) < (1 - _MUCH) * float(lost["lost"].sum()):
                doubts.append(
                    f"Much of the loss falls on {self.many} whose amounts do not fit their total assets or buffers."
                )
        return doubts

    def money(self, amount: float) -> str:
        return rounded(self.study.options.get("unit"), amount)

    def failure_of(self, part: str) -> str | None:
        """Why that part could not be made, if it was tried."""
        reasons = self.study.analyses.filter(analysis=part, status="failed")["reason"]
        return reasons[0] if len(reasons) else None


def with_labels(frame: pl.DataFrame, key: str) -> list[Row]:
    """With a `label` that is short enough for a sentence."""
    return [row | {"label": short(row["label"])} for row in labelled(frame, key).rows(named=True)]


def day(date: dt.date) -> str:
    """In English, whatever the locale."""
    return f"{date.day} {_MONTHS.split()[date.month - 1]} {date.year}"
