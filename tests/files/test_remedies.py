"""A remedy works when it is pasted as printed, whatever the names in it hold."""

import re
import shlex
import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

import knockon
from knockon.support.wording import in_shell, in_toml
from tests.files.folders import LOAN, load, loans, pasted, workbook, write

texts = st.text(st.characters(exclude_categories=["Cs"]), min_size=1)


@given(texts)
def test_any_text_can_be_pasted(text):
    assert tomllib.loads(f"a = {{ {in_toml(text)} = {in_toml(text)} }}") == {"a": {text: text}}
    assert shlex.split(in_shell(text)) == [text]


def test_a_marker_with_a_backslash(tmp_path):
    (warning,) = load(tmp_path, agents_tsv="id\tgroup\tequity\nB1\t\\N\t1\nB2\tG\t2\n").warnings
    mended = load(tmp_path, pasted(warning), agents_tsv="id\tgroup\tequity\nB1\t\\N\t1\nB2\tG\t2\n")
    assert (mended.agents["group"].to_list(), mended.warnings) == ([None, "G"], [])


@pytest.mark.parametrize(
    "files",
    [
        {"exposures_csv": "creditor;debtor;amount\nB1;B2;5.000\n"},
        {"exposures_csv": "creditor,debtor,amount\nb-1,B2,5\n"},
        {"exposures_csv": 'creditor,debtor,amount,"the ""wave"" year"\nB1,B2,5,2014\nB1,B2,5,2015\n'},
        {
            "exposures_csv": "creditor,debtor,amount (EUR k)\nB1,B2,5000\n",
            "agents_csv": "id,equity (m)\nB1,9\nB2,9",
        },
    ],
)
def test_a_file_with_no_entry_is_told_how_to_start_one(tmp_path, files):
    with pytest.raises(knockon.DataError, match=r'\[\[exposures\]\], and then file = "exposures.csv"') as refusal:
        load(tmp_path, **files)
    assert set(loans(load(tmp_path, pasted(refusal.value), **files))) == set(LOAN)


def test_a_workbook_needs_an_entry_for_each_of_its_tables(tmp_path):
    book = workbook(Agents=[["id", "equity"], ["B1", 1], ["B2", 2]], Exposures=[["creditor", "debtor", "x"]])
    with pytest.raises(knockon.DataError, match=r"line \[\[exposures\]\].*Add the same for \[\[agents\]\]"):
        load(tmp_path, agents_csv=None, exposures_csv=None, data_xlsx=book)


def test_a_setting_outside_any_entry(tmp_path):
    for before in ("", "[options]\n"):
        with pytest.raises(knockon.DataError, match="decimal belongs in the entry of one table"):
            load(tmp_path, before + 'decimal = ","')


def test_a_column_with_spaces_in_a_flag(tmp_path):
    write(tmp_path, exposures_csv="creditor,debtor,amount,LGD (%)\nB1,B2,5,40\n")
    (flag,) = re.findall(r"To use it, add (.*)\.", "\n".join(knockon.check(tmp_path).notes))
    assert shlex.split(flag) == ["--lgd-from", "LGD (%)"]
