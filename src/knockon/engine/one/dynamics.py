"""A network, and how stress moves on it."""

from typing import NamedTuple

from knockon.engine.core.kernel import Floats
from knockon.engine.core.outcomes import Rule
from knockon.engine.core.spectrum import Spectrum
from knockon.engine.core.split import Split
from knockon.engine.one.clearing import Books


class Dynamics(NamedTuple):
    split: Split
    spectrum: Spectrum
    rule: Rule
    rounds: int | None
    common: Floats  # the stress with which every scenario starts
    nonlinearity: float = 0.0
    books: Books | None = None  # under clearing
