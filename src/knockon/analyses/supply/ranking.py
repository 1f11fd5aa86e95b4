"""Every stoppage of a ranking, to the end of the loop between production and the banks."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from knockon.analyses.supply.lenders import Lenders
from knockon.engine.core.kernel import Ints
from knockon.engine.supply.estimates import LEAST_BREAKING_POINT
from knockon.engine.supply.ranking import Outcome, Stoppages, with_rows
from knockon.models.stoppage import NOT_THE_LIMIT, Producers
from knockon.scenarios.ranking import worst_first
from knockon.support.untyped import Sparse
from knockon.support.wording import Remarks, counted
from knockon.support.workers import Workers

ALL_EXACT_UP_TO, EXACT_FIRST, ESTIMATED_WITHIN = 3000, 100, 0.01  # firms, scenarios, and a share of each figure


class Ranking(NamedTuple):
    """In the order of the scenarios. Matrices are scenarios × firms."""

    stops: Sparse  # as given
    outcome: Outcome
    defaults: Sparse  # those that lost output brings down, and any others that were halted

    def replacing(self, scenarios: Ints, part: "Ranking") -> "Ranking":
        outcome = self.outcome.replacing(scenarios, part.outcome)
        return Ranking(self.stops, outcome, with_rows(self.defaults, scenarios, part.defaults))


@dataclass(frozen=True)
class Solver:
    producers: Producers
    lenders: Lenders | None
    halts: bool
    workers: Workers
    remarks: Remarks

    @cached_property
    def _stoppages(self) -> Stoppages:
        return Stoppages(self.producers.chain.production, self.producers.breaking_point, self.workers)

    def with_replacement(self, is_replaceable: bool) -> "Solver":
        chain = self.producers.chain
        other = replace(chain, production=chain.production.with_replacement(is_replaceable))
        return replace(self, producers=self.producers._replace(chain=other))

    def ranking(self, stops: Sparse) -> Ranking:
        """Every scenario that could be among the first is exact."""
        fragile = int((self.producers.breaking_point < LEAST_BREAKING_POINT).sum())
        is_small = stops.shape[1] <= ALL_EXACT_UP_TO or stops.shape[0] <= 2 * EXACT_FIRST
        ranking = self.solve(stops, exactly=is_small or bool(fragile and self.halts))
        while len(doubtful := _doubtful(ranking.outcome)):
            ranking = ranking.replacing(doubtful, self.solve(stops[doubtful], exactly=True))
        if fragile and not ranking.outcome.is_exact.all():
            self.remarks.warn(
                f"{counted(fragile, 'firm')} would default on losing less than {LEAST_BREAKING_POINT:.1%} of a year's "
                "output. An estimate may miss such a default, so where exact is false, firm_defaults and the banks' "
                "losses are lower bounds. For exact figures, rank those scenarios with --only."
            )
        if not ranking.outcome.is_found.all():
            self.remarks.warn(NOT_THE_LIMIT, doubts_amounts=True)
        return ranking

    def solve(self, stops: Sparse, exactly: bool) -> Ranking:
        solve = self._stoppages.exactly if exactly else self._stoppages.estimated
        outcome = solve(stops)
        ranking, open_, now = Ranking(stops, outcome, outcome.broken), np.arange(stops.shape[0]), stops
        while self.halts:
            defaults = outcome.broken if self.lenders is None else self.lenders.with_those_that_follow(outcome.broken)
            ranking = ranking._replace(defaults=with_rows(ranking.defaults, open_, defaults))
            halted = now.maximum(defaults)
            if len(moves := np.flatnonzero(np.diff((halted != now).indptr))) == 0:
                break
            open_, now, was_exact = open_[moves], halted[moves], outcome.is_exact[moves]
            outcome = solve(now)
            outcome = outcome._replace(is_exact=outcome.is_exact & was_exact)
            ranking = ranking._replace(outcome=ranking.outcome.replacing(open_, outcome))
        return ranking

    def broken_alone(self, stops: Sparse) -> Sparse:
        """The defaults if no loss of output spread."""
        falls = stops.data >= self.producers.breaking_point[stops.indices]
        broken = sparse.csr_array((falls.astype(float), stops.indices, stops.indptr), stops.shape, copy=True)
        broken.eliminate_zeros()
        return broken


def _doubtful(outcome: Outcome) -> Ints:
    """The estimates that are among the first, or could be."""
    lost = outcome.totals[:, 0]
    first = worst_first(lost)[:EXACT_FIRST]
    could_be = lost * (1 + 2 * ESTIMATED_WITHIN) > lost[first[-1]]
    could_be[first] = True
    return np.flatnonzero(could_be & ~outcome.is_exact & outcome.is_found)
