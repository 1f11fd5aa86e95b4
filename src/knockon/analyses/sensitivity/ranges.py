"""Where a shock leaves the banks in each case, and the range over the cases."""

from collections.abc import Iterator
from typing import NamedTuple

import polars as pl

from knockon.analyses.sensitivity.grid import Grid
from knockon.models.network import Network
from knockon.models.shocks import Shocks
from knockon.results.measures.summaries import NOT_THE_LIMIT
from knockon.scenarios.endings import RATIO, Banks, Start, as_a_whole
from knockon.scenarios.solving import apply_shocks, solved_to_the_end
from knockon.scenarios.years import Timeline
from knockon.support.wording import quoted
from knockon.support.workers import Workers

_TOTALS = (
    *("scenario_loss", "contagion_loss", "ratio_after", "defaults", "breaches", "shortfall", "ratio_before"),
    *("weak_banks", "assumed_defaults"),
)


class Shocked(NamedTuple):
    """What the cases that share a network share of a shock."""

    names: list[str]
    banks: Banks
    shock: Start | Timeline

    @staticmethod
    def of(shocks: Shocks, network: Network, workers: Workers) -> tuple["Shocked", Network]:
        """With the network at the shock's prices."""
        shock = apply_shocks(shocks, network, workers) if shocks.horizon is None else Timeline.of(shocks, network)
        banks = Banks.of(network := shocks.priced(network))
        return Shocked(
            shocks.names, banks, shock if isinstance(shock, Timeline) else banks.start(network, shock)
        ), network

    @property
    def has_gains(self) -> bool:
        """Whether they travel depends on the rule, so then nothing can be shared."""
        return isinstance(self.shock, Start) and bool((self.shock.applied.shares.data < 0).any())

    def endings(self, network: Network, workers: Workers) -> pl.DataFrame:
        """A row for each scenario, year and bank."""
        if isinstance(self.shock, Start):
            parts = list(self._at_once(self.shock, network, workers))
        else:
            parts = [
                ending.with_columns(scenario=pl.lit(name), is_assumed=False)
                for name in self.names
                for *_, ending in self.banks.over_years(network, self.shock.follow(name, network, workers))
            ]
        self.banks.tell_past_assets(network, endings := pl.concat(parts, how="diagonal"))
        return endings

    def _at_once(self, start: Start, network: Network, workers: Workers) -> Iterator[pl.DataFrame]:
        paths = solved_to_the_end(network, workers, start.applied)
        for row, (name, path) in enumerate(zip(self.names, paths, strict=True)):
            if path.status == "diverged":
                network.remarks.warn(f"Gains grow without limit in {quoted(name)}, so there are no figures.")
                continue
            if path.status == "stopped" and network.model.rounds is None:
                network.remarks.warn(NOT_THE_LIMIT.format(quoted(name)))
            yield self.banks.ending(network, start, row, path, path.failed).with_columns(scenario=pl.lit(name))


def cases_table(endings: pl.DataFrame, grid: Grid, shocks: Shocks) -> pl.DataFrame:
    """Over years, each figure is at its worst, and a breach in any year counts."""
    keys = ["scenario", "case"]
    endings = endings.filter(~pl.col("is_assumed").all().over(keys))
    if shocks.horizon is None:
        figures = as_a_whole(endings, keys).select(*keys, *_TOTALS)
    else:
        ratio, years = pl.col("ratio_after"), as_a_whole(endings, [*keys, "year"]).group_by(keys)
        worst = (ratio.min() if name == "ratio_after" else pl.col(name).max() for name in _TOTALS)
        figures = years.agg(*worst, lowest_year=pl.col("year").filter(ratio == ratio.min()).first())
        breaches = _over_the_years(endings).group_by(keys).agg(breaches=pl.col("breach").count().cast(pl.Int64))
        figures = figures.with_columns(shocks.horizon.column(figures["lowest_year"])).update(breaches, on=keys)
    everything = pl.DataFrame({"scenario": shocks.names}).join(grid.table(), how="cross", maintain_order="left_right")
    return everything.join(figures, on=keys, how="left", maintain_order="left")


def _over_the_years(endings: pl.DataFrame) -> pl.DataFrame:
    """Each bank at its worst."""
    return endings.group_by("scenario", "case", "id", maintain_order=True).agg(
        pl.col("ratio_after").min(),
        pl.col("breach").drop_nulls().first(),
        pl.exclude("ratio_after", "breach").last(),
    )


def banks_table(endings: pl.DataFrame, grid: Grid, shocks: Shocks) -> pl.DataFrame:
    """Those that can end lowest against their minimum come first. Any that a scenario tells to default are left out."""
    endings = (endings if shocks.horizon is None else _over_the_years(endings)).filter(~pl.col("is_assumed"))
    after, is_base = pl.col("ratio_after"), pl.col("case") == grid.base.number
    has_minimum = pl.col("minimum_ratio").is_not_null() & after.is_not_null()
    table = endings.group_by("scenario", "id").agg(
        pl.selectors.by_name("name", require_all=False).first(),
        pl.col("ratio_before", "minimum_ratio").sort_by(~is_base, "case").first(),
        base_ratio=after.filter(is_base).first(),
        lowest_ratio=after.min(),
        highest_ratio=after.max(),
        breach_share=pl.col("breach").is_not_null().filter(has_minimum).mean(),
        default_share=pl.col("defaulted").mean(),
    )
    table = table.join(endings.select(pl.col(RATIO).sort_by(~is_base).drop_nulls().first()), how="cross")
    order = pl.col("scenario").cast(pl.Enum(shocks.names)), pl.col("lowest_ratio") - pl.col("minimum_ratio")
    return table.sort(*order, -pl.col("default_share"), "id", nulls_last=True)
