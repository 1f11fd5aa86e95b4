"""Amounts beside the papers' weighted measure."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

import knockon
from tests import reference
from tests.profiles import cases
from tests.support import Case, banks, by, seeds

MONEY = ["direct_loss", "direct_defaults", "gross_loss", "loss_bank", "loss_firm"]


@pytest.mark.slow_after_first
@pytest.mark.parametrize("model", [*reference.RULES, "clearing"])
@cases(5)
@given(seeds, st.sampled_from([{}, {"rounds": 2}, {"cap_vulnerability": True}]))
def test_rank_and_stress_agree_and_agents_and_channels_add_up(model, seed, options):
    case = Case.draw(seed, strength=0.9)
    system = knockon.System(case.system.agents.with_columns(total_assets=1000), case.system.exposures)
    options = {"model": model, **({} if model == "clearing" else options)}
    ranked = knockon.rank(system, **options).scenarios.sort("scenario")
    stressed = knockon.stress(system, scenarios={"scenario": case.ids, "who": case.ids, "stress": 1.0}, **options)
    assert_frame_equal(ranked.select(MONEY), stressed.scenarios.select(MONEY), abs_tol=1e-8)
    for row in ranked.rows(named=True):
        agents, channels = (table.filter(scenario=row["scenario"]) for table in (stressed.agents, stressed.channels))
        for column in ("direct_loss", "gross_loss"):
            assert agents[column].sum() == pytest.approx(row[column], abs=1e-8)
        for layer in ("bank", "firm"):
            for table in (agents, channels):
                assert table.filter(layer=layer)["loss"].sum() == pytest.approx(row[f"loss_{layer}"], abs=1e-8)


@given(seeds)
def test_each_agents_gross_loss_follows_its_definition(seed):
    case = Case.draw(seed, strength=0.9)
    shock = 0.4 * (case.column("layer") == "firm")
    stress = shock + reference.differential(case.matrix(), shock)
    found = knockon.stress(case.system, shock="layer=firm:0.4").agents["gross_loss"]
    np.testing.assert_allclose(found, case.column("buffer") * (case.matrix() @ stress), atol=1e-8)


def test_only_an_amount_can_take_more_than_the_buffer():
    system = banks({"a": 10, "b": 10, "c": 10, "d": 0}, total_assets=[100] * 4)
    shocks = {"asset_shock": ["a:0.25", "c:-0.01"], "shock": ["b:0.8", "b:0.7", "c:0.5"]}
    result = knockon.stress(system, insolvent="fail", **shocks)
    assert by(result.agents, "id", "direct_loss") == pytest.approx({"a": 25, "b": 10, "c": 4, "d": 0})
    assert result.scenarios.select("direct_loss", "direct_defaults").row(0) == (pytest.approx(39), 2)
    assert result.summary["buffer_bank"].item() == 30


def test_a_rate_shocks_direct_loss_is_the_loss_on_the_books(small_economy):
    scenarios = knockon.rates(small_economy, shift=["+5000bp", "-10%"]).scenarios
    assert scenarios["direct_defaults"].max() > 0
    np.testing.assert_allclose(scenarios["direct_loss"], -scenarios["book_gain"])


def test_new_columns_follow_the_released_ones(small_economy):
    for table in (
        knockon.compare(small_economy, only="layer=bank", average_by="size").scenarios,
        knockon.stress(small_economy, default="B01", samples=2).scenarios,
    ):
        assert table.columns[-len(MONEY) :] == MONEY
        assert table.select(pl.col(MONEY).null_count()).row(0) == (0,) * len(MONEY)
