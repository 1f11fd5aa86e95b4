"""Capital ratios before a shock, after it, and after contagion."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from knockon.engine.core.kernel import TIE, Floats, Ints, Mask
from knockon.engine.one.history import Path
from knockon.models.balances import MINIMUM_RATIO, column_values, minimum_ratios
from knockon.models.channels import by_channel, gross_flows
from knockon.models.network import Network
from knockon.system.schema import BANK, FIRM

MINIMUM_LEVERAGE_RATIO = 0.03
DIRECT = "direct"
BREACHES = ("before", "shock", "contagion")


class _Ratio(NamedTuple):
    capital: str
    denominator: str


@dataclass(frozen=True)
class Capital:
    """Arrays run over the agents, with NaN where a figure is not known."""

    network: Network
    capital: Floats
    denominator: Floats
    minimum: Floats
    supervised: dict[str, _Ratio]  # the layers that have a minimum

    @staticmethod
    def of(network: Network) -> "Capital":
        capital, denominator, minimum = np.full((3, network.size), np.nan)
        supervised, given = {}, network.model.minimum_ratio
        for layer in network.columns:
            inside = network.inside(layer)
            above = _fill(capital, network, inside, ("capital", "equity"))
            below = _fill(denominator, network, inside, ("rwa", "total_assets"))
            if above is None or below is None:
                continue
            network.remarks.note(f"Layer {layer}: capital ratios are {above} over {below}.")
            if layer == BANK or (layer != FIRM and below == "rwa"):
                usual = MINIMUM_RATIO if below == "rwa" else MINIMUM_LEVERAGE_RATIO
                own = minimum_ratios(network.table, usual if given is None else given, usual, inside, network.remarks)
                np.copyto(minimum, own, where=inside)
                supervised[layer] = _Ratio(above, below)
        denominator[denominator == 0] = np.nan
        return Capital(network, capital, denominator, minimum, supervised)

    def columns(self, rows: Ints | slice, direct: Floats, gross: Floats) -> pl.DataFrame:
        """For `agents`. Nothing is passed to an agent that is in default from the start, so it has no later ratio."""
        capital, denominator, minimum = self.capital[rows], self.denominator[rows], self.minimum[rows]
        after_shock = np.where(self.network.failed[rows], np.nan, capital - direct)
        levels, required = (capital, after_shock, after_shock - gross), minimum * denominator
        # To reach the minimum is to breach it, as to use up a buffer is to default.
        line = required + TIE * np.abs(capital - required)
        before, shock, after = (pl.lit(pl.Series(level <= line)) for level in levels)
        figures = {
            f"ratio_{when}": level / denominator
            for when, level in zip(("before", DIRECT, "after"), levels, strict=True)
        }
        figures |= {
            "minimum_ratio": minimum,
            "shortfall": np.where(required - levels[2] <= line - required, 0.0, required - levels[2]),
        }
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
        for layer, used in self.supervised.items():
            if not (counted := self._counted[layer][listed]).any():
                continue
            own, times = listed[counted], agents.height // len(listed)
            members = agents.filter(np.tile(counted, times)).with_columns(size=np.tile(self.denominator[own], times))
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
        members = {layer: self._counted[layer] & is_listed for layer in self.supervised}
        if not (members := {layer: inside for layer, inside in members.items() if inside.any()}):
            return None
        size = network.buffer * np.any(list(members.values()), axis=0)
        for name, path, direct in scenarios:
            arrivals = sorted(by_channel(network, gross_flows(network, path), [size]), key=lambda each: -each.sums[0])
            for layer, inside in members.items():
                losses: list[tuple[str, str | None, float]] = [(DIRECT, None, direct[inside].sum())]
                losses += [(each.channel, each.side, each.sums[0]) for each in arrivals if each.layer == layer]
                capital, denominator = self.capital[inside].sum(), self.denominator[inside].sum()
                for channel, side, loss in losses:
                    capital -= loss
                    steps.append((name, layer, channel, side, loss, loss / denominator, capital / denominator))
        texts, figures = ("scenario", "layer", "channel", "side"), ("loss", "fall", "ratio")
        return pl.DataFrame(steps, dict.fromkeys(texts, pl.String) | dict.fromkeys(figures, pl.Float64), orient="row")

    @cached_property
    def _counted(self) -> dict[str, Mask]:
        has_ratio = ~np.isnan(self.capital + self.denominator) & ~self.network.failed
        return {layer: self.network.inside(layer) & has_ratio for layer in self.supervised}

    @cached_property
    def _everyone(self) -> dict[str, int]:
        return {layer: int((self.network.snapshot.agents["layer"] == layer).sum()) for layer in self.supervised}


def _fill(figures: Floats, network: Network, inside: Mask, columns: tuple[str, ...]) -> str | None:
    """From the first column in which the layer has any figure, which is returned."""
    for column in (column for column in columns if column in network.agents.columns):
        values = column_values(network.table, column)
        if (inside & ~np.isnan(values)).any():
            np.copyto(figures, values, where=inside)
            return column
    return None
