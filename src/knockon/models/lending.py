"""Who lends to whom, with no model: the interbank and the bank-firm network of one date."""

from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from knockon.engine.core.kernel import Floats, Ints
from knockon.support.untyped import Sparse
from knockon.system.schema import BANK, FIRM
from knockon.system.snapshot import Snapshot


class Lending(NamedTuple):
    """Banks and firms are rows of the snapshot's agents. In both matrices the rows lend."""

    banks: Ints
    firms: Ints
    interbank: Sparse
    loans: Sparse

    @staticmethod
    def of(snapshot: Snapshot, rows: Ints | None = None, amounts: Floats | None = None) -> "Lending":
        """`rows` limits the agents, and `amounts` stands in for the exposures' own."""
        agents = snapshot.agents
        amounts = snapshot.exposures["amount"].to_numpy() if amounts is None else amounts
        ends = snapshot.positions["creditor"], snapshot.positions["debtor"]
        owed = sparse.csr_array((amounts, ends), (agents.height, agents.height))
        owed.eliminate_zeros()
        banks, firms = (np.flatnonzero((agents["layer"] == layer).to_numpy()) for layer in (BANK, FIRM))
        if rows is not None:
            banks, firms = banks[np.isin(banks, rows)], firms[np.isin(firms, rows)]
        return Lending(banks, firms, owed[banks][:, banks], owed[banks][:, firms])


def id_order(agents: pl.DataFrame, rows: Ints) -> Ints:
    """Each row's place in order of id, which settles ties whatever the order of the input."""
    return agents["id"][rows].rank("ordinal").to_numpy()
