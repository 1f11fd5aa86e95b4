"""Quotes, and what R writes."""

import pytest

import knockon
from tests.files.folders import LOAN, entry, load, loans, told

HEADER = "creditor,debtor,amount,note\n"


@pytest.mark.parametrize(
    "rows",
    [
        'B1,B2,1,"12\\" pipe"\nB1,B2,2,plain\nB1,B2,2,"6\\" pipe"\n',
        'B1,B2,1,12" pipe\nB1,B2,2,plain\nB1,B2,2,6" pipe\n',
        'B1,B2,1,"C:\\loans\\"\nB1,B2,2,plain\nB1,B2,2,"D:\\"\n',
        'B1,B2,1,"Main Street, 5,\nTown, County, State, Country"\nB1,B2,2,\nB1,B2,2,\n',
    ],
)
def test_quotes_that_lose_no_row(tmp_path, rows):
    assert load(tmp_path, exposures_csv=HEADER + rows).exposures["amount"].to_list() == [1, 2, 2]


@pytest.mark.parametrize(
    "rows",
    [
        'B1,B2,1,"big\nB1,B2,2,plain\nB1,B2,2,small"\n',
        'B1,B2,1,"big\nB1,B2,2,"small\nB1,B2,2,\n',
        'B1,B2,1,"\nB1,B2,2,"\nB1,B2,2,\n',
    ],
)
def test_a_cell_that_swallows_rows_is_caught(tmp_path, rows):
    with pytest.raises(knockon.DataError, match=r'row 2: a quote .* swallows what looks like a row: "B1,B2,2'):
        load(tmp_path, exposures_csv=HEADER + rows)
    for quotes, total in (("none", 5), ("double", 3 if "plain" not in rows else 1)):
        system = load(
            tmp_path, entry("exposures", "exposures.csv", f'quotes = "{quotes}"'), exposures_csv=HEADER + rows
        )
        assert system.exposures["amount"].sum() == total


@pytest.mark.parametrize(
    ("text", "countries"),
    [
        ('"id","equity","country"\n"B1",10,NA\n"B2",NA,"NA"\n', [None, "NA"]),
        ('id,equity,country\n"B1",10,NA\r\n"B2",20,"x,NA,y"\r\n', [None, "x,NA,y"]),
        ('"id" "equity" "country"\n"1" "B1" NA "NA"\n"2" "B2" 20 NA\n', ["NA", None]),
        ('id,equity,country\n1,10,NA\n2,20,"a ""b"""\n', ["NA", 'a "b"']),
        ('id,equity,country\nB1,10,NA\nB2,20,"x"\n', ["NA", "x"]),
    ],
)
def test_na_is_no_value_only_among_quoted_text(tmp_path, text, countries):
    system = load(tmp_path, agents_csv=text, exposures_csv=None)
    assert system.agents["country"].to_list() == countries
    assert ("NA without quotes" in told(system)) == (None in countries)


@pytest.mark.parametrize(
    "text",
    [
        '"creditor" "debtor" "amount"\n"7" "B1" "B2" 5\n',
        '"creditor" "debtor" "amount" "note"\n"1" "B1" "B2" 5 "a \\"b c\\" d"\n',
        "creditor debtor amount\n1 B1 B2 5\n",
        "creditor   debtor  amount\nB1         B2      5\n",
        '"creditor","debtor","amount"\n"1","B1","B2",5\n',
        '"","creditor","debtor","amount"\n"1","B1","B2",5\n',
        '"creditor","debtor","amount"\n"B1","B2",5,\n',
    ],
)
def test_what_r_writes(tmp_path, text):
    assert loans(load(tmp_path, exposures_txt=text)) == LOAN


def test_rs_row_names_can_be_the_ids(tmp_path):
    assert loans(load(tmp_path, agents_txt='"name" "equity" "rwa"\n"B1" "a" 1 2\n"B2" "b" 3 4\n')) == LOAN


def test_rs_matrix_has_no_corner(tmp_path):
    settings = entry("exposures", "exposures.txt", 'rows = "creditor"')
    assert loans(load(tmp_path, settings, exposures_txt='"B1" "B2"\n"B1" 0 5\n"B2" 0 0\n')) == LOAN


def test_thousands_that_spill_over_are_not_row_names(tmp_path):
    with pytest.raises(knockon.DataError, match="more cells than the header"):
        load(tmp_path, agents_csv="id,equity\n1,1,234\n2,2,500\n")
