"""The change between two dates, in parts."""

import datetime as dt

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import knockon
from tests.profiles import cases
from tests.support import Case, seeds

THEN, NOW = dt.date(2024, 12, 31), dt.date(2025, 12, 31)
PARTS = ("exposures", "buffers", "entries_and_exits")


def two_dates(agents, exposures):
    def stacked(tables):
        return pl.concat(
            pl.DataFrame(each).with_columns(date=date) for each, date in zip(tables, (THEN, NOW), strict=True)
        )

    return knockon.System(stacked(agents), stacked(exposures))


def test_a_case_that_can_be_done_by_hand():
    """F defaults. B takes its loan, and passes on that share of its buffer to A, who has lent it 5. C is new."""
    agents = [{"id": ["A", "B", "F"], "buffer": [50, 10, 1]}, {"id": ["A", "B", "F", "C"], "buffer": [50, 20, 1, 9]}]
    loans = [
        {"creditor": ["A", "B"], "debtor": ["B", "F"], "amount": [5, 4]},
        {"creditor": ["A", "B", "C"], "debtor": ["B", "F", "F"], "amount": [5, 8, 3]},
    ]
    result = knockon.changes(two_dates(agents, loans), default="F", date="last")
    # Old, and new loan only; new buffer only, and both: 6, 12; 5, 10.
    row = result.changes.filter(measure="gross_loss").select("date", "since", "before", *PARTS, "after").row(0)
    assert row == (NOW, THEN, *map(pytest.approx, (6, 5.5, -1.5, 3, 13)))
    assert result.findings[:-1] == [
        "Under the shock (F defaults), the loss of banks through the network is 13.00, against 6.000 at 2024-12-31. "
        "Changes in exposures added 5.500, entries and exits added 3.000 and changes in buffers took off 1.500.",
        "Since then 1 entered and 0 left.",
    ]
    same = knockon.changes(two_dates(agents[:1] * 2, loans[:1] * 2), default="F")
    assert same.findings[0].endswith("Neither exposures nor buffers made any difference.")
    with pytest.raises(knockon.OptionError, match="the data has none"):
        knockon.changes(knockon.System(agents[0], loans[0]), default="F")


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        # B loses 30: 20 past its old buffer, or 10 past its new one. It owes 90 or 180, but at least A's loan.
        ({"model": "clearing", "loss": "B:30"}, (50 * 20 / 90, 50 * 10 / 180, 20, 150 * 10 / 180)),
        # A lends 150 of its 200, or more than all of its 100. Only what is left can lose value.
        ({"model": "debtrank", "asset_shock": "A:0.1"}, (5 / 10 * 4, 15 / 40 * 4, 0, 5 / 40 * 4)),
    ],
)
def test_a_balance_sheet_grows_to_fit_the_other_dates_exposures(options, expected):
    sheets = [([10, 10], [100, 100]), ([40, 20], [200, 200])]
    agents = [{"id": ["A", "B"], "equity": equity, "total_assets": assets} for equity, assets in sheets]
    back = 0 if options["model"] == "clearing" else 4
    loans = [{"creditor": ["A", "B"], "debtor": ["B", "A"], "amount": [amount, back]} for amount in (50, 150)]
    result = knockon.changes(two_dates(agents, loans), rounds=1 if back else None, **options)
    before, old_loans, new_loans, after = expected
    exposures = (new_loans - before + after - old_loans) / 2
    row = result.changes.filter(measure="gross_loss").select("before", *PARTS, "after").row(0)
    assert row == pytest.approx((before, exposures, after - before - exposures, 0, after))
    assert "are raised until they add up" in " ".join(result.notes)


@cases(6)
@given(seeds, st.sampled_from(["feedback", "default-cascade", "debtrank-original"]))
def test_each_part_is_what_stress_gives_on_mixed_tables(seed, model):
    random, case = np.random.default_rng(seed), Case.draw(seed)
    agents, loans = pl.DataFrame(case.agents), pl.DataFrame(case.exposures)
    moved = pl.when(id="a02").then(pl.lit("s9")).otherwise("sector")
    sheets = [
        agents.filter(pl.col("id") != "a00"),
        agents.filter(pl.col("id") != "a01").with_columns(pl.col("buffer") * random.uniform(0.5, 2), sector=moved),
    ]
    claims = [loans, loans.with_columns(pl.col("amount") * random.uniform(0, 2, loans.height))]

    def among(table, ids):
        return table.filter(pl.all_horizontal(pl.col("^(id|creditor|debtor)$").is_in(list(ids))))

    def harm(exposures, balance, ids):
        system = knockon.System(among(sheets[balance], ids), among(claims[exposures], ids))
        shock = {"all": 0.1} | ({"a02": 0.5} if balance and "a02" in ids else {})
        result = knockon.stress(system, shock=shock, model=model)
        return np.array([result.agents.filter(layer="bank")["gross_loss"].sum(), result.scenarios["systemic_risk"][0]])

    system = two_dates([sheets[0], sheets[1].reverse()], [among(claims[at], sheets[at]["id"]) for at in (0, 1)])
    found = knockon.changes(system, shock={"all": 0.1, "sector=s9": 0.5}, model=model).changes[[0, -1]]
    f = {(e, b): harm(e, b, case.ids[3:]) for e in (0, 1) for b in (0, 1)}
    expected = {
        "before": harm(0, 0, sheets[0]["id"]),
        "exposures": (f[1, 0] - f[0, 0] + f[1, 1] - f[0, 1]) / 2,
        "buffers": (f[0, 1] - f[0, 0] + f[1, 1] - f[1, 0]) / 2,
        "after": harm(1, 1, sheets[1]["id"]),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, atol=1e-9)
    np.testing.assert_allclose(
        found.select(pl.sum_horizontal("before", *PARTS)).to_series(), found["after"], atol=1e-12
    )


@pytest.mark.parametrize("insolvent", ["drop", "fail"])
@pytest.mark.parametrize(("buffers", "moved"), [((4, -1), "lost its buffer"), ((None, 4), "got its buffer back")])
def test_a_bank_with_no_buffer_at_one_date_has_not_left(insolvent, buffers, moved):
    """F defaults, which costs B 4 and so its creditor A 5. A's own loan to F grows from 1 to 2."""
    agents = [{"id": ["A", "B", "F"], "buffer": pl.Series([50, own, 1], dtype=pl.Float64)} for own in buffers]
    loans = [{"creditor": list("ABA"), "debtor": list("BFF"), "amount": [5, 4, own]} for own in (1, 2)]
    result = knockon.changes(two_dates(agents, loans), default="F", insolvent=insolvent)
    is_lost, sign = buffers[0] == 4, -1 if buffers[0] == 4 else 1
    assert result.turnover.drop("date", "since", "layer").rows() == [(3, 0, 0, is_lost, not is_lost)]
    assert result.changes.select(*PARTS, "left_out").row(0) == pytest.approx((1, 9 * sign, 0, 9 * sign))
    assert (
        f"cannot be compared with {'10.00' if is_lost else '1.000'} at 2024-12-31: 1 bank has {moved}"
        in result.findings[-3]
    )
    assert result.findings[-3].endswith("Apart from that, changes in exposures added 1.000.")
