"""What the defaults of many stoppages cost the banks, and which further firms they bring down."""

from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from knockon.engine.core.kernel import TIE, Floats, Ints, Rows, floats
from knockon.engine.many.ranking import Totals, follow_watched, run_scenarios
from knockon.engine.supply.ranking import with_rows
from knockon.models.loans import loans_at_stake, passed_at_start
from knockon.models.network import Network
from knockon.results.measures.summaries import NOT_THE_LIMIT
from knockon.scenarios.solving import follow_all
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
        contagion = np.where(np.abs(whole - of_scenario) > 1e-10 * whole, whole - of_scenario, 0.0)
        columns = {"scenario_loss": of_scenario, "contagion_loss": contagion, "loss_without_chains": without}
        return pl.DataFrame({**columns, "bank_defaults": failures.astype(np.int64)})

    def with_those_that_follow(self, broken: Sparse) -> Sparse:
        """And the firms that the financial network then brings down, as by a credit crunch."""
        network, producers = self.network, self.network.producers
        shocks, which = self._distinct(broken)
        fallen = sparse.csr_array((shocks.shape[0], broken.shape[1]))
        if len(spreading := np.flatnonzero(self._totals(shocks).defaults)):
            in_full = (self._as_stress(shocks[spreading[span]]) for span in spans(len(spreading), _PATHS_AT_ONCE))
            paths = (path for part in in_full for path in follow_all(network, part, self.workers, listing=None))
            rows = [Rows.of_one(floats(producers.fallen(path.failed))).matrix(broken.shape[1]) for path in paths]
            fallen = with_rows(fallen, spreading, sparse.vstack(rows, "csr"))
        return broken.maximum(fallen[which])

    def _losses(self, broken: Sparse) -> Floats:
        """Scenarios × the whole loss, the scenario's part of it, and the banks that fail."""
        network, (shocks, which) = self.network, self._distinct(broken)
        totals, direct = self._totals(shocks), shocks[:, self.banks]
        of_scenario = direct @ self.buffer + passed_at_start(network, self._as_stress(shocks)) @ self.at_stake
        whole, failures = totals.losses[:, network.layers.index(BANK)].copy(), np.zeros(len(of_scenario))
        # Those totals stop at each bank's buffer, so where one may have failed, each is followed.
        beyond = np.flatnonzero((totals.defaults > 0) | (np.diff(direct.indptr) > 0))
        watching = network.aggregator.watching(self.banks, alone=True)
        for span in spans(len(beyond), max(_FIGURES_AT_ONCE // len(self.banks), 1)):
            ends = follow_watched(network.dynamics, Rows.of(shocks[beyond[span]]), watching, self.workers)
            whole[beyond[span]] = np.einsum("sb,b->s", ends.stress, self.buffer)
            failed = (ends.stress >= 1 - TIE) | (ends.illiquid if ends.illiquid.size else False)
            failures[beyond[span]] = failed.sum(axis=1)
        return np.column_stack([whole, of_scenario, failures])[which]

    def _totals(self, shocks: Sparse) -> Totals:
        network = self.network
        totals = run_scenarios(network.dynamics, Rows.of(shocks), network.aggregator, self.workers)
        if network.model.rounds is None and not totals.converged.all():
            network.remarks.warn(NOT_THE_LIMIT.format(counted(int((~totals.converged).sum()), "scenario")))
        return totals

    def _distinct(self, broken: Sparse) -> tuple[Sparse, Ints]:
        """As scenarios × agents, with one row for all that bring nobody down; and each scenario's row."""
        shocks = self.network.producers.in_network(broken)
        has_any = np.diff(shocks.indptr) > 0
        nothing = sparse.csr_array((int(not has_any.all()), shocks.shape[1]))
        return sparse.vstack([shocks[has_any], nothing], "csr"), np.where(has_any, has_any.cumsum() - 1, has_any.sum())

    def _as_stress(self, shocks: Sparse) -> Sparse:
        """Under clearing, one that is told to default pays nothing at all."""
        return shocks if self.network.dynamics.books is None else shocks * np.inf
