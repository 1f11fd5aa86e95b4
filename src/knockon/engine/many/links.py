"""The links among leaves: what they add to the hubs' view, and bounds on all that they spread.

N is (I − V)⁻¹ among leaves alone. A *detour* leads between a hub and a leaf by way of other leaves. There are leaves ×
hubs of them, too many for a register, so each scenario finds the few that it needs by `push`. They are stored only for
watched leaves, or where the links are so strong that a push would have to cover the network.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from knockon.engine.core.graph import places, select
from knockon.engine.core.kernel import Floats, Ints, Mask, Rows
from knockon.engine.core.outcomes import Aggregator
from knockon.engine.core.propagation import LANES, Weak
from knockon.engine.core.split import Split
from knockon.engine.many.leaves import Detours
from knockon.support.untyped import Sparse
from knockon.support.workers import Workers, spans

STRONG = 0.25  # the mean of `Links.gain`
MOST_STORED = 5e7  # leaves × hubs


class Links(NamedTuple):
    """Arrays but `peak` run over all agents. They are empty if no leaf is linked."""

    linked: Mask
    hits: Rows
    hit_by: Rows
    from_hubs: Rows  # the direct links of the leaves that a push reaches; none if every detour is stored
    to_hubs: Rows
    peak: Floats  # for a unit that arrives at each hub, the most stress that any hub gets
    sums: Floats  # what a unit of a leaf's stress sets off, beyond its row of `Leaves.to_hubs`
    beyond: Floats  # the most stress that this brings any hub
    gain: Floats  # the row sums of N − I
    indirect: Floats  # what a unit at every hub brings a leaf by detours
    onward: Floats  # the greater of those two
    hub_gain: Floats  # the most that a unit at every hub brings each agent
    most_gain: float
    most_hub_gain: float
    watched_gain: float  # the same two, among the watched agents
    watched_hub_gain: float

    @staticmethod
    def none() -> "Links":
        nothing, rows = np.zeros(0), Rows.of_one(np.zeros(0))
        return Links._make([nothing > 0, *[rows] * 4, nothing, np.zeros((0, 0)), *[nothing] * 5, *[0.0] * 4])


class Followed(NamedTuple):
    """What is known before the hubs are solved."""

    paths: Sparse  # hubs × hubs, by way of linked leaves
    detours: Detours
    stores_all: bool
    gain: Floats  # these two as in `Links`
    indirect: Floats
    sums: Floats  # linked leaves × sums: what a unit of each sets off among the others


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

    def follow(self, workers: Workers) -> Followed | None:
        direct = np.column_stack([np.ones(len(self.agents)), self.from_hubs.sum(axis=1)])
        meanwhile = workers.meanwhile(partial(self.among.passed_on, direct))
        sums, gains = self.among.transposed().passed_on(self.aggregator.among(self.agents).table()), meanwhile()
        if gains is None or sums is None:
            return None
        stores_all = bool(gains[:, 0].mean() >= STRONG and len(self.agents) * len(self.split.hubs) <= MOST_STORED)
        stored = np.flatnonzero(stores_all | np.isin(self.agents, self.aggregator.watch.agents))
        inward = outward = self._along_links(stored, workers)
        if stores_all:
            turned = self._replace(among=self.among.transposed(), from_hubs=self.to_hubs, to_hubs=self.from_hubs)
            outward = turned._along_links(stored, workers)  # noqa: SLF001
        if inward is None or outward is None:
            return None
        gain, indirect = (self._for_all(column) for column in gains.T)
        rest = indirect.copy()
        rest[self.agents[stored]] = 0.0
        to_hubs = outward[1] if stores_all else sparse.csr_array(inward[1].shape)
        detours = Detours(inward[1], to_hubs, rest, self.from_hubs.T @ sums)
        return Followed(inward[0], detours, stores_all, gain, indirect, sums)

    def _along_links(self, stored: Ints, workers: Workers) -> tuple[Sparse, Sparse] | None:
        """The paths from hub to hub, and the detours to the leaves that are `stored`. A few hubs at a time."""
        hubs, shared = len(self.split.hubs), (self.among, self.from_hubs.tocsc(), self.to_hubs, stored)
        paths, rows = [sparse.csr_array((hubs, 0))], [sparse.csr_array((len(stored), 0))]
        for found in workers.map(_from_hubs, shared, spans(hubs, LANES), "Links among firms", then=2):
            if found is None:
                return None
            paths.append(found[0])
            rows.append(found[1])
        place = places(self.agents[stored], self.split.graph.size)
        detours = select(Rows.of(sparse.hstack(rows, "csr")), place, np.arange(hubs, dtype=np.int32))
        return sparse.hstack(paths, "csr"), detours.matrix(hubs)

    def links(self, followed: Followed, arrival_sums: Floats, peak: Floats) -> Links | None:
        """A unit that arrives at each hub adds `arrival_sums`."""
        split, watch, gain, indirect = self.split, self.aggregator.watch, followed.gain, followed.indirect
        at_hubs = self.to_hubs @ np.column_stack([arrival_sums, peak]) * (not followed.stores_all)
        if (by_hubs := self.among.transposed().passed_on(at_hubs)) is None:
            return None
        same = np.where(split.linked, np.arange(split.graph.size, dtype=np.int32), np.int32(-1))
        hub_gain = split.from_hubs.matrix(len(peak)).sum(axis=1) + indirect + (split.slot >= 0)
        no_rows = Rows.of(sparse.csr_array((split.graph.size, len(peak))))
        return Links(
            linked=split.linked,
            hits=select(split.graph.hits, same, same),
            hit_by=select(split.graph.hit_by, same, same),
            from_hubs=no_rows if followed.stores_all else split.from_hubs,
            to_hubs=no_rows if followed.stores_all else split.to_hubs,
            peak=peak,
            sums=self._for_all(followed.sums + by_hubs[:, :-1]),
            beyond=self._for_all(by_hubs[:, -1]),
            gain=gain,
            indirect=indirect,
            onward=np.maximum(gain, indirect),
            hub_gain=hub_gain,
            most_gain=float(gain.max()),
            most_hub_gain=float(hub_gain.max()),
            watched_gain=float(watch.pick(gain).max(initial=0.0)),
            watched_hub_gain=float(watch.pick(hub_gain).max(initial=0.0)),
        )

    def _for_all(self, values: Floats) -> Floats:
        every = np.zeros((self.split.graph.size, *values.shape[1:]))
        every[self.agents] = values
        return every


def _from_hubs(shared: tuple[Weak, Sparse, Sparse, Ints], hubs: slice) -> tuple[Sparse, Sparse] | None:
    links, by_hub, to_hubs, stored = shared
    level = links.from_columns(by_hub, hubs)
    if level is None:
        return None
    return sparse.csr_array(to_hubs.T @ level), sparse.csr_array(links.hit_by.matrix(len(level))[stored] @ level)
