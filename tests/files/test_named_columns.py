"""A column that an option names is read as a table's own columns are."""

import polars as pl
import pyreadstat
import pytest

import knockon
from tests.files.folders import entry, load, pasted, told, workbook, write

HEAD = ["creditor", "debtor", "amount"]


def text(header, *cells, gap=","):
    """B1 has lent 10 to B2, once for each cell."""
    return "\n".join(gap.join(row) for row in [[*HEAD, header], *(["B1", "B2", "10", cell] for cell in cells)])


def formatted(header, value, shown):
    def show(book):
        book.worksheets()[0].write_number(1, 3, value, book.add_format({"num_format": shown}))

    return workbook(show, loans=[[*HEAD, header], ["B1", "B2", 10]])


def stata(name, value, **labels):
    frame = pl.DataFrame({"creditor": ["B1"], "debtor": ["B2"], "amount": [10], name: [value]})
    return lambda path: pyreadstat.write_dta(frame, path, **labels)


def lost(system, **options):
    result = knockon.stress(system, default="B2", model="debtrank", buffer_scale=9, **options or {"lgd_from": "lgd"})
    return pytest.approx(result.agents.filter(id="B1")["loss"].item())


MAPPED = entry("exposures", "exposures.csv", 'columns = { lgd = "Lost (%)" }')
FORTY_FIVE_PERCENT = {
    "a format and a header": {"exposures_xlsx": formatted("LGD (%)", 0.45, "0%")},
    "a format that only adds the sign": {"exposures_xlsx": formatted("LGD (%)", 45, '0"%"')},
    "a header alone": {"exposures_xlsx": formatted("LGD (%)", 45, "0")},
    "a sign and a header": {"exposures_csv": text("LGD (%)", "45%")},
    "a row of units": {"exposures_csv": text("lgd\n,,EUR m,%", "45")},
    "basis points in the cell": {"exposures_csv": text("lgd", "4 500 bp")},
    "basis points in the header": {"exposures_csv": text("lgd (bp)", "4500")},
    "a percentage under basis points": {"exposures_csv": text("lgd (bp)", "45%")},
    "text in Parquet": {"exposures_parquet": pl.read_csv(text("lgd", "4500bps").encode()).write_parquet},
    "a variable's label": {"exposures_dta": stata("lgd", 45, column_labels={"lgd": "Loss given default (%)"})},
    "a label for a name": {"exposures_dta": stata("v4", 45, column_labels={"v4": "LGD (%)"})},
    "a value's label": {
        "exposures_dta": stata("lgd", 45, column_labels={"lgd": "in %"}, variable_value_labels={"lgd": {45: "senior"}})
    },
    "a label that is the figure": {"exposures_dta": stata("lgd", 1, variable_value_labels={"lgd": {1: "45%"}})},
    "a new name": {"settings": MAPPED, "exposures_csv": text("Lost (%)", "45")},
    "a new name and a factor": {"settings": MAPPED + "scale = { lgd = 0.01 }", "exposures_csv": text("Lost (%)", "45")},
    "a header and a factor": {
        "settings": entry("exposures", "exposures.csv", 'scale = { "lgd (%)" = 0.01 }'),
        "exposures_csv": text("lgd (%)", "45"),
    },
    "beside a row that is left out": {
        "settings": entry("exposures", "exposures.csv", 'drop = { lgd = "secret" }'),
        "exposures_csv": text("lgd", "0,45", "secret", gap=";").replace("10", "10,0"),
    },
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("case", FORTY_FIVE_PERCENT)
def test_a_share_is_scaled_once_and_stays_so_when_saved(tmp_path, case):
    system = load(tmp_path / "data", **FORTY_FIVE_PERCENT[case])
    assert lost(system) == 4.5
    system.save(tmp_path / "saved")
    assert lost(tmp_path / "saved", lgd_from=system.exposures.columns[-1]) == 4.5


@pytest.mark.parametrize("case", [case for case, files in FORTY_FIVE_PERCENT.items() if "settings" not in files])
def test_and_so_it_is_through_a_query(tmp_path, case):
    (file,) = (name.replace("_", ".") for name in FORTY_FIVE_PERCENT[case])
    settings = entry("exposures", file, 'query = "select * from file"')
    assert lost(load(tmp_path, settings, **FORTY_FIVE_PERCENT[case])) == 4.5


def test_cells_with_a_sign_beside_cells_without(tmp_path):
    assert lost(load(tmp_path, exposures_csv=text("LGD (%)", "45%", "0.5"))) == 4.5 + 0.05
    frame = {"creditor": "B1", "debtor": "B2", "amount": 10, "LGD (%)": ["45%", "0.5", "100 bp"]}
    assert lost(knockon.System(knockon.load(tmp_path).agents, frame)) == 4.5 + 0.05 + 0.1


def test_files_that_spell_a_column_in_their_own_ways(tmp_path):
    files = {"a_csv": text("LGD (%)", "40"), "b_csv": text("lgd", "0.1"), "c_csv": text("LGD (%)", "20%")}
    assert lost(load(tmp_path, entry("exposures", "?.csv"), exposures_csv=None, **files)) == 4 + 1 + 2


def test_a_marker_for_no_value_with_a_percent_sign(tmp_path):
    assert lost(load(tmp_path, exposures_csv=text("lgd", "45,5%", "NI%", gap=";"))) == 4.55 + 10


def test_two_columns_that_could_be_meant(tmp_path):
    system = load(tmp_path, exposures_csv=text("LGD (2024),LGD (2025)", "0.4,0.5"))
    with pytest.raises(knockon.OptionError, match=r'"LGD \(2024\)" and "LGD \(2025\)" could each be lgd'):
        lost(system)
    assert lost(system, lgd_from="LGD (2025)") == 5


@pytest.mark.parametrize(
    ("files", "message", "left"),
    [
        ({"exposures_csv": text("cover", "4.000", gap=";")}, "could have a decimal mark", 6),
        ({"exposures_dta": stata("cover", 4, variable_value_labels={"cover": {4: "some"}})}, "value labels", 6),
        ({"exposures_csv": text("cover (EUR k)", "4000")}, "two units", 6),
        ({"exposures_csv": text("cover\n,,,EUR '000", "4000")}, "two units", 6),
        ({"exposures_dta": stata("cover", 4000, column_labels={"cover": "Collateral, EUR thousand"})}, "two units", 6),
        ({"exposures_csv": text("cover", "$4")}, "two currencies", None),
        ({"exposures_xlsx": formatted("cover", 4, "[$£]0")}, "two currencies", None),
        ({"exposures_xlsx": formatted("cover", 0.4, "0%")}, "is a percentage", None),
        (
            {"exposures_csv": text("cover", "0,5", "4x", gap=";").replace("10", "10,0")},
            'row 3: cover "4x" is not a number',
            None,
        ),
    ],
)
def test_an_amount_is_checked_only_when_it_is_named(tmp_path, files, message, left):
    files = files | {"agents_csv": "id,equity (EUR m)\nB1,10\nB2,20\n"}
    assert load(tmp_path, **files).warnings == []
    with pytest.raises(knockon.DataError, match=message) as refusal:
        lost(tmp_path, collateral_from="cover")
    if left is not None:
        assert lost(load(tmp_path, pasted(refusal.value), **files), collateral_from="cover") == left


def test_a_labelled_code_for_no_value(tmp_path):
    system = load(tmp_path, exposures_dta=stata("lgd", 9, variable_value_labels={"lgd": {9: "not reported"}}))
    assert '9 in column "lgd" is labelled "not reported", and is read as a number' in told(system)


@pytest.mark.parametrize("option", ["buffer", "capital_from"])
def test_a_named_buffer_has_the_unit_of_the_rest(tmp_path, option):
    write(tmp_path, agents_csv="id,equity,tier 1 (EUR bn)\nB1,10,0.01\nB2,20,NA\nB3,1,1\n")
    result = knockon.check(tmp_path, unit="EUR million", **{option: "tier 1"})
    assert 'agents.csv has "tier 1 (EUR bn)"' in result.warnings[0]
    (tmp_path / "exposures.csv").write_text("creditor,debtor,amount (EUR m)\n")
    with pytest.raises(knockon.DataError, match="two units"):
        knockon.check(tmp_path, **{option: "tier 1"})
