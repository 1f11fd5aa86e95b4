"""Stacking the entries of a table whose rows add up, so that no row counts twice and no periods are added."""

from collections.abc import Sequence

import polars as pl

from knockon.files.formats.headed import partitions
from knockon.files.formats.input_files import Files
from knockon.files.tables.dates_in_names import stamp
from knockon.files.tables.tabulate import Reading
from knockon.support.errors import DataError
from knockon.support.wording import Remarks, listed, quoted
from knockon.system.periods import DATE_HEADERS, periods_added, periods_mixed, refuse_added_periods
from knockon.system.repeats import tell_repeated_loans
from knockon.system.scenarios import YEAR_ADDED_UP
from knockon.system.schema import header_key
from knockon.system.table import PART, ROW, Table

_SETTINGS = (
    "If each file is one date of reporting, set date_from_name = true in knockon.toml. "
    "If their rows are all outstanding at once, set add_up = true."
)


def stack(readings: Sequence[Reading], files: Files, remarks: Remarks) -> Table:
    """Each reading's table has been checked."""
    readings = _read_once(readings, files, remarks) if len(readings) > 1 else readings
    dates = [
        each.table.frame.select("date") for each in readings if "date" in each.table.columns and each.table.frame.height
    ]
    if dates and len(readings) > 1:
        every_date = pl.concat(dates).unique().sort("date")
        readings = [each.with_table(_at_all(each.table, every_date)) for each in readings]
    table, spec = Table.stack([each.table for each in readings]), readings[0].spec
    if not dates:
        table = table.with_frame(table.frame.drop("date", strict=False))
    in_doubt = [not each.source.add_up for each in readings for _ in each.paths]
    if spec.adds_up and any(in_doubt):
        doubted = (
            table
            if all(in_doubt)
            else table.with_frame(table.frame.filter(pl.Series(in_doubt).gather(table.frame[PART])))
        )
        refuse_added_periods(doubted, spec, remarks)
        _refuse_dated_files(doubted, readings, remarks)
        tell_repeated_loans(doubted, spec, remarks)
        _tell_same_rows([each for each in readings if not each.source.add_up], remarks)
    spare = (name for name in table.columns if name not in spec.columns and name != YEAR_ADDED_UP)
    unused = [quoted(name) for name in spare if not dates or header_key(name) not in DATE_HEADERS]
    if spec.adds_up and unused:
        fate = "used only where an option names it" if spec.named else "not used"
        remarks.note(f"{table.name}: {fate}: {listed(unused)}.")
    return table


def _at_all(table: Table, dates: pl.DataFrame) -> Table:
    """A table without dates holds for all of them."""
    if "date" in table.columns:
        return table
    return table.became(table.with_frame(dates.join(table.frame, how="cross")), "repeated for each date")


def _stamps(reading: Reading) -> list[str]:
    return [
        stamp(f"{path} {reading.source.member or ''} {sheet}")
        for path, sheet in zip(reading.paths, reading.sheets, strict=True)
    ]


def _read_once(readings: Sequence[Reading], files: Files, remarks: Remarks) -> list[Reading]:
    """Two patterns may match one file, or a file and its copy. Rows that are read in the same way count once."""
    seen: dict[str, tuple[str, pl.Series]] = {}
    once = []
    for reading in readings:
        table, source, now = reading.table, reading.source, {}
        constants = {name: value for name, value in source.set.items() if name in reading.spec.columns}
        for part, (path, sheet, period) in enumerate(zip(reading.paths, reading.sheets, _stamps(reading), strict=True)):
            place = (path if source.query else files.digest(path), source.member, sheet, period, partitions(path))
            own_file = (files.folder / path).resolve() if source.add_up else None
            key = repr((place, own_file, sorted(source.columns.items()), sorted(constants.items()), source.rows))
            first, rows = seen.get(key, (table.sources[part], table.frame[ROW].clear()))
            if (again := (table.frame[PART] == part) & table.frame[ROW].is_in(rows.implode())).any():
                if first != table.sources[part]:
                    remarks.warn(
                        f"{table.sources[part]} is a copy of {first}, so its rows count once. "
                        "If both are meant, set add_up = true in knockon.toml."
                    )
                table = table.without(again, "read already", remarks)
            now[key] = first, pl.concat([rows, table.frame[ROW].filter(table.frame[PART] == part)])
        seen |= now
        once.append(reading.with_table(table))
    return once


def _tell_same_rows(readings: Sequence[Reading], remarks: Remarks) -> None:
    """A copy in another format has other bytes."""
    first: dict[int, str] = {}
    for table, spec in ((each.table, each.spec) for each in readings if readings[1:] and each.table.frame.height):
        figures = (pl.col(name).round_sig_figs(6) for name in spec.figures if name in table.columns)
        rows = table.frame.select(*(name for name in spec.row_keys if name in table.columns), *figures)
        if (other := first.setdefault(int(rows.hash_rows().sum()), table.name)) != table.name:
            remarks.warn(
                f"{table.name} has the same rows as {other}, and both count. Remove one from knockon.toml, or if both "
                "are meant, set add_up = true.",
                doubts_amounts=True,
            )


def _refuse_dated_files(table: Table, readings: Sequence[Reading], remarks: Remarks) -> None:
    stamps = [period or None for each in readings for period in _stamps(each)]
    if len(set(stamps) - {None}) < 2:
        return
    periods = pl.Series(stamps, dtype=pl.String).gather(table.frame[PART])
    if rows := periods_added(table, readings[0].spec, periods):
        raise DataError(
            f"{table.place(rows[0])} and {table.place(rows[1])} would be added up, but the names look like those of "
            f"different dates. {_SETTINGS}"
        )
    if periods_mixed(table, periods):
        remarks.warn(
            f"The names of {listed(table.sources, most=3)} look like those of different dates. {_SETTINGS}",
            doubts_amounts=True,
        )
