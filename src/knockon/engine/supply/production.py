"""Who supplies whom, as the shares by which a loss of output passes down and up the chain."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from knockon.engine.core.kernel import Floats, Ints, Mask, Rows, floats, indices, inner_kernel
from knockon.support.untyped import Sparse


class Sales(NamedTuple):
    """A row for each sale, with what the buyer needs it for. One that is neither essential nor ordinary is no need."""

    supplier: Ints
    buyer: Ints
    amount: Floats
    is_essential: Mask
    is_ordinary: Mask


class Direction(NamedTuple):
    """Losses add up within a pool, and a firm loses as much as the worst of its pools.

    Downstream, a buyer has a pool for each essential sector and one for all its ordinary inputs. Upstream, a supplier
    has one pool, of all its customers.
    """

    shares: Rows  # pools × firms
    first_pool: Ints  # of each firm, and then the number of pools
    output: Floats  # each firm's sales in the network
    sector: Ints
    sector_output: Floats
    is_replaceable: bool  # whether the rest of a firm's sector makes up for part of its loss

    @property
    def size(self) -> int:
        return len(self.output)

    def matrix(self) -> Sparse:
        return self.shares.matrix(self.size)

    def owners(self) -> Ints:
        """The firm of each pool."""
        return indices(np.repeat(np.arange(self.size), np.diff(self.first_pool)))

    def hard_to_replace(self, lost: Floats) -> Floats:
        """σ: each firm's output over all that is left of its sector's, and at most 1."""
        if not self.is_replaceable:
            return np.ones(self.size)
        left = np.bincount(self.sector, self.output * (1 - lost))[self.sector]
        return np.divide(self.output, left, out=np.ones(self.size), where=left > self.output)

    def frozen_at(self, lost: Floats) -> Sparse:
        """Firms × firms: the linear rule in which σ, and each firm's worst pool, stay as they are at this loss."""
        shares, owners = self.matrix() * self.hard_to_replace(lost), self.owners()
        by_loss = np.lexsort((-(shares @ lost), owners))
        worst = by_loss[self.first_pool[:-1][np.diff(self.first_pool) > 0]]
        chosen = sparse.csr_array((np.ones(len(worst)), (owners[worst], worst)), (self.size, len(owners)))
        return (chosen @ shares).tocsr()


class Production(NamedTuple):
    downstream: Direction
    upstream: Direction

    @staticmethod
    def of(sales: Sales, sector: Ints, revenue: Floats, material_costs: Floats) -> "Production":
        """Amounts are above 0, and sectors are numbered from 0."""
        size, (supplier, buyer, amount) = len(sector), sales[:3]
        sold, bought = floats(np.bincount(supplier, amount, size)), floats(np.bincount(buyer, amount, size))
        firms = sold, indices(sector), floats(np.bincount(sector, sold))
        sectors = len(firms[2])

        needed = sales.is_essential | sales.is_ordinary
        kind = np.where(sales.is_essential, sector[supplier], sectors)
        pools, pool = np.unique((buyer.astype(np.int64) * (sectors + 1) + kind)[needed], return_inverse=True)
        of_its_kind = np.where(
            sales.is_essential[needed], np.bincount(pool, amount[needed])[pool], bought[buyer[needed]]
        )
        observed = bought[buyer[needed]] / np.maximum(material_costs, bought)[buyer[needed]]
        inputs = sparse.csr_array(
            (amount[needed] / of_its_kind * observed, (pool, supplier[needed])), (len(pools), size)
        )
        first_pool = indices(np.searchsorted(pools // (sectors + 1), np.arange(size + 1)))

        customers = sparse.csr_array((amount / np.maximum(revenue, sold)[supplier], (supplier, buyer)), (size, size))
        return Production(
            Direction(Rows.of(inputs), first_pool, *firms, is_replaceable=True),
            Direction(Rows.of(customers), indices(np.arange(size + 1)), *firms, is_replaceable=False),
        )

    @property
    def output(self) -> Floats:
        return self.upstream.output

    def with_replacement(self, is_replaceable: bool) -> "Production":
        return self._replace(downstream=self.downstream._replace(is_replaceable=is_replaceable))


@inner_kernel
def share_passed_on(is_replaceable: bool, output: float, left_in_sector: float) -> float:
    """σ, for kernels."""
    return output / left_in_sector if is_replaceable and left_in_sector > output else 1.0
