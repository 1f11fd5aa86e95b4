"""The reference folder's ordinary files, each with its right result."""

import datetime as dt
import shutil

import pytest

import knockon
from knockon.cli.main import run
from tests.support import assert_reconciles

BY_SECTOR = {"by": "sector", "model": "debtrank"}
RANKED = {
    "year-column-summed": [0.16, 0.2],
    "parquet-folder": [0.16, 0.2],
    "file-matched-twice": [0.2],
    "quote-backslash-swallows-rows": [0.2],
    "total-row-other-label": [0.2],
    "r-na-group-merges-banks": [0.1],
    "settings-capital-letter": [0.1],
    "parquet-ignores-decimal": [0.25],
    "parquet-period-crash": [0.2],
    "r-write-table": [0.2],
    "unread-exposures-not-named": [0.2],
    "zip-called-workbook": [0.2],
    "parquet-pandas-matrix": [0.2],
}
# The message; then the setting that it names, with the table and file that it is for, and the risks that follow.
REFUSED = {
    "file-per-quarter-summed": ("would be added up", "date_from_name = true", [0.16, 0.2]),
    "matrix-no-labels": ("column 3 is headed|label", 'labels = "agents"', [0.12]),
    "ids-with-thousands-dots": ('"20417", and assets.csv has "20.417"', "mend_ids = true", [0.2]),
    "decimal-from-industry-code": ("could have a decimal mark", 'decimal = ","', [0.125]),
    "cannot-drop-bad-amounts": ("row 3: amount -1 is negative", 'skip_amounts = ["negative"]', [0.2]),
    "date-quarter-number": ('"20154" is a number that could mean several dates', 'date_numbers = "quarter"', [0.2]),
    "excel-error-in-matrix": ("in cell C2, is the error #REF!", None, None),
    "equity-in-percent": ("is a percentage, which is no amount", None, None),
    "mixed-currencies": ('"€2".*"¥3".*two currencies', None, None),
    "total-word-drops-loan": ("row 3: creditor is blank", None, None),
    "unknown-id-as-self-loan": ('"1.23E\\+13" is not in agents.csv.*spreadsheet has rounded', None, None),
    "json-called-matrix": ("exposures.json is in JSON format, which Knockon does not read", None, None),
    "comma-header-space-rows": ("row 2 has 1 cell, and the header has 3", None, None),
    "one-date-without-buffers": ("At 2016-03-31", None, None),
}
NEW_ENTRIES = {"decimal-from-industry-code": "agents.tsv", "date-quarter-number": "agents.csv"}


@pytest.fixture
def cases(shared):
    return shared / "cases"


def risks(folder, who=("B2", "305"), **options):
    scenarios = knockon.rank(folder, **options).scenarios
    return scenarios.filter(scenarios["scenario"].is_in(who))["systemic_risk"].to_list()


@pytest.mark.parametrize("case", RANKED)
def test_cases_that_rank(cases, case):
    assert risks(cases / case) == pytest.approx(RANKED[case])
    assert_reconciles(knockon.check(cases / case))


@pytest.mark.slow_after_first
@pytest.mark.parametrize("case", REFUSED)
def test_cases_that_are_refused_and_the_setting_that_mends_them(cases, case, tmp_path, capsys):
    message, setting, expected = REFUSED[case]
    assert run(["check", str(cases / case)]) == 2
    with pytest.raises(knockon.DataError, match=message) as refusal:
        knockon.rank(cases / case)
    if setting:
        assert setting.split()[0] in str(refusal.value)
        folder = shutil.copytree(cases / case, tmp_path / case, copy_function=shutil.copyfile)
        folder.chmod(0o755)
        with (folder / "knockon.toml").open("a") as settings:
            settings.write(f'[[agents]]\nfile = "{NEW_ENTRIES[case]}"\n' if case in NEW_ENTRIES else "")
            settings.write(setting)
        assert risks(folder) == pytest.approx(expected)
        assert_reconciles(knockon.check(folder))


def test_sectors_that_are_merged_or_spelt_in_two_ways(cases):
    for case, sector in (("excel-merged-sector", "Steel"), ("accents-two-spellings", "Café")):
        scenarios = knockon.rank(cases / case, **BY_SECTOR).scenarios
        assert scenarios.select("scenario", "systemic_risk").rows() == [(sector, pytest.approx(0.3))]


def test_a_rate_under_a_percent_sign(cases):
    agents = knockon.rates(cases / "rate-header-percent", shift="+10%", model="debtrank").agents
    assert agents.filter(id="B1")["direct_loss"][0] == pytest.approx(0.1488389497, abs=1e-10)


def test_what_else_the_cases_must_say(cases):
    book = cases / "settings-beside-workbook" / "book.xlsx"
    assert risks(book) == pytest.approx([0.2])
    assert "knockon.toml is not used" in knockon.load(book).warnings[0]
    assert 'row 4: "Total banks" is skipped' in " ".join(knockon.load(cases / "total-row-other-label").notes)
    assert knockon.load(cases / "r-na-group-merges-banks").agents.height == 3
    assert knockon.load(cases / "parquet-period-crash").dates == [dt.date(2015, 12, 31)]
    totals = knockon.load(cases / "one-column-two-names").agents.select("interbank_claims", "interbank_debts")
    assert totals.rows() == [(5, 5), (5, 5)]
