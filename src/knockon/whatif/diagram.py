"""Chooses whom the live page's network diagram shows: the banks that lose most, a few others, and their main links."""

from typing import NamedTuple

import numpy as np
import polars as pl

from knockon.engine.core.graph import select
from knockon.engine.core.kernel import TIE, Floats, Ints, Mask
from knockon.results.measures.averages import identities
from knockon.whatif.live_network import Answer, LiveNetwork

_BANKS, _SHOCKED, _OTHERS = 24, 4, 7
_LINKS_IN = 2


class Diagram(NamedTuple):
    """The banks come first, and each kind in order of size, so that an agent keeps its place as far as it can."""

    agents: pl.DataFrame  # `id`, `name`, `layer`, `is_bank`, `weight`, `initial`, `stress` and `defaulted`
    watched: Ints  # each one's place among the watched, or -1 for one that starts in default
    links: list[tuple[int, int, float]]  # source, target, and the share of the target's buffer at stake


def diagram_of(live: LiveNetwork, answer: Answer) -> Diagram:
    network, column, agents = live.network, live.aggregator.watch.column, answer.agents
    is_bank = (agents["layer"] == live.main_layer).to_numpy()
    lost = agents.select(pl.col("direct_loss") + pl.col("gross_loss")).to_series().to_numpy()
    started = agents["initial"].to_numpy() > 0
    # One that has no buffer may default too, though it loses nothing.
    score = np.where(started & (lost == 0), np.inf, lost)
    banks = live.watched[_top(np.where(is_bank, score, 0), _BANKS)]

    shock = answer.applied.stress
    is_known = (column[shock.indices] >= 0) | (shock.data >= 1 - TIE)
    is_other = network.layer[shock.indices] != network.layers.index(live.main_layer)
    passes = np.minimum(shock.data, 1.0) * network.aggregator.onward[shock.indices] + np.finfo(float).tiny
    sources = shock.indices[_top(passes * (is_known & is_other), _SHOCKED)]
    hit = live.watched[_top(np.where(is_bank | started, 0, score), _OTHERS - len(sources))]

    others = np.concatenate([sources, hit])
    shown = np.concatenate([part[np.argsort(-network.weight[part], kind="stable")] for part in (banks, others)])
    place = column[shown]
    figures = agents.select("initial", "stress", "defaulted")[np.maximum(place, 0)]
    ends = {name: np.where(place >= 0, figures[name].to_numpy(), True) for name in figures.columns}
    table = identities(network.agents)[shown].hstack(
        pl.DataFrame({"is_bank": np.arange(len(shown)) < len(banks), "weight": network.weight[shown], **ends})
    )
    return Diagram(table, place, _links(live, shown, place, ends["stress"] * 1.0, ends["initial"] < 1 - TIE))


def _top(score: Floats, count: int) -> Ints:
    """Of those above 0."""
    chosen = np.argpartition(-score, count)[:count] if len(score) > count else np.arange(len(score))
    return chosen[score[chosen] > 0]


def _links(
    live: LiveNetwork, shown: Ints, place: Ints, stress: Floats, can_be_hit: Mask
) -> list[tuple[int, int, float]]:
    """For each, the links from those who have most stress to pass on to it."""
    size, hits = len(live.watched), live.network.dynamics.split.graph.hits
    to_shown = np.full(size, -1, np.int32)
    to_shown[place[place >= 0]] = np.flatnonzero(place >= 0)
    unwatched = select(hits, np.where(place >= 0, -1, shown), live.aggregator.watch.column)
    at_stake = select(live.among, place, to_shown).matrix(len(shown)).toarray()
    at_stake += select(unwatched, np.arange(len(shown)), to_shown).matrix(len(shown)).toarray()
    flows = at_stake * np.outer(stress, can_be_hit)
    return [
        (int(source), target, float(at_stake[source, target]))
        for target in range(len(shown))
        for source in _top(flows[:, target], _LINKS_IN)
    ]
