"""Capital ratios before a shock, after it, and after contagion."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from knockon.engine.core.kernel import Floats, Ints, Mask
from knockon.engine.one.history import Path
from knockon.models.channels import by_channel, gross_flows
from knockon.models.network import Network
from knockon.running.levels import Levels

DIRECT = "direct"
BREACHES = ("before", "shock", "contagion")


@dataclass(frozen=True)
class Capital:
    network: Network
    levels: Levels

    @staticmethod
    def of(network: Network) -> "Capital":
        return Capital(network, Levels.of(network))

    def columns(self, rows: Ints | slice, direct: Floats, gross: Floats) -> pl.DataFrame:
        """For `agents`. Nothing is passed to an agent that has failed before the shock, so it has no later ratio."""
        own, failed = self.levels.among(rows), self.network.failed[rows]
        after_shock = np.where(failed, np.nan, own.capital - direct)
        stages = (own.capital, after_shock, after_shock - gross)
        before, shock, after = (pl.lit(pl.Series(own.is_breach(capital))) for capital in stages)
        figures = {
            f"ratio_{when}": capital / own.denominator
            for when, capital in zip(("before", DIRECT, "after"), stages, strict=True)
        }
        figures |= {"minimum_ratio": own.minimum, "shortfall": own.shortfall(stages[2])}
        first = (
            pl.when(before)
            .then(pl.lit(BREACHES[0]))
            .when(shock)
            .then(pl.lit(BREACHES[1]))
            .otherwise(pl.lit(BREACHES[2]))
        )
        return pl.DataFrame(figures, nan_to_null=True).with_columns(breach=pl.when(after).then(first))

    def ratios(self, agents: pl.DataFrame, rows: Ints | slice) -> pl.DataFrame | None:
        """Each supervised layer as a whole, from the table `agents`, which lists these rows for each scenario."""
        parts, listed = [], np.arange(self.network.size)[rows] if isinstance(rows, slice) else rows
        for layer, used in self.levels.supervised.items():
            if not (counted := self._counted[layer][listed]).any():
                continue
            own, times = listed[counted], agents.height // len(listed)
            members = agents.filter(np.tile(counted, times)).with_columns(
                size=np.tile(self.levels.denominator[own], times)
            )
            size, breach = pl.col("size"), pl.col("breach")
            means = (pl.col("ratio_before", "ratio_direct", "ratio_after") * size).sum() / size.sum()
            parts.append(
                members.filter(pl.col("ratio_after").is_not_null())
                .group_by("scenario", "layer", maintain_order=True)
                .agg(
                    means,
                    *((breach == when).sum().cast(pl.Int64).alias(f"breaches_{when}") for when in BREACHES),
                    pl.col("shortfall").sum(),
                    shortfall_direct=((pl.col("minimum_ratio") - pl.col("ratio_direct")).clip(0) * size).sum(),
                    agents=pl.len().cast(pl.Int64),
                )
                .with_columns(
                    left_out=self._everyone[layer] - pl.col("agents"),
                    capital_from=pl.lit(used.capital),
                    denominator_from=pl.lit(used.denominator),
                )
            )
        return pl.concat(parts) if parts else None

    def waterfall(self, scenarios: Iterable[tuple[str, Path, Floats]], rows: Ints | slice) -> pl.DataFrame | None:
        """From each scenario's name, path and direct loss: the steps from `ratio_before` to `ratio_after`."""
        is_listed, network, steps = np.zeros(self.network.size, np.bool_), self.network, []
        is_listed[rows] = True
        members = {layer: self._counted[layer] & is_listed for layer in self.levels.supervised}
        if not (members := {layer: inside for layer, inside in members.items() if inside.any()}):
            return None
        size = network.buffer * np.any(list(members.values()), axis=0)
        for name, path, direct in scenarios:
            arrivals = sorted(by_channel(network, gross_flows(network, path), [size]), key=lambda each: -each.sums[0])
            for layer, inside in members.items():
                losses: list[tuple[str, str | None, float]] = [(DIRECT, None, direct[inside].sum())]
                losses += [(each.channel, each.side, each.sums[0]) for each in arrivals if each.layer == layer]
                capital, denominator = self.levels.capital[inside].sum(), self.levels.denominator[inside].sum()
                for channel, side, loss in losses:
                    capital -= loss
                    steps.append((name, layer, channel, side, loss, loss / denominator, capital / denominator))
        texts, figures = ("scenario", "layer", "channel", "side"), ("loss", "fall", "ratio")
        return pl.DataFrame(steps, dict.fromkeys(texts, pl.String) | dict.fromkeys(figures, pl.Float64), orient="row")

    @cached_property
    def _counted(self) -> dict[str, Mask]:
        has_ratio = ~np.isnan(self.levels.capital + self.levels.denominator) & ~self.network.failed
        return {layer: self.network.inside(layer) & has_ratio for layer in self.levels.supervised}

    @cached_property
    def _everyone(self) -> dict[str, int]:
        return {layer: int((self.network.snapshot.agents["layer"] == layer).sum()) for layer in self.levels.supervised}
