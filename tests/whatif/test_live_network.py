"""The quick answers of the live page, against `stress` and `rank`."""

import numpy as np
import polars as pl
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

import knockon
from knockon.models.catalogue import MODELS
from knockon.support.options import ShockKeys
from knockon.support.workers import Workers
from knockon.system.directory import Directory
from knockon.whatif import live_network, one_agent
from knockon.whatif.diagram import diagram_of
from knockon.whatif.live_network import LiveNetwork
from tests.profiles import cases
from tests.supply_chains import Chains
from tests.support import Case, assert_exact, seeds


def random_system(seed, strength):
    case = Case.draw(seed, strength=strength)
    agents = pl.DataFrame(case.agents).with_columns(equity=pl.col("buffer") * 1.5, total_assets=900, lcr=0.8)
    # The last has no buffer left, which matters if it is told to fail.
    agents = agents.with_columns(buffer=pl.when(id=case.ids[-1]).then(0).otherwise("buffer"))
    return case, knockon.System(agents, pl.DataFrame(case.exposures))


def assert_same_agents(answer, plain, midway=False):
    expected = plain.agents.filter(pl.col("id").is_in(answer.agents["id"].implode())).select(answer.agents.columns)
    assert_frame_equal(answer.agents, expected, rel_tol=1e-6, abs_tol=1e-8)
    for name in ("ratios", "other_ratios", "weak_banks"):
        own, table = getattr(answer, name), getattr(plain, name)
        if own is None or (midway and answer.weak_banks is not None):  # which have all their loss in the first round
            assert table is None or midway
        else:
            assert_frame_equal(own.drop("scenario"), table.drop("date", "scenario"), rel_tol=1e-6)


def for_every_model(test):
    for seed, model in enumerate(MODELS):
        test = example(seed, 1.0, {"model": model})(test)
    return example(1, 1.0, {"preset": "supervisory"})(example(4, 3.0, {"preset": "supervisory"})(test))


@cases(8)
@for_every_model
@given(seeds, st.sampled_from([0.3, 3.0]), st.sampled_from([{}, {"insolvent": "fail"}, {"rounds": 2}]))
def test_an_answer_is_what_stress_gives(seed, strength, options):
    case, system = random_system(seed, strength)
    shock = ShockKeys(
        default=case.ids[seed % 3], shock=f"sector={case.agents[0]['sector']}:0.3", loss=f"{case.ids[2]}:9"
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(live_network, "ALL_WATCHED", 0 if seed % 2 else 100)
        patch.setattr(live_network, "_OTHERS_WATCHED", 1)
        live = LiveNetwork.of(system, options, None, None)
    answer, plain = live.answer(shock, Workers()), knockon.stress(system, **shock, **options)
    row = plain.scenarios.row(0, named=True)
    assert_exact(
        [answer.systemic_risk, *answer.losses / 100],
        [row["systemic_risk"], row["loss_bank"] / 100, row["loss_firm"] / 100],
    )
    assert (answer.direct_defaults, answer.defaults) == (row["direct_defaults"], row["defaults"])
    assert answer.is_limit == (row["status"] == "converged")
    assert_same_agents(answer, plain)

    diagram, stress = diagram_of(live, answer), dict(plain.agents.select("id", "stress").rows())
    np.testing.assert_allclose(diagram.agents["stress"], [stress[id] for id in diagram.agents["id"]], atol=1e-8)
    rows = [one_agent.find_agent(live.network, id) for id in diagram.agents["id"]]
    for source, target, at_stake in diagram.links:
        assert at_stake == live.network.vulnerability[rows[target], rows[source]] > 0

    rounds = dict(live.rounds(shock, Workers()))
    listed = [(number, each.defaults, pytest.approx(each.systemic_risk)) for number, each in rounds.items()]
    assert plain.rounds.select("round", "defaults", "systemic_risk").rows() == listed
    number = min(max(rounds), 2)
    if options.get("model") == "clearing":  # which cannot be cut short, and lists its end
        number = max(rounds)
    elif plain.options["insolvent"] == "fail":  # whose baseline would be cut short too
        return
    elif number:
        plain = knockon.stress(system, **shock, **options | {"rounds": number})
    assert_same_agents(rounds[number], plain, midway=True)


def test_an_answer_with_fire_sales(small_economy):
    live, shock = LiveNetwork.of(small_economy, {"fire_sales": True}, None, None), ShockKeys(default="B01")
    plain = knockon.stress(small_economy, default="B01", fire_sales=True, date="last")
    assert_same_agents(live.answer(shock, Workers()), plain)
    *_, (_, last) = live.rounds(shock, Workers())
    np.testing.assert_allclose(last.agents["gross_loss"].sum(), plain.agents["gross_loss"].sum(), rtol=1e-3)


@pytest.mark.slow
@given(seeds, st.booleans(), st.booleans(), st.sampled_from(["papers", "supervisory"]))
def test_an_answer_along_supply_chains(seed, halts, irreplaceable, preset):
    system, shock = Chains.draw(seed).system, ShockKeys(stop="F00:0.7", default="F01")
    options = {"halt_defaulted": halts, "irreplaceable": irreplaceable, "preset": preset}
    live, plain = LiveNetwork.of(system, options, None, None), knockon.stress(system, **shock, **options)
    answer = live.answer(shock, Workers())
    assert_same_agents(answer, plain)
    assert_exact(answer.output_lost, plain.scenarios["output_lost"][0])
    assert len(dict(live.rounds(shock, Workers()))) == plain.rounds.height
    without_halts = knockon.stress(system, default="F01", preset=preset)
    assert_exact(one_agent.victims(live.default_of("F01", Workers())).total, without_halts.scenarios["loss"][0])


@pytest.mark.parametrize(("strength", "model"), [(0.1, "feedback"), (0.3, "feedback"), (0.5, "debtrank-original")])
def test_a_dossier_is_what_each_default_gives(monkeypatch, strength, model):
    monkeypatch.setattr(one_agent, "LISTED", 3)
    monkeypatch.setattr(one_agent, "_FIRST_TRIED", 3)
    case, system = random_system(4, strength)
    live, ids = LiveNetwork.of(system, {"model": model}, None, None), case.ids[:-1]
    each = knockon.stress(system, scenarios={"scenario": ids, "who": ids, "stress": 1.0}, model=model)
    taken = each.agents.filter(pl.col("scenario") != ids[0], id=ids[0]).sort("gross_loss", descending=True)
    threats = one_agent.threats(live.network, 0, Workers()).rows["loss"]
    np.testing.assert_allclose(threats, taken.filter(pl.col("gross_loss") > 0)["gross_loss"][:3], rtol=1e-6)
    done = each.agents.filter(pl.col("loss") > 0, scenario=ids[0]).sort("loss", descending=True)
    victims = one_agent.victims(live.default_of(ids[0], Workers()))
    assert (victims.rows["id"].to_list(), victims.found) == (done["id"].head(3).to_list(), done.height)
    risks = each.scenarios["systemic_risk"]
    place = one_agent.place_of(live.network, one_agent.every_risk(live.network, Workers()), 0)
    assert (place.risk, place.rank) == (pytest.approx(risks[0]), 1 + (risks > risks[0] * (1 + 1e-9)).sum())
    lent = system.exposures.filter(pl.col("debtor").is_in(ids), creditor=ids[0])
    debtors = one_agent.counterparties(live.network, 0, as_creditor=True)
    assert (debtors.found, debtors.total) == (lent["debtor"].n_unique(), pytest.approx(lent["amount"].sum()))


def test_a_search_finds_any_part_and_puts_a_whole_id_first():
    names = ["Société Générale", "Génie civil 1", None, "СБЕР (a.b)"]
    agents = {
        "id": ["B10", "F1", "1", "B2"],
        "name": names,
        "layer": ["bank", "firm", "firm", "bank"],
        "equity": [1, 9, 2, 3],
    }
    directory = Directory(pl.DataFrame(agents))
    for text, ids in {
        "1": ["1", "B10", "F1"],
        "GENE soc": ["B10"],
        "сбер (a.": ["B2"],
        ".*": [],
        " ": ["B2", "B10", "F1"],
    }.items():
        assert directory.find(text, 3)[0]["id"].to_list() == ids
