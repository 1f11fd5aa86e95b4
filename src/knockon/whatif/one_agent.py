"""One agent: with whom it deals, whom it would hurt, and who could hurt it."""

from typing import NamedTuple

import numpy as np
import polars as pl

from knockon.engine.core.kernel import TIE, Floats, Ints, Rows, floats, indices
from knockon.engine.many.ranking import follow_watched, run_scenarios
from knockon.models.network import Network
from knockon.results.measures.averages import identities
from knockon.scenarios.in_full import Followed
from knockon.support.errors import OptionError
from knockon.support.wording import quoted
from knockon.support.workers import Workers
from knockon.system.snapshot import nearest_id

LISTED = 10
_FIRST_TRIED = 200


class Listed(NamedTuple):
    rows: pl.DataFrame  # the first few, with `id`, `name` and `layer`
    found: int
    total: float = 0.0


class Place(NamedTuple):
    risk: float
    rank: int
    tied: int
    rank_in_layer: int
    in_layer: int


def find_agent(network: Network, id: str) -> int:
    if len(rows := (network.agents["id"] == id).arg_true()):
        return int(rows[0])
    if (network.snapshot.agents["id"] == id).any():
        raise OptionError(f"{quoted(id)} is left out, by --layers or for want of a buffer. See knockon check.")
    raise OptionError(f"{quoted(id)} is not an agent's id at this date.{nearest_id(id, network.agents['id'])}")


def counterparties(network: Network, agent: int, as_creditor: bool) -> Listed:
    claims = network.claims
    own, other = (claims.creditor, claims.debtor) if as_creditor else (claims.debtor, claims.creditor)
    rows = np.flatnonzero(own == agent)
    others, pair = np.unique(other[rows], return_inverse=True)
    return _listed(network, others, amount=floats(np.bincount(pair, claims.amount[rows], len(others))))


def _listed(network: Network, agents: Ints, **columns: Floats) -> Listed:
    """Those for whom the first column is above 0, the largest first."""
    key = next(iter(columns.values()))
    chosen = np.flatnonzero(key > 0)
    top = chosen[np.argsort(-key[chosen], kind="stable")[:LISTED]]
    rows = identities(network.agents)[agents[top]].hstack(
        pl.DataFrame({name: each[top] for name, each in columns.items()})
    )
    return Listed(rows, len(chosen), float(key.sum()))


def victims(followed: Followed) -> Listed:
    """Who loses most in one scenario. Losses stop at the buffer."""
    network, path = followed.network, followed.paths[0]
    failed = floats(path.failed & (path.initial < 1 - TIE))
    share = network.of_the_whole(path.added, slice(None))
    return _listed(network, np.arange(network.size), loss=network.buffer * path.added, share=share, failed=failed)


def threats(network: Network, agent: int, workers: Workers) -> Listed:
    """The single defaults that bring it most stress. They are tried in order of a bound, until no other can do more."""
    dynamics, watch = network.dynamics, network.aggregator.watching(indices([agent]), alone=True)
    bounds = _most_harm(network, agent)
    bounds[agent] = 0.0
    order, tried = np.argsort(-bounds, kind="stable")[: np.count_nonzero(bounds)], 0
    arriving, failed = np.zeros((2, network.size))
    while tried < len(order) and np.count_nonzero(arriving > bounds[order[tried]]) < LISTED:
        batch = order[tried : len(order) if np.isinf(bounds[order[tried]]) else max(_FIRST_TRIED, 16 * tried)]
        ends = follow_watched(dynamics, Rows.one_each(batch), watch, workers)
        arriving[batch] = ends.stress[:, 0] - dynamics.common[agent]
        failed[batch] = (ends.stress[:, 0] >= 1 - TIE) | ends.illiquid[:, 0]
        tried += len(batch)
    loss, share = arriving * network.buffer[agent], network.of_the_whole(arriving, indices([agent]))
    return _listed(network, np.arange(network.size), loss=loss, share=share, failed=failed)


def _most_harm(network: Network, agent: int) -> Floats:
    """What each default would bring it if nobody had a cap. No compiled rule passes on more."""
    dynamics, only = network.dynamics, floats(np.arange(network.size) == agent)
    if (
        dynamics.channels
        or not dynamics.has_shortcut
        or dynamics.funding is not None
        or dynamics.common.any()
        or not dynamics.spectrum.stable
    ):
        return np.full(network.size, np.inf)
    return dynamics.split.transposed().solve(only, np.ones(network.size, np.bool_))


def every_risk(network: Network, workers: Workers) -> Floats:
    """The systemic risk of each agent's default."""
    everyone = Rows.one_each(np.arange(network.size))
    return run_scenarios(network.dynamics, everyone, network.aggregator, workers).systemic_risk


def place_of(network: Network, risks: Floats, agent: int) -> Place:
    own, is_alike = risks[agent], network.layer == network.layer[agent]
    ahead, tied = risks > own * (1 + 1e-9), np.abs(risks - own) <= 1e-9 * own
    counts = (np.count_nonzero(chosen) for chosen in (ahead, tied, ahead & is_alike, is_alike))
    rank, ties, rank_in_layer, in_layer = map(int, counts)
    return Place(float(own), rank + 1, ties - 1, rank_in_layer + 1, in_layer)
