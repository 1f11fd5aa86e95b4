"""Columns of figures in a matrix that are no asset and no scenario: totals, years, codes and balance sheets."""

import re
from collections.abc import Collection, Iterator, Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from knockon.support.errors import DataError
from knockon.support.wording import Remarks, in_toml, quoted
from knockon.system.dates import looks_like_date
from knockon.system.matrices import Matrix
from knockon.system.scaling import percentages
from knockon.system.schema import NUMERIC, RATES, SCENARIOS, TABLES, TableSpec, header_key, without_unit
from knockon.system.table import Table
from knockon.system.text import MAY_BE_TOTAL, ROUNDING, TOTAL
from knockon.system.units import stated_unit

_AGENTS = TABLES["agents"]
_OF_A_BALANCE_SHEET = {
    header_key(spelling): name
    for name, kind in (_AGENTS.columns | _AGENTS.named).items()
    for spelling in (name, *_AGENTS.synonyms_of(name))
    if kind in NUMERIC
}
_MAY_BE_HELD = ("equity", "debt", "value", "liquid_assets", "interbank_claims", "loans_to_firms", "saleable_assets")
_CODE = re.compile(r"(?i)(?<![a-z])(code|id|no|nr|number|cert|rssd|lei)$")
_PART = re.compile(r"(?i)\b(of which|o/w|thereof|davon)\b")
_MOST_TRIED = 5


def without_other_columns(
    table: Table, spec: TableSpec, matrix: Matrix, units: Sequence[str], assets: Collection[str], remarks: Remarks
) -> Table:
    """For a matrix of holdings or scenarios that still has all its cells. One of the known `assets` always stays.

    `units` are the headers and titles that may state its unit.
    """
    if matrix.is_guess:
        _refuse_possible_shares(table, units)
    cells = table.frame.select(pl.coalesce(matrix.figures).cast(pl.Float64).fill_nan(None).fill_null(0)).to_series()
    values, headings = cells.to_numpy().reshape(-1, len(matrix.headings)), list(matrix.headings.values())
    if matrix.across == ["agent"]:  # so each row is an asset
        labels = table.frame["asset"].gather_every(len(headings)).fill_null("").to_list()
        totals = (
            list(_totals(table, values.T, labels, labels, assets, remarks)) if len({*labels}) == len(labels) else []
        )
        return table.without(pl.Series(np.isin(np.arange(len(values)), totals).repeat(len(headings))), "of totals")
    if matrix.across == ["who"]:
        return table
    labels = [" ".join(each.keys.values()) for each in headings]
    others = [at for at, label in enumerate(labels) if label not in assets and _is_other(table, spec, label, remarks)]
    totals = []
    for figure in (name for name in matrix.figures if name not in RATES):
        own = [at for at, each in enumerate(headings) if each.figure == figure and at not in others]
        named, headers = [labels[at] for at in own], [headings[at].header for at in own]
        totals += [own[at] for at in _totals(table, values[:, own], named, headers, assets, remarks, spec is SCENARIOS)]
    for at, label in enumerate(labels):
        is_a_year = len(values) > 1 and np.ptp(values[:, at]) == 0 and looks_like_date(f"{values[0, at]:.15g}")
        if is_a_year and at not in others and label not in assets:
            remarks.warn(
                f"{table.name}: column {quoted(headings[at].header)} is {values[0, at]:.15g} in every row, and is read "
                'as amounts. If that is the date, head it "date".'
            )
    columns = np.tile(np.arange(len(headings)), len(values))
    is_other = np.isin(columns, others)
    table = table.without(pl.Series(is_other), "of columns that hold something else")
    return table.without(pl.Series(np.isin(columns[~is_other], totals)), "of totals")


def _refuse_possible_shares(table: Table, units: Sequence[str]) -> None:
    losses, said = table.frame["loss"].abs(), stated_unit(units)
    if (
        percentages(table, "loss").any()
        or (said and said[1].power)
        or (not said and (losses > 0).any() and not (losses > 1).any())
    ):
        remedy = 'Put the word "loss" or "stress" in each header'
        raise DataError(
            f"{table.name}: the cells could be amounts that are lost, or shares of each buffer. "
            + remedy
            + table.or_set('cells = "stress" or "loss"')
        )


def _is_other(table: Table, spec: TableSpec, label: str, remarks: Remarks) -> bool:
    what = "scenario" if spec is SCENARIOS else "asset"
    if spec is not SCENARIOS and looks_like_date(label):
        raise DataError(
            f"{table.name}: column {quoted(label)} is headed by a date, which is no asset. Give a row for each date, "
            "with a column date; or if it is an asset's name, list it in the table assets."
        )
    name = _OF_A_BALANCE_SHEET.get(header_key(without_unit(label)))
    if name and (spec is SCENARIOS or name not in _MAY_BE_HELD):
        why = "is a figure of the balance sheet"
    elif _CODE.search(label) and not re.fullmatch("[A-Z]{2}", label):  # ID and NO are countries
        why = "holds codes"
    elif _PART.search(label):
        why = "is part of another"
    else:
        return False
    remarks.warn(f"{table.name}: column {quoted(label)} {why}, and is not used. If it is one more {what}, rename it.")
    return True


def _totals(
    table: Table,
    values: NDArray[np.float64],
    labels: Sequence[str],
    headers: Sequence[str],
    assets: Collection[str],
    remarks: Remarks,
    are_scenarios: bool = False,
) -> Iterator[int]:
    """The columns that sum those next to them, or all the others. Subtotals go first, so that a total sums the rest."""
    sums, left = values.sum(axis=0), np.arange(len(labels))
    is_called = pl.Series(labels, dtype=pl.String).str.contains(MAY_BE_TOTAL).to_numpy()
    for at in np.lexsort((~is_called, np.abs(sums))).tolist():
        parts, place = (
            _parts(values, sums, left, at, least=1 if is_called[at] else 2),
            f"{table.name}: {quoted(headers[at])}",
        )
        if parts is None:
            if re.search(TOTAL, labels[at]) and labels[at] not in assets and len(left) > 1:
                remarks.warn(
                    f"{place} is skipped as a total, but is not the sum of the others. Check that none is missing."
                )
                left = left[left != at]
                yield at
            continue
        # Figures that all keep one proportion are one coincidence, as in 10 + 20 = 30 and 100 + 200 = 300.
        is_sure = is_called[at] or np.linalg.matrix_rank(values[:, parts] / np.abs(values[:, parts]).max(), 1e-3) > 1
        if labels[at] in assets or not is_sure:
            if not are_scenarios and (is_sure or labels[at] not in assets):
                why = "the table assets lists it" if is_sure else "that may be chance"
                remarks.warn(
                    f"{place} is the sum of others, but is kept, since {why}. Remove it if it is a total.",
                    doubts_amounts=True,
                )
            continue
        told = f"{place} is the sum of others, and is skipped as a total."
        if are_scenarios and "year" not in table.columns:
            setting = table.or_set(f"columns = {{ loss = {in_toml(headers[at])} }}")
            remarks.warn(f'{told} If they are parts of one loss, head it "loss"{setting}')
        else:
            (remarks.note if is_called[at] else remarks.warn)(told)
        left = left[left != at]
        yield at


def _parts(
    values: NDArray[np.float64], sums: NDArray[np.float64], left: NDArray[np.int64], at: int, least: int
) -> NDArray[np.int64] | None:
    """The columns whose sum this one is. Their own sums show which are worth trying row by row."""
    if sums[at] == 0:
        return None
    left = left[sums[left] != 0]
    for run in (left[left < at][::-1], left[left > at], left[left != at]):
        is_near = np.abs(np.cumsum(sums[run]) - sums[at]) <= ROUNDING * abs(sums[at])
        for end in (np.flatnonzero(is_near[least - 1 :]) + least)[:_MOST_TRIED]:
            gap = np.abs(values[:, run[:end]].sum(axis=1) - values[:, at])
            if (gap <= ROUNDING * np.maximum(np.abs(values[:, at]), abs(sums[at]) / len(values))).all():
                return run[:end]
    return None
