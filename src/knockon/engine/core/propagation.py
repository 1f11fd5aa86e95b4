"""(I − V)⁻¹ times a few columns, for a V as weak as the links among firms, with each entry to nearly full precision."""

from typing import NamedTuple

import numpy as np

from knockon.engine.core.kernel import (
    Floats,
    Ints,
    Mask,
    Rows,
    add_row,
    add_scaled,
    clear,
    entries_of,
    kernel,
    unsigned,
)
from knockon.engine.core.lanes import aligned_zeros
from knockon.engine.core.prefetch import prefetch
from knockon.support.untyped import Sparse
from knockon.support.workers import spans

LANES = 8  # a row of this many is one line of the cache
_MOST_SWEEPS = 600
_NOTICED = 1e-13
_CHUNK, _AHEAD = 512, 6


class Weak(NamedTuple):
    hit_by: Rows
    hits: Rows

    def transposed(self) -> "Weak":
        return Weak(self.hits, self.hit_by)

    def propagate(self, start: Rows, lanes: int) -> Floats | None:
        """`start` is agents × lanes, and not negative. None if sweeps are too slow."""
        level, due = aligned_zeros(len(start.starts) - 1, lanes), np.diff(start.starts) > 0
        for _ in range(_MOST_SWEEPS):
            if not due.any():
                return level if np.isfinite(level.sum()) else None
            _sweep(self, start, level, due, np.empty(_CHUNK, np.int32), np.empty(lanes))
        return None

    def from_columns(self, start: Sparse, lanes: slice) -> Floats | None:
        """The same for a few columns of a CSC matrix."""
        return self.propagate(Rows.of(start[:, lanes].tocsr()), lanes.stop - lanes.start)

    def passed_on(self, start: Floats) -> Floats | None:
        """The same for dense columns, less the columns themselves."""
        passed: Floats = self.hit_by.matrix(len(start)) @ start
        for lanes in spans(start.shape[1], LANES):
            if (level := self.propagate(Rows.in_full(passed[:, lanes]), lanes.stop - lanes.start)) is None:
                return None
            passed[:, lanes] = level
        return passed


@kernel
def _sweep(links: Weak, start: Rows, level: Floats, due: Mask, waiting: Ints, inflow: Floats) -> None:
    """A few strong chains settle long after the rest, so only those whom a change has reached are worked out again."""
    hit_by, hits = links
    for first in range(0, len(level), len(waiting)):
        count = 0
        for agent in range(first, min(first + len(waiting), len(level))):
            waiting[count] = agent
            count += due[agent]
        for position in range(count):
            for entry in entries_of(hit_by, waiting[min(position + _AHEAD, count - 1)]):
                prefetch(level, np.int64(hit_by.columns[entry]) * len(inflow))
            agent = unsigned(waiting[position])
            clear(inflow)
            add_row(start, agent, 1.0, inflow)
            for entry in entries_of(hit_by, agent):
                add_scaled(level[unsigned(hit_by.columns[entry])], hit_by.values[entry], inflow)
            levels, risen, due[agent] = level[agent], 0, False
            for lane in range(len(inflow)):
                risen += inflow[lane] - levels[lane] > _NOTICED * inflow[lane] + 1e-40
                levels[lane] = inflow[lane]
            if risen:
                for entry in entries_of(hits, agent):
                    due[unsigned(hits.columns[entry])] = True
