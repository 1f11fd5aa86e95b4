"""Capital ratios before a shock, after it, after the scenario's losses on loans, and after contagion."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from knockon.engine.core.kernel import Floats, Ints, Mask
from knockon.engine.one.history import Path
from knockon.models.attribution import Flows, by_channel, channel_name
from knockon.models.catalogue import CREDIT
from knockon.models.network import Network
from knockon.results.measures.minimums import Levels

DIRECT, GROWTH = "direct", "rwa growth"
BREACHES = ("before", "shock", "contagion")
_LATER = ("scenario_loss", "contagion_loss", "ratio_scenario", "assumed_default", "baseline_stress", "rwa_growth")


class Losses(NamedTuple):
    """Each agent's losses in one scenario, in money and not capped at its buffer."""

    direct: Floats
    loans: Floats  # the part of `gross` that belongs to the scenario
    gross: Floats
    growth: Floats | None = None  # of its risk-weighted assets, which is no loss


class FollowedScenario(NamedTuple):
    """One scenario, for a waterfall. Arrays run over all agents."""

    name: str
    path: Path
    direct: Floats
    loans: dict[str, Floats]  # by the debtors' layer
    apart: Mask  # those that are not counted
    growth: Floats | None


def ratio_columns(levels: Levels, losses: Losses, is_followed: Mask | bool = True) -> pl.DataFrame:
    """For one that is not followed, there is no later ratio."""
    direct, loans, gross, growth = losses
    today, levels = levels, levels.grown(growth)
    # Rounding is no contagion.
    contagion = np.where(np.abs(gross - loans) <= 1e-9 * np.abs(loans), 0.0, gross - loans)
    after_shock = np.where(is_followed, levels.capital - direct, np.nan)
    stages = (levels.capital, after_shock - loans, after_shock - gross)
    breaches = today.is_breach(stages[0]), *map(levels.is_breach, stages[1:])
    before, scenario, after = (pl.lit(pl.Series(each)) for each in breaches)
    figures = {
        "direct_loss": direct,
        "gross_loss": gross,
        "ratio_before": stages[0] / today.denominator,
        "ratio_direct": after_shock / levels.denominator,
        "ratio_after": stages[2] / levels.denominator,
        "minimum_ratio": levels.minimum,
        "shortfall": levels.shortfall(stages[2]),
    }
    later = direct + loans, contagion, stages[1] / levels.denominator
    first, *others = map(pl.lit, BREACHES)
    stage = pl.when(before).then(first).when(scenario).then(others[0]).otherwise(others[1])
    return pl.DataFrame(figures, nan_to_null=True).with_columns(
        pl.when(after | (before & pl.col("ratio_direct").is_null())).then(stage).alias("breach"),
        *(pl.Series(name, each, nan_to_null=True) for name, each in zip(_LATER, later, strict=False)),
        *([] if growth is None else [pl.Series("rwa_growth", growth * levels.is_by_rwa)]),
    )


def later_columns_last(agents: pl.DataFrame) -> pl.DataFrame:
    """Programs may rely on the place of the others, which were released before these."""
    later = pl.selectors.by_name(_LATER, require_all=False)
    return agents.select(~later, later)


@dataclass(frozen=True)
class Capital:
    network: Network
    levels: Levels

    @staticmethod
    def of(network: Network) -> "Capital":
        return Capital(network, Levels.of(network))

    def columns(self, rows: Ints | slice, losses: Losses) -> pl.DataFrame:
        """For `agents`. One that has failed before the shock is followed in `weak_banks`."""
        return ratio_columns(self.levels.among(rows), losses, ~self.network.failed[rows])

    def ratios(
        self, agents: pl.DataFrame, rows: Ints | slice, weak: pl.DataFrame | None, others: bool = False
    ) -> pl.DataFrame | None:
        """Each supervised layer as a whole, from the table `agents`, which lists these rows for each scenario.

        The `weak` banks count in the breaches and the shortfall, but not in the ratios or the losses. With `others`,
        those that are assumed to default do not count at all.
        """
        parts, listed = [], np.arange(self.network.size)[rows] if isinstance(rows, slice) else rows
        for layer, used in self.levels.supervised.items():
            if not (counted := self._counted[layer][listed]).any():
                continue
            sizes = np.tile(self.levels.denominator[listed[counted]], agents.height // len(listed))
            members = agents.filter(np.tile(counted, agents.height // len(listed)))
            members = members.with_columns(size=sizes, is_weak=False, is_apart=pl.col("assumed_default") & others)
            if weak is not None:
                own = weak.filter(layer=layer).with_columns(size="denominator", is_weak=True, is_apart=False)
                members = pl.concat([members, own], how="diagonal")
            parts.append(_as_a_whole(members.filter(pl.col("ratio_after").is_not_null()), self._everyone[layer], *used))
        return pl.concat(parts) if parts else None

    def waterfall(self, shocks: Iterable[FollowedScenario], rows: Ints | slice) -> pl.DataFrame | None:
        """The steps from `ratio_before` to `ratio_after`, each with the part of its loss that is the scenario's."""
        is_listed, network, steps = np.zeros(self.network.size, np.bool_), self.network, list[tuple[object, ...]]()
        is_listed[rows] = True
        everyone = {layer: self._counted[layer] & is_listed for layer in self.levels.supervised}
        if not any(inside.any() for inside in everyone.values()):
            return None
        for name, path, direct, loans, apart, growth in shocks:
            members = {layer: own for layer, inside in everyone.items() if (own := inside & ~apart).any()}
            size = network.buffer * np.any(list(members.values()), axis=0)
            arrivals = sorted(by_channel(network, Flows.gross(network, path), [size]), key=lambda each: -each.sums[0])
            for layer, inside in members.items():
                planned = {channel_name(CREDIT, layer, debtor): own[inside].sum() for debtor, own in loans.items()}
                planned[DIRECT] = direct[inside].sum()
                losses: list[tuple[str, str | None, float]] = [(DIRECT, None, planned[DIRECT])]
                losses += [(each.channel, each.side, each.sums[0]) for each in arrivals if each.layer == layer]
                capital, denominator = self.levels.capital[inside].sum(), self.levels.denominator[inside].sum()
                if growth is not None:
                    today, denominator = denominator, self.levels.grown(growth).denominator[inside].sum()
                    fall = capital / today - capital / denominator
                    steps.append((name, layer, GROWTH, None, 0.0, fall, capital / denominator, 0.0, fall))
                for channel, side, loss in losses:
                    capital -= loss
                    own = planned.get(channel, 0.0)
                    figures = loss, loss / denominator, capital / denominator, own, own / denominator
                    steps.append((name, layer, channel, side, *figures))
        schema = dict.fromkeys(("scenario", "layer", "channel", "side"), pl.String) | dict.fromkeys(
            ("loss", "fall", "ratio", "scenario_loss", "scenario_fall"), pl.Float64
        )
        return pl.DataFrame(steps, schema, orient="row")

    @cached_property
    def _counted(self) -> dict[str, Mask]:
        has_ratio = ~np.isnan(self.levels.capital + self.levels.denominator) & ~self.network.failed
        return {layer: self.network.inside(layer) & has_ratio for layer in self.levels.supervised}

    @cached_property
    def _everyone(self) -> dict[str, int]:
        layers = self.network.snapshot.agents["layer"]
        return {layer: int((layers == layer).sum()) for layer in self.levels.supervised}


def _as_a_whole(members: pl.DataFrame, everyone: int, capital: str, denominator: str) -> pl.DataFrame:
    size, counts = pl.col("size") * (1 + pl.sum_horizontal(pl.col("^rwa_growth$"), 0.0)), ~pl.col("is_apart")
    takes_part = counts & ~pl.col("is_weak")

    def mean(*ratios: str, size: pl.Expr = size) -> pl.Expr:
        return (pl.col(ratios) * size).filter(takes_part).sum() / size.filter(takes_part).sum()

    def missing(ratio: str) -> pl.Expr:
        return ((pl.col("minimum_ratio") - pl.col(ratio)).clip(0) * size).filter(counts).sum()

    def how_many(chosen: pl.Expr) -> pl.Expr:
        return chosen.sum().cast(pl.Int64)

    return (
        members.group_by("scenario", "layer", maintain_order=True)
        .agg(
            mean("ratio_before", size=pl.col("size")),
            mean("ratio_direct", "ratio_after"),
            *(how_many(counts & (pl.col("breach") == when)).alias(f"breaches_{when}") for when in BREACHES),
            pl.col("shortfall").filter(counts).sum(),
            missing("ratio_direct").alias("shortfall_direct"),
            how_many(takes_part).alias("agents"),
            (everyone - how_many(~pl.col("is_weak"))).alias("left_out"),
            pl.lit(capital).alias("capital_from"),
            pl.lit(denominator).alias("denominator_from"),
            pl.col("scenario_loss", "contagion_loss").filter(takes_part).sum(),
            mean("ratio_scenario"),
            missing("ratio_scenario").alias("shortfall_scenario"),
            how_many(pl.col("is_weak")).alias("weak_banks"),
        )
        .filter(pl.col("agents") > 0)
    )
