"""A table that remembers where each row came from, so that an error can name the place."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import polars as pl

from knockon.support.errors import DataError
from knockon.support.untyped import PandasFrame
from knockon.support.wording import counted, quoted

ROW, PART = "__row", "__part"

Frame: TypeAlias = pl.DataFrame | pl.LazyFrame | PandasFrame | Mapping[str, object] | Sequence[Mapping[str, object]]


@dataclass(frozen=True)
class Table:
    """`frame` has two hidden columns: each row's number in its source, and that source's place in `sources`."""

    frame: pl.DataFrame
    sources: tuple[str, ...]
    trimmed: frozenset[str] = frozenset()  # columns of text that need no second trimming

    @staticmethod
    def of(frame: pl.DataFrame, source: str, first_row: int = 1) -> "Table":
        numbered = frame if ROW in frame.columns else frame.with_row_index(ROW, first_row)
        return Table(numbered.with_columns(pl.lit(0, pl.UInt16).alias(PART)), (source,))

    @staticmethod
    def stack(tables: Sequence["Table"]) -> "Table":
        frames, sources = [], list[str]()
        for table in tables:
            frames.append(table.frame.with_columns(pl.col(PART) + len(sources)))
            sources += table.sources
        return Table(pl.concat(frames, how="diagonal_relaxed"), tuple(sources))

    @property
    def name(self) -> str:
        return " or ".join(dict.fromkeys(self.sources)) if len(self.sources) < 4 else f"{self.sources[0]} and others"

    @property
    def columns(self) -> list[str]:
        return [name for name in self.frame.columns if name not in (ROW, PART)]

    @property
    def data(self) -> pl.DataFrame:
        return self.frame.drop(ROW, PART)

    def with_frame(self, frame: pl.DataFrame) -> "Table":
        return Table(frame, self.sources, self.trimmed)

    def place(self, index: int) -> str:
        return f"{self.sources[self.frame[PART][index]]}, row {self.frame[ROW][index]}"

    def refuse(self, bad: pl.Series, column: str, problem: str) -> None:
        """Raise for the first bad row, if any. `problem` follows the column's name and the cell's value."""
        if not bad.any():
            return
        rows = bad.fill_null(False).arg_true()
        value = self.frame[column][rows[0]]
        if isinstance(value, float):
            shown = f" {value:.15g}"
        else:
            shown = "" if value is None else f" {quoted(value)}"
        others = f" The same goes for {counted(len(rows) - 1, 'other row')}." if len(rows) > 1 else ""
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
        if type(column.dtype).__module__.startswith("numpy") and column.dtype.kind in "biufM":
            values = column.to_numpy()
            values = values.astype("datetime64[us]") if column.dtype.kind == "M" else values
            columns.append(pl.Series(str(header), values, nan_to_null=True))
        else:
            cells = column.astype(object).where(column.notna(), None).tolist()
            if len(set(map(type, cells)) - {type(None)}) > 1 or column.dtype.kind == "O":
                cells = [cell if cell is None else str(cell) for cell in cells]
            columns.append(pl.Series(str(header), cells, strict=False))
    return pl.DataFrame(columns)


def to_pandas(frame: pl.DataFrame) -> PandasFrame:
    import pandas

    return pandas.DataFrame({column.name: column.to_numpy() for column in frame})
