"""Parquet, folders and archives; and every file is read, named or refused."""

import datetime as dt
import io
import zipfile

import polars as pl
import pytest

import knockon
from tests.files.folders import AGENTS, EXPOSURES, LOAN, entry, load, loans, told, write

PAIR = {"creditor": ["B1"], "debtor": ["B2"]}


def parquet(**columns):
    return pl.DataFrame(columns).write_parquet


def zipped(**members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return packed.getvalue()


def test_a_partitioned_folder(tmp_path):
    files = {
        "exposures/year=2014/quarter=4/creditor=B1/part-0_parquet": parquet(debtor=["B2"], amount=[4]),
        "exposures/year=2015/quarter=4/creditor=B1/part-0_parquet": parquet(amount=[5.0], debtor=["B2"]),
        "exposures/.part-0.parquet_crc": b"\0",
        "exposures_csv": None,
    }
    system = load(tmp_path, **files)
    assert system.exposures.select("date", "creditor", "amount").rows() == [
        (dt.date(2014, 12, 31), "B1", 4),
        (dt.date(2015, 12, 31), "B1", 5),
    ]
    (tmp_path / "exposures" / "_SUCCESS").touch()
    parquet(debtor=["B9"], amount=[1])(tmp_path / "exposures/year=2015/quarter=4/creditor=B1/part-1.parquet")
    with pytest.raises(knockon.DataError, match=r'part-1.parquet, row 1: debtor "B9"'):
        knockon.load(tmp_path)


def test_parts_that_are_named_for_their_periods(tmp_path):
    files = {f"exposures.parquet/2015Q{quarter}_parquet": parquet(**PAIR, amount=[quarter]) for quarter in (3, 4)}
    with pytest.raises(knockon.DataError, match="would be added up"):
        load(tmp_path, **files)
    assert len(load(tmp_path, entry("exposures", "exposures.parquet", "date_from_name = true"), **files).dates) == 2


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"exposures/_delta_log/0_json": "{}", "exposures/a_parquet": parquet(a=[1])}, "is a Delta table"),
        ({"exposures/a_csv": EXPOSURES, "exposures/b_parquet": parquet(a=[1])}, "exposures/a.csv is not Parquet"),
        ({"exposures_feather": pl.DataFrame(PAIR).write_ipc}, "is in Arrow format"),
        ({"exposures_xls": "<html><table>"}, "is in XML or HTML format"),
        ({"exposures_dat": EXPOSURES}, "exposures.dat would not be read. Name it in knockon.toml"),
        ({"exposures_zip": zipped(**{"a.csv": "", "b.csv": ""})}, r"holds a.csv and b.csv.*member ="),
        ({"exposures_zip": b"PK\x03\x04broken"}, "cannot be unpacked"),
        ({"exposures_parquet": parquet(**PAIR, amount=[[5]])}, "column amount holds the type List"),
        ({"exposures_parquet": parquet(**PAIR, amount=["٥"])}, '"٥" is not a number'),
    ],
)
def test_what_is_refused_by_name(tmp_path, files, message):
    with pytest.raises(knockon.DataError, match=message):
        load(tmp_path, **{"exposures_csv": None} | files)


def test_an_archive_of_all_the_tables(tmp_path):
    members = {"d/agents.csv": AGENTS, "d/exposures.csv": EXPOSURES, "d/README": "", "__MACOSX/d/._agents.csv": ""}
    write(tmp_path, agents_csv=None, exposures_csv=None, data_zip=zipped(**members))
    for path in (tmp_path, tmp_path / "data.zip"):
        assert loans(system := knockon.load(path)) == LOAN
        assert 'data.zip: not read: "d/README".' in system.notes


def test_settings_apply_to_parquet_or_are_said_not_to(tmp_path):
    keys = 'missing = ["-999", "?"]\nkeep = { date = "2015Q4", live = true }\nseparator = ";"'
    when = [dt.datetime(year, 12, 31) for year in (2015, 2015, 2014)]
    agents = parquet(id=["B1", "B2", "B1"], equity=[1, -999, 3], sector=["?", "x", "x"], date=when, live=[True] * 3)
    system = load(tmp_path, entry("agents", "agents.parquet", keys), agents_parquet=agents)
    assert system.agents.select("equity", "sector").rows() == [(1, None), (None, "x")]
    assert "has no use for separator" in system.warnings[0]


def test_an_index_without_a_name_gives_the_ids(tmp_path):
    assert loans(load(tmp_path / "csv", agents_csv=",equity\nB1,1\nB2,2\n")) == LOAN
    assert loans(load(tmp_path / "pq", agents_parquet=parquet(equity=[1, 2], __index_level_0__=["B1", "B2"]))) == LOAN
    with pytest.raises(knockon.DataError, match='no column "id"'):
        load(tmp_path / "counted", agents_csv=",equity\n0,1\n1,2\n")


def test_every_file_that_is_not_read_is_named(tmp_path):
    system = load(tmp_path, **{"notes_docx": "", "old/agents_csv": "", "curve_rds": "", "knockon.toml_txt": ""})
    assert "Not read: curve.rds, knockon.toml.txt, notes.docx and old." in system.warnings[0]


@pytest.mark.parametrize("second", ["./loans.csv", "loan*.csv", "copy.csv"])
def test_a_file_is_read_once(tmp_path, second):
    files = {"exposures_csv": None, "loans_csv": EXPOSURES, "copy_csv": EXPOSURES}
    settings = entry("exposures", "loans.csv") + entry("exposures", second, 'keep = { debtor = "B2" }')
    assert loans(system := load(tmp_path, settings, **files)) == LOAN
    assert "skipped 1 row read already" in told(system)
    both = '[[exposures]]\nfile = ["loans.csv", "copy.csv", "loans.csv"]\nadd_up = true'
    assert loans(load(tmp_path, both, **files)) == LOAN * 2


def test_a_header_that_polars_takes_for_a_pattern(tmp_path):
    agents = pl.DataFrame({"id": ["B1", "B2"], "equity": [1, 2], "^a$": ["x", "y"]})
    assert load(tmp_path, agents_parquet=agents.write_parquet).agents["^a$_"].to_list() == ["x", "y"]
