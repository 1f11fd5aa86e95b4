"""Each agent's capital, what its ratio is measured against, and its minimum."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from knockon.engine.core.graph import as_slice
from knockon.engine.core.kernel import TIE, Floats, Ints, Mask
from knockon.models.balances import column_values, first_filled
from knockon.models.buffers import BASEL_MINIMUMS, capital_columns, minimum_ratios
from knockon.models.model import Model
from knockon.models.network import Network
from knockon.models.unbuffered import Unbuffered
from knockon.support.wording import Remarks
from knockon.system.schema import BANK, FIRM
from knockon.system.table import Table


class Ratio(NamedTuple):
    capital: str
    denominator: str


class Levels(NamedTuple):
    """Arrays run over some agents, with NaN where a figure is not known. Any baseline is taken off the capital."""

    capital: Floats
    denominator: Floats
    minimum: Floats
    is_by_rwa: Mask
    supervised: dict[str, Ratio]  # the layers that have a minimum

    @staticmethod
    def of(network: Network) -> "Levels":
        members = {layer: network.inside(layer) for layer in network.columns}
        levels = _read(network.table, members, network.model, network.remarks)
        return levels if network.baseline is None else levels._replace(capital=levels.capital - network.baseline.loss)

    @staticmethod
    def of_unbuffered(network: Network, weak: Unbuffered) -> "Levels":
        """Their columns are chosen as for the rest of their layer."""
        layers = weak.everyone.frame["layer"]
        members = {name: (layers == name).to_numpy() for name in layers[weak.rows].unique() if name != FIRM}
        levels = _read(weak.everyone, members, network.model, Remarks()).among(weak.rows)
        return levels._replace(capital=levels.capital - weak.lost)

    def among(self, rows: Ints | slice) -> "Levels":
        return Levels(
            self.capital[rows], self.denominator[rows], self.minimum[rows], self.is_by_rwa[rows], self.supervised
        )

    def grown(self, growth: Floats | None) -> "Levels":
        """After each one's risk-weighted assets have grown by this share."""
        return self if growth is None else self._replace(denominator=self.denominator * (1 + growth * self.is_by_rwa))

    def is_breach(self, capital: Floats) -> Mask:
        """To reach the minimum is to breach it, as to use up a buffer is to default."""
        return capital <= self.minimum * self.denominator + self._rounding

    def shortfall(self, capital: Floats) -> Floats:
        missing = self.minimum * self.denominator - capital
        return np.where(missing <= self._rounding, 0.0, missing)

    @property
    def _rounding(self) -> Floats:
        return TIE * np.abs(self.capital - self.minimum * self.denominator)


def _read(agents: Table, members: Mapping[str, Mask], model: Model, remarks: Remarks) -> Levels:
    capital, denominator, minimum = np.full((3, agents.frame.height), np.nan)
    supervised, is_by_rwa = {}, np.zeros(agents.frame.height, np.bool_)
    for layer, inside in members.items():
        above = _fill(
            capital, agents, inside, ("capital", "equity") if layer == FIRM else capital_columns(agents, model)
        )
        below = _fill(denominator, agents, inside, BASEL_MINIMUMS)
        is_by_rwa |= inside & (below == "rwa")
        if above is None or below is None:
            continue
        remarks.note(f"Layer {layer}: capital ratios are {above} over {below}.")
        if layer == BANK or (layer != FIRM and below == "rwa"):
            own = minimum_ratios(agents, model.minimum_ratio, BASEL_MINIMUMS[below], inside, remarks)
            np.copyto(minimum, own, where=inside)
            supervised[layer] = Ratio(above, below)
    denominator[denominator == 0] = np.nan
    return Levels(capital, denominator, minimum, is_by_rwa, supervised)


def _fill(figures: Floats, agents: Table, inside: Mask, columns: Iterable[str]) -> str | None:
    """From the first column in which the layer has any figure, which is returned."""
    if (column := first_filled(agents, inside, columns)) is not None:
        rows = as_slice(inside)
        figures[rows] = column_values(agents.with_frame(agents.frame[rows]), column)
    return column
