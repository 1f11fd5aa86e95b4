"""What a committee is told of a study. The brief, the top of the page and the terminal all show this one thing."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from knockon.report.plots import Plot


@dataclass(frozen=True)
class Topic:
    heading: str
    paragraphs: Sequence[str]
    charts: Sequence[Plot] = ()  # which come before the words
    leads: bool = False  # it belongs on the first page


@dataclass(frozen=True)
class Summary:
    scope: str
    marks: Sequence[str]  # such as "Synthetic data"
    topics: Sequence[Topic]
    assumptions: Sequence[str]
    key_figures: Sequence[tuple[str, str]] = field(default_factory=list)  # each figure, and what it is
    alerts: Sequence[str] = ()  # which come before all else
    headline: str = ""
