"""The links among leaves: what they add to the hubs' view, and bounds on all that they spread.

N is (I − V)⁻¹ among leaves alone. Nothing of the size leaves × hubs is kept: a scenario finds the few rows and
columns of N that it needs by `push`.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from knockon.engine.core.graph import select
from knockon.engine.core.kernel import Floats, Ints, Mask, Rows
from knockon.engine.core.outcomes import Aggregator
from knockon.engine.core.propagation import LANES, Weak
from knockon.engine.core.split import Split
from knockon.engine.many.leaves import Detours
from knockon.support.untyped import Sparse
from knockon.support.workers import Workers, spans


class Links(NamedTuple):
    """Arrays but `peak` run over all agents. They are empty if no leaf is linked."""

    linked: Mask
    hits: Rows
    hit_by: Rows
    peak: Floats  # for a unit that arrives at each hub, the most stress that any hub gets
    sums: Floats  # what a unit of a leaf's stress sets off among other leaves, and by way of them
    gain: Floats  # the row sums of N − I
    beyond: Floats  # the most stress that a unit at a leaf brings any hub by way of other leaves
    onward: Floats  # the greater of `gain` and `Detours.indirect`
    hub_gain: Floats  # the most that a unit at every hub brings each agent
    most_gain: float
    most_hub_gain: float
    watched_gain: float  # the same two, among the watched agents
    watched_hub_gain: float

    @staticmethod
    def none() -> "Links":
        nothing, rows = np.zeros(0), Rows.of_one(np.zeros(0))
        return Links(
            nothing > 0, rows, rows, nothing, np.zeros((0, 0)), nothing, nothing, nothing, nothing, 0.0, 0.0, 0.0, 0.0
        )


class LinkedLeaves(NamedTuple):
    """Each method gives None if the links are too near critical among themselves."""

    split: Split
    aggregator: Aggregator
    agents: Ints
    among: Weak
    from_hubs: Sparse  # their own rows
    to_hubs: Sparse

    @staticmethod
    def of(split: Split, aggregator: Aggregator) -> "LinkedLeaves":
        agents, hubs = np.flatnonzero(split.linked), np.arange(len(split.hubs), dtype=np.int32)
        own = (select(rows, agents, hubs).matrix(len(hubs)) for rows in (split.from_hubs, split.to_hubs))
        among = split.graph.among(agents)
        return LinkedLeaves(split, aggregator, agents, Weak(among.hit_by, among.hits), *own)

    def paths(self, workers: Workers) -> tuple[Sparse, Sparse] | None:
        """Hubs × hubs by way of linked leaves, and `Detours.watched`. A few hubs are followed at a time."""
        by_hub, watched = self.from_hubs.tocsc(), np.flatnonzero(np.isin(self.agents, self.aggregator.watch.agents))
        hubs, size = len(self.split.hubs), self.split.graph.size
        blocks = spans(hubs, LANES)
        shared = self.among, by_hub, self.to_hubs, watched
        paths, felt = [sparse.csr_array((hubs, 0))], [sparse.csr_array((len(watched), 0))]
        for found in workers.map(_from_hubs, shared, blocks, "Links among firms", then=2):
            if found is None:
                return None
            paths.append(found[0])
            felt.append(found[1])
        place = np.full(size, -1)
        place[self.agents[watched]] = np.arange(len(watched))
        detours = select(Rows.of(sparse.hstack(felt, "csr")), place, np.arange(hubs, dtype=np.int32))
        return sparse.hstack(paths, "csr"), detours.matrix(hubs)

    def describe(self, watched: Sparse, workers: Workers) -> tuple[Detours, Floats, Floats] | None:
        """With `Links.gain`, and what a unit of each leaf's stress sets off among other leaves."""
        direct = np.column_stack([self.from_hubs.sum(axis=1), np.ones(len(self.agents))])
        meanwhile = workers.meanwhile(partial(self.among.passed_on, direct))
        sums, gains = self.among.transposed().passed_on(self.aggregator.among(self.agents).table()), meanwhile()
        if gains is None or sums is None:
            return None
        return Detours(self._for_all(gains[:, 0]), watched, self.from_hubs.T @ sums), self._for_all(gains[:, 1]), sums

    def links(self, found: tuple[Detours, Floats, Floats], arrival_sums: Floats, peak: Floats) -> Links | None:
        """A unit that arrives at each hub adds `arrival_sums`."""
        (detours, gain, sums), split, watch = found, self.split, self.aggregator.watch
        by_hubs = self.among.transposed().passed_on(self.to_hubs @ np.column_stack([arrival_sums, peak]))
        if by_hubs is None:
            return None
        same = np.where(split.linked, np.arange(split.graph.size, dtype=np.int32), np.int32(-1))
        hub_gain = split.from_hubs.matrix(len(peak)).sum(axis=1) + detours.indirect + (split.slot >= 0)
        return Links(
            split.linked,
            select(split.graph.hits, same, same),
            select(split.graph.hit_by, same, same),
            peak,
            self._for_all(sums + by_hubs[:, :-1]),
            gain,
            self._for_all(by_hubs[:, -1]),
            np.maximum(gain, detours.indirect),
            hub_gain,
            *(float(values.max(initial=0.0)) for values in (gain, hub_gain, watch.pick(gain), watch.pick(hub_gain))),
        )

    def _for_all(self, values: Floats) -> Floats:
        every = np.zeros((self.split.graph.size, *values.shape[1:]))
        every[self.agents] = values
        return every


def _from_hubs(shared: tuple[Weak, Sparse, Sparse, Ints], hubs: slice) -> tuple[Sparse, Sparse] | None:
    links, by_hub, to_hubs, watched = shared
    level = links.propagate(Rows.of(by_hub[:, hubs].tocsr()), hubs.stop - hubs.start)
    if level is None:
        return None
    return sparse.csr_array(to_hubs.T @ level), sparse.csr_array(links.hit_by.matrix(len(level))[watched] @ level)
