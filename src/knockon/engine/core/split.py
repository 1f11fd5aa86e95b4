"""Splitting a network into a few hubs and many leaves.

In a credit register the hubs are the banks. A leaf that deals only with hubs is eliminated exactly: the paths
through it become direct links between its hubs. Leaves that deal with each other are called *linked*.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from knockon.engine.core import linear
from knockon.engine.core.graph import Graph, places, select
from knockon.engine.core.kernel import Floats, Ints, Mask, Rows, add_row, entries_of, floats, indices, kernel, unsigned
from knockon.engine.core.prefetch import coming, prefetch, prefetch_row
from knockon.support.untyped import Sparse

MOST_HUBS = 10_000  # their dense inverse takes 0.8 GB
FEW_HUBS = 3000  # whose inverse takes about a second
ALL_ARE_HUBS = FEW_HUBS  # agents
MANY_LEAVES = 5000  # from which it pays not to visit them all
_MOST_CANCELLED = 1e-8  # the least that a subtraction may leave of an entry


@dataclass(frozen=True)
class Split:
    """Rows run over all agents, and are empty for hubs. The columns of `from_hubs` and `to_hubs` are hubs."""

    graph: Graph
    hubs: Ints
    slot: Ints  # each agent's position among the hubs, or -1
    from_hubs: Rows  # how each hub's stress hits the leaf
    to_hubs: Rows  # how the leaf's stress hits each hub
    linked: Mask

    @staticmethod
    def of(graph: Graph) -> "Split":
        split = Split._around(graph, _choose_hubs(graph))
        if split.linked.any() and graph.size <= min(ALL_ARE_HUBS, MOST_HUBS):
            return Split._around(graph, np.ones(graph.size, np.bool_))
        return split

    @staticmethod
    def without_hubs(graph: Graph) -> "Split":
        """For a graph that may have loops from an agent to itself."""
        return Split._around(graph, np.zeros(graph.size, np.bool_))

    @staticmethod
    def _around(graph: Graph, is_hub: Mask) -> "Split":
        hubs = indices(np.flatnonzero(is_hub))
        slot = places(hubs, graph.size)
        from_hubs, to_hubs = (_with_hubs(rows, hubs, slot) for rows in (graph.hit_by, graph.hits))
        with_hubs = np.diff(from_hubs.starts) + np.diff(to_hubs.starts)
        return Split(graph, hubs, slot, from_hubs, to_hubs, ~is_hub & (with_hubs < _degrees(graph)))

    def transposed(self) -> "Split":
        graph = Graph(self.graph.hits, self.graph.hit_by, self.graph.layer)
        return Split(graph, self.hubs, self.slot, self.to_hubs, self.from_hubs, self.linked)

    def weighted(self, slope: Floats) -> "Split":
        """Where each agent passes on this multiple of its stress."""
        tangent = Rows.without_zeros((self.graph.matrix @ sparse.diags_array(slope)).tocsr())
        return Split.of(Graph.of(tangent.matrix(self.graph.size), self.graph.layer))

    @cached_property
    def kept(self) -> Ints:
        """The agents that elimination leaves: the hubs, then the linked leaves."""
        return indices(np.concatenate([self.hubs, np.flatnonzero(self.linked)]))

    @cached_property
    def eliminated(self) -> Mask:
        return (self.slot < 0) & ~self.linked

    @cached_property
    def most_from_hubs(self) -> Floats:
        """What each leaf takes if all its hubs default."""
        return floats(self.from_hubs.matrix(len(self.hubs)) @ np.ones(len(self.hubs)))

    @cached_property
    def among_kept(self) -> Sparse:
        return select(self.graph.hit_by, self.kept, places(self.kept, self.graph.size)).matrix(len(self.kept))

    def among_hubs(self) -> Sparse:
        return self.among_kept[: len(self.hubs), : len(self.hubs)]

    @cached_property
    def paths(self) -> Sparse:
        """Hubs × hubs: the stress that passes from one to another by way of one eliminated leaf."""
        return self._added_up(self.eliminated)

    def through(self, leaves: Mask) -> Sparse:
        """The same by way of these eliminated leaves alone. If they are most, the others' paths are taken off."""
        others = self.eliminated > leaves
        if (count := np.count_nonzero(others)) == 0:
            return self.paths
        if 4 * count < len(leaves) > MANY_LEAVES:
            lost = self._added_up(others)
            left = self.paths - lost  # which is exactly 0 where no path is left, since both add in one order
            if (np.abs(left.multiply(lost.power(-1.0)).data) > _MOST_CANCELLED).all():
                return left
        return self._added_up(leaves)

    def _added_up(self, leaves: Mask) -> Sparse:
        hubs, chosen = len(self.hubs), indices(np.flatnonzero(leaves))
        from_hubs, hit_by, agents = self.from_hubs, self.graph.hit_by, self.hubs
        if 4 * len(chosen) < len(leaves):  # so that the rest are never visited
            agents = indices(np.arange(hubs))
            from_hubs, to_hubs = (select(rows, chosen, agents) for rows in (from_hubs, self.to_hubs))
            hit_by, leaves = Rows.of(to_hubs.matrix(hubs).T.tocsr()), leaves[chosen]
        most = hubs**2 if len(chosen) else 0  # only the pages that are written take memory
        paths = Rows(np.zeros(hubs + 1, np.int32), np.empty(most, np.int32), np.empty(most))
        if most:
            _find_paths(hit_by, agents, from_hubs, leaves, np.zeros(hubs), paths)
        return Rows(paths.starts, paths.columns[: paths.starts[-1]], paths.values[: paths.starts[-1]]).matrix(hubs)

    def through_eliminated(self, alive: Mask) -> Sparse:
        """The same over the eliminated leaves that are alive, as a matrix among the kept agents."""
        return padded(self.through(self.eliminated & alive), len(self.kept))

    @property
    def is_register(self) -> bool:
        """Whether it has many leaves, which deal only with hubs."""
        return len(self.hubs) > 0 and self.graph.size > MANY_LEAVES and len(self.kept) == len(self.hubs)

    def solve(self, inflow: Floats, free: Mask) -> Floats:
        """x = inflow + V x over the free agents, with x = 0 elsewhere. The inflow must not be negative."""
        leaves, hubs = self.eliminated & free, len(self.hubs)
        solution = inflow * leaves
        arriving = inflow[self.kept]
        arriving[:hubs] += solution @ self.to_hubs.matrix(hubs)
        chosen = np.flatnonzero(free[self.kept])
        matrix = self.among_kept + self.through_eliminated(free)
        if len(chosen) < len(self.kept):
            matrix = matrix[chosen][:, chosen]
        solution[self.kept[chosen]] = linear.solve(matrix, arriving[chosen])
        solution += leaves * (self.from_hubs.matrix(hubs) @ solution[self.hubs])
        return solution


def padded(matrix: Sparse, size: int) -> Sparse:
    """With empty rows and columns added, to make it a square of this size."""
    return Rows.of(matrix)._replace(starts=np.pad(matrix.indptr, (0, size - matrix.shape[0]), "edge")).matrix(size)


def _with_hubs(rows: Rows, hubs: Ints, slot: Ints) -> Rows:
    """The leaves' links with hubs. If the hubs come first and no leaf is linked, that is the rest of V, and no copy."""
    first = rows.starts[len(hubs)]
    if len(hubs) and hubs[-1] < len(hubs) and rows.columns[first:].max(initial=0) < len(hubs):
        # SciPy would copy a view that is under half of its array, each time that it makes a matrix of it.
        columns = np.frombuffer(rows.columns[first:].data, np.int32)
        return Rows(np.maximum(rows.starts - first, 0), columns, np.frombuffer(rows.values[first:].data))
    return select(rows, np.where(slot < 0, np.arange(len(slot), dtype=np.int32), -1), slot)


def _degrees(graph: Graph) -> Ints:
    return np.diff(graph.hit_by.starts) + np.diff(graph.hits.starts)


def _choose_hubs(graph: Graph) -> Mask:
    """The small layers, or else agents with far more links than is usual. A layer of thousands must be busy too."""
    sizes, degrees, usual = np.bincount(graph.layer, minlength=1), _degrees(graph), 2 * graph.links / max(graph.size, 1)
    by_size = np.argsort(sizes, kind="stable")[:-1]
    small_layer = np.zeros(len(sizes), np.bool_)
    small_layer[by_size[np.cumsum(sizes[by_size]) <= MOST_HUBS]] = True
    for layer in by_size[np.cumsum(sizes[by_size]) > FEW_HUBS]:
        small_layer[layer] &= degrees[graph.layer == layer].mean() > 2.5 * usual
    is_hub = small_layer[graph.layer]
    if is_hub.any():
        return is_hub
    busy = np.flatnonzero(degrees > 8 * usual)
    is_hub[busy[np.argsort(-degrees[busy], kind="stable")[:MOST_HUBS]]] = True
    return is_hub


@kernel
def _find_paths(hit_by: Rows, hubs: Ints, from_hubs: Rows, leaves: Mask, row: Floats, paths: Rows) -> None:
    """`row` is zero between uses."""
    count = 0
    for hub, agent in enumerate(hubs):
        for entry in entries_of(hit_by, agent):
            prefetch(leaves, coming(hit_by.columns, entry, 2))
            prefetch_row(from_hubs, hit_by.columns, entry)
            if leaves[unsigned(hit_by.columns[entry])]:
                add_row(from_hubs, hit_by.columns[entry], hit_by.values[entry], row)
        for source in range(len(row)):
            if row[source] != 0:
                paths.columns[count], paths.values[count], row[source] = source, row[source], 0.0
                count += 1
        paths.starts[hub + 1] = count
