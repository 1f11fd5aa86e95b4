"""The tables of a stress test with fire sales."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from knockon.engine.core.kernel import Floats, Ints
from knockon.engine.core.market import Market
from knockon.engine.one.history import Path
from knockon.engine.one.path import shares_sold
from knockon.models.network import Network
from knockon.results.measures.ratios import later_columns_last
from knockon.scenarios.in_full import Followed
from knockon.scenarios.solving import follow_all, resting_prices
from knockon.support.untyped import Sparse
from knockon.support.wording import listed, quoted
from knockon.support.workers import Workers, spans
from knockon.system.schema import BANK

_MOST_PAIRS, _MOST_PAIRED = 100, 5000


class Sales(NamedTuple):
    followed: Followed
    market: Market

    def _sales(self, path: Path) -> tuple[Floats, Floats]:
        """What each holder sells, and what is sold of each asset."""
        shares = shares_sold(self.followed.network.dynamics, path)
        return shares * self.market.value, self.market.held_by.matrix(len(shares)) @ shares

    def agents(self, agents: pl.DataFrame) -> pl.DataFrame:
        """The table `agents`, with the columns `sold` and `fire_sale_loss`."""
        network, paths = self.followed.network, self.followed.paths
        sold = [self.market.spread(self._sales(path)[0], network.size) for path in paths]
        losses = [network.buffer * path.by_prices for path in paths]
        return later_columns_last(agents.with_columns(sold=np.concatenate(sold), fire_sale_loss=np.concatenate(losses)))

    def assets(self, workers: Workers) -> pl.DataFrame:
        network, tables = self.followed.network, []
        known = network.portfolios.assets.frame.select(pl.selectors.by_name("asset", "name", require_all=False))
        for (name, path), panic in zip(self.followed, self._panics(workers), strict=True):
            assert path.discounts is not None
            if panic is not None:  # where the two are one fixed point, they differ only by how near each search came
                panic = np.where(panic > path.discounts * (1 + 1e-7) + 1e-12, panic, path.discounts)
            figures = {"sold": self._sales(path)[1], "discount": path.discounts, "panic_discount": panic}
            own = known.select(pl.lit(name).alias("scenario"), pl.all()).with_columns(**figures)
            tables.append(
                own.with_columns(pl.col("panic_discount").cast(pl.Float64), held=network.portfolios.amounts.sum(axis=0))
            )
        return pl.concat(tables)

    def _panics(self, workers: Workers) -> list[Floats | None]:
        network, names, applied = self.followed.network, self.followed.names, self.followed.applied
        if network.model.rounds is not None:
            network.remarks.note("A panic is where prices could come to rest. With --rounds, panic_discount is blank.")
            return [None] * len(names)
        if network.dynamics.calls is not None:
            network.remarks.note("With calls for cash, no panic is sought, so panic_discount is blank.")
            return [None] * len(names)
        panics = resting_prices(network, applied.stress, applied.income, workers, panic=True)
        if unsettled := [quoted(name) for name, stopped in zip(names, panics.stopped, strict=True) if stopped]:
            network.remarks.warn(
                f"In {listed(unsettled)}, the panic is at a tipping point, so panic_discount is blank."
            )
        return [None if stopped else found for found, stopped in zip(panics.discounts, panics.stopped, strict=True)]

    def effects(self, workers: Workers) -> pl.DataFrame | None:
        """None with calls for cash, whose losses would count in both the network's and the sales'."""
        network, applied = self.followed.network, self.followed.applied
        if network.dynamics.calls is not None:
            return None
        alone = {
            "network": replace(network, model=replace(network.model, fire_sales=False)),
            "sales": replace(network, claims=network.claims.where(np.zeros(len(network.claims.amount), np.bool_))),
        }
        paths = {
            name: follow_all(part, applied.stress, workers, False, income=applied.income)
            for name, part in alone.items()
        }
        losses = {
            name: [network.buffer @ path.added for path in own]
            for name, own in (*paths.items(), ("both", self.followed.paths))
        }
        rest = pl.col("both") - pl.col("network") - pl.col("sales")
        table = pl.DataFrame({"scenario": self.followed.names, **losses})
        return table.with_columns(interaction=pl.when(rest.abs() > 1e-9 * pl.col("both")).then(rest).otherwise(0.0))


def overlaps_table(network: Network, market: Market) -> pl.DataFrame:
    """The pairs of banks with the most overlap: what the one would lose if the other sold everything, on average over
    the two ways round. For a linear impact that is Σ_a H_ia H_ja / depth_a."""
    holdings = market.holdings.matrix(market.assets)
    falls = sparse.csr_array(
        (market.discounts_for(holdings.data, holdings.indices), holdings.indices, holdings.indptr), holdings.shape
    )
    banks = np.flatnonzero(network.inside(BANK)[market.holders])
    if len(banks) > _MOST_PAIRED:
        network.remarks.note(f"overlaps is among the {_MOST_PAIRED:,} banks whose own sales would cost them most.")
        banks = banks[np.argsort(-(holdings * falls).sum(axis=1)[banks], kind="stable")[:_MOST_PAIRED]]
    banks = banks[network.agents["id"][market.holders[banks]].arg_sort().to_numpy()]
    holdings, falls = holdings[banks], falls[banks]
    first, second, overlap = _largest_pairs(
        sparse.hstack([holdings, falls]).tocsr(), sparse.hstack([falls, holdings]).T.tocsr()
    )
    by_asset = holdings[first] * falls[second] + falls[first] * holdings[second]
    main, ids = by_asset.toarray().argmax(axis=1) if len(first) else first, network.agents["id"]
    one, other = market.holders[banks[first]], market.holders[banks[second]]
    return pl.DataFrame(
        {
            "first": ids[one],
            "second": ids[other],
            "first_label": network.labels(one),
            "second_label": network.labels(other),
            "overlap": overlap / 2,
            "main_asset": network.portfolios.assets.frame["asset"][main],
        }
    )


def _largest_pairs(left: Sparse, right: Sparse) -> tuple[Ints, Ints, Floats]:
    """Above the diagonal of their product, largest first."""
    found = [(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))]
    for span in spans(left.shape[0], 250):
        block = np.triu((left[span] @ right).toarray(), span.start + 1)
        least = np.partition(block.ravel(), -min(_MOST_PAIRS, block.size))[-min(_MOST_PAIRS, block.size)]
        rows, columns = np.nonzero((block >= least) & (block > 0))
        found.append((rows + span.start, columns, block[rows, columns]))
    rows, columns, values = (np.concatenate(part) for part in zip(*found, strict=True))
    best = np.argsort(-values, kind="stable")[:_MOST_PAIRS]
    return rows[best], columns[best], values[best]
