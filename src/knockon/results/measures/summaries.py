"""The tables `summary` and `scenarios`."""

import numpy as np
import polars as pl

from knockon.engine.core.kernel import Floats
from knockon.engine.core.spectrum import Spectrum, drivers
from knockon.engine.many.ranking import Totals
from knockon.engine.map.valuation import Valuation
from knockon.models.choices import is_differential
from knockon.models.network import Network
from knockon.support.wording import listed

MONEY = pl.selectors.matches("^(direct_loss|direct_defaults|gross_loss|loss_.*|contagion_index)$")
NOT_THE_LIMIT = "In {}, losses are still creeping up, at a tipping point. The figures may be short of the limit."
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
        **{f"buffer_{layer}": network.whole_buffer[network.inside(layer)].sum() for layer in network.layers},
    }
    warn_if_unstable(network)
    return pl.DataFrame([row], schema_overrides={"drivers": pl.String})


def warn_if_unstable(network: Network) -> None:
    if is_differential(network.model) and not network.dynamics.spectrum.stable:
        network.remarks.warn("The system is unstable: its spectral radius is 1 or more.")
    elif isinstance(rule := network.dynamics.rule, Valuation):
        spectrum, slope = network.dynamics.spectrum, rule.derivative(np.zeros(network.size), np.arange(network.size))
        if (not spectrum.stable or slope.max() > 1) and not Spectrum(network.split.weighted(slope)).stable:
            network.remarks.warn(
                "The system is unstable even at this equity volatility: the smallest shock can grow into a large loss."
            )


def risk_columns(network: Network, risks: Floats) -> dict[str, Floats]:
    return {f"risk_{layer}": risks[:, code] for code, layer in enumerate(network.layers)}


def scenarios_table(network: Network, names: dict[str, pl.Series], totals: Totals, status: pl.Series) -> pl.DataFrame:
    """`totals` has a cell for each layer."""
    risks = risk_columns(network, totals.risks)
    losses = {f"loss_{layer}": totals.losses[:, code] for code, layer in enumerate(network.layers)}
    systemic = totals.systemic_risk
    columns = {
        **names,
        "direct": totals.direct,
        "systemic_risk": systemic,
        "total": totals.direct + systemic,
        "first_round": totals.first_round,
        **risks,
        "loss": sum(losses.values()),
        "defaults": totals.defaults,
        "status": status,
        "direct_loss": totals.direct_loss,
        "direct_defaults": totals.direct_defaults - np.count_nonzero(network.failed),
        "gross_loss": totals.gross_loss,
        **losses,
    }
    return pl.DataFrame(columns, nan_to_null=True)


def money_last(table: pl.DataFrame) -> pl.DataFrame:
    """Programs may rely on the place of a table's other columns, which were released before these."""
    return table.select(~MONEY, MONEY)
