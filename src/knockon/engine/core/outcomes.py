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


class Aggregator(NamedTuple):
    """The linear map from added stress to its sums: a weighted one for each cell of agents, then the loss."""

    cell: Ints
    weight: Floats
    buffer: Floats
    width: int  # cells, plus one for the loss

    def among(self, agents: Ints) -> "Aggregator":
        if len(agents) == len(self.cell):
            return self
        return Aggregator(self.cell[agents], self.weight[agents], self.buffer[agents], self.width)

    def sums(self, added: Floats) -> Floats:
        sums: Floats = np.bincount(self.cell, self.weight * added, self.width).astype(np.float64)
        sums[-1] = (self.buffer * added).sum()
        return sums

    def table(self) -> Floats:
        """Agents × sums: what one unit of each agent's stress adds."""
        table = np.zeros((len(self.cell), self.width))
        table[np.arange(len(self.cell)), self.cell] = self.weight
        table[:, -1] = self.buffer
        return table


class Outcomes(NamedTuple):
    """One row for each scenario."""

    sums: Floats
    at_default: Ints  # agents that end at 1, wherever they started
    finished: Mask

    @staticmethod
    def blank(scenarios: int, aggregator: Aggregator) -> "Outcomes":
        return Outcomes(
            np.zeros((scenarios, aggregator.width)), np.zeros(scenarios, np.int64), np.zeros(scenarios, bool)
        )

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
def accumulate(aggregator: Aggregator, agent: int, added: float, sums: Floats) -> None:
    sums[aggregator.cell[agent]] += aggregator.weight[agent] * added
    sums[aggregator.width - 1] += aggregator.buffer[agent] * added


@inner_kernel
def subtract(sums: Floats, excess: Floats) -> None:
    """Take off what was counted past an agent's cap. What is left of a full cancellation is zero."""
    for cell in range(len(sums)):
        net = sums[cell] - excess[cell]
        sums[cell] = net if net > 1e-13 * sums[cell] else 0.0
