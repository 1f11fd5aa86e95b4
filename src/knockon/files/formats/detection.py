"""Which files are tables, by their names and by their first bytes."""

import re
from pathlib import PurePath
from typing import Literal

from knockon.support.errors import DataError
from knockon.system.schema import header_key

Package = Literal["Stata", "SAS", "SPSS"]

ZIP, OLD_EXCEL, PARQUET = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"
WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods")
STATISTICAL = (".dta", ".sas7bdat", ".xpt", ".sav", ".zsav")
READABLE = (
    ".csv",
    ".tsv",
    ".txt",
    ".csv.gz",
    ".tsv.gz",
    ".txt.gz",
    ".parquet",
    ".pq",
    ".parquet.gz",
    ".zip",
    *WORKBOOKS,
    *STATISTICAL,
)
GIVE = "Give CSV, TSV, Parquet, an Excel workbook, or a Stata, SAS or SPSS file."

_CONNECT = (
    'To query it, put sqlite:///PATH in an environment variable, and give its name as connection = "..." in '
    "knockon.toml, with a query."
)

_PACKAGE_STARTS: dict[Package, bytes] = {
    "Stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00",
    "SAS": rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*",
    "SPSS": rb"\$FL[23]",
}

# Each format's endings, and how its files start.
_NOT_READ = {
    "SAS CPORT": ((), rb"\*\*COMPRESSED\*\*"),
    "R": ((".rds", ".rda", ".rdata"), rb"RD[XA][23]\n|X\n\0\0\0"),
    "Arrow": ((".feather", ".arrow", ".ipc"), rb"ARROW1|FEA1"),
    "JSON": ((".json", ".jsonl", ".ndjson"), rb'\s*(\[\s*)?\{\s*"|\s*\[\s*\['),
    "XML or HTML": ((".xml", ".html", ".htm", ".xbrl"), rb"(?i:\s*<(\?xml|!doctype|html|table))"),
    "a database": ((".sqlite", ".db", ".duckdb", ".mdb", ".accdb"), rb"SQLite format 3|.{8}DUCK"),
    "a pickle": ((".pkl", ".pickle"), rb"\x80[\x02-\x05]"),
    "ORC or Avro": ((".orc", ".avro"), rb"ORC[\0-\x1f]|Obj\x01"),
    "a kind of archive": (
        (".7z", ".rar", ".bz2", ".xz", ".zst", ".tar"),
        rb"7z\xbc\xaf|Rar!\x1a|BZh\d1AY|\xfd7zXZ|\(\xb5/\xfd",
    ),
    "a PDF": ((), rb"%PDF-"),
}
DATA_ENDINGS = (
    *READABLE,
    ".dat",
    ".tab",
    ".gz",
    ".xlsb",
    *(end for endings, _ in _NOT_READ.values() for end in endings),
)


def table_key(file: str) -> str:
    """ "Trading Book.csv.gz" and "trading_book" have the same."""
    name = PurePath(file).name
    while name.lower().endswith(DATA_ENDINGS):
        name = name.rpartition(".")[0]
    return header_key(name)


def package_of(content: bytes) -> Package | None:
    return next((package for package, start in _PACKAGE_STARTS.items() if re.match(start, content[:100])), None)


def refuse_other_formats(content: bytes, name: str) -> None:
    for kind, (_, start) in _NOT_READ.items():
        if re.match(start, content[:1000].removeprefix(b"\xef\xbb\xbf")):
            what = kind if kind.startswith("a ") else f"in {kind} format"
            remedy = _CONNECT if content.startswith(b"SQLite") else GIVE
            raise DataError(f"{name} is {what}, which Knockon does not read. {remedy}")
