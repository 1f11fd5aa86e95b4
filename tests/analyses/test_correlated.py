import pytest

import knockon
from tests.support import by


def economy(first_loan=5):
    """A lends to C. A and B share the firms f and g, and only C lends to h."""
    agents = {
        "id": ["A", "B", "C", "f", "g", "h"],
        "layer": ["bank"] * 3 + ["firm"] * 3,
        "equity": [10, 10, 10, None, None, None],
        "total_assets": [100] * 6,
        "debt": [None, None, None, 20, 60, 90],
    }
    rows = [
        ("A", "C", 2, 0),
        ("A", "f", 30, first_loan),
        ("B", "f", 9, 1),
        ("A", "g", 1, 1),
        ("B", "g", 1, 1),
        ("C", "h", 12, 12),
    ]
    return knockon.System(
        agents, [dict(zip(("creditor", "debtor", "amount", "short_term"), row, strict=True)) for row in rows]
    )


def test_a_case_worked_by_hand():
    result = knockon.correlated(economy(), strategy="connected-firms")
    assert result.firms["id"].to_list() == ["f"]  # it ties with g, and 6 of 20 passes the 15%
    assert by(result.banks, "id", "hit") == {"A": "direct", "B": "direct", "C": "indirect"}
    assert result.banks.select("score_before", "score_after", "rise_percent").rows() == [
        (0, 0, None),
        (0, 0, None),
        (0.2, 0.4, 100),
    ]
    summary = result.scenarios.select("share_defaulted", "capital_lost_percent", "direct_rise_percent", "indirect_rise")
    assert summary.row(0) == (0.3, 20, None, 0.2)


def test_each_strategy_scores_firms_its_own_way():
    firms = knockon.correlated(economy(), target=0.05).firms
    assert by(firms, "scenario", "id")["indebted-firms"] == "g"
    assert by(firms, "scenario", "score") == {
        "connected-firms": 2,
        "indebted-firms": 0.6,
        "connected-banks": 1,
        "dominant-banks": 1,
        "core-banks": 1,
        "periphery-banks": 1,
    }


@pytest.mark.parametrize("model", ["debtrank-original", "debtrank", "default-cascade", "clearing"])
def test_a_bank_with_no_buffer_left_is_flagged_and_falls_with_any_debtor(model):
    banks = knockon.correlated(economy(first_loan=10), strategy="connected-firms", model=model).banks
    assert banks["exhausted"].to_list() == [True, False, False]
    assert banks["score_after"][2] == 1


def test_a_target_out_of_reach_is_told():
    assert any("only 40.0%" in warning for warning in knockon.correlated(economy(), target=0.9).warnings)
