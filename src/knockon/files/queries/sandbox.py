"""DuckDB, shut in: it can read the views that it is given, and nothing else."""

import datetime as dt
import glob
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import duckdb
import polars as pl

from knockon.files.formats import limits
from knockon.files.queries.statement import Literal, Statement
from knockon.support.errors import DataError, TooLargeError
from knockon.support.memory import available_memory
from knockon.support.untyped import Json
from knockon.support.wording import listed

_CONFIGURATION: Json = {
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "allow_community_extensions": False,
    "allow_persistent_secrets": False,
    "python_enable_replacements": False,  # which would show it Python's variables
    "temp_directory": "",  # confidential data goes to no temporary folder
}
_MEMORY_SHARE = 0.6  # the result needs room too
_RESULT = "the result"
_NO_MEMORY = re.compile(r"Out of Memory Error|ArrowBuffer: failed to allocate|bad_alloc")  # inside another error
_NARROW = re.compile(r"BOOLEAN|U?(TINY|SMALL|BIG)INT|U?INTEGER|FLOAT|DOUBLE|DATE|TIME\w*")  # up to 8 bytes


class _Stream:
    """Given a polars frame itself, DuckDB asks for pyarrow."""

    def __init__(self, frame: pl.DataFrame) -> None:
        self.__arrow_c_stream__ = frame.__arrow_c_stream__


class Sandbox:
    def __init__(self, entry: str, query: str) -> None:
        self._entry, self._query, self._paths = entry, query, list[str]()
        self._zone: str | None = None
        self._views: dict[str, dict[str, str]] = {}
        shares: Json = {"threads": pl.thread_pool_size(), "memory_limit": f"{_MEMORY_SHARE * available_memory():.0f}B"}
        self._duck = duckdb.connect(config=_CONFIGURATION | shares)
        self._duck.execute("set enable_progress_bar = false")
        with self._explained():
            self.statement = Statement(self._parsed(query))
        self.statement.refuse_all_but_reading(entry)

    def close(self) -> None:
        self._duck.close()

    def interrupt(self) -> None:
        self._duck.interrupt()

    def columns(self, view: str) -> Mapping[str, str]:
        """With their types in SQL."""
        return self._views[view]

    def add_frame(self, view: str, frame: pl.DataFrame) -> None:
        """It is copied, since a stream can be read only once. A blank column has no type, and so goes with any."""
        blank = [name for name, kind in frame.schema.items() if kind == pl.Null]
        table, changes = sql_name(f"rows of {view}"), self._in_one_zone(frame.schema) | dict.fromkeys(blank, "null")
        with self._explained():
            self._duck.register("the stream", _Stream(frame.cast(dict.fromkeys(blank, pl.Int8))))
            self._duck.execute(f'create table {table} as select * from "the stream"')
            self._duck.unregister("the stream")
            self._create_view(view, f"from {table}", changes)

    def add_parquet(self, view: str, dated: Mapping[dt.date | None, Sequence[Path]], is_partitioned: bool) -> None:
        """The files stay on disk. Those under a date get it as a column."""
        selects = []
        for date, paths in dated.items():
            patterns = [glob.escape(str(path.absolute())) for path in paths]
            self._paths += [*patterns, *(str(path.absolute()) for path in paths)]
            scan = (
                f"read_parquet({_texts(patterns)}, union_by_name = true, binary_as_string = true, "
                f"hive_partitioning = {is_partitioned}{', hive_types_autocast = false' if is_partitioned else ''})"
            )
            selects.append(f"select *, date '{date}' as date from {scan}" if date else f"select * from {scan}")
        with self._explained():
            zones = self._in_one_zone(_schema_of(next(iter(dated.values()))[0]))
            self._create_view(view, " union all by name ".join(selects), zones)

    def respell(self, literals: Mapping[Literal, str]) -> None:
        """Put other texts in the query."""
        query = self._query.encode()
        for literal, text in sorted(literals.items(), key=lambda pair: -pair[0].start):
            if query.startswith(old := _text(literal.text).encode(), literal.start):
                query = query[: literal.start] + _text(text).encode() + query[literal.start + len(old) :]
        self._query = query.decode()
        self.statement = Statement(self._parsed(self._query))

    def first_cells(self, view: str, column: str) -> pl.Series:
        _, rows = self.ask(f"select {sql_name(column)} from {sql_name(view)} limit 1000")
        return pl.Series(column, [row[0] for row in rows], pl.String)

    def drop(self, view: str) -> None:
        self._duck.execute(f"drop view {sql_name(view)}")

    def within(self, select: Json, query: str, **changes: Json | None) -> str:
        """SQL for a query that has these parts of one of the statement's selects, and knows its `with` clauses."""
        tree, top = self._parsed(query), self.statement.tree["statements"][0]["node"]
        clauses = {each["key"]: each for node in (top, select) for each in node["cte_map"]["map"]}
        tree["statements"][0]["node"] |= {"cte_map": {"map": list(clauses.values())}, **changes}
        with self._explained():
            return self._duck.execute("select json_deserialize_sql(?)", [json.dumps(tree)]).fetchall()[0][0]

    def ask(self, query: str) -> tuple[list[str], list[tuple[object, ...]]]:
        """The headers and the rows."""
        with self._explained():
            relation = self._duck.sql(query)
            return relation.columns, relation.fetchall()

    def count(self, view: str, blank_in: str | None = None) -> int:
        where = "" if blank_in is None else f" where {sql_name(blank_in)} is null"
        return int(self._value(f"select count(*) from {sql_name(view)}{where}"))

    def varies(self, view: str, column: str) -> bool:
        return bool(self._value(f"select min({sql_name(column)}) <> max({sql_name(column)}) from {sql_name(view)}"))

    def run(self) -> tuple[list[str], pl.DataFrame]:
        """The result's headers, and its columns, which are named by their places."""
        with self._explained():
            # Left alone, both of these follow the machine.
            self._duck.execute(f"set TimeZone = {_text(self._zone or 'UTC')}; set Calendar = 'gregorian'")
            self._duck.execute(f"set allowed_paths = {_texts(self._paths)}")
            self._duck.execute("set enable_external_access = false; set lock_configuration = true")
            result = self._duck.sql(self._query)
            plain = (f'{_plain(f"#{place + 1}", str(kind))} as "{place}"' for place, kind in enumerate(result.types))
            # As a table, it counts towards the memory limit, and any error comes now and not halfway through.
            result.project(", ".join(plain)).create(sql_name(_RESULT))
            stored = self._duck.sql(f"select * from {sql_name(_RESULT)}")
            sizes = (f"sum({_bytes_of(f'#{place + 1}', str(kind))})" for place, kind in enumerate(stored.types))
            rows, *totals = stored.aggregate(", ".join(["count(*)", *sizes])).fetchall()[0]
            limits.check_result(self._entry, rows, sum(filter(None, totals)))
            return result.columns, pl.DataFrame(stored)

    def _in_one_zone(self, schema: Mapping[str, pl.DataType]) -> dict[str, str]:
        """A time is on the day that its file shows. The first zone is the session's, and SQL converts any other."""
        changes = {}
        for name, kind in schema.items():
            if zone := getattr(kind, "time_zone", None):
                self._zone = self._zone or zone
                if zone != self._zone:
                    changes[name] = f"timezone({_text(zone)}, {sql_name(name)})"
        return changes

    def _create_view(self, view: str, select: str, changes: Mapping[str, str]) -> None:
        replaced = ", ".join(f"{value} as {sql_name(column)}" for column, value in changes.items())
        columns = f"* replace ({replaced})" if replaced else "*"
        self._duck.execute(f"create view {sql_name(view)} as select {columns} from ({select})")
        relation = self._duck.sql(f"select * from {sql_name(view)}")
        self._views[view] = dict(zip(relation.columns, map(str, relation.types), strict=True))

    def _value(self, query: str) -> int | bool:
        with self._explained():
            return self._duck.execute(query).fetchall()[0][0]

    def _parsed(self, query: str) -> Json:
        self._duck.extract_statements(query)  # for its account of a fault
        tree = json.loads(self._duck.execute("select json_serialize_sql(?)", [query]).fetchall()[0][0])
        if tree["error"] or len(tree["statements"]) != 1:
            hint = " A pivot must list its values, with in (...)." if re.search(r"(?i)\bpivot\b", query) else ""
            raise DataError(f"{self._entry}: the query must be one select statement, which changes nothing.{hint}")
        return tree

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except duckdb.InterruptException as error:
            raise KeyboardInterrupt from error
        except (duckdb.Error, pl.exceptions.PolarsError, MemoryError, RecursionError, UnicodeError) as error:
            if isinstance(error, duckdb.OutOfMemoryException | MemoryError) or _NO_MEMORY.search(str(error)):
                raise TooLargeError(
                    f"{self._entry}: the query needs more memory than is free. "
                    "Filter or sum its rows, or take one date."
                ) from error
            raise DataError(f"{self._entry}: the query failed{self._account_of(error)}") from error

    def _account_of(self, error: Exception) -> str:
        text, _, place = str(error).partition("\nLINE ")
        if isinstance(error, duckdb.CatalogException | duckdb.PermissionException) and "unction" not in text:
            text = (
                "It names a table or file that is not the entry's own" if "Permission" in text else text.split("!")[0]
            )
            return f". {text.split('Error: ')[-1]}. It can select from {listed(list(self._views))}."
        text = " ".join(text.partition("Candidate functions")[0].split("Error: ", 1)[-1].split())[:600]
        line = re.match(r"\d+", place)
        return f"{f' at its line {line[0]}' if line else ''}. {text.rstrip('.')}."


def _schema_of(path: Path) -> Mapping[str, pl.DataType]:
    """DuckDB keeps no column's time zone. If the file is damaged, it says so itself."""
    with suppress(pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError), path.open("rb") as file:
        return pl.read_parquet_schema(file)
    return {}


def _plain(column: str, kind: str) -> str:
    """As a type that polars takes."""
    if kind == "INTERVAL":
        return f"epoch({column}) / 86400"
    if kind == "TIMESTAMP WITH TIME ZONE":
        return f"{column}::timestamp"
    return f"{column}::varchar" if kind.startswith(("UUID", "ENUM", "UHUGEINT", "BIGNUM", "VARINT")) else column


def _bytes_of(column: str, kind: str) -> str:
    """SQL for the most that a cell takes in polars."""
    if _NARROW.fullmatch(kind):
        return "8"
    if re.fullmatch(r"HUGEINT|DECIMAL\([\d, ]+\)", kind):
        return "16"
    # An item of a list may be written in 3 bytes, and take 16.
    each = 1 if kind in ("VARCHAR", "BLOB") else 6
    return f"{limits.TEXT_CELL_BYTES} + {each} * coalesce(strlen({column}::varchar), 0)"


def sql_name(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _text(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def _texts(texts: Sequence[str]) -> str:
    return f"[{', '.join(map(_text, texts))}]"
