"""Correlated defaults, drawn without visiting every agent.

Given its sector's factor F, an agent defaults with the chance Φ(level − loading · F). Agents with nearly the same level
and loading form a band. A draw skips through each band at its highest chance, and thins those on whom it lands.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from knockon.engine.core.kernel import Floats, Ints, Mask, Rows, floats, indices, kernel

_LEVEL_STEP, _LOADING_STEP = 0.08, 0.02
_SPARE_DEVIATIONS = 5  # of the count of random numbers that a block takes
_CERTAIN = 40.0  # Φ of this is 1, whatever the factor


class Chances(NamedTuple):
    """For each agent that can default by itself, in an order that does not depend on the input's."""

    agents: Ints
    pd: Floats
    correlation: Floats
    sector: Ints
    is_pooled: Mask


class Members(NamedTuple):
    agents: Ints
    sector: Ints
    level: Floats
    loading: Floats

    def chances(self, factors: Floats) -> Floats:
        return special.ndtr(self.level - self.loading * factors[:, self.sector])


class Defaults(NamedTuple):
    single: Members  # band by band
    starts: Ints  # of each band
    pooled: Members

    @staticmethod
    def of(chances: Chances) -> "Defaults":
        own = np.sqrt(np.maximum(1 - chances.correlation, 1e-20))
        level, loading = np.minimum(special.ndtri(chances.pd), _CERTAIN) / own, np.sqrt(chances.correlation) / own
        everyone = Members(indices(chances.agents), indices(chances.sector), level, loading)
        single = np.flatnonzero(~chances.is_pooled)
        keys = np.array([loading // _LOADING_STEP, level // _LEVEL_STEP, chances.sector])[:, single]
        order = np.lexsort(keys)
        firsts = np.flatnonzero(np.diff(keys[:, order], prepend=np.nan).any(axis=0))
        single_members, pooled = (
            Members._make(values[rows] for values in everyone) for rows in (single[order], chances.is_pooled)
        )
        return Defaults(single_members, indices(np.append(firsts, len(single))), pooled)

    def bands(self) -> "Bands":
        firsts, (_, sector, level, loading) = self.starts[:-1], self.single
        ends = (
            np.array([np.minimum.reduceat(values, firsts), np.maximum.reduceat(values, firsts)])
            for values in (level, loading)
        )
        return Bands(self, sector[firsts], *ends)


class Bands(NamedTuple):
    defaults: Defaults
    sector: Ints
    level: Floats  # the least and the greatest in each
    loading: Floats

    def _bounds(self, factors: Floats) -> tuple[Floats, Floats]:
        """Draws × bands: the lowest and the highest chance in each."""
        shifts = self.loading[:, None, :] * factors[:, self.sector]
        return special.ndtr(self.level[0] - shifts.max(axis=0)), special.ndtr(self.level[1] - shifts.min(axis=0))

    def work(self, factors: Floats) -> Floats:
        """About how many numbers each draw takes."""
        landings = self._bounds(factors)[1] @ np.diff(self.defaults.starts)
        return landings + len(self.sector) + len(self.defaults.pooled.agents) + factors.shape[1]

    def draw(self, factors: Floats, seed: np.random.SeedSequence) -> Rows:
        """Shocks, from each draw's factor for each sector. A pooled agent's stress is its chance."""
        (lowest, highest), pooled = self._bounds(factors), self.defaults.pooled
        with np.errstate(divide="ignore"):
            gaps = -1 / np.log1p(-highest)
        expected, seeds = (highest @ np.diff(self.defaults.starts)).sum(), seed.spawn(2)
        count = int(expected + _SPARE_DEVIATIONS * np.sqrt(expected)) + highest.size + 10
        while True:  # a longer stream starts as the shorter did, so that running out biases nothing
            waits, coins = (
                np.random.default_rng(seeds[0]).standard_exponential(count),
                np.random.default_rng(seeds[1]).random(count),
            )
            most = count + len(factors) * len(pooled.agents)
            shocks = Rows(np.zeros(len(factors) + 1, np.int32), np.empty(most, np.int32), np.ones(most))
            tables = _Tables(
                floats(factors), floats(lowest), floats(highest), floats(np.abs(gaps)), floats(pooled.chances(factors))
            )
            if _draw_each(self.defaults, tables, waits, coins, shocks):
                return Rows(shocks.starts, shocks.columns[: shocks.starts[-1]], shocks.values[: shocks.starts[-1]])
            count *= 2


class _Tables(NamedTuple):
    """A row for each draw."""

    factors: Floats
    lowest: Floats
    highest: Floats
    gaps: Floats  # between landings, for each unit of waiting
    pooled: Floats


@kernel
def _draw_each(defaults: Defaults, tables: _Tables, waits: Floats, coins: Floats, shocks: Rows) -> bool:
    """False if the random numbers run out."""
    single, used, count = defaults.single, 0, 0
    for draw in range(len(tables.factors)):
        for band in range(len(defaults.starts) - 1):
            position, end = defaults.starts[band] - 1, defaults.starts[band + 1]
            lowest, highest, gap = tables.lowest[draw, band], tables.highest[draw, band], tables.gaps[draw, band]
            while True:
                if used == len(waits):
                    return False
                skipped, coin = waits[used] * gap, coins[used] * highest
                used += 1
                if not skipped < end - position - 1:
                    break
                position += int(skipped) + 1
                if coin >= lowest:
                    reach = (
                        single.level[position]
                        - single.loading[position] * tables.factors[draw, single.sector[position]]
                    )
                    if coin >= 0.5 * math.erfc(-reach / math.sqrt(2.0)):
                        continue
                shocks.columns[count] = single.agents[position]
                count += 1
        for position, agent in enumerate(defaults.pooled.agents):
            if tables.pooled[draw, position] > 0:
                shocks.columns[count], shocks.values[count] = agent, tables.pooled[draw, position]
                count += 1
        shocks.starts[draw + 1] = count
    return True
