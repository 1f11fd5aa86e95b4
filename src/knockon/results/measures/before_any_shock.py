"""The tables of what is amiss before any shock: who has no buffer, and what their default does."""

import numpy as np
import polars as pl

from knockon.models.balances import column_values
from knockon.models.buffers import Excess
from knockon.models.network import Baseline, Network
from knockon.models.unbuffered import BASELINE, BLANK, CAUSES, Unbuffered
from knockon.results.measures.averages import identities
from knockon.results.measures.minimums import Levels
from knockon.results.result import Start
from knockon.system.schema import FIRM

_MOST_FIRMS = 100
_SUMS = ("agents", "shortfall", "owes", "lent", "loans", "owes_share", "lent_share", "loans_share", "assets_share")


def start_of(network: Network, is_estimated: bool = False) -> Start | None:
    """Each estimated network has a baseline of its own, so none is told."""
    if network.unbuffered is None:
        return None
    table = _no_buffer(network, network.unbuffered)
    if is_estimated:
        return Start(no_buffer=table.filter(pl.col("cause") != BASELINE))
    return Start(no_buffer=table, baseline=network.baseline and _baseline(network, network.baseline))


def _no_buffer(network: Network, weak: Unbuffered) -> pl.DataFrame:
    """Figures are the data's own, but for those that the baseline brings down: theirs are after it."""
    not_counted = np.where(weak.is_victim, 0.0, weak.lost)
    weak = weak._replace(buffer=weak.buffer + not_counted, lost=weak.lost - not_counted)
    levels, dealings = Levels.of_unbuffered(network, weak), weak.dealings
    by_ratio = levels.shortfall(levels.capital)
    everyone = pl.DataFrame(
        {"layer": weak.everyone.frame["layer"], "assets": column_values(weak.everyone, "total_assets")},
        nan_to_null=True,
    )
    assets = pl.col("assets")
    with np.errstate(invalid="ignore"):
        figures: dict[str, pl.Series | np.ndarray] = {
            "cause": pl.Series(CAUSES).gather(weak.causes),
            "agents": np.ones(len(weak.rows), np.int64),
            "ratio": levels.capital / levels.denominator,
            "minimum_ratio": np.where(np.isnan(by_ratio), np.nan, levels.minimum),
            "shortfall": np.where(np.isnan(by_ratio), np.maximum(0.0 - weak.buffer, 0.0), by_ratio),
            "owes": dealings.owes,
            "lent": dealings.lent,
            "loans": dealings.loans,
            "owes_share": dealings.owes / dealings.all_exposures,
            "lent_share": dealings.lent / dealings.all_exposures,
            "loans_share": dealings.loans / dealings.all_loans,
            "assets_share": everyone.select(assets / assets.sum().over("layer")).to_series()[weak.rows],
        }
    agents = weak.table.frame
    table = identities(agents).with_columns(**figures, missing=_missing(weak.sources, agents)).fill_nan(None)
    order = pl.col("layer").cast(pl.Enum(network.layers)), pl.col("cause").cast(pl.Enum(CAUSES))
    table = table.with_columns(missing=pl.when(cause=BLANK).then("missing"))
    return _with_few_firms(table.sort(*order, -pl.col("owes") - pl.col("lent"), -pl.col("shortfall"), "id"))


def _missing(sources: dict[str, str | None], agents: pl.DataFrame) -> pl.Series:
    """The column for want of which each could have no buffer."""
    missing = pl.lit(None, pl.String)
    for layer, source in sources.items():
        name = pl.lit(source, pl.String)
        if excess := Excess.read(source):
            is_blank = pl.lit(agents.get_column(excess.capital, default=pl.Series([None])).is_null())
            name = pl.when(is_blank).then(pl.lit(excess.capital)).otherwise(pl.lit(excess.denominator))
        missing = pl.when(layer=layer).then(name).otherwise(missing)
    return agents.with_columns(missing=missing)["missing"]


def _with_few_firms(table: pl.DataFrame) -> pl.DataFrame:
    """A register may have very many. All but the largest are added up, in rows with no id."""
    is_listed = (pl.col("layer") != FIRM) | (pl.int_range(pl.len()).over("layer", "cause") < _MOST_FIRMS)
    sums = pl.when(pl.col(_SUMS).count() > 0).then(pl.col(_SUMS).sum())
    rest = table.filter(~is_listed).group_by("layer", "cause", "missing", maintain_order=True).agg(sums)
    return pl.concat([table.filter(is_listed), rest], how="diagonal")


def _baseline(network: Network, baseline: Baseline) -> pl.DataFrame:
    """For each layer, what those bear who had a buffer."""
    had_buffer = baseline.buffer > 0
    figures = {
        "systemic_risk": baseline.weight * baseline.stress,
        "loss": np.minimum(baseline.loss, baseline.buffer),
        "gross_loss": baseline.loss,
        "defaults": network.failed,
    }
    sums = {name: np.bincount(network.layer, each * had_buffer, len(network.layers)) for name, each in figures.items()}
    return pl.DataFrame({"layer": network.layers, **sums}).cast({"defaults": pl.Int64})
