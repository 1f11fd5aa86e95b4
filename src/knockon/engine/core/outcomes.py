"""What is kept of a scenario: a few sums, never a stress for every agent."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from knockon.engine.core.kernel import Floats, Ints, Mask, Rows, inner_kernel


class Rule(IntEnum):
    DIFFERENTIAL = 0
    SINGLE_HIT = 1
    THRESHOLD = 2
    NONLINEAR = 3
    CLEARING = 4


class Meter(NamedTuple):
    """Turns added stress into readings: the weighted sum for each cell of agents, then the loss."""

    cell: Ints
    weight: Floats
    buffer: Floats
    width: int  # cells, plus one for the loss

    def among(self, agents: Ints) -> "Meter":
        if len(agents) == len(self.cell):
            return self
        return Meter(self.cell[agents], self.weight[agents], self.buffer[agents], self.width)

    def read(self, added: Floats) -> Floats:
        readings: Floats = np.bincount(self.cell, self.weight * added, self.width).astype(np.float64)
        readings[-1] = (self.buffer * added).sum()
        return readings

    def table(self) -> Floats:
        """Agents × readings: what one unit of each agent's stress adds."""
        table = np.zeros((len(self.cell), self.width))
        table[np.arange(len(self.cell)), self.cell] = self.weight
        table[:, -1] = self.buffer
        return table


class Outcomes(NamedTuple):
    """One row for each scenario."""

    readings: Floats
    at_default: Ints  # agents that end at 1, wherever they started
    finished: Mask

    @staticmethod
    def blank(scenarios: int, meter: Meter) -> "Outcomes":
        return Outcomes(np.zeros((scenarios, meter.width)), np.zeros(scenarios, np.int64), np.zeros(scenarios, bool))

    def put(self, scenarios: Ints | slice, part: "Outcomes") -> None:
        for whole, values in zip(self, part, strict=True):
            whole[scenarios] = values


def scenario_count(shocks: Rows) -> int:
    """Shocks are rows of scenarios × agents, holding each shocked agent's starting stress."""
    return len(shocks.starts) - 1


def scenario_range(shocks: Rows, span: slice) -> Rows:
    starts = shocks.starts[span.start : span.stop + 1]
    entries = slice(starts[0], starts[-1])
    return Rows(starts - starts[0], shocks.columns[entries], shocks.values[entries])


def shock_vector(shocks: Rows, scenario: int, size: int) -> Floats:
    entries = slice(shocks.starts[scenario], shocks.starts[scenario + 1])
    vector = np.zeros(size)
    vector[shocks.columns[entries]] = shocks.values[entries]
    return vector


@inner_kernel
def record(meter: Meter, agent: int, added: float, readings: Floats) -> None:
    readings[meter.cell[agent]] += meter.weight[agent] * added
    readings[meter.width - 1] += meter.buffer[agent] * added


@inner_kernel
def subtract(readings: Floats, excess: Floats) -> None:
    """Take off what was counted past an agent's cap. What is left of a full cancellation is zero."""
    for reading in range(len(readings)):
        net = readings[reading] - excess[reading]
        readings[reading] = net if net > 1e-13 * readings[reading] else 0.0
