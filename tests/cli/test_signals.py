"""A stop that arrives where Python discards exceptions, as in the callbacks that Numba compiles with."""

import subprocess
import sys

import pytest

PROGRAM = """
import ctypes, signal, threading, time
from knockon.support.signals import stop_as_on_ctrl_c

def stop():
    signal.raise_signal(signal.SIGTERM)

def in_a_callback(action):
    ctypes.CFUNCTYPE(None)(action)()

def in_a_finaliser(action):
    type("Short", (), {{"__del__": lambda _: action()}})()

def on_a_busy_machine():
    start = threading.Timer.start
    def slowly(timer):
        threading.Timer.start = start
        start(timer)
        timer.join()
    threading.Timer.start = slowly

signal.signal(signal.SIGINT, signal.SIG_IGN)
stop_as_on_ctrl_c()
try:
    {}
    for _ in range(1000):
        time.sleep(0.01)
except KeyboardInterrupt:
    stop()
    print("cleaned up")
"""


def run(statement):
    return subprocess.run([sys.executable, "-c", PROGRAM.format(statement)], capture_output=True, text=True, check=True)


@pytest.mark.parametrize(
    "statement", ["in_a_callback(stop)", "in_a_finaliser(stop)", "on_a_busy_machine(); in_a_callback(stop)"]
)
def test_a_discarded_stop_comes_again(statement):
    done = run(statement)
    assert (done.stdout, done.stderr) == ("cleaned up\n", "")


def test_other_discarded_errors_are_still_shown():
    assert "ZeroDivisionError" in run("in_a_finaliser(lambda: 1 / 0); stop()").stderr
