"""An entry's `query`, on files or on a database, to a table like any other."""

import datetime as dt
from collections.abc import Collection, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import polars as pl

from knockon.files.formats.headed import Headed, partitions, with_row_labels
from knockon.files.formats.input_files import Files, shown_name
from knockon.files.formats.source import Query, Source
from knockon.files.tables.dates_in_names import date_of, stamp
from knockon.files.tables.plain_frames import Use, View, names_a_code, names_a_date, read_view
from knockon.files.tables.tabulate import Reading, tabulate
from knockon.support.errors import DataError
from knockon.support.extras import has_extra, needs
from knockon.support.wording import Remarks, counted, listed, quoted
from knockon.system.schema import TableSpec
from knockon.system.table import Table
from knockon.system.text import TOTAL
from knockon.system.types import plain_column

if TYPE_CHECKING:
    from knockon.files.queries.sandbox import Sandbox

_KEEP_PERIODS_APART = "Select the date and group by it, or keep one. If all are outstanding at once, set add_up = true."


def read_query(files: Files, spec: TableSpec, source: Source, query: Query, remarks: Remarks) -> Reading:
    if not has_extra("sql"):
        raise DataError(f"{source.file}: a query needs {needs('sql')}")
    if query.connection is None:
        headers, frame, origin = files.canceller.run(partial(_ask_files, files, spec, source, query, remarks))
    else:
        from knockon.files.queries.databases import ask_database

        ask = partial(ask_database, source.file, query.connection, query.text, files.canceller)
        (headers, frame), origin = files.canceller.run(ask), "the database"
    files.queries.append({"entry": source.file, "query": query.text, "rows": frame.height})
    tell = remarks.note if frame.height else remarks.warn
    tell(f"{source.file}: the query gives {counted(frame.height, 'row')} from {origin}.")
    table = Table.of(pl.DataFrame([plain_column(column) for column in frame]), source.file).opened()
    headed = Headed(table, [[header.strip()] for header in headers], is_by_a_program=False)
    source = replace(source, date_from_name=False)
    reading = tabulate(with_row_labels(headed) if source.labels else headed, spec, source, remarks)
    for place, header in enumerate(headers):
        cells = frame[:, place]
        if names_a_code(header) and cells.dtype.is_float() and (rows := cells != cells.round()).any():
            remarks.warn(
                f"{source.file}: {header} comes as numbers such as {cells.filter(rows)[0]}, which keep no zeros at "
                'their ends. If they are codes in a text file, list its column in codes = ["..."].'
            )
    return replace(reading, paths=[source.file])


def _ask_files(
    files: Files, spec: TableSpec, source: Source, query: Query, remarks: Remarks
) -> tuple[list[str], pl.DataFrame, str]:
    from knockon.files.queries.sandbox import Sandbox

    with closing(Sandbox(source.file, query.text)) as sandbox, files.canceller.running(source.file, sandbox.interrupt):
        named = sandbox.statement.named_columns
        renamed = [*sandbox.statement.aliases, *((header, name) for name, header in source.columns.items())]
        codes = {header.lower() for header, name in renamed if names_a_code(name)}
        use = Use(named, sandbox.statement.takes_unnamed_columns, codes)
        in_memory = {
            name: [_dated_view(files, name, each, use, remarks) for each in sources]
            for name, sources in query.views.items()
            if not _add_from_disk(sandbox, files, name, sources, remarks)
        }
        on_disk = [sandbox.columns(name) for name in query.views if name not in in_memory]
        texts = {column.lower() for columns in on_disk for column, kind in columns.items() if kind == "VARCHAR"}
        for name, frame in _agreeing(in_memory, texts).items():
            sandbox.add_frame(name, frame)
        views = [view for parts in in_memory.values() for view in parts]
        doubts = [why for view in views for name, why in view.doubts.items() if name.lower() in named]
        try:
            headers, frame = sandbox.run()
        except DataError as error:
            raise DataError(" ".join([str(error), *doubts[:1]])) from error
        for doubt in doubts:
            remarks.warn(doubt)
        seen = named | {header.lower() for header in headers}
        for view in views:
            _tell_totals(view.table, seen, remarks)
        _tell_summed_blanks(sandbox, source.file, query, remarks)
        for sources in () if source.add_up else query.views.values():
            _tell_copies(files, sources, remarks)
        is_dated = source.add_up or any(map(names_a_date, [*headers, *source.columns]))
        if not is_dated and (ignored := _ignored_dates(sandbox, query, seen)):
            message = f"{source.file}: the query may add up periods, since it ignores {ignored}. {_KEEP_PERIODS_APART}"
            if spec.adds_up:
                raise DataError(message)
            remarks.warn(message)
        origins = [f"{counted(sandbox.count(name), 'row')} of {_shown(each)}" for name, each in query.views.items()]
        return headers, frame, listed(origins)


def _shown(sources: Sequence[Source]) -> str:
    return (f"{len(sources):,} files like " if sources[1:] else "") + shown_name(sources[0].file)


def _add_from_disk(sandbox: "Sandbox", files: Files, name: str, sources: Sequence[Source], remarks: Remarks) -> bool:
    """Plain Parquet, of which DuckDB then reads only what the query needs."""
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
        raise DataError(f"{_shown(sources)} has dates of its own. Remove date_from_name from knockon.toml.")
    return True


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
            kind = kinds.get(column.name.lower(), pl.Float64())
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


def _tell_totals(table: Table, seen: Collection[str], remarks: Remarks) -> None:
    """A total that reaches the result is found there. One whose label the query never looks at would be summed in."""
    for column in table.data.select(pl.col(pl.String)):
        if column.name.lower() not in seen and len(rows := column.str.contains(TOTAL).arg_true()):
            remarks.warn(
                f"{table.place(rows[0])}: {column.name} is {quoted(column[rows[0]])}, and the query counts that row "
                "like any other. If it is a sum of other rows, leave it out with where."
            )


def _tell_copies(files: Files, sources: Sequence[Source], remarks: Remarks) -> None:
    first: dict[object, str] = {}
    for file in (each.file for each in sources if sources[1:] and (files.folder / each.file).is_file()):
        if (other := first.setdefault((files.digest(file), stamp(file), *partitions(file).items()), file)) != file:
            remarks.warn(
                f"{shown_name(file)} is a copy of {shown_name(other)}, and the query sees the rows of both. "
                "Remove one, or if both are meant, set add_up = true."
            )


def _tell_summed_blanks(sandbox: "Sandbox", entry: str, query: Query, remarks: Remarks) -> None:
    for name, sources in query.views.items():
        for column in (
            column for column in sandbox.columns(name) if column.lower() in sandbox.statement.summed_columns
        ):
            if blanks := sandbox.count(name, blank_in=column):
                remarks.warn(
                    f"{entry}: {column} is blank in {counted(blanks, 'row')} of {_shown(sources)}, and sum skips "
                    f"blanks. If they mean 0, say so with coalesce({column}, 0)."
                )


def _ignored_dates(sandbox: "Sandbox", query: Query, seen: Collection[str]) -> str | None:
    for name, sources in query.views.items():
        dates = [column for column in sandbox.columns(name) if names_a_date(column)]
        if any(column.lower() in seen for column in dates):
            continue
        if varying := [column for column in dates if sandbox.varies(name, column)]:
            return f"the column {varying[0]} of {_shown(sources)}"
        if len({stamp(each.file) for each in sources} - {""}) > 1:
            return f"the dates in the names of {_shown(sources)}, which date_from_name = true would make a column"
    return None
