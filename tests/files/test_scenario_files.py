"""A file of scenarios, or a stressed curve, is a table like any other."""

import datetime as dt
import re

import polars as pl
import pytest

import knockon
from tests.files.folders import entry, load, pasted, told, workbook, write
from tests.support import assert_reconciles

AGENTS = "id,name,country,group,equity\nB1,Alder,DE,G,100\nB2,Birch,DE,G,200\nB3,Cedar,FR,,350\n"
HEADER = "scenario,who,loss\n"
LOSSES = HEADER + "adverse,B1,30\nadverse,B2,20\nadverse,B3,5\n"
ADVERSE, BOTH = {"adverse": 55}, {"baseline": 7, "adverse": 55}
YEARS = {"adverse 2026": 55, "adverse 2027": 7}
DATED = "date,id,equity\n" + "".join(f"{year}-12-31,B{n},100\n" for year in (2024, 2025) for n in (1, 2, 3))


def stressed(folder, text=LOSSES, settings=None, ending="csv", agents=AGENTS, **options):
    write(folder, settings, agents_csv=agents, **{f"losses_{ending}": text})
    assert_reconciles(knockon.check(folder, scenarios=folder / f"losses.{ending}"))
    return knockon.stress(folder, scenarios=folder / f"losses.{ending}", **options)


def lost(result):
    return pytest.approx(dict(result.scenarios.select("scenario", "direct_loss").rows()))


LAYOUTS = [
    (LOSSES + "adverse,Total,55\n", ADVERSE),
    (LOSSES + "Total,,55\n\nSource: invented\n", ADVERSE),
    (HEADER + "adverse,B1,30\nadverse,B2,20\nadverse,Total DE,50\nadverse,B3,5\nadverse,All,55\n", ADVERSE),
    ("scenario,who,risk,loss\nadverse,B1,credit,50\nadverse,B1,market,5\nadverse,B1,Total,55\n", ADVERSE),
    ("Scenario;Bank name;Losses\nadverse;ALDER;30,5\nadverse;Birch;24,5\n", ADVERSE),
    ("bank,loss\nB1,55\n", {"losses": 55}),
    ("bank,baseline,adverse\nB1,3,30\nB2,4,25\nB3,,-\nTotal,7,55\n", BOTH),
    ("Losses in EUR m\n\nLEI,Name,Country,Year,baseline,adverse\nB1,Alder,DE,2027,7,55\n", BOTH),
    ("Institut,Loss (baseline),Loss (adverse)\nAlder,7,55\n", BOTH),
    (",baseline_loss,adverse_loss,adverse_income\nB1,7,60,5\n", BOTH),
    ("bank,baseline,,adverse,\n,loss,income,loss,income\nB1,8,1,60,5\n", BOTH),
    ("bank,baseline stress,adverse stress\nB1,7%,55%\n", BOTH),
    ("bank,baseline (EUR bn),adverse (EUR bn)\nB1,0.07,0.55\n", {"baseline": 0.07, "adverse": 0.55}),
    ("bank,baseline,adverse\nB1,0,55\n", {"baseline": 0, "adverse": 55}),
    ("bank,baseline,adverse,severe\nB1,1,3,4\nB2,2,6,8\n", {"baseline": 3, "adverse": 9, "severe": 12}),
    ("scenario,B1,B2,Total\nbaseline,3,4,7\nadverse,30,25,55\n", BOTH),
    ("scenario,date,who,loss\nadverse,2027-12-31,B1,55\n", ADVERSE),
    ("scenario,year,who,loss\nadverse,2027,B1,55\nbaseline,2026,B1,7\n", BOTH),
]


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("text", "right"), LAYOUTS)
def test_layouts(tmp_path, text, right):
    result = stressed(tmp_path, text)
    assert (lost(result), result.warnings) == (right, [])


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "text",
    [
        "scenario,year,who,loss\nadverse,2026,B1,55\nadverse,2027,B1,7\nadverse,Total,B1,62\n",
        "scenario,horizon,who,loss\nadverse,2026,B1,55\nadverse,2027,B1,7\n",
        "scenario,who,2026,2027,Total\nadverse,B1,55,7,62\n",
        "scenario,who,Loss (2026),Loss (2027)\nadverse,B1,55,7\n",
        "who,adverse 2026,adverse 2027\nB1,55,7\n",
        "who,adverse,\n,2026,2027\nB1,55,7\n",
    ],
)
def test_years_add_up_only_when_asked(tmp_path, text):
    result = stressed(tmp_path, text)
    assert lost(result) == YEARS
    (warning,) = result.warnings
    assert "each year is run as a scenario of its own" in warning
    added = stressed(tmp_path, text, entry("scenarios", "losses.csv", "add_up = true"))
    assert lost(added) == {"adverse": 62}
    (note,) = (note for note in added.notes if "added up" in note or "year in the file" in note)
    assert "the years 2026 and 2027 are added up" in note


@pytest.mark.parametrize("agents", [AGENTS, DATED])
def test_dates_after_the_balance_sheets_are_years(tmp_path, agents):
    text = "scenario,date,who,loss\nadverse,2026-12-31,B1,55\nadverse,2027-12-31,B1,7\n"
    assert lost(stressed(tmp_path, text, agents=agents)) == {"adverse 2026-12-31": 55, "adverse 2027-12-31": 7}


@pytest.mark.parametrize(
    ("text", "warning", "right"),
    [
        (LOSSES + "adverse,all,55\n", '"all" has the sum of its agents. own rows, and is skipped', ADVERSE),
        (LOSSES + "adverse,country=DE,50\n", '"country=DE" has the sum', ADVERSE),
        (LOSSES + "adverse,EU,55\n", '"EU" is no agent and sums the others', ADVERSE),
        (LOSSES + "adverse,Cedar,5\n", "row 5 repeats an earlier row", {"adverse": 60}),
        ("bank,baseline,adverse,total\nB1,3,30,33\nB2,4,25,29\n", 'columns = { loss = "total" }', BOTH),
        ("bank,equity,baseline,adverse\nB1,100,7,55\n", '"equity" is a figure of the balance sheet', BOTH),
        ("bank,baseline,adverse,severe\nB1,7,55,\n", '"severe" has no figures', BOTH),
        ("bank,baseline,adverse\nB1,7,55\nB2,n/a,\n", '"n/a" is read as no loss', BOTH),
        ("bank,credit,market\nB1,7,55\n", "If they are parts of one loss", {"credit": 7, "market": 55}),
    ],
)
def test_what_is_warned_of(tmp_path, text, warning, right):
    result = stressed(tmp_path, text)
    assert lost(result) == right
    assert re.search(warning, " ".join(result.warnings))


def test_an_amount_for_all_that_is_no_total_is_lost_by_each(tmp_path):
    result = stressed(tmp_path, LOSSES + "adverse,all,1\n")
    assert (lost(result), result.warnings) == ({"adverse": 58}, [])


@pytest.mark.parametrize(
    ("text", "agents", "message"),
    [
        (HEADER + "adverse,B9,5\n", AGENTS, 'row 2: who "B9" matches nobody'),
        (
            HEADER + "adverse,Alder,5\n",
            AGENTS.replace("Birch", "alder"),
            'is the name of several agents: "B1" and "B2"',
        ),
        ("scenario,who,date,loss\nadverse,B1,2023,5\n", DATED, "2023-12-31. is not among the dates of agents.csv"),
        ("scenario,who,date,loss\nadverse,B1,2025,0\nadverse,B1,2026,5\n", DATED, 'head the column "year"'),
        ("scenario,who,wave,loss\nadverse,B1,2026Q1,1\nadverse,B1,2026Q2,5\n", AGENTS, "would be added up"),
        ("case,who,loss\nmild,B1,1\nsevere,B1,5\n", AGENTS, 'row 3: who "B1" comes twice'),
        ("bank,baseline,adverse\nB1,1,5\nB1,2,6\n", AGENTS, 'row 3: who "B1" is already in losses.csv, row 2'),
        ("bank,baseline (EUR m),adverse (EUR bn)\nB1,7,5\n", AGENTS, "two units"),
        ("bank,baseline,adverse (%)\nB1,7,5\n", AGENTS, '"adverse .%." is a percentage'),
        ("scenario,bank,credit loss,market loss\nadverse,B1,7,5\n", AGENTS, 'columns = { loss = "..." }'),
        ("bank,credit losses,net income\nB1,7,5\n", AGENTS, 'has no column "stress" or "loss" or "income"'),
    ],
)
def test_what_is_refused(tmp_path, text, agents, message):
    with pytest.raises(knockon.DataError, match=message):
        stressed(tmp_path, text, agents=agents)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("text", "agents"),
    [
        ("scenario;who;loss\nadverse;B1;55.000\n", AGENTS),
        (HEADER + "adverse,b-1,55\n", AGENTS),
        ("scenario,who,loss (EUR bn)\nadverse,B1,0.055\n", AGENTS.replace("equity", "equity (EUR m)")),
        ("bank,adverse (EUR bn)\nB1,0.055\n", AGENTS.replace("equity", "equity (EUR m)")),
        ("bank,adverse\nB1,0.55\n", AGENTS),
        ("bank,adverse (%)\nB1,55\n", AGENTS),
    ],
)
@pytest.mark.parametrize("place", ["data", "elsewhere"])
def test_a_remedy_works_in_the_datas_settings(tmp_path, text, agents, place):
    data, file = write(tmp_path / "data", agents_csv=agents), tmp_path / place / "losses.csv"
    file.parent.mkdir(exist_ok=True)
    file.write_text(text)
    with pytest.raises(knockon.DataError) as refusal:
        knockon.stress(data, scenarios=file)
    (data / "knockon.toml").write_text(pasted(refusal.value))
    assert [lost(knockon.stress(data, scenarios=given)) for given in (file, None)] == [ADVERSE] * 2


def test_a_sign_or_a_unit_that_is_in_doubt(tmp_path):
    negative, billions = HEADER + "adverse,B1,-60\nadverse,B2,5\n", "scenario,who,loss (EUR bn)\nadverse,B1,0.055\n"
    for text, words in ((negative, "The sign may be reversed"), (billions, '--unit is "EUR million"')):
        (warning,) = stressed(tmp_path, text, "", unit="EUR million").warnings
        assert words in warning
        result = stressed(tmp_path, text, pasted(warning), unit="EUR million")
        assert (lost(result), result.warnings) == (ADVERSE, [])


def test_sheets(tmp_path):
    notes = [["Read me"], ["who", "The bank that the row is about"], ["Version", 2]]
    rows = [["bank", "loss"], ["B1", 55]]
    assert lost(stressed(tmp_path, workbook(notes=notes, adverse=rows), ending="xlsx")) == ADVERSE
    book = workbook(baseline=[["bank", "loss"], ["B1", 7]], adverse=rows)
    with pytest.raises(knockon.DataError, match='has the sheets "baseline" and "adverse"'):
        stressed(tmp_path, book, ending="xlsx")
    each = "".join(entry("scenarios", "losses.xlsx", f'sheet = "{name}"') for name in BOTH)
    assert lost(stressed(tmp_path, book, each, "xlsx")) == BOTH


def test_an_entry_with_a_query_and_its_account(tmp_path):
    query = "query = \"select 'adverse' scenario, lei who, sum(x) loss from file group by all\""
    system = load(tmp_path, entry("scenarios", "raw.csv", query), agents_csv=AGENTS, raw_csv="lei,x\nB1,50\nB1,5\n")
    assert system.scenarios.rows() == [("adverse", "B1", 55)]
    for given in (None, tmp_path / "raw.csv", tmp_path / "knockon.toml"):
        result = knockon.stress(system, scenarios=given)
        assert lost(result) == ADVERSE
    checked = knockon.check(write(tmp_path / "plain", agents_csv=AGENTS, scenarios_csv=LOSSES + "Total,,55\n"))
    assert checked.reconciliation.filter(table="scenarios")["status", "rows", "amount"].rows() == [
        ("in the file", 4, 110),
        ("left out", 1, 55),
        ("used", 3, 55),
    ]


def test_the_datas_own_table_serves_only_where_no_shock_is_given(tmp_path):
    system = load(tmp_path / "data", agents_csv=AGENTS, scenarios_csv=LOSSES)
    assert lost(knockon.stress(system)) == ADVERSE
    assert lost(knockon.stress(system, loss="B1:1")) == {"B1 loses 1": 1}
    assert set(knockon.sensitivity(system).cases["scenario"]) == {"adverse"}
    assert knockon.sensitivity(system, only="all").ranks.height == 3
    assert "adverse" not in str(knockon.stress(system).anonymised().tables)
    for format in ("csv", "xlsx"):
        system.save(tmp_path / format, format)
        assert lost(knockon.stress(tmp_path / format)) == ADVERSE
    assert lost(knockon.stress(knockon.System(**system.to_pandas()))) == ADVERSE


def test_an_unrelated_file_called_scenarios_waits_for_its_use(tmp_path):
    system = load(tmp_path, scenarios_csv="scenario,GDP growth\nadverse,-3\n")
    assert (system.scenarios, system.warnings, knockon.rank(system).scenarios.height) == (None, [], 2)
    with pytest.raises(knockon.DataError, match=r"scenarios\.csv"):
        knockon.stress(system)


def test_rows_follow_their_agents_through_preparation(tmp_path):
    system = load(tmp_path, agents_csv=AGENTS, scenarios_csv=LOSSES.replace("B2", "Birch"))
    for given in (None, tmp_path / "scenarios.csv"):
        assert lost(knockon.stress(system.drop("B2"), scenarios=given)) == {"adverse": 35}
        merged = knockon.stress(system.drop("B3").consolidate(), scenarios=given).agents
        assert merged.select("id", "direct_loss").rows() == [("G", pytest.approx(50))]
    without = entry("agents", "agents.csv", 'drop = { id = "B2" }')
    assert lost(stressed(tmp_path / "entry", LOSSES.replace("B2", "Birch"), without)) == {"adverse": 35}
    with pytest.raises(knockon.DataError, match='"B1" has been merged into a group'):
        knockon.stress(system.consolidate(), scenarios={"scenario": ["a"], "who": ["B1"], "stress": [0.1]})


def test_a_scenario_that_reaches_nobody_is_never_harmless(tmp_path):
    last = "scenario,date,who,loss\nadverse,2024-12-31,B1,55\n"
    result = stressed(tmp_path, last, agents=DATED)
    assert result.scenarios["date"].to_list() == [dt.date(2024, 12, 31)]
    assert "reaches nobody at 2025-12-31, so there are no results" in result.warnings[0]
    with pytest.raises(knockon.DataError, match="reaches nobody at 2025-12-31: its rows are for other dates"):
        stressed(tmp_path, last, agents=DATED, date="last")
    both = last + "baseline,2025-12-31,B1,7\n"
    assert "do not show that it is harmless" in told(stressed(tmp_path, both, agents=DATED))
    assert lost(stressed(tmp_path, both, agents=DATED, date="last")) == {"baseline": 7}
    with pytest.raises(knockon.DataError, match='the scenario "adverse" reaches nobody'):
        stressed(tmp_path, HEADER + "adverse,B3,5\n", '[[prepare]]\nstep = "drop"\nwho = "B3"')
    with pytest.raises(knockon.OptionError, match='"B3" matches only agents that are left out'):
        stressed(tmp_path, "scenario,who,stress\na,B3,0.5\nb,B1,0.5\n", "", agents=AGENTS.replace("350", "-1"))


@pytest.mark.parametrize(("text", "right"), [LAYOUTS[at] for at in (5, 8, 11, 13, 16)])
def test_a_frame_is_read_as_its_file(tmp_path, text, right):
    result = knockon.stress(load(tmp_path, agents_csv=AGENTS), scenarios=pl.read_csv(text.encode()))
    assert result.scenarios["direct_loss"].to_list() == pytest.approx(list(right.values()))


def test_a_stressed_curve_has_an_entry_too(tmp_path):
    files = {"trading_book_csv": "agent,maturity,net_exposure\nB1,1y,11\n", "curve_csv": "maturity,rate\n1y,0\n"}
    write(tmp_path, **files, up_csv="date;maturity;Adverse\n2027;1y;10,0%\n")
    with pytest.raises(knockon.DataError, match=r"\[\[stressed_curve\]\]") as refusal:
        knockon.rates(tmp_path, stressed_curve=tmp_path / "up.csv")
    write(tmp_path, pasted(refusal.value).replace("...", "Adverse"))
    for given in (tmp_path / "up.csv", None):
        result = knockon.rates(tmp_path, stressed_curve=given, model="debtrank")
        assert result.scenarios["book_gain"].item() == pytest.approx(-1)


@pytest.mark.parametrize("caught", [knockon.OptionError, knockon.DataError])
def test_an_unknown_who_is_an_error_of_the_option_and_of_the_data(tmp_path, caught):
    with pytest.raises(caught, match='"B9" matches nobody'):
        stressed(tmp_path, HEADER + "adverse,B9,5\n")
