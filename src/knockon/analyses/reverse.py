"""What would break it? The smallest shocks that reach a given systemic risk."""

from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import NamedTuple, Unpack

import numpy as np
import polars as pl

from knockon.engine.core.graph import select
from knockon.engine.core.kernel import TIE, Floats, Rows, indices
from knockon.engine.core.outcomes import Aggregator
from knockon.engine.many.ranking import run_scenarios
from knockon.engine.one.dynamics import Dynamics
from knockon.files.reading.load import Data
from knockon.models.choices import require_limit
from knockon.models.network import Network
from knockon.models.shocks import Given, Shocks, starting_from
from knockon.running.averages import identities
from knockon.running.groups import Groups, at_levels
from knockon.running.measures import summary_table
from knockon.running.options import SaleOptions
from knockon.running.ranking import Selection
from knockon.running.result import Result
from knockon.running.run import start
from knockon.running.steps import Need, Step
from knockon.support.options import (
    Amounts,
    Column,
    File,
    Prices,
    Risk,
    Sized,
    Who,
)
from knockon.support.validation import require_positive
from knockon.support.wording import counted
from knockon.support.workers import Workers
from knockon.system.table import Frame

ANY_SHOCK = 1e-12
_SECTIONS, _PASSES = 8, 18
_CANDIDATES, _PAIRED, _MOST_DEFAULTS = 120, 30, 60


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ReverseResult(Result):
    command = "reverse"
    scenarios: pl.DataFrame
    defaults: pl.DataFrame
    summary: pl.DataFrame


class _Trial(NamedTuple):
    dynamics: Dynamics
    aggregator: Aggregator
    workers: Workers

    def risks(self, shocks: Rows) -> Floats:
        return run_scenarios(self.dynamics, shocks, self.aggregator, self.workers).systemic_risk

    def of_defaults(self, sets: list[list[int]]) -> Floats:
        members = indices([agent for agents in sets for agent in agents])
        return self.risks(Rows(indices(np.cumsum([0, *map(len, sets)])), members, np.ones(len(members))))


def reverse(
    system: Data,
    *,
    target: Risk,
    by: Column | None = None,
    only: Who | None = None,
    default: Who | None = None,
    shock: Sized | None = None,
    asset_shock: Sized | None = None,
    loss: Amounts | None = None,
    price_shock: Prices | None = None,
    scenarios: File | Frame | None = None,
    **options: Unpack[SaleOptions],
) -> ReverseResult:
    """What is the smallest shock that reaches this risk?

    Finds it for each group, and a small set of defaults that reaches it too. Any shock that is given is one scenario
    that has happened already.

    Args:
        target: The systemic risk to reach.
        by: Shock groups that share a value in this column, if not in sector or layer.
        only: Shock and default only these.
        default, shock, asset_shock, loss, price_shock, scenarios: As for `stress`.
    """
    require_positive(target, "--target")
    with start(system, options, SaleOptions) as run:
        if not run.model.fire_sales:  # which let a shock short of default matter under the threshold rule too
            require_limit(run.model, "reverse")
        has_sectors = (
            "sector" in run.agents.columns and run.agents.filter(pl.col("layer").is_in(run.layers))["sector"].count()
        )
        selection = Selection.of(run, by or ("sector" if has_sectors else "layer"), only)
        shocks = run.one_shock_if_any(Given(default, shock, asset_shock, loss, price_shock, scenarios), "reverse")
        result = run.over_dates(partial(_reverse_date, selection, target, shocks))
        return run.finish(result, target=target, **selection._asdict(), **(shocks.describe() if shocks else {}))


def _reverse_date(
    selection: Selection, target: float, shocks: Shocks | None, network: Network, workers: Workers
) -> ReverseResult:
    network = starting_from(shocks, network, "reverse")
    dynamics = network.dynamics
    trial, groups = _Trial(dynamics, network.aggregator, workers), Groups.of(network, *selection)
    level, risk = _smallest_levels(trial, groups, target)
    reached = risk >= target
    if not reached.any() and (fallen := int((dynamics.common >= 1 - TIE).sum())):
        network.remarks.warn(
            f"{fallen:,} of {counted(network.size, 'agent')} are in default before any further shock. Systemic risk "
            "counts only what contagion adds, so a target that is out of reach does not mean that the system is safe."
        )
    table = pl.DataFrame(
        {**groups.names, "reached": reached, "level": np.where(reached, level, np.nan), "systemic_risk": risk},
        nan_to_null=True,
    )
    chosen, risks = _few_defaults(trial, Groups.of(network, None, selection.only).shocks, target)
    if risks is None:
        network.remarks.note(f"No set of up to {_MOST_DEFAULTS} defaults was found that reaches the target.")
    defaults = identities(network.agents)[chosen].with_columns(
        systemic_risk=pl.Series(risks if chosen else [], dtype=pl.Float64)
    )
    return ReverseResult(
        scenarios=table.sort("level", -pl.col("systemic_risk"), "scenario", nulls_last=True),
        defaults=defaults.with_row_index("order", 1),
        summary=summary_table(network),
    )


def _smallest_levels(trial: _Trial, groups: Groups, target: float) -> tuple[Floats, Floats]:
    """Each group's least level with its risk there, or the level of its greatest risk.

    Risk is concave in the level, but may fall, since stress given at the start is not contagion. So each pass narrows
    to the first section that crosses the target, or else to those around the peak.
    """
    everyone = np.arange(len(trial.aggregator.cell), dtype=np.int32)
    low, high = np.zeros(groups.count), np.ones(groups.count)
    level, risk, open_ = np.zeros(groups.count), np.zeros(groups.count), np.arange(groups.count)
    for _ in range(_PASSES if groups.count else 0):
        levels = np.linspace(low[open_], high[open_], _SECTIONS + 1, axis=1)
        levels[:, 1] = np.maximum(levels[:, 1], ANY_SHOCK)
        levels = np.maximum.accumulate(levels, axis=1)
        found = trial.risks(at_levels(select(groups.shocks, open_, everyone), levels)).reshape(levels.shape)
        crosses, rows = (found >= target).any(axis=1), np.arange(len(open_))
        best = np.where(crosses, (found >= target).argmax(axis=1), found.argmax(axis=1))
        level[open_], risk[open_] = levels[rows, best], found[rows, best]
        low[open_] = levels[rows, np.maximum(best - 1, 0)]
        high[open_] = levels[rows, np.where(crosses, best, np.minimum(best + 1, _SECTIONS))]
        open_ = open_[(high - low)[open_] > np.where(crosses, np.maximum(1e-9 * high[open_], ANY_SHOCK), 1e-7)]
        if len(open_) == 0:
            break
    return level, risk


def _few_defaults(trial: _Trial, singles: Rows, target: float) -> tuple[list[int], Floats | None]:
    """Greedily, from the best single and the best pair; then whoever is not needed is dropped. Not proven least."""
    if trial.of_defaults([[]])[0] >= target:
        return [], np.zeros(0)
    alone = trial.risks(singles)
    order = np.argsort(-alone.round(13), kind="stable")[:_CANDIDATES]
    candidates = singles.columns[order[alone[order] > 0]].tolist()
    if not candidates:
        return [], None
    starts = [candidates[:1]]
    if alone.max() < target and (pairs := [list(pair) for pair in combinations(candidates[:_PAIRED], 2)]):
        starts.append(pairs[int(trial.of_defaults(pairs).argmax())])
    found = [chosen for first in starts if (chosen := _grow(trial, first, candidates, target))]
    if not found:
        return [], None
    chosen = min(found, key=len)
    return chosen, trial.of_defaults([chosen[:count] for count in range(1, len(chosen) + 1)])


def _grow(trial: _Trial, chosen: list[int], candidates: list[int], target: float) -> list[int] | None:
    risk = trial.of_defaults([chosen])[0]
    while risk < target:
        larger = [[*chosen, agent] for agent in candidates if agent not in chosen]
        if not larger or len(chosen) == _MOST_DEFAULTS or (risks := trial.of_defaults(larger)).max() <= risk:
            return None
        chosen, risk = larger[int(risks.argmax())], risks.max()
    while len(chosen) > 1:
        smaller = [[agent for agent in chosen if agent != spared] for spared in chosen]
        if (risks := trial.of_defaults(smaller)).max() < target:
            break
        chosen = smaller[int(risks.argmax())]
    return chosen


STUDY = [
    Step(
        needs=(Need.EXPOSURES, Need.LIMIT, Need.SMALL),
        call=lambda _: partial(reverse, target=0.25),
        last_date_only=True,
    )
]
