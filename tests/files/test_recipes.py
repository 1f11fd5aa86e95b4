"""The settings in examples/ for published and supervisory tables."""

import datetime as dt
import shutil
from pathlib import Path

import polars as pl
import pytest

import knockon
from tests.files.folders import load, loans

EXAMPLES = Path(__file__).parents[2] / "examples"
JUNE = dt.date(2025, 6, 30)
KEY = "DT_RFRNC,OBSRVD_AGNT_ID,CNTRCT_ID,INSTRMNT_ID"


def test_the_ebas_long_table(shared, tmp_path):
    prepared = knockon.load(shared / "data" / "eu-banks-2025")
    banks = prepared.agents.filter(layer="bank")
    shutil.copyfile(shared / "data" / "eba-long" / "tr_cre.parquet", tmp_path / "tr_cre.parquet")
    settings = (EXAMPLES / "eba-transparency.toml").read_text(encoding="utf-8")
    system = load(tmp_path, settings, banks_csv=banks.write_csv, agents_csv=None, exposures_csv=None)
    june = system.exposures.filter(date=JUNE)
    assert (june.height, june["creditor"].n_unique(), round(june["amount"].sum())) == (2052, 108, 6_440_825)
    reported = prepared.exposures.filter(date=JUNE, basis="reported").join(june, on=["creditor", "debtor"], how="left")
    assert (reported["amount"] - reported["amount_right"].fill_null(-1)).abs().max() <= 0.01
    ranked = knockon.rank(system).scenarios["scenario"]
    assert set(ranked) == set(prepared.agents.filter(date=JUNE)["id"])
    assert ranked.filter(ranked.str.starts_with("NACE"))[0] == "NACE-L"  # real estate, which borrows most


def register(header, *rows):
    """Invented rows. Each starts with its bank and its instrument."""
    return f"{KEY},{header}\n" + "".join(f"2025-06-30,{row[:2]},C1,{row[3:]}\n" for row in rows)


ANACREDIT = {
    "banks_csv": "id,equity,total_assets\nB1,100,1000\nB2,100,1000\n",
    "counterparty_reference_csv": "DT_RFRNC,ENTTY_ID,ECNMC_ACTVTY,BLNC_SHT_TTL,ULTMT_PRNT_UNDRT_ID\n"
    "2025-06-30,007,41.20,500,G\n2025-06-30,7,01.1,400,G\n2025-06-30,B2,64.19,1000,\n",
    "counterparty_risk_csv": "DT_RFRNC,OBSRVD_AGNT_ID,ENTTY_ID,PD\n2025-06-30,B1,007,0.01\n2025-06-30,B2,007,0.03\n",
    "financial_csv": register("OTSTNDNG_NMNL_AMNT", "B1,1,90", "B1,2,10", "B1,3,7", "B2,1,40"),
    "counterparty_instrument_csv": register(
        "ENTTY_ID,ENTTY_RL",
        *("B1,1,B1,1", "B1,1,007,2", "B1,1,7,2", "B1,1,B2,7"),  # joint debtors, and a servicer
        *("B1,2,B1,1", "B1,2,007,2", "B1,3,B1,1", "B1,3,B2,2", "B2,1,B2,1", "B2,1,007,2", "B2,1,7,2"),
    ),
    "joint_liabilities_csv": register("ENTTY_ID,JNT_LBLTY_AMNT", "B1,1,007,90", "B1,1,7,45"),
    "instrument_protection_csv": register("PRTCTN_ID,PRTCTN_ALLCTD_VL", "B1,1,P1,20", "B1,1,P2,10", "B1,2,P3,50"),
    "agents_csv": None,
    "exposures_csv": None,
}


def test_anacredit_on_invented_rows(tmp_path):
    settings = (EXAMPLES / "anacredit.toml").read_text(encoding="utf-8")
    system = load(tmp_path, settings, **ANACREDIT)
    pairs = [("B1", "007", 70), ("B1", "7", 30), ("B1", "B2", 7), ("B2", "007", 20), ("B2", "7", 20)]
    assert loans(system) == pairs
    # The second loan's spare collateral does not cover the first.
    assert system.exposures.sort("creditor", "debtor")["collateral"].to_list() == [20 + 10, 10, 0, 0, 0]
    firms = system.agents.filter(layer="firm").select("id", "sector", "total_assets", pl.col("pd").cast(float))
    assert firms.rows() == [("007", "41.20", 500, 0.02), ("7", "01.1", 400, None)]
    hit = knockon.stress(system, default="007", model="debtrank", rounds=1).agents
    assert hit.filter(id="B1")["gross_loss"][0] == pytest.approx(40)

    no_joint_debtors = {"joint_liabilities_csv": register("ENTTY_ID,JNT_LBLTY_AMNT")}
    assert loans(load(tmp_path, settings, **ANACREDIT | no_joint_debtors))[:2] == [("B1", "007", 55), ("B1", "7", 45)]
    orphan = {"financial_csv": ANACREDIT["financial_csv"] + "2025-06-30,B2,C1,9,5\n"}
    with pytest.raises(knockon.DataError, match=r"\[\[exposures\]\] entry 1, row \d.* is blank"):
        load(tmp_path, settings, **ANACREDIT | orphan)


def test_the_ngfs_scenarios(shared, tmp_path):
    for file in (shared / "data" / "ngfs" / "short-term.csv", EXAMPLES / "ngfs.toml", EXAMPLES / "ngfs-sectors.csv"):
        shutil.copyfile(file, tmp_path / file.name)
    system, given = knockon.load(shared / "data" / "eu-banks-2025"), {"date": JUNE, "scenarios": tmp_path / "ngfs.toml"}
    result = knockon.project(system, baseline="baseline", **given)
    assert result.years.select("scenario", "year").rows() == [
        (name, year) for name in ("baseline", "DIRE", "HWTP", "SWUC") for year in range(2026, 2031)
    ]
    published = pl.read_csv(tmp_path / "short-term.csv", infer_schema_length=None).filter(
        pl.col("year") >= 2026, scenario="HWTP"
    )
    good = 1.0
    for year in published.partition_by("year"):
        points = dict(year.select("variable", "value").rows())
        weights = {"Coal": 0.1, "Gas": 0.4, "Oil": 0.5}
        good *= (
            1 - sum(w * (points[f"baseline_pd|{s}"] + points[f"pd_adjustment|{s}"]) for s, w in weights.items()) / 100
        )
    lent = system.exposures.filter(date=JUNE, debtor="NACE-B")["amount"].sum()
    mining = result.sectors.filter(scenario="HWTP", year=2030, sector="Mining and quarrying")
    assert mining["scenario_loss"].item() == pytest.approx(0.45 * lent * (1 - good))
    assert any(warning.startswith("There is no income") for warning in result.warnings)
    (tmp_path / "ngfs-sectors.csv").write_text("who,ngfs_sector,weight\nNACE-B,Coal,1\nNACE-B,Gaz,1\n")
    with pytest.raises(knockon.DataError, match=r'who "NACE-B".*is blank'):
        knockon.project(system, **given)
