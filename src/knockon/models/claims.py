"""The exposure rows in use, and what is at stake in each."""

from typing import NamedTuple

from knockon.engine.core.kernel import Floats, Ints, Mask


class Claims(NamedTuple):
    creditor: Ints
    debtor: Ints
    amount: Floats
    credit: Floats  # what the creditor loses if the debtor defaults
    funding: Floats  # what the debtor loses if the creditor defaults
    averted: Floats | None = None  # what collateral takes off `credit`

    def where(self, chosen: Mask) -> "Claims":
        return self if chosen.all() else Claims._make(None if values is None else values[chosen] for values in self)

    def sparing(self, agents: Mask) -> "Claims":
        """With nothing passing to these."""
        return self._replace(credit=self.credit * ~agents[self.creditor], funding=self.funding * ~agents[self.debtor])

    def written_down(self, passed: Floats) -> "Claims":
        """What is still at stake, once each agent has passed on this share of a default."""
        of_debtor, of_creditor = 1 - passed[self.debtor], 1 - passed[self.creditor]
        averted = None if self.averted is None else self.averted * of_debtor
        return self._replace(credit=self.credit * of_debtor, funding=self.funding * of_creditor, averted=averted)
