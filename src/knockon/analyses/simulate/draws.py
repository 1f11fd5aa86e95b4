"""The draws of a simulation on one network, in blocks that depend on the job and the seed alone."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from knockon.engine.chance.defaults import Bands, Chances, Defaults
from knockon.engine.chance.opening import Opener, Opening
from knockon.engine.chance.strata import Strata
from knockon.engine.core.claim_sums import Side
from knockon.engine.core.graph import select
from knockon.engine.core.kernel import TIE, Floats, Ints, Mask, Rows, floats
from knockon.engine.core.outcomes import Outcomes
from knockon.engine.many.prepared import Prepared
from knockon.engine.map.rules import SingleHit
from knockon.models.attribution import sides_of
from knockon.models.catalogue import CREDIT
from knockon.models.network import Network
from knockon.support.workers import Workers
from knockon.system.schema import BANK

_MOST_WORK, _MOST_DRAWS = 3_000_000, 500  # in a block: numbers, and draws
_MOST_KEPT = 10_000_000  # draws × banks


class Block(NamedTuple):
    first: int
    low: Floats  # for each draw, the edges of its stratum
    high: Floats
    weights: Floats
    is_kept: bool  # whether each bank's loss in each draw is

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + len(self.low))


class Figures(NamedTuple):
    """One for each draw."""

    factor: Floats
    first_round: Floats
    loss: Floats
    defaults: Ints
    direct_defaults: Ints
    collapse: Mask
    stopped: Mask
    contagion_loss: Floats


class _Part(NamedTuple):
    figures: Figures
    chances: Floats  # the block's part in each bank's chance of default, and of default after the first round
    losses: Floats | None  # draws × banks


class _Drawer(NamedTuple):
    """All that a worker needs."""

    seed: int
    bands: Bands
    shared: Floats  # for each sector, the share of its factor's variance that is common to all
    direction: Floats  # among the common factor and those of the sectors: the one along which years are stratified
    solvers: Prepared
    one_round: Prepared | None  # for a rule whose first round is not linear in the shock
    opener: Opener  # whose first round has one more column, for the banks' loss on loans
    buffer: Floats  # of the banks

    def sector_factors(self, normals: Floats) -> Floats:
        return np.sqrt(self.shared) * normals[:, :1] + np.sqrt(1 - self.shared) * normals[:, 1:]

    def shocks(self, block: Block) -> tuple[Floats, Rows]:
        """How good each year is, as a standard normal, and who defaults in it."""
        for_factors, for_defaults = np.random.SeedSequence([self.seed, block.first]).spawn(2)
        random = np.random.default_rng(for_factors)
        factor = special.ndtri(np.clip(random.uniform(block.low, block.high), 1e-300, 1 - 1e-16))
        normals = random.standard_normal((len(factor), len(self.direction)))
        normals += np.outer(factor - (normals * self.direction).sum(axis=1), self.direction)
        defaults = self.bands.draw(self.sector_factors(normals), for_defaults, len(self.opener.common))
        return factor, self.solvers.dynamics.defaults_despite_income(defaults)

    def open(self, shocks: Rows) -> Opening:
        return self.opener.open(shocks, self.solvers.dynamics.passed_by_shocks(shocks))

    def losses(self, outcomes: Outcomes, start: Floats) -> Floats:
        """Draws × banks."""
        return np.maximum(outcomes.stress - start, 0.0) * self.buffer


def _run_block(drawer: _Drawer, block: Block) -> _Part:
    factor, shocks = drawer.shocks(block)
    opening, (outcomes, collapse) = drawer.open(shocks), drawer.solvers.solve(shocks)
    failed = (outcomes.stress >= 1 - TIE) | outcomes.illiquid
    arrived, on_loans = opening.first_round[:, :-1], opening.first_round[:, -1]
    first_round, failed_early = arrived * drawer.buffer, opening.start + arrived >= 1 - TIE
    if drawer.one_round is not None:
        early = drawer.one_round.solve(shocks)[0]
        first_round, failed_early = drawer.losses(early, opening.start), (early.stress >= 1 - TIE) | early.illiquid
    losses = drawer.losses(outcomes, opening.start)
    first_loss, loss = first_round.sum(axis=1), losses.sum(axis=1)
    loss = np.where(np.abs(loss - first_loss) <= 1e-12 * loss, first_loss, loss)  # rounding is no contagion
    contagion = np.where(loss - on_loans > 1e-9 * loss, loss - on_loans, 0.0)
    counts = outcomes.at_default - opening.at_default, opening.at_default
    chances = [(block.weights[:, None] * chosen).sum(axis=0) for chosen in (failed, failed & ~failed_early)]
    figures = Figures(factor, first_loss, loss, *counts, collapse, outcomes.stopped, contagion)
    return _Part(figures, np.array(chances), losses if block.is_kept else None)


def _banks_losses(drawer: _Drawer, item: tuple[Block, Floats]) -> Floats:
    block, weights = item
    chosen = np.flatnonzero(weights)
    shocks = select(drawer.shocks(block)[1], chosen, np.arange(len(drawer.opener.common), dtype=np.int32))
    losses = drawer.losses(drawer.solvers.solve(shocks)[0], drawer.open(shocks).start)
    return (weights[chosen, None] * losses).sum(axis=0)


def _without_each(shared: tuple[_Drawer, Ints, int], item: tuple[Block, Mask]) -> Floats:
    (drawer, group, groups), (block, chosen) = shared, item
    drawn, everyone, losses = drawer.shocks(block)[1], np.arange(len(group), dtype=np.int32), []
    for spared in range(groups):
        shocks = select(drawn, np.flatnonzero(chosen), np.where(group == spared, np.int32(-1), everyone))
        losses.append(drawer.losses(drawer.solvers.solve(shocks)[0], drawer.open(shocks).start).sum(axis=1))
    return np.array(losses)


@dataclass(frozen=True)
class Draws:
    """The banks' own losses are kept for the first draws alone, which are of the worst years. Others that are wanted
    are made again, from their seeds."""

    strata: Strata
    figures: Figures
    default_chance: Floats  # of each bank
    contagious: Floats
    _drawer: _Drawer
    _blocks: list[Block]
    _kept: Floats
    _workers: Workers

    @staticmethod
    def of(
        network: Network, banks: Ints, chances: Chances, shared: Floats, strata: Strata, seed: int, workers: Workers
    ) -> "Draws":
        dynamics, aggregator = network.dynamics, network.aggregator.watching(banks, alone=True)
        opener, buffer, count = Opener.of(dynamics, aggregator.watch), network.buffer[banks], len(strata.stratum)
        bands = workers.meanwhile(lambda: Defaults.of(chances).bands())
        solvers, one_round = Prepared.of(dynamics, aggregator, chances.agents, count, workers).for_tasks(), None
        if dynamics.funding is not None:
            one_round = Prepared.of(dynamics._replace(rounds=1), aggregator, chances.agents, count, workers).for_tasks()
        direction = _worst_direction(chances, shared, opener.hits.matrix(len(banks)) @ buffer)
        drawer = _Drawer(
            seed, bands(), shared, direction, solvers, one_round, _with_loans(opener, network, banks), buffer
        )
        blocks, parts, totals = _blocks(drawer, strata), [], np.zeros((2, len(banks)))
        kept = np.empty((sum(len(block.low) for block in blocks if block.is_kept), len(banks)))
        for block, part in zip(blocks, workers.map(_run_block, drawer, blocks, "Draws"), strict=True):
            parts.append(part.figures)
            totals += part.chances
            if part.losses is not None:
                kept[block.span] = part.losses
        figures = Figures._make(np.concatenate(columns) for columns in zip(*parts, strict=True))
        figures = figures._replace(direct_defaults=figures.direct_defaults - np.count_nonzero(network.failed))
        default_chance, contagious = np.minimum(totals, 1.0)
        return Draws(strata, figures, default_chance, contagious, drawer, blocks, kept, workers)

    def contributions(self, level: float) -> Floats:
        """Each bank's part in the expected shortfall."""
        weights = self.strata.tail_weights(self.figures.loss, level) * (self.figures.loss > 0)
        again = [block for block in self._blocks if not block.is_kept and weights[block.span].any()]
        parts = self._workers.map(
            _banks_losses, self._drawer, [(each, weights[each.span]) for each in again], "The tail"
        )
        return floats(sum(parts, np.einsum("d,db->b", weights[: len(self._kept)], self._kept)))

    def without_each(self, group: Ints, groups: int, level: float) -> list[Floats]:
        """For each group, the losses if its members have no defaults of their own. Only the tail is exact.

        Fewer defaults never cost more, but under the single-hit rule. So the worst draws are solved again, and then
        more of them, until the rest could not be in any group's tail.
        """
        loss, done = self.figures.loss, np.zeros(len(self.figures.loss), np.bool_)
        found, chance = np.zeros((groups, len(loss))), 2 * (1 - level)
        if isinstance(self._drawer.solvers.dynamics.rule, SingleHit):
            chance = 1.0
        while groups:
            chosen = (loss >= self.strata.quantile(loss, 1 - chance)) & ~done
            items = [(block, chosen[block.span]) for block in self._blocks if chosen[block.span].any()]
            parts = self._workers.map(_without_each, (self._drawer, group, groups), items, "Sources")
            for (block, own), part in zip(items, parts, strict=True):
                found[:, block.first + np.flatnonzero(own)] = part
            done |= chosen
            rest = loss[~done].max(initial=0.0)
            if all(self.strata.quantile(row, level) >= rest for row in found):
                break
            chance *= 3
        return list(found)


def _with_loans(opener: Opener, network: Network, banks: Ints) -> Opener:
    """So that one pass over the defaults also finds the loss that is no contagion."""
    creditor, debtor, credit = sides_of(network)[CREDIT]
    is_watched, is_bank = floats(opener.watch.column >= 0), network.inside(BANK)
    loans = Side(debtor, creditor, credit).losses(is_watched, np.zeros_like(network.layer), 1)[0] * ~is_bank
    books = network.dynamics.books
    passed = network.dynamics.passed_by_common() if books is None else books.unpaid_at_once(0 * loans)
    hits = sparse.hstack([opener.hits.matrix(len(banks)), sparse.csr_array(loans[:, None])], format="csr")
    return opener._replace(hits=Rows.of(hits), first_round=np.append(opener.first_round, passed @ loans))


def _worst_direction(chances: Chances, shared: Floats, exposure: Floats) -> Floats:
    """That in which the factors move the banks' expected first loss most. Any would be right; this one is efficient."""
    sensitivity = np.sqrt(chances.correlation) * np.exp(-(special.ndtri(chances.pd) ** 2) / 2)
    by_sector = np.bincount(chances.sector, exposure[chances.agents] * sensitivity, len(shared))
    direction = np.append(np.sqrt(shared) @ by_sector, np.sqrt(1 - shared) * by_sector)
    if not direction.any():
        direction[0] = 1.0
    direction = (direction / direction.max()).round(6)  # so that the order of the input's rows plays no part
    return direction / np.sqrt((direction**2).sum())


def _blocks(drawer: _Drawer, strata: Strata) -> list[Block]:
    """Bad years have more defaults, so fewer of them go into a block."""
    middles = special.ndtri((strata.edges[:-1] + strata.edges[1:]) / 2)
    work = drawer.bands.work(drawer.sector_factors(np.outer(middles, drawer.direction))) + len(drawer.buffer)
    shares = np.clip(work.round() / _MOST_WORK, 1 / _MOST_DRAWS, 1.0)[strata.stratum]
    firsts = np.flatnonzero(np.diff(np.floor(shares.cumsum() - shares / 2), prepend=-1)).tolist()
    low, high, weights = strata.edges[strata.stratum], strata.edges[strata.stratum + 1], strata.weights
    ends = zip(firsts, [*firsts[1:], len(shares)], strict=True)
    return [
        Block(first, low[first:end], high[first:end], weights[first:end], end * len(drawer.buffer) <= _MOST_KEPT)
        for first, end in ends
    ]
