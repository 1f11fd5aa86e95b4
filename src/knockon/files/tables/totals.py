"""Rows that are the sum of other rows, whatever their label or place."""

import re
from collections.abc import Callable, Collection, Sequence
from functools import reduce
from operator import and_, or_

import numpy as np
import polars as pl

from knockon.support.wording import Remarks, quoted
from knockon.system.schema import RATES, TableSpec
from knockon.system.table import PART, ROW, Table
from knockon.system.text import MAY_BE_TOTAL, MENTIONS_TOTAL, ROUNDING, TOTAL

Among = Callable[[pl.Series], pl.Series]  # which of these ids some other table has

_REASON = "of totals"
_WITH_NO_OTHER_SIGN = 1e-4
_FEW = 10
_ABOVE, _BELOW, _SO_FAR = "__above", "__below", "__so_far"


def without_agents_totals(table: Table, spec: TableSpec, is_named: Among, remarks: Remarks) -> Table:
    """Total S.A. is a real firm, so a label is not enough. `is_named` says whom the other tables name."""
    figures = [name for name in (*spec.money, "value") if name in table.columns and table.frame[name].count()]
    frame, ids = table.frame, table.frame["id"]
    dated = [name for name in table.columns if name == "date"]
    groups = [[*dated, "layer"]] * ("layer" in table.columns) + [dated] + [[]] * len(dated)
    suspects = ids.is_null() | ids.str.contains(MAY_BE_TOTAL).fill_null(False)
    if suspects.any():
        exact = _has_label(table, suspects, TOTAL, ["id"]) | _has_label(table, ids.is_null(), TOTAL)
        sections = [*groups, [_ABOVE], [_BELOW], [_SO_FAR]]
        adds_up = _adds_up(frame, suspects, figures, sections, least=2 - exact.cast(pl.Int8))
        table = _without_labelled(table, adds_up, _has_label(table, ids.is_null(), MENTIONS_TOTAL), remarks)
    figures.sort(key=lambda name: frame[name].null_count())
    if figures and _has_a_half(table.frame, figures[0], groups):
        for section in groups:
            table = _without_unlabelled(table, figures, section, is_named, remarks)
    if suspects.any():
        for row in table.frame["id"].str.contains(TOTAL).arg_true().head(_FEW):
            if not is_named(table.frame["id"][row : row + 1])[0]:
                remarks.warn(
                    f"{table.place(row)}: {quoted(table.frame['id'][row])} is not the sum of the other rows, so it is "
                    "read as a record. Remove it if it is a total.",
                    doubts_amounts=True,
                )
    return table


def _has_a_half(frame: pl.DataFrame, figure: str, groups: list[list[str]]) -> bool:
    """Whether any row is as much as half of its group, as a total is. The first grouping is the finest."""
    sizes = [pl.col(figure).abs().max().alias("largest"), pl.col(figure).sum().alias("sum")]
    parts = frame.group_by(groups[0]).agg(sizes) if groups[0] else frame.select(sizes)
    wholes = (pl.col("sum").sum().over(group) if group else pl.col("sum").sum() for group in groups)
    return bool(
        parts.select(pl.any_horizontal(2.01 * pl.col("largest") >= whole.abs() for whole in wholes).any()).item()
    )


def _without_unlabelled(
    table: Table, figures: list[str], section: list[str], is_named: Among, remarks: Remarks
) -> Table:
    """A row that no other table names, and that is the sum of the rest in every column."""
    frame = table.frame
    main = frame[figures[0]]
    whole = pl.col(main.name).sum().over(section) if section else pl.col(main.name).sum()
    is_half = frame.select((2 * pl.col(main.name) - whole).abs() <= ROUNDING * pl.col(main.name).abs()).to_series()
    if not (is_half := (is_half & (main != 0)).fill_null(False)).any():
        return table
    totals = []
    for row in _adds_up(frame, is_half, figures, [section], least=2, every=True).arg_true():
        peers = frame.join(frame[row].select(section), on=section, how="semi", nulls_equal=True) if section else frame
        label, is_total = frame["id"][row], pl.int_range(frame.height, eager=True) == row
        labelled = _has_label(table, is_total, MAY_BE_TOTAL, [name for name in ("name",) if name in frame]).any()
        # Figures that all keep one proportion are one coincidence, as in 10 + 20 = 30 and 100 + 200 = 300.
        columns = peers.select(figures).fill_null(0).to_numpy()
        is_sure = labelled or np.linalg.matrix_rank(columns / np.abs(columns).max(0).clip(1e-300), 1e-6) > 1
        if not is_sure and not _adds_up(frame, is_total, figures, [section], 2, True, _WITH_NO_OTHER_SIGN).any():
            continue
        may_be_chance = not is_sure and peers.height <= _FEW
        if is_named(pl.Series([label], dtype=pl.String))[0]:
            why = "" if may_be_chance else "other tables name it"
        elif may_be_chance and _continues_series(label, peers["id"]):
            why = "its id is like the others, and that may be chance"
        else:
            totals.append(row)
            remarks.warn(
                f"{table.place(row)}: {quoted(label)} is the sum of the other rows, and is skipped as a total."
            )
            continue
        if why:
            remarks.warn(
                f"{table.place(row)}: {quoted(label)} is the sum of the other rows, but is kept, since {why}. "
                "Remove it if it is a total.",
                doubts_amounts=True,
            )
    return table.without(pl.int_range(frame.height, eager=True).is_in(totals), _REASON)


def _continues_series(label: str | None, ids: pl.Series) -> bool:
    """As B3 does after B1 and B2, and c after a and b."""
    stems = [re.sub(r"\d+|^\w$|(?<=[ _-])\w$", "", id) for id in (label or "", *ids.drop_nulls())]
    return stems.count(stems[0]) > 2


def without_totals(table: Table, spec: TableSpec, agents: pl.Series, is_wide: bool, remarks: Remarks) -> Table:
    """For a table of exposures or positions. A row between agents is a record, whatever it adds up to."""
    frame, figures = table.frame, [name for name in spec.figures if name in table.columns and name not in RATES]
    if not figures:
        return table
    given = pl.coalesce(figures)
    unknown = {name: ~frame[name].is_in(agents.implode()).fill_null(False) for name in spec.ids}
    if not (suspects := reduce(or_, unknown.values())).any():
        return table
    dated = [name for name in table.columns if name in ("date", *spec.periods)]
    blank = [frame[name].is_null() for name in spec.ids]
    by_sum = _adds_up(frame, suspects, figures, [dated, []], least=2) & reduce(and_, unknown.values())
    sections = [dated, [], [_ABOVE], [_BELOW], [_SO_FAR]]
    for name in spec.ids:  # a margin: its every row is the sum of those with the same counterparty
        rest = [other for other in spec.ids if other != name]
        if spec.periods:  # the total of a scenario may also be over all its years
            sections.append(spec.terms)
        sections.append([*dated, *spec.terms, *rest])
        own = reduce(and_, [unknown[name], *(~unknown[other] for other in rest)])
        fits = _adds_up(frame, suspects, figures, sections[-1:], least=2, zeros_count=True)
        rows = frame.select(name, figure=given, fits=fits).filter(own).drop_nulls(name)
        tally = rows.group_by(name).agg(is_margin=pl.col("fits").all() & (pl.len() > 1) & (pl.col("figure") != 0).any())
        by_sum |= frame[name].is_in(tally.filter("is_margin")[name].implode()).fill_null(False)

    def called(pattern: str) -> pl.Series:
        return reduce(or_, [_has_label(table, unknown[name], pattern, [name]) for name in spec.ids])

    surely = _has_label(table, reduce(or_, blank), TOTAL) | _has_label(table, reduce(and_, blank), MENTIONS_TOTAL)
    surely |= called(MENTIONS_TOTAL if is_wide else TOTAL) & (is_wide or reduce(or_, blank))
    labelled = surely | called(MAY_BE_TOTAL)
    adds_up = _adds_up(frame, suspects, figures, sections, least=1, zeros_count=is_wide) & labelled
    for row in (by_sum & ~labelled & ~reduce(and_, blank)).arg_true().head(1):
        label = next(frame[name][row] for name in spec.ids if unknown[name][row] and frame[name][row])
        remarks.warn(
            f"{table.place(row)}: {quoted(label)} is no agent and sums the others, so it is skipped as a total."
        )
    has_figure = frame.select(given.is_not_null()).to_series()
    return _without_labelled(table, adds_up | by_sum, surely & has_figure, remarks, surely)


def _without_labelled(
    table: Table, adds_up: pl.Series, should: pl.Series, remarks: Remarks, also: pl.Series | bool = False
) -> Table:
    """Less the rows that add up, and those that cannot be records and `should` have."""
    for row in (should & ~adds_up).arg_true().head(1):
        remarks.warn(
            f"{table.place(row)} is skipped as a total, but is not the sum of the other rows. "
            "Check that none is missing from the file."
        )
    rows = adds_up | should | also
    for row in table.frame.filter(rows).head(_FEW).rows(named=True):
        texts = [cell.strip() for name in table.columns if isinstance(cell := row[name], str)]
        label = next((f": {quoted(text)}" for text in texts if re.search(MAY_BE_TOTAL, text)), "")
        remarks.note(f"{table.sources[row[PART]]}, row {row[ROW]}{label} is skipped as a total.")
    return table.without(rows, _REASON, remarks if rows.sum() > _FEW else None)


def _has_label(table: Table, rows: pl.Series, pattern: str, columns: Sequence[str] | None = None) -> pl.Series:
    """Which of these rows have such text, in these columns or in any."""
    names = [name for name in (table.columns if columns is None else columns) if table.frame[name].dtype == pl.String]
    places = rows.arg_true()
    found = (
        table.frame[name].gather(places).str.strip_chars().str.contains(pattern).fill_null(False) for name in names
    )
    matched = places.filter(reduce(or_, found, pl.repeat(False, len(places), eager=True)))
    return pl.repeat(False, len(rows), eager=True).scatter(matched, True)


def _adds_up(
    frame: pl.DataFrame,
    suspects: pl.Series,
    figures: Sequence[str],
    sections: Sequence[Sequence[str]],
    least: int | pl.Series,
    every: bool = False,
    tolerance: float = ROUNDING,
    zeros_count: bool = False,
) -> pl.Series:
    """Which suspects are the sum of at `least` so many other rows in some section: those with the same values in its
    columns, those up to the suspect above or below, or all so far. Half the figures are enough unless `every`."""
    found = pl.repeat(False, frame.height, eager=True)
    runs = suspects.cum_sum()
    frame = frame.with_columns(runs.alias(_BELOW), (runs - suspects.cast(runs.dtype)).alias(_ABOVE))
    for section in sections if figures else []:

        def summed(values: pl.Expr, section: Sequence[str] = section) -> pl.Expr:
            others = pl.when(~pl.col("__suspect")).then(values).fill_null(0)
            return others.cum_sum() if _SO_FAR in section else others.sum().over(section) if section else others.sum()

        values = [pl.col(name).fill_null(0) for name in figures]
        given = [(value != 0) | zeros_count for value in values]
        near = [(summed(value) - value).abs() <= tolerance * value.abs() for value in values]
        agreeing = pl.sum_horizontal(is_given & is_near for is_given, is_near in zip(given, near, strict=True))
        enough = (agreeing > 0) & ((1 if every else 2) * agreeing >= pl.sum_horizontal(given))
        test = pl.col("__suspect") & enough & (summed(pl.lit(1)) >= least)
        found |= frame.with_columns(__suspect=suspects).select(test).to_series().fill_null(False)
    return found


def without_own_totals(table: Table, spec: TableSpec, assets: Collection[str], remarks: Remarks) -> Table:
    """A total over assets, years, or kinds of loss. One of the known `assets` is never that."""
    keys = [name for name in spec.row_keys if name in table.columns]
    figures = [
        name for name in (spec.figures if spec.ids else spec.money) if name in table.columns and name not in RATES
    ]
    spare = [name for name in table.columns if name not in spec.columns and table.frame[name].dtype == pl.String]
    for name in [*(key for key in keys if key in ("asset", *spec.periods)), *spare]:
        labels = table.frame[name].cast(pl.String)
        labelled = labels.str.contains(MAY_BE_TOTAL if name in keys else TOTAL) | (labels.is_null() & (name == "asset"))
        if (labelled := (labelled & ~labels.is_in(list(assets))).fill_null(False)).any():
            section = [key for key in keys if key != name]
            adds_up = _adds_up(
                table.frame, labelled, figures, [section], least=1 if spec.ids else 2, zeros_count=len(figures) == 1
            )
            is_surely = labelled & labels.str.contains(TOTAL).fill_null(False) & (name == "asset" and bool(spec.ids))
            table = _without_labelled(table, adds_up, is_surely, remarks)
    return table
