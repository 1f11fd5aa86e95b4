"""The tables `supplies` and `needs`: their layouts, their faults, and the steps that carry them along."""

import polars as pl
import pytest
import xlsxwriter
from polars.testing import assert_frame_equal

import knockon
from tests.supply_chains import mill_and_bakery
from tests.support import assert_reconciles, by

AGENTS = "id,layer,sector,revenue,material_costs\nA,firm,01,10,2\nB,firm,02,20,9\nC,firm,02,30,8\n"
SUPPLIES = "supplier,buyer,amount\nA,B,5\nB,C,6\n"
NEEDS = "input,sector,need\n01,02,essential\n02,02,none\n"
NEEDED = [("01", "02", "essential"), ("02", "02", "none")]


def folder(path, **files):
    for name, text in ({"agents": AGENTS, "supplies": SUPPLIES, "needs": NEEDS} | files).items():
        (path / (name if "." in name else f"{name}.csv")).write_text(text, encoding="utf-8")
    return path


@pytest.mark.parametrize(
    "needs",
    [
        NEEDS,
        "Input;Sector;Need\n01;02; Essential\n02;02;NONE\n",
        "input,01,02\n01,,essential\n02,,none\n",
        "From a survey\n\ninput\\sector,01,02\n01,,essential\n02,,none\n",
        "sector/input,01,02\n01,,\n02,essential,none\n",
    ],
)
def test_needs_as_a_list_or_a_matrix(tmp_path, needs):
    system = knockon.load(folder(tmp_path, needs=needs))
    assert system.needs.select("input", "sector", "need").rows() == NEEDED
    assert not system.warnings
    assert_reconciles(knockon.check(system))


@pytest.mark.parametrize(
    "supplies",
    [
        "Seller,Customer,Sales\nA,B,2\nB,C,6\nA,B,3\nTotal,,11\n",
        "supplier/buyer,A,B,C\nA,0,5,\nB,0,0,6\nC,-,0,0\n",
        "buyer\\supplier,A,B,Total\nB,5,0,5\nC,0,6,6\nTotal,5,6,11\n",
    ],
)
def test_supplies_as_a_list_or_an_input_output_table(tmp_path, supplies):
    expected = knockon.supply(folder(tmp_path)).scenarios
    assert_frame_equal(knockon.supply(folder(tmp_path, supplies=supplies)).scenarios, expected)


def test_a_workbook_and_frames_hold_matrices_too(tmp_path):
    sheets = {
        "agents": [line.split(",") for line in AGENTS.split()],
        "supplies": [["supplier/buyer", "B", "C"], ["A", 5, 0], ["B", None, 6]],
        "needs": [["input", "01", "02"], ["01", None, "essential"], ["02", None, "none"]],
    }
    with xlsxwriter.Workbook(tmp_path / "all.xlsx") as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows):
                sheet.write_row(number, 0, row)
    frames = {name: pl.DataFrame(rows[1:], rows[0], orient="row") for name, rows in sheets.items()}
    for system in (knockon.load(tmp_path / "all.xlsx"), knockon.System(**frames)):
        assert system.needs.select("input", "sector", "need").rows() == NEEDED
        assert system.supplies.select("supplier", "buyer", "amount").rows() == [("A", "B", 5), ("B", "C", 6)]


@pytest.mark.parametrize(
    ("files", "error"),
    [
        ({"supplies": SUPPLIES + "A,Z,1\n"}, 'supplies.csv, row 4: buyer "Z" is not in agents.csv'),
        ({"supplies": SUPPLIES + "Z,Z,1\n"}, 'supplies.csv, row 4: supplier "Z" is not in agents.csv'),
        ({"supplies": SUPPLIES + "A,C,-1\n"}, "supplies.csv, row 4: amount -1 is negative. Set refunds against"),
        (
            {"needs": NEEDS + "1,01,none\n"},
            'needs.csv, row 4: input "1" is not a sector in agents.csv. Did you mean "01"',
        ),
        ({"needs": NEEDS + "01,99,none\n"}, 'needs.csv, row 4: sector "99" is not a sector in agents.csv'),
        (
            {"needs": NEEDS + "01,01,vital\n"},
            'needs.csv, row 4: need "vital" is not known. Write essential, ordinary or',
        ),
        ({"needs": "input/sector,01,02\n01,2,1\n"}, 'needs.csv, row 2: need "2" is not known'),
        (
            {"needs": NEEDS + "01,02,none\n"},
            'needs.csv, row 4: input "01" with the sector "02" is already in needs.csv, row 2',
        ),
        ({"needs": ",01,02\n01,none,essential\n02,none,none\n"}, "does not say whether its rows supply or buy"),
        ({"needs": "sector,01,02\n01,none,essential\n02,none,none\n"}, "does not say whether its rows supply or buy"),
        ({"agents": AGENTS.replace("20,9", ",9")}, 'agents.csv, row 3: revenue is blank for "B", which is in supplies'),
        ({"agents": AGENTS.replace("30,8", "30,")}, 'agents.csv, row 4: material_costs is blank for "C"'),
        ({"agents": AGENTS.replace("30,8", "30,-8")}, "agents.csv, row 4: material_costs -8 is negative"),
        ({"agents": AGENTS.replace("02,30", ",30")}, 'agents.csv, row 4: sector is blank for "C"'),
        ({"agents": AGENTS.replace("revenue", "revenu")}, 'agents.csv has no column "revenue".*Did you mean "revenu"'),
    ],
)
def test_a_fault_waits_for_supply_and_then_names_its_row(tmp_path, files, error):
    system = knockon.load(folder(tmp_path, **files))
    with pytest.raises(knockon.DataError, match=error):
        knockon.supply(system)


def test_needs_with_no_rows_are_told(tmp_path):
    result = knockon.supply(folder(tmp_path, needs="input,sector,need\n"))
    assert result.warnings == ["needs.csv has no rows, so every input is ordinary."]


def test_check_tells_of_a_missing_revenue(tmp_path):
    warnings = knockon.check(folder(tmp_path, agents=AGENTS.replace("20,9", ",9"))).warnings
    assert any(each.startswith("supply would stop at this: agents.csv, row 3") for each in warnings)


def test_sales_above_revenue_are_told_and_sales_to_oneself_are_counted(tmp_path):
    result = knockon.supply(folder(tmp_path, supplies=SUPPLIES + "A,A,70\nA,B,4\nA,C,2\nC,C,1\n"))
    [warning] = result.warnings
    assert warning.startswith("Sales in supplies are above revenue for 1 firm")
    assert "agents.csv, row 2, with 11 against 10" in warning
    assert "supplies.csv: 2 rows of sales to oneself left out." in result.notes
    assert result.overview["output"][0] == 17


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", ["supplies", "needs"])
@pytest.mark.parametrize(
    "text", ["item,count\npaper,3\n", "", "supplier,buyer,amount\nAcme,IT,40\n", "input,sector,need\nx,y,z\n"]
)
def test_an_unrelated_file_of_that_name_changes_nothing(tmp_path, small_economy, name, text):
    small_economy.save(tmp_path)
    expected = knockon.rank(tmp_path, date="last").scenarios
    (tmp_path / f"{name}.csv").write_text(text)
    result = knockon.rank(tmp_path, date="last")
    assert_frame_equal(result.scenarios, expected)
    assert any(note.startswith(f"The table {name} is not used") for note in result.notes)


def test_unrelated_columns_of_those_names_change_nothing(tmp_path):
    agents = "id,equity,group,revenue,working_capital\nA,5,G,high,-\nB,7,G,low,n/a\n"
    (tmp_path / "agents.csv").write_text(agents)
    assert knockon.load(tmp_path).consolidate().agents.select("id", "equity", "revenue").rows() == [("G", 12, "low")]


@pytest.mark.parametrize("format", ["csv", "parquet", "xlsx", "dta"])
def test_saving_keeps_them(tmp_path, format):
    system = knockon.generate(banks=3, firms=30, sectors=3, dates=2, suppliers=3)
    system.save(tmp_path, format)
    assert_frame_equal(knockon.supply(tmp_path).scenarios, knockon.supply(system).scenarios)


def test_keep_and_drop_take_a_firms_sales_and_a_sectors_needs_with_them(tmp_path):
    system = mill_and_bakery()
    for less in (system.drop("sector=bread"), system.keep(["Farm", "Mill", "Rival", "Shop"])):
        assert (less.supplies.rows(), less.needs.height) == ([("Farm", "Mill", 40)], 0)
        assert_reconciles(knockon.check(less))
    assert system.drop("Rival").needs.height == 1
    settings = '[[agents]]\nfile = "agents.csv"\ndrop = { id = "A" }\n'
    loaded = knockon.load(folder(tmp_path, **{"knockon.toml": settings}))
    assert (loaded.supplies.rows(), loaded.needs.rows()) == ([("B", "C", 6)], NEEDED[1:])


def test_consolidating_takes_sales_within_a_group_off_its_accounts():
    merged = mill_and_bakery(
        group=["G", "G", None, None, None], equity=[1, 2, 3, 4, 5], working_capital=[4] * 5
    ).consolidate()
    assert merged.agents.filter(id="G").select("sector", "revenue", "material_costs", "working_capital").row(0) == (
        "flour",
        110,
        0,
        8,
    )
    assert merged.supplies.rows() == [("G", "Bakery", 20), ("Rival", "Bakery", 60), ("Bakery", "Shop", 80)]
    assert by(knockon.supply(merged).scenarios, "scenario", "output_lost")["G"] == pytest.approx((20 + 80 / 12) / 160)


def test_consolidating_tells_of_accounts_that_are_below_the_sales_within_a_group():
    system = mill_and_bakery(group=["G", "G", None, None, None])
    agents = system.agents.drop("revenue").with_columns(Revenue=pl.Series(["5", "100", "60", "200", "NA"]))
    merged = knockon.System(agents, supplies=system.supplies).consolidate()
    assert merged.agents["Revenue"].to_list() == [100, 60, 200, None]
    assert any(
        "Revenue is less than the supplies that come off it" in each and "Farm" in each for each in merged.warnings
    )


def test_consolidating_dated_sales_dates_the_accounts():
    system = mill_and_bakery(group=["G", "G", None, None, None])
    dated = pl.concat(
        system.supplies.with_columns(pl.col("amount") / part, date=pl.lit(f"202{part}-12-31")) for part in (1, 2)
    )
    exposures = pl.DataFrame(
        {"creditor": "Shop", "debtor": "Rival", "amount": 1, "date": dated["date"].unique().sort()}
    )
    merged = knockon.System(system.agents, exposures, supplies=dated).consolidate()
    assert merged.agents.filter(id="G")["revenue"].to_list() == [110, 130]


def test_merged_sectors_have_their_members_strongest_need():
    system = mill_and_bakery()
    rows = [("flour", "bread", "essential"), ("grain", "bread", "none"), ("flour", "retail", "none")]
    rows += [("bread", "flour", "none"), ("bread", "grain", "none")]
    needs = pl.DataFrame(rows, ["input", "sector", "need"], orient="row")
    merged = knockon.System(system.agents, supplies=system.supplies, needs=needs).regroup({"food": ["flour", "grain"]})
    assert merged.needs.rows() == [
        ("food", "bread", "essential"),
        ("food", "retail", "ordinary"),
        ("bread", "food", "none"),
    ]


def test_generated_chains_have_heavy_tails_fit_their_accounts_and_change_nothing_else():
    options = {"banks": 3, "firms": 3000, "dates": 1}
    system, plain = knockon.generate(suppliers=5, **options), knockon.generate(**options)
    assert_frame_equal(system.agents.select(plain.agents.columns), plain.agents)
    assert_frame_equal(system.exposures, plain.exposures)
    assert system.supplies.height / 3000 == pytest.approx(5, rel=0.05)
    sold = system.supplies.group_by("supplier").agg(pl.col("amount").sum(), pl.len())
    assert sold["amount"].top_k(30).sum() > 0.15 * sold["amount"].sum()
    assert sold["len"].max() > 20 * sold["len"].median()
    assert set(system.needs["need"]) == {"essential", "none"}
    assert not knockon.supply(system, by="sector").warnings


def test_init_finds_them_under_other_names(tmp_path):
    for name, text in {"firms": AGENTS, "vat_2024": SUPPLIES, "survey": NEEDS}.items():
        (tmp_path / f"{name}.csv").write_text(text)
    knockon.init(tmp_path)
    system = knockon.load(tmp_path)
    assert (system.supplies.height, system.needs.rows()) == (2, NEEDED)
