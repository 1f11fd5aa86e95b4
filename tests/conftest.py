import os
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import knockon
from knockon.support import interpreting
from knockon.support.workers import usable_cores
from tests.profiles import PROFILE, USUAL_CASES, case_count
from tests.support import PASSWORD, SMALL_ECONOMY, skip_or_fail

os.environ.setdefault("NUMBA_BOUNDSCHECK", "1")  # or a stray write would only crash some later test
interpreting.PATIENCE = 0.0  # these tests are of the compiled kernels, and test_first_run.py holds the others to them
settings.register_profile(
    PROFILE,
    derandomize=PROFILE != "thorough",
    deadline=None,
    database=None,
    max_examples=case_count(USUAL_CASES),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile(PROFILE)


def pytest_report_header():
    return f"profile: {PROFILE}"


def pytest_collection_modifyitems(items):
    seen = set()
    for item in items:
        if item.get_closest_marker("slow_after_first") and not item.get_closest_marker("slow"):
            if item.function in seen:
                item.add_marker("slow")
            seen.add(item.function)


def pytest_runtest_setup(item):
    if PROFILE == "quick" and item.get_closest_marker("slow"):
        pytest.skip("slow; make test PROFILE=full runs it")


def pytest_xdist_auto_num_workers(config):
    """One more than there are cores, since many tests wait for a process or a browser."""
    return usable_cores() + 1


@pytest.fixture(scope="session")
def shared():
    """Public data and other software's results, kept in a folder beside the project."""
    folder = Path(__file__).parents[2] / "shared"
    if not (folder / "expected").is_dir():
        skip_or_fail("the reference data is not in ../shared")
    return folder


@pytest.fixture(scope="session")
def economy():
    return knockon.generate()


@pytest.fixture(scope="session")
def small_economy():
    return knockon.generate(**SMALL_ECONOMY)


@pytest.fixture
def brazil(shared, tmp_path_factory):
    """The raw exports, with nothing but a knockon.toml beside them."""
    tmp_path = tmp_path_factory.mktemp("brazil")
    for file in (shared / "data" / "brazil-ifdata").iterdir():
        shutil.copyfile(file, tmp_path / file.name)
    shutil.copyfile(Path(__file__).parents[1] / "examples" / "brazil-ifdata.toml", tmp_path / "knockon.toml")
    return tmp_path


@pytest.fixture
def listener():
    """A port on this machine that takes calls and never answers."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.setblocking(False)
        yield server


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    chromium = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if chromium is None:
        skip_or_fail("there is no Chromium on the PATH")
    with playwright.sync_playwright() as driver:
        launched = driver.chromium.launch(executable_path=chromium)
        yield launched
        launched.close()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@pytest.fixture(scope="session")
def postgresql():
    """The port of a real server on loopback. It refuses to run as root, so its folder is not pytest's own."""
    found = [*filter(None, [shutil.which("initdb")]), *Path("/usr/lib/postgresql").glob("*/bin/initdb")]
    if not found:
        skip_or_fail("PostgreSQL's server is not installed; on Debian it is the package postgresql")
    user, port = "postgres" if hasattr(os, "geteuid") and os.geteuid() == 0 else None, free_port()
    with tempfile.TemporaryDirectory() as folder:

        def run(program, *arguments):
            command = [Path(found[0]).resolve().with_name(program), "-D", "data", *arguments]
            subprocess.run(command, cwd=folder, user=user, check=True, stdout=subprocess.DEVNULL)

        Path(folder, "password").write_text(PASSWORD)
        if user:
            shutil.chown(folder, user)
        run("initdb", "--no-sync", "--username=analyst", "--pwfile=password", "--auth=scram-sha-256", "-E", "UTF8")
        options = f"-p {port} -c listen_addresses=127.0.0.1 -c unix_socket_directories= -c fsync=off"
        run("pg_ctl", "-l", "log", "-o", options, "start")
        yield port
        run("pg_ctl", "-m", "immediate", "stop")


@pytest.fixture
def postgresql_address(postgresql):
    return f"postgresql://analyst:{PASSWORD}@127.0.0.1:{postgresql}/postgres"
