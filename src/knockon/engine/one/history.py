"""The record of one scenario, and running its rounds to fill that in."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from knockon.engine.core.kernel import TIE, Floats, Ints, Mask, Rows
from knockon.engine.core.market import Market
from knockon.engine.core.outcomes import Aggregator
from knockon.engine.core.spectrum import Spectrum
from knockon.engine.one.dynamics import Dynamics
from knockon.engine.one.rounds import AT_DEFAULT, SENDERS, Frontier, advance, advance_all, begin

Status = Literal["converged", "stopped", "diverged"]

EVERY_ROUND_UNTIL = 200  # later rounds are listed only if they bring defaults
_BOUNDLESS = 1e15


class Round(NamedTuple):
    number: int
    sums: Floats  # all that has been added so far
    new_defaults: int
    radius: float  # of V among those still standing
    stress: Floats  # of the watched agents, with all that has arrived past default


@dataclass
class Path:
    initial: Floats
    added: Floats
    default_round: Ints  # -1 for an agent that defaults in no listed round
    passed: Floats  # all that each agent has passed on; under clearing, the share of its debts left unpaid
    status: Status = "converged"
    first_round: float = 0.0
    rounds: list[Round] = field(default_factory=list)
    last_default: int | None = 0  # None if defaults were still to come when the rounds ended
    by_sales: Floats | None = None  # the stress that comes from selling assets, and not through V; not capped
    discounts: Floats | None = None  # under fire sales
    illiquid: Mask | None = None  # who fails with stress below 1, under a rule where one can

    @property
    def failed(self) -> Mask:
        at_default: Mask = self.initial + self.added >= 1 - TIE
        return at_default if self.illiquid is None else at_default | self.illiquid


class _Marks:
    """Fire sales by rounds: those who are over their limit sell in one, and holdings are marked in the next."""

    def __init__(self, market: Market) -> None:
        self._market, self.moving = market, True
        self._marked = self._discounts = np.zeros(market.assets)

    def step(self, stress: Floats, inflow: Floats) -> None:
        market, change = self._market, self._discounts - self._marked
        inflow[market.holders] = market.stress_from(change)
        self._marked = self._discounts
        self._discounts = np.maximum(self._marked, market.respond(stress, self._marked)[2])
        self.moving = bool(change.any() or (self._discounts > self._marked).any())


class RoundRunner:
    """Runs the rounds, and writes them into a Path."""

    def __init__(self, dynamics: Dynamics, initial: Floats, aggregator: Aggregator, has_radii: bool) -> None:
        size = len(initial)
        self._dynamics, self._aggregator, self._frontier = (
            dynamics,
            aggregator,
            Frontier.blank(size, dynamics.nonlinearity, dynamics.income),
        )
        self._radius, self._scratch = dynamics.spectrum.radius if has_radii else 0.0, np.empty(size)
        self._marks = None if dynamics.market is None else _Marks(dynamics.market)
        self._has_gains = bool((initial < 0).any())
        self.path = Path(initial, np.zeros(size), np.full(size, -1, np.int32), np.zeros(size))
        self.number, self.sums, self.bounded = 0, np.zeros(aggregator.width), True
        begin(int(dynamics.rule), Rows.of_one(np.zeros(0)), Rows.of_one(initial), 0, self._frontier)
        self._list(self.at_default)

    @property
    def moving(self) -> bool:
        return bool(self._frontier.counts[SENDERS]) or (self._marks is not None and self._marks.moving)

    @property
    def at_default(self) -> int:
        return int(self._frontier.counts[AT_DEFAULT])

    @property
    def stress(self) -> Floats:
        return self._frontier.stress

    @property
    def added(self) -> Floats:
        return self.stress - self.path.initial

    def sending(self) -> Floats:
        count, vector = self._frontier.counts[SENDERS], np.zeros(len(self.stress))
        vector[self._frontier.senders[:count]] = self._frontier.sending[:count]
        return vector

    def step(self) -> None:
        before = self.at_default
        graph, rule = self._dynamics.split.graph, int(self._dynamics.rule)
        if self._marks is not None:
            self._marks.step(self.stress, self._frontier.inflow)
        if self._marks is not None or 4 * self._frontier.counts[SENDERS] > graph.size:
            advance_all(graph.hit_by, rule, self._aggregator, self._frontier, self._scratch, self.sums)
        else:
            advance(graph.hits, rule, self._aggregator, self._frontier, 0, self.sums)
        self.number += 1
        self.bounded = not self._has_gains or self.stress.min() > -_BOUNDLESS
        if self.number == 1:
            self.path.first_round = float(self._aggregator.risks(self.sums).sum())
        if self.at_default > before:
            self.path.last_default = self.number
        if self.at_default > before or (self.number <= EVERY_ROUND_UNTIL and self._changed()):
            self._list(self.at_default - before)

    def peek(self) -> float:
        """The loss that one more round would move, in either direction."""
        arriving = self._dynamics.split.graph.matrix @ self.sending()
        return float((self._aggregator.buffer * np.abs(np.minimum(arriving, 1 - self.stress)))[self.stress < 1].sum())

    def close(self) -> None:
        if self._changed() and self.path.rounds[-1].number < self.number:
            self._list(0)

    def _changed(self) -> bool:
        return self.moving or not np.array_equal(self.sums[:-1], self.path.rounds[-1].sums[:-1])

    def _list(self, new_defaults: int) -> None:
        if new_defaults:
            standing = self.stress < 1
            self.path.default_round[~standing & (self.path.default_round < 0)] = self.number
            if self._radius > 0:
                self._radius = Spectrum(self._dynamics.split, standing).radius
        watch = self._aggregator.watch
        watched = watch.pick(self.stress) + watch.pick(self._frontier.overflow)
        self.path.rounds.append(Round(self.number, self.sums.copy(), new_defaults, self._radius, watched))
