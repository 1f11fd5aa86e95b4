"""Sound rows for every table and column of the schema, so that one which is added later is tested with the rest."""

import numpy as np

from knockon.models.optional_columns import amounts_in, column_for, shares_in
from knockon.support.wording import Remarks
from knockon.system.schema import EVERY_TABLE, NEEDS, NUMERIC, Kind
from knockon.system.system import contents_of
from tests.files.folders import entry

IDS = [f"Bé{number}" for number in range(5)]
ROUTES = {"directly": "", "through a query": 'query = "select * from file"'}


def figures(name):
    """Its own columns of numbers, and then those that an option may name."""
    spec = EVERY_TABLE[name]
    return [column for column, kind in (spec.columns | spec.named).items() if kind in NUMERIC]


def words(name):
    return [column for column, kind in EVERY_TABLE[name].columns.items() if kind is Kind.NEED]


def amounts(name):
    spec = EVERY_TABLE[name]
    return [column for column in figures(name) if column in spec.money or spec.named.get(column) is Kind.AMOUNT]


def shares(name):
    spec = EVERY_TABLE[name]
    return [column for column in figures(name) if (spec.columns | spec.named)[column] in (Kind.SHARE, Kind.RATE)]


def clean_rows(name, random):
    """As text, under a header. The last column is one that no table has."""
    spec, rows = EVERY_TABLE[name], []
    keys = [*spec.ids, *spec.terms]
    for number in range(len(IDS)):
        row = [IDS[(number + place) % len(IDS)] for place in range(len(spec.ids))]
        row += [f"{number + 1}y" if spec.required[term] is Kind.MATURITY else f"{term} {number}" for term in spec.terms]
        row += [NEEDS[number % len(NEEDS)] for _ in words(name)]
        # Each amount is less than the one before, as a part of it must be.
        sizes = dict(zip(amounts(name), np.sort(random.uniform(11, 90, len(amounts(name))))[::-1], strict=True))
        row += [f"{sizes.get(column, random.uniform(0.05, 0.9)):.2f}" for column in figures(name)]
        rows.append([*row, "Café"])
    return [[*keys, *words(name), *figures(name), "note"], *rows]


def settings_for(name, ending, route):
    return entry(name, f"{name}.{ending}", ROUTES[route])


def as_used(system, name):
    """Each row's keys and figures, as a model would get them."""
    contents, spec = contents_of(system), EVERY_TABLE[name]
    table = {**contents.tables, **contents.shocks}[name]
    columns, remarks = [table.frame[key].to_list() for key in (*spec.ids, *spec.terms, *words(name))], Remarks()
    for column in figures(name):
        if column in spec.columns:
            values = table.frame[column].cast(float).to_numpy()
        elif column in shares(name):
            values = shares_in(table, column_for(table, column, ""), remarks)
        else:
            values = amounts_in(table, column_for(table, column, ""), contents.snapshots[-1], remarks)
        columns.append([f"{value:.9g}" for value in values])
    return list(zip(*columns, strict=True)), [*system.warnings, *remarks.warnings]
