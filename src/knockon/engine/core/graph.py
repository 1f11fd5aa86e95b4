"""The vulnerability matrix as a graph: both orientations, parts of it, and what a shock can reach."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from knockon.engine.core.kernel import Floats, Ints, Mask, Rows, entries_of, indices, kernel, to_read
from knockon.support.untyped import Sparse


@dataclass(frozen=True)
class Graph:
    """V, with no zero or diagonal entries. `layer` only guides the choice of solver."""

    hit_by: Rows  # row i: the agents whose stress hits i
    hits: Rows  # row j: the agents that j's stress hits
    layer: Ints

    @staticmethod
    def of(vulnerability: Sparse, layer: Ints | None = None) -> "Graph":
        layer = np.zeros(vulnerability.shape[0]) if layer is None else layer
        return Graph(Rows.of(vulnerability), Rows.of(vulnerability.T.tocsr()), indices(layer))

    @property
    def size(self) -> int:
        return len(self.layer)

    @property
    def links(self) -> int:
        return len(self.hits.values)

    @cached_property
    def matrix(self) -> Sparse:
        return self.hit_by.matrix(self.size)

    def among(self, agents: Ints) -> "Graph":
        """The graph among the given agents, which must be in ascending order."""
        if len(agents) == self.size:
            return self
        place = places(agents, self.size)
        return Graph(select(self.hit_by, agents, place), select(self.hits, agents, place), self.layer[agents])

    def reach(self, sources: Ints, passable: Mask | None = None) -> Mask:
        """The sources and all that their stress can reach, without entering agents that are not passable."""
        passable = np.ones(self.size, np.bool_) if passable is None else passable
        seen = ~passable
        walk(self.hits, indices(sources), seen, np.empty(self.size, np.int32))
        return seen & passable


def assemble(size: int, *parts: tuple[Ints, Ints, Floats]) -> Sparse:
    """A square matrix from rows, columns and values, with repeats added up and zeros left out.

    It is filled by columns and then turned, which sorts each row in linear time.
    """
    entries = [(indices(rows), indices(columns), to_read(values)) for rows, columns, values in parts]
    starts = np.zeros(size + 2, np.int32)
    for _, columns, values in entries:
        _count_by_column(columns, values, starts[2:])
    np.cumsum(starts, out=starts)
    turned = Rows(starts[:-1], np.empty(starts[-1], np.int32), np.empty(starts[-1]))
    for part in entries:
        _fill_by_column(*part, starts[1:], turned.columns, turned.values)
    matrix = turned.matrix(size).T.tocsr()
    matrix.sum_duplicates()
    return matrix


@kernel
def _count_by_column(columns: Ints, values: Floats, counts: Ints) -> None:
    for entry in range(len(values)):
        counts[columns[entry]] += values[entry] != 0


@kernel
def _fill_by_column(rows: Ints, columns: Ints, values: Floats, free: Ints, to_rows: Ints, to_values: Floats) -> None:
    for entry in range(len(values)):
        if values[entry] != 0:
            place = free[columns[entry]]
            to_rows[place], to_values[place], free[columns[entry]] = rows[entry], values[entry], place + 1


@kernel
def divide_rows(rows: Rows, by: Floats) -> None:
    for row in range(len(by)):
        for entry in entries_of(rows, row):
            rows.values[entry] /= by[row]


def as_slice(chosen: Mask) -> slice | Ints:
    """Their rows. A layer is mostly in one run, and a slice of an array is no copy."""
    first, count = int(chosen.argmax()) if len(chosen) else 0, int(np.count_nonzero(chosen))
    return slice(first, first + count) if chosen[first : first + count].all() else np.flatnonzero(chosen)


def places(agents: Ints, size: int) -> Ints:
    """Each agent's position in `agents`, or -1."""
    place = np.full(size, -1, np.int32)
    place[agents] = np.arange(len(agents), dtype=np.int32)
    return place


def select(rows: Rows, chosen: Ints, place: Ints) -> Rows:
    """The chosen rows, with columns renumbered by `place`. A row or place of -1 is left empty or out."""
    chosen = indices(chosen)
    most = count_entries(rows, chosen)
    part = Rows(np.zeros(len(chosen) + 1, np.int32), np.empty(most, np.int32), np.empty(most))
    _select(rows, chosen, place, part)
    return Rows(part.starts, part.columns[: part.starts[-1]], part.values[: part.starts[-1]])


@kernel
def count_entries(rows: Rows, chosen: Ints) -> int:
    count = 0
    for row in chosen:
        if row >= 0:
            count += rows.starts[row + 1] - rows.starts[row]
    return count


@kernel
def _select(rows: Rows, chosen: Ints, place: Ints, part: Rows) -> None:
    count = 0
    for position, row in enumerate(chosen):
        if row >= 0:
            for entry in range(rows.starts[row], rows.starts[row + 1]):
                column = place[rows.columns[entry]]
                if column >= 0:
                    part.columns[count] = column
                    part.values[count] = rows.values[entry]
                    count += 1
        part.starts[position + 1] = count


@kernel
def walk(rows: Rows, sources: Ints, seen: Mask, queue: Ints) -> int:
    """Breadth-first search. Marks `seen`, lists the visited in `queue` and returns their number."""
    count = 0
    for source in sources:
        if not seen[source]:
            seen[source] = True
            queue[count] = source
            count += 1
    done = 0
    while done < count < len(seen):
        agent = queue[done]
        done += 1
        for entry in range(rows.starts[agent], rows.starts[agent + 1]):
            other = rows.columns[entry]
            if not seen[other]:
                seen[other] = True
                queue[count] = other
                count += 1
    return count
