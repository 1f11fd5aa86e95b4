"""Whom each of many WHOs means, all at once."""

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy import sparse

from knockon.support.untyped import Sparse
from knockon.system.selection import find_column, matches
from knockon.system.text import as_text, one_spelling


class Members:
    """The same as `matches` gives for each. The agents are of one date."""

    def __init__(self, whos: pl.Series, agents: pl.DataFrame) -> None:
        self.whos = whos.unique(maintain_order=True)
        asked = self.whos.alias("value").to_frame().with_row_index("who")
        pairs = [_having(agents["id"], asked.filter(pl.col("value") != "all"))]
        others = asked.join(pairs[0], on="who", how="anti").filter(pl.col("value").str.contains("=|^all$"))
        by_column: dict[str, list[tuple[int, str]]] = {}
        for place, who in others.rows():
            name, _, value = (part.strip() for part in one_spelling(who).partition("="))
            if (column := find_column(agents, name)) and who != "all" and not agents[column].dtype.is_numeric():
                by_column.setdefault(column, []).append((place, value))
            else:
                chosen = matches(agents, who).arg_true().alias("agent").to_frame()
                pairs.append(chosen.select(pl.lit(place, asked["who"].dtype).alias("who"), "agent"))
        for column, values in by_column.items():  # one pass for all the sectors of a register
            pairs.append(_having(as_text(agents[column]), pl.DataFrame(values, asked.schema, orient="row")))
        who, agent = (column.to_numpy().astype(np.int32) for column in pl.concat(pairs))
        self.matrix: Sparse = sparse.csr_array((np.ones(len(who)), (who, agent)), (len(self.whos), agents.height))
        self.is_id = np.isin(np.arange(len(self.whos)), pairs[0]["who"].to_numpy())
        self._lookup = asked.rename({"who": "place"})

    @property
    def unmatched(self) -> set[str]:
        return set(self.whos.filter(np.diff(self.matrix.indptr) == 0))

    def places(self, whos: pl.Series) -> NDArray[np.uint32]:
        """Their rows in the matrix."""
        return whos.alias("value").to_frame().join(self._lookup, on="value", maintain_order="left")["place"].to_numpy()


def _having(column: pl.Series, asked: pl.DataFrame) -> pl.DataFrame:
    rows = column.alias("value").to_frame().with_row_index("agent")
    return rows.join(asked, on="value", maintain_order="left").select("who", "agent")
