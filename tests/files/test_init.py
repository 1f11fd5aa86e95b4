"""`knockon init`."""

import re
import tomllib

import polars as pl
import pytest

import knockon
from knockon.cli.main import run
from tests.files.folders import AGENTS, EXPOSURES, LOAN, loans, workbook, write

NO_TABLES = {"agents_csv": None, "exposures_csv": None}


def drafted(folder, **files):
    questions = knockon.init(write(folder, **NO_TABLES | files))
    return tomllib.loads((folder / "knockon.toml").read_text(encoding="utf-8")), " ".join(questions)


def answer(folder, *changes):
    text = (folder / "knockon.toml").read_text(encoding="utf-8")
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    return knockon.load(write(folder, text, **NO_TABLES))


def test_brazils_raw_exports(brazil):
    (brazil / "knockon.toml").unlink()
    settings, questions = drafted(brazil)
    found = {"separator": ";", "decimal": ",", "columns": {"id": "Código", "date": "Data"}}
    assert settings["agents"] == [{"file": f"*_{name}.csv", **found} for name in ("ativo", "passivo", "resumo")]
    for asked in ("equity or capital", "total assets", "Is every row a bank?", "Who owes whom?"):
        assert asked in questions
    assert '"Depósitos Interfinanceiros (a3)"' in (brazil / "knockon.toml").read_text(encoding="utf-8")


def test_files_that_explain_themselves_leave_no_question(tmp_path):
    banks = [["LEI", "Entity type", "Own funds", "Assets"], ["B1", "bank", 10, 100], ["B2", "bank", 20, 150]]
    book = workbook(Banks=banks, Stress=[["scenario", "who", "loss"], ["a", "B1", 1]])
    dated = {f"credit {year}_csv": "Who;Who;How much\nlender;borrower;balance\nB1;B2;5\n" for year in (2014, 2015)}
    settings, questions = drafted(tmp_path, book_xlsx=book, **dated)
    assert (questions, settings["exposures"][0]["file"]) == ("", "credit *.csv")
    system = knockon.load(tmp_path)
    assert (loans(system), len(system.dates)) == (LOAN * 2, 2)


def test_direction_is_asked_and_never_guessed(tmp_path):
    files = {"banks_csv": "ticker,equity\nB1,1\nB2,2\n", "edges_csv": "from,to,amount\nB1,B2,5\n"}
    settings, questions = drafted(tmp_path, m_csv=",B1,B2\nB1,0,5\nB2,0,0\n", **files)
    assert "exposures" not in settings
    assert "Which column of edges.csv has the lender, and which has the borrower?" in questions
    assert "Do the rows of m.csv lend" in questions
    changes = [("# [[exposures]]\n# file", "[[exposures]]\nfile"), ('# rows = "..."', 'rows = "creditor"')]
    changes.append(('# columns = { creditor = "...", debtor = "..."', 'columns = { creditor = "from", debtor = "to"'))
    assert loans(answer(tmp_path, *changes)) == LOAN * 2


def test_what_cannot_be_settled_or_read_is_a_question(tmp_path):
    long = pl.DataFrame({"lei": ["a", "a"], "item": [1, 2], "figure": [1.0, 2.0]}).write_parquet
    files = {"a_csv": "key;ref;equity\nx;p;1.234\ny;q;2\n", "b_json": '{"a": 1}', "c_parquet": long, "d_csv": ""}
    settings, questions = drafted(tmp_path, **files)
    assert settings == {"options": {"preset": "supervisory"}}
    for asked in ("a decimal mark", 'It could be "key" or "ref"', "JSON", "may need a query", "d.csv is empty"):
        assert asked in questions


def test_a_header_cannot_write_settings(tmp_path):
    column = 'x"\n[options]\nmodel = "clearing" \x7f'
    agents = pl.DataFrame({f"{column} code": ["a", "b"], "equity": [1, 2], column: [1, 1]})
    settings, _ = drafted(tmp_path, banks_parquet=agents.write_parquet)
    assert settings["options"] == {"preset": "supervisory"}
    assert knockon.load(tmp_path).agents["id"].to_list() == ["a", "b"]


def test_the_command_never_replaces_settings(tmp_path, capsys):
    assert run(["init", str(write(tmp_path))]) == 0
    assert "- Is every row a bank?" in capsys.readouterr().out
    (tmp_path / "knockon.toml").rename(mine := tmp_path / "Knockon.toml")
    mine.write_text("# mine")
    assert run(["init", str(tmp_path)]) == 2
    assert [path.read_text() for path in tmp_path.glob("*.toml")] == ["# mine"]
    with pytest.raises(knockon.DataError, match="holds no file that could be a table"):
        knockon.init(write(tmp_path / "empty", notes_docx="", **NO_TABLES))


BOOK = workbook(
    Agents=[["id", "equity"], ["B1", 10], ["B2", 20]],
    Exposures=[["creditor", "debtor", "amount"], ["B1", "B2", 5]],
    Old=[["creditor", "debtor", "amount"], ["B2", "B1", 4]],
)
CLEAN = {"agents_csv": AGENTS, "exposures_csv": EXPOSURES}


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "files",
    [
        {"data_xlsx": BOOK},
        {"agents_xlsx": BOOK},
        CLEAN | {"exposures backup_csv": EXPOSURES, "more_csv": "lender,borrower,amount\nB2,B1,1\n"},
        CLEAN | {"agents_old_csv": AGENTS.replace("10,", "11,"), "peers_csv": "id,equity\nX,1\n"},
        CLEAN | {"holdings_csv": "id,asset,amount\nnobody,a,1\n", "assets_csv": "desk\n1\n"},
        CLEAN | {"curve_csv": "maturity,rate\n1y,0.1\n", "stressed_csv": "maturity,rate\n1y,0.2\n"},
        CLEAN | {"losses_csv": "scenario,who,loss\na,B1,1\n"},
        CLEAN
        | {
            "exposures_csv": "year,creditor,debtor,amount\n2014,B1,B2,5\n",
            "agents_csv": "date,id,equity\n2015,B1,1\n2015,B2,2",
        },
    ],
)
def test_a_folder_that_is_read_rightly_gives_the_same_result_after(tmp_path, files):
    def state():
        system = knockon.load(tmp_path)
        tables = {name: table.to_dict() for name, table in system.to_pandas().items()}
        return tables, knockon.rank(system).scenarios.rows()

    write(tmp_path, **NO_TABLES | files)
    before = state()
    assert "remove the # before preset" in knockon.init(tmp_path)[-1]
    assert state() == before


@pytest.mark.parametrize(
    ("other", "live", "asked"),
    [
        (EXPOSURES, ["a.csv"], "b.csv has the same rows as a.csv"),
        (EXPOSURES.replace("5", "6"), [], "a.csv has rows that are also in b.csv"),
        ("creditor/debtor,B1,B2\nB1,0,5\nB2,0,0\n", [], "b.csv may repeat a.csv"),
        ("creditor,debtor,amount\nB2,B1,1\n", ["a.csv", "b.csv"], "Is every row a bank?"),
    ],
)
def test_a_file_that_may_repeat_another_is_a_question(tmp_path, other, live, asked):
    settings, questions = drafted(tmp_path, banks_csv=AGENTS, a_csv=EXPOSURES, b_csv=other)
    assert [each["file"] for each in settings.get("exposures", [])] == live
    assert asked in questions


def test_a_guess_is_a_question_that_needs_only_a_yes(tmp_path):
    banks = "nr_x,equity,last updated\n7,10,2025-01-30T10:11:12\n8,20,2025-01-29T09:00:01\n"
    settings, questions = drafted(tmp_path, banks_csv=banks, losses_csv="bank,baseline,adverse\n7,2,3\n")
    assert settings.keys() == {"options"}
    assert 'It could be "nr_x"' in questions
    lines = (tmp_path / "knockon.toml").read_text(encoding="utf-8")
    system = knockon.load(write(tmp_path, re.sub(r"(?m)^# (\[\[|file =|columns =)", r"\1", lines), **NO_TABLES))
    assert (system.agents["id"].to_list(), system.scenarios["loss"].to_list()) == (["7", "8"], [2, 3])


def test_a_file_with_nothing_of_a_balance_sheet_adds_no_agents(tmp_path):
    settings, questions = drafted(tmp_path, banks_csv=AGENTS, branches_csv="code,staff\nX1,5\nX2,6\n")
    assert [each["file"] for each in settings["agents"]] == ["banks.csv"]
    assert "Does branches.csv hold more agents" in questions
