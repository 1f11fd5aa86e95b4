"""The rule that values a claim by its debtor's chance of default within a year, after Black and Cox (1976).

The work is in the *distance to default* d = −ln b / v, with b and v as in docs/methods.md. It stays finite as total
assets grow without limit, so one formula serves with and without them:

    P = Φ(v/2 − d) + Φ(−v/2 − d) / b
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from knockon.engine.core.graph import places
from knockon.engine.core.kernel import Floats, Ints, Mask, floats, indices, inner_kernel, kernel, sub_kernel
from knockon.engine.map.rules import Rule

# A *curve* is a row of what g needs of one agent. The last five are at no stress.
_REACH, _OF_ASSETS, _V, _DISTANCE, _DENSITY, _MIRRORED, _CHANCE, _SURVIVAL = range(8)
CURVE_WIDTH = 8
_SERIES_UNTIL = 0.7  # past this, the difference of two chances loses less than one digit
_ROOT_TWO, _ROOT_TWO_PI = math.sqrt(2), math.sqrt(2 * math.pi)


class Sheets(NamedTuple):
    """Of the agents that are valued. Buffers and equity are above 0."""

    buffer: Floats
    equity: Floats
    assets: Floats  # infinite where they are not known
    volatility: Floats


class Tangent(NamedTuple):
    """g near no stress, up to some stress that is given."""

    slope: Floats  # at 0
    steepest: Floats  # no slope in that range is above this
    bend: Floats  # g is off its tangent by at most this times the square of the stress


@dataclass(frozen=True, eq=False)
class Valuation(Rule):
    """g(s) = (P(s) − P(0)) / (1 − P(0)) for the agents that are valued, and s for all others."""

    slot: Ints  # each agent's place among those that are valued, or -1
    sheets: Sheets

    @staticmethod
    def of(agents: Ints, size: int, sheets: Sheets) -> "Valuation":
        return Valuation(places(agents, size), Sheets._make(map(floats, sheets)))

    @cached_property
    def curves(self) -> Floats:
        curves = np.empty((len(self.sheets.buffer), CURVE_WIDTH))
        _set_curves(self.sheets, curves)
        return curves

    def with_capital(self, added: Floats) -> "Valuation":
        """Each agent's buffer and equity are this much larger. Its total assets stay as they are."""
        own, valued = np.zeros(len(self.sheets.buffer)), self.slot >= 0
        own[self.slot[valued]] = added[valued]
        return Valuation(
            self.slot, self.sheets._replace(buffer=self.sheets.buffer + own, equity=self.sheets.equity + own)
        )

    def share(self, stress: Floats, agents: Ints) -> Floats:
        return self._at(stress, agents, False)

    def derivative(self, stress: Floats, agents: Ints) -> Floats:
        return self._at(stress, agents, True)

    def slope(self, stress: Floats, agents: Ints) -> Floats:
        """g is convex and then concave, so the lesser of its tangent and its chord to default stays below it."""
        chord = (1 - self.share(stress, agents)) / np.maximum(1 - stress, 1e-300)
        return np.where(self.is_linear(agents), 1.0, np.minimum(self.derivative(stress, agents), chord))

    def is_linear(self, agents: Ints) -> Mask:
        return self.slot[agents] < 0

    def is_convex_until(self, stress: Floats, agents: Ints) -> Mask:
        """The slope of g has one peak. If it is no lower a little further on, that peak is not behind."""
        further = self.derivative(stress + (1 - stress) / 1000, agents)
        return (stress <= 0) | ((further >= self.derivative(stress, agents)) & (stress < 1))

    def tangent(self, agents: Ints, most: float) -> Tangent:
        """From a bound on how fast the logarithm of the slope can change. It is infinite where there is none."""
        slot, slope = self.slot[agents], self.derivative(np.zeros(len(agents)), agents)
        reach, of_assets, v, distance = self.curves[np.maximum(slot, 0), :4].T
        with np.errstate(all="ignore"):
            # 2 − v · (Mills ratio) is least at default, where it is above 1 for v up to 1 and above 1 / v² beyond.
            growth = most * reach / (1 - of_assets) * (distance + 1.5 * v + v * np.maximum(v * v, 1.0))
            steepest, bend = slope * np.exp(growth), slope * (np.expm1(growth) / growth - 1) / most
        is_flat, is_bounded = self.share(np.full(len(agents), most), agents) == 0, np.isfinite(steepest) & (slope > 0)
        unbounded = np.where(is_flat, 0.0, np.inf)
        steepest, bend = (np.where(is_bounded, each, unbounded) for each in (steepest, bend))
        return Tangent(slope, np.where(slot < 0, 1.0, steepest), np.where(slot < 0, 0.0, bend))

    def _at(self, stress: Floats, agents: Ints, derivative: bool) -> Floats:
        return on_curves(self.curves, self.slot[agents], stress, derivative)


def on_curves(curves: Floats, slot: Ints, stress: Floats, derivative: bool) -> Floats:
    """g, or its derivative."""
    stress, slot = np.broadcast_arrays(stress, slot)
    found = np.array(stress, np.float64, order="C")
    _evaluate(curves, indices(slot.flatten()), derivative, found.reshape(-1))
    return found


@kernel
def _set_curves(sheets: Sheets, curves: Floats) -> None:
    for row in range(len(curves)):
        set_curve(sheets, row, 0.0, curves[row])


@sub_kernel
def set_curve(sheets: Sheets, row: int, capital: float, curve: Floats) -> None:
    """With this much more capital."""
    buffer, spread = sheets.buffer[row] + capital, sheets.volatility[row] * (sheets.equity[row] + capital)
    curve[_REACH], curve[_OF_ASSETS], curve[_V] = (
        buffer / spread,
        buffer / sheets.assets[row],
        spread / sheets.assets[row],
    )
    curve[_DISTANCE] = distance = _distance(curve, 0.0)
    curve[_DENSITY], curve[_MIRRORED] = _density(curve, distance), _mirrored(curve, distance)
    curve[_CHANCE] = _normal(curve[_V] / 2 - distance) + curve[_MIRRORED]
    curve[_SURVIVAL] = _rise(curve, 1.0)


@kernel
def _evaluate(curves: Floats, slot: Ints, derivative: bool, stress: Floats) -> None:
    for place in range(len(stress)):
        if slot[place] >= 0:
            curve = curves[slot[place]]
            stress[place] = _derivative(curve, stress[place]) if derivative else share_of(curve, stress[place])
        elif derivative:
            stress[place] = 1.0


@inner_kernel
def share_of(curve: Floats, stress: float) -> float:
    """g."""
    if stress <= 0 or stress >= 1:
        return 0.0 if stress <= 0 else 1.0
    return float(min(_rise(curve, stress) / curve[_SURVIVAL], 1.0))


@sub_kernel
def _derivative(curve: Floats, stress: float) -> float:
    distance = _distance(curve, stress)
    if math.isinf(distance) or math.isinf(curve[_REACH]):
        return 0.0
    by_distance = 2 * _density(curve, distance) - curve[_V] * _mirrored(curve, distance)
    return float(by_distance * curve[_REACH] / (1 - curve[_OF_ASSETS] * (1 - stress)) / curve[_SURVIVAL])


@sub_kernel
def _rise(curve: Floats, stress: float) -> float:
    """P(s) − P(0). For a small fall in the distance it is a Taylor series, in which nothing cancels."""
    v, centre = curve[_V], curve[_DISTANCE] - curve[_V] / 2
    if not math.isinf(centre):
        scaled = stress / (1 - curve[_OF_ASSETS])
        fall = curve[_REACH] * scaled * _log1p_over(curve[_OF_ASSETS] * scaled)
        if fall * (abs(centre) + v + 1) < _SERIES_UNTIL:
            # The terms of the density follow Hermite's recurrence, and those of the mirrored chance follow from them.
            earlier, density, mirrored, total = 0.0, curve[_DENSITY], curve[_MIRRORED], 0.0
            for order in range(1, 40):
                step = fall / order
                total += (2 * density - v * mirrored) * step
                mirrored = (density - v * mirrored) * step
                earlier, density = density, (centre * density - fall * earlier) * step
                if (abs(density) + abs(earlier) * step + v * abs(mirrored)) * fall <= 1e-17 * total:
                    break
            return total
    distance = _distance(curve, stress)
    return float(max(_normal(v / 2 - distance) + _mirrored(curve, distance) - curve[_CHANCE], 0.0))


@inner_kernel
def _distance(curve: Floats, stress: float) -> float:
    """Infinite with no volatility, or while the buffer that is left is as large as total assets."""
    if stress >= 1:
        return 0.0
    left = curve[_OF_ASSETS] * (1 - stress)
    return float(math.inf if left >= 1 else curve[_REACH] * (1 - stress) * _log1p_over(-left))


@inner_kernel
def _density(curve: Floats, distance: float) -> float:
    return math.exp(-((distance - curve[_V] / 2) ** 2) / 2) / _ROOT_TWO_PI


@inner_kernel
def _mirrored(curve: Floats, distance: float) -> float:
    """The chance of touching default during the year, and ending above it."""
    tail = _normal(-curve[_V] / 2 - distance)
    return tail * math.exp(distance * curve[_V]) if tail > 0 else 0.0


@inner_kernel
def _normal(x: float) -> float:
    return math.erfc(-x / _ROOT_TWO) / 2


@inner_kernel
def _log1p_over(x: float) -> float:
    return math.log1p(x) / x if abs(x) > 1e-8 else 1 - x / 2
