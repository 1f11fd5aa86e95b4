"""What a workbook shows its user and fastexcel does not pass on: errors, merged cells and number formats."""

import io
import posixpath
import re
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from xml.etree import ElementTree
from xml.parsers import expat

from knockon.files.formats import limits
from knockon.files.formats.grid import NO_VALUE, Range
from knockon.system.units import CURRENCY

LITERAL_PERCENT = '"%"'  # a format that shows 0.6 as 0.6%, where a true percentage shows it as 60%
_REFERENCE = re.compile(r"\$?([A-Za-z]{1,9})\$?([0-9]{1,12})")


@dataclass
class Shown:
    """Rows and columns count from 0."""

    name: str
    height: int = 0
    width: int = 0
    errors: list[tuple[int, int, str]] = field(default_factory=list)
    signs: list[tuple[int, int, str]] = field(default_factory=list)  # a percent sign or a currency
    merged: list[Range] = field(default_factory=list)

    def reach(self, row: int, column: int) -> None:
        if row >= self.height or column >= self.width:
            self.height, self.width = max(self.height, row + 1), max(self.width, column + 1)
            limits.check_sheet(self.name, self.height, self.width)


Looker = Callable[[str], Shown | None]  # from a sheet's name; None if it cannot be looked into


def format_sign(code: str) -> str | None:
    shown = re.sub(r"\[\$([^\]-]*)[^\]]*\]|\[[^\]]*\]|[_*].", r"\1", code[:300])
    if "%" in shown:
        return "%" if "%" in re.sub(r'"[^"]*"|\\.', "", shown) else LITERAL_PERCENT
    return sign[0] if (sign := re.search(CURRENCY, re.sub(r'["\\]', "", shown))) else None


def look_into_xlsx(archive: zipfile.ZipFile, name: str) -> Looker:
    members = {member.lower().replace("\\", "/"): member for member in archive.namelist()}

    def elements(member: str, tag: str) -> list[ElementTree.Element]:
        if member not in members:
            return []
        return ElementTree.fromstring(archive.read(members[member])).findall(f".//{tag}")

    targets = {
        link.get("Id"): link.get("Target", "") for link in elements("xl/_rels/workbook.xml.rels", "{*}Relationship")
    }
    paths = {
        sheet.get("name"): posixpath.normpath(posixpath.join("/xl", targets.get(link, "")))
        .lower()[1:]
        .replace("xl/xl/", "xl/")
        for sheet in elements("xl/workbook.xml", "{*}sheet")
        for key, link in sheet.attrib.items()
        if key.endswith("}id")
    }
    codes = {"9": "0%", "10": "0%"}
    codes |= {
        each.get("numFmtId", ""): each.get("formatCode", "") for each in elements("xl/styles.xml", "{*}numFmts/*")
    }
    styles = elements("xl/styles.xml", "{*}cellXfs/{*}xf")
    signs = {str(number): format_sign(codes.get(style.get("numFmtId", ""), "")) for number, style in enumerate(styles)}
    # XlsxWriter stores 0 for each formula, and asks Excel to work them all out.
    uncalculated = any(each.get("fullCalcOnLoad") in ("1", "true") for each in elements("xl/workbook.xml", "{*}calcPr"))

    def look(sheet: str) -> Shown:
        scan = _XlsxScan(Shown(name), signs, uncalculated)
        _parse(archive, members[paths[sheet]], scan.start, scan.end, scan.text)
        return scan.shown

    return look


@dataclass
class _XlsxScan:
    shown: Shown
    signs: Mapping[str, str | None]
    uncalculated: bool
    row: int = -1
    column: int = -1
    cell: Mapping[str, str] = field(default_factory=dict)
    inside: str = ""
    value: str = ""
    is_formula: bool = False

    def start(self, tag: str, attributes: Mapping[str, str]) -> None:
        self.inside = tag
        if tag == "c":
            self.row, self.column = _place(attributes["r"]) if "r" in attributes else (self.row, self.column + 1)
            self.cell, self.value, self.is_formula = attributes, "", False
        elif tag == "f":
            self.is_formula = True
        elif tag in ("v", "is"):
            self.shown.reach(self.row, self.column)
        elif tag == "row":
            self.row, self.column = int(attributes.get("r", self.row + 2)) - 1, -1
        elif tag == "mergeCell":
            corners = attributes["ref"].split(":")
            self.shown.merged.append(Range(*_place(corners[0]), *_place(corners[-1])))

    def text(self, text: str) -> None:
        if self.inside == "v":
            self.value += text

    def end(self, tag: str) -> None:
        self.inside = ""
        if tag != "c":
            return
        kind, place = self.cell.get("t", "n"), (self.row, self.column)
        unworked = self.is_formula and kind == "n" and (not self.value or (self.uncalculated and self.value == "0"))
        if kind == "e" or unworked:
            self.shown.reach(*place)
            self.shown.errors.append((*place, NO_VALUE if unworked else self.value or "#VALUE!"))
        elif self.value and kind == "n" and (sign := self.signs.get(self.cell.get("s", "0"))):
            self.shown.signs.append((*place, sign))


def _place(reference: str) -> tuple[int, int]:
    if not (parts := _REFERENCE.fullmatch(reference)) or not int(parts[2]):
        raise ValueError(f"there is no cell {reference[:20]}")
    column = 0
    for letter in parts[1].upper():
        column = 26 * column + ord(letter) - 64
    return int(parts[2]) - 1, column - 1


def look_into_ods(archive: zipfile.ZipFile, name: str) -> Looker:
    """All sheets at once, since fastexcel unpacks them all when it opens the file."""
    scan = _OdsScan(name, Shown(name))
    _parse(archive, "content.xml", scan.start, scan.end, scan.text)
    return scan.sheets.__getitem__


@dataclass
class _OdsScan:
    name: str
    shown: Shown
    sheets: dict[str, Shown] = field(default_factory=dict)
    rows: range = range(0)
    columns: range = range(0)
    cell: Mapping[str, str] = field(default_factory=dict)
    value: str = ""

    def start(self, tag: str, attributes: Mapping[str, str]) -> None:
        def count(what: str) -> int:
            return int(attributes.get(f"table:number-{what}", 1))

        if tag == "table":
            self.shown = self.sheets[attributes["table:name"]] = Shown(self.name)
            self.rows = range(0)
        elif tag == "table-row":
            self.rows, self.columns = range(self.rows.stop, self.rows.stop + count("rows-repeated")), range(0)
        elif tag.endswith("table-cell"):
            self.columns = range(self.columns.stop, self.columns.stop + count("columns-repeated"))
            self.cell, self.value = attributes, ""
            top, left, height, width = (
                self.rows.start,
                self.columns.start,
                count("rows-spanned"),
                count("columns-spanned"),
            )
            if height * width > 1:
                self.shown.merged.append(Range(top, left, top + height - 1, left + width - 1))

    def text(self, text: str) -> None:
        self.value = (self.value + text)[:20]

    def end(self, tag: str) -> None:
        kind = self.cell.get("calcext:value-type") or self.cell.get("office:value-type")
        if not tag.endswith("table-cell") or not (kind or self.value.strip() or "table:formula" in self.cell):
            return
        self.shown.reach(self.rows.stop - 1, self.columns.stop - 1)
        places = ((row, column) for row in self.rows for column in self.columns)
        if kind == "error" or (kind is None and "table:formula" in self.cell and not self.value):
            self.shown.errors += [(*place, self.value.strip() or NO_VALUE) for place in places]
        elif sign := "%" if kind == "percentage" else format_sign(self.cell.get("office:currency", "")):
            self.shown.signs += [(*place, sign) for place in places]


def _parse(
    archive: zipfile.ZipFile,
    member: str,
    start: Callable[[str, Mapping[str, str]], None],
    end: Callable[[str], None],
    text: Callable[[str], None],
) -> None:
    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.StartElementHandler = lambda tag, attributes: start(tag.rpartition(":")[2], attributes)
    parser.EndElementHandler = lambda tag: end(tag.rpartition(":")[2])
    parser.CharacterDataHandler = text
    with archive.open(member) as stream:
        while chunk := stream.read(2**20):
            parser.Parse(chunk)


def look_into_xls(content: bytes, name: str) -> Looker:
    return partial(_look_at_xls_sheet, content, name)


def _look_at_xls_sheet(content: bytes, name: str, sheet_name: str) -> Shown | None:
    import xlrd

    try:
        book = xlrd.open_workbook(
            file_contents=content, formatting_info=True, on_demand=True, ragged_rows=True, logfile=io.StringIO()
        )
        sheet, shown = book.sheet_by_name(sheet_name), Shown(name)
    except (xlrd.XLRDError, xlrd.compdoc.CompDocError, AssertionError):  # it is stricter than fastexcel
        return None
    signs = [format_sign(book.format_map[style.format_key].format_str or "") for style in book.xf_list]
    shown.merged = [Range(top, left, below - 1, beyond - 1) for top, below, left, beyond in sheet.merged_cells]
    for row in range(sheet.nrows):
        for column, cell in enumerate(sheet.row(row)):
            if cell.ctype not in (xlrd.XL_CELL_EMPTY, xlrd.XL_CELL_BLANK):
                shown.reach(row, column)
            if cell.ctype == xlrd.XL_CELL_ERROR:
                shown.errors.append((row, column, xlrd.error_text_from_code.get(cell.value, "#VALUE!")))
            elif cell.ctype == xlrd.XL_CELL_NUMBER and (sign := signs[cell.xf_index]):
                shown.signs.append((row, column, sign))
    return shown
