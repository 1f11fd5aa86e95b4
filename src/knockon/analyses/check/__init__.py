"""What was read, what is odd, and is the system stable?"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Unpack

import numpy as np
import polars as pl

from knockon.analyses.check.reconciliation import reconciliation
from knockon.engine.core.kernel import Mask
from knockon.files.load import Data
from knockon.models.balances import named_agents
from knockon.models.network import Network
from knockon.models.supply_chain import SupplyChain
from knockon.results.measures.averages import for_all_dates, identities
from knockon.results.measures.caveats import tell_odd_balance_sheets
from knockon.results.measures.pictures import draw_later
from knockon.results.measures.summaries import summary_table
from knockon.results.result import Result
from knockon.running.dates import Dated, stack
from knockon.running.given_shocks import shock_table
from knockon.running.options import SupplyOptions
from knockon.running.run import start
from knockon.running.steps import Step
from knockon.support.errors import DataError
from knockon.support.kinds import File, FileOrFrame
from knockon.support.options import parses_options
from knockon.support.wording import counted
from knockon.support.workers import Workers


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CheckResult(Result):
    command = "check"
    summary: pl.DataFrame
    layers: pl.DataFrame
    left_out: pl.DataFrame
    alpha: pl.DataFrame | None = None
    reconciliation: pl.DataFrame | None = None


@parses_options
def check(
    system: Data,
    *,
    scenarios: FileOrFrame | None = None,
    stressed_curve: File | None = None,
    **options: Unpack[SupplyOptions],
) -> CheckResult:
    """What was read, what is odd, and is the system stable?

    Args:
        scenarios: Also check this table of scenarios.
        stressed_curve: Also check this stressed curve.
    """
    with start(system, options, SupplyOptions) as run:
        given = {"scenarios": scenarios, "stressed_curve": stressed_curve}
        wanted = (name for name, file in given.items() if file is not None or name in run.contents.shocks)
        shocks = {name: found[0] for name in wanted if (found := shock_table(run, name, given[name]))}
        run.expect("Checking", {}, "Choose fewer layers with --layers.")
        parts = run.at_each_date(_check_date)
        result = stack([Dated(part.date, part.output[0], part.remarks) for part in parts])
        account = reconciliation(run.contents, shocks, {part.date: part.output[1] for part in parts})
        return run.finish(replace(result, reconciliation=for_all_dates(account)))


def _check_date(network: Network, workers: Workers) -> tuple[CheckResult, Mask]:
    """With the mask of the agents that take part."""
    everyone = identities(network.snapshot.agents)
    taking_part = np.zeros(everyone.height, np.bool_)
    taking_part[network.rows] = True
    gone = everyone["layer"].is_in(network.layers) & pl.Series(~taking_part)
    claims = np.bincount(network.claims.creditor, network.claims.amount, network.size).astype(float)
    debts = np.bincount(network.claims.debtor, network.claims.amount, network.size).astype(float)
    buffer = network.whole_buffer
    tell_odd_balance_sheets(network)
    if "supplies" in network.snapshot.tables:
        try:
            SupplyChain.of(network.snapshot, True, network.remarks)
        except DataError as error:
            network.remarks.warn(f"supply would stop at this: {error}")
    if (bare := (network.buffer == 0) & ~network.failed).any():
        network.remarks.note(
            f"The buffer is blank for {counted(int(bare.sum()), 'agent')}, kept because no channel can hit them: "
            f"{named_agents(network.agents, bare)}."
        )
    layers = [
        {
            "layer": name,
            "agents": int((inside := network.inside(name)).sum()),
            "unconnected": int((inside & (claims + debts == 0)).sum()),
            "buffer": buffer[inside].sum(),
            "claims": claims[inside].sum(),
            "debts": debts[inside].sum(),
            "buffer_from": used.buffer,
            "weight_from": used.value,
        }
        for name, used in network.columns.items()
    ]
    result = CheckResult(
        summary=summary_table(network),
        layers=pl.DataFrame(layers, schema_overrides={"buffer_from": pl.String}),
        left_out=everyone.filter(gone),
        alpha=network.alpha,
        _picture=draw_later(network),
    )
    return result, taking_part


STUDY = [Step(effort=0.7, call=lambda survey: partial(check, scenarios=survey.scenarios))]
