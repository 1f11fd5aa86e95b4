"""Reading saved tables back, with the types that `run.json` records."""

from collections.abc import Mapping
from pathlib import Path
from typing import Literal

import polars as pl

from knockon.files.formulas import unescape
from knockon.files.record import fingerprint
from knockon.support.errors import DataError
from knockon.support.untyped import Json
from knockon.support.wording import quoted

WORKBOOK = "results"
_KINDS = ("String", "Boolean", "Date", "Float64", "Int32", "Int64", "UInt32", "UInt64", "Null")
_IN_EXCEL: dict[str, Literal["string", "boolean", "date"]] = {
    "String": "string",
    "Null": "string",
    "Boolean": "boolean",
    "Date": "date",
}


def describe_tables(tables: Mapping[str, pl.DataFrame]) -> dict[str, dict[str, str]]:
    return {name: {column: str(kind) for column, kind in table.schema.items()} for name, table in tables.items()}


def read_tables(folder: Path, record: Json, warnings: list[str]) -> dict[str, pl.DataFrame]:
    tables = {}
    for name, kinds in record["tables"].items():
        file = f"{WORKBOOK}.xlsx" if record["format"] == "xlsx" else f"{name}.{record['format']}"
        path = folder / Path(file).name
        if not path.is_file():
            raise DataError(f"{quoted(path)} is missing from this result. Put it back, or run the analysis again.")
        if fingerprint(path) != record["files"].get(file):
            warnings.append(f"{file} has been changed since Knockon wrote it.")
        schema = {column: getattr(pl, kind) if kind in _KINDS else pl.String for column, kind in kinds.items()}
        try:
            tables[name] = _read(path, name, kinds).select(pl.nth(range(len(schema)))).pipe(_typed, schema)
        except Exception as error:
            raise DataError(f"{quoted(path)} no longer holds the table {name} as Knockon wrote it: {error}") from error
    return tables


def _read(path: Path, name: str, kinds: Mapping[str, str]) -> pl.DataFrame:
    if path.suffix == ".parquet":
        return pl.read_parquet(path, glob=False)
    if path.suffix == ".csv":
        return pl.DataFrame([unescape(column) for column in pl.read_csv(path, infer_schema=False, glob=False)])
    import fastexcel

    types: fastexcel.DTypeMap = {column: _IN_EXCEL.get(kind, "float") for column, kind in kinds.items()}
    frame: pl.DataFrame = fastexcel.read_excel(path).load_sheet(name, dtypes=types).to_polars()
    return frame


def _typed(frame: pl.DataFrame, schema: Mapping[str, type[pl.DataType]]) -> pl.DataFrame:
    def convert(column: pl.Series, kind: type[pl.DataType]) -> pl.Series:
        if column.dtype == pl.String and kind in (pl.Boolean, pl.Date):
            return column == "true" if kind == pl.Boolean else column.str.to_date("%Y-%m-%d")
        return column.cast(kind)

    return pl.DataFrame(
        {name: convert(column, kind) for column, (name, kind) in zip(frame, schema.items(), strict=True)}
    )
