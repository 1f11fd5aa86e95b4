"""The general solver against plain iteration, for mixes that no shortcut knows."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from knockon.engine.core import split
from knockon.engine.core.kernel import Rows, indices
from knockon.engine.core.outcomes import NOBODY
from knockon.engine.many import general as many
from knockon.engine.many.ranking import run_scenarios
from knockon.engine.map.channels import FireSales
from knockon.engine.map.rules import Differential, NonLinear, Rule, Threshold
from knockon.engine.one import general
from knockon.engine.one.path import follow
from knockon.support.workers import Workers
from tests import reference
from tests.engine.test_fire_sales import IMPACTS, LIMITS, as_market, prices, random_market
from tests.engine.test_scenarios import (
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
from tests.toy_rule import Downgrades


@dataclass(frozen=True)
class SquareForBanks(Rule):
    layer: np.ndarray

    def share(self, stress, agents):
        return np.where(self.is_linear(agents), stress, stress**2)

    def slope(self, stress, agents):
        return np.where(self.is_linear(agents), 1.0, 2 * stress)

    def is_linear(self, agents):
        return self.layer[agents] == 1


class Fear(NamedTuple):
    """A toy channel: each of its agents loses a tenth of the worst stress among them."""

    agents: np.ndarray
    width: int = 1

    def react(self, stress, state):
        return stress.max(axis=0, keepdims=True, initial=0.0)

    def stress_from(self, state):
        return np.repeat(state / 10, len(self.agents), axis=0)


RULES = {
    "downgrades": lambda _: Downgrades(),
    "square for banks": SquareForBanks,
    "non-linear": lambda _: NonLinear(3.0),
    "differential": lambda _: Differential(),
    "threshold": lambda _: Threshold(),
}
WAYS = {"on the hubs": [(split, "MOST_HUBS", 7)], "one by one": [(many, "STEPS", ())]}


def passing(rule, size):
    return lambda stress: rule.share(stress, np.arange(size))


def assert_as_plain_iteration(matrix, dynamics, aggregator, shocks, **channels):
    starts, g = np.minimum(shocks + dynamics.common, 1), passing(dynamics.rule, len(matrix))
    arriving = np.array([reference.any_mix(matrix, start, g, dynamics.rounds, **channels) for start in starts])
    added = np.minimum(arriving, 1 - starts)
    totals = run_scenarios(dynamics, Rows.of(sparse.csr_array(shocks)), aggregator, Workers())
    assert totals.converged.all() or dynamics.rounds
    assert_near(totals.systemic_risk, added @ aggregator.weight)
    assert_amount(totals.losses.sum(axis=1), added @ aggregator.buffer)
    assert_amount(totals.gross_loss, arriving @ aggregator.buffer)
    first = [np.minimum(reference.any_mix(matrix, start, g, 1), 1 - start) @ aggregator.weight for start in starts]
    assert_near(totals.first_round, first)
    assert list(totals.defaults) == list(map(reference.new_defaults, starts, added))
    assert_all_arrives(dynamics, aggregator, shocks, arriving)
    if np.isin(dynamics.common, (0, 1)).all():
        assert_harm(totals, aggregator, shocks > 0, starts, added)
    path = follow(dynamics, shocks[-4], aggregator)
    assert_near(path.added, added[-4])
    for round_ in path.rounds[1:4]:
        then = reference.any_mix(matrix, starts[-4], g, round_.number, **channels)
        assert_near(aggregator.risks(round_.sums).sum(), aggregator.weight @ np.minimum(then, 1 - starts[-4]))


def case(seed, shape, radius, rule, rounds=None):
    matrix, layer = random_matrix(seed, shape, radius)
    dynamics, aggregator = prepare(matrix, layer, seed, RULES[rule](layer), rounds, failed=[0] * (seed % 3 == 0))
    return matrix, layer, dynamics, aggregator.watching(aggregator.watch.agents[:3])


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("rule", ["downgrades", "square for banks", "differential"])
@cases(8)
@given(seeds, st.sampled_from(SHAPES), st.sampled_from([0.3, 0.9, 3.0]), st.sampled_from([None, None, 1, 3]))
def test_any_rule_with_income(way, rule, seed, shape, radius, rounds):
    with forcing(WAYS[way]):
        matrix, _, dynamics, aggregator = case(seed, shape, radius, rule, rounds)
        dynamics.common[1 : 1 + seed % 2] = -0.37
        assert_as_plain_iteration(matrix, dynamics, aggregator, some_shocks(seed, len(matrix), 4))


@pytest.mark.slow_after_first
@pytest.mark.parametrize("rule", RULES)
@cases(8)
@given(seeds, st.sampled_from(SHAPES), IMPACTS, LIMITS, st.sampled_from([None, None, 2, 5]), st.sampled_from([*WAYS]))
def test_any_rule_with_any_channels(rule, seed, shape, impact, limits, rounds, way):
    with forcing(WAYS[way]):
        matrix, layer, dynamics, aggregator = case(seed, shape, 0.5, rule, rounds)
        market, afraid = random_market(seed, layer, aggregator.buffer, impact, limits), indices([1, 2][: seed % 3])
        dynamics = dynamics._replace(channels=(Fear(afraid),) * (len(afraid) > 0) + (FireSales(as_market(market)),))
        shocks = some_shocks(seed, len(matrix), 2)
        assert_as_plain_iteration(matrix, dynamics, aggregator, shocks, market=market, afraid=afraid)


@cases(5)
@given(seeds, st.sampled_from(SHAPES), IMPACTS, LIMITS)
def test_a_panic_under_a_rule_that_is_not_linear(seed, shape, impact, limits):
    matrix, layer = random_matrix(seed, shape, 0.5)
    dynamics, aggregator = prepare(matrix, layer, seed, NonLinear(1.0))
    market, shock = (
        random_market(seed, layer, aggregator.buffer, impact, limits),
        some_shocks(seed, len(layer), 0)[0] / 2,
    )
    dynamics = dynamics._replace(channels=(FireSales(as_market(market)),))
    expected = reference.panic(matrix, shock, market, reference.nonlinear)
    assert_near(prices(dynamics, aggregator, shock, in_a_panic=True), expected)


def test_firms_that_pass_on_what_they_take_are_eliminated():
    matrix, layer = random_matrix(1, "register", 0.3)
    dynamics, aggregator = prepare(matrix, layer, 1, SquareForBanks(layer))
    kept = general.reduce(dynamics, dynamics.common).kept
    assert set(kept) == set(np.flatnonzero((layer == 0) | (matrix.sum(axis=1) >= 1))) < set(range(len(layer)))
    side_by_side = many.Together.of(dynamics, aggregator.watching(NOBODY)).reduced
    assert set(side_by_side.kept) == set(np.flatnonzero(layer == 0))
    assert set(side_by_side.fragile.agents) == set(kept) - set(side_by_side.kept)


def in_a_ring(rule, gain, shock):
    dynamics, aggregator = prepare(np.array([[0, gain], [gain, 0]]), np.zeros(2, int), 0, rule)
    return general.limit(dynamics, np.full(2, shock), aggregator.buffer)


@pytest.mark.parametrize("nearness", [0.5, 0.999, 1 - 1e-6])
def test_the_least_of_two_close_fixed_points(nearness):
    """s = shock + s² has the roots (1 ± √(1 − 4 · shock)) / 2."""
    end = in_a_ring(SquareForBanks(np.zeros(2)), 1.0, nearness / 4)
    assert end.is_limit
    assert end.arrived + nearness / 4 == pytest.approx((1 - np.sqrt(1 - nearness)) / 2, abs=1e-10)


def test_steps_too_small_to_see_are_not_taken_for_the_limit():
    """Just past the tipping point, steps fall to 1e-12 on the way to a collapse."""
    end = in_a_ring(SquareForBanks(np.zeros(2)), 1.0, 0.25 + 1e-12)
    assert (end.is_limit, list(end.arrived)) == (True, [1, 1])


@pytest.mark.parametrize("shock", [0.25 + 1e-12, 0.25])
def test_a_limit_that_cannot_be_proven_is_said_to_be_so(shock):
    class WithNoSlope(SquareForBanks):
        slope = Rule.slope

    with forcing([(general, "MOST_STEPS", 1000)]):
        assert not in_a_ring(WithNoSlope(np.zeros(2)), 1.0, shock).is_limit
    assert not in_a_ring(SquareForBanks(np.zeros(2)), 1.0, 0.25).is_limit
