"""A workbook is read as its user sees it."""

import io
import zipfile

import pytest
import xlwt

import knockon
from tests.files.folders import LOAN, entry, load, loans, told, workbook

HEADER = ["creditor", "debtor", "amount"]
ROWS = [HEADER, ["B1", "B2", 5]]
BANKS = [["id", "equity"], ["B1", 10], ["B2", 20]]


def sheet(book, number=0):
    return book.worksheets()[number]


@pytest.mark.parametrize(
    ("cell", "value", "message"),
    [
        ("D3", "#DIV/0!", "row 3: amount, in cell D3, is the error #DIV/0!"),
        ("D3", "#N/A", r'in cell D3, is the error #N/A.*missing = \["#N/A"\]'),
        ("B3", "#REF!", "creditor, in cell B3, is the error #REF!"),
        ("D3", "", "in cell D3, is a formula with no value"),
        ("D3", 0, "in cell D3, is a formula with no value"),
    ],
)
def test_errors_and_formulas_with_no_value_are_never_blanks(tmp_path, cell, value, message):
    rows = [[None, *row] for row in [*ROWS, ["B2", "B1", 1]]]
    book = workbook(lambda book: sheet(book).write_formula(cell, "=X1", None, value), data=rows)
    with pytest.raises(knockon.DataError, match=message):
        load(tmp_path, exposures_xlsx=book)


def test_an_error_can_be_declared_missing_and_one_in_a_spare_column_is_told(tmp_path):
    def errors(book):
        sheet(book).write_row("C1", ["rwa", "spare"])
        sheet(book).write_formula("C2", "=X1", None, "#N/A")
        sheet(book).write_formula("C3", "=X1", None, 7)
        sheet(book).write_formula("D2", "=X1", None, "#REF!")

    settings = entry("agents", "agents.xlsx", 'missing = ["#N/A"]')
    system = load(tmp_path, settings, agents_xlsx=workbook(errors, data=BANKS))
    assert system.agents["rwa"].to_list() == [None, 7]
    assert "spare, in cell D2, is the error #REF!" in system.warnings[0]


def test_errors_saved_as_text(tmp_path):
    assert "lcr is the error #N/A" in load(tmp_path, agents_csv="id,equity,lcr\nB1,1,#N/A\nB2,1,1\n").warnings[0]
    for text in ("id,equity,sector\nB1,1,#REF!\nB2,1,x\n", "id,equity\nB1,1\nB2,1\n#REF!,#REF!\n"):
        with pytest.raises(knockon.DataError, match="is the error #REF!"):
            load(tmp_path, agents_csv=text)


def test_merged_cells_are_filled_but_titles_and_notes_are_not(tmp_path):
    def merge(book):
        sheet(book).merge_range("A1:C1", "Loans")
        sheet(book).merge_range("A3:A5", "B1")
        sheet(book).merge_range("C3:C4", 2)
        sheet(book).merge_range("A6:C6", "Source: a test")

    system = load(tmp_path, exposures_xlsx=workbook(merge, data=[[], HEADER, [None, "B2"], [None, "B2"]]))
    assert loans(system) == [("B1", "B2", 2)] * 2
    assert 'merged in column "amount"' in system.warnings[0]


@pytest.mark.parametrize(("value", "shown"), [(0.006, "0.00%"), (0.6, '0.00"%"'), (0.6, "0.00"), ("0.6%", "@")])
def test_a_rate_is_scaled_once_however_it_is_shown(tmp_path, value, shown):
    def rate(book):
        sheet(book).write("B2", value, book.add_format({"num_format": shown}))

    curve = load(tmp_path, curve_xlsx=workbook(rate, data=[["maturity", "Rate (%)"], ["1y"]])).curve
    assert curve["rate"][0] == pytest.approx(0.006)


@pytest.mark.parametrize(
    ("formats", "message"),
    [
        (["0%", "0"], 'equity "1000%" is a percentage'),
        (["[$€-407]0", '"$"0'], "two currencies"),
        (["[$-409]0", "0 _€"], None),
    ],
)
def test_units_in_number_formats(tmp_path, formats, message):
    def show(book):
        for row, code in enumerate(formats, 1):
            sheet(book).write(row, 1, 10, book.add_format({"num_format": code}))

    if message is None:
        assert load(tmp_path, agents_xlsx=workbook(show, data=BANKS)).warnings == []
    else:
        with pytest.raises(knockon.DataError, match=message):
            load(tmp_path, agents_xlsx=workbook(show, data=BANKS))


def test_an_id_that_is_too_long_for_a_number(tmp_path):
    with pytest.raises(knockon.DataError, match=r"row 4: id .* has lost digits"):
        load(tmp_path, agents_xlsx=workbook(data=[*BANKS, [10**19 + 1, 5]]))


def hide(book):
    sheet(book, 1).hide()


def test_a_hidden_sheet_never_wins_over_a_visible_one(tmp_path):
    old = [HEADER, ["B2", "B1", 9]]
    system = load(tmp_path / "one", exposures_xlsx=workbook(hide, December=ROWS, exposures=old))
    assert loans(system) == LOAN
    assert 'not read: "exposures"' in system.warnings[0]
    workbook(hide, agents=BANKS, exposures=old, December=ROWS)(tmp_path / "three.xlsx")
    with pytest.raises(knockon.DataError, match='"exposures" is hidden'):
        knockon.load(tmp_path / "three.xlsx")
    workbook(hide, agents=BANKS, exposures=ROWS)(tmp_path / "two.xlsx")
    assert "is hidden, and is read for want of another" in knockon.load(tmp_path / "two.xlsx").warnings[0]


def test_sheets_that_are_not_read_are_named(tmp_path):
    assert 'agents.xlsx: not read: "Notes"' in told(load(tmp_path, agents_xlsx=workbook(agents=BANKS, Notes=[["x"]])))


def test_the_old_format_shows_errors_and_merged_cells_too(tmp_path):
    def write(path, error):
        page = (book := xlwt.Workbook()).add_sheet("Plan1")
        for column, header in enumerate(HEADER):
            page.write(0, column, header)
        page.write_merge(1, 2, 0, 0, "B1")
        for row in (1, 2):
            page.write(row, 1, "B2")
            page.row(row).set_cell_error(2, "#REF!") if error else page.write(row, 2, row)
        book.save(path)

    assert loans(load(tmp_path, exposures_xls=lambda path: write(path, False))) == [("B1", "B2", 1), ("B1", "B2", 2)]
    with pytest.raises(knockon.DataError, match="in cell C2, is the error #REF!"):
        load(tmp_path, exposures_xls=lambda path: write(path, True))


def open_document(*rows):
    def cell(content):
        text = f'<table:table-cell office:value-type="string"><text:p>{content}</text:p></table:table-cell>'
        return content if content.startswith("<") else text

    body = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr("content.xml", f'<office:body><table:table table:name="S">{body}</table:table></office:body>')
    return packed.getvalue()


def test_so_does_open_document(tmp_path):
    error = (
        '<table:table-cell office:value-type="string" office:string-value="" calcext:value-type="error">'
        "<text:p>#REF!</text:p></table:table-cell>"
    )
    assert loans(load(tmp_path, exposures_ods=open_document(HEADER, ["B1", "B2", "5"]))) == LOAN
    with pytest.raises(knockon.DataError, match="in cell C2, is the error #REF!"):
        load(tmp_path, exposures_ods=open_document(HEADER, ["B1", "B2", error]))


def test_a_workbook_called_agents_may_hold_the_other_tables(tmp_path):
    agents, rows = [["id", "equity"], ["B1", 1], ["B2", 2]], [["creditor", "debtor", "amount"], ["B1", "B2", 7]]
    book = workbook(Agents=agents, Exposures=rows, Curve=[["colour"], ["red"]])
    assert load(tmp_path / "a", agents_xlsx=book, exposures_csv=None).exposures["amount"].to_list() == [7]
    assert load(tmp_path / "b", agents_xlsx=book).exposures["amount"].to_list() == [5]
