"""Exposures to and from matrices and networkx graphs. Direction is always stated, never guessed."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from knockon.support.errors import DataError, OptionError
from knockon.support.untyped import NetworkxGraph, PandasFrame, Sparse
from knockon.support.wording import quoted
from knockon.system.snapshot import Snapshot
from knockon.system.text import as_text

Matrix: TypeAlias = ArrayLike | Sparse | PandasFrame


def sides(first: str, option: str) -> tuple[str, str]:
    if first not in ("creditor", "debtor"):
        raise OptionError(f'{option} is {quoted(first)}. Give "creditor" or "debtor".')
    return ("creditor", "debtor") if first == "creditor" else ("debtor", "creditor")


def matrix_exposures(
    matrix: Matrix, rows: str, ids: pl.Series, row_ids: Sequence[str] | None, column_ids: Sequence[str] | None
) -> pl.DataFrame:
    from scipy import sparse

    if hasattr(matrix, "index") and hasattr(matrix, "columns"):
        labelled: PandasFrame = matrix
        row_ids = list(labelled.index) if row_ids is None else row_ids
        column_ids = list(labelled.columns) if column_ids is None else column_ids
    try:
        entries = sparse.coo_array(matrix if sparse.issparse(matrix) else np.asarray(matrix, np.float64))
    except (TypeError, ValueError) as error:
        raise DataError(f"matrix is not a table of numbers: {error}") from error
    labels = [
        ids if given is None else as_text(pl.Series(list(given), strict=False)) for given in (row_ids, column_ids)
    ]
    if entries.shape != tuple(map(len, labels)):
        raise DataError(
            f"matrix has the shape {entries.shape}, but there are {len(labels[0])} ids for its rows and "
            f"{len(labels[1])} for its columns. Give row_ids and column_ids that fit it."
        )
    first, second = sides(rows, "rows")
    frame = pl.DataFrame(
        {first: labels[0].gather(entries.row), second: labels[1].gather(entries.col), "amount": entries.data}
    ).cast({"amount": pl.Float64})
    amount = pl.col("amount")
    frame = frame.filter(~(amount.is_nan() & (pl.col(first) == pl.col(second))))
    if (bad := frame.filter(~amount.is_finite() | (amount < 0))).height:
        row = bad.row(0)
        raise DataError(
            f"matrix, row {quoted(row[0])}, column {quoted(row[1])}: {row[2]} is not an amount of 0 or more."
        )
    return frame.select("creditor", "debtor", "amount")


def exposure_matrix(snapshot: Snapshot, rows: str) -> Sparse:
    from scipy import sparse

    coordinates = tuple(snapshot.positions[side] for side in sides(rows, "rows"))
    size = snapshot.agents.height
    return sparse.csr_array((snapshot.exposures["amount"].to_numpy(), coordinates), shape=(size, size))


def graph_tables(
    graph: NetworkxGraph, source: str, amount: str
) -> tuple[list[dict[str, object]], list[dict[str, object]] | None]:
    if not graph.is_directed():
        raise DataError("The graph is undirected, so it does not say who owes whom. Give a DiGraph or MultiDiGraph.")
    first, second = sides(source, "source")
    exposures = []
    for start, end, data in graph.edges(data=True):
        if amount not in data:
            raise DataError(
                f"The edge from {quoted(start)} to {quoted(end)} has no {quoted(amount)}. "
                'Name the attribute that holds the amounts, such as amount="weight".'
            )
        others = {key: value for key, value in data.items() if key != amount}
        exposures.append({**others, first: str(start), second: str(end), "amount": data[amount]})
    return [{**data, "id": str(node)} for node, data in graph.nodes(data=True)], exposures or None


def exposure_graph(snapshot: Snapshot, source: str) -> NetworkxGraph:
    import networkx

    graph = networkx.DiGraph()
    for row in snapshot.tables["agents"].data.drop("date", strict=False).iter_rows(named=True):
        graph.add_node(row["id"], **{key: value for key, value in row.items() if key != "id" and value is not None})
    pairs = snapshot.exposures.group_by(sides(source, "source"), maintain_order=True).agg(pl.col("amount").sum())
    graph.add_weighted_edges_from(pairs.iter_rows(), weight="amount")
    return graph
