"""Names for the values of libraries that have no types. The linter allows `Any` in this module alone."""

from typing import Any, TypeAlias

Sparse: TypeAlias = Any  # a SciPy sparse array; CSR unless said otherwise
PandasFrame: TypeAlias = Any
NetworkxGraph: TypeAlias = Any
ExcelWriter: TypeAlias = Any  # a workbook or worksheet of XlsxWriter
ReadstatMetadata: TypeAlias = Any  # what pyreadstat says of a file
NumbaObject: TypeAlias = Any  # a signature, a context or a compiled function
Thrift: TypeAlias = Any  # what a Parquet footer holds
ClickObject: TypeAlias = Any  # of click, or of the copy of it that later versions of Typer hold

Row: TypeAlias = dict[str, Any]  # polars gives no types to the cells of a row
Json: TypeAlias = dict[str, Any]  # nor does json to what it reads from `run.json`
Flags: TypeAlias = dict[str, Any]  # nor Typer to the options that it reads
