"""Frames from Python follow the rules of files: one spelling, stated units, and periods that never add up."""

import datetime as dt
import decimal
import unicodedata

import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import knockon
from knockon.system.dates import AmbiguousDateError, DateForm, parse_date
from knockon.system.text import as_text, one_spelling
from knockon.system.types import plain_column
from knockon.system.units import stated_unit

AGENTS = {"id": ["a", "b"], "equity": [10, 20]}
TWICE = {"creditor": ["a", "a"], "debtor": ["b", "b"], "amount": [4, 5]}
END = dt.date(2015, 12, 31)


@given(st.text("ae\u0301é \u00a0\u200b\ufeffЖ"))
def test_a_cell_and_an_option_get_the_same_spelling(text):
    assert (as_text(pl.Series([text]))[0] or "") == one_spelling(text)


def test_accents_have_one_spelling_in_tables_and_options():
    decomposed = unicodedata.normalize("NFD", "Café")
    system = knockon.System({"id": ["a", "Café"], "equity": [10, 20]}, TWICE | {"debtor": [decomposed, "Café\u200b"]})
    assert knockon.stress(system, default=decomposed).scenarios["loss"][0] == pytest.approx(9)


def test_groups_that_may_be_none_or_the_same_are_named():
    warnings = knockon.System(AGENTS | {"group": ["NA", "NA"], "sector": ["Steel", "STEEL"]}).warnings
    assert 'spelt both "STEEL" and "Steel"' in warnings[0]
    assert 'group is "NA" in 2 rows' in warnings[1]


@pytest.mark.parametrize(
    ("header", "power", "size", "currency"),
    [
        ("Rate (%)", -2, None, None),
        ("LCR in per cent", -2, None, None),
        ("Equity, % of assets", -2, None, None),
        ("CET1 %", -2, None, None),
        ("Tier 1 EUR m", 0, 1e6, "EUR"),
        ("rate_pct", -2, None, None),
        ("Yield [bps]", -4, None, None),
        ("Amount (EUR m)", 0, 1e6, "EUR"),
        ("Amount (€m)", 0, 1e6, "EUR"),
        ("equity_usd_k", 0, 1e3, "USD"),
        ("Amount ('000)", 0, 1e3, None),
        ("Amount (EUR 1,000)", 0, 1e3, "EUR"),
        ("Ativo (R$ mil)", 0, 1e3, "BRL"),
        ("Equity in millions of euros", 0, 1e6, "EUR"),
        ("Amount (TEUR)", 0, 1e3, "EUR"),
        ("Amount (k)", 0, 1e3, None),
        ("Amount (GBP)", 0, 1, "GBP"),
        ("Amount (EUR, unknown)", 0, None, "EUR"),
    ],
)
def test_units_in_headers(header, power, size, currency):
    assert stated_unit([header])[1] == (power, size, {currency} - {None})


@pytest.mark.parametrize(
    "header", ["Ativo Total (k) = (i) - (j)", "Loans over 10%", "Banks above 1 billion", "Euro area loans", "Basis"]
)
def test_headers_that_state_no_unit(header):
    assert stated_unit([header]) is None


def test_a_percentage_is_scaled_once():
    system = knockon.System(AGENTS | {"LCR (%)": ["120", "80%"]}, curve={"maturity": ["1y"], "Rate (%)": [150]})
    assert (system.agents["lcr"].to_list(), system.curve["rate"][0]) == ([1.2, 0.8], 1.5)


@pytest.mark.parametrize(
    ("agents", "exposures", "message"),
    [
        ({"equity": ["10%", "5"]}, {}, 'row 1: equity "10%" is a percentage'),
        ({"Capital (%)": [1, 2]}, {}, r'"Capital \(%\)" would be capital, but is a percentage'),
        ({"RWA (EUR m)": [1, 2]}, {"Short term (EUR thousand)": [1, 1]}, r"two units. Convert one of them.$"),
        ({"RWA (EUR m)": [1, 2]}, {"Short term (USD m)": [1, 1]}, "two currencies"),
        ({}, {"snapshot": ["Sep 2015", "Dec 2015"]}, 'row 1 and exposures, row 2 would be added up.*"snapshot"'),
        ({}, {"x": ["FY2014", "FY2015"]}, "would be added up"),
        ({}, {"wave": [1, 2]}, "would be added up"),
        ({"date": [END, END]}, {"year": [2014, 2015]}, "would be added up"),
        ({"rwa": [[1], [2]]}, {}, "column rwa holds the type List"),
        ({"rwa": [END, END]}, {}, "column rwa holds the type Date"),
        ({"id": [1.0, 2.0**60]}, {}, "has lost digits"),
        ({"date": pl.Series([10**8] * 2).cast(pl.Date)}, {}, "is not between 1800"),
    ],
)
def test_frames_that_are_refused(agents, exposures, message):
    with pytest.raises(knockon.DataError, match=message):
        knockon.System(AGENTS | agents, TWICE | exposures)


@pytest.mark.parametrize("column", ["CET1 (%)", "ratio"])
def test_a_percentage_is_no_buffer(column):
    with pytest.raises(knockon.DataError, match="is a percentage"):
        knockon.rank(knockon.System(AGENTS | {"CET1 (%)": [1, 2], "ratio": ["1%", "2%"]}, TWICE), buffer=column)


@pytest.mark.parametrize(
    "columns",
    [
        {"year": [2014, 2015]},
        {"TIME_PERIOD": ["2014-Q4", "2015-Q4"]},
        {"Year": [2014, 2015], "Quarter": [4, 4]},
        {"ano": [2014, 2015], "mes": ["12", "Dec"]},
        {"TIME_PERIOD": ["2014-S2", "2015H2"]},
        {"year": ["2014.0", "2015.0"]},
        {"quarter": ["2014Q4", "2015Q4"]},
    ],
)
def test_dates_under_other_names(columns):
    assert knockon.System(AGENTS, TWICE | columns).dates == [dt.date(2014, 12, 31), END]


def test_dates_that_are_not_those_of_reporting():
    system = knockon.System(AGENTS | {"year": [1990, 2001]}, TWICE | {"maturity_date": ["2020-01-01", "2021-01-01"]})
    assert (system.dates, system.exposures.height, system.warnings) == ([], 2, [])
    system = knockon.System(
        AGENTS | {"date": [END] * 2}, TWICE | {"debtor": list("ba"), "creditor": list("ab"), "year": [2009, 2015]}
    )
    assert 'rows that differ in "year" are taken to be outstanding at once' in system.warnings[0]


@pytest.mark.parametrize(
    ("text", "numbers"), [("20154", "quarter"), ("2015.4", "quarter"), ("20453", "stata"), ("16800", "r")]
)
def test_a_bare_number_is_a_date_only_if_it_can_be_no_other(text, numbers):
    with pytest.raises(AmbiguousDateError, match="date_numbers"):
        parse_date(text)
    assert parse_date(text, DateForm(numbers=numbers)) == parse_date("42369.75") == END
    assert "42369 is read as 2015-12-31" in knockon.System(AGENTS | {"date": [42369] * 2}).notes[0]


@given(st.sampled_from(["D", "M", "Q-DEC", "Q-MAR", "Q-JAN", "Y-DEC", "Y-JUN"]), st.integers(-100, 200))
def test_periods_end_where_pandas_ends_them(frequency, count):
    stored = pl.Series([count]).ext.to(pl.Extension("pandas.period", pl.Int64, f'{{"freq": "{frequency}"}}'))
    assert plain_column(stored)[0] == pd.Period(ordinal=count, freq=frequency).end_time.date()


def test_other_column_types():
    agents = {
        "id": pl.Series([b"7", b"8"]),
        "equity": [decimal.Decimal("1.50"), decimal.Decimal(2)],
        "sector": pl.Series(["x", "y"], dtype=pl.Categorical),
        "tags": [[1], [2]],
        "*": [1, 2],
        "^size$": ["s", "t"],
        "__row": [5, 6],
    }
    exposures = pd.DataFrame(
        {"creditor": [7], "debtor": [b"8"], "amount": 1, "maturity_days": pd.to_timedelta(["30D"])}
    )
    system = knockon.System(agents, exposures.assign(date=pd.Period("2015Q4")))
    assert system.exposures.row(0) == ("7", "8", 1, 30, END)
    assert system.notes == [
        'agents: column "tags" holds the type List, and is left out.',
        'exposures: column "maturity_days" holds durations, which are read in days.',
    ]
    assert [knockon.rank(system, by=by).scenarios.height for by in ("*", "^size$", "__row")] == [2, 2, 2]
    with pytest.raises(knockon.OptionError, match='no column ""'):
        knockon.rank(system, by="")


STAMPS = [dt.datetime(2024, 1, 2, 9, 41), dt.datetime(2024, 1, 5, 14, 7)]
DAYS = [stamp.date() for stamp in STAMPS]


@pytest.mark.parametrize(
    ("header", "cells", "told"),
    [
        ("updated_at", STAMPS, "notes"),
        ("LastModifiedDate", DAYS, "notes"),
        ("created", ["2024-01-02", "2024-01-05"], "notes"),
        ("booking_date", DAYS, "notes"),
        ("updated_at", [dt.date(2014, 12, 31), END], "warnings"),
        ("load_date", DAYS, "warnings"),
        ("timestamp", DAYS, "warnings"),
        ("erfasst", STAMPS, "warnings"),
        ("value_date", DAYS, None),
        ("updated_by", ["Ann", "Bo"], None),
        ("validated", [True, False], None),
        ("consolidated", ["yes", "no"], None),
        ("monthly_payment", [20.5, 30], None),
        ("grace_period", [3, 6], None),
        ("loan_id", [2001, 2002], None),
    ],
)
def test_loans_that_differ_in_no_period_add_up(tmp_path, header, cells, told):
    pl.DataFrame(AGENTS).write_csv(tmp_path / "agents.csv")
    pl.DataFrame(TWICE | {header: cells}).write_csv(tmp_path / "exposures.csv")
    for system in (knockon.System(AGENTS, pd.DataFrame(TWICE | {header: cells})), knockon.load(tmp_path)):
        assert (system.dates, system.to_matrix(rows="creditor")[0].toarray().tolist()) == ([], [[0, 9], [0, 0]])
        said = [kind for kind in ("notes", "warnings") if "outstanding at once" in " ".join(getattr(system, kind))]
        assert said == ([told] if told else [])


@pytest.mark.parametrize("header", ["snapshot_created_at", "report_timestamp", "as_at"])
def test_a_stamp_of_a_whole_snapshot_is_a_period(header):
    loans = pl.DataFrame(TWICE | {header: STAMPS})
    with pytest.raises(knockon.DataError, match=r"call that column date\. If .* at once, remove the column\.$"):
        knockon.System(AGENTS, loans)
    assert knockon.System(AGENTS, loans.rename({header: "date"})).dates == DAYS
    assert knockon.System(AGENTS, loans.drop(header)).exposures["amount"].sum() == 9


@pytest.mark.parametrize(
    ("agents", "exposures", "remedy", "setting"),
    [
        ({}, {"amount": [4, None]}, "Fill it in, or remove the row.", "skip_amounts"),
        ({}, {"amount": [4, -1]}, "swap creditor and debtor, or remove the row.", "skip_amounts"),
        ({}, {"debtor": ["b", "B"]}, "leading zeros count.", "mend_ids"),
        ({}, {"date": ["01/02/2015", "01/03/2015"]}, "first. Write it like 2015-12-31.", "date_order"),
        ({}, {"date": [20153, 20154]}, "dates. Write it like 2015-12-31.", "date_numbers"),
        ({}, {"quarter": [201503, 201504]}, "Write it like 2015Q4 or 2015-04.", "date_numbers"),
        ({}, {"wave": [1, 2]}, "remove the column.", "add_up"),
        ({}, {"wave": [1, 2], "debtor": ["b", "a"]}, "call that column date.", "columns"),
        ({}, {"amount": None}, "Rename one.", "columns"),
        ({"RWA": [1, 2], "Rwa": [1, 2]}, {}, "Rename all but one.", "columns"),
        ({"RWA (EUR m)": [1, 2]}, {"Short term (EUR thousand)": [1, 1]}, "Convert one of them.", "short_term = 0.001"),
        ({"group": ["n/a", "G"]}, {}, "make those cells null.", "missing"),
    ],
)
def test_only_a_file_is_told_of_a_setting(tmp_path, agents, exposures, remedy, setting):
    def said(read, *given):
        try:
            return read(*given).warnings[0]
        except knockon.DataError as error:
            return str(error)

    tables = {
        "agents": AGENTS | agents,
        "exposures": {key: cells for key, cells in (TWICE | exposures).items() if cells},
    }
    for name, table in tables.items():
        pl.DataFrame(table).write_csv(tmp_path / f"{name}.csv")
    assert said(knockon.System, *tables.values()).endswith(remedy)
    assert setting in said(knockon.load, tmp_path)
