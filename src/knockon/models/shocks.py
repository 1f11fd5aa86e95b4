"""The shocks that a user describes, as starting stress for each agent."""

import datetime as dt
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from knockon.engine.core.kernel import Floats, Mask, floats
from knockon.models.applied import Applied, ShockSizes, applied_to, refuse_gains
from knockon.models.balances import column_values
from knockon.models.chances import rates_in_a_bad_year
from knockon.models.network import Earlier, Network
from knockon.models.portfolios import assets_in
from knockon.models.sizes import Sizes, TableSizes, of_flags, one_row
from knockon.models.supply_chain import require_supplies
from knockon.models.who_and_size import SIZE_FORMS, Shock, read_sizes
from knockon.support.errors import OptionError
from knockon.support.options import ShockKeys
from knockon.support.untyped import Json
from knockon.support.validation import flag
from knockon.support.wording import listed, quoted
from knockon.system.contents import Contents
from knockon.system.horizon import Horizon
from knockon.system.scenario_rates import rates_in
from knockon.system.schema import SCENARIOS
from knockon.system.selection import as_list, matches, require_matches, unmatched_whos
from knockon.system.snapshot import nearest_id
from knockon.system.table import Table

THE_RUN = "the run"  # the scenario that has no other shock
_AMOUNTS = ("loss", "income")
_RATES_IN_WORDS = {
    "default_rate": "{} has a default rate of {}",
    "rwa_growth": "rwa of {} changes by {}",
    "stop": "{} loses {} of its capacity",
}


def shocks_in_words(options: Json) -> list[str]:
    """A phrase for each shock among a result's options."""
    words = {"default": "{} defaults", "shock": "{}", "asset_shock": "assets of {}", "price_shock": "price of {}"}
    phrases = [phrase.format(shock) for option, phrase in words.items() for shock in options.get(option, [])]
    for option, verbs in (("loss", ("loses", "gains")), ("income", ("earns", "loses"))):
        for who, _, amount in (text.rpartition(":") for text in options.get(option, [])):
            phrases.append(f"{who} {verbs[float(amount) < 0]} {abs(float(amount)):,.12g}")
    for option, phrase in _RATES_IN_WORDS.items():
        for who, _, share in (text.rpartition(":") for text in options.get(option, [])):
            phrases.append(phrase.format(who, f"{100 * float(share):.12g}%"))
    return phrases + [f"the worst year in {years}" for years in [options.get("year_in")] if years]


@dataclass(frozen=True)
class Shocks:
    """Flags make one scenario. With a table of scenarios, they are added to each of those."""

    flags: tuple[Shock, ...]
    table: Table | None
    source: str | None = None  # of the table, for `run.json`
    horizon: Horizon | None = None  # if the table's years are followed in turn. Flags then come in the first
    year_in: int | None = None  # every borrower with a pd defaults as in the worst year in this many

    @staticmethod
    def parse(given: ShockKeys) -> "Shocks":
        """Without any table."""
        flags = [Shock("default", who.strip(), 1.0) for who in as_list(given.get("default"))]
        flags += [each for option in SIZE_FORMS for each in read_sizes(given.get(option), option)]
        return Shocks(tuple(flags), None)

    def require_any(self) -> None:
        if not self.flags and self.table is None:
            raise OptionError(
                "No shock is given. Use --default WHO, --shock WHO:0.3, --loss WHO:AMOUNT, --asset-shock or "
                "--scenarios."
            )

    @cached_property
    def names(self) -> list[str]:
        if self.table is not None:
            return self.table.frame["scenario"].unique(maintain_order=True).to_list()
        return [listed(shocks_in_words({**self._as_options("g"), "year_in": self.year_in}) or [THE_RUN], most=4)]

    def only(self, scenario: str) -> "Shocks":
        if self.table is None:
            return self
        return replace(self, table=self.table.with_frame(self.table.frame.filter(scenario=scenario)))

    def years_of(self, scenario: str) -> Sequence[str | None]:
        return [None] if self.horizon is None else self.horizon.years[scenario]

    @property
    def groups(self) -> list[str]:
        """The WHOs that may choose agents by a column."""
        whos = [who for option, who, _ in self.flags if option != "price_shock"]
        whos += [] if self.table is None else self.table.frame["who"].unique(maintain_order=True).to_list()
        return [who for who in dict.fromkeys(whos) if "=" in who]

    def describe(self) -> dict[str, object]:
        """For `run.json`."""
        return {**self._as_options(""), "scenarios": self.source, **({"year_in": self.year_in} if self.year_in else {})}

    def _as_options(self, form: str) -> dict[str, list[str]]:
        options: dict[str, list[str]] = {option: [] for option in ("default", *SIZE_FORMS)}
        for option, who, size in self.flags:
            options[option].append(who if option == "default" else f"{who}:{size:{'' if option in _AMOUNTS else form}}")
        return options

    def check(self, agents: pl.DataFrame, contents: Contents) -> None:
        if self.has_stops:
            require_supplies(contents, "A stop")
        for option, who, _ in self.flags:
            if option == "price_shock":
                _require_asset(contents, who)
            else:
                require_matches(agents, [who], flag(option))
        if self.table is not None:
            require_matches(agents, self.table.frame["who"].unique().to_list(), f"{self.table.name}: who")

    def priced(self, network: Network) -> Network:
        """With its holdings revalued. The loss from that is what `on` gives for the network as it was."""
        fall = self._fall_in_prices(network)
        return network if fall is None else replace(network, cheaper=fall)

    def _fall_in_prices(self, network: Network) -> Floats | None:
        if not (flags := [each for each in self.flags if each.option == "price_shock"]):
            return None
        assets = _as_agents(network.portfolios.assets)
        return np.minimum(sum(size * matches(assets, who).to_numpy() for _, who, size in flags), 1.0)

    def on(self, network: Network) -> Applied:
        """Before any firm is halted."""
        return applied_to(network, self.sizes(network))

    def sizes(self, network: Network) -> ShockSizes:
        own, apart = (each.in_all(self.names) for each in self.placed(network))
        stops = self.stops(network)
        return ShockSizes(own, apart, None if stops is None else stops.in_all(self.names).stop)

    @property
    def has_stops(self) -> bool:
        in_table = self.table is not None and "stop" in rates_in(self.table)
        return in_table or any(each.option == "stop" for each in self.flags)

    def may_cost_output(self, network: Network) -> bool:
        return self.has_stops or network.model.halt_defaulted

    def stops(self, network: Network) -> "Placed | None":
        """On the firms of the supply chains, which produce even if the network leaves them out. None if no output can
        be lost."""
        if not self.may_cost_output(network):
            return None
        placed = Placed(self._only(stops=True), network.producers.chain.agents, network.date)
        there = placed.unmatched - unmatched_whos(network.snapshot.agents, sorted(placed.unmatched))
        for who in sorted(there)[:1]:
            raise OptionError(
                f"A stop is given for {quoted(who)}, which is not in supplies and is no firm with revenue and "
                "material_costs. Add it to supplies, or give it a loss instead."
            )
        network.unmatched.update(placed.unmatched)
        how = "no supplier can be replaced" if network.model.irreplaceable else "other firms can replace a supplier"
        network.remarks.note(
            f"Lost output spreads along supply chains, where {how}. Its defaults are part of the scenario."
        )
        return placed

    def _only(self, stops: bool) -> "Shocks":
        """The stops alone, or all but the stops."""
        if not stops and not self.has_stops:
            return self
        if (table := self.table) is not None:
            figures = [name for name in SCENARIOS.either if name in table.columns]
            kept = [name for name in figures if (name == "stop") == stops]
            rows = table.frame.filter(pl.any_horizontal(*(pl.col(name).is_not_null() for name in kept), False))
            table = None if rows.is_empty() else table.with_frame(rows.drop(set(figures) - set(kept)))
        return replace(self, flags=tuple(each for each in self.flags if (each.option == "stop") == stops), table=table)

    def placed(self, network: Network) -> tuple["Placed", "Placed"]:
        """All but the stops: on the network's agents, and on its `unbuffered`."""
        fall, rest = self._fall_in_prices(network), self._only(stops=False)
        own = Placed(
            rest,
            network.agents,
            network.date,
            None if fall is None else network.portfolios.amounts @ fall,
            lambda hit: network.outside_assets(hit & ~network.failed, "--asset-shock"),
        )
        if self.year_in:
            own.flags = own.flags._replace(default_rate=one_row(rates_in_a_bad_year(network, self.year_in)))
        unmatched, apart = own.unmatched, Placed(Shocks((), None), network.agents.clear(), network.date)
        if (weak := network.unbuffered) is not None:
            outside = np.fmax(column_values(weak.table, "total_assets") - weak.dealings.lent, 0.0)
            on_holdings = None if fall is None else network.held_by_unbuffered() @ fall
            apart = Placed(rest, weak.table.frame, network.date, on_holdings, lambda _: outside)
            # There is no buffer of which to take a share, so a flag that asks only for that still means nobody.
            idle = {who for option, who, _ in self.flags if option in ("default", "shock", "default_rate")}
            unmatched = unmatched & (apart.unmatched | idle | self._in_idle_scenarios(unmatched))
        network.unmatched.update(unmatched)
        return own, apart

    def _in_idle_scenarios(self, unbuffered: set[str]) -> set[str]:
        """The WHOs of the table's scenarios that ask only for shares, and only of those with no buffer."""
        if self.table is None or not unbuffered:
            return set()
        amounts = [pl.col(name).is_null() for name in (*SCENARIOS.money, "rwa_growth") if name in self.table.columns]
        is_idle = pl.all_horizontal(pl.col("who").is_in(list(unbuffered)), *amounts).all().over("scenario")
        return set(self.table.frame.filter(is_idle)["who"])


class Placed:
    """Shocks on some agents of one date."""

    def __init__(
        self,
        shocks: Shocks,
        agents: pl.DataFrame,
        date: dt.date | None,
        on_holdings: Floats | None = None,
        outside: Callable[[Mask], Floats] = floats,
    ) -> None:
        self.unmatched: set[str] = set()  # the WHOs that mean none of these agents
        flags = [each for each in shocks.flags if each.option != "price_shock"]
        self.flags, self._table = of_flags(flags, agents, outside, self.unmatched), shocks.table
        if on_holdings is not None:
            self.flags = self.flags._replace(loss=self.flags.loss + one_row(on_holdings))
        if self._table is not None:
            if "date" in self._table.columns:
                self._table = self._table.with_frame(self._table.frame.filter(date=date))
            self._sizes = TableSizes(self._table, agents, self.unmatched)

    def in_all(self, names: Sequence[str]) -> Sizes:
        flags = self.flags.repeated(len(names))
        return flags if self._table is None else flags.then(self._sizes.of(self._table, names))

    def year_by_year(self, scenario: str, years: Sequence[str | None]) -> Iterator[Sizes]:
        """Each year's own, as one row. The year None is all of a scenario that has no years."""
        for place, year in enumerate(years):
            sizes = Sizes.none(*self.flags.loss.shape) if place else self.flags
            if self._table is not None:
                rows = self._table.frame.filter(scenario=scenario, **({} if year is None else {"year": year}))
                sizes = sizes.then(self._sizes.of(self._table.with_frame(rows)))
            yield sizes


def _as_agents(assets: Table) -> pl.DataFrame:
    """So that they can be chosen as a WHO chooses agents."""
    return assets.data.with_columns(id="asset")


def _require_asset(contents: Contents, who: str) -> None:
    contents.require("--price-shock", "holdings")
    assets = pl.concat(_as_agents(assets_in(snapshot)) for snapshot in contents.snapshots)
    if not matches(assets, who).any():
        hint = nearest_id(who, assets["id"].unique()) or " Give an asset, COLUMN=VALUE of the table assets, or all."
        raise OptionError(f"--price-shock {quoted(who)} matches no asset that anybody holds.{hint}")


def starting_from(shocks: Shocks | None, network: Network, command: str) -> Network:
    """With this one scenario behind it, so that every other starts from there."""
    if shocks is None:
        return network
    applied = shocks.on(network)
    refuse_gains(applied, command)
    start = (applied.stress - applied.income).toarray()[0]
    return replace(shocks.priced(network), earlier=Earlier(start, applied.direct.toarray()[0]))
