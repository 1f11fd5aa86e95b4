"""Python, `knockon.toml` and the command line take an option in the same forms."""

import inspect
from dataclasses import fields
from typing import get_args

import pytest

import knockon
from knockon.cli.declarations import command_options
from knockon.cli.main import run
from knockon.support.catalogue import analyses, data_makers
from knockon.support.kinds import declared
from knockon.support.validation import flag
from tests.support import banks


@pytest.fixture
def data(tmp_path):
    banks({"a": 10, "b": 30}, ("a", "b", 4)).save(tmp_path / "data")
    return tmp_path / "data"


def store(data, name, text):
    (data / "knockon.toml").write_text(f'[options]\n{name} = "{text}"\n', encoding="utf-8")


@pytest.mark.parametrize(
    ("name", "text", "value"),
    [
        ("level", "50%", 0.5),
        ("recovery", "14.25%", 0.1425),
        ("recovery", " 0.4 ", 0.4),
        ("buffer_scale", "150%", 1.5),
        ("minimum_ratio", "8%", 0.08),
        ("rounds", "3", 3),
    ],
)
def test_the_same_text_means_the_same_everywhere(data, tmp_path, name, text, value):
    assert run(["rank", str(data), flag(name), text, "--out", str(tmp_path / "out"), "--no-report"]) == 0
    results = [knockon.load_result(tmp_path / "out"), knockon.rank(data, **{name: text})]
    expected = knockon.rank(data, **{name: value}).scenarios["systemic_risk"].to_list()
    if name != "level":
        assert getattr(knockon.Model(**{name: text}), name) == value
        store(data, name, text)
        results.append(knockon.rank(data))
    for result in results:
        assert (result.options[name], result.scenarios["systemic_risk"].to_list()) == (value, expected)


@pytest.mark.parametrize(
    ("name", "text", "error"),
    [
        ("recovery", "140%", " is 1.4. Give a share from 0 to 1"),
        ("recovery", "0,4", " is '0,4'. Give a share from 0 to 1"),
        ("buffer_scale", "inf", " is 'inf'. Give a number above 0."),
        ("rounds", "2.5", " is '2.5'. Give a whole number, 1 or more."),
    ],
)
def test_the_same_text_is_refused_everywhere(data, capsys, name, text, error):
    assert run(["rank", str(data), flag(name), text]) == 2
    assert f"Error: {flag(name)}{error}" in capsys.readouterr().err
    with pytest.raises(knockon.OptionError, match=f"{flag(name)}{error}"):
        knockon.rank(data, **{name: text})
    store(data, name, text)
    with pytest.raises(knockon.DataError, match=rf"knockon.toml, \[options\]: {name}{error}"):
        knockon.rank(data)


def test_an_amount_is_no_percentage(data):
    with pytest.raises(knockon.OptionError, match=r"--budget is '5%'\. Give a number above 0, in the data's unit"):
        knockon.capital(data, default="b", budget="5%")


@pytest.mark.parametrize("name", [*analyses(), *data_makers(), "explore"])
def test_the_command_line_finds_the_kind_that_python_does(name):
    annotations = dict(inspect.unwrap(getattr(knockon, name)).__annotations__)
    assert hasattr(getattr(knockon, name), "__wrapped__"), "It needs @parses_options."
    for group in get_args(annotations.get("options")):
        annotations |= group.__annotations__
    assert {key: option.kind for key, option in command_options(name).items()} == {
        key: declared(annotation)[1] for key, annotation in annotations.items() if key not in ("options", "return")
    }


def test_every_option_of_a_model_has_a_kind():
    assert [field.name for field in fields(knockon.Model) if declared(field.type)[1] is None] == []
