"""Fire sales through every solver, against plain iteration."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from knockon.engine.core.kernel import Rows, indices
from knockon.engine.core.market import Impact, Market
from knockon.engine.many import fire_sales
from knockon.engine.many.ranking import run_scenarios
from knockon.engine.map.channels import FireSales
from knockon.engine.one.path import follow
from knockon.support.workers import Workers
from tests import reference
from tests.engine.test_scenarios import (
    DIFFERENTIAL,
    SOLVERS,
    THRESHOLD,
    assert_all_arrives,
    assert_amount,
    assert_harm,
    assert_near,
    forcing,
    prepare,
    some_shocks,
)
from tests.profiles import cases
from tests.support import SHAPES, random_matrix, seeds

IMPACTS = st.sampled_from(["sqrt", "linear", "exponential"])
LIMITS = st.sampled_from(["loose", "some at the limit", "some over it"])
WAYS = {**SOLVERS, "one by one": [(fire_sales, "_MOST_STEPS", 1)]}
del WAYS["krylov"]


def random_market(seed, layer, buffer, impact, limits):
    random = np.random.default_rng(seed)
    size, assets = len(layer), random.integers(1, 5)
    holds = (layer == 0) | (random.random(size) < 0.05)
    holdings = (
        buffer[:, None]
        * random.lognormal(0, 1, (size, assets))
        * (random.random((size, assets)) < 0.7)
        * holds[:, None]
    )
    gearing, room = buffer * random.uniform(2, 20, size), random.uniform(0, 1.2, size)
    if limits != "loose":
        room[random.random(size) < 0.4] = 0.0 if limits == "some at the limit" else -0.01
    everything = holdings.sum(axis=0) + 1e-9
    steepness = random.uniform(0, 0.25, assets) / (np.sqrt(everything) if impact == "sqrt" else everything)
    figures = {"holdings": holdings, "buffer": buffer, "gearing": gearing, "headroom": gearing * room}
    return {**figures, "impact": impact, "steepness": steepness}


def as_market(plain):
    holders = indices(np.flatnonzero(plain["holdings"].any(axis=1)))
    limits = tuple(plain[name][holders] for name in ("buffer", "headroom", "gearing"))
    holdings = sparse.csr_array(plain["holdings"][holders])
    return Market.of(holders, holdings, limits, Impact[plain["impact"].upper()], plain["steepness"])


def prices(dynamics, aggregator, shock, in_a_panic=False):
    found = fire_sales.Sellers(dynamics, dynamics.market, aggregator, Workers()).prices(Rows.of_one(shock), in_a_panic)
    assert not found.stopped[0]
    return found.discounts[0]


def case(seed, shape, radius, impact, limits, rule=DIFFERENTIAL, failed=()):
    matrix, layer = random_matrix(seed, shape, radius)
    dynamics, aggregator = prepare(matrix, layer, seed, rule, failed=failed)
    plain = random_market(seed, layer, aggregator.buffer, impact, limits)
    return matrix, dynamics._replace(channels=(FireSales(as_market(plain)),)), aggregator, plain


def assert_ranks_as_plain_iteration(matrix, dynamics, aggregator, plain, seed):
    shocks, is_threshold = some_shocks(seed, len(matrix), 4), dynamics.rule == THRESHOLD
    totals = run_scenarios(dynamics, Rows.of(sparse.csr_array(shocks)), aggregator, Workers())
    starts = np.minimum(shocks + dynamics.common, 1)
    arriving = np.array([reference.fire_sales(matrix, start, plain, is_threshold)[0] for start in starts])
    added = np.minimum(arriving, 1 - starts)
    assert totals.converged.all()
    assert_near(totals.systemic_risk, added @ aggregator.weight)
    assert_amount(totals.losses.sum(axis=1), added @ aggregator.buffer)
    assert_amount(totals.gross_loss, arriving @ aggregator.buffer)
    assert list(totals.defaults) == list(map(reference.new_defaults, starts, added))
    assert_all_arrives(dynamics, aggregator, shocks, arriving)
    assert_harm(totals, aggregator, shocks > 0, starts, added)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("way", WAYS)
@cases(7)
@given(seeds, st.sampled_from(SHAPES), st.sampled_from([0.1, 0.6, 1.5]), IMPACTS, LIMITS, st.booleans())
def test_many_scenarios(way, seed, shape, radius, impact, limits, with_failure):
    with forcing([*WAYS[way], (fire_sales, "_WORTH_A_FLOOR", 0), (fire_sales, "_WORTH_A_GUIDE", 0)]):
        assert_ranks_as_plain_iteration(*case(seed, shape, radius, impact, limits, failed=[0] * with_failure), seed)


@given(seeds, st.sampled_from(SHAPES), st.sampled_from([0.5, 2.0]), IMPACTS, LIMITS, st.sampled_from([2, 120]))
def test_many_scenarios_under_the_threshold_rule(seed, shape, radius, impact, limits, steps):
    with forcing([(fire_sales, "_MOST_STEPS", steps), (fire_sales, "_WORTH_A_FLOOR", 0)]):
        assert_ranks_as_plain_iteration(*case(seed, shape, radius, impact, limits, THRESHOLD), seed)


@given(seeds, st.sampled_from(SHAPES), IMPACTS, LIMITS, st.sampled_from([DIFFERENTIAL, THRESHOLD]))
def test_one_scenario_its_rounds_and_its_panic(seed, shape, impact, limits, rule):
    matrix, dynamics, aggregator, plain = case(seed, shape, 0.5, impact, limits, rule)
    shock = some_shocks(seed, len(matrix), 0)[0] / 2
    arriving, discounts = reference.fire_sales(matrix, shock, plain, rule == THRESHOLD)
    path = follow(dynamics, shock, aggregator, discounts=prices(dynamics, aggregator, shock))
    added = np.minimum(arriving, 1 - shock)
    assert_near(path.added, added)
    np.testing.assert_allclose(path.discounts, discounts, rtol=1e-9, atol=1e-15)
    assert sum(round_.new_defaults for round_ in path.rounds[1:]) == reference.new_defaults(shock, added)
    assert aggregator.losses(path.rounds[-1].sums).sum() == pytest.approx(aggregator.buffer @ added, rel=1.1e-4)
    limit = reference.threshold if rule == THRESHOLD else reference.differential
    assert_near(prices(dynamics, aggregator, shock, in_a_panic=True), reference.panic(matrix, shock, plain, limit))


def lone_holder(gain, shock, in_a_panic=False):
    """At its limit, with δ = gain · (shock + δ) / (1 − δ) until it has sold all."""
    plain = {"holdings": np.ones((1, 1)), "buffer": np.ones(1), "gearing": np.full(1, 2.0), "headroom": np.zeros(1)}
    market = as_market(plain | {"impact": "linear", "steepness": np.array([gain / 2])})
    dynamics, aggregator = prepare(np.zeros((1, 1)), np.zeros(1, int), 0)
    return prices(dynamics._replace(channels=(FireSales(market),)), aggregator, np.array([shock]), in_a_panic)[0]


@pytest.mark.parametrize("gain", [0.5, 0.99, 0.9999])
@pytest.mark.parametrize("nearness", [1e-3, 0.9, 1 - 1e-6])
def test_a_slow_spiral_stops_at_its_first_fixed_point_though_a_second_is_close(gain, nearness):
    shock = nearness * (1 - gain) ** 2 / (4 * gain)
    assert lone_holder(gain, shock) == pytest.approx((1 - gain) * (1 - np.sqrt(1 - nearness)) / 2, rel=1e-7, abs=1e-10)


@pytest.mark.parametrize(("gain", "shock"), [(1.0001, 1e-12), (0.99, 1.0001 * 0.01**2 / (4 * 0.99))])
def test_a_slow_spiral_past_its_tipping_point_goes_all_the_way(gain, shock):
    assert lone_holder(gain, shock) == pytest.approx(gain / 2, rel=1e-12)


def test_a_panic_that_dies_away_slowly():
    assert lone_holder(0.499, 0.0, in_a_panic=True) < 1e-15
    assert lone_holder(0.999, 0.0, in_a_panic=True) == pytest.approx(0.999 / 2)
