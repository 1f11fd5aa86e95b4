"""The live page's figures. It keeps one network's solvers ready, and gives for each shock what `stress` would."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
import polars as pl

from knockon.engine.core.graph import places, select
from knockon.engine.core.kernel import TIE, Floats, Ints, Mask, Rows, indices
from knockon.engine.core.outcomes import Aggregator
from knockon.engine.many.prepared import Prepared
from knockon.engine.one.history import Path
from knockon.files.load import Data
from knockon.models.applied import Applied
from knockon.models.attribution import arrivals
from knockon.models.choices import is_differential
from knockon.models.loans import loans_at_stake, passed_at_start
from knockon.models.network import Network
from knockon.models.shocks import Shocks
from knockon.results.measures.averages import identities
from knockon.results.measures.ratios import Capital, Losses
from knockon.results.measures.summaries import warn_if_unstable
from knockon.results.measures.weak_banks import WeakBanks
from knockon.results.measures.what_if import Ending
from knockon.results.result import Start
from knockon.running.dates import Dated, tell_unmatched
from knockon.running.options import SupplyOptions
from knockon.running.run import start
from knockon.scenarios.in_full import Followed, follow_applied, standing_columns
from knockon.scenarios.solving import apply_shocks, follow_all
from knockon.support.errors import OptionError
from knockon.support.kinds import Amounts, Pairs
from knockon.support.options import ShockKeys
from knockon.support.untyped import Json, Sparse
from knockon.support.wording import Remarks
from knockon.support.workers import Workers
from knockon.system.contents import Contents
from knockon.system.selection import as_who
from knockon.system.table import Table

ALL_WATCHED = 3000  # agents
_OTHERS_WATCHED = 30
_EXPECTED_SHOCKS = 1000


class Answer(NamedTuple):
    applied: Applied
    systemic_risk: float
    losses: Floats  # by layer, and capped at the buffers
    direct_defaults: int
    defaults: int
    is_limit: bool
    agents: pl.DataFrame  # the watched ones, with the columns of `stress`
    ratios: pl.DataFrame | None
    other_ratios: pl.DataFrame | None  # without those that are assumed to default, if there are any
    weak_banks: pl.DataFrame | None
    output_lost: float | None  # if any can be
    warnings: Sequence[str] = ()  # about this shock


class _End(NamedTuple):
    sums: Floats
    at_default: int
    is_limit: bool
    arriving: Floats  # at each watched agent, and not capped
    failed: Mask  # of those, at least each that fails with stress below 1
    path: Path | None = None  # if it was followed in full


@dataclass(frozen=True)
class LiveNetwork:
    contents: Contents
    network: Network
    options: Json  # as a result has them
    warnings: list[str]
    start: Start

    @staticmethod
    def of(system: Data, options: SupplyOptions, add_capital: Amounts | None, exposure: Pairs | None) -> "LiveNetwork":
        """At the last of the dates that the options choose."""
        with start(system, options, SupplyOptions) as run:
            run.check_model()
            run.snapshots = run.snapshots[-1:]
            run.expect("Exploring", {}, "Choose fewer layers with --layers.")
            run.amend(add_capital, exposure)
            network = run.network(run.snapshots[-1])
            tell_unmatched([Dated(network.date, None, run.remarks, unmatched=network.unmatched)], run.remarks)
            live = LiveNetwork(
                run.contents,
                network,
                run.record({}).options,
                run.remarks.warnings,
                run.starts.get(network.date, Start()),
            )
            _ = live.solvers, live.among, live.known, live.capital, live.counts_funding, live.loans
            if not live.is_unstable:  # which has an alert of its own
                warn_if_unstable(network)
            run.remarks.add(network.remarks)
            return live

    @property
    def unit(self) -> str | None:
        return self.options.get("unit")

    @property
    def is_unstable(self) -> bool:
        return is_differential(self.network.model) and not self.network.dynamics.spectrum.stable

    @cached_property
    def counts_funding(self) -> bool:
        """Whether withdrawn funding is among its losses."""
        return bool(self.network.as_losses.funding.any())

    @cached_property
    def capital(self) -> Capital:
        return Capital.of(self.network)

    @cached_property
    def weak(self) -> WeakBanks | None:
        return WeakBanks.of(self.network)

    @cached_property
    def loans(self) -> Sparse:
        """Debtors that are no banks × the watched."""
        return loans_at_stake(self.network, creditors=self.watched)

    @cached_property
    def main_layer(self) -> str:
        """The banks, if there are any."""
        return next(iter(self.network.columns))

    @cached_property
    def watched(self) -> Ints:
        """Those whose own stress an answer gives: the banks, and of a large system the others that matter most."""
        network = self.network
        if network.size <= ALL_WATCHED:
            return indices(np.arange(network.size))
        is_watched = np.any(
            [network.inside(layer) for layer in (self.main_layer, *self.capital.levels.supervised)], axis=0
        )
        others = [
            np.argsort(-size * ~is_watched)[:_OTHERS_WATCHED] for size in (network.weight, network.aggregator.onward)
        ]
        is_watched[np.concatenate(others)] = True
        return indices(np.flatnonzero(is_watched))

    @cached_property
    def aggregator(self) -> Aggregator:
        return self.network.aggregator.watching(self.watched)

    @cached_property
    def known(self) -> pl.DataFrame:
        return identities(self.network.agents)[self.watched]

    @cached_property
    def among(self) -> Rows:
        """Whom each watched agent hits, among the others."""
        return select(self.network.dynamics.split.graph.hits, self.watched, places(self.watched, self.network.size))

    @cached_property
    def solvers(self) -> list[Prepared]:
        """The first gives the sums, and the last all that reaches the watched, even those that are sure to fall.

        There are none for clearing, fire sales and runs, whose solvers in bulk take only some shocks.
        """
        dynamics, everyone = self.network.dynamics, indices(np.arange(self.network.size))
        if dynamics.books is not None or dynamics.channels:
            return []
        aggregators = [self.aggregator]
        if self.is_unstable or dynamics.common.any():
            aggregators.append(self.network.aggregator.watching(self.watched, alone=True))
        return [Prepared.of(dynamics, each, everyone, _EXPECTED_SHOCKS, Workers()) for each in aggregators]

    @cached_property
    def _with_producers(self) -> Network:
        """Made when output is first lost, so that a fault in supplies stops no other scenario."""
        network = self.network.shared()
        _ = network.producers
        return network

    def _network_for(self, shocks: Shocks) -> Network:
        """With remarks of its own."""
        return (self._with_producers if shocks.may_cost_output(self.network) else self.network).shared()

    def applied(self, given: ShockKeys, workers: Workers, must_match: bool = True) -> tuple[Applied, list[str]]:
        """The `scenarios` that are given are the checked rows of one. The warnings are those that it brings."""
        network, shocks = self.network, replace(Shocks.parse(given), table=cast(Table | None, given.get("scenarios")))
        if not network.model.run:
            shocks.require_any()
        has_gains = (
            shocks.table is not None and (shocks.table.frame.get_column("stress", default=pl.Series([0])) < 0).any()
        )
        if has_gains or any(each.size < 0 for each in shocks.flags if each.option == "shock"):
            raise OptionError(
                "A shock below 0 is a gain that travels, which this page does not take. Use knockon stress."
            )
        own = self._network_for(shocks)
        applied = apply_shocks(shocks, own, workers)
        if own.unmatched and must_match:  # only now, since the check costs more than the answer
            shocks.check(network.snapshot.agents, self.contents)
            tell_unmatched([Dated(network.date, None, Remarks(), unmatched=own.unmatched)], Remarks())
        return applied, own.remarks.warnings[len(network.remarks.warnings) :]

    def ending(self, answer: Answer) -> Ending:
        named = answer.agents.with_columns(scenario=pl.lit(""))
        return Ending.of(
            self.network,
            self.watched,
            named,
            answer.weak_banks,
            answer.ratios if answer.other_ratios is None else answer.other_ratios,
        )

    def answer(self, given: ShockKeys, workers: Workers, must_match: bool = True) -> Answer:
        applied, warnings = self.applied(given, workers, must_match)
        initial = self._initial(applied)
        in_bulk = self.solvers and not applied.income.nnz and (self.weak is None or self.weak.hit_by.nnz == 0)
        end = self._by_totals(applied, initial, workers) if in_bulk else self._in_full(applied, workers)
        return self._answer(applied, initial, end)._replace(warnings=warnings)

    def rounds(self, given: ShockKeys, workers: Workers) -> Iterator[tuple[int, Answer]]:
        """Each round that `stress` lists, with the answer so far. Round 0 has the scenario's losses on loans, and weak
        banks have all the rest of theirs in round 1.
        """
        applied = self.applied(given, workers)[0]
        path = self._followed(applied, workers, listing=True).paths[0]
        initial, failed_in = self._initial(applied), path.default_round[self.watched]
        at_default = self._at_start(applied)
        for number, sums, new_defaults, _, stress in workers.until_cancelled(path.rounds):
            at_default += new_defaults if number else 0
            failed = (failed_in >= 0) & (failed_in <= number)
            so_far = _End(sums, at_default, False, np.maximum(stress - initial, 0.0), failed, path if number else None)
            yield number, self._answer(applied, initial, so_far, has_spread=number > 0)

    def default_of(self, id: str, workers: Workers) -> Followed:
        """As `rank` has it, so no firm is halted."""
        shocks = Shocks.parse({"default": [as_who(id)]})
        return self._followed(shocks.on(self._network_for(shocks)), workers, listing=False)

    def _followed(self, applied: Applied, workers: Workers, listing: bool) -> Followed:
        """In full. If its rounds are listed, each has the stress of the watched."""
        return follow_applied(self.network.shared(), [""], applied, workers, listing, self.aggregator)

    def _initial(self, applied: Applied) -> Floats:
        common = self.network.dynamics.common[self.watched]
        shock = self._of_watched(Rows.of(applied.stress)) - self._of_watched(Rows.of(applied.income))
        return np.where(common >= 1, 1.0, np.minimum(common + shock, 1.0))

    def _at_start(self, applied: Applied) -> int:
        """How many are in default before any contagion."""
        common = self.network.dynamics.common[applied.stress.indices]
        return self._always_in_default + int(((common < 1 - TIE) & (common + applied.stress.data >= 1 - TIE)).sum())

    def _answer(self, applied: Applied, initial: Floats, end: _End, has_spread: bool = True) -> Answer:
        network, watched, at_start = self.network, self.watched, self._at_start(applied)
        stress, buffer = np.minimum(initial + end.arriving, 1.0), network.buffer[watched]
        stress[stress >= 1 - TIE] = 1.0
        direct, gross = buffer * self._of_watched(Rows.of(applied.direct)), buffer * end.arriving
        initial, stress = (network.with_baseline(each, watched) for each in (initial, stress))
        figures = {"initial": initial, "stress": stress, "defaulted": (stress == 1) | end.failed}
        passed, assumed = passed_at_start(network, applied.stress), self._of_watched(Rows.of(applied.assumed)) > 0
        loans = (passed @ self.loans).toarray()[0]
        growth = applied.growth_in(0)
        losses = Losses(direct, loans, gross if has_spread else loans, None if growth is None else growth[watched])
        agents = self.known.hstack(pl.DataFrame(figures)).hstack(self.capital.columns(watched, losses))
        agents = agents.with_columns(standing_columns(network, watched, assumed))
        weak = None if self.weak is None else self.weak.table("", self.weak.losses(applied, 0, passed, end.path))
        named, has_others = (
            agents.with_columns(scenario=pl.lit("")),
            agents.filter("assumed_default")["minimum_ratio"].count(),
        )
        return Answer(
            applied=applied,
            systemic_risk=float(self.aggregator.risks(end.sums).sum()),
            losses=self.aggregator.losses(end.sums),
            direct_defaults=at_start - self._always_in_default,
            defaults=end.at_default - at_start,
            is_limit=end.is_limit,
            agents=agents,
            ratios=self.capital.ratios(named, watched, weak),
            other_ratios=self.capital.ratios(named, watched, weak, others=True) if has_others else None,
            weak_banks=weak,
            output_lost=applied.stoppage and float(self._with_producers.producers.output_lost(applied.stoppage)[0]),
        )

    @cached_property
    def _always_in_default(self) -> int:
        return int(np.count_nonzero(self.network.dynamics.common >= 1 - TIE))

    def _of_watched(self, shock: Rows) -> Floats:
        values, place = np.zeros(len(self.watched)), self.aggregator.watch.column[shock.columns]
        values[place[place >= 0]] = shock.values[place >= 0]
        return values

    def _by_totals(self, applied: Applied, initial: Floats, workers: Workers) -> _End:
        ends = [each._replace(workers=workers).solve(Rows.of(applied.stress))[0] for each in self.solvers]
        arriving = np.maximum(ends[-1].stress[0] - initial, 0.0)
        return _End(ends[0].sums[0], int(ends[0].at_default[0]), not ends[0].stopped[0], arriving, ends[0].illiquid[0])

    def _in_full(self, applied: Applied, workers: Workers) -> _End:
        network, watched = self.network, self.watched
        path = follow_all(network, applied.stress, workers, listing=False, income=applied.income)[0]
        (arriving,) = arrivals(network, [path], watched)
        at_default, failed = int(np.count_nonzero(path.failed)), path.failed[watched]
        return _End(self.aggregator.sums(path.added), at_default, path.status == "converged", arriving, failed, path)
