import numpy as np
import polars as pl
import pytest
from hypothesis import given
from polars.testing import assert_frame_equal

import knockon
from tests import reference
from tests.support import Case, bank_and_firm, banks, by, seeds


def ends(result):
    return by(result.agents, "id", "stress")


@pytest.mark.parametrize(("model", "expected"), [("feedback", (0.5, 0.625)), ("one-way", (0.4, 0.5))])
def test_the_worked_example(model, expected):
    result = knockon.stress(bank_and_firm(), shock="firm:0.5", model=model)
    assert tuple(ends(result).values()) == pytest.approx(expected, abs=1e-12)
    assert result.scenarios["loss"].item() == pytest.approx(10 * expected[0] + 32 * (expected[1] - 0.5))


@pytest.mark.parametrize("model", reference.RULES)
@given(seeds)
def test_agents_and_rounds_match_the_plain_model(model, seed):
    case = Case.draw(seed, strength=0.7)
    shock = np.minimum(1, 0.3 * (case.column("layer") == "firm") + (case.column("id") == "a01"))
    result = knockon.stress(case.system, default="a01", shock={"layer=firm": 0.3}, model=model)
    rule, matrix = reference.RULES[model], case.matrix(model)
    np.testing.assert_allclose(result.agents["stress"], shock + rule(matrix, shock), atol=1e-9)
    for row in result.rounds.slice(1, 12).rows(named=True):
        added = rule(matrix, shock, row["round"])
        assert row["systemic_risk"] == pytest.approx(case.weights @ added, abs=1e-9)
        assert row["defaults"] == reference.new_defaults(shock, added)


def test_waves_radius_and_phases():
    system = banks(
        {"a": 1, "b": 1, "c": 1, "d": 1},
        ("b", "a", 2),
        ("a", "b", 1),
        ("c", "b", 0.1),
        ("c", "d", 0.5),
        ("d", "c", 0.5),
    )
    result = knockon.stress(system, shock="a:0.2")
    assert result.rounds["spectral_radius"].head(5).to_list() == pytest.approx([2**0.5] * 3 + [0.5] * 2)
    assert result.rounds["phase"].head(6).to_list() == ["transient"] * 5 + ["persistent"]
    assert by(result.agents, "id", "default_round") == {"a": 4, "b": 3, "c": None, "d": None}
    assert result.scenarios["persistent_from"].item() == 5


def test_a_tiny_shock_on_an_unstable_system_is_followed_to_the_collapse():
    result = knockon.stress(banks({"a": 1, "b": 1}, ("a", "b", 1.001), ("b", "a", 1.001)), shock="a:1e-12")
    assert ends(result) == {"a": 1, "b": 1}
    assert result.scenarios["persistent_from"].item() > 20_000
    assert result.rounds.height < 210


def test_defaults_past_the_listed_rounds_are_counted_and_told(monkeypatch):
    monkeypatch.setattr("knockon.engine.one.path.MOST_ROUNDS", 1000)
    result = knockon.stress(banks({"a": 1, "b": 1}, ("a", "b", 1.001), ("b", "a", 1.001)), shock="a:1e-12")
    assert result.scenarios.select("defaults", "status", "persistent_from").row(0) == (2, "converged", None)
    assert any("later than the rounds listed" in warning for warning in result.warnings)


def test_rounds_stop_a_run_and_the_status_says_whether_it_had_ended():
    chain = banks({"a": 1, "b": 1, "c": 1}, ("b", "a", 0.5), ("c", "b", 0.5))
    stopped = knockon.stress(chain, default="a", rounds=1)
    assert (stopped.scenarios["status"].item(), ends(stopped)["c"]) == ("stopped", 0)
    assert knockon.stress(chain, default="a", rounds=2).scenarios["status"].item() == "converged"


def test_shocks_add_up_to_at_most_one():
    result = knockon.stress(banks({"a": 1, "b:x": 1}), shock=["all:0.4", "a:70%", "b:x:0.1"])
    assert by(result.agents, "id", "initial") == {"a": 1, "b:x": 0.5}
    assert result.scenarios["defaults"].item() == 0


def test_an_asset_shock_falls_on_assets_outside_the_network():
    result = knockon.stress(bank_and_firm(), asset_shock="all:0.01")
    assert by(result.agents, "id", "initial") == pytest.approx({"bank": 0.92 / 10, "firm": 0.01})
    with pytest.raises(knockon.DataError, match="total_assets is missing for a"):
        knockon.stress(banks({"a": 1}), asset_shock="all:0.01")


def test_scenarios_from_a_file(tmp_path):
    file = tmp_path / "scenarios.csv"
    file.write_text("scenario,who,stress\nmild,firm,0.25\nsevere,layer=firm,0.25\nsevere,firm,0.25\n")
    result = knockon.stress(bank_and_firm(), scenarios=file)
    assert by(result.scenarios, "scenario", "risk_bank") == pytest.approx({"mild": 0.25, "severe": 0.5})
    on_top = knockon.stress(bank_and_firm(), scenarios=pl.read_csv(file), shock="firm:0.25")
    assert by(on_top.scenarios, "scenario", "risk_bank") == pytest.approx({"mild": 0.5, "severe": 0.75})


def test_gains_without_limit_give_no_figures():
    result = knockon.stress(banks({"a": 1, "b": 1}, ("a", "b", 2), ("b", "a", 2)), shock="a:-0.1")
    assert result.scenarios.select("status", "systemic_risk", "loss", "defaults").row(0) == (
        "diverged",
        None,
        None,
        None,
    )
    assert result.agents["stress"].to_list() == [None, None]
    assert "without limit" in result.findings[-2]


@pytest.mark.parametrize("rounds", [1000, 1001])  # after an odd number, nobody is ahead
def test_a_swing_that_never_settles_is_reported_as_stopped(monkeypatch, rounds):
    monkeypatch.setattr("knockon.engine.one.path.MOST_ROUNDS", rounds)
    result = knockon.stress(banks({"a": 1, "b": 1}, ("a", "b", 1), ("b", "a", 1)), shock=["a:-0.1", "b:0.1"])
    assert result.scenarios["status"].item() == "stopped"
    assert any("not a limit" in warning for warning in result.warnings)


def test_an_agent_missing_at_one_date_is_a_warning():
    system = knockon.System({"date": ["2020Q1", "2020Q2", "2020Q2"], "id": ["a", "a", "b"], "equity": [1, 1, 1]})
    result = knockon.stress(system, default="b")
    assert result.scenarios["direct"].to_list() == [0, 0.5]
    assert 'At 2020-03-31: "b" matches nobody.' in result.warnings


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "No shock is given"),
        ({"shock": "firm"}, "not WHO:SHARE"),
        ({"shock": "firm:30"}, "at most 1"),
        ({"shock": "firm:nan"}, "not WHO:SHARE"),
        ({"default": "frim"}, 'matches nobody. Did you mean "firm"'),
        ({"shock": "firm:-0.1", "model": "default-cascade"}, "is a gain"),
    ],
)
def test_bad_shocks(options, message):
    with pytest.raises(knockon.OptionError, match=message):
        knockon.stress(bank_and_firm(), **options)


def test_a_long_table_of_agents_is_the_same_in_parts(small_economy, monkeypatch):
    options = {"shock": "layer=firm:0.3", "preset": "supervisory"}
    whole = knockon.stress(small_economy, **options)
    monkeypatch.setattr("knockon.scenarios.in_full._ROWS_AT_ONCE", 9)
    for name, table in knockon.stress(small_economy, **options).tables.items():
        assert_frame_equal(table, whole.tables[name], rel_tol=1e-12)
