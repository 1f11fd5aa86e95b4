"""The general solver: the least fixed point of any rule with any channels, held between two bounds.

The map is monotone. So its steps from 0 stay at or below the least fixed point, and any point that it does not raise
lies at or above it (Tarski 1955). Once the steps have settled, such a point is sought a little higher up. The answer
is proven if the two are within the stated accuracy, and is `stopped` if not.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from knockon.engine.core.graph import Graph
from knockon.engine.core.kernel import TIE, Floats, Ints, Mask, Rows, floats, kernel
from knockon.engine.core.outcomes import NOBODY, NOTHING_MORE
from knockon.engine.core.split import Split
from knockon.engine.map.calls import Calls
from knockon.engine.map.channels import FireSales
from knockon.engine.map.reduced import Reduced
from knockon.engine.map.step import Step
from knockon.engine.one.dynamics import Dynamics
from knockon.engine.one.policy_iteration import descend

ABSOLUTE, RELATIVE = 1e-9, 1e-6
MOST_STEPS = 20_000
_LEAST_STEPS, _MOST_LINK_VISITS = 1000, 4e9
# The share by which the upper bound is lifted in each step. A strong loop magnifies it, and then needs the second.
_MARGINS = (1e-13, 1e-14)
_BETWEEN_LEAPS = 8  # steps


class End(NamedTuple):
    point: Floats  # whose image is the answer
    is_limit: Mask  # for each scenario


class Limit(NamedTuple):
    """Of one scenario, for every agent."""

    arrived: Floats  # not capped
    passed: Floats
    by_channels: Floats  # the part of what arrived that did not come through V
    is_limit: bool
    discounts: Floats | None = None
    by_cash: Floats | None = None  # under calls for cash, the part of `by_channels` that is a haircut
    illiquid: Mask | None = None  # and who fails with stress below 1


def one_step(dynamics: Dynamics, reduced: Reduced) -> Step:
    """For one scenario, whose whole start is the common stress of `reduced`."""
    step = Step.of(reduced, dynamics.rule, dynamics.channels, Rows.of_one(np.zeros(0)))
    return step._replace(income=dynamics.income[reduced.kept, None] if dynamics.has_income else None)


def reduce(dynamics: Dynamics, start: Floats, wanted: Ints = NOBODY, keep_fragile: bool = True) -> Reduced:
    """Those who are `wanted` are kept, as are all who have an income or take part in a channel."""
    needed = dynamics.common < 0
    for agents in (wanted, *(channel.agents for channel in dynamics.channels)):
        needed[agents] = True
    # Elimination would save the round that stress takes to pass through a leaf.
    passes_through = dynamics.rule.is_linear(np.arange(len(start))) & (dynamics.rounds is None)
    return Reduced.of(dynamics.split, passes_through, needed, start, keep_fragile)


def limit(dynamics: Dynamics, start: Floats, buffer: Floats) -> Limit:
    """`start` includes the common stress."""
    step = one_step(dynamics, reduced := reduce(dynamics, start))
    return limit_at(step, solve(step, dynamics.rounds, buffer[reduced.kept], None))


def limit_at(step: Step, end: End) -> Limit:
    """Where the solve of a step with one scenario has ended, with the eliminated leaves put back."""
    reduced, point = step.reduced, end.point
    arrived, passed = reduced.among_everyone(step(point)[: len(reduced.kept), 0], step.passed(point)[:, 0])
    by_channels = np.zeros(len(arrived))
    by_channels[reduced.kept] = step.by_channels(point)[:, 0]
    found = Limit(arrived, passed, by_channels, bool(end.is_limit[0]))
    for channel, _, rows in step.each_channel():
        if isinstance(channel, FireSales):
            found = found._replace(discounts=point[rows, 0])
        elif isinstance(channel, Calls):
            by_cash, illiquid, state = np.zeros(len(arrived)), np.zeros(len(arrived), np.bool_), point[rows]
            by_cash[channel.agents] = channel.stress_from_cash(state)[:, 0]
            illiquid[channel.agents] = channel.illiquid(state)[:, 0]
            found = found._replace(
                discounts=None if channel.market is None else channel.discounts(state)[:, 0],
                by_cash=by_cash,
                illiquid=illiquid & (reduced.common + arrived < 1 - TIE),
            )
    return found


def solve(
    step: Step, rounds: int | None, buffer: Floats, most_steps: int | None, margins: Sequence[float] = _MARGINS
) -> End:
    """With no `most_steps`, it takes what `one_step` gives, and leaps where steps are slow."""
    if rounds is not None:
        return _after_rounds(step, rounds, buffer)
    affordable = np.clip(_MOST_LINK_VISITS / (step.reduced.matrix.size + 1), _LEAST_STEPS, MOST_STEPS)
    climb = _Climb(step, most_steps or int(affordable), may_leap=most_steps is None)
    low, is_proven = step.origin(), np.zeros(step.start.shape[1], np.bool_)
    for margin in margins:
        low, has_settled = climb.from_below(low, margin / 8)
        if not (has_settled & ~is_proven).any():
            break
        high, is_above = climb.to_above(low, margin, has_settled)
        is_proven |= is_above & _are_close(step, low, high)
        if not (has_settled & ~is_proven).any():
            break
    return End(low, is_proven)


def _after_rounds(step: Step, rounds: int, buffer: Floats) -> End:
    """That is the limit too, if one more round would add nothing to the loss and move no channel."""
    point, image, agents = step.origin(), step(step.origin()), len(step.start)
    for _ in range(rounds - 1):
        if np.array_equal(point, image):
            break
        point, image = image, step(image)
    following = step(image)
    loss, further = (buffer @ (step.stress(each) - step.start) for each in (image, following))
    is_at_rest = _at_most(following[agents:], point[agents:] * (1 + NOTHING_MORE))
    return End(point, is_at_rest & (further <= loss * (1 + NOTHING_MORE)))


def _are_close(step: Step, low: Floats, high: Floats) -> Mask:
    arrived, gap = low[: len(step.start)], (high - low)[: len(step.start)]
    allowed = ABSOLUTE * np.maximum(arrived, 1.0)
    if step.income is None:  # what is left of an income is a difference, and has no relative accuracy
        allowed = np.minimum(allowed, RELATIVE * arrived + np.finfo(float).tiny)
    return _at_most(gap, allowed)


def _at_most(figures: Floats, bounds: Floats) -> Mask:
    """For each scenario."""
    return np.asarray((figures <= bounds).all(axis=0))


class _Climb:
    def __init__(self, step: Step, most_steps: int, may_leap: bool) -> None:
        self._step, self._most_steps = step, most_steps
        self._wait = _BETWEEN_LEAPS if may_leap else np.inf
        self._waited = 0

    def from_below(self, point: Floats, settled: float) -> tuple[Floats, Mask]:
        """Until no figure rises by more than this share of itself."""
        for _ in range(self._most_steps):
            image, has_settled = self._step(point), np.ones(point.shape[1], np.bool_)
            _keep_rising(floats(point), image, settled, has_settled)
            if has_settled.all():
                return image, has_settled
            point = self._towards(point, image)
        return point, has_settled

    def to_above(self, point: Floats, margin: float, wanted: Mask) -> tuple[Floats, Mask]:
        """To a point that the map lowers, and by more than rounding could."""
        for _ in range(self._most_steps):
            image = self._step(point)
            if ((is_above := _at_most(image * (1 + margin / 4), point)) | ~wanted).all():
                break
            point = np.where(is_above, point, self._towards(point, np.maximum(image * (1 + margin), point)))
        return point, is_above

    def _towards(self, point: Floats, image: Floats) -> Floats:
        """The image, or now and then a leap beyond it. Leaps that gain little become rarer."""
        self._waited += 1
        if self._waited < self._wait:
            return image
        further = _leap(self._step, point, image)
        has_paid = (further - image).max() > (image - point).max() / 2
        self._waited, self._wait = 0, _BETWEEN_LEAPS if has_paid else 2 * self._wait
        return further


@kernel
def _keep_rising(point: Floats, image: Floats, settled: float, has_settled: Mask) -> None:
    """Rounding may have put a figure of the image below the point's."""
    for row in range(len(point)):
        for column in range(len(has_settled)):
            image[row, column] = max(image[row, column], point[row, column])
            has_settled[column] &= image[row, column] - point[row, column] <= settled * image[row, column]


def _leap(step: Step, point: Floats, image: Floats) -> Floats:
    """Newton's method from below. The rule's slopes never overstate it, and channels are held where they are. So the
    limit of that capped linear problem, which policy iteration finds exactly, does not pass the least fixed point."""
    reduced, stress = step.reduced, step.stress(point)[:, 0]
    room, size = np.where(stress >= 1 - TIE, 0.0, 1 - stress), len(stress)
    is_felt = stress >= 0 if step.income is None else stress >= TIE * step.income[:, 0]
    if (illiquid := step.illiquid(point)) is not None:  # they pass on all already
        is_felt &= ~illiquid[:, 0]
    slope = step.rule.slope(np.maximum(stress, 0.0), reduced.kept) * (is_felt & (room > 0))
    if not slope.any():
        return image
    tangent = Rows.without_zeros((sparse.csr_array(reduced.matrix) @ sparse.diags_array(slope)).tocsr()).matrix(size)
    rise, further = (image - point)[:size, 0], image.copy()
    split = Split.of(Graph.of(tangent, reduced.split.graph.layer[reduced.kept]))
    further[:size, 0] += tangent @ descend(split, rise, room, np.flatnonzero(rise))
    return further
