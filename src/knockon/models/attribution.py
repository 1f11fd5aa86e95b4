"""By which channel each agent's stress arrived."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from knockon.engine.core.kernel import TIE, Floats, Ints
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


class Flows(NamedTuple):
    """The stress that each claim brought its creditor and its debtor, and that selling assets brought each agent."""

    credit: Floats
    funding: Floats
    sales: Floats | None
    for_cash: Floats | None  # the part of that which is a haircut


def gross_flows(network: Network, path: Path) -> Flows:
    claims = network.as_losses
    credit, funding = vulnerabilities(network, claims)
    return Flows(
        credit * path.passed[claims.debtor], funding * path.passed[claims.creditor], path.by_sales, path.by_cash
    )


def flows(network: Network, path: Path) -> Flows:
    """An agent's flows add up to its added stress."""
    (credit, funding, sales, for_cash), claims = gross_flows(network, path), network.claims
    capped = path.initial + path.added >= 1 - TIE
    if not capped.any():
        return Flows(credit, funding, sales, for_cash)
    # An agent at default took only part of its losses, and none of any gains. That part is split pro rata.
    if (path.passed < 0).any():
        credit = np.where(capped[claims.creditor], np.maximum(credit, 0.0), credit)
        funding = np.where(capped[claims.debtor], np.maximum(funding, 0.0), funding)
    arriving = np.bincount(claims.creditor, credit, network.size) + np.bincount(claims.debtor, funding, network.size)
    arriving = arriving if sales is None else arriving + sales
    taken = np.divide(path.added, arriving, out=np.ones(network.size), where=capped & (arriving > 0))
    sales, for_cash = (None if each is None else each * taken for each in (sales, for_cash))
    return Flows(credit * taken[claims.creditor], funding * taken[claims.debtor], sales, for_cash)


class Arrival(NamedTuple):
    """What one channel brought one layer."""

    layer: str
    channel: str
    side: str
    sums: list[float]


def by_channel(network: Network, found: Flows, sizes: Sequence[Floats]) -> list[Arrival]:
    """For each channel that is in use, the stress that it brought, summed over the agents by each of these sizes."""
    claims, layers = network.as_losses, network.layers
    pair = network.layer[claims.creditor] * len(layers) + network.layer[claims.debtor]
    pair = pair.astype(np.intp)  # or bincount would convert it on every call
    rows = []
    for side, hit, at_stake, flow in (
        (CREDIT, claims.creditor, claims.credit, found.credit),
        (FUNDING, claims.debtor, claims.funding, found.funding),
    ):
        sums = [np.bincount(pair, size[hit] * flow) for size in sizes]
        for code in np.flatnonzero(np.bincount(pair, at_stake)):
            creditor, debtor = (layers[part] for part in divmod(int(code), len(layers)))
            layer, name = creditor if side == CREDIT else debtor, channel_name(side, creditor, debtor)
            rows.append(Arrival(layer, name, side, [float(each[code]) for each in sums]))
    for name, sellers, flow in _sales(network, found):
        sums = [np.bincount(network.layer, size * flow) for size in sizes]
        for own in np.flatnonzero(np.bincount(network.layer[sellers])).tolist():
            rows.append(Arrival(layers[own], name, SALES, [float(each[own]) for each in sums]))
    return sorted(rows, key=lambda row: layers.index(row.layer))


def _sales(network: Network, found: Flows) -> Iterator[tuple[str, Ints, Floats]]:
    """Each kind of sale, with who may have to make it, and the stress that it brought."""
    if found.sales is None:
        return
    calls, market = network.dynamics.calls, network.dynamics.market
    if found.for_cash is None:
        sellers = np.concatenate([channel.agents for channel in network.dynamics.channels])
        yield listed([channel.name for channel in channels_of(network.model)]), sellers, found.sales
        return
    if market is not None:
        yield FIRE_SALES.name, market.holders, found.sales - found.for_cash
    on_the_run = NOBODY if calls is None else calls.agents[calls.cash.runnable > 0]
    yield CALLS.name, np.concatenate([network.withdrawals.indices, on_the_run]), found.for_cash


def arrivals(network: Network, paths: Sequence[Path], only: Ints | None) -> Iterator[Floats]:
    """For each path, all that the network and sales bring these agents, in buffers and not capped."""
    rows = slice(None) if only is None else only
    hit_by = network.vulnerability if only is None else network.vulnerability[only]
    for path in paths:
        yield hit_by @ path.passed + (0.0 if path.by_sales is None else path.by_sales[rows])
