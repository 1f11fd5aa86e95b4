"""The papers' tables that span dates, each worked out again from the dated ones."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import knockon
from tests.support import by


@pytest.fixture(scope="module")
def system():
    return knockon.generate(banks=14, firms=60, sectors=4, dates=6, seed=1)


def test_debtrank_on_the_banks_alone_is_compared_over_dates(system):
    options = {"only": "layer=bank", "value": "bank=debts"}
    result = knockon.compare(system, models="debtrank:bank,debtrank,feedback", average_by="size", **options)
    alone = knockon.rank(system, model="debtrank", layers="bank", **options).scenarios.drop("contagion_index")
    assert result.scenarios.filter(model="debtrank:bank").select(alone.columns).equals(alone)
    keys = {"model": "feedback", "measure": "systemic_risk", "group": "large"}
    dated, row = result.gaps.filter(**keys), result.over_dates.filter(**keys).row(0, named=True)
    difference = dated["mean"] - dated["base_mean"]
    assert (row["dates"], row["increase_percent"]) == (6, pytest.approx(dated["increase_percent"].mean()))
    assert row["wilcoxon_p"] == pytest.approx(stats.wilcoxon(difference, alternative="greater").pvalue)
    assert row["t_test_p"] == pytest.approx(
        stats.ttest_rel(dated["mean"], dated["base_mean"], alternative="greater").pvalue
    )


@pytest.mark.parametrize(
    "models", ["feedback,one-way,debtrank:bank", "feedback,debtrank:bank", "debtrank:bank,feedback"]
)
def test_a_model_with_none_of_the_scenarios_is_not_dropped_in_silence(system, models, tmp_path):
    result = knockon.compare(system, models=models, by="sector")
    assert set(result.gaps["model"]) == {"one-way"} & set(models.split(","))
    assert any("debtrank:bank" in warning and "no scenario in common" in warning for warning in result.warnings)
    result.save(tmp_path / "out")
    assert "no scenario in common" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(("only", "warns"), [(None, True), ("layer=bank", False)])
def test_models_that_share_only_some_scenarios_say_so(system, only, warns):
    result = knockon.compare(system, models="debtrank:bank,feedback", only=only, average_by="size")
    assert any("leave out different agents" in warning for warning in result.warnings) == warns


def assert_correlations(pairs, table):
    assert pairs.height == 15
    for row in pairs.drop_nulls("pearson").rows(named=True):
        assert row["pearson"] == pytest.approx(np.corrcoef(table[row["variable"]], table[row["other"]])[0, 1])
    assert pairs["pearson"].count() >= 10


def test_the_panel_has_loans_per_firm_and_cross_correlations(system):
    result = knockon.determinants(system, continuous=True)
    firms = system.agents.filter(layer="firm").group_by("date", "sector").len()
    both = result.panel.join(firms, on=["date", "sector"])
    np.testing.assert_allclose(both["loans_per_firm"], both["loans"] / both["len"])
    assert_correlations(result.cross_correlations, result.panel)


def test_cycles_sums_up_its_variables(system):
    result = knockon.cycles(system)
    gap = result.network["gap"].to_numpy()
    assert result.statistics.row(0)[1:] == (
        "gap",
        6,
        *map(pytest.approx, (gap.mean(), gap.std(ddof=1), gap.min(), gap.max())),
    )
    assert_correlations(result.cross_correlations, result.network)


def test_the_gap_that_feedback_opens_at_each_level(system):
    gaps = knockon.sweep(system, steps=2, date="last").gaps.filter(scenario="Chemicals")
    with_feedback, one_way = (
        knockon.stress(system, shock="sector=Chemicals:0.5", model=model, date="last").scenarios["risk_bank"].item()
        for model in ("feedback", "one-way")
    )
    assert by(gaps, "level", "increase_percent").keys() == {0, 0.5, 1}
    assert gaps["increase_percent"].head(2).to_list() == [None, pytest.approx(100 * (with_feedback / one_way - 1))]


def test_rates_gives_means_and_deviations_over_dates_for_crossed_groups(system):
    result = knockon.rates(system, shift="+10%", by=["size+control", "control"])
    banks = result.agents.filter(layer="bank").join(system.agents, on=["date", "id"])
    row = result.groups_over_dates.filter(by="size+control", layer="bank", dates=6).row(0, named=True)
    members = banks.filter(pl.concat_str("size", "control", separator=", ") == row["group"])
    added, size = pl.col("stress") - pl.col("initial"), pl.col("total_assets")
    dated = members.group_by("date").agg((added * size).sum() / size.sum())["stress"]
    assert (row["contagion"], row["contagion_deviation"]) == pytest.approx((dated.mean(), dated.std()))
    shares = result.lenders_over_dates.group_by("sector", "by").agg(pl.col("share").sum())
    np.testing.assert_allclose(shares["share"], 1)  # even where a kind of bank lends at some dates only


def test_the_share_of_banks_affected(system):
    row = knockon.correlated(system, date="last").scenarios.row(0, named=True)
    assert (row["banks"], row["affected_percent"]) == (
        14,
        pytest.approx((row["direct_banks"] + row["indirect_banks"]) / 0.14),
    )
