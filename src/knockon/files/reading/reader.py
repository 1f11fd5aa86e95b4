"""One file to one checked table."""

import hashlib
import io
from collections.abc import Sequence
from concurrent.futures import Future
from copy import copy
from dataclasses import replace
from pathlib import Path

import polars as pl

from knockon.files.formulas import unescape
from knockon.files.reading import limits, wide
from knockon.files.reading.columns import with_numbers
from knockon.files.reading.decoding import as_utf8, unpacked
from knockon.files.reading.delimited import Delimited
from knockon.files.reading.excel import Workbook, is_workbook
from knockon.files.reading.footers import drop_non_records, row_ranges
from knockon.files.reading.grid import Grid
from knockon.files.reading.layout import find_header, header_scorer
from knockon.files.reading.source import Source
from knockon.files.record import read_record
from knockon.support.background import aside
from knockon.support.errors import DataError
from knockon.support.wording import Remarks, counted, quoted
from knockon.system.contents import Input, Maker
from knockon.system.headers import match_headers, require_columns
from knockon.system.schema import NUMERIC, TABLES, TableSpec
from knockon.system.table import PART, ROW, Table
from knockon.system.text import as_text


class Reader:
    """Reads the files of one system, and keeps their fingerprints."""

    def __init__(self, folder: Path, remarks: Remarks) -> None:
        self.folder, self.remarks = folder, remarks
        self._digests: dict[str, Future[str]] = {}
        self.record = read_record(folder) or {"files": {}}
        self._workbooks: dict[str, Workbook] = {}

    def alongside(self) -> "Reader":
        """For another thread. It shares the fingerprints, and keeps remarks of its own so that their order is fixed."""
        other = copy(self)
        other.remarks = Remarks()
        return other

    @property
    def inputs(self) -> list[Input]:
        return [{"name": name, "sha256": digest.result()} for name, digest in sorted(self._digests.items())]

    @property
    def made_by(self) -> Maker | None:
        """What Knockon recorded, if it wrote any of these very files."""
        return self.record.get("made_by") if any(map(self._is_own, self._digests)) else None

    def content(self, file: str, most: int | None = None) -> bytes:
        path = self.folder / file
        try:
            if not path.is_file():
                raise DataError(f"There is no file {quoted(path)}. Check its name, and the folder that it is in.")
            limits.check_size(file, path.stat().st_size, most or limits.MOST_FILE_BYTES)
            limits.check_memory(file, 3 * path.stat().st_size)
            content = path.read_bytes()
        except OSError as error:
            raise DataError(
                f"{path} cannot be read: {error.strerror}. Close it elsewhere, or check its rights."
            ) from error
        self._digests[path.name if Path(file).is_absolute() else file] = aside(
            lambda: hashlib.sha256(content).hexdigest()
        )
        return unpacked(content, file)

    def _is_own(self, file: str) -> bool:
        return file in self.record["files"] and bool(self.record["files"][file] == self._digests[file].result())

    def workbook(self, file: str) -> Workbook:
        if file not in self._workbooks:
            self._workbooks[file] = Workbook(self.content(file), file)
        return self._workbooks[file]

    def read(self, table: str, spec: TableSpec, source: Source) -> Table:
        """Columns have their proper names and numbers are numbers, but cells are not yet checked."""
        name = source.file
        content = b"" if name in self._workbooks else self.content(name)
        if is_own := self._is_own(name):
            source = replace(source, decimal=".", quotes="double")
        if content.startswith(b"PAR1"):
            return _from_parquet(content, spec, source, self.remarks)
        if is_workbook(content):
            self._workbooks[name] = Workbook(content, name)
        if name in self._workbooks:
            grid = self._workbooks[name].grid(table, source.sheet)
        else:
            content = as_utf8(content, name, source.encoding, self.remarks)
            grid = Delimited.of(content, name, source, header_scorer(spec, source), self.remarks).grid()
        return _from_grid(grid, spec, source, self.remarks, escaped=b"'" in content and grid.separator is not None)


def _from_parquet(content: bytes, spec: TableSpec, source: Source, remarks: Remarks) -> Table:
    try:
        columns = len(pl.read_parquet_schema(io.BytesIO(content)))
        limits.check_columns(source.file, columns)
        rows = pl.scan_parquet(content).select(pl.len()).collect().item()
        limits.check_memory(source.file, 24 * rows * columns)
        frame = pl.read_parquet(content)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise DataError(f"{source.file} is a damaged Parquet file ({error}). Write or copy it again.") from error
    table = Table.of(frame, source.file)
    names, spread = _name_columns([[header] for header in frame.columns], spec, source, table, remarks)
    return _arrange(table, frame.columns, names, spread, spec, source)


def _from_grid(grid: Grid, spec: TableSpec, source: Source, remarks: Remarks, escaped: bool) -> Table:
    header = find_header(grid, spec, source)
    titles = [position + grid.cells[ROW][0] for position, row in enumerate(grid.head(header.first)) if any(row)]
    if titles:
        remarks.note(f"{grid.name}: skipped {counted(len(titles), 'row')} above the header ({row_ranges(titles)}).")
    body = grid.cells.slice(header.last + 1)
    used = [column for column in range(grid.width) if header.labels[column] or as_text(body[str(column)]).count()]
    labels = [header.labels[column] or [""] for column in used]
    table = Table.of(body.select(ROW, *map(str, used)), grid.name)
    if escaped:
        table = table.with_frame(table.frame.with_columns(unescape(table.frame[name]) for name in table.columns))
        labels = [unescape(pl.Series(choices)).to_list() for choices in labels]
    names, spread = _name_columns(labels, spec, source, table, remarks)
    _refuse_overflow(table, labels, names, grid.separator)
    by_name = {name: table.columns[position] for position, name in names.items()}
    keys = [by_name[key] for key in spec.keys if key in by_name]
    numeric = [column for name, column in by_name.items() if spec.columns.get(name) in NUMERIC]
    numeric += [table.columns[position] for position in spread]
    table = table.with_frame(table.frame.with_columns(as_text(table.frame[key]) for key in keys))
    if keys:
        own = {column: choices[0] for column, choices in zip(table.columns, labels, strict=True)}
        table = drop_non_records(table, keys, numeric, {name: own[name] for name in (*keys, *numeric)}, remarks)
    stored = None
    if grid.stored_numbers is not None:
        cells = table.frame.select(ROW).join(grid.stored_numbers, on=ROW, maintain_order="left")
        stored = Table.of(cells.select(ROW, *table.columns), grid.name)
    heads = [choices[0] for choices in labels]
    table = _arrange(table, heads, names, spread, spec, source, keep_blanks=True)
    if stored is not None:
        stored = _arrange(stored, heads, names, spread, spec, source, keep_blanks=True)
    table = with_numbers(table, stored, spec, source, grid.separator, remarks)
    table = replace(table, trimmed=frozenset(key for key in spec.keys if key in by_name and key not in source.set))
    return _without_blank_cells(table, spec) if spread else table


def _name_columns(
    labels: Sequence[Sequence[str]], spec: TableSpec, source: Source, table: Table, remarks: Remarks
) -> tuple[dict[int, str], list[int]]:
    """The proper names by position, and the positions of any columns that are really values of one column."""
    heads = [choices[0] for choices in labels]
    if spec is TABLES["exposures"] and (side := wide.matrix_side(heads, source)):
        return wide.matrix_columns(heads, side, table.name, remarks)
    if source.rows:
        raise DataError(f"{table.name}: rows is for a matrix of exposures only. Remove it from knockon.toml.")
    names = match_headers(spec, labels, table.name, remarks, source.columns)
    present = [*names.values(), *source.set]
    if spec is TABLES["trading_book"] and "maturity" not in present and (spread := wide.maturity_columns(heads)):
        for position, head in enumerate(heads):
            if position not in names and position not in spread:
                remarks.warn(f"{table.name}: column {quoted(head)} is not a maturity like 3m or 10y, and is not used.")
        names = {position: name for position, name in names.items() if name != "net_exposure"}
        require_columns(spec, [*names.values(), "maturity", "net_exposure"], table.name)
        return names, spread
    if spec is TABLES["exposures"] and not {"creditor", "debtor"} <= set(present) and "amount" not in present:
        wide.refuse_unstated_matrix(table, heads)
    require_columns(
        spec, [*(names.get(position, head) for position, head in enumerate(heads)), *source.set], table.name
    )
    return names, []


def _refuse_overflow(
    table: Table, labels: Sequence[Sequence[str]], names: dict[int, str], separator: str | None
) -> None:
    """A cell past the last header usually means that a separator inside a name or number has shifted the row."""
    last = max((position for position, choices in enumerate(labels) if choices[0] or position in names), default=0)
    if separator is None or last + 1 >= len(labels):
        return
    first_key = table.frame[table.columns[min(names, default=0)]]
    for column in table.columns[last + 1 :]:
        cells = as_text(table.frame[column])
        is_note = table.frame[table.columns[last]].is_null() & (first_key.str.count_matches(" ") > 1)
        if len(rows := (cells.is_not_null() & ~is_note).arg_true()):
            row = rows[0]
            raise DataError(
                f"{table.place(row)} has more cells than the header, ending in {quoted(cells[row])}. Put quotes around "
                f"any cell that holds {quoted(separator) if separator.strip() else 'a tab'}, "
                "or give the column a header."
            )


def _arrange(
    table: Table,
    heads: Sequence[str],
    names: dict[int, str],
    spread: list[int],
    spec: TableSpec,
    source: Source,
    keep_blanks: bool = False,
) -> Table:
    """Give every column its final name, and a wide table its long shape."""
    final, taken = {}, {*names.values(), ROW, PART, *spec.columns}
    for position, (column, head) in enumerate(zip(table.columns, heads, strict=True)):
        if position in names:
            final[column] = names[position]
        elif position in spread:
            final[column] = f"__{position}"
        elif not spread:
            final[column] = head if head and head not in taken else f"{head or 'column'}_{position + 1}"
            taken.add(final[column])
    table = table.with_frame(pl.DataFrame({final.get(name, name): table.frame[name] for name in (ROW, PART, *final)}))
    if not spread:
        return table
    labels = {f"__{position}": heads[position] for position in spread}
    if spec is TABLES["exposures"]:
        table = wide.lengthen(table, labels, wide.other_side(wide.matrix_side(heads, source) or ""), "amount")
    else:
        table = wide.lengthen(table, labels, "maturity", "net_exposure")
    return table if keep_blanks else _without_blank_cells(table, spec)


def _without_blank_cells(table: Table, spec: TableSpec) -> Table:
    """In a wide table, a blank or a zero means that there is no such position."""
    value = pl.col(list(spec.required)[-1])
    return table.with_frame(
        table.frame.filter(value.is_not_null() & (value.cast(pl.Float64, strict=False).ne_missing(0)))
    )
