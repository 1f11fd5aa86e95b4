"""The manual's examples run, and it names every command and flag."""

import inspect
import re
import shlex
from pathlib import Path

import pytest

import knockon
from knockon.cli.app import build_app
from knockon.cli.main import run
from knockon.files.settings.knockon_toml import parse_settings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch, request, capsys):
    """`console` blocks are run, and must print the lines shown. `sh` blocks need other programs, and are not."""
    monkeypatch.chdir(tmp_path)
    if blocks(page, "(?:console|python)"):
        knockon.generate(dates=3).save("data")
    Path("examples").symlink_to(ROOT / "examples")
    if page.name == "totals.md":
        Path("ifdata").symlink_to(request.getfixturevalue("brazil"))
    for line in "".join(blocks(page, "console")).splitlines():
        if line.startswith("$ knockon "):
            assert run(shlex.split(line)[2:]) == 0, line
            printed = " ".join(capsys.readouterr().out.split())
        else:
            assert " ".join(line.split()) in printed
    exec("\n".join(blocks(page, "python")), {})
    for settings in blocks(page, "toml"):
        parse_settings(settings, page.name)
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def test_every_command_and_flag_is_documented():
    manual = (ROOT / "docs" / "commands.md").read_text(encoding="utf-8")
    for command in build_app().registered_commands:
        flags = [
            "--" + name.replace("_", "-")
            for name in inspect.signature(command.callback).parameters
            if name not in ("system", "folder")
        ]
        assert [name for name in (f"`{command.name}", *flags) if name not in manual] == []
