"""Queries on files."""

import datetime as dt
import json
import subprocess
import sys

import polars as pl
import pytest

import knockon
from knockon.files.queries import sandbox
from knockon.support import extras
from tests.files.folders import LOAN, entry, load, loans, told, workbook, write
from tests.support import assert_reconciles

SUMMED = "select bank as creditor, firm as debtor, sum(due) as amount from file group by all"
ROWS = {"bank": ["B1", "B1"], "firm": ["B2", "B2"], "due": [2.0, 3.0]}
CSV = "bank,firm,due\nB1,B2,2\nB1,B2,3\n"


def asking(query, file="loans.*", keys=""):
    return entry("exposures", file, f"query = '''{query}'''\n{keys}")


def parquet(columns):
    return pl.DataFrame(columns).write_parquet


@pytest.mark.parametrize(
    "file",
    [
        {"loans_csv": CSV},
        {"loans_csv": CSV.replace("due\n", "due\n,,EUR\n")},
        {"loans_parquet": parquet(ROWS)},
        {"loans_xlsx": workbook(s=[["Loans"], [], ["bank", "firm", "due"], ["B1", "B2", 2.25], ["B1", "B2", "2.75"]])},
        {"loans_txt": b"Cr\xe9ditos\n\nbank;firm;due\nB1;B2;1.002,5\n;;\nB1;B2;(997,5)\nB1;B2;NI\nSource: us\n"},
        {"loans_csv": "bank;firm;Loans;\n;;due;late\nB1;B2;2;1\nB1;B2;3;1\n"},
    ],
)
def test_a_query_sees_any_file_tidied(tmp_path, file):
    assert loans(system := load(tmp_path, asking(SUMMED), exposures_csv=None, **file)) == LOAN
    assert "Not read" not in told(system)


def test_the_record_and_the_account(tmp_path):
    checked = knockon.check(load(tmp_path / "data", asking(SUMMED), loans_parquet=parquet(ROWS)))
    assert_reconciles(checked)
    assert "[[exposures]] entry 1: the query gives 1 row from 2 rows of loans.parquet." in checked.notes
    checked.save(tmp_path / "out", report=False)
    record = json.loads((tmp_path / "out" / "run.json").read_text(encoding="utf-8"))
    assert record["queries"] == [{"entry": "[[exposures]] entry 1", "query": SUMMED, "rows": 1}]
    assert "loans.parquet" in [each["name"] for each in record["inputs"]]
    checked.anonymised().save(tmp_path / "out", report=False)
    assert "select" not in (tmp_path / "out" / "run.json").read_text(encoding="utf-8")


def test_ids_and_codes_keep_their_spelling_in_a_join(tmp_path):
    """In one file the ids could pass for numbers. Were they, 7 would match 007."""
    settings = """
        [[agents]]
        query = "select * from people"
        files.people = { file = "book.xlsx", sheet = "second" }
        [[exposures]]
        query = "select 'B' as creditor, id as debtor, due as amount from loans join people using (id)"
        files = { loans = "loans.csv", people = "book.xlsx" }
    """
    rows = [["id", "equity", "nace"], ["B", 1, "64.10"], ["007", 1, "01.1"], ["7", 1, "64.1"]]
    book = workbook(second=rows, people=rows)
    system = load(tmp_path, settings, loans_csv="id,due\n7,5\n", book_xlsx=book)
    assert loans(system) == [("B", "7", 5)]
    assert system.agents["nace"].to_list() == ["64.10", "01.1", "64.1"]


def test_a_code_under_an_unknown_header(tmp_path):
    def sectors(query, keys=""):
        settings = entry("agents", "agents.csv", f'query = "select id, equity, {query} from file"\n{keys}')
        system = load(tmp_path, settings, agents_csv="id,equity,act\nB1,1,41.20\nB2,1,41.2\n")
        return system.agents["sector"].to_list(), "keep no zeros" in told(system)

    assert sectors("act as sector") == (["41.20", "41.2"], False)
    assert sectors("coalesce(act, null) as sector") == (["41.2", "41.2"], True)
    assert sectors("coalesce(act, null) as sector", 'codes = "act"') == (["41.20", "41.2"], False)


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_periods_do_not_add_up_unseen(tmp_path, ending):
    content = CSV if ending == "csv" else parquet(ROWS)
    write(tmp_path, **{f"l_2015Q{quarter}_{ending}": content for quarter in (3, 4)})
    with pytest.raises(knockon.DataError, match="ignores the dates in the names of 2 files like l_2015Q3"):
        load(tmp_path, asking(SUMMED, "l_*"))
    with pytest.raises(knockon.DataError, match="ignores the column date"):
        load(tmp_path, asking(SUMMED, "l_*", "date_from_name = true"))
    dated = load(tmp_path, asking(SUMMED.replace("select", "select date,"), "l_*", "date_from_name = true"))
    assert (dated.dates, loans(dated)) == ([dt.date(2015, 9, 30), dt.date(2015, 12, 31)], LOAN * 2)
    assert loans(load(tmp_path, asking(SUMMED, "l_*", "add_up = true"))) == [("B1", "B2", 10)]


def test_parquet_stays_on_disk_and_gives_what_it_would_in_memory(tmp_path, monkeypatch):
    """`missing` sends the same files through Knockon's own reader."""
    files = {f"it's [new]/year={year}/part_parquet": parquet(ROWS | {"due": [2.0, year]}) for year in (2014, 2015)}
    query = SUMMED.replace("group", "where year = '2015' group")
    slow = load(tmp_path, asking(query, "it's [new]", 'missing = "-1"'), **files)
    monkeypatch.delattr(sandbox.Sandbox, "add_frame")
    assert loans(knockon.load(write(tmp_path, asking(query, "it's [new]")))) == loans(slow) == [("B1", "B2", 2017)]


def test_what_a_sum_would_hide_is_told(tmp_path):
    system = load(tmp_path, asking(SUMMED), loans_csv="bank,firm,kind,due\nB1,B2,a,2\nB1,B2,b,3\nB1,B2,Total,5\n")
    assert 'loans.csv, row 4: kind is "Total", and the query counts that row' in system.warnings[0]
    for amount, warnings in (("2 * due", 1), ("coalesce(due, 0)", 0)):
        blank = load(tmp_path / "blank", asking(SUMMED.replace("due", amount)), loans_csv=CSV + "B1,B2,n/a\n")
        assert told(blank).count("due is blank in 1 row of loans.csv, and sum skips blanks") == warnings
    twice = load(tmp_path / "twice", asking(SUMMED), loans_csv=CSV, loans_txt=CSV)
    assert "loans.txt is a copy of loans.csv, and the query sees the rows of both" in twice.warnings[0]
    nothing = load(tmp_path, asking(SUMMED.replace("group", "where kind = 'z' group")))
    assert "the query gives 0 rows from 3 rows of loans.csv" in nothing.warnings[0]


@pytest.mark.parametrize(
    ("query", "rows", "message"),
    [
        (SUMMED, CSV + "B1,B2,-9\n", r'entry 1, row 1 \(creditor "B1", debtor "B2"\): amount -4 is negative'),
        (SUMMED, "bank,firm,due\nB1,B9,1\n", r'entry 1, row 1 .*debtor "B9" is not in agents.csv'),
        (SUMMED, CSV + "B1,B2,4x\n", r'entry 1: the query failed.*loans.csv, row 4: due "4x" is not a number'),
        (SUMMED, "bank;firm;due\nB1;B2;1.234\n", r'loans.csv, row 2: due "1.234" could have a decimal mark'),
        (SUMMED.replace("(due)", "(dues)"), CSV, r'the query failed.*"dues" not found.*"due"'),
        ("select 1,\n from from", CSV, "failed at its line 2. syntax error"),
        ("select * from loans", CSV, "loans does not exist. It can select from file"),
        ("select bank, firm from file", CSV, 'entry 1 has no column "creditor"'),
        ("pivot file on firm using sum(due)", CSV, "A pivot must list its values"),
    ],
)
def test_an_error_names_the_entry_and_the_row(tmp_path, query, rows, message):
    with pytest.raises(knockon.DataError, match=message):
        load(tmp_path, asking(query), loans_csv=rows)


ESCAPES = [
    "select * from read_csv('{folder}/agents.csv')",
    "select * from '{folder}/agents.csv'",
    "select * from glob('{folder}/*')",
    "select * from query('select 1')",
    "select (select content from read_text('{folder}/agents.csv'))",
    "select * from enable_logging(storage = 'file', storage_path = '{folder}/loans.parquet')",
    "select * from 'http://127.0.0.1:{port}/a.csv'",
    "copy (select 1) to '{folder}/loans.parquet'",
    "select 1; copy (select 1) to '{folder}/new.csv'",
    "attach '{folder}/new.db'",
    "set enable_external_access = true",
    "load '{folder}/a.duckdb_extension'",
]


@pytest.mark.parametrize("query", ESCAPES)
def test_a_query_reaches_nothing_else(tmp_path, query, listener):
    port = listener.getsockname()[1]
    write(tmp_path, asking(query.format(folder=tmp_path, port=port)), loans_parquet=parquet(ROWS))
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(knockon.DataError, match=r"cannot use|must be one select|It can select from file"):
        knockon.load(tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    with pytest.raises(BlockingIOError):
        listener.accept()


def test_a_result_that_would_not_fit(tmp_path, monkeypatch):
    monkeypatch.setattr(sandbox, "available_memory", lambda: 50e6)
    with pytest.raises(knockon.TooLargeError, match="entry 1: the query needs more memory"):
        load(tmp_path, asking("select hash(range) from range(1000000000)"), loans_csv=CSV)


def test_the_size_of_a_result_is_known_before_it_is_taken(tmp_path, monkeypatch):
    sizes = []
    monkeypatch.setattr(sandbox.limits, "check_result", lambda *given: sizes.append(given[1:]))
    query = "select 'B1' creditor, 'B2' debtor, 5.5 amount, null::text note, range n, [1, 2] list from range(10)"
    load(tmp_path, asking(query), loans_csv=CSV)
    assert sizes == [(10, 10 * (18 + 18 + 16 + 16 + 8 + 16 + 6 * len("[1, 2]")))]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
@pytest.mark.parametrize(
    ("rows", "note"),
    [(15_000_000, "''"), pytest.param(3_000_000, "repeat('x', 200) || range", marks=pytest.mark.slow)],
)
def test_a_result_that_outgrows_ulimit_v(tmp_path, rows, note):
    """DuckDB can hold these rows, and the copies that follow would not fit."""
    query = f"select 'B1' creditor, 'B2' debtor, random() amount, {note} note from range({rows})"
    write(tmp_path, asking(query), loans_csv=CSV)
    line = 'ulimit -v 3500000; "$0" -m knockon check "$1" --threads 2'
    ended = subprocess.run(["sh", "-c", line, sys.executable, tmp_path], capture_output=True, text=True)
    assert ended.returncode == 2
    assert ended.stderr.startswith(f"Error: [[exposures]] entry 1: reading {rows:,} rows from the query needs about")
    assert ended.stderr.endswith("Filter or sum its rows, select fewer columns, or take one date.\n")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('files = { a = "a.csv" }', "files needs a query"),
        ('query = "select 1"', 'the key "file" is missing'),
        ('query = "select 1"\nfile = "a.csv"\nconnection = "A"', "both file and connection"),
        ('query = "select 1"\nconnection = "A"\nsheet = "a"', "sheet is for files"),
        ('query = "select 1"\nfiles.a = { file = "a.csv", shet = "a" }', 'files.a: unknown key "shet". Did you'),
        ('query = "select 1"\nconnection = "postgresql://u:secret@h/d"', "an address does not belong"),
        ('query = "select 1"\nconnection = { password = "secret" }', "takes the name of an environment variable"),
        ('file = "postgresql://u:secret@h/d"', "an address does not belong"),
    ],
)
def test_keys_that_do_not_go_together(tmp_path, keys, message):
    with pytest.raises(knockon.DataError, match=message) as caught:
        load(tmp_path, f"[[exposures]]\n{keys}")
    assert "secret" not in str(caught.value)


def test_without_the_extra(tmp_path, monkeypatch):
    monkeypatch.setattr(extras, "find_spec", lambda name: None)
    with pytest.raises(knockon.DataError, match=r'entry 1: a query needs.*pip install ".\[sql\]"'):
        load(tmp_path, asking(SUMMED), loans_csv=CSV)
