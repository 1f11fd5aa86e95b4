"""The tables that several analyses share."""

import numpy as np
import polars as pl

from knockon.engine.core.kernel import Floats, Ints
from knockon.engine.core.spectrum import drivers
from knockon.models.choices import is_differential
from knockon.models.network import Network
from knockon.support.wording import listed

_DRIVERS_NAMED = 5


def summary_table(network: Network) -> pl.DataFrame:
    spectrum = network.dynamics.spectrum
    main = None
    if not spectrum.stable:
        shares = drivers(network.dynamics.split)
        top = np.argpartition(-shares, min(_DRIVERS_NAMED, network.size) - 1)[:_DRIVERS_NAMED]
        named = sorted(zip(-shares[top].round(9), network.labels(top), strict=True))
        main = listed([f"{label} ({-share:.0%})" for share, label in named if share <= named[0][0] / 100])
    row = {
        "agents": network.size,
        "exposures": network.count_pairs(),
        "spectral_radius": spectrum.radius,
        "stable": spectrum.stable,
        "drivers": main,
    }
    warn_if_unstable(network)
    return pl.DataFrame([row], schema_overrides={"drivers": pl.String})


def warn_if_unstable(network: Network) -> None:
    if is_differential(network.model) and not network.dynamics.spectrum.stable:
        network.remarks.warn("The system is unstable: its spectral radius is 1 or more.")


def risk_columns(network: Network, sums: Floats) -> dict[str, Floats]:
    return {f"risk_{layer}": sums[:, code] for code, layer in enumerate(network.layers)}


def scenarios_table(
    network: Network,
    names: dict[str, pl.Series],
    direct: Floats,
    first_round: Floats,
    sums: Floats,
    defaults: Ints | pl.Series,
    status: pl.Series,
) -> pl.DataFrame:
    """`sums` holds each layer's risk, then the loss."""
    risks = risk_columns(network, sums)
    systemic = sum(risks.values())
    return pl.DataFrame(
        {
            **names,
            "direct": direct,
            "systemic_risk": systemic,
            "total": direct + systemic,
            "first_round": first_round,
            **risks,
            "loss": sums[:, -1],
            "defaults": defaults,
            "status": status,
        },
        nan_to_null=True,
    )
