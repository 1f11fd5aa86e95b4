"""Small invented systems with clean data, on which an answer could mislead. Each has a folder in `answers`."""

from pathlib import Path

import polars as pl
import pytest

import knockon
from knockon.report.page import render_page
from knockon.report.parts import summary_of
from knockon.support.workers import Workers
from knockon.whatif import profile, scenario
from knockon.whatif.question import Question
from knockon.whatif.session import Session
from tests.support import banks, by

CASES = Path(__file__).parent / "answers"


def said(result):
    return " ".join(result.findings)


@pytest.mark.slow
def test_a_bank_that_sinks_below_its_minimum_leads():
    usual = knockon.study(CASES / "sinks-below-minimum")
    assert usual.findings[0] == "C is below its minimum before any shock: its capital ratio is 7.9% against 8.0%."
    assert "That leaves out 12 in which a different number of banks fail before any shock." in said(usual)
    assert "1 bank has no buffer even before the shock, so its figures cannot be compared" in said(usual)
    result = knockon.study(CASES / "sinks-below-minimum", preset="papers")
    lead = "C is below its minimum before any shock: its capital ratio is 7.9% against 8.0%, it is short by 0.1"
    assert result.findings[0].startswith(lead)
    assert summary_of(result).alerts[0].startswith(lead)
    assert repr(result).startswith(lead[:80])
    assert render_page(result).count(lead) == 1
    assert [words for words in ("% less", "took off", "stay above", "has lost 1 bank") if words in said(result)] == []
    assert "cannot be compared with that: 1 bank has lost its buffer since" in said(result)
    assert "it owes 20 to others here. Losses that would pass through it are not counted" in result.findings[0]
    for name, part in result.parts.items():
        assert name in ("topology", "with_capital") or part.findings[0].startswith(lead), name
    hidden = result.anonymised()
    assert hidden.findings[0].startswith(lead.replace("C is", f"{hidden.no_buffer['id'].item()} is"))
    assert hidden.no_buffer["id"].item().startswith("Bank ")


def test_negative_capital_is_in_breach_and_in_the_shortfall():
    result = knockon.stress(CASES / "negative-capital", loss="A:1")
    assert result.ratios.select("breaches_before", "shortfall").row(0) == (1, 13)
    assert "Of 3 banks, 1 breaches it, before the shock. In all, 13.00 of capital is missing." in said(result)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("insolvent", "fate"), [("drop", "is left out"), ("fail", "is taken to be in default from the start,")]
)
def test_a_blank_that_leaves_out_much_comes_first(insolvent, fate):
    first = knockon.study(CASES / "blank-rwa", insolvent=insolvent, preset="papers").findings[0]
    assert first.startswith(f"C, with 50 of the 52 in loans, {fate} for want of rwa.")


def test_a_loss_file_may_list_a_weak_bank_and_capital_may_bring_it_back():
    data = CASES / "loss-for-weak-bank"
    for insolvent in ("drop", "fail"):
        weak = knockon.stress(data, scenarios=data / "losses.csv", insolvent=insolvent).weak_banks.filter(id="C")
        assert weak.select("direct_loss", "ratio_after", "shortfall").row(0) == pytest.approx((1, 0.069, 1.1))
    back = knockon.stress(data, default="B", add_capital="C:5")
    assert (back.no_buffer, by(back.agents, "id", "ratio_before")["C"]) == (None, pytest.approx(0.129))
    assert back.summary["buffer_bank"].item() == pytest.approx(7 + 4 + 4.9)
    assert "It brings back 1 bank" in said(knockon.stress(data, default="C", add_capital="C:5"))
    too_little = knockon.stress(data, default="B", add_capital="C:0.04")
    assert too_little.no_buffer["shortfall"].item() == pytest.approx(0.06)
    with pytest.raises(knockon.OptionError, match="use --insolvent fail to see what their default does"):
        knockon.stress(data, default="C")


@pytest.mark.slow
def test_a_standing_default_is_told_once():
    result = knockon.study(CASES / "standing-default", insolvent="fail", preset="papers")
    assert set(result.parts["rank"].scenarios["systemic_risk"]) == {0}
    assert "Z" not in said(result)
    baseline = "With no shock at all, standing defaults cost banks 13, and bring down 1 bank (A)."
    assert (said(result).count(baseline), render_page(result).count(baseline[:52])) == (1, 1)


def test_a_debtors_profit_hides_no_breach():
    with_profit, without = (
        knockon.stress(CASES / "income-travels", loss=losses).agents.filter(id="B")
        for losses in (["C:2", "A:-2"], "C:2")
    )
    assert with_profit["shortfall"].item() == without["shortfall"].item() == pytest.approx(3)


def test_a_what_if_stands_beside_the_case_without_it():
    result = knockon.stress(CASES / "more-capital", loss="A:7", add_capital="A:7")
    rows = result.what_if.select("case", "defaults", "whole_loss", "shortfall", "better_off", "worse_off").rows()
    assert rows == [("without", 3, 67, 46, None, None), ("with", 3, 67, 39, 1, 0)]
    assert result.findings[2].endswith("On the whole, 1 bank is better off and nobody is worse off.")
    riskier = knockon.stress(banks({"a": 9, "b": 9}, ("a", "b", 1)), default="b", exposure="a:b:4")
    assert "their whole loss is 4.000 (1.000 without it)" in said(riskier)
    assert "nobody is better off and 1 bank is worse off" in said(riskier)


def test_holdings_alone_can_collapse_a_system():
    words = said(knockon.study(CASES / "holdings-only"))
    assert words.startswith("If A fails, other banks’ capital ratio falls from 3.1% to −3.1%, all through contagion.")
    assert "The only other bank breaches the minimum of 3%: B. That is only through contagion." in words
    words = said(knockon.stress(CASES / "holdings-only", default="A", fire_sales=True))
    assert "cost holders 40.00" in words
    assert "Counting each loss only up to the buffer, the network alone would cost nothing, and sales alone 10" in words


def test_a_tie_has_one_answer():
    result = knockon.study(CASES / "tie")
    [first] = result.parts["scenario"].options["default"]
    assert said(result).startswith(f"If {first} fails")
    assert f"would hit the others hardest is {first} (tied with 2 others)" in said(result)


def test_the_assumptions_are_those_of_the_model_that_ran():
    spreading, failure = summary_of(knockon.study(CASES / "illiquid", model="funding-cascade")).assumptions
    assert "withdraws 35% of its short-term lending" in spreading
    assert failure.startswith("Failure is a withdrawal that cannot be met, or the loss of the whole buffer")


def test_a_sectors_loans_are_no_contagion_in_any_command():
    system = knockon.load(CASES / "sinks-below-minimum")
    options = {"date": "2024-12-31", "channel_off": "funding"}
    row = knockon.stress(system, default="F", **options).ratios.row(0, named=True)
    assert (row["scenario_loss"], row["contagion_loss"], row["breaches_shock"]) == pytest.approx((6, 20, 1))
    drawn = knockon.simulate(system, pd=1, draws=10, **options)
    assert drawn.draws["contagion_loss"].to_list() == pytest.approx([20] * 10)
    table = {"scenario": ["s"], "who": ["F"], "default_rate": [1.0]}
    studied = knockon.study(system, scenarios=table, preset="papers", **options)
    assert "banks lose 6 on loans and 20 through contagion" in said(studied)


def test_the_live_page_tells_the_same():
    session, workers = Session(CASES / "loss-for-weak-bank", {}), Workers()
    reply = scenario.scenario(session, Question(losses=(("C", 1.0), ("A", 400.0))), workers)
    assert reply["alerts"][0].startswith("C is below its minimum before any shock")
    assert reply["alerts"][1].startswith("The loss is more than total assets")
    assert dict(reply["figures"])["At or below their minimum"] == "2"
    assert "C" in {row["label"] for row in reply["ratios"]}
    assert dict(profile.agent(session, Question(id="C"), workers)["facts"])["Short by"] == "0.1000"
    back = scenario.scenario(session, Question(defaults=("C",), capital=(("C", 5.0),)), workers)
    assert (back["alerts"], "It brings back 1 bank" in back["what_if"]) == ([], True)


def test_many_weak_banks_and_very_many_blank_firms():
    ids = [f"f{firm}" for firm in range(150)]
    agents = {"id": ["ok", *"abcd", *ids, "g"], "layer": ["bank"] * 5 + ["firm"] * 151}
    agents["buffer"] = [9, -1, 0, -2, -3, *[None] * 150, 1]
    loans = pl.DataFrame({"creditor": "ok", "debtor": ["a", "b", *ids, "g"], "amount": [5.0, 3] + [1.0] * 151})
    result = knockon.check(knockon.System(agents, loans))
    assert result.findings[0].startswith(
        "4 banks have no buffer left before any shock: a (short by 1.000, owes 5.000), b (owes 3.000), "
        "d (short by 3.000, owes nothing) and 1 more. Together they are short by 6.000 and owe 8.000 to others here."
    )
    assert result.findings[1].startswith("150 firms (f0, f1, f10 and 147 more), with 150.0 of the 151.0 in loans, are")
    assert (result.no_buffer.height, result.anonymised().no_buffer["agents"].sum()) == (105, 154)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("insolvent", ["drop", "fail"])
def test_a_brief_says_nothing_hollow_where_no_bank_has_a_buffer(insolvent):
    agents = {"id": [*"abfg"], "layer": ["bank", "bank", "firm", "firm"], "sector": [None, None, "x", "y"]}
    agents |= {"capital": [5.0, 6, None, None], "rwa": [100.0, 100, None, None], "equity": [5.0, 6, 9, 9]}
    agents |= {"total_assets": [200.0, 200, 30, 30], "pd": [None, None, 0.1, 0.1]}
    loans = {"creditor": [*"abab"], "debtor": [*"bafg"], "amount": [1.0, 2, 3, 4]}
    result = knockon.study(knockon.System(agents, loans), insolvent=insolvent, preset="papers")
    assert "failed" not in result.analyses["status"]
    assert result.findings[0].startswith("2 banks are at or below their minimum before any shock")
    assert result.no_buffer.filter(layer="bank")["shortfall"].sum() == pytest.approx(5)
    [topic] = summary_of(result).topics
    assert topic.paragraphs == ["No bank has a buffer left, so any further loss would deepen a shortfall."]
