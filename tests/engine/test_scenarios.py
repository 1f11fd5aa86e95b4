"""Every solver against the plain rule."""

import os
from contextlib import ExitStack
from functools import partial
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from knockon.engine.core import linear, outcomes, split
from knockon.engine.core.graph import Graph, assemble
from knockon.engine.core.kernel import Rows, indices
from knockon.engine.core.outcomes import Aggregator
from knockon.engine.core.spectrum import Spectrum
from knockon.engine.many import active_set, fixed_points, gauss_seidel, hub_policy_iteration, links, lone
from knockon.engine.many.hub_rounds import HubStepper
from knockon.engine.many.ranking import follow_watched, run_scenarios
from knockon.engine.map.rules import Differential, NonLinear, SingleHit, Threshold
from knockon.engine.one import folded
from knockon.engine.one import rounds as compiled_rounds
from knockon.engine.one.dynamics import Dynamics
from knockon.engine.one.path import follow
from knockon.engine.one.rounds import Stepper
from knockon.support.workers import Workers
from tests import reference
from tests.support import SHAPES, assert_exact, random_matrix, seeds

DIFFERENTIAL, SINGLE_HIT, THRESHOLD, NONLINEAR = Differential(), SingleHit(), Threshold(), NonLinear(3.0)
PLAIN = {
    DIFFERENTIAL: reference.differential,
    SINGLE_HIT: reference.single_hit,
    THRESHOLD: reference.threshold,
    NONLINEAR: partial(reference.nonlinear, steepness=3.0),
}
NO_REDUCTION = (fixed_points, "reduce", lambda *_: None)
IN_PIECES = [(outcomes, "_LEAST_IN_A_PIECE", 0), (outcomes, "_AGENTS_IN_CACHE", 5)]
# Small networks would never reach some solvers, so each is forced in turn. Seven hubs at most keeps leaves linked.
SOLVERS = {
    "as chosen": [],
    "active set": [(split, "MOST_HUBS", 7), (links, "STRONG", np.inf), (lone, "LEAST", 0)],
    "active set, with every detour stored": [(split, "MOST_HUBS", 7), (links, "STRONG", 0), (lone, "LEAST", 0)],
    "hub policy iteration": [
        (split, "MOST_HUBS", 7),
        (fixed_points, "most_active", lambda *_: 0),
        (hub_policy_iteration, "suits", lambda *_: True),
    ],
    "hub iteration": [NO_REDUCTION, (split, "MANY_LEAVES", 0), *IN_PIECES],
    "sweeps": [NO_REDUCTION],
    "policy iteration": [NO_REDUCTION, (gauss_seidel, "MOST_SWEEPS", 0), (split, "MOST_HUBS", 7)],
    "policy iteration from the hubs": [
        NO_REDUCTION,
        (gauss_seidel, "MOST_SWEEPS", 0),
        (split, "MANY_LEAVES", 0),
    ],
    "krylov": [NO_REDUCTION, (gauss_seidel, "MOST_SWEEPS", 0), (linear, "DENSE_SIZE", 0)],
}


def forcing(changes):
    stack = ExitStack()
    for change in changes:
        stack.enter_context(mock.patch.object(*change))
    return stack


def prepare(matrix, layer, seed, rule=DIFFERENTIAL, rounds=None, failed=()):
    random, common = np.random.default_rng(seed), np.zeros(len(layer))
    common[list(failed)] = 1
    matrix[list(failed)] = 0
    parts = split.Split.of(Graph.of(sparse.csr_array(matrix), layer))
    weight = random.dirichlet(np.ones(len(layer))) * (random.random(len(layer)) < 0.9)
    buffer = random.lognormal(size=len(layer))
    aggregator = Aggregator(indices(layer), weight, indices(layer), buffer, buffer @ matrix, 2, 2)
    aggregator = aggregator.watching(np.flatnonzero(random.random(len(layer)) < 0.6))
    return Dynamics(parts, Spectrum(parts), rule, rounds, common), aggregator


def some_shocks(seed, size, singles):
    random = np.random.default_rng(seed)
    several = (random.random((3, size)) < 0.3) * np.minimum(1, random.uniform(0, 1.5, (3, size)))
    tiny = np.eye(size)[random.integers(size, size=2)] * [[1e-12], [1e-6]]
    return np.vstack([np.eye(size)[random.permutation(size)[:singles]], several, tiny, np.zeros(size)])


def assert_matches_plain_rule(matrix, dynamics, aggregator, shocks):
    totals = run_scenarios(dynamics, Rows.of(sparse.csr_array(shocks)), aggregator, Workers())
    plain, starts = PLAIN[dynamics.rule], np.minimum(shocks + dynamics.common, 1)
    all_added = np.array([plain(matrix, shock, dynamics.rounds) for shock in starts])
    assert_harm(totals, aggregator, shocks > 0, starts, all_added)
    assert_all_arrives(dynamics, aggregator, shocks, [matrix @ passed_on(matrix, dynamics, shock) for shock in starts])
    for row, (shock, added) in enumerate(zip(starts, all_added, strict=True)):
        weighted = aggregator.weight * added
        close = assert_exact if dynamics.rule == DIFFERENTIAL and not dynamics.common.any() else assert_near
        close(totals.systemic_risk[row], weighted.sum())
        assert_near(totals.risks[row], np.bincount(aggregator.cell, weighted, 2))
        assert_amount(totals.losses[row], np.bincount(aggregator.layer, aggregator.buffer * added, 2))
        assert_amount(totals.direct_loss[row], aggregator.buffer @ shock)
        assert_amount(totals.gross_loss[row], aggregator.buffer @ matrix @ passed_on(matrix, dynamics, shock))
        assert totals.direct_defaults[row] == (shock >= reference.AT_DEFAULT).sum()
        assert_near(totals.first_round[row], aggregator.weight @ plain(matrix, shock, 1))
        assert_near(totals.direct[row], aggregator.weight @ shock)
        assert totals.defaults[row] == reference.new_defaults(shock, added)
        if dynamics.rounds:
            further = aggregator.buffer @ (plain(matrix, shock, dynamics.rounds + 1) - added)
            if further == 0 or further > 1e-9 * (aggregator.buffer @ added) + 1e-15:
                assert totals.converged[row] == (further == 0)
        else:
            assert totals.converged[row]


def assert_all_arrives(dynamics, aggregator, shocks, arriving):
    """The watched agents' stress, which is not capped."""
    watched = aggregator.watch.agents
    found = follow_watched(dynamics, Rows.of(sparse.csr_array(shocks)), aggregator.watching(watched, True), Workers())
    expected = np.minimum(shocks + dynamics.common, 1) + arriving
    np.testing.assert_allclose(found.stress, expected[:, watched], rtol=1e-9, atol=1e-9)


def assert_harm(totals, aggregator, shocked, starts, added):
    watched = aggregator.watch.agents
    taken, harm = (added * ~shocked)[:, watched], totals.harm
    assert_near(harm.total / len(starts), taken.mean(axis=0))
    assert_near(harm.worst, taken.max(axis=0))
    assert_near(np.where(harm.worst_scenario < 0, 0, taken[harm.worst_scenario, range(len(watched))]), harm.worst)
    assert list(harm.defaults) == list((taken >= reference.AT_DEFAULT).sum(axis=0))
    assert_near(totals.own_loss / 100, (added * shocked)[:, watched] @ aggregator.buffer[watched] / 100)


def passed_on(matrix, dynamics, shock):
    """All that each agent has passed on by the end, from where it stood after each round."""
    plain, rounds = PLAIN[dynamics.rule], dynamics.rounds
    if dynamics.rule == SINGLE_HIT:
        passed = shock.copy()
        for done in range(1, rounds or len(shock) + 1):
            passed = np.where(passed > 0, passed, shock + plain(matrix, shock, done))
        return passed
    stress = shock if rounds == 1 else shock + plain(matrix, shock, rounds and rounds - 1)
    if dynamics.rule == THRESHOLD:
        return stress >= reference.AT_DEFAULT
    return stress * np.exp(NONLINEAR.steepness * (stress - 1)) if dynamics.rule == NONLINEAR else stress


def assert_amount(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-6, atol=1e-12)


def assert_near(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-9)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("solver", SOLVERS)
@given(seeds, st.sampled_from(SHAPES), st.sampled_from([0.05, 0.5, 0.9, 1.2, 3.0]), st.booleans())
def test_limits(solver, seed, shape, radius, with_failure):
    matrix, layer = random_matrix(seed, shape, radius)
    with forcing(SOLVERS[solver]):
        dynamics, aggregator = prepare(matrix, layer, seed, failed=[0] * with_failure)
        assert_matches_plain_rule(matrix, dynamics, aggregator, some_shocks(seed, len(layer), 12))


@given(seeds, st.sampled_from(SHAPES[1:]), st.sampled_from([0.05, 0.5, 1.2]), st.booleans(), st.floats(0.01, 1))
def test_lone_leaves_in_bulk(seed, shape, radius, with_failure, level):
    matrix, layer = random_matrix(seed, shape, radius)
    with forcing(SOLVERS["active set" if seed % 3 else "active set, with every detour stored"]):
        dynamics, aggregator = prepare(matrix, layer, seed, failed=[0] * with_failure)
        shocks = level * np.eye(len(layer))[layer >= seed % 2]
        assert_matches_plain_rule(matrix, dynamics, aggregator.watching(dynamics.split.hubs), shocks)


def test_only_the_hardest_blows_of_a_register_are_solved_one_by_one():
    matrix, layer = random_matrix(3, "register", 0.05)
    dynamics, aggregator = prepare(matrix, layer, 0)
    firms = Rows.of(sparse.csr_array(np.eye(len(layer))[layer == 1]))
    with (
        forcing(SOLVERS["active set"]),
        mock.patch.object(fixed_points, "solve_few", wraps=active_set.solve_few) as one_by_one,
    ):
        run_scenarios(dynamics, firms, aggregator.watching(dynamics.split.hubs), Workers())
    assert 0 < len(one_by_one.call_args.args[-1].finished) < 0.7 * layer.sum()


def test_a_stray_index_is_caught_here():
    if os.environ["NUMBA_BOUNDSCHECK"] != "1":
        pytest.skip("bounds are not checked")
    with pytest.raises(IndexError):
        linear.eliminate(np.eye(3), np.zeros(3)[:2], 3)


def test_a_collapse_with_nobody_watched():
    matrix, layer = random_matrix(0, "banks", 3.0)
    dynamics, aggregator = prepare(matrix, layer, 0)
    assert_matches_plain_rule(matrix, dynamics, aggregator.watching(indices([])), some_shocks(0, len(layer), 12))


@pytest.mark.parametrize(
    ("seed", "shape", "radius"),
    [(203, "banks", 0.05), (657676, "islands", 1.2), (2000000, "banks", 3.0)],
    ids=[
        "the weights hide an error in the loss",
        "a collapse cancels to exactly 0",
        "one survivor among those shocked",
    ],
)
def test_rare_limits(seed, shape, radius):
    matrix, layer = random_matrix(seed, shape, radius)
    with forcing(SOLVERS["active set"]):
        assert_matches_plain_rule(matrix, *prepare(matrix, layer, seed), some_shocks(seed, len(layer), 12))


@pytest.mark.slow_after_first
@pytest.mark.parametrize("radius", [0.999, 1.001])
@pytest.mark.parametrize("shape", SHAPES)
def test_near_critical_limits_down_to_tiny_shocks(shape, radius):
    seed = SHAPES.index(shape)
    matrix, layer = random_matrix(seed, shape, radius)
    assert reference.radius(matrix) == pytest.approx(radius)
    shocks = np.vstack([some_shocks(seed, len(layer), 2)[:4], np.full((2, len(layer)), [[1e-12], [1e-5]])])
    plain = [reference.differential(matrix, shock) for shock in shocks]
    for changes in SOLVERS.values():
        with forcing(changes):
            dynamics, aggregator = prepare(matrix, layer, seed)
            totals = run_scenarios(dynamics, Rows.of(sparse.csr_array(shocks)), aggregator, Workers())
        assert_exact(totals.systemic_risk, [aggregator.weight @ added for added in plain])
    assert_exact(follow(dynamics, shocks[-2], aggregator).added, plain[-2])


@pytest.mark.parametrize("rule", PLAIN)
@given(
    seeds, st.sampled_from(SHAPES), st.sampled_from([0.3, 0.9, 2.5]), st.sampled_from([1, 2, 3, 6, 40]), st.booleans()
)
def test_fixed_rounds(rule, seed, shape, radius, rounds, with_failure):
    matrix, layer = random_matrix(seed, shape, radius)
    dynamics, aggregator = prepare(matrix, layer, seed, rule, rounds, failed=[0] * with_failure)
    assert_matches_plain_rule(matrix, dynamics, aggregator, some_shocks(seed, len(layer), 12))


@given(seeds, st.sampled_from([0.05, 0.4, 1.5]), st.sampled_from([1, 2, 3, 4, 7, 300]))
def test_fixed_rounds_on_the_hubs(seed, radius, rounds):
    matrix, layer = random_matrix(seed, "register", radius)
    with mock.patch.object(HubStepper, "suits", return_value=True):
        dynamics, aggregator = prepare(matrix, layer, seed, rounds=rounds)
        assert_matches_plain_rule(matrix, dynamics, aggregator, some_shocks(seed, len(layer), 30))


@pytest.mark.parametrize("rule", [SINGLE_HIT, THRESHOLD, NONLINEAR])
@given(seeds, st.sampled_from(SHAPES), st.sampled_from([0.5, 3.0]))
def test_other_rules_to_their_end(rule, seed, shape, radius):
    matrix, layer = random_matrix(seed, shape, radius)
    dynamics, aggregator = prepare(matrix, layer, seed, rule)
    assert_matches_plain_rule(matrix, dynamics, aggregator, some_shocks(seed, len(layer), 12))


@pytest.mark.slow_after_first
@pytest.mark.parametrize("rule", [SINGLE_HIT, NONLINEAR])
@given(seeds, st.sampled_from([0.3, 0.9, 3.0]), st.sampled_from([None, None, 2, 3, 4]), st.booleans())
def test_firms_with_one_deposit_are_folded(rule, seed, radius, rounds, with_failure):
    matrix, layer = random_matrix(seed, "register", radius)
    for firm in np.flatnonzero(layer)[2:]:
        matrix[firm] = 0
        matrix[firm, np.flatnonzero(layer == 0)[firm % 2]] = (firm * 0.618 + seed * 0.1) % 1.1
    dynamics, aggregator = prepare(matrix, layer, seed, rule, rounds, failed=[0] * with_failure)
    aggregator = aggregator.watching(aggregator.watch.agents[:4])
    with mock.patch.object(folded, "LEAST_FOR_A_HUB", 0):
        assert Stepper.of(dynamics, aggregator).folded.is_folded.any()
        assert_matches_plain_rule(matrix, dynamics, aggregator, some_shocks(seed, len(layer), 12))


@given(seeds, st.sampled_from(SHAPES), st.sampled_from([0.5, 3.0, 12.0]), st.booleans())
def test_the_general_solver_ends_where_the_nonlinear_rounds_do(seed, shape, radius, with_failure):
    matrix, layer = random_matrix(seed, shape, radius)
    dynamics, aggregator = prepare(matrix, layer, seed, NONLINEAR, failed=[0] * with_failure)
    shocks = some_shocks(seed, len(layer), 2)
    with mock.patch.object(compiled_rounds, "NONLINEAR_ROUNDS", 1):
        assert_matches_plain_rule(matrix, dynamics, aggregator, shocks)
        start = np.minimum(shocks[2] + dynamics.common, 1)
        assert_near(follow(dynamics, shocks[2], aggregator).added, PLAIN[NONLINEAR](matrix, start))


@given(seeds, st.sampled_from(SHAPES), st.sampled_from([0.5, 0.95, 1.3, 3.0]))
def test_a_path_lists_the_plain_rounds_and_ends_at_the_limit(seed, shape, radius):
    matrix, layer = random_matrix(seed, shape, radius)
    dynamics, aggregator = prepare(matrix, layer, seed)
    for shock in some_shocks(seed, len(layer), 1):
        history = [np.zeros(len(shock))]
        added = reference.differential(matrix, shock, history=history)
        path = follow(dynamics, shock, aggregator)
        assert_exact(path.added, added)
        assert sum(round_.new_defaults for round_ in path.rounds[1:]) == reference.new_defaults(shock, added)
        for round_ in path.rounds:
            then = history[min(round_.number, len(history) - 1)]
            assert_near(aggregator.risks(round_.sums).sum(), aggregator.weight @ then)
            if round_.new_defaults:
                standing = (shock + then < reference.AT_DEFAULT)[:, None]
                assert round_.radius == pytest.approx(reference.radius(matrix * standing), abs=1e-3)


@given(seeds, st.sampled_from(SHAPES), st.sampled_from([0.5, 0.95, 1.5]))
def test_gains_and_losses_together(seed, shape, radius):
    matrix, layer = random_matrix(seed, shape, radius)
    dynamics, aggregator = prepare(matrix, layer, seed)
    random = np.random.default_rng(seed)
    shock = np.minimum(1, random.normal(0.1, 0.6, len(layer))) * (random.random(len(layer)) < 0.6)
    added, path = reference.differential(matrix, shock), follow(dynamics, shock, aggregator)
    assert path.status == ("diverged" if added.min() < -1e15 else "converged")
    if path.status == "converged":
        np.testing.assert_allclose(path.added, added, rtol=1e-11, atol=1e-9)


@pytest.mark.slow
def test_a_radius_of_exactly_one_is_a_collapse():
    matrix = np.array([[0, 2.0, 0], [0.5, 0, 0], [0, 0.4, 0]])
    dynamics, aggregator = prepare(matrix, np.zeros(3, int), 0)
    assert not dynamics.spectrum.stable
    shock = np.array([1e-12, 0, 0])
    assert_near(follow(dynamics, shock, aggregator).added, [1, 0.5, 0.2])
    totals = run_scenarios(dynamics, Rows.of(sparse.csr_array(shock[None])), aggregator, Workers())
    assert_near(totals.systemic_risk[0], aggregator.weight @ [1, 0.5, 0.2])


@given(seeds)
def test_a_matrix_is_assembled_as_scipy_would(seed):
    random = np.random.default_rng(seed)
    rows, columns, values = random.integers(5, size=(3, random.integers(30)))
    matrix = assemble(6, (rows, columns, values), (columns, rows, 2 * values))
    plain = sparse.coo_array((values, (rows, columns)), (6, 6)).toarray()
    np.testing.assert_array_equal(matrix.toarray(), plain + 2 * plain.T)
    assert (matrix.nnz, matrix.has_sorted_indices) == (np.count_nonzero(plain + plain.T), True)
