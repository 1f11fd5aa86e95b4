"""What every analysis returns: tidy tables, and a record of how they were made."""

import datetime as dt
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import MISSING, dataclass, field, fields
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, NamedTuple, NotRequired, Self, TypeAlias, TypedDict

import polars as pl

from knockon.engine.core.kernel import Ints
from knockon.support.kinds import Format, PictureFormat
from knockon.support.lazy_import import LazyModule
from knockon.support.untyped import Json, PandasFrame
from knockon.system.contents import Input, Maker, QueryRun
from knockon.system.table import to_pandas

if TYPE_CHECKING:
    import altair as alt

    from knockon.report import outputs
else:  # the one way by which a result reaches the report, which in turn imports it
    outputs = LazyModule("knockon.report.outputs")


class Picture(TypedDict):
    """The part of a network that a report draws, as `run.json` stores it. Lists run over the agents shown."""

    date: str
    of: int  # agents in the whole network
    id: list[str]
    label: list[str]
    layer: list[str]
    weight: list[float]
    links: list[list[float]]  # source, target and strength
    reach: NotRequired[list[list[float]]]  # the same, for the stress that a default adds through the whole network
    points: NotRequired[list[list[float]]]  # where each goes, if not by a spring layout
    part: NotRequired[list[str]]  # what colours each, if not its layer
    parts: NotRequired[list[str]]
    sized_by: NotRequired[str]
    of_what: NotRequired[str]


Drawn: TypeAlias = Picture | Callable[[], Picture] | None  # a picture that is costly is drawn only when asked for

RESULT_CLASSES: dict[str, type["Result"]] = {}  # by command, for the analyses that have been imported


@dataclass(frozen=True)
class Record:
    """The contents of `run.json`."""

    options: Json = field(default_factory=dict)
    seed: int | None = None
    inputs: list[Input] = field(default_factory=list)
    preparation: list[Mapping[str, object]] = field(default_factory=list)
    data_made_by: Maker | None = None
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    queries: list[QueryRun] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  # as in `Remarks`


class Population(NamedTuple):
    """The agents at one date."""

    date: dt.date | None
    agents: pl.DataFrame
    rows: Ints | None = None  # of those that took part, if some may have been left out


@dataclass(frozen=True)
class Subjects:
    """What anonymising must hide: the agents, and all that was said about their files."""

    agents: pl.DataFrame
    remarks: frozenset[str]
    populations: Sequence[Population]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Tables:
    """A subclass has a field for each table. One is made for each date, and `Run` stacks them."""

    _picture: Drawn = None

    @property
    def tables(self) -> dict[str, pl.DataFrame]:
        last = Start.__annotations__
        named = {
            each.name: getattr(self, each.name) for each in sorted(fields(self), key=lambda each: each.name in last)
        }
        return {name: table for name, table in named.items() if isinstance(table, pl.DataFrame)}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Start(Tables):
    """What is amiss before any shock. Every result has these tables, where there is anything to tell."""

    no_buffer: pl.DataFrame | None = None
    baseline: pl.DataFrame | None = None


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result(Start):
    """Tables are attributes, as polars frames. docs/commands.md lists each analysis's tables and columns."""

    command: ClassVar[str]
    _record: Record = field(default_factory=Record)
    _subjects: Subjects | None = None

    def __init_subclass__(cls) -> None:
        RESULT_CLASSES[cls.command] = cls

    @cached_property
    def _drawn(self) -> Picture | None:
        return self._picture() if callable(self._picture) else self._picture

    @property
    def parts(self) -> dict[str, "Result"]:
        """For a study, the result of each analysis that ran, by the name of its folder."""
        return {}

    @property
    def options(self) -> Json:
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

        return outputs.findings(self)

    def to_pandas(self) -> dict[str, PandasFrame]:
        """Each table as a pandas frame, by name."""
        return {name: to_pandas(table) for name, table in self.tables.items()}

    def anonymised(self) -> Self:
        """A copy to pass on, with no id, name, table of claims, picture of links or file name."""
        from knockon.results.anonymising.anonymous import anonymised

        return anonymised(self)

    def plot(self, name: str | None = None) -> "alt.TopLevelMixin":
        """The main chart, or another of the report's charts by name."""
        return outputs.plot(self, name)

    def save(
        self,
        folder: str | os.PathLike[str],
        format: Format = "csv",
        *,
        report: bool = True,
        figures: PictureFormat | None = None,
    ) -> None:
        """Write the tables, `run.json` and `report.html`, and with `figures` each chart as a file."""
        outputs.save(self, folder, format, report, figures)

    if TYPE_CHECKING:  # which tables a reopened result has depends on the analysis and its options

        def __getattr__(self, table: str) -> pl.DataFrame: ...

    def __repr__(self) -> str:
        return outputs.as_text(self)

    def _repr_html_(self) -> str:
        return outputs.as_html(self)


def record_of(result: Result) -> Record:
    """For Knockon's own modules, like `picture_of`. As methods, they would be part of the public interface."""
    return result._record  # noqa: SLF001


def subjects_of(result: Result) -> Subjects | None:
    return result._subjects  # noqa: SLF001


def picture_of(result: Result) -> Picture | None:
    return result._drawn  # noqa: SLF001


def tables_always_in(command: str) -> list[str]:
    """The tables that this command's result has whatever the options."""
    columns = fields(RESULT_CLASSES[command]) if command in RESULT_CLASSES else ()
    return [column.name for column in columns if column.default is column.default_factory is MISSING]
