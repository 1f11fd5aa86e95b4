"""Who fails and what is lost, in words. Shares here are of a layer's buffers, and never a weighted mean."""

from collections.abc import Mapping

import polars as pl

from knockon.engine.core.kernel import TIE
from knockon.models.catalogue import FUNDING
from knockon.report.parts import When, at, first, labelled, largest, layers_of
from knockon.report.phrases import NOUNS, agents_of, instability, money, percent, plural
from knockon.results.measures.ratios import DIRECT
from knockon.results.result import Result
from knockon.support.untyped import Row
from knockon.support.wording import counted, listed

SATURATED = 0.9
TELL_APART = (
    "To tell them apart, read the column first_round, assume some --recovery, or try smaller shocks with sweep."
)
STARTS_IN_DEFAULT = pl.col("initial") >= 1 - TIE
# False where a table has no such column.
FAILED_BEFORE = pl.any_horizontal(pl.col("^baseline_stress$") >= 1, False)
ASSUMED = pl.any_horizontal(pl.col("^assumed_default$"), False)
ON_LOANS = pl.col("scenario_loss") - pl.col("direct_loss")
_BEFORE_THE_SPLIT = {
    "scenario_loss": pl.col("direct_loss"),
    "contagion_loss": pl.col("gross_loss"),
    "ratio_scenario": pl.col("ratio_direct"),
    "shortfall_scenario": pl.col("shortfall_direct"),
    "scenario_fall": pl.col("fall") * (pl.col("channel") == DIRECT),
    "weak_banks": 0 * pl.col("left_out"),
    "without_contagion": pl.col("first_round") + 0 * pl.col("standard_error"),
}


def with_split(table: pl.DataFrame) -> pl.DataFrame:
    """A result saved by an earlier release counted all that came through the network as contagion."""
    return table.with_columns(
        figure.alias(name)
        for name, figure in _BEFORE_THE_SPLIT.items()
        if name not in table.columns and set(figure.meta.root_names()) <= set(table.columns)
    )


def has_amounts(result: Result) -> bool:
    """A result saved by the first release has none."""
    return "gross_loss" in result.scenarios.columns


def all_lost(result: Result) -> pl.Expr:
    """For `agents`: directly and through the network."""
    return pl.col("loss") + pl.col("direct_loss") if has_amounts(result) else pl.col("loss")


def amounts(result: Result, date: When, by_layer: Mapping[str, float]) -> str:
    """ "banks lose 120 (12.0% of their buffers) and firms gain 5 (0.1% of their total assets)"."""
    summary, parts = first(result.summary, date) or {}, []
    for layer, amount in by_layer.items():
        if amount == 0:
            continue
        many = layer in NOUNS
        verb = ("lose" if amount > 0 else "gain") + ("" if many else "s")
        is_assets = result.options["buffer"].get(layer) == "total_assets" and result.options["buffer_scale"] == 1
        base = f"{'their' if many else 'its'} {'total assets' if is_assets else 'buffers'}"
        share = percent(abs(amount) / summary[f"buffer_{layer}"])
        parts.append(f"{plural(layer)} {verb} {money(result, abs(amount))} ({share} of {base})")
    return listed(parts) or "nothing is lost"


def direct_losses(result: Result, date: When, scenario: str) -> str:
    agents = at(result.agents, date).select("scenario", "layer", "direct_loss").filter(scenario=scenario)
    sums = dict(agents.group_by("layer").agg(pl.col("direct_loss").sum()).rows())
    if not any(sums.values()) and agents["direct_loss"].abs().sum():
        return "losses and gains cancel out"
    return amounts(result, date, {layer: sums.get(layer, 0.0) for layer in layers_of(result.scenarios)})


def network_losses(result: Result, date: When, row: Row, is_contagion: bool) -> str:
    """One or two sentences, for a row of `scenarios`. It is all contagion if none of it is on loans to the shocked."""
    layers = layers_of(result.scenarios)
    if not has_amounts(result):
        changes = [f"{plural(layer)} by {percent(row[f'risk_{layer}'])}" for layer in layers]
        return f"The network changes the weighted mean stress of {listed(changes)}."
    losses = {layer: row[f"loss_{layer}"] for layer in layers}
    how = "By contagion" if is_contagion else "Through the network"
    return f"{how}, {amounts(result, date, losses)}.{_withdrawn(result, date, row['scenario'], losses)}"


def _withdrawn(result: Result, date: When, scenario: str, losses: Mapping[str, float]) -> str:
    if "channels" not in result.tables:
        return ""
    channels = at(result.channels, date).filter(pl.col("loss") != 0, scenario=scenario, side=FUNDING)
    parts = []
    for layer, amount in channels.group_by("layer", maintain_order=True).agg(pl.col("loss").sum()).rows():
        is_all = abs(amount - losses[layer]) <= 1e-9 * abs(amount)
        part = "all" if is_all else money(result, amount if losses[layer] > 0 else -amount)
        parts.append(f"{part} of {_whose(layer)} {'loss' if losses[layer] > 0 else 'gain'}")
    if not parts:
        return ""
    if min(losses.values()) < 0:
        return f" Changes in funding, which this model counts as gains and losses, make up {listed(parts)}."
    return f" Withdrawn funding, which this model counts as a loss, makes up {listed(parts)}."


def _whose(layer: str) -> str:
    return f"the {layer}s'" if layer in NOUNS else f"the {layer} layer's"


def head_count(result: Result, date: When, scenario: str, which: pl.Expr) -> str | None:
    """ "all 5 banks and 2 firms", then some of their names, for those of `agents` that `which` selects."""
    agents = at(result.agents, date).filter(scenario=scenario)
    chosen, parts = agents.filter(which), []
    for layer in layers_of(result.scenarios):
        if count := int((chosen["layer"] == layer).sum()):
            noun = counted(count, agents_of([layer])) + ("" if layer in NOUNS else f" of the {layer} layer")
            parts.append(f"all {noun}" if 1 < count == (agents["layer"] == layer).sum() else noun)
    if not parts:
        return None
    names = labelled(largest(chosen.with_columns(lost=all_lost(result)), "lost", 3), "id")["label"].to_list()
    return f"{listed(parts)} ({listed(names, chosen.height)})"


def saturated(scenarios: pl.DataFrame) -> int:
    """How many scenarios leave the first layer with little more to lose, if more than one does."""
    layers = layers_of(scenarios)
    stress = scenarios["total"] if len(layers) == 1 and "total" in scenarios.columns else scenarios[f"risk_{layers[0]}"]
    count = int(((stress > SATURATED) & (scenarios["systemic_risk"] > 0)).sum())
    return count if count > 1 else 0


def saturation(result: Result, date: When, scenarios: pl.DataFrame, remedy: str) -> list[str]:
    """The statement that heads an unstable system says the same, so there it is left out."""
    if not (count := saturated(scenarios)) or instability(result, date):
        return []
    return [
        f"The ranking is saturated: {count:,} of {counted(scenarios.height, 'scenario')} each take the weighted mean "
        f"stress of {plural(layers_of(scenarios)[0])} past {SATURATED:.0%}, so their order means little. {remedy}"
    ]
