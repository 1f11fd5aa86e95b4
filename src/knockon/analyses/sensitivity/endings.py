"""Where a shock leaves each bank in each case, and the range over the cases."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from knockon.analyses.sensitivity.grid import Grid
from knockon.engine.core.kernel import Floats, Ints, Rows
from knockon.engine.core.outcomes import shock_vector
from knockon.models.loans import loans_at_stake, passed_at_start
from knockon.models.network import Network
from knockon.models.shocks import Applied, Shocks
from knockon.results.measures.averages import identities
from knockon.results.measures.caveats import past_all_assets
from knockon.results.measures.minimums import Levels
from knockon.results.measures.ratios import Losses, ratio_columns
from knockon.results.measures.summaries import NOT_THE_LIMIT
from knockon.results.measures.weak_banks import WeakBanks
from knockon.scenarios.in_full import follow_all
from knockon.support.untyped import Sparse
from knockon.support.wording import Remarks, quoted
from knockon.support.workers import Workers

_FIGURES = ("scenario_loss", "contagion_loss", "ratio_before", "ratio_after", "minimum_ratio", "shortfall")
_RATIO = ("capital_from", "denominator_from")


@dataclass(frozen=True)
class Shocked:
    """What the cases that share a network share of a shock, as the banks see it. With no banks, the first layer."""

    names: list[str]
    applied: Applied
    layer: str
    banks: Ints  # that have not failed before any shock
    known: pl.DataFrame
    levels: Levels
    hit_by: Sparse
    passed_at_start: Sparse
    on_loans: Floats  # scenarios × banks
    weak: WeakBanks | None

    @staticmethod
    def of(shocks: Shocks, network: Network) -> tuple["Shocked", Network]:
        """With the network at the shock's prices."""
        applied, network, layer = shocks.on(network), shocks.priced(network), network.layers[0]
        banks = np.flatnonzero(network.inside(layer) & ~network.failed)
        passed = passed_at_start(network, applied.stress)
        on_loans = (passed @ loans_at_stake(network))[:, banks].toarray()
        levels = Levels.of(network).among(banks)
        capital, denominator = (pl.lit(name, pl.String) for name in levels.supervised.get(layer, (None, None)))
        known = identities(network.agents)[banks].with_columns(capital_from=capital, denominator_from=denominator)
        own = known, levels, network.vulnerability[banks]
        return Shocked(shocks.names, applied, layer, banks, *own, passed, on_loans, WeakBanks.of(network)), network

    @property
    def has_gains(self) -> bool:
        """Whether they travel depends on the rule, so then nothing can be shared."""
        return bool((self.applied.shares.data < 0).any())

    def endings(self, network: Network, workers: Workers) -> pl.DataFrame:
        """A row for each scenario and bank, but for those that the scenario tells to default."""
        return pl.concat(self._each(network, workers), how="diagonal")

    def _each(self, network: Network, workers: Workers) -> Iterator[pl.DataFrame]:
        applied, banks, buffer = self.applied, self.banks, network.buffer[self.banks]
        paths = follow_all(network, applied.stress, workers, listing=None, income=applied.income)
        direct, assumed = Rows.of(applied.direct[:, banks]), Rows.of(applied.assumed[:, banks])
        for row, (name, path) in enumerate(zip(self.names, paths, strict=True)):
            if path.status == "diverged":
                network.remarks.warn(f"Gains grow without limit in {quoted(name)}, so there are no figures.")
                continue
            if path.status == "stopped" and network.model.rounds is None:
                network.remarks.warn(NOT_THE_LIMIT.format(quoted(name)))
            gross = buffer * (self.hit_by @ path.passed + (0.0 if path.by_sales is None else path.by_sales[banks]))
            losses = Losses(buffer * shock_vector(direct, row, len(banks)), self.on_loans[row], gross)
            network.remarks.add(Remarks(past_all_assets(network, banks, losses.direct + gross)))
            table = self.known.hstack(ratio_columns(self.levels, losses))
            table = table.with_columns(denominator=self.levels.denominator, failed=path.failed[banks], is_weak=False)
            others = table.filter(shock_vector(assumed, row, len(banks)) == 0)
            yield _trimmed(others, name).with_columns(assumed_defaults=pl.lit(len(banks) - others.height, pl.Int64))
            if (weak := self.weak) is not None and network.unbuffered is not None:
                table = weak.table(name, weak.losses(applied.apart[[row]], self.passed_at_start[[row]], path))
                failed = ~np.isnan(network.unbuffered.buffer[weak.places]) | (network.model.insolvent == "fail")
                yield _trimmed(table.with_columns(failed=failed, is_weak=True).filter(layer=self.layer), name)


def _trimmed(table: pl.DataFrame, scenario: str) -> pl.DataFrame:
    return table.select(
        pl.lit(scenario).alias("scenario"),
        pl.selectors.by_name("id", "name", *_RATIO, require_all=False),
        *_FIGURES,
        pl.col("denominator").fill_nan(None),
        "failed",
        "is_weak",
        breaches=pl.col("breach").is_not_null(),
    )


def cases_table(endings: pl.DataFrame, grid: Grid, names: list[str]) -> pl.DataFrame:
    """As in `stress`, a bank with no buffer counts in the defaults and breaches, but in no loss or ratio."""
    takes_part = ~pl.col("is_weak")
    size = pl.when(takes_part & pl.col("ratio_after").is_not_null()).then("denominator")

    def mean(ratio: str) -> pl.Expr:
        return ((pl.col(ratio) * size).sum() / size.sum()).fill_nan(None)

    figures = endings.group_by("scenario", "case").agg(
        pl.col("scenario_loss", "contagion_loss").filter(takes_part).sum(),
        mean("ratio_after"),
        defaults=pl.col("failed").sum().cast(pl.Int64),
        breaches=pl.col("breaches").sum().cast(pl.Int64),
        shortfall=pl.col("shortfall").sum(),
        ratio_before=mean("ratio_before"),
        weak_banks=pl.col("is_weak").sum().cast(pl.Int64),
        assumed_defaults=pl.col("assumed_defaults").max(),
    )
    everything = pl.DataFrame({"scenario": names}).join(grid.table(), how="cross", maintain_order="left_right")
    return everything.join(figures, on=["scenario", "case"], how="left", maintain_order="left")


def banks_table(endings: pl.DataFrame, grid: Grid, names: list[str]) -> pl.DataFrame:
    """Those that can end lowest against their minimum come first."""
    after, is_base = pl.col("ratio_after"), pl.col("case") == grid.base.number
    has_minimum = pl.col("minimum_ratio").is_not_null() & after.is_not_null()
    table = endings.group_by("scenario", "id").agg(
        pl.selectors.by_name("name", require_all=False).first(),
        pl.col("ratio_before", "minimum_ratio").sort_by(~is_base, "case").first(),
        base_ratio=after.filter(is_base).first(),
        lowest_ratio=after.min(),
        highest_ratio=after.max(),
        breach_share=pl.col("breaches").filter(has_minimum).mean(),
        default_share=pl.col("failed").mean(),
    )
    table = table.join(endings.select(pl.col(_RATIO).sort_by(~is_base).drop_nulls().first()), how="cross")
    order = pl.col("scenario").cast(pl.Enum(names)), pl.col("lowest_ratio") - pl.col("minimum_ratio")
    return table.sort(*order, -pl.col("default_share"), "id", nulls_last=True)
