import csv
import hashlib
import json
import os
import socket
import zipfile
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import knockon
from knockon.files.writing import tables as writing
from tests.support import bank_and_firm, banks

RISKY = [
    "=1+1",
    "+x",
    "-5",
    "@cmd",
    "'=quoted",
    "'plain",
    "http://example.invalid",
    "<r><t>a</t></r></is><f>1+1</f><is><r></r>",
]


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def result():
    return knockon.rank(bank_and_firm())


@pytest.mark.parametrize("format", ["csv", "parquet", "xlsx"])
def test_text_never_becomes_a_formula_and_reads_back_unchanged(tmp_path, format):
    system = banks(dict.fromkeys(RISKY, 1.125), ("=1+1", "-5", 0.1), name=RISKY[::-1], **{"=head": RISKY})
    system.save(tmp_path, format)
    back = knockon.load(tmp_path)
    assert_frame_equal(back.agents, system.agents)
    assert_frame_equal(back.exposures, system.exposures)
    assert back.warnings == []
    if format == "csv":
        with (tmp_path / "agents.csv").open() as file:
            assert not any(cell.startswith(tuple("=+-@")) for row in csv.reader(file) for cell in row)
    if format == "xlsx":
        sheet = zipfile.ZipFile(tmp_path / "data.xlsx").read("xl/worksheets/sheet1.xml")
        assert b"<f>" not in sheet
        assert b"hyperlink" not in sheet


@pytest.mark.parametrize("format", ["csv", "parquet", "xlsx"])
def test_a_generated_economy_reads_back_unchanged_and_is_still_called_synthetic(small_economy, tmp_path, format):
    small_economy.save(tmp_path, format)
    back = knockon.load(tmp_path)
    for table in ("agents", "exposures", "trading_book", "curve"):
        written = getattr(small_economy, table)  # a column such as pd is text until an analysis names it
        assert_frame_equal(getattr(back, table).cast(written.schema), written, check_exact=True)
        assert set(getattr(back, table).schema.items()) - set(written.schema.items()) <= {("pd", pl.String)}
    assert "synthetic" in repr(knockon.check(back))


def test_run_json_records_inputs_and_options_but_not_the_machine(small_economy, tmp_path):
    small_economy.save(tmp_path / "data")
    knockon.rank(tmp_path / "data", recovery=0.4).save(tmp_path / "out", report=False)
    text = (tmp_path / "out" / "run.json").read_text()
    record = json.loads(text)
    digest = hashlib.sha256((tmp_path / "data" / "agents.csv").read_bytes()).hexdigest()
    assert {"name": "agents.csv", "sha256": digest} in record["inputs"]
    assert (record["format_version"], record["options"]["recovery"], record["options"]["model"]) == (1, 0.4, "feedback")
    assert str(tmp_path) not in text
    assert f'"{socket.gethostname()}"' not in text


def test_a_new_run_replaces_only_knockons_own_files(result, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    result.save(tmp_path, report=False)
    result.save(tmp_path, "parquet", report=False)
    assert sorted(map(str, contents(tmp_path))) == [
        "banks.parquet",
        "channels.parquet",
        "notes.txt",
        "run.json",
        "scenarios.parquet",
        "summary.parquet",
    ]


@pytest.mark.parametrize("name", ["scenarios.csv", "run.json"])
@pytest.mark.parametrize("edited", [False, True])
def test_other_peoples_files_are_never_replaced(result, tmp_path, name, edited):
    if edited:
        result.save(tmp_path, report=False)
    (tmp_path / name).write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(knockon.OutputError, match="would be replaced"):
        result.save(tmp_path, report=False)
    assert contents(tmp_path) == before


def test_results_never_replace_a_data_folder(result, tmp_path):
    bank_and_firm().save(tmp_path)
    with pytest.raises(knockon.OutputError, match="holds data"):
        result.save(tmp_path)


def test_a_record_cannot_reach_outside_its_folder(result, tmp_path):
    (tmp_path / "mine.txt").write_text("mine")
    result.save(tmp_path / "out", report=False)
    record = json.loads((tmp_path / "out" / "run.json").read_text())
    record["files"]["../mine.txt"] = hashlib.sha256(b"mine").hexdigest()
    (tmp_path / "out" / "run.json").write_text(json.dumps(record))
    result.save(tmp_path / "out", report=False)
    assert (tmp_path / "mine.txt").read_text() == "mine"


def test_a_table_too_long_for_excel_writes_nothing(result, tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "EXCEL_ROWS", 1)
    with pytest.raises(knockon.OutputError, match="--format parquet"):
        result.save(tmp_path / "out", "xlsx")
    assert not list(tmp_path.iterdir())


def edit(path, change):
    change(pl.read_csv(path, infer_schema=False)).write_csv(path)


def test_an_edited_result_is_read_by_name_and_by_type(result, tmp_path):
    result.save(tmp_path, report=False)
    edit(tmp_path / "scenarios.csv", lambda table: table.select(pl.lit("x").alias("mine"), *reversed(table.columns)))
    edit(tmp_path / "summary.csv", lambda table: table.with_columns(stable=pl.lit("TRUE")))
    back = knockon.load_result(tmp_path)
    assert_frame_equal(back.scenarios, result.scenarios)
    assert_frame_equal(back.summary, result.summary)
    assert "scenarios.csv has been changed" in back.warnings[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.drop("agents"), 'summary.csv no longer has the column "agents"'),
        (lambda table: table.with_columns(stable=pl.lit("WAHR")), 'row 2: stable "WAHR" is not true or false'),
        (lambda table: table.with_columns(agents=pl.lit("2.5")), "is not a whole number"),
        (lambda table: table.with_columns(spectral_radius=pl.lit("0,5")), "is not a number"),
        (lambda table: table.with_columns(date=pl.lit("12/31/2015")), "is not a date"),
    ],
)
def test_an_edit_that_cannot_be_read_is_refused(result, tmp_path, change, message):
    result.save(tmp_path, report=False)
    edit(tmp_path / "summary.csv", change)
    with pytest.raises(knockon.DataError, match=message):
        knockon.load_result(tmp_path)


def test_text_among_a_workbooks_numbers_is_no_blank(result, tmp_path):
    result.save(tmp_path, "xlsx", report=False)
    tables = result.tables | {"summary": result.summary.with_columns(spectral_radius=pl.lit("high"))}
    writing.table_writers(tables, "xlsx", "results")["results.xlsx"](tmp_path / "results.xlsx")
    with pytest.raises(knockon.DataError, match='spectral_radius "high" is not a number'):
        knockon.load_result(tmp_path)


def test_an_absolute_path_in_the_settings_reaches_no_file(tmp_path):
    (tmp_path / "secret").mkdir()
    (tmp_path / "secret" / "banks.csv").write_text("Title\nBank ID,equity\na,1\n")
    (tmp_path / "knockon.toml").write_text(f"[[agents]]\nfile = '{tmp_path / 'secret' / 'b*.csv'}'")
    knockon.check(tmp_path).save(tmp_path / "out")
    assert [
        name for name, content in contents(tmp_path / "out").items() if b"secret" + os.sep.encode() in content
    ] == []
    assert b"banks.csv" in contents(tmp_path / "out")[Path("run.json")]
