"""The least capital that brings the spectral radius under 1.

The logarithm of the radius is convex in the logarithms of the buffers, and its slopes are the drivers' shares. At
the optimum, each buffer that is raised is in proportion to its share.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse
from scipy.sparse import csgraph

from knockon.engine.core.graph import Graph
from knockon.engine.core.kernel import Floats, Ints, Mask, floats
from knockon.engine.core.spectrum import Spectrum, compress, drivers
from knockon.engine.core.split import Split

AIM = 0.999
_STEPS = 120


class Loops(NamedTuple):
    """A graph with V's radius, whatever capital the receivers get. Its first nodes are the `agents`."""

    graph: Graph
    agents: Ints
    buffer: Floats  # of all agents
    receives: Mask

    @staticmethod
    def of(split: Split, buffer: Floats, receives: Mask) -> "Loops":
        if (receives & split.eliminated).any() or split.eliminated.sum() <= len(split.hubs):
            return Loops(split.graph, np.arange(len(buffer)), buffer, receives)
        return Loops(Graph.of(compress(split)), split.kept, buffer, receives)

    def radius(self, injection: Floats) -> float:
        growth = np.divide(injection, self.buffer, out=np.zeros(len(injection)), where=injection > 0)
        return Spectrum(_diluted(self.graph, np.log1p(self._on_nodes(growth, 0.0)))).radius

    def stabilise(self) -> Floats | None:
        """Each agent's injection, or None if cycles among those who get none are unstable on their own."""
        found = _stabilise(self.graph, self._on_nodes(self.buffer, 1.0), self._on_nodes(floats(self.receives), 0.0) > 0)
        if found is None:
            return None
        injection = np.zeros(len(self.buffer))
        injection[self.agents] = found[: len(self.agents)]
        return injection

    def _on_nodes(self, values: Floats, elsewhere: float) -> Floats:
        return np.pad(values[self.agents], (0, self.graph.size - len(self.agents)), constant_values=elsewhere)


def _diluted(graph: Graph, growth: Floats) -> Split:
    """`growth` is the logarithm of each new buffer over the old."""
    return Split.of(Graph.of((sparse.diags_array(np.exp(-growth)) @ graph.matrix).tocsr(), graph.layer))


def _stabilise(graph: Graph, buffer: Floats, receives: Mask) -> Floats | None:
    if Spectrum(Split.of(graph), ~receives).radius >= AIM:
        return None
    _, component = csgraph.connected_components(graph.matrix, connection="strong")
    injection = np.zeros(graph.size)
    for label in component[Spectrum(Split.of(graph)).unstable]:
        members = np.flatnonzero(component == label)
        injection[members] = _least(graph.among(members), buffer[members], receives[members])
    return injection


def _least(graph: Graph, buffer: Floats, receives: Mask) -> Floats:
    def excess(growth: Floats) -> float:
        return float(np.log(Spectrum(_diluted(graph, growth)).radius / AIM))

    growth, damping, last_move = np.zeros(graph.size), 0.5, np.zeros(graph.size)
    for _ in range(_STEPS):
        shares = drivers(_diluted(graph, growth))
        move = _towards_shares(growth, shares, buffer, receives, excess(growth), damping) - growth
        if np.abs(move).max() < 1e-6:
            break
        if (shares * move) @ last_move < 0:  # it has overshot
            damping *= 0.7
        growth, last_move = growth + move, move
    while excess(growth) > 1e-4:  # whatever the steps left undone
        growth += receives * 2 * excess(growth)
    return buffer * np.expm1(growth)


def _towards_shares(
    growth: Floats, shares: Floats, buffer: Floats, receives: Mask, excess: float, damping: float
) -> Floats:
    """A damped step towards buffers in proportion to the shares, at the level that meets the aim to first order."""
    wanted = np.log(np.maximum(shares, 1e-300) / buffer)
    wanted -= wanted[receives].max()

    def at(level: float) -> Floats:
        return np.maximum(growth + np.clip(damping * (wanted + level - growth), -1.0, 1.0), 0.0) * receives

    def shortfall(level: float) -> float:
        return float(excess - shares @ (at(level) - growth))

    low, high = -50.0, 50.0
    if shortfall(high) >= 0:
        return at(high)
    if shortfall(low) <= 0:
        return at(low)
    return at(optimize.brentq(shortfall, low, high))
