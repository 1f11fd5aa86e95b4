"""A table that remembers where each row came from, so that an error can name the place."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias

import polars as pl

from knockon.support.errors import DataError
from knockon.support.untyped import PandasFrame
from knockon.support.wording import Remarks, counted, quoted, same_goes_for
from knockon.system.account import Line, row_ranges, sums_of
from knockon.system.schema import EVERY_TABLE
from knockon.system.units import Stated

ROW, PART = "__row", "__part"
WRITTEN = "__written "  # before a column's name: its cells as the file has them, until they are checked

_QUERY = re.compile(r"\[\[\w+\]\] entry \d+")
_TELLS_ROWS_APART = dict.fromkeys(["date", *(key for spec in EVERY_TABLE.values() for key in spec.row_keys)])

Frame: TypeAlias = pl.DataFrame | pl.LazyFrame | PandasFrame | Mapping[str, object] | Sequence[Mapping[str, object]]


class Doubt(NamedTuple):
    """What must be said of a column if its cells are ever used as numbers."""

    column: str
    message: str
    is_fault: bool = True  # or else a warning


@dataclass(frozen=True)
class Table:
    """`frame` has two hidden columns: each row's number in its source, and that source's place in `sources`."""

    frame: pl.DataFrame
    sources: tuple[str, ...]
    trimmed: frozenset[str] = frozenset()  # columns of text that need no second trimming
    account: tuple[Line, ...] = ()
    units: tuple[Stated, ...] = ()
    doubts: tuple[Doubt, ...] = ()
    aliases: Mapping[str, str] = field(default_factory=dict)  # the column for a further header, such as Stata's label
    whole: str | None = None  # the name of all the sources together, if they have one
    is_frame: bool = False  # given in Python, where no remedy may need knockon.toml

    @staticmethod
    def of(frame: pl.DataFrame, source: str, first_row: int = 1) -> "Table":
        numbered = frame if ROW in frame.columns else frame.with_row_index(ROW, first_row)
        return Table(numbered.with_columns(pl.lit(0, pl.UInt32).alias(PART)), (source,))

    @staticmethod
    def stack(tables: Sequence["Table"]) -> "Table":
        if len(tables) == 1:
            return tables[0]
        frames, sources = [], list[str]()
        for table in tables:
            frames.append(table.frame.with_columns(pl.col(PART) + len(sources)))
            sources += table.sources
        account = tuple(line for table in tables for line in table.account)
        units = tuple(dict.fromkeys(stated for table in tables for stated in table.units))
        doubts = tuple(doubt for table in tables for doubt in table.doubts)
        aliases = {header: column for table in tables for header, column in table.aliases.items()}
        frame = pl.concat(frames, how="diagonal_relaxed")
        return Table(frame, tuple(sources), account=account, units=units, doubts=doubts, aliases=aliases)

    @property
    def name(self) -> str:
        names = [self.whole] if self.whole else list(dict.fromkeys(self.sources))
        return " or ".join(names) if len(names) < 4 else f"{names[0]} and others"

    @property
    def columns(self) -> list[str]:
        return [name for name in self.frame.columns if name not in (ROW, PART) and not name.startswith(WRITTEN)]

    @property
    def is_from_a_query(self) -> bool:
        return any(map(_QUERY.fullmatch, self.sources))

    @property
    def data(self) -> pl.DataFrame:
        return self.frame.drop(ROW, PART)

    def with_frame(self, frame: pl.DataFrame) -> "Table":
        return replace(self, frame=frame)

    def with_lines(self, *lines: Line) -> "Table":
        return replace(self, account=(*self.account, *lines))

    def with_units(self, units: Sequence[Stated]) -> "Table":
        return replace(self, units=tuple(units))

    def with_doubts(self, *doubts: Doubt) -> "Table":
        return replace(self, doubts=(*self.doubts, *doubts))

    def opened(self) -> "Table":
        """With all that it holds entered in its account."""
        return self.with_lines(Line(self.name, None, self.frame.height, sums_of(self.frame)))

    def without(self, rows: pl.Series, reason: str, remarks: Remarks | None = None) -> "Table":
        """Less these rows, which are entered in the account. `reason` follows the words "2 rows"."""
        if not rows.any():
            return self
        rows = rows.fill_null(False)
        gone = self.frame.filter(rows)
        source, where = self.name, None
        if gone[PART].n_unique() == 1:
            source, where = self.sources[gone[PART][0]], row_ranges(gone[ROW])
        if remarks is not None:
            remarks.note(f"{source}: skipped {counted(gone.height, 'row')} {reason}{f' ({where})' if where else ''}.")
        line = Line(source, reason, -gone.height, sums_of(gone, -1), where)
        return self.with_frame(self.frame.filter(~rows)).with_lines(line)

    def became(self, after: "Table", reason: str) -> "Table":
        """`after`, with this table's account and a line for the difference."""
        lines, rows, sums = [], self.frame.height, sums_of(self.frame)
        if "date" in after.columns and "date" not in self.columns and (dates := after.frame["date"].n_unique()) > 1:
            lines.append(Line(self.name, "repeated for each date", rows * (dates - 1), sums_of(self.frame, dates - 1)))
            rows, sums = rows * dates, sums_of(self.frame, dates)
        change = {name: total - sums.get(name, 0.0) for name, total in sums_of(after.frame).items()}
        if after.frame.height != rows or any(abs(change[name]) > 1e-12 * abs(sums.get(name, 0.0)) for name in change):
            lines.append(Line(self.name, reason, after.frame.height - rows, change))
        return replace(after, account=(*self.account, *lines))

    def or_set(self, setting: str) -> str:
        """The end of a remedy, with the other way that a file has."""
        return "." if self.is_frame else f", or set {setting} in knockon.toml."

    def written(self, column: str) -> pl.Series:
        written = self.frame.get_column(WRITTEN + column, default=None)
        return self.frame[column] if written is None else written

    def place(self, index: int) -> str:
        source = self.sources[self.frame[PART][index]]
        place = f"{source}, row {self.frame[ROW][index]}"
        if not _QUERY.fullmatch(source):
            return place
        # Nobody can look a row up in a query's result, whose order may differ from run to run.
        cells = {name: self.frame[name][index] for name in _TELLS_ROWS_APART if name in self.frame.columns}
        keys = ", ".join(f"{name} {quoted(cell)}" for name, cell in cells.items() if cell is not None)
        return f"{place} ({keys})" if keys else place

    def refuse(self, bad: pl.Series, column: str, problem: str) -> None:
        """Raise for the first bad row, if any. `problem` follows the column's name and the cell's value."""
        if not bad.any():
            return
        rows = bad.fill_null(False).arg_true()
        value = self.written(column)[rows[0]]
        if isinstance(value, float):
            shown = f" {value:.15g}"
        else:
            shown = "" if value is None else f" {quoted(value)}"
        others = same_goes_for(len(rows) - 1, "row")
        raise DataError(f"{self.place(rows[0])}: {column}{shown} {problem}{others}")


def as_frame(data: Frame, name: str) -> pl.DataFrame:
    """A polars frame from a polars or pandas frame, a dict of columns or a list of rows."""
    if isinstance(data, pl.LazyFrame):
        return data.collect()
    if isinstance(data, pl.DataFrame):
        return data
    if type(data).__module__.startswith("pandas") and hasattr(data, "columns"):
        return _from_pandas(data, name)
    if isinstance(data, Mapping | list):
        try:
            return pl.DataFrame(data, strict=False, infer_schema_length=None)
        except (pl.exceptions.PolarsError, TypeError, ValueError) as error:
            raise DataError(f"{name} is not a table: {error}") from error
    raise DataError(
        f"{name} is a {type(data).__name__}. Give a polars or pandas frame, or a dict of columns. "
        "Use knockon.load for files, System.from_matrix for a matrix and System.from_networkx for a graph."
    )


def _from_pandas(data: PandasFrame, name: str) -> pl.DataFrame:
    """Column by column, since polars' own conversion needs pyarrow."""
    if any(level is not None and level not in data.columns for level in data.index.names):
        data = data.reset_index()
    if data.columns.has_duplicates:
        raise DataError(f"{name} has two columns called {quoted(data.columns[data.columns.duplicated()][0])}.")
    columns = []
    for header, column in data.items():
        if getattr(column.dtype, "tz", None):  # polars would show a fixed offset in UTC, and so perhaps on another day
            column = column.dt.tz_localize(None)
        if type(column.dtype).__module__.startswith("numpy") and column.dtype.kind in "biufMm":
            values = column.to_numpy()
            values = values.astype(f"{column.dtype.kind}8[us]") if column.dtype.kind in "Mm" else values
            columns.append(pl.Series(str(header), values, nan_to_null=True))
        else:
            if str(column.dtype).startswith("period"):
                column = column.dt.end_time.dt.date
            cells = column.astype(object).where(column.notna(), None).tolist()
            if len(set(map(type, cells)) - {type(None)}) > 1 or column.dtype.kind == "O":
                cells = [cell if cell is None else _as_string(cell) for cell in cells]
            columns.append(pl.Series(str(header), cells, strict=False))
    return pl.DataFrame(columns)


def _as_string(cell: object) -> str:
    return cell.decode(errors="backslashreplace") if isinstance(cell, bytes) else str(cell)


def to_pandas(frame: pl.DataFrame) -> PandasFrame:
    import pandas

    return pandas.DataFrame({column.name: column.to_numpy() for column in frame})
