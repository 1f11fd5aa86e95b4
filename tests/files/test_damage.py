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
from tests.files.folders import told, workbook, write
from tests.profiles import cases
from tests.support import assert_reconciles, seeds


@dataclass
class Tables:
    """Rows of text under a header. A damage returns the words by which it must be named, if it may not be mended."""

    random: np.random.Generator
    agents: list
    exposures: list
    form: str = "csv"
    raw: dict = field(default_factory=dict)  # cells that go into a text file without quotes

    @staticmethod
    def clean(seed):
        random = np.random.default_rng(seed)
        ids = [f"Bé{number}" for number in range(random.integers(3, 7))]
        agents = [[id, f"{random.uniform(5, 90):.2f}", f"{random.uniform(100, 900):.2f}", "Café"] for id in ids]
        pairs = [random.choice(ids, 2, replace=False).tolist() for _ in range(random.integers(3, 9))]
        exposures = [[*pair, f"{random.uniform(1, 9):.2f}", "loan"] for pair in pairs]
        return Tables(
            random,
            [["id", "equity", "total_assets", "sector"], *agents],
            [["creditor", "debtor", "amount", "note"], *exposures],
        )

    def row(self, rows):
        return rows[self.random.integers(1, len(rows))]

    def insert(self, rows, row):
        rows.insert(self.random.integers(1, len(rows) + 1), row + [""] * (len(rows[0]) - len(row)))

    def files(self):
        return {f"{name}_{self.form}": self.file(getattr(self, name)) for name in ("agents", "exposures")}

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


def column_sum(rows, column):
    return f"{sum(float(row[column]) for row in rows[1:]):.2f}"


def total_of_agents(tables):
    label = tables.random.choice(["Total", "Total banks", "System", "EU27", ""]).item()
    tables.insert(tables.agents, [label, column_sum(tables.agents, 1), column_sum(tables.agents, 2)])


def total_of_exposures(tables):
    labels = [["Total", ""], ["", ""], ["World", "World"]][tables.random.integers(3)]
    tables.insert(tables.exposures, [*labels, column_sum(tables.exposures, 2)])


def second_period(tables):
    header = tables.random.choice(["snapshot", "wave", "extract"]).item()
    rows = tables.exposures
    rows[:] = [[*rows[0], header], *([*row, date] for date in ("2015Q3", "2015Q4") for row in rows[1:])]
    return "would be added up"


def spreadsheet_error(tables):
    rows = [tables.agents, tables.exposures][tables.random.integers(2)]
    tables.row(rows)[2] = "#REF!"
    return "#REF!"


def other_digits(tables):
    tables.row(tables.exposures)[2] = "٤٢"
    return "٤٢"


def percentage(tables):
    tables.row(tables.agents)[1] = "12%"
    return "12%"


def percent_header(tables):
    tables.agents[0][1] = "Equity (%)"
    return "percentage"


def two_currencies(tables):
    for row, sign in zip(tables.exposures[1:], "€¥" * 99, strict=False):
        row[2] = sign + row[2]
    return "two currencies|[€¥]"


def two_units(tables):
    tables.agents[0][2], tables.exposures[0][2] = "Total assets (EUR m)", "Amount (EUR '000)"
    return "two units"


def stray_quotes(tables):
    if tables.form not in ("xlsx", "parquet"):
        tables.exposures[1][3], tables.exposures[-1][3] = "OPENS", "CLOSES"
        tables.raw |= {"OPENS": '"big', "CLOSES": 'small"'}
    return "a quote"


def backslashes(tables):
    tables.exposures[1][3] = tables.exposures[-1][3] = "PIPE"
    tables.raw["PIPE"] = '"12\\" pipe"'


def other_spelling(tables):
    for rows in (tables.agents, tables.exposures):
        row = tables.row(rows)
        # A space after a closing quote would make the file malformed, which is another damage.
        is_padded = [not cell[:1].isdigit() and cell not in tables.raw for cell in row]
        row[:] = [unicodedata.normalize("NFD", cell) + "\u00a0" * pad for cell, pad in zip(row, is_padded, strict=True)]


def rounded_ids(tables):
    tables.insert(tables.exposures, ["1.23E+13", "1.23E+13", "4.00"])
    return "rounded"


def blank_id(tables):
    tables.insert(tables.exposures, ["", tables.agents[1][0] or "Bé0", "3.00", "total return swap"])
    return "creditor is blank"


def bad_amount(tables):
    tables.row(tables.exposures)[2] = tables.random.choice(["", "-1.50", "NA"]).item()
    return "skip_amounts"


def blank_rows(tables):
    for rows in (tables.agents, tables.exposures):
        tables.insert(rows, [])


DAMAGES = [
    *(total_of_agents, total_of_exposures, second_period, spreadsheet_error, other_digits, percentage, percent_header),
    *(two_currencies, two_units, stray_quotes, backslashes, other_spelling, rounded_ids, blank_id, bad_amount),
    blank_rows,
]
TOTALS = {total_of_agents: "Total|System|EU27|id is blank|total", total_of_exposures: "Total|World|is blank|total"}


def essentials(system):
    agents = system.agents.select("id", "equity", "total_assets", "sector").rows()
    return agents, system.exposures.select("creditor", "debtor", "amount").rows()


@pytest.mark.parametrize("first", DAMAGES)
@cases(1)
@given(seed=seeds)
def test_damage_alone_and_in_pairs(tmp_path_factory, first, seed):
    clean = essentials(knockon.load(write(tmp_path_factory.mktemp("clean"), **Tables.clean(seed).files())))
    pairs = [pair for pair in combinations(DAMAGES, 2) if pair[0] is first]
    for number, damages in enumerate([[first], *pairs]):
        tables = Tables.clean(seed)
        tables.form = ["csv", "tsv", "xlsx", "parquet", "zip"][(seed + number) % 5]
        names = [name for damage in damages if (name := damage(tables))]
        if names:  # the other damage may have spoilt a total, which is then named for what it has become
            names += [TOTALS[damage] for damage in damages if damage in TOTALS]
        try:
            system = knockon.load(write(tmp_path_factory.mktemp("damaged"), **tables.files()))
        except knockon.DataError as error:
            message = str(error)
        else:
            assert_reconciles(knockon.check(system))
            message = None if essentials(system) == clean else " ".join(system.warnings)
        assert message is None or re.search("|".join(names) or "(?!)", message), (damages, tables, message)


CELLS = st.sampled_from(["1", "25", "0.5", "1.234", "1e3", "", " 7", "nan", "NA", "-0", "3,5", '"4"', "1" * 25, "inf"])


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
