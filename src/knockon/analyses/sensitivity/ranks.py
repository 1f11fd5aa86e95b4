"""Each default's place in the ranking of each case, and the range over the cases."""

from typing import NamedTuple

import numpy as np
import polars as pl

from knockon.analyses.sensitivity.grid import Case, Grid
from knockon.engine.core.kernel import Floats, Ints
from knockon.models.network import Network
from knockon.scenarios.ranking import Ranked, RankedShocks
from knockon.support.workers import Workers
from knockon.system.selection import unmatched_whos
from knockon.system.snapshot import Snapshot, find_rows
from knockon.system.text import as_text

TOP = 10
_SAME = 1e-9  # risks that differ by less than this share tie


class Places(NamedTuple):
    """Of one case. Arrays run over all that could be ranked."""

    rank: Ints  # 0 for one that is not in this case's ranking
    is_top: Ints  # those among the first ten that spread any stress
    first: str | None
    risk: float


def candidates(snapshot: Snapshot, by: str | None) -> pl.DataFrame:
    if by is None:
        return snapshot.agents.select(pl.col("id").alias("scenario"), pl.selectors.by_name("name", require_all=False))
    return as_text(snapshot.agents[by]).drop_nulls().unique(maintain_order=True).to_frame("scenario")


def places_in(shocks: RankedShocks, everyone: pl.Series, network: Network, workers: Workers) -> Places:
    network.unmatched.update(unmatched_whos(network.agents, shocks.selection.only))
    ranked = Ranked.of(*shocks.on(network), [], workers)
    names, risk = ranked.groups.names["scenario"], ranked.totals.systemic_risk
    rows, own, rank = find_rows(names, everyone).to_numpy(), _ranks(risk), np.zeros(len(everyone), np.int32)
    rank[rows] = own
    worst = float(risk.max(initial=0.0))
    return Places(rank, rows[(own <= TOP) & (risk > 0)], names[int(own.argmin())] if worst > 0 else None, worst)


def _ranks(risk: Floats) -> Ints:
    """Those that tie share the best of their places, but those that spread nothing are all last."""
    order = np.argsort(risk)
    rising, ranks = risk[order], np.empty(len(risk), np.int32)
    ahead = len(risk) - np.searchsorted(rising, rising * (1 + _SAME), "right")
    ranks[order] = np.where(rising > 0, ahead + 1, len(risk))
    return ranks


class Tally:
    """The base case must be added first."""

    def __init__(self, everyone: pl.DataFrame) -> None:
        self._everyone, self._rows = everyone, list[tuple[int, str | None, float, int]]()
        self._best, self._worst = np.full(everyone.height, np.iinfo(np.int32).max), np.zeros(everyone.height, np.int64)
        self._times_on_top, self._base = np.zeros(everyone.height), list[Places]()

    def add(self, case: Case, places: Places) -> None:
        self._base = self._base or [places]
        np.minimum(self._best, places.rank, out=self._best, where=places.rank > 0)
        np.maximum(self._worst, places.rank, out=self._worst)
        self._times_on_top[places.is_top] += 1
        in_common = len(np.intersect1d(places.is_top, self._base[0].is_top))
        self._rows.append((case.number, places.first, places.risk, in_common))

    def cases(self, grid: Grid) -> pl.DataFrame:
        kinds = {"case": pl.get_index_type(), "scenario": pl.String, "systemic_risk": pl.Float64, "in_common": pl.Int64}
        table = grid.table().join(pl.DataFrame(self._rows, kinds, orient="row"), on="case", maintain_order="left")
        return table.select("scenario", pl.exclude("scenario"))

    def ranks(self) -> pl.DataFrame:
        table = self._everyone.with_columns(
            rank=pl.Series(self._base[0].rank, dtype=pl.Int64).replace(0, None),
            best_rank=self._best.astype(np.int64),
            worst_rank=self._worst,
            top_ten_share=self._times_on_top / len(self._rows),
        )
        return table.filter(pl.col("worst_rank") > 0).sort("rank", "best_rank", "scenario", nulls_last=True)
