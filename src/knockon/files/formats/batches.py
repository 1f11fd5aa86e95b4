"""Treating many short columns as one long one. Each call to polars has a cost, and a file may have thousands."""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

_CELLS = 200_000


def batches(names: Sequence[str], height: int) -> Iterator[Sequence[str]]:
    size = max(1, _CELLS // max(height, 1))
    return (names[first : first + size] for first in range(0, len(names), size))


def end_to_end(frame: pl.DataFrame, names: Sequence[str]) -> pl.Series:
    return pl.concat([frame[name] for name in names], rechunk=len(names) > 1)


def any_in_each(marks: pl.Series, names: Sequence[str]) -> NDArray[np.bool_]:
    return np.asarray(marks.fill_null(False).to_numpy().reshape(len(names), -1).any(axis=1))


def apart(cells: pl.Series, names: Sequence[str]) -> list[pl.Series]:
    height = len(cells) // len(names)
    return [cells.slice(place * height, height).alias(name) for place, name in enumerate(names)]
