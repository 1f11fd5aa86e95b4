"""Where are the tipping points?"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Unpack

import numpy as np
import polars as pl
from scipy import sparse

from knockon.engine.core.kernel import Floats, Ints, Rows
from knockon.engine.core.outcomes import scenario_range
from knockon.engine.decisions.curves import Curve
from knockon.engine.decisions.curves import curves as exact_curves
from knockon.engine.many.prepared import Prepared
from knockon.engine.many.ranking import run_scenarios
from knockon.files.load import Data
from knockon.models.choices import name_in_words
from knockon.models.network import Network
from knockon.results.measures.averages import identities
from knockon.results.measures.groups import Groups, at_levels
from knockon.results.measures.summaries import risk_columns, summary_table
from knockon.results.result import Result
from knockon.running.options import SaleOptions
from knockon.running.run import start
from knockon.running.steps import Need, Step
from knockon.scenarios.ranking import RankedShocks
from knockon.support.kinds import Column, Count, Prices, Who
from knockon.support.options import parses_options
from knockon.support.workers import Workers, spans
from knockon.system.schema import BANK

BANKS_ALONE = "critical points are sought for the banks alone"
_JUST_ABOVE_ZERO = 1e-9
_MOST_LISTED = 200_000
_MOST_SHOCKS = 30_000_000  # groups' members × levels, at one time


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SweepResult(Result):
    command = "sweep"
    curves: pl.DataFrame
    critical_points: pl.DataFrame
    without_feedback: pl.DataFrame | None = None
    gaps: pl.DataFrame | None = None
    summary: pl.DataFrame


class _Line(NamedTuple):
    levels: Floats
    risks: Floats
    amplification: Floats


@parses_options
def sweep(
    system: Data,
    *,
    by: Column = "sector",
    only: Who | None = None,
    steps: Count = 100,
    price_shock: Prices | None = None,
    **options: Unpack[SaleOptions],
) -> SweepResult:
    """Where are the tipping points?

    Raises each group's starting stress from 0 to 1, and finds the exact levels at which agents default.

    Args:
        by: Shock groups that share a value in this column.
        only: Shock only these.
        steps: Steps of the grid from 0 to 1. Kinks are added to it.
        price_shock: As for `rank`.
    """
    with start(system, options, SaleOptions) as run:
        ranked_shocks = RankedShocks.of(run, by, only, 1.0, price_shock)
        run.workers.advise("take fewer groups with --only")
        rows = ranked_shocks.selection.count(run) * (steps + 1)
        run.expect(f"A sweep of {rows:,} points", {"curves": (2 * rows, 8)}, "Use fewer --steps or groups.")
        result = run.over_dates(partial(_sweep_date, ranked_shocks, np.linspace(0, 1, steps + 1)))
        return run.finish(result, **ranked_shocks.describe(), steps=steps)


def _sweep_date(ranked_shocks: RankedShocks, grid: Floats, network: Network, workers: Workers) -> SweepResult:
    network, groups = ranked_shocks.on(network)
    exact = _exact(network, groups, grid, workers)
    result = SweepResult(
        curves=_curves_table(network, groups, exact, grid, workers),
        critical_points=_critical_points(network, groups, exact or []),
        summary=summary_table(network),
    )
    if (one_way := network.without_feedback()) is None:
        return result
    without = _curves_table(one_way, groups, _exact(one_way, groups, grid, workers), grid, workers)
    return replace(
        result, without_feedback=without, gaps=_gaps(result.curves, without, f"risk_{network.layers[0]}", grid)
    )


def _gaps(curves: pl.DataFrame, without: pl.DataFrame, risk: str, grid: Floats) -> pl.DataFrame:
    """On the grid, since the two curves have different kinks."""
    keys = ["scenario", "level"]
    both = curves.filter(pl.col("level").is_in(grid.tolist())).select(*keys, with_feedback=risk)
    both = both.join(without.select(*keys, without_feedback=risk), on=keys, maintain_order="left")
    base = pl.col("without_feedback")
    return both.with_columns(increase_percent=pl.when(base > 0).then(100 * (pl.col("with_feedback") / base - 1)))


def _exact(network: Network, groups: Groups, grid: Floats, workers: Workers) -> list[Curve] | None:
    dynamics, grid_alone = network.dynamics, "so the sweep uses the grid alone and finds no critical points"
    if not dynamics.is_differential_limit:
        why = (
            "With --rounds, kinks are not traced"
            if dynamics.rounds
            else f"{name_in_words(network.model)} is not piecewise linear"
        )
        network.remarks.warn(f"{why}, {grid_alone}.")
        return None
    if dynamics.channels:
        why = "fire sales" if network.model.fire_sales else "a run"
        network.remarks.warn(f"With {why} the risk is not piecewise linear, {grid_alone}.")
        return None
    found = exact_curves(dynamics, groups.shocks, network.aggregator, grid, workers)
    if found is None:
        why = "has too many links among firms" if dynamics.split.linked.any() else "is too large or too near critical"
        network.remarks.warn(f"The network {why} to follow every kink, {grid_alone}.")
    elif not all(curve.has_every_kink for curve in found):
        network.remarks.note(
            f"The network is too large to trace each firm's default, so {BANKS_ALONE}. Each point of the curves "
            "allows for all defaults. Amplification is the mean slope over the next small step."
        )
    elif sum(len(curve.fallen) for curve in found) > _MOST_LISTED:
        network.remarks.note(
            f"There are over {_MOST_LISTED:,} critical points, so those of the shocked group's own members are not "
            "listed, unless they are banks. The curves allow for them all."
        )
        member_of, is_bank = _member_of(network, groups), network.inside(BANK)
        for group, curve in enumerate(found):
            listed = (member_of[curve.fallen] != group) | is_bank[curve.fallen]
            found[group] = curve._replace(fallen=curve.fallen[listed], fallen_at=curve.fallen_at[listed])
    return found


def _member_of(network: Network, groups: Groups) -> Ints:
    member_of = np.full(network.size, -1)
    member_of[groups.shocks.columns] = np.repeat(np.arange(groups.count), np.diff(groups.shocks.starts))
    return member_of


def _curves_table(
    network: Network, groups: Groups, exact: list[Curve] | None, grid: Floats, workers: Workers
) -> pl.DataFrame:
    """Amplification is the slope of the first layer's risk, which is that of banks wherever there are any."""
    dynamics = network.dynamics
    at_zero = np.zeros(len(network.layers))
    if dynamics.common.any() and exact is not None:
        at_zero = run_scenarios(
            dynamics, Rows.of(sparse.csr_array((1, network.size))), network.aggregator, workers
        ).risks[0]
    if exact is None:
        workers.advise("use fewer --steps")
        found = _on_grid(network, groups, grid, workers).reshape(groups.count, len(grid), len(network.layers))
        slopes = np.diff(found[..., 0]) / np.diff(grid)
        lines = [_Line(grid, risks, np.append(slope, slope[-1])) for risks, slope in zip(found, slopes, strict=True)]
    else:
        lines = [_line(curve, grid, at_zero) for curve in exact]
    lines = lines or [_Line(np.zeros(0), np.zeros((0, len(network.layers))), np.zeros(0))]
    levels, by_layer, amplification = (np.concatenate(part) for part in zip(*lines, strict=True))
    scenario = groups.names["scenario"].gather(np.repeat(np.arange(len(lines)), [len(line.levels) for line in lines]))
    risks = risk_columns(network, by_layer)
    columns = {
        "scenario": scenario,
        "level": levels,
        "systemic_risk": sum(risks.values()),
        **risks,
        "amplification": amplification,
    }
    return pl.DataFrame(columns, nan_to_null=True)


def _on_grid(network: Network, groups: Groups, grid: Floats, workers: Workers) -> Floats:
    """Each layer's risk, for each group and level. On a register, all those shocks together would fill the memory."""
    dynamics, aggregator, members = network.dynamics, network.aggregator, groups.shocks
    if len(members.values) * len(grid) <= _MOST_SHOCKS:
        return run_scenarios(dynamics, at_levels(members, np.tile(grid, (groups.count, 1))), aggregator, workers).risks
    solvers = Prepared.of(dynamics, aggregator, np.sort(members.columns), groups.count * len(grid), workers)
    parts = [
        (group, span)
        for group, size in enumerate(np.diff(members.starts).tolist())
        for span in spans(len(grid), _MOST_SHOCKS // (8 * size + 1) + 1)
    ]
    return np.vstack(list(workers.map(_risks_at, (solvers.for_tasks(), members, grid), parts, "Levels")))


def _risks_at(shared: tuple[Prepared, Rows, Floats], part: tuple[int, slice]) -> Floats:
    (solvers, members, grid), (group, span) = shared, part
    shocks = at_levels(scenario_range(members, slice(group, group + 1)), grid[None, span])
    return solvers.aggregator.risks(solvers.solve(shocks)[0].sums)


def _line(curve: Curve, grid: Floats, at_zero: Floats) -> _Line:
    jumps = np.abs(curve.risks[0] - at_zero).max() > 1e-12
    levels = np.unique(np.concatenate([grid, curve.fallen_at, [_JUST_ABOVE_ZERO] if jumps else []]))
    risks, slopes = curve.at(levels)
    if jumps:
        risks[0], slopes[0] = at_zero, np.nan
    return _Line(levels, np.maximum(risks, 0.0), slopes[:, 0])


def _critical_points(network: Network, groups: Groups, curves: list[Curve]) -> pl.DataFrame:
    fallen = np.concatenate([np.zeros(0, int), *(curve.fallen for curve in curves)])
    group = np.repeat(np.arange(len(curves)), [len(curve.fallen) for curve in curves])
    levels = np.concatenate([np.zeros(0), *(curve.fallen_at for curve in curves)])
    who = identities(network.agents)[fallen].to_dict()
    columns = {
        "scenario": groups.names["scenario"].gather(group),
        "level": levels,
        **who,
        "shocked": _member_of(network, groups)[fallen] == group,
    }
    return pl.DataFrame(columns).sort("level", "scenario", "id")


STUDY = [Step(effort=3, needs=(Need.EXPOSURES, Need.SECTORS), call=lambda _: partial(sweep, steps=20))]
