"""A network, and how stress moves on it."""

from typing import NamedTuple

from knockon.engine.core.kernel import Floats
from knockon.engine.core.outcomes import Rule
from knockon.engine.core.spectrum import Spectrum
from knockon.engine.core.split import Split
from knockon.engine.one import newton
from knockon.engine.one.clearing import Books


class Dynamics(NamedTuple):
    split: Split
    spectrum: Spectrum
    rule: Rule
    rounds: int | None
    common: Floats  # the stress with which every scenario starts
    nonlinearity: float = 0.0
    books: Books | None = None  # under clearing

    @property
    def most_rounds(self) -> int:
        """For running the rule itself. Under the single-hit and threshold rules, each agent passes stress on once."""
        if self.rounds is not None:
            return self.rounds
        return newton.ROUNDS_FIRST if self.rule == Rule.NONLINEAR else self.split.graph.size + 1
