"""The System: balance sheets and who owes whom, checked once and then never changed."""

import datetime as dt
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import polars as pl

from knockon.support.errors import OptionError
from knockon.support.wording import Remarks, counted, listed, quoted
from knockon.system import convert, prepare
from knockon.system.cells import check_cells, name_columns
from knockon.system.dates import date_option
from knockon.system.schema import BANK, TABLES
from knockon.system.selection import Who, as_list
from knockon.system.snapshot import Snapshot, require_agents, split_by_date
from knockon.system.table import Table, as_frame, to_pandas

Dates = dt.date | str | Iterable[dt.date | str]


@dataclass(frozen=True)
class History:
    """Where a system came from. Results pass it on to `run.json`."""

    remarks: Remarks = field(default_factory=Remarks)
    inputs: tuple[dict[str, str], ...] = ()  # each file's name and SHA-256
    defaults: Mapping[str, Any] = field(default_factory=dict)  # the options of knockon.toml
    steps: tuple[dict[str, Any], ...] = ()
    made_by: Mapping[str, Any] | None = None  # for data that Knockon made: the command, its options and seed


class System:
    """Agents, their exposures, and optional trading books, yield curve and credit default swaps.

    Each table is a polars or pandas frame, or a dict of columns; docs/data.md lists the columns. Methods that
    prepare the data return a new System.
    """

    def __init__(
        self, agents: Any, exposures: Any = None, *, trading_book: Any = None, curve: Any = None, cds: Any = None
    ) -> None:
        given = {"agents": agents, "exposures": exposures, "trading_book": trading_book, "curve": curve, "cds": cds}
        history, tables = History(), {}
        for name, data in given.items():
            if data is not None or name == "agents":
                table = name_columns(Table.of(as_frame(data, name), name), TABLES[name], history.remarks)
                tables[name] = check_cells(table, TABLES[name], history.remarks)
        self._assemble(tables, history)

    @classmethod
    def _of(cls, tables: Mapping[str, Table], history: History) -> "System":
        """From tables whose cells have been checked."""
        system = cls.__new__(cls)
        system._assemble(dict(tables), history)
        return system

    def _assemble(self, tables: dict[str, Table], history: History) -> None:
        require_agents(tables["agents"])
        if "layer" not in tables["agents"].columns:
            tables["agents"] = tables["agents"].with_frame(tables["agents"].frame.with_columns(layer=pl.lit(BANK)))
        empty = pl.DataFrame(schema={"creditor": pl.String, "debtor": pl.String, "amount": pl.Float64})
        tables.setdefault("exposures", Table.of(empty, "exposures"))
        tables["exposures"] = prepare.leave_out_harmless(tables["exposures"], history.remarks)
        for name, table in tables.items():
            if "date" in table.columns and not table.frame["date"].is_sorted():
                tables[name] = table.with_frame(table.frame.sort("date", maintain_order=True))
        self._tables, self._history = tables, history
        self._snapshots = split_by_date(tables, history.remarks)

    @classmethod
    def from_matrix(
        cls,
        agents: Any,
        matrix: Any,
        *,
        rows: Literal["creditor", "debtor"],
        row_ids: Sequence[str] | None = None,
        column_ids: Sequence[str] | None = None,
    ) -> "System":
        """Exposures from a NumPy, SciPy or pandas matrix. `rows` says who the rows are.

        Without ids, a pandas matrix is read by its labels, and any other follows the order of `agents`.
        """
        ids = cls(agents).agents["id"].unique(maintain_order=True)
        return cls(agents, convert.matrix_exposures(matrix, rows, ids, row_ids, column_ids))

    @classmethod
    def from_networkx(cls, graph: Any, *, source: Literal["creditor", "debtor"], amount: str = "amount") -> "System":
        """From a directed graph whose nodes carry the agents' columns. `source` says at whom an edge starts."""
        return cls(*convert.graph_tables(graph, source, amount))

    @property
    def agents(self) -> pl.DataFrame:
        return self._tables["agents"].data

    @property
    def exposures(self) -> pl.DataFrame:
        return self._tables["exposures"].data

    @property
    def trading_book(self) -> pl.DataFrame | None:
        return self._optional("trading_book")

    @property
    def curve(self) -> pl.DataFrame | None:
        return self._optional("curve")

    @property
    def cds(self) -> pl.DataFrame | None:
        return self._optional("cds")

    @property
    def dates(self) -> list[dt.date]:
        """In ascending order. Empty for undated data."""
        return [snapshot.date for snapshot in self._snapshots if snapshot.date]

    @property
    def warnings(self) -> list[str]:
        return list(self._history.remarks.warnings)

    @property
    def notes(self) -> list[str]:
        return list(self._history.remarks.notes)

    def save(self, folder: str | os.PathLike[str], format: Literal["csv", "parquet", "xlsx"] = "csv") -> None:
        """Write a data folder that `knockon.load` and every command can read."""
        from knockon.files.writing.tables import save_system  # a call back down the layers, like a result's `save`

        save_system(self, folder, format)

    def to_pandas(self) -> dict[str, Any]:
        """Each table as a pandas frame, by name."""
        return {name: to_pandas(table.data) for name, table in self._tables.items()}

    def to_matrix(
        self, *, rows: Literal["creditor", "debtor"], date: dt.date | str | None = None
    ) -> tuple[Any, list[str]]:
        """The exposures at one date as a square SciPy sparse array, and the ids of its rows and columns."""
        snapshot = self._at_one(date)
        return convert.exposure_matrix(snapshot, rows), snapshot.agents["id"].to_list()

    def to_networkx(self, *, source: Literal["creditor", "debtor"], date: dt.date | str | None = None) -> Any:
        """A DiGraph at one date, with the agents' columns on its nodes and `amount` on its edges."""
        return convert.exposure_graph(self._at_one(date), source)

    def keep(self, who: Who) -> "System":
        """Only these agents, and the exposures among them."""
        return self._prepared(prepare.keep, who=as_list(who))

    def drop(self, who: Who) -> "System":
        """Without these agents or their exposures."""
        return self._prepared(prepare.drop, who=as_list(who))

    def consolidate(self, by: str = "group", *, layer: str | None = None, add: Sequence[str] = ()) -> "System":
        """Merge each group into one agent, dropping exposures within it.

        Balance-sheet columns and those in `add` are summed; the rest are the largest member's.
        """
        return self._prepared(prepare.consolidate, by=by, layer=layer, add=as_list(add))

    def guarantee_deposits(
        self, amount: float, *, changes: Mapping[Any, float] | None = None, exempt: Who = ()
    ) -> "System":
        """Take a guaranteed amount off each creditor's claim on each bank that is not `exempt`.

        `changes` gives the new amount from each date on, such as `{"2013-05-01": 250_000}`.
        """
        dated = {date_option(date, "changes").isoformat(): new for date, new in (changes or {}).items()}
        return self._prepared(prepare.guarantee_deposits, amount=amount, changes=dated, exempt=as_list(exempt))

    def classify_size(
        self,
        column: str = "total_assets",
        *,
        shares: Sequence[float] = (0.75, 0.90, 0.99),
        labels: Sequence[str] = ("large", "medium", "small", "micro"),
    ) -> "System":
        """Add a `size` column, from the share of each layer's `column` that larger agents hold."""
        return self._prepared(prepare.classify_size, column=column, shares=list(shares), labels=list(labels))

    def regroup(self, groups: Mapping[str, Sequence[str]], column: str = "sector") -> "System":
        """Merge values of a column: `{"Technology": ["Software", "Telecoms"]}`. Other values stay."""
        members = {new: as_list(old) for new, old in groups.items()}
        return self._prepared(prepare.regroup, groups=members, column=column)

    def __repr__(self) -> str:
        last = self._snapshots[-1]
        layers = last.agents["layer"].value_counts().sort("layer").iter_rows()
        parts = [*(f"{count:,} in {layer}" for layer, count in layers), counted(last.exposures.height, "exposure row")]
        when = f" at {last.date}, the last of {counted(len(self.dates), 'date')}" if last.date else ""
        return f"<System: {listed(parts)}{when}>"

    def _optional(self, name: str) -> pl.DataFrame | None:
        return self._tables[name].data if name in self._tables else None

    def _prepared(self, step: Callable[..., prepare.Tables], **options: Any) -> "System":
        record = {"step": step.__name__, **options}
        history = replace(self._history, remarks=self._history.remarks.copy(), steps=(*self._history.steps, record))
        return System._of(step(self, history.remarks, **options), history)

    def _at(self, dates: Dates | None) -> list[Snapshot]:
        """The snapshots at the given dates, or at all of them."""
        if dates is None:
            return self._snapshots
        wanted = set()
        for given in [dates] if isinstance(dates, dt.date | str | int) else dates:
            date = self._snapshots[-1].date if given == "last" else date_option(given, "--date")
            if date is not None and date not in self.dates:
                known = f"They are {listed(self.dates, most=20)}." if self.dates else "It has none; leave --date out."
                raise OptionError(f"--date {quoted(given)} is not among the data's dates. {known}")
            wanted.add(date)
        return [snapshot for snapshot in self._snapshots if snapshot.date in wanted] or self._snapshots

    def _at_one(self, date: dt.date | str | None) -> Snapshot:
        snapshots = self._at(date)
        if len(snapshots) > 1:
            raise OptionError(f"The system has several dates. Choose one of {listed(self.dates)} with date=.")
        return snapshots[0]
