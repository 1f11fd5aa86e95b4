"""Deciding which of a table's columns is which."""

import re
from collections.abc import Mapping, Sequence
from itertools import islice

import polars as pl

from knockon.support.errors import DataError
from knockon.support.wording import Remarks, did_you_mean, listed, quoted
from knockon.system.schema import TABLES, TableSpec, header_key, without_unit
from knockon.system.table import Table
from knockon.system.text import MISSING
from knockon.system.units import CURRENCY

_ROWS_SEEN, _CELLS_SEEN = 300, 11
_MAY_BE_FIGURE = re.compile(
    rf"[-+−–(' ]*({CURRENCY})?[-+−–( ]*[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?\s*(%|bps?|{CURRENCY})?[)%-]*|#.*|-?inf"
)
_ALSO_AMOUNTS = ("holdings", "fair_value", "book_value", "carrying_amount", "balance", "ead")


def match_headers(
    spec: TableSpec,
    headers: Sequence[Sequence[str]],
    source: str,
    remarks: Remarks,
    mapping: Mapping[str, str] | None = None,
    is_frame: bool = False,
) -> dict[int, str]:
    """The name in `spec` or `mapping` for each column that has one.

    A column may go by several headers, as under a header of several rows. The user's `mapping` comes first, then
    a column's own name in any case and spacing, then that name with a unit after it, then a synonym.
    """
    keys = [{header_key(header) for header in choices} for choices in headers]
    bare_keys = [{header_key(without_unit(header)) for header in choices} for choices in headers]
    found: dict[int, str] = {}

    def claim(name: str, wanted: str, among: Sequence[set[str]], exact: str | None = None) -> bool:
        columns = [column for column, choices in enumerate(among) if wanted in choices and column not in found]
        if len(columns) > 1:
            columns = [column for column in columns if exact in headers[column]] or columns
        if len(columns) > 1:
            twins = listed([f"{column + 1} ({quoted(headers[column][0])})" for column in columns])
            setting = "" if is_frame else f', or choose in knockon.toml with columns = {{ {name} = "..." }}'
            raise DataError(f"{source}: columns {twins} could each be {name}. Rename all but one{setting}.")
        found.update(dict.fromkeys(columns, name))
        return bool(columns)

    mapping = mapping or {}
    copied = copies(mapping, spec)
    for name, header in mapping.items():
        if name not in copied and not claim(name, header_key(header), keys, header):
            every = [choice for choices in headers for choice in choices]
            raise DataError(
                f"{source} has no column {quoted(header)}, which knockon.toml names for {name}."
                + (did_you_mean(header, every) or f" It has {_headers(headers)}.")
            )
    unmapped = [name for name in spec.columns if name not in mapping]
    for name in unmapped:
        claim(name, header_key(name), keys, name)
    for name in unmapped:
        if name in found.values() or any(
            claim(name, header_key(spelling), bare_keys) for spelling in (name, *spec.synonyms_of(name))
        ):
            header = next(headers[column][0] for column, given in found.items() if given == name)
            if header_key(header) != header_key(name):
                remarks.note(f"{source}: column {quoted(header)} is read as {name}.")
    return found


def holds_figures(column: pl.Series) -> bool:
    """By its first cells. A blank column may."""
    if column.dtype != pl.String:
        return column.dtype.is_numeric() or column.dtype == pl.Null
    texts = (cell.strip() for cell in column.slice(0, _ROWS_SEEN).to_list() if cell)
    cells = list(islice((cell for cell in texts if cell.lower() not in MISSING), _CELLS_SEEN))
    return 2 * sum(_MAY_BE_FIGURE.fullmatch(cell[:60]) is not None for cell in cells) >= len(cells)


def tell_rivals(
    spec: TableSpec,
    headers: Sequence[str],
    names: Mapping[int, str],
    cells: pl.DataFrame,
    table: Table,
    remarks: Remarks,
) -> None:
    """Where the amount was found by a synonym, and another column of figures could as well be it.

    The "value" of a holding may be its price, and its "position" a number of bonds, so there it is an error.
    """
    at = next((at for at, name in names.items() if name == spec.figure), None)
    if (
        at is None
        or not spec.adds_up
        or header_key(without_unit(headers[at])) in (header_key(spec.figure), "marketvalue")
    ):
        return
    spellings = {header_key(spelling) for spelling in (*spec.synonyms_of(spec.figure), *_ALSO_AMOUNTS)}
    rivals = [
        other
        for other, header in enumerate(headers)
        if other not in names and header_key(without_unit(header)) in spellings
        if cells[:, other].count() and holds_figures(cells[:, other]) and not cells[:, other].equals(cells[:, at])
    ]
    if not rivals:
        return
    told = (
        f"{table.name}: columns {listed([quoted(headers[each]) for each in (at, *rivals)])} could each be {spec.figure}"
    )
    remedy = f"Call the right one {spec.figure}" + table.or_set(f'columns = {{ {spec.figure} = "..." }}')
    if spec is TABLES["holdings"]:
        raise DataError(f"{told}. {remedy}")
    remarks.warn(f"{told}, and the first is used. {remedy}", doubts_amounts=True)


def own_names(headers: Sequence[str], names: Mapping[int, str], spec: TableSpec) -> list[str]:
    """A different name for each column: that in `names`, or else its header."""
    final, taken = [], {*names.values(), *spec.columns}
    for position, header in enumerate(headers):
        name = header.lstrip("_") if header.startswith("__") else header  # such names are Knockon's own
        if name == "*" or (name.startswith("^") and name.endswith("$")):  # which polars takes for patterns
            name += "_"
        while not name or name in taken:
            name = f"{name or 'column'}_{position + 1}"
        taken.add(name)
        final.append(names.get(position, name))
    return final


def copies(mapping: Mapping[str, str], spec: TableSpec) -> dict[str, str]:
    """The names that `mapping` gives to a column that has one already, each with that first name."""
    first: dict[str, str] = {}
    names = sorted(mapping, key=lambda name: name not in spec.keys)
    return {name: taken for name in names if (taken := first.setdefault(mapping[name], name)) != name}


def require_columns(spec: TableSpec, columns: Sequence[str], source: str, is_frame: bool = False) -> None:
    for name in (
        name for name in (*spec.required, *spec.either[:1]) if name != "scenario"
    ):  # which a file's name gives
        choices = spec.either if name in spec.either else [name]
        if not set(choices) & set(columns):
            spare = [column for column in columns if column not in spec.columns]
            wanted = "loss" if name in spec.either else name
            setting = "" if is_frame else f', or map it in knockon.toml with columns = {{ {wanted} = "..." }}'
            raise DataError(
                f"{source} has no column {' or '.join(map(quoted, choices))}; "
                f"it has {_headers([[column] for column in columns])}."
                f"{did_you_mean(name, spare)} Rename one{setting}."
            )


def _headers(headers: Sequence[Sequence[str]]) -> str:
    return listed([quoted(choices[0]) for choices in headers if choices], most=15) or "none"
