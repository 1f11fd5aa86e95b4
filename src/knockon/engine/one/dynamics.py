"""A network, and how stress moves on it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from knockon.engine.core.kernel import TIE, Floats, Mask, Rows, floats
from knockon.engine.core.market import Market
from knockon.engine.core.outcomes import Aggregator
from knockon.engine.core.spectrum import Spectrum
from knockon.engine.core.split import Split
from knockon.engine.map.calls import Calls, calls_among
from knockon.engine.map.channels import Channel, FireSales
from knockon.engine.map.rules import Differential, NonLinear, Rule, SingleHit, Threshold
from knockon.engine.one.clearing import Books
from knockon.engine.one.funding import Funding, FundingStepper


class Dynamics(NamedTuple):
    split: Split
    spectrum: Spectrum
    rule: Rule
    rounds: int | None
    common: Floats  # the stress with which every scenario starts. Below 0 it is income, which is not passed on
    channels: tuple[Channel, ...] = ()
    books: Books | None = None  # under clearing, which has a solver of its own
    funding: Funding | None = None  # under the funding cascade with no channel, likewise

    @property
    def market(self) -> Market | None:
        return next((channel.market for channel in self.channels if isinstance(channel, FireSales | Calls)), None)

    @property
    def calls(self) -> Calls | None:
        return calls_among(self.channels)

    def without_fire_sales(self) -> "Dynamics":
        return self._replace(channels=tuple(each for each in self.channels if not isinstance(each, FireSales)))

    @property
    def is_piecewise_linear(self) -> bool:
        """Whether the limit without fire sales is so in the shock."""
        is_plain = type(self.rule) in (Differential, Threshold) and self.rounds is None
        return is_plain and not self.without_fire_sales().channels

    @property
    def has_price_search(self) -> bool:
        """Whether `one/prices` is a shortcut for its fire sales."""
        return self.is_piecewise_linear and self.market is not None

    @property
    def has_shortcut(self) -> bool:
        """Whether any solver but the general one knows this mix."""
        if self.channels:
            return self.has_price_search
        return type(self.rule) in (Differential, Threshold, NonLinear, SingleHit)

    @property
    def is_compiled(self) -> bool:
        """Whether `one/rounds` can run its rounds."""
        return self.has_shortcut and not self.channels

    @property
    def is_differential_limit(self) -> bool:
        return type(self.rule) is Differential and self.rounds is None

    @property
    def is_concave(self) -> bool:
        """The limit of the differential rule with no income, for which there are the fastest solvers."""
        return self.is_differential_limit and self.is_piecewise_linear and not self.has_income

    @property
    def income(self) -> Floats:
        """Each agent's, as a share of its buffer. Empty if nobody has any, as nearly always."""
        return np.maximum(-self.common, 0.0) if self.has_income else np.zeros(0)

    @property
    def has_income(self) -> bool:
        return bool(self.common.min(initial=0.0) < 0)

    def with_income(self, income: Rows) -> "Dynamics":
        """For one scenario, whose income is this one row. That of an agent in default is of no help to it."""
        if len(income.values) == 0:
            return self
        earned = income.matrix(len(self.common)).toarray()[0]
        books = self.books and replace(self.books, common=self.books.common - earned)
        return self._replace(common=self.common - earned * (self.common < 1), books=books)

    def with_failed(self, failed: Mask) -> "Dynamics":
        """These stay in default, whatever the shock. Under clearing they go on paying what they can, less its costs."""
        if self.books is not None:
            return self._replace(books=replace(self.books, failing=self.books.failing | failed))
        return self._replace(common=np.where(failed, 1.0, self.common))

    def defaults_despite_income(self, shocks: Rows) -> Rows:
        """A shock of 1 is a default, so it takes the agent's income as well as its buffer."""
        if not self.has_income:
            return shocks
        return shocks._replace(values=shocks.values + (shocks.values >= 1 - TIE) * self.income[shocks.columns])

    def passed_by_common(self) -> Floats:
        """What each agent passes on in the first round, if the scenario adds no shock."""
        return self.rule.passed_on(self._passing, np.arange(len(self.common)))

    def passed_by_shocks(self, shocks: Rows) -> Floats:
        """What each entry of the shocks adds to that."""
        rule, agents = self.rule, shocks.columns
        if self._passing.any():
            before = self._passing[agents]
            return rule.passed_on(before + shocks.values, agents) - rule.passed_on(before, agents)
        return shocks.values if (shocks.values == 1).all() else rule.passed_on(shocks.values, agents)

    @property
    def _passing(self) -> Floats:
        """Under clearing, the first round counts only those who are told to default."""
        return self.common if self.books is None else floats(np.isinf(self.books.common))

    def funding_stepper(self, funding: Funding, aggregator: Aggregator) -> FundingStepper:
        rounds = self.rounds or len(self.common) + 1
        return FundingStepper(self.split.graph.hits, funding, rounds, Rows.of_one(self.common), aggregator)
