"""What is kept of a scenario: a few sums and the stress of a few agents, never a stress for every agent."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from knockon.engine.core.graph import places
from knockon.engine.core.kernel import TIE, Floats, Ints, Mask, Rows, indices, inner_kernel, unsigned

NOBODY = indices([])
# A run cut short counts as converged if one more round would add no more than this share to its loss.
NOTHING_MORE = 1e-12
_LEAST_IN_A_PIECE, _AGENTS_IN_CACHE = 300, 16_000


class Watch(NamedTuple):
    """The agents whose own stress is wanted from each scenario, such as the banks."""

    agents: Ints  # -1 for one that is not in the part of the network at hand
    column: Ints  # each agent's position among them, or -1; empty in an Aggregator that never had any
    # If so, sums are not wanted, and all that arrives is counted even at one that every scenario brings down.
    alone: bool = False

    @staticmethod
    def of(agents: Ints, size: int) -> "Watch":
        return Watch(indices(agents), places(agents, size))

    def among(self, agents: Ints) -> "Watch":
        if len(self.agents) == 0:
            return self
        column, inside = self.column[agents], np.full(len(self.agents), -1, np.int32)
        inside[column[column >= 0]] = np.flatnonzero(column >= 0)
        return Watch(inside, column, self.alone)

    def pick(self, values: Floats) -> Floats:
        """The watched agents' rows, with zeros for those that are not here."""
        picked = np.zeros((len(self.agents), *values.shape[1:]))
        picked[self.agents >= 0] = values[self.agents[self.agents >= 0]]
        return picked


class Aggregator(NamedTuple):
    """The linear map from added stress to its sums: the risk of each cell of agents, the loss of each layer, and last
    the loss that it passes on."""

    cell: Ints
    weight: Floats
    layer: Ints
    buffer: Floats
    onward: Floats  # what a unit that each agent passes on costs all others together: Σ_i e_i V_ij
    cells: int
    layers: int
    watch: Watch = Watch.of(NOBODY, 0)

    @property
    def width(self) -> int:
        return self.cells + self.layers + 1

    def by_cell(self, cell: Ints, cells: int) -> "Aggregator":
        return self._replace(cell=cell, cells=cells)

    def among(self, agents: Ints) -> "Aggregator":
        if len(agents) == len(self.cell):
            return self
        own = (values[agents] for values in (self.cell, self.weight, self.layer, self.buffer, self.onward))
        return Aggregator._make([*own, self.cells, self.layers, self.watch.among(agents)])

    def watching(self, agents: Ints, alone: bool = False) -> "Aggregator":
        return self._replace(watch=Watch.of(agents, len(self.cell))._replace(alone=alone))

    def sums(self, added: Floats) -> Floats:
        risks = np.bincount(self.cell, self.weight * added, self.cells)
        losses = np.bincount(self.layer, self.buffer * added, self.layers)
        return np.concatenate([risks, losses, [np.einsum("a,a", self.onward, added)]])

    def risks(self, sums: Floats) -> Floats:
        return sums[..., : self.cells]

    def losses(self, sums: Floats) -> Floats:
        return sums[..., self.cells : -1]

    def totals(self, sums: Floats) -> Floats:
        """Systemic risk, loss and the loss passed on: the figures whose relative error the solvers bound."""
        return np.add.reduceat(sums, [0, self.cells, self.width - 1], axis=-1)

    def table(self, agents: Ints | slice = slice(None)) -> Floats:
        """These agents × sums: what one unit of each one's stress adds."""
        rows = np.arange(len(self.cell[agents]))
        table = np.zeros((len(rows), self.width))
        table[rows, self.cell[agents]] = self.weight[agents]
        table[rows, self.cells + self.layer[agents]] = self.buffer[agents]
        table[:, -1] = self.onward[agents]
        return table


class Outcomes(NamedTuple):
    """One row for each scenario."""

    sums: Floats
    at_default: Ints  # agents that end at 1, wherever they started
    finished: Mask  # if not, the rest of the row means nothing, and another solver must try
    stopped: Mask  # by a limit on rounds or steps, with more loss to come
    first_round: Floats  # only under the funding cascade, whose first round is not linear in the shock
    stress: Floats  # of each watched agent: its start and all that arrives, so it may be above 1
    illiquid: Mask  # those of them that fail with stress below 1; no columns under a rule where none can
    discounts: Floats  # of each asset; no columns without fire sales

    @staticmethod
    def blank(scenarios: int, aggregator: Aggregator) -> "Outcomes":
        return Outcomes(
            sums=np.zeros((scenarios, aggregator.width)),
            at_default=np.zeros(scenarios, np.int64),
            finished=np.zeros(scenarios, np.bool_),
            stopped=np.zeros(scenarios, np.bool_),
            first_round=np.zeros(scenarios),
            stress=np.zeros((scenarios, len(aggregator.watch.agents))),
            illiquid=np.zeros((scenarios, 0), np.bool_),
            discounts=np.zeros((scenarios, 0)),
        )

    def put(self, scenarios: Ints | slice, part: "Outcomes") -> None:
        for whole, values in zip(self, part, strict=True):
            if values.size and whole.size:
                whole[scenarios] = values

    def only(self, scenarios: Ints | Mask) -> "Outcomes":
        return Outcomes._make(values[scenarios] for values in self)

    def unwatched(self) -> "Outcomes":
        """Without the columns for each agent or asset."""
        nothing = np.zeros((len(self.finished), 0))
        return self._replace(stress=nothing, illiquid=nothing > 0, discounts=nothing)

    def settle(
        self, scenario: int, aggregator: Aggregator, start: Floats, added: Floats, passed: Floats, arriving: Floats
    ) -> None:
        """From a scenario that was solved in full. `passed` is what counts towards the loss passed on."""
        self.sums[scenario] = aggregator.sums(added)
        self.sums[scenario, -1] = (aggregator.onward * passed).sum()
        self.at_default[scenario] = np.count_nonzero(start + added >= 1 - TIE)
        self.stress[scenario] = aggregator.watch.pick(start + arriving)
        self.finished[scenario] = True


Solve = Callable[[Rows], Outcomes]


def scenario_count(shocks: Rows) -> int:
    """Shocks are rows of scenarios × agents, holding each shocked agent's starting stress."""
    return len(shocks.starts) - 1


def scenario_range(shocks: Rows, span: slice) -> Rows:
    starts = shocks.starts[span.start : span.stop + 1]
    entries = slice(starts[0], starts[-1])
    return Rows(starts - starts[0], shocks.columns[entries], shocks.values[entries])


def in_pieces(shocks: Rows, size: int) -> Ints:
    """Rows of (scenario, first entry, last entry), in the order in which to visit them.

    Large shocks are cut by ranges of agents, and all scenarios take one range before any takes the next. A register
    is then read from memory once for them all. Each scenario's entries keep their order.
    """
    count = scenario_count(shocks)
    ranges = int(np.clip(len(shocks.values) // (_LEAST_IN_A_PIECE * count + 1), 1, size // _AGENTS_IN_CACHE + 1))
    edges = np.linspace(shocks.starts[:-1], shocks.starts[1:], ranges + 1).astype(np.int32)
    for scenario in range(count if ranges > 1 else 0):
        own = shocks.columns[edges[0, scenario] : edges[-1, scenario]]
        cuts = np.searchsorted(own, indices(np.linspace(0, size, ranges + 1)[1:-1]))
        edges[1:-1, scenario] = edges[0, scenario] + np.maximum.accumulate(cuts)
    return indices(np.column_stack([np.tile(np.arange(count), ranges), edges[:-1].ravel(), edges[1:].ravel()]))


@inner_kernel
def entries_in(pieces: Ints, piece: int) -> range:
    return range(unsigned(pieces[piece, 1]), unsigned(pieces[piece, 2]))


def shock_vector(shocks: Rows, scenario: int, size: int) -> Floats:
    entries = slice(shocks.starts[scenario], shocks.starts[scenario + 1])
    vector = np.zeros(size)
    vector[shocks.columns[entries]] = shocks.values[entries]
    return vector


def all_less(whole: Floats, part: Floats) -> Floats:
    """`less`, for arrays."""
    return np.where(whole - part > 1e-13 * whole, whole - part, 0.0)


@inner_kernel
def accumulate(aggregator: Aggregator, agent: int, added: float, sums: Floats) -> None:
    accumulate_taken(aggregator, agent, added, sums)
    sums[len(sums) - 1] += aggregator.onward[agent] * added


@inner_kernel
def accumulate_taken(aggregator: Aggregator, agent: int, added: float, sums: Floats) -> None:
    """For rules under which an agent does not pass on all that it takes."""
    sums[aggregator.cell[agent]] += aggregator.weight[agent] * added
    sums[aggregator.cells + aggregator.layer[agent]] += aggregator.buffer[agent] * added


@inner_kernel
def total_risk(aggregator: Aggregator, sums: Floats) -> float:
    total = 0.0
    for cell in range(aggregator.cells):
        total += sums[cell]
    return total


@inner_kernel
def total_loss(aggregator: Aggregator, sums: Floats) -> float:
    total = 0.0
    for layer in range(aggregator.layers):
        total += sums[aggregator.cells + layer]
    return total


@inner_kernel
def subtract(sums: Floats, excess: Floats) -> None:
    """Take off what was counted past an agent's cap."""
    for cell in range(len(sums)):
        sums[cell] = less(sums[cell], excess[cell])


@inner_kernel
def less(whole: float, part: float) -> float:
    """What is left of a full cancellation is zero."""
    return whole - part if whole - part > 1e-13 * whole else 0.0
