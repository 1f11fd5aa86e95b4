"""The one scenario that a study's brief follows, and the assumptions under which it does."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import polars as pl

from knockon.models.catalogue import MODELS
from knockon.models.optional_columns import own_column
from knockon.models.presets import SUPERVISORY
from knockon.models.rules import DIFFERENTIAL, SINGLE_HIT
from knockon.models.shocks import Shocks
from knockon.models.who_and_size import Shock
from knockon.results.measures.hardest_default import hardest, with_shares, worst_scenario
from knockon.results.result import Result
from knockon.running.given_shocks import shocks_of
from knockon.running.run import Run
from knockon.support.errors import DataError
from knockon.support.kinds import FileOrFrame
from knockon.system.schema import BANK, FIRM
from knockon.system.selection import as_who

YEARS, BAD_LOANS = 100, 0.1
# The parts of a study that are made for its brief.
SCENARIO, RANGE, SEVERE, FAILURES = "scenario", "range", "severe", "bank_failures"
CHANGES, WITH_CAPITAL, WITH_CUT = "scenario_changes", "with_capital", "with_cut"


class BriefScenario:
    def __init__(
        self,
        run: Run,
        given: Mapping[str, object],
        scenarios: FileOrFrame | None,
        found: Mapping[str, Result],
        has_loans: bool,
        by_prices_alone: bool,
    ) -> None:
        """`given` are the study's options, and `found` its parts so far."""
        self._run, self._scenarios, self._found = run, scenarios, found
        self.has_table = scenarios is not None or "scenarios" in run.contents.shocks
        # Under other rules a default rate would cost lenders less than it says.
        self._takes_rates = has_loans and MODELS[run.model.name].rule in (DIFFERENTIAL, SINGLE_HIT)
        self.is_chosen = any({**run.contents.history.defaults, **given}.get(name) for name in ("preset", "model"))
        self.options: dict[str, object] = {"preset": run.model.preset if self.is_chosen else SUPERVISORY}
        self.options |= {"fire_sales": True} if by_prices_alone else {}

    @cached_property
    def candidates(self) -> Shocks:
        """The table's, or else the one that the data suggests."""
        if self.has_table:
            at_the_end = replace(self._run, snapshots=self._run.snapshots[-1:])
            return shocks_of(at_the_end, {"scenarios": self._scenarios}, over_years=True)
        if self._takes_rates and self._borrowers_have_a_pd():
            return Shocks((), None, year_in=YEARS)
        if self._takes_rates:
            return Shocks((Shock("default_rate", f"layer={FIRM}", BAD_LOANS),), None)
        if (ranking := self._found.get(FAILURES)) is None:
            raise DataError("No scenario could be chosen, since the banks could not be ranked. Give --scenarios.")
        costs = with_shares(ranking.scenarios, ranking.summary.row(0, named=True), self._run.layers[0])
        return Shocks((Shock("default", as_who(costs["scenario"][hardest(costs)]), 1.0),), None)

    @cached_property
    def followed(self) -> Shocks:
        """The worst of those."""
        return self.candidates.only(worst_scenario(self._found[SCENARIO].years))

    @property
    def was_followed(self) -> bool:
        return SCENARIO in self._found

    def table(self, name: str) -> pl.DataFrame:
        """Of that scenario."""
        return self._found[SCENARIO].tables[name].filter(scenario=self.followed.names[0])

    def _borrowers_have_a_pd(self) -> bool:
        agents = self._run.snapshots[-1].tables["agents"]
        column = own_column(agents, "pd")
        return column is not None and agents.frame.filter(pl.col("layer") != BANK)[column].count() > 0
