"""An anonymised result names nobody, in any file, and keeps every figure."""

import json
import re
import zipfile

import numpy as np
import polars as pl
import pytest
from pypdf import PdfReader
from scipy.stats import spearmanr

import knockon
from knockon.cli.main import run
from knockon.report.disclosure import disclosure
from knockon.report.page import render_page
from knockon.results.anonymising.anonymous import BILATERAL
from tests.support import banks

SECRET = re.compile("(?i)secret")


@pytest.fixture(scope="module")
def data(tmp_path_factory, small_economy):
    """Every id, name, file and rare value has the word in it. So has one sector, which is a firm's name."""
    folder, own = tmp_path_factory.mktemp("data"), "secret-" + pl.col("id")
    agents = small_economy.agents.with_columns(
        id=own,
        name=pl.when(id="F01").then(pl.lit("Secret Steel")).otherwise("Secret " + pl.col("name")),
        sector=pl.col("sector").replace("Chemicals", "Secret Steel"),
        group=pl.lit("Secret Holding"),
        country=pl.when(id="B02").then(pl.lit("Secretland")).otherwise(pl.lit("Elsewhere")),
        capital=pl.when(id="B14").then(0).otherwise("capital"),
    )
    tables = {
        "agents": agents,
        "exposures": small_economy.exposures.with_columns(
            ("secret-" + pl.col(side)).alias(side) for side in ("creditor", "debtor")
        ),
        "trading_book": small_economy.trading_book.with_columns(agent="secret-" + pl.col("agent")),
        "curve": small_economy.curve,
        "holdings": small_economy.holdings.with_columns(
            ("secret-" + pl.col(key)).alias(key) for key in ("agent", "asset")
        ),
        "assets": small_economy.assets.with_columns(
            asset="secret-" + pl.col("asset"), name="Secret " + pl.col("asset")
        ),
        "scenarios": pl.DataFrame(
            {"scenario": ["Secret run", "secret 2"], "who": ["secret-B01", "all"], "stress": 0.5}
        ),
    }
    for name, table in tables.items():
        (folder / f"secret_{name}.csv").write_text("A secret title\n" + table.write_csv())
    (folder / "secret_years.csv").write_text(
        "scenario,year,who,default_rate,income\n"
        + "".join(
            f"{name},{year},sector=Secret Steel,0.2,\n{name},{year},secret-B01,,5\n"
            for name in ("Secret run", "secret 2")
            for year in (1, 2)
        )
    )
    entries = "".join(f'[[{name}]]\nfile = "secret_{name}.csv"\n' for name in list(tables)[:6])
    (folder / "knockon.toml").write_text(entries + '[[prepare]]\nstep = "drop"\nwho = "secret-F60"')
    return folder


def text_of(folder):
    for path in (path for path in folder.rglob("*") if path.is_file()):
        if path.suffix == ".xlsx":
            yield from (
                (path.name, zipfile.ZipFile(path).read(name).decode()) for name in zipfile.ZipFile(path).namelist()
            )
        elif path.suffix == ".pdf":
            yield path.name, "".join(page.extract_text() for page in PdfReader(path).pages)
        else:
            yield path.relative_to(folder).as_posix(), path.read_text(encoding="utf-8")


COMMANDS = [
    pytest.param("study --buffer-scale 0.5 --scenarios DATA/secret_years.csv", marks=pytest.mark.slow),
    "project --scenarios DATA/secret_years.csv --baseline Secret_run --rwa-growth secret-B02:0.1",
    "check --model liquidity --format xlsx",
    "rank --by group --receivers country --level 0.5",
    "rank --receivers id --only name=Secret_Steel --only secret-B01",
    "rank --samples 2 --balance rest-of-world --only layer=bank",
    "stress --default secret-B01 --shock country=Secretland:0.2 --loss id=secret-B03:10 --explain secret-B02",
    "stress --default secret-B01 --add-capital secret-B02:5 --exposure secret-B02:secret-B01:7",
    "stress --fire-sales --max-leverage 12 --price-shock secret-A1:0.1 --price-shock name=Secret_A2:0.1",
    "changes --default secret-B01 --shock country=Secretland:0.2",
    "stress --scenarios DATA/secret_scenarios.csv --samples 2 --balance scale-claims",
    "capital --scenarios DATA/secret_scenarios.csv --budget 100 --to secret-B02",
    "marginal --default secret-B03 --asset-shock secret-B02:0.01 --by name",
    "sweep --by id --only layer=bank --steps 2",
    "rates --stressed-curve DATA/secret_curve.csv --by country+size",
    "monitor --continuous --by country --joint country=Secretland",
    "compare --models debtrank,feedback --average-by country",
    "simulate --draws 200 --by sector --pooled secret-F02 --shock secret-B01:0.5",
]


@pytest.mark.parametrize("command", COMMANDS)
def test_no_file_names_anybody(data, tmp_path, capsys, command):
    name, *flags = (word.replace("DATA", str(data)).replace("Secret_", "Secret ") for word in command.split())
    dates = [] if name == "study" else ["--date", "last"]
    assert run([name, str(data), *flags, *dates, "--anonymise", "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr()
    assert "could not be" not in printed.err
    assert SECRET.search(printed.err)  # the user still hears the warnings
    files = dict(text_of(tmp_path)) | {"the summary": printed.out}
    places = {file: text.lower().find("secret") for file, text in files.items()}
    assert {file: files[file][max(at - 60, 0) : at + 30] for file, at in places.items() if at >= 0} == {}
    assert not [file for file in files if file.rpartition("/")[2].removesuffix(".csv") in BILATERAL]
    assert 'data-name="network"' not in files["report.html"]
    assert "could not be drawn" not in files["report.html"]
    assert json.loads(files["run.json"])["details"] == {}
    assert knockon.load_result(tmp_path).findings == json.loads(files["run.json"])["findings"]


@pytest.mark.slow
def test_figures_and_common_groups_stay(small_economy):
    study = knockon.study(small_economy, date="last")
    for name, part in study.anonymised().parts.items():
        for title, table in part.tables.items():
            original = study.parts[name].tables[title].drop("name", strict=False)
            if title == "banks" and part.command == "rank":  # whose worst scenario would link two agents
                original = original.with_columns(worst_scenario=None)
            assert table.null_count().equals(original.null_count()), (name, title)
            figures = original.select(pl.selectors.numeric()).columns
            assert table.select(pl.col(figures).sort()).equals(original.select(pl.col(figures).sort())), (name, title)
        if name in ("rank", "stress", "sweep", "capital"):
            said = [
                re.sub(r"(Synthetic )?\b([Bb]ank|[Ff]irm) \d+|\b[BF]\d\d\b", "X", " ".join(each.findings))
                for each in (part, study.parts[name])
            ]
            assert said[0] == said[1]
    assert study.anonymised().parts["sectors"].findings[:2] == study.parts["sectors"].findings[:2]


def test_rows_stay_with_their_date_and_measure(small_economy):
    for result in (knockon.rank(small_economy), knockon.changes(small_economy, default="B01")):
        hidden = result.anonymised()
        name, blocks = "scenarios" if result.command == "rank" else "changes", pl.col("^(date|measure|layer)$")
        assert hidden.tables[name].select(blocks).equals(result.tables[name].select(blocks))
        assert "could not be drawn" not in render_page(hidden)


def test_neither_labels_nor_rows_follow_the_input():
    """Each bank can be traced by its loss, and the input is in no order of that."""
    losses = np.random.default_rng(0).permutation(300) + 1
    system = banks(
        {f"b{n:03}": 1000 for n in range(301)}, *((f"b{n:03}", "b300", loss) for n, loss in enumerate(losses))
    )
    result = knockon.stress(system, default="b300")
    first, second = (result.anonymised().agents.filter(pl.col("loss") > 0) for _ in range(2))
    places = np.argsort(losses)[first["loss"].round().cast(pl.Int64) - 1]
    assert abs(spearmanr(places, first["id"].str.strip_prefix("Bank ").cast(pl.Int64))[0]) < 0.35
    assert abs(spearmanr(places, range(300))[0]) < 0.35
    assert not first.equals(second)


def test_a_label_is_nobodys_real_name_and_ties_are_still_told():
    ring = banks({"Bank 1": 2, "Bank 2": 2}, ("Bank 1", "Bank 2", 1), ("Bank 2", "Bank 1", 1))
    assert knockon.rank(ring).anonymised().findings[0].startswith("The default of Bank no. 1 hurts most (tied with 1")


def test_a_group_is_hidden_though_another_column_repeats_it():
    ids, groups = list("abcdef"), ["Acme"] * 3 + ["Borg"] * 3
    system = knockon.System(
        {"id": ids, "equity": [10] * 6, "total_assets": [100] * 6, "group": groups, "parent": groups},
        {"creditor": ids, "debtor": [*ids[1:], "a"], "amount": [3] * 6},
    )
    for by in ("group", "parent"):
        assert sorted(knockon.rank(system, by=by).anonymised().scenarios["scenario"]) == ["Group 1", "Group 2"]


def test_a_reopened_result_cannot_be_anonymised(tmp_path):
    knockon.rank(banks({"a": 1})).save(tmp_path, report=False)
    with pytest.raises(knockon.OptionError, match="Run the analysis again"):
        knockon.load_result(tmp_path).anonymised()


def test_a_page_says_what_it_reveals(data, small_economy, tmp_path):
    by_sector = knockon.rank(data, by="sector", date="last")
    assert "claims on each other can be worked out" in disclosure(by_sector)
    assert "can name banks or firms" in disclosure(knockon.rank(banks({"a": 1})))
    assert "known by its size" in disclosure(by_sector.anonymised())
    assert disclosure(knockon.check(small_economy)).startswith("Synthetic data. This page names")
    by_sector.save(tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.index("Confidential.") < page.index("<h1>")
