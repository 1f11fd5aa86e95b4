"""By which channel each agent's stress arrived."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from knockon.engine.core.claim_sums import Side
from knockon.engine.core.graph import as_slice
from knockon.engine.core.kernel import TIE, Floats, Ints, Mask
from knockon.engine.core.outcomes import NOBODY
from knockon.engine.one.history import Path
from knockon.models.catalogue import CREDIT, FUNDING, SALES
from knockon.models.channels import CALLS, FIRE_SALES
from knockon.models.choices import channels_of
from knockon.models.claims import Claims
from knockon.models.network import Network
from knockon.support.wording import listed
from knockon.system.schema import BANK, FIRM

_NAMES = {
    (CREDIT, BANK, FIRM): "loan default",
    (CREDIT, FIRM, BANK): "deposit default",
    (CREDIT, BANK, BANK): "interbank default",
    (CREDIT, FIRM, FIRM): "trade credit default",
    (FUNDING, BANK, FIRM): "credit crunch",
    (FUNDING, FIRM, BANK): "deposit withdrawal",
    (FUNDING, BANK, BANK): "interbank withdrawal",
    (FUNDING, FIRM, FIRM): "trade credit withdrawal",
}


def channel_name(side: str, creditor: str, debtor: str) -> str:
    return _NAMES.get((side, creditor, debtor), f"{side}:{creditor}:{debtor}")


def vulnerabilities(network: Network, claims: Claims) -> tuple[Floats, Floats]:
    """Each claim's part in V: of its creditor by credit, and of its debtor by funding."""
    inverse = np.divide(1.0, network.buffer, out=np.zeros(network.size), where=network.buffer > 0)
    credit, funding = claims.credit * inverse[claims.creditor], claims.funding * inverse[claims.debtor]
    if network.model.cap_vulnerability and len(credit):
        whole = network.matrix_of(claims, credit, funding)
        credit = credit / np.maximum(whole[claims.creditor, claims.debtor], 1.0)
        funding = funding / np.maximum(whole[claims.debtor, claims.creditor], 1.0)
    return credit, funding


def sides_of(network: Network) -> dict[str, Side]:
    """What each claim can cost its creditor and its debtor, in money and under any cap on V."""
    claims = network.as_losses
    credit, funding = claims.credit, claims.funding
    if network.model.cap_vulnerability:
        credit, funding = vulnerabilities(network, claims)
        credit, funding = credit * network.buffer[claims.creditor], funding * network.buffer[claims.debtor]
    return {
        CREDIT: Side(claims.creditor, claims.debtor, credit),
        FUNDING: Side(claims.debtor, claims.creditor, funding),
    }


class Flows(NamedTuple):
    """The stress that reached each agent, by each side of its claims and from selling assets."""

    sides: dict[str, Side]
    path: Path
    losses: dict[str, Floats]  # by side, as sources' layers × agents; in money, and not capped
    taken: Floats  # the share of all that arrives that counts
    per_loss: Floats  # the stress that a unit of those losses brings

    @staticmethod
    def gross(network: Network, path: Path, no_gains: Mask | None = None) -> "Flows":
        sides, buffer = sides_of(network), network.buffer
        losses = {
            name: side.losses(path.passed, network.layer, len(network.layers), no_gains) for name, side in sides.items()
        }
        per_loss = np.divide(1.0, buffer, out=np.zeros(network.size), where=buffer > 0)
        return Flows(sides, path, losses, np.ones(network.size), per_loss)

    @staticmethod
    def of(network: Network, path: Path) -> "Flows":
        """An agent's flows add up to its added stress. One at default took only part of its losses, and none of any
        gains. That part is split pro rata."""
        is_capped = path.initial + path.added >= 1 - TIE
        found, capped = Flows.gross(network, path, is_capped), np.flatnonzero(is_capped)
        arriving = found.per_loss[capped] * sum(each[:, capped].sum(axis=0) for each in found.losses.values())
        arriving = arriving if path.by_sales is None else arriving + path.by_sales[capped]
        found.taken[capped] = np.divide(path.added[capped], arriving, out=np.ones(len(capped)), where=arriving > 0)
        found.per_loss[capped] *= found.taken[capped]
        return found

    def by_claim(self, side: str) -> Floats:
        """In a scenario with no gains."""
        hit, source, at_stake = self.sides[side]
        return at_stake * self.path.passed[source] * self.per_loss[hit]


class Arrival(NamedTuple):
    """What one channel brought one layer."""

    layer: str
    channel: str
    side: str
    sums: list[float]


def by_channel(network: Network, found: Flows, sizes: Sequence[Floats]) -> list[Arrival]:
    """For each channel that is in use, the stress that it brought, summed over the agents by each of these sizes."""
    layers, rows = network.layers, []
    for side, losses in found.losses.items():
        in_use = found.sides[side].in_use(network.layer, len(layers))
        for creditor, debtor in np.argwhere(in_use.T if side == CREDIT else in_use).tolist():
            hit, source = (creditor, debtor) if side == CREDIT else (debtor, creditor)
            inside = as_slice(network.layer == hit)
            stress = losses[source, inside] * found.per_loss[inside]
            sums = [float(np.einsum("a,a", size[inside], stress)) for size in sizes]
            rows.append(Arrival(layers[hit], channel_name(side, layers[creditor], layers[debtor]), side, sums))
    for name, sellers, flow in _sales(network, found.path):
        by_layer = [np.bincount(network.layer, size * flow * found.taken) for size in sizes]
        for own in np.flatnonzero(np.bincount(network.layer[sellers])).tolist():
            rows.append(Arrival(layers[own], name, SALES, [float(each[own]) for each in by_layer]))
    return sorted(rows, key=lambda row: layers.index(row.layer))


def _sales(network: Network, path: Path) -> Iterator[tuple[str, Ints, Floats]]:
    """Each kind of sale, with who may have to make it, and the stress that it brought."""
    if path.by_sales is None:
        return
    calls, market = network.dynamics.calls, network.dynamics.market
    if path.by_cash is None:
        sellers = np.concatenate([channel.agents for channel in network.dynamics.channels])
        yield listed([channel.name for channel in channels_of(network.model)]), sellers, path.by_sales
        return
    if market is not None:
        yield FIRE_SALES.name, market.holders, path.by_prices
    on_the_run = NOBODY if calls is None else calls.agents[calls.cash.runnable > 0]
    yield CALLS.name, np.concatenate([network.withdrawals.indices, on_the_run]), path.by_cash


def arrivals(network: Network, paths: Sequence[Path], only: Ints | None) -> Iterator[Floats]:
    """For each path, all that the network and sales bring these agents, in buffers and not capped."""
    rows = slice(None) if only is None else only
    hit_by = network.vulnerability if only is None else network.vulnerability[only]
    for path in paths:
        yield hit_by @ path.passed + (0.0 if path.by_sales is None else path.by_sales[rows])
