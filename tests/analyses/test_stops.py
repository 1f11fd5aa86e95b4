"""`--stop` and `--halt-defaulted`, in the commands that take a shock."""

import re
from typing import get_args

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

import knockon
from knockon.running.options import keys_of
from tests.supply_chains import Chains, mill_and_bakery
from tests.support import by, seeds


@pytest.fixture
def system():
    """The farm defaults on losing 60% of a year's output, and the mill on losing half."""
    return mill_and_bakery(equity=[30, 30, 99, 99, 99], loans={"Farm": 10, "Mill": 20})


def banks_loss(result):
    return result.agents.filter(layer="bank").select(pl.col("scenario_loss", "contagion_loss").sum()).row(0, named=True)


@given(seeds, st.booleans(), st.booleans(), st.sampled_from(["papers", "supervisory"]))
def test_stress_is_plain_iteration_and_then_those_defaults(seed, halts, irreplaceable, preset):
    chains = Chains.draw(seed)
    stop = np.zeros(len(chains.ids))
    stop[:2] = 0.7, 0.2
    options = {"halt_defaulted": halts, "irreplaceable": irreplaceable, "preset": preset}
    result = knockon.stress(chains.system, stop={"F00": 0.7, "F01": "20%"}, **options)
    expected = chains.ending(stop, halts, irreplaceable, preset=preset)
    found = banks_loss(result) | result.scenarios.select("output_lost", "firm_defaults").row(0, named=True)
    assert found == pytest.approx({name: expected[name] for name in found}, rel=1e-8, abs=1e-9)
    assert result.agents.filter(layer="bank")["output_lost"].count() == 0
    assert not result.agents["assumed_default"].any()
    if not halts:
        lost = result.agents.filter(layer="firm")["output_lost"]
        np.testing.assert_allclose(lost, np.maximum(*chains.lost(stop, irreplaceable)), 0, 1e-9)


@pytest.mark.slow
@given(seeds)
def test_each_case_of_sensitivity_is_what_stress_gives(seed):
    system, vary = (
        Chains.draw(seed).system,
        {"equity_volatility": [0, "none"], "irreplaceable": "on", "halt_defaulted": "on"},
    )
    for case in knockon.sensitivity(system, stop="F00:1", vary=vary).cases[::3].rows(named=True):
        expected = banks_loss(
            knockon.stress(system, stop="F00:1", preset="supervisory", **{name: case[name] for name in vary})
        )
        assert {name: case[name] for name in expected} == pytest.approx(expected, rel=1e-8, abs=1e-9)


def test_sensitivity_tries_irreplaceable_suppliers_only_where_output_is_lost(system):
    assert knockon.sensitivity(system, stop="Mill:1").options["vary"]["irreplaceable"] == ["off", "on"]
    assert "irreplaceable" not in knockon.sensitivity(system, default="Mill").options["vary"]
    with pytest.raises(knockon.OptionError, match="needs a shock of your own"):
        knockon.sensitivity(system, halt_defaulted=True)


def test_a_column_stop_goes_with_other_figures_and_an_id_wins_over_its_group(system):
    rows = [
        ("a", "sector=flour", 0.5, None),
        ("a", "Rival", 0.1, None),
        ("a", "Bank", None, 3.0),
        ("b", "Bank", None, 2.0),
    ]
    table = pl.DataFrame(rows, ["scenario", "who", "stop", "loss"], orient="row")
    result = knockon.stress(system, scenarios=table)
    flags = knockon.stress(system, stop=["Mill:0.5", "Rival:0.1"], loss="Bank:3")
    assert_frame_equal(result.agents.filter(scenario="a").drop("scenario"), flags.agents.drop("scenario"))
    assert by(result.scenarios, "scenario", "output_lost")["b"] == 0
    assert by(result.agents.filter(id="Bank"), "scenario", "scenario_loss") == {"a": 23, "b": 2}


def test_a_default_costs_no_output_unless_it_halts(system):
    assert "output_lost" not in knockon.stress(system, default="Mill").agents.columns
    halted = knockon.stress(system, default="Mill", halt_defaulted=True)
    assert by(halted.agents, "id", "output_lost")["Farm"] == 1
    assert halted.agents.filter("defaulted").select("id", "assumed_default").rows() == [("Farm", False), ("Mill", True)]


def test_over_years_lost_profit_adds_up_and_a_halt_is_for_good(system):
    years = {"scenario": ["drought"] * 3, "year": ["1", "2", "3"], "who": ["Mill"] * 3, "stop": [0.3, 0.3, 0.0]}
    open_, closed = (knockon.project(system, scenarios=years, halt_defaulted=halts) for halts in (False, True))
    assert open_.years["scenario_loss"].to_list() == pytest.approx([0, 9, 9])
    assert closed.years["scenario_loss"].to_list() == pytest.approx([0, 13.5, 13.5])


def test_a_stop_is_a_start_for_other_commands_too(system):
    stopped, told = (
        knockon.marginal(system, **shock).exposures for shock in ({"stop": "Mill:1"}, {"default": ["Mill", "Farm"]})
    )
    assert_frame_equal(stopped.drop("scenario"), told.drop("scenario"))


@pytest.mark.parametrize("columns", [{}, {"working_capital": [25, None, None, None, None]}])
@pytest.mark.parametrize(("added", "loss"), [(5, 30), (20, 20)])
def test_more_capital_can_save_a_firm_from_lost_output(columns, added, loss):
    """The farm loses a profit of 40."""
    system = mill_and_bakery(equity=[30, 30, 99, 99, 99], loans={"Farm": 10, "Mill": 20}, **columns)
    assert banks_loss(knockon.stress(system, stop="Mill:1", add_capital={"Farm": added}))["scenario_loss"] == loss
    years = {"scenario": ["fire"], "year": ["1"], "who": ["Mill"], "stop": [1.0]}
    projected = knockon.project(system, scenarios=years, add_capital={"Farm": added}, recovery=0)
    assert projected.years["scenario_loss"].to_list() == [loss]


def test_the_search_for_capital_says_that_it_saves_nobody_from_lost_output(system):
    for to, is_told in (("layer=bank", False), ("Farm", True)):
        warnings = knockon.capital(system, stop="Mill:1", budget=20, to=to).warnings
        assert any("Lost output brings down Farm. This search" in each for each in warnings) == is_told


def test_firms_that_the_layers_leave_out_are_told(system):
    for layers, is_told in (("bank", True), ("bank,firm", False)):
        for result in (knockon.supply(system, layers=layers), knockon.stress(system, stop="Mill:1", layers=layers)):
            assert any(each.startswith("--layers leaves out 5 firms") for each in result.warnings) == is_told


def test_a_firm_that_the_network_leaves_out_still_passes_lost_output_on():
    system = mill_and_bakery(equity=[30, -1, 99, 99, 99], loans={"Farm": 10, "Mill": 20})
    result = knockon.stress(system, stop="Mill:1")
    assert "Mill" not in result.agents["id"]
    assert banks_loss(result)["scenario_loss"] == 10


@pytest.mark.parametrize(
    ("command", "options", "error"),
    [
        ("stress", {"stop": "Mill:1.5"}, "is not WHO:SHARE with a share from 0 to 1"),
        ("stress", {"stop": "Bank:1"}, "which is not in supplies"),
        ("rank", {"halt_defaulted": True}, "cannot take --halt-defaulted"),
        ("reverse", {"target": 0.1, "model": knockon.Model(halt_defaulted=True)}, "cannot take --halt-defaulted"),
    ],
)
def test_what_is_refused(system, command, options, error):
    with pytest.raises(knockon.OptionError, match=error):
        getattr(knockon, command)(system, **options)


@pytest.mark.parametrize("options", [{"stop": "F01:1"}, {"default": "F01", "halt_defaulted": True}])
def test_both_need_supplies(small_economy, options):
    with pytest.raises(knockon.DataError, match="needs a table supplies"):
        knockon.stress(small_economy, **options)


def test_a_stop_that_reaches_nobody_at_a_date_is_told():
    made = knockon.generate(banks=3, firms=12, sectors=2, dates=2, suppliers=2)
    newcomer = made.agents.filter(id="F01").tail(1).with_columns(id=pl.lit("New"))
    idle = newcomer.with_columns(id=pl.lit("Idle"), revenue=None)
    agents = pl.concat([made.agents, newcomer, idle], how="vertical_relaxed")
    result = knockon.stress(knockon.System(agents, made.exposures, supplies=made.supplies), stop="New:1")
    assert any('"New" matches nobody' in each and "2025-09-30" in each for each in result.warnings)
    assert any("No output can be lost by 1 agent" in each for each in result.notes)


def test_halting_in_the_settings_is_used_or_else_told(system, tmp_path):
    system.save(tmp_path)
    (tmp_path / "knockon.toml").write_text("[options]\nhalt_defaulted = true\nirreplaceable = true\n")
    assert knockon.stress(tmp_path, default="Mill").scenarios["firm_defaults"][0] == 2
    assert knockon.supply(tmp_path).options["irreplaceable"]
    assert any("halt_defaulted in knockon.toml is not used" in each for each in knockon.rank(tmp_path).warnings)
    checked = knockon.check(tmp_path)
    assert checked.options["halt_defaulted"]
    assert not any("is not used" in each for each in checked.warnings)


@pytest.mark.parametrize("option", [{"halt_defaulted": True}, {"fire_sales": True}, {"run": 0.1}])
def test_the_commands_that_a_refusal_suggests_take_the_option(system, option):
    with pytest.raises(knockon.OptionError, match="cannot take") as refused:
        knockon.marginal(system, default="Mill", **option)
    for command in re.split(", | or ", str(refused.value).partition("or use ")[2].rstrip(".")):
        (group,) = get_args(getattr(knockon, command).__annotations__["options"])
        assert option.keys() <= keys_of(group), command
