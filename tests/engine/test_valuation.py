"""Claims that follow their debtor's chance of default: the rule against exact arithmetic, and its solvers against plain
iteration."""

from unittest import mock

import mpmath
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import sparse

from knockon.engine.core import split
from knockon.engine.core.kernel import Rows, indices
from knockon.engine.decisions import valued_injections
from knockon.engine.decisions.valued_injections import ValuedInjections
from knockon.engine.many import general as many
from knockon.engine.many import lone_valued
from knockon.engine.many.ranking import run_scenarios
from knockon.engine.map.channels import FireSales
from knockon.engine.map.valuation import Sheets, Valuation
from knockon.support.workers import Workers
from tests import reference
from tests.engine.test_fire_sales import IMPACTS, LIMITS, as_market, random_market
from tests.engine.test_general import assert_as_plain_iteration, passing
from tests.engine.test_scenarios import assert_harm, assert_near, forcing, prepare, some_shocks
from tests.profiles import cases
from tests.support import SHAPES, random_matrix, seeds

VOLATILITIES = st.sampled_from([0.0, 0.02, 0.3, 0.3, 1.0, 2.0]) | st.floats(0.01, 2)
STRESSES = (
    st.floats(1e-3, 1) | st.floats(-15, -3).map(lambda power: 10**power) | st.floats(0, 1).map(lambda x: 1 - x**9)
)
SHEETS = st.tuples(st.floats(0.02, 1.5), st.just(1.0), st.sampled_from([0.9, 2.0, 15.0, 1e7, np.inf]), VOLATILITIES)
ONE = indices([0])
WAYS = {
    "as chosen": [],
    "on the hubs": [(split, "MOST_HUBS", 7), (lone_valued, "LEAST", 0)],
    "one by one": [(many, "STEPS", ())],
}


def rule_of(sheet):
    return Valuation.of(ONE, 1, Sheets._make(np.array([each]) for each in sheet))


def exactly(stress, sheet):
    with mpmath.workdps(60):
        return reference.valued_share(*map(mpmath.mpf, (stress, *sheet)), normal=mpmath.ncdf, log=mpmath.log)


@cases(200)
@given(STRESSES, SHEETS)
@example(0.3, (1.0, 1.0, 0.9, 0.3))  # a buffer above total assets, which no fall in them can use up
def test_the_share_has_all_its_digits(stress, sheet):
    found = rule_of(sheet).share(np.array([stress]), ONE)[0]
    assert found == pytest.approx(float(exactly(stress, sheet)), rel=1e-10, abs=1e-290)


@cases(100)
@given(st.floats(0.001, 0.999), SHEETS)
def test_the_derivative(stress, sheet):
    with mpmath.workdps(60):
        step = mpmath.mpf(1e-20)
        expected = float((exactly(stress + step, sheet) - exactly(stress, sheet)) / step)
    assert rule_of(sheet).derivative(np.array([stress]), ONE)[0] == pytest.approx(expected, rel=1e-8, abs=1e-30)


@cases(100)
@given(st.floats(0, 0.9999), SHEETS)
def test_the_bounds_on_which_the_solvers_rest(stress, sheet):
    rule, grid = rule_of(sheet), np.linspace(0, 1, 401)
    ahead = stress + (1 - stress) * grid
    line = rule.share(np.array([stress]), ONE) + rule.slope(np.array([stress]), ONE) * (ahead - stress)
    assert (line <= rule.share(ahead, ONE) + 1e-12).all()
    if rule.is_convex_until(np.array([stress]), ONE)[0]:
        assert (np.diff(rule.derivative(stress * grid, ONE)) >= -1e-6).all()
    (slope, steepest, bend), small = rule.tangent(ONE, 0.1), 0.1 * grid[1:]
    assert (rule.derivative(small, ONE) <= steepest * (1 + 1e-12) + 1e-290).all()
    assert (abs(rule.share(small, ONE) - slope * small) <= bend * small**2 * (1 + 1e-9) + 1e-290).all()


def case(seed, shape, radius, volatility, rounds=None):
    """The banks are valued, and in one case of four some firms too."""
    (matrix, layer), random = random_matrix(seed, shape, radius), np.random.default_rng(seed + 1)
    valued = np.flatnonzero((layer == 0) | (random.random(len(layer)) < 0.2 * (seed % 4 == 1)))
    dynamics, aggregator = prepare(matrix, layer, seed, rounds=rounds, failed=[0] * (seed % 5 == 0))
    equity = aggregator.buffer[valued] * random.uniform(1, 3, len(valued))
    assets = equity * random.choice([3, 15, np.inf], len(valued))
    sheets = Sheets(aggregator.buffer[valued], equity, assets, np.full(len(valued), volatility))
    rule = Valuation.of(valued, len(layer), sheets)
    return matrix, layer, dynamics._replace(rule=rule), aggregator.watching(np.flatnonzero(layer == 0)[:3])


def plain_rule(rule):
    return reference.valuation(dict(zip(np.flatnonzero(rule.slot >= 0), zip(*rule.sheets, strict=True), strict=True)))


@pytest.mark.parametrize("way", WAYS)
@cases(10)
@given(
    seeds, st.sampled_from(SHAPES), st.sampled_from([0.3, 0.9, 3.0]), VOLATILITIES, st.sampled_from([None] * 3 + [2])
)
def test_any_shock_next_to_default_or_tiny(way, seed, shape, radius, volatility, rounds):
    with forcing(WAYS[way]):
        matrix, layer, dynamics, aggregator = case(seed, shape, radius, volatility, rounds)
        dynamics.common[1:3] = [(0, 0), (-0.37, 0), (0.2, 0.999)][seed % 3]
        next_to_default = np.eye(len(layer))[np.flatnonzero(layer == 0)[[0, -1]]] * [[1 - 1e-8], [0.99]]
        shocks = np.vstack([next_to_default, some_shocks(seed, len(layer), 3)])
        assert_as_plain_iteration(matrix, dynamics, aggregator, shocks)
    stress = np.linspace(0, 1, len(layer))
    assert_near(passing(dynamics.rule, len(layer))(stress), plain_rule(dynamics.rule)(stress))


@pytest.mark.slow
@cases(6)
@given(seeds, st.sampled_from(SHAPES), VOLATILITIES, IMPACTS, LIMITS, st.sampled_from([*WAYS]))
def test_with_fire_sales(seed, shape, volatility, impact, limits, way):
    with forcing(WAYS[way]):
        matrix, layer, dynamics, aggregator = case(seed, shape, 0.5, volatility)
        market = random_market(seed, layer, aggregator.buffer, impact, limits)
        shocks = some_shocks(seed, len(layer), 4)
        shocks[:2] *= 1e-5
        dynamics = dynamics._replace(channels=(FireSales(as_market(market)),))
        assert_as_plain_iteration(matrix, dynamics, aggregator, shocks, market=market)


def small_firms(seed, radius, volatility):
    """Each hits its banks between a millionth and a tenth as hard as it would."""
    matrix, layer, dynamics, aggregator = case(seed, "register", radius, volatility)
    matrix[:, layer == 1] *= 10 ** np.random.default_rng(seed).uniform(-6, -1, layer.sum())
    own, aggregator = prepare(matrix, layer, seed, dynamics.rule)
    return matrix, layer, own, aggregator.watching(own.split.hubs)


@given(seeds, st.sampled_from([0.1, 0.5, 2.0]), VOLATILITIES, st.sampled_from([1.0, 1.0, 0.4, 1e-6]))
def test_small_firms_in_bulk(seed, radius, volatility, level):
    with forcing(WAYS["on the hubs"]):
        matrix, layer, dynamics, aggregator = small_firms(seed, radius, volatility)
        shocks, g = level * np.eye(len(layer)), passing(dynamics.rule, len(layer))
        totals = run_scenarios(dynamics, Rows.of(sparse.csr_array(shocks)), aggregator, Workers())
    arriving = np.array([reference.any_mix(matrix, shock, g) for shock in shocks])
    added = np.minimum(arriving, 1 - shocks)
    assert_near(totals.systemic_risk, added @ aggregator.weight)
    for found, expected in (
        (totals.systemic_risk, added @ aggregator.weight),
        (totals.losses.sum(axis=1), added @ aggregator.buffer),
        (totals.gross_loss, arriving @ aggregator.buffer),
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-30)
    assert list(totals.defaults) == list(map(reference.new_defaults, shocks, added))
    assert_harm(totals, aggregator, shocks > 0, shocks, added)


def test_the_bulk_solver_finishes_most_small_firms():
    with (
        forcing(WAYS["on the hubs"]),
        mock.patch.object(many.Together, "solve", autospec=True, side_effect=many.Together.solve) as by_steps,
    ):
        _, layer, dynamics, aggregator = small_firms(3, 0.1, 0.3)
        run_scenarios(dynamics, Rows.of(sparse.csr_array(np.eye(len(layer))[layer == 1])), aggregator, Workers())
    assert 0 < len(by_steps.call_args.args[-1].values) < 0.7 * layer.sum()


@given(seeds, st.sampled_from(SHAPES), st.sampled_from([0.3, 0.9, 3.0]), VOLATILITIES, st.sampled_from([7, 600]))
def test_new_capital(seed, shape, radius, volatility, most_hubs):
    with forcing([(split, "MOST_HUBS", most_hubs)]):
        matrix, layer, dynamics, aggregator = case(5 * seed + 1, shape, radius, volatility)
    random, receivers = np.random.default_rng(seed), indices(np.flatnonzero(layer == 0))
    fixed, scaled = some_shocks(seed, len(layer), 0)[:2] * [[1], [0.6]]
    trials = random.choice([1, 0.9, 0.3], (3, len(receivers)))
    solver = ValuedInjections(dynamics, (fixed, scaled), aggregator.weight, aggregator.buffer, receivers)
    for dilution, roughly in zip(trials, solver.risks(trials[0], trials, Workers()), strict=True):
        factor = np.ones(len(layer))
        factor[receivers] = dilution
        start = np.minimum(fixed + factor * scaled, 1)
        g = plain_rule(dynamics.rule.with_capital(aggregator.buffer * (1 / factor - 1)))
        added = np.minimum(reference.any_mix(factor[:, None] * matrix, start, g), 1 - start)
        ending = solver.solve(dilution)
        assert_near([ending.risk, ending.direct], [aggregator.weight @ added, aggregator.weight @ (start - fixed)])
        assert ending.defaults == (start + added >= reference.AT_DEFAULT).sum()
        assert roughly == pytest.approx(ending.risk + ending.direct, abs=1e-6)


@given(seeds, st.sampled_from(SHAPES), st.sampled_from([0.1, 0.3, 0.6]), st.sampled_from([0.3, 1.0]))
def test_a_search_that_prices_small_changes_still_sees_what_capital_does(seed, shape, radius, volatility):
    """These changes are too small to follow, so without their prices all that comes by other agents is missed."""
    matrix, layer, dynamics, aggregator = case(5 * seed + 1, shape, radius, volatility)
    random, receivers = np.random.default_rng(seed), indices(np.flatnonzero(layer == 0))
    fixed, scaled = random.random((2, len(layer))) / 20
    near = random.choice([1, 0.9], len(receivers))
    trials = np.vstack([near, near * (1 - 1e-4 * random.random((3, len(receivers))))])
    solver = ValuedInjections(dynamics, (fixed, scaled), aggregator.weight, aggregator.buffer, receivers)
    with forcing([(valued_injections, "_WORTH_PRICING", 0)]):
        found = solver.risks(near, trials, Workers())
    plain = []
    for dilution in trials:
        factor = np.ones(len(layer))
        factor[receivers] = dilution
        g = plain_rule(dynamics.rule.with_capital(aggregator.buffer * (1 / factor - 1)))
        start = fixed + factor * scaled
        stress = np.minimum(start + reference.any_mix(factor[:, None] * matrix, start, g), 1)
        plain.append(aggregator.weight @ (stress - fixed))
    assert found - found[0] == pytest.approx(np.array(plain) - plain[0], rel=1e-3, abs=2e-9)
