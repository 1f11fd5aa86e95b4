"""A network, and how stress moves on it."""

from functools import partial
from typing import NamedTuple

import numpy as np

from knockon.engine.core.kernel import Floats, Rows
from knockon.engine.core.market import Market
from knockon.engine.core.outcomes import Aggregator, Rule
from knockon.engine.core.spectrum import Spectrum
from knockon.engine.core.split import Split
from knockon.engine.one import newton, policy_iteration
from knockon.engine.one.clearing import Books
from knockon.engine.one.funding import Funding, FundingStepper
from knockon.engine.one.rounds import Stepper
from knockon.engine.one.sales import Selling

_TOLERANCE = 1e-13  # of a discount, in relative terms
_MOST_STEPS = 5000


class Dynamics(NamedTuple):
    split: Split
    spectrum: Spectrum
    rule: Rule
    rounds: int | None
    common: Floats  # the stress with which every scenario starts
    nonlinearity: float = 0.0
    books: Books | None = None  # under clearing
    funding: Funding | None = None  # under the funding cascade
    market: Market | None = None  # for fire sales, under the differential or the threshold rule with no limit on rounds

    @property
    def most_rounds(self) -> int:
        """For running the rule itself. Under all but two rules, each agent passes stress on once."""
        if self.rounds is not None:
            return self.rounds
        return newton.ROUNDS_FIRST if self.rule == Rule.NONLINEAR else self.split.graph.size + 1

    def funding_stepper(self, funding: Funding, aggregator: Aggregator) -> FundingStepper:
        return FundingStepper(self.split.graph.hits, funding, self.most_rounds, Rows.of_one(self.common), aggregator)

    def stepper(self, aggregator: Aggregator) -> Stepper:
        hits, common = self.split.graph.hits, Rows.of_one(self.common)
        return Stepper(
            hits, int(self.rule), self.most_rounds, common, aggregator, self.nonlinearity, self.rounds is None
        )

    def selling(self, market: Market, aggregator: Aggregator) -> Selling:
        """The slow and sure way to any scenario's fire sales. The aggregator must watch every holder."""
        is_threshold = self.rule == Rule.THRESHOLD
        network = partial(policy_iteration.solve, (self.split, self.common, aggregator))
        solve = self.stepper(aggregator).solve if is_threshold else network
        floor = np.zeros(market.assets)
        return Selling(solve, market, aggregator, self.common, floor, is_threshold, _TOLERANCE, _MOST_STEPS)

    def discounts(self, market: Market, shock: Floats, in_a_panic: bool = False) -> tuple[Floats, bool]:
        """Those of the least fixed point, or of the greatest; and whether the search for them came to its end."""
        size, everything = len(shock), market.holdings.matrix(market.assets).sum(axis=0)
        selling = self.selling(market, Aggregator.of_nothing(size).watching(market.holders))
        ceiling = market.discounts_for(everything) if in_a_panic else None
        outcomes, found = selling.search(Rows.of_one(np.minimum(shock, 1.0)), ceiling)
        return found[0] if len(found) else selling.floor, bool(outcomes.finished[0])
