"""A network, and how stress moves on it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from knockon.engine.core.kernel import TIE, Floats, Rows, floats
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
    common: Floats  # the stress with which every scenario starts. Below 0 it is income, which is not passed on
    nonlinearity: float = 0.0
    books: Books | None = None  # under clearing
    funding: Funding | None = None  # under the funding cascade
    market: Market | None = None  # for fire sales, under the differential or the threshold rule with no limit on rounds

    @property
    def income(self) -> Floats:
        """Each agent's, as a share of its buffer. Empty if nobody has any, as nearly always."""
        return np.maximum(-self.common, 0.0) if self.has_income else np.zeros(0)

    @property
    def has_income(self) -> bool:
        return bool(self.common.min(initial=0.0) < 0)

    @property
    def passing(self) -> Floats:
        """The part of the common stress that counts towards the first round. Under clearing, only a told default."""
        return self.common if self.books is None else floats(np.isinf(self.books.common))

    @property
    def is_concave(self) -> bool:
        """The limit of the differential rule with no income, for which there are the fastest solvers."""
        return self.rule == Rule.DIFFERENTIAL and self.rounds is None and not self.has_income

    def with_income(self, income: Rows) -> "Dynamics":
        """For one scenario, whose income is this one row. That of an agent in default is of no help to it."""
        if len(income.values) == 0:
            return self
        earned = income.matrix(len(self.common)).toarray()[0]
        books = self.books and replace(self.books, common=self.books.common - earned)
        return self._replace(common=self.common - earned * (self.common < 1), books=books)

    def defaults_despite_income(self, shocks: Rows) -> Rows:
        """A shock of 1 is a default, so it takes the agent's income as well as its buffer."""
        if not self.has_income:
            return shocks
        return shocks._replace(values=shocks.values + (shocks.values >= 1 - TIE) * self.income[shocks.columns])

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
        if self.rule in (Rule.SINGLE_HIT, Rule.NONLINEAR) and not self.has_income:
            steepness = self.nonlinearity if self.rule == Rule.NONLINEAR else 0.0
            hits, folded = fold(self.split, steepness, self.common, aggregator)
        rule, rounds, to_the_end = int(self.rule), self.most_rounds, self.rounds is None
        return Stepper(hits, rule, rounds, common, aggregator, self.nonlinearity, to_the_end, folded, self.income)
