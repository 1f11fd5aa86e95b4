"""A network, and how stress moves on it."""

from typing import NamedTuple

from knockon.engine.core.kernel import Floats, Rows
from knockon.engine.core.market import Market
from knockon.engine.core.outcomes import Aggregator, Rule
from knockon.engine.core.spectrum import Spectrum
from knockon.engine.core.split import Split
from knockon.engine.one import newton
from knockon.engine.one.clearing import Books
from knockon.engine.one.folded import Folded, fold
from knockon.engine.one.funding import Funding, FundingStepper
from knockon.engine.one.rounds import Stepper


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
        hits, folded, common = self.split.graph.hits, Folded.none(), Rows.of_one(self.common)
        if self.rule in (Rule.SINGLE_HIT, Rule.NONLINEAR):
            steepness = self.nonlinearity if self.rule == Rule.NONLINEAR else 0.0
            hits, folded = fold(self.split, steepness, self.common, aggregator)
        return Stepper(
            hits, int(self.rule), self.most_rounds, common, aggregator, self.nonlinearity, self.rounds is None, folded
        )
