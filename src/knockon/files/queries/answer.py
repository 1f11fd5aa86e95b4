"""What a query gives, from files or from a database."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import polars as pl


@dataclass
class Answer:
    """Columns go by their places."""

    headers: list[str]
    frame: pl.DataFrame
    origin: str  # in words
    numbers: list[pl.Series] = field(default_factory=list)  # for some columns of text, the cells that are numbers
    labels: dict[str, Sequence[str]] = field(default_factory=dict)  # further names, for the columns of select *
    titles: Sequence[str] = ()  # of the one file, if every column is as it was there
    units: dict[str, list[str]] = field(default_factory=dict)  # the labels in their files that state one
