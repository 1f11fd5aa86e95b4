"""What a model's way of counting does that an accountant would not expect, told where it happens."""

from collections.abc import Sequence

from knockon.engine.core.kernel import TIE
from knockon.engine.one.history import Path
from knockon.models.balances import column_values
from knockon.models.network import Network


def surprises(network: Network, paths: Sequence[Path]) -> list[str]:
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
                f"their buffer is total_assets. For default at zero equity, use --buffer {layer}=equity."
            )
    return warnings


def _outlives_equity(network: Network, layer: str, path: Path) -> bool:
    stress = path.initial + path.added
    standing = network.inside(layer) & (stress > 0) & (stress < 1 - TIE)
    return bool((standing & (stress * network.buffer > column_values(network.table, "equity"))).any())
