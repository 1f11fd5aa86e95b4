"""Each case is held to `stress` or `rank` with the same options."""

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

import knockon
from knockon.cli.main import run
from tests.models.test_preset import PRESET, Economy, two_banks
from tests.profiles import cases
from tests.support import banks, by, seeds

VARY = {"equity_volatility": [0, None], "fail_at": [0.08]}
SHOCKS = [
    {"shock": "layer=firm:0.2", "loss": "layer=bank:2"},
    {"default": "a00", "income": "a02:3"},
    {"asset_shock": "layer=bank:0.02", "insolvent": "drop"},
]


def options_of(result, case):
    return {option: "none" if case[option] is None else case[option] for option in result.options["vary"]} | PRESET


@pytest.mark.slow
@cases(5)
@given(seeds, st.sampled_from(SHOCKS))
def test_each_case_is_a_stress_test(seed, shock):
    system = Economy(seed).system
    result, endings = knockon.sensitivity(system, vary=VARY, **shock), []
    assert (result.cases.height, result.cases["is_base"].sum()) == (6, 1)
    for case in result.cases.rows(named=True):
        alone = knockon.stress(system, **shock, **options_of(result, case))
        banks = alone.agents.filter(~pl.col("assumed_default"), layer="bank")
        ratios = (alone.ratios if alone.other_ratios is None else alone.other_ratios).row(0, named=True)
        for name in ("scenario_loss", "contagion_loss", "ratio_after", "shortfall"):
            assert case[name] == pytest.approx(ratios[name], abs=1e-9)
        assert (case["defaults"], case["breaches"]) == (banks["defaulted"].sum(), banks["breach"].count())
        endings.append(banks)
    expected = (pl.concat(endings, how="diagonal").group_by("id")).agg(
        lowest_ratio=pl.col("ratio_after").min(),
        highest_ratio=pl.col("ratio_after").max(),
        breach_share=pl.col("breach").is_not_null().mean(),
        default_share=pl.col("defaulted").mean(),
    )
    assert_frame_equal(result.banks.select(expected.columns), expected, check_row_order=False)


@cases(4)
@given(seeds, st.sampled_from([{}, {"by": "sector", "level": 0.5}]))
def test_each_case_is_a_ranking(seed, options):
    system = Economy(seed).system
    result, places = knockon.sensitivity(system, vary=VARY, **options), {}
    for case in result.cases.rows(named=True):
        risks = by(knockon.rank(system, **options, **options_of(result, case)).scenarios, "scenario", "systemic_risk")
        assert case["systemic_risk"] == pytest.approx(max(risks.values()))
        for name, risk in risks.items():
            place = 1 + sum(other > risk * (1 + 1e-9) for other in risks.values()) if risk else len(risks)
            places.setdefault(name, []).append((place, place <= 10 and risk > 0))
    assert {row[0]: row[1:] for row in result.ranks.select("scenario", "^.*_rank$", "top_ten_share").rows()} == {
        name: (min(own)[0], max(own)[0], sum(on_top for _, on_top in own) / 6) for name, own in places.items()
    }


@pytest.fixture(scope="module")
def europe(shared):
    data = shared / "data" / "eu-stress-2016"
    return knockon.sensitivity(data, scenarios=data / "losses.csv")


def test_the_adverse_scenario_of_2016(europe):
    assert list(europe.options["vary"]) == ["equity_volatility", "recovery", "fire_sales"]
    cases = europe.cases.filter(scenario="adverse-2018")
    by_volatility = by(cases.filter(recovery=0.55, fire_sales=False), "equity_volatility", "contagion_loss")
    assert [by_volatility[each] for each in (0, 0.3, 0.5)] == pytest.approx([0, 5_669.454429, 28_231.917986], abs=1e-6)
    driver = europe.drivers.filter(scenario="adverse-2018", option="equity_volatility")
    assert driver.select("least", "base", "most").row(0) == (0, by_volatility[0.3], by_volatility[None])
    assert cases.height == 24


def test_a_saved_range_opens_and_can_be_passed_on(europe, tmp_path):
    europe.save(tmp_path / "whole")
    assert knockon.load_result(tmp_path / "whole").findings == europe.findings
    europe.anonymised().save(tmp_path / "anonymous")
    written = " ".join(file.read_text() for file in (tmp_path / "anonymous").iterdir())
    assert not [secret for secret in (*europe.banks["id"], *europe.banks["name"]) if secret in written]


def test_the_usual_grid_has_the_users_own_values():
    result = knockon.sensitivity(two_banks(), loss="a:3", recovery=0.4, minimum_ratio=0.1)
    assert result.options["vary"] == {
        "equity_volatility": ["0", "0.3", "0.5", "none"],
        "recovery": ["0.3", "0.4", "0.55", "0.7"],
        "fail_at": ["0", "0.045", "0.1"],
    }
    assert result.cases.filter("is_base").select(list(result.options["vary"])).rows() == [(0.3, 0.4, 0.045)]


def test_any_model_option_can_be_varied(tmp_path):
    two_banks().save(tmp_path / "data")
    vary = ["--vary", "model=default-cascade,debtrank", "--vary", "capital-from=cet1"]
    assert run(["sensitivity", str(tmp_path / "data"), "--loss", "a:5", *vary, "--out", str(tmp_path / "out")]) == 0
    cases = knockon.load_result(tmp_path / "out").cases
    assert cases.height == 6
    assert by(cases.filter(model="default-cascade"), "capital_from", "contagion_loss") == {
        "cet1": pytest.approx(4.5),
        None: 0,
    }


@pytest.mark.parametrize(
    ("loss", "columns", "sentences"),
    [
        ("a:0", {}, ["nothing in every case", "In every case: no bank breaches its minimum; no bank fails."]),
        ("all:30", {}, ["In every case: 2 banks breach their minimum (a and b); 2 banks fail (a and b)."]),
        (
            "a:5",
            {},
            ["1 bank breaches its minimum (a)", "Only in some of the 36 cases: 1 bank fails (a, in 12 cases)."],
        ),
        ("b:1", {"capital": [6, 24]}, ["1 bank breaches its minimum (a), as before any shock"]),
    ],
)
def test_what_holds_in_every_case(loss, columns, sentences):
    findings = " ".join(knockon.sensitivity(two_banks(**columns), loss=loss).findings)
    for sentence in (*sentences, "so this is a range"):
        assert sentence in findings


def test_a_bank_that_is_told_to_default_is_left_out():
    findings = knockon.sensitivity(two_banks(), default="a", fail_at=0, vary="recovery=0.3").findings
    assert findings[0] == (
        "Under the shock (a defaults), the scenario itself costs the other banks nothing in every case. Contagion adds "
        "4.500 in the base case, and from 4.500 to 7.000 over all cases."
    )
    assert "In every case: no other bank breaches its minimum; no other bank fails." in findings


def test_a_ranking_says_who_leads_in_which_cases():
    """d passes its loss on to e, which matters only where a claim follows its debtor's buffer."""
    claims = ("c", "a", 6), ("d", "b", 5), ("e", "d", 10)
    system = banks(dict.fromkeys("abcde", 10), *claims, name=["A S.A.", "B S.A.", *"CDE"])
    findings = knockon.sensitivity(system, only=["a", "b"], vary="equity-volatility=0,none").findings
    assert (
        findings[0] == "Whose default hurts most depends on the assumptions: A S.A. in 2 and B S.A. in 1 of the cases."
    )
    assert "The place depends on the assumptions for A S.A. and B S.A." in findings


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vary": "recovry=0.3"}, '"recovry" is no model option. Did you mean "recovery"'),
        ({"vary": "recovery"}, "is not OPTION=A,B,C"),
        ({"vary": "recovery="}, "has no values"),
        ({"vary": "recovery=0.3,55"}, "--vary: --recovery is 55"),
        ({"vary": "equity-volatility=-1"}, "--vary: --equity-volatility is -1"),
        ({"vary": "fire-sales=maybe"}, "Give on or off"),
        ({"vary": "fail-at=0.09"}, "above the minimum of 8%"),
        ({"vary": {"recovery": [i / 50 for i in range(40)], "buffer_scale": range(1, 31)}}, r"1,200 comb.*\(40 × 30\)"),
        ({"by": "layer"}, "--by is for a ranking, and --loss gives a shock"),
        ({"model": "clearing"}, "Name some"),
    ],
    ids=lambda each: str(each)[:30],
)
def test_a_bad_grid_is_refused_before_any_work(options, message, monkeypatch):
    monkeypatch.delattr("knockon.analyses.sensitivity.ready_network")
    with pytest.raises(knockon.OptionError, match=message):
        knockon.sensitivity(two_banks(), loss="a:1", **options)
