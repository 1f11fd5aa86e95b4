"""An analysis takes one module, one view and one entry; and an option is declared once."""

import dataclasses
import inspect
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import get_args, get_type_hints

import jedi
import pytest

import knockon
from knockon.cli.declarations import command_options
from knockon.support.catalogue import analyses, data_makers
from knockon.support.options import ModelKeys
from tests.support import banks

MODULE = '''
from dataclasses import dataclass
from functools import partial
from typing import Unpack

import polars as pl

from knockon.files.load import Data
from knockon.running.options import Options
from knockon.results.result import Result
from knockon.running.run import start
from knockon.running.steps import Step
from knockon.support.kinds import Share
from knockon.support.options import parses_options


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ToyResult(Result):
    command = "toy"
    buffers: pl.DataFrame


@parses_options
def toy(system: Data, *, share: Share = 0.25, **options: Unpack[Options]) -> ToyResult:
    """How much is a share of all buffers?

    Args:
        share: The part to count.
    """
    with start(system, options) as run:
        return run.finish(run.over_dates(partial(_toy_date, share)), share=share)


def _toy_date(share, network, workers):
    return ToyResult(buffers=pl.DataFrame({"amount": [share * network.buffer.sum()]}))


STUDY = [Step()]
'''
VIEW = """
def title(result):
    return "A share of the buffers"


def findings(result, date):
    return [f"It comes to {result.buffers['amount'][-1]:g}."]


def figures(result):
    return []


def listings(result):
    return []
"""


@pytest.mark.slow
def test_a_toy_analysis_is_a_name_a_command_and_part_of_a_study(tmp_path):
    package = shutil.copytree(Path(knockon.__file__).parent, tmp_path / "knockon")
    (package / "analyses" / "toy.py").write_text(MODULE, encoding="utf-8")
    (package / "report" / "views" / "toy.py").write_text(VIEW, encoding="utf-8")
    with (package / "__init__.pyi").open("a", encoding="utf-8") as names:
        names.write("from knockon.analyses.toy import toy as toy\n")
    banks({"a": 10, "b": 30}).save(tmp_path / "data")

    def python(*arguments):
        environment = os.environ | {"PYTHONPATH": str(tmp_path), "COLUMNS": "200"}
        return subprocess.check_output([sys.executable, *arguments], cwd=tmp_path, env=environment, encoding="utf-8")

    assert "How much is a share of all buffers?" in python("-m", "knockon", "--help")
    assert "The part to count. Default: 0.25." in python("-m", "knockon", "toy", "--help")
    printed = python("-m", "knockon", "toy", "data", "--share", "50%", "--buffer-scale", "3", "--out", "out")
    assert "It comes to 60." in printed
    code = "import knockon; print(knockon.load_result('out').findings, knockon.study('data').parts['toy'].findings)"
    assert python("-c", code).strip() == "['It comes to 60.'] ['It comes to 10.']"


@pytest.mark.parametrize("name", analyses() | data_makers())
def test_what_is_read_from_the_source_is_what_python_sees(name):
    read = command_options(name)
    for parameter in inspect.signature(inspect.unwrap(getattr(knockon, name))).parameters.values():
        if parameter.kind == parameter.VAR_KEYWORD:
            assert read.keys() == get_args(parameter.annotation)[0].__annotations__.keys()
            return
        option = read.pop(parameter.name)
        assert option.required == (parameter.default is parameter.empty)
        if type(parameter.default) in (int, float):
            assert float(option.default) == pytest.approx(parameter.default, rel=1e-5)
    assert not read


def test_the_keywords_that_editors_see_are_those_of_the_model():
    fields = {field.name: field.type for field in dataclasses.fields(knockon.Model)[1:]}
    assert get_type_hints(ModelKeys, include_extras=True) == fields


def test_an_editor_completes_names_and_keywords():
    project = jedi.Project(Path(knockon.__file__).parents[1])

    def offered(code):
        script = jedi.Script(f"import knockon\n{code}", project=project, environment=jedi.InterpreterEnvironment())
        return {completion.name for completion in script.complete()}

    assert set(knockon.__all__) <= offered("knockon.")
    assert {"by=", "only=", "receivers=", "samples="} <= offered("knockon.rank(")
