"""The record of one scenario, and running its rounds to fill that in."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from knockon.engine.core.kernel import TIE, Floats, Ints, Mask, Rows
from knockon.engine.core.outcomes import Aggregator
from knockon.engine.core.spectrum import Spectrum
from knockon.engine.map.reduced import Reduced
from knockon.engine.one.dynamics import Dynamics
from knockon.engine.one.general import one_step
from knockon.engine.one.rounds import (
    AT_DEFAULT,
    CODES,
    SENDERS,
    SENDS_NOTHING,
    Frontier,
    advance,
    advance_all,
    begin,
    steepness_of,
)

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
    by_cash: Floats | None = None  # the part of that which is a haircut on sales for cash
    discounts: Floats | None = None  # under fire sales
    illiquid: Mask | None = None  # who fails with stress below 1, under a rule where one can

    @staticmethod
    def blank(initial: Floats) -> "Path":
        size = len(initial)
        return Path(initial, np.zeros(size), np.full(size, -1, np.int32), np.zeros(size))

    @property
    def stress(self) -> Floats:
        return np.minimum(self.initial + self.added, 1.0)

    @property
    def by_prices(self) -> Floats:
        """The rest of `by_sales`."""
        assert self.by_sales is not None
        return self.by_sales if self.by_cash is None else self.by_sales - self.by_cash

    @property
    def failed(self) -> Mask:
        at_default: Mask = self.initial + self.added >= 1 - TIE
        return at_default if self.illiquid is None else at_default | self.illiquid


class _ByMap:
    """The rounds of a mix that no kernel knows. The kernel then only keeps the books."""

    def __init__(self, dynamics: Dynamics, initial: Floats) -> None:
        self._step, self.moving = one_step(dynamics, Reduced.whole(dynamics.split, initial)), True
        self._point = self._step.origin()
        self._next, self.illiquid = self._step(self._point), np.zeros(len(initial), np.bool_)

    def step(self, inflow: Floats) -> None:
        inflow[:] = (self._next - self._point)[: len(inflow), 0]
        before, after = self._step.illiquid(self._point), self._step.illiquid(self._next)
        self._point, self._next = self._next, np.maximum(self._step(self._next), self._next)
        self.moving = bool((self._next > self._point).any())
        if before is not None and after is not None:  # like a loss, a failure shows in the round after the call
            self.illiquid, self.moving = before[:, 0], self.moving or bool((after > before).any())


class Listing:
    """Writes rounds into a Path. A subclass runs them."""

    def __init__(self, path: Path, aggregator: Aggregator) -> None:
        self.path, self._aggregator = path, aggregator
        self.number, self.sums = 0, np.zeros(aggregator.width)

    @property
    def moving(self) -> bool:
        raise NotImplementedError

    @property
    def at_default(self) -> int:
        raise NotImplementedError

    def _advance(self) -> None:
        """One round, which `sums` then includes."""
        raise NotImplementedError

    def _list(self, new_defaults: int) -> None:
        raise NotImplementedError

    def step(self) -> None:
        before = self.at_default
        self._advance()
        self.number += 1
        if self.number == 1:
            self.path.first_round = float(self._aggregator.risks(self.sums).sum())
        if self.at_default > before:
            self.path.last_default = self.number
        if self.at_default > before or (self.number <= EVERY_ROUND_UNTIL and self._changed()):
            self._list(self.at_default - before)

    def close(self) -> None:
        if self._changed() and self.path.rounds[-1].number < self.number:
            self._list(0)

    def _changed(self) -> bool:
        return self.moving or not np.array_equal(self.sums[:-1], self.path.rounds[-1].sums[:-1])


class RoundRunner(Listing):
    """Runs the rounds on the whole network."""

    def __init__(self, dynamics: Dynamics, initial: Floats, aggregator: Aggregator, has_radii: bool) -> None:
        size = len(initial)
        super().__init__(Path.blank(initial), aggregator)
        self._dynamics = dynamics
        self._frontier = Frontier.blank(size, steepness_of(dynamics.rule), dynamics.income)
        self._radius, self._scratch = dynamics.spectrum.radius if has_radii else 0.0, np.empty(size)
        self._code = CODES[type(dynamics.rule)] if dynamics.is_compiled else SENDS_NOTHING
        self._by_map = None if dynamics.is_compiled else _ByMap(dynamics, initial)
        self._has_gains, self.bounded = bool((initial < 0).any()), True
        begin(self._code, Rows.of_one(np.zeros(0)), Rows.of_one(initial), 0, self._frontier)
        self._list(self.at_default)

    @property
    def moving(self) -> bool:
        return bool(self._frontier.counts[SENDERS]) or (self._by_map is not None and self._by_map.moving)

    @property
    def at_default(self) -> int:
        return int(self._frontier.counts[AT_DEFAULT]) if self._dynamics.calls is None else int(self._failed.sum())

    @property
    def _failed(self) -> Mask:
        return self.stress >= 1 if self._by_map is None else (self.stress >= 1) | self._by_map.illiquid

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

    def _advance(self) -> None:
        graph, rule = self._dynamics.split.graph, self._code
        if self._by_map is not None:
            self._by_map.step(self._frontier.inflow)
        if self._by_map is not None or 4 * self._frontier.counts[SENDERS] > graph.size:
            advance_all(graph.hit_by, rule, self._aggregator, self._frontier, self._scratch, self.sums)
        else:
            advance(graph.hits, rule, self._aggregator, self._frontier, 0, self.sums)
        self.bounded = not self._has_gains or self.stress.min() > -_BOUNDLESS

    def peek(self) -> float:
        """The loss that one more round would move, in either direction."""
        arriving = self._dynamics.split.graph.matrix @ self.sending()
        return float((self._aggregator.buffer * np.abs(np.minimum(arriving, 1 - self.stress)))[self.stress < 1].sum())

    def _list(self, new_defaults: int) -> None:
        if new_defaults:
            standing = ~self._failed
            self.path.default_round[~standing & (self.path.default_round < 0)] = self.number
            if self._radius > 0:
                self._radius = Spectrum(self._dynamics.split, standing).radius
        watch = self._aggregator.watch
        watched = watch.pick(self.stress) + watch.pick(self._frontier.overflow)
        self.path.rounds.append(Round(self.number, self.sums.copy(), new_defaults, self._radius, watched))
