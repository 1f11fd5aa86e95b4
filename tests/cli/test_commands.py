import signal
import subprocess
import sys
import time

import polars as pl
import pytest

import knockon
from knockon.cli.main import run
from knockon.files.writing import tables as writing
from knockon.running.run import Run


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
        (["stress", "DATA"], "No shock is given"),
        (["rank", "DATA", "--recovery", "much"], "--recovery"),
        (["rank", "DATA", "--format", "xlsx"], "Add --out"),
        (["rank", "DATA", "--out", "DATA"], "holds data"),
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


def test_help_loads_no_heavy_library():
    code = "import sys; from knockon.cli.main import run; run(['--help']); print(*sys.modules, file=sys.stderr)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stderr.split()
    assert not {"numpy", "polars", "numba", "scipy", "altair", "pydantic"} & set(loaded)


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_ends_a_long_run_and_leaves_nothing(tmp_path):
    knockon.generate(banks=20, firms=30_000, dates=1, firm_links=2).save(tmp_path / "data", "parquet")
    marker = tmp_path / "started"
    code = (
        "import pathlib, signal; from knockon.engine.many import ranking; from knockon.cli.main import main\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler); real = ranking._by_rounds\n"
        f"ranking._by_rounds = lambda *a: (pathlib.Path({str(marker)!r}).touch(), real(*a))[1]; main()"
    )
    arguments = ["rank", tmp_path / "data", "--rounds", "500", "--out", tmp_path / "out"]
    with subprocess.Popen([sys.executable, "-c", code, *arguments], stderr=subprocess.PIPE, text=True) as process:
        while not marker.exists() and process.poll() is None:
            time.sleep(0.05)
        time.sleep(0.3)
        process.send_signal(signal.SIGINT)
        assert "Interrupted" in process.communicate(timeout=120)[1]
    assert process.returncode == 130
    assert sorted(path.name for path in tmp_path.iterdir()) == ["data", "started"]
