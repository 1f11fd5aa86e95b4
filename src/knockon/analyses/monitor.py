"""Who receives and spreads defaults? (Silva, Souza and Tabak 2017)"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Unpack

import numpy as np
import polars as pl

from knockon.files.load import Data
from knockon.models.default_links import default_links
from knockon.models.network import Network
from knockon.results.measures.averages import averages, group_columns, identities
from knockon.results.measures.diffusion import measures
from knockon.results.measures.pictures import sketch, top_agents
from knockon.results.result import Picture, Result
from knockon.running.run import start
from knockon.running.steps import Need, Step
from knockon.support.kinds import Columns, Who
from knockon.support.options import BufferKeys, DateOptions, LayerKeys, ValueKeys, parses_options
from knockon.support.untyped import Sparse
from knockon.support.workers import Workers
from knockon.system.schema import BANK
from knockon.system.selection import as_list, matches, require_matches, unmatched_whos
from knockon.system.text import as_text

_LARGE_SHARE = 0.75


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class MonitorResult(Result):
    command = "monitor"
    agents: pl.DataFrame
    network: pl.DataFrame
    layers: pl.DataFrame | None = None
    groups: pl.DataFrame | None = None
    joint: pl.DataFrame | None = None
    small_banks: pl.DataFrame | None = None


class _Settings(NamedTuple):
    continuous: bool
    by: list[str]
    joint: list[str]
    no_cds: bool


class MonitorOptions(BufferKeys, ValueKeys, LayerKeys, DateOptions):
    """No model spreads anything here."""


@parses_options
def monitor(
    system: Data,
    *,
    continuous: bool = False,
    by: Columns | None = None,
    joint: Who | None = None,
    no_cds: bool = False,
    **options: Unpack[MonitorOptions],
) -> MonitorResult:
    """Who receives and spreads defaults?

    Finds each agent's susceptibility to default cascades, and its influence on their diffusion.

    Args:
        continuous: Count every exposure, as a share of the buffer, and not only those that reach it.
        by: Also average by this column, such as size.
        joint: Also find this group's diffusion, as if it were one agent.
        no_cds: Leave credit default swaps out.
    """
    with start(system, options, MonitorOptions, {"model": "debtrank"}) as run:
        settings = _Settings(continuous, group_columns(run.agents, by), as_list(joint), no_cds)
        require_matches(run.agents, settings.joint, "--joint")
        run.expect("Monitoring", {"agents": (run.agents.height, 14)}, "Take one --date at a time.")
        result = run.over_dates(partial(_monitor_date, settings))
        if run.model.value is None:
            run.remarks.note(
                "The weighted measures use each agent's share of all debts. Give --value for other weights."
            )
            run.columns = {layer: used._replace(value="share of all debts") for layer, used in run.columns.items()}
        return run.finish(result, **settings._asdict())


def _monitor_date(settings: _Settings, network: Network, workers: Workers) -> MonitorResult:
    edges, importance = default_links(network, settings.continuous, not settings.no_cds)
    if edges.nnz == 0:
        network.remarks.warn(
            "No exposure reaches a buffer, so all measures are 0. Try --buffer-scale 0.25 or --continuous."
        )
    agents = identities(network.agents).with_columns(**measures(edges, importance, workers))
    figures = {
        "fluidity": pl.col("susceptibility").mean(),
        "mean_diffusion": pl.col("diffusion").mean(),
        "remotely_vulnerable": pl.col("remotely_vulnerable").sum(),
        "remotely_contagious": pl.col("remotely_contagious").sum(),
    }
    by_layer = agents.group_by("layer").agg(agents=pl.len(), **figures)
    network.unmatched.update(unmatched_whos(network.agents, settings.joint))
    joint = [_joint(network, who, settings, workers) for who in settings.joint if who.strip() not in network.unmatched]
    return MonitorResult(
        agents=agents,
        network=agents.select(agents=pl.len(), edges=edges.nnz, **figures),
        layers=by_layer.sort(pl.col("layer").cast(pl.Enum(network.layers))),
        groups=averages(agents, network.agents, settings.by),
        joint=pl.DataFrame(joint) if joint else None,
        small_banks=_small_banks(network, agents),
        _picture=_picture(network, edges, agents),
    )


def _joint(network: Network, who: str, settings: _Settings, workers: Workers) -> dict[str, object]:
    members = matches(network.agents, who).to_numpy()
    found = measures(*default_links(network, settings.continuous, not settings.no_cds, members), workers)
    figures = {name: float(values[members.argmax()]) for name, values in found.items() if "diffusion" in name}
    return {"group": who, "agents": int(members.sum()), **figures}


def _small_banks(network: Network, agents: pl.DataFrame) -> pl.DataFrame | None:
    """The large banks, against as many of the most influential other banks."""
    is_bank, weight = network.inside(BANK), np.sort(network.weight[network.inside(BANK)])[::-1]
    large = np.zeros(network.size, np.bool_)
    if "size" in network.agents.columns:
        large = (as_text(network.agents["size"]).str.to_lowercase() == "large").fill_null(False).to_numpy() & is_bank
    if not large.any() and is_bank.any():
        large = is_bank & (network.weight >= weight[weight.cumsum() - weight < _LARGE_SHARE - 1e-12].min())
        network.remarks.note("No bank has the size large, so that means those that hold the first 75% of the weight.")
    small = is_bank & ~large
    if not small.any():
        return None
    rows = []
    for measure in ("diffusion", "weighted_diffusion"):
        values = agents[measure].to_numpy()
        rows.append(
            {
                "measure": measure,
                "large_banks": int(large.sum()),
                "large": values[large].mean(),
                "top_small": np.sort(values[small])[-large.sum() :].mean(),
                "small_at_zero": (values[small] == 0).mean(),
                "small_above_large": (values[small] > values[large].mean()).mean(),
            }
        )
    return pl.DataFrame(rows)


def _picture(network: Network, edges: Sparse, agents: pl.DataFrame) -> Picture:
    influence = agents["diffusion"].to_numpy()
    shown = top_agents(
        network, influence + agents["susceptibility"].to_numpy(), edges.sum(axis=0) + edges.sum(axis=1) > 0
    )
    return {**sketch(network.agents, shown, edges[shown][:, shown], influence, network.date), "sized_by": "diffusion"}


STUDY = [Step(needs=(Need.EXPOSURES,), call=lambda survey: partial(monitor, by=survey.size))]
