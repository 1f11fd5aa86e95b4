"""Whose stoppage costs most output?"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Unpack

import numpy as np
import polars as pl

from knockon.analyses.supply.lenders import Lenders
from knockon.analyses.supply.ranking import Ranking, Solver
from knockon.analyses.supply.verification import verification_table
from knockon.analyses.supply.worst import Worst
from knockon.engine.core.outcomes import NOBODY
from knockon.files.load import Data
from knockon.models.network import Network
from knockon.models.stoppage import Producers
from knockon.models.supply_chain import SupplyChain, require_supplies
from knockon.results.measures.groups import Groups
from knockon.results.measures.summaries import warn_if_unstable
from knockon.results.result import Result
from knockon.running.dates import Dated, stack
from knockon.running.options import MODEL_OPTIONS, Options, SupplyOptions, keys_of
from knockon.running.run import start
from knockon.running.steps import Need, Step
from knockon.scenarios.ranking import Selection, worst_first
from knockon.support.errors import DataError, OptionError
from knockon.support.kinds import Column, Count, PositiveShare, Who
from knockon.support.options import HaltKeys, parses_options
from knockon.support.validation import flag
from knockon.support.wording import Remarks, listed
from knockon.support.workers import Workers
from knockon.system.snapshot import Snapshot, position_key

DEFAULTS: Options = {"preset": "supervisory"}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SupplyResult(Result):
    command = "supply"
    scenarios: pl.DataFrame
    overview: pl.DataFrame
    chains: pl.DataFrame | None = None
    sector_losses: pl.DataFrame | None = None
    verification: pl.DataFrame | None = None


class _Question(NamedTuple):
    selection: Selection
    level: float
    verify: int | None
    is_replaceable: bool
    halts: bool


@parses_options
def supply(
    system: Data,
    *,
    by: Column | None = None,
    only: Who | None = None,
    level: PositiveShare = 1.0,
    verify: Count | None = None,
    **options: Unpack[SupplyOptions],
) -> SupplyResult:
    """Whose stoppage costs most output?

    Stops each firm in turn, and follows the loss to its customers and its suppliers. With loans, it goes on to the
    firms that default and to the banks' losses. It starts from the preset `supervisory`.

    Args:
        by: Stop groups that share a value in this column, such as sector.
        only: Stop only these. All others still take part.
        level: Each loses this share of its capacity for a year, instead of all.
        verify: As for `rank`.
    """
    with start(system, options, SupplyOptions, DEFAULTS) as run:
        require_supplies(run.contents, "supply")
        selection = Selection.of(run, by, only)
        question = _Question(selection, level, verify, not run.model.irreplaceable, run.model.halt_defaulted)
        run.workers.advise("take fewer scenarios with --only" + ("" if by else " or --by"))
        run.expect("Ranking stoppages", {"scenarios": (selection.count(run), 14)}, "Rank fewer with --only or --by.")
        if any(map(_has_loans, run.snapshots)):
            result = run.over_dates(partial(_with_loans, question))
        else:
            of_banks = MODEL_OPTIONS - keys_of(HaltKeys)
            if idle := sorted(of_banks & options.keys() - {"preset", "model"}):
                run.remarks.warn(
                    f"No firm in supplies has a loan, so these play no part: {listed(list(map(flag, idle)))}."
                )
            run.takes -= of_banks
            result = stack(run.at_each_snapshot(partial(_without_loans, question), run.snapshots))
        return run.finish(result, **selection._asdict(), level=level, verify=verify)


def _has_loans(snapshot: Snapshot) -> bool:
    """Whether any firm in supplies owes anything."""
    owes = np.zeros(snapshot.agents.height, np.bool_)
    owes[snapshot.positions["debtor"][snapshot.exposures["amount"].to_numpy() > 0]] = True
    return any(owes[snapshot.positions[position_key("supplies", side)]].any() for side in ("supplier", "buyer"))


def _with_loans(question: _Question, network: Network, workers: Workers) -> SupplyResult:
    warn_if_unstable(network)
    lenders = Lenders.of(network, workers)
    return _ranked(question, Solver(network.producers, lenders, question.halts, workers, network.remarks))


def _without_loans(question: _Question, snapshot: Snapshot, workers: Workers) -> Dated[SupplyResult]:
    remarks = Remarks()
    chain = SupplyChain.of(snapshot, question.is_replaceable, remarks)
    if question.halts and {"equity", "buffer", "working_capital"}.isdisjoint(chain.table.columns):
        raise DataError(f"--halt-defaulted needs to know who defaults, and {chain.table.name} has no equity. Add it.")
    producers = Producers.of(chain, NOBODY, NOBODY, remarks) if question.halts else Producers.alone(chain)
    return Dated(snapshot.date, _ranked(question, Solver(producers, None, question.halts, workers, remarks)), remarks)


def _ranked(question: _Question, solver: Solver) -> SupplyResult:
    chain = solver.producers.chain
    groups = Groups.among(chain.agents, *question.selection, question.level, solver.remarks)
    if groups.count == 0:
        raise OptionError(
            f"There is nothing to stop{f' at {chain.snapshot.date}' if chain.snapshot.date else ''}, since none of the "
            "chosen agents is in supplies. Choose others, or add their rows to it."
        )
    ranking = solver.ranking(groups.shocks.matrix(chain.size))
    order = worst_first(ranking.outcome.totals[:, 0])
    names, first = groups.names["scenario"], int(order[0])
    worst = Worst.of(chain, names[first], ranking.stops[[first]], solver.workers)
    result = SupplyResult(
        scenarios=_scenarios_table(groups, ranking, solver)[order],
        overview=_overview(solver, ranking, first),
        chains=worst.chains(),
        sector_losses=worst.by_sector(),
    )
    if question.verify is None:
        return result
    return replace(result, verification=verification_table(solver, ranking, names, order, question.verify))


def _scenarios_table(groups: Groups, ranking: Ranking, solver: Solver) -> pl.DataFrame:
    chain, outcome = solver.producers.chain, ranking.outcome
    lost, own = chain.as_shares(outcome.totals), chain.as_shares(ranking.stops @ chain.production.output)
    columns = {**groups.names, "output_lost": lost[:, 0], "downstream": lost[:, 1], "upstream": lost[:, 2]}
    table = pl.DataFrame(columns).with_columns(exact=outcome.is_exact)
    if solver.lenders is not None or solver.halts:
        table = table.with_columns(firm_defaults=np.diff(ranking.defaults.indptr).astype(np.int64))
    if solver.lenders is not None and len(solver.lenders.banks):
        table = table.hstack(solver.lenders.table(outcome.broken, solver.broken_alone(ranking.stops)))
    own_loss = pl.Series("own_output", own)
    return table.with_columns(own_loss, multiple=pl.when(own_loss > 0).then(pl.col("output_lost") / own_loss))


def _overview(solver: Solver, ranking: Ranking, first: int) -> pl.DataFrame:
    """With the first scenario under both assumptions about σ."""
    chain, lenders = solver.producers.chain, solver.lenders
    is_replaceable, amounts = chain.production.downstream.is_replaceable, chain.sales.amount
    other = solver.with_replacement(not is_replaceable).solve(ranking.stops[[first]], exactly=True).outcome.totals[0, 0]
    lost = {is_replaceable: ranking.outcome.totals[first, 0], not is_replaceable: other}
    row = {
        "firms": chain.size,
        "sectors": len(chain.sectors),
        "links": chain.production.upstream.matrix().nnz,
        "output": amounts.sum(),
        "revenue": chain.revenue.sum(),
        "essential": chain.as_shares(amounts[chain.sales.is_essential].sum()),
        "worst_if_replaceable": chain.as_shares(lost[True]),
        "worst_if_irreplaceable": chain.as_shares(lost[False]),
    }
    return pl.DataFrame([row | ({"bank_buffer": lenders.buffer.sum()} if lenders and len(lenders.banks) else {})])


STUDY = [Step(needs=(Need.SUPPLIES,), last_dates=1, effort=3, for_the_brief=True)]
