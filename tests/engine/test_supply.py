"""The solvers for lost output, against plain iteration and against each other."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import knockon
from knockon.engine.core.kernel import Rows
from knockon.engine.supply import exact
from knockon.engine.supply.estimates import Estimator
from knockon.engine.supply.production import Production, Sales
from knockon.engine.supply.ranking import Stoppages
from knockon.support.workers import Workers
from tests.profiles import cases
from tests.supply_chains import Chains, firms
from tests.support import by, seeds


def production_of(chains):
    supplier, buyer = np.nonzero(chains.sales)
    need = chains.need[chains.sector[supplier], chains.sector[buyer]]
    sales = Sales(supplier, buyer, chains.sales[supplier, buyer], need == "essential", need == "ordinary")
    return Production.of(sales, chains.sector, chains.revenue, chains.costs)


def large(seed, tail, sectors, local):
    """A share `local` of sales stay among neighbours, and some of those go both ways."""
    random, count = np.random.default_rng(seed), 2500
    size, sector = 1 + random.pareto(tail, count), random.integers(sectors, size=count)
    buyer, supplier = (random.choice(count, 4 * count, p=each / each.sum()) for each in (size**0.5, size))
    supplier = np.where(
        random.random(len(buyer)) < local, buyer // 20 * 20 + random.integers(20, size=len(buyer)), supplier
    )
    supplier, buyer = supplier[supplier != buyer], buyer[supplier != buyer]
    amount = np.sqrt(size[supplier] * size[buyer]) * random.lognormal(0, 1, len(buyer))
    need = random.choice(3, (sectors, sectors), p=(0.2, 0.5, 0.3))[sector[supplier], sector[buyer]]
    revenue, costs = (np.bincount(side, amount, count) * random.uniform(1.1, 2.5, count) for side in (supplier, buyer))
    return Production.of(Sales(supplier, buyer, amount, need == 0, need == 1), sector, revenue, costs)


@cases(40)
@given(seeds, st.booleans(), st.sampled_from([1, 2, 16]), st.sampled_from([0, 200]))
def test_sweeps_and_linear_solves_reach_the_limit_of_plain_iteration(seed, irreplaceable, count, sweeps):
    chains, random = Chains.draw(seed), np.random.default_rng(seed)
    stops = (random.random((count, len(chains.ids))) < 0.15) * random.choice([0.1, 0.6, 1], (count, len(chains.ids)))
    production, rows = production_of(chains).with_replacement(not irreplaceable), Rows.of(sparse.csr_array(stops))
    down, up, is_limit = exact.lost_output(production, rows, Workers())
    if not sweeps:
        down, up = (
            np.column_stack([exact._by_linear_solves(each, stop, Workers())[0] for stop in stops])
            for each in production
        )
    assert is_limit.all()
    for scenario, stop in enumerate(stops):
        np.testing.assert_allclose([down[:, scenario], up[:, scenario]], chains.lost(stop, irreplaceable), 0, 1e-11)


@pytest.mark.parametrize("circle", [1e4, 1e6])
def test_a_slow_leak_into_a_circle_of_firms_ends_by_stopping_it(circle):
    """Plain iteration would take some thirty times as many rounds as the circle is larger than the leak."""
    accounts = {name: (name, 0, 0) for name in "ABCD"}
    system = firms(accounts, ("A", "B", 1), ("B", "C", circle), ("C", "B", circle), ("C", "D", 1))
    rows = knockon.supply(system, level=0.5).scenarios
    assert rows["exact"].all()
    assert by(rows, "scenario", "downstream")["A"] == pytest.approx(0.5, abs=1e-9)
    assert by(rows, "scenario", "upstream")["D"] == pytest.approx(0.5, abs=1e-9)


def test_a_closed_circle_that_nothing_reaches_loses_nothing_beside_a_slow_one():
    accounts = {name: (name, 0, 0) for name in "ABCXY"}
    slow, closed = [("A", "B", 1), ("B", "C", 1e4), ("C", "B", 1e4)], [("X", "Y", 1e4), ("Y", "X", 1e4)]
    [lost] = knockon.supply(firms(accounts, *slow, *closed), only="A").scenarios["output_lost"]
    assert lost == pytest.approx(20_001 / 40_001, abs=1e-9)


@cases(6)
@given(seeds, st.sampled_from([1.2, 1.6, 3]), st.sampled_from([5, 30, 400]), st.sampled_from([0, 0.8]), st.booleans())
def test_estimates_are_within_one_percent_and_find_every_default(seed, tail, sectors, local, in_pairs):
    production, random = large(seed, tail, sectors, local), np.random.default_rng(seed)
    chosen = [sparse.eye_array(2500, format="csr")[random.choice(1250, 150) * 2 + odd] for odd in range(1 + in_pairs)]
    stops = sum(each * random.choice([0.3, 1.0]) for each in chosen)
    stoppages = Stoppages(production, random.lognormal(-1.5, 1, 2500), Workers())
    found, expected = stoppages.estimated(stops), stoppages.exactly(stops)
    assert found.is_found.all()
    np.testing.assert_allclose(found.totals, expected.totals, rtol=0.01, atol=1e-12)
    np.testing.assert_allclose(found.totals[found.is_exact], expected.totals[found.is_exact], rtol=1e-12)
    assert (found.broken != expected.broken).nnz == 0


def test_most_stoppages_are_estimated_without_sweeping_and_what_is_cut_off_is_counted():
    production = large(0, 1.6, 10, 0)
    stops, points = Rows.one_each(np.arange(2500)), np.full(2500, np.inf)
    estimator = Estimator.of(production, points)
    totals, _, is_found = estimator.estimates(stops)
    assert is_found.mean() > 0.95
    expected = Stoppages(production, points, Workers()).exactly(stops.matrix(2500)).totals
    np.testing.assert_allclose(totals[is_found], expected[is_found], rtol=0.01, atol=1e-12)


def test_defaults_that_overflow_the_room_for_them_are_all_kept():
    """Each of these stoppages brings down the whole ring."""
    size = 30
    ring = Sales(np.arange(size), np.roll(np.arange(size), 1), np.ones(size), np.zeros(size, bool), np.ones(size, bool))
    production = Production.of(ring, np.zeros(size, int), np.full(size, 1.1), np.full(size, 2.0))
    _, broken, is_found = Estimator.of(production, np.full(size, 0.01)).estimates(Rows.one_each(np.arange(size)))
    assert is_found.all()
    assert broken.matrix(size).toarray().tolist() == np.ones((size, size)).tolist()
