"""Queries on databases; and one system from every kind of source."""

import datetime as dt
import os
import re
import signal
import socket
import sqlite3
import subprocess
import sys
import threading
import time
import traceback
from concurrent.futures import CancelledError
from contextlib import closing
from decimal import Decimal
from functools import partial
from unittest.mock import MagicMock

import polars as pl
import psycopg
import pyreadstat
import pytest
from polars.testing import assert_frame_equal

import knockon
from knockon.files.queries import databases, sandbox
from knockon.files.queries.connection_faults import cause_of, without_names
from knockon.files.queries.databases import _column
from knockon.support import cancelling, memory
from tests.files.folders import EXPOSURES, load, loans, write
from tests.support import PASSWORD, Case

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


def asking(table, query):
    return f"[[{table}]]\nconnection = 'REGISTER'\nquery = '''{query}'''\n"


def until(condition):
    for _ in range(3000):
        if found := condition():
            return found
        time.sleep(0.02)
    raise AssertionError("It never happened.")


@pytest.fixture
def server(postgresql_address, monkeypatch):
    """A second session on the server that REGISTER names."""
    monkeypatch.setenv("REGISTER", postgresql_address)
    with psycopg.connect(os.environ["REGISTER"], autocommit=True) as connection:
        yield connection
        for session in sleepers(connection):
            connection.execute("select pg_terminate_backend(%s, 10000)", [session])


def sleepers(server):
    return [row[0] for row in server.execute("select pid from pg_stat_activity where wait_event = 'PgSleep'")]


@pytest.mark.slow_after_first
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_stopping_a_command_cancels_its_queries_on_the_server(tmp_path, server, stop):
    write(tmp_path, "".join(asking(table, "select pg_sleep(600)") for table in TABLES))
    command = [sys.executable, "-m", "knockon", "check", tmp_path]
    hear = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # which a job in the background would ignore
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=hear) as process:
        try:
            until(lambda: len(sleepers(server)) == 2)
        finally:
            process.send_signal(stop)
        assert process.communicate()[1] == "Interrupted. No partial output was left.\n"
    assert (process.returncode, sleepers(server)) == (130, [])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("", "?sslmode=require", "offers no SSL, which the address demands"),
        ("", "?sslmode=required", "has an sslmode that does not exist. Set it to disable, allow"),
        ("", "?ssl_mode=require", "has a setting that its driver or its server does not take"),
        ("", "?connect_timeout=soon", "has a setting that its driver or its server does not take"),
        ("", "?options=-c%20nothing%3D1", "has a setting that its driver or its server does not take"),
        (f":{PASSWORD}", "", "asks for a password, and none is given"),
        ("1/postgres", "1/password_certificate", "does not exist, or cannot be opened"),
        ("1/postgres", "1/template0", "is taking no connections at present"),
        ("", "?target_session_attrs=standby", "could not be opened (connection failed: "),
    ],
)
def test_the_real_cause_of_a_failed_connection(tmp_path, monkeypatch, postgresql, old, new, message):
    address = f"postgresql://analyst:{PASSWORD}@127.0.0.1/postgres"
    address = address.replace(old, new) if old else address + new
    monkeypatch.setenv("REGISTER", address.replace("127.0.0.1", f"127.0.0.1:{postgresql}"))
    assert message in refusal(tmp_path, "select 1", PASSWORD, "127.0.0.1", str(postgresql), "analyst")


@pytest.mark.parametrize(
    ("role", "message"),
    [("nologin", "does not let this account in"), ("login connection limit 0", "no connection free")],
)
def test_an_account_that_may_not_connect(tmp_path, monkeypatch, server, role, message):
    server.execute(f"drop role if exists guest; create role guest {role} password '{PASSWORD}'")
    monkeypatch.setenv("REGISTER", os.environ["REGISTER"].replace("analyst", "guest"))
    assert message in refusal(tmp_path, "select 1", PASSWORD, "guest")


@pytest.mark.parametrize("row", [1, 50_000])  # in the first batch, and in a later one
def test_a_connection_that_is_dropped_during_the_query(tmp_path, server, row):
    query = (
        f"select case when i = {row} then pg_terminate_backend(pg_backend_pid()) end from generate_series(1, 99999) i"
    )
    message = refusal(tmp_path, query, PASSWORD, "127.0.0.1", "analyst")
    # The driver may meet the closed socket before it reads the server's last words.
    assert re.search(r"dropped the connection during the query \(.*(administrator command|server closed)", message)
    assert "host and port" not in message


def test_a_server_that_hangs_up_or_is_silent(tmp_path, monkeypatch, listener):
    monkeypatch.setenv("REGISTER", f"postgresql://u@127.0.0.1:{listener.getsockname()[1]}/d?connect_timeout=2")
    listener.settimeout(60)
    threading.Thread(target=lambda: (call := listener.accept()[0], call.recv(8), call.close())).start()
    assert "dropped the connection while it was being set up" in refusal(tmp_path, "select 1", "127.0.0.1")
    assert "did not answer in time" in refusal(tmp_path, "select 1", "127.0.0.1")


@pytest.mark.parametrize(
    ("said", "cause"),
    [
        ('root certificate file "/a/root.crt" does not exist', "a certificate is missing or does not match"),
        ("SSL error: certificate verify failed", "a certificate is missing or does not match"),
        ('no pg_hba.conf entry for host "h", user "u", database "d", no encryption', "from this machine without SSL"),
        ('no pg_hba.conf entry for host "h", user "u", database "d", SSL encryption', "from this machine. Check"),
        ('password authentication failed for user "u"\nno pg_hba.conf entry for host "h"', "refused the user name"),
        ("failed to resolve host 'certificate': [Errno -2] Name or service not known", "whose name is not known"),
        ("1044 Access denied for user 'u'@'h' to database 'd'", "does not let this account in"),
        ("1045 Access denied for user 'u'@'h' (using password: YES)", "refused the user name"),
        ("2003 Can't connect to MySQL server on 'h' ([Errno 111] Connection refused)", "cannot be reached"),
    ],
)
def test_causes_that_need_another_kind_of_server(said, cause):
    assert cause in cause_of(said)


def test_a_drivers_own_words_keep_no_place():
    said = 'server at "db" (192.0.2.1), port 5432, or (2001:db8::1) or /run/db failed: odd'
    assert without_names(said) == "server at … (…), port …, or (…) or … failed: odd"


def test_a_result_from_a_database_that_would_not_fit(tmp_path, server, monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 30e6)
    with pytest.raises(knockon.TooLargeError, match=r"entry 1: reading [\d,]+ rows from the query needs about"):
        load(tmp_path, asking("exposures", "select repeat('x', 1000) from generate_series(1, 100000)"))


def test_a_fault_in_one_table_cancels_the_query_for_another(tmp_path, server, monkeypatch):
    def read(*_):
        until(lambda: sleepers(server))
        raise knockon.DataError("The agents are faulty.")

    monkeypatch.setattr(sys.modules["knockon.files.reading"], "read", read)
    with pytest.raises(knockon.DataError, match="faulty"):
        load(tmp_path, asking("exposures", "select pg_sleep(600)"))
    assert sleepers(server) == []


@pytest.mark.parametrize("table", TABLES)  # of which one is read on the main thread
@pytest.mark.parametrize("place", ["connection = 'REGISTER'", "file = 'loans.csv'"])
def test_ctrl_c_in_python_ends_a_query_in_sqlite_or_duckdb(tmp_path, monkeypatch, caplog, table, place):
    sqlite3.connect(tmp_path / "a.db").close()
    monkeypatch.setenv("REGISTER", f"sqlite:///{tmp_path}/a.db")
    steps = []

    def watched(function):
        def call(*arguments):
            steps.append("started")
            threading.Timer(0.2, signal.pthread_kill, [threading.main_thread().ident, signal.SIGINT]).start()
            try:
                return function(*arguments)
            finally:
                steps.append("ended")

        return call

    monkeypatch.setattr(sandbox.Sandbox, "run", watched(sandbox.Sandbox.run))
    monkeypatch.setattr(databases, "_frame", watched(databases._frame))
    endless = "with recursive n(i) as (select 1 union all select i + 1 from n) select i from n where i < 3"
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            load(tmp_path, f"[[{table}]]\n{place}\nquery = '{endless}'", loans_csv=EXPOSURES)
    finally:
        signal.signal(signal.SIGINT, before)
    assert (steps, caplog.messages) == (["started", "ended"], [])


def test_a_query_that_cannot_be_cancelled_is_reported(monkeypatch, caplog):
    monkeypatch.setattr(cancelling, "_SECONDS_TO_STOP", 0.05)
    canceller = cancelling.Canceller()
    with canceller.running("entry 1", lambda: 1 / 0):
        canceller.stop()
    assert caplog.messages == ["entry 1: the query could not be cancelled. If it is on a server, have it ended there."]
    with pytest.raises(CancelledError), canceller.running("entry 2", print):
        pass


def test_mysql_is_asked_to_cancel_on_a_second_connection():
    connection = MagicMock()
    connection.connection.driver_connection.thread_id.return_value = 41
    databases._cancel(connection, databases._KINDS["mysql"])()
    connection.engine.connect().__enter__().exec_driver_sql.assert_called_once_with("kill query 41")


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


@pytest.mark.parametrize("batch", [1, 100])
@pytest.mark.parametrize("keys", ["", 'decimal = ","'])
def test_a_number_beside_text_is_never_read_from_text(tmp_path, monkeypatch, batch, keys):
    sqlite3.connect(tmp_path / "a.db").close()
    monkeypatch.setenv("REGISTER", f"sqlite:///{tmp_path}/a.db")
    monkeypatch.setattr(databases, "_BATCH", batch)
    rows = "select 'B1' creditor, 'B2' debtor, 1.234 amount, 1.125 cover union all select 'B2', 'B1', '2,5', '1,5'"
    system = load(tmp_path / "list", asking("exposures", rows) + keys)
    assert system.exposures.select("amount", "cover").rows() == [(1.234, 1.125), (2.5, 1.5)]
    matrix = "select 'B1' as \"creditor/debtor\", '0,0' B1, 1.234 B2"
    assert loans(load(tmp_path / "matrix", asking("exposures", matrix) + keys)) == [("B1", "B2", 1.234)]


def test_a_sessions_own_styles_change_nothing(tmp_path, monkeypatch, server):
    server.execute("create database styled encoding 'SQL_ASCII' locale 'C' template template0")
    styles = {"datestyle": "German, DMY", "intervalstyle": "iso_8601", "timezone": "<+01>-1", "extra_float_digits": -3}
    for name, value in styles.items():
        server.execute(f"alter database styled set {name} = '{value}'")
    monkeypatch.setenv("REGISTER", os.environ["REGISTER"].removesuffix("postgres") + "styled")
    query = """select timestamptz '2015-12-30 23:00+00' date, 'B1' creditor, 'B2' debtor, pi() amount,
        interval '30 days' maturity_days, date '01/02/2016' due, 'infinity'::date valid_to, {} city"""
    assert load(tmp_path, asking("exposures", query.format("'Łódź'"))).exposures.rows() == [
        (dt.date(2015, 12, 31), "B1", "B2", 3.141592653589793, 30, dt.date(2016, 2, 1), "infinity", "Łódź")
    ]
    latin = query.format(r"E'K\366ln'")
    with pytest.raises(knockon.DataError, match="holds text that is not UTF-8") as caught:
        load(tmp_path, asking("exposures", latin))
    monkeypatch.setenv("REGISTER", os.environ["REGISTER"] + re.search(r"\?\w+=\w+", str(caught.value))[0])
    assert load(tmp_path, asking("exposures", latin)).exposures["city"].item() == "Köln"
