"""An entry's `query`, on files or on a database, to a table like any other."""

import re
from collections.abc import Collection, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import polars as pl

from knockon.files.formats.grid import Sheet
from knockon.files.formats.headed import Headed, partitions, with_row_labels
from knockon.files.formats.input_files import Files, shown_name
from knockon.files.formats.source import Query, Source
from knockon.files.queries.answer import Answer
from knockon.files.queries.views import add_views, shown
from knockon.files.tables.dates_in_names import stamp
from knockon.files.tables.plain_frames import View, names_a_code, names_a_date
from knockon.files.tables.tabulate import Reading, tabulate
from knockon.support.errors import DataError
from knockon.support.extras import has_extra, needs
from knockon.support.wording import Remarks, counted, in_toml, listed, quoted
from knockon.system.headers import match_headers
from knockon.system.repeats import names_a_loan
from knockon.system.schema import TableSpec
from knockon.system.table import ROW, Table
from knockon.system.text import TOTAL
from knockon.system.types import plain_column

if TYPE_CHECKING:
    from knockon.files.queries.sandbox import Sandbox

_KEEP_PERIODS_APART = "Select the date and group by it, or keep one. If all are outstanding at once, set add_up = true."


def read_query(files: Files, spec: TableSpec, source: Source, query: Query, remarks: Remarks) -> Reading:
    if not has_extra("sql"):
        raise DataError(f"{source.file}: a query needs {needs('sql')}")
    if query.connection is None:
        answer = files.canceller.run(partial(_ask_files, files, spec, source, query, remarks))
    else:
        from knockon.files.queries.databases import ask_database

        answer = files.canceller.run(partial(ask_database, source.file, query.connection, query.text, files.canceller))
    frame = answer.frame
    files.queries.append({"entry": source.file, "query": query.text, "rows": frame.height})
    tell = remarks.note if frame.height else remarks.warn
    tell(f"{source.file}: the query gives {counted(frame.height, 'row')} from {answer.origin}.")
    table = Table.of(pl.DataFrame([plain_column(column) for column in frame]), source.file).opened()
    stored = Sheet.of(table.frame.select(ROW, *answer.numbers)) if answer.numbers else None
    labels = [[header.strip(), *answer.labels.get(str(at), ())] for at, header in enumerate(answer.headers)]
    headed = Headed(table, labels, answer.titles, stored=stored, units=answer.units, is_by_a_program=False)
    source = replace(source, date_from_name=False)
    reading = tabulate(with_row_labels(headed) if source.labels else headed, spec, source, remarks)
    for header, cells in zip(answer.headers, frame, strict=True):
        if names_a_code(header) and cells.dtype.is_float() and (rows := cells != cells.round()).any():
            remarks.warn(
                f"{source.file}: {header} comes as numbers such as {cells.filter(rows)[0]}, which keep no zeros at "
                'their ends. If they are codes in a text file, list its column in codes = ["..."].'
            )
    return replace(reading, paths=[source.file])


def _ask_files(files: Files, spec: TableSpec, source: Source, query: Query, remarks: Remarks) -> Answer:
    from knockon.files.queries.origins import carry_units
    from knockon.files.queries.repeats import tell_repeats
    from knockon.files.queries.sandbox import Sandbox

    with closing(Sandbox(source.file, query.text)) as sandbox, files.canceller.running(source.file, sandbox.interrupt):
        named = sandbox.statement.named_columns
        in_memory = add_views(sandbox, files, source, query, remarks)
        views = [view for parts in in_memory.values() for view in parts]
        doubts = [why for view in views for name, why in view.doubts.items() if name.lower() in named]
        try:
            headers, frame = sandbox.run()
        except DataError as error:
            raise DataError(" ".join([str(error), *doubts[:1], *_hint_of_dates(views, named, str(error))])) from error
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
        if spec.adds_up and not source.add_up and not any(map(names_a_loan, headers)):  # which its table would show
            for header in _figures_among(headers, spec, source)[:1]:
                tell_repeats(sandbox, source.file, header, remarks)
        origins = [f"{counted(sandbox.count(name), 'row')} of {shown(each)}" for name, each in query.views.items()]
        answer = Answer(headers, frame, listed(origins))
        carry_units(answer, sandbox, in_memory, list(query.views))
        return answer


def _figures_among(headers: Sequence[str], spec: TableSpec, source: Source) -> list[str]:
    with suppress(DataError):  # a matrix has none, and any fault is told when the table is read
        names = match_headers(spec, [[header] for header in headers], source.file, Remarks(), source.columns)
        return [headers[at] for at, name in names.items() if name in spec.figures]
    return []


def _hint_of_dates(views: Sequence[View], named: Collection[str], error: str) -> list[str]:
    dates = [name for view in views for name in view.date_forms if name.lower() in named]
    if not dates or not re.search(r"(?i)date|timestamp", error):
        return []
    return [f"{dates[0]} is read as dates. To keep it as text, set codes = [{in_toml(dates[0])}]."]


def _tell_totals(table: Table, seen: Collection[str], remarks: Remarks) -> None:
    """A total that reaches the result is found there. One whose label the query never looks at would be summed in."""
    for column in table.data.select(pl.col(pl.String)):
        if column.name.lower() not in seen and len(rows := column.str.contains(TOTAL).arg_true()):
            remarks.warn(
                f"{table.place(rows[0])}: {column.name} is {quoted(column[rows[0]])}, and the query counts that row "
                "like any other. If it is a sum of other rows, leave it out with where.",
                doubts_amounts=True,
            )


def _tell_copies(files: Files, sources: Sequence[Source], remarks: Remarks) -> None:
    first: dict[object, str] = {}
    for file in (each.file for each in sources if sources[1:] and (files.folder / each.file).is_file()):
        if (other := first.setdefault((files.digest(file), stamp(file), *partitions(file).items()), file)) != file:
            remarks.warn(
                f"{shown_name(file)} is a copy of {shown_name(other)}, and the query sees the rows of both. "
                "Remove one, or if both are meant, set add_up = true.",
                doubts_amounts=True,
            )


def _tell_summed_blanks(sandbox: "Sandbox", entry: str, query: Query, remarks: Remarks) -> None:
    for name, sources in query.views.items():
        for column in (
            column for column in sandbox.columns(name) if column.lower() in sandbox.statement.summed_columns
        ):
            if blanks := sandbox.count(name, blank_in=column):
                remarks.warn(
                    f"{entry}: {column} is blank in {counted(blanks, 'row')} of {shown(sources)}, and sum skips "
                    f"blanks. If they mean 0, say so with coalesce({column}, 0)."
                )


def _ignored_dates(sandbox: "Sandbox", query: Query, seen: Collection[str]) -> str | None:
    for name, sources in query.views.items():
        dates = [column for column in sandbox.columns(name) if names_a_date(column)]
        if any(column.lower() in seen for column in dates):
            continue
        if varying := [column for column in dates if sandbox.varies(name, column)]:
            return f"the column {varying[0]} of {shown(sources)}"
        if len({stamp(each.file) for each in sources} - {""}) > 1:
            return f"the dates in the names of {shown(sources)}, which date_from_name = true would make a column"
    return None
