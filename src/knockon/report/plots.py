"""The brief's charts. Each is laid out once, in shares of its width and height, for the page and the PDF to draw."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from knockon.support.untyped import Json

# Bars, then ticks, then lines. The templates give each its colour.
Look = Literal["scenario", "contagion", "gain", "level", "minimum", "other"]


class Mark(NamedTuple):
    look: Look
    start: float
    end: float


class Bar(NamedTuple):
    """A row, with its figure in words."""

    label: str
    text: str
    marks: Sequence[Mark]

    @staticmethod
    def from_zero(label: str, text: str, end: float) -> "Bar":
        return Bar(label, text, [Mark("gain" if end < 0 else "scenario", 0.0, end)])


class Line(NamedTuple):
    look: Look
    values: Sequence[float | None]  # for each period
    label: str = ""


@dataclass(frozen=True)
class Bars:
    title: str
    guide: str
    bars: Sequence[Bar]
    legend: Mapping[Look, str] = field(default_factory=dict)
    are_ratios: bool = False  # which get an axis

    def laid_out(self) -> Json:
        scale = _Scale.over([end for bar in self.bars for mark in bar.marks for end in mark[1:]], self.are_ratios)

        def placed(mark: Mark) -> Json:
            left, right = sorted(map(scale.place, mark[1:]))
            return {"look": mark.look, "left": left, "width": right - left}

        bars = [{"label": bar.label, "text": bar.text, "marks": list(map(placed, bar.marks))} for bar in self.bars]
        return _headed(self) | {"bars": bars, "ticks": scale.ticks}


@dataclass(frozen=True)
class Lines:
    """Of ratios."""

    title: str
    guide: str
    periods: Sequence[str]
    lines: Sequence[Line]
    legend: Mapping[Look, str] = field(default_factory=dict)

    def laid_out(self) -> Json:
        scale = _Scale.over([value for line in self.lines for value in line.values if value is not None], True)
        steps = len(self.periods) - 1

        def points(line: Line) -> list[tuple[float, float]]:
            return [(at / steps, scale.place(value)) for at, value in enumerate(line.values) if value is not None]

        lines, taken = list[Json](), list[float]()
        for line in reversed(self.lines):  # those on top keep their labels
            is_clear = all(abs(points(line)[-1][1] - other) > 0.07 for other in taken)
            taken += [points(line)[-1][1]] * bool(line.label and is_clear)
            lines.insert(0, {"look": line.look, "points": points(line), "label": line.label * is_clear})
        periods = [(at / steps, label) for at, label in enumerate(self.periods)][:: math.ceil(len(self.periods) / 7)]
        return _headed(self) | {"lines": lines, "ticks": scale.ticks, "periods": periods}


Plot = Bars | Lines


def _headed(plot: Plot) -> Json:
    return {"title": plot.title, "guide": plot.guide, "legend": list(plot.legend.items())}


class _Scale(NamedTuple):
    low: float
    high: float
    step: float | None

    @staticmethod
    def over(values: Sequence[float], are_ratios: bool) -> "_Scale":
        low, high = min(values), max(values)
        if not are_ratios:
            return _Scale(low, high if high > low else low + 1, None)
        least = max(high - low, 0.002) / 4
        power = 10 ** math.floor(math.log10(least))
        step = next(size * power for size in (1, 2, 5, 10) if size * power >= least)
        margin = max(high - low, 0.002) / 25
        return _Scale(min(low - margin, math.floor(low / step) * step), high + margin, step)

    def place(self, value: float) -> float:
        return (value - self.low) / (self.high - self.low)

    @property
    def ticks(self) -> list[tuple[float, str]]:
        if (step := self.step) is None:
            return []
        values = (count * step for count in range(math.ceil(self.low / step - 1e-9), math.floor(self.high / step) + 1))
        return [(self.place(value), f"{100 * value + 0:.6g}%".replace("-", "−")) for value in values]
