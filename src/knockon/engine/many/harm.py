"""What the watched agents suffer, over the scenarios that do not shock them."""

from typing import NamedTuple

import numpy as np

from knockon.engine.core.kernel import TIE, Floats, Ints, Rows, kernel
from knockon.engine.core.outcomes import Aggregator, Outcomes, Watch

WORSE = 1 + 1e-9  # rounding must not decide which of two equal scenarios is the worst


class Harm(NamedTuple):
    """For each watched agent."""

    total: Floats  # of its added stress
    defaults: Ints
    worst: Floats
    worst_scenario: Ints  # the first of any that tie; -1 if none adds stress

    @staticmethod
    def blank(agents: int) -> "Harm":
        return Harm(np.zeros(agents), np.zeros(agents, np.int64), np.zeros(agents), np.full(agents, -1, np.int64))

    def add(self, part: "Harm", scenarios: Ints) -> None:
        """`scenarios` are the numbers of those in `part`."""
        self.total[:] += part.total
        self.defaults[:] += part.defaults
        theirs = scenarios[part.worst_scenario]
        is_earlier_tie = (part.worst * WORSE >= self.worst) & (theirs < self.worst_scenario)
        replaced = (part.worst > self.worst * WORSE) | is_earlier_tie
        self.worst[replaced], self.worst_scenario[replaced] = part.worst[replaced], theirs[replaced]


class Watched(NamedTuple):
    watch: Watch
    common: Floats
    buffer: Floats

    @staticmethod
    def of(aggregator: Aggregator, common: Floats) -> "Watched":
        return Watched(aggregator.watch, aggregator.watch.pick(common), aggregator.watch.pick(aggregator.buffer))

    def tally(self, shocks: Rows, outcomes: Outcomes) -> tuple[Harm, Floats]:
        """Over the finished scenarios. Also gives what each adds to the loss of the watched agents that it shocks."""
        harm, own_loss = Harm.blank(len(self.common)), np.zeros(len(outcomes.finished))
        if len(self.common):
            _tally(self, shocks, outcomes, harm, own_loss, self.common.copy())
        return harm, own_loss

    def tally_in_bulk(self, outcomes: Outcomes) -> Harm:
        """Their mean stands for the finished scenarios, and the first of them answers for it."""
        solved = np.flatnonzero(outcomes.finished)
        one = outcomes._replace(finished=np.full(1, len(solved) > 0), illiquid=np.zeros((1, 0), np.bool_))
        harm = self.tally(Rows.of_one(np.zeros(0)), one)[0]
        first = np.where(harm.worst_scenario < 0, -1, solved[0] if len(solved) else -1)
        return Harm(harm.total * len(solved), harm.defaults * len(solved), harm.worst, first)


@kernel
def _tally(watched: Watched, shocks: Rows, outcomes: Outcomes, harm: Harm, own_loss: Floats, notable: Floats) -> None:
    """Stress that is not above `notable` is neither a default nor the worst so far."""
    common = watched.common
    total, defaults, worst, worst_scenario = harm
    for scenario in range(len(own_loss)):
        if not outcomes.finished[scenario]:
            continue
        stress, illiquid = outcomes.stress[scenario], outcomes.illiquid[scenario]
        for entry in range(shocks.starts[scenario], shocks.starts[scenario + 1]):
            column = watched.watch.column[shocks.columns[entry]]
            if column >= 0:
                added = min(stress[column], 1.0) - common[column] - shocks.values[entry]
                own_loss[scenario] += watched.buffer[column] * max(added, 0.0)
                stress[column] = common[column]
                if len(illiquid):
                    illiquid[column] = False
        for column in range(len(illiquid)):
            defaults[column] += illiquid[column]
        news = 0
        for column in range(len(stress)):  # with no branch, so that it is vectorised
            total[column] += min(stress[column], 1.0) - common[column]
            news += stress[column] > notable[column]
        for column in range(len(stress) if news else 0):
            added = min(stress[column], 1.0) - common[column]
            defaults[column] += (stress[column] >= 1 - TIE) & (common[column] < 1 - TIE)
            if added > worst[column] * WORSE:
                worst[column], worst_scenario[column] = added, scenario
                notable[column] = min(common[column] + added, 1 - 2 * TIE)
