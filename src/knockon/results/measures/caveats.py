"""Warnings about results that would surprise an accountant, such as a loss above total assets."""

from collections.abc import Sequence

import numpy as np

from knockon.engine.core.kernel import TIE, Floats, Ints, Mask
from knockon.engine.one.history import Path
from knockon.models.applied import Applied
from knockon.models.attribution import arrivals
from knockon.models.balances import column_values, named_agents
from knockon.models.network import Network
from knockon.support.wording import counted, in_shell
from knockon.system.schema import BANK

_IMPLAUSIBLE_LEVERAGE = 500


def tell_odd_balance_sheets(network: Network, among: Mask | bool = True) -> Mask:
    """Warns of those whose amounts do not fit together, and gives them back."""
    claims, debts = (np.bincount(side, network.claims.amount, network.size) for side in network.claims[:2])
    assets, buffer = column_values(network.table, "total_assets"), network.whole_buffer
    oddities = {
        "Claims in exposures are above total_assets": claims > assets * (1 + 1e-9),
        "Debts in exposures are above total_assets": debts > assets * (1 + 1e-9),
        "The buffer is above total_assets": buffer > assets * network.model.buffer_scale * (1 + 1e-9),
        f"Claims are over {_IMPLAUSIBLE_LEVERAGE} times the buffer": (buffer > 0)
        & (claims > _IMPLAUSIBLE_LEVERAGE * buffer),
    }
    for oddity, everyone in oddities.items():
        if (found := everyone & among).any():
            network.remarks.warn(
                f"{oddity} for {counted(int(found.sum()), 'agent')}: {named_agents(network.agents, found)}. "
                "Check that all amounts are in one unit."
            )
    is_odd: Mask = np.any(list(oddities.values()), axis=0) & among
    return is_odd


def caveats(network: Network, paths: Sequence[Path], applied: Applied | None = None) -> list[str]:
    if not paths:
        return []
    warnings, exposures = [], network.claims.amount.sum()
    if network.as_losses.funding.any() and any(
        (network.buffer * path.added).sum() > exposures * (1 + TIE) for path in paths
    ):
        warnings.append(
            f"The loss is more than all exposures together, since {network.model.name} counts withdrawn funding as a "
            "loss, on top of credit losses. The table channels of stress or rank tells the two apart."
        )
    for layer, used in network.columns.items():
        if used.buffer == "total_assets" and any(_outlives_equity(network, layer, path) for path in paths):
            warnings.append(
                f"Some agents in the layer {layer} lose more than their equity and still count as standing, since "
                f"their buffer is total_assets. For default at zero equity, use --buffer {in_shell(layer + '=equity')}."
            )
    if applied is not None and (applied.shares.data < 0).any():
        warnings += _above_par(network, paths)
    banks = np.flatnonzero(network.inside(BANK))
    direct = np.zeros((len(paths), 1)) if applied is None else applied.direct[:, banks].toarray()
    losses = network.buffer[banks] * (direct + list(arrivals(network, paths, banks)))
    return warnings + past_all_assets(network, banks, np.fmax.reduce(losses, initial=0.0))


def past_all_assets(network: Network, agents: Ints, losses: Floats) -> list[str]:
    """`losses` are all that each of these agents loses."""
    past = np.zeros(network.size, np.bool_)
    past[agents] = losses > column_values(network.table, "total_assets")[agents] * (1 + TIE)
    if not (past := past & network.inside(BANK)).any():
        return []
    cause = "the shock and the exposures are in the unit of total_assets"
    if network.as_losses.funding[past[network.claims.debtor]].any():
        cause += (
            f". {network.model.name} also counts withdrawn funding as a loss; --channel-off funding leaves that out"
        )
    return [
        f"The loss is more than total assets, which no real bank can lose, for {named_agents(network.agents, past)}. "
        f"Check that {cause}."
    ]


def _above_par(network: Network, paths: Sequence[Path]) -> list[str]:
    owes = np.bincount(network.claims.debtor, network.claims.credit, network.size) > 0
    if not (lifted := owes & np.any([path.passed < 0 for path in paths], axis=0)).any():
        return []
    return [
        f"A shock below 0 lifts the claims on {named_agents(network.agents, lifted)} above par, so creditors gain "
        "more than they are owed. That can hide a breach. For a profit that stays with its agent, use --income."
    ]


def _outlives_equity(network: Network, layer: str, path: Path) -> bool:
    stress = path.initial + path.added
    standing = network.inside(layer) & (stress > 0) & (stress < 1 - TIE)
    return bool((standing & (stress * network.buffer > column_values(network.table, "equity"))).any())
