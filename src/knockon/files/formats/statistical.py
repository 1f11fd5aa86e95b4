"""Stata, SAS and SPSS files to rows under their headers, with their own dates, missing values and labels."""

import io
from collections.abc import Mapping

import polars as pl

from knockon.files.formats import limits
from knockon.files.formats.detection import Package
from knockon.files.formats.display_formats import as_shown
from knockon.files.formats.grid import FIGURE
from knockon.files.formats.headed import Headed
from knockon.files.formats.layout import figure_finder
from knockon.files.formats.source import Source
from knockon.files.formats.stata_limits import OWN_LABEL, with_infinities
from knockon.support.errors import DataError
from knockon.support.extras import has_extra, needs
from knockon.support.untyped import ReadstatMetadata
from knockon.support.wording import Remarks, did_you_mean, in_toml, listed, quoted
from knockon.system.schema import TableSpec, header_key, without_unit
from knockon.system.table import Doubt, Table
from knockon.system.text import as_text

_READERS = {"Stata": "read_dta", "SAS": "read_sas7bdat", "SPSS": "read_sav"}
_TRANSPORT, _TRANSPORT_RECORD = b"HEADER RECORD*", 80
_BYTES_PER_CELL = 60  # each is a Python object on its way


def read_statistical(
    content: bytes, name: str, package: Package, spec: TableSpec, source: Source, remarks: Remarks
) -> Headed:
    """A variable goes by its name, and then by its label."""
    holds_figures = figure_finder(spec, source)
    frame, about = _decoded(content, name, package, source.encoding, remarks)
    coded = {header_key(header): header for header in source.codes}
    if unknown := [header for key, header in coded.items() if key not in map(header_key, frame.columns)]:
        header = unknown[0]
        hint = did_you_mean(header, frame.columns) or f" It has {listed(frame.columns, most=20)}."
        raise DataError(f"{name} has no column {quoted(header)}, which codes in knockon.toml names.{hint}")
    columns, labels, doubts = list[pl.Series](), [], []
    for column in frame:
        headers = [column.name, *filter(None, [(about.column_names_to_labels.get(column.name) or "").strip()])]
        column = typed(column, about, package)
        words = about.variable_value_labels.get(column.name)
        if words and header_key(column.name) not in coded and not column.dtype.is_temporal():
            are_figures = all(map(FIGURE.fullmatch, _by_code(words, column).values()))  # as where 1 is "45%"
            is_named = any(header_key(without_unit(header)) in map(header_key, spec.named) for header in headers)
            if any(map(holds_figures, headers)) or (is_named and not are_figures):
                _tell_labelled_figures(column, words, name, source, remarks)
            elif (labelled := _labelled(column, words, name, remarks)) is not column:
                column = labelled
                if not are_figures:
                    doubts.append(Doubt(str(len(columns)), _by_labels(name, column.name)))
        columns.append(column.alias(str(len(columns))))
        labels.append(headers[-1:] if about.file_label == OWN_LABEL else headers)
    return Headed(Table.of(pl.DataFrame(columns), name).opened().with_doubts(*doubts), labels)


def _decoded(
    content: bytes, name: str, package: Package, encoding: str | None, remarks: Remarks
) -> tuple[pl.DataFrame, ReadstatMetadata]:
    try:
        return read_cells(content, name, package, encoding)
    except UnicodeError as error:
        problem = error
    if encoding is None:  # SAS transport files do not say what theirs is
        try:
            read = read_cells(content, name, package, "WINDOWS-1252")
        except UnicodeError:
            pass
        else:
            remarks.warn(
                f"{name} is not UTF-8, and is read as Windows-1252. If names look wrong, set encoding in knockon.toml."
            )
            return read
    raise DataError(
        f"{name} has text that is not in {encoding or 'the encoding that it states'}. Name its encoding in "
        'knockon.toml, such as encoding = "cp1250".'
    ) from problem


def read_cells(
    content: bytes, name: str, package: Package, encoding: str | None = None
) -> tuple[pl.DataFrame, ReadstatMetadata]:
    """Every kind of missing value is null, and dates are still numbers."""
    if not has_extra("stats"):
        raise DataError(f"{name} is in {package} format. Reading it needs {needs('stats')}")
    import pyreadstat

    damaged = f"{name} is a damaged {package} file ({{}}). Copy or write it again."
    read = getattr(pyreadstat, _READERS[package])
    if content.startswith(_TRANSPORT):
        read = pyreadstat.read_xport
        if len(content) % _TRANSPORT_RECORD:  # it states no count of rows, so this is the only sign
            raise DataError(damaged.format("it is cut short"))
    try:
        _, about = read(io.BytesIO(content), metadataonly=True, encoding=encoding, output_format="dict")
        limits.check_columns(name, len(about.column_names))
        cells = about.number_rows * len(about.column_names) if about.number_rows else len(content) / 8
        limits.check_memory(name, 2 * len(content) + _BYTES_PER_CELL * cells)
        return read(io.BytesIO(content), encoding=encoding, disable_datetime_conversion=True, output_format="polars")
    except UnicodeError:
        raise
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError, LookupError, TypeError) as error:
        if "encoding" in str(error) or "character set" in str(error):
            raise UnicodeError(str(error)) from error
        raise DataError(damaged.format(error)) from error


def typed(column: pl.Series, about: ReadstatMetadata, package: Package) -> pl.Series:
    stored = about.readstat_variable_types[column.name]
    if stored == "string":
        return column.cast(pl.String).replace("", None)
    if stored == "float":  # so that an id which has lost digits is refused
        column = column.cast(pl.Float32)
    elif stored == "double" or column.dtype == pl.Null:
        column = column.cast(pl.Float64)
        column = with_infinities(column) if package == "Stata" else column
    return as_shown(column, about.original_variable_types.get(column.name) or "", package)


def _by_code(words: Mapping[object, str], column: pl.Series) -> dict[str, str]:
    """The labels of the values that occur. Stata's labels for missing values have letters for codes."""
    codes = [code for code in words if isinstance(code, str) == (column.dtype == pl.String)]
    texts, present = as_text(pl.Series(codes, strict=False)), set(as_text(column.unique()).drop_nulls())
    return {text: words[code] for text, code in zip(texts, codes, strict=True) if text in present}


def _labelled(column: pl.Series, words: Mapping[object, str], name: str, remarks: Remarks) -> pl.Series:
    """Labels stand in for codes only if they tell every value apart."""
    if not (found := _by_code(words, column)):
        return column
    codes = as_text(column)
    remedy = f"Set codes = [{in_toml(column.name)}] in knockon.toml"
    unlabelled = sorted(set(codes.unique().drop_nulls()) - set(found))
    if unlabelled or len(set(found.values())) < len(found):
        why = f"{unlabelled[0]} has no label" if unlabelled else "two of them have the same label"
        code, word = next(iter(found.items()))
        remarks.warn(
            f"{name}: column {quoted(column.name)} keeps its codes, such as {code} for {quoted(word)}, since {why}. "
            f'{remedy} if that is meant, or missing = ["..."] for a code that means no value.'
        )
        return column
    remarks.note(_by_labels(name, column.name))
    return codes.replace_strict(found, return_dtype=pl.String)


def _by_labels(name: str, column: str) -> str:
    return (
        f"{name}: column {quoted(column)} is read by its value labels. To keep its codes, set codes = "
        f"[{in_toml(column)}] in the entry of knockon.toml for {name}."
    )


def _tell_labelled_figures(
    column: pl.Series, words: Mapping[object, str], name: str, source: Source, remarks: Remarks
) -> None:
    """A label on an amount, such as -99 for "not reported", usually marks something that is no amount."""
    found = _by_code(words, column)
    is_flag = set(as_text(column.unique()).drop_nulls()) <= {"0", "1"}
    for code in (code for code in found if code not in source.missing and not is_flag):
        remarks.warn(
            f"{name}: {code} in column {quoted(column.name)} is labelled {quoted(found[code])}, and is read as a "
            f"number. If it means no value, set missing = [{in_toml(code)}] in knockon.toml."
        )
