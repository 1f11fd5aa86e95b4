"""The labels and cells of a matrix in a file."""

from collections.abc import Collection, Sequence

import polars as pl

from knockon.files.formats.grid import FIGURE
from knockon.files.formats.layout import corner_side
from knockon.files.formats.source import Source
from knockon.support.errors import DataError
from knockon.support.wording import Remarks, counted, listed, quoted, same_goes_for
from knockon.system.convert import sides
from knockon.system.dates import maturity_years
from knockon.system.matrices import Matrix, without_empty_cells
from knockon.system.periods import is_period_column
from knockon.system.schema import TABLES, TableSpec, header_key, without_unit
from knockon.system.snapshot import nearest_id, refuse_repeats
from knockon.system.table import PART, ROW, Table
from knockon.system.types import is_plain

_DATE_HEADERS = ("date", "year", "quarter", "period", "timeperiod", "reportingdate", "referencedate")
_UNLABELLED = ' If the matrix has no labels and follows the order of the agents, set labels = "agents" in knockon.toml.'


def matrix_side(labels: Sequence[str], source: Source) -> str | None:
    """Who a matrix's rows are, as stated by the user or by its corner."""
    return source.rows or next(filter(None, map(corner_side, labels[:2])), None)


def refuse_unstated_matrix(table: Table, labels: Sequence[str]) -> None:
    """For a table of exposures that lacks its columns, and is numbers all over."""
    figures = pl.DataFrame([column.cast(pl.String) for column in table.data.head(20)[:, 1:] if is_plain(column.dtype)])
    numeric = all(column.drop_nulls().str.contains(r"^[-\d\s.,'eE+]*$").all() for column in figures)
    is_bare = len(labels) > 1 and all(map(FIGURE.fullmatch, labels))
    if (figures.width >= 2 or is_bare) and numeric and "amount" not in table.columns:
        raise DataError(
            f"{table.name} looks like a matrix, but does not say whether its rows lend or borrow. Replace its corner "
            f'{quoted(labels[0])} by "creditor/debtor" (rows lend) or "debtor/creditor", or set rows = "creditor" or '
            'rows = "debtor" in knockon.toml.' + (_UNLABELLED if is_bare else "")
        )


def matrix_columns(labels: Sequence[str], side: str, name: str) -> Matrix:
    dates = [position for position, label in enumerate(labels) if header_key(label) in _DATE_HEADERS]
    names = dict.fromkeys(dates[:1], "date")
    names[next(position for position in range(len(labels) + 1) if position not in names)] = side
    cells = [position for position in range(len(labels)) if position not in names]
    if not cells:
        raise DataError(f"{name} has no column of amounts, as a matrix needs. Check its separator, or remove rows.")
    require_distinct_labels(labels, cells, name)
    return Matrix.of(names, labels, cells, sides(side, "rows")[1], "amount")


def require_distinct_labels(labels: Sequence[str], cells: Sequence[int], name: str) -> None:
    seen = set()
    for position in cells:
        if not labels[position] or labels[position] in seen:
            hint = _UNLABELLED if FIGURE.fullmatch(labels[position]) else ""
            raise DataError(
                f"{name}: column {position + 1} is headed {quoted(labels[position])}. Give each its own id.{hint}"
            )
        seen.add(labels[position])


def require_agents_as_labels(table: Table, across: str, ids: pl.Series, agents: str) -> None:
    """Even those of rows and columns that are all 0, since figures may have been taken for labels."""
    rows = sides(across, "rows")[1]
    for side in (across, rows):
        labels = table.frame[side].unique(maintain_order=True).drop_nulls()
        if len(unknown := labels.filter(~labels.is_in(ids.implode()))):
            row = (table.frame[side] == unknown[0]).arg_true()[0]
            place = f"{table.name}: the column label" if side == across else f"{table.place(row)}: the label"
            hint = nearest_id(unknown[0], ids.drop_nulls()) or " Add it there, or remove it here."
            if FIGURE.fullmatch(table.frame[rows][0] or ""):
                hint += _UNLABELLED
            others = same_goes_for(len(unknown) - 1, "label")
            raise DataError(f"{place} {quoted(unknown[0])} is not an id in {agents}.{hint}{others}")


def refuse_repeated_rows(table: Table, spec: TableSpec, across: Collection[str]) -> None:
    """A second row with one label is most likely of a second matrix, for another date."""
    keys = [name for name in spec.row_keys if name not in across and name in table.columns]
    refuse_repeats(table.with_frame(table.frame.unique([PART, ROW], maintain_order=True).drop_nulls(keys)), keys)


def with_agents_in_order(table: Table, ids: pl.Series, remarks: Remarks) -> Table:
    """For a matrix whose labels are 1, 2, ..."""
    ids, size = ids.drop_nulls().unique(maintain_order=True), table.frame["creditor"].n_unique()
    if size != len(ids):
        raise DataError(
            f"{table.name} has {counted(size, 'row')}, but there are {counted(len(ids), 'agent')}. "
            "Give it one for each, or label its rows and columns with ids."
        )
    remarks.note(f"{table.name}: rows and columns follow the order of agents: {listed(ids.head(3).to_list(), size)}.")
    named = (ids.gather(table.frame[side].cast(pl.UInt32) - 1).alias(side) for side in ("creditor", "debtor"))
    return table.with_frame(table.frame.with_columns(named))


def by_maturity(labels: Sequence[str], names: dict[int, str], table: Table, remarks: Remarks) -> Matrix | None:
    """If a trading book has a column for each maturity."""
    names = {at: name for at, name in names.items() if name != "net_exposure"}
    terms = [at for at, label in enumerate(labels) if maturity_years(without_unit(label)) is not None]
    if not (spread := [at for at in terms if at not in names]):
        return None
    for at, label in enumerate(labels):
        if at not in names and at not in terms and not is_period_column(label, table.data[:, at]):
            remarks.warn(f"{table.name}: column {quoted(label)} is not a maturity like 3m or 10y, and is not used.")
    return Matrix.of(names, labels, spread, "maturity", "net_exposure")


def without_blank_cells(table: Table, spec: TableSpec, remarks: Remarks) -> Table:
    """A blank or a dash means that there is no such position. A word such as NA means that nobody knows."""
    for figure in (name for name in spec.figures if name in table.columns and spec.has_figures):
        if (written := table.written(figure)).dtype != pl.String:
            continue
        unknown = table.frame[figure].is_null() & written.str.contains(r"[^-–—\s]").fill_null(False)
        if spec is TABLES["exposures"]:
            unknown &= table.frame["creditor"].ne_missing(table.frame["debtor"])
        for row in unknown.arg_true().head(1):
            remarks.warn(
                f"{table.place(row)}: {quoted(written[row])} is read as no {figure if spec.either else 'position'}. "
                f"That goes for {counted(int(unknown.sum()), 'cell')} in all, so the results may understate the risk."
            )
        table = table.without(unknown, "marked as not known")
    return without_empty_cells(table, spec, remarks)
