"""The sampler of defaults against plain draws, and the stratified estimates against known distributions."""

import numpy as np
import pytest
from hypothesis import given
from scipy import stats

from knockon.engine.chance.defaults import Chances, Defaults
from knockon.engine.chance.strata import Strata
from tests.support import seeds


def some_chances(random, size):
    pd = random.choice([1e-9, 0.01, 0.3, 0.9, 1], size) * random.choice([1, 0.97, 0.94], size)
    correlation = random.choice([0, 0.2, 0.21, 0.9, 1], size)
    return Chances(random.permutation(size), pd, correlation, random.integers(2, size=size), random.random(size) < 0.1)


def drawn(chances, factors, seed):
    shocks = Defaults.of(chances).bands().draw(factors, np.random.SeedSequence(seed), len(chances.agents))
    return shocks.matrix(len(chances.agents)).toarray()[:, chances.agents]


@given(seeds)
def test_given_the_factors_each_defaults_at_its_own_rate(seed):
    random, draws = np.random.default_rng(seed), 4000
    chances, factors = some_chances(random, 200), random.normal(0, 1.5, 2)
    with np.errstate(divide="ignore"):
        reach = stats.norm.ppf(chances.pd) - np.sqrt(chances.correlation) * factors[chances.sector]
        rates = stats.norm.cdf(reach / np.sqrt(1 - chances.correlation))
    shocks, pooled = drawn(chances, np.tile(factors, (draws, 1)), seed), chances.is_pooled
    np.testing.assert_allclose(shocks[:, pooled], np.tile(rates[pooled], (draws, 1)), rtol=1e-9, atol=1e-300)
    assert np.isin(shocks[:, ~pooled], [0, 1]).all()
    counts, rates = shocks[:, ~pooled].sum(axis=0), rates[~pooled]
    assert np.minimum(stats.binom.cdf(counts, draws, rates), stats.binom.sf(counts - 1, draws, rates)).min() > 1e-9
    variance = (rates * (1 - rates)).sum()  # of the count, if they default independently
    assert abs(counts.sum() - draws * rates.sum()) <= 6 * np.sqrt(draws * variance) + 3
    assert shocks[:, ~pooled].sum(axis=1).var() == pytest.approx(variance, rel=0.15, abs=0.01)


def test_running_out_of_random_numbers_changes_no_draw(monkeypatch):
    chances, factors = some_chances(np.random.default_rng(0), 200), np.random.default_rng(1).normal(size=(50, 2))
    usual = drawn(chances, factors, 0)
    monkeypatch.setattr("knockon.engine.chance.defaults._SPARE_DEVIATIONS", -75)
    assert (drawn(chances, factors, 0) == usual).all()


@pytest.mark.parametrize("draws", [10, 99, 1234, 10_000])
def test_strata_cover_every_year_once(draws):
    strata = Strata.of(draws, 0.001)
    assert (strata.edges[0], strata.edges[-1], len(strata.weights)) == (0, 1, draws)
    assert strata.weights.min() > 0
    assert strata.weights.sum() == pytest.approx(1, abs=1e-12)


def test_ties_at_the_edge_of_the_tail_count_in_part():
    strata, losses = Strata.of(10, 0.25), np.array([0, 0, 5, 0, 5, 9, 0, 5, 0, 0.0])
    assert [strata.value_at_risk(losses, level).value for level in (0.6, 0.61, 0.9, 0.91)] == [0, 5, 5, 9]
    shortfall = (9 * 0.1 + 5 * (0.9 - 0.75)) / 0.25
    assert strata.shortfall(losses, 0.75).value == pytest.approx(shortfall)
    assert strata.tail_weights(losses, 0.75) == pytest.approx([0, 0, 0.2, 0, 0.2, 0.4, 0, 0.2, 0, 0])


@pytest.mark.parametrize("own", [0.1, 0.6])
def test_two_standard_errors_cover_the_truth_19_times_in_20(own):
    """A lognormal loss, of which the strata explain all but `own`."""
    strata, random, covered = Strata.of(5000, 0.001), np.random.default_rng(0), []
    low, high, levels = strata.edges[strata.stratum], strata.edges[strata.stratum + 1], np.array([0.95, 0.99])
    points = stats.norm.ppf(levels)
    truth = [np.exp(0.125), *np.exp(points / 2), *np.exp(0.125) * stats.norm.cdf(0.5 - points) / (1 - levels)]
    for _ in range(200):
        year = stats.norm.ppf(random.uniform(low, high))
        losses = np.exp((own * random.normal(size=5000) - np.sqrt(1 - own**2) * year) / 2)
        tails = [measure(losses, level) for measure in (strata.value_at_risk, strata.shortfall) for level in levels]
        values, errors = np.transpose([strata.mean(losses), *tails])
        covered.append(np.abs(values - truth) <= 2 * errors)
    assert np.mean(covered, axis=0) == pytest.approx([0.955] * 5, abs=0.04)
