"""What any accountant would expect, under every model."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given

import knockon
from knockon.models.catalogue import MODELS
from tests.analyses.test_fire_sales import Held
from tests.profiles import cases
from tests.support import seeds

SALES = {"fire_sales": True, "max_leverage": "limit"}
for_every_model = pytest.mark.parametrize(
    "options",
    [*({"model": name} for name in MODELS), SALES, {**SALES, "model": "default-cascade"}, {"preset": "supervisory"}],
    ids=str,
)


class Economy:
    """With a default, and a loss or some income for most."""

    def __init__(self, seed):
        self.held, self.random = Held(seed), np.random.default_rng(seed + 1)
        self.ids, system = self.held.case.ids, self.held.system()
        self.tables = {name: getattr(system, name) for name in ("exposures", "holdings", "assets")}
        self.tables["exposures"] = system.exposures.with_columns(pl.col("amount") * 2)
        self.agents = system.agents.with_columns(pl.col("total_assets") + 60, lcr=0.7, saleable_assets=3)
        self.shock = {"default": "a01", "loss": self.amounts(-0.8, 1.2)}

    def amounts(self, least, most):
        shares = self.random.uniform(least, most, len(self.ids)) * (self.random.random(len(self.ids)) < 0.7)
        return dict(zip(self.ids, shares * self.held.buffer, strict=True))

    def stress(self, *more_agents, **options):
        system = knockon.System(pl.concat([self.agents, *more_agents]), **self.tables)
        return knockon.stress(system, **self.shock, **options)


@pytest.mark.slow_after_first
@for_every_model
@cases(4)
@given(seeds)
def test_no_claim_is_worth_more_than_par_or_less_than_nothing(options, seed):
    economy = Economy(seed)
    agents = economy.stress(**options, channel_off=() if options.get("model") == "clearing" else "funding").agents
    lent = dict(economy.tables["exposures"].group_by("creditor").agg(pl.col("amount").sum()).rows())
    lost = agents["gross_loss"] - agents.get_column("fire_sale_loss", default=0.0)
    assert lost.min() >= -1e-9
    assert (lost.to_numpy() <= [lent.get(id, 0) + 1e-9 for id in economy.ids]).all()
    assert agents["contagion_loss"].min() >= -1e-9
    np.testing.assert_allclose(
        agents["scenario_loss"] + agents["contagion_loss"], agents["direct_loss"] + agents["gross_loss"], atol=1e-8
    )


@pytest.mark.slow_after_first
@for_every_model
@cases(4)
@given(seeds)
def test_more_capital_or_income_leaves_nobody_worse_off(options, seed):
    economy = Economy(seed)
    is_single_hit = options.get("model") == "debtrank-original"
    if is_single_hit:  # which passes on only a first loss, so that one that is put off may be a larger one
        economy.shock["loss"] = economy.amounts(0, 1.2)
    before, more = economy.stress(**options).agents, economy.amounts(0, 1)
    with_capital = economy.stress(add_capital=more, **options)
    assert with_capital.what_if["worse_off"].sum() == 0
    for after in (with_capital.agents, *([] if is_single_hit else [economy.stress(income=more, **options).agents])):
        assert (after["gross_loss"] <= before["gross_loss"] + 1e-7).all()
        assert (after["defaulted"] <= before["defaulted"]).all()


@pytest.mark.slow_after_first
@for_every_model
@cases(4)
@given(seeds)
def test_a_bank_with_no_links_changes_nothing_for_the_others(options, seed):
    economy = Economy(seed)
    alone, figures = economy.stress(**options).agents, ("stress", "gross_loss", "contagion_loss", "ratio_after")
    for buffer, insolvent in ((5.0, "drop"), (-1.0, "drop"), (-1.0, "fail")):
        bank = economy.agents.head(1).with_columns(id=pl.lit("z"), buffer=buffer)
        found = economy.stress(bank, insolvent=insolvent, **options).agents.filter(pl.col("id") != "z")
        np.testing.assert_allclose(found.select(figures), alone.select(figures), atol=1e-7)
