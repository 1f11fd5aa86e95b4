import polars as pl
import pytest

import knockon


def test_the_default_economy_has_the_papers_size_and_is_stable_with_cascades(economy):
    last = economy.agents.filter(date=economy.dates[-1])
    assert dict(last["layer"].value_counts().rows()) == {"bank": 123, "firm": 391}
    assert (len(economy.dates), last["sector"].drop_nulls().n_unique()) == (14, 12)
    assert set(last.filter(layer="bank")["size"]) == {"large", "medium", "small", "micro"}
    result = knockon.rank(economy)
    assert result.summary["stable"].all()
    assert 3 <= (result.scenarios.filter(date=economy.dates[-1])["defaults"] > 0).sum() <= 60
    assert knockon.check(economy).warnings == []
    assert "synthetic data" in repr(result)


def test_the_seed_decides_everything():
    first, again, other = (knockon.generate(firms=30, dates=2, seed=seed) for seed in (1, 1, 2))
    assert first.agents.equals(again.agents)
    assert first.exposures.equals(again.exposures)
    assert not first.exposures.equals(other.exposures)


@pytest.mark.parametrize("radius", [0.5, 1.6])
def test_the_radius_is_met(radius):
    system = knockon.generate(banks=40, firms=2000, dates=1, firm_links=2, radius=radius)
    assert knockon.check(system).summary["spectral_radius"].item() == pytest.approx(radius, abs=2e-3)
    between_firms = system.exposures.filter(pl.all_horizontal(pl.col("creditor", "debtor").str.starts_with("F")))
    assert between_firms.height == pytest.approx(4000, rel=0.02)


@pytest.mark.parametrize(("banks", "firms"), [(2, 0), (2, 1), (3, 5)])
def test_tiny_economies(banks, firms):
    assert knockon.rank(knockon.generate(banks=banks, firms=firms, dates=1)).scenarios.height == banks + firms


def test_a_date_with_no_links_at_all():
    assert len(knockon.generate(banks=2, firms=0, dates=40, seed=2).dates) == 40


@pytest.mark.parametrize("option", ["sectors", "dates"])
def test_a_billion_is_refused(option):
    with pytest.raises(knockon.OptionError, match="the limit is"):
        knockon.generate(**{option: 10**9})


def test_extras_change_nothing_else_and_can_all_be_used():
    options = {"banks": 14, "firms": 400, "dates": 2, "seed": 5}
    plain, full = knockon.generate(**options), knockon.generate(**options, add="all")
    for name in ("agents", "exposures", "trading_book", "curve"):
        assert getattr(full, name).select(getattr(plain, name).columns).equals(getattr(plain, name))
    assert knockon.generate(**options, add=["pd"]).agents["pd"].equals(full.agents["pd"])
    assert full.agents["pd"].mean() == pytest.approx(0.02, rel=0.05)
    assert (full.cds["buyer"] != full.cds["seller"]).all()
    assert (full.exposures["collateral"] > full.exposures["amount"]).any()
    failures = knockon.stress(
        full, default="B01", model="funding-cascade", lgd_from="lgd", collateral_from="collateral"
    )
    assert set(failures.agents["cause"]) == {"insolvent", "illiquid", None}
    assert knockon.generate(banks=2, firms=0, dates=1, add="all").cds.is_empty()
    with pytest.raises(knockon.OptionError, match='Did you mean "lgd"'):
        knockon.generate(add="lgds")


def test_funds_and_runnable_funding_change_nothing_else():
    size = {"banks": 6, "firms": 10, "dates": 2, "assets": 4}
    plain, more = knockon.generate(**size), knockon.generate(**size, funds=3, add="runnable")
    funds, others = more.agents.filter(layer="fund"), more.agents.filter(pl.col("layer") != "fund")
    assert others.select(plain.agents.columns).equals(plain.agents)
    assert more.holdings.filter(~pl.col("agent").is_in(funds["id"].implode())).equals(plain.holdings)
    assert funds.height == 6
    assert funds["runnable"].equals(funds["buffer"], check_names=False)
    assert others["runnable"].is_null().equals(others["layer"] == "firm")
    with pytest.raises(knockon.OptionError, match="--funds needs assets"):
        knockon.generate(funds=1)
