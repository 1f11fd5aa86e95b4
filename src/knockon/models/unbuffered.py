"""The agents that have no buffer before any shock. No stress passes through them, but they must never vanish."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from knockon.engine.core.graph import places
from knockon.engine.core.kernel import Floats, Ints, Mask
from knockon.models.claims import Claims
from knockon.models.model import Model
from knockon.support.untyped import Sparse
from knockon.system.schema import BANK
from knockon.system.table import Table

SPENT, BLANK, BASELINE = CAUSES = ("spent", "blank", "baseline")


class Dealings(NamedTuple):
    """Amounts in exposures."""

    owes: Floats
    lent: Floats
    loans: Floats  # from banks to other layers, on either side
    all_exposures: float
    all_loans: float


class Unbuffered(NamedTuple):
    """Arrays run over these agents alone. Matrices are these × the network's agents."""

    everyone: Table  # the snapshot's agents, with any capital that is added
    rows: Ints  # where these are in it
    buffer: Floats  # 0 or less, or NaN for a blank. Above 0 only for one that a baseline leaves without cash
    is_victim: Mask  # it had a buffer, and failed in the baseline
    lost: Floats  # in the baseline
    dealings: Dealings
    credit: Sparse  # what each loses if that debtor defaults
    funding: Sparse  # the same for a creditor
    sources: dict[str, str | None]  # of each layer's buffers

    @staticmethod
    def of(
        everyone: Table, sources: dict[str, str | None], rows: Ints, buffer: Floats, chosen: Mask, claims: Claims
    ) -> "Unbuffered":
        """The arrays run over the same agents, and `rows` is where those are among `everyone`."""
        members, size = np.flatnonzero(chosen), len(chosen)
        place, count = places(members, size), len(members)
        is_bank = (everyone.frame["layer"] == BANK).to_numpy()[rows]
        loans = claims.amount * (is_bank[claims.creditor] > is_bank[claims.debtor])
        lends, borrows = chosen[claims.creditor], chosen[claims.debtor]
        lent, owed = claims.where(lends), claims.where(borrows)
        lender, borrower = place[lent.creditor], place[owed.debtor]
        dealings = Dealings(
            np.bincount(borrower, owed.amount, count).astype(float),
            np.bincount(lender, lent.amount, count).astype(float),
            1.0 * np.bincount(lender, loans[lends], count) + np.bincount(borrower, loans[borrows], count),
            float(claims.amount.sum()),
            float(loans.sum()),
        )
        credit = sparse.csr_array((lent.credit, (lender, lent.debtor)), (count, size))
        funding = sparse.csr_array((owed.funding, (borrower, owed.creditor)), (count, size))
        nobody = np.zeros(count, np.bool_)
        return Unbuffered(
            everyone, rows[members], buffer[members], nobody, np.zeros(count), dealings, credit, funding, sources
        )

    @property
    def table(self) -> Table:
        return self.everyone.with_frame(self.everyone.frame[self.rows])

    @property
    def causes(self) -> Ints:
        """Positions in `CAUSES`."""
        return np.where(self.is_victim, 2, np.isnan(self.buffer))

    def have_failed(self, model: Model) -> Mask:
        """One that is left out for a blank has not."""
        return ~np.isnan(self.buffer) | (model.insolvent == "fail")

    def among(self, agents: Ints) -> "Unbuffered":
        """For a network of only these."""
        return self._replace(credit=self.credit[:, agents], funding=self.funding[:, agents])
