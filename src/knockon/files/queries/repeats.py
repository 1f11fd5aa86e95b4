"""Rows that a query counts twice: a loan whose id repeats in its file, or a row that a join matches more than once."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

from knockon.files.queries.sandbox import Sandbox, sql_name
from knockon.files.tables.plain_frames import names_a_date
from knockon.support.errors import DataError, TooLargeError
from knockon.support.untyped import Json
from knockon.support.wording import Remarks, quoted, same_goes_for
from knockon.system.repeats import names_a_loan


def tell_repeats(sandbox: Sandbox, entry: str, amount: str, remarks: Remarks) -> None:
    """`amount` is a header of the result. One that is shared out, as among joint debtors, may rightly repeat."""
    if (origin := sandbox.statement.origin(amount)) is None:
        return
    selects = sandbox.statement.selects_of(origin.names)
    if any(select.get("qualify") or "DISTINCT_MODIFIER" in str(select["modifiers"]) for select in selects):
        return
    for select in selects:
        for relation in _relations(select["from_table"]):
            with suppress(DataError, TooLargeError):  # a part of a query may not run by itself
                if found := _repeated(sandbox, select, relation, origin.names):
                    remarks.warn(f"{entry}: {found}", doubts_amounts=True)
                    return


def _relations(tables: Json) -> Iterator[Json]:
    if tables["type"] == "JOIN":
        yield from (relation for side in ("left", "right") for relation in _relations(tables[side]))
    elif tables.get("alias") or tables.get("table_name"):
        yield tables


def _repeated(sandbox: Sandbox, select: Json, relation: Json, amounts: Sequence[str]) -> str | None:
    name, statement = relation.get("alias") or relation["table_name"], sandbox.statement
    columns, _ = sandbox.ask(sandbox.within(select, "select * from t limit 0", from_table=relation))
    loans, is_join = list(filter(names_a_loan, columns)), select["from_table"]["type"] == "JOIN"
    if not any(column.lower() in amounts for column in columns) or not (loans or is_join):
        return None
    in_use = [each for each in columns if statement.takes_unnamed_columns or each.lower() in statement.named_columns]
    keys = list(dict.fromkeys([*loans, *in_use, *filter(names_a_date, columns)]))
    cells = [f"{sql_name(name)}.{sql_name(key)}" for key in keys]
    counting = f"select hash({', '.join(cells)}) as row_key, count(*) as times from t group by 1"
    counted = sandbox.within(select, counting, from_table=select["from_table"], where_clause=select["where_clause"])
    alone = sandbox.within(select, counting, from_table=relation)
    labels = f"select hash({', '.join(cells)}) as row_key, {cells[0]}::varchar as label from t"
    repeats = f"select * from ({counted}) where times > 1"
    if not sandbox.ask(f"{repeats} limit 1")[1]:
        return None
    # Without an id, two rows that are alike may be two loans.
    is_repeat = "label is not null" if loans else "used.times > own.times"
    _, rows = sandbox.ask(
        f"select label, used.times, used.times > own.times, count(*) over () from ({repeats}) used "
        f"join ({alone}) own using (row_key) "
        f"join (select distinct * from ({sandbox.within(select, labels, from_table=relation)})) using (row_key) "
        f"where {is_repeat} order by label limit 1"
    )
    if not rows:
        return None
    label, times, is_by_join, count = rows[0]
    remedy = "Remove the copies, as with select distinct"
    if is_by_join:
        remedy = "The join matches it more than once, so give the other table one row for each key"
    return (
        f"the row of {relation.get('table_name') or name} with {keys[0]} {quoted(label)} counts {times} times."
        f"{same_goes_for(int(str(count)) - 1, 'row')} {remedy}. If each is meant, set add_up = true."
    )
