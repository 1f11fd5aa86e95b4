"""Stata, SAS and SPSS files."""

import datetime as dt
import math

import pandas as pd
import polars as pl
import pyreadstat
import pytest
from polars.testing import assert_frame_equal

import knockon
from knockon.files.formats.display_formats import as_shown
from knockon.files.formats.stata_limits import variable_names
from knockon.support import extras
from tests.files.folders import LOAN, entry, load, loans, told, workbook, write
from tests.files.sas7bdat import write_sas7bdat

WRITERS = {
    "dta": pyreadstat.write_dta,
    "xpt": pyreadstat.write_xport,
    "sav": pyreadstat.write_sav,
    "sas7bdat": write_sas7bdat,
}
PAIR = {"creditor": ["B1"], "debtor": ["B2"]}
YEAR_END = dt.date(2015, 12, 31)


def stored(columns, **keys):
    return lambda path: WRITERS[path.suffix[1:]](pl.DataFrame(columns), path, **keys)


@pytest.mark.parametrize("ending", WRITERS)
def test_dates_blanks_accents_and_variable_labels(tmp_path, ending):
    agents = {"id": ["B1", "B2"], "name": ["Crédit", ""], "eq": [10, 20], "ta": [100, None], "date": [YEAR_END] * 2}
    writer = stored(agents, column_labels={"eq": "Equity", "ta": "Total assets"})
    system = load(tmp_path, **{f"agents_{ending}": writer, f"exposures_{ending}": stored(PAIR | {"amount": [5]})})
    assert system.agents.select("name", "equity", "total_assets", "date").rows() == [
        ("Crédit", 10, 100, YEAR_END),
        (None, 20, None, YEAR_END),
    ]
    assert loans(system) == LOAN
    assert f'agents.{ending}: column "eq" is read as equity.' in system.notes


@pytest.mark.parametrize(
    ("package", "display", "number", "date"),
    [
        ("Stata", "%td", 20453, YEAR_END),
        ("Stata", "%-tdDD/NN/CCYY", -1, dt.date(1959, 12, 31)),
        ("Stata", "%tc", 20453.9 * 86_400_000, YEAR_END),
        ("Stata", "%tm", 661, dt.date(2015, 2, 28)),
        ("Stata", "%tq", 223, YEAR_END),
        ("Stata", "%th", 110, dt.date(2015, 6, 30)),
        ("SAS", "YYMMDD10", 20452, dt.date(2015, 12, 30)),
        ("SAS", "DATETIME20.3", 20453.5 * 86_400, YEAR_END),
        ("SAS", "YYMMN6", 20423, YEAR_END),
        ("SAS", "yyq6.", 20362, YEAR_END),
        ("SAS", "YEAR4", 20089, YEAR_END),
        ("SPSS", "EDATE10", 13_670_899_200, YEAR_END),
        ("SPSS", "QYR8", 13_663_036_800, YEAR_END),
        ("SAS", "BEST12", 20453, 20453),
        ("Stata", "%10.0g", 20453, 20453),
    ],
)
def test_a_format_says_what_date_a_number_is(package, display, number, date):
    assert as_shown(pl.Series([float(number), None]), display, package).to_list() == [date, None]


def test_a_file_from_another_writer_with_encoded_ids_and_quarters(tmp_path):
    """Stata's `encode` numbers each column on its own, so here both banks are code 0."""
    rows = pd.DataFrame(PAIR, dtype="category").assign(amount=5.0, date=pd.Timestamp("2015-10-01"))
    system = load(tmp_path, exposures_dta=lambda path: rows.to_stata(path, convert_dates={"date": "tq"}))
    assert (loans(system), system.dates) == (LOAN, [YEAR_END])
    assert 'column "debtor" is read by its value labels' in told(system)


@pytest.mark.parametrize("ending", ["dta", "sav"])
def test_labels_stand_in_only_where_they_tell_all_apart(tmp_path, ending):
    agents = {"id": ["B1", "B2"], "equity": [10, -99], "sector": [1, 2], "size": [1, 3], "twin": [1, 2]}
    words = {"equity": {-99: "not given"}, "twin": {1: "x", 2: "x"}} | {
        name: {1: "Farms", 2: "Mines"} for name in ("sector", "size")
    }
    file = {f"agents_{ending}": stored(agents, variable_value_labels=words)}
    system = load(tmp_path, **file)
    assert system.agents.select("equity", "sector", "size", "twin").rows() == [
        (10, "Farms", 1, 1),
        (-99, "Mines", 3, 2),
    ]
    for words in ('is labelled "not given"', "since 3 has no label", "the same label"):
        assert words in " ".join(system.warnings)
    keys = 'codes = ["sector", "size", "twin"]\nmissing = "-99"'
    system = load(tmp_path, entry("agents", f"agents.{ending}", keys))
    assert (system.agents.select("equity", "sector").rows(), system.warnings) == ([(10, "1"), (None, "2")], [])


def test_each_programs_own_missing_values_are_blanks(tmp_path):
    agents = {"id": ["B1", "B2"], "equity": [10.0, 999.0]}
    spss = stored(agents, missing_ranges={"equity": [999]})
    tagged = pd.DataFrame(agents | {"equity": [10.0, "a"]})
    files = {"sav": spss, "dta": lambda path: pyreadstat.write_dta(tagged, path, missing_user_values={"equity": ["a"]})}
    for ending, writer in files.items():
        assert load(tmp_path / ending, **{f"agents_{ending}": writer}).agents["equity"].to_list() == [10, None]


def test_an_id_that_a_float_has_rounded_is_refused(tmp_path):
    agents = pd.DataFrame({"id": [20_000_001.0], "equity": [1.0]}, dtype="float32")
    with pytest.raises(knockon.DataError, match="has lost digits"):
        load(tmp_path, agents_dta=agents.to_stata)


def test_a_transport_file_in_a_western_code_page(tmp_path):
    write(tmp_path, agents_xpt=stored({"id": ["B1", "B2"], "name": ["Cr?dit", "b"], "equity": [1, 2]}))
    (path := tmp_path / "agents.xpt").write_bytes(path.read_bytes().replace(b"Cr?dit", b"Cr\xe9dit"))
    system = knockon.load(tmp_path)
    assert system.agents["name"][0] == "Crédit"
    assert "is read as Windows-1252" in system.warnings[0]


@pytest.mark.parametrize("ending", WRITERS)
def test_a_file_that_is_cut_short_is_refused(tmp_path, ending):
    rows = {"creditor": ["B1"] * 500, "debtor": ["B2"] * 500, "amount": [0.1] * 500}
    write(tmp_path, **{f"exposures_{ending}": stored(rows)})
    (path := tmp_path / f"exposures.{ending}").write_bytes(path.read_bytes()[:-1001])
    with pytest.raises(knockon.DataError, match=f"exposures.{ending} is a damaged"):
        knockon.load(tmp_path)


def test_folders_that_hold_such_files_besides_go_on_opening(tmp_path):
    other = stored({"x": [1]})
    system = load(tmp_path, agents_csv="id,equity\nB1,1\nB2,1\n", agents_dta=other, curve_dta=other)
    assert loans(system) == LOAN
    assert "Not read: agents.dta" in told(system)
    assert 'The table curve is not used: curve.dta has no column "maturity"' in told(system)


@pytest.mark.parametrize(
    ("sheets", "equity"),
    [
        ({"agents": [["id", "equity"], ["B1", 1], ["B2", 1]], "exposures": [[*PAIR, "amount"], ["B1", "B2", 5]]}, 1),
        ({"Sheet1": [["id", "equity"], ["B1", 1]]}, 1),
        ({"Sheet1": [["id", "name"], ["B1", "One"]]}, 7),
        ({"Codebook": [["variable", "meaning"], ["eq", "Equity"]]}, 7),
    ],
)
def test_a_lone_workbook_of_balance_sheets_comes_before_them(tmp_path, sheets, equity):
    agents = stored({"id": ["B1"], "equity": [7]})
    system = load(tmp_path, agents_dta=agents, data_xlsx=workbook(**sheets), exposures_csv=None)
    assert system.agents["equity"][0] == equity
    assert ("read from data.xlsx, and not from agents.dta" in " ".join(system.warnings)) == (equity == 1)


def test_without_the_extra(tmp_path, monkeypatch):
    system = load(tmp_path / "csv")
    monkeypatch.setattr(extras, "find_spec", lambda name: None)
    with pytest.raises(knockon.DataError, match=r'agents.dta is in Stata format.*pip install ".\[stats\]"'):
        load(tmp_path, agents_dta=stored({"id": ["B1"]}))
    with pytest.raises(knockon.OptionError, match=r"--format dta needs the extra"):
        system.save(tmp_path / "out", "dta")


def test_data_and_results_come_back_from_stata(tmp_path):
    agents = {"id": ["007", "=é"], "layer": ["bank", "hedge fund"], "equity": [10, 20], "in use?": ["a", None]}
    exposures = {"creditor": ["007"], "debtor": ["=é"], "amount": [1 / 3], "estimated": [True], "date": [YEAR_END]}
    system = knockon.System(agents, exposures, assets={"asset": ["a"], "depth": [math.inf]})
    system.save(tmp_path / "data", "dta")
    again = knockon.load(tmp_path / "data")
    for table in ("agents", "exposures", "assets"):
        assert_frame_equal(getattr(again, table), getattr(system, table), check_column_order=False)
    for result in (knockon.rank(system), knockon.check(system)):
        result.save(tmp_path / "out", "dta", report=False)
        for name, table in knockon.load_result(tmp_path / "out").tables.items():
            assert_frame_equal(table, result.tables[name], check_exact=True)
    assert pd.read_stata(tmp_path / "out" / "layers.dta")["layer"].tolist() == ["bank", "hedge fund"]


def test_any_header_becomes_a_name_that_stata_takes():
    names = variable_names(["loss_hedge fund", "loss_hedge-fund", "in", "5y", "x" * 40, "x" * 41])
    assert names == ["loss_hedge_fund", "loss_hedge_fund_2", "v_in", "v_5y", "x" * 32, "x" * 22 + "_6"]
