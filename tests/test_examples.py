"""Every example value in a help text or a message is run, where a user would put it.

`examples.py` finds them in the source. A new flag value usually runs with no change here. A new setting, or a value
after "like" or "such as", fails until `SETTINGS` or `VALUES` says where it belongs.
"""

import datetime as dt
import re
import shlex
import sqlite3
import zipfile
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import networkx as nx
import polars as pl
import pytest

import knockon
from knockon.cli.main import run
from knockon.files.queries import databases
from tests import examples
from tests.examples import HOLE, Example
from tests.files.folders import AGENTS, EXPOSURES, LOAN, entry, loans, workbook, write

END = dt.date(2015, 12, 31)

# ---- Flags

# A flag is tried with the first of these that takes it, and with what that command cannot do without.
COMMANDS = {
    "check": "",
    "rank": "",
    "stress": "--default B1",
    "rates": "--shift +1bp",
    "capital": "--default B1",
    "simulate": "--draws 200",
    "generate": "--out new --banks 8 --firms 20 --sectors 3 --dates 1",
}
NEEDS = {
    "--balance": "--samples 2",
    "--density": "--samples 2",
    "--external-recovery": "--model clearing",
    "--figures": "--out new --no-report",
    "--format": "--out new --no-report",
    "--haircut": "--model funding-cascade",
    "--funds": "--assets 3",
    "--impact": "--fire-sales",
    "--impact-scale": "--fire-sales",
    "--max-leverage": "--fire-sales",
    "--network-recovery": "--model clearing",
    "--nonlinearity": "--model debtrank-nonlinear",
    "compare --models debtrank:bank": "--models feedback",
    "cycles --seed": "--experiment --networks 1",
    "generate --sectors": "--firms 60",
    "marginal": "--default B1",
    "rank --method": "--samples 2",
    "rank --seed": "--samples 2",
    "reconstruct": "--out new",
    "sensitivity": "--default B1",
    "sensitivity --vary external-recovery=0.5,0.8,1": "--model clearing",
}
PLACEHOLDERS = {
    "AMOUNT": "100", "COLUMN": "equity", "DIR": "new", "FILE": "data/curve.csv", "N": "2", "RISK": "0.9", "WHO": "B1",
    "SIZE": "100bp", "P": "200bp", "S": "300bp", "L": "150bp", HOLE: "bank",
}  # fmt: skip
# Words in a flag's help that are no value of that flag: another option, a value of one, or a column.
MENTIONS = {
    "--add": ["funding-cascade", "project", "runs"],
    "--alpha": ["funding-cascade"],
    "--book": ["rates"],
    "--density": ["fitness"],
    "--external-recovery": ["clearing"],
    "--haircut": ["funding-cascade", "haircut"],
    "--impact-scale": ["sqrt"],
    "--method": ["--samples"],
    "--nonlinearity": ["debtrank-nonlinear"],
    "--run": ["runnable"],
    "--radius": ["feedback"],
    "--recovery-from": ["recovery"],
    "--scenarios": ["scenario", "who", "stress", "loss", "income", "default_rate", "rwa_growth", "stop", "project"],
    "--shift": ["rates", "--haircut"],
    "--suppliers": ["supply"],
    "--stressed-curve": ["maturity", "rate"],
}


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """It has the agents B1 and F7, the asset DE, the column CET1 and the date that the examples name."""
    made = knockon.generate(banks=8, firms=24, sectors=4, dates=1, add="all,runnable", assets=3, suppliers=3)
    ids = pl.col(pl.String).str.replace(r"^F0", "F").replace("A1", "DE")
    names = ("agents", "exposures", "trading_book", "curve", "cds", "holdings", "assets", "supplies")
    tables = {name: getattr(made, name).with_columns(ids, date=END) for name in names}
    tables["agents"] = (
        tables["agents"]
        .with_columns(  # so that there is something to reconstruct
            pl.when(layer="bank").then(pl.col("total_assets") / 20).alias(name)
            for name in ("interbank_claims", "interbank_debts")
        )
        .with_columns(CET1=0.9 * pl.col("capital"))
    )
    tables["exposures"] = (
        tables["exposures"]
        .filter(pl.any_horizontal(pl.col("creditor", "debtor").str.starts_with("F")) | (pl.col("creditor") == "B2"))
        .with_columns(pl.col("amount", "short_term", "collateral") / 10)
    )
    tables["assets"] = tables["assets"].with_columns(depth=100 * pl.col("daily_volume"))
    knockon.System(**tables).save(folder := tmp_path_factory.mktemp("examples"))
    return folder


@pytest.fixture(autouse=True)
def in_a_new_folder(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("data").symlink_to(data)


def knockon_(*words):
    assert run(list(words)) == 0, f"knockon {shlex.join(words)}"


def with_flag(flag, value, command=""):
    if command in ("", "study", "demo"):  # which would only take longer
        command = next(name for name in (*COMMANDS, *examples.flags()) if flag in examples.flags()[name])
    if (flag, value) == ("--scenarios", "FILE"):
        Path(value := "losses.csv").write_text("who,loss\nB1,1\n")
    value = re.sub(rf"\b[A-Z]+\b|{HOLE}", lambda word: PLACEHOLDERS.get(word[0], word[0]), value)
    cases = (command, flag, f"{command} {flag}", f"{command} {flag} {value}")
    needs = " ".join([COMMANDS.get(command, ""), *(NEEDS.get(case, "") for case in cases)]).split()
    folder = [] if command == "generate" or "--experiment" in needs else ["data"]
    knockon_(command, *folder, *needs, flag, value)


def flag(*names):
    return lambda value: [with_flag(name, value) for name in names]


# ---- knockon.toml


def loan(columns="", cells="", amount="5", gap=","):
    """B1 lends B2 5, in a file that may have further columns."""
    return f"{columns}creditor{gap}debtor{gap}amount\n{cells}B1{gap}B2{gap}{amount}\n"


def dated(date):
    return {"exposures_csv": loan("date,", f"{date},")}


def zipped(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("a.csv", EXPOSURES)
        archive.writestr("b.csv", loan(amount="6"))


def register(path):
    with closing(sqlite3.connect(path)) as database:
        database.executescript("create table t as select 'B1' creditor, 'B2' debtor, 5 amount")


def exposures(file="exposures.csv", more=""):
    return entry("agents", "agents.csv") + entry("exposures", file, more)


def agents(more=""):
    return entry("exposures", "exposures.csv") + entry("agents", "agents.csv", more)


ROWS = [line.split(",") for line in EXPOSURES.split()]
ANY_QUERY = entry("agents", "agents.csv") + "[[exposures]]\n"
FROM_REGISTER = ANY_QUERY + 'query = "select * from t"\n'
RESPELT = {"agents_csv": AGENTS, "more_csv": "id,equity\nb-1,10\n"}
MARKED = {"agents_csv": AGENTS + "B3,5,secret\n"}
SCENARIOS = entry("scenarios", "losses.csv")
WIDE = {"losses_csv": "bank,x\nB1,0.5\n"}
# For each example: what the user would put in its gaps, the settings that it follows, and files that need it.
# Every case must come to one loan of 5 from B1 to B2, at the end of 2015 if it has a date.
SETTINGS = {
    "add_up = true": ([], exposures(), {"exposures_csv": loan("wave,", "1,", "2") + "2,B1,B2,3\n"}),
    'cells = "loss"': ([], SCENARIOS, WIDE),
    'cells = "stress"': ([], SCENARIOS, WIDE),
    "columns = { loss = § }": (['"x"'], SCENARIOS, WIDE),
    'columns = { scenario = "..." }': (["x"], SCENARIOS, {"losses_csv": "x,who,loss\na,B1,1\nb,B1,2\n"}),
    'columns = { year = "date" }': ([], SCENARIOS, {"losses_csv": "date,who,loss\n2015,B1,1\n2016,B1,2\n"}),
    "keep = { date = § }": (
        ["2016-12-31"],
        entry("stressed_curve", "up.csv"),
        {"up_csv": "date,maturity,rate\n2015,1y,0.1\n2016,1y,0.2\n"},
    ),
    "scale = { default_rate = 0.01 }": ([], SCENARIOS, {"losses_csv": "who,default_rate\nB1,0\n"}),
    "scale = { § = -1 }": (["loss"], SCENARIOS, {"losses_csv": "who,loss\nB1,-1\n"}),
    'codes = ["..."]': (["amount"], exposures(), {}),
    "codes = [§]": (['"amount"'], exposures(), {}),
    "columns = { date = § }": (['"wave"'], exposures(), {"exposures_csv": loan("wave,", "2015Q4,")}),
    'columns = { § = "..." }': (["amount", "x"], exposures(), {"exposures_csv": EXPOSURES.replace("amount", "x")}),
    'connection = "..."': (["REGISTER"], FROM_REGISTER, {"register_db": register}),
    'connection = "REGISTER"': ([], FROM_REGISTER, {"register_db": register}),
    "date_from_name = true": ([], exposures("2015Q4.csv"), {"2015Q4_csv": EXPOSURES}),
    'date_numbers = "excel"': ([], exposures(), dated(42369)),
    'date_numbers = "month"': ([], exposures(), dated(2015.12)),
    'date_numbers = "quarter"': ([], exposures(), dated(20154)),
    'date_numbers = "r"': ([], exposures(), dated(16800)),
    'date_numbers = "sas"': ([], exposures(), dated(20453)),
    'date_numbers = "stata"': ([], exposures(), dated(20453)),
    'date_order = "dmy"': ([], exposures(), dated("31/12/2015")),
    'date_order = "mdy"': ([], exposures(), dated("12/31/2015")),
    'decimal = ","': ([], exposures(), {"exposures_csv": loan(amount="5,000", gap=";")}),
    'decimal = "."': ([], exposures(), {"exposures_csv": loan(amount="5.000", gap=";")}),
    'encoding = "cp1250"': ([], exposures(), {"exposures_csv": loan("city,", "Łódź,").encode("cp1250")}),
    'equity = "..."': (["x"], agents("[agents.columns]"), {"agents_csv": AGENTS.replace("equity", "x")}),
    "file = §": (['"parts/*.csv"'], ANY_QUERY, {"parts/a_csv": EXPOSURES}),
    'file = "exposures.csv"': ([], ANY_QUERY, {}),
    'files = { name = "path" }': ([], ANY_QUERY + 'query = "select * from name"\n', {}),
    'keep = { "COLUMN" = ["VALUE"] }': ([], exposures(), {"exposures_csv": loan("COLUMN,", "VALUE,") + "x,B2,B1,1\n"}),
    'labels = "agents"': ([], exposures(more='rows = "creditor"'), {"exposures_csv": "0,5\n0,0\n"}),
    'layer = "..."': (["x"], agents("[agents.columns]"), {"agents_csv": "id,equity,x\nB1,10,bank\nB2,20,bank\n"}),
    'layer = "bank"': ([], '[[prepare]]\nstep = "consolidate"\n', {"agents_csv": "id,equity,group\nB1,9,\nB2,9,\n"}),
    'member = "..."': (["a.csv"], exposures("all.zip"), {"all_zip": zipped}),
    "mend_ids = false": ([], agents() + entry("agents", "more.csv"), RESPELT),
    "mend_ids = true": ([], exposures(), {"exposures_csv": EXPOSURES.replace("B1", "b-1")}),
    'missing = ["..."]': (["secret"], agents(), MARKED),
    "missing = [§]": (['"secret"'], agents(), MARKED),
    'preset = "supervisory"': ([], "[options]\n", {}),
    'query = "select ..."': (["* from file"], exposures(), {}),
    'quotes = "double"': ([], exposures(), {"exposures_csv": loan("note,", '"a\nx,B2,B1,1\nb",')}),
    'quotes = "none"': ([], exposures(), {"exposures_csv": loan("note,", '"a,')}),
    'rows = "creditor"': ([], exposures(), {"exposures_csv": ",B1,B2\nB1,0,5\nB2,0,0\n"}),
    'rows = "debtor"': ([], exposures(), {"exposures_csv": ",B1,B2\nB1,0,0\nB2,5,0\n"}),
    "scale = { § = 0.01 }": (['"pd"'], agents(), {"agents_csv": "id,equity,pd\nB1,10,2\nB2,20,3\n"}),
    "scale = { § = § }": (["amount", "0.001"], exposures(), {"exposures_csv": loan(amount="5000")}),
    'set = { layer = "firm" }': ([], agents(), {}),
    'sheet = "..."': (["b"], exposures("all.xlsx"), {"all_xlsx": workbook(a=ROWS[:1], b=ROWS)}),
    'skip_amounts = ["§"]': (["blank"], exposures(), {"exposures_csv": EXPOSURES + "B2,B1,\n"}),
    'total_assets = "..."': (["x"], agents("[agents.columns]"), {"agents_csv": AGENTS.replace("total_assets", "x")}),
    'unit = "EUR million"': ([], "[options]\n", {}),
}


def with_setting(line, address="sqlite:///register.db"):
    assert line in SETTINGS, f"Say in SETTINGS how to try {line}"
    gaps, before, files = SETTINGS[line]
    for gap in gaps:
        line = re.sub(rf"\.\.\.|{HOLE}", gap, line, count=1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("REGISTER", address)
        patch.chdir(write(Path("own"), before + line.replace('"path"', '"exposures.csv"'), **files))
        knockon_("check", ".")
        system = knockon.load(".")
    assert system.exposures.group_by("creditor", "debtor").agg(pl.sum("amount")).rows() == LOAN
    assert system.dates == ([END] if line.startswith(("date", "columns = { date")) else [])


# ---- Values that a message gives by themselves


def checked(settings=None, **files):
    knockon_("check", str(write(Path("own"), settings, **files)))
    return knockon.load("own")


def as_date(value):
    assert checked(**dated(value)).dates == [END]


def as_date_everywhere(value):
    as_date(value)
    with_flag("--date", value)


def as_quarter(value):
    dates = checked(exposures_csv=loan("quarter,", f"{value},")).dates
    assert dates == [{"2015Q4": END, "2015-04": dt.date(2015, 4, 30)}[value]]


def in_a_name(value):
    assert checked(exposures("*2015*", "date_from_name = true"), **{f"{value}_csv": EXPOSURES}).dates == [END]


def as_folder(value):
    files = {f"exposures/{value}/a_parquet": pl.read_csv(EXPOSURES.encode()).write_parquet, "exposures_csv": None}
    assert checked(**files).dates == [END]


def as_amount(value):
    assert loans(checked(exposures_csv=loan(amount=value))) == [("B1", "B2", float(value))]


def as_share(value):
    assert checked(exposures_csv=loan("alpha,", f"{value},")).exposures["alpha"][0] == 0.4


def as_rate(value):
    assert checked(curve_csv=f"maturity,rate\n1y,{value}\n").curve["rate"][0] == pytest.approx(0.1425)


def as_maturity(value):
    system = checked(curve_csv=f"maturity,rate\n{value},0.1\n", trading_book_csv=f"agent,{value},20y\nB1,7,8\n")
    assert system.trading_book.filter(maturity=value)["net_exposure"].to_list() == [7]


def as_layer(value):
    assert checked(agents_csv=f"id,equity,layer\nB1,9,{value}\nB2,9,{value}\n").agents["layer"][0] == value


def as_flag_cell(value):
    """A secured loan is left out."""
    assert loans(checked(exposures_csv=loan("secured,", f"{value},"))) == (
        [] if value in ("true", "yes", "1") else LOAN
    )


def as_corner(value):
    lender, borrower = loans(checked(exposures_csv=f"{value},B1,B2\nB1,0,5\nB2,0,0\n"))[0][:2]
    assert {"creditor/debtor": lender, "debtor/creditor": borrower}[value] == "B1"


def as_side(value):
    assert checked().to_matrix(rows=value)[0].toarray()[0, 1] == {"creditor": 5, "debtor": 0}[value]


def as_depth(value):
    system = checked(holdings_csv="agent,asset,amount\nB1,DE,50\n", assets_csv=f"asset,depth\nDE,{value}\n")
    assert system.assets["depth"].to_list() == [float(value)]


def as_leverage(value):
    with_flag("--max-leverage", value)
    tables = knockon.load("data").to_pandas()
    tables["agents"]["limit"] = value
    knockon.stress(knockon.System(**tables), default="B1", fire_sales=True, max_leverage="limit")


def as_stress(value):
    Path("scenarios.csv").write_text(f"scenario,who,stress\na,B1,{value}\n")
    knockon_("stress", "data", "--scenarios", "scenarios.csv")


def as_exposure(value):
    """A bare number is the amount alone."""
    with_flag("--exposure", value if ":" in value else f"B1:F7:{value}")


def as_address(value):
    if value.startswith("sqlite"):
        with_setting('connection = "REGISTER"', value)
        return
    with pytest.MonkeyPatch.context() as patch:  # its host is made up, so it is read and never called
        patch.setenv("REGISTER", value)
        assert databases._address("entry", "REGISTER").database == "name"


def as_keyword(value):
    keyword, name = value.replace('"', "").split("=")
    graph = nx.DiGraph([("B1", "B2", {name: 5})])
    nx.set_node_attributes(graph, 10, "equity")
    assert loans(knockon.System.from_networkx(graph, source="creditor", **{keyword: name})) == LOAN


def in_a_saved_result(column):
    def reopen(value):
        knockon_("rank", "data", "--out", "new", "--no-report")
        saved = pl.read_csv("new/scenarios.csv", infer_schema=False)
        saved.with_columns(pl.lit(value).alias(column)).write_csv("new/scenarios.csv")
        assert str(knockon.load_result("new").scenarios[column][0]) == value

    return reopen


# By a pattern in the message. The first that fits is used.
def as_need(value):
    system = knockon.System({"id": ["A"], "sector": ["a"]}, needs={"input": ["a"], "sector": ["a"], "need": [value]})
    assert system.needs["need"][0] == value


def as_corner_of_needs(value):
    system = knockon.System({"id": ["A", "B"], "sector": ["a", "b"]}, needs={value: ["a"], "b": ["essential"]})
    assert system.needs.select(value.split("/")).row(0) == ("a", "b")


VALUES = {
    "give a number such as": flag("--pd", "--correlation"),
    "^--exposure": as_exposure,
    "Write them like 0.99": flag("--levels"),
    "^--models": flag("--models"),
    "^--rate": flag("--rate"),
    "^--unit": flag("--unit"),
    "^--vary": flag("--vary"),
    "^is below 0. Give 0 or more": flag("--flight"),
    "^Give 0 or more|is a volatility of over": flag("--equity-volatility"),
    "^ASSET:SHARE": flag("--price-shock"),
    "^WHO:AMOUNT": flag("--loss", "--add-capital"),
    "like F1:0.5": flag("--stop"),
    "Write essential": as_need,
    "rows supply or buy": as_corner_of_needs,
    "^WHO:SHARE with a share from": flag("--default-rate"),
    "^WHO:SHARE with a share above": flag("--rwa-growth"),
    "^WHO:SHARE": flag("--shock", "--asset-shock"),
    "A shift in basis points": flag("--shift"),
    "is not a channel": flag("--channel-on", "--channel-off"),
    "total assets over equity": as_leverage,
    "Give a share from 0 to 1, such as": flag("--recovery", "--alpha", "--sector-correlation", "--deposits"),
    "Give a share above 0 and at most 1": flag("--level", "--cut"),
    "Give a share of the buffer": as_stress,
    "or a percentage like": as_share,
    "Write a rate like": as_rate,
    "Give it a unit|is not a maturity": as_maturity,
    "Use layer for kinds|Give agents a layer": as_layer,
    "neither true nor false": as_flag_cell,
    "Replace its corner": as_corner,
    'Give "creditor"': as_side,
    "sales never move the price": as_depth,
    "^a date like": in_a_saved_result("date"),
    "^a number like": in_a_saved_result("systemic_risk"),
    "is not a number": as_amount,
    "Folders such as": as_folder,
    "in its name": in_a_name,
    "a quarter or a month": as_quarter,
    "Write it like 2015-12-31": as_date_everywhere,
    "an address like": as_address,
    "environment variable": lambda value: with_setting(f'connection = "{value}"'),
    "Name the attribute": as_keyword,
}


def try_out(example):
    match example.kind:
        case "help" | "flag":
            with_flag(example.of, example.value, example.command)
        case "setting":
            with_setting(f"{example.of} = {example.value}")
        case "command":
            knockon_(*shlex.split(example.value))
        case _:
            use = next((use for pattern, use in VALUES.items() if re.search(pattern, example.of)), None)
            assert use, f"Say in VALUES how to try {example.value}, from: {example.of}"
            use(example.value)


FOUND = [
    *(example for example in examples.in_help() if example.value not in MENTIONS.get(example.of, ())),
    *examples.in_messages(),
]


def as_case(example):
    """A setting needs only a tiny file. Many of the others need a whole analysis."""
    marks = () if example.kind == "setting" else pytest.mark.slow
    return pytest.param(example, marks=marks, id=f"{example.command} {example.of[:30]} {example.value}".strip())


@pytest.mark.parametrize("example", list(map(as_case, FOUND)))
def test_an_example_works(example):
    try_out(example)


@pytest.mark.parametrize(
    ("message", "complaint"),
    [
        ("Try --recovery 1.4 instead.", "knockon check data --recovery 1.4"),
        ("Use --insolvent drop, keep or fail.", "--insolvent keep"),
        ("It is not a number. Write it like 12x.", "knockon check own"),
        ('Set rows = "lender" in knockon.toml.', "Say in SETTINGS"),
        ("Give a colour, such as red.", "Say in VALUES"),
    ],
)
def test_a_new_message_with_a_bad_example_fails(message, complaint):
    with pytest.raises(AssertionError, match=complaint):
        list(map(try_out, examples.in_message(message)))


@pytest.mark.parametrize("words", ["such as `1.4`", "such as 1.4 for much of it", "like 0.2 or 1.4", "or else 1.4"])
def test_a_new_help_text_with_a_bad_example_fails(words, monkeypatch):
    option = replace(examples.flags()["check"]["--recovery"], help=f"The share that is recovered, {words}.")
    monkeypatch.setattr(examples, "flags", lambda: {"check": {"--recovery": option}})
    with pytest.raises(AssertionError, match=r"--recovery 1\.4"):
        list(map(try_out, examples.in_help()))


@pytest.mark.slow
@pytest.mark.parametrize(
    "wrong", ["--shift short:1bp,2bp", "--shift steepener:1bp", "--nonlinearity 2", "--haircut 0.1"]
)
def test_an_example_that_an_error_puts_together_works(wrong, capsys):
    assert run(["rates" if "shift" in wrong else "rank", "data", *wrong.split()]) == 2
    example = list(examples.in_message(capsys.readouterr().err.strip()))[-1]
    if example.kind == "flag":
        knockon_("rank", "data", *wrong.split(), example.of, example.value)
    else:
        with_flag("--shift", example.value)


def test_every_example_has_its_place_and_every_place_its_example():
    assert {f"{each.of} = {each.value}" for each in FOUND if each.kind == "setting"} == set(SETTINGS)
    messages = {each.of for each in FOUND if each.kind == "value"}
    places = {text: next((pattern for pattern in VALUES if re.search(pattern, text)), None) for text in messages}
    assert [text for text, place in places.items() if place is None] == []
    assert set(places.values()) == set(VALUES)


def test_the_search_finds_each_kind_of_example():
    text = "It looks like a row. Use --rate=3% or --model x, write it like 2d or 3m, or set add_up = true."
    assert [(each.kind, each.value) for each in examples.in_message(text)] == [
        ("flag", "3%"), ("flag", "x"), ("setting", "true"), ("value", "2d"), ("value", "3m")
    ]  # fmt: skip
    assert Example("help", "--rate", "14.25%", "rates") in FOUND
