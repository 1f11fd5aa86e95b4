"""Fire sales as users meet them. tests/engine/test_fire_sales.py has the solvers."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

import knockon
from tests import reference
from tests.profiles import cases
from tests.support import Case, by, seeds

SALES = {"fire_sales": True}
STRICT = {**SALES, "strict_leverage": True}


def test_sales_alone_match_syslosseval(shared):
    data = shared / "data" / "eu-stress-2016"
    whole, expected = knockon.load(data), pl.read_csv(shared / "expected" / "fire-sales" / "discounts.csv")
    system = knockon.System(whole.agents, holdings=whole.holdings, assets=whole.assets)
    for (scale,), rows in expected.group_by("impact_scale"):
        found = knockon.stress(system, scenarios=data / "losses.csv", impact_scale=scale, **STRICT).assets
        found = rows.select("scenario", "asset").join(found, on=["scenario", "asset"], maintain_order="left")
        np.testing.assert_allclose(found.select("sold", "discount"), rows.select("sold", "discount"), rtol=1e-9)


def test_sales_and_the_network_together(shared):
    data = shared / "data" / "eu-stress-2016"
    effects = knockon.stress(data, scenarios=data / "losses.csv", recovery=0.6, **STRICT).effects
    found = effects.filter(scenario="adverse-2016").select("network", "sales", "both").row(0)
    assert found == pytest.approx((20_675.199963, 6_796.428550, 29_872.154945), abs=1e-6)


def three_banks(unit=1.0, **columns):
    held, equity, total = np.array([[145, 435, 300], [28, 80, 65], [1315, 1680, 1490]]) * unit
    agents = {"id": list("abc"), "equity": equity, "total_assets": total}
    assets = {"asset": ["x"], "volatility": [np.sqrt(0.000022) / 1.5], "daily_volume": [unit]}
    return knockon.System(
        agents | columns, holdings={"agent": list("abc"), "asset": "x", "amount": held}, assets=assets
    )


def test_a_worked_example_with_a_worse_panic():
    result = knockon.stress(three_banks(), shock="all:0", max_leverage=44, **STRICT)
    assert result.assets.select("discount", "panic_discount").row(0) == pytest.approx(
        (0.05648008499, 0.139140217), abs=1e-9
    )
    assert 'The price of "x" would then fall by 13.9%, and not 5.6%.' in " ".join(result.findings)
    assert result.warnings[0].startswith("Over the limit on leverage before any shock: a. Under --strict-leverage")


@pytest.mark.parametrize("unit", [1, 0.1, 1 / 3, 7e8 / 9])
def test_nobody_at_the_limit_is_tipped_by_rounding(unit):
    for options, shock in (
        ({"max_leverage": 10}, "all:0"),  # all defend the leverage that they have
        ({"max_leverage": 1315 / 28, "strict_leverage": True}, "all:0"),
        ({"max_leverage": 1308 / 21, "strict_leverage": True}, "a:0.25"),  # which takes it just to its limit
    ):
        result = knockon.stress(three_banks(unit), shock=shock, **SALES, **options)
        assert (result.assets["sold"].item(), result.scenarios["loss"].item()) == (0, 0)
        assert "Nobody has to sell assets, so there are no fire sales." in result.findings


class Held:
    """A random economy in which most agents hold some of three assets."""

    def __init__(self, seed):
        self.case, random = Case.draw(seed, strength=0.15), np.random.default_rng(seed)
        self.buffer, size = self.case.column("buffer"), len(self.case.ids)
        self.equity = self.buffer * random.uniform(1, 1.5, size)
        self.assets, self.limit = self.equity * random.uniform(10, 30, size), random.uniform(20, 35, size)
        self.held = self.assets[:, None] * random.uniform(0, 0.2, (size, 3)) * (random.random((size, 3)) < 0.6)
        self.held[0] = self.equity[0]
        self.depth = self.held.sum(axis=0) * random.uniform(5, 60, 3)

    def system(self, deeper=1.0):
        agents = self.case.system.agents.with_columns(equity=self.equity, total_assets=self.assets, limit=self.limit)
        holdings = {"agent": self.case.ids, **dict(zip("xyz", self.held.T, strict=True))}
        assets = {"asset": list("xyz"), "depth": self.depth * deeper}
        return knockon.System(agents, self.case.system.exposures, holdings=holdings, assets=assets)

    def market(self, fall=0.0, impact="linear"):
        return {
            "holdings": self.held * (1 - fall),
            "buffer": self.buffer,
            "impact": impact,
            "steepness": 1 / self.depth,
            "gearing": (np.maximum(self.limit, self.assets / self.equity) - 1) * self.buffer,
            "headroom": np.maximum(self.limit * self.equity - self.assets, 0),
        }

    def plainly(self, shock, fall, impact, model):
        """Each agent's direct loss and all that arrives after it, in buffers; the discounts; and what each sells."""
        market, direct = self.market(fall, impact), shock + self.held @ fall / self.buffer
        start = np.minimum(direct, 1)
        arriving, discounts = reference.fire_sales(self.case.matrix(model), start, market, model == "default-cascade")
        sold = reference.discounts(market, np.minimum(start + arriving, 1), discounts)[1] * market["holdings"].sum(
            axis=1
        )
        return direct, arriving, discounts, sold


@cases(7)
@given(
    seeds, st.sampled_from(["feedback", "default-cascade"]), st.sampled_from(["linear", "exponential"]), st.booleans()
)
def test_stress_and_rank_follow_plain_iteration(seed, model, impact, with_prices):
    held, fall = Held(seed), np.array([0, 0.08 * with_prices, 0])
    options = {**SALES, "model": model, "impact": impact, "max_leverage": "limit", "price_shock": {"y": fall[1]}}
    ranked, stressed = (
        knockon.rank(held.system(), level=0.6, **options),
        knockon.stress(held.system(), shock="a00:0.6", **options),
    )
    for id, shock in reversed(list(zip(held.case.ids, 0.6 * np.eye(len(held.buffer)), strict=True))):
        direct, arriving, discounts, sold = held.plainly(shock, fall, impact, model)
        expected = (
            held.case.weights @ np.minimum(arriving, 1 - np.minimum(direct, 1)),
            held.buffer @ direct,
            held.buffer @ arriving,
        )
        found = ranked.scenarios.filter(scenario=id).select("systemic_risk", "direct_loss", "gross_loss").row(0)
        assert found == pytest.approx(expected, rel=1e-7, abs=1e-9)
    assert stressed.scenarios.select("systemic_risk", "direct_loss", "gross_loss").row(0) == pytest.approx(
        expected, abs=1e-9
    )
    assert stressed.scenarios["first_round"].item() == pytest.approx(
        by(ranked.scenarios, "scenario", "first_round")["a00"]
    )
    after = (held.equity - held.buffer * (direct + arriving)) / held.assets
    figures = np.column_stack([sold, held.held * (1 - fall) @ discounts, after])
    np.testing.assert_allclose(stressed.agents.select("sold", "fire_sale_loss", "ratio_after"), figures, atol=1e-8)
    assert stressed.channels["loss"].sum() == pytest.approx(stressed.effects["both"].item())
    if impact == "linear" and stressed.overlaps.height:
        banks = (held.held * (1 - fall))[held.case.column("layer") == "bank"]
        overlap = np.triu(banks / held.depth @ banks.T, 1)
        assert stressed.overlaps["overlap"].to_list() == pytest.approx(sorted(overlap[overlap > 0], reverse=True))


@cases(5)
@given(seeds, st.sampled_from(["feedback", "default-cascade"]))
def test_no_shock_no_loss_more_shock_no_less_and_deep_markets_change_nothing(seed, model):
    held, levels = Held(seed), [0, 1e-9, 0.01, 0.1, 0.3, 0.6, 1]
    table = {"scenario": list(map(str, levels)), "who": "sector=" + held.case.agents[0]["sector"], "stress": levels}
    result = knockon.stress(held.system(), scenarios=table, model=model, max_leverage=22, **SALES)
    stress = result.agents["stress"].to_numpy().reshape(len(levels), -1)
    assert (stress[0] == 0).all()
    assert (np.diff(stress, axis=0) >= -1e-12).all()
    assert (result.assets["panic_discount"] >= result.assets["discount"]).all()
    deep = knockon.rank(held.system(deeper=np.inf), model=model, max_leverage=15, **STRICT)
    assert_frame_equal(deep.scenarios, knockon.rank(held.system(), model=model).scenarios, abs_tol=1e-12)


@pytest.mark.slow
def test_compare_sweep_and_reverse_agree_with_stress():
    system, options = Held(4).system(), {**SALES, "max_leverage": 31, "price_shock": "x:0.01"}

    def risk(sector, level, **own):
        return (
            knockon.stress(system, shock={f"sector={sector}": level}, **options, **own)
            .scenarios["systemic_risk"]
            .item()
        )

    row = knockon.compare(system, models="debtrank,default-cascade", by="sector", **options).scenarios.row(
        -1, named=True
    )
    assert row["systemic_risk"] == pytest.approx(risk(row["scenario"], 1, model="default-cascade"))
    for own in ({}, {"fire_sales": False, "max_leverage": 33}):
        curves = knockon.sweep(system, steps=4, **options | own).curves.filter(scenario="s1", level=0.25)
        found = knockon.stress(system, shock="sector=s1:0.25", **options | own).scenarios
        assert curves["systemic_risk"].item() == pytest.approx(found["systemic_risk"].item())
    for model in ("feedback", "default-cascade"):
        target = max(risk("s1", level, model=model) for level in (0.1, 0.3, 0.6, 1)) * 0.99
        level = (
            knockon.reverse(system, target=target, model=model, only="sector=s1", **options).scenarios["level"].item()
        )
        assert risk("s1", level * (1 - 1e-6), model=model) < target <= risk("s1", level * (1 + 1e-6), model=model)


@pytest.mark.parametrize("fall", [0.05, 0.6])
def test_a_ranking_under_clearing_starts_from_a_price_shock_too(fall):
    system, options = Held(4).system(), {"model": "clearing", "price_shock": {"all": fall}}
    row = knockon.rank(system, **options).scenarios.row(0, named=True)
    expected = knockon.stress(system, default=row["scenario"], **options).scenarios.select(
        "direct_loss", "gross_loss", "defaults"
    )
    assert [row[name] for name in expected.columns] == pytest.approx(expected.row(0))


@pytest.mark.parametrize(
    ("analysis", "options", "message"),
    [
        ("marginal", {"default": "a", **SALES}, "This analysis cannot take --fire-sales"),
        ("capital", {"default": "a", "budget": 1, "model": knockon.Model(fire_sales=True)}, "cannot take --fire-sales"),
        ("rank", {"model": "clearing", **SALES}, "--fire-sales does not work with clearing: .* It does with feedback"),
        ("rank", {"impact": "linear"}, "--impact is for fire sales. Add --fire-sales"),
        ("rank", {"impact": "linear", **SALES}, "--impact linear needs depth in assets"),
        ("rank", {"max_leverage": 0.03, **SALES}, "--max-leverage is 0.03. Give total assets over equity"),
        ("rank", {"max_leverage": "low", **SALES}, "row 2: low 0.03 is below 1"),
        ("stress", {"shock": "a:-0.1", **SALES}, "which fire sales cannot spread"),
        ("stress", {"default": "a", "explain": "b", **SALES}, "--explain traces chains of exposures"),
        ("stress", {"price_shock": "X:0.1"}, 'matches no asset that anybody holds. Did you mean "x"'),
        ("stress", {"price_shock": "x:20"}, "is not ASSET:SHARE"),
    ],
)
def test_what_cannot_be_done_is_refused(analysis, options, message):
    with pytest.raises(knockon.KnockonError, match=message):
        getattr(knockon, analysis)(three_banks(low=[33, 0.03, 33]), **options)


def test_balance_sheets_must_bear_the_holdings():
    for columns, message in (
        ({"total_assets": [1315, 400, 1490]}, "row 2: total_assets 400 is less than that agent's holdings in holdings"),
        ({"total_assets": [1315, None, 1490]}, "row 2: there is no total_assets for b"),
        ({"buffer": 5, "equity": [28, -1, 65]}, "row 2: there is no equity or capital above 0 for b"),
    ):
        with pytest.raises(knockon.DataError, match=message):
            knockon.check(three_banks(**columns), **SALES)
    with pytest.raises(knockon.DataError, match="--fire-sales needs a table holdings"):
        knockon.rank(knockon.System(three_banks().agents), **SALES)


def test_settings_wait_in_the_file_and_a_study_has_fire_sales(tmp_path):
    three_banks().save(tmp_path)
    (tmp_path / "knockon.toml").write_text("[options]\nmax_leverage = 44\nstrict_leverage = true")
    assert knockon.rank(tmp_path).scenarios["loss"].sum() == 0
    part = knockon.study(tmp_path, impact_scale=1).parts["fire_sales"]
    assert [part.options[name] for name in ("max_leverage", "impact", "impact_scale")] == [44, "sqrt", 1]
    assert part.assets["sold"].item() > 0


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"default": "all"}, "3 banks (b, c and a) sell 880.0, which is 100% of all holdings."),
        (
            {"default": "all"},
            "Counting each loss only up to the buffer, the network alone would cost nothing, and sales alone nothing.",
        ),
        ({"default": "a"}, "Of that, 41.51 falls on 2 banks (b and c) that sell nothing."),
        ({"default": "a"}, "Together they cost 41.51, so neither adds to the other."),
        (
            {"default": "a", "impact_scale": 0},
            "1 bank (a) sells 145.0, which is 16.5% of all holdings. That moves no price.",
        ),
        ({"shock": "all:0"}, 'The price of "x" would then fall by 13.9%, instead of holding.'),
        ({"shock": "all:0"}, 'overlap most are those of b and c, above all in "x".'),
    ],
)
def test_the_words_at_the_extremes(options, words):
    assert words in " ".join(knockon.stress(three_banks(), max_leverage=47, **SALES, **options).findings)


@pytest.mark.parametrize("rows", [0, 1], ids=["no rows", "an amount of 0"])
@pytest.mark.parametrize("model", ["feedback", "default-cascade"])
def test_where_nobody_holds_anything_there_are_no_sales(rows, model):
    agents = {"id": list("ab"), "equity": 10.0, "total_assets": 100.0, "sector": "s", "pd": 0.1}
    holdings = pl.DataFrame({"agent": ["a"], "asset": "x", "amount": 0.0}).head(rows)
    exposures = {"creditor": ["b"], "debtor": ["a"], "amount": [4.0]}
    system = knockon.System(agents, exposures, holdings=holdings, assets={"asset": ["x"], "depth": [100.0]})
    calls = {
        "stress": ("scenarios", {"default": "a"}),
        "rank": ("scenarios", {}),
        "reverse": ("scenarios", {"target": 0.1}),
        "simulate": ("distribution", {"draws": 200}),
    }
    for command, (table, options) in calls.items():
        if (command, model) == ("reverse", "default-cascade"):
            continue
        sold, plain = (getattr(knockon, command)(system, model=model, **options, **more) for more in (SALES, {}))
        assert_frame_equal(sold.tables[table], plain.tables[table])
        assert "holdings has no holdings of any agent that takes part, so no price matters." in sold.warnings
        assert sold.findings


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("model", "rounds"), [("feedback", 3), ("default-cascade", 2), ("debtrank-nonlinear", None)])
@cases(3)
@given(seed=seeds)
def test_sales_for_some_rounds_or_under_the_non_linear_rule(model, rounds, seed):
    held, options = Held(seed), {**SALES, "model": model, "rounds": rounds, "max_leverage": "limit"}
    g = {"feedback": lambda s: s, "default-cascade": np.zeros_like}.get(model, lambda s: s * np.exp(s - 1))
    start = np.eye(len(held.buffer))[0]
    arriving = reference.any_mix(held.case.matrix(model.replace("-nonlinear", "")), start, g, rounds, held.market())
    result = knockon.stress(held.system(), default="a00", **options)
    assert by(result.agents, "id", "gross_loss") == pytest.approx(
        dict(zip(held.case.ids, held.buffer * arriving, strict=True))
    )
    assert (result.assets["panic_discount"].count() == 0) == (rounds is not None)
    assert result.findings
    ranked = knockon.rank(held.system(), verify=20, **options)
    assert by(ranked.scenarios, "scenario", "loss")["a00"] == pytest.approx(result.scenarios["loss"].item())
