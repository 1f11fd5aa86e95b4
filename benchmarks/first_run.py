"""A command's first run, with nothing in the cache, against its second."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import knockon
from benchmarks.measure import show, timed

COMMANDS = [
    "check",
    "rank",
    "stress --default B1",
    "stress --default B1 --fire-sales",
    "project",
    "sensitivity --default B1",
    "changes --default B1",
    "simulate",
    "compare",
    "sweep",
    "determinants",
    "rates --shift +100bp",
    "runs",
    "monitor",
    "topology",
    "correlated",
    "cycles",
    "marginal --default B1",
    "capital --default B1 --budget 1",
    "reverse --target 0.2",
    "reverse --target 0.2 --fire-sales",
    "study",
]


def _first_and_second(label, arguments, target):
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "knockon", *arguments, "--out", str(Path(folder, "out"))]
        environment = os.environ | {"NUMBA_CACHE_DIR": folder}
        call = partial(subprocess.run, command, env=environment, check=True, capture_output=True)
        first, second = (timed(call, 1)[0] for _ in range(2))
    show(label, first / second, "times", target, detail=f"{first:.1f} s against {second:.1f} s")


def run():
    system = knockon.generate(banks=5, firms=12, sectors=2, dates=2, assets=2, add="all,runnable,paths")
    with tempfile.TemporaryDirectory() as folder:
        system.save(folder)
        for command in COMMANDS:
            name, *options = command.split()
            _first_and_second(command, [name, folder, *options], 4)
    _first_and_second("demo", ["demo"], 2)
