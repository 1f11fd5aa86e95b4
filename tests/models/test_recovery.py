"""Recovery and collateral for each exposure, and each bank's own minimum ratio."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import knockon
from tests import reference
from tests.support import Case, banks, by, seeds


def secured(seed):
    case, random = Case.draw(seed), np.random.default_rng(seed)
    for row in case.exposures:
        row["lgd"] = None if random.random() < 0.2 else float(random.choice([0, 1, random.random()]))
        row["pledged"] = None if random.random() < 0.3 else row["amount"] * random.uniform(0, 1.3)
    for agent in case.agents:
        agent["recovered"] = None if random.random() < 0.2 else random.random()
    return case


def plain_matrix(case, model, source, cut=None):
    matrix = case.matrix(model, recovery=1)
    for row in case.exposures:
        creditor, debtor = case.ids.index(row["creditor"]), case.ids.index(row["debtor"])
        recovered = case.agents[debtor]["recovered"]
        lgd = row["lgd"] if source == "lgd" else None if recovered is None else 1 - recovered
        amount = row["amount"] * (cut[2] if cut and cut[:2] == (row["creditor"], row["debtor"]) else 1)
        loss = (0.7 if lgd is None else lgd) * max(0, amount - (row["pledged"] or 0))
        matrix[creditor, debtor] += loss / case.agents[creditor]["buffer"]
    return matrix


@given(seeds, st.sampled_from(["feedback", "debtrank-original", "default-cascade"]), st.sampled_from(["lgd", "debtor"]))
def test_each_row_has_its_own_loss(seed, model, source):
    case, named = secured(seed), {"lgd_from": "LGD"} if source == "lgd" else {"recovery_from": "recovered"}
    result = knockon.rank(case.system, model=model, recovery=0.3, collateral_from="pledged", **named)
    matrix = plain_matrix(case, model, source)
    expected = {id: case.weights @ reference.RULES[model](matrix, 1.0 * (case.column("id") == id)) for id in case.ids}
    assert by(result.scenarios, "scenario", "systemic_risk") == pytest.approx(expected, abs=1e-9)


@given(seeds)
def test_collateral_stays_when_an_exposure_grows_or_is_cut(seed):
    case, options = secured(seed), {"model": "debtrank", "recovery": 0.3, "lgd_from": "lgd"}
    result = knockon.marginal(case.system, shock="all:0.1", cut=0.5, collateral_from="pledged", **options)

    def risk(row, factor):
        matrix = plain_matrix(case, "debtrank", "lgd", (row["creditor"], row["debtor"], factor))
        return case.weights @ reference.differential(matrix, np.full(len(matrix), 0.1))

    for row in result.exposures.head(5).rows(named=True):
        slope = (risk(row, 1 + 1e-6) - risk(row, 1)) / (1e-6 * row["amount"])
        assert row["risk_per_unit"] == pytest.approx(slope, rel=1e-4, abs=1e-8)
    for row in result.cuts.rows(named=True):
        assert row["risk_after"] == pytest.approx(risk(row, 0.5), abs=1e-9)


def folder(path, header, *cells, settings=""):
    (path / "agents.csv").write_text("id,equity (EUR million)\na,10\nb,10\nc,10\n")
    rows = "".join(f"a,{debtor},4,{cell}\n" for debtor, cell in zip("bc", cells, strict=True))
    (path / "exposures.csv").write_text(f"creditor,debtor,amount,{header}\n{rows}")
    (path / "knockon.toml").write_text(settings)
    return path


SCALED = '[[exposures]]\nfile = "exposures.csv"\nscale = { "collateral (EUR thousand)" = 0.001 }'


@pytest.mark.parametrize(
    ("header", "cells", "settings", "option"),
    [
        ("LGD", ["0.25", "NA"], "", {"lgd_from": "lgd"}),
        ("LGD", ["25%", ""], "", {"lgd_from": "lgd"}),
        ("LGD (%)", ["25", "100"], "", {"lgd_from": "lgd"}),
        ("LGD (%)", ["25%", "100%"], "", {"lgd_from": "lgd"}),
        ("recovery", ["0.75", "0"], '[options]\nrecovery_from = "recovery"', {}),
        ("lgd", ["0.25", "1"], '[options]\nrecovery_from = "overridden"', {"lgd_from": "lgd"}),
        ("collateral (EUR thousand)", ["3000", "-"], SCALED, {"collateral_from": "collateral"}),
    ],
)
def test_columns_as_people_write_them(tmp_path, header, cells, settings, option):
    result = knockon.rank(folder(tmp_path, header, *cells, settings=settings), **option)
    assert by(result.scenarios, "scenario", "loss") == pytest.approx({"a": 0, "b": 1, "c": 4})


@pytest.mark.parametrize(
    ("header", "cell", "option", "message"),
    [
        ("lgd", "45", "lgd_from", "exposures.csv, row 3: lgd 45 is above 1"),
        ("lgd", "-0.1", "recovery_from", "exposures.csv, row 3: lgd -0.1 is negative"),
        ("lgd", "high", "lgd_from", 'exposures.csv, row 3: lgd "high" is not a number'),
        ("lgd", "-1", "collateral_from", "exposures.csv, row 3: lgd -1 is negative"),
        ("lgd", "5%", "collateral_from", "is a percentage, which is no amount"),
        ("lgd (EUR thousand)", "1", "collateral_from", "the amounts are in two units"),
        ("lgds", "1", "lgd_from", 'no column "lgd" in exposures.csv or agents.csv. Did you mean "lgds"'),
    ],
)
def test_a_bad_cell_matters_only_once_its_column_is_named(tmp_path, header, cell, option, message):
    data = folder(tmp_path, header, "0", cell)
    assert knockon.rank(data).scenarios["loss"][0] == 4
    with pytest.raises(knockon.KnockonError, match=message):
        knockon.rank(data, **{option: "lgd"})


def test_a_note_points_to_a_likely_column(tmp_path):
    data, note = (
        folder(tmp_path, "LGD", "0", "1"),
        "The column LGD of the exposures is not used. To use it, add --lgd-from LGD.",
    )
    assert note in knockon.rank(data).notes
    assert note not in [*knockon.rank(data, lgd_from="lgd").notes, *knockon.monitor(data).notes]
    with pytest.raises(knockon.OptionError, match="--lgd-from does not apply to clearing"):
        knockon.rank(data, lgd_from="lgd", model="clearing")
    with pytest.raises(knockon.OptionError, match="Give only one"):
        knockon.Model(lgd_from="a", recovery_from="b")


@pytest.mark.parametrize(
    ("minimum", "buffer", "column"),
    [(None, 12 + 22, "0.08"), (0.1, 10 + 20, "0.1"), ("4.5%", 15.5 + 25.5, "0.045"), ("floor", 5 + 22, "floor")],
)
def test_the_minimum_ratio_sets_the_buffer(minimum, buffer, column):
    agents = pl.DataFrame({"id": ["a", "b"], "capital": [20, 30], "rwa": 100, "floor": [0.15, None]})
    result = knockon.check(knockon.System(agents), minimum_ratio=minimum)
    assert result.layers.select("buffer", "buffer_from").row(0) == (pytest.approx(buffer), f"capital - {column} * rwa")
    assert ("floor is blank, so the minimum ratio is 0.08, for b." in result.warnings) == (minimum == "floor")


def test_a_minimum_ratio_that_is_no_share_or_changes_no_buffer():
    system = banks({"a": 1, "b": 1}, floor=[0.1, 8])
    assert any("changes no buffer here" in note for note in knockon.check(system, minimum_ratio=0.1).notes)
    for minimum, message in ((8, "--minimum-ratio is 8"), ("floor", "row 2: floor 8 is above 1"), ("x", "no column")):
        with pytest.raises(knockon.KnockonError, match=message):
            knockon.check(system, minimum_ratio=minimum)
