"""The way in, the tutorials, the example in R, and the site."""

import os
import re
import shutil
import subprocess
import sys

import nbformat
import pytest

import knockon
from knockon.cli.app import build_app
from knockon.cli.main import run
from knockon.cli.questions import QUESTIONS
from knockon.models.catalogue import MODELS
from tests.support import skip_or_fail
from tests.test_docs import ROOT, blocks
from tests.tutorials import TUTORIALS, run_afresh, shown

START = (ROOT / "docs" / "index.md").read_text(encoding="utf-8")
CHECKS_IN_R = """
stopifnot(is.data.frame(ranking), inherits(ranking$date, "Date"), is.numeric(ranking$defaults))
stopifnot(identical(from_knockon(system$agents)$country, c("NA", NA, "BR")))
stopifnot(identical(from_knockon(knockon$System(to_knockon(data.frame(id = "x", n = NA_integer_)))$agents)$n, NA))
stopifnot(nrow(from_knockon(result$scenarios$head(1L))) == 1, nrow(from_knockon(result$scenarios$head(0L))) == 0)
cat("FIGURES", sprintf("%.15g", c(ranking$systemic_risk, banks$stress)))
"""


def test_help_and_the_way_in_list_every_command_under_the_same_questions(capsys):
    commands = [command.name for command in build_app().registered_commands]
    assert commands == [name for names in QUESTIONS.values() for name in names]
    sections = dict(re.findall(r"^### (.*)\n((?:(?!#).*\n)*)", START, re.MULTILINE))
    assert {
        question: tuple(re.findall(r"^\|[^|]*\| `(\w+)` \|", text, re.MULTILINE)) for question, text in sections.items()
    } == QUESTIONS
    assert run(["--help"]) == 0
    printed = capsys.readouterr().out
    places = [printed.index(question) for question in QUESTIONS]
    assert places == sorted(places)


def test_the_way_in_names_every_model_and_the_citation_this_version():
    assert [name for name in MODELS if f"| `{name}` |" not in START] == []
    citation, papers = ((ROOT / name).read_text(encoding="utf-8") for name in ("CITATION.cff", "docs/papers.md"))
    assert f"\nversion: {knockon.__version__}\n" in citation
    titles = re.findall(r'^    title: "?(.*?)"?$', citation, re.MULTILINE)
    assert [f"*{title}*" in papers for title in titles] == [True] * 5


@pytest.mark.slow
@pytest.mark.parametrize("tutorial", TUTORIALS, ids=lambda path: path.stem)
def test_a_tutorial_runs_and_shows_what_it_has_stored(tutorial, tmp_path):
    fresh = shown(run_afresh(tutorial, tmp_path))
    assert fresh == shown(nbformat.read(tutorial, as_version=4)), "Run make tutorials, and reread the text."
    assert fresh.count("chart") >= 3


@pytest.mark.slow
def test_the_example_in_r(tmp_path):
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", "library(reticulate)"], check=False).returncode:
        skip_or_fail("R's package reticulate is not installed; on Debian it is r-cran-reticulate")
    (script := tmp_path / "example.R").write_text("".join(blocks(ROOT / "docs" / "from-r.md", "r")) + CHECKS_IN_R)
    environment = os.environ | {"RETICULATE_PYTHON": sys.executable}
    printed = subprocess.check_output(["Rscript", script], cwd=ROOT, env=environment, encoding="utf-8")
    agents = {"id": ["a", "b", "c"], "buffer": [4, 5, 2], "value": [40, 50, 10]}
    system = knockon.System.from_matrix(agents, [[0, 2, 0], [1, 0, 6], [0, 1, 0]], rows="creditor")
    expected = [
        *knockon.rank(system, model="debtrank").scenarios["systemic_risk"],
        *knockon.stress(system, loss={"b": 1}, recovery=0.55, rounds=2).agents["stress"],
    ]
    assert list(map(float, printed.partition("FIGURES")[2].split())) == pytest.approx(expected, rel=1e-12)


def build_site(docs, site):
    command = [sys.executable, "-m", "sphinx", "--quiet", "--fail-on-warning", docs, site]
    return subprocess.run(command, capture_output=True, encoding="utf-8", check=False)


@pytest.mark.slow
def test_the_site_works_from_a_folder_with_no_network(browser, tmp_path):
    built = build_site(ROOT / "docs", tmp_path)
    assert built.returncode == 0, built.stderr
    page, asked = browser.new_context(offline=True).new_page(), []
    page.on("request", lambda request: asked.append(request.url))
    page.goto((tmp_path / "search.html").as_uri() + "?q=syslosseval")
    page.wait_for_selector("ul.search a[href^='validation.html']")
    page.goto((tmp_path / "methods.html").as_uri())
    assert page.locator(".equation math").count() == len(blocks(ROOT / "docs" / "methods.md", "math"))
    assert "\\" not in "".join(page.locator("math").all_text_contents())  # as an unknown command would leave
    page.goto((tmp_path / "tutorials" / "stress-test.html").as_uri())
    assert page.locator(".cell_output img").evaluate_all("all => all.filter(each => each.naturalWidth).length") >= 3
    page.goto((tmp_path / "site" / "reference.html").as_uri())
    missing = [name for name in knockon.__all__ if not page.locator(f"[id='knockon.{name}']").count()]
    assert missing == ["__version__"]
    assert "As for" not in page.locator("[id='knockon.supply'] + dd").inner_text()
    assert [url for url in asked if not url.startswith(("file:", "data:"))] == []


@pytest.mark.slow
def test_a_broken_link_fails_the_site(tmp_path):
    docs = shutil.copytree(ROOT / "docs", tmp_path / "docs")
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    targets = "no-page.md", "methods.md#no-heading", "#nor-here", "../examples/no-file.toml"
    with (docs / "runs.md").open("a", encoding="utf-8") as page:
        page.writelines(f"\n[Here]({target})\n" for target in targets)
    built = build_site(docs, tmp_path / "site")
    assert built.returncode != 0
    assert built.stderr.count("WARNING") == len(targets), built.stderr
