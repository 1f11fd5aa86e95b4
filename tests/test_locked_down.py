"""With no cache, a damaged one, or little memory, a run still ends with its tables."""

import os
import shutil
import subprocess
import sys

import pytest

import knockon
from knockon.report import page, renderer
from knockon.support import cache, memory, workers
from tests.support import bank_and_firm, banks

linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits")

# A kernel of one file that calls a kernel of another.
USES_A_KERNEL = """
import numpy as np
from knockon.engine.core.kernel import clear, kernel
@kernel
def cleared(vector):
    clear(vector)
    return vector[0]
print(cleared(np.ones(1)), len(cleared.compiled.stats.cache_hits))
"""


@pytest.fixture
def install(tmp_path):
    """Runs the kernel from a copy of the package, and gives its result, whether it was cached, and what was said."""
    package = shutil.copytree(cache.PACKAGE, tmp_path / "knockon", ignore=shutil.ignore_patterns("__pycache__"))

    def run(first="", **variables):
        environment = {"PYTHONPATH": str(tmp_path), "NUMBA_CACHE_DIR": str(tmp_path / "cache"), **variables}
        environment["KNOCKON_COMPILE"] = "always"
        done = subprocess.run(
            [sys.executable, "-B", "-c", first + USES_A_KERNEL],
            env=os.environ | environment,
            capture_output=True,
            text=True,
            check=True,
        )
        return (*done.stdout.split(), done.stderr)

    return package, run


@pytest.mark.slow
def test_the_cache_is_used_until_it_is_damaged_or_any_of_the_engine_changes(install, tmp_path):
    package, run = install
    assert run() == ("0.0", "0", "")
    assert run() == ("0.0", "1", "")
    for path in (tmp_path / "cache").rglob("*cleared*"):
        path.write_bytes(path.read_bytes()[:-100])
    assert run() == ("0.0", "0", "The cache of compiled kernels is damaged, so they are compiled again.\n")
    source = package / "engine" / "core" / "kernel.py"
    source.write_text(source.read_text().replace("vector[position] = 0.0", "vector[position] = 7.0"))
    assert run() == ("7.0", "0", "")


@pytest.mark.slow
@linux
def test_with_nowhere_to_cache_or_a_full_disk(install, tmp_path):
    package, run = install
    assert (
        "without the cache (File too large)"
        in run("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (9, 9))")[2]
    )
    (package / "__pycache__").touch()  # even root can make no folder in a file
    nowhere = dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"), str(package / "__pycache__"))
    result, _, said = run(**nowhere)
    assert (result, said.count("There is no folder for a cache")) == ("0.0", 1)


@linux
def test_a_cache_that_others_can_write_to_is_not_used(tmp_path, monkeypatch):
    (tmp_path / "knockon").mkdir()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    assert cache.cache_folder.__wrapped__() == tmp_path / "knockon"
    (tmp_path / "knockon").chmod(0o777)
    assert cache.cache_folder.__wrapped__() != tmp_path / "knockon"


@pytest.mark.slow
def test_a_changed_chart_library_reaches_no_page(tmp_path, monkeypatch):
    monkeypatch.setattr(renderer, "cache_folder", lambda: tmp_path)
    true = renderer.chart_library.__wrapped__()
    for stored in tmp_path.iterdir():
        stored.write_text("alert(1)")
    assert renderer.chart_library.__wrapped__() == true
    assert len(true) > 500_000


@pytest.mark.slow
@linux
def test_a_user_with_no_home_gets_a_page(tmp_path):
    code = (
        "import os, pwd, sys; os.environ.pop('HOME', None); pwd.getpwuid = {}.__getitem__; import knockon\n"
        "knockon.topology(knockon.generate(banks=5, firms=0, dates=1)).save(sys.argv[1])"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path], check=True)
    assert "vegaEmbed" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_control_character_in_a_name_is_drawn(tmp_path):
    knockon.rank(banks({"a\x01": 1, "b": 1}, ("b", "a\x01", 1))).save(tmp_path, report=False, figures="svg")
    assert "a␁" in (tmp_path / "figures" / "ranking.svg").read_text(encoding="utf-8")


def test_tables_are_saved_if_the_page_fails(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(page, "render_page", lambda _: 1 / 0)
    knockon.rank(bank_and_firm()).save(tmp_path)
    assert (knockon.load_result(tmp_path).scenarios.height, (tmp_path / "report.html").exists()) == (2, False)
    assert "report.html could not be made" in caplog.text


@pytest.mark.slow
@linux
def test_under_ulimit_v(tmp_path):
    bank_and_firm().save(tmp_path / "data")
    line = 'ulimit -v 8000000; "$0" -m knockon rank "$1/data" --out "$1/out" --figures svg --threads 2'
    done = subprocess.run(["bash", "-c", line, sys.executable, tmp_path], capture_output=True, text=True, check=True)
    assert ("charts are not saved" in done.stderr) != (tmp_path / "out" / "figures").exists()
    assert knockon.load_result(tmp_path / "out").scenarios.height == 2
    line = 'ulimit -v 1000000; "$0" -c "from knockon.support.memory import *; print(available_memory())"'
    assert 5e8 < float(subprocess.check_output(["bash", "-c", line, sys.executable])) < 1.024e9


@pytest.mark.parametrize(
    ("line", "root", "limit", "used"),
    [
        ("0::/job/step", "", "memory.max", "anon"),
        ("4:cpu,memory:/job/step", "memory", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_a_limit_on_a_group_above_ours(tmp_path, monkeypatch, line, root, limit, used):
    job = tmp_path / root / "job"
    (job / "step").mkdir(parents=True)
    for path, text in {
        "own": line,
        job / limit: "5000",
        job / "step" / limit: "max",
        job / "memory.stat": f"file 9\n{used} 1000",
    }.items():
        (tmp_path / path).write_text(text + "\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_ALL_GROUPS", tmp_path)
    assert memory.available_memory() == 4000


def test_memory_that_is_about_to_be_given_back_is_waited_for(monkeypatch):
    free = [50e6]
    monkeypatch.setattr(memory, "available_memory", lambda: free[-1])
    monkeypatch.setattr(memory.time, "sleep", lambda _: free.append(70e6))
    with pytest.raises(knockon.TooLargeError):
        memory.require_memory(1e12, "A job", "")
    memory.require_memory(60e6, "A job", "")
    assert len(free) == 2


@pytest.mark.parametrize(("free", "threads"), [(9e9, 8), (3.5e9, 3), (0.5e9, 1)])
def test_no_more_threads_copy_a_network_than_there_is_memory_for(monkeypatch, free, threads):
    for module in (memory, workers):
        monkeypatch.setattr(module, "available_memory", lambda: free)
    assert workers.Workers(8).within_memory(1e9).threads == threads
