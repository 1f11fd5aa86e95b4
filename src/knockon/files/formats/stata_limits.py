"""What Stata's files cannot hold as it is, in a form that reading undoes."""

import re
from collections.abc import Iterable

import polars as pl

OWN_LABEL = "Written by Knockon"  # in such a file, a variable's label is its column's true name

_LARGEST = float.fromhex("0x1.fffffffffffffp+1022")  # above it, Stata keeps its missing values
_LONGEST_NAME = 32
_RESERVED = re.compile(r"byte|double|float|if|in|int|long|strL|str\d*|using|with")


def variable_names(columns: Iterable[str]) -> list[str]:
    names: list[str] = []
    for position, column in enumerate(columns, 1):
        name = re.sub(r"[^A-Za-z0-9_]", "_", column)
        if not name[:1].isalpha() or _RESERVED.fullmatch(name):
            name = f"v_{name}"
        name, twins = name[:_LONGEST_NAME], 0
        while name in names:
            twins += 1
            name = f"{name[: _LONGEST_NAME - 10]}_{position + twins - 1}"
        names.append(name)
    return names


def without_infinities(column: pl.Series) -> pl.Series:
    """Stata has none, and a missing value would hide them."""
    return column.fill_nan(None).clip(-_LARGEST, _LARGEST)


def with_infinities(column: pl.Series) -> pl.Series:
    is_largest = column.abs() == _LARGEST
    return (column * float("inf")).zip_with(is_largest.fill_null(False), column) if is_largest.any() else column
