import numpy as np
import pytest
from hypothesis import given

import knockon
from knockon.running.run import start
from tests.support import Case, bank_and_firm, banks, by, seeds


def network_of(system, **options):
    with start(system, options) as run:
        return run.network(run.snapshots[-1])


def test_each_layer_takes_the_first_buffer_that_it_has():
    agents = {
        "id": ["b", "f", "i"],
        "layer": ["Banks", "firm", "insurer"],
        "capital": [20, None, 9],
        "rwa": [100, None, None],
        "equity": [15, 3, 7],
        "total_assets": [300, 40, None],
    }
    result = knockon.check(knockon.System(agents))
    assert by(result.layers, "layer", "buffer") == {"bank": 12, "firm": 40, "insurer": 7}
    assert result.options["buffer"] == {"bank": "capital - 0.08 * rwa", "firm": "total_assets", "insurer": "equity"}
    assert result.options["value"] == {"bank": "total_assets", "firm": "total_assets", "insurer": "buffer"}
    chosen = network_of(knockon.System(agents), buffer=["equity", "insurer=capital"], buffer_scale=2)
    assert chosen.buffer.tolist() == [30, 6, 18]


@pytest.mark.parametrize(
    ("value", "weights"),
    [(None, [1, 1, 2]), ("equal", [1, 1, 1]), ("claims", [3, 1, 0]), ("debts", [0, 3, 1]), ("gdp", [5, 0, 15])],
)
def test_weights(value, weights):
    system = banks({"a": 1, "b": 1, "c": 2}, ("a", "b", 3), ("b", "c", 1), gdp=["5", None, "15"])
    network = network_of(system, value=value)
    np.testing.assert_allclose(network.weight, np.array(weights) / sum(weights))
    assert network.remarks.warnings == (["gdp is blank for 1 agent, weighted as 0: b."] if value == "gdp" else [])


def test_rows_add_up_and_are_never_netted():
    system = banks({"a": 10, "b": 4}, ("a", "b", 1), ("a", "b", 2), ("b", "a", 6))
    assert network_of(system).vulnerability.toarray().tolist() == [[0, 0.3], [1.5, 0]]
    assert network_of(system, cap_vulnerability=True).vulnerability.toarray().tolist() == [[0, 0.3], [1, 0]]
    assert knockon.check(system).summary["exposures"].item() == 2


@given(seeds)
def test_channels_switch_one_by_one(seed):
    case = Case.draw(seed)

    def matrix(**options):
        return network_of(case.system, **options).vulnerability.toarray()

    np.testing.assert_allclose(matrix(channel_off="funding"), case.matrix("debtrank"))
    np.testing.assert_allclose(matrix(channel_off=["funding:bank:firm", "credit:firm:bank"]), case.matrix("one-way"))
    np.testing.assert_allclose(
        matrix(model="debtrank", channel_on=["funding:bank:firm", "funding:firm:bank"]), case.matrix()
    )
    np.testing.assert_allclose(matrix(alpha=0.3, recovery=0.2), case.matrix(alpha=0.3, recovery=0.2))


def test_insolvent_agents_are_dropped_failed_or_refused():
    system = banks({"a": 10, "b": -1, "c": None, "d": None}, ("a", "b", 2), ("c", "a", 1), ("a", "d", 1), value=[1] * 4)
    dropped = knockon.rank(system)
    assert by(dropped.scenarios, "scenario", "systemic_risk") == pytest.approx({"d": 0.05, "a": 0})
    assert [warning.split(": ")[-1] for warning in dropped.warnings] == ["b.", "c."]
    failed = knockon.rank(system, insolvent="fail").scenarios.filter(scenario="d")
    assert failed.select("direct", "systemic_risk", "defaults").row(0) == pytest.approx((0.25, 0.1 / 4, 0))
    with pytest.raises(knockon.DataError, match="agents, row 2: The buffer is zero or less"):
        knockon.rank(system, insolvent="error")


def test_a_layer_that_can_be_hit_needs_a_buffer():
    agents = {"id": ["b", "f"], "layer": ["bank", "firm"], "equity": [10, None]}
    system = knockon.System(agents, {"creditor": ["b"], "debtor": ["f"], "amount": [8]})
    assert knockon.rank(system, model="debtrank").scenarios["risk_bank"].to_list() == [0.8, 0]
    with pytest.raises(knockon.DataError, match='the layer "firm" has no buffer'):
        knockon.rank(system)


def test_keywords_override_a_models_own_options():
    result = knockon.rank(bank_and_firm(), model=knockon.Model("debtrank", recovery=0.5, layers="bank,firm"), rounds=1)
    assert (result.options["recovery"], result.options["rounds"], result.scenarios["risk_bank"][0]) == (0.5, 1, 0.4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "debtrnk"}, 'Did you mean "debtrank"'),
        ({"recovery": 40}, "from 0 to 1"),
        ({"rounds": 0}, "1 or more"),
        ({"buffer_scale": float("nan")}, "above 0"),
        ({"buffer": "frim=equity"}, 'no layer "frim"'),
        ({"buffer": "tier1"}, 'no column "tier1"'),
        ({"channel_off": "funding:bank"}, "not a channel"),
    ],
)
def test_bad_model_options(options, message):
    with pytest.raises(knockon.OptionError, match=message):
        knockon.rank(bank_and_firm(), **options)
