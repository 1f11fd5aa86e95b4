"""One file to its rows under their headers, whatever its format."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import PurePath

import polars as pl

from knockon.files.formats.decoding import as_utf8
from knockon.files.formats.delimited import HEAD_BYTES, Delimited
from knockon.files.formats.detection import OLD_EXCEL, PARQUET, ZIP, package_of, refuse_other_formats
from knockon.files.formats.grid import Grid
from knockon.files.formats.headed import Headed, under_header, unescaped, unlabelled, with_partitions, with_row_labels
from knockon.files.formats.input_files import Files, shown_name
from knockon.files.formats.layout import find_header, header_finder, header_scorer
from knockon.files.formats.parquet import read_parquet
from knockon.files.formats.source import Source
from knockon.files.formats.statistical import read_statistical
from knockon.files.tables.columns import shows_decimal_point
from knockon.files.tables.tabulate import Reading, tabulate
from knockon.support.errors import DataError
from knockon.support.wording import Remarks, in_toml, listed
from knockon.system.headers import match_headers
from knockon.system.schema import NUMERIC, TableSpec
from knockon.system.table import ROW

_FOR_TEXT = ("separator", "encoding", "quotes")


def read(files: Files, table: str, spec: TableSpec, source: Source, remarks: Remarks) -> Reading:
    headed, source, paths = open_file(files, table, spec, source, remarks)
    return replace(tabulate(headed, spec, source, remarks), paths=paths, is_own=files.is_own(source.file))


def open_file(
    files: Files, table: str, spec: TableSpec, source: Source, remarks: Remarks
) -> tuple[Headed, Source, list[str]]:
    """With the source as it turned out to be, and the file of each part."""
    if (files.folder / source.file).is_dir():
        paths = files.parts(source.file)
        headed = _from_folder(files, paths, source, remarks)
    else:
        paths, content = [source.file], files.content(source.file)
        if is_own := files.is_own(source.file):  # nothing in it is in doubt
            source = replace(source, decimal=".", add_up=True)
        headed, source = _from_file(files, content, table, spec, source, is_own, remarks)
    if source.labels and headed.is_typed:
        headed = with_row_labels(headed)
    return with_partitions(headed, paths), source, paths


def _from_folder(files: Files, paths: list[str], source: Source, remarks: Remarks) -> Headed:
    name = shown_name(source.file)

    def part(path: str) -> tuple[str, bytes]:
        shown = shown_name(f"{name}/{PurePath(path).relative_to(source.file).as_posix()}")
        if not (content := files.content(path)).startswith(PARQUET):
            raise DataError(
                f"{shown} is not Parquet, and a folder is read as one table only if all its files are. Move it, or "
                f"give a pattern in knockon.toml, such as file = {in_toml(name + '/**/*.csv')}."
            )
        return shown, content

    if not paths:
        raise DataError(f"The folder {name} is empty. Put the table's Parquet files in it, or remove it.")
    _tell_idle(source, (*_FOR_TEXT, "member", "sheet", "header_rows"), name, "Parquet", remarks)
    return read_parquet(map(part, paths), name)


def _from_file(
    files: Files, content: bytes, table: str, spec: TableSpec, source: Source, is_own: bool, remarks: Remarks
) -> tuple[Headed, Source]:
    name = shown_name(source.file)
    if archive := files.archive(source.file, content):
        member = archive.choose(table, source.member)
        name, content, source = f"{name}/{member}", archive.content(member), replace(source, member=member)
    else:
        _tell_idle(source, ["member"], name, "no zip archive", remarks)
    refuse_other_formats(content, name)
    if package := package_of(content):
        _tell_idle(source, ("separator", "quotes", "sheet", "header_rows"), name, f"in {package} format", remarks)
        return read_statistical(content, name, package, spec, source, remarks), source
    if spec.keys:  # a query's files have a use for it
        _tell_idle(source, ["codes"], name, "not from Stata, SAS or SPSS", remarks)
    if content.startswith(PARQUET):
        _tell_idle(source, (*_FOR_TEXT, "sheet", "header_rows"), name, "Parquet", remarks)
        return read_parquet([(name, content)], name), source
    if content.startswith((ZIP, OLD_EXCEL)):
        _tell_idle(source, _FOR_TEXT, name, "a workbook", remarks)
        book = files.workbook(source.file, name, content)
        grid = book.grid(table, source.sheet, remarks, header_finder(spec, source))
        return _from_grid(grid, spec, source, remarks), source
    _tell_idle(source, ["sheet"], name, "a text file", remarks)
    content = as_utf8(content, name, source.encoding, remarks)
    written = replace(source, quotes="double") if is_own else source
    text = Delimited.of(content, name, written, header_scorer(spec, source), remarks)
    headed = _with_types(text, spec, source, remarks) or _from_grid(text.grid(), spec, source, remarks)
    headed = replace(headed, may_hold_errors=b"#" in content)
    return unescaped(headed) if b"'" in content else headed, source


def _from_grid(grid: Grid, spec: TableSpec, source: Source, remarks: Remarks) -> Headed:
    return unlabelled(grid, remarks) if source.labels else under_header(grid, find_header(grid, spec, source), remarks)


def _with_types(text: Delimited, spec: TableSpec, source: Source, remarks: Remarks) -> Headed | None:
    """The quick way for a long file: its first rows show the layout, and polars reads the numbers as numbers.

    That can only succeed if all of them are plain, and the first rows leave no doubt about the decimal mark.
    """
    if len(text.content) <= HEAD_BYTES or source.missing or source.rows or source.decimal == ",":
        return None
    try:
        head = text.head().grid()
        header = find_header(head, spec, source)
        names = match_headers(
            spec, [choices or [""] for choices in header.labels], text.name, Remarks(), source.columns
        )
    except DataError:  # perhaps only for being cut short
        return None
    numeric = [str(column) for column, name in names.items() if spec.columns.get(name) in NUMERIC]
    if not all(header.labels) or len(set(source.columns.values())) < len(source.columns):
        return None
    has_point = source.decimal == "." or shows_decimal_point(head.cells.slice(header.last + 1), numeric)
    kind = pl.Float64 if has_point else pl.Int64
    schema = {column: kind if column in numeric else pl.String for column in head.cells.drop(ROW).columns}
    body = text.read_quickly(schema, skip=header.last + 1)
    return None if body is None else under_header(head, header, remarks, body)


def _tell_idle(source: Source, keys: Collection[str], name: str, kind: str, remarks: Remarks) -> None:
    if idle := [key.removesuffix("s") if key == "header_rows" else key for key in keys if getattr(source, key)]:
        remarks.warn(f"{name} is {kind}, so its entry in knockon.toml has no use for {listed(idle)}.")
