"""The strongest chains from a shock to one agent."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import polars as pl

from knockon.engine.decisions.slopes import strongest_chains
from knockon.engine.one.history import Path
from knockon.models.attribution import Flows, channel_name
from knockon.models.catalogue import CREDIT, FUNDING
from knockon.models.network import Network
from knockon.support.errors import OptionError

_CHAINS = 8
_COLUMNS = {
    "scenario": pl.String,
    "chain": pl.Int64,
    "step": pl.Int64,
    **dict.fromkeys(("source", "source_label", "target", "target_label", "channel"), pl.String),
    "stress": pl.Float64,
    "share": pl.Float64,
}


def chains_table(network: Network, id: str, names: Sequence[str], paths: Sequence[Path]) -> pl.DataFrame:
    """One row for each step. `stress` is what the whole chain brings, and `share` its part of all that arrives."""
    rows, claims, ids = [], network.claims, network.agents["id"]
    for name, path in zip(names, paths, strict=True):
        if (path.passed < 0).any() or path.status == "diverged":
            raise OptionError("--explain traces losses, and this shock has gains. Leave those out.")
        for target in (target for target in (ids == id).arg_true() if path.added[target] > 0):
            credit, funding = map(Flows.of(network, path).by_claim, (CREDIT, FUNDING))
            nothing = np.zeros(len(credit))
            by_credit, by_funding = (
                network.matrix_of(claims, credit, nothing),
                network.matrix_of(claims, nothing, funding),
            )
            start = np.maximum(path.initial, 0.0)  # income absorbs a part of each chain, and starts none
            found = strongest_chains(by_credit + by_funding, start, start + path.added, target, _CHAINS)
            for number, (chain, stress) in enumerate(found, 1):
                labels = dict(zip(chain, network.labels(np.array(chain)), strict=True))
                for step, (source, hit) in enumerate(pairwise(chain), 1):
                    layers = [network.layers[network.layer[agent]] for agent in (hit, source)]
                    by_default = by_credit[hit, source] >= by_funding[hit, source]
                    channel = channel_name(CREDIT, *layers) if by_default else channel_name(FUNDING, *layers[::-1])
                    ends = ids[source], labels[source], ids[hit], labels[hit]
                    rows.append((name, number, step, *ends, channel, stress, stress / path.added[target]))
    return pl.DataFrame(rows, _COLUMNS, orient="row")
