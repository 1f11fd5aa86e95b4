"""A network, and how stress moves on it."""

from typing import NamedTuple

from knockon.engine.clearing import Books
from knockon.engine.kernel import Floats
from knockon.engine.outcomes import Rule
from knockon.engine.spectrum import Spectrum
from knockon.engine.split import Split


class Dynamics(NamedTuple):
    split: Split
    spectrum: Spectrum
    rule: Rule
    rounds: int | None
    common: Floats  # the stress with which every scenario starts
    nonlinearity: float = 0.0
    books: Books | None = None  # under clearing
