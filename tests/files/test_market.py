"""The tables holdings and assets."""

import polars as pl
import pytest

import knockon
from tests.support import assert_reconciles

AGENTS = "id,equity,total_assets,group\na,10,100,g\nb,10,100,g\n007,10,100,\n"
ASSETS = "asset,depth\nDE,1000\nNA,inf\n"
HOLDINGS = "agent,asset,amount\na,DE,12.5\na,NA,30\n007,NA,4\n"
RIGHT = [("007", "NA", 4), ("a", "DE", 12.5), ("a", "NA", 30)]


def folder(path, **files):
    for name, text in ({"agents": AGENTS, "assets": ASSETS, "holdings": HOLDINGS} | files).items():
        if text is not None:
            (path / (name.replace("_", ".") if "_" in name else f"{name}.csv")).write_text(text, encoding="utf-8")
    return path


def rows(system):
    return system.holdings.select("agent", "asset", "amount").sort("agent", "asset").rows()


@pytest.mark.parametrize(
    "text",
    [
        HOLDINGS,
        "Bonds held\n\nBank;ISIN;Market value\na;DE;12,5\na;NA;30\na;Total;42,5\n007;NA;4\nTotal;;46,5\n",
        "agent,DE,NA\na,12.5,30\nb,-,\n007,0,4\n",
        "agent/asset,name,DE,NA,Total\na,Alpha,12.5,30,42.5\n007,Bond,,4,4\nTotal,,12.5,34,46.5\n",
        ",DE,NA\na,12.5,30\n007,,4\n",
        "asset,a,007\nDE,12.5,\nNA,30,4\n",
        "asset\\bank,a,007,Total\nDE,12.5,,12.5\nNA,30,4,34\n",
        "agent,year,country,DE (EUR m),NA (EUR m)\na,2024,FR,12.5,30\n007,2024,UK,,4\n",
        "agent,DE,NA\n,-,[-]\na,12.5,30\n007,,4\n",
        "agent,DE,NA\n,EUR m,EUR m\na,12.5,30\n007,,4\n",
    ],
)
def test_lists_and_matrices(tmp_path, text):
    system = knockon.load(folder(tmp_path, holdings=text))
    assert (rows(system), system.assets["depth"].to_list()) == (RIGHT, [1000, float("inf")])
    assert_reconciles(knockon.check(system))


@pytest.mark.parametrize("has_assets", [True, False])
@pytest.mark.parametrize(
    ("header", "cells", "words"),
    [
        ("Securities", (42.5, 4), '"Securities" is the sum of others, and is skipped'),
        ("Total bonds", (42.5, 4), "is skipped as a total"),
        ("Total", (99, 99), "but is not the sum of the others"),
        ("Total assets", (100, 100), "is a figure of the balance sheet"),
        ("Bank code", (1234, 5678), "holds codes"),
        ("of which long-term", (2, 1), "is part of another"),
        ("Desk", ("x", "y"), 'the text in "Desk" is not used'),
        ("Fiscal year", (2024, 2024), "is read as date"),
    ],
)
def test_a_column_that_is_no_asset(tmp_path, has_assets, header, cells, words):
    matrix = pl.DataFrame({"agent": ["a", "007"], header: cells, "DE": [12.5, 0], "NA": [30, 4]}, strict=False)
    system = knockon.load(folder(tmp_path, holdings=matrix.write_csv(), assets=ASSETS if has_assets else None))
    for each in (system, knockon.System(system.agents, holdings=matrix, assets=system.assets)):
        assert rows(each) == RIGHT
        assert words in " ".join([*each.notes, *each.warnings])
        assert_reconciles(knockon.check(each))


@pytest.mark.parametrize(
    ("text", "assets"),
    [
        ("agent,A,B,Sovereign,C,D,Private,All\na,1,2,3,4,6,10,13\nb,5,1,6,2,1,3,9\n", "ABCD"),
        ("asset,a,b\nA,1,5\nB,2,1\nBoth,3,6\n", "AB"),
        ("agent,Equity,ID,NO,TH,MN\na,1,2,4,8,16\n", ["Equity", "ID", "NO", "TH", "MN"]),
        ("agent,Bonds (EUR),Bonds (USD)\na,1,2\n", ["Bonds (EUR)", "Bonds (USD)"]),
        ("agent,A,B,C\na,1,2,3\nb,2,4,6\n", "ABC"),
    ],
)
def test_subtotals_go_and_assets_that_only_look_odd_stay(tmp_path, text, assets):
    system = knockon.load(folder(tmp_path, holdings=text, assets=None))
    assert set(system.holdings["asset"]) == set(assets)


def test_a_total_among_the_assets_and_one_asset_in_two_spellings(tmp_path):
    assets = "asset,depth\nDE,1000\nNA,50\nTotal,1050\n"
    assert knockon.load(folder(tmp_path, assets=assets)).assets["asset"].to_list() == ["DE", "NA"]
    assert knockon.load(folder(tmp_path, assets=assets.replace("1050", "7"))).assets.height == 3
    assert 'asset is spelt both "DE" and "de"' in knockon.load(folder(tmp_path, assets=ASSETS + "de,5\n")).warnings[0]


def test_a_year_heads_an_asset_only_if_the_assets_list_it(tmp_path):
    text = "agent,2030,2035\na,1,2\n"
    with pytest.raises(knockon.DataError, match='column "2030" is headed by a date, which is no asset'):
        knockon.stress(folder(tmp_path, holdings=text, assets=None), price_shock="all:0.1")
    assert knockon.load(folder(tmp_path, holdings=text, assets="asset,depth\n2030,9\n2035,9\n")).holdings.height == 2


def test_two_columns_that_could_be_the_amount(tmp_path):
    with pytest.raises(knockon.DataError, match='"Position" and "Value" could each be amount'):
        knockon.rank(folder(tmp_path, holdings="agent,asset,Position,Value\na,DE,3,30\n"), fire_sales=True)
    assert rows(knockon.load(folder(tmp_path, holdings="agent,asset,Position,Market value\na,DE,3,30\n")))[0][2] == 30
    system = knockon.load(folder(tmp_path, exposures="lender,borrower,loan,exposure,balance\na,b,L1,5,4\n"))
    assert '"exposure" and "balance" could each be amount, and the first is used' in system.warnings[0]


def test_a_matrix_as_a_frame_and_every_format_there_and_back(tmp_path):
    matrix = {"agent": ["a", "b", "007"], "DE": [12.5, None, 0], "NA": [30, 0, 4]}
    source = knockon.load(folder(tmp_path))
    system = knockon.System(source.agents, holdings=matrix, assets=source.assets)
    for format in ("csv", "parquet", "xlsx"):
        system.save(tmp_path / format, format)
        back = knockon.load(tmp_path / format)
        assert (rows(back), back.assets.equals(source.assets)) == (RIGHT, True)


MISFITS = [
    ({"holdings": HOLDINGS + "a,DF,1\n"}, 'holdings.csv, row 5: asset "DF" is not in assets.csv'),
    ({"holdings": HOLDINGS + "7,DE,1\n"}, 'holdings.csv, row 5: agent "7" is not in agents.csv. Did you mean "007"'),
    ({"holdings": HOLDINGS + "b,DE,-1\n"}, "row 5: amount -1 is negative. Short positions"),
    ({"holdings": "agent,DE\na,1\na,2\n"}, 'row 3: agent "a" is already in holdings.csv, row 2'),
    ({"holdings": "owner,thing,euros\na,DE,1\n"}, 'holdings.csv has no column "agent"'),
    ({"holdings": "date,agent,asset,amount\n2020,a,DE,1\n2021,a,DE,1\n"}, "has several dates, and agents.csv has none"),
    ({"holdings": "agent,DE (EUR m),NA (EUR bn)\na,1,2\n"}, "two units"),
    ({"holdings": "agent,DE (%),NA (%)\na,1,2\n"}, "is a percentage"),
    ({"holdings": "agent,bond,nominal,price\na,DE,1,99\n"}, 'holdings.csv has no column "asset"'),
    ({"holdings_tsv": "x"}, "has both holdings.csv and holdings.tsv"),
    ({"assets": "asset,depth\nDE,0\nNA,5\n"}, "assets.csv, row 2: depth 0 is 0 or less"),
    ({"assets": ASSETS + "DE,5\n"}, 'row 4: asset "DE" is already in assets.csv, row 2'),
    ({"assets": "asset,volatility\nDE,0.01\n"}, "Add depth, or volatility and daily_volume"),
    ({"assets": "Desk,Colour\n1,red\n", "holdings": None}, 'assets.csv has no column "asset"'),
    ({"assets": "\0\1\2"}, "assets.csv"),
]


@pytest.mark.parametrize(("files", "message"), MISFITS)
def test_a_misfit_is_an_error_only_when_fire_sales_are_asked_for(tmp_path, files, message):
    system = knockon.load(folder(tmp_path, **files))
    assert (system.dates, knockon.rank(system.drop("b")).scenarios.height) == ([], 2)
    assert any("fire sales would stop at this" in note for note in system.notes)
    with pytest.raises(knockon.DataError, match=message):
        knockon.rank(system.drop("b"), fire_sales=True)


def test_a_file_that_the_settings_name_must_fit_at_once(tmp_path):
    with pytest.raises(knockon.DataError, match="depth 0 is 0 or less"):
        knockon.load(folder(tmp_path, assets="asset,depth\nDE,0\n", knockon_toml='[[assets]]\nfile = "assets.csv"'))


def test_an_unrelated_file_does_not_hide_the_one_workbook(tmp_path):
    knockon.System({"id": ["a"], "equity": [1]}).save(tmp_path, "xlsx")
    assert knockon.load(folder(tmp_path, agents=None, holdings=None, assets="Desk\n1\n")).agents.height == 1


def test_steps_carry_holdings_along(tmp_path):
    system = knockon.load(folder(tmp_path, holdings=HOLDINGS + "b,DE,1\n"))
    assert rows(system.drop("b")) == rows(system.keep(["a", "007"])) == RIGHT
    merged = system.consolidate()
    assert merged.holdings.filter(agent="g", asset="DE")["amount"].sum() == 13.5
    assert merged.assets.equals(system.assets)
    settings = '[[agents]]\nfile = "agents.csv"\ndrop = { id = "b" }'
    assert rows(knockon.load(folder(tmp_path, holdings=HOLDINGS + "b,DE,1\n", knockon_toml=settings))) == RIGHT


def test_generated_holdings_fit_within_the_balance_sheets():
    options = {"banks": 12, "firms": 30, "dates": 2}
    system = knockon.generate(**options, assets=30)
    assert system.agents.equals(knockon.generate(**options).agents)
    held = (
        system.holdings.group_by("date", id="agent").agg(pl.col("amount").sum()).join(system.agents, on=["date", "id"])
    )
    assert (held.height, system.assets.height) == (24, 60)
    assert (held["amount"] / held["total_assets"]).is_between(0.05, 0.3).all()
