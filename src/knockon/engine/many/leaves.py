"""The leaves as the hubs see them: what they add to the readings, and which of them may be about to default."""

from typing import NamedTuple

import numpy as np

from knockon.engine.core.kernel import (
    TIE,
    Floats,
    Ints,
    Mask,
    Rows,
    add_row,
    add_scaled,
    clear,
    indices,
    inner_kernel,
    kernel,
    row_dot,
)
from knockon.engine.core.outcomes import Meter, record, subtract
from knockon.engine.core.split import Split


class Leaves(NamedTuple):
    hubs: Ints
    slot: Ints
    takes: Rows
    gives: Rows
    room: Floats
    margin: float  # a leaf this close to its cap is looked at exactly
    watch: Rows  # for each hub, the leaves that can default, sorted by the hub stress below which they cannot
    alarm: Floats  # the hub stress below which neither the hub nor a leaf on its watch can default
    folded: Floats  # hubs × readings: what a unit of hub stress adds among the leaves


class Suspects(NamedTuple):
    """Scratch space: a list of agents that may reach their caps in the scenario at hand."""

    agents: Ints
    start: Floats
    position: Ints  # in the list, plus one; 0 for an agent that is not on it
    number: Ints  # of suspects, in an array so that kernels can change it

    @staticmethod
    def blank(size: int) -> "Suspects":
        return Suspects(np.empty(size, np.int32), np.empty(size), np.zeros(size, np.int32), np.zeros(1, np.int64))


def describe_leaves(split: Split, takes: Rows, gives: Rows, room: Floats, meter: Meter, margin: float = TIE) -> Leaves:
    hubs = len(split.hubs)
    matrix = takes.matrix(hubs)
    fragile = np.flatnonzero((split.slot < 0) & (matrix @ room[split.hubs] >= room - margin))
    rows = matrix[fragile]
    # A leaf's inflow is at most its row sum times the stress of its worst hub.
    threshold = np.maximum(room[fragile] - margin, 0.0) / np.maximum(rows.sum(axis=1), 1e-300)
    order = np.argsort(threshold, kind="stable")
    by_hub = rows[order].T.tocsr()
    watch = Rows(indices(by_hub.indptr), indices(fragile[order][by_hub.indices]), threshold[order][by_hub.indices])
    alarm = room[split.hubs] - margin
    watching = np.diff(watch.starts) > 0
    alarm[watching] = np.minimum(alarm[watching], watch.values[watch.starts[:-1][watching]])
    folded = np.zeros((hubs, meter.width))
    _fold_readings(takes, meter, folded)
    return Leaves(split.hubs, split.slot, takes, gives, room, margin, watch, alarm, folded)


@kernel
def _fold_readings(takes: Rows, meter: Meter, folded: Floats) -> None:
    for leaf in range(len(meter.cell)):
        for entry in range(takes.starts[leaf], takes.starts[leaf + 1]):
            record(meter, leaf, takes.values[entry], folded[takes.columns[entry]])


@inner_kernel
def enlist(suspects: Suspects, agent: int, start: float) -> None:
    position = suspects.number[0]
    suspects.agents[position] = agent
    suspects.start[position] = start
    suspects.position[agent] = position + 1
    suspects.number[0] = position + 1


@inner_kernel
def dismiss(suspects: Suspects) -> None:
    for position in range(suspects.number[0]):
        suspects.position[suspects.agents[position]] = 0
    suspects.number[0] = 0


@kernel
def enlist_endangered(leaves: Leaves, level: Floats, suspects: Suspects, most: int) -> None:
    """Add the leaves that hub stress of `level` brings to their caps. Gives up once past `most` suspects."""
    watch = leaves.watch
    for hub in range(len(level)):
        for entry in range(watch.starts[hub], watch.starts[hub + 1]):
            if watch.values[entry] > level[hub] or suspects.number[0] > most:
                break
            leaf = watch.columns[entry]
            if suspects.position[leaf] == 0 and row_dot(leaves.takes, leaf, level) >= leaves.room[leaf] - leaves.margin:
                enlist(suspects, leaf, 0.0)


@kernel
def load_shock(leaves: Leaves, shocks: Rows, scenario: int, suspects: Suspects, hub_start: Floats) -> None:
    """Add a scenario's shock: to `hub_start` for hubs, and to the suspects for leaves."""
    for entry in range(shocks.starts[scenario], shocks.starts[scenario + 1]):
        agent, shock = shocks.columns[entry], shocks.values[entry]
        room, hub, position = leaves.room[agent], leaves.slot[agent], suspects.position[agent] - 1
        if hub >= 0:
            hub_start[hub] = min(room, hub_start[hub] + shock)
        elif position >= 0:
            suspects.start[position] = min(room, suspects.start[position] + shock)
        else:
            enlist(suspects, agent, min(room, shock))


@kernel
def add_suspects_flow(leaves: Leaves, suspects: Suspects, level: Floats, inflow: Floats) -> None:
    """Correct the hubs' inflow, which takes leaves as unshocked and uncapped, for the suspects."""
    for position in range(suspects.number[0]):
        leaf = suspects.agents[position]
        correction = min(suspects.start[position], leaves.room[leaf] - row_dot(leaves.takes, leaf, level))
        add_row(leaves.gives, leaf, correction, inflow)


@kernel
def read_hubs_and_leaves(
    leaves: Leaves,
    meter: Meter,
    suspects: Suspects,
    hub_start: Floats,
    hub_inflow: Floats,
    level: Floats,
    readings: Floats,
    excess: Floats,
) -> int:
    """Fill `readings`, where the leaves have felt hub stress of `level`. Returns the agents at default."""
    clear(readings)
    clear(excess)
    at_default = 0
    for hub, agent in enumerate(leaves.hubs):
        left = leaves.room[agent] - hub_start[hub]
        record(meter, agent, min(left, max(hub_inflow[hub], 0.0)), readings)
        add_scaled(leaves.folded[hub], level[hub], readings)
        at_default += hub_inflow[hub] >= left - TIE
    for position in range(suspects.number[0]):
        leaf = suspects.agents[position]
        overflow = row_dot(leaves.takes, leaf, level) - (leaves.room[leaf] - suspects.start[position])
        record(meter, leaf, max(overflow, 0.0), excess)
        at_default += overflow >= -TIE
    subtract(readings, excess)
    return at_default


@kernel
def any_suspect(suspects: Suspects, flagged: Mask) -> bool:
    for position in range(suspects.number[0]):  # noqa: SIM110 (kernels cannot use generators)
        if flagged[suspects.agents[position]]:
            return True
    return False
