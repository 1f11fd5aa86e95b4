"""A seeded fuzzer of Knockon's own parsers: cells, dates, layout and settings, for every table of the schema.

    python -m tests.fuzz SECONDS [FIRST_SEED]

Any input may be refused. None may raise anything but a KnockonError, take long, or fail to reconcile.
"""

import csv
import faulthandler
import io
import random
import sys
import tempfile
import time
import traceback
from contextlib import suppress
from pathlib import Path

import numpy as np
import polars as pl

import knockon
from knockon.files.formats.excel_cells import format_sign
from knockon.files.tables.dates_in_names import stamp
from knockon.files.tables.numerals import parse
from knockon.models.optional_columns import amounts_in, own_column, shares_in
from knockon.support.wording import Remarks
from knockon.system.dates import DateForm, looks_like_date, maturity_years, parse_date
from knockon.system.schema import EVERY_TABLE
from knockon.system.system import contents_of
from knockon.system.units import stated_unit
from tests.files.clean_tables import IDS, clean_rows
from tests.files.folders import workbook, write
from tests.support import assert_reconciles

LONGEST_SECONDS = 30
PHRASES = """0 1 7 12 31 99 000 1.5 1,5 1.234 1e9 1e999 -1 (2) 5% € $ EUR m 2015 2015Q4 31/12/2015 01/02/15 20154 Dec q
    id date year quarter equity amount creditor debtor creditor/debtor rate maturity layer currency firm 3m
    Bé0 Bé1 bé-1 layer=bank 7bp Total all NA nan inf #REF! #N/A Source:
    true * ^a$ __row __0 sep= (%) ٣ ² é e\u0301 ß İ"""
PIECES = [
    *PHRASES.split(),
    *" ,;\t|\"'\\\n\r.-/:()[]{}=\0\u00a0\u200b\ufeff",
    *("", "9" * 40, "1 " * 300, "a " * 300, "(" * 300),
]
SOUND = np.random.default_rng(0)
TABLES = {name: clean_rows(name, SOUND) for name in EVERY_TABLE}
for row in TABLES["scenarios"][1:]:  # these agents are banks
    row[TABLES["scenarios"][0].index("default_rate")] = "0"
MATRICES = {
    "supplies": [["supplier/buyer", *IDS[:2]], [IDS[0], "0", "5"], [IDS[1], "4", ""]],
    "needs": [["input/sector", "a", "b"], ["a", "essential", ""], ["b", "none", "ordinary"]],
    "exposures": [["creditor/debtor", *IDS[:2]], [IDS[0], "0", "5"], [IDS[1], "4", "0"]],
    "trading_book": [["agent", "3m", "10y"], [IDS[0], "1", "-2"], [IDS[1], "", "3"]],
    "holdings": [["agent", "asset 0", "asset 1"], [IDS[0], "1", "5"], [IDS[1], "", "10"]],
    "scenarios": [["bank", "baseline 2026", "adverse loss"], [IDS[0], "1.5", "5"], [IDS[1], "", "10"]],
}
KEYS = {
    "columns": ["{{ {word} = {text} }}", '{{ id = "id", name = "id" }}', '{{ date = "year" }}'],
    "keep": ["{{ {text} = {text} }}", '{{ id = ["Bé0", "Bé1"] }}', "{{ date = 2015-12-31 }}", "{{ amount = 5.0 }}"],
    "drop": ["{{ {text} = [] }}", '{{ amount = "" }}', '{{ id = "Bé2" }}'],
    "set": ["{{ {text} = {text} }}", "{{ {word} = 1 }}", "{{ {word} = true }}", "{{ {word} = 2015-12-31 }}"],
    "scale": ["{{ {word} = 1e-3 }}", "{{ {word} = 1e308 }}", "{{ {word} = -1 }}"],
    "header_row": ["1", "2", "[1, 2]", "[]", "99", "[3, 1]"],
    "quotes": ['"none"', '"double"', '"backslash"'],
    "decimal": ['","', '"."'],
    "date_numbers": ['"quarter"', '"stata"', '"month"'],
    "encoding": ['"utf-16"', '"cp1250"', '"idna"', '"hex"', '"unicode_escape"', "{text}"],
    "rows": ['"creditor"', '"debtor"'],
    "labels": ['"agents"'],
    "cells": ['"loss"', '"stress"'],
    "skip_amounts": ['["blank", "negative"]'],
    **{key: ["{text}"] for key in ("separator", "sheet", "member", "missing", "date_order")},
    "file": ['"*"', '"*.csv"', '"**"', '"a**"', '"["', '""', '"."', '"\\u0000"', f'"{"a" * 300}"'],
    **{key: ["true", "false"] for key in ("date_from_name", "add_up", "mend_ids")},
}
WORDS = sorted({"other", *(column for spec in EVERY_TABLE.values() for column in spec.columns | spec.named)})


def text_of(draw):
    return "".join(draw.choices(PIECES, k=draw.choice([1, 1, 1, 2, 3, 6])))


def fuzz_cell(draw):
    text = text_of(draw)
    for mark in ".,":
        values, bad = parse(pl.Series([text]), mark)
        assert values[0] is None or not bad[0]
    with suppress(ValueError):
        parse_date(text, DateForm(draw.choice([None, "dmy"]), draw.choice([None, "excel", "quarter"])))
    for parser in (looks_like_date, maturity_years, stamp, format_sign, lambda text: stated_unit([text])):
        parser(text)


def mangled(rows, draw):
    rows = [list(row) for row in rows]
    for _ in range(draw.choice([0, 0, 0, 0, 1, 1, 3])):
        row, at = draw.choice(rows), draw.randrange(draw.choice([5, len(rows[0]) + 1]))
        match draw.randrange(7):
            case 0 | 1:
                row[at : at + 1] = [text_of(draw)]
            case 2:
                del row[at:]
            case 3:
                rows.insert(at, draw.choice([list(row), [text_of(draw) for _ in range(draw.randrange(5))]]))
            case 4:
                values = [text_of(draw), draw.choice(["2014", "2015Q4", "1"]), draw.choice(["2015", "4"])]
                rows = [[*rows[0], draw.choice([*WORDS, *PIECES])], *([*row, draw.choice(values)] for row in rows[1:])]
            case 5:
                rows = rows[: at + 1]
            case 6:
                rows = [row[:at] + row[at + 1 :] for row in rows]
    return rows


def file_of(rows, draw):
    """Its ending, and its content."""
    kind = draw.randrange(8)
    if kind == 0:
        return "xlsx", workbook(
            data=[[float(cell) if cell in ("5", "10", "1.5") else cell for cell in row] for row in rows]
        )
    if kind == 1:
        columns = {head: [row[at] if at < len(row) else None for row in rows[1:]] for at, head in enumerate(rows[0])}
        types = [pl.String] * 6 + [
            pl.Float64,
            pl.Int64,
            pl.Categorical,
            pl.Binary,
            pl.Null,
            pl.List(pl.String),
            pl.Date,
        ]
        frame = []
        for head, cells in columns.items():
            frame.append(pl.Series(head, cells, pl.String))
            with suppress(pl.exceptions.PolarsError, TypeError):
                frame[-1] = frame[-1].cast(draw.choice(types), strict=False)
        return "parquet", pl.DataFrame(frame).write_parquet
    separator, text = draw.choice(",,,;\t "), io.StringIO()
    if kind == 2:
        return "csv", "\n".join(separator.join(row) for row in rows)
    csv.writer(text, delimiter=separator, quoting=draw.choice([0, 0, 1]), escapechar="\x01").writerows(rows)
    return "csv", text.getvalue()


def settings_of(files, draw):
    def toml():
        return '"' + "".join(f"\\u{ord(letter):04x}" for letter in text_of(draw)) + '"'

    lines = []
    for file in draw.choices(list(files), k=draw.choice([0, 1, 1, 2, 3])):
        table, ending = file.rsplit("_", 1)
        keys = {"file": f'"{table}.{ending}"'} | ({"query": '"select * from file"'} if draw.random() < 0.3 else {})
        for key in draw.sample(list(KEYS), draw.randrange(3)):
            keys[key] = draw.choice(KEYS[key]).format(word=draw.choice(WORDS), text=toml())
        lines += [f"[[{table}]]", *(f"{key} = {value}" for key, value in keys.items())]
    if draw.random() < 0.05:
        lines.insert(draw.randrange(len(lines) + 1), draw.choice([text_of(draw), "a = " + "[" * 2000, "prepare = [1]"]))
    return "\n".join(lines)


def use_everything(system):
    """A named column is checked only when it is used, and scenarios only then meet the network."""
    contents = contents_of(system)
    for name, table in contents.tables.items():
        for column in filter(None, (own_column(table, each) for each in EVERY_TABLE[name].named)):
            with suppress(knockon.KnockonError):
                shares_in(table, column, Remarks())
            with suppress(knockon.KnockonError):
                amounts_in(table, column, contents.snapshots[-1], Remarks())
    if system.scenarios is not None:
        knockon.stress(system)


def fuzz(seed):
    """Whether the folder could be read."""
    draw, files = random.Random(seed), {}
    for _ in range(5):
        fuzz_cell(draw)
    for name, rows in TABLES.items():
        if name == "agents" or draw.random() < (0.9 if name == "exposures" else 0.2):
            ending, content = file_of(mangled(MATRICES.get(name, rows) if seed % 3 == 0 else rows, draw), draw)
            files[f"{name}_{ending}"] = content
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder), settings_of(files, draw), **{"exposures_csv": None} | files)
        try:
            assert_reconciles(knockon.check(system := knockon.load(folder)))
            use_everything(system)
        except knockon.KnockonError:
            return False
    return True


if __name__ == "__main__":
    end, first = time.monotonic() + float(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 0
    seed, read, faults = first, 0, {}
    while time.monotonic() < end:
        faulthandler.dump_traceback_later(LONGEST_SECONDS, exit=True)
        try:
            read += fuzz(seed)
        except (Exception, pl.exceptions.PanicException) as error:
            frames = [
                frame for frame in traceback.extract_tb(error.__traceback__) if "site-packages" not in frame.filename
            ]
            faults.setdefault(f"{frames[-1].filename}:{frames[-1].lineno}", f"seed {seed}: {error!r:.200}")
        seed += 1
    for place, fault in faults.items():
        print(place, fault)
    print(f"{seed - first:,} folders, {read:,} of them read; faults: {len(faults)}")
    sys.exit(bool(faults))
