"""What came in, less what was left out, plus what was added, is what is used."""

import pytest

import knockon
from knockon.system.account import row_ranges
from tests.support import assert_reconciles, banks


def lines(result, table):
    return result.reconciliation.filter(table=table).select("status", "reason", "rows", "amount").rows()


def test_each_reason_has_its_rows_and_amount():
    agents = {"id": ["a", "b", "c"], "equity": [10, 20, -1]}
    exposures = {"creditor": list("aaabc"), "debtor": list("babab"), "amount": [1, 2, 4, 8, 16]}
    result = knockon.check(knockon.System(agents, exposures | {"secured": [False, False, True, False, False]}))
    assert lines(result, "exposures") == [
        ("in the file", None, 5, 31),
        ("left out", "of self-loans", 1, 2),
        ("left out", "of secured loans", 1, 4),
        ("left out", "of an agent with no buffer, or outside --layers", 1, 16),
        ("used", None, 2, 9),
    ]
    assert lines(result, "agents")[-1] == ("used", None, 2, 30)
    assert "Left out: rows of self-loans (row 2)" in repr(result).split("Reconciliation of exposures")[1]


@pytest.mark.parametrize("options", [{}, {"date": "last"}, {"layers": "bank", "model": "debtrank"}])
def test_steps_and_options_are_accounted_for(small_economy, options):
    system = small_economy.drop("B02").guarantee_deposits(5).consolidate("control", layer="bank")
    result = knockon.check(knockon.reconstruct(system, balance="rest-of-world"), **options)
    assert_reconciles(result)
    assert lines(result, "exposures")[0] == ("in the file", None, *map(pytest.approx, size(small_economy.exposures)))
    assert "that the step consolidate changes" in result.reconciliation["reason"]


def size(exposures):
    return exposures.height, exposures["amount"].sum()


def test_a_table_without_dates_is_counted_once_unless_a_step_repeats_it():
    agents = {"date": [2014, 2014, 2015, 2015], "id": list("abab"), "equity": [1, 1, 1, -1]}
    system = knockon.System(agents, {"creditor": ["a"], "debtor": ["b"], "amount": [5]})
    assert lines(knockon.check(system), "exposures") == [("in the file", None, 1, 5), ("used", None, 1, 5)]
    assert lines(knockon.check(system.guarantee_deposits(2)), "exposures")[1:3] == [
        ("added", "repeated for each date", 1, 5),
        ("left out", "that the step guarantee_deposits changes", 0, 4),
    ]


@pytest.mark.parametrize("command", ["check", "rank", "compare", "monitor"])
def test_having_no_exposures_is_a_warning(command):
    assert (
        "There are no exposures, so no stress can spread."
        in getattr(knockon, command)(banks({"a": 1, "b": 2})).warnings
    )


def test_an_error_at_one_date_names_it():
    system = knockon.System({"date": ["2016Q1", "2016Q2"], "id": ["a", "a"], "equity": [None, 1]})
    with pytest.raises(knockon.DataError, match=r"At 2016-03-31: .* has no buffer"):
        knockon.check(system)


def test_rows_are_named_in_ranges_and_the_rest_are_counted():
    assert row_ranges([1, 2, 4, 6, 8, 10, 12, 14, 15, 16]) == "rows 1–2, 4, 6, 8, 10, 12 and 3 more"


def test_a_self_loan_must_be_an_agents():
    with pytest.raises(knockon.DataError, match='creditor "z" is not in agents'):
        banks({"a": 1}, ("z", "z", 1))
