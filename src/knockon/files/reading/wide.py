"""Tables with a column for each counterparty or maturity, turned into one row for each cell."""

from collections.abc import Sequence

import polars as pl

from knockon.files.reading.layout import corner_side
from knockon.files.reading.source import Source
from knockon.support.errors import DataError
from knockon.support.wording import Remarks, quoted
from knockon.system.convert import sides
from knockon.system.dates import maturity_years
from knockon.system.schema import header_key
from knockon.system.table import PART, ROW, Table


def matrix_side(labels: Sequence[str], source: Source) -> str | None:
    """Who a matrix's rows are, as stated by the user or by its corner."""
    return source.rows or next(filter(None, map(corner_side, labels[:2])), None)


def refuse_unstated_matrix(table: Table, labels: Sequence[str]) -> None:
    """For a table of exposures that lacks its columns, and is numbers all over."""
    figures = table.frame.head(20).select(table.columns[1:]).cast(pl.String)
    numeric = all(column.drop_nulls().str.contains(r"^[-\d\s.,'eE+]*$").all() for column in figures)
    if figures.width >= 2 and numeric and "amount" not in table.columns:
        raise DataError(
            f"{table.name} looks like a matrix, but does not say whether its rows lend or borrow. Replace its corner "
            f'{quoted(labels[0])} by "creditor/debtor" (rows lend) or "debtor/creditor", or set rows = "creditor" or '
            'rows = "debtor" in knockon.toml.'
        )


def matrix_columns(labels: Sequence[str], side: str, name: str, remarks: Remarks) -> tuple[dict[int, str], list[int]]:
    """The names of a matrix's key columns, and the positions of its counterparties."""
    names = {position: "date" for position, label in enumerate(labels[:2]) if header_key(label) == "date"}
    names[next(position for position in range(len(labels) + 1) if position not in names)] = side
    cells = [position for position in range(len(labels)) if position not in names]
    if cells and header_key(labels[cells[-1]]) in ("total", "sum", "grandtotal"):
        remarks.note(f"{name}: skipped the last column, {quoted(labels[cells.pop()])}.")
    seen = set()
    for position in cells:
        if not labels[position] or labels[position] in seen:
            raise DataError(
                f"{name}: column {position + 1} is headed {quoted(labels[position])}. Give each its own id."
            )
        seen.add(labels[position])
    return names, cells


def maturity_columns(labels: Sequence[str]) -> list[int]:
    return [position for position, label in enumerate(labels) if maturity_years(label) is not None]


def lengthen(table: Table, labels: dict[str, str], label_column: str, value_column: str) -> Table:
    """`labels` gives the header of each wide column. Blank cells stay, as null."""
    others = [name for name in table.frame.columns if name not in labels]
    long = table.frame.unpivot(list(labels), index=others, variable_name=label_column, value_name=value_column)
    long = long.with_columns(pl.col(label_column).replace_strict(labels, return_dtype=pl.String))
    return table.with_frame(long.sort(PART, ROW, maintain_order=True))


def other_side(side: str) -> str:
    return sides(side, "rows")[1]
