"""Who is hurt by this shock?"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import polars as pl

from knockon.analyses.measures import risk_columns, scenarios_table, summary_table
from knockon.analyses.picture import draw_later
from knockon.analyses.result import Result
from knockon.analyses.run import Data, Options, Run, stack_dates, start
from knockon.engine.kernel import TIE, Rows, Sparse
from knockon.engine.outcomes import Meter, scenario_count, scenario_range, shock_vector
from knockon.engine.path import Path, follow
from knockon.engine.ranking import Dynamics
from knockon.engine.workers import Workers, spans
from knockon.models.network import Network
from knockon.models.shocks import Shocks, Sized, tell_idle
from knockon.system.selection import Who
from knockon.wording import listed, quoted


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class StressResult(Result):
    command = "stress"
    scenarios: pl.DataFrame
    agents: pl.DataFrame
    rounds: pl.DataFrame
    summary: pl.DataFrame


def stress(
    system: Data,
    *,
    default: Who | None = None,
    shock: Sized | None = None,
    asset_shock: Sized | None = None,
    scenarios: Any = None,
    **options: Unpack[Options],
) -> StressResult:
    """Follow a shock through the network, round by round and to its limit.

    Args:
        system: A System, or a path to load one from.
        default: Who defaults: an id, `column=value`, `all`, or a list of those.
        shock: Shares of the buffer lost, as `"WHO:0.3"`, a list of those, or a dict.
        asset_shock: Shares lost of the assets outside the network, in the same forms.
        scenarios: A file or frame with the columns `scenario`, `who` and `stress`.
        **options: The model, its options, and where to run; see docs/python.md.
    """
    with start(system, options) as run:
        shocks = Shocks.parse(default, shock, asset_shock, scenarios, run.remarks)
        shocks.check(run.agents)
        expect_stress(run, len(shocks.names))
        parts = run.over_dates(_stress_date, (shocks, run.dates[-1]))
        tell_idle([part.output["idle"] for part in parts], run.dates, run.remarks)
        tables = {name: stack_dates(parts, name) for name in StressResult._table_names()}
        record = run.record(inputs=shocks.inputs, **shocks.describe())
        return StressResult(**tables, _record=record, _draw=parts[-1].output["draw"])


def expect_stress(run: Run, scenarios: int) -> None:
    rows = scenarios * int(run.agents["layer"].is_in(run.layers).sum())
    remedy = "It lists every agent in every scenario. Give fewer scenarios, take one --date, or use rank."
    run.expect(f"Stressing with {scenarios:,} scenarios", {"agents": (rows, 6)}, remedy)


def _stress_date(network: Network, settings: tuple[Shocks, Any], workers: Workers) -> dict[str, Any]:
    shocks, last_date = settings
    matrix, idle = shocks.matrix(network)
    tables = stress_tables(network, shocks.names, follow_all(network, matrix, workers))
    return {**tables, "idle": idle, "draw": draw_later(network) if network.date == last_date else None}


def follow_all(network: Network, shocks: Sparse, workers: Workers) -> list[Path]:
    rows = Rows.of(shocks)
    blocks = [scenario_range(rows, span) for span in spans(shocks.shape[0], 8 if network.size < 5000 else 1)]
    parts = workers.map(_follow_block, (network.dynamics, network.meter), blocks, "Scenarios")
    return [path for part in parts for path in part]


def _follow_block(shared: tuple[Dynamics, Meter], shocks: Rows) -> list[Path]:
    dynamics, meter = shared
    return [
        follow(dynamics, shock_vector(shocks, row, len(meter.cell)), meter) for row in range(scenario_count(shocks))
    ]


def stress_tables(network: Network, names: Sequence[str], paths: Sequence[Path]) -> dict[str, pl.DataFrame]:
    _tell_unfinished(network, names, paths)
    for path in paths:
        if path.status == "diverged":
            path.added = np.full(network.size, np.nan)
    failing = [(path.initial + path.added >= 1 - TIE) & (path.initial < 1 - TIE) for path in paths]
    scenarios = scenarios_table(
        network,
        {"scenario": pl.Series(names, dtype=pl.String)},
        np.array([(network.weight * path.initial).sum() for path in paths]),
        np.array([path.first_round for path in paths]),
        np.array([network.meter.read(path.added) + 0 * path.added[0] for path in paths]),
        pl.Series(
            [None if p.status == "diverged" else int(f.sum()) for p, f in zip(paths, failing, strict=True)],
            dtype=pl.Int64,
        ),
        [path.status for path in paths],
    )
    persistent = [None if path.last_default is None else path.last_default + 1 for path in paths]
    return {
        "scenarios": scenarios.with_columns(persistent_from=pl.Series(persistent, dtype=pl.Int64)),
        "agents": pl.concat(_agents_table(network, name, path) for name, path in zip(names, paths, strict=True)),
        "rounds": pl.concat(_rounds_table(network, name, path) for name, path in zip(names, paths, strict=True)),
        "summary": summary_table(network),
    }


def _tell_unfinished(network: Network, names: Sequence[str], paths: Sequence[Path]) -> None:
    problems = {
        "diverged": "Gains grow without limit in {}, so there are no figures. Use --rounds, or a --recovery above 0.",
        "stopped": "Gains and losses still swing in {}. The figures are those of the last round listed, not a limit.",
        "converged": "In {}, some defaults come later than the rounds listed. The final figures do include them.",
    }
    for status, problem in problems.items():
        named = [quoted(n) for n, p in zip(names, paths, strict=True) if p.status == status and p.last_default is None]
        if named and (status != "stopped" or network.model.rounds is None):
            network.remarks.warn(problem.format(listed(named, most=5)))


def _agents_table(network: Network, scenario: str, path: Path) -> pl.DataFrame:
    stress = np.minimum(path.initial + path.added, 1.0)
    stress[stress >= 1 - TIE] = 1.0
    figures = {"initial": path.initial, "stress": stress, "loss": network.buffer * path.added}
    known = network.agents.select(name for name in ("id", "name", "layer") if name in network.agents.columns)
    return pl.DataFrame({**known.to_dict(), **figures, "default_round": path.default_round}, nan_to_null=True).select(
        pl.lit(scenario).alias("scenario"),
        pl.exclude("default_round"),
        defaulted=pl.col("stress") == 1,
        default_round=pl.when(pl.col("default_round") >= 0).then("default_round"),
    )


def _rounds_table(network: Network, scenario: str, path: Path) -> pl.DataFrame:
    readings = np.array([round_.readings for round_ in path.rounds])
    new = np.array([round_.new_defaults if round_.number else 0 for round_ in path.rounds])
    transient = [path.last_default is None or round_.number <= path.last_default for round_ in path.rounds]
    return pl.DataFrame(
        {
            "scenario": [scenario] * len(new),
            "round": [round_.number for round_ in path.rounds],
            "systemic_risk": readings[:, :-1].sum(axis=1),
            **risk_columns(network, readings),
            "loss": readings[:, -1],
            "new_defaults": new,
            "defaults": new.cumsum(),
            "spectral_radius": [round_.radius for round_ in path.rounds],
            "phase": ["transient" if early else "persistent" for early in transient],
        }
    )
