"""Periods, units, ids and totals: what was read must make sense."""

import datetime as dt

import pytest

import knockon
from knockon.files.tables.dates_in_names import date_in, stamp
from knockon.system.dates import DateForm
from tests.files.folders import EXPOSURES, LOAN, entry, load, loans, told
from tests.support import assert_reconciles

HEADER = "creditor,debtor,amount\n"
THREE = "id,equity\nB1,10\nB2,20\nB3,45\n"


@pytest.mark.parametrize(
    "name", ["e_2015Q4", "Q4-2015", "2015_12_31_e", "e 31.12.2015", "e201512", "Dec2015", "2015/e", "e_20151231_v2"]
)
def test_dates_in_names(name):
    assert date_in([f"{name}.csv"], name, name, DateForm()) == dt.date(2015, 12, 31)


def test_what_looks_like_a_period_in_a_name():
    assert len({stamp(name) for name in ("loans_q3", "loans_q4", "loans_march", "loans_20154", "loans")}) == 5
    assert stamp("market_part-2015-12345678-2015-1234-1234-123456789012.parquet") == ""


def test_files_for_different_periods_are_asked_about(tmp_path):
    files = {"exposures_csv": None, "e2014_csv": HEADER + "B2,B1,1\n", "e2015_csv": EXPOSURES}
    assert "look like those of different dates" in load(tmp_path, entry("exposures", "e2*"), **files).warnings[0]
    files["e2014_csv"] = EXPOSURES
    with pytest.raises(knockon.DataError, match=r"e2014.csv, row 2 and e2015.csv, row 2 would be added up"):
        load(tmp_path, entry("exposures", "e2*"), **files)
    assert loans(load(tmp_path, entry("exposures", "e2*", "add_up = true"), **files)) == LOAN * 2


def test_a_date_that_is_set_does_not_add_up_the_files_own(tmp_path):
    text = "date,creditor,debtor,amount\n2014-12-31,B1,B2,4\n2015-12-31,B1,B2,5\n"
    with pytest.raises(knockon.DataError, match="would be added up"):
        load(tmp_path, entry("exposures", "exposures.csv", "set = { date = 2015-12-31 }"), exposures_csv=text)


def test_loans_that_add_up_stay_so_when_saved(tmp_path):
    text = "year,creditor,debtor,amount\n2014,B1,B2,4\n2015,B1,B2,5\n"
    load(tmp_path, entry("exposures", "exposures.csv", "add_up = true"), exposures_csv=text).save(tmp_path / "saved")
    assert (knockon.load(tmp_path / "saved").dates, knockon.load(tmp_path / "saved").exposures.height) == ([], 2)


@pytest.mark.parametrize(
    "exposures",
    [
        "creditor,debtor,Amount (EUR thousand)\nB1,B2,5000\n",
        "Amounts in thousands\ncreditor,debtor,amount\nB1,B2,5000\n",
        "creditor,debtor,amount\n,,EUR '000\nB1,B2,5000\n",
    ],
)
def test_thousands_and_millions_are_not_mixed(tmp_path, exposures):
    files = {"agents_csv": "id,Equity (EUR m),Value (USD bn)\nB1,10,1\nB2,20,2\n", "exposures_csv": exposures}
    with pytest.raises(knockon.DataError, match=r"two units.*scale = \{ amount = 0.001 \}"):
        load(tmp_path, **files)
    system = load(tmp_path, entry("exposures", "exposures.csv", "scale = { amount = 0.001 }"), **files)
    assert loans(system) == LOAN
    assert_reconciles(knockon.check(system))


def test_a_column_of_currencies_or_units_that_differ_is_told(tmp_path):
    text = "creditor,debtor,amount,Currency\nB1,B2,2,EUR\nB1,B2,3,USD\n"
    assert (
        'has the Currency "EUR", but exposures.csv, row 3 has "USD"' in load(tmp_path, exposures_csv=text).warnings[0]
    )
    assert load(tmp_path, exposures_csv=text.replace("amount", "Amount (EUR)")).warnings == []


def test_rows_that_are_not_kept_need_not_be_amounts(tmp_path):
    settings = entry("agents", "agents.csv", 'keep = { item = "equity" }\ncolumns = { equity = "figure" }')
    text = "id,item,figure\nB1,equity,10\nB1,ratio,12%\nB2,equity,20\nB2,rating,AA\n"
    assert load(tmp_path, settings, agents_csv=text).agents["equity"].to_list() == [10, 20]


def test_blank_and_negative_amounts_can_be_left_out_and_are_counted(tmp_path):
    text = EXPOSURES + "B2,B1,-1\nB2,B1,NA\nB2,B1,-2\n"
    with pytest.raises(knockon.DataError, match=r'amount "NA" is no value.*skip_amounts = \["blank"\]'):
        load(tmp_path, entry("exposures", "exposures.csv", 'skip_amounts = "negative"'), exposures_csv=text)
    system = load(
        tmp_path, entry("exposures", "exposures.csv", 'skip_amounts = ["blank", "negative"]'), exposures_csv=text
    )
    assert knockon.check(system).reconciliation.filter(table="exposures")["where", "rows", "amount"].rows() == [
        (None, 4, 2),
        ("row 4", 1, 0),
        ("rows 3 and 5", 2, -3),
        (None, 1, 5),
    ]


@pytest.mark.parametrize("other", ["nace\n64.19", "class\n1.2", "account\n2.000.000", "code\n7,5"])
def test_codes_do_not_settle_the_decimal_mark(tmp_path, other):
    header, cell = other.split("\n")
    with pytest.raises(knockon.DataError, match="could have a decimal mark"):
        load(tmp_path, agents_tsv=f"id\tequity\t{header}\nB1\t1.000\t{cell}\nB2\t3\t{cell}\n")


def test_ids_are_mended_to_the_spelling_of_the_agents(tmp_path):
    files = {"agents_csv": "id,equity\n00.360.305/01,1\n7,2\n", "exposures_csv": HEADER + "36030501,7.0,5\n"}
    with pytest.raises(knockon.DataError, match=r'Did you mean "00.360.305/01"\?.*mend_ids = true'):
        load(tmp_path, **files)
    system = load(tmp_path, entry("exposures", "exposures.csv", "mend_ids = true"), **files)
    assert loans(system) == [("00.360.305/01", "7", 5)]


def test_entries_for_agents_that_barely_overlap(tmp_path):
    settings = entry("agents", "agents.csv") + entry("agents", "more.csv")
    assert "share only 0 of their 2 and 2 ids" in load(tmp_path, settings, more_csv="id,rwa\nX,1\nY,2\n").warnings[0]
    with pytest.raises(knockon.DataError, match=r'has the id "B1", and more.csv has "b-1"'):
        load(tmp_path, settings, more_csv="id,rwa\nb-1,1\nB2,2\n")
    assert load(tmp_path, settings + "mend_ids = false", more_csv="id,rwa\nb-1,1\n").agents.height == 3
    apart = entry("agents", "agents.csv", 'set = { layer = "bank" }') + entry(
        "agents", "more.csv", 'set = { layer = "firm" }'
    )
    assert load(tmp_path, apart, more_csv="id,value\nb-1,1\n").warnings == []


@pytest.mark.parametrize(
    "text",
    [
        "id,equity,rwa\nEU,30,250\nB1,10,100\nB2,20,150\n",
        "id,equity,rwa,lcr\nB1,10,100,1.2\n999,30,250,1.3\nB2,20,150,1.4\n",
        "id,equity\nB1,10\nB2,20\nSektor,30\n",
        "id,name,equity\nB1,,10\nB2,,20\nB0,All banks,30\n",
        "date,id,equity\n2014,B1,1\n2014,B2,2\n2014,Σ∑,3\n2015,B1,10\n2015,B2,20\n2015,Σ∑,30\n",
        "id,equity\nTotal,30\nB1,10\nB2,20\n",
    ],
)
def test_a_row_that_sums_the_other_agents_is_a_total(tmp_path, text):
    system = load(tmp_path, agents_csv=text)
    assert set(system.agents["id"]) == {"B1", "B2"}
    assert "skipped as a total" in told(system)
    assert_reconciles(knockon.check(system))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("id,equity,rwa\nB1,10,100\nB2,30,300\nB3,20,200\n", None),
        ("id,equity,rwa\nB1,10,100\nB2,20,150\nB3,30,999\n", None),
        ("id,name,equity\nB1,,10\nB2,,20\nF,Total SA,20\n", None),
        ("id,equity\nB1,10\nB2,20\nB3,30\n", "is kept, since its id is like the others"),
        ("id,equity,rwa\nB1,10,100\nB2,30,250\nB3,20,150\n", "is kept, since other tables name it"),
    ],
)
def test_agents_that_only_seem_to_be_totals(tmp_path, text, words):
    system = load(tmp_path, agents_csv=text)
    assert system.agents.height == 3
    assert words in system.warnings[0] if words else system.warnings == []


@pytest.mark.parametrize(
    "text",
    [
        HEADER + "Summe,,9\nB1,B2,5\nB1,B3,3\nB3,B2,1\n",
        HEADER + "B1,B2,5\nB1,B3,3\nB1 Total,,8\nB3,B2,1\nB3 Total,,1\nGrand Total,,9\n",
        HEADER + "B1,B2,5\nB1,B3,3\nB3,B2,1\nB1,Total,8\nB3,Total,1\n",
        HEADER + "B1,B2,5\nWLD,WLD,9\nB1,B3,3\nB3,B2,1\n",
        "creditor/debtor,Σ,B2,B3\nB1,8,5,3\nB3,1,1,0\nSector,,6,3\n",
    ],
)
def test_totals_among_exposures(tmp_path, text):
    system = load(tmp_path, agents_csv=THREE, exposures_csv=text)
    assert loans(system) == [("B1", "B2", 5), ("B1", "B3", 3), ("B3", "B2", 1)]
    assert_reconciles(knockon.check(system))


def test_a_record_above_the_header_is_a_warning(tmp_path):
    assert "row 1 looks like a record" in load(tmp_path, exposures_csv="B2,B1,7\n" + EXPOSURES).warnings[0]


def test_a_total_that_does_not_add_up_is_a_warning(tmp_path):
    assert "is not the sum of the other rows" in load(tmp_path, exposures_csv=EXPOSURES + "Total,,9\n").warnings[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + "B1,B2,2\nB1,B2,1\nB9,B2,3\n", 'creditor "B9" is not in'),
        (HEADER + "B1,B2,2\nB1,Total SA,3\n", 'debtor "Total SA" is not in'),
        (EXPOSURES + "debtor,creditor,amount\nB1,B2,1\n", '"amount" is not a number'),
        ("creditor/debtor,B1,B9\nB1,0,0\nB2,4,0\n", 'the column label "B9" is not an id in agents.csv'),
        ("creditor/debtor,B1,B2\nB1,0,5\nB1,0,4\n", 'row 3: creditor "B1" is already in exposures.csv, row 2'),
        ("when," + HEADER + "42004,B1,B2,4\n42369,B1,B2,5\n", "would be added up"),
        ("quarter," + HEADER + "201504,B1,B2,4\n", "could end in a quarter or a month"),
        (EXPOSURES + "B2;B1;4\n", "row 3 has 1 cell, and the header has 3"),
    ],
)
def test_exposures_that_make_no_sense(tmp_path, text, message):
    with pytest.raises(knockon.DataError, match=message):
        load(tmp_path, exposures_csv=text)


def test_cells_of_a_matrix_that_are_not_known_are_counted(tmp_path):
    system = load(tmp_path, exposures_csv="creditor/debtor,B1,B2\nB1,NA,5\nB2,n/a,-\n")
    assert loans(system) == LOAN
    assert 'row 3: "n/a" is read as no position. That goes for 1 cell' in system.warnings[0]


@pytest.mark.parametrize("text", ["0,5\n0,0\n", "0.0 5.0\n0.0 0.0\n", '"V1","V2"\n0,5\n0,0\n', "B2,B1\n0,0\n5,0\n"])
def test_a_matrix_without_labels(tmp_path, text):
    with pytest.raises(knockon.DataError, match='labels = "agents"'):
        load(tmp_path, entry("exposures", "exposures.csv", 'rows = "creditor"'), exposures_csv=text)
    settings = entry("exposures", "exposures.csv", 'rows = "creditor"\nlabels = "agents"')
    system = load(tmp_path, settings, exposures_csv=text)
    assert loans(system) == LOAN
    assert_reconciles(knockon.check(system))


@pytest.mark.parametrize("written", ["31DEC2015:00:00:00", "2015-12-31 00:00:00+01", "12312015", "31122015"])
def test_dates_as_other_programs_write_them(tmp_path, written):
    system = load(tmp_path, exposures_csv=f"date,{HEADER}{written},B1,B2,5\n")
    assert (system.dates, system.warnings) == ([dt.date(2015, 12, 31)], [])


def test_a_name_with_the_year_last_follows_the_order_of_dates():
    assert date_in(["RC 03042016.csv"], "", "", DateForm("mdy")) == dt.date(2016, 3, 4)
    with pytest.raises(knockon.DataError, match="could have the day or the month first"):
        date_in(["RC 03042016.csv"], "", "", DateForm())


@pytest.mark.parametrize(
    ("written", "is_told"),
    [
        ("2015-12-30 23:00", True),
        ("2015-12-30T15:00:00Z", True),
        ("2015-12-14 10:00 PM", True),
        ("2015-12-31 23:00", False),
        ("2015-12-30 23:59:59", False),
        ("2015-12-14 17:00", False),
    ],
)
def test_a_time_that_may_be_midnight_in_another_zone(tmp_path, written, is_told):
    system = load(tmp_path, exposures_csv=f"date,{HEADER}{written},B1,B2,5\n")
    assert ("in another time zone" in told(system)) == is_told


def test_a_rule_under_the_header(tmp_path):
    system = load(tmp_path, exposures_csv=HEADER + "--------,------,------\nB1,B2,5.00\n\n(1 rows affected)\n")
    assert (loans(system), system.warnings) == (LOAN, [])


def test_the_years_and_units_of_a_wide_trading_book(tmp_path):
    book = "agent,year,3m (EUR m),10y (EUR m)\nB1,2014,1,2\nB1,2015,3,4\n"
    system = load(tmp_path, trading_book_csv=book)
    assert (len(system.dates), set(system.trading_book["maturity"]), system.warnings) == (2, {"3m", "10y"}, [])
    with pytest.raises(knockon.DataError, match="two units"):
        load(tmp_path, trading_book_csv=book, agents_csv="id,equity (EUR bn)\nB1,1\nB2,2\n")


@pytest.mark.parametrize(
    ("rows", "is_told"),
    [
        ("L1,B1,B2,5\nL1,B1,B2,4\n", True),
        ("L1,B1,B2,5\nL1,B1,B3,5\n", True),
        ("L1,B1,B2,5\nL1,B1,B3,4\n", False),
        ("L1,B1,B2,5\nL1,B3,B2,5\n", False),
        (",B1,B2,5\n,B1,B2,5\n", False),
    ],
)
def test_a_loan_whose_id_repeats(tmp_path, rows, is_told):
    """It may be shared among debtors, and each lender has ids of its own."""
    system = load(tmp_path, agents_csv=THREE, exposures_csv=f"Loan ID,{HEADER}{rows}")
    for each in (system, knockon.System(system.agents, system.exposures)):
        assert ('Loan ID "L1" is already in' in told(each)) == is_told


def test_a_copy_in_another_format_is_told(tmp_path):
    system = load(
        tmp_path, entry("exposures", "exposures.*"), exposures_csv=EXPOSURES, exposures_tsv=EXPOSURES.replace(",", "\t")
    )
    assert "exposures.tsv has the same rows as exposures.csv, and both count" in system.warnings[0]
