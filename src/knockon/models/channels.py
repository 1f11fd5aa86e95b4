"""By which channel each agent's stress arrived."""

from typing import NamedTuple

import numpy as np

from knockon.engine.core.kernel import TIE, Floats
from knockon.engine.one.path import Path
from knockon.models.catalogue import CREDIT, FUNDING
from knockon.models.network import Claims, Network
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


def flows(network: Network, path: Path) -> tuple[Floats, Floats]:
    """The stress that each claim brought its creditor and its debtor. An agent's flows add up to its added stress."""
    claims = network.claims
    credit, funding = vulnerabilities(network, claims)
    parts = [
        (claims.creditor, credit * path.passed[claims.debtor]),
        (claims.debtor, funding * path.passed[claims.creditor]),
    ]
    capped = path.initial + path.added >= 1 - TIE
    if not capped.any():
        return parts[0][1], parts[1][1]
    # An agent at default took only part of its losses, and none of any gains. That part is split pro rata.
    if (path.passed < 0).any():
        parts = [(hit, np.where(capped[hit], np.maximum(flow, 0.0), flow)) for hit, flow in parts]
    arriving = np.bincount(*parts[0], network.size) + np.bincount(*parts[1], network.size)
    taken = np.divide(path.added, arriving, out=np.ones(network.size), where=capped & (arriving > 0))
    return parts[0][1] * taken[claims.creditor], parts[1][1] * taken[claims.debtor]


class Arrival(NamedTuple):
    """What one channel brought one layer."""

    layer: str
    channel: str
    risk: float
    loss: float
    side: str


def by_channel(network: Network, path: Path) -> list[Arrival]:
    """For each channel that some exposure uses."""
    claims, layers = network.claims, network.layers
    pair = network.layer[claims.creditor] * len(layers) + network.layer[claims.debtor]
    pair = pair.astype(np.intp)  # or bincount would convert it on every call
    sides = zip((CREDIT, FUNDING), claims[:2], claims[3:5], flows(network, path), strict=True)
    rows = []
    for side, hit, at_stake, flow in sides:
        risks, losses = (np.bincount(pair, size[hit] * flow) for size in (network.weight, network.buffer))
        for code in np.flatnonzero(np.bincount(pair, at_stake)):
            creditor, debtor = (layers[part] for part in divmod(int(code), len(layers)))
            layer, name = creditor if side == CREDIT else debtor, channel_name(side, creditor, debtor)
            rows.append(Arrival(layer, name, float(risks[code]), float(losses[code]), side))
    return sorted(rows, key=lambda row: layers.index(row.layer))
