"""Parquet files, one or a folder of them, to rows under their headers."""

import io
import json
from collections.abc import Iterable

import polars as pl

from knockon.files.formats import limits
from knockon.files.formats.headed import Headed
from knockon.files.formats.parquet_sizes import unpacked_size
from knockon.support.errors import DataError
from knockon.system.table import PART, ROW, Table
from knockon.system.types import plain_column

_INDEX = "__index_level_"


def read_parquet(parts: Iterable[tuple[str, bytes]], name: str) -> Headed:
    """`parts` gives each file's name and content. Their columns are matched by header."""
    places: dict[str, str] = {}
    tables = []
    for part, content in parts:
        frame = _read_part(content, part)
        columns = [plain_column(column).alias(places.setdefault(column.name, str(len(places)))) for column in frame]
        tables.append(Table.of(pl.DataFrame(columns), part))
    try:
        table = Table.stack(tables)
    except pl.exceptions.PolarsError as error:
        raise DataError(f"{name}: its files differ in a column's type ({error}). Write them all in one way.") from error
    table = Table(table.frame[[ROW, PART, *places.values()]], table.sources, whole=name)
    return Headed(table.opened(), [["" if header.startswith(_INDEX) else header.strip()] for header in places])


def _read_part(content: bytes, name: str) -> pl.DataFrame:
    try:
        size, values = unpacked_size(content)
        _check_size(name, content, size, values)
        limits.check_columns(name, len(pl.read_parquet_schema(io.BytesIO(content))))
        frame = pl.read_parquet(content)
        # A text that is repeated is stored once, and is held once until something is done with it.
        _check_size(name, content, sum(map(_text_bytes, frame)), 0)
        index = _index_columns(pl.read_parquet_metadata(io.BytesIO(content)).get("pandas", "{}"))
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError, ValueError) as error:
        raise DataError(
            f"{name} is a damaged Parquet file, or has a column that cannot be read ({error}). Write it again."
        ) from error
    # In one piece, a column of numbers goes to NumPy with no copy.
    frame = pl.DataFrame([frame.drop_in_place(name).rechunk() for name in frame.columns])
    # pandas stores its index last. A matrix has its labels there, and they belong first.
    first = [column for column in frame if column.name in index or column.name.startswith(_INDEX)]
    moved = {column.name for column in first}
    return pl.DataFrame([*first, *(column for column in frame if column.name not in moved)])


def _text_bytes(column: pl.Series) -> int:
    column = column.alias("cells")  # polars takes a name such as ^a$ for a pattern
    if column.dtype in (pl.Categorical, pl.Enum):
        lengths = column.cat.len_bytes()
    elif column.dtype in (pl.String, pl.Binary):
        lengths = column.cast(pl.Binary).bin.size()
    else:
        return 0
    return int(lengths.cast(pl.UInt64).sum())


def _check_size(name: str, content: bytes, size: int, values: int) -> None:
    limits.check_unpacked(name, len(content), size, limits.MOST_UNPACKED_BYTES)
    limits.check_memory(name, size + 20 * values)


def _index_columns(metadata: str) -> list[object]:
    try:
        return list(json.loads(metadata)["index_columns"])
    except (ValueError, LookupError, TypeError, RecursionError):
        return []
