"""Chooses what a report's network chart shows: the largest agents, and the strongest links among them."""

import datetime as dt
from collections.abc import Callable
from functools import partial

import numpy as np
import polars as pl

from knockon.engine.core.graph import places, select
from knockon.engine.core.kernel import Floats, Ints, Mask, Rows, indices
from knockon.engine.many.ranking import follow_watched
from knockon.models.network import Network
from knockon.results.measures.averages import identities
from knockon.results.result import Picture
from knockon.support.untyped import Sparse
from knockon.support.workers import Workers

MOST_AGENTS = 90
_LARGEST_TRACED = 50_000
_MOST_REACHED = 30
_FAINTEST_REACH = 0.001


def draw_later(network: Network) -> Picture | Callable[[], Picture]:
    """A small network is kept until a report asks. A large one is sketched now, so that it can be let go."""
    return partial(_draw, network) if network.size <= _LARGEST_TRACED else _draw(network)


def _draw(network: Network) -> Picture:
    connected = np.zeros(network.size, np.bool_)
    connected[network.claims.creditor] = connected[network.claims.debtor] = True
    shown = top_agents(network, network.weight, connected)
    among = select(network.dynamics.split.graph.hits, shown, places(shown, network.size)).matrix(len(shown))
    picture = sketch(network.agents, shown, among, network.weight, network.date)
    if network.size <= _LARGEST_TRACED and len(shown):
        picture["reach"] = _reach(network, shown)
    return picture


def top_agents(network: Network, score: Floats, eligible: Mask) -> Ints:
    """The same number from each layer, where possible."""
    chosen = list[Ints]()
    members = [np.flatnonzero(eligible & (network.layer == code)) for code in range(len(network.layers))]
    for done, inside in enumerate(sorted(members, key=len)):
        share = min(len(inside), (MOST_AGENTS - sum(map(len, chosen))) // (len(members) - done))
        chosen.append(inside[np.argpartition(-score[inside], share - 1)[:share]] if share else inside[:0])
    return indices(np.sort(np.concatenate(chosen)))


def sketch(agents: pl.DataFrame, shown: Ints, links: Sparse, size: Floats, date: dt.date | None) -> Picture:
    """`links` is sources × targets among the `shown`. Each agent keeps its two strongest in each direction."""
    entries, seen, kept = links.tocoo(), np.zeros((2, len(shown)), int), []
    for entry in np.argsort(-entries.data, kind="stable")[: np.count_nonzero(entries.data)]:
        source, target = int(entries.row[entry]), int(entries.col[entry])
        if min(seen[0, source], seen[1, target]) < 2:
            kept.append([source, target, float(f"{entries.data[entry]:.3g}")])
        seen[0, source] += 1
        seen[1, target] += 1
    rows = identities(agents)[shown]
    return {
        "date": str(date or ""),
        "of": agents.height,
        "id": rows["id"].to_list(),
        "label": rows.select(pl.coalesce(name for name in ("name", "id") if name in rows.columns))
        .to_series()
        .to_list(),
        "layer": rows["layer"].to_list(),
        "weight": size[shown].tolist(),
        "links": kept,
    }


def _reach(network: Network, shown: Ints) -> list[list[float]]:
    """The stress that each shown agent's default adds to each other one, through the whole network."""
    count, shocks = len(shown), Rows.one_each(shown)
    stress = follow_watched(network.dynamics, shocks, network.aggregator.watching(shown), Workers()).stress
    stress = network.of_the_whole(np.minimum(stress, 1.0) - network.dynamics.common[shown], shown) * (1 - np.eye(count))
    stress[stress < np.sort(stress, axis=1)[:, [-min(count, _MOST_REACHED)]]] = 0.0
    return [[int(a), int(b), round(float(stress[a, b]), 3)] for a, b in np.argwhere(stress >= _FAINTEST_REACH)]
