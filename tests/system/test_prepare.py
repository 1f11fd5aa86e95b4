import pytest

import knockon
from tests.support import banks, by


def test_consolidation_sums_groups_and_drops_exposures_within_them():
    system = banks(
        {"a": 1, "b": 2, "c": 4},
        ("a", "b", 5),
        ("a", "c", 1),
        ("b", "c", 2),
        group=["G", "G", None],
        total_assets=[10, 30, 50],
        control=["foreign", "domestic", "foreign"],
        staff=["3", "4", "5"],
    ).consolidate(add="staff")
    assert system.agents.select("id", "buffer", "total_assets", "control", "staff").rows() == [
        ("G", 3, 35, "domestic", 7),
        ("c", 4, 50, "foreign", 5),
    ]
    assert system.exposures.rows() == [("G", "c", 1), ("G", "c", 2)]
    assert any("1 row of exposures within groups" in note for note in system.notes)


def test_groups_may_change_by_date():
    agents = {
        "date": ["2020"] * 2 + ["2021"] * 2,
        "id": ["a", "b"] * 2,
        "equity": [1] * 4,
        "group": [None, None, "G", "G"],
    }
    system = knockon.System(agents, {"creditor": ["a"], "debtor": ["b"], "amount": [1]}).consolidate()
    assert system.agents["id"].to_list() == ["a", "b", "G"]
    assert [(date.year, debtor) for date, debtor in system.exposures.select("date", "debtor").rows()] == [(2020, "b")]


def test_consolidation_refuses_what_it_would_have_to_guess():
    with pytest.raises(knockon.DataError, match="also the name of a group"):
        banks({"a": 1, "b": 1}, group=["b", None]).consolidate()
    mixed = banks({"a": 1, "b": 1}, group=["G", "G"], layer=["bank", "firm"])
    with pytest.raises(knockon.DataError, match="several layers"):
        mixed.consolidate()
    assert mixed.consolidate(layer="bank").agents["id"].to_list() == ["G", "b"]


def test_the_guarantee_applies_once_to_each_pair_and_changes_by_date():
    agents = {
        "date": ["2013-03-31"] * 3 + ["2013-06-30"] * 3,
        "id": ["bank", "union", "firm"] * 2,
        "layer": ["bank", "bank", "firm"] * 2,
    }
    rows = {
        "creditor": ["firm", "firm", "firm", "bank"],
        "debtor": ["bank", "bank", "union", "firm"],
        "amount": [150_000, 50_000, 10, 10],
        "short_term": [150_000, 0, 0, 0],
    }
    system = knockon.System(agents, rows).guarantee_deposits(70_000, changes={"2013-05-01": 250_000}, exempt="union")
    assert system.exposures["amount"].to_list() == [97_500, 32_500, 10, 10, 10, 10]
    assert system.exposures["short_term"][0] == 97_500


def test_a_size_class_follows_from_the_share_of_those_larger():
    assets = {"a": 74, "b": 10, "c": 6, "d": 4.5, "e": 4.5, "f": 1, "g": None}
    system = banks(dict.fromkeys(assets, 1), total_assets=list(assets.values())).classify_size()
    assert system.agents["size"].to_list() == ["large", "large", "medium", "small", "small", "micro", None]


def test_regrouping_and_filtering():
    system = banks({"a": 1, "b": 1, "c": 1}, ("a", "b", 1), ("a", "c", 1), sector=["Mining", "Steel", "Food"])
    regrouped = system.regroup({"Metals": ["Mining", "Steel", "Stele"]})
    assert by(regrouped.agents, "id", "sector") == {"a": "Metals", "b": "Metals", "c": "Food"}
    assert 'Did you mean "Steel"' in regrouped.warnings[0]
    assert regrouped.keep("sector=Metals").exposures.rows() == [("a", "b", 1)]
    assert system.drop("b").exposures.rows() == [("a", "c", 1)]
    assert system.agents.height == 3


def with_totals(*exposures):
    totals = {"interbank_claims": [50, 0, 10, 10], "interbank_debts": [0, 50, 10, 10]}
    return banks(dict.fromkeys("abcd", 10), *exposures, group=["G", "G", None, None], **totals)


def test_loans_within_a_group_come_off_its_totals_and_are_not_lent_to_outsiders():
    system = with_totals(("a", "b", 50)).consolidate()
    assert system.agents.select("interbank_claims", "interbank_debts").row(0) == (0, 0)
    assert system.warnings == []
    estimate = knockon.reconstruct(system).exposures
    assert estimate.select("creditor", "debtor", "amount").sort("creditor").rows() == [("c", "d", 10), ("d", "c", 10)]


def test_loans_within_a_group_come_off_the_balance_sheet_at_each_date():
    figures = {"total_assets": [100, 80], "debt": [70, 60], "short_term_liabilities": [20, 30], "equity": [30, 20]}
    rows = {"date": ["2020", "2021"], "creditor": "a", "debtor": "b", "amount": [10, 25], "short_term": [4, None]}
    system = knockon.System({"id": ["a", "b"], "layer": "firm", "group": "G", **figures}, rows).consolidate()
    assert system.agents.select(list(figures)).rows() == [(170, 120, 46, 50), (155, 105, 50, 50)]
    assert [date.year for date in system.dates] == [2020, 2021]


@pytest.mark.parametrize(
    ("exposures", "warning"),
    [
        ([], "may still hold loans within G"),
        ([("a", "b", 20)], "may still hold loans within G"),
        ([("a", "b", 60)], "interbank_claims is less than the exposures that come off it, and is set to 0, for a"),
    ],
)
def test_loans_within_a_group_that_cannot_be_known_are_told(exposures, warning):
    assert warning in with_totals(*exposures).consolidate().warnings[0]


def test_other_steps_take_what_they_remove_off_the_totals_too():
    system = with_totals(("a", "b", 50))
    assert by(system.drop("b").agents, "id", "interbank_claims") == {"a": 0, "c": 10, "d": 10}
    assert by(system.keep(["b", "c"]).agents, "id", "interbank_debts") == {"b": 0, "c": 10}
    guaranteed = system.guarantee_deposits(20)
    assert guaranteed.agents["interbank_claims"].to_list() == [30, 0, 10, 10]
    assert knockon.reconstruct(guaranteed).exposures.filter(creditor="a")["amount"].to_list() == [30]
