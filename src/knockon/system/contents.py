"""What a System holds, for Knockon's own modules. Users see only the System."""

import datetime as dt
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple, TypedDict

import polars as pl

from knockon.support.errors import DataError, OptionError
from knockon.support.kinds import Dates
from knockon.support.options import StoredOptions
from knockon.support.wording import Remarks, counted, listed, quoted
from knockon.system.attached import attached_to
from knockon.system.dates import date_option
from knockon.system.scaling import tell_mixed_labels
from knockon.system.schema import ATTACHED, BANK, TABLES
from knockon.system.snapshot import Snapshot, require_agents, split_by_date, without_self_links
from knockon.system.supplies import require_known_sectors, without_own_sales
from knockon.system.table import Table
from knockon.system.text import as_text
from knockon.system.units import Stated, refuse_mixed

_COLUMNS = {
    "holdings": "agent, asset and amount",
    "assets": "asset, and depth or volatility and daily_volume",
    "supplies": "supplier, buyer and amount",
}


class Input(TypedDict):
    """A file that was read."""

    name: str
    sha256: str


class QueryRun(TypedDict):
    """A query that gave a table. A database's address is never kept."""

    entry: str
    query: str
    rows: int


class Maker(TypedDict, total=False):
    """How Knockon made some data."""

    command: str
    synthetic: bool
    seed: int
    options: Mapping[str, object]


class Earlier(NamedTuple):
    """The agents before some were left out or merged."""

    agents: pl.DataFrame
    merged_by: str | None = None


@dataclass(frozen=True)
class History:
    """Where a system came from. Results pass it on to `run.json`."""

    remarks: Remarks = field(default_factory=Remarks)
    inputs: tuple[Input, ...] = ()
    queries: tuple[QueryRun, ...] = ()
    defaults: StoredOptions = field(default_factory=StoredOptions)
    steps: tuple[Mapping[str, object], ...] = ()
    made_by: Maker | None = None
    unread: tuple[str, ...] = ()  # the folder's other files
    with_entry: Callable[[str], str] = str  # adds to a remedy how its file's entry of knockon.toml would start
    misfits: Mapping[str, str] = field(default_factory=dict)  # why a table that is set aside could not be used
    earlier: tuple[Earlier, ...] = ()
    settings: Path | None = None  # where its `knockon.toml` is, or would be


@dataclass(frozen=True)
class Contents:
    tables: Mapping[str, Table]
    snapshots: list[Snapshot]
    history: History
    shocks: Mapping[str, Table] = field(default_factory=dict)  # its own `scenarios` and `stressed_curve`

    @staticmethod
    def of(checked: Mapping[str, Table], history: History) -> "Contents":
        """From tables whose cells have been checked."""
        tables = {name: table for name, table in checked.items() if name not in ATTACHED}
        require_agents(tables["agents"])
        refuse_mixed(stated_amounts(tables))
        if not history.steps:  # which would only repeat it
            tell_mixed_labels([(table, TABLES[name]) for name, table in tables.items()], history.remarks)
        if "layer" not in tables["agents"].columns:
            tables["agents"] = tables["agents"].with_frame(tables["agents"].frame.with_columns(layer=pl.lit(BANK)))
        empty = pl.DataFrame(schema={"creditor": pl.String, "debtor": pl.String, "amount": pl.Float64})
        exposures = tables.get("exposures", Table.of(empty, "exposures"))
        tables["exposures"] = _without_harmless(exposures, tables["agents"], history.remarks)
        tables = {name: _in_order_of_date(table) for name, table in tables.items()}
        contents = Contents(tables, split_by_date(tables, history.remarks), history)
        for name in (name for name in ATTACHED if name in checked):
            contents = contents.with_attached(name, checked[name], history.remarks)
        return contents

    def with_attached(self, name: str, table: Table, remarks: Remarks) -> "Contents":
        """With one more of the tables that are `ATTACHED`."""
        if name == "supplies":
            table = without_own_sales(table, self.tables["agents"], remarks)
        if name == "needs":
            require_known_sectors(table, self.tables["agents"])
        tables = {**self.tables, name: _in_order_of_date(table)}
        refuse_mixed(stated_amounts(tables))
        if TABLES[name].ids and not self.history.steps:
            tell_mixed_labels([(table, TABLES[name]) for name, table in tables.items() if name != "assets"], remarks)
        return replace(self, tables=tables, snapshots=attached_to(self.snapshots, name, tables[name], remarks))

    def require(self, option: str, *names: str) -> None:
        """For `option`, which needs these attached tables."""
        self.refuse_misfits(*names)
        for name in (name for name in names if name not in self.tables):
            raise DataError(f"{option} needs a table {name}, with the columns {_COLUMNS[name]}. Add {name}.csv.")

    def refuse_misfits(self, *names: str) -> None:
        for name in (name for name in self.history.misfits if name in names):
            raise DataError(self.history.misfits[name])

    def without_exposures_ids(self) -> "Contents":
        """For an analysis, which has each id's position. On a register their text is a fifth of all that is held.

        A query's rows keep them, since nothing else can name one of those in a message.
        """
        if "creditor" not in self.tables["exposures"].columns or self.tables["exposures"].is_from_a_query:
            return self

        def without(tables: Mapping[str, Table]) -> dict[str, Table]:
            exposures = tables["exposures"]
            return {**tables, "exposures": exposures.with_frame(exposures.frame.drop(TABLES["exposures"].ids))}

        snapshots = [replace(snapshot, tables=without(snapshot.tables)) for snapshot in self.snapshots]
        return replace(self, tables=without(self.tables), snapshots=snapshots)

    def followed_by(self, tables: Mapping[str, Table], history: History, reason: str) -> "Contents":
        """What a step makes of these contents, with its changes entered in each table's account."""
        after = Contents.of({name: self.tables[name].became(table, reason) for name, table in tables.items()}, history)
        return replace(after, shocks=self.shocks)

    @property
    def every_table(self) -> dict[str, Table]:
        return {**self.tables, **self.shocks}

    @property
    def everyone(self) -> pl.DataFrame:
        """The `id` and `name` of each agent that the data ever had, and its id `now`, which is null if it is gone."""
        found = _names(self.agents).with_columns(now="id")
        for agents, merged_by in reversed(self.history.earlier):
            group = as_text(agents[merged_by]) if merged_by else pl.lit(None, pl.String)
            gone = _names(agents).with_columns(group=group).join(found, on="id", how="anti")
            ends = found.select("now", group="id").unique("group")
            found = pl.concat([found, gone.join(ends, on="group", how="left").drop("group")])
        return found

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

    def before(self, snapshot: Snapshot) -> Snapshot | None:
        earlier = [each for each in self.snapshots if each.date and snapshot.date and each.date < snapshot.date]
        return earlier[-1] if earlier else None

    def at_one(self, date: dt.date | str | None) -> Snapshot:
        snapshots = self.at(date)
        if len(snapshots) > 1:
            raise OptionError(f"The system has several dates. Choose one of {listed(self.dates)} with date=.")
        return snapshots[0]


def _names(agents: pl.DataFrame) -> pl.DataFrame:
    return agents.select("id", name=as_text(agents["name"]) if "name" in agents.columns else pl.lit(None, pl.String))


def stated_amounts(tables: Mapping[str, Table]) -> list[Stated]:
    return [each for name, table in tables.items() for each in table.units if each.column in TABLES[name].money]


def _in_order_of_date(table: Table) -> Table:
    if "date" not in table.columns or table.frame["date"].is_sorted():
        return table
    return table.with_frame(table.frame.sort("date", maintain_order=True))


def _without_harmless(exposures: Table, agents: Table, remarks: Remarks) -> Table:
    """Self-loans and secured rows carry no stress."""
    exposures, own = without_self_links(exposures, ("creditor", "debtor"), agents, "of self-loans")
    if own:
        remarks.note(f"{exposures.name}: {counted(own, 'self-loan')} left out.")
    if "secured" in exposures.columns and (secured := exposures.frame["secured"]).any():
        remarks.note(f"{exposures.name}: {counted(int(secured.sum()), 'secured row')} left out.")
        exposures = exposures.without(secured, "of secured loans")
    return exposures
