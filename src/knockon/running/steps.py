"""How an analysis takes part in `study`: its module lists its steps, as `STUDY`."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from enum import Enum
from functools import cached_property

import polars as pl

from knockon.models.choices import has_slopes, takes_channels
from knockon.models.optional_columns import own_column
from knockon.results.measures.hardest_default import hardest, with_shares
from knockon.results.result import Result
from knockon.running.brief_scenario import BriefScenario
from knockon.running.options import MODEL_OPTIONS
from knockon.running.run import Run
from knockon.support.kinds import Book, FileOrFrame
from knockon.system.schema import BANK, FIRM, MARKET

_BROAD_SHOCK = 0.1


class Need(Enum):
    """Each value completes the sentence "Needs ..."."""

    EXPOSURES = "a table exposures with creditor, debtor and amount"
    BANKS = 'agents with the layer "bank"'
    BUFFERS = "a bank that has a buffer left"
    INTERBANK = "exposures between banks"
    LOANS = 'exposures of banks to agents with the layer "firm"'
    SECTORS = "a column sector in agents"
    BOOK = "a table trading_book with agent, maturity and net_exposure"
    CURVE = "a table curve with maturity and rate (or run rates with --rate)"
    PD = "a column pd in agents (or run simulate with --pd)"
    RUNNABLE = "a column runnable in agents"
    MARKET = "the tables holdings and assets"
    SUPPLIES = "a table supplies with supplier, buyer and amount"
    SELLING = "a differential or threshold model, run to its limit"
    HISTORY = "an earlier date"
    LIMIT = "a differential model, run to its limit"
    SCENARIO = "a table of scenarios, or exposures or holdings through which a loss can spread"


class Survey:
    """What the data has, and what a study has found so far."""

    def __init__(self, run: Run, given: Mapping[str, object], scenarios: FileOrFrame | None, book: Book | None) -> None:
        """`given` are the study's options."""
        self.found: dict[str, Result] = {}
        self.scenarios, self.layer = scenarios, run.layers[0]
        self.book, self.has_stressed_curve = book, "stressed_curve" in run.contents.shocks
        self._agents = run.agents.filter(pl.col("layer").is_in(run.layers))
        self._layers, self._last = run.layers, run.snapshots[-1]
        self.last_date, self.model = self._last.date, run.model
        self.size = "size" if self.has_columns("size", layer=BANK) else None
        self._met = {
            Need.EXPOSURES: self._last.exposures["amount"].sum() > 0,
            Need.BANKS: BANK in run.layers,
            Need.BUFFERS: BANK in run.layers,  # until `check` has found them
            Need.INTERBANK: self._banks_lend_to(BANK),
            Need.LOANS: self._banks_lend_to(FIRM),
            Need.SECTORS: self.has_columns("sector"),
            Need.BOOK: "trading_book" in run.contents.tables,
            Need.CURVE: "curve" in run.contents.tables,
            Need.PD: own_column(self._last.tables["agents"], "pd") is not None,
            Need.RUNNABLE: own_column(self._last.tables["agents"], "runnable") is not None,
            Need.MARKET: all(name in run.contents.tables for name in MARKET),
            Need.SUPPLIES: "supplies" in run.contents.tables,
            Need.SELLING: takes_channels(run.model),
            Need.HISTORY: run.contents.before(self._last) is not None,
            Need.LIMIT: has_slopes(run.model),
        }
        by_prices_alone = self._met[Need.MARKET] and self._met[Need.SELLING] and not self._met[Need.EXPOSURES]
        self.brief = BriefScenario(run, given, scenarios, self.found, self._met[Need.LOANS], by_prices_alone)
        self._met[Need.SCENARIO] = self.brief.has_table or self._met[Need.EXPOSURES] or by_prices_alone

    def meets(self, need: Need) -> bool:
        if need == Need.BUFFERS and "check" in self.found:
            return bool(self._last_rows("check", "layers").filter(layer=BANK)["buffer"].sum() > 0)
        return self._met[need]

    def in_words(self, need: Need) -> str:
        if need == Need.BUFFERS and not self.meets(Need.BANKS):
            return Need.BANKS.value
        if need != Need.EXPOSURES:
            return need.value
        if self.has_columns("interbank_claims", "interbank_debts") or self.has_columns(
            "loans_to_firms", "loans_from_banks"
        ):
            return f"{need.value}, or run reconstruct on the totals"
        return f"{need.value}, or totals for reconstruct (interbank_claims and interbank_debts)"

    def has_columns(self, *columns: str, layer: str | None = None) -> bool:
        rows = self._agents.filter(layer=layer) if layer else self._agents
        return all(column in rows.columns and rows[column].count() > 0 for column in columns)

    @property
    def broad_shock(self) -> str:
        """A mild shock that favours no sector, and leaves slopes to read."""
        return f"layer={FIRM}:{_BROAD_SHOCK}" if self.meets(Need.LOANS) else f"all:{_BROAD_SHOCK}"

    @property
    def first_default(self) -> str:
        """The one that ranks first at the last date: a sector's, where there are sectors."""
        return self._default(0)

    @cached_property
    def hardest_default(self) -> str:
        """Of that ranking, the one that hits the banks hardest, or else the first layer."""
        layers, summary = self._last_rows("check", "layers"), self._last_rows(self._ranking, "summary")
        scenarios = self._last_rows(self._ranking, "scenarios")
        return self._default(hardest(with_shares(scenarios, summary.row(0, named=True), layers["layer"][0])))

    @property
    def _ranking(self) -> str:
        return "sectors" if "sectors" in self.found else "rank"

    def _last_rows(self, part: str, table: str) -> pl.DataFrame:
        return self.found[part].tables[table].filter(pl.col("date").eq_missing(self.last_date))

    def _default(self, row: int) -> str:
        column = "sector" if self._ranking == "sectors" else "id"
        return f"{column}={self._last_rows(self._ranking, 'scenarios')['scenario'][row]}"

    def _banks_lend_to(self, layer: str) -> bool:
        kinds, positions = self._last.agents["layer"], self._last.positions
        between = (kinds == BANK)[positions["creditor"]] & (kinds == layer)[positions["debtor"]]
        return {BANK, layer} <= set(self._layers) and bool((between & (self._last.exposures["amount"] > 0)).any())


@dataclass(frozen=True, kw_only=True)
class Step:
    needs: tuple[Need, ...] = ()
    call: Callable[[Survey], Callable[..., Result]] | None = None  # the analysis, with its own options bound
    only_if: Callable[[Survey], bool] | None = None  # or else it is not listed at all, since it would repeat another
    name: str | None = None  # of the folder, if not the analysis's
    last_dates: int | None = None  # how many of the study's dates it takes, if not all
    effort: float = 1.5  # for one date of a register, roughly, where a ranking's is 1
    sells: bool = False  # it has fire sales, whether or not the study does
    for_the_brief: bool = False  # it has the brief's assumptions, which may not be the study's
    carries: Collection[str] = MODEL_OPTIONS  # the study's model options that carry over, if the analysis takes them
