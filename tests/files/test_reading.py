"""An ordinary file gives the same tables as a clean one, or a message that names the cause."""

import csv
import datetime as dt
import gzip
import io
import zipfile

import polars as pl
import pytest
import xlsxwriter
import xlwt
from hypothesis import given
from hypothesis import strategies as st

import knockon
from knockon.files.formats import batches, limits
from knockon.files.formats.parquet_sizes import unpacked_size
from tests.profiles import cases

AGENTS = [
    ["id", "name", "equity"],
    ["007", "Crédit; Sud, SA", 1234.5],
    ["NA", "Namíbia", -20.25],
    ["7", "Seven", 3000000.0],
]
EXPOSURES = [["creditor", "debtor", "amount"], ["007", "NA", 1500.75], ["7", "007", 12.0]]


def as_text(rows, separator=",", ending="\n", quoting=csv.QUOTE_MINIMAL):
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator=ending, quoting=quoting).writerows(rows)
    return text.getvalue()


def write_xlsx(path, **sheets):
    with xlsxwriter.Workbook(path, {"default_date_format": "dd/mm/yy"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows):
                sheet.write_row(number, 0, row)


def assert_is_the_example(system):
    assert system.agents.select(AGENTS[0]).rows() == list(map(tuple, AGENTS[1:]))
    assert sorted(system.exposures.select(EXPOSURES[0]).rows()) == list(map(tuple, EXPOSURES[1:]))


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "agents.csv").write_text(as_text(AGENTS), encoding="utf-8")
    (tmp_path / "exposures.csv").write_text(as_text(EXPOSURES), encoding="utf-8")
    return tmp_path


def load_agents(folder, text, entry=None):
    (folder / "agents.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    if entry:
        (folder / "knockon.toml").write_text(f'[[agents]]\nfile = "agents.csv"\n{entry}', encoding="utf-8")
    return knockon.load(folder)


def written(value, decimal, thousands, brackets):
    text = f"{abs(value):,.2f}".translate({ord(","): thousands, ord("."): decimal})
    return text if value >= 0 else f"({text})" if brackets else f"-{text}"


@pytest.mark.slow
@cases(120)
@given(
    ids=st.lists(
        st.sampled_from(["007", "7", "NA", "NI", "-", "null", "1.234", "A B", "Çé", 'a"b', "x,y;z"]),
        min_size=1,
        unique=True,
    ),
    cents=st.lists(st.one_of(st.none(), st.integers(-(10**12), 10**12)), min_size=11, max_size=11),
    separator=st.sampled_from(",;\t"),
    marks=st.sampled_from([(".", ""), (".", ","), (",", ""), (",", "."), (",", "\u00a0"), (".", "'")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    date=st.sampled_from(["2015-12-31", "31/12/2015", "12/2015", "2015Q4", "201512"]),
    missing=st.sampled_from(["", "NI", "NA", "-"]),
    flags=st.sets(st.sampled_from(["brackets", "title", "gaps", "footer", "gzip", "quoted", "upper", "empty column"])),
)
def test_random_tables_in_random_conventions(
    tmp_path_factory, ids, cents, separator, marks, encoding, ending, date, missing, flags
):
    values = [None if cent is None else cent / 100 for cent in cents[: len(ids)]]
    header = ["ID", " Reporting Date", "Equity (EUR)"] if "upper" in flags else ["id", "date", "equity"]
    rows = [
        [id, date, missing if value is None else written(value, *marks, "brackets" in flags)]
        for id, value in zip(ids, values, strict=True)
    ]
    rows = [header, *rows]
    if "gaps" in flags:
        rows[2:2] = [[], ["", "", ""]]
    if "footer" in flags:
        rows += [["", "Total", written(sum(filter(None, values)), *marks, False)], ["Source: a test"]]
    if "empty column" in flags:
        rows = [["", *row, ""] for row in rows]
    if "title" in flags:
        rows = [["Balance sheets; all banks, at year-end"], [], *rows]
    content = as_text(rows, separator, ending, csv.QUOTE_ALL if "quoted" in flags else csv.QUOTE_MINIMAL).encode(
        encoding
    )
    folder = tmp_path_factory.mktemp("table")
    (folder / ("agents.csv.gz" if "gzip" in flags else "agents.csv")).write_bytes(
        gzip.compress(content) if "gzip" in flags else content
    )
    found = knockon.load(folder).agents.select("id", "date", "equity").rows()
    assert found == [(id, dt.date(2015, 12, 31), value) for id, value in zip(ids, values, strict=True)]


@pytest.mark.parametrize("form", ["csv", "parquet", "xlsx", "xls", "workbook", "lone workbook"])
def test_every_format(folder, form):
    tables = {"agents": AGENTS, "exposures": EXPOSURES}
    for name, rows in tables.items() if form != "csv" else ():
        (folder / f"{name}.csv").unlink()
        if form == "parquet":
            pl.DataFrame(rows[1:], rows[0], orient="row").write_parquet(folder / f"{name}.parquet")
        elif form == "xlsx":
            write_xlsx(folder / f"{name}.xlsx", Sheet1=[["A title"], [], *rows], Sheet2=[])
        elif form == "xls":
            sheet = (book := xlwt.Workbook()).add_sheet("Plan1")
            for number, row in enumerate(rows):
                for column, cell in enumerate(row):
                    sheet.write(number, column, cell)
            book.save(folder / f"{name}.xls")
        else:
            write_xlsx(folder / "data.xlsx", Exposures=EXPOSURES, Agents=AGENTS)
    assert_is_the_example(knockon.load(folder / "data.xlsx" if form == "workbook" else folder))


def test_a_workbooks_numbers_are_exact_and_its_text_is_not_taken_for_them(tmp_path):
    rows = [
        ["id", "date", "equity", "gdp"],
        [7, dt.date(2015, 12, 31), 1.234, 1e-12],
        ["08", 42369, 0.1234567890123456, 2],
    ]
    write_xlsx(tmp_path / "agents.xlsx", agents=rows)
    found = knockon.load(tmp_path).agents.drop("layer").rows()
    assert found == [("7", dt.date(2015, 12, 31), 1.234, 1e-12), ("08", dt.date(2015, 12, 31), 0.1234567890123456, 2)]
    write_xlsx(tmp_path / "agents.xlsx", agents=[*rows, ["9", "2015Q4", "1.234", 1]])
    with pytest.raises(knockon.DataError, match=r'sheet "agents", row 4: equity "1.234" could have a decimal mark'):
        knockon.load(tmp_path)


@pytest.mark.parametrize(
    ("text", "entry", "equity"),
    [
        ("id;equity\na;1.234\nb;1.234.567\n", None, [1234, 1234567]),
        ("id;equity\na;1.234\nb;0.5\n", None, [1.234, 0.5]),
        ("id;equity;rwa\na;1.234;7,5\n", None, [1234]),
        ("id;equity;other\na;1.234;2.000.000\n", None, [1234]),
        ("id;equity\na;1.234\n", 'decimal = ","', [1234]),
        ("id;equity\na;1,234\n", 'decimal = ","', [1.234]),
        ("id;equity\na;14,25\nb;€ 5\nc;−3\nd;4-\n", None, [14.25, 5, -3, -4]),
        ("id,equity\na,s/d\nb,2\n", 'missing = ["s/d"]', [None, 2]),
        ("sep=|\nid|equity\na|1\n", None, [1]),
        ('id, name, equity\na, "x, y", 1\nb, 5" disk, 2\n', None, [1, 2]),
        ("id,equity,name\na,1\nb,2,x\n", None, [1, 2]),
        ("id,Capital,\n,Equity,RWA\n,EUR m,EUR m\na,1,9\n", None, [1]),
        ("id,total,total\n,equity,assets\na,1,9\n", None, [1]),
        (",,Equity\nid,name,\na,x,1\n", None, [1]),
        ("id,equity\na,1\nid,equity\nb,2\n", None, [1, 2]),
        ("id,equity\na,1\nb,2\nSubtotal,3\nc,4\nSubtotal,4\nTotal,7\n", None, [1, 2, 4]),
        ("id,equity\na,1\nTotal,5\nb,2\n", None, [1, 5, 2]),
        ("id,equity\na,1\nb,2\n,3\n", None, [1, 2]),
        ("id,equity\na,1\nb\n", None, [1, None]),
        ("id,equity\nx,y\nid,equity\na,1\n", "header_row = 3", [1]),
        ("Nr;PL 2014;PL 2015\na;1;2\n", 'columns = { id = "nr", equity = "PL 2015" }', [2]),
    ],
)
def test_files_that_can_be_read(tmp_path, text, entry, equity):
    assert load_agents(tmp_path, text, entry).agents["equity"].to_list() == equity


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id;equity\na;1.234\nb;5\n", r'row 2: equity "1.234" could have a decimal mark.*decimal = "\."'),
        ("id;nace;equity\na;10.1;1.234\n", "could have a decimal mark"),
        ('id,equity\na,"1,234"\n', "could have a decimal mark"),
        ("id;equity\na;1.5\nb;2,5\n", 'row 2 has equity "1.5", with a decimal point, but agents.csv, row 3'),
        ("id;equity\na;1.5\nb;12.34.5\n", 'row 3: equity "12.34.5" is not a number'),
        ("Title\n\nid,equity\n\na,1\nb,1,234.5\n", "row 6 has more cells than the header"),
        ("id,equity\n" + "".join(f"a{n},1\n" for n in range(200)) + "b,1,2\n", "row 202 has more cells"),
        ('id,equity\na,1\n"b,2\nc,3\n', "row 3: a quote"),
        ("id,equity\na,1\n,5\n", "row 3: id is blank"),
        ("id,Equity,EQUITY\na,1,2\n", "could each be equity"),
        ("x,equity\na,1\n", 'no column "id"'),
        ("", "is empty"),
        (b"id,equity\n\xc3\xa9,1\n\xe9,2\n", "row 3: the byte 0xe9 is not utf-8"),
        ("id,equity\nСбербанк,1\n".encode("cp1251"), "row 2 is neither UTF-8 nor Windows-1252"),
        (b"\x1f\x8b\x08broken", "damaged gzip"),
        (b"PAR1broken", "damaged Parquet"),
        (b"PK\x03\x04broken", "cannot be read as a workbook"),
        (b"\x00\x00\x01\x02" * 50, "not a text file"),
    ],
)
def test_files_that_are_refused(tmp_path, text, message):
    with pytest.raises(knockon.DataError, match=message):
        load_agents(tmp_path, text)


def test_guesses_and_skipped_rows_are_told(tmp_path):
    system = load_agents(
        tmp_path, "Banks\nBank ID,equity\né,1.234\n\nb,2\nTotal,9\n\nSource: a test\n".encode("cp1252")
    )
    told = " ".join(knockon.check(system).notes + system.warnings)
    for words in ("Windows-1252", "1 row above the header (row 1)", '"Bank ID" is read as id', "(rows 4 and 7)",
                  "in the footer (row 8)", "is read with a decimal point", '"Total" is not the sum'):  # fmt: skip
        assert words in told


def test_a_last_exposure_that_lacks_its_debtor_is_no_footer(folder):
    (folder / "exposures.csv").write_text(as_text([*EXPOSURES, ["7", "", 5]]))
    with pytest.raises(knockon.DataError, match="row 4: debtor is blank"):
        knockon.load(folder)
    (folder / "exposures.csv").write_text(
        as_text([["Lender", "Borrower", "Exposure"], *EXPOSURES[1:], ["Total", "", 5]])
    )
    assert_is_the_example(knockon.load(folder))


def test_other_columns_follow_the_files_convention_but_codes_stay_text(tmp_path):
    agents = load_agents(tmp_path, "id;equity;gdp;nace;zip\na;0,5;1.234;10.20;007\nb;1;2,5;10.3;010\n").agents
    assert agents.select("gdp", "nace", "zip").rows() == [(1234, "10.20", "007"), (2.5, "10.3", "010")]


@pytest.mark.parametrize(
    ("matrix", "entry"),
    [
        ("creditor/debtor,007,NA\n007,-,1500.75\n7,12,0\n", ""),
        ("Borrower \\ Lender;007;7;Total\nNA;1.500,75;;1.500,75\n007;0;12;12\nTotal;1.500,75;12;1.512,75\n", ""),
        (",007,NA\n007,,1500.75\n7,12,\n", 'rows = "creditor"'),
    ],
)
def test_matrices(folder, matrix, entry):
    (folder / "exposures.csv").write_text(matrix)
    (folder / "knockon.toml").write_text(f'[[exposures]]\nfile = "exposures.csv"\n{entry}')
    assert_is_the_example(knockon.load(folder))


def test_a_matrixs_orientation_is_never_guessed(folder):
    (folder / "exposures.csv").write_text(",007,NA\n007,,1500.75\n7,12,\n")
    with pytest.raises(knockon.DataError, match=r'looks like a matrix.*rows = "creditor"'):
        knockon.load(folder)


def test_a_trading_book_with_a_column_for_each_maturity_and_a_curve(folder):
    (folder / "Trading Book.csv").write_text("bank;3m;10y\n007;(1,5);\n7;2;3\n")
    (folder / "curve.csv").write_text("tenor;rate\n1y;14,25%\n2y;120%\n")
    system = knockon.load(folder)
    assert system.trading_book.rows() == [("007", "3m", -1.5), ("7", "3m", 2), ("7", "10y", 3)]
    assert system.curve["rate"].to_list() == [0.1425, 1.2]
    system.save(folder / "again")
    assert knockon.load(folder / "again").curve.equals(system.curve)
    (folder / "curve.csv").write_text("maturity,rate\n1y,14.25\n")
    with pytest.raises(knockon.DataError, match="would be 100% or more"):
        knockon.load(folder)


def test_limits(tmp_path, monkeypatch):
    with pytest.raises(knockon.TooLargeError, match="20,002 columns"):
        load_agents(tmp_path, "id," + "x," * 20_000 + "equity\n")
    monkeypatch.setattr(limits, "PACKING_CHECKED_FROM", 10**6)
    with pytest.raises(knockon.TooLargeError, match="500 times its size"):
        load_agents(tmp_path, gzip.compress(b"0" * 10**7))
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", b"0" * 10**7)
    with pytest.raises(knockon.TooLargeError, match="500 times its size"):
        load_agents(tmp_path, packed.getvalue())
    with xlsxwriter.Workbook(tmp_path / "far.xlsx") as book:
        book.add_worksheet().write("XFD1048576", 1)
    with pytest.raises(knockon.TooLargeError, match="reaches cell XFD1048576"):
        knockon.load(tmp_path / "far.xlsx")
    monkeypatch.setattr(limits, "MOST_FILE_BYTES", 10)
    with pytest.raises(knockon.TooLargeError, match="the limit is"):
        load_agents(tmp_path, "id,equity\na,1\n")


def test_bombs_are_refused_before_they_are_unpacked(tmp_path):
    with pytest.raises(knockon.TooLargeError, match="500 times its size"):
        load_agents(tmp_path, gzip.compress(b"0" * 10**7) * 4000)  # 40 GB
    long_ids = pl.select(id=pl.repeat("x" * 40_000, 1).cast(pl.Categorical).gather([0] * 10**6))
    for frame in (long_ids, pl.select(id=pl.lit("a"), more=pl.repeat(0, 3 * 10**7, dtype=pl.Int8).implode())):
        frame.write_parquet(packed := io.BytesIO(), statistics=False)
        with pytest.raises(knockon.TooLargeError, match="500 times its size"):
            load_agents(tmp_path, packed.getvalue())
    write_xlsx(tmp_path / "near.xlsx", agents=AGENTS)
    for far in (b"<row r='1048576'><c r='XFD1048576'>", b'<row r="1048576">' + b"<c/>" * 16383 + b"<c>"):
        with zipfile.ZipFile(tmp_path / "near.xlsx") as near, zipfile.ZipFile(tmp_path / "far.xlsx", "w") as book:
            for name in near.namelist():
                book.writestr(name, near.read(name).replace(b"</sheetData>", far + b"<v>1</v></c></row></sheetData>"))
        with pytest.raises(knockon.TooLargeError, match="reaches cell XFD1048576"):
            knockon.load(tmp_path / "far.xlsx")


@given(st.lists(st.integers(0, 3), max_size=300), st.integers(1, 50))
def test_a_parquet_footer_gives_the_number_of_values(lengths, group):
    frame = pl.DataFrame({"a": lengths, "b": [["x"] * n for n in lengths]}, {"a": pl.Int8, "b": pl.List(pl.String)})
    frame.write_parquet(packed := io.BytesIO(), row_group_size=group)
    assert unpacked_size(packed.getvalue())[1] == len(lengths) + sum(max(n, 1) for n in lengths)


@given(
    st.lists(
        st.lists(st.sampled_from(["", "7", "007", "1,5", "1.234", "64.19", "5%", "x", "NA"]), min_size=2, max_size=2)
    )
)
def test_columns_read_together_are_as_when_read_apart(tmp_path_factory, columns):
    header = ["id", "equity", *(f"c{number}" for number in range(len(columns)))]
    text = as_text([header, *zip(["a", "b"], [1, 2], *columns, strict=True)], ";")
    together = load_agents(tmp_path_factory.mktemp("wide"), text).agents
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(batches, "_CELLS", 1)
        assert load_agents(tmp_path_factory.mktemp("wide"), text).agents.equals(together)


def test_settings_that_are_nested_too_deep(tmp_path):
    with pytest.raises(knockon.DataError, match=r"knockon\.toml"):
        load_agents(tmp_path, "id\n", "keep = " + "[" * 5000 + "]" * 5000)


def test_a_no_break_space_matches_a_space(tmp_path):
    (tmp_path / "exposures.csv").write_text("creditor,debtor,amount\nBanco Alpha,b,1\n")
    assert load_agents(tmp_path, "id,equity\nBanco\u00a0Alpha,1\nb,1\n").agents["id"][0] == "Banco Alpha"
