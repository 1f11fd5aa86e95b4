"""Queries on files."""

import datetime as dt
import json
import os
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


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
@pytest.mark.parametrize(("rows", "note"), [(15_000_000, "''"), (3_000_000, "repeat('x', 200) || range")])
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


def kept(folder, condition, dates, keys="", form="csv"):
    """The amounts of the loans that a condition keeps. The first is of 1, the second of 2, and so on."""
    rows = pl.DataFrame({"bank": "B1", "firm": "B2", "due": range(1, len(dates) + 1), "ends": dates})
    query = f"select bank creditor, firm debtor, due amount from file where {condition}"
    system = load(folder, asking(query, keys=keys), **{f"loans_{form}": getattr(rows, f"write_{form}")})
    return sorted(system.exposures["amount"]), system.warnings


@pytest.mark.slow_after_first
@pytest.mark.parametrize("form", ["csv", "parquet"])
@pytest.mark.parametrize(
    "dates",
    [
        ["15/01/2030", "30/06/2020", None],
        ["31.12.9999", "1.2.2020", "-"],
        ["01/15/2030", "06/30/2020", "n/a"],
        ["15JAN2030:00:00:00", "30JUN2020:00:00:00"],
        ["Q1 2030", "Q2 2020"],
        ["Apr 2030", "Sep 2020"],
        ["31/12/2024 1:30 PM", "31/12/2020 9:15 AM"],
    ],
)
def test_dates_in_text_are_dates_in_sql(tmp_path, dates, form):
    for condition in ("ends > '2024-12-31'", "ends = (select max(ends) from file)", f"ends > '{dates[1]}'"):
        assert kept(tmp_path, condition, dates, form=form) == ([1], [])


@pytest.mark.parametrize(
    "condition",
    [
        "strptime(ends, '%d/%m/%Y') > '2024-12-31'",
        "try_strptime(ends::varchar, '%d/%m/%Y') > date '2024-12-31'",
        "ends like '%2030'",
        "ends[7:10] = '2030'",
        "'é' <> '' and ends in ('15/01/2030', '16/01/2030')",
        "coalesce(ends, 'none') <> '30/06/2020'",
    ],
)
def test_a_query_that_takes_dates_as_text_still_works(tmp_path, condition):
    assert kept(tmp_path, condition, ["15/01/2030", "30/06/2020"]) == ([1], [])


def test_dates_that_cannot_be_ordered(tmp_path):
    later = "ends > '2024-12-31'"
    with pytest.raises(knockon.DataError, match=r'row 2: ends "01/02/2030" could have the day or the month first'):
        kept(tmp_path, later, ["01/02/2030", "03/04/2020"])
    assert kept(tmp_path, later, ["01/02/2030", "03/04/2020"], 'date_order = "dmy"') == ([1], [])
    assert kept(tmp_path, "ends is not null order by ends", ["01/02/2030"]) == ([1], [])
    (warning,) = kept(tmp_path, later, ["15/01/2030", "30/06/2020", "open"])[1]
    assert 'orders ends as text, and not by the calendar. loans.csv, row 4: ends "open" is not a date' in warning


def test_no_date_depends_on_the_machines_time_zone(tmp_path):
    def midnight(zone):
        return pl.Series([dt.datetime(2015, 12, 31)] * 2).dt.replace_time_zone(zone)

    columns = ROWS | {"day": midnight("Europe/Berlin"), "other": midnight("Asia/Tokyo")}
    query = SUMMED.replace("select", "select day date,").replace("group", "where other::date = day::date group")
    folders = [
        write(tmp_path / name, asking(query, keys=keys), loans_parquet=parquet(columns))
        for name, keys in (("on disk", ""), ("in memory", 'missing = "?"'))
    ]
    code = "import knockon, sys; print(*(date for folder in sys.argv[1:] for date in knockon.load(folder).dates))"
    shown = subprocess.check_output([sys.executable, "-c", code, *folders], env=os.environ | {"TZ": "America/Lima"})
    assert shown.split() == [b"2015-12-31"] * 2


def test_a_blank_column_goes_with_any_type(tmp_path):
    query = "select bank creditor, coalesce(parent, firm) debtor, due + coalesce(late, 0) amount from file"
    assert loans(load(tmp_path, asking(query), loans_csv="bank,firm,due,parent,late\nB1,B2,5,,\n")) == LOAN


@pytest.mark.parametrize(
    "query",
    [
        "select bank creditor, parent debtor, sum(due) amount from loans join firms using (firm) group by all",
        "select bank creditor, parent debtor, l.due / 2 amount from firms f, loans l where f.firm = l.firm",
        "with own as (select *, due as owed from loans) "
        "select bank creditor, parent debtor, sum(owed) amount from own left join firms using (firm) group by all",
    ],
)
@pytest.mark.parametrize("first", ["loan_id", "branch"])
def test_a_join_that_repeats_a_loan(tmp_path, query, first):
    def warnings(firms, keys=""):
        settings = f'[[exposures]]\nfiles = {{ loans = "loans.csv", firms = "firms.csv" }}\nquery = "{query}"\n{keys}'
        rows = f"{first},bank,firm,due\nL1,B1,F1,2\nL2,B1,F2,3\nL3,B1,F2,3\n"
        return load(tmp_path, settings, loans_csv=rows, firms_csv="firm,parent\nF1,B2\nF2,B2\n" + firms).warnings

    assert warnings("F9,B2\nF9,B1\n") == warnings("F1,B2\n", "add_up = true") == []
    (warning,) = warnings("F1,B2\n")
    assert "counts 2 times. The join matches it more than once" in warning


def test_a_loan_id_that_repeats_under_a_sum(tmp_path):
    rows = "Loan no,bank,firm,due\nL1,B1,B2,2\nL2,B1,B2,2\n,B1,B2,1\n,B1,B2,1\n"
    assert load(tmp_path, asking(SUMMED), loans_csv=rows).warnings == []
    (warning,) = load(tmp_path, asking(SUMMED), loans_csv=rows + "L1,B1,B2,2\n").warnings
    assert 'the row of file with Loan no "L1" counts 2 times. Remove the copies' in warning
    distinct = SUMMED.replace("from file", "from (select distinct * from file)")
    assert load(tmp_path, asking(distinct), loans_csv=rows + "L1,B1,B2,2\n").warnings == []


@pytest.mark.parametrize("rows", ["bank,firm,due\n,,EUR k\n", "In EUR thousand\nbank,firm,due\n"])
def test_a_column_that_is_passed_on_keeps_its_unit(tmp_path, rows):
    files = {"loans_csv": rows + "B1,B2,5000\n", "agents_csv": "id,equity (EUR m)\nB1,10\nB2,20\n"}
    with pytest.raises(knockon.DataError, match=r"two units.*scale = \{ amount = 0.001 \}"):
        load(tmp_path, asking(SUMMED), **files)
    for settings in (
        asking(SUMMED, keys="scale = { amount = 0.001 }"),
        asking(SUMMED.replace("(due)", "(due / 1000)")),
    ):
        assert loans(load(tmp_path, settings, **files)) == LOAN


def test_a_percentage_that_the_query_leaves_out_is_no_fault(tmp_path):
    rows = "bank,firm,item,due\nB1,B2,loan,5\nB1,B2,rate,4%\n"
    assert loans(load(tmp_path, asking(SUMMED.replace("group", "where item = 'loan' group")), loans_csv=rows)) == LOAN
