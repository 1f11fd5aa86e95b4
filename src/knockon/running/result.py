"""What every analysis returns: tidy tables, and a record of how they were made."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from types import ModuleType
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import polars as pl

from knockon.system.contents import Input, Maker
from knockon.system.table import to_pandas

if TYPE_CHECKING:
    import altair as alt


@dataclass(frozen=True)
class Record:
    """The contents of `run.json`."""

    options: dict[str, Any]
    seed: int | None = None
    inputs: list[Input] = field(default_factory=list)
    preparation: list[Mapping[str, object]] = field(default_factory=list)
    data_made_by: Maker | None = None
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result:
    """Tables are attributes, as polars frames. docs/commands.md lists each analysis's tables and columns."""

    command: ClassVar[str]
    _kinds: ClassVar[dict[str, type["Result"]]] = {}

    _record: Record
    # What only the report needs, such as the picture of the network. Worked out when first asked for.
    _draw: Callable[[], dict[str, Any]] = dict

    def __init_subclass__(cls) -> None:
        Result._kinds[cls.command] = cls

    @classmethod
    def _table_names(cls) -> list[str]:
        return [column.name for column in fields(cls) if not column.name.startswith("_")]

    @cached_property
    def _details(self) -> dict[str, Any]:
        return self._draw()

    @property
    def tables(self) -> dict[str, pl.DataFrame]:
        named = {name: getattr(self, name) for name in self._table_names()}
        return {name: table for name, table in named.items() if isinstance(table, pl.DataFrame)}

    @property
    def parts(self) -> dict[str, "Result"]:
        """For a study, the result of each analysis that ran, by the name of its folder."""
        return {}

    @property
    def options(self) -> dict[str, Any]:
        """Every option, as resolved."""
        return dict(self._record.options)

    @property
    def warnings(self) -> list[str]:
        return list(self._record.warnings)

    @property
    def notes(self) -> list[str]:
        return list(self._record.notes)

    @property
    def findings(self) -> list[str]:
        """What the result says at its last date, in plain sentences."""
        sentences: list[str] = _report().findings(self)
        return sentences

    def to_pandas(self) -> dict[str, Any]:
        """Each table as a pandas frame, by name."""
        return {name: to_pandas(table) for name, table in self.tables.items()}

    def plot(self, name: str | None = None) -> "alt.TopLevelMixin":
        """The main chart, or another of the report's charts by name."""
        chart: alt.TopLevelMixin = _report().plot(self, name)
        return chart

    def save(
        self,
        folder: str | os.PathLike[str],
        format: Literal["csv", "parquet", "xlsx"] = "csv",
        *,
        report: bool = True,
        figures: Literal["svg", "png", "pdf"] | None = None,
    ) -> None:
        """Write the tables, `run.json` and `report.html`, and with `figures` each chart as a file."""
        _report().save(self, folder, format, report, figures)

    if TYPE_CHECKING:  # which tables there are depends on the analysis and its options

        def __getattr__(self, table: str) -> Any: ...

    def __repr__(self) -> str:
        text: str = _report().as_text(self)
        return text

    def _repr_html_(self) -> str:
        markup: str = _report().as_html(self)
        return markup


def _report() -> ModuleType:
    """The one call back down the layers."""
    from knockon.report import front

    return front
