"""Loans that stand twice in a table."""

import re

import polars as pl

from knockon.support.wording import Remarks, quoted, same_goes_for
from knockon.system.schema import TableSpec, header_key
from knockon.system.table import Table

_LOAN_ID = re.compile(
    r"(loan|credit|contract|cntrct|facility|instrument|instrmnt|account|deal|trade|transaction|exposure|tranche)"
    r"(id|identifier|no|nr|num|number|code|key|ref|reference)"
)


def names_a_loan(header: str) -> bool:
    return _LOAN_ID.fullmatch(header_key(header)) is not None


def tell_repeated_loans(table: Table, spec: TableSpec, remarks: Remarks) -> None:
    """Each lender numbers its own loans. A loan may be split among joint debtors, but each then has only a part."""
    loans = [
        name for name in table.columns if name not in spec.columns and (names_a_loan(name) or name.lower() == "id")
    ]
    if not loans or len(spec.ids) < 2:
        return
    keys = [*loans, spec.ids[0], *(name for name in ("date",) if name in table.columns)]
    if table.frame.select(keys).hash_rows().n_unique() == table.frame.height:
        return
    rows = table.frame.with_row_index("__place").filter(pl.any_horizontal(pl.col(loans).is_not_null()))
    firsts = (pl.col("__place").first().over([*keys, *same]) for same in (spec.ids[1:], [spec.figure]))
    again = rows.select("__place", first=pl.min_horizontal(firsts)).filter(pl.col("first") < pl.col("__place"))
    for row, first in again.head(1).rows():
        remarks.warn(
            f"{table.place(row)}: {loans[0]} {quoted(table.frame[loans[0]][row])} is already in {table.place(first)}, "
            f"and both count.{same_goes_for(again.height - 1, 'row')} Remove any copies. If each row is a claim of its "
            f"own, remove that column{table.or_set('add_up = true')}",
            doubts_amounts=True,
        )
