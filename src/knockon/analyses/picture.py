"""The part of a network that a picture can hold: its weightiest agents, and the strongest links among them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from knockon.engine.graph import places, select
from knockon.engine.kernel import Ints, Rows, indices
from knockon.engine.outcomes import Meter
from knockon.engine.ranking import run_scenarios
from knockon.engine.workers import Workers
from knockon.models.network import Network

_MOST_AGENTS = 90
_LARGEST_TRACED = 50_000
_MOST_REACHED = 30
_FAINTEST_REACH = 0.001


def draw_later(network: Network) -> Callable[[], dict[str, Any]]:
    """A small network is kept until a report asks. A large one is sketched now, so that it can be let go."""
    if network.size <= _LARGEST_TRACED:
        return partial(_details, network)
    return partial(dict, _details(network))


def _details(network: Network) -> dict[str, Any]:
    shown = weightiest(network)
    graph = network.dynamics.split.graph
    among = select(graph.hit_by, shown, places(shown, network.size)).matrix(len(shown)).tocoo()
    picture = sketch(network, shown, among.col, among.row, among.data)
    if network.size <= _LARGEST_TRACED:
        picture["reach"] = _reach(network, shown)
    return {"picture": picture}


def weightiest(network: Network, among: Any = None) -> Ints:
    """The same number from each layer where possible, and agents with no exposures last."""
    connected = np.zeros(network.size, np.bool_)
    connected[network.claims.creditor] = connected[network.claims.debtor] = True
    score, chosen = network.weight + connected, list[Ints]()
    eligible = np.ones(network.size, np.bool_) if among is None else among
    members = [np.flatnonzero(eligible & (network.layer == code)) for code in range(len(network.layers))]
    for done, inside in enumerate(sorted(members, key=len)):
        share = min(len(inside), (_MOST_AGENTS - sum(map(len, chosen))) // (len(members) - done))
        chosen.append(inside[np.argpartition(-score[inside], share - 1)[:share]] if share else inside[:0])
    return indices(np.sort(np.concatenate(chosen)))


def sketch(network: Network, shown: Ints, sources: Any, targets: Any, strengths: Any) -> dict[str, Any]:
    """Links are between positions in `shown`. Each agent keeps its two strongest in each direction."""
    order = np.argsort(-strengths, kind="stable")
    seen, links = np.zeros((2, len(shown)), int), []
    for source, target, strength in zip(sources[order], targets[order], strengths[order], strict=True):
        if min(seen[0, source], seen[1, target]) < 2:
            links.append([int(source), int(target), float(strength)])
        seen[0, source] += 1
        seen[1, target] += 1
    return {
        "date": str(network.date or ""),
        "of": network.size,
        "id": network.agents["id"][shown].to_list(),
        "label": network.labels(shown).to_list(),
        "layer": network.agents["layer"][shown].to_list(),
        "weight": network.weight[shown].tolist(),
        "links": links,
    }


def _reach(network: Network, shown: Ints) -> list[list[float]]:
    """The stress that each shown agent's default adds to each other one, through the whole network."""
    count = len(shown)
    cell = places(shown, network.size)
    cell[cell < 0] = count
    shocks = Rows(indices(np.arange(count + 1)), shown, np.ones(count))
    meter = Meter(cell, np.ones(network.size), network.buffer, count + 2)
    stress = run_scenarios(network.dynamics, shocks, meter, Workers()).readings[:, :count]
    stress[stress < np.sort(stress, axis=1)[:, [-min(count, _MOST_REACHED)]]] = 0.0
    return [[int(a), int(b), round(float(stress[a, b]), 3)] for a, b in np.argwhere(stress >= _FAINTEST_REACH)]
