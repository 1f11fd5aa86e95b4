"""Capital ratios: their figures, and their sentences."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import knockon
from tests import reference
from tests.support import Case, by, seeds

FLOORS = {"floor": [0.1, 0.045, 0.3]}
WITH_A_FIRM = {"layer": ["bank", "firm", "bank"], "total_assets": 60}
NO_RWA = {"rwa": None, "total_assets": [700, 100, 100]}


@given(seeds, st.sampled_from([0.2, 0.9]))
def test_ratios_follow_their_definitions(seed, strength):
    case, random = Case.draw(seed, strength=strength), np.random.default_rng(seed)
    size, is_bank = len(case.ids), case.column("layer") == "bank"
    rwa, floor, direct = random.uniform(50, 150, size), random.uniform(0.03, 0.12, size), random.lognormal(0, 1.2, size)
    capital = case.column("buffer") + floor * rwa * random.uniform(0.5, 1.2, size)
    system = knockon.System(
        case.system.agents.with_columns(capital=capital, rwa=rwa, floor=floor), case.system.exposures
    )
    result = knockon.stress(system, loss=dict(zip(case.ids, direct, strict=True)), minimum_ratio="floor")
    start = np.minimum(direct / case.column("buffer"), 1)
    gross = case.column("buffer") * (case.matrix() @ (start + reference.differential(case.matrix(), start)))
    id, levels = case.column("id"), np.array([capital, capital - direct, capital - direct - gross])
    names = ["ratio_before", "ratio_direct", "ratio_after"]
    np.testing.assert_allclose(result.agents.select(names), (levels / rwa).T, atol=1e-9)
    loans = sum(row["amount"] * np.outer(id == row["creditor"], id == row["debtor"]) for row in case.exposures)
    on_loans = loans @ (start * ~is_bank)
    split = result.agents.select("scenario_loss", "contagion_loss", "ratio_scenario")
    np.testing.assert_allclose(
        split, np.transpose([direct + on_loans, gross - on_loans, (levels[1] - on_loans) / rwa]), atol=1e-8
    )
    below, own = levels - np.outer([0, 1, 0], on_loans) <= floor * rwa, result.agents.filter(layer="bank")
    breach = np.where(below[2], np.array(["before", "shock", "contagion"])[below.argmax(axis=0)], None)[is_bank]
    shortfall = np.maximum(floor * rwa - levels, 0)[:, is_bank]
    assert own["breach"].to_list() == list(breach)
    np.testing.assert_allclose(own["shortfall"], shortfall[2], atol=1e-8)
    whole, row = levels[:, is_bank].sum(axis=1) / rwa[is_bank].sum(), result.ratios.row(0, named=True)
    assert [row[name] for name in names] == pytest.approx(whole)
    assert (row["shortfall_direct"], row["shortfall"]) == pytest.approx(shortfall[1:].sum(axis=1), abs=1e-8)
    assert row["breaches_contagion"] == list(breach).count("contagion")
    assert result.waterfall["ratio"].gather([0, -1]).to_list() == pytest.approx(whole[1:])
    assert result.waterfall["scenario_loss"].sum() == pytest.approx(row["scenario_loss"])
    assert (row["scenario_loss"], row["contagion_loss"]) == pytest.approx(split.filter(is_bank).sum().row(0)[:2])
    assert result.waterfall["fall"].sum() == pytest.approx(whole[0] - whole[2])


def system(**columns):
    """b has lent a 30, and c has lent b 4."""
    agents = {"id": ["a", "b", "c"], "capital": [18, 18, 28], "rwa": 100, **columns}
    return knockon.System(agents, {"creditor": ["b", "c"], "debtor": ["a", "b"], "amount": [30, 4]})


def said(result):
    return [sentence for sentence in result.findings if "minimum" in sentence or "capital ratio" in sentence]


def test_those_who_breach_only_through_contagion_are_named_with_their_shortfall():
    result = knockon.stress(system(), loss="a:5", unit="EUR")
    assert said(result) == [
        "The capital ratio of banks (capital over risk-weighted assets) is 21.33% before the shock, 19.67% after it, "
        "and 13.33% after contagion. So contagion takes 6.33 percentage points. That is 19.00 EUR, since a ratio also "
        "counts losses past the buffer.",
        "The minimum is taken to be Basel's 8%; --minimum-ratio sets another. Of 3 banks, 1 breaches it, only through "
        "contagion. In all, 5.000 EUR of capital is missing, against none without contagion. "
        "Only through contagion: b (short by 5.000 EUR).",
    ]


@pytest.mark.parametrize(
    ("columns", "options", "words"),
    [
        ({}, {"loss": "c:1"}, "and 21.00% after it. Contagion does not change it."),
        ({}, {"loss": "c:1"}, "No bank breaches it in the end. a comes nearest (tied with 1 other), at 18.00%."),
        ({}, {"loss": "c:20"}, "1 breaches it, through the shock. None breaches it only through contagion."),
        ({}, {"default": "c"}, "No other bank breaches it in the end."),
        ({}, {"default": "all"}, "Of 3 banks, 3 breach it, through the shock."),
        ({}, {"loss": "all:50"}, "3 breach it, through the shock. In all, 144.0 of capital is missing, against 110.0"),
        ({}, {"shock": "a:-0.1"}, "So contagion gives 1.40 percentage points."),
        ({}, {"default": "a", "recovery": 2 / 3}, "through contagion. Only through contagion: b (just at it)."),
        (FLOORS, {"loss": "a:1", "minimum_ratio": "floor"}, "cover 2, and leave out 1 bank with no buffer or no ratio"),
        (FLOORS, {"loss": "a:1", "minimum_ratio": "floor"}, "Each has its own minimum, from 4.5% to 30%."),
        (
            {},
            {"loss": "a:1", "minimum_ratio": 0.2, "insolvent": "fail"},
            "leave out 2 banks with no buffer or no ratio",
        ),
        (WITH_A_FIRM, {"shock": "b:0.1"}, "Withdrawn funding, which this model counts as a loss, takes"),
        (NO_RWA, {"loss": "c:1"}, "Basel's 3%; --minimum-ratio sets another. Of 3 banks, 1 breaches it, before the"),
    ],
)
def test_the_words_at_the_extremes(columns, options, words):
    assert words in " ".join(said(knockon.stress(system(**columns), **options)))


def test_data_with_no_ratio_says_nothing_of_it():
    result = knockon.stress(system(rwa=None), loss="a:1")
    assert (result.ratios, result.waterfall, said(result), result.agents["ratio_after"].count()) == (None, None, [], 0)


def test_a_rate_move_has_ratios_too(small_economy):
    result = knockon.rates(small_economy, shift="+300bp", date="last")
    banks = small_economy.agents.filter(pl.col("date") == small_economy.dates[-1], layer="bank")
    gains = by(result.repricing, "id", "gain")
    assert result.ratios["ratio_direct"].item() == pytest.approx(
        (banks["capital"].sum() + sum(gains.values())) / banks["rwa"].sum()
    )
