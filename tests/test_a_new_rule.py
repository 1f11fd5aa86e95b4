"""A passing rule takes one module, which is `toy_rule.py`, and one entry. Then it works in every command."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from hypothesis import example, given

import knockon
from knockon.models.catalogue import MODELS
from knockon.report.parts import summary_of
from knockon.support.options import ShockKeys
from knockon.support.workers import Workers
from knockon.whatif import profile, scenario
from knockon.whatif.question import Question
from knockon.whatif.session import Session
from tests import reference
from tests.analyses.test_fire_sales import Held
from tests.analyses.test_simulate import with_shocks
from tests.profiles import cases
from tests.support import by, seeds
from tests.toy_rule import DOWNGRADES


@pytest.fixture(scope="module", autouse=True)
def entry():
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(MODELS, "downgrades", replace(MODELS["feedback"], rule=DOWNGRADES))
        yield


class Economy(Held):
    def __init__(self, seed, fire_sales):
        super().__init__(seed)
        self.fire_sales, self.ids = fire_sales, self.case.ids
        self.options = {"model": "downgrades"} | ({"fire_sales": True, "max_leverage": "limit"} if fire_sales else {})

    def arriving(self, start):
        def g(stress):
            return np.where(stress > 0.613, 0.7, np.where(stress > 0.5, 0.3, 0.6 * stress))

        return reference.any_mix(self.case.matrix(), start, g, market=self.market() if self.fire_sales else None)

    def risk(self, start):
        return self.case.weights @ np.minimum(self.arriving(start), 1 - start)

    def in_order(self, table, key, column):
        return np.array([by(table, key, column)[id] for id in self.ids])


with_and_without_sales = pytest.mark.parametrize("fire_sales", [False, True])


@pytest.mark.slow_after_first
@with_and_without_sales
@cases(3)
@given(seed=seeds)
def test_stress_and_rank(fire_sales, seed):
    economy = Economy(seed, fire_sales)
    start = np.where(np.arange(len(economy.ids)) == 0, 1.0, 0.2)
    agents = knockon.stress(economy.system(), default="a00", shock="all:0.2", **economy.options).agents
    assert economy.in_order(agents, "id", "gross_loss") == pytest.approx(economy.buffer * economy.arriving(start))
    ranked = knockon.rank(economy.system(), verify=4, **economy.options).scenarios
    expected = list(map(economy.risk, np.eye(len(start))))
    assert economy.in_order(ranked, "scenario", "systemic_risk") == pytest.approx(expected, abs=1e-9)


@pytest.mark.slow_after_first
@with_and_without_sales
@cases(3)
@example(seed=2630780)  # whose risk jumps past the target, and falls back
@given(seed=seeds)
def test_simulate_and_reverse(fire_sales, seed):
    economy = Economy(seed, fire_sales)
    layer = economy.case.column("layer")
    result, drawn = with_shocks(economy.system(), pd=0.3, correlation=0.2, draws=12, **economy.options)
    for loss, (_, rows) in zip(result.draws["loss"], sorted(drawn.group_by("scenario")), strict=True):
        start = np.isin(economy.ids, rows.filter(pl.col("stress") > 0)["who"]) * 1.0
        assert loss == pytest.approx((economy.buffer * economy.arriving(start))[layer == "bank"].sum(), abs=1e-9)
    target = max(economy.risk(0.3 * (layer == "firm")) - 0.002, 0.01)
    found = knockon.reverse(economy.system(), target=target, by="layer", **economy.options).scenarios
    for group, level in found.filter("reached").select("scenario", "level").rows():
        below, at = (economy.risk(size * (layer == group)) for size in (level * (1 - 1e-6) - 1e-12, level))
        assert below - 1e-9 <= target <= at + 1e-9
    assert target == 0.01 or by(found, "scenario", "level")["firm"] <= 0.3


@with_and_without_sales
def test_the_live_page(fire_sales):
    economy, workers = Economy(5, fire_sales), Workers()
    session, question = Session(economy.system(), economy.options), Question(defaults=("a01",), id="a01")
    arriving = economy.arriving(np.eye(len(economy.ids))[1])
    answer = session.live_network(question, workers).answer(ShockKeys(default="a01"), workers)
    assert economy.in_order(answer.agents, "id", "gross_loss") == pytest.approx(economy.buffer * arriving)
    shown = dict(scenario.scenario(session, question, workers)["figures"])["Systemic risk"]
    assert float(shown) == pytest.approx(economy.risk(np.eye(len(economy.ids))[1]), rel=1e-3)
    assert len(scenario.rounds(session, question, workers)["rounds"]) > 1
    assert all(reply(session, question, workers)["note"] for reply in (profile.rank, profile.victims, profile.threats))


def test_the_brief_has_its_words():
    result = knockon.study(Economy(5, False).system(), model="downgrades")
    assert "failed" not in result.analyses["status"]
    assert summary_of(result).assumptions[0].startswith("Lenders lose as a borrower is downgraded; they recover")
