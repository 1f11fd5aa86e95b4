"""What a committee is told of a study. The brief, the top of the page and the terminal all show this one thing."""

from collections.abc import Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Bar:
    label: str
    text: str  # its figure
    end: float  # it starts at 0


@dataclass(frozen=True)
class Bars:
    title: str
    guide: str
    bars: Sequence[Bar]

    def spans(self) -> list[tuple[Bar, float, float]]:
        """Each bar with its left end and its width, as shares of the chart's."""
        ends = [0.0, *(bar.end for bar in self.bars)]
        low, width = min(ends), max(ends) - min(ends) or 1.0
        return [(bar, (min(0.0, bar.end) - low) / width, abs(bar.end) / width) for bar in self.bars]


@dataclass(frozen=True)
class Topic:
    heading: str
    paragraphs: Sequence[str]
    charts: Sequence[Bars] = ()
    spare: Sequence[Bars] = ()  # shown only if there are few others


@dataclass(frozen=True)
class Summary:
    scope: str
    marks: Sequence[str]  # such as "Synthetic data"
    topics: Sequence[Topic]
    assumptions: Sequence[str]
    key_figures: Sequence[tuple[str, str]] = field(default_factory=list)  # each figure, and what it is
    alerts: Sequence[str] = ()  # which come before all else
