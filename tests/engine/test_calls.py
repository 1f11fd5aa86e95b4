"""Calls for cash through the general solver, against plain iteration."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from knockon.engine.core.kernel import Rows
from knockon.engine.many.ranking import follow_watched, run_scenarios
from knockon.engine.map.calls import Calls, Cash
from knockon.engine.one.path import follow
from knockon.engine.one.run_sizes import Alone, through_the_network
from knockon.support.workers import Workers
from tests import reference
from tests.engine.test_fire_sales import IMPACTS, LIMITS, as_market, random_market
from tests.engine.test_general import RULES, WAYS, case, passing
from tests.engine.test_scenarios import assert_amount, assert_near, forcing, some_shocks
from tests.profiles import cases
from tests.support import SHAPES, seeds

COLUMNS = ("runnable", "run", "flight", "liquidity_surplus", "haircut", "saleable_assets", "buffer")
MARKETS = st.one_of(st.none(), st.tuples(IMPACTS, LIMITS))


def random_cash(seed, buffer, may_run, withdraws=False):
    random, size = np.random.default_rng(seed), len(buffer)

    def sometimes(values, share=0.7):
        return values * (random.random(values.shape) < share)

    return {
        "runnable": buffer * random.uniform(1, 12, size) * may_run,
        "run": sometimes(random.uniform(0, 0.5, size)),
        "flight": sometimes(random.uniform(0, 1.5, size), 0.5),
        "liquidity_surplus": sometimes(buffer * random.uniform(0, 2, size)),
        "haircut": sometimes(random.uniform(0, 0.4, size), 0.9),
        "saleable_assets": np.where(random.random(size) < 0.2, np.inf, buffer * random.uniform(0, 8, size)),
        "buffer": buffer,
        "withdrawals": withdraws * sometimes(buffer[:, None] * random.uniform(0, 3, (size, size)), 2 / size),
    }


def with_calls(seed, shape, rule, selling, withdraws, rounds=None):
    matrix, layer, dynamics, aggregator = case(seed, shape, 0.5, rule, rounds)
    market = selling and random_market(seed, layer, aggregator.buffer, *selling)
    cash = random_cash(seed, aggregator.buffer, layer == 0, withdraws)
    calls = Calls.of(Cash(*map(cash.get, COLUMNS)), sparse.csr_array(cash["withdrawals"]), market and as_market(market))

    def plain(start, rounds=rounds, run=1.0):
        own, g = cash | {"run": run * cash["run"]}, passing(dynamics.rule, len(matrix))
        return reference.calls_for_cash(matrix, start, g, own, market, rounds)

    return dynamics._replace(channels=(calls,)), aggregator, plain


@pytest.mark.slow_after_first
@pytest.mark.parametrize("rule", RULES)
@cases(6)
@given(
    seeds,
    st.sampled_from(SHAPES),
    MARKETS,
    st.booleans(),
    st.sampled_from([None, None, 2, 5]),
    st.sampled_from([*WAYS]),
)
def test_any_rule_alone_or_with_sales_and_withdrawals(rule, seed, shape, selling, withdraws, rounds, way):
    with forcing(WAYS[way]):
        dynamics, aggregator, plain = with_calls(seed, shape, rule, selling, withdraws, rounds)
        shocks = some_shocks(seed, len(dynamics.common), 2)
        starts, rows = np.minimum(shocks + dynamics.common, 1), Rows.of(sparse.csr_array(shocks))
        arriving, illiquid, prices = map(np.array, zip(*map(plain, starts), strict=True))
        added = np.minimum(arriving, 1 - starts)
        totals = run_scenarios(dynamics, rows, aggregator, Workers())
        assert totals.converged.all() or rounds
        assert_near(totals.systemic_risk, added @ aggregator.weight)
        assert_amount(totals.gross_loss, arriving @ aggregator.buffer)
        assert list(totals.defaults) == list(illiquid.sum(axis=1) + list(map(reference.new_defaults, starts, added)))
        watched = follow_watched(dynamics, rows, aggregator, Workers())
        assert (watched.illiquid == illiquid[:, aggregator.watch.agents]).all()

        path = follow(dynamics, shocks[-1], aggregator)
        assert_near(path.added, added[-1])
        assert (path.illiquid == illiquid[-1]).all()
        if selling:
            assert_near(path.discounts, prices[-1])
        if path.last_default is not None:
            assert ((path.default_round >= 0) == path.failed).all()
        for round_ in path.rounds[1:5]:
            then, for_cash, _ = plain(starts[-1], round_.number)
            fallen = (path.default_round >= 0) & (path.default_round <= round_.number)
            assert (fallen == (for_cash | (starts[-1] + then >= reference.AT_DEFAULT))).all()


@cases(15)
@given(seeds, st.sampled_from(SHAPES), st.sampled_from([*RULES]), MARKETS, st.booleans())
def test_runs_of_rising_size(seed, shape, rule, selling, withdraws):
    dynamics, aggregator, plain = with_calls(seed, shape, rule, selling, withdraws)
    runs, before = np.linspace(0, 1, 6), 0.0
    for run, end in zip(runs, through_the_network(dynamics, aggregator.buffer, runs), strict=True):
        arriving, illiquid, _ = plain(dynamics.common, run=run)
        assert end.is_limit
        assert_near(np.minimum(end.arrived, 1), np.minimum(arriving, 1))
        assert (end.illiquid == illiquid).all()
        assert (arriving >= before * (1 - 1e-12)).all()
        before = arriving


@given(seeds)
def test_an_agent_alone_stands_just_under_its_breaking_run_and_fails_just_over_it(seed):
    size = 12
    cash = random_cash(seed, np.random.default_rng(seed).lognormal(0, 1, size), True) | {"run": np.ones(size)}
    alone, nothing = Alone.of(Cash(*map(cash.get, COLUMNS))), np.zeros(size)

    def plain(run):
        stress, illiquid, _ = reference.calls_for_cash(np.zeros((size, size)), nothing, np.abs, cash | {"run": run})
        return illiquid | (stress >= reference.AT_DEFAULT), np.minimum(stress, 1) * cash["buffer"]

    breaks = alone.can_break
    assert (breaks == (alone.breaking_run <= 1)).all()
    assert not plain(np.clip(alone.breaking_run - 1e-6, 0, 1))[0].any()
    assert (plain(np.minimum(alone.breaking_run + 1e-6, 1))[0] == breaks).all()
    for run in (0.0, 0.13, 0.4, 1.0):
        (failed, loss), expected = alone.at(run), plain(np.full(size, run))
        assert (failed == expected[0]).all()
        np.testing.assert_allclose(loss, expected[1], rtol=1e-9)
