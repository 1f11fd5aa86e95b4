"""The System: balance sheets and who owes whom, checked once and then never changed."""

import datetime as dt
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Concatenate, Literal, ParamSpec

import polars as pl

from knockon.support.kinds import Format, Who
from knockon.support.untyped import NetworkxGraph, PandasFrame, Sparse
from knockon.support.wording import Remarks, counted, listed
from knockon.system import convert, prepare
from knockon.system.contents import Contents, Earlier, History
from knockon.system.dates import date_option
from knockon.system.fitting import fitted, refitted
from knockon.system.frames import checked_frame
from knockon.system.schema import SCENARIOS, TABLES
from knockon.system.selection import as_list, find_column
from knockon.system.table import Frame, Table, to_pandas

_Keys = ParamSpec("_Keys")


class System:
    """Agents and their exposures; and optionally trading books, a yield curve, swaps, holdings, scenarios and
    supply chains.

    Each table is a polars or pandas frame, or a dict of columns; docs/data.md lists the columns. Methods that
    prepare the data return a new System.
    """

    def __init__(
        self,
        agents: Frame,
        exposures: Frame | None = None,
        *,
        trading_book: Frame | None = None,
        curve: Frame | None = None,
        cds: Frame | None = None,
        holdings: Frame | None = None,
        assets: Frame | None = None,
        scenarios: Frame | None = None,
        supplies: Frame | None = None,
        needs: Frame | None = None,
    ) -> None:
        given = {"agents": agents, "exposures": exposures, "trading_book": trading_book, "curve": curve, "cds": cds}
        given |= {"assets": assets, "holdings": holdings, "supplies": supplies, "needs": needs}
        history, tables = History(), dict[str, Table]()
        for name, data in given.items():
            if data is not None or name == "agents":
                tables[name] = checked_frame(data, name, TABLES[name], history.remarks, tables)
        self._contents = Contents.of(tables, history)
        if scenarios is not None:
            table = checked_frame(scenarios, "scenarios", SCENARIOS, history.remarks)
            own = {"scenarios": fitted("scenarios", table, self._contents, history.remarks)}
            self._contents = replace(self._contents, shocks=own)

    @classmethod
    def from_matrix(
        cls,
        agents: Frame,
        matrix: convert.Matrix,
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
    def from_networkx(
        cls, graph: NetworkxGraph, *, source: Literal["creditor", "debtor"], amount: str = "amount"
    ) -> "System":
        """From a directed graph whose nodes carry the agents' columns. `source` says at whom an edge starts."""
        return cls(*convert.graph_tables(graph, source, amount))

    @property
    def agents(self) -> pl.DataFrame:
        return self._contents.tables["agents"].data

    @property
    def exposures(self) -> pl.DataFrame:
        return self._contents.tables["exposures"].data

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
    def holdings(self) -> pl.DataFrame | None:
        return self._optional("holdings")

    @property
    def assets(self) -> pl.DataFrame | None:
        return self._optional("assets")

    @property
    def scenarios(self) -> pl.DataFrame | None:
        return self._optional("scenarios")

    @property
    def supplies(self) -> pl.DataFrame | None:
        return self._optional("supplies")

    @property
    def needs(self) -> pl.DataFrame | None:
        return self._optional("needs")

    @property
    def dates(self) -> list[dt.date]:
        """In ascending order. Empty for undated data."""
        return self._contents.dates

    @property
    def warnings(self) -> list[str]:
        return list(self._contents.history.remarks.warnings)

    @property
    def notes(self) -> list[str]:
        return list(self._contents.history.remarks.notes)

    def save(self, folder: str | os.PathLike[str], format: Format = "csv") -> None:
        """Write a data folder that `knockon.load` and every command can read."""
        from knockon.files.writing.tables import save_system  # a call back down the layers, like a result's `save`

        save_system(self, folder, format)

    def to_pandas(self) -> dict[str, PandasFrame]:
        """Each table as a pandas frame, by name."""
        tables = self._contents.every_table
        return {name: to_pandas(table.data) for name, table in tables.items() if name != "stressed_curve"}

    def to_matrix(
        self, *, rows: Literal["creditor", "debtor"], date: dt.date | str | None = None
    ) -> tuple[Sparse, list[str]]:
        """The exposures at one date as a square SciPy sparse array, and the ids of its rows and columns."""
        snapshot = self._contents.at_one(date)
        return convert.exposure_matrix(snapshot, rows), snapshot.agents["id"].to_list()

    def to_networkx(self, *, source: Literal["creditor", "debtor"], date: dt.date | str | None = None) -> NetworkxGraph:
        """A DiGraph at one date, with the agents' columns on its nodes and `amount` on its edges."""
        return convert.exposure_graph(self._contents.at_one(date), source)

    def keep(self, who: Who) -> "System":
        """Only these agents, and the exposures and supplies among them."""
        return self._prepared(prepare.keep, who=as_list(who))

    def drop(self, who: Who) -> "System":
        """Without these agents or their exposures and supplies."""
        return self._prepared(prepare.drop, who=as_list(who))

    def consolidate(self, by: str = "group", *, layer: str | None = None, add: Sequence[str] = ()) -> "System":
        """Merge each group into one agent, dropping exposures and supplies within it.

        Balance-sheet columns and those in `add` are summed; the rest are the largest member's.
        """
        return self._prepared(prepare.consolidate, by=by, layer=layer, add=as_list(add))

    def guarantee_deposits(
        self, amount: float, *, changes: Mapping[str, float] | Mapping[dt.date, float] | None = None, exempt: Who = ()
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
        last = self._contents.snapshots[-1]
        layers = last.agents["layer"].value_counts().sort("layer").iter_rows()
        parts = [*(f"{count:,} in {layer}" for layer, count in layers), counted(last.exposures.height, "exposure row")]
        when = f" at {last.date}, the last of {counted(len(self.dates), 'date')}" if last.date else ""
        return f"<System: {listed(parts)}{when}>"

    def _optional(self, name: str) -> pl.DataFrame | None:
        tables = self._contents.every_table
        return tables[name].data if name in tables else None

    def _prepared(
        self,
        step: Callable[Concatenate[Contents, Remarks, _Keys], prepare.Tables],
        *_: _Keys.args,
        **keys: _Keys.kwargs,
    ) -> "System":
        before = self._contents.history
        history = replace(before, remarks=before.remarks.copy(), steps=(*before.steps, {"step": step.__name__, **keys}))
        tables = step(self._contents, history.remarks, *_, **keys)
        if step in (prepare.keep, prepare.drop, prepare.consolidate):
            agents = self._contents.agents
            by = find_column(agents, str(keys.get("by", "")))
            former = Earlier(agents.select(pl.selectors.by_name("id", "name", by or "id", require_all=False)), by)
            history = replace(history, earlier=(*history.earlier, former))
        after = self._contents.followed_by(tables, history, f"that the step {step.__name__} changes")
        return system_of(refitted(after))


def contents_of(system: System) -> Contents:
    """How Knockon's own modules look inside a System. As a method, it would be part of the public interface."""
    return system._contents  # noqa: SLF001


def system_of(contents: Contents) -> System:
    system = System.__new__(System)
    system._contents = contents  # noqa: SLF001
    return system
