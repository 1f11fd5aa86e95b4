"""The reference folder's ordinary tables, each with its right result."""

import datetime as dt
import os
import shutil
import subprocess
import sys
from urllib.parse import urlsplit

import psycopg
import pytest

import knockon
from tests.files.folders import pasted, told
from tests.support import assert_reconciles, by

END = dt.date(2024, 12, 31)
# The sum of the exposures, or the direct loss in each scenario; and words that a warning must have.
EXPOSURES = {
    "loan-id-twice": (50, 'loan_id "L1" is already in'),
    "query-join-repeats-loans": (50, 'loan_id "L1" counts 2 times'),
    "query-dates-as-text": (20, None),
    "query-blank-column": (30, None),
    "parquet-infinite-date": (5, None),
    "sqlcmd-dashes": (30.5, None),
}
LOSSES = {
    "scenario-horizon-date": ([50], None),
    "scenario-total-called-all": ([60], '"all" has the sum'),
    "scenario-all-negative": ([-5, -50], "The sign may be reversed"),
    "scenario-total-row": ([60], None),
    "scenario-remedy-impossible": ([50], None),
    "scenario-wide": ([6, 60], None),
    "scenario-readme-sheet": ([50], None),
    "scenario-bank-names": ([50], None),
    "unit-scenario-billions": ([0.05], r'has "loss (EUR bn)"'),
}
HOLDINGS = {"holdings-year-as-asset": 65, "holdings-text-column": 65}
# The error, what to put in any gap of its remedy, and the loss on holdings after that.
HOLDINGS_REFUSED = {
    "unit-holdings-matrix": ("two units", "", 65),
    "holdings-price-as-amount": ('"Value" and "Holdings" could each be amount', "Holdings", 40),
}
DRAFTS = {
    "init-doubles-exposures": ("exposures.dta has the same rows as exposures.csv", ["A", "B", "C"], 30),
    "init-timestamp-id": ("Who owes whom?", ["101", "102", "103"], 0),
    "init-numeric-id": ("Who owes whom?", ["101", "102", "103"], 0),
    "init-loans-as-banks": ("has the lender, and which has the borrower, and which has the amount", list("ABC"), 0),
    "init-bare-matrix": ("Do the rows of matrix.csv lend", ["A", "B", "C"], 0),
}
DATABASES = ["pg-datestyle", "pg-intervalstyle", "pg-sql-ascii", "pg-infinity", "pg-day-before"]


@pytest.fixture
def case(shared, tmp_path):
    def copy(name):
        folder = shutil.copytree(shared / "cases" / "tables" / name, tmp_path / name, copy_function=shutil.copyfile)
        folder.chmod(0o755)
        return folder

    return copy


def assert_warns_only_of(result, words):
    assert [words in warning for warning in result.warnings] == ([] if words is None else [True])


@pytest.mark.parametrize("name", EXPOSURES)
def test_exposures(case, name):
    system, (total, words) = knockon.load(case(name)), EXPOSURES[name]
    assert system.exposures["amount"].sum() == total
    assert_warns_only_of(system, words)


@pytest.mark.parametrize("name", LOSSES)
def test_scenarios(case, name):
    folder, (losses, words) = case(name), LOSSES[name]
    if (advice := folder / "advice.toml").exists():
        assert knockon.stress(folder, scenarios=folder / "losses.csv").scenarios["direct_loss"].to_list() == losses
        advice.rename(folder / "knockon.toml")
    files = list(folder.glob("losses*"))
    assert files
    for file in files:
        result = knockon.stress(folder, scenarios=file)
        assert result.scenarios["direct_loss"].to_list() == pytest.approx(losses)
        assert_warns_only_of(result, words)
        assert_reconciles(knockon.check(folder, scenarios=file))


def on_holdings(folder):
    return pytest.approx(knockon.stress(folder, price_shock="all:0.1").scenarios["direct_loss"].item())


@pytest.mark.parametrize("name", HOLDINGS)
def test_holdings(case, name):
    assert on_holdings(case(name)) == HOLDINGS[name]


@pytest.mark.parametrize("name", HOLDINGS_REFUSED)
def test_holdings_that_are_refused_and_their_remedy(case, name):
    folder, (message, gap, loss) = case(name), HOLDINGS_REFUSED[name]
    with pytest.raises(knockon.DataError, match=message) as refusal:
        on_holdings(folder)
    (folder / "knockon.toml").write_text(pasted(refusal.value).replace("...", gap))
    assert on_holdings(folder) == loss


@pytest.mark.parametrize("name", DRAFTS)
def test_init(case, name):
    folder, (question, ids, total) = case(name), DRAFTS[name]
    assert question in " ".join(knockon.init(folder))
    system = knockon.load(folder)
    assert (system.agents["id"].to_list(), system.exposures["amount"].sum()) == (ids, total)


@pytest.mark.parametrize("name", DATABASES)
def test_databases(case, name, postgresql_address, monkeypatch):
    folder, address = case(name), urlsplit(postgresql_address)
    if (setup := folder / "setup.sql").exists():
        with psycopg.connect(postgresql_address, autocommit=True) as server:
            for statement in (statements := setup.read_text().strip().splitlines()):
                server.execute(statement)
        address = address._replace(path=statements[0].split()[2].strip(";"))
    monkeypatch.setenv("DB", address.geturl())
    system = knockon.load(folder)
    if name == "pg-day-before":
        assert "its time is 23:00" in system.warnings[0]
    else:
        assert (system.exposures["amount"].to_list(), system.warnings) == ([20], [])


@pytest.mark.parametrize("name", ["excel-percent-twice", "units-row-renames-lgd"])
def test_a_loss_given_default(case, name):
    agents = knockon.stress(case(name), default="B", lgd_from="lgd").agents
    assert by(agents, "id", "loss")["A"] == pytest.approx(9)


def test_a_chance_of_default_in_basis_points(case):
    found = knockon.simulate(case("pd-in-basis-points"), model="one-way").distribution
    assert found.filter(measure="mean")["loss"].item() == pytest.approx(0.8, rel=0.1)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("zone", ["UTC", "Pacific/Auckland"])
def test_a_date_with_a_time_zone(case, zone):
    code = "import knockon, sys; print(*knockon.load(sys.argv[1]).dates)"
    shown = subprocess.check_output(
        [sys.executable, "-c", code, case("query-time-zone")], env=os.environ | {"TZ": zone}
    )
    assert shown.strip() == b"2025-12-31"


def test_a_workbook_called_agents(case):
    scenarios = knockon.rank(case("workbook-named-agents")).scenarios
    assert scenarios.select("scenario", "loss").rows()[:2] == [("B", pytest.approx(20)), ("C", pytest.approx(14))]


def test_dates(case):
    agents = knockon.load(case("name-date-mmddyyyy")).agents
    assert [part["total_assets"].sum() for part in agents.partition_by("date")] == [2100, 2200]
    assert [knockon.load(case(name)).dates for name in ("sas-datetime-text", "sas-format-dtmonyy")] == [[END]] * 2


def test_advice_that_can_be_pasted(case):
    folder = case("stata-labelled-id")
    with pytest.raises(knockon.DataError, match="codes = ") as refusal:
        knockon.load(folder)
    (folder / "knockon.toml").write_text(pasted(refusal.value))
    assert knockon.load(folder).exposures["amount"].sum() == 30
    folder = case("backslash-n-advice")
    (folder / "knockon.toml").write_text(pasted(knockon.load(folder).warnings[0]))
    assert "read as a name" not in told(knockon.load(folder))
