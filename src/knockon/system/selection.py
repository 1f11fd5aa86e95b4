"""WHO: an id, `column=value`, or `all`."""

from collections.abc import Iterable, Sequence

import polars as pl

from knockon.support.errors import OptionError
from knockon.support.wording import did_you_mean, listed, quoted
from knockon.system.schema import header_key, without_unit
from knockon.system.snapshot import nearest_id
from knockon.system.table import PART, ROW
from knockon.system.text import as_text, one_spelling


def as_list(values: object) -> list[str]:
    if values is None:
        return []
    if isinstance(values, str) or not isinstance(values, Iterable):
        values = [values]
    return [one_spelling(str(value)) for value in values]


def as_who(id: str) -> str:
    return "id=all" if id == "all" else id


def comma_separated(values: object) -> list[str]:
    return [part.strip() for value in as_list(values) for part in value.split(",") if part.strip()]


def find_column(frame: pl.DataFrame, name: str) -> str | None:
    """The one column of that name, in any case and spacing, and with any unit after it."""
    if name in frame.columns:
        return name
    alike = columns_called(frame.columns, name)
    return alike[0] if len(alike) == 1 else None


def columns_called(headers: Iterable[str], name: str) -> list[str]:
    headers = [header for header in headers if header not in (ROW, PART) and name.strip()]
    alike = [header for header in headers if header_key(header) == header_key(name)]
    return alike or [header for header in headers if header_key(without_unit(header)) == header_key(name)]


def require_column(agents: pl.DataFrame, name: str, option: str) -> str:
    column = find_column(agents, name)
    if column is None:
        columns = [column for column in agents.columns if column not in (ROW, PART)]
        hint = did_you_mean(name, columns) or f" They have {listed(columns, most=25)}."
        raise OptionError(f"{option}: the agents have no column {quoted(name)}.{hint}")
    return column


def matches(agents: pl.DataFrame, who: str) -> pl.Series:
    """Which agents `who` means. An id wins over `column=value`; the agent called "all" is `id=all`."""
    who = one_spelling(who)
    if who == "all":
        return pl.repeat(True, agents.height, eager=True)
    chosen = agents["id"] == who
    name, equals, value = (part.strip() for part in who.partition("="))
    if chosen.any() or not equals or (column := find_column(agents, name)) is None:
        return chosen
    if agents[column].dtype.is_numeric():
        return (agents[column] == pl.Series([value]).cast(pl.Float64, strict=False)).fill_null(False)
    return (as_text(agents[column]) == value).fill_null(False)


def matches_any(agents: pl.DataFrame, whos: Sequence[str]) -> pl.Series:
    chosen = agents["id"].is_in(as_list(whos))
    for who in whos:
        if "=" in who or who.strip() == "all":
            chosen |= matches(agents, who)
    return chosen


def unmatched_whos(agents: pl.DataFrame, whos: Sequence[str]) -> set[str]:
    """The WHOs that mean nobody."""
    wanted = set(as_list(whos))
    if wanted:
        wanted -= set(agents["id"].filter(agents["id"].is_in(list(wanted))))
    columns = {who: find_column(agents, who.partition("=")[0].strip()) for who in wanted if "=" in who}
    # One agent for each value is enough, which spares a register a pass for each of its sectors.
    few = {name: agents.filter(agents[name].is_first_distinct()) for name in set(filter(None, columns.values()))}
    found = {who for who, name in columns.items() if name and matches(few[name], who).any()}
    return wanted - found - ({"all"} if agents.height else set())


def require_matches(agents: pl.DataFrame, whos: Sequence[str], option: str) -> None:
    """Each WHO must mean somebody, at some date."""
    if unmatched := unmatched_whos(agents, whos):
        who = min(unmatched)
        name, equals, value = (part.strip() for part in who.partition("="))
        if equals:
            column = require_column(agents, name, f"{option} {quoted(who)}")
            values = as_text(agents[column]).drop_nulls().unique().sort()
            hint = nearest_id(value, values) or f" Its values are {listed(values.head(15).to_list(), len(values), 15)}."
        elif "name" in agents.columns and len(named := agents.filter(pl.col("name") == who)):
            hint = f" That is the name of {quoted(named['id'][0])}: give the id, or {quoted('name=' + who)}."
        else:
            hint = nearest_id(who, agents["id"]) or " Give an id, COLUMN=VALUE or all."
        raise OptionError(f"{option} {quoted(who)} matches nobody.{hint}")
