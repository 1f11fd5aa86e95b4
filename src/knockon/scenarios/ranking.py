"""The default of each agent or group in turn, as tables."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from knockon.engine.core.kernel import Floats, Ints
from knockon.engine.core.outcomes import NOBODY, shock_vector
from knockon.engine.many.ranking import Totals, run_scenarios
from knockon.engine.one.history import Path
from knockon.models.network import Network
from knockon.models.shocks import Shocks, starting_from
from knockon.results.measures.groups import Groups, Receivers
from knockon.results.measures.summaries import NOT_THE_LIMIT, scenarios_table
from knockon.results.result import Tables
from knockon.running.given_shocks import price_shocks
from knockon.running.run import Run
from knockon.scenarios.solving import follow_all
from knockon.support.errors import OptionError
from knockon.support.kinds import Prices, Who
from knockon.support.wording import counted
from knockon.support.workers import Workers
from knockon.system.selection import as_list, matches_any, require_column, require_matches

_MOST_ROUNDS, _LEAST_ROUNDS, _MOST_LINK_VISITS = 100_000, 2000, 1e10


class Selection(NamedTuple):
    """Whose defaults are the scenarios."""

    by: str | None
    only: list[str]

    @staticmethod
    def of(run: Run, by: str | None, only: Who | None) -> "Selection":
        selection = Selection(None if by is None else require_column(run.agents, by, "--by"), as_list(only))
        require_matches(run.agents, selection.only, "--only")
        if selection.count(run) == 0:
            raise OptionError(f"--by: {by} is blank for every agent that could be ranked. Choose another column.")
        return selection

    def count(self, run: Run) -> int:
        """Scenarios over all dates, before any agent is dropped."""
        total = 0
        for snapshot in run.snapshots:
            agents = snapshot.agents.select(self.by or "id").to_series()
            if self.only or run.model.layers:
                chosen = snapshot.agents["layer"].is_in(run.layers)
                agents = agents.filter(chosen & matches_any(snapshot.agents, self.only) if self.only else chosen)
            total += agents.drop_nulls().n_unique() if self.by else len(agents)
        return total if self.by else max(total, 1)


class RankedShocks(NamedTuple):
    """The shocks that a ranking compares: whose they are, how large, and any fall in prices that all start from."""

    selection: Selection
    level: float
    prices: Shocks | None

    @staticmethod
    def of(run: Run, by: str | None, only: Who | None, level: float, price_shock: Prices | None) -> "RankedShocks":
        return RankedShocks(Selection.of(run, by, only), level, price_shocks(run, price_shock))

    def describe(self) -> dict[str, object]:
        prices = [] if self.prices is None else self.prices.describe()["price_shock"]
        return {**self.selection._asdict(), "price_shock": prices}

    def on(self, network: Network) -> tuple[Network, Groups]:
        return starting_from(self.prices, network, "A ranking"), Groups.of(network, *self.selection, self.level)


@dataclass(frozen=True, kw_only=True)
class Ranking(Tables):
    scenarios: pl.DataFrame
    receivers: pl.DataFrame | None = None


class Ranked(NamedTuple):
    """Every scenario's totals, not yet in order."""

    network: Network
    groups: Groups
    receivers: Receivers | None
    totals: Totals  # with a cell for each layer
    by_receiver: Floats

    @staticmethod
    def of(network: Network, groups: Groups, columns: list[str], workers: Workers, banks: Ints = NOBODY) -> "Ranked":
        """`banks` are watched."""
        receivers = Receivers.of(network, columns) if columns else None
        aggregator = receivers.aggregator if receivers else network.aggregator
        totals = run_scenarios(network.dynamics, groups.shocks, aggregator.watching(banks), workers)
        if network.earlier is not None:  # an amount is not capped at the buffer
            shocked = groups.shocks.matrix(network.size) @ network.buffer
            totals = totals._replace(direct_loss=shocked + network.earlier.loss @ network.buffer)
        if network.model.rounds is None and not totals.converged.all():
            network.remarks.warn(NOT_THE_LIMIT.format(counted(int((~totals.converged).sum()), "scenario")))
        by_cell = totals.risks
        if receivers:
            by_layer = [by_cell[:, receivers.layer == code].sum(axis=1) for code in range(len(network.layers))]
            totals = totals._replace(risks=np.column_stack(by_layer))
        return Ranked(network, groups, receivers, totals, by_cell)

    def tables(self, *more: pl.Series) -> Ranking:
        """With `more` columns for the scenarios."""
        status = pl.Series(["stopped", "converged"]).gather(self.totals.converged.astype(np.uint32))
        table = scenarios_table(self.network, self.groups.names, self.totals, status)
        table, order = table.with_columns(more), worst_first(self.totals.systemic_risk)
        if self.receivers is None:
            return Ranking(scenarios=_in_order(table, order))
        split = _receivers_table(self.receivers, table["scenario"], self.by_receiver, self.totals.risks, order)
        return Ranking(scenarios=_in_order(table, order), receivers=split)

    def worst_in_full(self, workers: Workers) -> list[tuple[str, Path]]:
        """The scenario that ranks first, if there is any."""
        network, risk = self.network, self.totals.systemic_risk
        if len(risk) == 0:
            return []
        worst = int(risk.argmax())
        shock = shock_vector(self.groups.shocks, worst, network.size)
        if network.dynamics.books is not None:
            shock[shock >= 1] = np.inf
        [path] = follow_all(network, sparse.csr_array(shock[None, :]), workers, listing=False)
        return [(self.groups.names["scenario"][worst], path)]


def _in_order(table: pl.DataFrame, order: Ints) -> pl.DataFrame:
    """It empties the table, so that a register's is never held twice."""
    rows = pl.Series(order).cast(pl.get_index_type())
    return pl.DataFrame([table.drop_in_place(name).gather(rows) for name in table.columns])


def worst_first(risk: Floats) -> Ints:
    """Ties keep their order. A stable sort of all the scenarios would take several times as long."""
    order = np.argsort(-risk)
    same = risk[order][1:] == risk[order][:-1]
    if len(tied := np.flatnonzero(np.concatenate([same, [False]]) | np.concatenate([[False], same]))):
        rows = np.sort(order[tied])
        order[tied] = rows[np.argsort(-risk[rows], kind="stable")]
    return order


def sample_of(order: Ints, count: int) -> Ints:
    """For `--verify`. Half are the worst, and the rest are spread evenly down to the last."""
    if count >= len(order):
        return order
    worst = (count + 1) // 2
    return order[
        np.concatenate([np.arange(worst), np.linspace(worst - 1, len(order) - 1, count - worst + 1)[1:].astype(int)])
    ]


def most_plain_rounds(links: int) -> int:
    """For one scenario of `--verify`, which then gives up."""
    return int(np.clip(_MOST_LINK_VISITS / (links + 1), _LEAST_ROUNDS, _MOST_ROUNDS))


def _receivers_table(
    receivers: Receivers, names: pl.Series, cells: Floats, layers: Floats, order: Ints
) -> pl.DataFrame:
    risk, whole = cells[order], layers[order][:, receivers.layer]
    with np.errstate(invalid="ignore"):
        share = risk / whole
    each = np.tile(np.arange(receivers.cells.height, dtype=np.uint32), len(order))
    columns = {
        "scenario": names.gather(order.astype(np.uint32).repeat(receivers.cells.height)),
        **receivers.cells[each].to_dict(),
    }
    return pl.DataFrame({**columns, "risk": risk.ravel(), "share": share.ravel()}, nan_to_null=True)
