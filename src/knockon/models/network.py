"""One date of a System under one Model, as the arrays that the engine takes."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from knockon.engine.core.graph import Graph, assemble, divide_rows
from knockon.engine.core.kernel import TIE, Floats, Ints, Mask, Rows, floats, indices
from knockon.engine.core.market import Market
from knockon.engine.core.outcomes import NOBODY, Aggregator
from knockon.engine.core.spectrum import Spectrum
from knockon.engine.core.split import Split
from knockon.engine.map.calls import Calls
from knockon.engine.map.rules import Rule
from knockon.engine.one.clearing import Books
from knockon.engine.one.dynamics import Dynamics
from knockon.models.balances import column_values, named_agents
from knockon.models.cash import cash_of, funding_of
from knockon.models.choices import channels_of, kind_of
from knockon.models.claims import Claims
from knockon.models.model import Model
from knockon.models.portfolios import Portfolios, holdings_of
from knockon.models.rules import CLEARING, FUNDING_CASCADE
from knockon.models.stoppage import Producers
from knockon.models.supply_chain import SupplyChain
from knockon.models.unbuffered import Unbuffered
from knockon.models.valuation import valuation_of
from knockon.support.errors import DataError
from knockon.support.untyped import Sparse
from knockon.support.wording import Remarks
from knockon.system.schema import BANK, FIRM
from knockon.system.snapshot import Snapshot
from knockon.system.table import Table


class Earlier(NamedTuple):
    """A shock that every scenario starts from, in buffers."""

    stress: Floats  # as the engine takes it: below 0 is income
    loss: Floats


class Baseline(NamedTuple):
    """What standing defaults have done before any shock. The network's own figures are what is left after it."""

    buffer: Floats  # as in the data
    weight: Floats
    stress: Floats  # 1 for all who have failed
    loss: Floats  # not capped at the buffer
    passed: Floats
    books: Books | None  # under clearing, before it
    paid: Floats | None = None  # by each, out of cash and other assets, to meet withdrawals
    portfolios: Portfolios | None = None  # under fire sales, what is left
    limits: tuple[Floats, Floats] | None = None  # and each agent's headroom and gearing


class ColumnsUsed(NamedTuple):
    """Where a layer's buffers and weights came from."""

    buffer: str | None
    value: str
    fail_at: float | str | None = None  # the capital ratio that set the buffers, if not the minimum


@dataclass(frozen=True)
class Network:
    snapshot: Snapshot
    model: Model
    table: Table  # the agents that take part
    rows: Ints  # where they are among the snapshot's agents
    layers: Sequence[str]  # of the whole system, so that every date has the same columns
    layer: Ints
    buffer: Floats  # 0 for an agent that has none
    weight: Floats
    failed: Mask  # before any shock
    claims: Claims
    columns: dict[str, ColumnsUsed]  # by layer
    remarks: Remarks
    alpha: pl.DataFrame | None = None  # under `liquidity`: each exposure's α and its parts
    unbuffered: Unbuffered | None = None  # those who are left out for want of a buffer, or have failed
    added_capital: Floats | None = None  # by a what-if, to each of the snapshot's agents
    baseline: Baseline | None = None
    lost: Floats | None = None  # capital taken off the buffers beforehand
    earlier: Earlier | None = None
    cheaper: Floats | None = None  # the share by which each asset's price has fallen already
    unmatched: set[str] = field(default_factory=set)  # the WHOs that turned out to mean nobody here

    @property
    def date(self) -> dt.date | None:
        return self.snapshot.date

    @property
    def agents(self) -> pl.DataFrame:
        return self.table.frame

    @property
    def size(self) -> int:
        return len(self.layer)

    @property
    def whole_buffer(self) -> Floats:
        """Before any baseline. Users give and read stress as a share of this."""
        return self.buffer if self.baseline is None else self.baseline.buffer

    def of_what_is_left(self, shares: Floats, agents: Ints) -> Floats:
        """From shares of these agents' whole buffers."""
        if self.baseline is None:
            return shares
        return np.minimum(shares / np.where(self.failed[agents], 1.0, 1 - self.baseline.stress[agents]), 1.0)

    def of_the_whole(self, shares: Floats, agents: Ints | slice) -> Floats:
        """The other way, for stress that is added."""
        return shares if self.baseline is None else shares * (1 - self.baseline.stress[agents])

    def with_baseline(self, stress: Floats, agents: Ints | slice) -> Floats:
        """All the stress that these agents have, as a share of their whole buffers."""
        if self.baseline is None:
            return stress
        return np.where(stress >= 1 - TIE, 1.0, self.baseline.stress[agents] + self.of_the_whole(stress, agents))

    @cached_property
    def as_losses(self) -> Claims:
        return as_losses(self.claims, self.model)

    @cached_property
    def vulnerability(self) -> Sparse:
        matrix = self.matrix_of(self.claims, self.as_losses.credit, self.as_losses.funding)
        divide_rows(Rows.of(matrix), floats(self.buffer_left))
        if self.model.cap_vulnerability:
            np.minimum(matrix.data, 1.0, out=matrix.data)
        if self.lost is not None:
            matrix.data[np.repeat(self.exhausted, np.diff(matrix.indptr))] = 1.0
        return matrix

    @cached_property
    def split(self) -> Split:
        return Split.of(Graph.of(self.vulnerability, self.layer))

    @cached_property
    def dynamics(self) -> Dynamics:
        model, split = self.model, self.split
        rule = kind_of(model).rule
        books = self._books() if rule is CLEARING else None
        channels = tuple(own for channel in channels_of(model) if (own := channel.arithmetic(self)) is not None)
        funding = funding_of(self) if rule is FUNDING_CASCADE and not channels else None
        common = np.zeros(self.size) if self.earlier is None else np.minimum(self.earlier.stress, 1.0)
        common[self.failed] = 1.0  # zeros that are never written take no memory
        return Dynamics(split, Spectrum(split), rule.arithmetic(self), model.rounds, common, channels, books, funding)

    @cached_property
    def valuation(self) -> Rule:
        return valuation_of(self)

    @cached_property
    def portfolios(self) -> Portfolios:
        left = self.baseline and self.baseline.portfolios
        portfolios = left or Portfolios.of(self.snapshot, self.table, self.rows, self.remarks)
        return portfolios if self.cheaper is None else portfolios.cheaper(self.cheaper)

    @cached_property
    def producers(self) -> Producers:
        chain = SupplyChain.of(self.snapshot, not self.model.irreplaceable, self.remarks)
        gone = np.append(self.rows[self.failed], NOBODY if self.unbuffered is None else self.unbuffered.rows)
        return Producers.of(chain, self.rows, gone, self.remarks, self.added_capital)

    def held_by_unbuffered(self) -> Sparse:
        """Those × assets. Whoever has failed in a baseline with fire sales has sold everything."""
        assert self.unbuffered is not None
        held = holdings_of(self.snapshot, self.unbuffered.rows)
        return held if self.baseline is None or self.baseline.portfolios is None else 0 * held

    def calls(self, market: Market | None) -> Calls:
        return Calls.of(cash_of(self), self.withdrawals.T.tocsr(), market)

    @cached_property
    def withdrawals(self) -> Sparse:
        """Lenders × borrowers: what a failure calls in. Under any other model, a cut in funding is part of V."""
        lent = self.claims.where((self.claims.funding > 0) & (kind_of(self.model).rule is FUNDING_CASCADE))
        return sparse.csr_array((lent.funding, lent[:2]), (self.size, self.size))

    @property
    def exhausted(self) -> Mask:
        return np.zeros(self.size, np.bool_) if self.lost is None else (self.lost > 0) & (self.lost >= self.buffer)

    @property
    def buffer_left(self) -> Floats:
        return self.buffer if self.lost is None else np.maximum(self.buffer - self.lost, 1e-12 * self.buffer)

    @cached_property
    def pairs(self) -> Claims:
        """The claims with one row for each creditor and debtor."""
        creditor, debtor = np.divmod(self._pairing[0], self.size)
        return Claims(indices(creditor), indices(debtor), *map(self.by_pair, self.claims[2:5]))

    def by_pair(self, values: Floats) -> Floats:
        """A figure of each claim, added up as in `pairs`."""
        keys, pair = self._pairing
        return np.bincount(pair, values, len(keys)).astype(float)

    @cached_property
    def _pairing(self) -> tuple[Ints, Ints]:
        return np.unique(self.claims.creditor.astype(np.int64) * self.size + self.claims.debtor, return_inverse=True)

    def shared(self) -> "Network":
        """With the same V, ready to solve, but its own remarks."""
        names = ("vulnerability", "dynamics", "aggregator", *(vars(self).keys() & {"producers"}))
        ready = {name: getattr(self, name) for name in names}
        own = replace(self, remarks=self.remarks.copy(), unmatched=set())
        vars(own).update(ready)
        return own

    def let_go(self) -> None:
        """Of V, to make room for a large table. Whatever needs it later builds it again."""
        for name in ("vulnerability", "split", "dynamics", "aggregator"):
            vars(self).pop(name, None)

    def with_failed(self, failed: Mask) -> "Network":
        """To solve, with these in default from the start. Unlike a baseline, it writes nothing down."""
        own = self.shared()
        vars(own)["dynamics"] = self.dynamics.with_failed(failed)
        return own

    def under(self, model: Model) -> "Network":
        """The same for a model that differs in its equity volatility alone. A baseline holds only for its own."""
        ready = {name: getattr(self, name) for name in ("vulnerability", "split", "aggregator")}
        own = replace(self, model=model, remarks=self.remarks.copy(), unmatched=set(self.unmatched))
        vars(own).update(ready)
        return own

    def without_feedback(self) -> "Network | None":
        """With nothing passing from banks to other layers; None if nothing does."""
        claims, is_bank = self.claims, self.inside(BANK)
        to_creditor, to_debtor = (
            is_bank[claims.debtor] > is_bank[claims.creditor],
            is_bank[claims.creditor] > is_bank[claims.debtor],
        )
        if kind_of(self.model).rule is CLEARING or not (
            claims.credit[to_creditor].any() or claims.funding[to_debtor].any()
        ):
            return None
        return replace(
            self, claims=claims._replace(credit=claims.credit * ~to_creditor, funding=claims.funding * ~to_debtor)
        )

    def matrix_of(self, claims: Claims, credit: Floats, funding: Floats) -> Sparse:
        """Hit × source, from a value for each claim's two directions."""
        return assemble(self.size, (claims.creditor, claims.debtor, credit), (claims.debtor, claims.creditor, funding))

    def owed(self) -> Sparse:
        """Creditors × debtors."""
        return sparse.csr_array((self.claims.amount, self.claims[:2]), (self.size, self.size))

    def outside_assets(self, needed: Mask, purpose: str) -> Floats:
        """Total assets less claims within the network, which must be known and not negative where `needed`."""
        assets = column_values(self.table, "total_assets")
        outside = assets - np.bincount(self.claims.creditor, self.claims.amount, self.size)
        self._refuse(needed & np.isnan(assets), "total_assets is missing", purpose)
        self._refuse(needed & (outside < -1e-9 * assets), "total_assets is less than the claims in exposures", purpose)
        return np.maximum(np.nan_to_num(outside), 0.0)

    def _refuse(self, bad: Mask, problem: str, purpose: str) -> None:
        if bad.any():
            raise DataError(
                f"{self.table.place(int(bad.argmax()))}: {problem} for {named_agents(self.agents, bad)}. "
                f"{purpose} needs balance sheets that add up. Correct them, or leave those agents out."
            )

    def _books(self) -> Books:
        """An agent with no buffer cannot be hit, so all that matters of it is whether it is told to default."""
        common = np.zeros(self.size) if self.earlier is None else self.earlier.stress
        if self.baseline is not None and (books := self.baseline.books) is not None:
            books = replace(books, outside=books.outside - (0.0 if self.lost is None else self.lost * ~self.failed))
            return books.written_down(self.baseline.passed, self.buffer_left, books.common + common)
        owed, known = self.owed(), self.buffer > 0
        debts, outside = owed.sum(axis=0), self.outside_assets(known, "Clearing")
        owes = np.where(known, column_values(self.table, "total_assets") - self.buffer, debts)
        short = owes < debts - 1e-9 * (owes + self.buffer)
        self._refuse(short, "total_assets less the buffer is below the debts in exposures", "Clearing")
        outside = np.where(known, outside - (0.0 if self.lost is None else self.lost), debts)
        recoveries = self.model.external_recovery, self.model.network_recovery
        common, nobody = np.where(self.failed, np.inf, common), np.zeros(self.size, np.bool_)
        return Books(owed, outside, np.maximum(owes, debts), self.buffer_left, *recoveries, common, nobody)

    @cached_property
    def aggregator(self) -> Aggregator:
        """With a cell for each layer."""
        onward, layers = self.buffer_left @ self.vulnerability, len(self.layers)
        return Aggregator(self.layer, self.weight, self.layer, self.buffer, onward, layers, layers)

    def inside(self, layer: str) -> Mask:
        chosen: Mask = self.layer == (self.layers.index(layer) if layer in self.layers else -1)
        return chosen

    def labels(self, agents: Ints | None = None) -> pl.Series:
        """Names where known, or else ids."""
        frame = self.agents.select(pl.coalesce(name for name in ("name", "id") if name in self.agents.columns))
        return (frame if agents is None else frame[agents]).to_series()

    def count_pairs(self) -> int:
        pairs = self.claims.creditor.astype(np.int64) * self.size + self.claims.debtor
        pairs.sort()
        return int(np.count_nonzero(pairs[1:] != pairs[:-1])) + (len(pairs) > 0)


def as_losses(claims: Claims, model: Model) -> Claims:
    """The claims as V holds them. In the funding cascade a withdrawal is a need for cash, and no loss in itself."""
    return claims._replace(funding=np.zeros(len(claims.funding))) if kind_of(model).rule is FUNDING_CASCADE else claims


def layer_codes(column: pl.Series, layers: Sequence[str]) -> Ints:
    """Each agent's position in `layers`, or -1."""
    codes = np.full(len(column), -1, np.int32)
    for code, name in enumerate(layers):
        codes[(column == name).to_numpy()] = code
    return codes


def ordered_layers(names: Sequence[str]) -> list[str]:
    return sorted(names, key=lambda name: (name != BANK, name != FIRM, name))
