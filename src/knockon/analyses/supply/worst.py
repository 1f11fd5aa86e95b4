"""The worst stoppage in full: the sectors that it hits, and the chains by which it reaches those that lose most."""

from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import sparse
from scipy.sparse import csgraph

from knockon.engine.core.kernel import Floats, Ints, Mask, Rows, floats
from knockon.engine.supply.exact import lost_output
from knockon.engine.supply.production import Direction
from knockon.models.supply_chain import ANY_LOSS, SupplyChain
from knockon.results.measures.averages import identities
from knockon.support.untyped import Sparse
from knockon.support.workers import Workers
from knockon.system.schema import ESSENTIAL, ORDINARY

DOWNSTREAM, UPSTREAM = "downstream", "upstream"
_TRACED = 6  # firms in each direction


class Worst(NamedTuple):
    """Before any firm is halted."""

    chain: SupplyChain
    name: str
    stop: Floats
    down: Floats
    up: Floats

    @staticmethod
    def of(chain: SupplyChain, name: str, stop: Sparse, workers: Workers) -> "Worst":
        down, up, _ = lost_output(chain.production, Rows.of(stop), workers)
        return Worst(chain, name, stop.toarray()[0], down[:, 0], up[:, 0])

    def by_sector(self) -> pl.DataFrame:
        """Those that lose anything, the most first."""
        chain, firms = self.chain, self.chain.production.upstream
        count, losses = len(chain.sectors), (np.maximum(self.down, self.up), self.stop)
        lost, own = (floats(np.bincount(firms.sector, firms.output * each, count)[:count]) for each in losses)
        table = pl.DataFrame({"sector": chain.sectors, "output_lost": chain.as_shares(lost)}).with_columns(
            own_output=chain.as_shares(own), of_sector=pl.Series(lost) / pl.Series(firms.sector_output[:count])
        )
        table = table.filter(pl.col("output_lost") > 0).sort(-pl.col("output_lost"), "sector")
        return table.select(pl.lit(self.name).alias("scenario"), pl.all())

    def chains(self) -> pl.DataFrame:
        """In each direction a tree, listed depth first, that leads to the firms which lose most output that way."""
        down, up = self.chain.production
        sides = (DOWNSTREAM, down, self.down, self.down >= self.up), (UPSTREAM, up, self.up, self.up > self.down)
        return pl.concat(self._tree(side, direction, lost, counts) for side, direction, lost, counts in sides)

    def _tree(self, side: str, direction: Direction, lost: Floats, counts: Mask) -> pl.DataFrame:
        weight = direction.output * (lost - self.stop) * (counts & (lost - self.stop > ANY_LOSS))
        ends = np.argsort(-weight, kind="stable")[: min(_TRACED, np.count_nonzero(weight))]
        source = _strongest_sources(direction, lost, np.flatnonzero(self.stop))
        paths = [_path_to(int(end), source) for end in ends]
        first_seen = {firm: place for place, firm in reversed(list(enumerate(firm for path in paths for firm in path)))}
        beginnings = {tuple(path[: step + 1]) for path in paths for step in range(len(path))}
        in_order = sorted(beginnings, key=lambda path: [first_seen[firm] for firm in path])
        firms, agents = np.array([path[-1] for path in in_order], np.int64), self.chain.agents
        return (
            identities(agents)[firms]
            .drop("layer")
            .select(
                pl.lit(self.name).alias("scenario"),
                pl.lit(side).alias("side"),
                pl.Series("step", [len(path) - 1 for path in in_order], pl.Int64),
                pl.all(),
                agents["sector"].gather(firms),
                source=agents["id"].gather(
                    pl.Series([path[-2] if path[1:] else None for path in in_order], dtype=pl.Int64)
                ),
                need=pl.Series(
                    [self._need(path) if side == DOWNSTREAM else None for path in in_order], dtype=pl.String
                ),
                share=lost[firms],
                output_lost=self.chain.as_shares(direction.output[firms] * lost[firms]),
            )
        )

    def _need(self, path: tuple[int, ...]) -> str | None:
        if len(path) < 2:
            return None
        sales = self.chain.sales
        return (
            ESSENTIAL if sales.is_essential[(sales.supplier == path[-2]) & (sales.buyer == path[-1])][0] else ORDINARY
        )


def _strongest_sources(direction: Direction, lost: Floats, stopped: Ints) -> Ints:
    """For each firm, the one before it on the chain that carries most of a stoppage to it."""
    links = direction.matrix().tocoo()
    share = np.clip(links.data * direction.hard_to_replace(lost)[links.col], 1e-300, 1.0)
    lengths = 1e-12 - np.log(share)  # above 0, so that the shorter of two equal chains wins
    graph = sparse.csr_array((lengths, (links.col, direction.owners()[links.row])), (direction.size,) * 2)
    return csgraph.dijkstra(graph, indices=stopped, min_only=True, return_predecessors=True)[1]


def _path_to(firm: int, source: Ints) -> list[int]:
    path = [firm]
    while source[path[0]] >= 0:
        path.insert(0, int(source[path[0]]))
    return path
