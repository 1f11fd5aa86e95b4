"""Databases write `infinity` for a loan with no end. It does no harm in a spare column, and is refused as the date."""

import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pytest

import knockon
from tests.files.folders import entry, load, loans, write

AGENTS = {"id": ["B1", "B2"], "equity": [10, 20]}
EXPOSURES = {"creditor": ["B1", "B2"], "debtor": ["B2", "B1"], "amount": [4, 5]}
LOANS = [("B1", "B2", 4), ("B2", "B1", 5)]


def after_2015(kind, stored):
    """The last day of 2015, and then a date as it is stored."""
    first = pl.Series([dt.date(2015, 12, 31)]).cast(kind).to_physical()
    return pl.Series([first[0], stored], dtype=first.dtype).cast(kind)


FAR = {
    "date": (after_2015(pl.Date, 2**31 - 1), "infinity"),
    "negative date": (after_2015(pl.Date, -(2**31)), "-infinity"),
    "timestamp": (after_2015(pl.Datetime("us"), 2**63 - 1), "infinity"),
    "nanoseconds": (after_2015(pl.Datetime("ns"), 2**63 - 1), "infinity"),
    "time zone": (after_2015(pl.Datetime("ms", "Europe/Berlin"), 1 - 2**63), "-infinity"),
    "year 10000": (after_2015(pl.Date, 2_932_897), "+10000-01-01"),
    "year 0": (after_2015(pl.Date, -719_163), "0000-12-31"),
    "10000 in Berlin": (
        after_2015(pl.Datetime("ms", "Europe/Berlin"), 253_402_300_799_000),
        "+10000-01-01 00:59:59.000+01:00",
    ),
    "past polars": (after_2015(pl.Date, 10**8), "100000000 days from 1970"),
}
each_far_date = pytest.mark.parametrize(("cells", "shown"), FAR.values(), ids=FAR)


@pytest.fixture(params=["frames", "parquet"])
def read(request, tmp_path):
    def system(agents, exposures):
        agents, exposures = pl.DataFrame(AGENTS | agents), pl.DataFrame(EXPOSURES | exposures)
        if request.param == "frames":
            return knockon.System(agents, exposures)
        return load(tmp_path / "in", agents_parquet=agents.write_parquet, exposures_parquet=exposures.write_parquet)

    return system


@each_far_date
def test_a_spare_column_is_kept_as_text(read, tmp_path, cells, shown):
    system = read({"closed": cells}, {"maturity_date": cells, "until": cells})
    assert (loans(system), system.exposures["until"][1], system.dates) == (LOANS, shown, [])
    assert any(f'"closed" is read as text, since row 2 has the date "{shown}"' in note for note in system.notes)
    system.save(tmp_path / "out")
    assert knockon.load(tmp_path / "out").agents["closed"][1] == shown
    assert shown in " ".join(knockon.rank(system, by="closed").scenarios["scenario"])


@each_far_date
@pytest.mark.parametrize("header", ["date", "ref_date"])
def test_the_date_of_reporting_is_refused(read, header, cells, shown):
    with pytest.raises(knockon.DataError) as refusal:
        read({}, {header: cells})
    assert str(refusal.value).endswith(
        f'row 2: date "{shown}" is not between 1800-01-01 and 2200-12-31. '
        "Give the date of reporting, or remove the row."
    )


@pytest.mark.parametrize("column", ["debtor", "amount", "secured"])
def test_a_column_that_should_hold_no_date_is_refused(read, column):
    with pytest.raises(knockon.DataError, match=column):
        read({}, {column: FAR["timestamp"][0]})


@pytest.mark.parametrize("written", ["9999-12-31", "31/12/9999", "1753-01-01"])
def test_a_far_date_in_text_is_refused_for_its_year_and_not_its_form(read, written):
    with pytest.raises(knockon.DataError, match=f'row 2: date "{written}" is not between 1800-01-01 and 2200-12-31'):
        read({}, {"date": ["2015-12-31", written]})


def test_the_last_day_of_9999_stays_a_date(read):
    assert read({}, {"until": [dt.date.max, None]}).exposures["until"].to_list() == [dt.date.max, None]
    with pytest.raises(knockon.DataError, match='row 1: date "9999-12-31" is not between 1800'):
        read({}, {"date": [dt.date.max] * 2})


def test_pandas_dates_past_9999():
    until = np.array(["2015-12-31", "12000-01-01"], "M8[s]")
    system = knockon.System(AGENTS, pd.DataFrame(EXPOSURES).assign(until=until))
    assert system.exposures["until"][1] == "+12000-01-01 00:00:00.000000"


@pytest.mark.parametrize("kind", ["date", "timestamp"])
def test_init_a_filter_and_a_query(tmp_path, kind):
    rows = pl.DataFrame(EXPOSURES | {"until": FAR[kind][0], "end_date": FAR[kind][0]})
    knockon.init(write(tmp_path, exposures_parquet=rows.write_parquet))
    assert loans(knockon.load(tmp_path)) == LOANS
    agents = entry("agents", "agents.csv")
    kept = entry("exposures", "exposures.parquet", 'keep = { until = ["infinity"] }')
    query = """[[exposures]]\nfiles = { t = "exposures.parquet" }\nquery = "from t where until > date '2020-01-01'" """
    for settings in (kept, query):
        assert loans(load(tmp_path, agents + settings, exposures_parquet=rows.write_parquet)) == LOANS[1:]


def test_a_pandas_time_with_a_fixed_offset_keeps_its_day():
    midnight = pd.Timestamp("2015-12-31 00:00+01:00")
    assert knockon.System(pd.DataFrame(AGENTS).assign(date=midnight)).dates == [dt.date(2015, 12, 31)]
