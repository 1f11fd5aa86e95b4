"""Following one leaf's stress through the other leaves, only as far as it matters."""

from typing import NamedTuple

import numpy as np

from knockon.engine.core.kernel import Floats, Ints, Rows, sub_kernel
from knockon.engine.core.prefetch import prefetch

_CAPACITY = 4_000_000


class PushedColumns(NamedTuple):
    """Scratch space: a sparse column of N − I for each active agent, and one more that is free."""

    starts: Ints
    agents: Ints
    stress: Floats
    left: Floats  # for each column, the most stress that any leaf has not passed on
    lost: Floats  # and all of it together, each part times its leaf's `worth`
    received: Floats  # these two are zero between uses
    waiting: Floats
    queue: Ints

    @staticmethod
    def blank(size: int, columns: int) -> "PushedColumns":
        capacity = min(size * (columns + 1), _CAPACITY) + size
        return PushedColumns(
            starts=np.zeros(columns + 2, np.int32),
            agents=np.empty(capacity, np.int32),
            stress=np.empty(capacity),
            left=np.zeros(columns + 1),
            lost=np.zeros(columns + 1),
            received=np.zeros(size),
            waiting=np.zeros(size),
            queue=np.empty(size + 1, np.int32),
        )


@sub_kernel
def push_from(hits: Rows, worth: Floats, source: int, cutoff: float, pushed: PushedColumns, column: int) -> bool:
    """Pass a unit of stress on until no leaf holds more than `cutoff`. False if sweeping would be cheaper."""
    received, waiting, queue = pushed.received, pushed.waiting, pushed.queue
    first = end = pushed.starts[column]
    if first + len(received) > len(pushed.agents):
        return False
    budget = 4 * len(hits.values) + 10_000
    head = tail = 0
    agent, passing = source, 1.0
    while True:
        budget -= hits.starts[agent + 1] - hits.starts[agent]
        for entry in range(hits.starts[agent], hits.starts[agent + 1]):
            other, arriving = hits.columns[entry], passing * hits.values[entry]
            if received[other] == 0 and arriving > 0:
                pushed.agents[end] = other
                end += 1
                prefetch(worth, other)
            received[other] += arriving
            before = waiting[other]
            waiting[other] = before + arriving
            if before <= cutoff < waiting[other]:
                queue[tail] = other
                prefetch(hits.starts, other)
                tail = tail + 1 if tail + 1 < len(queue) else 0
        if head == tail or budget < 0:
            break
        agent = queue[head]
        head = head + 1 if head + 1 < len(queue) else 0
        passing, waiting[agent] = waiting[agent], 0.0
    left = lost = 0.0
    for entry in range(first, end):
        agent = pushed.agents[entry]
        pushed.stress[entry], left = received[agent], max(left, waiting[agent])
        lost += waiting[agent] * worth[agent]
        received[agent] = waiting[agent] = 0.0
    pushed.starts[column + 1], pushed.left[column], pushed.lost[column] = end, left, lost
    return head == tail
