"""From lost output to the defaults with which a financial network starts."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from knockon.engine.core.graph import places
from knockon.engine.core.kernel import Floats, Ints, Mask, Rows
from knockon.engine.core.lanes import LANES
from knockon.engine.supply.exact import lost_output
from knockon.models.balances import named_agents
from knockon.models.supply_chain import SupplyChain
from knockon.support.untyped import Sparse
from knockon.support.wording import Remarks, counted
from knockon.support.workers import Workers, spans

NOT_THE_LIMIT = "Lost output was still growing when the solver gave up, as near a tipping point. It is a lower bound."


class Stoppage(NamedTuple):
    """What some scenarios do to output. Matrices are scenarios × firms."""

    lost: Floats  # the share of output that is lost
    broken: Mask  # by that, and by what earlier years have lost


class Producers(NamedTuple):
    """A supply chain's firms, as they stand in a financial network."""

    chain: SupplyChain
    place: Ints  # of each among the network's agents, or -1
    agents: int  # in that network
    breaking_point: Floats
    is_gone: Mask  # before any shock. Such a firm is not brought down again, and produces as the data says

    @staticmethod
    def of(chain: SupplyChain, rows: Ints, gone: Ints, remarks: Remarks, capital: Floats | None = None) -> "Producers":
        """Among the snapshot's agents, `rows` are the network's, `gone` have no buffer, and each gets `capital`."""
        place, is_gone = places(rows, chain.snapshot.agents.height)[chain.rows], np.isin(chain.rows, gone)
        if (apart := (place < 0) & ~is_gone).any() and len(rows):
            remarks.warn(
                f"--layers leaves out {counted(int(apart.sum()), 'firm')} of the supply chains, so no lender loses on "
                f"a default there: {named_agents(chain.agents, apart)}. Add their layer to count those losses.",
                doubts_amounts=True,
            )
        points = chain.breaking_points(is_gone, 0.0 if capital is None else capital[chain.rows], remarks)
        return Producers(chain, place, len(rows), points, is_gone)

    @staticmethod
    def alone(chain: SupplyChain) -> "Producers":
        """For output alone, where nobody defaults."""
        return Producers(chain, np.full(chain.size, -1), 0, np.full(chain.size, np.inf), np.zeros(chain.size, np.bool_))

    def stoppage(self, stops: Sparse, remarks: Remarks, earlier: Floats | float) -> Stoppage:
        """`earlier` is the sum of the shares of output that each has lost in earlier years."""
        lost = np.zeros(stops.shape)
        for span in spans(len(lost), LANES):
            down, up, is_limit = lost_output(self.chain.production, Rows.of(stops[span]), Workers())
            lost[span] = np.maximum(down, up).T
            if not is_limit.all():
                remarks.warn(NOT_THE_LIMIT, doubts_amounts=True)
        return Stoppage(lost, earlier + lost >= self.breaking_point)

    def output_lost(self, stoppage: Stoppage) -> Floats:
        """In each scenario, as a share of all sales between firms."""
        return self.chain.as_shares(np.einsum("sf,f->s", stoppage.lost, self.chain.production.output))

    def in_network(self, of_firms: Sparse | Mask) -> Sparse:
        """Scenarios × firms as scenarios × agents."""
        firms = np.flatnonzero(self.place >= 0)
        moving = sparse.csr_array((np.ones(len(firms)), (firms, self.place[firms])), (len(self.place), self.agents))
        return (sparse.csr_array(of_firms, dtype=float) @ moving).sorted_indices()

    def fallen(self, failed: Mask) -> Mask:
        """The firms among these agents, less those that were gone before any shock."""
        return np.append(failed, False)[self.place] & ~self.is_gone

    def of_agents(self, figures: Floats) -> Floats:
        """A figure of each firm, with NaN for any other agent."""
        found = np.full(self.agents + 1, np.nan)
        found[self.place] = figures
        return found[:-1]
