"""The shocks that a user describes, as starting stress for each agent."""

import datetime as dt
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from knockon.engine.core.kernel import Floats, Mask, Rows, indices
from knockon.models.balances import column_values, named_agents
from knockon.models.choices import channels_of, is_differential, kind_of, name_in_words
from knockon.models.network import Earlier, Network
from knockon.models.portfolios import assets_in, require_tables
from knockon.models.rules import CLEARING, VALUATION
from knockon.models.who_and_size import SIZE_FORMS, Shock, read_sizes
from knockon.support.errors import DataError, OptionError
from knockon.support.options import ShockKeys
from knockon.support.untyped import Sparse
from knockon.support.validation import flag
from knockon.support.wording import listed, quoted
from knockon.system.contents import Contents
from knockon.system.schema import SCENARIOS
from knockon.system.selection import as_list, matches, require_matches
from knockon.system.snapshot import find_rows, nearest_id
from knockon.system.table import Table

_SIGNS = {"loss": 1.0, "income": -1.0}  # of the options that are amounts, as losses


class Applied(NamedTuple):
    """Shocks on one network, in buffers. Matrices are scenarios × agents."""

    shares: Sparse  # stays this share of a buffer of any size
    amounts: Sparse  # stays this much money. It is net of income
    assumed: Sparse  # 1 for each agent that the scenario tells to default
    stress: Sparse  # what the engine spreads. It is below 0 only for a gain that was asked to travel
    income: Sparse  # what is left of an agent's income after its own losses
    apart: Sparse  # scenarios × the network's `unbuffered`: what the shock costs those, in money

    @property
    def direct(self) -> Sparse:
        """The shock as a loss. Only an amount can take more than the buffer."""
        return self.shares + self.amounts


def shocks_in_words(options: Mapping[str, Sequence[str]]) -> list[str]:
    """A phrase for each shock among a result's options."""
    words = {"default": "{} defaults", "shock": "{}", "asset_shock": "assets of {}", "price_shock": "price of {}"}
    phrases = [phrase.format(shock) for option, phrase in words.items() for shock in options.get(option, [])]
    for option, verbs in (("loss", ("loses", "gains")), ("income", ("earns", "loses"))):
        for who, _, amount in (text.rpartition(":") for text in options.get(option, [])):
            phrases.append(f"{who} {verbs[float(amount) < 0]} {abs(float(amount)):,.12g}")
    return phrases


@dataclass(frozen=True)
class Shocks:
    """Flags make one scenario. With a table of scenarios, they are added to each of those."""

    flags: tuple[Shock, ...]
    table: Table | None
    source: str | None = None  # of the table, for `run.json`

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
        return [listed(shocks_in_words(self._as_options("g")), most=4)]

    @property
    def groups(self) -> list[str]:
        """The WHOs that may choose agents by a column."""
        whos = [who for option, who, _ in self.flags if option != "price_shock"]
        whos += [] if self.table is None else self.table.frame["who"].unique(maintain_order=True).to_list()
        return [who for who in dict.fromkeys(whos) if "=" in who]

    def describe(self) -> dict[str, object]:
        """For `run.json`."""
        return {**self._as_options(""), "scenarios": self.source}

    def _as_options(self, form: str) -> dict[str, list[str]]:
        options: dict[str, list[str]] = {option: [] for option in ("default", *SIZE_FORMS)}
        for option, who, size in self.flags:
            options[option].append(who if option == "default" else f"{who}:{size:{'' if option in _SIGNS else form}}")
        return options

    def check(self, agents: pl.DataFrame, contents: Contents) -> None:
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
        fall = self._fall_in_prices(network)
        shares, losses, unmatched = self._sizes(
            network.agents,
            network.date,
            None if fall is None else network.portfolios.amounts @ fall,
            lambda hit: network.outside_assets(hit & ~network.failed, "--asset-shock"),
        )
        apart = sparse.csr_array((len(self.names), 0))
        if (weak := network.unbuffered) is not None:
            outside = np.fmax(column_values(weak.table, "total_assets") - weak.dealings.lent, 0.0)
            on_holdings = None if fall is None else network.held_by_unbuffered() @ fall
            _, apart, also_unmatched = self._sizes(weak.table.frame, network.date, on_holdings, lambda _: outside)
            # There is no buffer of which to take a share, so a flag that asks only for that still means nobody.
            idle = {who for option, who, _ in self.flags if option in ("default", "shock")}
            unmatched &= also_unmatched | idle | self._in_idle_scenarios(unmatched)
        network.unmatched.update(unmatched)
        return _applied(shares, _in_buffers(losses, network), apart, network)

    def _in_idle_scenarios(self, unbuffered: set[str]) -> set[str]:
        """The WHOs of the table's scenarios that ask only for shares, and only of those with no buffer."""
        if self.table is None or not unbuffered:
            return set()
        amounts = [pl.col(name).is_null() for name in SCENARIOS.money if name in self.table.columns]
        is_idle = pl.all_horizontal(pl.col("who").is_in(list(unbuffered)), *amounts).all().over("scenario")
        return set(self.table.frame.filter(is_idle)["who"])

    def _sizes(
        self, agents: pl.DataFrame, date: dt.date | None, on_holdings: Floats | None, outside: Callable[[Mask], Floats]
    ) -> tuple[Sparse, Sparse, set[str]]:
        """Shares of the buffer, net losses in money, and the WHOs that mean none of these agents."""
        row, unmatched = sparse.csr_array((1, agents.height)), set[str]()
        money = row if on_holdings is None else repeated_row(on_holdings, 1)
        for option, who, size in (each for each in self.flags if each.option != "price_shock"):
            if not (chosen := matches(agents, who)).any():
                unmatched.add(who)
            if option == "asset_shock":
                money = money + repeated_row(size * chosen.to_numpy() * outside(chosen.to_numpy()), 1)
                continue
            members = indices(chosen.arg_true().to_numpy())  # one among millions must not cost a pass over them all
            own = Rows(indices([0, len(members)]), members, np.full(len(members), size)).matrix(agents.height)
            row, money = (row, money + _SIGNS[option] * own) if option in _SIGNS else (row + own, money)
        shares, losses = (each[np.zeros(len(self.names), int)] for each in (row, money))
        if self.table is not None:
            own_shares, own_losses, own_income = self._from_table(self.table.data, agents, date, unmatched)
            shares, losses = shares + own_shares, losses + own_losses - own_income
        return shares, losses, unmatched

    def _from_table(
        self, table: pl.DataFrame, agents: pl.DataFrame, date: dt.date | None, unmatched: set[str]
    ) -> list[Sparse]:
        """Its shares, its losses and its income."""
        names = pl.Series(self.names)
        if "date" in table.columns:
            table = table.filter(pl.col("date") == date)
        whos = table["who"].unique(maintain_order=True)
        members = [
            np.flatnonzero(matches(agents, who).to_numpy())
            if who == "all" or (row is None and "=" in who)
            else np.array([] if row is None else [row], int)
            for who, row in zip(whos, find_rows(whos, agents["id"]), strict=True)
        ]
        starts = np.cumsum([0, *map(len, members)])
        columns = np.concatenate([np.zeros(0, int), *members])
        membership = Rows(starts, columns, np.ones(len(columns))).matrix(agents.height)
        cells = (find_rows(table["scenario"], names).to_numpy(), find_rows(table["who"], whos).to_numpy())
        unmatched.update(whos.filter(np.diff(starts) == 0))
        nothing = pl.zeros(table.height, eager=True)
        sizes = (table.get_column(name, default=nothing).fill_null(0.0).to_numpy() for name in SCENARIOS.either)
        return [sparse.csr_array((size, cells), shape=(len(names), len(whos))) @ membership for size in sizes]


def _as_agents(assets: Table) -> pl.DataFrame:
    """So that they can be chosen as a WHO chooses agents."""
    return assets.data.with_columns(id="asset")


def _require_asset(contents: Contents, who: str) -> None:
    require_tables(contents, "--price-shock", "holdings")
    assets = pl.concat(_as_agents(assets_in(snapshot)) for snapshot in contents.snapshots)
    if not matches(assets, who).any():
        hint = nearest_id(who, assets["id"].unique()) or " Give an asset, COLUMN=VALUE of the table assets, or all."
        raise OptionError(f"--price-shock {quoted(who)} matches no asset that anybody holds.{hint}")


def _applied(shares: Sparse, amounts: Sparse, apart: Sparse, network: Network) -> Applied:
    """Income stays at home: it comes off the agent's own losses, and only a share below 0 is a gain that travels."""
    shares, assumed = shares.minimum(1.0), (shares >= 1).astype(float)
    shares.data = network.of_what_is_left(shares.data, shares.indices)
    stress, income = shares + amounts, sparse.csr_array(shares.shape)
    if (amounts.data < 0).any():
        if (ignored := amounts.minimum(0.0) * assumed).count_nonzero():
            network.remarks.note("The income of an agent that is told to default is not counted.")
            amounts = amounts - ignored
        own = shares.maximum(0.0) + amounts
        stress, income = shares.minimum(0.0) + own.maximum(0.0), -own.minimum(0.0)
    if kind_of(network.model).rule is CLEARING:  # where a loss past the buffer falls on creditors
        stress = stress + assumed * np.inf
    else:
        stress = stress.minimum(1.0)
    stress, income = with_gains_at_home(stress, income, network)
    stress.eliminate_zeros()
    income.eliminate_zeros()
    if (stress.data < 0).any() and ((channels := channels_of(network.model)) or not is_differential(network.model)):
        what = channels[0].name if channels else name_in_words(network.model)
        raise OptionError(
            f"A shock below 0 is a gain that is passed on to creditors, which {what} cannot spread. For a profit "
            "that stays with its agent, use --income WHO:AMOUNT."
        )
    return Applied(shares, amounts, assumed, stress, income, apart)


def with_gains_at_home(stress: Sparse, income: Sparse, network: Network) -> tuple[Sparse, Sparse]:
    """A claim that is valued by its chance of default never rises above par, so its debtor's gain is an income."""
    if kind_of(network.model).rule is VALUATION and (stress.data < 0).any():
        gains = stress.minimum(0.0)
        gains.data *= ~network.dynamics.rule.is_linear(gains.indices)
        stress, income = stress - gains, income - gains
    return stress, income


def repeated_row(row: Floats, times: int) -> Sparse:
    return sparse.csr_array(row[None, :])[np.zeros(times, int)]


def _in_buffers(losses: Sparse, network: Network) -> Sparse:
    """Those in default from the start have nothing left to lose."""
    losses.eliminate_zeros()
    buffer = network.buffer[losses.indices]
    if len(lacking := losses.indices[(buffer == 0) & ~network.failed[losses.indices]]):
        bare = np.bincount(lacking, minlength=network.size) > 0
        raise DataError(
            f"There is no buffer to set the loss against, for {named_agents(network.agents, bare)}. "
            "Give them one, or leave them out of the shock."
        )
    losses.data = np.divide(losses.data, buffer, out=np.zeros(losses.nnz), where=buffer > 0)
    return losses


def starting_from(shocks: Shocks | None, network: Network, command: str) -> Network:
    """With this one scenario behind it, so that every other starts from there."""
    if shocks is None:
        return network
    applied = shocks.on(network)
    refuse_gains(applied, command)
    start = (applied.stress - applied.income).toarray()[0]
    return replace(shocks.priced(network), earlier=Earlier(start, applied.direct.toarray()[0]))


def refuse_gains(applied: Applied, command: str) -> None:
    if (applied.stress.data < 0).any():
        raise OptionError(
            f"{command} works on losses, and this shock has gains that are passed on. For a profit that stays with "
            "its agent, use --income WHO:AMOUNT."
        )
