"""Who may ask the live page, and what it does with a bad or an outdated request."""

import http.client
import json
import signal
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import psutil
import pytest

import knockon
from knockon.support import extras
from knockon.whatif import server, web
from knockon.whatif.question import Question
from knockon.whatif.session import Session
from tests.support import bank_and_firm


def call(url, route, body=None, token=True, **headers):
    address = urlsplit(url)
    connection = http.client.HTTPConnection(address.netloc, timeout=60)
    body = json.dumps(body) if isinstance(body, dict) else body
    connection.request("POST" if body else "GET", f"/{route}" + f"?{address.query}" * token, body, headers)
    with connection.getresponse() as response:
        return response.status, response.read().decode()


@pytest.fixture(scope="module")
def url():
    with server.serving(bank_and_firm(), None, {}) as (address, _):
        yield address


@pytest.mark.parametrize(("route", "body"), [("", None), ("search", {"text": "bank"})])
def test_only_its_own_page_is_answered(url, route, body):
    own = urlsplit(url).netloc
    assert call(url, route, body, Origin=f"http://{own}")[0] == 200
    others = [{"token": False}, {"X-Token": "wrong é"}, {"Host": own.replace("127.0.0.1", "localhost")}]
    for wrong in (*others, {"Origin": "http://example.invalid"}, {"Origin": "null"}, {"Origin": "http://127.0.0.1:1"}):
        status, text = call(url, route, body, **wrong)
        assert (status, list(json.loads(text))) == (403, ["error"])


@pytest.mark.parametrize(
    ("route", "body", "status", "message"),
    [
        ("scenario", "{", 400, "cannot be read"),
        ("scenario", '{"recovery": NaN}', 400, "at recovery"),
        ("scenario", {"scenarios": "a.csv"}, 400, "at scenarios"),
        ("scenario", {"defaults": ["bank"] * 201}, 400, "at most 200"),
        ("scenario", {"text": "x" * web.MOST_BYTES}, 413, "over 100,000 bytes"),
        ("scenario", {"defaults": ["bnak"]}, 400, 'matches nobody. Did you mean "bank"?'),
        ("scenario", {"defaults": ["bank"], "recovery": 2}, 400, "Give a share from 0 to 1"),
        ("scenario", {"groups": [["bank", -0.5]]}, 400, "is a gain"),
        ("scenario", {"date": "x"}, 400, "no date"),
        ("agent", {"id": "nobody"}, 400, "is not an agent's id"),
        ("other", {"id": "bank"}, 404, "no such question"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_request_gets_a_message(url, route, body, status, message):
    found, text = call(url, route, body)
    assert found == status
    assert message in json.loads(text)["error"]


def test_a_newer_request_cancels_an_older_one_of_the_same_page(url, monkeypatch):
    started = threading.Semaphore(0)

    def search(session, question, workers):
        started.release()
        return {"cancelled": question.text == "slow" and workers._cancelled.wait(0.5 if question.asker == "b" else 60)}

    monkeypatch.setitem(web._REPLIES, "search", search)
    with ThreadPoolExecutor() as pool:
        older = [pool.submit(call, url, "search", {"text": "slow", "asker": asker}) for asker in "ab"]
        assert all(started.acquire(timeout=60) for _ in older)
        assert call(url, "search", {"asker": "a"})[0] == 200
        assert [each.result()[0] for each in older] == [409, 200]


def test_the_command_has_what_differs_from_the_stored_options(tmp_path):
    bank_and_firm().save(tmp_path)
    (tmp_path / "knockon.toml").write_text("[options]\nrecovery = 0.4\nbuffer_scale = 2\n")
    session = Session(tmp_path, {"model": knockon.Model("debtrank-nonlinear", nonlinearity=2), "threads": 1})
    flags = "--recovery 0 --buffer-scale 1"
    assert session.command(Question(defaults=("bank",))).endswith(
        f"--default bank --nonlinearity 2 {flags} --model debtrank-nonlinear"
    )
    assert session.command(Question(defaults=("bank",), model="feedback")).endswith(f"--default bank {flags}")


def test_what_stops_it_from_starting(listener, monkeypatch):
    with pytest.raises(knockon.OptionError, match="cannot be used: Address already in use"):
        knockon.explore(bank_and_firm(), port=listener.getsockname()[1])
    monkeypatch.setattr(extras, "find_spec", lambda name: None)
    with pytest.raises(knockon.OptionError, match=r'pip install ".\[explore\]"'):
        knockon.explore(bank_and_firm())


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere only root can list sockets")
def test_the_command_prints_its_address_opens_a_browser_and_stops(tmp_path, monkeypatch):
    bank_and_firm().save(tmp_path / "data")
    (browser := tmp_path / "browser").write_text('#!/bin/sh\necho "opened $1"\n')
    browser.chmod(0o755)
    monkeypatch.setenv("BROWSER", str(browser))
    with subprocess.Popen(
        [sys.executable, "-m", "knockon", "explore", tmp_path / "data"], stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            url = process.stdout.readline().strip()
            assert process.stdout.readline().strip() == f"opened {url}"
            assert call(url, "search", {"text": "firm"})[0] == 200
            own = (each for each in psutil.net_connections() if each.pid == process.pid)
            listening = {each.laddr for each in own if each.status == "LISTEN"}
            assert listening == {("127.0.0.1", urlsplit(url).port)}
        finally:
            process.send_signal(signal.SIGTERM)
    assert process.returncode == 130
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", urlsplit(url).port))
