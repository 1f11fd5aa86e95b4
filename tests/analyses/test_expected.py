"""Figures that other people's software computed."""

import polars as pl
import pytest

import knockon
from tests.support import by


@pytest.mark.parametrize("model", ["debtrank", "debtrank-original", "default-cascade"])
@pytest.mark.parametrize(("file", "scale"), [("rank.csv", 1), ("rank-quarter-buffers.csv", 0.25)])
def test_sixty_banks(shared, model, file, scale):
    folder = shared / "expected" / "sixty-banks"
    expected = pl.read_csv(folder / file).filter(model=model)
    found = knockon.rank(folder, model=model, buffer_scale=scale).scenarios
    assert by(found, "scenario", "systemic_risk") == pytest.approx(by(expected, "scenario", "systemic_risk"), abs=1e-9)
    assert by(found, "scenario", "defaults") == by(expected, "scenario", "defaults")


@pytest.mark.parametrize("model", ["debtrank", "default-cascade"])
def test_gross_loss_is_rs_additional_losses(shared, model):
    folder = shared / "expected" / "sixty-banks"
    expected = by(pl.read_csv(folder / "gross-loss.csv"), "id", model.replace("-", "_"))
    each = {"scenario": list(expected), "who": list(expected), "stress": [1.0] * len(expected)}
    for result in (knockon.rank(folder, model=model), knockon.stress(folder, model=model, scenarios=each)):
        assert by(result.scenarios, "scenario", "gross_loss") == pytest.approx(expected, abs=1e-9)


def test_quarter_buffers_are_unstable(shared):
    summary = knockon.check(shared / "expected" / "sixty-banks", buffer_scale=0.25).summary
    assert summary["spectral_radius"][0] == pytest.approx(3.356, abs=5e-4)
    assert not summary["stable"][0]


def test_eu_banks(shared):
    system = knockon.load(shared / "data" / "eu-banks-2025")
    for model, radius in (("debtrank", 0.236725), ("feedback", 0.910227)):
        summary = knockon.check(system, model=model, date="2025-06-30").summary
        assert summary["spectral_radius"].item() == pytest.approx(radius, abs=5e-7)
    for model, risk in (("one-way", 0.885), ("feedback", 1.063)):
        ranked = knockon.rank(system, by="sector", model=model, date="2025Q2").scenarios
        stressed = knockon.stress(system, default="sector=Manufacturing", model=model, date="last").scenarios
        assert by(ranked, "scenario", "systemic_risk")["Manufacturing"] == pytest.approx(risk, abs=5e-4)
        assert stressed["systemic_risk"].item() == pytest.approx(risk, abs=5e-4)


def test_countries_with_blank_buffers_are_named_and_the_rest_rank(shared):
    folder = shared / "data" / "bis-countries"
    result = knockon.check(folder, date="2007")
    assert any("blank for 1 agent, dropped" in warning and "IMN" in warning for warning in result.warnings)
    assert any("kept because no channel can hit them" in note and "AFG" in note for note in result.notes)
    ranked = knockon.rank(folder, date="last").scenarios
    assert ranked.height > 150
    assert ranked["systemic_risk"][0] > 0


def test_us_banks_with_no_equity_are_all_named(shared):
    result = knockon.check(shared / "data" / "us-banks-2022")
    assert result.summary["agents"].item() == 4738
    assert result.left_out.height == 18
    assert all(bank in " ".join(result.warnings) for bank in result.left_out["id"])
