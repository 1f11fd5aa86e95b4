"""What would break it? The smallest shocks that reach a given systemic risk."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import NamedTuple, Unpack

import numpy as np
import polars as pl
from scipy.optimize import elementwise

from knockon.engine.core.graph import select
from knockon.engine.core.kernel import TIE, Floats, Ints, Rows, indices
from knockon.engine.many.prepared import Prepared
from knockon.engine.many.ranking import run_scenarios
from knockon.engine.map.rules import Differential
from knockon.files.load import Data
from knockon.models.network import Network
from knockon.models.shocks import Shocks, starting_from
from knockon.results.measures.averages import identities
from knockon.results.measures.groups import Groups, at_levels
from knockon.results.measures.summaries import summary_table
from knockon.results.result import Result
from knockon.running.given_shocks import one_shock_if_any
from knockon.running.options import StressOptions
from knockon.running.run import start
from knockon.running.steps import Need, Step
from knockon.scenarios.ranking import Selection
from knockon.support.kinds import Column, Risk, Who
from knockon.support.options import parses_options
from knockon.support.wording import counted
from knockon.support.workers import Workers

ANY_SHOCK = 1e-12
_AT_PEAK = 5e-8
_GRID = np.array([0, ANY_SHOCK, *np.arange(1, 8) / 8, 1 - 2 * _AT_PEAK, 1])
_NARROWEST = 0.001  # a range of levels in which risk could rise past the target and fall back, unseen
_SCENARIOS_IN_A_SEARCH = 1000  # roughly
_CANDIDATES, _PAIRED, _MOST_DEFAULTS = 120, 30, 60


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ReverseResult(Result):
    command = "reverse"
    scenarios: pl.DataFrame
    defaults: pl.DataFrame
    summary: pl.DataFrame


class _Found(NamedTuple):
    """For each group."""

    below: Floats  # a level that does not reach the target
    level: Floats
    risk: Floats


class _Ranges(NamedTuple):
    """Of levels."""

    group: Ints
    low: Floats
    high: Floats
    risk: Floats  # at the high end


class _Trial(NamedTuple):
    solvers: Prepared

    def risks(self, shocks: Rows) -> Floats:
        return self.solvers.risks(shocks)

    def of_each(self, singles: Rows) -> Floats:
        dynamics, aggregator, workers = self.solvers.dynamics, self.solvers.aggregator, self.solvers.workers
        singles = dynamics.defaults_despite_income(singles)
        if not dynamics.has_price_search:
            return self.risks(singles)
        return run_scenarios(dynamics, singles, aggregator, workers).systemic_risk  # so many can share a floor

    def of_defaults(self, sets: list[list[int]]) -> Floats:
        members = indices([agent for agents in sets for agent in agents])
        defaults = Rows(indices(np.cumsum([0, *map(len, sets)])), members, np.ones(len(members)))
        return self.risks(self.solvers.dynamics.defaults_despite_income(defaults))


@parses_options
def reverse(
    system: Data,
    *,
    target: Risk,
    by: Column | None = None,
    only: Who | None = None,
    **options: Unpack[StressOptions],
) -> ReverseResult:
    """What is the smallest shock that reaches this risk?

    Finds it for each group, and a small set of defaults that reaches it too. Any shock that is given is one scenario
    that has happened already.

    Args:
        target: The systemic risk to reach.
        by: Shock groups that share a value in this column, if not in sector or layer.
        only: Shock and default only these.
    """
    with start(system, options, StressOptions) as run:
        run.workers.advise("take fewer groups with --only")
        has_sectors = (
            "sector" in run.agents.columns and run.agents.filter(pl.col("layer").is_in(run.layers))["sector"].count()
        )
        selection = Selection.of(run, by or ("sector" if has_sectors else "layer"), only)
        shocks = one_shock_if_any(run, options, "reverse")
        result = run.over_dates(partial(_reverse_date, selection, target, shocks))
        return run.finish(result, target=target, **selection._asdict(), **(shocks.describe() if shocks else {}))


def _reverse_date(
    selection: Selection, target: float, shocks: Shocks | None, network: Network, workers: Workers
) -> ReverseResult:
    network = starting_from(shocks, network, "reverse")
    dynamics = network.dynamics
    groups, singles = Groups.of(network, *selection), Groups.of(network, None, selection.only)
    scenarios = singles.count + _SCENARIOS_IN_A_SEARCH
    trial = _Trial(Prepared.of(dynamics, network.aggregator, np.sort(singles.shocks.columns), scenarios, workers))
    level, risk = _smallest_levels(trial, groups, target)
    reached = risk >= target
    if not reached.any() and (fallen := int((dynamics.common >= 1 - TIE).sum())):
        network.remarks.warn(
            f"{fallen:,} of {counted(network.size, 'agent')} are in default before any further shock. Systemic risk "
            "counts only what the network adds, so a target that is out of reach does not mean that the system is safe."
        )
    table = pl.DataFrame(
        {**groups.names, "reached": reached, "level": np.where(reached, level, np.nan), "systemic_risk": risk},
        nan_to_null=True,
    )
    chosen, risks = _few_defaults(trial, singles.shocks, target)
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

    Risk may fall as the level rises, since stress given at the start is no systemic risk. So a group that reaches the
    target nowhere on the grid may still do so at its peak. Under the differential rule it is concave, with one peak.
    """
    everyone, rows = np.arange(len(trial.solvers.dynamics.common), dtype=np.int32), np.arange(groups.count)

    def risks_at(levels: Floats, chosen: Ints) -> Floats:
        return trial.risks(at_levels(select(groups.shocks, chosen, everyone), levels[:, None]))

    def excess(levels: Floats, chosen: Ints) -> Floats:
        over = risks_at(levels, chosen) - target
        return np.where(over == 0, 1e-200, over)  # or the search would stop anywhere on a plateau

    best, risk = np.zeros(groups.count, np.int64), np.full(groups.count, -np.inf)
    for step, size in enumerate(_GRID):
        if len(chosen := rows[risk < target]):
            found = risks_at(np.full(len(chosen), size), chosen)
            best[chosen[found > risk[chosen]]], risk[chosen] = step, np.maximum(found, risk[chosen])
    level = _GRID[best]
    if len(chosen := rows[(risk < target) & (best > 0) & (best < len(_GRID) - 1)]):
        bracket = [_GRID[best[chosen] + side] for side in (-1, 0, 1)]
        peak = elementwise.find_minimum(
            lambda *at: -risks_at(*at),
            bracket,
            args=(chosen,),
            tolerances={"xatol": _AT_PEAK, "fatol": 1e-10},
            maxiter=200,
        )
        higher = -peak.f_x > risk[chosen]
        level[chosen[higher]], risk[chosen[higher]] = peak.x[higher], -peak.f_x[higher]
    below, dynamics = _GRID[best - 1], trial.solvers.dynamics
    if not isinstance(dynamics.rule, Differential) or dynamics.channels:
        weight = groups.shocks.matrix(len(everyone)) @ trial.solvers.aggregator.weight
        _look_between(risks_at, weight, target, _Found(below, level, risk))
    if len(chosen := rows[(risk >= target) & (level > ANY_SHOCK)]):
        bracket, exactly = [below[chosen], level[chosen]], {"xatol": ANY_SHOCK, "xrtol": 1e-9, "fatol": 0}
        root = elementwise.find_root(excess, bracket, args=(chosen,), tolerances=exactly)
        enough = root.f_bracket[1] > 0
        level[chosen[enough]], risk[chosen[enough]] = root.bracket[1][enough], target + root.f_bracket[1][enough]
    return level, risk


def _look_between(risks_at: Callable[[Floats, Ints], Floats], weight: Floats, target: float, found: _Found) -> None:
    """Where risk can jump, it may reach the target between two levels at which it does not.

    All stress together never falls as the level rises, so risk falls no faster than the group's own stress grows. That
    rules out most ranges of levels. The others are halved, and `found` takes any lower level that reaches the target.
    """
    least, groups = np.where(found.risk >= target, found.level, np.inf), indices(np.arange(len(weight)))
    ranges = _Ranges(groups, np.zeros(len(groups)), np.minimum(least, 1.0), risks_at(np.minimum(least, 1.0), groups))
    while True:
        width = ranges.high - ranges.low
        could_reach = ranges.risk + weight[ranges.group] * width >= target
        if not (is_open := could_reach & (ranges.high <= least[ranges.group]) & (width > _NARROWEST)).any():
            return
        upper = _Ranges._make(values[is_open] for values in ranges)
        middle = (upper.low + upper.high) / 2
        lower = upper._replace(high=middle, risk=risks_at(middle, upper.group))
        for group, low, level, risk in zip(*lower, strict=True):
            if risk >= target and level < least[group]:
                found.below[group], found.level[group], found.risk[group], least[group] = low, level, risk, level
        ranges = _Ranges._make(map(np.concatenate, zip(lower, upper._replace(low=middle), strict=True)))


def _few_defaults(trial: _Trial, singles: Rows, target: float) -> tuple[list[int], Floats | None]:
    """Greedily, from the best single and the best pair; then whoever is not needed is dropped. Not proven least."""
    if trial.of_defaults([[]])[0] >= target:
        return [], np.zeros(0)
    alone = trial.of_each(singles)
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
        effort=3,
        needs=(Need.EXPOSURES, Need.LIMIT),
        call=lambda _: partial(reverse, target=0.25),
        last_dates=1,
    )
]
