"""The production rule as it is written in docs/methods.md, round by round. It shares no arithmetic with the engine."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from knockon.engine.core.kernel import Floats
from knockon.models.supply_chain import SupplyChain


class PlainRule:
    def __init__(self, chain: SupplyChain) -> None:
        (supplier, buyer, amount, is_essential, is_ordinary), size = chain.sales, chain.size
        self.sector, self.is_replaceable = (
            chain.production.downstream.sector,
            chain.production.downstream.is_replaceable,
        )
        self.sold, bought = np.bincount(supplier, amount, size), np.bincount(buyer, amount, size)
        self.upward = sparse.csr_array(
            (amount / np.maximum(chain.revenue, self.sold)[supplier], (supplier, buyer)), (size, size)
        )
        share = amount / np.maximum(chain.material_costs, bought)[buyer]
        self.ordinary = sparse.csr_array(
            (share[is_ordinary], (buyer[is_ordinary], supplier[is_ordinary])), (size, size)
        )
        supplier, buyer = supplier[is_essential], buyer[is_essential]
        amount, share = amount[is_essential], share[is_essential]
        kinds, kind = np.unique(buyer.astype(np.int64) * (size + 1) + self.sector[supplier], return_inverse=True)
        share = share * bought[buyer] / np.bincount(kind, amount)[kind]
        self.essential = sparse.csr_array((share, (kind, supplier)), (len(kinds), size))
        self.buyers, self.first_kind = np.unique(kinds // (size + 1), return_index=True)

    def rounds(self, stop: Floats) -> Iterator[tuple[Floats, Floats]]:
        """The downstream and the upstream loss after each."""
        down = up = stop
        while True:
            passed = down
            if self.is_replaceable:
                left = np.bincount(self.sector, self.sold * (1 - down))[self.sector]
                passed = down * np.divide(self.sold, left, out=np.ones(len(left)), where=left > self.sold)
            down = np.maximum(stop, self.ordinary @ passed)
            if len(self.buyers):
                worst = np.maximum.reduceat(self.essential @ passed, self.first_kind)
                down[self.buyers] = np.maximum(down[self.buyers], worst)
            down, up = np.minimum(down, 1.0), np.minimum(np.maximum(stop, self.upward @ up), 1.0)
            yield down, up
