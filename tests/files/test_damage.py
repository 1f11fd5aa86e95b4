"""Clean tables, damaged in the ways that real exports are, give the clean result or a message that names the damage."""

import csv
import io
import re
import unicodedata
import zipfile
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

import knockon
from knockon.files.formats import delimited
from knockon.files.tables import reader
from knockon.system.schema import EVERY_TABLE, Kind
from tests.files.clean_tables import IDS, ROUTES, amounts, as_used, clean_rows, figures, settings_for, shares, words
from tests.files.folders import told, workbook, write
from tests.profiles import cases
from tests.support import assert_reconciles, seeds


@dataclass
class Damaged:
    """One table's rows of text. A damage returns the words by which it must be named, if it may not be mended."""

    name: str
    random: np.random.Generator
    form: str = "csv"
    raw: dict = field(default_factory=dict)  # cells that go into a text file without quotes
    units: dict = field(default_factory=dict)  # for a row under the header, by column

    def __post_init__(self):
        self.spec, self.rows = EVERY_TABLE[self.name], clean_rows(self.name, self.random)
        self.header, self.agents = list(self.rows[0]), [["id", "equity"], *([id, "99"] for id in IDS)]
        if self.name == "scenarios":  # a bank can have no default rate
            self.agents = [["id", "equity", "layer"], *([id, "99", "firm"] for id in IDS)]
        if self.name == "needs":
            sectors = [row[place] for row in self.rows[1:] for place in (0, 1)]
            self.agents = [["id", "equity", "sector"], *([f"F{at}", "99", each] for at, each in enumerate(sectors))]

    def row(self):
        return self.rows[self.random.integers(1, len(self.rows))]

    def one_of(self, columns):
        return self.header.index(self.random.choice(columns))

    def insert(self, cells):
        row = [cells.get(column, "") for column in self.header]
        row += [""] * (len(self.rows[0]) - len(row))
        self.rows.insert(self.random.integers(1, len(self.rows) + 1), row)

    def folder(self, path, route="directly"):
        rows = self.rows
        if self.units and self.form == "parquet":
            rows = [
                [f"{head} ({self.units[at]})" if at in self.units else head for at, head in enumerate(rows[0])],
                *rows[1:],
            ]
        elif self.units:
            rows = [rows[0], [self.units.get(at, "") for at in range(len(rows[0]))], *rows[1:]]
        others = {"exposures_csv": None, "agents_csv": "\n".join(map(",".join, self.agents))}
        others = {file: text for file, text in others.items() if not file.startswith(self.name)}
        return write(
            path, settings_for(self.name, self.form, route), **others, **{f"{self.name}_{self.form}": self.file(rows)}
        )

    def file(self, rows):
        if self.form == "xlsx":
            return workbook(
                data=[[float(cell) if re.fullmatch(r"[0-9]+\.\d\d", cell) else cell for cell in row] for row in rows]
            )
        if self.form == "parquet":
            return pl.DataFrame(
                [[cell or None for cell in row] for row in rows[1:]], rows[0], orient="row"
            ).write_parquet
        text = io.StringIO()
        csv.writer(text, delimiter="\t" if self.form == "tsv" else ",").writerows(rows)
        text = re.sub("|".join(self.raw) or "(?!)", lambda cell: self.raw[cell[0]], text.getvalue())
        if self.form != "zip":
            return text
        with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
            archive.writestr("export.csv", text)
        return packed.getvalue()


def total(table):
    spec = table.spec
    if spec.ids:
        sums = {
            name: f"{sum(float(row[table.header.index(name)]) for row in table.rows[1:]):.2f}"
            for name in amounts(table.name)
        }
        labels = ["Total", "Total banks", "System", "EU27", ""] if len(spec.ids) == 1 else ["Total", "", "World"]
        label = table.random.choice(labels).item()
        table.insert(sums | dict.fromkeys(spec.ids[: 1 if label == "Total" else None], label))


def second_period(table):
    header = table.random.choice(["snapshot", "wave", "extract"]).item()
    rows = table.rows
    rows[:] = [[*rows[0], header], *([*row, date] for date in ("2015Q3", "2015Q4") for row in rows[1:])]
    return "would be added up" if table.spec.adds_up else "is already in"


def spreadsheet_error(table):
    table.row()[table.one_of(figures(table.name) or words(table.name))] = "#REF!"
    return "#REF!"


def other_digits(table):
    table.row()[table.one_of(figures(table.name) or words(table.name))] = "٤٢"
    return "٤٢"


def percentage(table):
    if columns := amounts(table.name):
        table.row()[table.one_of(columns)] = "12%"
        return "percentage"
    return None


def percent_header(table):
    if columns := amounts(table.name):
        table.rows[0][table.one_of(columns)] += " (%)"
        return "percentage"
    return None


def two_currencies(table):
    if columns := amounts(table.name):
        column = table.one_of(columns)
        for row, sign in zip(table.rows[1:], "€¥" * 99, strict=False):
            row[column] = sign + row[column]
        return "two currencies|[€¥]"
    return None


def two_units(table):
    if columns := amounts(table.name):
        table.agents[0][1] = "Equity (EUR m)"
        if table.name == "agents":
            table.rows[0][table.header.index(columns.pop(0))] += " (EUR m)"
        table.units[table.one_of(columns)] = "EUR '000"
        return "two units"
    return None


def stray_quotes(table):
    if table.form not in ("xlsx", "parquet"):
        note = table.header.index("note")
        table.rows[1][note], table.rows[-1][note] = "OPENS", "CLOSES"
        table.raw |= {"OPENS": '"big', "CLOSES": 'small"'}
    return "a quote"


def backslashes(table):
    table.rows[1][table.header.index("note")] = table.rows[-1][table.header.index("note")] = "PIPE"
    table.raw["PIPE"] = '"12\\" pipe"'


def other_spelling(table):
    row = table.row()
    # A space after a closing quote would make the file malformed, which is another damage.
    is_padded = [not cell[:1].isdigit() and cell not in table.raw for cell in row]
    row[:] = [unicodedata.normalize("NFD", cell) + "\u00a0" * pad for cell, pad in zip(row, is_padded, strict=True)]


def with_other_cells(table, cells):
    table.insert(dict(zip(table.header, clean_rows(table.name, table.random)[1], strict=True)) | cells)


def rounded_ids(table):
    if table.spec.ids:
        with_other_cells(table, dict.fromkeys(table.spec.ids, "1.23E+13"))
    return "rounded"


def blank_key(table):
    with_other_cells(table, {table.spec.keys[0]: "", "note": "total return swap"})
    return f"{table.spec.keys[0]} is blank"


def bad_amount(table):
    if table.spec.required.get(table.spec.figure) is Kind.AMOUNT:
        table.row()[table.header.index(table.spec.figure)] = table.random.choice(["", "-1.50", "NA"]).item()
    return "skip_amounts"


def blank_row(table):
    table.insert({})


def shares_in_another_unit(table):
    """In the header, under it, in the cells, or in both places."""
    if columns := shares(table.name):
        column, (unit, whole) = table.one_of(columns), [("%", 100), ("bp", 10_000)][table.random.integers(2)]
        place = int(table.random.integers(4))
        for row in (row for row in table.rows[1:] if re.fullmatch(r"0\.\d\d", row[column])):
            row[column] = f"{float(row[column]) * whole:.2f}" + f" {unit}" * (place > 1)
        if place == 1:
            table.units[column] = unit
        elif place != 2:
            table.rows[0][column] += f" ({unit})"


DAMAGES = [
    *(total, second_period, spreadsheet_error, other_digits, percentage, percent_header, two_currencies, two_units),
    *(stray_quotes, backslashes, other_spelling, rounded_ids, blank_key, bad_amount, blank_row, shares_in_another_unit),
]
FORMS = ["csv", "tsv", "xlsx", "parquet", "zip"]
SPOILT_TOTAL = "Total|System|EU27|World|is blank|total"


def assert_mended_or_named(folders, name, route, seed, several):
    """Each of `several` is some damages, which are done together."""
    clean, _ = as_used(knockon.load(Damaged(name, np.random.default_rng(seed)).folder(folders.mktemp("clean"))), name)
    assert len(clean) == len(IDS)
    for number, damages in enumerate(several):
        table = Damaged(name, np.random.default_rng(seed), FORMS[(seed + number) % len(FORMS)])
        names = [said for damage in damages if (said := damage(table))]
        if names and total in damages:  # the other damage may have spoilt it, and it is named for what it has become
            names.append(SPOILT_TOTAL)
        try:
            system = knockon.load(table.folder(folders.mktemp("damaged"), route))
            rows, warnings = as_used(system, name)
        except knockon.DataError as error:
            message = str(error)
        else:
            assert_reconciles(knockon.check(system))
            message = None if rows == clean else " ".join(warnings)
        assert message is None or re.search("|".join(names) or "(?!)", message), (
            damages,
            table.form,
            table.rows,
            message,
        )


@pytest.mark.slow_after_first
@pytest.mark.parametrize("seed", range(len(FORMS)))
@pytest.mark.parametrize("route", ["directly", "through a query"])
@pytest.mark.parametrize("name", EVERY_TABLE)
def test_each_damage_to_each_table(tmp_path_factory, name, route, seed):
    assert_mended_or_named(tmp_path_factory, name, route, seed, [[damage] for damage in DAMAGES])


@pytest.mark.slow
@pytest.mark.parametrize("first", DAMAGES[:-1])
@cases(1)
@given(seed=seeds)
def test_damage_in_pairs(tmp_path_factory, first, seed):
    random = np.random.default_rng([seed, DAMAGES.index(first)])
    name, route = (random.choice(list(choices)).item() for choices in (EVERY_TABLE, ROUTES))
    pairs = [pair for pair in combinations(DAMAGES, 2) if pair[0] is first]
    assert_mended_or_named(tmp_path_factory, name, route, seed, pairs)


CELLS = st.sampled_from(["1", "25", "0.5", "1.234", "1e3", "", " 7", "nan", "NA", "-0", "3,5", '"4"', "1" * 25, "inf"])


@pytest.mark.slow
@cases(60)
@given(
    top=st.sampled_from(["", "Title\n\n", '"Two\nlines"\n', "sep=;\n"]),
    usual=st.sampled_from(["2", "2.5", "2.500", ""]),
    odd=st.lists(st.tuples(CELLS, st.sampled_from(["x", "", '"a\nb"', '5" disk', '"x', "Total"])), max_size=3),
    end=st.sampled_from(["", "\n", "Source: a test\n", "Total;;\n", "a0;1;2;3\n", "id;equity;name\nz;1;\n"]),
)
def test_the_quick_way_to_read_text_agrees_with_the_slow(tmp_path_factory, top, usual, odd, end):
    rows = [(usual, "x")] * 12 + odd + [("3", "y")]
    text = top + "id;equity;name\n" + "".join(f"a{n};{cell};{name}\n" for n, (cell, name) in enumerate(rows)) + end
    folder = write(tmp_path_factory.mktemp("long"), agents_csv=text, exposures_csv=None)
    outcomes = []
    for way in ("typed", "lenient"):
        with pytest.MonkeyPatch.context() as patch:
            if way == "typed":
                patch.setattr(reader, "HEAD_BYTES", 0)
                patch.setattr(delimited.Delimited, "head", lambda text: cut(text, 90))
            else:
                patch.setattr(delimited.Delimited, "read_quickly", lambda *_, **__: None)
            try:
                outcomes.append(knockon.load(folder))
            except knockon.DataError as error:
                outcomes.append(str(error).split(":")[0])
    quick, slow = outcomes
    if isinstance(slow, str):
        assert quick == slow
    else:
        assert_frame_equal(quick.agents, slow.agents, check_exact=True)
        assert told(quick) == told(slow)


def cut(text, size):
    return delimited.replace(text, content=text.content[:size].rpartition(b"\n")[0] + b"\n")
