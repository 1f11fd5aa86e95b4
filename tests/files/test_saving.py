"""Whatever stops a save, the folder ends with the old result or the new one, whole."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
from itertools import count
from pathlib import Path

import pytest

import knockon
from knockon.cli.main import run
from knockon.files.folders import swap
from knockon.files.writing.folder import reserved, write_folder
from tests.support import bank_and_firm

OLD = {"a.csv": b"old a", "gone/b.csv": b"old b", "part/c.csv": b"old c"}
NEW = {"a.csv": b"new a", "part/c.csv": b"new c", "more/d.csv": b"new d"}
OPERATIONS = ("open", "os.mkdir", "os.rename", "os.remove", "os.rmdir", "os.scandir", "fcntl.flock", "fsync")
posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")

# Run apart, since an audit hook cannot be removed, and a process with threads cannot safely fork.
FAIL_EACH_IN_TURN = """
import errno, itertools, os, signal, sys
from pathlib import Path
import filelock
from knockon.files.writing.folder import write_folder
from knockon.support.errors import KnockonError

def save(folder, files):
    write_folder(folder, {n: lambda path, c=c: path.write_bytes(c) for n, c in files.items()}, {}, "results")

root, way, old, new, operations = Path(sys.argv[1]), sys.argv[2], *map(eval, sys.argv[3:])
os.fsync = lambda _: sys.audit("fsync")
for turn in itertools.count():
    folder = root / str(turn)
    folder.mkdir()
    if old:
        save(folder, old)
    if os.fork() == 0:
        done = itertools.count()
        def fail(event, _):
            if event in operations and (place := next(done)) >= turn and (place == turn or way == "errors"):
                if way == "kill":
                    os.kill(os.getpid(), signal.SIGKILL)
                raise OSError(errno.EIO, "Input/output error")
        sys.addaudithook(fail)
        try:
            save(folder, new)
            status = 0 if next(done) > turn else 9
        except KnockonError as error:
            status = 2 if "Nothing is lost" in str(error) else 1
        except BaseException:
            status = 3
        os._exit(status)
    print(status := os.waitstatus_to_exitcode(os.wait()[1]), flush=True)
    if status == 9:
        break
"""


def save(folder, files):
    write_folder(
        folder, {name: lambda path, text=text: path.write_bytes(text) for name, text in files.items()}, {}, "results"
    )


def held(folder):
    """Every file but the record, which must describe just those that are not hidden."""
    files = {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    described = json.loads(files.pop("run.json"))["files"] if "run.json" in files else {}
    assert set(described) == {name for name in files if not name.startswith(".")}
    return files


@pytest.mark.slow_after_first
@posix
@pytest.mark.parametrize("old", [OLD, {}], ids=["over a result", "into an empty folder"])
@pytest.mark.parametrize("way", ["error", "errors", "kill"])
def test_each_file_operation_fails_in_turn(tmp_path, monkeypatch, way, old):
    """With "errors", so does every later one, and nothing can be undone."""
    monkeypatch.setattr("os.fsync", lambda _: None)  # no power is cut here, and the disk is slow
    command = [sys.executable, "-c", FAIL_EACH_IN_TURN, tmp_path, way, *map(repr, (old, NEW, OPERATIONS))]
    *statuses, _ = map(int, subprocess.run(command, check=True, capture_output=True).stdout.split())
    assert len(statuses) > 25
    seen = []
    for turn, status in enumerate(statuses):
        folder = tmp_path / str(turn)
        assert status in ((-signal.SIGKILL,) if way == "kill" else (0, 1, 2)), turn
        rerun = shutil.copytree(folder, tmp_path / f"{turn} again")
        if status not in (0, 1):
            swap.finish_saving(folder)
        seen.append({name: text for name, text in held(folder).items() if not name.startswith(".")})
        assert seen[-1] in {0: [NEW], 1: [old]}.get(status, [old, NEW]), turn
        save(rerun, OLD)
        assert held(rerun) == OLD
        assert sorted(path.name for path in rerun.iterdir()) == ["a.csv", "gone", "part", "run.json"]
    assert old in seen
    assert NEW in seen


def during_move(monkeypatch, number, action):
    moves, move = count(), swap._move
    monkeypatch.setattr(swap, "_move", lambda *paths: (next(moves) == number and action(), move(*paths)))


@pytest.mark.parametrize("number", range(4))
def test_an_old_file_that_is_moved_away_meanwhile(tmp_path, monkeypatch, number):
    save(tmp_path / "out", OLD)
    moved = tmp_path / "out" / "part" / "c.csv"
    during_move(monkeypatch, number, lambda: moved.rename(tmp_path / "mine.csv"))
    save(tmp_path / "out", NEW)
    assert (held(tmp_path / "out"), (tmp_path / "mine.csv").read_bytes()) == (NEW, b"old c")


def test_a_file_that_is_edited_while_the_new_ones_are_written_is_kept(tmp_path):
    save(tmp_path, OLD)
    with pytest.raises(knockon.OutputError, match="has been changed"):
        write_folder(
            tmp_path, {"a.csv": lambda path: (path.touch(), (tmp_path / "a.csv").write_text("mine"))}, {}, "results"
        )
    assert held(tmp_path) == OLD | {"a.csv": b"mine"}


@posix
def test_ctrl_c_twice_waits_for_the_moves(tmp_path, monkeypatch):
    save(tmp_path, OLD)
    during_move(monkeypatch, 3, lambda: [signal.raise_signal(signal.SIGINT) for _ in range(2)])
    with pytest.raises(KeyboardInterrupt):
        save(tmp_path, NEW)
    assert held(tmp_path) == NEW


def cut_short(folder, monkeypatch, saving, moves):
    """As a kill would leave it."""
    with monkeypatch.context() as patch:
        during_move(patch, moves, lambda: 1 / 0)
        patch.setattr(swap.Swap, "_undo", lambda *_: None)
        with pytest.raises(ZeroDivisionError):
            saving(folder)


def test_reading_a_folder_finishes_its_saving(tmp_path, monkeypatch):
    cut_short(tmp_path / "data", monkeypatch, bank_and_firm().save, 1)
    result = knockon.rank(tmp_path / "data")
    cut_short(tmp_path / "out", monkeypatch, lambda folder: result.save(folder, report=False), 1)
    assert knockon.load_result(tmp_path / "out").scenarios.equals(result.scenarios)


def test_finishing_replaces_nothing_of_the_users_and_reaches_nothing_outside(tmp_path, monkeypatch):
    save(folder := tmp_path / "out", OLD)
    cut_short(folder, monkeypatch, lambda folder: save(folder, NEW), 1)
    (folder / "a.csv").write_text("mine")
    with pytest.raises(knockon.OutputError, match=r"a\.csv.* is in the way"):
        save(folder, NEW)
    (folder / ".knockon-saving" / "plan.json").write_text('{"old": {"../x": ""}, "new": []}')
    with pytest.raises(knockon.OutputError, match="is damaged"):
        save(folder, NEW)
    assert (folder / "a.csv").read_text() == "mine"


def test_a_second_run_is_refused_at_once(tmp_path, capsys):
    statuses = []
    other = threading.Thread(target=lambda: statuses.append(run(["generate", "--out", str(tmp_path / "a" / "b")])))
    with reserved(tmp_path / "a" / "b", [], "data"):
        other.start()
        other.join()
    assert statuses == [2]
    assert "Another run is writing" in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []


@posix
def test_files_are_made_in_no_private_folder(tmp_path):
    """On Windows they would keep its owner-only rights when they are moved."""
    modes = []
    write_folder(
        tmp_path / "out",
        {"a": lambda path: (path.touch(), modes.extend(p.stat().st_mode for p in path.parents[:3]))},
        {},
        "data",
    )
    assert len(set(modes)) == 1


@pytest.mark.slow_after_first
@posix
@pytest.mark.parametrize("format", ["csv", "parquet", "xlsx"])
def test_a_full_disk(tmp_path, format):
    limit = "import resource, sys; resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000)); import knockon.__main__"
    command = [sys.executable, "-c", limit, "generate", "--dates", "1", "--format", format, "--out", tmp_path / "out"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1), done.stderr
    assert os.strerror(errno.EFBIG) in done.stderr
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("name", ["x" * 300, "a/" * 3000, "a\0b"])
def test_a_name_that_no_folder_can_have(tmp_path, name):
    with pytest.raises(knockon.OutputError, match="Choose another --out"):
        bank_and_firm().save(Path(tmp_path, name))
    assert list(tmp_path.iterdir()) == []
