import csv
import hashlib
import json
import socket
import zipfile
from pathlib import Path

import pytest
from polars.testing import assert_frame_equal

import knockon
from knockon.files.writing import tables as writing
from tests.support import bank_and_firm, banks

RISKY = ["=1+1", "+x", "-5", "@cmd", "'=quoted", "'plain", "http://example.invalid"]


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
        assert_frame_equal(getattr(back, table), getattr(small_economy, table), check_exact=True)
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


@pytest.mark.parametrize("failure", [OSError("No space left"), KeyboardInterrupt()])
@pytest.mark.parametrize("moves_allowed", range(6))
def test_a_failure_part_way_leaves_the_folder_as_it_was(result, tmp_path, monkeypatch, failure, moves_allowed):
    knockon.rank(bank_and_firm(), recovery=0.5).save(tmp_path, report=False)
    before, moves, replace = contents(tmp_path), [], Path.replace

    def failing(source, target):
        moves.append(source)
        if len(moves) == moves_allowed + 1:
            raise failure
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", failing)
    with pytest.raises((knockon.OutputError, KeyboardInterrupt)):
        result.save(tmp_path, report=False)
    assert contents(tmp_path) == before
    assert len(list(tmp_path.iterdir())) == len(before)


def test_a_table_too_long_for_excel_writes_nothing(result, tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "EXCEL_ROWS", 1)
    with pytest.raises(knockon.OutputError, match="--format parquet"):
        result.save(tmp_path / "out", "xlsx")
    assert not list(tmp_path.iterdir())
