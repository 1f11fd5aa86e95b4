"""A file as a frame under its own headers, when nothing says which column is which: for a query, or for `init`."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import polars as pl

from knockon.files.formats.grid import ERROR, FIGURE
from knockon.files.formats.headed import Headed
from knockon.files.formats.input_files import Files
from knockon.files.formats.source import Source
from knockon.files.tables.columns import with_numbers
from knockon.files.tables.footers import drop_non_records
from knockon.files.tables.numerals import CODE_HEADER, MARK_NAMES, Mark, tidy
from knockon.files.tables.reader import open_file
from knockon.files.tables.tabulate import renamed, with_stored
from knockon.files.tables.text_dates import ISO, are_mostly_dates, with_dates
from knockon.support.wording import Remarks, quoted
from knockon.system.dates import DateForm
from knockon.system.headers import own_names
from knockon.system.periods import DATE_HEADERS
from knockon.system.schema import EVERY_TABLE, NUMERIC, Kind, TableSpec, header_key, without_unit
from knockon.system.table import Doubt, Table
from knockon.system.text import as_text
from knockon.system.types import with_usable_types
from knockon.system.units import CURRENCY, PERCENT

_SAMPLE = 200
_ISO_DAY = r"^\d{4}-\d\d-\d\d( 00:00:00)?$"
_NOT_A_QUANTITY = r"^(0\d+|\d{16,})$"  # as a number it would lose its zeros, or its last digits
_KEYS_OF = {
    kinds: {
        header_key(spelling)
        for spec in EVERY_TABLE.values()
        for name, kind in spec.columns.items()
        for spelling in (name, *spec.synonyms_of(name))
        if kind in kinds
    }
    for kinds in ((Kind.ID,), (Kind.DATE,), (Kind.TEXT,), (Kind.MATURITY,))
}

_FIGURES = {
    name: kind for spec in EVERY_TABLE.values() for name, kind in (spec.columns | spec.named).items() if kind in NUMERIC
}


@dataclass(frozen=True)
class View:
    table: Table
    written: Mapping[str, pl.Series]  # the text of the columns that became numbers or dates
    doubts: Mapping[str, str]  # for a column that is text though most of it is numbers, why
    headed: Headed
    mark: Mark = "."
    labels: Mapping[str, Sequence[str]] = field(default_factory=dict)  # over each column
    signed: Mapping[str, pl.DataFrame] = field(default_factory=dict)  # each value with a sign of its own, and its text
    date_doubts: Sequence[Doubt] = ()  # as `doubts`, for dates
    date_forms: Mapping[str, DateForm] = field(default_factory=dict)  # of the dates that SQL would not have read


def names_an_id(header: str) -> bool:
    return header_key(header) in _KEYS_OF[Kind.ID,] or CODE_HEADER.search(header) is not None


def names_a_date(header: str) -> bool:
    return header_key(without_unit(header)) in {*_KEYS_OF[Kind.DATE,], *DATE_HEADERS}


def names_a_code(header: str) -> bool:
    is_text = any(header_key(header) in _KEYS_OF[kind,] for kind in (Kind.TEXT, Kind.MATURITY))
    return names_an_id(header) or names_a_date(header) or is_text


def names_no_date(header: str) -> bool:
    """An id, a sector or a scenario may look like one."""
    is_code = names_an_id(header) or header_key(header) in _KEYS_OF[Kind.TEXT,]
    return is_code and not names_a_date(header) and "date" not in header_key(header)


class Use(NamedTuple):
    """What is known of how the columns will be used, by their names in lower case."""

    named: Collection[str] = ()
    takes_others: bool = True
    codes: Collection[str] = ()
    texts: Collection[str] = ()  # that are cut up or searched, and so must not become dates


def read_view(files: Files, name: str, source: Source, use: Use, remarks: Remarks) -> View:
    """`name` chooses a sheet or a member."""
    figures_by_name = {name: kind for name, kind in _FIGURES.items() if name not in use.texts}
    expected = TableSpec({}, {column: Kind.TEXT for column in use.named if column != "date"}, named=figures_by_name)
    headed, source, _ = open_file(files, name, expected, source, remarks)
    heads = [next((each for each in labels if each.lower() in use.named), labels[0]) for labels in headed.labels]
    headers = _distinct(heads)
    places = dict(zip(headed.table.columns, headers, strict=True))
    table = headed.table.with_frame(renamed(headed.table.frame, places))
    used = [header for header in headers if use.takes_others or header.lower() in use.named]
    labels = dict(zip(headers, headed.labels, strict=True))
    if headed.is_typed:
        spec = TableSpec(
            {header: Kind.ID for header in used if names_an_id(header) and table.frame[header].dtype.is_float()}
        )
        table = with_usable_types(table, spec, remarks)
        table, _ = with_numbers(table, None, spec, replace(source, decimal=None), headed, remarks)
        return _dated(View(table, {}, {}, headed, labels=labels), used, use, source)
    codes = {*use.codes, *map(str.lower, source.codes), *(header.lower() for header in headers if names_a_code(header))}
    figures = [header for header in headers if header.lower() not in codes and _is_mostly_figures(table.frame[header])]
    key = next((header for header in headers if names_an_id(header)), headers[0])
    table = table.with_frame(table.frame.with_columns(as_text(table.frame[key])))
    numeric = [header for header in figures if header != key]
    table = drop_non_records(table, [key], numeric, {header: labels[header] for header in (key, *numeric)}, remarks)
    view = replace(_typed(table, headed, places, used, figures, source, remarks), labels=labels)
    return _dated(view, used, use, source)


def _dated(view: View, used: Sequence[str], use: Use, source: Source) -> View:
    frame, kept = view.table.frame, {*use.texts, *map(str.lower, source.codes)}
    texts = [name for name in used if name in frame.columns and frame[name].dtype == pl.String]
    texts = [name for name in texts if are_mostly_dates(frame[name])]
    # A day as SQL writes it is a date even where it is used as text, since it casts back to the same.
    days = [name for name in texts if not view.headed.is_typed and frame[name].str.contains(_ISO_DAY).all()]
    texts = [name for name in texts if name in days or not (name.lower() in kept or names_no_date(name))]
    dates, doubts, form = with_dates(view.table, texts, source.date_form)
    return replace(
        view,
        table=view.table.with_frame(frame.with_columns(dates)),
        written={**view.written, **{each.name: frame[each.name] for each in dates}},
        doubts={name: why for name, why in view.doubts.items() if name not in texts},
        date_doubts=doubts,
        date_forms={each.name: form for each in dates if not frame[each.name].str.contains(ISO).all()},
    )


def _distinct(heads: Sequence[str]) -> list[str]:
    """SQL does not tell names apart by their case."""
    names, seen = own_names(heads, {at: head for at, head in enumerate(heads) if head == "date"}, TableSpec({})), set()
    for position, name in enumerate(names):
        if name.lower() in seen:
            names[position] = f"{name}_{position + 1}"
        seen.add(names[position].lower())
    return names


def _is_mostly_figures(column: pl.Series) -> bool:
    sample = tidy(column.drop_nulls().head(_SAMPLE)).drop_nulls()
    return 2 * sum(bool(FIGURE.fullmatch(cell) or re.match(ERROR, cell)) for cell in sample) >= len(sample)


def _typed(
    table: Table,
    headed: Headed,
    places: Mapping[str, str],
    used: Sequence[str],
    figures: Sequence[str],
    source: Source,
    remarks: Remarks,
) -> View:
    """A column becomes numbers only if every cell is one, or is blank. A code does only if nothing of it is lost."""
    quantities = [
        name for name in used if name in figures and not as_text(table.frame[name]).str.contains(_NOT_A_QUANTITY).any()
    ]
    ids = {name: Kind.ID for name in used if name not in quantities and names_an_id(name)}
    spec = TableSpec(ids, {name: Kind.NUMBER if name in quantities else Kind.TEXT for name in used if name not in ids})
    stored = None
    if headed.sheet is not None:
        table, stored = with_stored(table, headed.sheet, places, quantities)
    texts = table.frame
    table, mark = with_numbers(table, stored, spec, source, headed, remarks)
    columns, written, doubts, signed = [], {}, {}, {}
    for name in used:
        column = table.frame[name]
        if spec.columns[name] in NUMERIC:
            text = as_text(table.written(name) if table.written(name).dtype == pl.String else texts[name]).alias(name)
            unread = column.is_null() & table.written(name).is_not_null()
            if unread.any() and (unread := unread & tidy(text).is_not_null()).any():
                row = unread.arg_true()[0]
                doubts[name] = (
                    f"{table.place(row)}: {name} {quoted(text[row])} is not a number with a decimal "
                    f"{MARK_NAMES[mark]}, so that column is text. Correct it, or set decimal or missing."
                )
                column = text
            else:
                column = column.cast(pl.Int64) if _is_whole(column, text) else column
                written[name] = text
                if (
                    table.written(name).dtype == pl.String
                    and (signs := text.str.contains(f"{PERCENT}|{CURRENCY}")).any()
                ):
                    signed[name] = pl.DataFrame({"value": table.frame[name], "text": text.set(~signs, None)})
        else:
            column = _from_code(text := as_text(column))
            if column.dtype != pl.String:
                written[name] = text
        columns.append(column if column.count() else column.cast(pl.Null))
    return View(table.with_frame(texts.with_columns(columns)), written, doubts, headed, mark, signed=signed)


def _is_whole(values: pl.Series, text: pl.Series) -> bool:
    return bool((text.cast(pl.Int64, strict=False).eq_missing(values) | values.is_null()).all())


def _from_code(text: pl.Series) -> pl.Series:
    whole = text.cast(pl.Int64, strict=False)
    return whole if whole.null_count() == text.null_count() and whole.cast(pl.String).equals(text) else text
