"""Every analysis can be shown, saved and reopened."""

import json
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import knockon
from knockon.report.parts import view_of
from tests.support import bank_and_firm, banks

CALLS = {
    "check": ("check", {"model": "liquidity"}),
    "rank": ("rank", {"by": "sector", "receivers": "control"}),
    "stress": ("stress", {"default": "B01", "explain": "B03"}),
    "clearing": ("stress", {"default": "B01", "model": "clearing"}),
    "bands": ("stress", {"default": "B01", "samples": 3}),
    "compare": ("compare", {"only": "layer=bank", "average_by": "size"}),
    "sweep": ("sweep", {"steps": 10}),
    "determinants": ("determinants", {}),
    "rates": ("rates", {"shift": "basel:200bp,300bp,150bp"}),
    "monitor": ("monitor", {"continuous": True, "by": "size", "joint": "size=large"}),
    "topology": ("topology", {"by": "size"}),
    "correlated": ("correlated", {"by": "control"}),
    "cycles": ("cycles", {"by": "size"}),
    "marginal": ("marginal", {"shock": "all:0.1"}),
    "capital": ("capital", {"stabilise": True, "buffer_scale": 0.5}),
    "reverse": ("reverse", {"target": 0.05, "date": "last"}),
    "changes": ("changes", {"shock": "all:0.1"}),
    "fire sales": ("stress", {"default": "B01", "fire_sales": True, "price_shock": "A1:0.05", "unit": "EUR"}),
    "simulate": ("simulate", {"draws": 500, "by": "sector", "shock": "B01:0.5"}),
}


@pytest.mark.parametrize(("case", "format"), list(zip(CALLS, ["csv", "parquet", "xlsx", "csv"] * 5, strict=False)))
def test_a_result_is_shown_saved_and_reopened(small_economy, tmp_path, case, format):
    command, options = CALLS[case]
    result = getattr(knockon, command)(small_economy, **options)
    assert all(table.columns[0] == "date" for table in result.tables.values())
    result.save(tmp_path, format, report=False)
    back = knockon.load_result(tmp_path)
    assert (type(back), back.findings, repr(back), back.warnings) == (
        type(result),
        result.findings,
        repr(result),
        result.warnings,
    )
    assert list(back.tables) == list(result.tables)
    for name, table in result.tables.items():
        assert_frame_equal(back.tables[name], table, rel_tol=1e-15 if format == "xlsx" else 0, abs_tol=0)
    assert "<table>" in back._repr_html_()
    for figure in view_of(back).figures(back):
        spec = back.plot(figure.name).to_dict()  # checked against Vega-Lite's schema
        assert any(spec["datasets"].values())


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("format", "start"), [("svg", b"<svg"), ("png", b"\x89PNG"), ("pdf", b"%PDF")])
def test_charts_are_saved_as_files(tmp_path, format, start):
    knockon.rank(bank_and_firm()).save(tmp_path, report=False, figures=format)
    assert (tmp_path / "figures" / f"ranking.{format}").read_bytes().startswith(start)


def test_regressions_are_saved_as_latex(economy, tmp_path):
    knockon.determinants(economy).save(tmp_path, report=False)
    text = (tmp_path / "regressions.tex").read_text(encoding="utf-8")
    assert (text.count(r"\begin{tabular}{lcccc}"), "$^{***}$" in text, r"10\%" in text, text.isascii()) == (
        2,
        True,
        True,
        True,
    )


def test_a_report_on_many_scenarios_holds_only_the_top_and_the_distribution(tmp_path):
    knockon.rank(knockon.generate(banks=20, firms=60_000, dates=1)).save(tmp_path, "parquet")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert (len(page) < 1.5e6, "All scenarios" in page) == (True, True)


@pytest.mark.slow
def test_a_study_lists_what_it_skipped_and_survives_a_failure(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("knockon.analyses.topology._topology_date", lambda *_: 1 / 0)
    monkeypatch.setattr("knockon.report.views.cycles.figures", lambda _: 1 / 0)
    monkeypatch.setattr("knockon.report.outputs.typeset", lambda *_: 1 / 0)
    result = knockon.study(banks({"a": 1, "b": 1}, ("a", "b", 0.5)))
    rows = {row["analysis"]: row for row in result.analyses.rows(named=True)}
    assert (rows["sweep"]["reason"], rows["topology"]["status"], rows["reverse"]["status"]) == (
        "Needs a column sector in agents.",
        "failed",
        "done",
    )
    result.save(tmp_path)
    assert (tmp_path / "report.html").read_text(encoding="utf-8").count("could not be drawn") == 1
    assert not (tmp_path / "brief.pdf").exists()
    assert "brief.pdf could not be made" in caplog.text
    assert list(knockon.load_result(tmp_path).parts) == list(result.parts)
    assert knockon.load_result(tmp_path / "rank").scenarios.equals(result.parts["rank"].scenarios)
    knockon.check(bank_and_firm()).save(tmp_path, report=False)
    assert not (tmp_path / "rank").exists()


def test_format_version_one_still_opens():
    folder = Path(__file__).parents[1] / "fixtures" / "format-1"
    result = knockon.load_result(folder / "result")
    assert (result.warnings, result.scenarios["scenario"].to_list()) == ([], ["=firm", "007"])
    assert result.findings[0].startswith("The default of =firm hurts most")
    assert result.plot().to_dict()["mark"]["type"] == "bar"
    again = knockon.rank(folder / "data").scenarios
    assert_frame_equal(again.select(result.scenarios.columns), result.scenarios)


def test_what_cannot_be_reopened_says_why(tmp_path):
    with pytest.raises(knockon.DataError, match="holds no result"):
        knockon.load_result(tmp_path)
    knockon.rank(bank_and_firm()).save(tmp_path, report=False)
    pl.read_csv(tmp_path / "scenarios.csv").head(1).write_csv(tmp_path / "scenarios.csv")
    assert "has been changed" in knockon.load_result(tmp_path).warnings[0]
    record = json.loads((tmp_path / "run.json").read_text())
    (tmp_path / "run.json").write_text(json.dumps(record | {"format_version": 2}))
    with pytest.raises(knockon.DataError, match="Upgrade Knockon"):
        knockon.load_result(tmp_path)


@pytest.mark.parametrize("gone", ["exposures", "firms"])
def test_a_last_date_that_lacks_something_still_reports(small_economy, tmp_path, gone):
    earlier = pl.col("date") != small_economy.dates[-1]
    among_banks = pl.all_horizontal(pl.col("creditor", "debtor").str.starts_with("B")) & (gone == "firms")
    agents = small_economy.agents.filter(earlier | (pl.col("layer") == "bank") | (gone == "exposures"))
    system = knockon.System(agents, small_economy.exposures.filter(earlier | among_banks))
    for result in (knockon.sweep(system, steps=2), knockon.rank(system, by="sector", receivers="control")):
        result.save(tmp_path)
        assert result.findings[0] in (tmp_path / "report.html").read_text(encoding="utf-8")
