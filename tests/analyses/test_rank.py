import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal
from scipy import sparse

import knockon
from knockon.support import memory
from tests import reference
from tests.support import Case, banks, by, seeds

LAYERS = st.sampled_from([("bank",), ("bank", "firm"), ("bank", "firm", "fund")])


@pytest.mark.parametrize("model", reference.RULES)
@given(seeds, LAYERS, st.sampled_from([0.1, 0.8]), st.sampled_from([0.0, 0.4]), st.sampled_from([None, 2]))
def test_every_column_matches_the_plain_model(model, seed, layers, strength, recovery, rounds):
    case = Case.draw(seed, layers, strength)
    matrix, rule = case.matrix(model, recovery=recovery), reference.RULES[model]
    table = knockon.rank(case.system, model=model, recovery=recovery, rounds=rounds).scenarios
    assert table["systemic_risk"].is_sorted(descending=True)
    for row in table.rows(named=True):
        shock = 1.0 * (case.column("id") == row["scenario"])
        added = rule(matrix, shock, rounds)
        expected = {
            "direct": case.weights @ shock,
            "systemic_risk": case.weights @ added,
            "total": case.weights @ (shock + added),
            "first_round": case.weights @ rule(matrix, shock, 1),
            "loss": case.column("buffer") @ added,
            "defaults": reference.new_defaults(shock, added),
            **{f"risk_{layer}": case.weights @ (added * (case.column("layer") == layer)) for layer in layers},
        }
        assert {name: row[name] for name in expected} == pytest.approx(expected, abs=1e-9)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("model", reference.RULES)
@given(seeds, st.sampled_from([0.1, 0.8]), st.sampled_from([1, 0.3]), st.sampled_from([None, "sector"]))
def test_harm_done_and_harm_taken(model, seed, strength, level, column):
    case = Case.draw(seed, strength=strength)
    result = knockon.rank(case.system, model=model, level=level, by=column)
    names, buffer, is_bank = sorted(result.scenarios["scenario"]), case.column("buffer"), case.column("layer") == "bank"
    shocked = np.array([case.column(column or "id") == name for name in names])
    added = np.array([reference.RULES[model](case.matrix(model), level * row) for row in shocked])
    index = {
        name: 100 * (buffer @ (row * others)) / (buffer @ others) if others.any() else None
        for name, row, others in zip(names, added, is_bank & ~shocked, strict=True)
    }
    assert by(result.scenarios, "scenario", "contagion_index") == pytest.approx(index, abs=1e-7)
    assert by(result.scenarios, "scenario", "systemic_risk") == pytest.approx(
        dict(zip(names, added @ case.weights, strict=True))
    )
    assert sorted(result.banks["id"]) == list(case.column("id")[is_bank])
    for bank in result.banks.rows(named=True):
        own = case.ids.index(bank["id"])
        taken = {name: row[own] for name, row, hit in zip(names, added, shocked, strict=True) if not hit[own]}
        worst = [name for name, stress in taken.items() if 0 < stress >= max(taken.values()) * (1 - 1e-9)]
        mean = 100 * np.mean(list(taken.values())) if taken else None
        assert bank["vulnerability_index"] == pytest.approx(mean, abs=1e-7)
        assert bank["hazard"] == sum(stress >= reference.AT_DEFAULT for stress in taken.values())
        assert bank["worst_scenario"] == min(worst, default=None)


def test_a_tie_for_the_worst_scenario_goes_by_id_whatever_the_order_of_rows():
    result = knockon.rank(banks({"z": 1, "y": 1, "a": 1}, ("a", "z", 2), ("a", "y", 3)))
    assert result.banks.row(0)[1:] == ("a", 100, 2, "y", 1, 2)
    assert result.findings[-2] == (
        "The most vulnerable bank is a: it loses 100% of its buffer on average over the 2 scenarios that do not shock "
        "it. a is brought down most often, in 2 scenarios."
    )


def test_a_level_under_clearing_is_a_loss_and_not_a_refusal_to_pay():
    system = banks({"a": 1, "b": 1}, ("a", "b", 5), total_assets=[10, 10])
    result = knockon.rank(system, model="clearing", level=0.5)
    assert (result.scenarios["loss"].to_list(), result.channels["loss"].sum()) == ([0, 0], 0)
    assert result.findings == ["No loss of 50% spreads any stress under this model."]
    with pytest.raises(knockon.OptionError, match="--level is 30"):
        knockon.rank(system, level=30)


@given(seeds)
def test_groups_and_receivers(seed):
    case = Case.draw(seed)
    result = knockon.rank(case.system, by="sector", receivers="sector")
    assert set(result.scenarios["scenario"]) == set(case.column("sector"))
    for row in result.receivers.rows(named=True):
        added = reference.differential(case.matrix(), 1.0 * (case.column("sector") == row["scenario"]))
        cell = (case.column("sector") == row["receiver"]) & (case.column("layer") == row["layer"])
        assert row["risk"] == pytest.approx(case.weights @ (added * cell), abs=1e-9)
    totals = result.receivers.group_by("scenario").agg(pl.col("risk").sum())
    assert by(totals, "scenario", "risk") == pytest.approx(by(result.scenarios, "scenario", "systemic_risk"))


def test_blank_groups_form_no_scenario_but_still_receive(small_economy):
    result = knockon.rank(small_economy, by="sector", receivers="control", date="last")
    assert result.scenarios.height == 4
    assert result.receivers.filter(layer="firm")["receiver"].to_list() == [None] * 4
    assert result.receivers.group_by("scenario", "layer").agg(pl.col("share").sum())[
        "share"
    ].to_list() == pytest.approx([1] * 8)


def test_only_narrows_the_scenarios_not_the_system(small_economy):
    whole = knockon.rank(small_economy).scenarios
    some = knockon.rank(small_economy, only=["control=foreign", "F07"]).scenarios
    foreign = small_economy.agents.filter(control="foreign")["id"].to_list()
    assert_frame_equal(some, whole.filter(pl.col("scenario").is_in([*foreign, "F07"])))


@pytest.mark.parametrize("radius", [0.999, 1.001, 1.6])
def test_row_order_currency_and_threads_change_nothing(radius):
    system = knockon.generate(banks=30, firms=4000, dates=1, firm_links=0.2, radius=radius)

    def figures(agents, exposures, threads):
        table = knockon.rank(knockon.System(agents, exposures), threads=threads).scenarios
        return table.sort("scenario").select("systemic_risk", "risk_bank", "first_round", "defaults").to_numpy()

    first = figures(system.agents, system.exposures, 1)
    shuffled = [table.sample(fraction=1, shuffle=True, seed=1) for table in (system.agents, system.exposures)]
    rescaled = [table.with_columns(pl.col(pl.Float64) * 1e6 / 7) for table in (system.agents, system.exposures)]
    np.testing.assert_array_equal(figures(system.agents, system.exposures, 3), first)
    np.testing.assert_allclose(figures(*shuffled, 2), first, rtol=0, atol=1e-9)
    np.testing.assert_allclose(figures(*rescaled, 2), first, rtol=0, atol=1e-9)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("options", [{"deposits": 0.6}, {"deposits": 0.6, "radius": 1.7}, {"firm_links": 3}])
@pytest.mark.parametrize("buffer", [None, "firm=equity"])
def test_a_register_matches_plain_iteration(options, buffer):
    """Large enough to take the structured solvers unforced. With equity as their buffer, many firms default."""
    system = knockon.generate(banks=20, firms=3500, dates=1, **options)
    scale = 3 if buffer else 1
    table = knockon.rank(system, buffer=buffer, buffer_scale=scale).scenarios
    agents = system.agents.with_columns(
        value="total_assets",
        buffer=scale * pl.coalesce(pl.col("capital") - 0.08 * pl.col("rwa"), "equity" if buffer else "total_assets"),
    )
    case = Case(agents.rows(named=True), system.exposures.rows(named=True))
    matrix, weights = sparse.csr_array(case.matrix()), case.weights
    for row in pl.concat([table.head(6), table.sample(8, seed=0), table.top_k(3, by="defaults")]).rows(named=True):
        shock = 1.0 * (case.column("id") == row["scenario"])
        added = reference.differential(matrix, shock)
        assert abs(row["systemic_risk"] - weights @ added) <= min(1e-9, 1e-6 * weights @ added)
        assert row["defaults"] == reference.new_defaults(shock, added)


def test_ties_go_by_id():
    system = banks({"c": 1, "a": 1, "d": 1, "b": 1}, ("a", "d", 0.5))
    assert knockon.rank(system).scenarios["scenario"].to_list() == ["d", "a", "b", "c"]


def test_an_unstable_system_says_so_first_and_names_its_drivers():
    system = banks({"a": 1, "b": 1, "c": 1, "d": 1}, ("a", "b", 2), ("b", "a", 0.8), ("a", "c", 1e-9))
    result = knockon.rank(system)
    assert result.scenarios["systemic_risk"].to_list() == pytest.approx([0.45, 0.25, 0.2, 0])
    for words in ("unstable", "nearly tie", "a (50%) and b (50%)", "--rounds", "--recovery", "first_round"):
        assert words in result.findings[0]
    assert repr(result).startswith("The system is unstable")
    assert "unstable" not in repr(knockon.rank(system, model="default-cascade"))


def test_a_job_too_large_for_memory_is_refused_with_an_estimate(economy, monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 1e8)
    with pytest.raises(knockon.TooLargeError, match=r"needs about 0\.3\d GB.*0\.10 GB is free.*--only"):
        knockon.rank(economy, receivers="id")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "sectr"}, 'no column "sectr". Did you mean "sector"'),
        ({"only": "B999"}, '--only "B999" matches nobody'),
        ({"only": "sector=Agricultur"}, 'Did you mean "Agriculture"'),
        ({"only": "Synthetic bank 01"}, 'name of "B01"'),
        ({"only": "F01", "layers": "bank"}, "only agents that are left out"),
        ({"by": "sector", "layers": "bank"}, "blank for every agent"),
        ({"date": "2020-01-01"}, "not among the data's dates"),
        ({"threads": 0}, "--threads is 0"),
        ({"recovry": 0.4}, 'Did you mean "recovery"'),
    ],
)
def test_bad_options(small_economy, options, message):
    with pytest.raises(knockon.OptionError, match=message):
        knockon.rank(small_economy, **options)


def test_the_library_prints_nothing(small_economy, capfd):
    knockon.rank(small_economy)
    assert capfd.readouterr() == ("", "")
