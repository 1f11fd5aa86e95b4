"""The tables of scenarios that were followed in full."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from knockon.engine.core.kernel import TIE, Floats, Ints, Mask, Rows
from knockon.engine.core.outcomes import Aggregator, shock_vector
from knockon.engine.many.ranking import Totals
from knockon.engine.one.history import Path
from knockon.models.applied import Applied
from knockon.models.attribution import Flows, arrivals, by_channel
from knockon.models.loans import loan_losses, passed_at_start
from knockon.models.network import Network
from knockon.models.shocks import Shocks
from knockon.results.measures.averages import identities
from knockon.results.measures.caveats import caveats
from knockon.results.measures.ratios import Capital, FollowedScenario, Losses, later_columns_last
from knockon.results.measures.summaries import NOT_THE_LIMIT, money_last, risk_columns, scenarios_table
from knockon.results.measures.weak_banks import WeakBanks
from knockon.running.run import Run
from knockon.scenarios.halting import firms_in_default
from knockon.scenarios.solving import apply_shocks, follow_all
from knockon.support.untyped import Sparse
from knockon.support.wording import Remarks, listed, quoted
from knockon.support.workers import Workers, spans

_ROWS_AT_ONCE = 200_000


def expect_stress(run: Run, scenarios: int) -> None:
    rows = scenarios * int(run.agents["layer"].is_in(run.layers).sum())
    remedy = "It lists every agent in every scenario. Give fewer scenarios, take one --date, or use rank."
    run.expect(f"Stressing with {scenarios:,} scenarios", {"agents": (rows, 14)}, remedy)


@dataclass(frozen=True)
class Followed:
    """One network's scenarios, each followed in full."""

    network: Network
    names: Sequence[str]
    paths: Sequence[Path]
    applied: Applied

    @staticmethod
    def of(network: Network, names: Sequence[str], paths: Sequence[Path], applied: Applied) -> "Followed":
        _tell_unfinished(network, names, paths, has_gains=bool((applied.stress.data < 0).any()))
        for path in paths:
            if path.status == "diverged":
                path.added = path.passed = np.full(network.size, np.nan)
        network.remarks.add(Remarks(caveats(network, paths, applied)))
        return Followed(network, names, paths, applied)

    def __iter__(self) -> Iterator[tuple[str, Path]]:
        return zip(self.names, self.paths, strict=True)

    def scenarios(self) -> pl.DataFrame:
        network, aggregator, paths = self.network, self.network.aggregator, self.paths
        status = pl.Series([path.status for path in paths])
        sums = np.array([aggregator.sums(path.added) for path in paths])
        sums[(status == "diverged").to_numpy()] = np.nan
        at_start = np.array([np.count_nonzero(path.initial >= 1 - TIE) for path in paths])
        totals = Totals(
            direct=np.array([(network.weight * path.initial).sum() for path in paths]),
            direct_loss=self.applied.direct @ network.buffer,
            direct_defaults=at_start,
            first_round=np.array([path.first_round for path in paths]),
            risks=aggregator.risks(sums),
            losses=aggregator.losses(sums),
            gross_loss=np.array([_gross_loss(aggregator, path) for path in paths]),
            defaults=np.array([np.count_nonzero(path.failed) for path in paths]) - at_start,
            converged=(status == "converged").to_numpy(),
        )
        table = scenarios_table(network, {"scenario": pl.Series(self.names, dtype=pl.String)}, totals, status)
        persistent = [None if path.last_default is None else path.last_default + 1 for path in paths]
        table = table.with_columns(
            defaults=pl.when(pl.col("status") != "diverged").then("defaults"),
            persistent_from=pl.Series(persistent, dtype=pl.Int64),
        ).pipe(money_last)
        if (stoppage := self.applied.stoppage) is None:
            return table
        return table.with_columns(
            output_lost=network.producers.output_lost(stoppage),
            firm_defaults=np.count_nonzero(firms_in_default(network, stoppage, paths), axis=1),
        )

    def agents(self, only: Ints | None = None) -> pl.DataFrame:
        """In parts, so that a register's figures are not all worked on at once."""
        network, tables = self.network, []
        for (name, path, direct, loans, assumed, growth), gross in zip(
            self._each_scenario(), gross_losses(network, self.paths, only), strict=True
        ):
            for span in spans(len(gross), _ROWS_AT_ONCE) or [slice(0, 0)]:
                rows = span if only is None else only[span]
                on_loans = sum((each[rows] for each in loans.values()), np.zeros(len(gross[span])))
                losses = Losses(direct[rows], on_loans, gross[span], None if growth is None else growth[rows])
                table = _agents_table(network, name, path, rows).hstack(self._capital.columns(rows, losses))
                table = table.with_columns(standing_columns(network, rows, assumed[rows]))
                tables.append(table if path.illiquid is None else _with_cause(table, path.illiquid[rows]))
        table = later_columns_last(pl.concat(tables))
        if (stoppage := self.applied.stoppage) is None:
            return table
        lost = [network.producers.of_agents(each)[slice(None) if only is None else only] for each in stoppage.lost]
        return table.with_columns(pl.Series("output_lost", np.concatenate(lost), nan_to_null=True))

    def ratios(self, agents: pl.DataFrame, only: Ints | None = None, others: bool = False) -> pl.DataFrame | None:
        """From what `agents` gave for the same rows. With `others`, without those that are assumed to default."""
        return self._capital.ratios(agents, slice(None) if only is None else only, self.weak_banks, others)

    def waterfall(
        self, only: Ints | None = None, scenario: str | None = None, others: bool = False
    ) -> pl.DataFrame | None:
        chosen = (
            followed._replace(apart=followed.apart & others)
            for followed in self._each_scenario()
            if followed.path.status != "diverged" and scenario in (None, followed.name)
        )
        return self._capital.waterfall(chosen, slice(None) if only is None else only)

    @property
    def assumes_a_bank_defaults(self) -> bool:
        assumed = self.applied.assumed.nonzero()[1]
        return bool(np.isfinite(self._capital.levels.minimum[assumed[~self.network.failed[assumed]]]).any())

    @cached_property
    def weak_banks(self) -> pl.DataFrame | None:
        if (weak := WeakBanks.of(self.network)) is None:
            return None
        return pl.concat(
            weak.table(name, weak.losses(self.applied, row, self._passed_at_start, path))
            for row, (name, path) in enumerate(self)
        )

    @cached_property
    def _capital(self) -> Capital:
        return Capital.of(self.network)

    @cached_property
    def _passed_at_start(self) -> Sparse:
        return passed_at_start(self.network, self.applied.stress)

    @cached_property
    def _loan_losses(self) -> dict[str, Rows]:
        """For each layer of debtors, scenarios × creditors."""
        return loan_losses(self.network, self._passed_at_start)

    def _each_scenario(self) -> Iterator[FollowedScenario]:
        """Those that are assumed to default are apart."""
        network, direct, assumed = self.network, Rows.of(self.applied.direct), Rows.of(self.applied.assumed)
        for row, (name, path) in enumerate(self):
            loans = {layer: shock_vector(each, row, network.size) for layer, each in self._loan_losses.items()}
            own = shock_vector(direct, row, network.size) * network.buffer
            is_assumed = shock_vector(assumed, row, network.size) > 0
            yield FollowedScenario(name, path, own, loans, is_assumed, self.applied.growth_in(row))

    def rounds(self) -> pl.DataFrame:
        return pl.concat(_rounds_table(self.network, name, path) for name, path in self).fill_nan(None)

    def channels(self, only: str | None = None) -> pl.DataFrame:
        chosen = [(name, path) for name, path in self if path.status != "diverged" and only in (None, name)]
        return channels_table(self.network, chosen)


def gross_losses(network: Network, paths: Sequence[Path], only: Ints | None = None) -> Iterator[Floats]:
    """For each scenario, its `arrivals` in money."""
    rows = slice(None) if only is None else only
    for path, arriving in zip(paths, arrivals(network, paths, only), strict=True):
        yield np.where(np.isnan(path.added[rows]), np.nan, network.buffer[rows] * arriving)


def standing_columns(network: Network, rows: Ints | slice, assumed: Mask) -> list[pl.Series]:
    """For `agents`: what was so before anything spread."""
    columns = [pl.Series("assumed_default", assumed & ~network.failed[rows])]
    return (
        columns if network.baseline is None else [*columns, pl.Series("baseline_stress", network.baseline.stress[rows])]
    )


def _gross_loss(aggregator: Aggregator, path: Path) -> float:
    on_sales = 0.0 if path.by_sales is None else (aggregator.buffer * path.by_sales).sum()
    return float((aggregator.onward * path.passed).sum() + on_sales)


def _with_cause(agents: pl.DataFrame, illiquid: Mask) -> pl.DataFrame:
    return agents.with_columns(pl.col("defaulted") | pl.Series(illiquid), cause=cause_of("defaulted", illiquid))


def cause_of(defaulted: str, illiquid: Mask) -> pl.Expr:
    """Want of cash, or else of capital."""
    return pl.when(pl.Series(illiquid)).then(pl.lit("illiquid")).when(defaulted).then(pl.lit("insolvent"))


def channels_table(network: Network, paths: Sequence[tuple[str, Path]]) -> pl.DataFrame:
    rows = [
        (name, layer, channel, *sums, side)
        for name, path in paths
        for layer, channel, side, sums in by_channel(network, Flows.of(network, path), (network.weight, network.buffer))
    ]
    texts, figures = (
        dict.fromkeys(("scenario", "layer", "channel"), pl.String),
        dict.fromkeys(("risk", "loss"), pl.Float64),
    )
    return pl.DataFrame(rows, {**texts, **figures, "side": pl.String}, orient="row")


def follow_shocks(shocks: Shocks, network: Network, workers: Workers, listing: bool = True) -> Followed:
    """Its network has the holdings at their shocked prices."""
    return follow_applied(
        shocks.priced(network), shocks.names, apply_shocks(shocks, network, workers), workers, listing
    )


def follow_applied(
    network: Network,
    names: Sequence[str],
    applied: Applied,
    workers: Workers,
    listing: bool,
    watching: Aggregator | None = None,
) -> Followed:
    return Followed.of(
        network, names, follow_all(network, applied.stress, workers, listing, watching, applied.income), applied
    )


def _tell_unfinished(network: Network, names: Sequence[str], paths: Sequence[Path], has_gains: bool) -> None:
    problems = {
        "diverged": "Gains grow without limit in {}, so there are no figures. Use --rounds, or a --recovery above 0.",
        "stopped": "Gains and losses still swing in {}. The figures are those of the last round listed, not a limit.",
        "converged": "In {}, some defaults come later than the rounds listed. The final figures do include them.",
    }
    if not has_gains:
        problems["stopped"] = NOT_THE_LIMIT
    for status, problem in problems.items():
        named = [quoted(n) for n, p in zip(names, paths, strict=True) if p.status == status and p.last_default is None]
        if named and (status != "stopped" or network.model.rounds is None):
            network.remarks.warn(problem.format(listed(named, most=5)))


def _agents_table(network: Network, scenario: str, path: Path, rows: Ints | slice) -> pl.DataFrame:
    stress = np.minimum(path.initial[rows] + path.added[rows], 1.0)
    stress[stress >= 1 - TIE] = 1.0
    initial, stress = (network.with_baseline(each, rows) for each in (path.initial[rows], stress))
    figures = {"initial": initial, "stress": stress, "loss": network.buffer[rows] * path.added[rows]}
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
    risks, losses = network.aggregator.risks(sums), network.aggregator.losses(sums)
    new = np.array([round_.new_defaults if round_.number else 0 for round_ in path.rounds])
    transient = [path.last_default is None or round_.number <= path.last_default for round_ in path.rounds]
    return pl.DataFrame(
        {
            "scenario": [scenario] * len(new),
            "round": [round_.number for round_ in path.rounds],
            "systemic_risk": risks.sum(axis=1),
            **risk_columns(network, risks),
            "loss": losses.sum(axis=1),
            "new_defaults": new,
            "defaults": new.cumsum(),
            "spectral_radius": [round_.radius for round_ in path.rounds],
            "phase": ["transient" if early else "persistent" for early in transient],
        }
    )
