"""The greatest clearing payments (Eisenberg and Noe 2001; Rogers and Veraart 2013), by fictitious default."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from knockon.engine.core import linear
from knockon.engine.core.kernel import Floats, Mask, Rows
from knockon.engine.core.outcomes import Aggregator, Outcomes, scenario_count, shock_vector
from knockon.support.untyped import Sparse


@dataclass(frozen=True)
class Books:
    claims: Sparse  # creditors × debtors
    outside: Floats  # assets outside the network
    owes: Floats
    buffer: Floats
    external_recovery: float
    network_recovery: float
    common: Floats  # a shock that every scenario starts with
    failing: Mask  # those that failed in a baseline, and whose debts are written down to what they paid in it

    @property
    def all_solvent(self) -> bool:
        """Before any shock, but for those who are told to default."""
        is_untouched = (self.common == 0) | np.isinf(self.common)
        return bool(
            (is_untouched & ~self.failing).all() and (self.outside + self.claims.sum(axis=1) >= self.owes).all()
        )

    def payable(self, outside: Floats, receipts: Floats, in_default: Mask) -> Floats:
        return np.where(
            in_default, self.external_recovery * outside + self.network_recovery * receipts, outside + receipts
        )

    def unpaid_at_once(self, shock: Floats) -> Floats:
        """The share of its debts that each leaves unpaid through the shock alone, if all others pay in full."""
        told, outside = self._after(shock)
        receipts = self.claims.sum(axis=1)
        short = self.payable(outside, receipts, self.failing) < (1 - 1e-12) * self.owes
        paid = np.divide(self.payable(outside, receipts, short), self.owes, out=np.ones(len(shock)), where=short)
        return np.where(told, 1.0, 1 - paid)

    def _after(self, shock: Floats) -> tuple[Mask, Floats]:
        """Who is told to pay nothing, and each one's outside assets."""
        shock = shock + self.common
        told = np.isinf(shock)
        return told, np.maximum(self.outside - np.where(told, 0.0, shock) * self.buffer, 0.0)

    def written_down(self, unpaid: Floats, buffer: Floats, common: Floats) -> "Books":
        """After a baseline that left these shares unpaid. Whoever failed in it passes on any further loss."""
        claims, owes = (self.claims @ sparse.diags_array(1 - unpaid)).tocsr(), self.owes * (1 - unpaid)
        failing = (unpaid > 0) & (unpaid < 1)
        return replace(self, claims=claims, owes=owes, buffer=buffer, common=common, failing=failing)

    def rounds(self, shock: Floats) -> Iterator[Floats]:
        """The share of its debts that each agent leaves unpaid, step by step.

        A shock is a loss in buffers, which may be above 1. An infinite one tells the agent to pay nothing.
        """
        told, outside = self._after(shock)
        paid, failing = 1.0 - told, np.zeros(len(shock), np.bool_)
        yield 1 - paid
        while True:
            short = self.payable(outside, self.claims @ paid, self.failing) < (1 - 1e-12) * self.owes
            if not (short & ~told & ~failing).any():
                return
            failing |= short & ~told
            among = self.claims[failing]
            share = sparse.diags_array(self.network_recovery / self.owes[failing]) @ among
            sure = self.external_recovery * outside[failing] / self.owes[failing] + share @ (~told & ~failing)
            paid[failing] = np.minimum(linear.solve(share[:, failing].tocsr(), sure), paid[failing])
            yield 1 - paid

    def arriving(self, unpaid: Floats) -> Floats:
        loss = self.claims @ unpaid
        return np.divide(loss, self.buffer, out=loss * 0, where=self.buffer > 0)


def solve(shared: tuple[Books, Floats, Aggregator], shocks: Rows) -> Outcomes:
    """Here a shock of 1 is a default, as under the other rules."""
    books, common, aggregator = shared
    outcomes = Outcomes.blank(scenario_count(shocks), aggregator)
    for scenario in range(len(outcomes.finished)):
        shock = shock_vector(shocks, scenario, len(common))
        *_, unpaid = books.rounds(np.where(shock >= 1, np.inf, shock))
        initial, arriving = np.minimum(common + shock, 1.0), books.arriving(unpaid)
        outcomes.settle(scenario, aggregator, initial, np.minimum(arriving, 1 - initial), unpaid, arriving)
    return outcomes
