"""A query on a database, in a session that cannot write. Nothing of its address gets into a message."""

import datetime as dt
import os
import re
import sqlite3
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from decimal import Decimal
from functools import partial
from operator import attrgetter, methodcaller
from pathlib import Path
from typing import NamedTuple

import polars as pl
import sqlalchemy
from sqlalchemy.exc import ArgumentError, DBAPIError, NoSuchModuleError, SQLAlchemyError

from knockon.files.formats import limits
from knockon.files.queries.answer import Answer
from knockon.files.queries.connection_faults import cause_of, without_names
from knockon.support.cancelling import Canceller
from knockon.support.errors import DataError
from knockon.support.wording import quoted


class _Kind(NamedTuple):
    driver: str  # one that takes a single statement at a time, so that a query cannot end the transaction
    package: str
    settings: Sequence[str]  # the first makes the session read-only
    timeout: str  # the driver's keyword
    cancel: str | None  # the method of the driver's connection that another thread may call, if it has one


_MYSQL = _Kind(
    "pymysql", "pymysql", ["set session transaction read only", "start transaction read only"], "connect_timeout", None
)
_KINDS = {
    "postgresql": _Kind(
        "psycopg",
        "psycopg[binary]",
        [
            "set transaction read only",
            "set cursor_tuple_fraction = 1",  # so that it plans for all the rows, and not for the first tenth
            "set datestyle = 'ISO'",  # for output alone: a query's own 01/02/2015 keeps its meaning
            "set intervalstyle = 'postgres'",  # the only one that psycopg reads
            "set extra_float_digits = 3",  # below 1, it rounds
        ],
        "connect_timeout",
        "cancel_safe",
    ),
    "sqlite": _Kind("pysqlite", "", [], "timeout", "interrupt"),
    "mysql": _MYSQL,
    "mariadb": _MYSQL,
    "oracle": _Kind("oracledb", "oracledb", ["set transaction read only"], "tcp_connect_timeout", "cancel"),
}
_POSTGRESQL_DATES = (1082, 1114, 1184)  # the codes of date, timestamp and timestamptz
_SECONDS_TO_CONNECT = 10
_BATCH = 20_000
_LONGEST_ACCOUNT = 600
_SELECT = re.compile(r"(?is)(?:\s|\(|--[^\n]*+|/\*(?!M?!).*?\*/)*+(select|with|values|table)\b")
_TO_A_FILE = re.compile(r"(?i)(outfile|dumpfile)\b")  # which MySQL allows in a read-only transaction
_SQLITE_MAY = (sqlite3.SQLITE_SELECT, sqlite3.SQLITE_READ, sqlite3.SQLITE_FUNCTION, sqlite3.SQLITE_RECURSIVE)


def ask_database(entry: str, variable: str, query: str, canceller: Canceller) -> Answer:
    url = _address(entry, variable)
    if not _SELECT.match(query) or (_KINDS[url.get_backend_name()] is _MYSQL and _TO_A_FILE.search(query)):
        raise DataError(f"{entry}: the query must be one select statement, which changes nothing.")
    kind, is_connected = _KINDS[url.get_backend_name()], False
    try:
        with closing(_connect(url, kind)) as connection, canceller.running(entry, _cancel(connection, kind)):
            is_connected = True
            for statement in kind.settings:
                connection.exec_driver_sql(statement)
            streaming = connection.execution_options(stream_results=True, no_parameters=True)
            result = streaming.exec_driver_sql(query.strip().removesuffix(";"))
            return _frame(result, entry, canceller)
    except ImportError:
        problem = f'needs a driver. Run: pip install "{kind.package}"'
    except DataError:
        raise
    except (SQLAlchemyError, OSError, TypeError, ValueError) as error:
        problem = _problem(error, url, is_connected)
    # Outside the handler, since the driver's own error names the host and would travel with this one.
    raise DataError(f"{entry}: the database in {variable} {problem.rstrip('.')}.")


def _problem(error: Exception, url: sqlalchemy.URL, is_connected: bool) -> str:
    """It completes the sentence "The database ..."."""
    cause = error.orig if isinstance(error, DBAPIError) and error.orig else error
    said = str(cause) if isinstance(cause, OSError) else " ".join(map(str, cause.args))
    if is_connected and not getattr(error, "connection_invalidated", False):
        if "invalid byte sequence for encoding" in said:
            return "holds text that is not UTF-8. Name its encoding in that variable, by adding ?client_encoding=latin1"
        return f"refused the query: {_without_address(said, url)[:_LONGEST_ACCOUNT]}"
    words = without_names(_without_address(said, url))[:_LONGEST_ACCOUNT].rstrip(".")
    if is_connected:
        return (
            f"dropped the connection during the query ({words}). Run it again. If that recurs, ask the database's "
            "administrator about restarts and time limits, or make the query shorter"
        )
    return cause_of(said) or f"could not be opened ({words}). Check the address in that variable"


def _address(entry: str, variable: str) -> sqlalchemy.URL:
    form = "Set it to an address like postgresql://user:password@host/name or sqlite:///register.db"
    if not (address := os.environ.get(variable, "").strip()):
        raise DataError(f"{entry}: the environment variable {variable} is not set. {form}.")
    try:
        url = sqlalchemy.make_url(re.sub(r"^postgres:", "postgresql:", address))
    except (ArgumentError, NoSuchModuleError, ValueError):
        url = None
    if url is None or "@" in (url.host or ""):
        raise DataError(f"{entry}: {variable} does not hold an address. {form}, with %40 for an @ in the password.")
    if url.get_backend_name() not in _KINDS:
        raise DataError(
            f"{entry}: {variable} names a kind of database in which Knockon cannot make a session read-only. It can in "
            "PostgreSQL, SQLite, MySQL, MariaDB and Oracle. Export the table as Parquet or CSV."
        )
    return url


def _connect(url: sqlalchemy.URL, kind: _Kind) -> sqlalchemy.Connection:
    url = url.set(drivername=f"{url.get_backend_name()}+{kind.driver}")
    if url.get_backend_name() != "sqlite":
        url = url.difference_update_query(["autocommit", "client_flag"])
        waiting = {} if kind.timeout in url.query else {kind.timeout: _SECONDS_TO_CONNECT}
        if kind.driver == "psycopg" and "client_encoding" not in url.query:  # from SQL_ASCII it would give bytes
            url = url.update_query_dict({"client_encoding": "utf8"})
        opened = sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool, connect_args=waiting).connect()
        if kind.driver == "psycopg":
            _take_dates_as_text(opened)
        return opened
    file = f"{Path(url.database or '').expanduser().absolute().as_uri()}?mode=ro"
    opened = sqlalchemy.create_engine(
        "sqlite://", poolclass=sqlalchemy.NullPool, creator=lambda: sqlite3.connect(file, _SECONDS_TO_CONNECT, uri=True)
    ).connect()
    if isinstance(driver := opened.connection.driver_connection, sqlite3.Connection):
        # A read-only connection could still attach other files.
        driver.set_authorizer(lambda action, *_: sqlite3.SQLITE_OK if action in _SQLITE_MAY else sqlite3.SQLITE_DENY)
    return opened


def _take_dates_as_text(connection: sqlalchemy.Connection) -> None:
    """Python has no date `infinity`, and would show a time in UTC where it does not know the session's zone."""
    from psycopg.types.string import TextLoader

    for code in _POSTGRESQL_DATES:
        attrgetter("adapters")(connection.connection.driver_connection).register_loader(code, TextLoader)


def _cancel(connection: sqlalchemy.Connection, kind: _Kind) -> Callable[[], object]:
    driver = connection.connection.driver_connection
    if kind.cancel is not None:
        return getattr(driver, kind.cancel)
    return partial(_kill_query, connection.engine, methodcaller("thread_id")(driver))


def _kill_query(engine: sqlalchemy.Engine, session: int) -> None:
    """MySQL takes the request on a second connection."""
    with engine.connect() as connection:
        connection.exec_driver_sql(f"kill query {session:d}")


def _without_address(said: str, url: sqlalchemy.URL) -> str:
    said = " ".join(re.sub(r"(?m)^(LINE \d+:.*|\s*\^)$", "", said).split())
    given = (value for values in url.normalized_query.values() for value in values)
    parts = filter(None, (url.password, url.host, url.port, url.username, url.database, *given))
    for part in sorted(map(str, parts), key=len, reverse=True):
        said = re.sub(rf"(?<!\w){re.escape(part)}(?!\w)", "…", said)
    return said


def _frame(result: sqlalchemy.CursorResult[tuple[object, ...]], entry: str, canceller: Canceller) -> Answer:
    headers, count, size = list(result.keys()), 0, 0.0
    is_postgresql = result.context.dialect.name == "postgresql"
    dates = [
        at for at, about in enumerate(result.cursor.description) if is_postgresql and about[1] in _POSTGRESQL_DATES
    ]
    batches = [pl.DataFrame(schema={str(place): pl.Null for place in range(len(headers))})]
    numbers = batches.copy()
    for rows in result.partitions(_BATCH):
        canceller.check()  # between two batches, the server has nothing to cancel
        cells = list(zip(*rows, strict=True))
        batches.append(
            pl.DataFrame([_column(each, headers[at], entry).alias(str(at)) for at, each in enumerate(cells)])
        )
        numbers.append(pl.DataFrame(list(map(_numbers, cells, batches[-1]))))
        count += len(rows)
        text_cells = len(rows) * batches[-1].dtypes.count(pl.String())
        size += batches[-1].estimated_size() + limits.TEXT_CELL_BYTES * text_cells
        limits.check_result(entry, count, size)
    frame = pl.concat(batches, how="vertical_relaxed", rechunk=True)
    frame = frame.with_columns(_dates(frame[:, at]) for at in dates)
    texts = [name for name, kind in frame.schema.items() if kind == pl.String]
    mixed = (
        pl.concat([batch[name].cast(pl.Float64) for batch in numbers])
        for name in texts
        if any(batch[name].count() for batch in numbers)
    )
    return Answer(headers, frame, "the database", list(mixed))


def _numbers(cells: Sequence[object], column: pl.Series) -> pl.Series:
    """Those among a column's cells. In a column that has text too, they must not be read from text."""
    if column.dtype.is_numeric():
        return column
    if {int, float, Decimal}.isdisjoint(map(type, cells)):
        return pl.repeat(None, len(cells), eager=True).alias(column.name)
    return pl.Series(column.name, [float(cell) if isinstance(cell, int | float | Decimal) else None for cell in cells])


def _dates(text: pl.Series) -> pl.Series:
    """On the day that the session shows. They stay text if one is in no calendar."""
    text = text.cast(pl.String)
    with suppress(pl.exceptions.PolarsError):
        if not text.str.contains(":", literal=True).any():
            return text.str.to_date("%Y-%m-%d")
        return text.str.replace(r"[+-]\d\d(:\d\d)*$", "").str.to_datetime("%Y-%m-%d %H:%M:%S%.f", time_unit="us")
    return text


def _column(cells: Sequence[object], header: str, entry: str) -> pl.Series:
    """SQLite mixes types within a column, and a decimal may be a long id or an amount."""
    kinds = set(map(type, cells)) - {type(None)}
    if kinds == {Decimal}:
        cells = [_number(cell) if isinstance(cell, Decimal) else None for cell in cells]
        kinds = set(map(type, cells)) - {type(None)}
    if kinds == {dt.datetime}:  # the day as the session shows it, which in UTC may be the day before
        return pl.Series([cell.replace(tzinfo=None) if isinstance(cell, dt.datetime) else None for cell in cells])
    if kinds == {int, float}:
        return pl.Series(cells, dtype=pl.Float64)
    if kinds <= {str} or kinds in ({int}, {float}, {bool}, {dt.date}, {dt.timedelta}):
        return pl.Series(cells)
    if kinds & {bytes, memoryview, list, dict}:
        raise DataError(f"{entry}: column {quoted(header)} holds bytes or lists. Cast it to text, or leave it out.")
    return pl.Series([None if cell is None else str(cell) for cell in cells])


def _number(cell: Decimal) -> int | float | str:
    if not cell.is_finite() or cell != cell.to_integral_value():
        return float(cell)
    return int(cell) if abs(cell) < 2**63 else str(int(cell))
