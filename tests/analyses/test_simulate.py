"""Loss distributions against formulas, full enumeration, and `stress` on the same defaults."""

import itertools

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal
from scipy import stats

import knockon
from knockon.analyses.simulate import draws
from tests import reference
from tests.profiles import cases
from tests.support import Case, banks, seeds

LEVELS = [0.95, 0.99, 0.999]


def one_lender(firms, **columns):
    """It has lent 1,000, and can lose 100."""
    ids = [f"f{firm}" for firm in range(firms)]
    agents = {"id": ["bank", *ids], "layer": ["bank"] + ["firm"] * firms, "buffer": 100.0}
    agents |= {name: [None, *values] for name, values in columns.items()}
    return knockon.System(agents, {"creditor": "bank", "debtor": ids, "amount": 1000 / firms})


def measures(values, chances, levels):
    """The mean, each VaR and each ES of a distribution, by their definitions."""
    below = (values[:, None] >= values) @ chances
    risks = [values[below >= level - 1e-12].min() for level in levels]
    shortfalls = [
        ((values * chances)[values > risk].sum() + risk * (chances[values <= risk].sum() - level)) / (1 - level)
        for risk, level in zip(risks, levels, strict=True)
    ]
    return np.array([values @ chances, *risks, *shortfalls])


@pytest.mark.parametrize(("firms", "pooled", "allowed"), [(1, "layer=firm", 0.0), (20_000, None, 0.002)])
def test_a_large_pool_matches_vasicek(firms, pooled, allowed):
    options = {"pd": 0.02, "correlation": 0.2, "recovery": 0.55, "model": "debtrank"}
    result = knockon.simulate(one_lender(firms), pooled=pooled, **options)

    def loss(year):
        return 450 * stats.norm.cdf((stats.norm.ppf(0.02) + np.sqrt(0.2) * year) / np.sqrt(0.8))

    points = stats.norm.ppf(LEVELS)
    truth = np.array([9, *loss(points), *(stats.norm.expect(loss, lb=point, conditional=True) for point in points)])
    found, errors = result.distribution["loss"].to_numpy(), result.distribution["standard_error"].to_numpy()
    assert (np.abs(found - truth) <= 3 * errors + allowed * truth).all()
    assert (errors < 0.01 * truth).all()  # plain draws would be out by about 6% at 99.9%
    assert result.distribution["first_round"].equals(result.distribution["loss"])
    chance = stats.norm.sf((stats.norm.ppf(100 / 450) * np.sqrt(0.8) - stats.norm.ppf(0.02)) / np.sqrt(0.2))
    assert result.banks.select("default_chance", "contagious").row(0) == pytest.approx((chance, 0), rel=0.05)
    assert result.warnings == []
    assert result.findings[0].endswith("or more, none of it contagion.")


class Dozen:
    """Twelve firms in two sectors and three banks, with feedback, and every set of defaults that they can have."""

    def __init__(self):
        random, ids = np.random.default_rng(5), [f"a{row:02}" for row in range(15)]
        pd = random.uniform(0.005, 0.06, 12)
        own = [{"layer": "bank", "buffer": 7.0, "sector": None, "pd": None}] * 3
        own += [{"layer": "firm", "buffer": 40.0, "sector": "xy"[row % 2], "pd": pd[row]} for row in range(12)]
        links = [(0, 1), (1, 2), (2, 0), *((bank, firm) for bank in range(3) for firm in range(3, 15))]
        case = Case(
            [{"id": id, **agent} for id, agent in zip(ids, own, strict=True)],
            [{"creditor": ids[c], "debtor": ids[d], "amount": random.lognormal(0.2, 0.6)} for c, d in links],
        )
        self.system, matrix = case.system, case.matrix()
        sets = np.array(list(itertools.product([0, 1], repeat=12)))
        stress = shocks = np.pad(sets, ((0, 0), (3, 0)))
        for _ in range(300):
            stress = np.minimum(shocks + stress @ matrix.T, 1)
        self.first_round, self.loss = (7 * (each @ matrix[:3].T) for each in (shocks, stress))
        self.chances = self.chances_of(sets, pd)

    @staticmethod
    def chances_of(sets, pd):
        nodes, weights = np.polynomial.hermite_e.hermegauss(30)
        weights, share = weights / weights.sum(), (1 - np.exp(-50 * pd)) / (1 - np.exp(-50))
        correlation = 0.12 * share + 0.24 * (1 - share)
        factor = np.sqrt(0.5) * (nodes[:, None] + nodes)[..., None]  # common × a sector's own
        rates = stats.norm.cdf((stats.norm.ppf(pd) - np.sqrt(correlation) * factor) / np.sqrt(1 - correlation))
        logs = [
            np.log(rates[..., x::2]) @ sets[:, x::2].T + np.log1p(-rates[..., x::2]) @ (1 - sets[:, x::2].T)
            for x in (0, 1)
        ]
        return weights @ ((weights @ np.exp(logs[0])) * (weights @ np.exp(logs[1])))


@pytest.fixture(scope="module")
def dozen():
    return Dozen()


@pytest.mark.slow
def test_a_dozen_firms_match_full_enumeration(dozen):
    result = knockon.simulate(dozen.system, draws=200_000)
    for column, error in (("first_round", "first_round_error"), ("loss", "standard_error")):
        truth = measures(getattr(dozen, column).sum(axis=1), dozen.chances, LEVELS)
        found, errors = (result.distribution[name].to_numpy() for name in (column, error))
        assert (np.abs(found - truth) <= 3 * errors + 1e-9).all()
        assert found == pytest.approx(truth, rel=0.03)
    fails, early = (dozen.chances @ (loss >= 7) for loss in (dozen.loss, dozen.first_round))
    found = result.banks.sort("id").select("default_chance", "contagious").to_numpy().T
    np.testing.assert_allclose(found, [fails, fails - early], rtol=0.1, atol=2e-5)
    assert (fails > 2 * early).all()
    assert early.max() > 1e-4


@pytest.mark.slow
def test_over_many_seeds_two_standard_errors_cover_the_truth(dozen):
    truth = measures(dozen.loss.sum(axis=1), dozen.chances, [0.99])
    found = [knockon.simulate(dozen.system, draws=4000, levels=0.99, seed=seed).distribution for seed in range(60)]
    covered = [np.abs(each["loss"].to_numpy() - truth) <= 2 * each["standard_error"].to_numpy() for each in found]
    assert 0.91 < np.mean(covered) < 0.99


def with_shocks(system, **options):
    """A simulation, and each of its draws' shocks as a table of scenarios."""
    seen, real = {}, draws._run_block

    def recording(drawer, block):
        seen[block.first] = drawer.shocks(block)[1].matrix(system.agents.height).toarray()
        return real(drawer, block)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(draws, "_run_block", recording)
        result = knockon.simulate(system, **options)
    shocks = np.concatenate([seen[first] for first in sorted(seen)])
    names = np.repeat([f"{draw:04}" for draw in range(len(shocks))], shocks.shape[1])
    return result, pl.DataFrame(
        {"scenario": names, "who": system.agents["id"].to_list() * len(shocks), "stress": shocks.ravel()}
    )


def of_banks(system, scenarios, column, **options):
    """Draws × banks."""
    found = knockon.stress(system, scenarios=scenarios, **options).agents.filter(layer="bank").sort("scenario", "id")
    return found[column].to_numpy().reshape(scenarios["scenario"].n_unique(), -1)


def assert_each_draw_is_a_stress_test(system, own, common, **options):
    result, scenarios = with_shocks(system, draws=24, levels=0.7, **own, **common, **options)
    for kind, given_shock in common.items():
        if kind == "price_shock":
            options[kind] = given_shock
        else:
            who, size = given_shock.split(":")
            more = pl.when(who=who).then(float(size)).otherwise(0)
            scenarios = scenarios.with_columns((pl.col("stress") + more).clip(0, 1))
    losses, weights = of_banks(system, scenarios, "gross_loss", **options), result.draws["weight"].to_numpy()
    np.testing.assert_allclose(result.draws["loss"], losses.sum(axis=1), rtol=1e-9, atol=1e-9)
    counts = knockon.stress(system, scenarios=scenarios, **options).scenarios.sort("scenario")
    assert result.draws.select("defaults", "direct_defaults").equals(counts.select("defaults", "direct_defaults"))
    fails, found = of_banks(system, scenarios, "defaulted", **options), result.banks.sort("id")
    assert found["default_chance"].to_numpy() == pytest.approx(weights @ fails)
    assert result.distribution["loss"].to_numpy() == pytest.approx(measures(losses.sum(axis=1), weights, [0.7]))
    assert found["es_contribution"].sum() == pytest.approx(result.distribution["loss"][-1])
    worst = np.argsort(-losses.sum(axis=1))
    if losses[worst[6]].sum() > losses[worst[7]].sum() + 1e-6 > losses[worst[8]].sum() + 2e-6:
        assert found["es_contribution"].to_numpy() == pytest.approx(np.r_[[1] * 7, 0.2] @ losses[worst[:8]] / 7.2)
    if options.get("model") != "clearing" and not options.get("fire_sales"):
        once = options | {"rounds": 1}
        first_round = of_banks(system, scenarios, "gross_loss", **once).sum(axis=1)
        np.testing.assert_allclose(result.draws["first_round"], first_round, rtol=1e-9, atol=1e-9)
        early = of_banks(system, scenarios, "defaulted", **once)
        assert found["contagious"].to_numpy() == pytest.approx(weights @ (fails & ~early))
    return result


@pytest.mark.slow
@cases(10)
@given(seeds, st.sampled_from(list(reference.RULES)), st.sampled_from([0.2, 1.5]), st.sampled_from([None, None, 2]))
def test_each_draw_equals_stress_on_random_systems(seed, model, strength, rounds):
    case, random = Case.draw(seed, strength=strength), np.random.default_rng(seed)
    for agent in case.agents:
        agent["pd"] = float(random.choice([0, 0.1, 0.2, 1], p=[0.3, 0.35, 0.3, 0.05]))
    common = {"shock": "a01:0.3"} if random.random() < 0.4 else {}
    layers = {"layers": "bank,firm"}
    assert_each_draw_is_a_stress_test(case.system, {"pooled": "a03"}, common, model=model, rounds=rounds, **layers)


@pytest.fixture(scope="module")
def full():
    system = knockon.generate(banks=8, firms=30, sectors=3, dates=1, assets=2, add="all", seed=2)
    agents = system.agents.with_columns(pd=pl.when(layer="bank").then(0.1).otherwise(pl.col("pd") * 4).clip(0, 1))
    return knockon.System(agents, system.exposures, holdings=system.holdings, assets=system.assets)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("common", "options"),
    [
        ({}, {"lgd_from": "lgd", "collateral_from": "collateral"}),
        ({}, {"model": "liquidity"}),
        ({"shock": "B2:0.9"}, {"model": "clearing"}),
        ({"shock": "B2:0.5"}, {"model": "funding-cascade", "buffer_scale": 0.3}),
        ({"price_shock": "A1:0.03"}, {"fire_sales": True, "max_leverage": 12, "recovery": 0.5}),
        ({"shock": "B2:0.5"}, {"fire_sales": True, "model": "default-cascade"}),
    ],
)
def test_each_draw_equals_stress_with_every_feature(full, common, options):
    result = assert_each_draw_is_a_stress_test(full, {}, common, **options)
    assert (result.draws["loss"] > result.draws["first_round"]).any()


@pytest.mark.slow
@pytest.mark.parametrize("model", ["feedback", "debtrank-original"])
def test_sources_are_the_same_draws_without_each_group(full, model):
    options = {"model": model, "layers": "bank,firm", "recovery": 0.5}
    result, scenarios = with_shocks(full, draws=150, levels=0.9, by="sector", **options)
    assert result.sources.height == 3
    for sector, fall, without in result.sources.select("group", "es_fall", "es_without").iter_rows():
        is_spared = pl.col("who").is_in(full.agents.filter(sector=sector)["id"].implode())
        spared = scenarios.with_columns(stress=pl.when(is_spared).then(0.0).otherwise("stress"))
        losses = of_banks(full, spared, "gross_loss", **options).sum(axis=1)
        expected = measures(losses, result.draws["weight"].to_numpy(), [0.9])[-1]
        assert (without, fall) == pytest.approx((expected, result.distribution["loss"][-1] - expected))


def test_results_depend_on_the_seed_alone(full, monkeypatch):
    options = {"draws": 2000, "by": "sector", "recovery": 0.5}
    usual = knockon.simulate(full, threads=1, **options)
    monkeypatch.setattr(draws, "_MOST_KEPT", 0)
    shuffled = knockon.System(
        *(table.sample(fraction=1, shuffle=True, seed=0) for table in (full.agents, full.exposures))
    )
    for other in (knockon.simulate(full, threads=2, **options), knockon.simulate(shuffled, **options)):
        for name in ("distribution", "banks", "sources", "draws"):
            assert_frame_equal(other.tables[name], usual.tables[name], rel_tol=1e-9, abs_tol=1e-12)
    assert not knockon.simulate(full, seed=1, **options).draws.equals(usual.draws)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"pd": [0.1, -0.1]}, {}, "agents, row 3: pd -0.1"),
        ({"pd": [0.1, 101]}, {}, "agents, row 3: pd 101"),
        ({"pd": [0.4, 2.5]}, {}, r"agents, row 3: pd 2.5 is above 1. Is the column in percent\?"),
        ({"pd": [0.1, 0.1], "rho": [1.2, 0]}, {"correlation": "rho"}, "agents, row 2: rho 1.2"),
        ({}, {}, '--pd: agents has no column "pd". Add it'),
        ({}, {"pd": 2}, "--pd is 2"),
        ({}, {"pd": 0.1, "correlation": -1}, "--correlation is -1"),
        ({}, {"pd": 0.1, "levels": 99}, '--levels "99" is not between 0 and 1'),
        ({}, {"pd": 0.1, "pooled": "nobody"}, "--pooled"),
        ({}, {"pd": 0.1, "layers": "firm"}, 'the layer "bank", and nobody in it has a buffer'),
        ({}, {"pd": 0.1, "layers": "bank"}, 'for the layer "firm", and there is none'),
    ],
)
def test_bad_input_is_named(columns, options, message):
    with pytest.raises(knockon.KnockonError, match=message):
        knockon.simulate(one_lender(2, **columns), model="debtrank", **options)


def test_doubts_are_told():
    def warnings(pd, **options):
        return " ".join(knockon.simulate(one_lender(3, pd=pd), pooled="all", recovery=0.99, **options).warnings)

    assert "Half of pd is 0.6 or more, which is read as 60% a year. Is the column" in warnings([0.4, 0.6, 0.9])
    assert "pd is blank for 1 firm." in warnings([0.01, None, 0.01])
    assert "The figures at 99.9% (on about" in warnings([0.01] * 3, draws=150, levels=[0.5, 0.999])
    assert "a pooled agent passes nothing on" in warnings([0.01] * 3, model="default-cascade")
    assert warnings([0, 0.01, 1]) == ""


def test_a_column_in_percent_is_read_when_its_header_says_so():
    found = knockon.simulate(one_lender(2, **{"PD (%)": [2, 50]}), pd="PD (%)", draws=500)
    assert found.draws.equals(knockon.simulate(one_lender(2, pd=[0.02, 0.5]), draws=500).draws)


def test_sentences_at_the_extremes():
    def said(system, **options):
        return knockon.simulate(system, draws=1000, unit="EUR", **options).findings[:-1]

    assert said(one_lender(2), pd=0, model="debtrank") == [
        "In none of the 1,000 draws do banks lose anything to others.",
        "No bank defaults in any draw.",
    ]
    certain = said(one_lender(2), pd=1, model="debtrank")
    assert certain[0] == (
        "In one year out of 100, banks lose 1,000 EUR or more, none of it contagion. "
        "Many years cost just that, so it is reached in 100% of all years."
    )
    assert certain[3] == "bank defaults in 100% of years, never later than the first round."
    assert certain[4].startswith("The losses rest on 1,000 draws, which all cost the same.")
    assert said(one_lender(1), pd=0.002, model="debtrank")[0].startswith(
        "Banks lose anything at all in no more than one"
    )
    chain = banks({"a": 1, "b": 1, "c": 1}, ("b", "a", 2), ("c", "b", 2), pd=[0.1, 0, 0])
    found = said(chain, levels=0.97)
    assert found[0].startswith(
        "In 3% of years, banks lose 4.000 EUR or more, all of it contagion."
    )  # since a is a bank
    assert found[2].endswith("The largest part, 50.0%, falls on b (tied with 1 other).")
    assert found[3].startswith("a is the likeliest bank to default (tied with 2 others): in ")


@pytest.mark.parametrize(("pd", "sentence"), [(0.1, "Nearly every draw collapses: 99."), (0.01, "Some draws collapse")])
def test_an_unstable_system_is_said_to_collapse(pd, sentence):
    result = knockon.simulate(one_lender(50), pd=pd, correlation=0, draws=1000)
    assert result.findings[0].startswith("The system is unstable: its spectral radius is 1.414")
    assert result.findings[2].startswith(sentence)
    assert result.draws["collapse"].equals(result.draws["direct_defaults"] > 0)
