"""Some network drives refuse locks. A marker file then keeps other runs out."""

import errno
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import knockon
from knockon.cli.main import run
from knockon.files.folders import swap
from knockon.files.folders.lock import LOCK, MARKER, locked
from tests.support import bank_and_firm

fcntl = pytest.importorskip("fcntl")

KILLED_WHILE_WRITING = """
import errno, fcntl, os, pathlib, sys
from knockon.files.folders.lock import locked
def refuse(*_):
    raise OSError(errno.ENOLCK, "No locks available")
fcntl.flock = refuse
with locked(pathlib.Path(sys.argv[1])):
    os._exit(0)
"""


def refuse_locks(monkeypatch, code):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", flock)


@pytest.fixture(params=["ENOLCK", "EOPNOTSUPP"])
def no_locks(request, monkeypatch):
    refuse_locks(monkeypatch, getattr(errno, request.param))


def save_from_another_run(folder):
    with ThreadPoolExecutor(1) as other:
        other.submit(bank_and_firm().save, folder).result()


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def test_out_goes_on_and_says_what_is_lacking(no_locks, tmp_path, capsys):
    bank_and_firm().save(tmp_path / "data")
    for _ in range(2):
        assert run(["rank", str(tmp_path / "data"), "--out", str(tmp_path / "out"), "--no-report"]) == 0
    told = capsys.readouterr().err
    assert f'Warning: The file system of "{tmp_path / "out"}" refuses locks' in told
    assert "from two machines at once" in told
    assert knockon.load_result(tmp_path / "out").scenarios.equals(knockon.rank(tmp_path / "data").scenarios)
    assert not [name for name in names(tmp_path / "out") if name.startswith(".")]


def test_a_second_run_is_still_refused(no_locks, tmp_path):
    with locked(tmp_path / "out"), pytest.raises(knockon.OutputError, match=f"Another run .* remove .*{MARKER}"):
        save_from_another_run(tmp_path / "out")
    assert names(tmp_path) == []


def test_so_is_one_from_a_machine_with_locks(tmp_path, monkeypatch):
    refuse_locks(monkeypatch, errno.ENOLCK)
    with locked(tmp_path):
        monkeypatch.undo()
        with pytest.raises(knockon.OutputError, match="Another run"):
            save_from_another_run(tmp_path)
        assert names(tmp_path) == [MARKER]


def test_the_marker_of_a_killed_run_is_taken_over(no_locks, tmp_path):
    subprocess.run([sys.executable, "-c", KILLED_WHILE_WRITING, tmp_path], check=True, capture_output=True)
    assert names(tmp_path) == [MARKER]
    (tmp_path / LOCK).touch()  # which another machine may hold
    bank_and_firm().save(tmp_path)
    assert names(tmp_path) == [LOCK, "agents.csv", "exposures.csv", "run.json"]


def test_loading_finishes_a_saving_that_was_cut_short(no_locks, tmp_path, monkeypatch):
    system = bank_and_firm()
    result = knockon.rank(system)
    with monkeypatch.context() as patch:
        patch.setattr(swap, "_move", lambda *_: 1 / 0)
        patch.setattr(swap.Swap, "_undo", lambda *_: None)
        with pytest.raises(ZeroDivisionError):
            system.save(tmp_path / "data")
        with pytest.raises(ZeroDivisionError):
            result.save(tmp_path / "out", report=False)
    assert knockon.load(tmp_path / "data").exposures.equals(system.exposures)
    assert knockon.load_result(tmp_path / "out").scenarios.equals(result.scenarios)


def test_any_other_failure_to_lock_still_stops_the_run(tmp_path, monkeypatch):
    refuse_locks(monkeypatch, errno.EIO)
    with pytest.raises(knockon.OutputError, match="cannot be written to"):
        bank_and_firm().save(tmp_path)
