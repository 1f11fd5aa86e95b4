"""Default rates and growth in risk-weighted assets, as columns and as options."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given

import knockon
from knockon.system.members import Members
from knockon.system.selection import matches
from tests.support import Case, by, seeds

PRESET = {"preset": "supervisory", "equity_volatility": 0}


def economy(**more):
    agents = {"id": ["A", "B", "f", "g", "h"], "layer": ["bank"] * 2 + ["firm"] * 3}
    agents |= {"sector": [None, None, "Farms", "Farms", "Mines"], "capital": [12.0, 20, None, None, None]}
    agents |= {"rwa": [100.0, 100, None, None, None], "total_assets": [200.0, 200, 50, 50, 50], **more}
    return knockon.System(agents, {"creditor": [*"AABB"], "debtor": [*"fghA"], "amount": [20.0, 10, 30, 10]})


def rows(*each, columns="who default_rate"):
    return pl.DataFrame(list(each), columns.split(), orient="row").with_columns(scenario=pl.lit("s"))


@given(seeds)
def test_members_are_those_that_each_who_matches(seed):
    agents = pl.DataFrame(Case.draw(seed).agents).with_columns(code=pl.int_range(pl.len()) % 3)
    agents[0, "id"], agents[1, "id"] = "all", "sector=s1"
    whos = ["all", "id=all", "a02", "sector=s1", " Sector = s0", "sector=s0", "code=1.0", "layer=firm", "x", "x=y"]
    found = Members(pl.Series(whos), agents).matrix.toarray()
    np.testing.assert_array_equal(found, [matches(agents, who).to_numpy() for who in whos])


def test_an_id_wins_over_a_group_and_a_blank_says_nothing():
    table = rows(("f", 0.0, None), ("layer=firm", 0.1, None), ("h", None, 0.0), columns="who default_rate stress")
    result = knockon.stress(economy(), scenarios=table, **PRESET)
    assert by(result.agents, "id", "initial") == {"A": 0, "B": 0, "f": 0, "g": 0.1, "h": 0.1}
    assert result.ratios["scenario_loss"].item() == pytest.approx(0.45 * 0.1 * 40)
    by_options = knockon.stress(economy(), default_rate={"layer=firm": 0.1, "f": 0}, **PRESET)
    assert by_options.agents.drop("scenario").equals(result.agents.drop("scenario"))


def test_a_sector_may_stand_by_its_name_in_a_column_of_its_own(tmp_path):
    (tmp_path / "s.csv").write_text("Scenario,Sector,Default rate (%)\ns,Farms,10\ns,Mines,2.5\n")
    result = knockon.stress(economy(), scenarios=tmp_path / "s.csv", **PRESET)
    assert result.agents["initial"].to_list() == [0, 0, 0.1, 0.1, 0.025]
    with pytest.raises(knockon.DataError, match='"Farms" matches nobody'):  # or each farm would lose all of it
        knockon.stress(economy(), scenarios=rows(("Farms", 0.1, 5.0), columns="who default_rate loss"))


def test_higher_rwa_uses_up_buffer_and_is_no_loss():
    result = knockon.stress(economy(), rwa_growth="A:0.6", loss="A:1", **PRESET)
    bank = result.agents.row(0, named=True)
    assert (bank["direct_loss"], bank["stress"]) == pytest.approx((1, (1 + 0.045 * 60) / 7.5))
    assert (bank["ratio_before"], bank["ratio_after"], bank["shortfall"]) == pytest.approx((0.12, 11 / 160, 1.8))
    assert bank["breach"] == "shock"
    whole = result.ratios.row(0, named=True)
    assert (whole["ratio_before"], whole["ratio_after"], whole["shortfall_scenario"]) == pytest.approx(
        (0.16, (31 - result.agents["gross_loss"][:2].sum()) / 260, 1.8)
    )
    steps = result.waterfall
    assert (steps["channel"][0], steps["ratio"][-1]) == ("rwa growth", pytest.approx(whole["ratio_after"]))
    assert steps["fall"].sum() == pytest.approx(0.16 - whole["ratio_after"])


@pytest.mark.parametrize(("options", "point"), [({}, 0.08), (PRESET, 0.045), ({"fail_at": "own"}, 0.06)])
def test_a_bank_fails_just_when_its_ratio_reaches_the_point_of_failure(options, point):
    table = pl.DataFrame({"scenario": ["under", "over"], "who": "A"})
    table = table.with_columns(rwa_growth=pl.Series([f"{100 * (0.12 / point - 1) + by}%" for by in (-0.01, 0.01)]))
    result = knockon.stress(
        economy(own=[0.06, 0.02, None, None, None]),
        scenarios=table,
        model="default-cascade",
        **{k: v for k, v in options.items() if k != "equity_volatility"},
    )
    assert result.agents.filter(id="A")["defaulted"].to_list() == [False, True]


def test_a_bank_with_no_buffer_has_its_growth_too():
    result = knockon.stress(economy(capital=[7.0, 20, None, None, None]), rwa_growth="layer=bank:0.25")
    assert result.weak_banks.select("ratio_after", "shortfall").row(0) == pytest.approx((0.056, 3))
    assert result.ratios["shortfall_scenario"].item() == pytest.approx(3)


@pytest.mark.parametrize(
    ("table", "said"),
    [
        (rows(("f", 0.1), ("g", 5.0)), "row 2: default_rate 5 is above 1"),
        (rows(("f", -0.1)), "row 1: default_rate -0.1 is negative"),
        (rows(("f", 0.1), ("A", 0.1)), 'row 2: default_rate 0.1 is for "A", which is a bank'),
        (rows(("all", 0.1)), 'row 1: default_rate 0.1 is for "all", which includes the bank "A"'),
        (rows(("f", 0.1), ("f", 0.1)), 'row 2 gives "f" a second default_rate, after scenarios, row 1'),
        (
            rows(("layer=firm", 0.1), ("sector=Mines", 0.2)),
            'row 1 gives "layer=firm" the default_rate 0.1, but scenarios, row 2 gives "sector=Mines" the default_rate '
            '0.2, and "h" is in both',
        ),
        (rows(("A", 5.0), columns="who rwa_growth"), "row 1: rwa_growth 5 would be 100% or more"),
        (rows(("A", -1.0), columns="who rwa_growth"), "row 1: rwa_growth -1 is −100% or less"),
    ],
)
def test_a_rate_that_cannot_be_meant_is_refused(table, said):
    with pytest.raises(knockon.DataError, match=said):
        knockon.check(economy(), scenarios=table)


def test_groups_may_overlap_where_they_agree_or_an_id_settles_it():
    table = rows(("layer=firm", 0.1), ("sector=Farms", 0.1), ("sector=Mines", 0.2), ("h", 0.3))
    assert knockon.stress(economy(), scenarios=table, **PRESET).agents["initial"].to_list()[2:] == [0.1, 0.1, 0.3]


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"default_rate": "layer=firm:0.1", "model": "default-cascade"}, "costs lenders nothing until it is 100%"),
        ({"default_rate": "layer=firm:0.1", "model": "debtrank-nonlinear"}, "less than the debts that go bad"),
        ({"rwa_growth": "f:0.1"}, "has no effect where there is no rwa: f"),
        ({"scenarios": rows(("f", 0.5), ("g", 0.8), ("h", 0.3))}, "If the column is in percent"),
    ],
)
def test_a_rate_that_may_not_do_what_is_meant_is_told(options, said):
    assert said in " ".join(knockon.stress(economy(), **options).warnings)
