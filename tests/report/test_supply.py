"""What the report on supply chains says, at the extremes too, and what it keeps secret."""

import pytest

import knockon
from knockon.report.disclosure import disclosure
from tests.supply_chains import firms, mill_and_bakery

PAIR = {"A": ("a", 10, 0), "B": ("b", 30, 10)}


def said(system, **options):
    return " ".join(knockon.supply(system, **options).findings)


def test_each_figure_of_the_worked_example():
    system = mill_and_bakery(equity=[30, 30, 999, 999, 999], loans={"Farm": 60, "Mill": 20})
    text = said(system, only=["Mill", "Farm"], unit="EUR", equity_volatility=0)
    for sentence in (
        "The stoppage of Farm costs most: 33.3% of all sales between firms.",
        "That is 1.67 times what it loses itself (20.0%).",
        "Beyond its own loss, 13.3% is lost downstream, for want of inputs, and nothing upstream, for want of orders.",
        "Of the other firms, Mill loses most sales. It is a direct customer, and loses 100% of its output.",
        "Next comes Mill (29.3%).",
        "It brings down 2 firms. Banks lose 36.00 EUR (36.0% of their buffers), of which none is contagion.",
        "A credit model that ignores supply chains would find 27.00 EUR, and miss 25.0% of that.",
        "Summed over all 2 stoppages, it misses 50.0% of the banks' loss.",
        "If no supplier could be replaced (--irreplaceable), the first would cost 40.0%.",
        "here 5 firms are in 4 sectors",
    ):
        assert sentence in text


def test_a_chain_is_told_by_its_links():
    accounts = {"A": ("a", 1, 0), "B": ("b", 2, 1), "C": ("c", 50, 2), "D": ("d", 99, 50)}
    text = said(firms(accounts, ("A", "B", 1), ("B", "C", 2), ("C", "D", 50)), only="A")
    assert "The stoppage of A costs 100% of all sales between firms." in text
    assert "C loses most sales. It is a customer by way of B, and loses 100% of its output." in text
    assert "Each firm is a sector of its own here" in text


def test_a_tie_and_a_firm_that_sells_to_no_other():
    system = firms(PAIR, ("A", "B", 10))
    assert (
        "The stoppage of A costs most (tied with 1 other): 100% of all sales between firms. That is no more than"
        in said(system)
    )
    assert "It sells to no other firm, so all of that is lost by others." in said(system, only="B")


def test_nothing_is_lost():
    text = said(firms(PAIR | {"C": ("c", 5, 1)}, ("A", "B", 10)), only="C")
    assert text.startswith("No stoppage costs any output")
    assert "downstream" not in text


@pytest.mark.parametrize(
    ("equity", "loans", "sentence"),
    [
        ([99, 99], {"A": 5}, "No stoppage costs the banks anything, since no firm defaults."),
        ([1, 99], {"B": 5}, "No stoppage costs the banks anything, even where a firm defaults."),
        ([1, 99], {"A": 5}, "A credit model that ignores supply chains would find the same."),
        ([99, 1], {"B": 500}, "brings down 1 firm and 1 bank. Banks lose 225.0 (225% of their buffers)"),
        ([99, 1], {"B": 5}, "would find no loss, and miss all of that."),
    ],
)
def test_the_banks_at_the_extremes(equity, loans, sentence):
    assert sentence in said(firms(PAIR, ("A", "B", 10), equity=equity, loans=loans, total_assets=[1000] * 2), only="A")


def test_a_shock_says_what_is_lost_and_what_it_assumes():
    system = mill_and_bakery(equity=[30, 30, 999, 999, 999], loans={"Farm": 60})
    text = " ".join(knockon.stress(system, stop="Mill:1", irreplaceable=True).findings)
    assert "Under the shock (Mill loses 100% of its capacity), 2 firms (Farm and Mill) default at once." in text
    assert "Of all sales between firms, 36.0% is lost, which brings down 2 firms. No supplier can be replaced." in text


@pytest.mark.parametrize("options", [{}, {"by": "sector"}, {"verify": 3, "halt_defaulted": True}])
def test_anonymising_hides_who_supplies_whom(tmp_path, options):
    system = mill_and_bakery(equity=[30, 30, 999, 999, 999], loans={"Farm": 60}, name=[f"Secret {n}" for n in range(5)])
    result = knockon.supply(system, **options)
    assert "sales to each other" in disclosure(result)
    hidden = result.anonymised()
    assert (hidden.chains, hidden.sector_losses) == (None, None)
    assert hidden.scenarios["output_lost"].equals(result.scenarios["output_lost"])
    hidden.save(tmp_path)
    knockon.stress(system, stop="Mill:1").anonymised().save(tmp_path / "stress", report=False)
    for file in tmp_path.rglob("*.*"):
        text = file.read_text(encoding="utf-8").partition("<script>")[0]
        assert not [word for word in ("Secret", "Mill", "Farm", "Bakery", "flour", "bread", "grain") if word in text], (
            file
        )


def test_a_saved_result_reopens_and_draws(tmp_path):
    result = knockon.supply(knockon.generate(banks=3, firms=40, sectors=3, dates=2, suppliers=3), verify=2)
    result.save(tmp_path, report=False)
    reopened = knockon.load_result(tmp_path)
    assert reopened.findings == result.findings
    for name in ("ranking", "size", "directions", "chains", "sectors", "banks", "history"):
        assert reopened.plot(name).to_dict()
