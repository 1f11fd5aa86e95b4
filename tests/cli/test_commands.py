import os
import re
import signal
import subprocess
import sys
import time

import polars as pl
import pytest

import knockon
from knockon.cli.app import build_app
from knockon.cli.declarations import command_options
from knockon.cli.main import run
from knockon.files.writing import tables as writing
from knockon.running.run import Run
from knockon.support import workers
from tests.support import bank_and_firm


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    assert run(["generate", "--out", str(folder), "--banks", "12", "--firms", "40", "--dates", "2"]) == 0
    return str(folder)


def test_rank_prints_results_and_saves_what_the_function_returns(data, tmp_path, capsys):
    assert (
        run(["rank", data, "--by", "sector", "--recovery", "0", "--buffer", "firm=equity", "--out", str(tmp_path)]) == 0
    )
    out, err = capsys.readouterr()
    assert "hurts most" in out
    assert ("Note:" in err, "Note:" in out) == (True, False)
    expected = knockon.rank(data, by="sector", buffer="firm=equity").scenarios
    assert pl.read_csv(tmp_path / "scenarios.csv", schema=expected.schema).equals(expected)
    assert (tmp_path / "report.html").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["rank", "nowhere"], "no folder or file"),
        (["rank"], "Missing argument"),
        (["generate"], "Missing option"),
        (["stress", "DATA"], "No shock is given"),
        (["rank", "DATA", "--recovery", "much"], "--recovery"),
        (["rank", "DATA", "--format", "xlsx"], "Add --out"),
        (["rank", "DATA", "--out", "DATA"], "holds data"),
        (["rank", "DATA", "--threads", "0"], "--threads is 0"),
        (["cycles", "--experiment", "--networks", "1000000000"], "the limit is 100,000"),
        (["rank", "DATA", "--by", ""], 'no column ""'),
        (["stress", "DATA", "--default", "B\udce9"], "matches nobody"),
    ],
)
def test_bad_input_exits_with_2(data, capsys, arguments, message):
    assert run([data if argument == "DATA" else argument for argument in arguments]) == 2
    out, err = capsys.readouterr()
    assert (out, message in err, "Traceback" in err) == ("", True, False)


def test_output_problems_are_found_before_the_work(data, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(Run, "over_dates", lambda *_: pytest.fail("the work was started"))
    monkeypatch.setattr(writing, "EXCEL_ROWS", 10)
    assert run(["rank", data, "--format", "xlsx", "--out", str(tmp_path)]) == 2
    assert "104 rows" in capsys.readouterr().err
    (tmp_path / "report.html").write_text("mine")
    assert run(["rank", data, "--out", str(tmp_path)]) == 2


def test_users_text_is_not_markup_in_the_terminal(tmp_path, capsys):
    (tmp_path / "agents.csv").write_text("id,equity\n[red]x[/b]\x1b[2J,1\n")
    assert run(["rank", str(tmp_path)]) == 0
    out = capsys.readouterr().out
    assert ("[red]x[/b]" in out, "\x1b" in out) == (True, False)


def test_help_shows_no_types_after_flags_and_no_emoji(capsys):
    for command in [[], *([each.name] for each in build_app().registered_commands)]:
        assert run([*command, "--help"]) == 0
        assert not re.search("<bool>|BOOL|[\u2600-\U0010ffff]", capsys.readouterr().out), command


@pytest.mark.skipif(sys.platform != "linux", reason="needs a file name that is not UTF-8")
def test_names_that_are_not_utf8(tmp_path):
    folder = tmp_path / "donn\udce9es"
    bank_and_firm().save(folder)
    (folder / "r\udce9sum\udce9.csv").touch()
    (folder / "made, and not yet locked").mkdir()
    assert run(["rank", str(folder), "--out", str(folder / "r\udce9sultat")]) == 0
    assert "Not read: r\\xe9sum\\xe9.csv." in knockon.load_result(folder / "r\udce9sultat").notes[0]


@pytest.mark.slow_after_first
@pytest.mark.skipif(sys.platform == "win32", reason="needs a POSIX shell")
@pytest.mark.parametrize("output", [">&-", "| true"])
def test_a_closed_standard_output(tmp_path, output):
    line = f'set -o pipefail; "$0" -m knockon generate --dates 1 --out "$1" {output}'
    done = subprocess.run(["bash", "-c", line, sys.executable, tmp_path], capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr, knockon.load(tmp_path).agents.height) == (0, "", 514)


def test_help_loads_no_heavy_library():
    code = "import sys; from knockon.cli.main import run; run(['--help']); print(*sys.modules, file=sys.stderr)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stderr.split()
    assert not {"numpy", "polars", "numba", "scipy", "altair", "pydantic"} & set(loaded)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.parametrize("stop", ["SIGINT", "SIGHUP"])
def test_ctrl_c_or_a_hang_up_ends_a_long_run_and_leaves_nothing(tmp_path, stop):
    knockon.generate(banks=20, firms=30_000, dates=1, firm_links=2).save(tmp_path / "data", "parquet")
    marker = tmp_path / "started"
    code = (
        "import pathlib, signal; from knockon.engine.many import plan; from knockon.cli.main import main\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler); signal.signal(signal.SIGHUP, signal.SIG_DFL)\n"
        "real = plan._by_rounds\n"
        f"plan._by_rounds = lambda *a: (pathlib.Path({str(marker)!r}).touch(), real(*a))[1]; main()"
    )
    arguments = ["rank", tmp_path / "data", "--rounds", "500", "--out", tmp_path / "out"]
    with subprocess.Popen([sys.executable, "-c", code, *arguments], stderr=subprocess.PIPE, text=True) as process:
        while not marker.exists() and process.poll() is None:
            time.sleep(0.05)
        time.sleep(0.3)
        for _ in range(3):
            process.send_signal(getattr(signal, stop))
            time.sleep(0.002)
        assert "Interrupted" in process.communicate(timeout=120)[1]
    assert process.returncode == 130
    assert sorted(path.name for path in tmp_path.iterdir()) == ["data", "started"]


@pytest.mark.parametrize(("written", "rate"), [("12%", 0.12), ("0.1425", 0.1425), ("-0.5%", -0.005), ("150%", 1.5)])
def test_a_rate_may_be_a_percentage(data, tmp_path, written, rate):
    assert run(["rates", data, f"--rate={written}", "--shift=+100bp", "--out", str(tmp_path), "--no-report"]) == 0
    assert knockon.load_result(tmp_path).options["rate"] == pytest.approx(rate)


def test_too_many_threads_are_capped_with_a_note(data, capsys, monkeypatch):
    monkeypatch.setattr(workers, "usable_cores", lambda: 2)
    monkeypatch.setattr("os.environ", dict(os.environ))  # the command sets the libraries' limits there
    note = "--threads 300 is capped at 256. More would only take memory."
    capped, allowed = knockon.rank(data, threads=300), knockon.rank(data, threads=256)
    assert (capped.options["threads"], capped.notes) == (256, [note, *allowed.notes])
    assert capped.scenarios.equals(allowed.scenarios)
    assert run(["check", data, "--threads", "300"]) == 0
    assert f"Note: {note}" in capsys.readouterr().err


def test_a_default_is_shown_as_it_can_be_typed():
    assert command_options("generate")["deposits"].default == "0.333333"
