"""One scenario in full: every agent's final stress, and the rounds that lead there."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from knockon.engine.core.kernel import TIE, Floats, Ints, Mask, Rows, floats
from knockon.engine.core.outcomes import Aggregator, Rule
from knockon.engine.core.spectrum import spectrum
from knockon.engine.core.split import Split
from knockon.engine.one import clearing, newton
from knockon.engine.one.dynamics import Dynamics
from knockon.engine.one.funding import FundingStepper
from knockon.engine.one.policy_iteration import added_stress
from knockon.engine.one.rounds import AT_DEFAULT, NOTHING_MORE, SENDERS, Frontier, advance, advance_all, begin

Status = Literal["converged", "stopped", "diverged"]

MOST_ROUNDS = 200_000
_MOST_LINK_VISITS = 4e9
EVERY_ROUND_UNTIL = 200  # later rounds are listed only if they bring defaults
_NEAR_LIMIT = 1e-4  # the listing ends once no more than this share of the loss is still to come
_BOUNDLESS = 1e15


class Round(NamedTuple):
    number: int
    sums: Floats  # all that has been added so far
    new_defaults: int
    radius: float  # of V among those still standing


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
    illiquid: Mask | None = None  # who fails with stress below 1, under a rule where one can

    @property
    def failed(self) -> Mask:
        at_default: Mask = self.initial + self.added >= 1 - TIE
        return at_default if self.illiquid is None else at_default | self.illiquid


def follow(dynamics: Dynamics, shock: Floats, aggregator: Aggregator, listing: bool = True) -> Path:
    """Only the differential rule may be given gains. Without `listing`, only the end and first round are found."""
    split, graph = dynamics.split, dynamics.split.graph
    initial = np.where(dynamics.common >= 1, 1.0, np.minimum(dynamics.common + shock, 1.0))
    if dynamics.books is not None:
        return _follow_clearing(dynamics, dynamics.books, initial, shock, aggregator)
    if dynamics.funding is not None:
        return _follow_funding(dynamics.funding_stepper(dynamics.funding, aggregator), initial, shock)
    runner = _RoundRunner(dynamics, initial, aggregator, listing)
    path = runner.path
    if dynamics.rule != Rule.DIFFERENTIAL or dynamics.rounds is not None:
        _run_the_rule(runner, dynamics, aggregator)
        return path

    most = max(1000, min(MOST_ROUNDS, int(_MOST_LINK_VISITS / (graph.links + 1))))
    if (initial < 0).any():
        _settle_with_gains(runner, split, most)
    else:
        path.added = added_stress(split, initial, 1 - initial)
    path.passed = initial + path.added
    if path.status == "converged":
        at_default = np.count_nonzero(initial + path.added >= 1 - TIE)
        loss = (aggregator.buffer * path.added).sum()
        while runner.moving and runner.number < most:
            near = abs(loss - aggregator.losses(runner.sums).sum()) <= _NEAR_LIMIT * abs(loss)
            if runner.number and (not listing or (near and runner.at_default >= at_default)):
                break
            runner.step()
        if listing and runner.at_default < at_default:
            path.last_default = None
    else:
        path.last_default = None
    runner.close()
    return path


def _follow_clearing(
    dynamics: Dynamics, books: clearing.Books, initial: Floats, shock: Floats, aggregator: Aggregator
) -> Path:
    """A round is one step of the fictitious default algorithm."""
    path = _at_start(initial, aggregator)
    for unpaid in books.rounds(np.where(dynamics.common >= 1, np.inf, shock)):
        path.passed, path.added = unpaid, books.added_stress(initial, unpaid)
        _list_round(path, aggregator)
    return path


def _follow_funding(stepper: FundingStepper, initial: Floats, shock: Floats) -> Path:
    path, aggregator = _at_start(initial, stepper.aggregator), stepper.aggregator
    for number, (passed, cascade) in enumerate(stepper.each_round(Rows.of_one(shock))):
        added = cascade.stress - initial
        if number == stepper.rounds:
            loses_more = aggregator.buffer @ (added - path.added) > NOTHING_MORE * (aggregator.buffer @ path.added)
            if loses_more or (cascade.failed > passed).any():
                path.status, path.last_default = "stopped", None
            break
        path.passed, path.added, path.by_sales = floats(passed), added, cascade.by_sales.copy()
        path.illiquid = cascade.failed & (cascade.stress < 1)
        _list_round(path, aggregator)
    return path


def _at_start(initial: Floats, aggregator: Aggregator) -> Path:
    path = Path(initial, np.zeros(len(initial)), np.where(initial >= 1 - TIE, 0, -1), np.zeros(len(initial)))
    path.rounds.append(Round(0, np.zeros(aggregator.width), 0, np.nan))
    return path


def _list_round(path: Path, aggregator: Aggregator) -> None:
    """For a rule that has no spectral radius."""
    number, fallen = len(path.rounds), path.failed & (path.default_round < 0)
    path.default_round[fallen] = number
    if fallen.any():
        path.last_default = number
    path.rounds.append(Round(number, aggregator.sums(path.added), int(fallen.sum()), np.nan))
    path.first_round = float(aggregator.risks(path.rounds[1].sums).sum())


class _RoundRunner:
    """Runs the rounds, and writes them into a Path."""

    def __init__(self, dynamics: Dynamics, initial: Floats, aggregator: Aggregator, listing: bool) -> None:
        size = len(initial)
        self._dynamics, self._aggregator, self._frontier = (
            dynamics,
            aggregator,
            Frontier.blank(size, dynamics.nonlinearity),
        )
        self._radius, self._scratch = dynamics.spectrum.radius if listing else 0.0, np.empty(size)
        self._has_gains = bool((initial < 0).any())
        self.path = Path(initial, np.zeros(size), np.full(size, -1, np.int32), np.zeros(size))
        self.number, self.sums, self.bounded = 0, np.zeros(aggregator.width), True
        begin(int(dynamics.rule), Rows.of_one(np.zeros(0)), Rows.of_one(initial), 0, self._frontier)
        self._list(self.at_default)

    @property
    def moving(self) -> bool:
        return bool(self._frontier.counts[SENDERS])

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
        if 4 * self._frontier.counts[SENDERS] > graph.size:
            advance_all(graph.hit_by, rule, self._aggregator, self._frontier, self._scratch, self.sums)
        else:
            advance(graph.hits, rule, self._aggregator, self._frontier, self.sums)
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
                self._radius = spectrum(self._dynamics.split, standing).radius
        self.path.rounds.append(Round(self.number, self.sums.copy(), new_defaults, self._radius))


def _run_the_rule(runner: _RoundRunner, dynamics: Dynamics, aggregator: Aggregator) -> None:
    path = runner.path
    while runner.moving and runner.bounded and runner.number < dynamics.most_rounds:
        path.passed += runner.sending()
        runner.step()
    path.added = runner.added.copy()
    runner.close()
    if not runner.bounded:
        path.status = "diverged"
    elif runner.moving and dynamics.rounds is None:  # only the non-linear rule can outlast its rounds
        path.added = newton.nonlinear_limit(dynamics.split.graph, path.initial, dynamics.nonlinearity)
        path.passed = newton.passed_on(path.initial + path.added, dynamics.nonlinearity)
        if np.count_nonzero(path.initial + path.added >= 1 - TIE) > runner.at_default:
            path.last_default = None
    elif runner.peek() > NOTHING_MORE * (aggregator.buffer * np.abs(path.added)).sum():
        path.status, path.last_default = "stopped", None


def _settle_with_gains(runner: _RoundRunner, split: Split, most: int) -> None:
    """Run whole rounds, since order matters, until the rest of the way can be solved for at once."""
    path, next_try = runner.path, 1
    while runner.moving and runner.bounded and runner.number < most:
        runner.step()
        if runner.number >= next_try:
            next_try = 2 * runner.number + 1
            rest = _rest_of_the_way(split, runner.stress, runner.sending())
            if rest is not None:
                path.added = runner.added + rest
                path.status = "converged" if np.isfinite(rest).all() else "diverged"
                return
    path.added = runner.added
    if not runner.bounded:
        path.status = "diverged"
    elif runner.moving:
        path.status = "stopped"


def _rest_of_the_way(split: Split, stress: Floats, sending: Floats) -> Floats | None:
    """What all later rounds add; -inf if that has no bound; None while it still depends on their order."""
    standing = stress < 1
    arriving = standing * (split.graph.matrix @ sending)
    losses, gains = np.maximum(arriving, 0.0), np.maximum(-arriving, 0.0)
    if not gains.any():
        return added_stress(split, sending, 1 - stress)
    reached = split.graph.reach(np.flatnonzero(arriving), standing)
    if not spectrum(split, reached).stable:
        return None if losses.any() else np.full(len(stress), -np.inf)
    worst = split.solve(losses, reached)
    if ((stress + worst >= 1) & (worst > 1e-13)).any():
        return None
    return worst - split.solve(gains, reached)
