"""What stays in an output folder is never lost, and never passes unmentioned for part of the new result."""

from pathlib import Path

import pytest

import knockon
from knockon.cli.main import run
from tests.support import banks

SYSTEM = banks({"Alfa": 1, "Beta": 1}, ("Alfa", "Beta", 2))


def edit(path):
    path.write_text(text := path.read_text(encoding="utf-8") + "Ask Alfa about this.\n", encoding="utf-8")
    return text


def test_an_edited_file_with_names_is_kept_and_told_last(tmp_path, capsys):
    SYSTEM.save(data := tmp_path / "data")
    out = ["--out", str(tmp_path / "out"), "--no-report"]
    assert run(["stress", str(data), "--default", "Beta", *out]) == 0
    text = edit(file := tmp_path / "out" / "agents.csv")
    capsys.readouterr()
    assert run(["rank", str(data), "--anonymise", *out]) == 0
    warning, saved = capsys.readouterr().err.splitlines()[-2:]
    assert warning.startswith("Warning: ")
    assert 'holds "agents.csv" (edited since an earlier run), which this run did not anonymise' in warning
    assert saved.startswith("Saved in")
    assert file.read_text(encoding="utf-8") == text
    texts = {path.name: path.read_text(encoding="utf-8") for path in file.parent.iterdir()}
    assert [name for name, text in texts.items() if "Alfa" in text or "agents.csv" in text] == ["agents.csv"]


def test_a_file_that_was_edited_two_runs_ago_is_told_each_time(tmp_path, caplog):
    result = knockon.rank(SYSTEM)
    result.save(tmp_path, report=False)
    text = edit(tmp_path / "scenarios.csv")
    result.save(tmp_path, "parquet", report=False)
    for _ in range(2):
        result.anonymised().save(tmp_path, "parquet", report=False)
    first, *later = caplog.messages
    assert 'still holds "scenarios.csv", from an earlier run' in first
    assert ['also holds "scenarios.csv", which this run did not anonymise' in each for each in later] == [True, True]
    assert (tmp_path / "scenarios.csv").read_text(encoding="utf-8") == text


def test_files_and_folders_of_the_users_own_are_told(tmp_path, caplog):
    study = knockon.study(SYSTEM)
    study.save(tmp_path, report=False)
    edit(tmp_path / "rank" / "scenarios.csv")
    for name in ("rank/Copy of banks.csv", "old/deep/agents.csv", ".notes.swp"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("Alfa")
    study.anonymised().save(tmp_path, "parquet", report=False)
    [warning] = caplog.messages
    assert (
        'holds "rank/scenarios.csv" (edited since an earlier run), and ".notes.swp", "old/" and '
        '"rank/Copy of banks.csv", which'
    ) in warning


def test_an_edited_file_that_is_in_the_way_stops_an_anonymised_run(tmp_path):
    result = knockon.rank(SYSTEM)
    result.save(tmp_path, report=False)
    text = edit(tmp_path / "scenarios.csv")
    with pytest.raises(knockon.OutputError, match="has been changed since Knockon wrote it"):
        result.anonymised().save(tmp_path, report=False)
    assert (tmp_path / "scenarios.csv").read_text(encoding="utf-8") == text


def test_nothing_is_said_where_nothing_is_amiss(tmp_path, caplog):
    knockon.study(SYSTEM).save(tmp_path, report=False)
    (tmp_path / "rank" / "banks.csv").unlink()
    knockon.rank(SYSTEM).anonymised().save(tmp_path, report=False)
    assert not [path for path in tmp_path.rglob("*") if path.is_dir() or "Alfa" in path.read_text(encoding="utf-8")]
    (tmp_path / "notes.txt").write_text("mine")
    knockon.rank(SYSTEM).save(tmp_path, report=False)
    assert caplog.messages == []


def test_an_edited_table_beside_new_data_is_told(tmp_path, caplog):
    SYSTEM.save(tmp_path)
    edit(tmp_path / "agents.csv")
    SYSTEM.save(tmp_path, "parquet")
    assert ['still holds "agents.csv"' in each for each in caplog.messages] == [True]


def test_a_folder_that_cannot_be_listed_is_saved_all_the_same(tmp_path, caplog, monkeypatch):
    def refuse(_):
        raise PermissionError(13, "Permission denied")

    result = knockon.rank(SYSTEM).anonymised()
    with monkeypatch.context() as patch:
        patch.setattr(Path, "iterdir", refuse)
        result.save(tmp_path, report=False)
    assert "could not be searched for files that are not anonymised: Permission denied" in caplog.text
    assert knockon.load_result(tmp_path).scenarios.height == 2
