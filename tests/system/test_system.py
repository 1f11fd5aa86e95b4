import datetime as dt

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

import knockon
from knockon.system.dates import maturity_years, parse_date

AGENTS = {"id": ["Banco Alpha", "007"], "equity": [10.0, 5.0]}


def exposures(**changes):
    return {"creditor": ["Banco Alpha"], "debtor": ["007"], "amount": [2.0], **changes}


@pytest.mark.parametrize(
    ("agents", "rows", "message"),
    [
        (
            AGENTS,
            exposures(creditor=["Banco Alfa"]),
            'row 1: creditor "Banco Alfa" is not in agents. Did you mean "Banco Alpha"',
        ),
        (AGENTS, exposures(debtor=[7]), 'Did you mean "007"'),
        (AGENTS, exposures(amount=[-1.0]), "amount -1 is negative"),
        (AGENTS, exposures(amount=[None]), "amount is blank"),
        (AGENTS, exposures(amount=[float("nan")]), "amount is blank"),
        (AGENTS, exposures(amount=[float("inf")]), "amount inf is infinite"),
        (AGENTS, exposures(amount=["lots"]), 'amount "lots" is not a number'),
        (AGENTS, exposures(short_term=[3.0]), "short_term 3 is more than the amount"),
        (AGENTS, exposures(secured=["perhaps"]), "neither true nor false"),
        (AGENTS, {"creditor": ["007"], "debtor": ["007"], "amont": [1]}, 'no column "amount".*Did you mean "amont"'),
        ({"id": ["a", "b", "a "], "equity": [1, 2, 3]}, None, 'row 3: id "a" is already in agents, row 1'),
        ({"id": ["a", " "], "equity": [1, 2]}, None, "row 2: id is blank"),
        ({"id": [], "equity": []}, None, "has no agents"),
        ({"id": ["a", "b"], "date": ["2020Q1", None]}, None, "row 2: date is blank"),
        ({"id": ["a"], "date": ["01/02/2020"]}, None, "the month first. Write it like 2015-12-31"),
        ({**AGENTS, "date": ["2020Q1"] * 2}, exposures(date=["2020Q2"]), "not among the dates"),
        ("agents.csv", None, "Use knockon.load"),
    ],
)
def test_bad_tables_name_the_place_and_the_value(agents, rows, message):
    with pytest.raises(knockon.DataError, match=message):
        knockon.System(agents, rows)


def test_self_loans_and_secured_rows_are_left_out_and_counted():
    rows = {
        "creditor": ["007"] * 3,
        "debtor": ["007", "Banco Alpha", "Banco Alpha"],
        "amount": [1, 2, 3],
        "secured": [None, "yes", "no"],
    }
    system = knockon.System(AGENTS, rows)
    assert system.exposures["amount"].to_list() == [3]
    assert system.notes == ["exposures: 1 self-loan left out.", "exposures: 1 secured row left out."]


def test_a_table_without_dates_holds_for_all():
    rows = {
        "date": ["2020-06-30", "2020-03-31"],
        "creditor": ["007"] * 2,
        "debtor": ["Banco Alpha"] * 2,
        "amount": [2, 1],
    }
    result = knockon.rank(knockon.System(AGENTS, rows), only="Banco Alpha").scenarios
    assert result.select("date", "loss").rows() == [(dt.date(2020, 3, 31), 1), (dt.date(2020, 6, 30), 2)]


@pytest.mark.parametrize(
    "text",
    ["2015-12-31", "31/12/2015", "12/31/2015", "31.12.15", "12/2015", "2015-12", "2015Q4", "Q4 2015", "4Q15", "201512",
     "20151231", "42369", "2015", "31 Dec 2015", "December 31st, 2015", "Dec-15", "2015-12-31T00:00:00Z"],
)  # fmt: skip
def test_dates_as_people_write_them(text):
    assert parse_date(text) == dt.date(2015, 12, 31)


def test_one_clear_date_settles_the_order_of_the_rest():
    system = knockon.System({"id": ["a", "a"], "date": ["01/02/2020", "01/13/2020"], "equity": [1, 1]})
    assert system.dates == [dt.date(2020, 1, 2), dt.date(2020, 1, 13)]


def test_maturities():
    assert [maturity_years(text) for text in ("126d", "3M", "10 years", "7")] == [0.5, 0.25, 10, None]


def test_pandas_in_and_out():
    agents = pd.DataFrame(
        {"id": [7.0, 8.0], "equity": [1, np.nan], "name": ["x", None], "date": pd.to_datetime(["2020-03-31"] * 2)}
    )
    system = knockon.System(agents.set_index("id"), pd.DataFrame({"Lender": [7], "Borrower": ["8"], "amount": [0.5]}))
    assert system.agents.select("id", "equity", "name").rows() == [("7", 1, "x"), ("8", None, None)]
    assert knockon.System(**system.to_pandas()).agents.equals(system.agents)
    assert knockon.rank(system).to_pandas()["scenarios"]["systemic_risk"].tolist() == [0.5, 0]


@pytest.mark.parametrize(
    "wrap", [np.array, sparse.csr_array, lambda m: pd.DataFrame(m, AGENTS["id"], AGENTS["id"]).iloc[::-1]]
)
def test_matrices_in_and_out(wrap):
    owed = np.array([[0, 2.0], [0, 0]])
    for rows, matrix in (("creditor", owed), ("debtor", owed.T)):
        system = knockon.System.from_matrix(AGENTS, wrap(matrix), rows=rows)
        assert system.exposures.equals(pl.DataFrame(exposures()))
        out, ids = system.to_matrix(rows=rows)
        assert (out.toarray().tolist(), ids) == (matrix.tolist(), AGENTS["id"])


def test_a_matrix_must_fit_its_ids():
    with pytest.raises(knockon.DataError, match=r"shape \(1, 2\)"):
        knockon.System.from_matrix(AGENTS, [[0, 1]], rows="creditor")
    with pytest.raises(knockon.DataError, match='row "Banco Alpha", column "007": nan'):
        knockon.System.from_matrix(AGENTS, [[np.nan]], rows="creditor", row_ids=["Banco Alpha"], column_ids=["007"])


def test_graphs_in_and_out():
    system = knockon.System(AGENTS, exposures())
    graph = system.to_networkx(source="debtor")
    assert list(graph.edges(data="amount")) == [("007", "Banco Alpha", 2)]
    back = knockon.System.from_networkx(graph, source="debtor")
    assert back.exposures.select(system.exposures.columns).equals(system.exposures)
    assert back.agents.select(system.agents.columns).equals(system.agents)
    with pytest.raises(knockon.DataError, match="undirected"):
        knockon.System.from_networkx(nx.Graph(graph), source="debtor")
