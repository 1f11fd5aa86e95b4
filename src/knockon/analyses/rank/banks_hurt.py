"""A ranking seen from the banks: what each scenario does to them all, and what each suffers over the scenarios."""

import numpy as np
import polars as pl

from knockon.engine.core.kernel import TIE, Ints
from knockon.engine.many.ranking import Totals
from knockon.models.network import Network
from knockon.results.measures.averages import identities
from knockon.results.measures.groups import Groups
from knockon.system.schema import BANK

_MOST_BANKS = 20_000  # each scenario pays for every one of them


def banks_to_watch(network: Network) -> Ints:
    banks = np.flatnonzero(network.inside(BANK))
    if len(banks) <= _MOST_BANKS:
        return banks
    network.remarks.note(
        f"contagion_index and the table banks are found for up to {_MOST_BANKS:,} banks. "
        "If some of these agents are firms, say so in a column layer."
    )
    return banks[:0]


def contagion_index(network: Network, groups: Groups, banks: Ints, totals: Totals) -> pl.Series:
    """Blank where a scenario leaves no bank with a buffer unshocked."""
    if len(banks) == 0 or totals.own_loss is None:
        return pl.repeat(None, groups.count, dtype=pl.Float64, eager=True).alias("contagion_index")
    members = groups.shocks._replace(values=np.ones(len(groups.shocks.values))).matrix(network.size)
    buffer = network.whole_buffer * network.inside(BANK)
    has_others = members @ (buffer > 0) < np.count_nonzero(buffer)
    loss = np.maximum(totals.losses[:, network.layers.index(BANK)] - totals.own_loss, 0.0)
    index = np.divide(100 * loss, buffer.sum() - members @ buffer, out=np.full(groups.count, np.nan), where=has_others)
    return pl.Series("contagion_index", index, nan_to_null=True)


def banks_table(network: Network, groups: Groups, banks: Ints, totals: Totals) -> pl.DataFrame | None:
    """Most vulnerable first. A bank that is in default from the start is shocked in every scenario."""
    if len(banks) == 0 or (harm := totals.harm) is None:
        return None
    shocked = np.bincount(groups.shocks.columns, minlength=network.size)[banks]
    scenarios = np.where(network.dynamics.common[banks] >= 1 - TIE, 0, groups.count - shocked)
    worst = pl.Series(harm.worst_scenario).replace(-1, None)
    return (
        identities(network.agents)[banks]
        .drop("layer")
        .with_columns(
            vulnerability_index=pl.Series(
                100 * network.of_the_whole(harm.total, banks) / np.where(scenarios, scenarios, np.nan), nan_to_null=True
            ),
            hazard=harm.defaults,
            worst_scenario=groups.names["scenario"].gather(worst),
            worst_stress=network.of_the_whole(harm.worst, banks),
            scenarios=scenarios,
        )
        .sort(-pl.col("vulnerability_index"), "id", nulls_last=True)
    )
