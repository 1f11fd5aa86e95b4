import ast
import json
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import knockon
from knockon.analyses.rank import plain_rules, verification
from knockon.cli.main import run
from knockon.engine.many import ranking
from tests import reference
from tests.support import Case, banks

MODELS = [
    *({"model": name} for name in [*reference.RULES, "liquidity", "funding-cascade", "clearing"]),
    {"model": "debtrank-original", "rounds": 2},
    {"model": "funding-cascade", "rounds": 1, "haircut": 0.9},
    {"model": "clearing", "external_recovery": 0.5, "network_recovery": 0.7},
    {"rounds": 3, "by": "sector", "level": 0.4, "receivers": "control"},
    {"fire_sales": True, "max_leverage": 16, "price_shock": "all:0.01"},
    {"fire_sales": True, "model": "default-cascade", "max_leverage": 12},
    {"preset": "supervisory"},
    {"equity_volatility": 0.5, "fire_sales": True, "max_leverage": 16, "rounds": 4},
    {"equity_volatility": 1.5, "fire_sales": True, "max_leverage": 16},
]


@pytest.fixture(scope="module")
def system():
    return knockon.generate(banks=10, firms=30, sectors=3, dates=1, assets=3, add="liquidity", radius=0.95, seed=2)


@pytest.mark.parametrize("options", MODELS, ids=str)
def test_every_model_agrees_with_its_plain_rule(system, options):
    table = knockon.rank(system, verify=100, **options).verification
    assert table["settled"].all()
    assert table["plain_risk"].max() > 0.01
    assert table["difference"].max() < 1e-10
    assert table["defaults"].to_list() == table["plain_defaults"].to_list()


@given(st.integers(0, 10**6), st.sampled_from(list(reference.RULES)))
def test_the_plain_rules_are_those_of_the_tests(seed, model):
    case = Case.draw(seed, strength=0.6)
    for row in knockon.rank(case.system, model=model, verify=3).verification.filter("settled").rows(named=True):
        added = reference.RULES[model](case.matrix(model), 1.0 * (case.column("id") == row["scenario"]))
        assert row["plain_risk"] == pytest.approx(case.weights @ added, abs=1e-9)


def test_the_sample_has_the_worst_and_the_last_and_is_saved(system, tmp_path):
    result = knockon.rank(system, verify=5)
    assert result.verification["scenario"].to_list() == result.scenarios["scenario"][[0, 1, 2, 20, 39]].to_list()
    assert knockon.rank(system, verify=1).verification["scenario"].to_list() == [result.scenarios["scenario"][0]]
    result.anonymised().save(tmp_path, report=False)
    saved = json.loads((tmp_path / "run.json").read_text())
    assert saved["verification"] == {
        "scenarios": 5,
        "settled": 5,
        "largest_difference": result.verification["difference"].max(),
        "largest_relative_difference": result.verification["relative_difference"].max(),
    }
    assert "B0" not in (tmp_path / "verification.csv").read_text()
    assert knockon.load_result(tmp_path).findings[-2].startswith("The plain rule was run on 5 scenarios. The largest")


@pytest.mark.parametrize(("figure", "change"), [("risks", 2e-9), ("losses", 1.0), ("defaults", 1)])
def test_a_wrong_figure_is_an_error_and_nothing_is_saved(system, figure, change, tmp_path, monkeypatch, capsys):
    def wrong(*arguments):
        totals = ranking.run_scenarios(*arguments)
        return totals._replace(**{figure: getattr(totals, figure) + change})

    system.save(tmp_path / "data")
    monkeypatch.setattr("knockon.scenarios.ranking.run_scenarios", wrong)
    assert run(["rank", str(tmp_path / "data"), "--verify", "2", "--out", str(tmp_path / "out")]) == 1
    assert "past the stated accuracy" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_plain_rule_that_has_not_settled_is_no_error(monkeypatch):
    monkeypatch.setattr(verification, "most_plain_rounds", lambda links: 50)
    ring = banks({"a": 1, "b": 1, "c": 1, "d": 1}, ("a", "b", 0.9999), ("b", "a", 0.9999), ("a", "c", 1e-5))
    result = knockon.rank(ring, verify=4)
    assert result.verification.filter(~result.verification["settled"])["scenario"].to_list() == ["c"]
    assert "in 1 scenario of 4, the plain rule" in result.warnings[0]
    assert result.findings[-2].startswith("The plain rule was run on 4 scenarios, and settled in 3.")
    assert knockon.rank(ring, verify=1, only="c").findings[-2].endswith("did not settle, so nothing is confirmed.")


def test_the_plain_rules_import_no_solver():
    imports = [
        node for node in ast.walk(ast.parse(Path(plain_rules.__file__).read_text())) if isinstance(node, ast.ImportFrom)
    ]
    assert [node.module for node in imports if "knockon" in node.module] == ["knockon.support.untyped"]


@pytest.mark.parametrize(
    ("options", "message"), [({"verify": 0}, "1 or more"), ({"verify": 1, "samples": 2}, "together")]
)
def test_bad_options(system, options, message):
    with pytest.raises(knockon.OptionError, match=message):
        knockon.rank(system, **options)
