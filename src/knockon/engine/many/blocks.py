"""Handing scenarios to a solver in blocks."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from knockon.engine.core.graph import select
from knockon.engine.core.kernel import Rows
from knockon.engine.core.outcomes import Outcomes, scenario_range
from knockon.support.workers import Workers, spans

_Shared = TypeVar("_Shared")


def solve_in_blocks(
    solve: Callable[[_Shared, Rows], Outcomes],
    shared: _Shared,
    shocks: Rows,
    block: int,
    outcomes: Outcomes,
    workers: Workers,
) -> None:
    """Fill in the outcomes that are not yet finished."""
    left = np.flatnonzero(~outcomes.finished)
    is_all = len(left) == len(outcomes.finished)
    if not is_all:
        shocks = select(shocks, left, np.arange(shocks.columns.max(initial=0) + 1, dtype=np.int32))
    blocks = spans(len(left), block)
    parts = workers.map(solve, shared, [scenario_range(shocks, span) for span in blocks], "Scenarios")
    for span, part in zip(blocks, parts, strict=True):
        outcomes.put(span if is_all else left[span], part)
