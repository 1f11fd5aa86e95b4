"""Queries on databases; and one system from every kind of source."""

import datetime as dt
import os
import shutil
import socket
import sqlite3
import subprocess
import tempfile
import traceback
from contextlib import closing
from decimal import Decimal
from pathlib import Path

import polars as pl
import psycopg
import pyreadstat
import pytest
from polars.testing import assert_frame_equal

import knockon
from knockon.files.reading.databases import _column
from tests.files.folders import load, loans, write
from tests.support import Case, skip_or_fail

PASSWORD = "s3cret-word"
CASE = Case.draw(5)
TABLES = {"agents": pl.DataFrame(CASE.agents), "exposures": pl.DataFrame(CASE.exposures)}
SETTINGS = "".join(f'[[{name}]]\nconnection = "REGISTER"\nquery = "select * from {name};"\n' for name in TABLES)


def fill(connection, mark):
    for name, frame in TABLES.items():
        columns = (f"{column} {'text' if kind == pl.String else 'float8'}" for column, kind in frame.schema.items())
        connection.execute(f"create table {name} ({', '.join(columns)})")
        connection.cursor().executemany(f"insert into {name} values ({', '.join([mark] * frame.width)})", frame.rows())
    connection.commit()


def assert_ranks_as_from_csv(folder, tmp_path):
    csv = load(tmp_path / "csv", **{f"{name}_csv": frame.write_csv for name, frame in TABLES.items()})
    expected = knockon.rank(csv).scenarios
    assert expected["systemic_risk"].max() > 0.01
    assert_frame_equal(knockon.rank(folder).scenarios, expected, rel_tol=1e-12, abs_tol=0)


def refusal(folder, query, *hidden):
    """The message, once it is sure that not even its traceback gives anything away."""
    with pytest.raises(knockon.DataError) as caught:
        load(folder, f"[[exposures]]\nconnection = 'REGISTER'\nquery = '''{query}'''")
    shown = "".join(traceback.format_exception(caught.value))
    assert caught.value.__context__ is None
    assert [part for part in hidden if part in shown] == []
    return str(caught.value)


@pytest.mark.parametrize(("ending", "writer"), [("dta", pyreadstat.write_dta), ("xpt", pyreadstat.write_xport)])
def test_the_same_ranking_from_stata_and_sas(tmp_path, ending, writer):
    for name, frame in TABLES.items():
        writer(frame, tmp_path / f"{name}.{ending}")
    assert_ranks_as_from_csv(tmp_path, tmp_path)


def test_sqlite(tmp_path, monkeypatch):
    with closing(sqlite3.connect(file := tmp_path / "the register.db")) as connection:
        fill(connection, "?")
    monkeypatch.setenv("REGISTER", f"sqlite:///{file}")
    assert_ranks_as_from_csv(write(tmp_path / "data", SETTINGS, agents_csv=None, exposures_csv=None), tmp_path)
    before = file.read_bytes()
    assert "must be one select" in refusal(tmp_path / "data", f"vacuum into '{tmp_path}/copy'")
    for query in ("with a as (select 1) delete from agents", "select 1; delete from agents", "select x from agents"):
        assert "refused the query" in refusal(tmp_path / "data", query, file.name)
    assert file.read_bytes() == before
    monkeypatch.setenv("REGISTER", f"sqlite:///{tmp_path}/other.db")
    assert "does not exist" in refusal(tmp_path / "data", "select 1", "other.db")
    assert not (tmp_path / "other.db").exists()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@pytest.fixture
def postgresql():
    """The port of a real server on loopback. It refuses to run as root, so its folder is not pytest's own."""
    found = [*filter(None, [shutil.which("initdb")]), *Path("/usr/lib/postgresql").glob("*/bin/initdb")]
    if not found:
        skip_or_fail("PostgreSQL's server is not installed; on Debian it is the package postgresql")
    user, port = "postgres" if hasattr(os, "geteuid") and os.geteuid() == 0 else None, free_port()
    with tempfile.TemporaryDirectory() as folder:

        def run(program, *arguments):
            command = [Path(found[0]).resolve().with_name(program), "-D", "data", *arguments]
            subprocess.run(command, cwd=folder, user=user, check=True, stdout=subprocess.DEVNULL)

        Path(folder, "password").write_text(PASSWORD)
        if user:
            shutil.chown(folder, user)
        run("initdb", "--no-sync", "--username=analyst", "--pwfile=password", "--auth=scram-sha-256", "-E", "UTF8")
        options = f"-p {port} -c listen_addresses=127.0.0.1 -c unix_socket_directories= -c fsync=off"
        run("pg_ctl", "-l", "log", "-o", options, "start")
        yield port
        run("pg_ctl", "-m", "immediate", "stop")


def test_postgresql(tmp_path, monkeypatch, postgresql):
    address = f"postgresql://analyst:{PASSWORD}@127.0.0.1:{postgresql}/postgres"
    hidden = (PASSWORD, "127.0.0.1", f":{postgresql}", "analyst")
    with psycopg.connect(address) as connection:
        fill(connection, "%s")
        connection.execute("create function wipe() returns int as 'delete from agents; select 1' language sql")
    monkeypatch.setenv("REGISTER", address)
    folder = write(tmp_path / "data", SETTINGS, agents_csv=None, exposures_csv=None)
    assert_ranks_as_from_csv(folder, tmp_path)
    knockon.check(folder).save(tmp_path / "out", report=False)
    record = (tmp_path / "out" / "run.json").read_text(encoding="utf-8")
    assert "select * from exposures" in record
    assert [part for part in hidden if part in record] == []

    typed = "select 'B1' creditor, 'B2' debtor, 1.234::numeric amount, date '2015-12-31' as date where 'a' like 'a%'"
    assert loans(load(folder, f'[[exposures]]\nconnection = "REGISTER"\nquery = "{typed}"')) == [("B1", "B2", 1.234)]
    assert "read-only transaction" in refusal(folder, "select wipe()", *hidden)
    assert "refused the query" in refusal(folder, "select 1; commit; delete from agents", *hidden)
    assert "refused the query" in refusal(folder, "select current_user::text::int", *hidden)
    assert 'column "nobody" does not exist' in refusal(folder, "select nobody from agents", *hidden)
    with psycopg.connect(address) as connection:
        assert connection.execute("select count(*) from agents").fetchone() == (len(CASE.agents),)

    monkeypatch.setenv("REGISTER", address.replace(PASSWORD, "wrong-word"))
    assert "refused the user name or the password" in refusal(folder, "select 1", *hidden, "wrong-word")
    monkeypatch.setenv("REGISTER", address + "x")
    assert "does not exist" in refusal(folder, "select 1", *hidden, "postgresx")


@pytest.mark.parametrize(
    ("address", "message"),
    [
        ("", "REGISTER is not set"),
        (PASSWORD, "does not hold an address"),
        (f"postgresql://u:a@{PASSWORD}@127.0.0.1/d", "with %40 for an @"),
        (f"postgresql://u:{PASSWORD}@127.0.0.1:{{port}}/d", "cannot be reached. Check that the server is running"),
        (f"mssql://u:{PASSWORD}@127.0.0.1:{{port}}/d", "cannot make a session read-only"),
    ],
)
def test_an_address_that_leads_nowhere(tmp_path, monkeypatch, address, message):
    with socket.socket() as closed:  # held, but taking no calls
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("REGISTER", address.format(port=closed.getsockname()[1]))
        assert message in refusal(tmp_path, "select 1", PASSWORD, "127.0.0.1")


def test_mysql_is_not_asked_to_write_a_file(tmp_path, monkeypatch, listener):
    monkeypatch.setenv("REGISTER", f"mysql://u@127.0.0.1:{listener.getsockname()[1]}/d")
    assert "changes nothing" in refusal(tmp_path, "select 1 into /* a */ outfile 'x'")


def test_cells_keep_their_digits_and_their_day():
    berlin = dt.timezone(dt.timedelta(hours=1))
    assert _column([Decimal(10**20 + 1), Decimal(7), None], "", "").to_list() == ["100000000000000000001", "7", None]
    assert _column([Decimal(2), Decimal("0.5")], "", "").to_list() == [2, 0.5]
    assert _column([7, "007", None], "", "").to_list() == ["7", "007", None]
    assert _column([dt.datetime(2015, 12, 31, tzinfo=berlin)], "", "").to_list() == [dt.datetime(2015, 12, 31)]
