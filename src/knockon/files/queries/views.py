"""An entry's files as the views that its query selects from."""

import datetime as dt
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import polars as pl

from knockon.files.formats.headed import partitions
from knockon.files.formats.input_files import Files, shown_name
from knockon.files.formats.source import Query, Source
from knockon.files.tables.dates_in_names import date_of
from knockon.files.tables.plain_frames import Use, View, names_a_code, names_no_date, read_view
from knockon.files.tables.text_dates import ISO, are_mostly_dates, date_of_text
from knockon.support.errors import DataError
from knockon.support.wording import Remarks, quoted
from knockon.system.dates import AmbiguousDateError, time_of_day

if TYPE_CHECKING:
    from knockon.files.queries.sandbox import Sandbox


def add_views(
    sandbox: "Sandbox", files: Files, source: Source, query: Query, remarks: Remarks
) -> dict[str, list[View]]:
    """Returns those that had to be read into memory."""
    statement = sandbox.statement
    renamed = [*statement.aliases, *((header, name) for name, header in source.columns.items())]
    codes = {header.lower() for header, name in renamed if names_a_code(name)}
    texts = statement.text_columns(lambda text: are_mostly_dates(pl.Series([text])))
    texts |= {header.lower() for header, name in renamed if names_no_date(name)}
    use = Use(statement.named_columns, statement.takes_unnamed_columns, codes, texts)
    in_memory = {
        name: [_dated_view(files, name, each, use, remarks) for each in sources]
        for name, sources in query.views.items()
        if not _add_from_disk(sandbox, files, name, sources, use, remarks)
    }
    on_disk = [sandbox.columns(name) for name in query.views if name not in in_memory]
    varchars = {column.lower() for columns in on_disk for column, kind in columns.items() if kind == "VARCHAR"}
    for name, frame in _agreeing(in_memory, varchars).items():
        sandbox.add_frame(name, frame)
    for name, parts in in_memory.items():
        for view in parts:
            _settle_dates(sandbox, name, view, source.file, remarks)
    return in_memory


def _settle_dates(sandbox: "Sandbox", name: str, view: View, entry: str, remarks: Remarks) -> None:
    """A query may write a date as its file does. Dates that it orders as text are told."""
    ordered, kinds = (
        sandbox.statement.ordered_columns,
        {key.lower(): kind for key, kind in sandbox.columns(name).items()},
    )
    forms = {column.lower(): form for column, form in view.date_forms.items() if kinds[column.lower()] != "VARCHAR"}
    dates = {}
    for literal in sandbox.statement.literals:
        for column in literal.columns & forms.keys() if not re.match(ISO, literal.text) else ():
            try:
                if date := date_of_text(literal.text, forms[column]):
                    dates[literal] = f"{date} {dt.timedelta(seconds=time_of_day(literal.text))}"
            except AmbiguousDateError as error:
                raise DataError(f"{entry}: {quoted(literal.text)} in the query {error}") from error
    if dates:
        sandbox.respell(dates)
    doubts = {doubt.column: doubt for doubt in view.date_doubts}
    for column in (
        column for column in view.table.columns if column.lower() in ordered and kinds[column.lower()] == "VARCHAR"
    ):
        if column in doubts and doubts[column].is_fault:
            raise DataError(doubts[column].message)
        text = view.written.get(column, view.table.frame[column])
        if text.dtype == pl.String and are_mostly_dates(text) and not _are_in_order(text):
            why = doubts[column].message if column in doubts else "Compare it as a date alone, without cutting it up."
            remarks.warn(f"{entry}: the query orders {column} as text, and not by the calendar. {why}")


def shown(sources: Sequence[Source]) -> str:
    return (f"{len(sources):,} files like " if sources[1:] else "") + shown_name(sources[0].file)


def _add_from_disk(
    sandbox: "Sandbox", files: Files, name: str, sources: Sequence[Source], use: Use, remarks: Remarks
) -> bool:
    """Plain Parquet, of which DuckDB then reads only what the query needs. It cannot read dates like 31/12/2015."""
    paths = {
        path: source
        for source in sources
        for path in (files.parts(source.file) if (files.folder / source.file).is_dir() else [source.file])
    }
    if not paths or any(source.missing for source in sources) or not all(map(files.is_plain_parquet, paths)):
        return False
    dated: dict[dt.date | None, list[Path]] = {}
    for path, source in paths.items():
        files.fingerprint(path)
        date = date_of(source, path, "", shown_name(path), remarks) if source.date_from_name else None
        dated.setdefault(date, []).append(files.folder / path)
    sandbox.add_parquet(name, dated, any(map(partitions, paths)))
    if None not in dated and "date_1" in map(str.lower, sandbox.columns(name)):
        raise DataError(f"{shown(sources)} has dates of its own. Remove date_from_name from knockon.toml.")
    for column, kind in sandbox.columns(name).items():
        if kind == "VARCHAR" and column.lower() in use.named and column.lower() not in use.texts:
            cells, is_folder = sandbox.first_cells(name, column), column in partitions(next(iter(paths)))
            if not is_folder and not names_no_date(column) and are_mostly_dates(cells) and not _are_in_order(cells):
                sandbox.drop(name)
                return False
    return True


def _are_in_order(dates: pl.Series) -> bool:
    """As text, since each starts with its year."""
    return bool(dates.str.contains(r"^\d{4}(-\d\d|-?[QH]\d|/\d\d)").all())


def _dated_view(files: Files, name: str, source: Source, use: Use, remarks: Remarks) -> View:
    view = read_view(files, name, source, use, remarks)
    table = view.table
    if not source.date_from_name:
        return view
    if "date" in map(str.lower, table.columns):
        raise DataError(f"{table.name} has dates of its own. Remove date_from_name from knockon.toml.")
    date = date_of(source, source.file, table.name.partition(", sheet ")[2], table.name, remarks)
    return replace(view, table=table.with_frame(table.frame.with_columns(date=pl.lit(date))))


def _agreeing(views: Mapping[str, Sequence[View]], texts: Collection[str]) -> dict[str, pl.DataFrame]:
    """A column that is text in one file is text in all. Otherwise a join would take 007 for 7, or fail at A1."""
    kinds: dict[str, pl.DataType] = dict.fromkeys(texts, pl.String())
    for view in (view for parts in views.values() for view in parts):
        for name, kind in view.table.data.schema.items():
            if kind == pl.String or (kind != pl.Null and name.lower() not in kinds):
                kinds[name.lower()] = kind

    def frame_of(view: View, spellings: dict[str, str]) -> pl.DataFrame:
        columns = []
        for column in view.table.data:
            kind = kinds.get(column.name.lower(), pl.Null())
            if column.dtype == pl.Null:
                column = column.cast(kind)
            elif kind == pl.String:
                column = view.written.get(column.name, column)
            columns.append(column.alias(spellings.setdefault(column.name.lower(), column.name)))
        return pl.DataFrame(columns)

    frames = {}
    for name, parts in views.items():
        spellings: dict[str, str] = {}
        try:
            frames[name] = pl.concat([frame_of(view, spellings) for view in parts], how="diagonal_relaxed")
        except pl.exceptions.PolarsError as error:
            raise DataError(
                f"The files of {name} differ in a column's type ({error}). Write them all in one way."
            ) from error
    return frames
