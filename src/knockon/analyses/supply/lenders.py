"""What the defaults of many stoppages cost the banks, and which further firms they bring down."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from knockon.engine.core.kernel import TIE, Floats, Ints, Mask, Rows, floats
from knockon.engine.core.outcomes import Outcomes
from knockon.engine.many.ranking import follow_watched
from knockon.engine.supply.ranking import with_rows
from knockon.models.loans import loans_at_stake, passed_at_start
from knockon.models.network import Network
from knockon.results.measures.summaries import NOT_THE_LIMIT
from knockon.scenarios.in_full import follow_all
from knockon.support.untyped import Sparse
from knockon.support.wording import counted
from knockon.support.workers import Workers, spans
from knockon.system.schema import BANK

_FIGURES_AT_ONCE, _PATHS_AT_ONCE = 20_000_000, 16


class Lenders(NamedTuple):
    """Arguments called `broken` are scenarios × firms, with 1 for each firm that lost output brings down."""

    network: Network
    banks: Ints  # those that have not failed before any shock
    buffer: Floats  # theirs
    at_stake: Floats  # of their loans to each agent that is no bank
    workers: Workers

    @staticmethod
    def of(network: Network, workers: Workers) -> "Lenders":
        banks = np.flatnonzero(network.inside(BANK) & ~network.failed)
        return Lenders(network, banks, network.buffer[banks], loans_at_stake(network, banks).sum(axis=1), workers)

    def table(self, broken: Sparse, broken_alone: Sparse) -> pl.DataFrame:
        """The banks' losses as `stress` counts them, and their sum with only the second set of defaults."""
        whole, of_scenario, failures = self._losses(broken).T
        without = whole.copy()
        if len(differs := np.flatnonzero(np.diff(broken.indptr) != np.diff(broken_alone.indptr))):
            without[differs] = self._losses(broken_alone[differs])[:, 0]
        contagion = np.where(np.abs(whole - of_scenario) > 1e-12 * whole, whole - of_scenario, 0.0)
        columns = {"scenario_loss": of_scenario, "contagion_loss": contagion, "loss_without_chains": without}
        return pl.DataFrame({**columns, "bank_defaults": failures.astype(np.int64)})

    def with_those_that_follow(self, broken: Sparse) -> Sparse:
        """And the firms that the financial network then brings down, as by a credit crunch."""
        network, producers = self.network, self.network.producers
        shocks, which = self._distinct(broken)
        only_lends = ~np.isin(self.banks, producers.place)
        others = [
            ends.at_default
            - network.failed.sum()
            - np.diff(part.indptr)
            - self._failed(part, ends)[:, only_lends].sum(axis=1)
            for part, ends in self._solved(shocks)
        ]
        fallen = sparse.csr_array((shocks.shape[0], broken.shape[1]))
        if len(spreading := np.flatnonzero(np.concatenate(others) > 0)):
            in_full = (self._as_stress(shocks[spreading[span]]) for span in spans(len(spreading), _PATHS_AT_ONCE))
            paths = (path for part in in_full for path in follow_all(network, part, self.workers, listing=None))
            rows = [Rows.of_one(floats(producers.fallen(path.failed))).matrix(broken.shape[1]) for path in paths]
            fallen = with_rows(fallen, spreading, sparse.vstack(rows, "csr"))
        return broken.maximum(fallen[which])

    def _losses(self, broken: Sparse) -> Floats:
        """Scenarios × the whole loss, the scenario's part of it, and the banks that fail."""
        shocks, which = self._distinct(broken)
        rows = []
        for part, ends in self._solved(shocks):
            direct = part[:, self.banks]
            on_loans = passed_at_start(self.network, self._as_stress(part)) @ self.at_stake
            failures = self._failed(part, ends).sum(axis=1) + direct.sum(axis=1)
            whole = np.einsum("sb,b->s", ends.stress, self.buffer)
            rows.append(np.column_stack([whole, direct @ self.buffer + on_loans, failures]))
        return np.vstack(rows)[which]

    def _distinct(self, broken: Sparse) -> tuple[Sparse, Ints]:
        """As scenarios × agents, with one row for all that bring nobody down; and each scenario's row."""
        shocks = self.network.producers.in_network(broken)
        has_any = np.diff(shocks.indptr) > 0
        nothing = sparse.csr_array((int(not has_any.all()), shocks.shape[1]))
        return sparse.vstack([shocks[has_any], nothing], "csr"), np.where(has_any, has_any.cumsum() - 1, has_any.sum())

    def _solved(self, shocks: Sparse) -> Iterator[tuple[Sparse, Outcomes]]:
        network, watching = self.network, self.network.aggregator.watching(self.banks, alone=True)
        for span in spans(shocks.shape[0], max(_FIGURES_AT_ONCE // (len(self.banks) + 1), 1)):
            ends = follow_watched(network.dynamics, Rows.of(shocks[span]), watching, self.workers)
            if network.model.rounds is None and ends.stopped.any():
                network.remarks.warn(NOT_THE_LIMIT.format(counted(int(ends.stopped.sum()), "scenario")))
            yield shocks[span], ends

    def _failed(self, shocks: Sparse, ends: Outcomes) -> Mask:
        """Scenarios × banks: those that fail, and were not among the shocks."""
        failed = (ends.stress >= 1 - TIE) | (ends.illiquid if ends.illiquid.size else False)
        return failed & ~shocks[:, self.banks].astype(bool).toarray()

    def _as_stress(self, shocks: Sparse) -> Sparse:
        """Under clearing, one that is told to default pays nothing at all."""
        return shocks if self.network.dynamics.books is None else shocks * np.inf
