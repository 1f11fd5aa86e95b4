"""Scenarios followed in full, and their tables."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from knockon.engine.core.kernel import TIE, Ints, Rows
from knockon.engine.core.outcomes import Aggregator, scenario_count, scenario_range, shock_vector
from knockon.engine.one.dynamics import Dynamics
from knockon.engine.one.path import Path, follow
from knockon.models.channels import risk_by_channel
from knockon.models.network import Network
from knockon.running.averages import identities
from knockon.running.measures import risk_columns, scenarios_table
from knockon.running.run import Run
from knockon.support.untyped import Sparse
from knockon.support.wording import listed, quoted
from knockon.support.workers import Workers, spans


def expect_stress(run: Run, scenarios: int) -> None:
    rows = scenarios * int(run.agents["layer"].is_in(run.layers).sum())
    remedy = "It lists every agent in every scenario. Give fewer scenarios, take one --date, or use rank."
    run.expect(f"Stressing with {scenarios:,} scenarios", {"agents": (rows, 6)}, remedy)


@dataclass(frozen=True)
class Followed:
    """One network's scenarios, each followed in full."""

    network: Network
    names: Sequence[str]
    paths: Sequence[Path]

    @staticmethod
    def of(network: Network, names: Sequence[str], paths: Sequence[Path]) -> "Followed":
        _tell_unfinished(network, names, paths)
        for path in paths:
            if path.status == "diverged":
                path.added = np.full(network.size, np.nan)
        return Followed(network, names, paths)

    def __iter__(self) -> Iterator[tuple[str, Path]]:
        return zip(self.names, self.paths, strict=True)

    def scenarios(self) -> pl.DataFrame:
        network, paths = self.network, self.paths
        sums, defaults = np.full((len(paths), network.aggregator.width), np.nan), list[int | None]()
        for row, path in enumerate(paths):
            if path.status == "diverged":
                defaults.append(None)
            else:
                sums[row] = network.aggregator.sums(path.added)
                defaults.append(int(((path.initial + path.added >= 1 - TIE) & (path.initial < 1 - TIE)).sum()))
        table = scenarios_table(
            network,
            {"scenario": pl.Series(self.names, dtype=pl.String)},
            np.array([(network.weight * path.initial).sum() for path in paths]),
            np.array([path.first_round for path in paths]),
            sums,
            pl.Series(defaults, dtype=pl.Int64),
            pl.Series([path.status for path in paths]),
        )
        persistent = [None if path.last_default is None else path.last_default + 1 for path in paths]
        return table.with_columns(persistent_from=pl.Series(persistent, dtype=pl.Int64))

    def agents(self, only: Ints | None = None) -> pl.DataFrame:
        return pl.concat(_agents_table(self.network, *named, slice(None) if only is None else only) for named in self)

    def rounds(self) -> pl.DataFrame:
        return pl.concat(_rounds_table(self.network, name, path) for name, path in self).fill_nan(None)

    def channels(self) -> pl.DataFrame:
        bounded = [(name, path) for name, path in self if path.status != "diverged"]
        rows = [(name, *row) for name, path in bounded for row in risk_by_channel(self.network, path)]
        kinds = {"scenario": pl.String, "layer": pl.String, "channel": pl.String, "risk": pl.Float64}
        return pl.DataFrame(rows, kinds, orient="row")


def follow_all(network: Network, shocks: Sparse, workers: Workers, listing: bool = True) -> list[Path]:
    rows = Rows.of(shocks)
    blocks = [scenario_range(rows, span) for span in spans(shocks.shape[0], 8 if network.size < 5000 else 1)]
    parts = workers.map(_follow_block, (network.dynamics, network.aggregator, listing), blocks, "Scenarios")
    return [path for part in parts for path in part]


def _follow_block(shared: tuple[Dynamics, Aggregator, bool], shocks: Rows) -> list[Path]:
    dynamics, aggregator, listing = shared
    vectors = (shock_vector(shocks, row, len(aggregator.cell)) for row in range(scenario_count(shocks)))
    return [follow(dynamics, vector, aggregator, listing) for vector in vectors]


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


def _agents_table(network: Network, scenario: str, path: Path, rows: Ints | slice) -> pl.DataFrame:
    stress = np.minimum(path.initial[rows] + path.added[rows], 1.0)
    stress[stress >= 1 - TIE] = 1.0
    figures = {"initial": path.initial[rows], "stress": stress, "loss": network.buffer[rows] * path.added[rows]}
    if (books := network.dynamics.books) is not None:
        figures |= {"owes": books.owes[rows], "pays": books.owes[rows] * (1 - path.passed[rows])}
    known = identities(network.agents)[rows].to_dict()
    return pl.DataFrame(
        {**known, **figures, "default_round": path.default_round[rows].astype(np.int32)}, nan_to_null=True
    ).select(
        pl.lit(scenario).alias("scenario"),
        pl.exclude("default_round"),
        defaulted=pl.col("stress") == 1,
        default_round=pl.when(pl.col("default_round") >= 0).then("default_round"),
    )


def _rounds_table(network: Network, scenario: str, path: Path) -> pl.DataFrame:
    sums = np.array([round_.sums for round_ in path.rounds])
    new = np.array([round_.new_defaults if round_.number else 0 for round_ in path.rounds])
    transient = [path.last_default is None or round_.number <= path.last_default for round_ in path.rounds]
    return pl.DataFrame(
        {
            "scenario": [scenario] * len(new),
            "round": [round_.number for round_ in path.rounds],
            "systemic_risk": sums[:, :-1].sum(axis=1),
            **risk_columns(network, sums),
            "loss": sums[:, -1],
            "new_defaults": new,
            "defaults": new.cumsum(),
            "spectral_radius": [round_.radius for round_ in path.rounds],
            "phase": ["transient" if early else "persistent" for early in transient],
        }
    )
