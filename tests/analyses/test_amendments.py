"""`stress --add-capital` and `--exposure`, against changing the tables."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import knockon
from tests.support import banks


@pytest.mark.parametrize("model", ["feedback", "liquidity", "clearing"])
def test_they_give_what_changed_tables_do(small_economy, model):
    agents, loans, last = small_economy.agents, small_economy.exposures, small_economy.dates[-1]
    creditor, debtor = loans.filter(date=last).sort("amount").select("creditor", "debtor").row(-1)
    is_own = (pl.col("creditor") == creditor) & (pl.col("debtor") == debtor) & (pl.col("date") == last)
    half = loans.filter(is_own)["amount"].sum() / 2
    assert loans.filter(creditor="F01", debtor="F02").is_empty()
    new = pl.DataFrame({"date": [last], "creditor": "F01", "debtor": "F02", "amount": 0.5})
    changed = knockon.System(
        agents.with_columns(pl.col("capital", "equity") + 40 * (pl.col("id") == "B03")),
        pl.concat([loans.with_columns(pl.col("amount", "short_term") / (1 + is_own)), new], how="diagonal"),
    )
    options = {
        "default": [debtor, "F02"],
        "model": model,
        "date": last,
        **({"alpha": 0.3} if model == "liquidity" else {}),
    }
    found = knockon.stress(
        small_economy, add_capital="B03:40", exposure={(creditor, debtor): half, ("F01", "F02"): 0.5}, **options
    )
    assert_frame_equal(found.agents, knockon.stress(changed, **options).agents, rel_tol=1e-9)
    assert not found.agents.equals(knockon.stress(small_economy, **options).agents)
    assert found.findings[0].startswith("The data is changed by --add-capital B03:40.0, --exposure")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"add_capital": "a:-10"}, "takes all the buffer of a. Use --loss"),
        ({"add_capital": "z:1"}, '"z" matches nobody'),
        ({"exposure": "a:b:c"}, "is not CREDITOR:DEBTOR:AMOUNT"),
        ({"exposure": "a:z:1"}, '"z" is not an agent'),
        ({"exposure": "a:a:1"}, "another agent as its debtor"),
        ({"exposure": ["a:b:c:1", "a:b:c:2"]}, "one pair two amounts"),
    ],
)
def test_what_is_refused(options, message):
    with pytest.raises(knockon.OptionError, match=message):
        knockon.stress(banks({"a": 10, "b:c": 10}), default="a", **options)
