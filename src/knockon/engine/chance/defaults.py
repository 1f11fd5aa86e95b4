"""Correlated defaults, drawn without visiting every agent.

Given its sector's factor F, an agent defaults with the chance Φ(level − loading · F). Agents with nearly the same level
and loading form a band. Each gets a cell as wide as the band's highest *hazard*, −log(1 − chance). A draw waits an
exponential time, and so lands in some cell. That agent defaults if it lands within its own hazard of the cell's start.
The next wait is from the cell's end.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from knockon.engine.core.kernel import Floats, Ints, Mask, Rows, floats, indices, inner_kernel, kernel

_LEVEL_STEP, _LOADING_STEP = 0.04, 0.01
_SPARE_DEVIATIONS = 5  # of the count of random numbers that a block takes
_NO_HAZARD = 1e-300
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

    def _hazards(self, factors: Floats) -> tuple[Floats, Floats]:
        """Draws × bands: the lowest and the highest in each."""
        shifts = self.loading[:, None, :] * factors[:, self.sector]
        lowest = -special.log_ndtr(shifts.max(axis=0) - self.level[0])
        return floats(lowest), floats(np.maximum(-special.log_ndtr(shifts.min(axis=0) - self.level[1]), _NO_HAZARD))

    def _landings(self, highest: Floats) -> Floats:
        return (-np.expm1(-highest) * np.diff(self.defaults.starts)).sum(axis=1)

    def work(self, factors: Floats) -> Floats:
        """About how many numbers each draw takes."""
        landings = self._landings(self._hazards(factors)[1])
        return landings + len(self.sector) + len(self.defaults.pooled.agents) + factors.shape[1]

    def draw(self, factors: Floats, seed: np.random.SeedSequence, size: int) -> Rows:
        """Shocks, from each draw's factor for each sector. A pooled agent's stress is its chance."""
        starts, positions = self._single_defaults(factors, seed)
        agents, pooled = self.defaults.single.agents[positions], self.defaults.pooled
        for start, end in pairwise(starts.tolist()):
            agents[start:end].sort()  # the solvers then read the network from end to end, which is far quicker
        shocks = Rows(starts, agents, np.ones(len(agents)))
        if len(pooled.agents) == 0:
            return shocks
        places = Rows.one_each(pooled.agents)
        return Rows.of(shocks.matrix(size) + sparse.csr_array(pooled.chances(factors)) @ places.matrix(size))

    def _single_defaults(self, factors: Floats, seed: np.random.SeedSequence) -> tuple[Ints, Ints]:
        """Where each draw's start, and their positions in the bands."""
        tables = _Tables(floats(factors), *self._hazards(factors))
        expected = self._landings(tables.highest).sum()
        count = int(expected + _SPARE_DEVIATIONS * np.sqrt(expected)) + tables.highest.size + 10
        while True:  # a longer stream starts as the shorter did, so that running out biases nothing
            waits = np.random.Generator(np.random.SFC64(seed)).standard_exponential(count)
            starts, positions = np.zeros(len(factors) + 1, np.int32), np.empty(count, np.int32)
            if _draw_each(self.defaults, tables, waits, starts, positions):
                return starts, positions[: starts[-1]]
            count *= 2


class _Tables(NamedTuple):
    """A row for each draw."""

    factors: Floats
    lowest: Floats
    highest: Floats


@kernel
def _draw_each(defaults: Defaults, tables: _Tables, waits: Floats, starts: Ints, found: Ints) -> bool:
    """False if the random numbers run out."""
    single, used, count = defaults.single, 0, 0
    for draw in range(len(tables.factors)):
        for band in range(len(defaults.starts) - 1):
            position, end = defaults.starts[band] - 1, defaults.starts[band + 1]
            lowest, width = tables.lowest[draw, band], tables.highest[draw, band]
            factor, cells_a_unit = tables.factors[draw, single.sector[position + 1]], 1 / width
            while True:
                if used == len(waits):
                    return False
                wait = waits[used]
                used += 1
                if wait * cells_a_unit >= end - position - 1:
                    break
                skipped = int(wait * cells_a_unit)
                position += skipped + 1
                into = wait - skipped * width
                if into < lowest or math.exp(-into) > _survival(single, position, factor):
                    found[count] = position
                    count += 1
        starts[draw + 1] = count
    return True


@inner_kernel
def _survival(members: Members, position: int, factor: float) -> float:
    return 0.5 * math.erfc((members.level[position] - members.loading[position] * factor) / math.sqrt(2.0))
