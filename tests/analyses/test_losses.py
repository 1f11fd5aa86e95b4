"""Shocks given as amounts, and the unit that labels them."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given

import knockon
from tests import reference
from tests.support import Case, banks, by, seeds


@given(seeds)
def test_losses_and_shares_add_up_and_an_amount_stays_when_buffers_change(seed):
    case, random = Case.draw(seed), np.random.default_rng(seed)
    size = len(case.ids)
    losses, shares = random.lognormal(0, 1.5, (2, size)), random.uniform(0, 0.3, size)
    rows = [
        (name, id, None, loss)
        for name, own in zip("ab", losses, strict=True)
        for id, loss in zip(case.ids, own, strict=True)
    ]
    rows += [("b", id, share, None) for id, share in zip(case.ids, shares, strict=True)]
    table = pl.DataFrame(rows, ["scenario", "who", "stress", "loss"], orient="row", infer_schema_length=None)
    result = knockon.stress(case.system, scenarios=table, loss={"layer=bank": 0.25}, buffer_scale=2)
    buffer = 2 * case.column("buffer")
    for name, direct in zip("ab", losses + np.outer([0, 1], shares * buffer), strict=True):
        direct = direct + 0.25 * (case.column("layer") == "bank")
        start, agents = np.minimum(direct / buffer, 1), result.agents.filter(scenario=name)
        np.testing.assert_allclose(agents["direct_loss"], direct)
        np.testing.assert_allclose(
            agents["stress"], start + reference.differential(case.matrix() / 2, start), atol=1e-9
        )
    assert not any("both a stress" in warning for warning in result.warnings)


def test_a_supervisors_test_matches_plain_iteration(shared):
    data = shared / "data" / "eu-stress-2016"
    result = knockon.stress(data, scenarios=data / "losses.csv", recovery=0.6, unit="EUR million")
    row = result.scenarios.filter(scenario="adverse-2016").row(0, named=True)
    assert (row["direct_loss"], row["loss"]) == pytest.approx((107_980.256, 20_675.199963), abs=1e-6)


def test_decisions_take_each_scenarios_own_amounts():
    system = banks({"a": 10, "b": 10, "c": 10}, ("c", "a", 5), ("c", "b", 5))
    table = {"scenario": ["x", "y"], "who": ["a", "b"], "loss": [4, 8]}
    slopes = knockon.marginal(system, scenarios=table).agents
    assert slopes.filter(pl.col("id") != "c")["total_per_buffer"].to_list() == pytest.approx([-0.02, 0, 0, -0.04])
    result = knockon.capital(system, scenarios=table, budget=10, to="b")
    assert result.outcome.select("objective_before", "objective_after").row(0) == pytest.approx((0.3, 0.2))
    assert "counting the given losses' direct effect" in result.findings[0]
    levels = knockon.reverse(system, loss="a:4", target=0.1, by="id").scenarios
    assert by(levels, "scenario", "level") == pytest.approx({"a": 0.2, "b": 0.2, "c": None})


def test_under_clearing_a_loss_past_the_buffer_falls_on_creditors():
    system = banks({"a": 1, "b": 10}, ("b", "a", 9), total_assets=[10, 20])
    assert knockon.stress(system, loss="a:4", model="clearing").agents["loss"].to_list() == pytest.approx([0, 3])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "a:1,500"}, '--loss "a:1,500" is not WHO:AMOUNT'),
        ({"loss": "a:5%"}, "is not WHO:AMOUNT"),
        ({"loss": "z:5"}, '--loss "z" matches nobody'),
        ({"shock": "a:-5", "model": "default-cascade"}, "is a gain .* use --income"),
        ({"scenarios": {"scenario": ["x"], "who": ["a"], "lost": [1]}}, 'has no column "stress" or "loss" or "income"'),
        ({"scenarios": {"scenario": "x", "who": ["a", "b"], "loss": [1, None]}}, "row 2: loss is blank"),
        ({"scenarios": {"scenario": ["x"], "who": ["a"], "stress": [900]}}, "put amounts in a column loss"),
        ({"scenarios": {"scenario": ["x"], "who": ["a"], "loss (%)": [9]}}, "is a percentage"),
        ({"scenarios": {"scenario": ["x"], "who": ["a"], "loss (EUR bn)": [9]}}, "in two units"),
        ({"loss": "a:1", "unit": " "}, "--unit is"),
    ],
)
def test_bad_amounts(options, message):
    with pytest.raises(knockon.KnockonError, match=message):
        knockon.stress(knockon.System({"id": ["a", "b"], "equity (EUR million)": [1, 2]}), **options)


def test_a_row_with_both_a_share_and_an_amount_is_told():
    result = knockon.stress(banks({"a": 10}), scenarios={"scenario": ["x"], "who": ["a"], "stress": [0.1], "loss": [2]})
    assert result.agents["direct_loss"].item() == pytest.approx(3)
    assert result.warnings[0].startswith("scenarios, row 1 has both a stress and a loss, which are added up.")


@pytest.mark.parametrize("column", ["loss", "stress"])
def test_a_blank_loss_beside_an_income_is_told(column):
    """The loss of a is in a row of its own, and that of b is 0. Only that of c is missing."""
    rows = {"scenario": ["x"] * 4, "who": list("aabc"), column: [0.5, None, 0, None], "income": [None, 1, 1, 1]}
    result = knockon.stress(banks({"a": 10, "b": 10, "c": 10}, ("a", "b", 1)), scenarios=rows)
    assert list(result.warnings) == [
        f"scenarios, row 4 has an income but a blank {column}, which is taken as 0. "
        "Fill it in, with 0 if there is none."
    ]


def test_the_unit_labels_amounts_and_stays_text(tmp_path):
    banks({"a": 10, "b": 10}, ("b", "a", 5), **{"total_assets (EUR thousand)": [50, 50]}).save(tmp_path)
    (tmp_path / "knockon.toml").write_text('[options]\nunit = "<b>kr"')
    result = knockon.stress(tmp_path, loss="a:4")
    assert result.scenarios["scenario"].item() == "a loses 4"
    assert all(words in " ".join(result.findings) for words in ("lose 4.000 <b>kr", "lose 2.000 <b>kr"))
    assert "Direct loss (&lt;b&gt;kr)" in result._repr_html_()
    assert "1.000 t" in knockon.capital(tmp_path, loss="a:4", budget=1, unit="t").findings[0]
    stated = knockon.System({"id": ["a"], "equity (EUR thousand)": [1]})
    assert knockon.check(stated, unit="EUR million").warnings[0].startswith('--unit is "EUR million", but agents has')


def test_losses_in_the_data_folder_are_not_said_to_be_unread(tmp_path):
    banks({"a": 10}).save(tmp_path)
    for name in ("losses", "secret"):
        (tmp_path / f"{name}.csv").write_text("scenario,bank,loss\nx,a,1\n")
    result = knockon.stress(tmp_path, scenarios=tmp_path / "losses.csv")
    assert result.notes[0].startswith("Not read: secret.csv. ")
    assert "secret" not in str(result.anonymised().notes)


def test_a_scenario_that_is_spelt_two_ways_is_told():
    table = {"scenario": ["Adverse", "adverse", "rates +2", "rates -2"], "who": list("abab"), "loss": 1.0}
    result = knockon.stress(banks({"a": 5, "b": 5}, ("a", "b", 1)), scenarios=table)
    assert [text.partition(", which")[0] for text in result.warnings] == [
        'scenarios: scenario is spelt both "Adverse" and "adverse"'
    ]
