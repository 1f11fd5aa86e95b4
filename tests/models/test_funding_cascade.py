import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import knockon
from tests import reference
from tests.support import Case, banks, by, seeds

MODEL = {"model": "funding-cascade"}


def with_liquidity(seed):
    case, random = Case.draw(seed, strength=0.7), np.random.default_rng(seed)
    for agent in case.agents:
        figures = {
            "liquidity_surplus": random.uniform(0, 0.6),
            "saleable_assets": random.uniform(0, 2),
            "haircut": random.uniform(0, 0.9),
        }
        agent |= {name: None if random.random() < 0.2 else figure for name, figure in figures.items()}
    for row in case.exposures:
        row["short_term"] = row["amount"] * random.random()
    return case


def plainly(case, shock, alpha, rounds):
    lent = np.zeros((len(shock), len(shock)))
    for row in case.exposures:
        lent[case.ids.index(row["debtor"]), case.ids.index(row["creditor"])] += row["short_term"]
    usual = {"buffer": None, "liquidity_surplus": 0, "haircut": 0.5, "saleable_assets": np.inf}
    columns = [np.array([usual[name] if row[name] is None else row[name] for row in case.agents]) for name in usual]
    matrix = case.matrix("debtrank", recovery=0.2)
    loss, failed = reference.funding_cascade(matrix, (alpha or 0.35) * lent, shock, *columns, rounds)
    return loss, np.minimum(loss / case.column("buffer"), 1 - shock), failed


@pytest.mark.slow
@given(seeds, st.sampled_from([None, 0.9]), st.sampled_from([None, 1, 2]))
def test_rank_and_stress_follow_the_plain_rule(seed, alpha, rounds):
    case, options = with_liquidity(seed), {**MODEL, "alpha": alpha, "rounds": rounds, "recovery": 0.2}
    ranked = knockon.rank(case.system, **options)
    table = {"scenario": case.ids, "who": case.ids, "stress": 1.0}
    stressed, hazard = knockon.stress(case.system, scenarios=table, **options), np.zeros(len(case.ids))
    for id, shock in zip(case.ids, np.eye(len(case.ids)), strict=True):
        loss, added, failed = plainly(case, shock, alpha, rounds)
        _, later, fail_later = plainly(case, shock, alpha, rounds and rounds + 1)
        expected = {
            "systemic_risk": case.weights @ added,
            "first_round": case.weights @ plainly(case, shock, alpha, 1)[1],
            "gross_loss": loss.sum(),
            "defaults": failed.sum() - 1,
            "status": "stopped" if (later > added + 1e-11).any() or (fail_later > failed).any() else "converged",
        }
        for result in (ranked, stressed):
            assert result.scenarios.filter(scenario=id).select(*expected).row(0, named=True) == pytest.approx(expected)
        agents = stressed.agents.filter(scenario=id)
        causes = np.where(shock + added >= reference.AT_DEFAULT, "insolvent", np.where(failed, "illiquid", None))
        assert (agents["cause"].to_list(), agents["defaulted"].to_list()) == (list(causes), list(failed))
        np.testing.assert_allclose(agents["gross_loss"], loss, atol=1e-9)
        assert stressed.channels.filter(scenario=id)["risk"].sum() == pytest.approx(expected["systemic_risk"])
        hazard += failed & (shock == 0)
    assert by(ranked.banks, "id", "hazard").items() <= dict(zip(case.ids, hazard, strict=True)).items()


def chain(**columns):
    """a lends b 100 and b owes c 12. If a fails, b must find 35."""
    return banks({"a": 10, "b": 50, "c": 10}, ("a", "b", 100), ("c", "b", 12), **columns)


def test_a_bank_fails_for_want_of_cash_alone_and_brings_down_another():
    result = knockon.stress(chain(liquidity_surplus=[0, 15, 0], saleable_assets=[None, 30, None]), default="a", **MODEL)
    assert result.agents.select("stress", "cause", "default_round").rows() == [
        (1, "insolvent", 0),
        (0.3, "illiquid", 1),
        (1, "insolvent", 2),
    ]
    assert by(result.channels, "channel", "loss") == pytest.approx({"interbank default": 10, "sales for cash": 15})
    assert "For 1 bank (b), the cause is want of cash alone." in " ".join(result.findings)


@pytest.mark.parametrize("unit", [1, 0.1, 1e-3 / 3, 7e8])
def test_just_enough_to_sell_is_enough(unit):
    system = chain(liquidity_surplus=[0, 14 * unit, 0], saleable_assets=[0, 30 * unit, 0])
    scaled = knockon.System(
        system.agents.with_columns(pl.col("buffer") * unit), system.exposures.with_columns(pl.col("amount") * unit)
    )
    assert knockon.stress(scaled, default="a", haircut=0.3, **MODEL).agents["cause"].to_list() == [
        "insolvent",
        None,
        None,
    ]


def test_bad_liquidity_figures_name_their_row():
    for columns, options, message in (
        ({"haircut": [0.1, 50, 0.1]}, MODEL, "row 2: haircut 50 is above 1"),
        ({"saleable_assets": [1, 1, -1]}, MODEL, "row 3: saleable_assets -1 is negative"),
        ({}, {**MODEL, "haircut": 1}, 'row 2: id "b" has a haircut of 1 and no saleable_assets'),
        ({}, {"haircut": 0.2}, "--haircut is for a run, or for the model funding-cascade"),
    ):
        assert knockon.rank(chain(**columns)).scenarios.height == 3
        with pytest.raises(knockon.KnockonError, match=message):
            knockon.rank(chain(**columns), **options)


def test_a_group_has_its_members_liquidity():
    merged = chain(
        group=["g", "g", None], liquidity_surplus=["1", "2", "NA"], saleable_assets=["x", "y", "z"]
    ).consolidate()
    assert merged.agents.select("liquidity_surplus", "saleable_assets").rows() == [(3, "y"), (None, "z")]
