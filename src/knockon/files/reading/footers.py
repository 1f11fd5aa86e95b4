"""Rows that are not records: empty rows, repeated headers, subtotals and notes. Each kind is counted."""

import re
from collections.abc import Mapping, Sequence

import polars as pl

from knockon.files.reading.numerals import parse
from knockon.support.untyped import Row
from knockon.support.wording import Remarks, counted, listed, quoted
from knockon.system.table import ROW, Table

_TOTAL = r"(?i)^(grand |sub[- ]?)?(totals?|totais|totale?|sum|summe|soma|suma|gesamt)( general| geral)?:?$"
_MENTIONS_TOTAL = re.compile(r"(?i)\b((sub-?)?total[se]?|totais|sum|summe|soma|gesamt)\b")
_NOTE = re.compile(
    r"(?i)^([*#†¹²³]|\(?\d\)\s|(sources?|notes?|fontes?|notas?|quelle)\b|end of\b)|:\s|(\S+\s+){5}|\brows?\b"
)
_LONGEST_FOOTER = 500


def drop_non_records(
    table: Table, keys: Sequence[str], numeric: Sequence[str], headers: Mapping[str, str], remarks: Remarks
) -> Table:
    """`keys` are never blank in a record, and are trimmed. `headers` gives the text over each column."""
    frame, skipped = table.frame, dict[str, list[int]]()

    def skip(reason: str, rows: Sequence[int]) -> None:
        nonlocal frame
        if len(rows):
            skipped.setdefault(reason, []).extend(rows)
            frame = frame.filter(~pl.col(ROW).is_in(rows))

    keyless = frame.filter(pl.any_horizontal(pl.col(keys).is_null()))
    empty = keyless.filter(pl.all_horizontal(pl.col(table.columns).str.strip_chars().fill_null("") == ""))[
        ROW
    ].to_list()
    skip("with nothing in it" if len(empty) == 1 else "with nothing in them", empty)
    if len(table.columns) > 1 and headers:
        repeats = pl.all_horizontal(pl.col(name) == text for name, text in list(headers.items())[:2])
        skip("repeating the header", frame.filter(repeats)[ROW].to_list())
    skip("in the footer", _footer(frame.tail(_LONGEST_FOOTER), table.columns, keys, numeric, set(empty)))
    if keyless.height > len(empty):
        labelled = pl.any_horizontal(pl.col(table.columns).str.contains(_MENTIONS_TOTAL.pattern))
        skip("of subtotals", frame.filter(pl.any_horizontal(pl.col(keys).is_null()), labelled)[ROW].to_list())
    skip("of subtotals", _sums(frame, keys, numeric))
    if frame.height:
        row = frame.row(-1, named=True)
        if re.match(_TOTAL, row[keys[0]] or "") and row[keys[0]].lower().startswith(("total", "grand", "sub")):
            remarks.warn(
                f"{table.name}, row {row[ROW]}: {quoted(row[keys[0]])} is not the sum of the rows above it, so it is "
                "read as a record. Remove it if it is a total."
            )
    for reason, rows in skipped.items():
        remarks.note(f"{table.name}: skipped {counted(len(rows), 'row')} {reason} ({row_ranges(rows)}).")
    return table.with_frame(frame)


def row_ranges(rows: Sequence[int]) -> str:
    runs: list[list[int]] = []
    for row in sorted(rows):
        if runs and row == runs[-1][1] + 1:
            runs[-1][1] = row
        else:
            runs.append([row, row])
    spans = [str(first) if first == last else f"{first}–{last}" for first, last in runs]
    return f"{'row' if len(rows) == 1 else 'rows'} {listed(spans, most=6)}"


def _footer(
    tail: pl.DataFrame, columns: list[str], keys: Sequence[str], numeric: Sequence[str], empty: set[int]
) -> list[int]:
    """The rows after the last record, from the first that is plainly a note or a total.

    A last row that merely lacks its key is no footer: it stays, and is refused as a record.
    """
    trailing: list[tuple[Row, list[str]]] = []
    for row in reversed(tail.rows(named=True)):
        cells = [cell.strip() for name in columns if (cell := row[name]) and cell.strip()]
        has_figures = any(row[name] and re.search(r"\d", row[name]) for name in numeric)
        if all(row[key] for key in keys) and not (len(columns) > 1 and not has_figures and _is_note(row, cells, empty)):
            break
        trailing.insert(0, (row, cells))
    for position, (row, cells) in enumerate(trailing):
        lone_text = len(cells) == 1 and not any(row[name] for name in numeric) and not any(row[key] for key in keys)
        if lone_text or _is_note(row, cells, empty) or any(map(_MENTIONS_TOTAL.search, cells)):
            return [row[ROW] for row, _ in trailing[position:]]
    return []


def _is_note(row: Row, cells: list[str], empty: set[int]) -> bool:
    after_gap = row[ROW] - 1 in empty and " " in cells[0]
    return (len(cells) == 1 and after_gap) or (len(cells) <= 3 and bool(_NOTE.search(cells[0])))


def _sums(frame: pl.DataFrame, keys: Sequence[str], numeric: Sequence[str]) -> list[int]:
    """Rows called "Total", or with no key at all, whose figures add up those above. Total S.A. is a real firm."""
    key = pl.col(keys[0])
    few_letters = key.str.len_bytes().is_between(3, 16) & (key >= "G") & (key < "u")
    called_total = frame.select(key.filter(few_letters).unique()).to_series()
    called_total = called_total.filter(called_total.str.contains(_TOTAL))
    if not numeric or (called_total.is_empty() and not frame[keys[0]].has_nulls()):
        return []
    suspects = frame.select(pl.arg_where(key.is_in(called_total.implode()) | pl.all_horizontal(pl.col(keys).is_null())))
    found: list[int] = []
    for mark in (".", ","):
        figures = pl.DataFrame([parse(frame[name], mark)[0] for name in numeric])
        totals: list[int] = []
        for position in suspects.to_series().head(_LONGEST_FOOTER):
            above = figures.with_row_index("__at").head(position).filter(~pl.col("__at").is_in(totals))
            sections = (above, above.filter(pl.col("__at") > max(totals, default=-1)))
            if any(_adds_up(section, figures.row(position, named=True)) for section in sections):
                totals.append(position)
        found = max(found, totals, key=len)
    return frame[ROW].gather(found).to_list() if found else []


def _adds_up(rows: pl.DataFrame, total: dict[str, float | None]) -> bool:
    """Half the columns are enough, since ratios do not add."""
    agree = [abs(float(rows[name].sum()) - value) <= 2e-3 * abs(value) for name, value in total.items() if value]
    return rows.height > 0 and any(agree) and 2 * sum(agree) >= len(agree)
