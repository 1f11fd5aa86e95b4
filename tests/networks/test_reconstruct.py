import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

import knockon
from knockon.networks import fitting
from knockon.results.result import record_of
from tests.support import by, seeds

METHODS = ["max-entropy", "min-density", "fitness"]


def totals(claims, debts, exposures=None):
    ids = [f"b{row:03}" for row in range(len(claims))]
    return knockon.System(
        {"id": ids, "equity": [1.0] * len(ids), "interbank_claims": claims, "interbank_debts": debts}, exposures
    )


def owed(system):
    return system.to_matrix(rows="creditor")[0].toarray()


def test_max_entropy_matches_the_r_package(shared):
    folder = shared / "expected" / "sixty-banks"
    true = knockon.load(folder)
    agents = true.agents.with_columns(interbank_claims=owed(true).sum(axis=1), interbank_debts=owed(true).sum(axis=0))
    expected = knockon.System(true.agents, pl.read_csv(folder / "max-entropy.csv"))
    np.testing.assert_allclose(owed(knockon.reconstruct(knockon.System(agents))), owed(expected), rtol=0, atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
@given(seeds, st.integers(2, 30), st.sampled_from([0.1, 0.5]))
def test_totals_are_met_with_no_self_loans_whatever_the_order(method, seed, size, density):
    random = np.random.default_rng(seed)
    true = (random.random((size, size)) < density) * random.lognormal(0, 2, (size, size)) * (1 - np.eye(size))
    system = totals(true.sum(axis=1), true.sum(axis=0))
    estimate = knockon.reconstruct(system, method=method, seed=seed)
    np.testing.assert_allclose(owed(estimate).sum(axis=1), true.sum(axis=1), rtol=1e-8)
    np.testing.assert_allclose(owed(estimate).sum(axis=0), true.sum(axis=0), rtol=1e-8)
    assert (estimate.agents.height, len(estimate.warnings)) == (size, 1)
    assert not any("self-loan" in note for note in estimate.notes)
    assert method != "min-density" or estimate.exposures.height <= 2 * size
    assert_frame_equal(
        knockon.reconstruct(knockon.System(system.agents.reverse()), method=method, seed=seed).exposures,
        estimate.exposures,
    )


@pytest.mark.parametrize("method", METHODS)
def test_known_exposures_stay_fixed(method):
    known = {"creditor": ["b000", "b001"], "debtor": ["b001", "b002"], "amount": [3, 0]}
    matrix = owed(knockon.reconstruct(totals([5, 4, 3, 2], [2, 5, 3, 4], known), method=method))
    assert (matrix[0, 1], matrix[1, 2]) == (3, 0)
    np.testing.assert_allclose([matrix.sum(axis=1), matrix.sum(axis=0)], [[5, 4, 3, 2], [2, 5, 3, 4]], rtol=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_totals_that_known_exposures_put_out_of_reach_are_told(method):
    known = {"creditor": ["b000"], "debtor": ["b001"], "amount": [1]}
    estimate = knockon.reconstruct(totals([4, 0, 0], [0, 3, 1], known), method=method)
    assert any("The estimate misses" in warning for warning in estimate.warnings)


def test_fitness_draws_the_density_asked_for():
    sizes = np.random.default_rng(0).lognormal(0, 1, 125)
    assert knockon.reconstruct(totals(sizes, sizes), method="fitness", density=0.2).exposures.height == pytest.approx(
        0.2 * 125 * 124, rel=0.06
    )
    assert knockon.reconstruct(totals(sizes, sizes), method="min-density").exposures.height <= 250


def test_totals_that_differ():
    assert "multiplied by" in knockon.reconstruct(totals([1, 1, 1.001], [1, 1, 1])).notes[0]
    system = totals([4, 4, 4, None], [1, 1, 1, 0])
    with pytest.raises(knockon.OptionError, match="add up to 12 and interbank_debts to 3"):
        knockon.reconstruct(system)
    for balance, total in (("scale-claims", 3), ("scale-debts", 12), ("rest-of-world", 12)):
        estimate = knockon.reconstruct(system, balance=balance)
        assert estimate.exposures["amount"].sum() == pytest.approx(total)
        assert "interbank_claims is blank for 1 agent" in estimate.warnings[0]
    assert estimate.exposures.filter(debtor="REST")["amount"].sum() == pytest.approx(9)
    assert knockon.rank(estimate).scenarios["scenario"][0] == "REST"
    with pytest.raises(knockon.DataError, match='"b000" has claims of 10, but all others together owe only 2'):
        knockon.reconstruct(totals([10, 1, 1], [10, 1, 1]))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("singly", [10, 10_000])
def test_loans_to_firms_by_date_saved_and_read_back(small_economy, tmp_path, monkeypatch, method, singly):
    monkeypatch.setattr(fitting, "_MOST_DRAWN_SINGLY", singly)
    loans = small_economy.exposures.filter(pl.col("debtor").str.starts_with("F"))
    agents = small_economy.agents
    for side, column in (("creditor", "loans_to_firms"), ("debtor", "loans_from_banks")):
        agents = agents.join(
            loans.group_by("date", id=side).agg(pl.col("amount").sum().alias(column)), on=["date", "id"], how="left"
        )
    knockon.reconstruct(knockon.System(agents), method=method, seed=3).save(tmp_path)
    back = knockon.load(tmp_path)
    borrowed = (
        back.exposures.filter(pl.col("debtor").str.starts_with("F"), date=back.dates[0])
        .group_by("debtor")
        .agg(pl.col("amount").sum())
    )
    assert by(borrowed, "debtor", "amount") == pytest.approx(
        by(agents.filter(layer="firm", date=back.dates[0]), "id", "loans_from_banks")
    )
    assert record_of(knockon.rank(back, by="sector")).data_made_by["options"] == {
        "method": method,
        "balance": None,
        "density": 0.1,
        "seed": 3,
    }
    assert knockon.reconstruct(back, method=method, seed=3).exposures.height == back.exposures.height


def test_bands_summarise_the_samples_and_depend_on_the_seed_alone(small_economy):
    system = knockon.System(small_economy.agents.filter(layer="bank"))
    options = {"samples": 20, "method": "min-density", "date": "last"}
    result = knockon.rank(system, threads=1, **options)
    assert_frame_equal(knockon.rank(system, threads=3, **options).scenarios, result.scenarios, check_exact=True)
    assert not knockon.rank(system, seed=1, **options).scenarios.equals(result.scenarios)
    top = result.scenarios.row(0, named=True)
    risks = result.samples.filter(scenario=top["scenario"])["systemic_risk"].to_numpy()
    assert (top["systemic_risk"], top["q95"], top["expected_shortfall"]) == pytest.approx(
        (risks.mean(), np.quantile(risks, 0.95), risks.max())
    )
    stressed = knockon.stress(system, default=top["scenario"], **options)
    assert stressed.scenarios["q50"].item() == pytest.approx(top["q50"])
    chances = by(stressed.agents.filter(pl.col("default_chance") > 0, initial=0), "id", "default_chance")
    assert chances == by(result.agents.filter(scenario=top["scenario"]), "id", "default_chance")
    assert sum(chances.values()) == pytest.approx(top["defaults"])
    assert top["defaults"] > 0


def test_bands_draw_the_amounts_where_every_link_is_certain():
    """The true amounts are drawn as the method assumes, so nine bands in ten should hold the truth."""
    random, held = np.random.default_rng(0), []
    for seed in range(4):
        true = random.exponential(0.05, (12, 12)) * (1 - np.eye(12))
        debtor, creditor = np.nonzero(true.T)
        hidden = totals(true.sum(axis=1), true.sum(axis=0))
        ids = hidden.agents["id"]
        links = {"creditor": ids[creditor], "debtor": ids[debtor], "amount": true[creditor, debtor]}
        truth = knockon.rank(knockon.System(hidden.agents, links)).scenarios.select("scenario", truth="systemic_risk")
        bands = knockon.rank(hidden, samples=40, density=1, seed=seed).scenarios.join(truth, on="scenario")
        held += bands.select(pl.col("truth").is_between("q05", "q95")).to_series().to_list()
    assert np.mean(held) > 0.7


@pytest.mark.parametrize(
    ("options", "collapses"),
    [({}, True), ({"preset": "supervisory"}, False), ({"model": "debtrank-original"}, False), ({"rounds": 2}, False)],
)
def test_bands_tell_of_a_collapse_only_where_the_smallest_shock_starts_one(options, collapses):
    result = knockon.stress(totals([5] * 3, [5] * 3), loss="b000:1e-6", samples=3, density=1, **options)
    assert not result.networks["stable"].any()
    assert (result.scenarios["defaults"].item() > 0) == collapses
    assert ("collapse" in " ".join(result.findings)) == collapses


def test_reconstruct_draws_no_amounts():
    system = totals([5, 4, 3, 2], [2, 5, 3, 4])
    first, second = (owed(knockon.reconstruct(system, method="fitness", density=1, seed=seed)) for seed in (1, 2))
    np.testing.assert_allclose([first, second], [owed(knockon.reconstruct(system))] * 2, rtol=1e-6)


def test_brazils_banks_rank_with_bands_from_the_raw_files(brazil):
    result = knockon.rank(brazil, samples=4, balance="scale-claims", date="2015")
    assert result.scenarios.height == 134
    assert (result.scenarios["q05"] <= result.scenarios["q95"]).all()
    assert not any("misses" in warning for warning in result.warnings)


def test_bands_for_groups(small_economy):
    result = knockon.rank(small_economy, by="sector", samples=2, balance="scale-claims", date="last")
    assert set(result.scenarios["scenario"]) == set(small_economy.agents["sector"].drop_nulls())
    assert result.agents.columns[:3] == ["date", "scenario", "id"]
