"""What a System holds, for Knockon's own modules. Users see only the System."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypedDict

import polars as pl

from knockon.support.errors import OptionError
from knockon.support.options import Dates, StoredOptions
from knockon.support.wording import Remarks, counted, listed, quoted
from knockon.system.dates import date_option
from knockon.system.schema import BANK
from knockon.system.snapshot import Snapshot, require_agents, split_by_date
from knockon.system.table import Table


class Input(TypedDict):
    """A file that was read."""

    name: str
    sha256: str


class Maker(TypedDict, total=False):
    """How Knockon made some data."""

    command: str
    synthetic: bool
    seed: int
    options: Mapping[str, object]


@dataclass(frozen=True)
class History:
    """Where a system came from. Results pass it on to `run.json`."""

    remarks: Remarks = field(default_factory=Remarks)
    inputs: tuple[Input, ...] = ()
    defaults: StoredOptions = field(default_factory=StoredOptions)
    steps: tuple[Mapping[str, object], ...] = ()
    made_by: Maker | None = None


@dataclass(frozen=True)
class Contents:
    tables: Mapping[str, Table]
    snapshots: list[Snapshot]
    history: History

    @staticmethod
    def of(checked: Mapping[str, Table], history: History) -> "Contents":
        """From tables whose cells have been checked."""
        tables = dict(checked)
        require_agents(tables["agents"])
        if "layer" not in tables["agents"].columns:
            tables["agents"] = tables["agents"].with_frame(tables["agents"].frame.with_columns(layer=pl.lit(BANK)))
        empty = pl.DataFrame(schema={"creditor": pl.String, "debtor": pl.String, "amount": pl.Float64})
        tables["exposures"] = _without_harmless(tables.get("exposures", Table.of(empty, "exposures")), history.remarks)
        for name, table in tables.items():
            if "date" in table.columns and not table.frame["date"].is_sorted():
                tables[name] = table.with_frame(table.frame.sort("date", maintain_order=True))
        return Contents(tables, split_by_date(tables, history.remarks), history)

    @property
    def agents(self) -> pl.DataFrame:
        return self.tables["agents"].data

    @property
    def dates(self) -> list[dt.date]:
        return [snapshot.date for snapshot in self.snapshots if snapshot.date]

    def at(self, dates: Dates | None) -> list[Snapshot]:
        """The snapshots at the given dates, or at all of them."""
        if dates is None:
            return self.snapshots
        wanted = set()
        for given in [dates] if isinstance(dates, dt.date | str | int) else dates:
            date = self.snapshots[-1].date if given == "last" else date_option(given, "--date")
            if date is not None and date not in self.dates:
                known = f"They are {listed(self.dates, most=20)}." if self.dates else "It has none; leave --date out."
                raise OptionError(f"--date {quoted(given)} is not among the data's dates. {known}")
            wanted.add(date)
        return [snapshot for snapshot in self.snapshots if snapshot.date in wanted] or self.snapshots

    def at_one(self, date: dt.date | str | None) -> Snapshot:
        snapshots = self.at(date)
        if len(snapshots) > 1:
            raise OptionError(f"The system has several dates. Choose one of {listed(self.dates)} with date=.")
        return snapshots[0]


def _without_harmless(exposures: Table, remarks: Remarks) -> Table:
    """Self-loans and secured rows carry no stress."""
    frame = exposures.frame
    reasons = {"self-loan": pl.col("creditor") == pl.col("debtor")}
    if "secured" in frame.columns:
        reasons["secured row"] = pl.col("secured").fill_null(False)
    for reason, harmless in reasons.items():
        if count := frame.select(harmless.sum()).item():
            remarks.note(f"{exposures.name}: {counted(count, reason)} left out.")
            frame = frame.filter(~harmless)
    return exposures.with_frame(frame)
